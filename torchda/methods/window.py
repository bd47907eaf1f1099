"""Methods that collect the observations of several times before they analyse.

The loop in `base.py` still calls `analysis_step` at every time. Here that only stores the forecast and the
observations in `belief.memory["window"]`, as a pair: the beliefs of the window so far, and the observations that
wait for an analysis. Once `shift` times wait, or the series ends, `finish` makes a `Window` of them and calls the
subclass's `solve_window`. The beliefs that the next window overlaps stay in the memory.

For 4D-Var, read `solve_textbook_4dvar` in `variational/var.py` first. What runs by default is
`Variational.solve_window` in `variational/base.py`.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Generic

import torch
from torch import Tensor

from torchda.beliefs import strip_memory
from torchda.errors import InputError
from torchda.methods.base import B, Method, build_observation_for
from torchda.methods.shared.gaussian_approximation import approximate_as_gaussian
from torchda.observations.observation import Observation, restore_gaps
from torchda.runtime.cache import lazy_property
from torchda.settings import check_integer
from torchda.system import (
    System,
    build_observation,
    get_angle_likelihood,
    resolve_dynamics,
    resolve_observing,
)


@dataclass
class Window(Generic[B]):
    """The times of one analysis.

    Attributes:
        method: Whose window it is.
        beliefs: The best so far at each time: forecasts, after what an earlier window has smoothed.
        y: The observations of the last times, which no analysis has used yet.
    """

    method: Method[B]
    beliefs: Sequence[B]
    y: Sequence[Tensor]

    @property
    def used(self) -> int:
        """How many times at the start have no new observations."""
        return len(self.beliefs) - len(self.y)

    @lazy_property
    def systems(self) -> list[System]:
        """The system of each interval between the times."""
        return [resolve_dynamics(self.method.system, belief.cycle) for belief in self.beliefs[:-1]]

    @lazy_property
    def observations(self) -> list[Observation]:
        """An `Observation` for each entry of `y`, approximated as Gaussian if the method needs that."""
        method, beliefs = self.method, self.beliefs[self.used :]
        given = [build_observation_for(method, belief, y) for y, belief in zip(self.y, beliefs, strict=True)]
        return given if method.any_likelihood else approximate_as_gaussian(method, given, beliefs)


def stack_observations(window: Window[B], batch: Sequence[int]) -> Iterator[tuple[slice, Observation]]:
    """Spans of times and their observations `(times, *batch, p)`: one span, unless the network changes."""
    system = window.method.system
    if resolve_observing(system, window.beliefs[-1].cycle) is system and get_angle_likelihood(system) is None:
        y = torch.stack([row.expand(*batch, -1) for row in window.y])
        yield slice(window.used, None), build_observation(system, y, bool(y.isnan().any()))
    else:
        for time, obs in enumerate(window.observations, window.used):
            yield slice(time, time + 1), obs


def truncate_window(window: Window[B], count: int) -> Window[B]:
    """The `window` cut off after the first `count` of its times with new observations."""
    return Window(window.method, window.beliefs[: window.used + count], window.y[:count])


class WindowMethod(Method[B]):
    """Analyses `window` observation times at once, every `shift` cycles. Each observation is used once.

    A subclass gives `solve_window`. A `window` of None is the whole series, and a `shift` of None is the window.
    """

    def __init__(self, system: System, window: int | None, shift: int | None) -> None:
        super().__init__(system)
        self.window = None if window is None else check_integer("window", window)
        self.shift = self.window if shift is None else check_integer("shift", shift)
        if shift is not None and self.window is None:
            raise InputError(f"shift={shift} needs a window: give one, or leave the shift out")
        if (self.shift or 0) > (self.window or math.inf):
            raise InputError(f"shift={shift} would skip observations: keep it at most window={window}")
        self.lag = None if self.window is None else self.window - 1
        self.smooths = self.window != 1

    def solve_window(self, window: Window[B], belief: B) -> list[B]:
        """The beliefs at all times of the window. The last is made from `belief`, and so has its memory."""
        raise NotImplementedError

    def analysis_step(self, belief: B, obs: Observation) -> B:
        beliefs, waiting = belief.memory.get("window", ((), ()))
        if beliefs and beliefs[-1].cycle != belief.cycle - 1:
            raise InputError(
                f"{type(self).__name__} needs one analyse and one forecast per cycle: "
                "give NaN for a time without observations"
            )
        memory = belief.memory | {"window": ((*beliefs, strip_memory(belief)), (*waiting, restore_gaps(obs)))}
        belief = belief.replace(memory=memory, analysed=False)
        return self.finish(belief) if len(waiting) + 1 == self.shift else belief

    def finish(self, belief: B) -> B:
        beliefs, waiting = belief.memory.get("window", ((), ()))
        if not waiting:
            return belief
        *earlier, last = self.solve_window(Window(self, beliefs, waiting), belief)
        smoothed = (*earlier, strip_memory(last))
        overlap = (self.window or 0) - (self.shift or 0)
        memory = last.memory | {"window": (smoothed[-overlap:] if overlap else (), ())}
        return last.replace(memory=memory, analysed=True, smoothed=smoothed if self.smooths else ())
