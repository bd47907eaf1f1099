"""Observations of averages over neighbouring cells."""

from typing import Any

import torch
from torch import Tensor

from torchda.errors import InputError
from torchda.localization.geometry import Geometry
from torchda.localization.grid import Grid
from torchda.numerics.angles import count_turns
from torchda.observations.operators import (
    AveragingOperator,
    Identity,
    Operator,
    OperatorWrapper,
    get_attached_periods,
    locate,
)
from torchda.runtime.user_code import call_user_function
from torchda.settings import Part, check_integer


class RunningMean(Part, OperatorWrapper, AveragingOperator):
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
        self.grid, self.width = grid, check_integer("width", width)
        self.operator = Identity() if operator is None else operator
        if not self.width % 2:
            raise InputError(f"a running mean over {width} cells has no central one: give an odd number")
        if any(wraps and 1 < count < width for count, wraps in zip(grid.shape, grid.periodic, strict=True)):
            raise InputError(f"a running mean over {width} cells overlaps itself on {grid}: give fewer")

    def forward(self, x: Tensor) -> Tensor:
        fields = self.grid.unflatten(x)
        wet = x.new_ones(self.grid.shape) if self.grid.mask is None else self.grid.mask.to(x)
        counts = self._sum_boxes(wet).clamp(min=1)

        def average(values: Tensor) -> Tensor:
            return self._sum_boxes(values * wet) / counts

        means = average(fields)
        if (periods := get_attached_periods(self)) is not None:
            periods = self.grid.unflatten(periods[: x.shape[-1]])
            means = means.where(periods.isnan(), _average_angles(average, fields, periods.nan_to_num(1)))
        return call_user_function("operator", self.operator, means.flatten(-1 - len(self.grid.shape)))

    def locate(self, geometry: Geometry) -> Any:
        return locate(self.operator, geometry)

    def _sum_boxes(self, x: Tensor) -> Tensor:
        """The sum of `x` over the box around each cell. Cells beyond a bounded axis count as zero."""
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
                x = sum((x[..., k : k + count] for k in range(1, self.width)), x[..., :count])
                x = x.movedim(-1, axis)
        return x


def _average_angles(average: Operator, angles: Tensor, periods: Tensor) -> Tensor:
    """Local means of angles, near the central ones. Each box takes that of four cuts which splits it least."""
    cuts = torch.arange(4, device=angles.device).view(-1, *(1,) * angles.ndim) * (periods / 4)
    unwrapped = angles - count_turns(angles, periods, cuts)
    means = average(unwrapped)
    best = (average(unwrapped.square()) - means.square()).argmin(0, keepdim=True)
    mean = means.gather(0, best)[0]
    return mean - count_turns(mean, periods, angles)
