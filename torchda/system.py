"""How a state moves and how it is observed."""

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchda.bounds import Bounds, resolve_names
from torchda.covariance.base import (
    Covariance,
    draw_like,
    fill_missing_errors,
    require_covariance,
    require_size,
)
from torchda.covariance.explicit import Diagonal
from torchda.errors import InputError
from torchda.forecast import (
    depends_on_state,
    forecast_with_noise,
    get_model_noise,
    run_forecast,
)
from torchda.localization.geometry import Geometry, as_point_list, get_mask_on
from torchda.localization.grid import require_flat
from torchda.models.linear import Linear
from torchda.numerics.random import Generators, call_with_generator, draw
from torchda.observations.likelihoods import Likelihood, has_unknown_support, is_normal, unwrap_observed
from torchda.observations.observation import SINGULAR, ErrorModel, Observation, unwrap_around
from torchda.observations.operators import (
    attach_periods,
    find_undeclared,
    find_unmasked,
    interpolates,
    locate,
)
from torchda.observations.symmetry import SymmetryTest
from torchda.observations.torch_likelihood import TorchLikelihood, build_distribution, draw_values
from torchda.runtime.cache import compute_cached, hide_from_compiler, mark_public_call
from torchda.runtime.devices import is_on_host, read_values
from torchda.runtime.stochastic import is_stochastic
from torchda.runtime.user_code import call_user_function, suspend_autocast
from torchda.settings import (
    Part,
    PerCycle,
    as_float,
    broadcast_batches,
    check_integer,
    check_values,
    copy_with,
    list_batch_shapes,
    resolve_cycle,
    select_settings,
)
from torchda.state_space import get_space
from torchda.user_batches import find_user_batch

CORRELATED = (
    "{} needs independent observation errors: give a Diagonal obs_noise, use LETKF, or leave the radius out"
)


