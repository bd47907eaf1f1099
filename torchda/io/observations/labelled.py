"""xarray objects, and so netCDF files, to observations."""

import dataclasses
import math
from typing import Any

import numpy as np
import pandas as pd

from torchda.io.observations import conventions, headers
from torchda.io.observations.cells import labels
from torchda.io.observations.roles import ERRORS, PLACES, find, stated_coordinates
from torchda.io.observations.source import BAD_ROW, FLAGGED, Source, count, listed, some
from torchda.io.observations.table import COUNTED, IMAGE, NAMES, ObservationTable
from torchda.io.observations.tabular import from_frame

_DESCRIPTIVE = (*NAMES, *ERRORS, *headers.SPHERICAL, "time", "date", "truth", "withheld", "location")
_BOOKKEEPING = {"flag_values", "flag_masks", "instance_dimension", "sample_dimension"}


def from_xarray(data: Any, source: Source) -> ObservationTable:
    """Lists of points, or variables over time and station, flattened to a long table."""
    options = source.options
    source.notes.setdefault("format", "xarray")
    if not hasattr(data, "data_vars"):
        data = data.to_dataset(name="value" if data.name is None or data.name in data.coords else data.name)
    data = data.reset_index([dim for dim in data.dims if isinstance(data.indexes.get(dim), pd.MultiIndex)])
    data = data.rename({name: str(name) for name in data.variables if not isinstance(name, str)})
    names = list(data.variables)
    data = data.drop_vars([find(names, name, "ignore", source) for name in listed(options.ignore)])
    stated = {name: role for role, name in stated_coordinates(names, source).items()}
    role: Any
    for role in ("time", *NAMES, "std", "variance", "truth"):
        stated |= {
            find(names, name, role, source): role for name in listed(getattr(options, role)) if name != "row"
        }
    data = conventions.with_gaps(data)
    if conventions.is_argo(data):
        chosen = [
            find(names, name, "value", source) for name in (*listed(options.value), *listed(options.columns))
        ]
        data = conventions.argo_as_cf(data, {*stated, *chosen}, bool(chosen))
        source.notes["format"] += ", Argo"
    roles = _roles(data, stated)
    measured = _measured(data, roles, source)
    sizes = dict(data[measured[0]].sizes)
    if math.prod(sizes.values()) * len(measured) * 8 > options.max_bytes:
        source.fail(f"the values are over {options.max_bytes:,.0f} bytes: select a part, or raise max_bytes=")
    data = _unragged(data, tuple(sizes))
    axes = {role: dim for dim in sizes if (role := roles.get(dim) or headers.role(dim)) in PLACES}
    if len(axes) > 1 and (set(axes) <= set(headers.CARTESIAN) or set(axes) <= set(headers.SPHERICAL)):
        source.notes[IMAGE] = ", ".join(axes)
        if counted := {dim: np.arange(sizes[dim]) for dim in axes.values() if dim not in roles}:
            source.notes[COUNTED] = ", ".join(role for role, dim in axes.items() if dim in counted)
            data, roles = data.assign_coords(counted), roles | {dim: headers.role(dim) for dim in counted}
        if options.coordinates is None and set(axes) <= set(headers.CARTESIAN):
            options = dataclasses.replace(options, coordinates=axes)
            stated |= {dim: role for role, dim in axes.items()}

    def flat(variable: Any) -> Any:
        return variable.set_dims(sizes).transpose(*sizes).values.ravel()

    found = {name: conventions.standard_error(data, name) for name in measured}
    errors = {name: error for name, error in found.items() if error and error not in measured}
    errors = {} if {"std", "variance"} & set(stated.values()) else errors
    columns, described, flagged = {}, set(), {name: list[Any]() for name in measured}
    for name, role in roles.items():
        variable = data.variables[name]
        if not set(variable.dims) <= set(sizes) or (role is None and name not in measured):
            continue
        if name in errors.values():
            continue
        if name not in measured and role in (*NAMES, *PLACES, *headers.TIMES, "location"):
            described |= set(variable.dims)
        if role in ("time", "date") and hasattr(variable.values.flat[0], "calendar"):
            variable = _days(variable, source)
        keeps_name = name in stated or name in measured or role in names or role == headers.role(name)
        column = name if keeps_name else role
        columns[column] = flat(variable)
        if name in measured or role in ("level", "elevation", "std"):
            source.attributes[str(column)] = _attributes(name, variable.attrs, role == "level")
        bad = [flat(flags) for flags in conventions.flagged(data, name)]
        flagged |= {owner: [*flagged[owner], *bad] for owner in ([name] if name in measured else measured)}
    for axis, dim in enumerate(sizes):
        if dim not in described and (sizes[dim] > 1 or len(sizes) == 1):
            present = {stated.get(name) or headers.role(name) for name in columns if name not in measured}
            columns[_dimension(dim, axis, sizes, present, source)] = flat(data[dim].variable)

    plain = len(measured) == 1 and (options.value is not None or roles[measured[0]] == "value")
    for name, error in errors.items():
        column = "std" if plain else f"{name} std"
        columns[column] = flat(data.variables[error])
        source.attributes[column] = _attributes(error, data.variables[error].attrs, False)
    for name, bad in flagged.items():
        if bad:
            rows = np.any(bad, axis=0) & pd.notna(columns[name])
            count(source.rejected, FLAGGED, rows.sum())
            columns[name] = np.where(rows, np.nan, columns[name])

    frame = pd.DataFrame(columns)
    # Padding has neither a value nor a time.
    times = [name for name in frame if headers.role(name) in ("time", "date")]
    frame = frame[frame[measured].notna().any(axis=1) | frame[times].notna().all(axis=1)]
    value, series = (measured[0], None) if plain else (None, measured)
    source.unit = "element"
    source.options = dataclasses.replace(options, ignore=None, value=value, columns=series)
    return _in_file_order(from_frame(frame, source, rows_are_times=True), frame, len(sizes))


