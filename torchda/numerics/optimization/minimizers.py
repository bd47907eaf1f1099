"""Minimisers for a batch of costs. Each experiment has its own line search and stopping test."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

import torch
from torch import Tensor

from torchda.errors import InputError
from torchda.numerics.autodiff.derivatives import make_differentiable
from torchda.numerics.autodiff.linearize import Linearization, call_with_gradient
from torchda.numerics.linalg import dot
from torchda.numerics.optimization.ill_conditioned import (
    MIN_EVALUATIONS,
    Point,
    Preconditioning,
    estimate_cost_rounding,
    estimate_negligible_step,
    is_near_minimum,
    refine_minimum,
    sum_half_squares,
    try_to_linearize,
)
from torchda.numerics.optimization.krylov import ILL_CONDITIONED, conjugate_gradient, estimate_curvature, norm
from torchda.settings import Part, check_constant, check_integer

_SUFFICIENT_DECREASE = 1e-4
_MAX_BACKTRACKS = 25
_ATTEMPTS, _REFINEMENTS = 30, 50  # The most Gauss–Newton steps early on, and at the end.
_PATIENCE = 30  # The iterations before a cost may count as too ill-conditioned.


class Objective(Protocol):
    """A cost of a control vector `(..., k)` without units: the prior's part is about half its squared norm."""

    def __call__(self, v: Tensor) -> Tensor: ...

    def residuals(self, v: Tensor) -> Tensor:
        """`r` `(..., m)` such that the cost is half of `|v|² + |r|²`."""


class Minimum(NamedTuple):
    """Where a minimisation ended: `control` `(..., k)`, and the rest `(...)`."""

    control: Tensor
    cost: Tensor
    initial_cost: Tensor
    gradient_norm: Tensor
    iterations: Tensor
    converged: Tensor


def _build_minimum(
    v: Tensor, cost: Tensor, first: Tensor, gradient: Tensor, count: Tensor, done: Tensor
) -> Minimum:
    v = v.where(cost.isfinite(), math.nan)
    return Minimum(v, *(part.squeeze(-1).to(v.dtype) for part in (cost, first, norm(gradient), count, done)))


def as_diagnostics(minimum: Minimum) -> dict[str, Tensor]:
    """The fields of a `Minimum` by name, without the control."""
    return {name: value for name, value in minimum._asdict().items() if name != "control"}


class Minimizer(Part):
    """The base of the minimisers.

    Args:
        iterations: The most to take.
        tolerance: The distance from the minimum at which to stop, in units of the background's error; by
            default the square root of the dtype's precision. The gradient's norm bounds that distance, and must
            also fall by this factor. Where rounding keeps it from falling, the length of a Newton step decides.
    """

    unrolled = False  # Whether the result carries the gradient of the steps that led to it.

    def __init__(self, *, iterations: int, tolerance: float | None) -> None:
        super().__init__()
        self.iterations = check_integer("iterations", iterations)
        self.tolerance = None if tolerance is None else check_constant("tolerance", tolerance, "non-negative")

    def forward(self, cost: Objective, start: Tensor) -> Minimum:
        raise NotImplementedError

    def _compute_threshold(self, gradient: Tensor) -> Tensor:
        """The gradient norm `(..., 1)` at which to stop, given the first `gradient`."""
        eps, first = torch.finfo(gradient.dtype).eps, norm(gradient)
        tolerance = eps**0.5 if self.tolerance is None else self.tolerance
        # One precise observation makes the first gradient huge, which must not excuse the other directions.
        return tolerance * first.clamp(max=1) + (10 * eps * first).clamp(max=max(tolerance, 1000 * eps))


def value_and_gradient(cost: Callable[[Tensor], Tensor], v: Tensor) -> tuple[Tensor, Tensor]:
    """The cost `(..., 1)` and its gradient `(..., k)` at `v`, both detached."""
    v = make_differentiable(v)
    with torch.enable_grad():
        value = call_with_gradient(cost, v)
    return value.detach().unsqueeze(-1), torch.autograd.grad(value, v, torch.ones_like(value))[0]


class _PreconditionerChoice:
    """Decides whether to switch to the cost's `preconditioning`, which is set up only once it might save time.

    Attributes:
        preconditioner: The cost's, once an experiment has switched to it; until then None.
        break_even: The number of remaining iterations above which switching saves time. It is a lower bound until
            the preconditioner has been set up, and infinite if there is none.
    """

    def __init__(self, cost: Objective) -> None:
        self._make = getattr(cost, "preconditioning", None)
        self._candidate: Preconditioning | None = None
        self.preconditioner: Preconditioning | None = None
        self.break_even: float = math.inf if self._make is None else MIN_EVALUATIONS

    def find_switching(self, v: Tensor, expected: Tensor) -> Tensor:
        """A mask of the experiments that switch to the preconditioner, given the iterations `expected` without it."""
        if self._make is not None and self.preconditioner is None and (expected > self.break_even).any():
            self._candidate = candidate = self._candidate or self._make(v)
            self.break_even = candidate.evaluations
            if (expected > self.break_even).any():
                if candidate.at(v) is None:
                    self.break_even = math.inf
                else:
                    self.preconditioner = candidate
        return expected > self.break_even


