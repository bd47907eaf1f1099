"""Which dimensions of a netCDF variable are horizontal, vertical, time and members."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchda.errors import InputError
from torchda.offline.levels import Scale
from torchda.offline.meshes import Array, Mesh, unwrapped
from torchda.offline.packing import text_of, values_of
from torchda.offline.times import Time, record_of, times_along

ROLES = ("latitude", "longitude", "x", "y", "level", "member", "time")
_NAMES = {
    "latitude": {"lat", "lats", "latitude", "nav_lat", "xlat", "lat_rho"},
    "longitude": {"lon", "lons", "long", "longitude", "nav_lon", "xlong", "lon_rho"},
    "member": {"member", "members", "ensemble", "ens", "realization", "number", "ensemble_member", "mem"},
    "time": {"time", "times", "t", "valid_time", "time_counter", "ocean_time", "step"},
    "level": {"level", "levels", "lev", "z", "k", "depth", "height", "plev", "layer", "sigma"},
}
_UNITS = {"latitude": ("degreenorth", "degreen"), "longitude": ("degreeeast", "degreee")}
_TIME = re.compile(
    r"(.*_)?(n_?)?time_?(s|steps?|index|\d+)?|nt|dates?|hours?|days?|months?|years?", re.IGNORECASE
)
# These describe the grid, and are no part of a state.
_METRICS = re.compile(r"^cell_|^surface_altitude$|^sea_floor_depth|_binary_mask$")


@dataclass(frozen=True, eq=False)
class Field:
    """One variable of a model's state.

    Attributes:
        name: In the file.
        dims: Its dimensions in the file.
        member: The dimension of the members, if it has one.
        mesh: Its horizontal grid.
        vertical: The dimension of its levels, if it has one.
        levels: Their coordinate, or 0, 1, ... if the file gives none. Without them, the one level that the file
            gives for the variable, if it does.
        scale: What that coordinate measures.
        valid: `(levels or 1, cells)`: the cells that are part of the state.
        time: The dimension of its times, if it has one.
        units: As in the file.
        standard_name: Its CF name, or "".
        shift: Added to `levels` where distances are measured, for a variable that lies between the others' levels.
    """

    name: str
    dims: tuple[str, ...]
    member: str | None
    mesh: Mesh
    vertical: str | None
    levels: Array
    scale: Scale
    valid: Array
    time: str | None = None
    units: str = ""
    standard_name: str = ""
    shift: float = 0.0

    @property
    def positions(self) -> Array:
        return self.levels + self.shift

    def at(self, record: int) -> tuple[slice, ...]:
        """The part of the file's array that holds one time."""
        return tuple(slice(record, record + 1) if dim == self.time else slice(None) for dim in self.dims)

    def arranged(self, array: Array) -> Array:
        """A view of one time of the file's array as `(members, levels, *mesh.shape)`."""
        order = [self.dims.index(dim) for dim in (self.member, self.vertical, *self.mesh.dims) if dim]
        array = array.transpose(*(axis for axis in range(array.ndim) if axis not in order), *order)
        array = array[(0,) * (array.ndim - len(order))]
        array = array if self.member else array[None]
        return array if self.vertical else array[:, None]

    def matches(self, other: "Field") -> bool:
        mine, theirs = ((field.levels, *field.mesh.coordinates) for field in (self, other))
        return len(mine) == len(theirs) and all(map(same_coordinates, mine, theirs))


def same_coordinates(a: Array, b: Array) -> bool:
    """Whether they agree to single precision."""
    rounding = 2 * np.finfo(np.float32).eps * np.abs(np.nan_to_num(a)).max(initial=0)
    return a.shape == b.shape and np.allclose(a, b, rtol=0, atol=rounding, equal_nan=True)


