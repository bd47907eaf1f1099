"""Gradients of a minimum by the implicit function theorem, whatever found it."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchda.errors import ConvergenceWarning, InputError
from torchda.numerics.autodiff.derivatives import make_differentiable, refuse_derivative_of_gradient
from torchda.numerics.autodiff.linearize import Function, Linearization
from torchda.numerics.linalg import dot, replace_zeros
from torchda.numerics.optimization.ill_conditioned import try_to_linearize
from torchda.numerics.optimization.krylov import (
    ILL_CONDITIONED,
    DualLeastSquares,
    LeastSquares,
    conjugate_gradient,
    estimate_curvature,
    make_test_vector,
    norm,
)
from torchda.torch_internals import is_tracked, is_transform_active, list_transforms

_ITERATIONS = 1000
_CORRECTIONS = 50
_DOUBT = 0.01  # The relative error of a gradient that earns a warning.

_Solve = Callable[[Tensor], tuple[Tensor, ...]]
_Step = Callable[[Tensor, Tensor, Tensor], LeastSquares | DualLeastSquares]  # Of v, r and a tolerance.


def attach_implicit_gradient(cost: Function, v: Tensor) -> Tensor:
    """The minimum `v`, made to depend on whatever `cost` depends on: dv = -Hessian⁻¹ d(gradient)."""
    if not torch.is_grad_enabled() or not is_tracked(cost(v)):
        return v
    point = make_differentiable(v)
    (gradient,) = torch.autograd.grad(cost(point).sum(), point, create_graph=True)
    hessian, eps = _derivative(gradient, point), torch.finfo(v.dtype).eps
    steepest = estimate_curvature(hessian, v)
    if (steepest > ILL_CONDITIONED).any():
        residuals: Any = getattr(cost, "exact_residuals", getattr(cost, "residuals", None))
        if (linear := try_to_linearize(residuals, v)) is not None:
            return v + _by_least_squares(residuals, linear, point, _steps(cost, linear, v, steepest))

    def solve(b: Tensor) -> tuple[Tensor]:
        u = conjugate_gradient(hessian, b, eps**0.5, _ITERATIONS)[0]
        _warn_if(norm(hessian(u) - b) + eps * steepest * norm(u) > _DOUBT * norm(b))
        return (u,)

    return v + _Implicit.apply(solve, is_transform_active(), gradient)


@torch.no_grad()
def _steps(cost: Any, linear: Linearization, v: Tensor, steepest: Tensor) -> _Step:
    """With the cost's preconditioner, if that saves time and the normal equations keep half the digits."""
    make, eps = getattr(cost, "preconditioning", None), torch.finfo(v.dtype).eps
    if (
        make is not None
        and not is_transform_active()
        and (most := float(steepest.nan_to_num(0).max())) < eps**-0.5
    ):
        offer = make(v)
        if offer.price < most**0.5 * -math.log(eps) and (inverse := offer.at(v)) is not None:
            limit, guess = torch.full_like(steepest, _ITERATIONS), torch.zeros_like(linear.value)
            return functools.partial(DualLeastSquares, linear, iterations=limit, inverse=inverse, guess=guess)
    return functools.partial(LeastSquares, linear, iterations=_ITERATIONS)


def _by_least_squares(residuals: Function, linear: Linearization, point: Tensor, steps: _Step) -> Tensor:
    """The same from the pair of conditions v + Jᵀλ = 0 and r = λ.

    In a stiff row, both λ and J times the adjoint solution are smaller than their own rounding, if computed as
    written. Here each is the residual of a least-squares problem.
    """
    tolerance = torch.full((), torch.finfo(point.dtype).eps ** 0.5, dtype=point.dtype, device=point.device)
    with torch.no_grad():
        multipliers = steps(point.detach(), linear.value, tolerance / 10).residual
    r = residuals(point)
    (pull,) = torch.autograd.grad(r, point, multipliers, create_graph=True)
    second_order = _derivative(pull, point)

    def solve(b: Tensor) -> tuple[Tensor, Tensor]:
        u, image, left = _newton(linear, steps, second_order, b)
        # Precise observations that repeat each other make the answer hang on rounding. Other rounding shows it.
        change = _newton(linear, steps, second_order, 0.7 * b)[1] / 0.7 - image
        _warn_if(left + norm(linear.adjoint(change * make_test_vector(change))) > _DOUBT * norm(b))
        return u, image

    return _Implicit.apply(solve, is_transform_active(), pull, r)


