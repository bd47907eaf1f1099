"""Where the gradient's norm cannot decide: Gauss–Newton steps by least squares, judged by their length.

Along a precisely observed direction the gradient's rounding can exceed the whole gradient along the others,
and the cost's rounding all that is left to gain. The length of the step is blind to neither.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchda.errors import InputError
from torchda.numerics.autodiff.derivatives import make_differentiable
from torchda.numerics.autodiff.linearize import Function, Linearization
from torchda.numerics.linalg import dot, replace_zeros
from torchda.numerics.optimization.krylov import (
    DualLeastSquares,
    LeastSquares,
    conjugate_gradient,
    make_test_vector,
    norm,
)
from torchda.runtime.backends import use_plain_attention

_MAX_HALVINGS = 12
_INNER_ITERATIONS = 1000
# The least that the steps of `refine_minimum` cost, in evaluations of the cost and its gradient.
MIN_EVALUATIONS = 20


class Preconditioning(Protocol):
    """What a cost may provide, as `preconditioning(v)`, for steps in the space of its residuals.

    Attributes:
        evaluations: The work of reaching the minimum that way, in evaluations of the cost and its gradient. It is
            infinite if the minimum cannot be reached so.
    """

    evaluations: float

    def at(self, v: Tensor) -> Function | None:
        """Roughly `(I + J Jᵀ)⁻¹` at `v`, unless the dtype cannot resolve that."""


class Point(NamedTuple):
    """A control `(..., k)` with its cost and gradient, the iterations spent on it, and the verdict."""

    v: Tensor
    cost: Tensor
    gradient: Tensor
    iterations: Tensor
    converged: Tensor


def sum_half_squares(v: Tensor, r: Tensor) -> Tensor:
    """The cost `(|v|² + |r|²) / 2` of a control and its residuals, `(..., 1)`."""
    return (dot(v, v) + dot(r, r)) / 2


def estimate_cost_rounding(cost: Tensor) -> Tensor:
    """The largest change in the cost that is put down to rounding."""
    return cost.abs() * (100 * torch.finfo(cost.dtype).eps)


def estimate_negligible_step(v: Tensor) -> float:
    """The longest step that is ever put down to rounding."""
    return 100 * math.sqrt(torch.finfo(v.dtype).eps * v.shape[-1])


def try_to_linearize(residuals: Callable[[Tensor], Tensor] | None, v: Tensor) -> Linearization | None:
    """The residuals linearised at `v`, or None if the cost is no sum of squares or its model has an adjoint only."""
    if residuals is None:
        return None
    try:
        linear, u = Linearization(residuals, v), make_test_vector(v)
        image = linear.tangent(u)
    except (InputError, RuntimeError):
        return None
    w = make_test_vector(image) + image / replace_zeros(norm(image))
    back = linear.adjoint(w)
    scale = norm(image) * norm(w) + norm(back) * norm(u)
    return None if ((dot(image, w) - dot(back, u)).abs() > 1e-3 * scale).any() else linear


def is_near_minimum(cost: Any, point: Point, threshold: Tensor, wanted: Tensor) -> Tensor:
    """Whether a Newton step from `point` is within `threshold`, or too short for the cost's value to show."""
    v, g = point.v, point.gradient
    limit = threshold + estimate_cost_rounding(point.cost).sqrt().clamp(max=estimate_negligible_step(v))
    close = wanted & (norm(g) <= limit)
    if torch.equal(close, wanted):
        return close
    if (linear := try_to_linearize(getattr(cost, "residuals", None), v)) is not None:
        solved = LeastSquares(
            linear, v, linear.value, (limit / 10).where(wanted, math.inf), _INNER_ITERATIONS
        )
        return close | (wanted & (norm(solved.step) + solved.error <= limit))
    try:
        with torch.enable_grad(), use_plain_attention():
            x = make_differentiable(v)
            (slope,) = torch.autograd.grad(cost(x).sum(), x, create_graph=True)

        def hessian(u: Tensor) -> Tensor:
            return torch.autograd.grad(slope, x, u, retain_graph=True)[0]

        step = conjugate_gradient(hessian, g, (limit / norm(g) / 10).where(wanted, 1), _INNER_ITERATIONS)[0]
        return close | (wanted & (norm(step) + norm(g - hessian(step)) <= limit))
    except RuntimeError:  # The model has no second derivative.
        return close


