"""Observing networks that move from cycle to cycle."""

import math

import numpy as np
import torch

from torchda.errors import InputError
from torchda.localization.geometry import Geometry
from torchda.localization.grid import Grid
from torchda.observations.operators import Subsample
from torchda.runtime.devices import as_array
from torchda.settings import PerCycle, check_constant, check_integer


class RandomSites(PerCycle):
    """An observation operator that reads `count` unmasked values, drawn anew each cycle without replacement.

    The draw depends only on the seed and the cycle, so a batch shares it, and a run can be resumed.

    Args:
        geometry: That of the state.
        count: Observations per cycle.
        evenly: Space them evenly along the flattened state, and draw only their offset. On a grid that gives
            slanting tracks, as in Sakov and Oke (2008).
        seed: Of the draws.
    """

    def __init__(self, geometry: Geometry, count: int, *, evenly: bool = False, seed: int = 0) -> None:
        super().__init__(self._at)
        size = geometry.size - geometry.unlocated
        self._free = np.arange(size) if geometry.wet is None else as_array(geometry.wet[:size]).nonzero()[0]
        self.count, self.evenly = check_integer("count", count), bool(evenly)
        self.seed = check_integer("seed", seed, 0)
        if self.count > len(self._free):
            raise InputError(f"count={count} is more than the {len(self._free)} values there are: lower it")

    def _at(self, cycle: int) -> Subsample:
        random, size = np.random.default_rng([self.seed, cycle]), len(self._free)
        if self.evenly:
            picks = size * np.arange(self.count) // self.count + random.integers(size // self.count)
        else:
            picks = np.sort(random.choice(size, self.count, replace=False))
        return Subsample(torch.from_numpy(self._free[picks]))


class Swaths(PerCycle):
    """An observation operator that reads every variable in bands across a grid, as a passing satellite does.

    The bands run along the first axis, and move along the last by 0.618 of their spacing each cycle,
    which covers the grid evenly. They slant one way on even cycles and the other on odd ones. Masked cells are gaps.

    Args:
        grid: With two axes.
        width: Of a band, in cells.
        count: Bands per cycle, evenly spaced.
        slope: Cells across per cell along.
        seed: Of the first cycle's position.
    """

    def __init__(self, grid: Grid, width: int, *, count: int = 1, slope: float = 0.5, seed: int = 0) -> None:
        super().__init__(self._at)
        if not isinstance(grid, Grid) or len(grid.shape) != 2:
            raise InputError(f"Swaths needs a Grid with two axes, and got {grid!r}: use RandomSites")
        self.grid, self.width, self.count = grid, check_integer("width", width), check_integer("count", count)
        self.slope, self.seed = check_constant("slope", slope), check_integer("seed", seed, 0)
        if self.width > grid.shape[1] // self.count:
            raise InputError(f"{count} swaths of width={width} overlap on {grid.shape[1]} cells: narrow them")

    def _at(self, cycle: int) -> Subsample:
        (rows, columns), first = self.grid.shape, np.random.default_rng(self.seed).random()
        offset = int((first + cycle * (math.sqrt(5) - 1) / 2) % 1 * columns / self.count)
        bands = (columns * np.arange(self.count)[:, None] // self.count + np.arange(self.width)).ravel()
        row = np.arange(rows)[:, None]
        across = (bands + offset + np.floor((-1) ** cycle * self.slope * row).astype(int)) % columns
        cells = np.sort(row * columns + across, axis=None)
        return Subsample(
            torch.from_numpy((rows * columns * np.arange(self.grid.variables)[:, None] + cells).ravel())
        )
