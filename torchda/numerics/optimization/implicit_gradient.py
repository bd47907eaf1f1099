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
from torchda.runtime.backends import use_full_precision, use_plain_attention
from torchda.torch_internals import is_tracked, is_transform_active, list_transforms

_MAX_ITERATIONS = 1000
_MAX_CORRECTIONS = 50
_WARNING_THRESHOLD = 0.01  # The relative error of a gradient that earns a warning.

_Solve = Callable[[Tensor], tuple[Tensor, ...]]
_Step = Callable[[Tensor, Tensor, Tensor], LeastSquares | DualLeastSquares]  # Takes v, r and a tolerance.


def attach_implicit_gradient(cost: Function, v: Tensor) -> Tensor:
    """The minimum `v`, made to depend on whatever `cost` depends on: dv = -Hessian⁻¹ d(gradient)."""
    if not torch.is_grad_enabled() or not is_tracked(cost(v)):
        return v
    point = make_differentiable(v)
    with use_plain_attention():
        (gradient,) = torch.autograd.grad(cost(point).sum(), point, create_graph=True)
    hessian, eps = _bind_hessian_product(gradient, point), torch.finfo(v.dtype).eps
    curvature = estimate_curvature(hessian, v)
    if (curvature > ILL_CONDITIONED).any():
        residuals: Any = getattr(cost, "exact_residuals", getattr(cost, "residuals", None))
        if (linear := try_to_linearize(residuals, v)) is not None:
            return v + _attach_by_least_squares(
                residuals, linear, point, _choose_step_solver(cost, linear, v, curvature)
            )

    def solve(b: Tensor) -> tuple[Tensor]:
        u = conjugate_gradient(hessian, b, eps**0.5, _MAX_ITERATIONS)[0]
        _warn_if_inexact(norm(hessian(u) - b) + eps * curvature * norm(u) > _WARNING_THRESHOLD * norm(b))
        return (u,)

    return v + _Implicit.apply(solve, is_transform_active(), gradient)


@torch.no_grad()
def _choose_step_solver(cost: Any, linear: Linearization, v: Tensor, curvature: Tensor) -> _Step:
    """The least-squares solver for Gauss–Newton steps from `v`.

    It uses the cost's preconditioner, if that saves time and the normal equations keep half the digits.
    """
    make, eps = getattr(cost, "preconditioning", None), torch.finfo(v.dtype).eps
    if (
        make is not None
        and not is_transform_active()
        and (largest := float(curvature.nan_to_num(0).max())) < eps**-0.5
    ):
        preconditioner = make(v)
        if (
            preconditioner.evaluations < largest**0.5 * -math.log(eps)
            and (inverse := preconditioner.at(v)) is not None
        ):
            limit, guess = torch.full_like(curvature, _MAX_ITERATIONS), torch.zeros_like(linear.value)
            return functools.partial(DualLeastSquares, linear, iterations=limit, inverse=inverse, guess=guess)
    return functools.partial(LeastSquares, linear, iterations=_MAX_ITERATIONS)


def _attach_by_least_squares(
    residuals: Function, linear: Linearization, point: Tensor, steps: _Step
) -> Tensor:
    """Zeros that carry the minimum's implicit gradient, from the pair of conditions v + Jᵀλ = 0 and r = λ.

    In the row of a very precise observation, both λ and J times the adjoint solution are smaller than their own
    rounding, if computed as written. Here each is the residual of a least-squares problem.
    """
    tolerance = torch.full((), torch.finfo(point.dtype).eps ** 0.5, dtype=point.dtype, device=point.device)
    with torch.no_grad():
        multipliers = steps(point.detach(), linear.value, tolerance / 10).residual
    with use_plain_attention():
        r = residuals(point)
    (data_gradient,) = torch.autograd.grad(r, point, multipliers, create_graph=True)
    second_order = _bind_hessian_product(data_gradient, point)

    def solve(b: Tensor) -> tuple[Tensor, Tensor]:
        u, image, remainder = _solve_newton_system(linear, steps, second_order, b)
        # Precise observations that repeat each other make the answer hang on rounding. Other rounding shows it.
        change = _solve_newton_system(linear, steps, second_order, 0.7 * b)[1] / 0.7 - image
        _warn_if_inexact(
            remainder + norm(linear.adjoint(change * make_test_vector(change))) > _WARNING_THRESHOLD * norm(b)
        )
        return u, image

    return _Implicit.apply(solve, is_transform_active(), data_gradient, r)


def _solve_newton_system(
    linear: Linearization, steps: _Step, second_order: Function, b: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Solve (A + S) u = b by conjugate gradients, with A = I + JᵀJ as the preconditioner.

    Returns u, J u and the norm of what is left of b. Products with A and J come from recurrences.
    """
    size, tolerance, zeros = b.shape[-1], torch.finfo(b.dtype).eps ** 0.5, torch.zeros_like(linear.value)
    # Each holds a vector, followed by its image under J.
    solution = direction = torch.cat([torch.zeros_like(b), zeros], dim=-1)
    remainder, normal_image, before, active = b, torch.zeros_like(b), torch.ones_like(b[..., :1]), norm(b) > 0
    for _ in range(_MAX_CORRECTIONS):
        solved = steps(-remainder, zeros, tolerance * norm(remainder) / 10)
        z = torch.cat([solved.step, solved.residual], dim=-1)
        squares = dot(z, z)
        ratio, before = squares / replace_zeros(before), squares
        direction, normal_image = z + ratio * direction, remainder + ratio * normal_image
        second_order_image = second_order(direction[..., :size])
        curvature = dot(direction, direction) + dot(direction[..., :size], second_order_image)
        active = active & (curvature > 0)
        step = (squares / curvature).where(active, 0)
        solution, remainder = (
            solution + step * direction,
            remainder - step * (normal_image + second_order_image),
        )
        active = active & (norm(remainder) > tolerance * norm(b))
        if not active.any():
            break
    u, image = solution[..., :size], solution[..., size:]
    return u, image, norm(u + linear.adjoint(image) + second_order(u) - b)


def _bind_hessian_product(gradient: Tensor, point: Tensor) -> Function:
    """The function that multiplies a vector by the derivative of `gradient` at `point`."""
    if not gradient.requires_grad:
        return torch.zeros_like
    return lambda u: torch.autograd.grad(gradient, point, u, retain_graph=True, materialize_grads=True)[0]


def _warn_if_inexact(doubtful: Tensor) -> None:
    if doubtful.any():
        warnings.warn(
            f"the gradients of {int(doubtful.sum())} analyses are inexact: the cost is not at a minimum, "
            "or too ill-conditioned for this dtype",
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
        with torch.no_grad(), use_full_precision():
            gradients = _OneByOne.apply(ctx.solve, -grad) if "Vmap" in list_transforms() else ctx.solve(-grad)
        if torch.is_grad_enabled():
            gradients = [
                refuse_derivative_of_gradient(part, "a minimisation", grad, *ctx.saved_tensors)
                for part in gradients
            ]
        return None, None, *gradients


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
