"""A filter's steps over all the times of a window at once."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchda.beliefs import Ensemble
from torchda.methods.ensemble.base import (
    EnsembleFilter,
    analysed_members,
    concluded,
    inflated,
    relaxed,
    rotated,
    updated_by_place,
)
from torchda.methods.ensemble.observed import ObservedEnsemble, at_time, copy_of, renewed
from torchda.methods.window import Window
from torchda.observations.observation import Observation, joined, on_rows, where_observed
from torchda.system import System


def inflated_window(
    filter: EnsembleFilter,
    window: Window[Ensemble],
    belief: Ensemble,
    observations: Sequence[Observation],
    first: int = 0,
) -> ObservedEnsemble:
    """The window's ensembles `(T, ..., N, n)`, inflated once, from time `first` on.

    A factor scales the anomalies of all those times. Any other inflation acts at the first of them, and the
    model carries its change to the rest: the times must stay one ensemble of trajectories.
    """
    members, obs = [old.members for old in window.beliefs], joined(observations)
    last = ObservedEnsemble(members[-1], obs, belief.generator, dict(belief.memory), filter.localization)

    def seen(members: Tensor) -> Tensor:
        return end_to_end(members[-len(observations) :].unbind())

    if first == len(members) - 1:
        last = inflated(filter, last)
        if not first:
            return copy_of(
                last,
                mean=last.mean[None],
                anomalies=last.anomalies[None],
                members=last.members[None],
                seen=seen,
            )
        return renewed(last, torch.stack([*members[:-1], last.members]), seen=seen)

    prior, systems = renewed(last, torch.stack(members[first:]), seen=seen), window.systems[first:]
    for part in filter.inflation:
        if part.only_scales:
            prior = part.before(prior)
            continue
        path = prior.members
        start = renewed(prior, path[0], seen=lambda start, path=path: seen(_carried(systems, path, start)))  # type: ignore[misc]
        if (changed := part.before(start)) is not start:
            prior = renewed(prior, _carried(systems, path, changed.members))
    return renewed(prior, torch.cat([torch.stack(members[:first]), prior.members])) if first else prior


def updated_window(
    filter: EnsembleFilter,
    window: Window[Ensemble],
    belief: Ensemble,
    prior: ObservedEnsemble,
    local: bool = True,
) -> list[Ensemble]:
    """The beliefs at all times, after the update of an inflated window, by the same steps if it is not `local`."""
    if len(window.beliefs) == 1:
        prior = at_time(prior, 0)
        return [concluded(filter, belief, prior, analysed_members(filter, prior, local))]
    updated = updated_by_place(filter, prior, local)
    if filter.inflation:
        updated = torch.cat([updated[:-1], relaxed(filter, updated[-1], at_time(prior, -1)).unsqueeze(0)])
    updated = rotated(filter, updated, prior) if filter.rotate else updated
    earlier = [
        old.replace(members=where_observed(prior.obs, new, old.members, 2))
        for old, new in zip(window.beliefs[:-1], updated[:-1], strict=True)
    ]
    return [*earlier, concluded(filter, belief, prior, updated[-1])]


def end_to_end(states: Sequence[Tensor]) -> Tensor:
    """The states of several times, as their joined observations take them."""
    return torch.cat(list(states), dim=-1) if states[1:] else states[0]


def model_errors(systems: Sequence[System], members: Sequence[Tensor] | Tensor) -> list[Tensor]:
    """What each step of a path of ensembles `(..., N, n)` added to the model's."""
    steps = zip(systems, members, members[1:], strict=False)
    return [after - on_rows(system.advance, before) for system, before, after in steps]


def _carried(systems: Sequence[System], path: Tensor, start: Tensor) -> Tensor:
    """A `path` of ensembles with another `start`. It keeps its model errors, and its mean follows the model."""
    moved = [start]
    for system, before, after in zip(systems, path, path[1:], strict=False):
        pair = torch.cat(
            [moved[-1], moved[-1].mean(-2, keepdim=True), before, before.mean(-2, keepdim=True)], -2
        )
        new, old = on_rows(system.advance, pair).chunk(2, dim=-2)
        change, shift = (new - old).split([start.shape[-2], 1], dim=-2)
        moved.append(after + change - change.mean(-2, keepdim=True) + shift)
    return torch.stack(moved)