def _estimate_iterations(max_curvature: Tensor, g: Tensor, threshold: Tensor) -> Tensor:
    """The iterations that conjugate gradients need, by Chebyshev's bound."""
    return max_curvature.sqrt() / 2 * (norm(g) / threshold.clamp(min=torch.finfo(g.dtype).eps)).log()


class LBFGS(Minimizer):
    """Limited-memory BFGS with `history` pairs, in the compact form of Byrd, Nocedal and Schnabel (1994).

    The line search backs off until the cost falls, also from a step into overflow. If it stalls, or the cost
    proves too ill-conditioned for it, Gauss–Newton steps by least squares finish the work, provided that every
    term has residuals. Each of them uses up one of the `iterations`, and its inner iterations are reported too.
    They take over early where the cost provides a preconditioner that is cheaper than the iterations still to come.
    """

    def __init__(self, *, iterations: int = 500, tolerance: float | None = None, history: int = 10) -> None:
        super().__init__(iterations=iterations, tolerance=tolerance)
        self.history = check_integer("history", history)

    @torch.no_grad()
    def forward(self, cost: Objective, start: Tensor) -> Minimum:
        f, g = value_and_gradient(cost, start)
        threshold, choice = self._compute_threshold(g), _PreconditionerChoice(cost)
        point = self._descend(
            cost, Point(start.detach(), f, g, torch.zeros_like(f), norm(g) <= threshold), threshold, choice
        )
        inner = torch.zeros_like(f)
        if choice.preconditioner is not None:
            # Where Gauss–Newton converges slowly, as it does on large residuals, the descent takes over again.
            budget, choice.break_even = (self.iterations - point.iterations).clamp(max=_ATTEMPTS), math.inf
            tried = refine_minimum(cost, point, threshold, budget, self.iterations, choice.preconditioner)
            inner = tried.iterations - point.iterations
            point = self._descend(cost, tried._replace(iterations=point.iterations), threshold, choice)
        budget = (self.iterations - point.iterations).clamp(max=_REFINEMENTS)
        end = refine_minimum(cost, point, threshold, budget, self.iterations, choice.preconditioner)
        return _build_minimum(end.v, end.cost, f, end.gradient, end.iterations + inner, end.converged)

    def _descend(
        self, cost: Objective, start: Point, threshold: Tensor, choice: _PreconditionerChoice
    ) -> Point:
        """L-BFGS steps from `start`, until each experiment converges, stalls or is better left to Gauss–Newton."""
        v, f, g, count, done = start
        active = ~done & f.isfinite() & (count < self.iterations)
        if not (running := bool(active.any())):
            return start
        pairs, scale, direction = _CurvaturePairs(v, self.history), torch.ones_like(f), -g
        step = (v.shape[-1] ** 0.5 / norm(g)).clamp(max=1)
        failures = max_curvature = zero = torch.zeros_like(f)
        late, all_false = max(100, self.iterations - _REFINEMENTS), torch.zeros_like(active)
        passes, has_residuals = 0, None
        # One evaluation per pass: an experiment either takes its step and a new direction, or a shorter step.
        while running:
            s = (step * direction).where(active, 0)
            f_new, g_new = value_and_gradient(cost, v + s)
            change, slope, slope_new = f_new - f, dot(g, s), dot(g_new, s)
            # Where the cost is too flat to resolve, the slope still tells (Hager and Zhang 2005).
            flat = (
                (change <= estimate_cost_rounding(f))
                & (slope_new <= -0.9 * slope)
                & (slope_new >= 0.9 * slope)
            )
            accept = (
                active & ((change < _SUFFICIENT_DECREASE * slope) | flat) & (slope_new + change).isfinite()
            )

            y, curvature = g_new - g, slope_new - slope
            convex = accept & (curvature > 0)
            pairs.add(s, y, curvature, convex)
            scale = (curvature / dot(y, y)).where(convex, scale)
            max_curvature = torch.fmax(max_curvature, 1 / scale)
            v, f, g = (v + s).where(accept, v), f_new.where(accept, f), g_new.where(accept, g)
            shorter = (slope / (2 * (slope - change))).nan_to_num(0).clamp(0.1, 0.5)
            step = torch.where(convex, 1, step * torch.where(accept, 2, shorter))
            count, failures = count + accept, (failures + 1).masked_fill(accept, 0)
            active = active & (norm(g) > threshold) & (count < self.iterations) & (failures < _MAX_BACKTRACKS)
            passes, switches, ill_conditioned, expected = passes + 1, all_false, all_false, zero
            if passes >= _PATIENCE and has_residuals is not False:
                limit = torch.where(count < late, ILL_CONDITIONED**2, ILL_CONDITIONED)
                switches = ill_conditioned = (count >= _PATIENCE) & (max_curvature > limit)
            if choice.break_even < math.inf:
                expected = _estimate_iterations(max_curvature, g, threshold).where(active & (count >= 2), 0)
                switches = ill_conditioned | (expected > choice.break_even)
            # The one number that the host waits for: 0 if all have ended, 2 if some may do better by other steps.
            state = int(active.any() if switches is all_false else (active * (1 + switches)).max())
            if state == 2:
                if has_residuals is None and (active & ill_conditioned).any():
                    has_residuals = try_to_linearize(getattr(cost, "residuals", None), start.v) is not None
                active = active & ~(
                    choice.find_switching(v, expected) | (ill_conditioned if has_residuals else all_false)
                )
                state = int(active.any())
            if running := state > 0:
                direction = pairs.direction(scale, g).where(accept, direction)
        return Point(v, f, g, count, done | (norm(g) <= threshold))


