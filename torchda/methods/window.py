"""Methods that collect the observations of several times before they analyse."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchda.beliefs import Belief
from torchda.errors import InputError
from torchda.methods.base import Method
from torchda.numerics.integrators import RK4
from torchda.numerics.settings import whole
from torchda.observations.observation import Observation
from torchda.system import System


@dataclass
class Window:
    """The times of one analysis.

    Attributes:
        beliefs: The best so far at each time: forecasts, after what an earlier window has smoothed.
        y: The observations of the last times, which no analysis has used yet.
    """

    method: Method
    beliefs: Sequence[Any]
    y: Sequence[Tensor]

    @property
    def used(self) -> int:
        """How many times at the start have no new observations."""
        return len(self.beliefs) - len(self.y)

    @cached_property
    def systems(self) -> list[System]:
        """For each interval."""
        return [self.method.system._moving(belief.cycle) for belief in self.beliefs[:-1]]

    @cached_property
    def steady(self) -> RK4 | None:
        """The dynamics, if they are the same throughout and may have a kernel for the whole window."""
        systems = self.systems
        same = systems and all(system is systems[0] for system in systems)
        return systems[0].dynamics if same and isinstance(systems[0].dynamics, RK4) else None

    @cached_property
    def observations(self) -> list[Observation]:
        """One for each entry of `y`."""
        pairs = zip(self.y, self.beliefs[self.used :], strict=True)
        return [self.method._observation(y, bool(y.isnan().any()), belief) for y, belief in pairs]

    def stacked(self, batch: Sequence[int]) -> Iterator[tuple[slice, Observation]]:
        """Spans of times and their observations `(times, *batch, p)`: one span, unless the network changes."""
        system = self.method.system
        if system._observing(self.beliefs[-1].cycle) is system:
            y = torch.stack([row.expand(*batch, -1) for row in self.y])
            yield slice(self.used, None), system._observation(y, bool(y.isnan().any()))
        else:
            for time, obs in enumerate(self.observations, self.used):
                yield slice(time, time + 1), obs

    def until(self, count: int) -> "Window":
        """With only the first `count` new times."""
        return Window(self.method, self.beliefs[: self.used + count], self.y[:count])


class WindowMethod(Method):
    """Analyses `window` observation times at once, every `shift` cycles. Each observation is used once."""

    def __init__(self, system: System, window: int | None, shift: int | None) -> None:
        super().__init__(system)
        self.window = None if window is None else whole("window", window)
        self.shift = self.window if shift is None else whole("shift", shift)
        if shift is not None and self.window is None:
            raise InputError(f"shift={shift} needs a window: give one, or leave the shift out")
        if (self.shift or 0) > (self.window or math.inf):
            raise InputError(f"shift={shift} would skip observations: keep it at most window={window}")
        self.lag = None if self.window is None else self.window - 1
        self._smooths = self.window != 1

    def _solve(self, window: Window, belief: Any) -> list[Any]:
        """The beliefs at all times of the window. The last is made from `belief`, and so has its memory."""
        raise NotImplementedError

    def _analyse(self, belief: Belief, y: Tensor, gaps: bool) -> Belief:
        beliefs, waiting = belief.memory.get("window", ((), ()))
        if beliefs and beliefs[-1].cycle != belief.cycle - 1:
            raise InputError(
                f"{type(self).__name__} needs one analyse and one forecast per cycle: "
                "give NaN for a time without observations"
            )
        memory = belief.memory | {"window": ((*beliefs, belief._bare()), (*waiting, y))}
        belief = belief.replace(memory=memory, analysed=False, diagnostics={}, smoothed=())
        return self.finish(belief) if len(waiting) + 1 == self.shift else belief

    def finish(self, belief: Belief) -> Belief:
        beliefs, waiting = belief.memory.get("window", ((), ()))
        if not waiting:
            return belief
        *earlier, last = self._solve(Window(self, beliefs, waiting), belief)
        smoothed = (*earlier, last._bare())
        overlap = (self.window or 0) - (self.shift or 0)
        memory = last.memory | {"window": (smoothed[-overlap:] if overlap else (), ())}
        return last.replace(memory=memory, analysed=True, smoothed=smoothed if self._smooths else ())
