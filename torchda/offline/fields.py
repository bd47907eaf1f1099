"""A model's netCDF files as state vectors, and state vectors as copies of those files."""

import dataclasses
import os
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.errors import InputError
from torchda.io.observations.source import listed
from torchda.io.optional import require
from torchda.localization.geometry import Geometry
from torchda.localization.layered import Layered
from torchda.offline.layout import ROLES, Field, Layout
from torchda.offline.meshes import Array
from torchda.offline.packing import Packing, opened, values_of
from torchda.offline.paths import Paths, find_files, require_free, staged
from torchda.settings import checked, chosen, constant


@dataclass(frozen=True, eq=False)
class Fields:
    """The states in a model's files.

    A state holds the variables in the order of their names. Each runs over level, then latitude or y, then
    longitude or x, without the cells that are masked in any member. A 2-D grid keeps the file's order.

    Attributes:
        members: `(N, n)`, in float64.
        fields: Each variable's grid and mask.
        paths: The files.
        counts: The number of members in each.
        surface: The level at which localization places the variables that have none.
        log_levels: Whether interpolation and distances use the logarithm of the level.
    """

    members: Tensor
    fields: tuple[Field, ...]
    paths: tuple[Path, ...]
    counts: tuple[int, ...]
    surface: float
    log_levels: bool

    @property
    def names(self) -> list[str]:
        return [field.name for field in self.fields]

    @property
    def sizes(self) -> list[int]:
        return [int(field.valid.sum()) for field in self.fields]

    def heights(self, levels: Array) -> Array:
        """The vertical coordinate in which to interpolate and measure."""
        return np.log(np.where(levels > 0, levels, np.nan)) if self.log_levels else levels

    def locations(self) -> Array:
        """`(n, d + 1)`: each entry's horizontal coordinates and its level."""
        parts = []
        for field in self.fields:
            level, cell = field.valid.nonzero()
            levels = field.levels if field.vertical else np.array([self.surface])
            parts.append(np.column_stack([field.mesh.sites[cell], levels[level]]))
        return np.concatenate(parts)

    def geometry(self, vertical_scale: float | None = None) -> Geometry:
        """Distances, in km on a sphere. A unit of level counts as `vertical_scale`; by default as nothing."""
        sites = self.locations()
        if vertical_scale is None:
            sites = sites[:, :-1]
        elif len(units := {field.level_units for field in self.fields if field.vertical}) != 1:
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

    def describe(self) -> str:
        count, size = self.members.shape
        lines = [f"{count} member(s) in {len(self.paths)} file(s) from {self.paths[0]}, {size:,} values each"]
        for field in self.fields:
            shape = (*field.levels.shape * bool(field.vertical), *field.mesh.shape)
            text = f"  {field.name}: {' x '.join(map(str, shape))}; {field.mesh.describe()}"
            if field.vertical:
                text += f", {field.vertical} {field.levels[0]:g} to {field.levels[-1]:g} {field.level_units}"
            elif any(other.vertical for other in self.fields):
                text += f", placed at level {self.surface:g}"
            masked = int((~field.valid).sum())
            lines.append(text.rstrip() + (f"; {masked:,} masked" if masked else ""))
        return "\n".join(lines)

    def targets(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Where `write` puts each file: under its own name, and its own folder if names repeat."""
        if len({path.name for path in self.paths}) == len(self.paths):
            return [Path(folder, path.name) for path in self.paths]
        paths = [Path(os.path.abspath(path)) for path in self.paths]
        common = os.path.commonpath(paths)
        return [Path(folder, path.relative_to(common)) for path in paths]

    def write(
        self,
        members: Tensor,
        folder: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        overflow: str = "error",
    ) -> dict[str, int]:
        """Copy the files into `folder` with other `members` `(N, n)`. None appears before all are whole.

        Args:
            members: The new states.
            folder: Made if need be.
            overwrite: Whether to replace files that exist. The files that were read are never replaced.
            overflow: `error` or `clip`, for values beyond a variable's packing or valid range.

        Returns:
            The number of clipped values of each variable.
        """
        chosen("overflow", overflow, ("error", "clip"))
        states = checked("members", members).detach().to("cpu", torch.float64)
        if states.shape != self.members.shape:
            raise InputError(f"members has shape {tuple(states.shape)}: give {tuple(self.members.shape)}")
        targets, clipped = self.targets(folder), dict.fromkeys(self.names, 0)
        require_free(targets, self.paths, overwrite)
        with staged(targets) as copies:
            for path, copy, rows in zip(self.paths, copies, states.split(list(self.counts)), strict=True):
                shutil.copyfile(path, copy)
                with require("netCDF4").Dataset(os.path.abspath(copy), "r+") as dataset:
                    dataset.set_auto_maskandscale(False)
                    for field, values in zip(self.fields, rows.split(self.sizes, dim=-1), strict=True):
                        clipped[field.name] += _store(
                            dataset[field.name], field, values.numpy(), overflow, path
                        )
        return clipped


def _store(variable: Any, field: Field, values: Array, overflow: str, path: Path) -> int:
    packing, stored = Packing(variable), variable[...]
    packed, beyond = packing.pack(values)
    if beyond.any() and overflow == "error":
        raise InputError(
            f"{field.name} reaches {values[beyond][0]:g}, and {path} can hold {packing.describe()}: "
            "widen its packing or valid range, or give overflow=clip"
        )
    view = field.arranged(stored)
    view[:, field.valid.reshape(view.shape[1:])] = packed
    variable[...] = stored
    return int(beyond.sum())


def read_fields(
    paths: Paths,
    *,
    variables: str | Sequence[str] | None = None,
    names: Mapping[str, str | None] | None = None,
    periodic: str | Sequence[str] | Mapping[str, float | None] | None = None,
    surface: float | None = None,
    log_levels: bool = False,
) -> Fields:
    """Read the members in netCDF files of one time each.

    Args:
        paths: A file, a pattern or a list of them. Each file is a member, or has a dimension of members.
        variables: By default all real-valued ones on the grid, but for those that are equal in all members.
        names: The file's names for `latitude`, `longitude`, `x`, `y`, `level` and `member`, if not evident.
        periodic: Which of `x` and `y` wrap, or their periods by name. Global longitudes wrap by themselves.
        surface: The level of variables that have none; by default the highest pressure, or that nearest to 0.
        log_levels: Interpolate and localize in the logarithm of the level.
    """
    files = find_files(paths)
    given = {chosen("names", role, ROLES): str(name) for role, name in (names or {}).items() if name}
    periods = dict(periodic) if isinstance(periodic, Mapping) else dict.fromkeys(listed(periodic or []))
    for axis in periods:
        chosen("periodic", axis, ("x", "y"))
    wanted = sorted({str(name) for name in listed(variables or [])})
    fields: list[Field] = []
    arrays: dict[str, list[Array]] = {}
    for path in files:
        with opened(path) as dataset:
            layout = Layout(dataset, path, given, periods)
            wanted = wanted or sorted(layout.candidates())
            if not wanted:
                raise InputError(
                    f"{path} has no real-valued variable on a known grid: give variables, and names.latitude "
                    f"and names.longitude or names.x and names.y, out of {', '.join(dataset.variables)}"
                )
            found = [layout.field(name) for name in wanted]
            fields = fields or found
            for first, field in zip(fields, found, strict=True):
                if field.dims != first.dims or not first.matches(field):
                    raise InputError(
                        f"{field.name} has another grid in {path} than in {files[0]}: use one grid"
                    )
                values = field.arranged(values_of(dataset[field.name]))
                arrays.setdefault(field.name, []).append(values.reshape(len(values), *field.valid.shape))
    counts = tuple(map(len, arrays[wanted[0]]))
    states = {}
    for field in fields:
        values = np.concatenate(arrays.pop(field.name))
        present: Any = np.isfinite(values) & field.valid
        if not (valid := present.all(0)).any():
            if variables or present.any():
                path = np.repeat(np.array(files), counts)[present.sum((1, 2)).argmin()]
                raise InputError(
                    f"{field.name} has no values in {path}: replace it, or leave it out of variables"
                )
            continue
        states[dataclasses.replace(field, valid=valid)] = values[:, valid]
    if not variables:
        states = {field: x for field, x in states.items() if (x != x[0]).any()} or states
    if not states:
        raise InputError(f"every value in {files[0]} is masked: give files that the model has filled")
    if len({(field.mesh.spherical, len(field.mesh.names)) for field in states}) > 1:
        raise InputError(f"{files[0]} has grids of different kinds: give variables of one kind")
    if surface is None:
        surface = next((field.ground for field in states if field.vertical), 1.0)
    surface = constant("surface", surface)
    if log_levels and (surface <= 0 or any((field.levels <= 0).any() for field in states)):
        raise InputError(f"log_levels needs levels above 0, unlike those of {files[0]}: leave it out")
    members = torch.from_numpy(np.concatenate(list(states.values()), axis=-1)).contiguous()
    return Fields(members, tuple(states), tuple(files), counts, surface, bool(log_levels))
