"""States over time in netCDF or `.npy` files, read a few times at once."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.errors import InputError
from torchda.localization.grid import Grid
from torchda.offline.layout import same_coordinates
from torchda.offline.paths import Paths, find_files
from torchda.offline.stores import SERIES, TIME, VARIABLE, Store, store_of

_UNEVEN = 0.12  # Months differ by less than this share of their length.


class Series:
    """One or several series of the same times. Only the first state is read until more are asked for.

    Args:
        paths: A file, or a pattern or list of files that follow each other in time.
        variables: By default all with the most dimensions.
        axes: A name for each of their dimensions in the file's order, where `series`, `time` and `variable` have a
            meaning, and any other is an axis of the grid.
        periodic: The axes that wrap. Global longitudes wrap by themselves.

    Attributes:
        grid: Masked where the first state has no value. Its distances are in cells.
        times: Dates, or numbers where the file has none.
        count: Of the series.
    """

    def __init__(
        self,
        paths: Paths,
        variables: Sequence[str] | None = None,
        axes: Sequence[str] | None = None,
        periodic: Sequence[str] = (),
    ) -> None:
        self._stores = [store_of(path, variables, axes) for path in find_files(paths)]
        first = self._stores[0]
        self.path, self.count = first.path, first.sizes.get(SERIES, 1)
        for store in self._stores[1:]:
            if not _alike(first, store):
                raise InputError(
                    f"{store.path} differs from {first.path} in its variables, units or grid: give files of one kind"
                )
        self._starts = np.cumsum([0, *(store.sizes[TIME] for store in self._stores)])
        self.times = self._times()
        if unknown := set(periodic) - set(first.axes):
            raise InputError(
                f"periodic names {min(unknown)}, which {first.path} lacks: choose from {', '.join(first.axes)}"
            )
        present = np.isfinite(first.read([(0, 0, 1)])[0][0])
        if not (filled := present.reshape(len(present), -1).any(-1)).all():
            raise InputError(
                f"{first.names[filled.argmin()]} has no value at the first time of {first.path}: "
                "cut that time off, or leave it out of the variables"
            )
        self.grid = Grid(
            present.shape[1:],
            periodic=[axis in periodic or axis in first.circles for axis in first.axes] or False,
            variables=[re.sub(r"\W|^(?=\d)", "_", name) for name in first.names],
            mask=None if present.all() else present,
            coordinates=first.axes or None,
            units=first.units,
        )
        self._present = present.ravel()

    def _times(self) -> np.ndarray:
        parts: list[Any] = [store.times for store in self._stores]
        if any(part is None for part in parts):
            return np.arange(self._starts[-1])
        times = np.concatenate(parts)
        steps = np.diff(times).astype(float)
        usual = np.median(steps) if len(steps) else 1.0
        if (odd := ~(abs(steps - usual) <= _UNEVEN * usual) | (steps <= 0)).any():
            k = int(odd.argmax())
            raise InputError(
                f"the time goes from {times[k]} to {times[k + 1]} in {self._holder(k + 1)}: "
                "give times that rise in even steps"
            )
        return times

    def _holder(self, time: int) -> Path:
        return self._stores[int(np.searchsorted(self._starts, time, "right")) - 1].path

    def read(self, windows: Sequence[tuple[int, int]], length: int) -> Tensor:
        """States `(windows, length, n)` in float64, from each pair of a series and a first time on."""
        states = np.full((len(windows), length, self.grid.size), np.nan)
        for store, low, high in zip(self._stores, self._starts, self._starts[1:], strict=False):
            spans = {
                row: (series, max(first, low) - low, min(first + length, high) - low)
                for row, (series, first) in enumerate(windows)
                if first < high and first + length > low
            }
            for row, values in zip(spans, store.read(list(spans.values())) if spans else (), strict=True):
                at = max(low - windows[row][1], 0)
                states[row, at : at + len(values)] = values.reshape(len(values), -1)
        if (odd := np.isfinite(states) != self._present).any():
            row, k, cell = np.unravel_index(odd.argmax(), odd.shape)
            time, name = windows[row][1] + int(k), self.grid.names[cell // len(self.grid.sites)]
            raise InputError(
                f"{name} in {self._holder(time)} has other gaps at time {self.times[time]} than at the first: "
                "fill them, or mask those cells at all times"
            )
        states[..., ~self._present] = 0
        return torch.from_numpy(states)

    def describe(self) -> str:
        grid = self.grid
        fields = [
            name + (f" ({unit})" if unit else "") for name, unit in zip(grid.names, grid.units, strict=True)
        ]
        axes = [
            f"{name} {len(values)}" + " (periodic)" * wraps
            for (name, values), wraps in zip(grid.coordinates.items(), grid.periodic, strict=True)
        ]
        masked = int((~self._present).sum())
        return (
            f"{self.count} series of {len(self.times)} times: {', '.join(fields)} on {' x '.join(axes)}"
            + (f", {masked:,} values masked" if masked else "")
        )


def _alike(a: Store, b: Store) -> bool:
    def facts(store: Store) -> tuple[Any, ...]:
        dated = store.times is not None and store.times.dtype.kind == "M"
        return store.names, store.units, list(store.axes), dated, *map(store.sizes.get, (SERIES, VARIABLE))

    return facts(a) == facts(b) and all(map(same_coordinates, a.axes.values(), b.axes.values()))