def _roles(data: Any, stated: dict[str, Any]) -> dict[str, Any]:
    roles = {
        name: stated.get(name) or _role(name, variable.attrs) for name, variable in data.variables.items()
    }
    if "latitude" in roles.values() and "level" not in roles.values():
        # A coordinate may show that it is vertical by its unit or standard name alone.
        for name in roles:
            vertical = name in data.coords and conventions.level_kind(name, data.variables[name].attrs)
            if name not in stated and (
                vertical and roles[name] is None or roles[name] == "z" and name in data.coords
            ):
                return roles | {name: "level"}
    return roles


def _attributes(name: str, attributes: Any, level: bool) -> dict[str, str]:
    found = {key: str(attributes[key]).strip() for key in ("units", "standard_name") if key in attributes}
    return found | ({"level_kind": conventions.level_kind(name, attributes)} if level else {})


def _measured(data: Any, roles: dict[str, str | None], source: Source) -> list[str]:
    """The variables that hold the values."""
    stated = [*listed(source.options.value), *listed(source.options.columns)]
    names = [find(list(roles), name, "value", source) for name in stated]
    names = names or [
        n for n in data.data_vars if roles[n] == "value" and headers.bare(n) not in headers.WEAK
    ]
    if not names:
        bounds = {variable.attrs.get("bounds") for variable in data.variables.values()}
        bounds |= {other for name in data.variables for other in conventions.ancillaries(data, name)}
        ranks = {
            name: variable.ndim
            for name, variable in data.data_vars.items()
            if variable.dtype.kind in "fiu" and variable.ndim and name not in bounds
            if roles[name] not in _DESCRIPTIVE and not _BOOKKEEPING & set(variable.attrs)
        }
        names = [name for name, rank in ranks.items() if rank == max(ranks.values())]
        names = [name for name in names if roles[name] not in (*PLACES, "elevation")] or names
    if not names or not data[names[0]].size or not data[names[0]].ndim:
        source.fail(f"none of the variables {some(roles)} holds values: pass value=")
    if any(set(data[name].dims) != set(data[names[0]].dims) for name in names):
        source.fail(f"the variables {some(names)} have different dimensions: pass value= or columns=")
    return names


