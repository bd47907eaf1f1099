"""A model's netCDF files as state vectors, and state vectors as copies of those files."""

import dataclasses
import math
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchda.errors import InputError
from torchda.io.observations.source import listed, some
from torchda.localization.geometry import Geometry
from torchda.localization.layered import Layered
from torchda.offline.files import Files, Variable
from torchda.offline.layout import ROLES, Field
from torchda.offline.masks import unmasked, warn_of_land
from torchda.offline.meshes import Array
from torchda.offline.model import FileModel
from torchda.offline.paths import Paths, find_files, require_free, staged
from torchda.settings import check_choice, check_constant, check_values


class Settled(NamedTuple):
    """States within their bounds and in balance: the `members`, all that `changes`, and the values `bounded`."""

    members: Tensor
    changes: list[Variable]
    bounded: dict[str, int]


@dataclass(frozen=True, eq=False)
class Fields:
    """The states in a model's files, which `read_fields` gives.

    A state holds the variables in the order of their names. Each runs over level, then latitude or y, then
    longitude or x, without the cells that are masked in any member. A 2-D grid keeps the file's order.

    Attributes:
        members: `(N, n)`, in float64.
        fields: Each variable's grid and mask.
        model: What is known of the model, with its `files`.
        surface: The level at which localization places the variables that have none.
        log_levels: Whether interpolation and distances use the logarithm of the level.
        bounds: The lowest and highest value of each variable.
        left_out: The variables that might be expected in the state and are not, by reason.
        gauge: Levels, and what vertical distances measure there in place of them.
    """

    members: Tensor
    fields: tuple[Field, ...]
    model: FileModel
    surface: float
    log_levels: bool
    bounds: dict[str, tuple[float, float]]
    left_out: dict[str, list[str]]
    gauge: tuple[Array, Array] | None = None

    @property
    def names(self) -> list[str]:
        return [field.name for field in self.fields]

    @property
    def sizes(self) -> list[int]:
        return [int(field.valid.sum()) for field in self.fields]

    @property
    def paths(self) -> tuple[Path, ...]:
        return self.model.files.paths

    def heights(self, levels: Array) -> Array:
        """The vertical coordinate in which to measure."""
        if self.gauge is not None:
            return np.interp(levels, *self.gauge)
        return np.log(np.where(levels > 0, levels, np.nan)) if self.log_levels else levels

    def locations(self, shifted: bool = True) -> Array:
        """`(n, d + 1)`: each entry's horizontal coordinates and its level."""
        parts = []
        for field in self.fields:
            level, cell = field.valid.nonzero()
            levels = self.positions(field) if shifted or not field.vertical else field.levels
            parts.append(np.column_stack([field.mesh.sites[cell], levels[level]]))
        return np.concatenate(parts)

    def positions(self, field: Field) -> Array:
        """Where a variable's levels lie among the others'."""
        scales = {other.scale for other in self.fields if other.vertical or other.scale.kind == "pressure"}
        return (
            field.positions
            if field.vertical or (field.scale in scales and len(field.levels))
            else np.array([self.surface])
        )

    def geometry(self, vertical_scale: float | None = None) -> Geometry:
        """Distances, in km on a sphere. A unit of level counts as `vertical_scale`; by default as nothing."""
        sites = self.locations()
        if vertical_scale is None:
            sites = sites[:, :-1]
        elif len(units := {field.scale.units for field in self.fields if field.vertical}) != 1:
            found = f"levels in {' and '.join(sorted(units))}" if units else "no levels"
            raise InputError(
                f"the variables have {found}, so no vertical distance: leave vertical_radius out"
            )
        layers = sum(len(field.valid) for field in self.fields)
        for variables in (layers, len(self.fields), 1):  # Sites that repeat are searched once.
            first = sites[: len(sites) // variables]
            if np.array_equal(np.tile(first, (variables, 1)), sites):
                break
        mesh = self.fields[0].mesh
        if vertical_scale is None:
            return mesh.geometry(first, variables)
        heights = self.heights(first[:, -1])
        return Layered(mesh.geometry(first[:, :-1]), heights, scale=vertical_scale, variables=variables)

    def unflatten(self, x: Tensor) -> dict[str, Tensor]:
        """States `(..., n)` as variables `(..., levels or 1, *grid)`, with NaN in the masked cells."""
        variables = {}
        for field, part in zip(self.fields, x.split(self.sizes, -1), strict=True):
            if not field.valid.all():
                full = part.new_full((*part.shape[:-1], field.valid.size), math.nan)
                part = full.index_copy(-1, torch.from_numpy(np.flatnonzero(field.valid)).to(x.device), part)
            variables[field.name] = part.unflatten(-1, (-1, *field.mesh.shape))
        return variables

    def describe(self) -> str:
        (count, size), times = self.members.shape, dict.fromkeys(filter(None, self.model.files.times))
        lines = [f"{count} member(s) in {len(self.paths)} file(s) from {self.paths[0]}, {size:,} values each"]
        lines.append(f"  read by: {self.model.label}" + (f"; valid at {some(times, 4)}" if times else ""))
        for field in self.fields:
            shape = (*field.levels.shape * bool(field.vertical), *field.mesh.shape)
            text = f"  {field.name}: {' x '.join(map(str, shape))}; {field.mesh.describe()}"
            if field.vertical:
                text += f", {field.vertical} {field.levels[0]:g} to {field.levels[-1]:g} {field.scale.units}"
            elif any(other.vertical for other in self.fields):
                text += f", placed at level {self.positions(field)[0]:g}"
            text = text.rstrip() + (f"; {masked:,} masked" if (masked := int((~field.valid).sum())) else "")
            limits = zip(("least", "most"), self.bounds[field.name], strict=True)
            lines.append(
                text + "".join(f"; at {word} {limit:g}" for word, limit in limits if math.isfinite(limit))
            )
        lines += [f"  left out, {reason}: {some(names)}" for reason, names in self.left_out.items() if names]
        return "\n".join(lines)

    def settled(self, members: Tensor) -> Settled:
        """Other `members` `(N, n)` within their bounds, and with the variables that the model derives from them."""
        states = check_values("members", members).detach().to("cpu", torch.float64)
        if states.shape != self.members.shape:
            raise InputError(f"members has shape {tuple(states.shape)}: give {tuple(self.members.shape)}")
        variables, bounded = self.unflatten(states), {}
        for name, (low, high) in self.bounds.items():
            if count := int(((variables[name] < low) | (variables[name] > high)).sum()):
                variables[name], bounded[name] = variables[name].clamp(low, high), count
        own = dict(zip(self.names, self.fields, strict=True))
        variables |= self.model.balance(variables)
        changes = [
            Variable(field, values.reshape(len(states), *field.valid.shape).numpy())
            for name, values in variables.items()
            for field in [own.get(name) or self.model.variable(name).field]
        ]
        for field, values in changes:
            if not np.isfinite(values[:, field.valid]).all():
                raise InputError(
                    f"the analysis gives no finite {field.name}: check the observations and their errors"
                )
        return Settled(_flattened(changes[: len(own)]), changes, bounded)

    def write(
        self,
        members: Tensor,
        folder: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        overflow: str = "error",
    ) -> dict[str, int]:
        """Copy the files into `folder` with other `members` `(N, n)`, `settled`. None appears before all are whole.

        Args:
            members: The new states.
            folder: Made if need be.
            overwrite: Whether to replace files that exist. The files that were read are never replaced.
            overflow: `error` or `clip`, for values beyond a variable's packing or valid range.

        Returns:
            The number of clipped values of each variable.
        """
        changes, targets = self.settled(members).changes, self.model.files.targets(folder)
        require_free(targets, self.paths, overwrite)
        with staged(targets) as copies:
            return copied(self.model.files, copies, changes, overflow)


def copied(files: Files, copies: Sequence[Path], changes: list[Variable], overflow: str) -> dict[str, int]:
    check_choice("overflow", overflow, ("error", "clip"))
    clipped = Counter[str]()
    for number, copy in enumerate(copies):
        clipped.update(files.copy(number, copy, changes, overflow))
    return dict(clipped)


def _flattened(variables: Sequence[Variable]) -> Tensor:
    parts = [x.reshape(len(x), -1) if field.valid.all() else x[:, field.valid] for field, x in variables]
    return torch.from_numpy(np.concatenate(parts, axis=-1)).contiguous()


def read_fields(
    paths: Paths,
    *,
    time: Any = None,
    variables: str | Sequence[str] | None = None,
    names: Mapping[str, str | None] | None = None,
    standard_names: Mapping[str, str] | None = None,
    mask: Any = None,
    bounds: Mapping[str, Sequence[float | None]] | None = None,
    periodic: str | Sequence[str] | Mapping[str, float | None] | None = None,
    surface: float | None = None,
    log_levels: bool = False,
) -> Fields:
    """Read the members in a model's netCDF files. The model is recognised from the first.

    Args:
        paths: A file, a pattern or a list of them. Each file is a member, or has a dimension of members.
        time: Which time of files that hold several: a date, or a number. That is the value of a coordinate
            without dates, and otherwise the position from 0.
        variables: By default the model's prognostic ones, or for an unknown model all real-valued ones on the
            grid that differ between the members.
        names: The file's names for `latitude`, `longitude`, `x`, `y`, `level`, `member` and `time`, if not evident.
            The `level` may be a variable that gives the pressure or height of every cell.
        standard_names: The CF standard names of variables that the file gives none, such as `{"u": "x_wind"}`.
        mask: The value that marks land in every member; or a variable that is 0 there, as `"NAME"` or
            `"FILE:NAME"`; or those by variable. False says that zeros are data.
        bounds: `[lowest, highest]` by variable, with None for an open end. They replace those of the model.
        periodic: Which of `x` and `y` wrap, or their periods by name. Global longitudes wrap by themselves.
        surface: The level of variables that have none; by default the one nearest to the ground or sea surface.
        log_levels: Interpolate and localize in the logarithm of the level.
    """
    given = {check_choice("names", role, ROLES): str(name) for role, name in (names or {}).items() if name}
    periods = dict(periodic) if isinstance(periodic, Mapping) else dict.fromkeys(listed(periodic or []))
    for axis in periods:
        check_choice("periodic", axis, ("x", "y"))
    files = Files(find_files(paths), given, periods, time)
    model, first = (
        FileModel.of(files, _by_name("standard_names", standard_names, files.variables)),
        files.paths[0],
    )
    asked = sorted({str(name) for name in listed(variables or [])})
    wanted = asked or sorted(model.state() or model.candidates())
    if not wanted:
        raise InputError(
            f"{first} has no real-valued variable on a known grid: give variables, and names.latitude "
            f"and names.longitude or names.x and names.y, out of {', '.join(files.variables)}"
        )
    masks = _by_name("mask", mask, wanted) if isinstance(mask, Mapping) else dict.fromkeys(wanted, mask)
    states = [
        found
        for own in model.load(wanted)
        if (found := _masked(own, masks.get(own.field.name), files, bool(asked)))
    ]
    left_out = {"as all is masked": sorted(set(wanted) - {field.name for field, _ in states})}
    if not asked and not model.state():
        same = [field.name for field, x in states if not (x != x[0])[:, field.valid].any()]
        left_out["as they have no coordinates (see names)"] = model.unplaced
        if len(same) < len(states):
            left_out["as the members agree"] = same
            states = [own for own in states if own.field.name not in same]
    if not states:
        raise InputError(f"every value in {first} is masked: give files that the model has filled")
    fields = tuple(field for field, _ in states)
    if len({(field.mesh.spherical, len(field.mesh.names)) for field in fields}) > 1:
        raise InputError(f"{first} has grids of different kinds: give variables of one kind")
    if surface is None:
        surface = next((model.ground(field) for field in fields if field.vertical), 1.0)
    surface = check_constant("surface", surface)
    if log_levels and (surface <= 0 or any(field.vertical and (field.levels <= 0).any() for field in fields)):
        raise InputError(f"log_levels needs levels above 0, unlike those of {first}: leave it out")
    limits = {field.name: model.bounds(field) for field in fields}
    limits |= {name: _limits(name, pair) for name, pair in _by_name("bounds", bounds, list(limits)).items()}
    if mask is None and not model.state():
        warn_of_land(states, [limits[field.name][0] == 0 for field in fields])
    return Fields(_flattened(states), fields, model, surface, bool(log_levels), limits, left_out)


def _masked(variable: Variable, mask: Any, files: Files, asked: bool) -> Variable | None:
    """With only the cells that every member has; None for an empty variable that was not asked for."""
    field, values = variable
    if field.member is None and max(files.counts) > 1:
        raise InputError(
            f"{field.name} in {files.paths[0]} lacks the dimension of members: leave it out of variables"
        )
    present: Any = np.isfinite(values) & field.valid
    if mask is not None and mask is not False:
        present &= unmasked(variable, mask, files.paths[0])
    if (valid := present.all(0)).any():
        return Variable(dataclasses.replace(field, valid=valid), values)
    if asked or present.any():
        path = np.repeat(np.array(files.paths), files.counts)[present.sum((1, 2)).argmin()]
        raise InputError(f"{field.name} has no values in {path}: replace it, or leave it out of variables")
    return None


def _by_name(key: str, value: Any, names: Sequence[str]) -> dict[str, Any]:
    if not isinstance(value, Mapping | None):
        raise InputError(f"{key}={value} is not valid: give {{name:value,...}} by variable")
    return {check_choice(f"a variable of {key}", name, names): entry for name, entry in (value or {}).items()}


def _limits(name: str, pair: Any) -> tuple[float, float]:
    ends = listed(pair)
    if len(ends) == 2 and all(end is None or isinstance(end, int | float) for end in ends):
        low, high = (-math.inf if ends[0] is None else ends[0]), (math.inf if ends[1] is None else ends[1])
        if low < high:
            return float(low), float(high)
    raise InputError(f"the bounds of {name} are {pair}: give [lowest,highest], with null for an open end")