class Layout:
    """Reads the structure of one open file. `names` gives a role's name where the file does not mark it."""

    def __init__(
        self, dataset: Any, path: Any, names: Mapping[str, str], periodic: Mapping[str, float | None]
    ) -> None:
        self.dataset, self.record = dataset, 0
        self._texts: dict[tuple[str, str], str] = {}
        self.variables, self.path, self.names, self.periodic = dataset.variables, path, names, periodic
        self.sizes = {name: len(dim) for name, dim in dataset.dimensions.items()}
        for role, name in names.items():
            if name not in self.variables and name not in self.sizes:
                raise InputError(
                    f"{path} has no {name!r} for names.{role}: it has {', '.join(self.variables)}"
                )
        self.roles = {role: [v for v in self.variables if self._is(v, role)] for role in ROLES[:4]}
        self.member = next((dim for dim in self.sizes if self._is(dim, "member")), None)
        self.time: str | None = None
        self._meshes: dict[tuple[str, ...], Mesh] = {}

    def select(self, time: Any) -> list[Time]:
        """Choose the time that `field` speaks of, and give that of each member."""
        members = self.sizes[self.member] if self.member else 1
        used = {dim for name in self._real() for dim in self.variables[name].dimensions}
        axes = [dim for dim in self.sizes if dim in used and self._is(dim, "time")]
        if not axes:
            times = times_along(self.dataset, self.member)
            if not any(isinstance(own, str) for own in times):
                times = times_along(self.dataset, None) * members
            if time is not None and any(times):
                record_of(sorted(set(times), key=str), time, self.path)
            return times
        self.time = max(axes, key=self.sizes.__getitem__)
        times = times_along(self.dataset, self.time)
        self.record = record_of(times, time, self.path)
        return [times[self.record]] * members

    def candidates(self) -> list[str]:
        """The real-valued variables on a horizontal grid, other than coordinates."""
        return [name for name in self._real() if self._horizontal(name) and self._is_state(name)]

    def unplaced(self) -> list[str]:
        """Those that seem to be fields, and have no coordinates."""
        return [
            name
            for name in self._real()
            if not self._horizontal(name) and self._is_state(name) and len(self._dims(name)) > 1
        ]

    def _real(self) -> list[str]:
        skipped = {*self.sizes, *self.names.values(), *(name for v in self.roles.values() for name in v)}
        for name in self.variables:
            skipped.update(self._text(name, "coordinates").split(), self._text(name, "bounds").split())
        return [
            name
            for name, variable in self.variables.items()
            if name not in skipped
            and (_kind(variable) == "f" or (_kind(variable) in "iu" and self._text(name, "scale_factor")))
        ]

    def _is_state(self, name: str) -> bool:
        own = self.member is None or self.member in self.variables[name].dimensions
        return own and not _METRICS.search(self._text(name, "standard_name"))

    def field(self, name: str, mesh: Mesh | None = None, level: str | None = None) -> Field:
        """A variable, on a `mesh` and with a `level` coordinate that its model knows, or else as the file has it."""
        if name not in self.variables or _kind(self.variables[name]) not in "iuf":
            known = ", ".join(self.candidates())
            raise InputError(f"{self.path} has no numeric variable {name!r}: choose variables from {known}")
        dims, coordinates = self.variables[name].dimensions, self._horizontal(name)
        if not coordinates and mesh is None:
            raise InputError(
                f"{name} in {self.path} has no horizontal coordinates: leave it out of variables, or give "
                "names.latitude and names.longitude, or names.x and names.y"
            )
        if mesh is None:
            mesh = self._meshes[coordinates] = self._meshes.get(coordinates) or self._mesh(coordinates)
        others = [dim for dim in dims if dim not in (*mesh.dims, self.member, self.time)]
        single, others = (
            [dim for dim in others if self.sizes[dim] == 1],
            [d for d in others if self.sizes[d] != 1],
        )
        for dim in others:
            if self._is(dim, "time") or not self.sizes[dim]:
                raise InputError(
                    f"{self.path} has {self.sizes[dim]} entries along {dim}: give files of one time"
                )
        if len(others) > 1:
            raise InputError(
                f"{name} in {self.path} has the dimensions {' and '.join(others)} besides its grid: name that "
                "of the members with names.member, or leave it out of variables"
            )
        valid: Any = np.isfinite(mesh.sites)[None].all(-1)
        member, time = (dim if dim in dims else None for dim in (self.member, self.time))
        units, standard = self._text(name, "units"), self._text(name, "standard_name")
        field = Field(name, dims, member, mesh, None, np.zeros(0), Scale(), valid, time, units, standard)
        return self._with_levels(field, others[0], level) if others else self._with_level(field, single)

    def _with_levels(self, field: Field, dim: str, level: str | None) -> Field:
        listed = self._text(field.name, "coordinates").split()
        options = [level, self.names.get("level"), dim, *listed]
        name = next((v for v in options if v in self.variables and self._dims(v) == (dim,)), None)
        scale = Scale() if name is None else Scale.of(self.variables[name])
        marked = scale.kind or scale.from_top or any(self._is(v, "level") for v in (dim, name or dim))
        if self.dataset.dimensions[dim].isunlimited() and not marked:
            raise InputError(
                f"{dim} in {self.path} may be times, levels or members: give names.time={dim}, "
                f"names.level={dim} or names.member={dim}"
            )
        levels = np.arange(float(self.sizes[dim])) if name is None else self._axis(name, self._values(name))
        valid = field.valid.repeat(len(levels), 0)
        return dataclasses.replace(field, vertical=dim, levels=levels, scale=scale, valid=valid)

    def _with_level(self, field: Field, dims: list[str]) -> Field:
        """With the one level that a dimension of length one, or a scalar coordinate, gives."""
        for name in (*dims, *self._text(field.name, "coordinates").split()):
            variable = self.variables.get(name)
            if variable is not None and variable.size == 1 and _kind(variable) in "iuf":
                if (scale := Scale.of(variable)).kind:
                    return dataclasses.replace(field, levels=values_of(variable).ravel(), scale=scale)
        return field

    def _horizontal(self, name: str) -> tuple[str, ...]:
        dims, listed = set(self.variables[name].dimensions), self._text(name, "coordinates").split()

        def find(role: str) -> str:
            found = [v for v in self.roles[role] if self._dims(v) and set(self._dims(v)) <= dims]
            return min(found, key=lambda v: (v != self.names.get(role), v not in listed), default="")

        latitude, longitude, x, y = map(find, ROLES[:4])
        if latitude and longitude and "x" not in self.names:
            return latitude, longitude
        if x and (y or not self.roles["y"]) and not self._is(x, "longitude"):
            return (y, x) if y else (x,)
        return ()

    def _mesh(self, names: tuple[str, ...]) -> Mesh:
        spherical = names[0] in self.roles["latitude"] and "x" not in self.names
        dims, values = [self._dims(name) for name in names], [self._values(name) for name in names]
        if spherical and (np.abs(values[0]) > 90).any():
            raise InputError(f"{names[0]} in {self.path} is beyond ±90: check names.latitude")
        if spherical and self._text(names[0], "units").lower().startswith("rad"):
            raise InputError(f"{names[0]} in {self.path} is in radians: convert it to degrees")
        if self.periodic and (spherical or len(dims[0]) > 1 or (len(names) == 1 and "y" in self.periodic)):
            raise InputError(
                f"periodic is for 1-D x and y, and {self.path} has {', '.join(names)}: leave it out"
            )
        if len(names) == len(dims[0]) == 2 and set(dims[0]) == set(dims[1]):
            second = values[1] if dims[0] == dims[1] else values[1].T
            return Mesh(names, dims[0], (values[0], second), spherical, (0.0, 0.0))
        if any(len(dim) != 1 for dim in dims) or len(set(dims)) < len(dims):
            raise InputError(
                f"{' and '.join(names)} in {self.path} do not span a grid: give 1-D coordinates along "
                "different dimensions, or 2-D ones"
            )
        periods = [0.0, 360.0] if spherical else list(map(self._period, "yx"[-len(names) :], values))
        axes = tuple(map(self._axis, names, values, periods))
        return Mesh(names, tuple(dim[0] for dim in dims), axes, spherical, tuple(periods))

    def _period(self, role: str, axis: Array) -> float:
        if role not in self.periodic:
            return 0.0
        period, steps = self.periodic[role], np.abs(np.diff(axis))
        if period is None and len(steps) and np.ptp(steps) <= 0.01 * steps.mean():
            return float(len(axis) * steps.mean())
        if not isinstance(period, int | float) or not np.ptp(axis) <= period < np.inf:
            raise InputError(
                f"the period of {role} in {self.path} is not clear: give periodic={{{role}:PERIOD}}, "
                f"of at least {np.ptp(axis):g}"
            )
        return float(period)

    def _axis(self, name: str, values: Array, period: float = 0.0) -> Array:
        steps = np.diff(unwrapped(values, period))
        if not np.isfinite(values).all() or not ((steps > 0).all() or (steps < 0).all()):
            raise InputError(f"{name} in {self.path} has gaps or is not in order: make it rise or fall")
        return values

    def _dims(self, name: Any) -> tuple[str, ...]:
        """Those of a coordinate, without time and members."""
        dims: Sequence[str] = self.variables[name].dimensions
        return tuple(dim for dim in dims if dim != self.member and not self._is(dim, "time"))

    def _values(self, name: str) -> Array:
        variable, kept = self.variables[name], self._dims(name)
        if _kind(variable) not in "iuf" or not variable.size:
            raise InputError(f"{name} in {self.path} holds no numbers: give a numeric coordinate")
        chosen = {self.time: self.record} | dict.fromkeys(kept, slice(None))
        return values_of(variable)[tuple(chosen.get(dim, 0) for dim in variable.dimensions)]

    def _text(self, name: str, attribute: str) -> str:
        if (name, attribute) not in self._texts:
            self._texts[name, attribute] = text_of(self.variables.get(name), attribute)
        return self._texts[name, attribute]

    def _is(self, name: str, role: str) -> bool:
        if name in self.names.values():
            return name == self.names.get(role)
        # A staggered grid has latitudes and longitudes of its own, beside those that are named.
        if role in self.names and role not in ("latitude", "longitude"):
            return False
        units, standard = self._text(name, "units").lower(), self._text(name, "standard_name")
        return (
            name.lower() in _NAMES.get(role, {role})
            or standard in (role, f"projection_{role}_coordinate", {"member": "realization"}.get(role))
            or units.replace("degrees", "degree").replace("_", "").replace(" ", "") in _UNITS.get(role, ())
            or self._text(name, "axis").lower() == {"time": "t", "level": "z"}.get(role, role)
            or (role == "time" and (" since " in units or bool(_TIME.fullmatch(name))))
        )


def _kind(variable: Any) -> str:
    return variable.datatype.kind if isinstance(variable.datatype, np.dtype) else "O"