def _dimension(dim: str, axis: int, sizes: dict[str, int], present: set[Any], source: Source) -> str:
    """What a dimension without known coordinates counts: the times if it is named so or first, else stations."""
    named = [name for name in sizes if headers.role(name) in headers.TIMES]
    first = axis == 0 and not named and headers.role(dim) != "station"
    if not present & set(headers.TIMES) and (dim in named or first):
        return "time"
    if "station" in present:
        source.fail(
            f"nothing says what the dimension {dim!r} is: select one of its entries, or pass variable="
        )
    return "station"


def _days(variable: Any, source: Source) -> Any:
    """Times of a calendar that NumPy lacks, as days since the first."""
    first = variable.values.min()
    source.notes["calendar"] = f"{first.calendar}, times in days since {first}"
    days = [(time - first).total_seconds() / 86400 for time in variable.values.flat]
    return variable.to_base_variable().copy(data=np.reshape(days, variable.shape))


def _role(name: str, attributes: Any) -> str | None:
    """The role by the CF attributes, or else by the name."""
    standard, units = str(attributes.get("standard_name", "")), str(attributes.get("units", ""))
    if standard in ("time", "latitude", "longitude"):
        return standard
    if standard == "surface_altitude":
        return "elevation"
    if str(attributes.get("cf_role", "")).endswith("_id"):
        return "station"
    if str(attributes.get("axis", "")) == "Z" or "positive" in attributes:
        return "z" if name == "z" else "level"
    axis = {"degrees_north": "latitude", "degrees_east": "longitude"}.get(units)
    return axis or headers.role(name) or headers.DETAILS.get(headers.bare(name))


def _unragged(data: Any, dims: tuple[Any, ...]) -> Any:
    """CF's ragged arrays, with what describes a station repeated for each of its values."""
    for variable in list(data.variables.values()):
        if variable.attrs.get("sample_dimension") in dims:
            owner = np.repeat(np.arange(variable.size), variable.values.astype(int))
            along = type(variable.to_base_variable())(variable.attrs["sample_dimension"], owner)
            return data.isel({variable.dims[0]: along})
        if variable.attrs.get("instance_dimension") in data.dims:
            return data.isel({variable.attrs["instance_dimension"]: variable.astype(int)})
    return data


def _in_file_order(table: ObservationTable, frame: pd.DataFrame, rank: int) -> ObservationTable:
    """An array over time and station is a wide table: its stations keep their order, even the empty ones."""
    stations = [name for name in frame if headers.role(name) == "station"]
    if rank != 2 or len(stations) != 1 or BAD_ROW in table.rejected:
        return table
    sites = table.frame[[*NAMES, *table.coordinates]].drop_duplicates()
    order = pd.unique(labels(frame[stations[0]]))
    if (
        not sites["station"].is_unique
        or sites["variable"].nunique() > 1
        or not sites["station"].isin(order).all()
    ):
        return table
    sites = sites.set_index("station").reindex(pd.Index(order, name="station")).reset_index()
    for name in frame:
        if (axis := headers.role(name)) in table.coordinates and frame[name].dtype.kind in "fiu":
            places = frame[name].groupby(labels(frame[stations[0]])).first()
            sites[axis] = sites[axis].fillna(sites["station"].map(places))
    sites = sites.dropna(subset=list(table.coordinates))
    sites = sites.fillna({"variable": table.frame["variable"][0], "index": -1})
    return dataclasses.replace(table, sites=sites.astype({"index": np.int64}))
