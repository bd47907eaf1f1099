"""Derivatives that are right or refused: of second order, and under the transforms of `torch.func`.

`grad`, `vjp` and `jacrev` work everywhere. Forward mode and nested transforms work through plain torch operations,
and whatever has a derivative of its own making refuses them.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchda.errors import InputError
from torchda.torch_internals import (
    is_tracked,
    is_transform_active,
    list_transforms,
    require_grad_in_transform,
)


def _build_transform_error(what: str) -> InputError:
    active = list_transforms()
    if "Jvp" in active:
        name = "torch.func.hessian" if "Grad" in active else "forward mode (jvp, jacfwd)"
    elif "Vmap" in active:
        return InputError(f"vmap is not supported through {what}: give experiments as leading dimensions")
    else:
        name = "nesting torch.func's transforms" if active.count("Grad") > 1 else "this torch.func transform"
    return InputError(
        f"{name} is not supported through {what}: use torch.autograd, or one torch.func.grad or jacrev"
    )


def require_reverse(what: str) -> None:
    """Refuse any transform but a single one in reverse mode."""
    if is_transform_active() and list_transforms() != ["Grad"]:
        raise _build_transform_error(what)


def require_untransformed(option: str) -> None:
    if is_transform_active():
        raise InputError(f"{option} is not supported under torch.func: leave it out, or use torch.autograd")


@contextlib.contextmanager
def explain_unsupported_transforms() -> Iterator[None]:
    """Around a method's call: a transform that cannot pass through it gets an error that says so."""
    if not is_transform_active():
        yield
        return
    try:
        yield
    except RuntimeError as error:
        if list_transforms() == ["Grad"]:
            raise
        raise _build_transform_error("this method") from error


def make_differentiable(x: Tensor, history: bool = False) -> Tensor:
    """`x` as something to differentiate by: cut from what it came from, unless it keeps its `history`."""
    if not is_transform_active():
        return x if history and x.requires_grad else x.detach().requires_grad_()
    require_reverse("a method that differentiates within itself")
    if history and x.requires_grad:
        return x
    return require_grad_in_transform(x.clone() if history else x.detach())


def refuse_second_derivative(x: Tensor, what: str, when: Tensor | bool = True) -> Tensor:
    """`x`, whose second derivatives would be wrong `when` that holds, and so raise an error that names `what`."""
    if not (torch.is_grad_enabled() and is_tracked(x)):
        return x
    require_reverse(what)
    return _FirstOrder.apply(x, what, when)


def refuse_derivative_of_gradient(gradient: Tensor, what: str, *sources: Tensor) -> Tensor:
    """A backward pass's `gradient`, which refuses to be differentiated by anything that the `sources` depend on.

    Torch's `once_differentiable` hangs its error on nothing, so `torch.autograd.grad` passes it by.
    """
    return gradient + _Refusal.apply(what, *sources) if torch.is_grad_enabled() else gradient


class _FirstOrder(torch.autograd.Function):
    """The identity, whose gradient refuses to be differentiated again."""

    @staticmethod
    def forward(x: Tensor, what: str, when: Tensor | bool) -> Tensor:
        return x.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.what, ctx.when = inputs[1:]
        ctx.save_for_backward(output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        refused = torch.is_grad_enabled() and bool(ctx.when)
        if refused:
            grad = refuse_derivative_of_gradient(grad, ctx.what, *ctx.saved_tensors)
        return grad, None, None


class _Refusal(torch.autograd.Function):
    """Zero, with an error for a gradient."""

    @staticmethod
    def forward(what: str, *sources: Tensor) -> Tensor:
        return sources[0].new_zeros(())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.what = inputs[0]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> None:
        raise InputError(
            f"second derivatives are not supported through {ctx.what}: take finite differences of the gradient"
        )

    @staticmethod
    def vmap(info: Any, dims: Any, what: str, *sources: Tensor) -> tuple[Tensor, None]:
        return _Refusal.apply(what, *sources), None
