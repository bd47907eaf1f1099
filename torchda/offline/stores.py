"""What the dimensions of one file of states mean, and slices of it along time."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchda.errors import InputError
from torchda.io.optional import require
from torchda.offline.layout import Layout
from torchda.offline.meshes import Array
from torchda.offline.packing import Packing, opened, values_of

SERIES, TIME, VARIABLE = _ROLES = "series", "time", "variable"
_TIMES = {"time", "times", "t", "valid_time", "time_counter", "ocean_time", "date", "cycle"}
_SERIES = {"series", "trajectory", "trajectories", "sample", "run", "repeat", "batch"}
_CALENDARS = ("", "standard", "gregorian", "proleptic_gregorian")
Span = tuple[int, int, int]  # A series, a first time, and the time after the last.


class Store:
    """One file.

    Attributes:
        sizes: Of its dimensions, by their role or else their name.
        axes: The coordinates along the grid's axes, in the grid's order.
        circles: The axes that go round the globe.
    """

    path: Path
    names: list[str]
    units: list[str]
    sizes: dict[str, int]
    axes: dict[str, Array]
    circles: Sequence[str] = ()
    times: np.ndarray | None = None

    def read(self, spans: Sequence[Span]) -> list[Array]:
        """For each span `(times, variables, *shape)` in float64, NaN where missing."""
        raise NotImplementedError

    def _size(self, labels: Sequence[str], shape: Sequence[int]) -> None:
        if len(labels) != len(shape) or len(set(labels)) < len(labels) or TIME not in labels:
            raise InputError(
                f"the dimensions of {self.path}, of shape {tuple(shape)}, are not clear: name each once, one of "
                "them time, as in truth.axes=[series,time,x] or [time,variable,y,x]"
            )
        if not all(shape):
            raise InputError(f"{self.path} is empty, with the shape {tuple(shape)}: give a file of states")
        self.sizes = dict(zip(labels, shape, strict=True))

    def _slice(self, array: Any, labels: Sequence[str], span: Span) -> Array:
        picks = {SERIES: span[0], TIME: slice(*span[1:])}
        order = [label for label in (TIME, VARIABLE, *self.axes) if label in labels]
        values = np.asarray(array[tuple(picks.get(k, slice(None) if k in order else 0) for k in labels)])
        kept = [label for label in labels if label in order]
        values = values.transpose([kept.index(label) for label in order])
        return values.reshape(len(values), -1, *([len(axis) for axis in self.axes.values()] or [1]))

    def _variable_names(self, given: Sequence[str] | None) -> list[str]:
        count = self.sizes.get(VARIABLE, 1)
        if given and len(given) != count:
            raise InputError(f"{self.path} holds {count} variable(s): give as many names, or none")
        return list(given or (["field"] if count == 1 else [f"field{k}" for k in range(count)]))


class _NumPy(Store):
    def __init__(self, path: Path, variables: Sequence[str] | None, axes: Sequence[str] | None) -> None:
        self.path = path
        array = self._mapped()
        if array.dtype.kind not in "fiu":
            raise InputError(f"{path} holds values of type {array.dtype}: give real numbers")
        self._size(axes or (TIME, "x")[: array.ndim], array.shape)
        self.names = self._variable_names(variables)
        self.units = [""] * len(self.names)
        self.axes = {name: np.arange(float(n)) for name, n in self.sizes.items() if name not in _ROLES}

    def _mapped(self) -> Any:
        try:
            return np.load(self.path, mmap_mode="r")
        except Exception as error:  # A damaged header can fail in any way.
            raise InputError(f"cannot read {self.path}: give a whole .npy file of numbers") from error

    def read(self, spans: Sequence[Span]) -> list[Array]:
        array = self._mapped()
        return [self._slice(array, list(self.sizes), span).astype(np.float64) for span in spans]


class _NetCDF(Store):
    def __init__(self, path: Path, variables: Sequence[str] | None, axes: Sequence[str] | None) -> None:
        self.path = path
        with opened(path) as dataset:
            layout = Layout(dataset, path, {}, {})
            self._fields = self._chosen(dataset, layout, variables)
            first = dataset[self._fields[0]]
            labels = axes or [_role(dataset, layout, dim) for dim in first.dimensions]
            self._size(labels, first.shape)
            self._labels = dict(zip(first.dimensions, labels, strict=True))
            stacked = self._variable_names(None) if self.sizes.get(VARIABLE, 1) > 1 else [""]
            self.names = [f + tail.replace("field", "_") for f in self._fields for tail in stacked]
            self.units = [_text(dataset[field], "units") for field in self._fields for _ in stacked]
            self.times = _times(dataset, first.dimensions[list(labels).index(TIME)], path)
            self._place(dataset, layout)

    def _chosen(self, dataset: Any, layout: Layout, given: Sequence[str] | None) -> list[str]:
        described = {*dataset.dimensions, *layout.roles["latitude"], *layout.roles["longitude"]}
        for variable in dataset.variables.values():
            described.update(_text(variable, "coordinates").split(), _text(variable, "bounds").split())
        ranks = {
            name: variable.ndim
            for name, variable in dataset.variables.items()
            if name not in described and _numeric(variable) and not _is_time(name, variable)
        }
        names = list(given or [name for name, rank in ranks.items() if rank == max(ranks.values())])
        if not names or not set(names) <= ranks.keys():
            raise InputError(
                f"{self.path} has no field {min(set(names) - ranks.keys(), default='of numbers')}: "
                + (f"choose truth.variables from {', '.join(ranks)}" if ranks else "give a file of states")
            )
        if len({frozenset(dataset[name].dimensions) for name in names}) > 1:
            raise InputError(
                f"{', '.join(names)} in {self.path} differ in their dimensions: choose with truth.variables"
            )
        return names

    def _place(self, dataset: Any, layout: Layout) -> None:
        """Levels come first, then latitude or y, then longitude or x, whatever the file's order."""
        ranks = {"latitude": 1, "y": 1, "longitude": 2, "x": 2}
        found = []
        for dim, label in self._labels.items():
            if label in _ROLES or self.sizes[label] == 1:
                continue
            along = [n for n, v in dataset.variables.items() if v.dimensions == (dim,) and _numeric(v)]
            roles = {name: role for role in reversed(ranks) for name in layout.roles[role] if name in along}
            name = dim if dim in along else next(iter(roles)) if len(roles) == 1 else None
            values = np.arange(float(self.sizes[label])) if name is None else values_of(dataset[name])
            if not np.isfinite(values).all():
                raise InputError(f"the coordinate {name} in {self.path} has gaps: fill them")
            role = roles.get(name or "", label)
            if role == "longitude":
                values = np.unwrap(values, period=360)
                if np.isclose(np.ptp(values) * len(values) / (len(values) - 1), 360):
                    self.circles = [label]
            found.append((ranks.get(role, 0), label, values))
        if {rank for rank, *_ in found} >= {1, 2}:
            found.sort(key=lambda entry: entry[0])
        self.axes = {label: values for _, label, values in found}

    def read(self, spans: Sequence[Span]) -> list[Array]:
        with opened(self.path) as dataset:
            parts = [
                (variable, Packing(variable), [self._labels[dim] for dim in variable.dimensions])
                for variable in (dataset[name] for name in self._fields)
            ]
            return [
                np.concatenate([how.unpack(self._slice(v, labels, span)) for v, how, labels in parts], axis=1)
                for span in spans
            ]