class _CurvaturePairs:
    """The latest steps S and changes Y of the gradient, each in the place of the oldest. Zeros count for nothing.

    The inverse of the triangle of S Yᵀ loses a row and gains a column with each pair.
    """

    def __init__(self, v: Tensor, history: int) -> None:
        self.S, self.Y = v.new_zeros(2, *v.shape[:-1], history, v.shape[-1])
        self.inverse, self.curvatures = (v.new_zeros(*v.shape[:-1], history, k) for k in (history, 1))
        self.slots = itertools.cycle(range(history))

    def add(self, s: Tensor, y: Tensor, curvature: Tensor, convex: Tensor) -> None:
        k, y, weight = next(self.slots), y.where(convex, 0), curvature.reciprocal().where(convex, 0)
        self.S[..., k, :], self.Y[..., k, :] = s.where(convex, 0), y
        self.curvatures[..., k, :] = curvature.where(convex, 0)
        self.inverse[..., k, :] = 0
        column = self.inverse @ (self.S @ y.unsqueeze(-1))
        column[..., k, :] = -1
        self.inverse[..., k] = column.squeeze(-1) * -weight

    def direction(self, scale: Tensor, g: Tensor) -> Tensor:
        """The descent direction `-H g`, where the inverse Hessian H starts from `scale` times the identity."""
        g = g.unsqueeze(-1)
        a = self.inverse @ (self.S @ g)
        middle = scale.unsqueeze(-1) * (g - self.Y.mT @ a)
        b = self.inverse.mT @ (self.curvatures * a - self.Y @ middle)
        return -(middle + self.S.mT @ b).squeeze(-1)