def _newton(
    linear: Linearization, steps: _Step, second_order: Function, b: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Solve (A + S) u = b by conjugate gradients, with A = I + JᵀJ as the preconditioner.

    Returns u, J u and the norm of what is left of b. Products with A and J come from recurrences.
    """
    size, tolerance, nothing = b.shape[-1], torch.finfo(b.dtype).eps ** 0.5, torch.zeros_like(linear.value)
    solution = direction = torch.cat(
        [torch.zeros_like(b), nothing], dim=-1
    )  # Each is a vector and its image.
    left, pushed, before, active = b, torch.zeros_like(b), torch.ones_like(b[..., :1]), norm(b) > 0
    for _ in range(_CORRECTIONS):
        solved = steps(-left, nothing, tolerance * norm(left) / 10)
        z = torch.cat([solved.step, solved.residual], dim=-1)
        squares = dot(z, z)
        ratio, before = squares / replace_zeros(before), squares
        direction, pushed = z + ratio * direction, left + ratio * pushed
        bent = second_order(direction[..., :size])
        bend = dot(direction, direction) + dot(direction[..., :size], bent)
        active = active & (bend > 0)
        step = (squares / bend).where(active, 0)
        solution, left = solution + step * direction, left - step * (pushed + bent)
        active = active & (norm(left) > tolerance * norm(b))
        if not active.any():
            break
    u, image = solution[..., :size], solution[..., size:]
    return u, image, norm(u + linear.adjoint(image) + second_order(u) - b)


def _derivative(gradient: Tensor, point: Tensor) -> Function:
    if not gradient.requires_grad:
        return torch.zeros_like
    return lambda u: torch.autograd.grad(gradient, point, u, retain_graph=True, materialize_grads=True)[0]


def _warn_if(doubtful: Tensor) -> None:
    if doubtful.any():
        warnings.warn(
            f"the gradients of {int(doubtful.sum())} analyses are inexact: the cost is not at a minimum, "
            "or too stiff for this dtype",
            ConvergenceWarning,
            stacklevel=2,
        )


class _Implicit(torch.autograd.Function):
    """Zero, whose gradient `solve` passes on to the conditions that hold at the minimum."""

    @staticmethod
    def forward(solve: _Solve, in_transform: bool, *conditions: Tensor) -> Tensor:
        return torch.zeros_like(conditions[0])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        # Under a transform there is a second node, for autograd outside it, which cannot reach the graphs of `solve`.
        ctx.solve, ctx.outside = inputs[0], inputs[1] and not is_transform_active()
        ctx.save_for_backward(output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        if ctx.outside:
            raise InputError(
                "backward() is not supported through a minimum that was found under torch.func: "
                "make the parameters arguments of the transform, or use torch.autograd alone"
            )
        with torch.no_grad():
            found = _OneByOne.apply(ctx.solve, -grad) if "Vmap" in list_transforms() else ctx.solve(-grad)
        if torch.is_grad_enabled():
            found = [
                refuse_derivative_of_gradient(part, "a minimisation", grad, *ctx.saved_tensors)
                for part in found
            ]
        return None, None, *found


class _OneByOne(torch.autograd.Function):
    """`solve(b)` for each row of a Jacobian in turn, since `vmap` cannot follow a stopping test."""

    @staticmethod
    def forward(solve: _Solve, b: Tensor) -> tuple[Tensor, ...]:
        return solve(b)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, dims: Any, solve: _Solve, b: Tensor) -> tuple[tuple[Tensor, ...], int]:
        rows = [_OneByOne.apply(solve, row) for row in b.unbind(dims[1])]
        return tuple(torch.stack(parts) for parts in zip(*rows, strict=True)), 0
