"""The one forecast step. Whatever in the library runs a model does so through `run_forecast`.

The systems here are at one cycle, with no `PerCycle` left in their dynamics.
"""

import threading
import warnings
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from torchda.covariance.base import Covariance, draw_like, require_covariance, require_size
from torchda.errors import InputError, SetupWarning
from torchda.numerics.autodiff.linearize import apply_tangent
from torchda.numerics.integrators import RK4, bind_cycle_kernel, bind_path_kernel, split_into_steps
from torchda.numerics.linalg import map_rows
from torchda.numerics.random import (
    Generators,
    call_with_generator,
    replay_draws,
    seed_default_generators,
    watch_default_generators,
    watch_other_generators,
)
from torchda.runtime.cache import compute_once_per_call
from torchda.runtime.stochastic import is_stochastic
from torchda.runtime.user_code import call_user_function, holds_user_code, is_builtin
from torchda.settings import ExperimentIndex, copy_with, select_settings
from torchda.state_space import StateSpace, get_space

Map = Callable[[Tensor], Tensor]
WITHOUT_NOISE = "give a system whose model leaves its noise out"
USE_ENSEMBLE = "use an ensemble or particle method, such as LETKF, EnKS or ParticleFilter"
_REPEATABLE = 1e-5  # The relative difference within which two forecasts of one state count as the same.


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
    generator: Generators = None,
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
        generator: Governs what a random model draws.
        model: What to call in the place of `advance`: the same, with another way of taking its derivative.
        soft_bounds: Takes the place of the projection onto the bounds, for a method that needs a slope there. If it
            leaves a state beyond them, the next step continues the model from within, by `StateSpace.extend`.
    """
    space, model = get_space(system), model or _bind_generator(system, generator, members)
    if soft_bounds is None:
        moved = _run_model(space, model, x, members)
    else:
        moved = space.extend(model, x, unwrap=space.unwrap)
    moved = moved if add_error is None else add_error(moved)
    if space.is_euclidean:
        return moved
    moved = space.keep_masked((soft_bounds or space.project)(moved), x)
    return space.unwrap_members(moved) if members else moved


def _run_model(space: StateSpace, model: Map, x: Tensor, members: bool) -> Tensor:
    """The `model` applied to `x` brought within the bounds, with nothing imposed on its result."""
    return map_rows(model, space.project(x)) if members else model(space.project(x))


def _bind_generator(system: Dynamical, generator: Generators, members: bool) -> Map:
    """The system's `advance`, with its draws from torch's own generators governed by `generator`."""
    if generator is None or torch.compiler.is_compiling() or not may_draw(system):
        return system.advance

    def advance_declared(x: Tensor) -> Tensor:
        return call_with_generator(
            lambda experiment, x: _select_dynamics(system, experiment).advance(x),
            x,
            generator,
            x.shape[members:-1],
        )

    def advance_undeclared(x: Tensor) -> Tensor:
        with seed_default_generators(first, x.device, certain=False):
            return system.advance(x)

    if is_stochastic(system.dynamics):
        return advance_declared
    # A user's model may draw without having said so. To seed it from a GPU would make the host wait in every cycle,
    # and to seed it in every thread would make the threads take turns.
    first: Any = generator[0] if isinstance(generator, Sequence) and generator else generator
    on_host = isinstance(first, torch.Generator) and first.device.type == "cpu"
    can_seed = on_host and threading.current_thread() is threading.main_thread()
    return advance_undeclared if can_seed else system.advance


def _select_dynamics(system: Any, experiment: ExperimentIndex) -> Dynamical:
    """The `system` with the settings of one `experiment` in its dynamics."""
    if experiment is None:
        return system
    if hasattr(system.advance, "around"):
        inner = _select_dynamics(system.advance.system, experiment)
        return copy_with(system, {"advance": system.advance.around(inner)})
    return copy_with(system, {"dynamics": select_settings(system.dynamics, experiment)})


def may_draw(system: Dynamical) -> bool:
    """Whether the system's model is declared to be random, or is a user's, which may be so without saying it."""
    if torch.compiler.is_compiling():
        return True
    return compute_once_per_call(
        (weakref.ref(system), "may draw"), lambda: _runs_user_code(system) or is_stochastic(system.dynamics)
    )


def _runs_user_code(system: Dynamical) -> bool:
    """Whether the system's `advance` runs any code that is not the library's."""
    if not is_builtin(system, method="advance") or not isinstance(system.dynamics, nn.Module):
        return True
    return holds_user_code(system.dynamics)


def refuse_stochastic(system: Dynamical, name: str, advice: str = USE_ENSEMBLE) -> None:
    """Raise if the dynamics are declared to be random. The message says that `name` cannot take them."""
    if is_stochastic(system.dynamics):
        raise InputError(f"{name} needs a deterministic model, and the dynamics are Stochastic: {advice}")


def require_deterministic(system: Dynamical, x: Tensor, name: str, advice: str = USE_ENSEMBLE) -> None:
    """Raise if the dynamics are declared to be random, or are a user's and give two forecasts of the states `x`.

    Warn if they draw random numbers that happen to change nothing, as those of a rare jump do.
    """
    refuse_stochastic(system, name, advice)
    if not _runs_user_code(system) or x.is_meta:
        return
    with replay_draws(None):
        first = run_forecast(system, x.detach()).detach().nan_to_num(0, 0, 0)
        # Only now, as a lazy layer draws its weights in its first call.
        watches = watch_default_generators(x.device), watch_other_generators()
        second = run_forecast(system, x.detach()).detach().nan_to_num(0, 0, 0)
        has_drawn = any(watch() for watch in watches)
    # A GPU may add in any order, and a solver may start from its last answer. After a draw, any difference counts.
    sizes = first.abs() + first.abs().median(-1, keepdim=True).values
    allowed = 0 if has_drawn else max(_REPEATABLE, 100 * torch.finfo(x.dtype).eps) * sizes
    if ((first - second).abs() > allowed).any():
        raise InputError(
            f"the dynamics gave two different forecasts of one state, which would mislead {name}: "
            f"call eval() on a network with dropout. If the model is random, declare it with Stochastic, and {advice}"
        )
    if has_drawn:
        warnings.warn(
            f"the dynamics draw random numbers, which mislead {name} wherever they change a forecast: "
            f"if the model is random, declare it with Stochastic, and {advice}",
            SetupWarning,
            stacklevel=2,
        )


def forecast_with_noise(
    system: Dynamical, x: Tensor, generator: Generators, *, members: bool = False
) -> Tensor:
    """`run_forecast`, with a draw of the system's model noise for each state, if it has any."""

    def add_noise(moved: Tensor) -> Tensor:
        return moved + draw_like(
            get_model_noise(system, x, members=members), moved, generator, members=members
        )

    add_error = None if system.model_noise is None else add_noise
    return run_forecast(system, x, add_error, members=members, generator=generator)


