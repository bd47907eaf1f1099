"""Gradients of a minimum by the implicit function theorem, whatever found it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchda.numerics.krylov import conjugate_gradient

_ITERATIONS = 1000


def differentiable_minimum(cost: Callable[[Tensor], Tensor], v: Tensor) -> Tensor:
    """The minimum `v`, made to depend on whatever `cost` depends on: dv = -Hessian⁻¹ d(gradient)."""
    if not torch.is_grad_enabled() or not cost(v).requires_grad:
        return v
    point = v.detach().requires_grad_()
    (gradient,) = torch.autograd.grad(cost(point).sum(), point, create_graph=True)

    def hessian(u: Tensor) -> Tensor:
        return torch.autograd.grad(gradient, point, u, retain_graph=True)[0]

    return v + _InverseHessian.apply(gradient, hessian)


class _InverseHessian(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gradient: Tensor, hessian: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.hessian = hessian
        return torch.zeros_like(gradient)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return conjugate_gradient(ctx.hessian, -grad, torch.finfo(grad.dtype).eps ** 0.5, _ITERATIONS)[
            0
        ], None
