"""Differentiable interpolation of a model's quantities to points."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.offline.fields import Fields
from torchda.offline.meshes import Array, Mesh
from torchda.offline.model import Profile


class Footprint:
    """The `cells` of a grid that some observations need, and where a state holds them."""

    def __init__(self, fields: Fields, mesh: Mesh, cells: Array) -> None:
        self.fields, self.mesh, self.cells = fields, mesh, cells
        self._sources: dict[Any, Tensor] = {}

    def source(self, name: str, north: int, east: int) -> Tensor:
        """`(levels, cells)`: indices into the state, or for a variable outside it the members' mean."""
        key, fields = (name, north, east), self.fields
        if key not in self._sources:
            number = fields.names.index(name) if name in fields.names else None
            field = fields.model.variable(name).field if number is None else fields.fields[number]
            cells = self.cells
            if field.mesh.shape != self.mesh.shape or north or east:
                row, column = np.divmod(cells, self.mesh.shape[-1])
                cells = (row + north) * field.mesh.shape[-1] + column + east
            if number is None:
                source = np.nan_to_num(fields.model.variable(name).values[:, :, cells].mean(0))
            else:  # A masked cell borrows a neighbour's entry, which then has no weight.
                entries = (field.valid.cumsum() - 1).clip(min=0).reshape(field.valid.shape)
                source = sum(fields.sizes[:number]) + entries[:, cells]
            self._sources[key] = torch.from_numpy(np.ascontiguousarray(source))
        return self._sources[key]


class StateColumns:
    """The `Columns` of states `x` `(..., n)` within a footprint."""

    def __init__(self, footprint: Footprint, x: Tensor) -> None:
        self._footprint, self._x = footprint, x
        self._known: dict[Any, Tensor] = {}

    def read(self, name: str, north: int = 0, east: int = 0) -> Tensor:
        if (key := (name, north, east)) not in self._known:
            source, x = self._footprint.source(*key), self._x
            self._known[key] = source.to(x) if source.is_floating_point() else _taken(x, source.to(x.device))
        return self._known[key]

    def constant(self, values: Array) -> Tensor:
        cells = self._footprint.cells
        return torch.from_numpy(values[:, cells if values.shape[1] > 1 else np.zeros_like(cells)]).to(self._x)

    def of(self, profile: Profile) -> Tensor:
        if profile.values not in self._known:
            self._known[profile.values] = profile.values(self)
        return self._known[profile.values]

    def flat(self, profile: Profile) -> Tensor:
        """`(..., levels * columns)`, with the leading axes of the states."""
        return self.of(profile).flatten(-2).expand(*self._x.shape[:-1], -1)


def _taken(values: Tensor, indices: Tensor) -> Tensor:
    return values.index_select(-1, indices.flatten()).unflatten(-1, indices.shape)


@dataclass
class Probe:
    """One quantity at some points: bilinear within a level, and then linear between two levels.

    Attributes:
        profile: The quantity.
        footprint: Holds its columns.
        corners: `(p, k)`, the columns around each point, as positions in the footprint.
        weights: `(p, k)` of those columns; or `(p, 2, k)` at the two `layers`, with the vertical weights in them.
        layers: `(p, 2)`, if the levels are the same in every column.
        coordinate: Otherwise, what the points' `levels` `(p,)` are values of.
        logarithmic: Whether to interpolate in its logarithm.
        below: `(p,)`, if the level before each point is held, wherever the coordinate goes.
    """

    profile: Profile
    footprint: Footprint
    corners: Tensor
    weights: Tensor
    layers: Tensor | None = None
    coordinate: Profile | None = None
    levels: Tensor | None = None
    logarithmic: bool = False
    below: Tensor | None = None

    def __call__(self, columns: StateColumns) -> Tensor:
        values = columns.flat(self.profile)
        if self.layers is not None:
            indices = self.layers[..., None] * len(self.footprint.cells) + self.corners[:, None]
            return (_taken(values, indices.to(values.device)) * self.weights.to(values)).sum((-2, -1))
        below, share = self.bracket(columns)
        share = share.clamp(0, 1) if self.below is None else share
        return torch.lerp(self._at(values, below), self._at(values, below + 1), share)

    def bracket(self, columns: StateColumns) -> tuple[Tensor, Tensor]:
        """For each state and point, the level before it, and its share of the way to the next."""
        assert self.coordinate is not None and self.levels is not None
        z = columns.flat(self.coordinate)
        levels = self.levels.to(z)
        low = self._search(z.detach(), levels) if self.below is None else self.below.expand(*z.shape[:-1], -1)
        ends = [self._at(z, low), self._at(z, low + 1), levels]
        first, second, levels = (end.log() for end in ends) if self.logarithmic else ends
        return low, (levels - first) / (second - first).where(second != first, 1)

    def _search(self, z: Tensor, levels: Tensor) -> Tensor:
        count = len(self.profile.field.valid)
        low = torch.zeros((*z.shape[:-1], len(levels)), dtype=torch.int64, device=z.device)
        high = low + (count - 1)
        rising = self._at(z, high) > self._at(z, low)
        for _ in range((count - 2).bit_length()):
            middle = (low + high) // 2
            passed = (self._at(z, middle) <= levels) == rising
            low, high = middle.where(passed, low), high.where(passed | (middle == low), middle)
        return low

    def _at(self, values: Tensor, layer: Tensor) -> Tensor:
        indices = layer[..., None] * len(self.footprint.cells) + self.corners.to(layer.device)
        return (values.gather(-1, indices.flatten(-2)).view(indices.shape) * self.weights.to(values)).sum(-1)