def get_model_noise(system: Dynamical, x: Tensor, *, members: bool = False) -> Covariance:
    """The system's Q for the forecast that starts from the states `x`.

    If it depends on the state and `x` holds `members` `(..., N, n)`, its batch is `(N, ...)`, as `draw_like` needs.
    """
    noise = system.model_noise
    if depends_on_state(noise):
        x = get_space(system).project(x)
        try:
            noise = call_user_function(
                "model_noise", noise, _hide_failures(x.movedim(-2, 0) if members else x)
            )
        except InputError as error:
            raise InputError(f"in the function model_noise: {error}") from None
    require_size(require_covariance("model_noise", noise), "model_noise", x.shape[-1])
    return noise


def depends_on_state(model_noise: Any) -> bool:
    """Whether the `model_noise` of one cycle is a function from states to a covariance."""
    return callable(model_noise) and not isinstance(model_noise, Covariance)


def _hide_failures(x: Tensor) -> Tensor:
    """The states with a valid one in the place of each that has blown up, from which no covariance can be made."""
    valid = x.abs().amax(-1, keepdim=True) < torch.finfo(x.dtype).max ** 0.5
    first = x.detach().reshape(-1, x.shape[-1]).index_select(0, valid.flatten().byte().argmax()[None])[0]
    return x.where(valid, first.where(valid.any(), 1))


def bind_path(systems: Sequence[Dynamical], *, members: bool = False) -> Callable[..., list[Tensor]]:
    """A function that gives any states `x`, followed by those after each of the `systems`' cycles.

    After `x` it may be given the model's error in each cycle.
    """
    kernel = fuse_path(systems)

    def forecast(x: Tensor, *errors: Tensor) -> list[Tensor]:
        if kernel is not None and not errors:
            moves_members = members and x.ndim > 2  # They go first, as for any call of the model.
            if (fused := kernel(x.movedim(-2, 0) if moves_members else x)) is not None:
                return [x, *(fused.movedim(1, -2) if moves_members else fused).unbind()]
        path = [x]
        for time, system in enumerate(systems):
            path.append(run_forecast(system, path[-1], errors[time].add if errors else None, members=members))
        return path

    return forecast


def infer_model_errors(
    systems: Sequence[Dynamical], path: Sequence[Tensor] | Tensor, *, members: bool = False
) -> list[Tensor]:
    """The smallest errors with which `bind_path` gives this `path` again, one for each of its steps."""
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
    then imposed by `StateSpace.project_gaussian`, and do not make the derivative zero. Masked cells are constants.
    """
    space = get_space(system)
    if space.bounds is None or compute_variances is None:
        forecast = space.hold_masked(partial(run_forecast, system), x)
        return apply_tangent(forecast, x, directions, _get_bare_model(system))
    forecast = space.hold_masked(partial(run_forecast, system, soft_bounds=torch.clone), x)
    moved, images = apply_tangent(forecast, x, directions)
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


def fuse_path(systems: Sequence[Dynamical]) -> Callable[[Tensor], Tensor | None] | None:
    """A kernel for the states after each of the `systems`' cycles, `(cycles, ..., n)`, if there is one.

    It gives None for states that it cannot take.
    """
    same = systems and all(system is systems[0] for system in systems)
    model = _get_bare_model(systems[0]) if same else None
    return bind_path_kernel(model, len(systems)) if isinstance(model, RK4) else None


def fuse_forecast(system: Dynamical, members: Tensor) -> Map | None:
    """A kernel that forecasts any members like these `(..., N, n)` with no further check, if there is one."""
    model = _get_bare_model(system)
    return bind_cycle_kernel(model, members) if isinstance(model, RK4) else None
