"""Tangent linear and adjoint models of any function, by autograd."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchda.errors import InputError
from torchda.numerics.autodiff.custom_backward import promise_first_order
from torchda.numerics.autodiff.derivatives import make_differentiable
from torchda.runtime import dispatch
from torchda.runtime.backends import use_plain_attention
from torchda.runtime.user_code import is_builtin
from torchda.torch_internals import is_tracked

Function = Callable[[Tensor], Tensor]


def call_with_gradient(function: Function, x: Tensor) -> Tensor:
    """`function(x)` for an `x` that needs a gradient, or a clear error if the function has none."""
    value = function(x)
    if not value.requires_grad:
        raise InputError(
            "the model or observation operator has no gradient: "
            "write it with torch operations, or use a method without gradients, such as LETKF or EnVar4D"
        )
    return value


def _apply_vjp(output: Tensor, x: Tensor, cotangent: Tensor, graph: bool = False) -> Tensor:
    """The vector-Jacobian product of `output` by `x`. With `graph` it can be differentiated in turn."""
    if not output.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(
        output, x, cotangent, retain_graph=True, create_graph=graph, materialize_grads=True
    )[0]


def _list_axes(count: int, x: Tensor) -> Tensor:
    """The unit vectors of length `count` along a first axis, to broadcast with the batch of `x`."""
    return torch.eye(count, dtype=x.dtype, device=x.device).reshape(count, *(1,) * (x.ndim - 1), count)


class Linearization:
    """A function's value at `x`, and products with its Jacobian there. None of them is differentiable."""

    def __init__(self, function: Function, x: Tensor) -> None:
        self._x = make_differentiable(x)
        with torch.enable_grad(), use_plain_attention():
            self._output = call_with_gradient(function, self._x)
        self.value = self._output.detach()
        self._transposed: tuple[Tensor, Tensor] | None = None

    def adjoint(self, u: Tensor) -> Tensor:
        return _apply_vjp(self._output, self._x, u)

    def tangent(self, v: Tensor) -> Tensor:
        # The adjoint is linear in its argument, so its own adjoint is the tangent.
        if self._transposed is None:
            u = make_differentiable(torch.zeros_like(self.value))
            with torch.enable_grad(), promise_first_order():
                self._transposed = _apply_vjp(self._output, self._x, u, graph=True), u
        return _apply_vjp(*self._transposed, v)

    def normal(self, v: Tensor) -> Tensor:
        """The product `(I + JᵀJ) v` with the Gauss–Newton Hessian."""
        return v + self.adjoint(self.tangent(v))


def apply_tangent(
    function: Function, x: Tensor, directions: Tensor | None = None, source: Any = None
) -> tuple[Tensor, Tensor]:
    """`function(x)`, and the images `(..., K, m)` of `directions` `(..., K, n)` under its Jacobian.

    Without directions, the images are those of the axes: the transposed Jacobian. Both results are
    differentiable. `source` is the module behind the function, which may know its own tangent.
    """
    value = function(x)
    batch, size = value.shape[:-1], x.shape[-1]
    x = x.expand(*batch, size)
    if directions is None:
        rows = _list_axes(size, x)
    else:
        rows = directions.expand(*batch, -1, -1).movedim(-2, 0)
    if dispatch.takes_fast_path("tangent", hasattr(source, "_tangent") and is_builtin(source)):
        images = source._tangent(x, rows)  # noqa: SLF001 (a hook)
        if images is not None:
            return value, images.movedim(0, -2)

    graph = value.requires_grad or (torch.is_grad_enabled() and (is_tracked(value) or is_tracked(rows)))
    count = value.shape[-1] if directions is None else len(rows)
    with torch.enable_grad(), use_plain_attention(graph or directions is not None):
        copies = x.expand(count, *x.shape).clone()
        copies = make_differentiable(copies, history=graph)
        outputs = call_with_gradient(function, copies)
        if directions is None:
            axes = _list_axes(count, x)
            return value, _apply_vjp(outputs, copies, axes.expand_as(outputs), graph).movedim(0, -1)
        u = make_differentiable(torch.zeros_like(outputs))
        return value, _apply_vjp(_apply_vjp(outputs, copies, u, graph=True), u, rows, graph).movedim(0, -2)


def apply_adjoint(function: Function, x: Tensor, rows: Tensor, source: Any = None) -> Tensor:
    """The transposed Jacobian at `x` `(..., n)` times each of `rows` `(K, ..., m)`. It is differentiable."""
    if dispatch.takes_fast_path("tangent", hasattr(source, "_adjoint") and is_builtin(source)):
        return source._adjoint(x, rows)  # noqa: SLF001 (a hook)
    graph = torch.is_grad_enabled()
    with torch.enable_grad(), use_plain_attention(graph):
        copies = x.expand(len(rows), *x.shape).clone()
        copies = make_differentiable(copies, history=graph)
        return _apply_vjp(call_with_gradient(function, copies), copies, rows, graph)
