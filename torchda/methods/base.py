"""The base of all methods: it checks the input, and owns the loop over cycles.

A call of a method goes through these steps:

1. `Method.forward` has `prepare_inputs` check the prior and `y`, and give them one batch shape and dtype.
2. `Method._run` loops over the times with the analysis and the forecast from `choose_steps`. Those are
   `_take_analysis_step` and `_take_forecast_step`, unless a small problem has a compiled cycle with the same
   results (`ensemble/fused.py`, `kalman/fused.py`).
3. `_take_analysis_step` makes an `Observation` of one row of `y`, calls the method's `analysis_step`, and imposes
   the bounds and the mask. `_take_forecast_step` likewise wraps `forecast_step`.
4. A `Recorder` collects the beliefs into the `Result`.

For `analysis_step`, read on in `ensemble/base.py` (the LETKF and its relatives) or `window.py` (4D-Var and the
ensemble smoothers).
"""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from functools import partial, singledispatch
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torchda.beliefs import (
    Belief,
    Ensemble,
    Gaussian,
    State,
    convert_prior,
    count_values,
    expand_belief,
    get_example_state,
    map_tensors,
    summarise,
)
from torchda.errors import ConvergenceWarning, DivergenceWarning, InputError
from torchda.estimates import Estimates
from torchda.forecast import (
    USE_ENSEMBLE,
    forecast_with_noise,
    may_draw,
    refuse_stochastic,
    require_deterministic,
    run_forecast,
)
from torchda.localization.grid import is_image, require_flat
from torchda.methods.shared.constraints import constrain_belief
from torchda.methods.shared.gaussian_approximation import approximate_as_gaussian
from torchda.methods.shared.recorder import Recorder, evaluate_deferred
from torchda.numerics.autodiff.checkpointing import Recomputation
from torchda.numerics.autodiff.derivatives import explain_unsupported_transforms, require_untransformed
from torchda.numerics.random import Generators, bookmark_generators, watch_default_generators
from torchda.observations.observation import Observation
from torchda.observations.operators import Identity, Subsample
from torchda.result import Result
from torchda.runtime import dispatch
from torchda.runtime.backends import use_full_precision
from torchda.runtime.cache import compute_cached, mark_public_call
from torchda.runtime.devices import as_list, is_on_host, read_values
from torchda.runtime.kernel_loader import announce_work
from torchda.runtime.user_code import is_builtin, suspend_autocast
from torchda.settings import Part, PerCycle, as_float, broadcast_batches, list_batch_shapes
from torchda.state_space import get_space
from torchda.system import (
    System,
    build_observation,
    get_angle_likelihood,
    hold_masked_cells,
    list_user_batches,
    predict,
    require_errors,
    resolve_dynamics,
    resolve_observing,
    unwrap_near,
)

B = TypeVar("B", bound=Belief)
# A step's argument `gaps` tells how much of `y` is NaN: 0 for none of it, 1 for some, 2 for all, None if unknown.
_ALL_GAPS = 2
Steps = tuple[Callable[[B, Tensor, int | None], B], Callable[[B], B]]  # An analysis and a forecast.


