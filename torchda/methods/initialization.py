"""Start the forecast gently, so that an analysis excites few fast waves."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchda.beliefs import ControlEnsemble, Ensemble, Particles
from torchda.bounds import turned, within
from torchda.errors import InputError
from torchda.methods.base import B, Method
from torchda.methods.ensemble.smoothers import LETKF4D, EnKS
from torchda.methods.generative.smoother import ScoreSmoother
from torchda.methods.hybrid.mlef import columns_of
from torchda.methods.kalman.static import OptimalInterpolation
from torchda.methods.window import WindowMethod
from torchda.methods.wrapper import Wrapper, innermost, layers
from torchda.numerics.integrators import high_pass, low_pass, steps_in, summed_run
from torchda.observations.observation import Observation
from torchda.settings import constant, replaced, whole
from torchda.system import System, moving

Step = Callable[[Tensor], Tensor]


class _Initialization(Wrapper[B]):
    """Remembers the analysis increment, and gives the next forecast dynamics that take it in gently."""

    def __init__(self, method: Method[B]) -> None:
        super().__init__(method)
        inner, name = innermost(method), type(self).__name__
        if any(type(layer) is type(self) for layer in layers(method)):
            raise InputError(f"{name} is given twice: leave one out")
        if (reason := _obstacle(inner)) is not None:
            raise InputError(f"{name} cannot start {type(inner).__name__}, {reason}")

    def analysis_step(self, belief: B, obs: Observation) -> B:
        after = super().analysis_step(belief, obs)
        return after.replace(
            memory=after.memory | {"increments": self._increments(after, belief) if after.analysed else None}
        )

    def finish(self, belief: B) -> B:
        after = super().finish(belief)
        if belief.analysed or not after.analysed:
            return after
        return after.replace(memory=after.memory | {"increments": self._increments(after, belief)})

    def _increments(self, after: Any, before: Any) -> tuple[Tensor, ...]:
        """Of the mean, and of any members `(N, ..., n)`."""
        found, bounds = [after.mean - before.mean], self.system.bounds
        if isinstance(after, ControlEnsemble):  # What it forecasts are its columns about the control.
            found.append(found[0] + (columns_of(after) - columns_of(before)).movedim(-2, 0))
        elif isinstance(after, Ensemble):
            found.append((after.members - before.members).movedim(-2, 0))
        if bounds is not None and bounds.periodic:
            found = [own - turned(bounds, own, torch.zeros_like(own)) for own in found]
        return tuple(found)

    def forecast_step(self, belief: B, system: System) -> B:
        increments = belief.memory.get("increments")
        if increments is None:
            return super().forecast_step(belief, system)
        # Of two kinds around one method, the outer does the work of both.
        update, digital = (
            next((layer for layer in layers(self) if isinstance(layer, kind)), None)
            for kind in (IncrementalUpdate, DigitalFilterInitialization)
        )
        dynamics = partial(_started, system, increments, update, digital)
        belief = belief.replace(memory=belief.memory | {"increments": None})
        return super().forecast_step(belief, replaced(system, {"dynamics": dynamics}))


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
        steps: K, from 2 up to the steps of two cycles. By default those of one cycle, and at least 2.
    """

    def __init__(self, method: Method[B], steps: int | None = None) -> None:
        super().__init__(method)
        system = moving(self.system, 0)
        self.steps = max(2, len(steps_in(system.dynamics))) if steps is None else whole("steps", steps, 2)
        _require_steps(system, self)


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
        system = moving(self.system, 0)
        self.steps = 2 * len(steps_in(system.dynamics)) if steps is None else whole("steps", steps, 2)
        self.cutoff = constant("cutoff", self.steps if cutoff is None else cutoff, "positive")
        self.incremental, self.weights = bool(incremental), low_pass(self.steps, self.cutoff)
        _require_steps(system, self)


def _obstacle(method: Method[Any]) -> str | None:
    if issubclass(method.belief_type, Particles):
        return "whose analysis moves no particle: use an ensemble filter"
    if isinstance(method, ScoreSmoother) or (
        isinstance(method, OptimalInterpolation) and method.mean is not None
    ):
        return "which does not start from the model's forecast: use a method that does"
    if not isinstance(method, WindowMethod):
        return "whose backward pass needs the plain forecast: use its filter" if method.lag != 0 else None
    if method.shift != method.window and not isinstance(method, EnKS | LETKF4D):
        return "whose next window starts before that forecast: give a shift as long as the window"
    return None


def _require_steps(system: System, owner: Any) -> None:
    count = len(steps_in(system.dynamics))
    if count < owner.steps // 2:
        raise InputError(
            f"{type(owner).__name__} with steps={owner.steps} needs {owner.steps // 2} model steps per cycle, and "
            f"the dynamics has {count}: lower its steps, or give RK4 or Repeat more (obs.interval)"
        )


def _increment_for(x: Tensor, mean: Tensor, members: Tensor | None = None) -> Tensor:
    """A method may forecast its members, or its mean or a control in their place."""
    if members is None or x.numel() == mean.numel():
        return mean
    if x.shape != members.shape:
        raise InputError(
            f"the method forecasts states of shape {tuple(x.shape)}, which have no known increment: "
            "advance the members and the mean in separate calls"
        )
    return members


def _started(
    system: System,
    increments: tuple[Tensor, ...],
    update: Any,
    digital: Any,
    x: Tensor,
) -> Tensor:
    """One cycle from the analysis `x`, with an incremental `update`, a `digital` filter, or both."""
    increment, plain = _increment_for(x, *increments), steps_in(system.dynamics)
    background, steps = x - increment, plain

    def pushed(step: Step, share: float, x: Tensor) -> Tensor:
        return within(system.bounds, step(x).add(increment, alpha=share))

    if update is not None:
        _require_steps(system, update)
        half = update.steps // 2
        shares = [1 / update.steps] * (half - 1) + [(1 if update.steps % 2 else 0.5) / update.steps]
        x, calm = background, background
        for step, share in zip(plain[-half:], reversed(shares), strict=True):
            x, calm = step(within(system.bounds, x.add(increment, alpha=share))), step(calm)
        x = within(system.bounds, background + (x - calm) + increment / update.steps)
        steps = [*(partial(pushed, *pair) for pair in zip(plain, shares, strict=False)), *plain[half:]]
    if digital is not None:
        _require_steps(system, digital)
        x = summed_run([*steps, *plain], x, digital.weights)
        if digital.incremental:
            x = x + summed_run(plain, background, high_pass(digital.weights))
        x, steps = within(system.bounds, x), steps[digital.steps // 2 :]
    for step in steps:
        x = step(x)
    return x