class System(Part):
    r"""A state-space model.

    .. math:: x_{k+1} = M(x_k) + \eta_k, \quad y_k = H(x_k) + \epsilon_k, \quad
        \eta_k \sim N(0, Q), \quad \epsilon_k \sim N(0, R)

    Any of the four parts, or a setting within one, may be a `PerCycle`. Methods put members on a new first
    axis when they call `dynamics` and `observe`, so a module's batched parameters broadcast as usual.

    Args:
        dynamics: :math:`M`, one cycle: any callable `(..., n) -> (..., n)`, or a matrix. Declare a random one with
            `Stochastic`, and give known inputs with `Forced`.
        observe: :math:`H`: any callable `(..., n) -> (..., p)`, or a matrix. For localization it also needs an
            attribute `locations`, as the built-in operators have and `Located` adds.
        obs_noise: :math:`R`. An error may be NaN where its value is not observed. Only the Kalman family takes
            a singular one. A `TorchLikelihood` needs none.
        model_noise: :math:`Q`, per cycle. It may be a function from the states `(..., n)` at the cycle's start to a
            covariance with their leading dimensions, such as `lambda x: Diagonal(std=0.1 * x.abs())`.
        geometry: Where the variables lie, for localization.
        bounds: The `Bounds` of the variables, which every method and `simulate` respect.
        likelihood: For errors that are not normal, such as `StudentT()` or `TorchLikelihood(Poisson)`, or observations
            that are angles.
    """

    dynamics: Any
    observe: Any
    obs_noise: Any
    model_noise: Any
    bounds: Bounds | None
    likelihood: Likelihood | None

    def __init__(
        self,
        dynamics: Callable[..., Any] | Tensor,
        observe: Callable[..., Any] | Tensor,
        obs_noise: Covariance | PerCycle | None = None,
        model_noise: Covariance | PerCycle | Callable[[Tensor], Covariance] | None = None,
        geometry: Geometry | None = None,
        *,
        bounds: Bounds | None = None,
        likelihood: Likelihood | None = None,
    ) -> None:
        super().__init__()
        self.dynamics, self.observe = _as_operator("dynamics", dynamics), _as_operator("observe", observe)
        if is_stochastic(self.observe):
            raise InputError(
                "observe cannot be Stochastic: describe the observations' errors by obs_noise or a likelihood"
            )
        if not isinstance(likelihood, Likelihood | None):
            raise InputError(
                f"likelihood={likelihood!r} is not valid: give Laplace(), StudentT(), TruncatedNormal(), "
                "or TorchLikelihood(distribution) for one of torch.distributions"
            )
        if obs_noise is None and not isinstance(likelihood, TorchLikelihood):
            raise InputError(
                "the observations have no errors: give obs_noise, such as Diagonal(std=1.0), or a TorchLikelihood"
            )
        if inspect.isfunction(obs_noise):
            raise InputError(
                "obs_noise is a function, not a covariance: for errors that depend on the state, give "
                "likelihood=TorchLikelihood(lambda h: Normal(h, std(h))); for ones that change with time, a PerCycle"
            )
        obs_noise = Diagonal(std=1.0) if obs_noise is None else obs_noise
        self.obs_noise = (
            obs_noise if isinstance(obs_noise, PerCycle) else require_covariance("obs_noise", obs_noise)
        )
        if not (model_noise is None or isinstance(model_noise, PerCycle) or depends_on_state(model_noise)):
            require_covariance("model_noise", model_noise)
        self.model_noise = model_noise
        if not isinstance(geometry, Geometry | None):
            raise InputError(f"geometry={geometry!r} is not valid: give a Ring, Grid, Points or Sphere")
        self.geometry = geometry
        self.bounds, self.likelihood = None if bounds is None else resolve_names(bounds, geometry), likelihood

    def at(self, cycle: int) -> "System":
        """The system as it is at one cycle, with no `PerCycle` left in it."""
        return resolve_observing(resolve_dynamics(self, cycle), cycle)

    def advance(self, x: Tensor) -> Tensor:
        """:math:`M(x)` without noise, `(..., n) -> (..., n)`, for a system at one cycle.

        A subclass may override it. Every method runs the model through it, and imposes the bounds around it.
        """
        moved = _call("dynamics", self.dynamics, x)
        if moved.shape[-1] != x.shape[-1]:
            raise InputError(f"dynamics turns {x.shape[-1]} variables into {moved.shape[-1]}: keep the size")
        return get_space(self).keep_masked(moved, x)

    @suspend_autocast()
    @mark_public_call
    def step(self, x: Tensor, cycle: int = 0, generator: Generators = None) -> Tensor:
        """Take states `(..., n)` from time `cycle` to the next, with a draw of the model noise."""
        require_flat(self.geometry, "x", x)
        return forecast_with_noise(resolve_dynamics(self, cycle), x, generator)

    @suspend_autocast()
    @mark_public_call
    def simulate(
        self,
        x0: Tensor,
        cycles: int,
        *,
        generator: Generators = None,
        obs_generator: Generators = None,
        start: int = 0,
    ) -> tuple[Tensor, Tensor]:
        """Make a truth and its observations.

        Args:
            x0: The truth at the first time, `(..., n)`.
            cycles: The number of times, T.
            generator: For the model noise, and for a `Stochastic` model.
            obs_generator: For the observation errors; `generator` by default. With one of their own, the
                truth does not depend on what is observed.
            start: The first time's number, for what changes per cycle.

        Returns:
            The truth `(..., T, n)`, and `y` `(..., T, p)`, which is NaN where the error is, and padded with NaN
            if `p` changes.
        """
        x = check_values("x0", x0)
        if x.ndim == 0:
            raise InputError("x0 is a single number: give a state of shape (..., n)")
        require_flat(self.geometry, "x0", x)
        shapes = {"x0": x.shape[:-1], **list_batch_shapes(self), **list_user_batches(self, x, start)}
        x = x.expand(*broadcast_batches(shapes), -1)
        truth: list[Tensor] = []
        y = []
        for cycle in range(start, start + check_integer("cycles", cycles)):
            x = self.step(x, cycle - 1, generator) if truth else x
            system = resolve_observing(self, cycle)
            exact = predict(system, x)
            require_size(system.obs_noise, "obs_noise", exact.shape[-1])
            truth.append(x)
            noise, missing = fill_missing_errors(system.obs_noise, exact)
            values = _draw_observations(
                system, exact, noise, generator if obs_generator is None else obs_generator
            )
            y.append(_drop_masked(system, values if missing is None else values.where(~missing, math.nan)))
        most = max(row.shape[-1] for row in y)
        y = [nn.functional.pad(row, (0, most - row.shape[-1]), value=math.nan) for row in y]
        return torch.stack(truth, dim=-2), torch.stack(y, dim=-2)

    def observation(self, y: Tensor, cycle: int = 0) -> Observation:
        """The values `y` `(..., p)` of one time, NaN where missing, with their operator and errors."""
        system = resolve_observing(self, cycle)
        obs = build_observation(system, y, bool(y.isnan().any()))
        return obs if (angles := get_angle_likelihood(system)) is None else unwrap_around(obs, angles, obs.y)


