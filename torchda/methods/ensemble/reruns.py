"""Running a window's ensemble again from changed causes, as the iterative smoothers do."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.beliefs import Ensemble
from torchda.forecast import bind_path, infer_model_errors
from torchda.methods.shared.failed_members import (
    FAILURE_RULE,
    FailureRule,
    GuardedModel,
    average_finite,
    call_guarded,
    find_finite,
    refill,
)
from torchda.methods.window import Window
from torchda.numerics.linalg import map_rows
from torchda.observations.observation import join_observations, where_observed, zero_gaps
from torchda.settings import copy_with
from torchda.state_space import Anamorphosis, get_space

# What decides a window's trajectories: the members at its first time, then any model errors of each step.
Causes = Sequence[Tensor] | Tensor
_ATTEMPTS = 4  # The most times that a member that failed is moved inwards and run again.


class Run(NamedTuple):
    """An ensemble's members `(..., N, n)` at each time of a window, and its predictions `(..., N, p)`."""

    path: list[Tensor]
    predicted: Tensor


class Reruns:
    """A window's ensemble as a function of its causes: the first members, and each step's model noise.

    Args:
        window: Its times and observations.
        belief: That of its last time, with the memory.
        states: The ensembles at its times.
        start: The first of them transformed, if it is.

    Attributes:
        rule: That of a `ReplaceFailed` around the method, or None.
        failed: The number of members that have failed so far.
    """

    def __init__(
        self, window: Window[Ensemble], belief: Ensemble, states: Sequence[Tensor], start: Anamorphosis | None
    ) -> None:
        self.window, self.obs = window, join_observations(window.observations)
        self._inverse = None if start is None else start.inverse
        self.rule: FailureRule | None = belief.memory.get(FAILURE_RULE)
        self.failed: Tensor | int = 0
        self._space, systems = get_space(window.method.system), window.systems
        self.causes = [states[0] if start is None else start.members]
        if any(system.model_noise is not None for system in window.systems):
            self.causes += infer_model_errors(window.systems, states, members=True)
        if self.rule is not None:
            limit = self.rule.limit
            systems = [
                copy_with(system, {"advance": GuardedModel(system, limit)}) for system in window.systems
            ]
        self._forecast = bind_path(systems, members=True)

    def path(self, causes: Causes) -> list[Tensor]:
        """The members `(..., N, n)` at each of the window's times."""
        members, *errors = causes
        start = members if self._inverse is None else self._inverse(members)
        return self._forecast(self._space.keep_masked(start, self.window.beliefs[0].members), *errors)

    def run(self, causes: Causes) -> Run:
        """The `path`, with the predictions of all the window's new observations laid end to end."""
        path = self.path(causes)
        pairs = zip(self.window.observations, path[self.window.used :], strict=True)
        parts = [
            map_rows(obs.predict if self.rule is None else partial(call_guarded, obs.predict), members)
            for obs, members in pairs
        ]
        return Run(path, torch.cat(parts, dim=-1) if parts[1:] else parts[0])

    def run_refilling(self, members: Tensor, to_causes: Callable[[Tensor], Causes]) -> tuple[Tensor, Run]:
        """`members` `(..., N, k)` and the `run` of `to_causes(members)`, without those that fail under the `rule`.

        The members and their results are refilled alike from the valid ones. That takes no further run, and an
        analysis of them is the one that the valid members would have given.
        """
        run = self.run(to_causes(members))
        if self.rule is None:
            return members, run
        alive = self._find_alive(run)
        hopeless = self._count_failures(alive)

        def replace(values: Tensor) -> Tensor:
            values = refill(values.expand(*alive.shape, -1), alive)
            return values.masked_fill(hopeless.unsqueeze(-1), math.nan)

        return replace(members), _map_runs(replace, run)

    def run_retrying(self, members: Tensor, to_causes: Callable[[Tensor], Causes]) -> tuple[Tensor, Run]:
        """As `run_refilling`, but those that fail are moved towards the valid ones' mean, and run again.

        That keeps the ensemble's rank, which a method needs if it inverts its transform.
        """
        run = self.run(to_causes(members))
        if self.rule is None:
            return members, run
        alive = self._find_alive(run)
        hopeless = self._count_failures(alive)
        for attempt in range(_ATTEMPTS):
            if (alive | hopeless).all():
                break
            kept = (alive | hopeless).unsqueeze(-1)
            centre = average_finite(members.where(kept, math.nan))
            members = members.where(
                kept, centre + (members - centre).nan_to_num(0, 0, 0) / 2 ** (attempt + 1)
            )
            # A valid result is kept, as a simulator may fail by chance.
            run = _map_runs(partial(_choose, kept), run, self.run(to_causes(members)))
            alive = self._find_alive(run)
        lose = partial(_choose, ~alive.all(-1)[..., None, None], members.new_tensor(math.nan))
        return lose(members), _map_runs(lose, run)

    def _count_failures(self, alive: Tensor) -> Tensor:
        """Add the members that are not `alive` to `failed`. Gives the experiments `(..., 1)` that have too many."""
        assert self.rule is not None
        count = (~alive).sum(-1)
        self.failed = self.failed + count * alive.any(-1)
        return ((count > self.rule.allowed) | (alive.sum(-1) < 2)).unsqueeze(-1)

    def _find_alive(self, run: Run) -> Tensor:
        parts = [*run.path, map_rows(lambda values: zero_gaps(self.obs, values), run.predicted)]
        return torch.stack(torch.broadcast_tensors(*map(find_finite, parts))).all(0)

    def beliefs(self, path: Sequence[Tensor], belief: Ensemble) -> list[Ensemble]:
        """The beliefs at the window's times with the members of this `path`. The last is made from `belief`."""
        if isinstance(self.failed, Tensor):
            belief = belief.replace(diagnostics=belief.diagnostics | {"failed": self.failed})
        pairs = zip([*self.window.beliefs[:-1], belief], path, strict=True)
        return [old.replace(members=where_observed(self.obs, new, old.members, 2)) for old, new in pairs]


def _choose(condition: Tensor, first: Tensor, second: Tensor) -> Tensor:
    return first.where(condition, second)


def _map_runs(function: Callable[..., Tensor], *runs: Run) -> Run:
    """The `function` of the members of the `runs` at each time, and of their predictions."""
    path = list(map(function, *(run.path for run in runs)))
    return Run(path, function(*(run.predicted for run in runs)))
