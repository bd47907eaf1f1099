"""Support for custom backward passes, which leave all but the ordinary gradient to plain operations."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchda.torch_internals import has_storage, is_eager


def wants_gradient(*inputs: Tensor) -> bool:
    """Whether autograd, and no compiler or transform, records what is done with these."""
    return torch.is_grad_enabled() and any(x.requires_grad for x in inputs) and is_eager(inputs[0])


def is_ordinary_backward(grad: Tensor) -> bool:
    """Whether a backward pass is neither to be differentiated nor under vmap."""
    return not torch.is_grad_enabled() and has_storage(grad)


def backward_by_autograd(
    reference: Callable[..., Tensor], inputs: Sequence[Tensor], wanted: Sequence[bool], grad: Tensor
) -> tuple[Tensor | None, ...]:
    """The backward pass of `reference(*inputs)`, with an entry for each of `wanted`."""
    graph = torch.is_grad_enabled()
    with torch.enable_grad():
        inputs = [x.view_as(x) for x in inputs]  # So that no input's history is followed to another.
        varied = [x for x, needed in zip(inputs, wanted, strict=False) if needed]
        gradients = iter(torch.autograd.grad(reference(*inputs), varied, grad, create_graph=graph))
    return tuple(next(gradients) if needed else None for needed in wanted)


_first_order = contextvars.ContextVar("first_order", default=False)


@contextlib.contextmanager
def promise_first_order() -> Iterator[None]:
    """Promise that a graph of the backward pass will be differentiated by its cotangent alone."""
    token = _first_order.set(True)
    try:
        yield
    finally:
        _first_order.reset(token)


def is_first_order() -> bool:
    """Whether the caller is within `promise_first_order`, so that a tangent kernel may stand for that graph."""
    return _first_order.get()
