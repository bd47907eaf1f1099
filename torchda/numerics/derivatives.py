"""Derivatives that are right or refused: of second order, and under the transforms of `torch.func`.

`grad`, `vjp` and `jacrev` work everywhere. Forward mode and nested transforms work through plain torch operations,
and whatever has a derivative of its own making refuses them.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch._C import _functorch as functorch
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack

from torchda.errors import InputError
from torchda.settings import scratch_caches, tracked, transformed, transforms


def _refusal(what: str) -> InputError:
    active = transforms()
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
    if transformed() and transforms() != ["Grad"]:
        raise _refusal(what)


def require_untransformed(option: str) -> None:
    if transformed():
        raise InputError(f"{option} is not supported under torch.func: leave it out, or use torch.autograd")


@contextlib.contextmanager
def transformable() -> Iterator[None]:
    """Around a method's call: a transform gets caches of its own, and one that cannot pass says so."""
    if not transformed():
        yield
        return
    try:
        with scratch_caches():
            yield
    except RuntimeError as error:
        if transforms() == ["Grad"]:
            raise
        raise _refusal("this method") from error


@contextlib.contextmanager
def untransformed() -> Iterator[None]:
    """Where constants are made that outlive the call. No tensor of a transform may be used within."""
    with contextlib.ExitStack() as stack:
        if transformed():
            stack.enter_context(temporarily_clear_interpreter_stack())
        stack.enter_context(torch.inference_mode(False))
        yield


def is_plain(x: Tensor) -> bool:
    """Whether operations on `x` simply run, with float64 at hand: no compiler, tracer or transform sees them."""
    return not (
        torch.compiler.is_compiling()
        or type(x) is not Tensor
        or x.is_mps
        or torch.autograd.forward_ad._current_level >= 0
        or torch._C._are_functorch_transforms_active()
        or torch._C._is_tracing()
    )


def as_array(x: Tensor) -> NDArray[Any]:
    """The values of a CPU tensor, also of one that is or was under a transform."""
    while functorch.is_gradtrackingtensor(x):
        x = functorch.get_unwrapped(x)
    with untransformed():
        return np.asarray(x.detach().numpy())


def as_list(x: Tensor) -> list[Any]:
    """`x.tolist()`, which older versions of torch cannot do under a transform."""
    return (as_array(x.cpu()) if transformed() else x).tolist()


def variable(x: Tensor, history: bool = False) -> Tensor:
    """`x` as something to differentiate by: cut from what it came from, unless it keeps its `history`."""
    if not transformed():
        return x if history and x.requires_grad else x.detach().requires_grad_()
    require_reverse("a method that differentiates within itself")
    if history and x.requires_grad:
        return x
    allowed = functorch.get_inplace_requires_grad_allowed()
    functorch.set_inplace_requires_grad_allowed(True)
    try:
        return (x.clone() if history else x.detach()).requires_grad_()
    finally:
        functorch.set_inplace_requires_grad_allowed(allowed)


def first_order_only(x: Tensor, what: str, when: Tensor | bool = True) -> Tensor:
    """`x`, whose second derivatives would be wrong `when` that holds, and so raise an error that names `what`."""
    if not (torch.is_grad_enabled() and tracked(x)):
        return x
    require_reverse(what)
    return _FirstOrder.apply(x, what, when)


def final(gradient: Tensor, what: str, *sources: Tensor) -> Tensor:
    """A backward pass's `gradient`, which refuses to be differentiated by anything that the `sources` depend on.

    Torch's `once_differentiable` hangs its error on nothing, so `torch.autograd.grad` passes it by.
    """
    return gradient + _Refusal.apply(what, *sources) if torch.is_grad_enabled() else gradient


class _FirstOrder(torch.autograd.Function):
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
        return final(grad, ctx.what, *ctx.saved_tensors) if refused else grad, None, None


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
