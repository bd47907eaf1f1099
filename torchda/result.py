"""What a method returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

if TYPE_CHECKING:
    from torchda.beliefs import Belief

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

    def _times(self, first: int, stop: int) -> "Estimates":
        return self._map(lambda value, axis: value.narrow(axis, first, stop - first))

    def _variables(self, count: int) -> "Estimates":
        return self._map(lambda value, _: value if value is self.log_weights else value[..., :count])

    def _map(self, function: Callable[[Tensor, int], Tensor]) -> "Estimates":
        present = {name: value for name, value in vars(self).items() if value is not None}
        return Estimates(**{name: function(value, _TIME_AXES[name]) for name, value in present.items()})

    @staticmethod
    def _join(parts: Sequence["Estimates"]) -> "Estimates":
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

    def __repr__(self) -> str:
        shapes = (f"{name}={tuple(value.shape)}" for name, value in vars(self).items() if value is not None)
        return f"Estimates({', '.join(shapes)})"


@dataclass(frozen=True, repr=False)
class Result:
    """A method's estimates at T observation times.

    Attributes:
        forecast: Before each time's observations, and before inflation.
        analysis: After them. It uses no later observation. Inside a window it repeats the forecast.
        smoothed: With later observations too; None for a filter.
        analysed: The times that have an analysis, `(T,)`: all for a filter, each window's end otherwise.
        diagnostics: `(..., T)` by name, such as `inflation` or `cost`; NaN at times that have none.
        log_likelihood: Of all observations, `(...)`; None if the method defines none.
        diverged: The experiments that became non-finite, `(...)`.
        final: The last belief. `method(method.forecast(result.final), later_y)` continues the run.
        revised: For a continued run, new smoothed estimates of the times just before this call's.
    """

    forecast: Estimates
    analysis: Estimates
    smoothed: Estimates | None
    analysed: Tensor
    diagnostics: dict[str, Tensor]
    log_likelihood: Tensor | None
    diverged: Tensor
    final: "Belief"
    revised: Estimates | None = None

    def __repr__(self) -> str:
        shown: dict[str, Any] = {"analysis": self.analysis, "smoothed": self.smoothed}
        shown |= {"diagnostics": list(self.diagnostics), "diverged": int(self.diverged.sum())}
        return f"Result({', '.join(f'{name}={value}' for name, value in shown.items() if value is not None)})"
