"""Ensemble smoothers that apply a filter's update to several times at once."""

from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchda.beliefs import Ensemble
from torchda.errors import InputError
from torchda.methods.ensemble.base import EnsembleFilter
from torchda.methods.ensemble.letkf import LETKF
from torchda.methods.window import Window, WindowMethod
from torchda.numerics.settings import whole
from torchda.observations.observation import joined
from torchda.system import System

Filters: TypeAlias = EnsembleFilter | Callable[..., EnsembleFilter] | None


def as_filter(
    system: System, filter: Filters, default: type[EnsembleFilter] = LETKF, **options: Any
) -> EnsembleFilter:
    """A filter that is ready as it is, or one built from its class with those `options` that are set."""
    options = {name: value for name, value in options.items() if value is not None}
    if isinstance(filter, EnsembleFilter):
        if options:
            raise InputError(
                f"{', '.join(options)} would not reach a filter that is already built: give it to the filter"
            )
        return filter
    built = (filter or default)(system, **options) if filter is None or callable(filter) else None
    if not isinstance(built, EnsembleFilter):
        raise InputError(
            f"filter={filter!r} is not valid: give an ensemble filter such as LETKF, or its class"
        )
    return built


def window_update(filter: EnsembleFilter, window: Window, belief: Ensemble) -> tuple[Tensor, list[Ensemble]]:
    """Update every time of a window with the observations at their own times.

    Returns:
        The anomalies that went in, `(T, ..., N, n)`, inflated at the times with new observations; and the beliefs.
    """
    members, predicted, memory = [old.members for old in window.beliefs[: window.used]], [], belief.memory
    for old, obs in zip(window.beliefs[window.used :], window.observations, strict=True):
        prior = filter._inflated(belief.replace(members=old.members, memory=memory), obs)
        members.append(prior.members)
        predicted.append(prior.predicted)
        memory = prior.memory
    if len(members) == 1:
        return prior.anomalies.unsqueeze(0), [filter._concluded(belief, prior, filter._members(prior))]

    joint = prior._updating(torch.stack(members), joined(window.observations), torch.cat(predicted, dim=-1))
    updated = filter.update(joint)
    if filter.inflation:
        updated = torch.cat([updated[:-1], filter._relaxed(updated[-1], prior).unsqueeze(0)])
    updated = filter._rotated(updated, joint) if filter.rotate else updated
    earlier = [
        old.replace(members=joint.obs._where_observed(new, old.members, 2))
        for old, new in zip(window.beliefs[:-1], updated[:-1], strict=True)
    ]
    return joint.anomalies, [*earlier, filter._concluded(belief, joint, updated[-1])]


class _EnsembleSmoother(WindowMethod):
    filter: EnsembleFilter

    def _solve(self, window: Window, belief: Ensemble) -> list[Any]:
        return window_update(self.filter, window, belief)[1]


class EnKS(_EnsembleSmoother):
    """Fixed-lag ensemble Kalman smoother (Evensen and van Leeuwen 2000).

    Its `analysis` is the filter's. Each update is also applied to the ensembles of the last `lag` times.

    Args:
        system: The model and the observations.
        lag: In cycles.
        filter: Any ensemble filter, or its class; `LETKF` by default, which is the ETKF without a radius.
        options: For the filter: `radius`, `inflation`, `rotate` and so on.
    """

    def __init__(self, system: System, *, lag: int, filter: Filters = None, **options: Any) -> None:
        super().__init__(system, whole("lag", lag, 0) + 1, 1)
        self.filter = as_filter(system, filter, **options)


class LETKF4D(_EnsembleSmoother):
    """4D-LETKF (Hunt et al. 2004): one analysis per window, with each observation at its own time.

    Args:
        system: The model and the observations.
        window: Observation times per analysis; None for the whole series.
        shift: As for `Variational`.
        filter: Another ensemble filter to use in the same way.
        options: For the filter: `radius`, `inflation`, `rotate` and so on.
    """

    def __init__(
        self,
        system: System,
        *,
        window: int | None,
        shift: int | None = None,
        filter: Filters = None,
        **options: Any,
    ) -> None:
        super().__init__(system, window, shift)
        self.filter = as_filter(system, filter, **options)
