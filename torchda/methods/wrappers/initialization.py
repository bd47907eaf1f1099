"""Start the forecast gently, so that an analysis excites few fast waves."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchda.beliefs import ControlEnsemble, Ensemble, Particles
from torchda.errors import InputError
from torchda.forecast import ModelStep, filter_in_time, split_forecast, split_model
from torchda.methods.base import B, Method, refuse_random_models
from torchda.methods.ensemble.distributed import DistributedLETKF
from torchda.methods.ensemble.smoothers import LETKF4D, EnKS
from torchda.methods.generative.smoother import ScoreSmoother
from torchda.methods.hybrid.mlef import compute_columns
from torchda.methods.kalman.static import OptimalInterpolation
from torchda.methods.shared.failed_members import GuardedModel
from torchda.methods.shared.rotation import ROTATION, rotate_members
from torchda.methods.window import WindowMethod
from torchda.methods.wrapper import Wrapper, get_innermost, list_layers
from torchda.numerics.integrators import Repeat, Stepper, design_high_pass, design_low_pass
from torchda.observations.observation import Observation
from torchda.settings import check_constant, check_integer, copy_with
from torchda.state_space import get_space
from torchda.system import System, resolve_dynamics


class _Initialization(Wrapper[B]):
    """Remembers the analysis increment, and gives the next forecast a model that takes it in gently."""

    steps: int

    def __init__(self, method: Method[B]) -> None:
        super().__init__(method)
        inner, name = get_innermost(method), type(self).__name__
        if any(type(layer) is type(self) for layer in list_layers(method)):
            raise InputError(f"{name} is given twice: leave one out")
        if (reason := _find_obstacle(inner)) is not None:
            raise InputError(f"{name} cannot start {type(inner).__name__}, {reason}")
        refuse_random_models(self, f"leave {name} out")
        self._model_steps = len(split_model(resolve_dynamics(self.system, 0)))

    def analysis_step(self, belief: B, obs: Observation) -> B:
        return self._remember_increments(partial(super().analysis_step, obs=obs), belief)

    def finish(self, belief: B) -> B:
        return (
            super().finish(belief) if belief.analysed else self._remember_increments(super().finish, belief)
        )

    def _remember_increments(self, analyse: Callable[[B], B], before: B) -> B:
        """The belief after `analyse`, with that step's increments in its memory."""
        if ROTATION in before.memory:  # Of two kinds around one method, the outer does the work of both.
            return analyse(before)
        after = analyse(before.replace(memory=before.memory | {ROTATION: None}))
        memory = dict(after.memory)
        noise = memory.pop(ROTATION, None)
        before = before if noise is None else self._rotate(before, noise)
        memory["increments"] = self._compute_increments(after, before) if after.analysed else None
        return after.replace(memory=memory)

    def _rotate(self, before: Any, noise: Tensor) -> Any:
        """The forecast under the rotation that the analysis got, which mixes the members and is no increment."""
        inner = get_innermost(self)
        transform = getattr(
            getattr(inner, "filter", inner), "transformed", get_space(self.system).transform_members
        )
        members, inverse = transform(before.members) or (before.members, torch.clone)
        rotated = inverse(rotate_members(members, noise))
        observed = noise.any((-2, -1), keepdim=True)
        return before.replace(members=rotated.where(observed, before.members))

    def _compute_increments(self, after: Any, before: Any) -> tuple[Tensor, ...]:
        """The increment of the mean, followed by that of any members, `(N, ..., n)`."""
        subtract = get_space(self.system).subtract
        mean = subtract(after.mean, before.mean)
        if isinstance(after, ControlEnsemble):  # What it forecasts are its columns about the control.
            return mean, mean + (compute_columns(after) - compute_columns(before)).movedim(-2, 0)
        if isinstance(after, Ensemble):
            return mean, subtract(after.members, before.members).movedim(-2, 0)
        return (mean,)

    def forecast_step(self, belief: B, system: System) -> B:
        increments = belief.memory.get("increments")
        if increments is None:
            return super().forecast_step(belief, system)
        update, digital = (
            next((layer for layer in list_layers(self) if isinstance(layer, kind)), None)
            for kind in (IncrementalUpdate, DigitalFilterInitialization)
        )
        start = partial(_run_initialized, increments=increments, update=update, digital=digital)
        needed = max(layer.steps // 2 for layer in (update, digital) if layer is not None)
        belief = belief.replace(memory=belief.memory | {"increments": None})
        if len(split_model(system)) == 1 and max(needed, self._model_steps) > 1:
            return super().forecast_step(belief, _start_within_user_code(system, start))
        return super().forecast_step(belief, copy_with(system, {"advance": partial(start, system)}))


class IncrementalUpdate(_Initialization[B]):
    r"""Any `method`, with its increment added in equal parts over K steps of the model (Bloom et al. 1996).

    The steps are centred on the analysis time, as a later increment would meet fast waves out of phase and feed
    them. With one step :math:`m` of a linear model, the forecast is as though it had started from

    .. math:: x^f + \frac{1}{K} \sum_{|j| \le K/2} m^j (x^a - x^f),

    with the end terms halved if K is even. So waves whose period divides K are not excited. The parts that were
    due before the analysis are aged along the run from the background, so no earlier state is kept. Each member
    takes in its own increment. The result's `analysis` is the method's own, and a covariance is forecast as usual.

    Args:
        method: The method that finds the increment.
        steps: K, from 2 up to the steps of two cycles. By default those of one cycle, and at least 2. A cycle counts
            as one step if the model has a hook or the system its own `advance`. If K needs more, the integrator's
            steps are taken, and that code acts once around them.
    """

    def __init__(self, method: Method[B], steps: int | None = None) -> None:
        super().__init__(method)
        self.steps = max(2, self._model_steps) if steps is None else check_integer("steps", steps, 2)
        _require_steps(_count_finest_steps(resolve_dynamics(self.system, 0)), self)


class DigitalFilterInitialization(_Initialization[B]):
    r"""Any `method`, with fast waves filtered from the start of each forecast (Lynch and Huang 1992).

    .. math:: x_{N/2} = x^f_{N/2} + \sum_{i=0}^N f_i (x^a_i - x^f_i)

    The model runs N steps from the analysis and from the background, and the forecast goes on from the middle. So
    it never runs backwards. The weights are those of `DigitalFilter`. Each member is filtered. The result's
    `analysis` is the method's own.

    Args:
        method: The method that finds the increment.
        steps: N, an even number of the integrator's steps, up to those of two cycles, which is the default.
        cutoff: The period, in steps, below which waves count as noise; `steps` by default.
        incremental: False filters the whole state, at half the cost. That damps the background's waves too, in
            every cycle, and filters a covariance as well.
    """

    def __init__(
        self,
        method: Method[B],
        steps: int | None = None,
        *,
        cutoff: float | None = None,
        incremental: bool = True,
    ) -> None:
        super().__init__(method)
        self.steps = 2 * self._model_steps if steps is None else check_integer("steps", steps, 2)
        self.cutoff = check_constant("cutoff", self.steps if cutoff is None else cutoff, "positive")
        self.incremental, self.weights = bool(incremental), design_low_pass(self.steps, self.cutoff)
        _require_steps(_count_finest_steps(resolve_dynamics(self.system, 0)), self)


def _find_obstacle(method: Method[Any]) -> str | None:
    """Why a method cannot be initialized, as the end of an error message; None if it can."""
    if issubclass(method.belief_type, Particles):
        return "whose analysis moves no particle: use an ensemble filter"
    if isinstance(method, ScoreSmoother) or (
        isinstance(method, OptimalInterpolation) and method.mean is not None
    ):
        return "which does not start from the model's forecast: use a method that does"
    if isinstance(method, DistributedLETKF) and method.rotate:
        return "whose rotation mixes the members of all processes: give rotate=False"
    if not isinstance(method, WindowMethod):
        return "whose backward pass needs the plain forecast: use its filter" if method.lag != 0 else None
    if method.shift != method.window and not isinstance(method, EnKS | LETKF4D):
        return "whose next window starts before that forecast: give a shift as long as the window"
    return None


def _count_finest_steps(system: System) -> int:
    """The steps of one cycle, with those of an integrator counted even if a user's code is around it."""
    return system.dynamics.steps if isinstance(system.dynamics, Stepper) else len(split_model(system))


def _start_within_user_code(system: System, start: Callable[[System, Tensor], Tensor]) -> System:
    """The `system` with its integrator's steps initialized by `start`, and its hooks or `advance` once around them."""
    if isinstance(guard := system.advance, GuardedModel):
        inner = _start_within_user_code(guard.system, start)
        return copy_with(system, {"advance": GuardedModel(inner, guard.limit)})
    dynamics = system.dynamics
    if not isinstance(dynamics, Stepper):
        return copy_with(system, {"advance": partial(start, system)})
    steps_alone = System(
        Repeat(dynamics.step, dynamics.steps),
        system.observe,
        system.obs_noise,
        None,
        system.geometry,
        bounds=system.bounds,
    )

    def advance(x: Tensor) -> Tensor:
        calls = 0

        def take_steps(x: Tensor) -> Tensor:
            nonlocal calls
            calls += 1
            return start(steps_alone, x)

        moved = copy_with(system, {"dynamics._take_steps": take_steps}).advance(x)
        if calls != 1:
            raise InputError(
                f"the system's advance or the dynamics' forward runs the integrator's steps {calls} times in a cycle, "
                "so an initialization cannot spread the increment over them: give the model as Repeat(step, steps)"
            )
        return moved

    return copy_with(system, {"advance": advance})


def _require_steps(count: int, owner: Any) -> None:
    if count < owner.steps // 2:
        raise InputError(
            f"{type(owner).__name__} with steps={owner.steps} needs {owner.steps // 2} model steps per cycle, and "
            f"the dynamics has {count}: lower its steps, or give RK4 or Repeat more (obs.interval). "
            "Within an AugmentedSystem, a model with a hook or its own advance counts as one step"
        )


def _select_increment(x: Tensor, mean: Tensor, members: Tensor | None = None) -> Tensor:
    """The increment that belongs to the states `x`: a method may forecast its members, or its mean or control."""
    if members is None or x.numel() == mean.numel():
        return mean
    if x.shape != members.shape:
        raise InputError(
            f"the method forecasts states of shape {tuple(x.shape)}, which have no known increment: "
            "advance the members and the mean in separate calls"
        )
    return members


def _run_initialized(
    system: System, x: Tensor, increments: tuple[Tensor, ...], update: Any, digital: Any
) -> Tensor:
    """One cycle from the analysis `x`, with an incremental `update`, a `digital` filter, or both."""
    space, increment = get_space(system), _select_increment(x, *increments)
    background, plain = space.project(x - increment), split_forecast(system, x)
    steps = plain

    def push(step: ModelStep, fraction: float) -> ModelStep:
        return partial(step, add_error=lambda moved: moved.add(increment, alpha=fraction))

    if update is not None:
        _require_steps(len(plain), update)
        half = update.steps // 2
        fractions = [1 / update.steps] * (half - 1) + [(1 if update.steps % 2 else 0.5) / update.steps]
        # The parts that were due before the analysis time are aged along the run from the background.
        x, unforced = background, background
        for step, fraction in zip(plain[-half:], reversed(fractions), strict=True):
            x, unforced = step(space.project(x.add(increment, alpha=fraction))), step(unforced)
        x = space.project(background + space.subtract(x, unforced) + increment / update.steps)
        steps = [*map(push, plain, fractions), *plain[half:]]
    if digital is not None:
        _require_steps(len(plain), digital)
        x = filter_in_time(space, [*steps, *plain], x, digital.weights)
        if digital.incremental:
            x = x + filter_in_time(space, plain, background, design_high_pass(digital.weights))
        x, steps = space.project(x), steps[digital.steps // 2 :]
    for step in steps:
        x = step(x)
    return x
