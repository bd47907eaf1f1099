"""The pictures of one experiment in a result."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchda.diagnostics.frames import collect_frames
from torchda.diagnostics.spectra import sum_spectra
from torchda.errors import InputError
from torchda.estimates import Estimates
from torchda.localization.grid import Grid, require_flat
from torchda.plots.fields import Maps
from torchda.plots.scales import spectra_figure
from torchda.result import Result
from torchda.settings import as_float, check_integer
from torchda.system import System


def maps(
    result: Result,
    truth: Any = None,
    *,
    y: Any = None,
    system: System | None = None,
    time: int = -1,
    experiment: int = 0,
    variables: str | Sequence[str] | None = None,
) -> Figure:
    """Maps of the truth, the analysis, its error and its spread, with a row for each variable.

    Masked cells are grey. A grid with three axes shows the middle of its first. `savefig` stores the figure.

    Args:
        result: Of a system whose geometry is a `Grid` with two axes or more.
        truth: `(..., T, n)`. Without it, there is no error either.
        y: The observations `(..., T, p)`. The cell nearest to each is marked in the last map of its row.
        system: Says where the observations are. It is not needed for images `(..., T, n)` with NaN in their gaps.
        time: Which of the result's times.
        experiment: Which of a batch, counted along its flattened dimensions.
        variables: The names of those to show; by default all.
    """
    count = len(result.analysed)
    if check_integer("time", time, -count) >= count:
        raise InputError(f"time={time} is beyond the result's {count} times: lower it")
    return _maps(result, truth, y, system, [time % count], experiment, variables).figure


def spectra(
    result: Result,
    truth: Any = None,
    *,
    burn_in: int = 0,
    experiment: int = 0,
    variables: str | Sequence[str] | None = None,
) -> Figure:
    """Isotropic variance spectra of the truth, the analysis, its error and its spread, averaged over the analyses.

    Scales at which the error reaches the truth are not known at all, and a reliable ensemble's spread follows the
    error. A bounded axis has a cosine transform, and fields are tapered towards masked cells. A grid with three axes
    is averaged over its first.

    Args:
        result: Of a system whose geometry is a `Grid` or `Ring`. The spread needs `keep_members=True`.
        truth: `(..., T, n)`.
        burn_in: How many of the result's first times to leave out.
        experiment: As for `maps`.
        variables: As for `maps`.
    """
    first = check_integer("burn_in", burn_in, 0)
    times = [time for time in result.analysed.nonzero()[:, 0].tolist() if time >= first]
    if not times:
        raise InputError(f"no analysis falls after burn_in={burn_in}: lower it")
    grid = _grid(result)
    sums = sum_spectra(grid, *_chosen(result, truth, times, experiment))
    return spectra_figure(grid, {name: total / len(times) for name, total in sums.items()}, variables)


def animate(
    result: Result,
    truth: Any = None,
    *,
    path: str | os.PathLike[str],
    y: Any = None,
    system: System | None = None,
    every: int = 1,
    fps: float = 8.0,
    experiment: int = 0,
    variables: str | Sequence[str] | None = None,
) -> Path:
    """Write the `maps` of a result's times as a film with fixed colour scales, and return its path.

    Args:
        path: Ends in `.gif`, or in `.mp4` if ffmpeg is installed.
        every: Show every such time.
        fps: Frames per second.

    The other arguments are those of `maps`.
    """
    times = list(range(0, len(result.analysed), check_integer("every", every)))
    return _maps(result, truth, y, system, times, experiment, variables).film(Path(path), fps)


def _maps(
    result: Result,
    truth: Any,
    y: Any,
    system: System | None,
    times: list[int],
    experiment: int,
    variables: Any,
) -> Maps:
    grid, first = _grid(result), result.final.cycle + 1 - len(result.analysed)
    estimates, truth = _chosen(result, truth, times, experiment, members=False)
    y = None if y is None else _series(result, "y", y, times, experiment)
    return Maps(
        grid, collect_frames(grid, estimates, [first + t for t in times], truth, y, system), variables
    )


def _grid(result: Result) -> Grid:
    if not isinstance(result.geometry, Grid):
        raise InputError(
            f"the result's geometry is {result.geometry!r}: give the System a Grid as its geometry"
        )
    return result.geometry


def _chosen(
    result: Result, truth: Any, times: list[int], experiment: int, members: bool = True
) -> tuple[Estimates, Tensor | None]:
    grid, index = _grid(result), _index(result, experiment)
    parts = {
        name: value[index][times]
        for name, value in vars(result.analysis).items()
        if value is not None and (members or name in ("mean", "std"))
    }
    if truth is not None:
        truth = _series(result, "truth", truth, times, experiment)
        if truth.shape[-1] not in (grid.size, size := grid.size - grid.unlocated):
            raise InputError(f"truth has {truth.shape[-1]} values per time: give the grid's {size}")
    return Estimates(**parts), truth


def _index(result: Result, experiment: int) -> tuple[int, ...]:
    batch = result.analysis.mean.shape[:-2]
    if check_integer("experiment", experiment, 0) >= math.prod(batch):
        raise InputError(f"experiment={experiment} is beyond the result's {math.prod(batch)}: lower it")
    return tuple(experiment // math.prod(batch[k + 1 :]) % size for k, size in enumerate(batch))


def _series(result: Result, name: str, values: Any, times: list[int], experiment: int) -> Tensor:
    values, leading = as_float(name, values), result.analysis.mean.shape[:-1]
    require_flat(result.geometry, name, values)
    pairs = zip(reversed(values.shape[:-1]), reversed(leading), strict=False)
    if (
        values.shape[-2:-1] != leading[-1:]
        or values.ndim > len(leading) + 1
        or any(a not in (1, b) for a, b in pairs)
    ):
        raise InputError(
            f"{name} has shape {tuple(values.shape)}: give a row for each of the result's {tuple(leading)} times"
        )
    return torch.broadcast_to(values, (*leading, values.shape[-1]))[_index(result, experiment)][times]
