"""The one forecast step. Whatever in the library runs a model does so through `run_forecast`.

The systems here are at one cycle, with no `PerCycle` left in their dynamics.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor

from torchda.covariance.base import Covariance, draw_like, require_covariance, require_size
from torchda.numerics.autodiff.linearize import apply_tangent
from torchda.numerics.integrators import RK4, bind_cycle_kernel, run_path_kernel, split_into_steps
from torchda.numerics.linalg import map_rows
from torchda.numerics.random import Generators
from torchda.runtime.user_code import is_builtin
from torchda.state_space import StateSpace, get_space

Map = Callable[[Tensor], Tensor]


class Dynamical(Protocol):
    """What a forecast needs of a `System`."""

    dynamics: Any
    model_noise: Any

    def advance(self, x: Tensor) -> Tensor: ...


class ModelStep(Protocol):
    """A part of a cycle. `add_error` changes the model's result before the bounds are imposed on it."""

    def __call__(self, x: Tensor, add_error: Map | None = None) -> Tensor: ...


def run_forecast(
    system: Dynamical,
    x: Tensor,
    add_error: Map | None = None,
    *,
    members: bool = False,
    model: Map | None = None,
    soft_bounds: Map | None = None,
) -> Tensor:
    """The states one cycle after `x` `(..., n)`.

    The model is the system's `advance`, so hooks and subclasses take effect. It starts within the bounds, and its
    result is brought within them, with the masked cells as they were.

    Args:
        system: At the cycle that the states leave.
        x: The states.
        add_error: Adds the model's error to its result, before the bounds are imposed.
        members: Whether `x` is an ensemble `(..., N, n)`. Its angles then come back on one side of their cut, so
            that means and anomalies can be taken of them.
        model: What to call in the place of `advance`: the same, with another way of taking its derivative.
        soft_bounds: For a cost function, what imposes the bounds on the result in the place of their projection. It
            may leave values beyond them, and the model is then continued from its values within them.
    """
    space, model = get_space(system), model or system.advance
    moved = _run_model(space, model, x, members) if soft_bounds is None else space.extend(model, x)
    moved = moved if add_error is None else add_error(moved)
    if space.is_euclidean:
        return moved
    moved = space.keep_masked((soft_bounds or space.project)(moved), x)
    return space.unwrap_members(moved) if members else moved


def _run_model(space: StateSpace, model: Map, x: Tensor, members: bool) -> Tensor:
    """The `model` applied to `x` brought within the bounds, with nothing imposed on its result."""
    return map_rows(model, space.project(x)) if members else model(space.project(x))


def forecast_with_noise(
    system: Dynamical, x: Tensor, generator: Generators, *, members: bool = False
) -> Tensor:
    """`run_forecast`, with a draw of the system's model noise for each state, if it has any."""

    def add_noise(moved: Tensor) -> Tensor:
        return moved + draw_like(get_model_noise(system, moved), moved, generator, members=members)

    return run_forecast(system, x, None if system.model_noise is None else add_noise, members=members)


def get_model_noise(system: Dynamical, x: Tensor) -> Covariance:
    """The system's Q, checked against states like `x`."""
    require_size(require_covariance("model_noise", system.model_noise), "model_noise", x.shape[-1])
    return system.model_noise


def forecast_path(
    systems: Sequence[Dynamical], x: Tensor, errors: Sequence[Tensor] = (), *, members: bool = False
) -> list[Tensor]:
    """The states `x`, followed by those after each of the `systems`' cycles, with the model's `errors` if given."""
    if not errors and (fused := fuse_path(systems, x.movedim(-2, 0) if members else x)) is not None:
        return [x, *(fused.movedim(1, -2) if members else fused).unbind()]
    path = [x]
    for time, system in enumerate(systems):
        path.append(run_forecast(system, path[-1], errors[time].add if errors else None, members=members))
    return path


