"""A filter's steps over all the times of a window at once."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchda.beliefs import Ensemble
from torchda.forecast import require_deterministic, run_forecast
from torchda.methods.ensemble.base import (
    EnsembleFilter,
    analyse_members,
    finish_analysis,
    inflate,
    relax,
    rotate_randomly,
    update_in_stages,
)
from torchda.methods.ensemble.inflation import Inflation
from torchda.methods.ensemble.observed import ObservedEnsemble, copy_prior, replace_in_prior, select_time
from torchda.methods.window import Window
from torchda.observations.observation import Observation, join_observations, where_observed
from torchda.runtime.cache import compute_once_per_call
from torchda.state_space import get_space
from torchda.system import System


class WindowEnsemble:
    """A window's ensembles as its `filter` is to see them: transformed if the bounds ask for it, and inflated.

    Args:
        filter: It inflates and updates them.
        window: Holds the ensembles.
        belief: The belief at the window's last time, which has the memory and the generator.
        observations: One for each of the window's last times.
        first: The first time to inflate. A factor scales the anomalies of all times from there. Any other inflation
            acts at that time, and the model carries its change to the rest: they must stay one set of trajectories.

    Attributes:
        prior: The result, with members `(T, ..., N, n)`.
    """

    def __init__(
        self,
        filter: EnsembleFilter,
        window: Window[Ensemble],
        belief: Ensemble,
        observations: Sequence[Observation],
        first: int = 0,
    ) -> None:
        self.filter, self.window, self.belief = filter, window, belief
        self._observed_times = len(observations)
        # For each time, the way from its members to states. There are none without a transform.
        self._inverses: list[Callable[[Tensor], Tensor]] = []
        members = self._transform([old.members for old in window.beliefs])
        last = ObservedEnsemble(
            members[-1],
            join_observations(observations),
            belief.generator,
            dict(belief.memory),
            filter.localization,
        )
        if first < len(members) - 1:
            prior = self._inflate(
                replace_in_prior(last, torch.stack(members[first:]), seen=self._select_observed_states), first
            )
            if first:
                prior = replace_in_prior(prior, torch.cat([torch.stack(members[:first]), prior.members]))
            self.prior = prior
            return
        last = inflate(filter, replace_in_prior(last, seen=self._inverses[-1] if self._inverses else None))
        if first:
            self.prior = replace_in_prior(
                last, torch.stack([*members[:-1], last.members]), seen=self._select_observed_states
            )
        else:
            with_time_axis = {
                "mean": last.mean[None],
                "anomalies": last.anomalies[None],
                "members": last.members[None],
            }
            self.prior = copy_prior(last, (), seen=self._select_observed_states, **with_time_axis)

    def to_states(self, members: Tensor, first: int = 0) -> Tensor:
        """Transformed members `(times, ..., N, n)`, of the times from `first` on, as states."""
        if not self._inverses:
            return members
        return torch.stack(
            [inverse(at_time) for inverse, at_time in zip(self._inverses[first:], members, strict=False)]
        )

    def untransform_prior(self) -> ObservedEnsemble:
        """The `prior` with states for its members."""
        if not self._inverses:
            return self.prior
        states = self.to_states(self.prior.members)
        return replace_in_prior(
            self.prior, states, seen=lambda path: concatenate_times(path[-self._observed_times :].unbind())
        )

    def update(self, prior: ObservedEnsemble, local: bool = True) -> list[Ensemble]:
        """The beliefs at all times after the filter's update of the `prior`, by the same steps if it is not `local`."""
        filter, earlier = self.filter, self.window.beliefs[:-1]
        if not earlier:
            only_time = {"mean": prior.mean[0], "anomalies": prior.anomalies[0], "members": prior.members[0]}
            prior = copy_prior(prior, (), seen=self._inverses[0] if self._inverses else None, **only_time)
            members = self.to_states(analyse_members(filter, prior, local).unsqueeze(0))[0]
            return [finish_analysis(filter, self.belief, prior, members)]
        updated = update_in_stages(filter, prior, local)
        if filter.inflation:
            updated = torch.cat(
                [updated[:-1], relax(filter, updated[-1], select_time(prior, -1)).unsqueeze(0)]
            )
        updated = self.to_states(rotate_randomly(filter, updated, prior) if filter.rotate else updated)
        smoothed = [
            old.replace(members=where_observed(prior.obs, new, old.members, 2))
            for old, new in zip(earlier, updated[:-1], strict=True)
        ]
        return [*smoothed, finish_analysis(filter, self.belief, prior, updated[-1])]

    def _transform(self, states: Sequence[Tensor], first: int = 0) -> list[Tensor]:
        """The `states` of the times from `first` on as the filter transforms them. It keeps the ways back."""
        transformed = [pair for pair in map(self.filter.transformed, states) if pair is not None]
        self._inverses[first:] = [inverse for _, inverse in transformed]
        return [members for members, _ in transformed] or list(states)

    def _select_observed_states(self, members: Tensor) -> Tensor:
        """From members that end at the window's last time to the states that its observations take."""
        count = self._observed_times
        return concatenate_times(self.to_states(members[-count:], -count).unbind())

    def _inflate(self, prior: ObservedEnsemble, first: int) -> ObservedEnsemble:
        for part in self.filter.inflation:
            prior = part.before(prior) if part.only_scales else self._inflate_start(part, prior, first)
        return prior

    def _inflate_start(self, part: Inflation, prior: ObservedEnsemble, first: int) -> ObservedEnsemble:
        """Apply an inflation at time `first`, where the `prior` starts, and carry its change through the window."""
        path = self.to_states(prior.members, first)

        def check_model() -> None:
            name = f"{type(part).__name__} over a window"
            require_deterministic(self.window.systems[first], path[0].mean(-2), name, "inflate by a factor")

        def propagate(start: Tensor) -> Tensor:
            compute_once_per_call((self.filter, "deterministic"), check_model)
            return _propagate_change(
                self.window.systems[first:], path, self.to_states(start.unsqueeze(0), first)[0]
            )

        start = replace_in_prior(
            prior,
            prior.members[0],
            seen=lambda members: concatenate_times(propagate(members)[-self._observed_times :].unbind()),
        )
        if (changed := part.before(start)) is start:
            return prior
        return replace_in_prior(
            prior, torch.stack(self._transform(propagate(changed.members).unbind(), first))
        )


def concatenate_times(states: Sequence[Tensor]) -> Tensor:
    """The states of several times, as their joined observations take them."""
    return torch.cat(list(states), dim=-1) if states[1:] else states[0]


def _propagate_change(systems: Sequence[System], path: Tensor, start: Tensor) -> Tensor:
    """A `path` of ensembles with another `start`. It keeps its model errors, and its mean follows the model."""
    moved = [start]
    for system, before, after in zip(systems, path, path[1:], strict=False):
        pair = torch.cat(
            [moved[-1], moved[-1].mean(-2, keepdim=True), before, before.mean(-2, keepdim=True)], -2
        )
        new, old = run_forecast(system, pair, members=True).chunk(2, dim=-2)
        change, shift = get_space(system).subtract(new, old).split([start.shape[-2], 1], dim=-2)
        moved.append(after + change - change.mean(-2, keepdim=True) + shift)
    return torch.stack(moved)