def _draw_observations(system: System, exact: Tensor, noise: Covariance, generator: Generators) -> Tensor:
    """The `exact` values `(..., p)` with a draw of their errors, under the system's likelihood."""
    likelihood = system.likelihood
    if likelihood is None or is_normal(likelihood):
        values = exact + draw_like(noise, exact, generator)
        return values if likelihood is None else unwrap_observed(likelihood, values)
    if isinstance(likelihood, TorchLikelihood):
        values = call_with_generator(
            lambda experiment, h: draw_values(select_settings(likelihood, experiment), h),
            exact,
            generator,
            exact.shape[:-1],
        )
        return unwrap_observed(likelihood, values)

    def uniform() -> Tensor:
        eps = torch.finfo(exact.dtype).eps
        numbers = draw(generator, exact, exact.shape[:-1], exact.shape[-1], sampler=torch.rand)
        return numbers.clamp(eps, 1 - eps)

    errors = _require_independent(ErrorModel.given(noise, exact), likelihood)
    values = likelihood.sample(exact, errors.std.where(errors.std > 0, 1), uniform)
    values = values.where(errors.std > 0, exact)
    return unwrap_observed(likelihood, values)


def _require_independent(errors: ErrorModel, likelihood: Likelihood) -> ErrorModel:
    if errors.correlation is not None or errors.singular is not None:
        raise InputError(
            f"{type(likelihood).__name__} needs independent errors above zero: give a Diagonal obs_noise"
        )
    return errors


def get_angle_likelihood(system: System) -> Likelihood | None:
    """The system's likelihood if some observations are angles, whose periods it holds; otherwise None."""
    return None if system.likelihood is None or system.likelihood.period is None else system.likelihood


def require_errors(system: System, name: str, independent: bool = False, exact: bool = False) -> None:
    """Refuse observation errors that the method `name` cannot take, unless they change per cycle.

    It may need `independent` errors, and it may take `exact` observations.
    """
    if exact and is_normal(system.likelihood):
        return
    if any(isinstance(part, PerCycle) for part in system.obs_noise.modules()):
        return
    tensors = (*system.obs_noise.parameters(), *system.obs_noise.buffers())
    example = next((t for t in tensors if t.is_floating_point()), torch.empty(0, device="cpu"))
    with torch.no_grad():
        y = example.new_empty(
            system.obs_noise.size or 1, dtype=torch.promote_types(example.dtype, torch.float32)
        )
        noise, missing = fill_missing_errors(system.obs_noise, y)
        errors = ErrorModel.given(noise, y)
        errors = errors if missing is None else errors.without(~missing)
        if not (exact or errors.regular):
            raise InputError(SINGULAR.format(name))
        if system.likelihood is not None and not is_normal(system.likelihood):
            _require_independent(errors, system.likelihood)
        if independent and errors.correlation is not None:
            raise InputError(CORRELATED.format(name))


def list_user_batches(system: System, x: Tensor, cycle: int) -> dict[str, torch.Size]:
    """The experiments that the user's own modules hold, by the part of the system. `x` are states at this `cycle`."""

    def forecast(dynamics: Any, x: Tensor) -> torch.Size:
        return run_forecast(resolve_dynamics(copy_with(system, {"dynamics": dynamics}), cycle), x).shape[:-1]

    def observe(operator: Any, x: Tensor) -> torch.Size:
        return predict(resolve_observing(copy_with(system, {"observe": operator}), cycle), x).shape[:-1]

    def perturb(noise: Any, x: Tensor) -> torch.Size:
        covariance = get_model_noise(resolve_dynamics(copy_with(system, {"model_noise": noise}), cycle), x)
        return torch.broadcast_shapes(covariance.batch_shape, x.shape[:-1])

    def weigh(likelihood: Any, x: Tensor) -> torch.Size:
        now = resolve_observing(copy_with(system, {"likelihood": likelihood}), cycle)
        predicted = predict(now, x)
        if isinstance(now.likelihood, TorchLikelihood):
            distribution = build_distribution(now.likelihood, predicted)
            return (distribution.batch_shape + distribution.event_shape)[:-1]
        return now.likelihood.log_density(predicted, predicted, torch.ones_like(predicted)).shape[:-1]  # type: ignore[union-attr]

    calls = {"dynamics": forecast, "observe": observe, "model_noise": perturb, "likelihood": weigh}
    return {name: find_user_batch(system, name, call, x) for name, call in calls.items()}


