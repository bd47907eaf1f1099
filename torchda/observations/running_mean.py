"""Observations of averages over neighbouring cells."""

from typing import Any

import torch
from torch import Tensor

from torchda.errors import InputError
from torchda.localization.geometry import Geometry
from torchda.localization.grid import Grid
from torchda.numerics.foreign import call
from torchda.observations.operators import Identity, Operator, locate
from torchda.settings import Part, whole


class RunningMean(Part):
    """Averages each variable over a box of cells, and observes that through another `operator`.

    Masked cells and what lies beyond an edge are left out of a mean. Its location is the box's centre.

    Args:
        grid: That of the state.
        width: Cells along each axis, an odd number.
        operator: By default, every mean is observed.
    """

    def __init__(self, grid: Grid, width: int, operator: Operator | None = None) -> None:
        super().__init__()
        if not isinstance(grid, Grid):
            raise InputError("a running mean needs a regular grid: give a Ring or a Grid as the geometry")
        self.grid, self.width = grid, whole("width", width)
        self.operator = Identity() if operator is None else operator
        if not self.width % 2:
            raise InputError(f"a running mean over {width} cells has no central one: give an odd number")
        if any(wraps and 1 < count < width for count, wraps in zip(grid.shape, grid.periodic, strict=True)):
            raise InputError(f"a running mean over {width} cells overlaps itself on {grid}: give fewer")

    def forward(self, x: Tensor) -> Tensor:
        fields = self.grid.unflatten(x)
        wet = x.new_ones(self.grid.shape) if self.grid.mask is None else self.grid.mask.to(x)
        means = self._sums(fields * wet) / self._sums(wet).clamp(min=1)
        return call("operator", self.operator, means.flatten(-1 - len(self.grid.shape)))

    def locate(self, geometry: Geometry) -> Any:
        return locate(self.operator, geometry)

    def _sums(self, x: Tensor) -> Tensor:
        half = self.width // 2
        for axis, wraps in enumerate(self.grid.periodic, -len(self.grid.shape)):
            if (count := x.shape[axis]) > 1:
                x = x.movedim(axis, -1)
                ends = (
                    (x[..., count - half :], x[..., :half])
                    if wraps
                    else (x.new_zeros(*x.shape[:-1], half),) * 2
                )
                x = torch.cat([ends[0], x, ends[1]], dim=-1)
                x = sum((x[..., k : k + count] for k in range(1, self.width)), x[..., :count]).movedim(
                    -1, axis
                )
        return x
