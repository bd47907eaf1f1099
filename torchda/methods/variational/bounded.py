"""What a variational analysis does where the state has bounds."""

import torch
from torch import Tensor

from torchda.methods.variational.cost import Cost, ModelPropagator, Transform, estimate_background_std
from torchda.numerics.optimization.minimizers import LBFGS, GaussNewton, Minimizer, Minimum
from torchda.runtime.user_code import is_builtin
from torchda.state_space import StateSpace

_MOST_STEPS = 1000
_CORNER_ERROR = 0.05  # How far the rounded kinks may move a departure, in units of its error.
_NARROWINGS = 5  # The most times that they are made ten times narrower.
_MARGIN = 1e-3  # As a fraction of the background error.


def find_margin(space: StateSpace, transform: Transform, background: Tensor) -> Tensor:
    """How near a bound `(..., n)` a value must be to count as on it, and so to be analysed without its logarithm.

    B is converted at the background. Far nearer the bound than its error, the logarithm's error is so large that the
    cost is a step, on whose flat sides a minimiser stops.
    """
    if not space.has_log_transform:
        return background.new_zeros(1)
    return _MARGIN * estimate_background_std(transform, background)


def minimise_within_bounds(minimizer: Minimizer, cost: Cost, relaxed: Cost, start: Tensor) -> Minimum:
    """Minimise the cost of a model with bounds, by way of the `relaxed` cost.

    Where the model is held on a bound the cost is flat, and observations could not draw the trajectory off it. The
    relaxed cost has no such plateau. If its minimum respects the bounds, that is the answer.

    Otherwise `cost` is minimised. Its rounded kinks let a little of what lies beyond a bound into the model, so they
    are narrowed until the observations cannot tell.
    """
    minimum = minimizer(relaxed, start)
    with torch.no_grad():
        unfinished = ~cost.is_feasible(minimum.control)
        if not unfinished.any():
            return minimum._replace(initial_cost=cost(start))
        control = minimum.control.where((cost(minimum.control) < cost(start)).unsqueeze(-1), start)
    minimizer = _choose_minimizer(minimizer, cost)
    for narrowings in range(_NARROWINGS + 1):
        if narrowings:
            cost.narrow_corners(torch.where(unfinished, 0.1, 1).unsqueeze(-1).to(start))
        minimum = _continue_where(unfinished, minimum, minimizer(cost, control))
        control = minimum.control
        unfinished = unfinished & (cost.measure_corner_error(control) > _CORNER_ERROR)
        if not unfinished.any():
            break
    with torch.no_grad():
        return minimum._replace(initial_cost=cost(start), converged=minimum.converged * ~unfinished)


def _choose_minimizer(minimizer: Minimizer, cost: Cost) -> Minimizer:
    """L-BFGS in the place of Gauss–Newton, whose steps swing about a kink that its linearisation does not see."""
    has_inner_model = isinstance(cost.propagator, ModelPropagator) and bool(cost.propagator.inner_models)
    if not isinstance(minimizer, GaussNewton) or not is_builtin(minimizer) or has_inner_model:
        return minimizer
    budget = min(minimizer.iterations * minimizer.inner_iterations, _MOST_STEPS)
    return LBFGS(iterations=budget, tolerance=minimizer.tolerance)


def _continue_where(chosen: Tensor, earlier: Minimum, later: Minimum) -> Minimum:
    """The `later` minimum for the `chosen` experiments `(...)`, with the iterations of both, and else the `earlier`."""
    return Minimum(
        control=later.control.where(chosen.unsqueeze(-1), earlier.control),
        cost=later.cost.where(chosen, earlier.cost),
        initial_cost=earlier.initial_cost,
        gradient_norm=later.gradient_norm.where(chosen, earlier.gradient_norm),
        iterations=earlier.iterations + later.iterations.where(chosen, 0),
        converged=later.converged.where(chosen, earlier.converged),
    )