class Method(Part, Generic[B]):
    """Turns a belief and observations into a better belief. A cycle is: analyse, then forecast.

    A new method overrides `analysis_step`, and `belief_type` if its belief is not an `Ensemble`. A step returns
    `belief.replace(...)`, and keeps nothing between cycles itself: that goes in the belief's `memory`. Overriding
    `analyse` or `forecast`, which check their input and then take a step, works too.

    Attributes:
        belief_type: The kind of belief that it works on.
        lag: How many cycles back an analysis can revise; None if there is no limit.
        smooths: Whether its results have `smoothed` estimates.
        exact_observations: Whether it takes singular observation errors.
        any_likelihood: Whether it weighs observations only through their `departure`, `log_likelihood` or
            `log_densities`, and so takes errors that are not normal as they are.
        random_models: Whether it takes a model that draws its own noise. A method that differentiates or reruns the
            model does not.
    """

    belief_type: type[Belief] = Ensemble
    lag: int | None = 0
    smooths = False
    exact_observations = False
    any_likelihood = False
    random_models = True

    def __init__(self, system: System) -> None:
        super().__init__()
        if not isinstance(system, System):
            raise InputError(f"{type(self).__name__} got a {type(system).__name__}: give a System first")
        self.system = system
        # An `analyse` of the user's own need not weigh the observations at all.
        if is_builtin(self, method="analyse"):
            require_errors(system, type(self).__name__, exact=self.exact_observations)
        if not self.random_models:
            refuse_random_models(self)

    @suspend_autocast()
    @explain_unsupported_transforms()
    @mark_public_call
    def forward(
        self,
        prior: Belief | Tensor,
        y: Tensor,
        *,
        generator: Generators = None,
        keep_members: bool = False,
        finish: bool = True,
        checkpoint: bool = False,
    ) -> Result:
        """Assimilate a series of observations.

        Args:
            prior: The belief at the first observation time.
            y: `(..., T, p)`, NaN where there is no observation.
            generator: For the method's randomness: one, or one per experiment, with which an experiment's
                result does not depend on its batch. By default the prior's, or else torch's own.
            keep_members: Also return every time's members.
            finish: False if more observations will follow, to leave an incomplete window open.
            checkpoint: Keep only each cycle's belief for the backward pass, which runs the cycle again. The gradient
                is the same, and the memory nearly that of one cycle.
        """
        if checkpoint:
            require_untransformed("checkpoint=True")
        with _leave_inference_mode(prior, y) as (prior, y):
            belief, y = prepare_inputs(self, prior, y, 2)
            if generator is not None:
                belief = belief.replace(generator=generator)
            run = partial(self._run, belief, y, keep_members, finish, checkpoint and torch.is_grad_enabled())
            with _choose_precision(self):  # Once for all the steps, each of which asks for it.
                result = (
                    run() if is_on_host(y) else dispatch.run_ahead(run, bookmark_generators(belief.generator))
                )
        self._warn(result)
        return result

    @suspend_autocast()
    @explain_unsupported_transforms()
    @mark_public_call
    def analyse(self, belief: B | Tensor, y: Tensor) -> B:
        """The belief after the observations `y` `(..., p)` of its own time."""
        with _leave_inference_mode(belief, y) as (prior, y):
            after = _take_analysis_step(self, *prepare_inputs(self, prior, y, 1), None)
            return after.replace(diagnostics=evaluate_deferred(after.diagnostics))

    @suspend_autocast()
    @explain_unsupported_transforms()
    @mark_public_call
    def forecast(self, belief: B | Tensor) -> B:
        """The belief at the next observation time."""
        with _leave_inference_mode(belief) as (prior,):
            return _take_forecast_step(self, prepare_inputs(self, prior, None, 0)[0])

    def analysis_step(self, belief: B, obs: Observation) -> B:
        """What a method does with one time's observations. The belief has the batch shape of the whole problem."""
        raise NotImplementedError(f"{type(self).__name__} must define analysis_step(belief, obs)")

    def forecast_step(self, belief: B, system: System) -> B:
        """How it goes to the next time, with the `system` of this one. Members and states go through the model."""
        if isinstance(belief, Ensemble):
            return belief.replace(
                members=forecast_with_noise(system, belief.members, belief.generator, members=True)
            )
        if type(belief) is State:
            generator = belief.generator if self.random_models else None
            return belief.replace(mean=run_forecast(system, belief.mean, generator=generator), std=None)
        raise NotImplementedError(f"{type(self).__name__} must define forecast_step(belief, system)")

    def prepare_prior(self, belief: B, analyses: int, forecasts: int) -> B:
        """Check or convert the belief once, before a call that will take so many steps."""
        return belief

    def finish(self, belief: B) -> B:
        """Close an open window, or run a smoother's backward pass, after the last `analyse`."""
        return belief

    def named_modules(
        self, memo: set[nn.Module] | None = None, prefix: str = "", remove_duplicate: bool = True
    ) -> Iterator[tuple[str, nn.Module]]:
        """Each part once, though an inner filter shares the system.

        `torch.func.functional_call` never gives its own tensors back to a module that it meets under two names.
        """
        return super().named_modules(memo if remove_duplicate else set(memo or ()), prefix)

    def _run(self, belief: B, y: Tensor, keep_members: bool, finish: bool, checkpoint: bool) -> Result:
        """Cycle through the times of `y` `(..., T, p)`. The first has no forecast, as the prior is valid there."""
        announce_work(count_values(belief) * y.shape[-2])
        recorder = Recorder(belief, self.lag, keep_members)
        analyse, advance = get_steps(self) if checkpoint else choose_steps(self, belief, y)
        missing, rows = y.isnan().movedim(-2, 0).flatten(1), y.unbind(-2)
        gaps = as_list(missing.any(1).long() + missing.all(1))

        def cycle(belief: B, time: int) -> tuple[B, B]:
            before = advance(belief) if time else belief
            after = analyse(before, rows[time], gaps[time])
            if finish and time == len(rows) - 1:
                with _choose_precision(self):
                    after = _constrain(self, self.finish(after), after)
            return before, after

        def cycle_and_summarise(belief: B, time: int) -> tuple[B, list[Estimates]]:
            before, after = cycle(belief, time)
            summaries = [summarise([stage], keep_members) for stage in (before, after)]
            return after.replace(diagnostics=evaluate_deferred(after.diagnostics)), summaries

        recomputed = Recomputation()
        for time in range(len(rows)):
            if checkpoint:
                belief, stages = recomputed(partial(cycle_and_summarise, belief, time), belief.generator)
                recorder.add(belief, self.smooths, *stages)
            else:
                before, belief = cycle(belief, time)
                recorder.add(belief, self.smooths, before, belief)
        return recorder.result(belief, y.shape[-1], self.system.geometry)

    def _warn(self, result: Result) -> None:
        """Warn of experiments that diverged, and of minimisations that did not converge."""
        name, diverged = type(self).__name__, result.diverged
        if diverged.any():
            message = f"{name}: {int(diverged.sum())} of {diverged.numel()} experiments became non-finite"
            warnings.warn(f"{message}; see result.diverged", DivergenceWarning, stacklevel=8)
        if "converged" in result.diagnostics:
            failed = int((result.diagnostics["converged"][~diverged] == 0).sum())
            if failed:
                message = f"{name}: {failed} minimisations stopped short of their tolerance"
                warnings.warn(
                    f"{message}; see result.diagnostics['converged']", ConvergenceWarning, stacklevel=8
                )


