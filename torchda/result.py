"""What a method returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchda.beliefs import Belief
from torchda.errors import InputError
from torchda.estimates import Estimates
from torchda.labels import Labels
from torchda.localization.geometry import Geometry

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 2
_DIMENSIONS = {
    "mean": ("state",),
    "std": ("state",),
    "members": ("member", "state"),
    "log_weights": ("member",),
}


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
        rejected: The observations that a `BackgroundCheck` left out, `(..., T, p)`.
        geometry: That of the system.
    """

    forecast: Estimates
    analysis: Estimates
    smoothed: Estimates | None
    analysed: Tensor
    diagnostics: dict[str, Tensor]
    log_likelihood: Tensor | None
    diverged: Tensor
    final: Belief
    revised: Estimates | None = None
    rejected: Tensor | None = None
    geometry: Geometry | None = None

    def to_xarray(self, *, batch_dims: Sequence[str] | None = None, time: Any = None) -> "xarray.Dataset":
        """The result as a dataset with named dimensions. `to_netcdf` stores it.

        Estimates such as `analysis_mean` run over `state`. On a `Grid`, each variable also comes by name, as
        `analysis_mean_sst`, with its coordinates and units, and with NaN where `mask_sst` is false. The parameters
        of an `AugmentedSystem` come as `parameter_analysis_mean`, as the state holds them: a positive one as its log.

        Args:
            batch_dims: Names of the leading dimensions; by default `experiment`, numbered if there are several.
            time: The T times; by default the cycles' numbers.
        """
        try:
            import xarray
        except ImportError:
            raise InputError("to_xarray needs xarray: pip install 'torchda[io]'") from None
        count, times = self.diverged.ndim, len(self.analysed)
        batch = tuple(
            batch_dims or (["experiment"] if count == 1 else (f"experiment_{k}" for k in range(count)))
        )
        cycles = range(self.final.cycle + 1 - times, self.final.cycle + 1)
        if len(batch) != count or (time is not None and len(time) != times):
            raise InputError(
                f"the result has {count} batch dimensions and {times} times: give a name and a time for each"
            )
        arrays = {name: ((*batch, "time", *dims), value) for name, (dims, value) in list_series(self).items()}
        arrays |= {"analysed": (("time",), self.analysed), "diverged": (batch, self.diverged)}
        labels = Labels(
            get_geometry(self), {*arrays, *batch, "time", "cycle", "state", "member", "observation"}
        )
        for name, (dims, value) in list(arrays.items()):
            if dims[-1:] == ("state",):
                arrays |= {key: (dims[:-1] + axes, x) for key, (axes, x) in labels.split(name, value).items()}
        arrays |= labels.constants
        return xarray.Dataset(
            {
                name: (dims, value.detach().cpu().numpy(), labels.attributes.get(name))
                for name, (dims, value) in arrays.items()
            },
            {
                "time": list(cycles) if time is None else time,
                "cycle": ("time", list(cycles)),
                "state": range(self.analysis.mean.shape[-1]),
            },
            {"format": "torchda results", "format_version": FORMAT_VERSION},
        )

    def __repr__(self) -> str:
        shown: dict[str, Any] = {"analysis": self.analysis, "smoothed": self.smoothed}
        shown |= {"diagnostics": list(self.diagnostics), "diverged": int(self.diverged.sum())}
        return f"Result({', '.join(f'{name}={value}' for name, value in shown.items() if value is not None)})"


def get_geometry(result: Result) -> Geometry | None:
    """The result's geometry if its size fits the states, which only localization insists on; otherwise None."""
    geometry, size = result.geometry, result.analysis.mean.shape[-1]
    return geometry if geometry and size in (geometry.size, geometry.size - geometry.unlocated) else None


def list_series(result: Result) -> dict[str, tuple[tuple[str, ...], Tensor]]:
    """What has a value at each time, by its name in a file, with its dimensions after time."""
    series = {name.replace("/", "_"): ((), value) for name, value in result.diagnostics.items()}
    named: dict[str, Any] = (
        series if result.rejected is None else series | {"is_rejected": (("observation",), result.rejected)}
    )
    for stage in ("forecast", "analysis", "smoothed"):
        estimates = vars(getattr(result, stage) or Estimates(None)).items()  # type: ignore[arg-type]
        named |= {
            f"{stage}_{name}": (_DIMENSIONS[name], value) for name, value in estimates if value is not None
        }
    return named
