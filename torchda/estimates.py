"""The means and spreads of beliefs at several times."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

_TIME_AXES = {"mean": -2, "std": -2, "members": -3, "log_weights": -2}


@dataclass(frozen=True, repr=False)
class Estimates:
    """Beliefs at T times.

    Attributes:
        mean: `(..., T, n)`.
        std: `(..., T, n)`, or None if the method does not estimate it.
        members: `(..., T, N, n)`, with `keep_members=True`.
        log_weights: `(..., T, N)`, for particles that were kept.
    """

    mean: Tensor
    std: Tensor | None = None
    members: Tensor | None = None
    log_weights: Tensor | None = None

    def __repr__(self) -> str:
        shapes = (f"{name}={tuple(value.shape)}" for name, value in vars(self).items() if value is not None)
        return f"Estimates({', '.join(shapes)})"


def select_times(estimates: Estimates, first: int, stop: int) -> Estimates:
    """The estimates at the times from `first` up to `stop`."""
    return _map_fields(estimates, lambda value, axis: value.narrow(axis, first, stop - first))


def select_variables(estimates: Estimates, count: int) -> Estimates:
    """The estimates of the first `count` variables."""
    return map_states(estimates, lambda value: value[..., :count])


def map_states(estimates: Estimates, function: Callable[[Tensor], Tensor]) -> Estimates:
    """Apply a function to the mean, the std and the members, but not to the weights."""
    return _map_fields(
        estimates, lambda value, _: value if value is estimates.log_weights else function(value)
    )


def _map_fields(estimates: Estimates, function: Callable[[Tensor, int], Tensor]) -> Estimates:
    """Apply `function(tensor, its time axis)` to each tensor that the estimates have."""
    present = {name: value for name, value in vars(estimates).items() if value is not None}
    return Estimates(**{name: function(value, _TIME_AXES[name]) for name, value in present.items()})


def concatenate_estimates(parts: Sequence[Estimates]) -> Estimates:
    """Join estimates along time. Where only some have a std, the others get NaN."""
    if len(parts) == 1:
        return parts[0]
    joined = {}
    for name, axis in _TIME_AXES.items():
        values = [getattr(part, name) for part in parts]
        if any(value is not None for value in values):
            pairs = zip(values, parts, strict=True)
            filled = [torch.full_like(part.mean, torch.nan) if v is None else v for v, part in pairs]
            joined[name] = torch.cat(filled, dim=axis)
    return Estimates(**joined)