class GaussNewton(Minimizer):
    """The incremental method (Courtier et al. 1994): linearise, solve by conjugate gradients, and repeat.

    A step that would raise the cost is halved. If the loops stall or swing, or the cost proves too ill-conditioned for
    conjugate gradients, the remaining ones solve by least squares in the control's space.

    Args:
        iterations: The most outer loops.
        inner_iterations: The most conjugate-gradient steps in each.
        tolerance: As for `Minimizer`.
        observation_space: Solve for one unknown per observation (PSAS), not one per control variable.
    """

    def __init__(
        self,
        *,
        iterations: int = 50,
        inner_iterations: int = 200,
        tolerance: float | None = None,
        observation_space: bool = False,
    ) -> None:
        super().__init__(iterations=iterations, tolerance=tolerance)
        self.inner_iterations = check_integer("inner_iterations", inner_iterations)
        self.observation_space = bool(observation_space)

    @torch.no_grad()
    def forward(self, cost: Objective, start: Tensor) -> Minimum:
        v = start.detach()
        linear = Linearization(cost.residuals, v)
        f, g = sum_half_squares(v, linear.value), v + linear.adjoint(linear.value)
        first, threshold, count = f, self._compute_threshold(g), torch.zeros_like(f)
        active = (norm(g) > threshold) & f.isfinite()
        last = torch.zeros_like(v)
        stalled, budget = torch.zeros_like(active), torch.full_like(f, self.iterations)
        for _ in range(self.iterations):
            if not active.any():
                break
            step, inner = self._solve_inner_loop(
                linear, v, g, torch.where(active, 0.1 * threshold / norm(g), 1)
            )
            step, count = step.where(active, 0), count + inner.where(active, 0)
            for attempt in range(_MAX_BACKTRACKS + 1):
                linear = Linearization(cost.residuals, v + step)
                trial = sum_half_squares(v + step, linear.value)
                worse = active & ~(trial <= f + estimate_cost_rounding(f))
                if not worse.any():
                    break
                give_up = attempt >= _MAX_BACKTRACKS // 2
                step, stalled = step.where(~worse, 0 if give_up else step / 2), stalled | (worse & give_up)
            v, f, before = v + step, trial, norm(g)
            g, budget = v + linear.adjoint(linear.value), budget - active.to(f.dtype)
            active = active & ~stalled & (norm(g) > threshold)
            slow = active & ((norm(g) > before / 2) | (inner == self.inner_iterations))
            if slow.any():
                ill_conditioned = ~(estimate_curvature(linear.normal, v) < ILL_CONDITIONED)
                swings = dot(step, last) < -0.9 * norm(step) * norm(last)
                swings = swings & (norm(step) > 0.8 * norm(last))
                active = active & ~(
                    slow & (ill_conditioned | swings | (norm(step) <= estimate_negligible_step(v)))
                )
            last = step
        choice, done = _PreconditionerChoice(cost), norm(g) <= threshold
        if choice.break_even < math.inf and (wanted := ~done & (budget > 0)).any():
            choice.find_switching(
                v, _estimate_iterations(estimate_curvature(linear.normal, v), g, threshold).where(wanted, 0)
            )
        end = refine_minimum(
            cost, Point(v, f, g, count, done), threshold, budget, self.inner_iterations, choice.preconditioner
        )
        return _build_minimum(end.v, end.cost, first, *end[2:])

    def _solve_inner_loop(
        self, linear: Linearization, v: Tensor, g: Tensor, tolerance: Tensor
    ) -> tuple[Tensor, Tensor]:
        """One Gauss–Newton step `(..., k)` by conjugate gradients, and the iterations that it took."""
        J, Jt, most = linear.tangent, linear.adjoint, self.inner_iterations
        if not self.observation_space:
            return conjugate_gradient(linear.normal, -g, tolerance, most)
        z, count = conjugate_gradient(lambda u: u + J(Jt(u)), J(v) - linear.value, tolerance / 10, most)
        return Jt(z) - v, count


class TorchOptimizer(Minimizer):
    """Any `torch.optim` optimiser, as a function of the parameter list such as `partial(Adam, lr=0.1)`.

    It sees the sum of the batch's costs, so a line search of its own is shared by all experiments. Each
    experiment keeps its best iterate. The bare class `torch.optim.LBFGS` gets its strong Wolfe line search.
    """

    def __init__(
        self, optimizer: Callable[..., Any], *, iterations: int = 500, tolerance: float | None = None
    ) -> None:
        super().__init__(iterations=iterations, tolerance=tolerance)
        if optimizer is torch.optim.LBFGS:
            optimizer = functools.partial(
                optimizer, line_search_fn="strong_wolfe", tolerance_grad=0, tolerance_change=0
            )
        self.optimizer = optimizer

    @torch.no_grad()
    def forward(self, cost: Objective, start: Tensor) -> Minimum:
        v, best = make_differentiable(start.clone()), start.detach()
        f, g = value_and_gradient(cost, best)
        first, threshold, count, optimizer = (
            f,
            self._compute_threshold(g),
            torch.zeros_like(f),
            self.optimizer([v]),
        )
        active = (norm(g) > threshold) & f.isfinite()

        def closure() -> Tensor:
            value, gradient = value_and_gradient(cost, v)
            v.grad = gradient.where(first.isfinite(), 0)
            return value.where(first.isfinite(), 0).sum()

        for _ in range(self.iterations):
            before = v.clone()
            optimizer.step(closure)
            f_new, g_new = value_and_gradient(cost, v)
            better = active & (f_new <= f + estimate_cost_rounding(f))
            best, f, g = v.where(better, best), f_new.where(better, f), g_new.where(better, g)
            count, active = count + active, active & (norm(g) > threshold) & f_new.isfinite()
            if not active.any() & (v != before).any():
                break
        done = norm(g) <= threshold
        done = done | is_near_minimum(cost, Point(best, f, g, count, done), threshold, ~done & f.isfinite())
        return _build_minimum(best, f, first, g, count, done)


Minimizers: TypeAlias = Minimizer | Callable[..., torch.optim.Optimizer] | None


def as_minimizer(minimizer: Minimizers) -> Minimizer:
    """The `minimizer` argument as a `Minimizer`: `LBFGS()` for None, and a wrapper for a torch optimiser."""
    if minimizer is None or isinstance(minimizer, Minimizer):
        return minimizer or LBFGS()
    if not callable(minimizer) or (isinstance(minimizer, type) and issubclass(minimizer, Minimizer)):
        raise InputError(
            f"minimizer={minimizer!r} is not valid: give LBFGS(), GaussNewton() or a torch.optim class"
        )
    return TorchOptimizer(minimizer)