def refuse_random_models(method: Method[B], advice: str = USE_ENSEMBLE) -> None:
    """Mark a method as one that needs a deterministic model, and refuse a `Stochastic` one with this `advice`."""
    method.random_models = False
    refuse_stochastic(method.system, type(method).__name__, advice)


def _check_randomness(method: Any, belief: Belief) -> None:
    """Refuse a random model that the `method`, or one that it wraps, does not take."""
    if isinstance(getattr(method, "method", None), Method):
        _check_randomness(method.method, belief)
    if not method.random_models:
        require_deterministic_once(method, belief)


def require_deterministic_once(method: Method[B], belief: Belief, advice: str = USE_ENSEMBLE) -> None:
    """Raise if the method's model gives two different forecasts of a state of the `belief`."""
    system, name = resolve_dynamics(method.system, belief.cycle), type(method).__name__
    # The test costs two forecasts, so a model passes it once, and again only after a `train()` or an `eval()`.
    key = ("deterministic", id(method.system.dynamics), *(part.training for part in method.system.modules()))

    def test() -> Any:
        require_deterministic(system, get_example_state(belief), name, advice)
        return method.system.dynamics  # While the entry holds the model, no other object can take its id.

    compute_cached(method, key, test, depends_on=())


def prepare_inputs(method: Method[B], prior: Belief | Tensor, y: Any, axes: int) -> tuple[B, Tensor]:
    """Check a prior and `y`, and give them the batch shape and dtype of the whole problem.

    `axes` counts the last axes of `y`, which are no batch: 2 for a series `(..., T, p)`, 1 for one time `(..., p)`,
    and 0 for a forecast, which has no `y`.
    """
    belief: Any = convert_prior(method.belief_type, prior, type(method).__name__)
    x, geometry = get_example_state(belief), method.system.geometry
    require_flat(geometry, "prior", belief.members if isinstance(belief, Ensemble) else x)
    if geometry is not None and geometry.size != x.shape[-1]:
        raise InputError(
            f"the prior has {x.shape[-1]} variables and the geometry {geometry.size}: make them agree"
        )
    if isinstance(prior, Ensemble) and belief is not prior and get_space(method.system).has_angles:
        # A conversion may take the members' mean, for which their angles must first be on one side of the cut.
        unwrapped = constrain_belief(method.system, prior, prior, recentre=False)
        belief = convert_prior(method.belief_type, unwrapped, type(method).__name__)
    shapes, dtype = {"the prior": belief.batch_shape, **list_batch_shapes(method)}, x.dtype
    shapes |= list_user_batches(method.system, x, belief.cycle)
    if axes:
        y = _check_observations(y, x, axes)
        if (
            is_image(geometry, y)
            and predict(resolve_observing(method.system, belief.cycle), x).shape[-1] != y.shape[-1]
        ):
            require_flat(geometry, "y", y)
        shapes["y"], dtype = y.shape[:-axes], y.dtype
    if ((batch := broadcast_batches(shapes)), dtype) != (belief.batch_shape, x.dtype):
        belief = expand_belief(belief, batch, dtype)
    if get_space(method.system).has_angles:
        belief = _constrain(method, belief, belief)
    analyses = y.shape[-2] if axes == 2 else axes
    forecasts = analyses - 1 if axes else 1
    if forecasts:
        _check_randomness(method, belief)
    return method.prepare_prior(belief, analyses, forecasts), y