def infer_model_errors(
    systems: Sequence[Dynamical], path: Sequence[Tensor] | Tensor, *, members: bool = False
) -> list[Tensor]:
    """The smallest errors with which `forecast_path` gives this `path` again, one for each of its steps."""
    errors = []
    for system, before, after in zip(systems, path, path[1:], strict=False):
        space = get_space(system)
        moved = _run_model(space, system.advance, before, members)
        error = space.keep_masked(space.subtract(after, moved), 0)
        if space.bounds is not None:  # What the bound alone did to the forecast is no error of the model.
            projected = space.project(moved)
            error = error.where((projected == moved) | (projected != after), 0)
        errors.append(error)
    return errors


def linearize_forecast(
    system: Dynamical, x: Tensor, directions: Tensor | None = None, compute_variances: Map | None = None
) -> tuple[Tensor, Tensor]:
    """The forecast of `x`, and the images of `directions` `(..., K, n)` or of the axes under its Jacobian.

    A Kalman filter gives `compute_variances`, from the images to the forecast's variances `(..., n)`. The bounds are
    then imposed by `StateSpace.project_gaussian`, and do not make the derivative zero.
    """
    space = get_space(system)
    if space.bounds is None or compute_variances is None:
        return apply_tangent(partial(run_forecast, system), x, directions, _get_bare_model(system))
    moved, images = apply_tangent(partial(run_forecast, system, soft_bounds=torch.clone), x, directions)
    return space.project_gaussian(moved, images, compute_variances(images))


def split_model(system: Dynamical) -> list[Map]:
    """The steps that `system.advance` takes one after the other. It is a single step if a user's code is around it."""
    if hasattr(system.advance, "in_steps"):
        return system.advance.in_steps()
    steps = split_into_steps(system.dynamics) if is_builtin(system, method="advance") else []
    return steps if len(steps) > 1 else [system.advance]


def split_forecast(system: Dynamical, start: Tensor) -> list[ModelStep]:
    """The steps that make up the forecast of states like `start`, for filtering in time.

    As in that forecast, the masks and the bounds are imposed at the cycle's end. The bounds are also imposed after
    any error that is added on the way.
    """
    *inner, last = split_model(system)
    if not inner:
        return [partial(run_forecast, system)]
    space = get_space(system)

    def take_inner(model: Map, x: Tensor, add_error: Map | None = None) -> Tensor:
        return model(x) if add_error is None else space.project(add_error(model(x)))

    def take_last(x: Tensor, add_error: Map | None = None) -> Tensor:
        return space.constrain(take_inner(last, x, add_error), start)

    return [*(partial(take_inner, model) for model in inner), take_last]


def filter_in_time(
    space: StateSpace, steps: Sequence[ModelStep], x: Tensor, weights: Sequence[float]
) -> Tensor:
    """The weighted sum of `x` and the states after each step. The `steps` are repeated as often as it takes."""
    x = space.project(x)
    total, continuous = weights[0] * x, x
    for count, weight in enumerate(weights[1:]):
        x = steps[count % len(steps)](x)
        continuous = space.unwrap(x, continuous)
        total = total.add(continuous, alpha=weight)
    return total


# Kernels that take the place of `run_forecast`, where that is nothing more than a built-in model.


def _get_bare_model(system: Dynamical) -> Any:
    """The dynamics, if they are built in and `run_forecast` adds nothing to them; otherwise None."""
    bare = (
        get_space(system).is_euclidean
        and is_builtin(system, method="advance")
        and is_builtin(system.dynamics)
    )
    return system.dynamics if bare else None


def fuse_path(systems: Sequence[Dynamical], x: Tensor) -> Tensor | None:
    """The states after each of the `systems`' cycles, `(cycles, ..., n)`, if one call of a kernel can give them."""
    same = systems and all(system is systems[0] for system in systems)
    model = _get_bare_model(systems[0]) if same else None
    return run_path_kernel(model, x, len(systems)) if isinstance(model, RK4) else None


def fuse_forecast(system: Dynamical, members: Tensor) -> Map | None:
    """A kernel that forecasts any members like these `(..., N, n)` with no further check, if there is one."""
    model = _get_bare_model(system)
    return bind_cycle_kernel(model, members) if isinstance(model, RK4) else None