def store_of(path: Path, variables: Sequence[str] | None, axes: Sequence[str] | None) -> Store:
    try:
        with path.open("rb") as stream:
            start = stream.read(6)
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror}): check its permissions") from error
    if start != b"\x93NUMPY" and not start.startswith((b"CDF", b"\x89HDF")):
        raise InputError(f"{path} is neither netCDF nor .npy: unpack or convert it")
    return (_NumPy if start == b"\x93NUMPY" else _NetCDF)(path, variables, axes)


def _text(variable: Any, attribute: str) -> str:
    known = variable is not None and attribute in variable.ncattrs()
    return str(variable.getncattr(attribute)).strip() if known else ""


def _numeric(variable: Any) -> bool:
    return isinstance(variable.datatype, np.dtype) and variable.datatype.kind in "fiu"


def _is_time(name: str, variable: Any) -> bool:
    marked = " since " in _text(variable, "units") or _text(variable, "axis") == "T"
    return marked or (name.lower() in _TIMES and (variable is None or variable.ndim < 2))


def _role(dataset: Any, layout: Layout, dim: str) -> str:
    if dim == layout.member or dim.lower() in _SERIES:
        return SERIES
    if dim.lower() in (VARIABLE, "channel"):
        return VARIABLE
    return TIME if _is_time(dim, dataset.variables.get(dim)) else dim


def _times(dataset: Any, dim: str, path: Path) -> np.ndarray | None:
    along = [
        v for n, v in dataset.variables.items() if v.dimensions == (dim,) and (n == dim or _is_time(n, v))
    ]
    variable = min(filter(_numeric, along), key=lambda v: v.name != dim, default=None)
    if variable is None:
        return None
    values, units, calendar = values_of(variable), _text(variable, "units"), _text(variable, "calendar")
    if not np.isfinite(values).all():
        raise InputError(f"{variable.name} in {path} has gaps: give every state its time")
    if " since " not in units or calendar.lower() not in _CALENDARS:
        return values
    try:
        dates = require("netCDF4").num2date(values, units, calendar.lower() or "standard")
        exact = np.array([date.isoformat() for date in dates], "M8[ms]")
        return (exact + np.timedelta64(500, "ms")).astype("M8[s]")
    except (ValueError, OverflowError):  # Months and years have no fixed length.
        return values