def build_observation_for(
    method: Method[B], belief: Belief, y: Tensor, gaps: int | None = None
) -> Observation:
    """The `Observation` of `y` `(..., p)` at the belief's time, with any angles unwrapped near the forecast's.

    Its errors are the system's, not yet approximated as Gaussian. For `gaps`, see `_ALL_GAPS`.
    """
    system = resolve_observing(method.system, belief.cycle)
    if gaps is None:
        gaps = not is_on_host(y) or bool(np.isnan(read_values(y)).any())
    if gaps and system is not method.system:
        # A network that changes with time may give fewer values than `y` has columns.
        count = predict(system, get_example_state(belief).detach()).shape[-1]
        y = y[..., :count] if y[..., count:].isnan().all() else y
    members = belief.members if isinstance(belief, Ensemble) else None
    obs = build_observation(system, y, bool(gaps), method.exact_observations, members)
    obs.empty = gaps == _ALL_GAPS
    if isinstance(belief, Gaussian):
        hold_masked_cells(system, obs, belief.mean)
    return obs if get_angle_likelihood(system) is None else unwrap_near(system, obs, belief.mean)


@singledispatch
def choose_steps(method: Any, belief: Any, y: Tensor) -> Steps[Any]:
    """A method's analysis and forecast for one call. A family may register quicker ones with the same results."""
    return get_steps(method)


def can_fuse_cycle(method: Method[B], *kinds: type) -> bool:
    """Whether a method of one of these `kinds` has a set-up that a fused cycle can take.

    It must pick variables from an unmasked, unbounded state, with normal errors and nothing that changes by cycle.
    """
    system = method.system
    return (
        is_builtin(method, *kinds)
        and is_builtin(system)
        and is_builtin(system.observe, Identity, Subsample)
        and system.bounds is system.likelihood is None
        and (system.geometry is None or system.geometry.wet is None)
        and not any(isinstance(part, PerCycle) for part in method.modules())
    )


def get_steps(method: Method[B]) -> Steps[B]:
    """A method's ordinary analysis and forecast, for input that is already checked.

    If a user's class overrides `analyse` or `forecast`, the step calls that in place of `analysis_step` or
    `forecast_step`.
    """

    def analyse(belief: B, y: Tensor, gaps: int | None) -> B:
        after = _constrain(method, method.analyse(belief, y), belief)
        return _carry_over(after, belief, cycle=belief.cycle, analysed=after.analysed or not method.lag)

    def advance(belief: B) -> B:
        return _carry_over(
            _constrain(method, method.forecast(belief), belief),
            belief,
            cycle=belief.cycle + 1,
            analysed=False,
        )

    return (
        partial(_take_analysis_step, method) if is_builtin(method, method="analyse") else analyse,
        partial(_take_forecast_step, method) if is_builtin(method, method="forecast") else advance,
    )