def refine_minimum(
    cost: Any,
    start: Point,
    threshold: Tensor,
    budget: Tensor,
    inner: int,
    preconditioner: Preconditioning | None = None,
) -> Point:
    """Take Gauss–Newton steps from `start`: at most `budget` `(..., 1)`, of `inner` iterations on average.

    A solve that is cut short must find the high-curvature directions again, so one may use the iterations of several.
    An experiment that does not converge keeps the better of its first and last controls.
    """
    v, count, done = start.v, start.iterations, start.converged
    wanted = active = ~done & (budget > 0) & start.cost.isfinite()
    if not active.any():
        return start
    if (linear := try_to_linearize(getattr(cost, "residuals", None), v)) is None:
        return start._replace(converged=done | is_near_minimum(cost, start, threshold, wanted))
    eps, small, zero = torch.finfo(v.dtype).eps, estimate_negligible_step(v), torch.zeros_like(v)
    before, taken, unexplained = zero, zero, torch.zeros_like(linear.value)
    multipliers = torch.zeros_like(linear.value)
    allowed, error = count + budget * inner, torch.full_like(count, math.inf)
    for iteration in range(1, int(budget.max()) + 1):
        max_iterations = (allowed - count).clamp(max=max(inner, _INNER_ITERATIONS)).where(active, 0)
        solved: LeastSquares | DualLeastSquares
        if preconditioner is not None and (inverse := preconditioner.at(v)) is not None:
            solved = DualLeastSquares(
                linear, v, linear.value, threshold / 20, max_iterations, inverse, multipliers
            )
        else:
            solved = LeastSquares(linear, v, linear.value, threshold / 20, max_iterations)
            preconditioner = None
        step, count, multipliers = solved.step, count + solved.count, -solved.residual
        length = norm(step) + solved.error

        # Steps that shrink slowly add up to more than the next one. Those that no longer shrink may be rounding:
        # the residuals', which is what their derivative does not explain, or that of the Jacobian's rows.
        rate = (norm(step) / norm(before)).nan_to_num(1)
        noise = 3 * norm(solved.again(zero, unexplained))
        noise = noise + eps * norm(linear.adjoint(solved.residual * make_test_vector(solved.residual)))
        settled = (iteration > 1) & (rate > 0.5) & (length <= small) & (norm(taken) <= small)
        arrived = active & (length <= threshold * (1 - rate).clamp(min=0.1) + noise.where(settled, 0))

        # A step that turns back on the last one shows curvature that Gauss–Newton leaves out.
        turn = before - step
        damping = (dot(taken, turn) / dot(turn, turn)).clamp(0.1, 1).where(dot(before, step) < 0, 1)
        taken, before = (step * damping).where(active, 0), step
        new, taken, failed = _backtrack(cost.residuals, linear, solved, v, taken)
        unexplained = new.value - linear.value - (linear.tangent(taken) + new.tangent(taken)) / 2
        v, linear, done = v + taken, new, done | arrived
        stuck = ~solved.solved & (solved.error > error / 2)
        error = solved.error.where(~solved.solved, math.inf)
        active = active & ~(arrived | failed | stuck) & (budget > iteration) & (count < allowed)
        if not active.any():
            break
    f, g = sum_half_squares(v, linear.value), v + linear.adjoint(linear.value)
    keep = wanted & (done | (f < start.cost))
    return Point(
        v.where(keep, start.v), f.where(keep, start.cost), g.where(keep, start.gradient), count, done
    )


def _backtrack(
    residuals: Callable[[Tensor], Tensor],
    linear: Linearization,
    solved: LeastSquares | DualLeastSquares,
    v: Tensor,
    step: Tensor,
) -> tuple[Linearization, Tensor, Tensor]:
    """Halve `step` until it lowers the cost, or shortens the next step (Deuflhard 2004).

    Along a narrow valley that bends, a good step does only the second.
    """
    f, full = sum_half_squares(v, linear.value), norm(solved.step)
    for attempt in range(_MAX_HALVINGS + 2):
        new = Linearization(residuals, v + step)
        trial = sum_half_squares(v + step, new.value)
        shortens = norm(solved.again(v + step, new.value)) <= full - norm(step) / 2
        good = (trial <= f + estimate_cost_rounding(f)) | shortens | (full <= estimate_negligible_step(v))
        bad = (norm(step) > 0) & ~(good & trial.isfinite())
        if not bad.any():
            break
        step = step.where(~bad, step / 2 if attempt < _MAX_HALVINGS else 0)
    return new, step, (norm(step) == 0) & (full > 0)