# The last time has observations but no step, so the two halves of a system are resolved apart.


def resolve_dynamics(system: System, cycle: int) -> System:
    """The system with its dynamics and model noise as at `cycle`; the system itself if they never change."""
    now = resolve_cycle(system, cycle, skip=("observe", "obs_noise", "likelihood"))
    if now is not system:
        now.dynamics = _as_operator("dynamics", now.dynamics)
    return now


def resolve_observing(system: System, cycle: int) -> System:
    """The system with its operator, errors and likelihood as at `cycle`; the system itself if they never change."""
    now = resolve_cycle(system, cycle, skip=("dynamics", "model_noise"))
    if now is not system:
        now.observe = _as_operator("observe", now.observe)
        require_covariance("obs_noise", now.obs_noise)
    return now


# The rest is for a system at one cycle.


def build_observation(
    system: System, y: Tensor, gaps: bool, exact: bool = False, members: Tensor | None = None
) -> Observation:
    """The values `y` with the system's operator and errors.

    Args:
        system: At their cycle.
        y: `(..., p)`, NaN where missing.
        gaps: False if `y` is known to hold no NaN.
        exact: Whether the errors may be singular.
        members: The ensemble that will take them in, if any, for `locate_observations`.
    """
    seen = _drop_masked(system, y)
    y, gaps = seen, gaps or seen is not y
    errors = ErrorModel.of(system.obs_noise, y, exact)
    # With these, `predict` is more than the operator, whose own derivative then cannot stand for it.
    altered = system.bounds is not None and (system.bounds.periodic or has_unknown_support(system.likelihood))
    obs = Observation(
        y,
        ~y.isnan() if gaps else None,
        errors,
        partial(predict, system),
        partial(locate_observations, system, members),
        None if altered else system.observe,
    )
    if system.bounds is not None and interpolates(system.observe):
        obs.find_range = partial(find_observed_range, system)
    if system.likelihood is not None and not is_normal(system.likelihood):
        obs.errors, obs.likelihood = _require_independent(obs.errors, system.likelihood), system.likelihood
    return obs


def hold_masked_cells(system: System, obs: Observation, x: Tensor) -> None:
    """Let `obs` see the masked cells of `x` in every state, so that a covariance's entries there count for nothing."""
    held = get_space(system).hold_masked(obs.operator, x)
    if held is not obs.operator and not interpolates(system.observe):  # Those operators read no masked cell.
        obs.operator, obs.source = held, None


def unwrap_near(system: System, obs: Observation, x: Tensor) -> Observation:
    """`obs` with the angles among its values and predictions unwrapped near those of a forecast `x` `(..., n)`."""
    assert system.likelihood is not None
    space, reference = get_space(system), obs.predict(x).detach()
    continuous = torch.zeros_like(reference, dtype=torch.bool)
    if space.has_angles and interpolates(system.observe):
        continuous = system.observe(space.periods(x).isfinite().to(x)) > 0.5
    return unwrap_around(obs, system.likelihood, reference, continuous)


def predict(system: System, x: Tensor) -> Tensor:
    """:math:`H(x)`. Whatever in the library observes a state does so here, and so keeps H within the bounds."""
    if system.bounds is None:
        return _call("observe", system.observe, x)
    space = get_space(system)
    operator = attach_periods(system.observe, space.periods(x)) if space.has_angles else system.observe
    observe = partial(_call, "observe", operator)
    if has_unknown_support(system.likelihood):  # A continuation could leave the values that H itself takes.
        return observe(space.project(x))
    unwrap = None if system.likelihood is None else partial(unwrap_observed, system.likelihood)
    return observe(x) if interpolates(operator) else space.extend(observe, x, unwrap=unwrap)