def _take_analysis_step(method: Method[B], belief: B, y: Tensor, gaps: int | None) -> B:
    """Call `analysis_step` on the `Observation` of `y` `(..., p)`, and impose the bounds and the mask."""
    belief = belief.replace(analysed=True, diagnostics={}, smoothed=())
    obs = build_observation_for(method, belief, y, gaps)
    if obs.likelihood is not None and not method.any_likelihood and not _collects_window(method):
        (obs,) = approximate_as_gaussian(method, [obs], [belief])
    with _choose_precision(method):
        after = _constrain(method, method.analysis_step(belief, obs), belief)
    # Only a fresh belief, or one in an open window, says that it is not analysed.
    if after.analysed or method.lag != 0:
        return after
    return _carry_over(after, belief, cycle=belief.cycle, analysed=True)


def _collects_window(method: Method[B]) -> bool:
    """Whether `analysis_step` only stores the observations, which the method approximates a window at a time."""
    return hasattr(method, "solve_window") and is_builtin(method, method="analysis_step")


def _take_forecast_step(method: Method[B], belief: B) -> B:
    """Call `forecast_step` with this cycle's dynamics, impose the bounds and the mask, and count the cycle."""
    system = resolve_dynamics(method.system, belief.cycle)
    if method.random_models:
        moved = method.forecast_step(belief, system)
    else:
        has_drawn = watch_default_generators(get_example_state(belief).device) if may_draw(system) else None
        with use_full_precision():
            moved = method.forecast_step(belief, system)
        # A model may begin to draw only in some cycle, or in some state.
        if has_drawn is not None and has_drawn():
            require_deterministic(system, get_example_state(belief), type(method).__name__)
    moved = _constrain(method, moved, belief)
    return _carry_over(moved, belief, cycle=belief.cycle + 1, analysed=False, diagnostics={}, smoothed=())


def _choose_precision(method: Method[B]) -> contextlib.AbstractContextManager[None]:
    """Full precision for a method that needs the model to be a function, as it takes its slopes or differences."""
    return contextlib.nullcontext() if method.random_models else use_full_precision()


def _constrain(method: Method[B], new: B, old: Belief) -> B:
    """The belief `new` within the bounds, and with the masked cells of `old`."""
    return constrain_belief(method.system, new, old, method.lag == 0)


def _carry_over(new: B, old: B, **changes: Any) -> B:
    """The belief `new` with `changes`, and with the generator and memory of `old` where it has none.

    A subclass may return a fresh belief, which knows neither the time nor the generator.
    """
    generator = old.generator if new.generator is None else new.generator
    return new.replace(generator=generator, memory=new.memory or old.memory, **changes)


def _check_observations(y: Any, x: Tensor, axes: int) -> Tensor:
    """`y` as a tensor on the device of the state `x`, in the dtype that the run will use."""
    values = as_float("y", y)
    if values.ndim < axes or not values.numel():
        raise InputError(
            f"y has shape {tuple(values.shape)}: give {'(..., T, p)' if axes == 2 else '(..., p)'}"
        )
    if values.isinf().any():
        place = tuple(values.isinf().nonzero()[0].tolist())
        raise InputError(f"y is infinite at index {place}: use NaN for what is not observed")
    promote = isinstance(y, Tensor) and y.is_floating_point()
    return values.to(x.device, torch.promote_types(x.dtype, values.dtype) if promote else x.dtype)


@contextlib.contextmanager
def _leave_inference_mode(*inputs: Any) -> Iterator[Any]:
    """Swap inference mode for `no_grad`, and yield usable `inputs`: many methods differentiate the model."""
    if torch.compiler.is_compiling() or not torch.is_inference_mode_enabled():
        yield inputs
        return
    with torch.inference_mode(False), torch.no_grad():
        yield map_tensors(torch.clone, inputs)
