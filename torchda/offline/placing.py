"""Where observations lie in a model's grid and levels, or why they do not."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from torchda.io.units import conversion
from torchda.offline.fields import Fields
from torchda.offline.layout import Field
from torchda.offline.levels import ABOVE_GROUND, UNITS, on_scale
from torchda.offline.meshes import SLACK, Array, Mesh, Stencil, along
from torchda.offline.model import Profile
from torchda.offline.probes import Footprint, Probe, StateColumns

OUTSIDE, UNCONVERTED = "outside the levels", "at a level that the model cannot convert"


class Rows(NamedTuple):
    """Rows of a table by their `numbers`, whose `levels` are of one `kind` and in the same `units`."""

    numbers: Array
    levels: Array
    kind: str
    units: str


@dataclass
class Placed:
    """A `probe` for some rows, the `reasons` against each, "" for none, and their `positions` among the levels."""

    probe: Probe
    reasons: Array
    positions: Array


class Placer:
    """Places the rows of one table, at `points` `(p, d)`. Each grid is searched once, and each place once."""

    def __init__(self, fields: Fields, points: Array) -> None:
        self.fields, self.points, self.mean = fields, points, fields.members.mean(0)
        self._found: dict[tuple[str, ...], tuple[Stencil, Footprint, StateColumns]] = {}

    def on(self, mesh: Mesh) -> tuple[Stencil, Footprint, StateColumns]:
        """All points' stencils in a grid, with corners that count within the footprint, and the mean's columns."""
        if (key := (*mesh.names, *mesh.dims)) not in self._found:
            places, place = np.unique(self.points, axis=0, return_inverse=True)
            indices, weights, inside = (part[place.ravel()] for part in mesh.stencil(places))
            cells, corners = np.unique(indices, return_inverse=True)
            footprint = Footprint(self.fields, mesh, cells)
            stencil = corners.reshape(indices.shape), weights, inside
            self._found[key] = stencil, footprint, StateColumns(footprint, self.mean)
        return self._found[key]

    def horizontally(self, mesh: Mesh, values: Array, numbers: Array) -> Array:
        """A value for each cell, at these rows."""
        (corners, weights, _), footprint, _ = self.on(mesh)
        return (values[footprint.cells[corners[numbers]]] * weights[numbers]).sum(-1)

    def place(self, profile: Profile, rows: Rows) -> Placed:
        field = profile.field
        stencil, footprint, columns = self.on(field.mesh)
        corners, weights, inside = (part[rows.numbers] for part in stencil)
        probe = Probe(profile, footprint, torch.from_numpy(corners), torch.from_numpy(weights))
        levels, reasons = self._converted(field, rows), np.full(len(corners), "", object)
        coordinate = None if levels is not None else self._coordinate(field, rows)
        if coordinate is not None:
            probe.coordinate, probe.logarithmic = (
                coordinate[0],
                self.fields.log_levels and rows.kind == "pressure",
            )
            probe.levels = torch.from_numpy(np.nan_to_num(coordinate[1], nan=1.0))
            below, share = (part.numpy() for part in probe.bracket(columns))
            within, share = np.abs(share - 0.5) <= 0.5 + SLACK, np.nan_to_num(share).clip(0, 1)
            if rows.kind == "depth":  # The top level stands for the water above it.
                within |= self._above_top(probe, columns, coordinate[1])
            layers, shares = np.stack([below, below + 1], -1), np.stack([1 - share, share], -1)
        else:
            layers, shares, within = self._along(field, rows, levels)
        reasons[~within] = OUTSIDE if levels is not None or coordinate is not None else UNCONVERTED
        if field.vertical and rows.kind != "surface":
            reasons[np.isnan(rows.levels)] = "no level"
        reasons[~inside] = "outside the domain"
        valid = field.valid[layers[..., None], footprint.cells[corners][:, None]]
        full = shares[..., None] * weights[:, None] * valid
        total = full.sum((1, 2))
        reasons[(reasons == "") & (total < 1 - SLACK)] = "next to a masked cell"
        if coordinate is None:
            probe.layers = torch.from_numpy(layers)
            probe.weights = torch.from_numpy(full / np.where(total > 0, total, 1)[:, None, None])
        positions = (self.fields.heights(self.fields.positions(field))[layers] * shares).sum(-1)
        return Placed(probe, reasons, positions)

    def _converted(self, field: Field, rows: Rows) -> Array | None:
        """The rows' levels as values of the variable's own coordinate."""
        if rows.kind == "surface":
            sea = field.vertical and field.scale.kind == "depth"
            return np.zeros(len(rows.levels)) if sea or not field.vertical else None
        kind = rows.kind
        if kind == "height" and field.scale.kind == ABOVE_GROUND and not self._knows_ground():
            kind = ABOVE_GROUND  # Both are called height, and nothing tells them apart.
        return on_scale(rows.levels, kind, rows.units, field.scale, self.points[rows.numbers, 0])

    def _knows_ground(self) -> bool:
        return self.fields.model.profile("surface_altitude", True) is not None

    def _coordinate(self, field: Field, rows: Rows) -> tuple[Profile, Array] | None:
        change = conversion(rows.units, UNITS[rows.kind]) if rows.kind in UNITS and field.vertical else None
        coordinate = change and self.fields.model.coordinate(field, rows.kind)
        return (coordinate, rows.levels * change[0]) if change and coordinate else None

    def _above_top(self, probe: Probe, columns: StateColumns, depths: Array) -> Array:
        assert probe.coordinate is not None
        top = (columns.of(probe.coordinate).amin(-2)[probe.corners] * probe.weights).sum(-1).numpy()
        return (depths >= 0) & (depths <= top)

    def _along(self, field: Field, rows: Rows, levels: Array | None) -> Stencil:
        count = len(rows.numbers)
        layers, shares = np.zeros((count, 2), int), np.tile([1.0, 0.0], (count, 1))
        if not field.vertical:
            if not len(field.levels) or field.scale.is_surface(field.levels[0]) and not rows.units:
                return layers, shares, np.ones(count, bool)
            if levels is None or rows.kind == "surface":
                fits = np.full(count, field.scale.is_surface(field.levels[0]) and rows.kind != "pressure")
                near = rows.kind == "surface" or np.abs(rows.levels) <= 10
                return layers, shares, np.isnan(rows.levels) & (rows.kind != "surface") | fits & near
            return layers, shares, np.isnan(levels) | np.isclose(levels, field.levels[0], rtol=SLACK)
        if levels is None:
            return layers, shares, np.zeros(count, bool)
        axis = field.levels
        if field.scale.kind == "depth" and axis.min() > 0:
            levels = np.where(levels >= 0, np.maximum(levels, axis.min()), levels)
        if self.fields.log_levels:
            axis, levels = np.log(axis), np.log(np.where(levels > 0, levels, np.nan))
        return along(axis, levels)