def find_observed_range(system: System, like: Tensor) -> tuple[Tensor, Tensor]:
    """The bounds `(p,)` of what an operator that picks or interpolates variables can give, infinite where open."""
    lower, upper = (
        system.observe(end.nan_to_num(0, 0, 0))
        .where(system.observe(end.isinf().to(end)) == 0, open_end)
        .detach()
        for end, open_end in zip(get_space(system).ends(like), (-math.inf, math.inf), strict=True)
    )
    return lower, upper


@hide_from_compiler
def locate_observations(system: System, members: Tensor | None = None) -> Tensor:
    """Where the observations lie, `(p,)` or `(p, d)`, with NaN for those that are non-local.

    An operator that declares no locations must treat all sites alike, also in the `members` if they are given.
    """
    geometry = system.geometry
    if geometry is None:
        raise InputError("the observations have no locations without a geometry: give the System one")
    if (undeclared := find_undeclared(system.observe, geometry)) is not None:
        operator, size = undeclared
        ends = get_space(system).ends(geometry.sites.new_empty(geometry.size))
        test = SymmetryTest(operator, geometry, size, ends)
        given = compute_cached(
            system, "symmetry", test.locate, depends_on=[operator, geometry], differentiable=False
        )
        if members is not None:
            test.require_symmetric(members)
    else:
        given = as_float("locations", locate(system.observe, geometry))

    def check() -> Tensor:
        return as_point_list(geometry, given, non_local=True).squeeze(-1).clone()

    return compute_cached(system, "locations", check, depends_on=[geometry, given])


def _drop_masked(system: System, y: Tensor) -> Tensor:
    """`y` `(..., p)` with NaN for the observations of masked cells; `y` itself if there are none."""
    geometry = system.geometry
    if geometry is None or geometry.wet is None:
        return y
    wet = get_mask_on(geometry, y.device)[: geometry.size - geometry.unlocated]
    seen = find_unmasked(system.observe, wet)
    if seen is None or seen.shape != y.shape[-1:] or (is_on_host(seen) and read_values(seen).all()):
        return y
    return y.where(seen, math.nan)


def _as_operator(name: str, operator: Any) -> Any:
    """A callable as it is, and a matrix as a `Linear`."""
    if isinstance(operator, (Tensor, np.ndarray, list)):
        return Linear(operator)  # type: ignore[arg-type]
    if not callable(operator):
        raise InputError(f"{name}={operator!r} is not valid: give a module, a function or a matrix")
    return operator


def _call(name: str, function: Any, x: Tensor) -> Tensor:
    """Call the system's dynamics or operator on `x`, and explain a wrong dtype, device or shape by its `name`."""
    try:
        result = call_user_function(name, function, x)
    except RuntimeError as error:
        modules = function.modules() if isinstance(function, nn.Module) else ()
        for module in (module for module in modules if not isinstance(module, Part)):
            for weight in module.parameters(recurse=False):
                if weight.is_floating_point() and (weight.dtype, weight.device) != (x.dtype, x.device):
                    raise InputError(
                        f"{name} holds a {type(module).__name__} in {weight.dtype} on {weight.device}, and the "
                        f"state is {x.dtype} on {x.device}: convert it with system.{name}.to(state)"
                    ) from error
        raise
    if result.ndim < x.ndim or result.shape[-x.ndim : -1] != x.shape[:-1]:
        if result.ndim < x.ndim or any(
            a not in (1, b) for a, b in zip(x.shape[:-1], result.shape[-x.ndim :], strict=False)
        ):
            raise InputError(
                f"{name} turns shape {tuple(x.shape)} into {tuple(result.shape)}: "
                "make it act on the last axis and keep the others"
            )
    return result.to(x)


def advance_series(system: System, states: Tensor, cycle: int) -> Tensor:
    """Take the states `(T, ..., n)` of the times from `cycle` on one cycle further, at once where that can be."""
    if resolve_dynamics(system, cycle) is system:
        return run_forecast(system, states.contiguous())
    return torch.stack(
        [run_forecast(resolve_dynamics(system, time), x) for time, x in enumerate(states, cycle)]
    )
