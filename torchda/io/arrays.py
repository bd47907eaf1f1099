"""NumPy arrays, pandas objects and xarray objects to observations."""

import dataclasses
import math
from typing import Any

import numpy as np
import pandas as pd

from torchda.io import headers
from torchda.io.cells import labels
from torchda.io.roles import ERRORS, PLACES, find
from torchda.io.source import Source, listed, some
from torchda.io.table import NAMES, ObservationTable
from torchda.io.tabular import from_frame


def from_array(array: Any, source: Source) -> ObservationTable:
    """Values `(T,)` or `(T, p)`, or a table whose columns have fields or `names`."""
    options = source.options
    source.notes.setdefault("format", "array")
    if array.dtype.names:
        return from_frame(pd.DataFrame(array), source, rows_are_times=True)
    if array.ndim not in (1, 2) or not array.size:
        source.fail(f"the shape is {array.shape}: give (times, sites) or (times,)")
    frame = pd.DataFrame(array.reshape(len(array), -1))
    if options.names is not None:
        if len(listed(options.names)) != frame.shape[1]:
            source.fail(f"names= does not fit the {frame.shape[1]} columns: give one name for each")
        frame.columns = listed(options.names)
    if options.times is not None:
        if len(listed(options.times)) != len(frame):
            source.fail(f"times= does not fit the {len(frame)} rows: give one time for each")
        frame.insert(0, "time", pd.Series(listed(options.times)), allow_duplicates=True)
    return from_frame(frame, source, rows_are_times=True)


def from_pandas(data: Any, source: Source) -> ObservationTable:
    """A DataFrame or Series. Its index is the time, unless a column is or the index is named otherwise."""
    frame = data.to_frame() if isinstance(data, pd.Series) else data
    source.notes["format"] = "DataFrame"
    if isinstance(frame.columns, pd.MultiIndex):
        frame = frame.set_axis([" ".join(map(str, name)).strip() for name in frame.columns], axis=1)
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.set_axis(frame.index.to_timestamp())
    index, roles = frame.index, {headers.role(name) for name in frame.columns}
    timed = roles & {"date", "time", "year"} or source.options.time is not None
    if any(name is not None and name not in frame.columns for name in index.names):
        frame = frame.reset_index(allow_duplicates=True)
    elif not timed and index.nlevels == 1 and index.dtype.kind != "i":
        frame = frame.rename_axis("time").reset_index()
    elif (
        not timed
        and not index.equals(pd.RangeIndex(len(index)))
        and not roles & {*headers.TIMES, "station", "latitude"}
    ):
        if not (
            "value" in roles
            and len(frame.columns) > 1
            and any(headers.bare(n) == "value" for n in frame.columns)
        ):
            frame = frame.rename_axis("time").reset_index()
    return from_frame(frame.reset_index(drop=True), source, rows_are_times=True)


def from_xarray(data: Any, source: Source) -> ObservationTable:
    """Lists of points, or variables over time and station, flattened to a long table."""
    options = source.options
    source.notes.setdefault("format", "xarray")
    if not hasattr(data, "data_vars"):
        data = data.to_dataset(name="value" if data.name is None or data.name in data.coords else data.name)
    data = data.reset_index([dim for dim in data.dims if isinstance(data.indexes.get(dim), pd.MultiIndex)])
    names = [str(name) for name in data.variables]
    data = data.rename({name: str(name) for name in data.variables if not isinstance(name, str)})
    ignored = [find(names, name, "ignore", source) for name in listed(options.ignore)]
    roles = {name: _role(name, data[name].attrs) for name in names if name not in ignored}
    stated = [*listed(options.value), *listed(options.columns)]
    others = [getattr(options, role) for role in ("station", "variable", "std", "variance", "index", "truth")]
    others = [
        find(names, name, "an option", source)
        for name in [*others, *listed(options.time)]
        if name is not None
    ]
    measured = [find(names, name, "value", source) for name in stated] or [
        name
        for name in data.data_vars
        if roles.get(name) == "value" and headers.bare(name) not in headers.WEAK
    ]
    if not measured:
        bounds = {variable.attrs.get("bounds") for variable in data.variables.values()}
        measured = [
            name
            for name, variable in data.data_vars.items()
            if name in roles
            and name not in {*bounds, *others}
            and variable.dtype.kind in "fiu"
            and variable.ndim
            and not {"flag_values", "flag_masks", "instance_dimension", "sample_dimension"}
            & set(variable.attrs)
            and (
                roles[name] not in (*NAMES, *ERRORS, *headers.SPHERICAL, "time", "date", "truth", "withheld")
            )
        ]
        rank = max((data[name].ndim for name in measured), default=0)
        measured = [name for name in measured if data[name].ndim == rank]
    if not measured:
        source.fail(f"none of the variables {some(names)} holds values: pass value=")
    dims = data[measured[0]].dims
    if any(set(data[name].dims) != set(dims) for name in measured):
        source.fail(f"the variables {some(measured)} have different dimensions: pass value= or columns=")
    data = _unragged(data, dims)
    sizes = {dim: data.sizes[dim] for dim in dims}
    if math.prod(sizes.values()) * len(measured) * 8 > options.max_bytes:
        source.fail(
            f"the values take over {options.max_bytes:,.0f} bytes: select a part, or raise max_bytes="
        )

    columns: dict[str, Any] = {}
    for name, role in roles.items():
        variable = data[name].variable
        if not set(variable.dims) <= set(dims) or (
            role is None
            and name not in dims
            and name in data.coords
            and options.coordinates is None
            and name not in others
        ):
            continue
        if (
            role in ("time", "date")
            and variable.dtype.kind == "O"
            and hasattr(first := variable.values.flat[0], "calendar")
        ):
            source.notes["calendar"] = f"{first.calendar}, times in days since {variable.values.min()}"
            days = [(time - variable.values.min()).total_seconds() / 86400 for time in variable.values.flat]
            variable = variable.copy().to_base_variable().copy(data=np.reshape(days, variable.shape))
        label = (
            role
            if role
            and role != headers.role(name)
            and role not in names
            and name not in [*measured, *others]
            and options.coordinates is None
            else name
        )
        columns[label] = variable.set_dims(sizes).transpose(*dims).values.ravel()

    # A dimension that nothing describes counts the times if it is the first, and else the stations.
    known = {
        name: role
        for name, role in roles.items()
        if role in (*NAMES, *PLACES, *headers.TIMES, "location") and name not in measured
    } | dict.fromkeys(others, "")
    described = {
        dim
        for name in known
        for dim in data[name].dims
        if data[name].ndim == 1
        or set(data[name].dims) == set(dims)
        and known[name] not in ERRORS
        and name not in others
    }
    for axis, dim in enumerate(dims):
        present = {headers.role(name) for name in columns if name not in measured}
        if dim in described and not (headers.role(dim) == "station" and not present & {*NAMES, *PLACES}):
            continue
        timeless = not present & set(headers.TIMES) and options.time is None
        role = (
            "time"
            if timeless
            and (
                headers.role(dim) in headers.TIMES
                or (
                    axis == 0
                    and headers.role(dim) != "station"
                    and not any(headers.role(d) in headers.TIMES for d in dims)
                )
            )
            else "station"
        )
        if role in present:
            source.fail(
                f"nothing says what dimension {dim!r} is: select one of its entries, or give it coordinates"
            )
        columns.pop(dim, None)
        columns[role] = data[dim].variable.set_dims(sizes).transpose(*dims).values.ravel()

    frame = pd.DataFrame(columns)
    # Padding has neither a value nor a time.
    times = [name for name in frame if headers.role(name) in ("time", "date")]
    frame = frame[frame[measured].notna().any(axis=1) | frame[times].notna().all(axis=1)]
    one = len(measured) == 1 and (options.value is not None or roles.get(measured[0]) == "value")
    source.unit = "element"
    source.options = dataclasses.replace(
        options, ignore=None, value=measured[0] if one else None, columns=None if one else measured
    )
    table = from_frame(frame, source, rows_are_times=True)
    return _in_file_order(table, frame, len(dims))


def _role(name: str, attributes: Any) -> str | None:
    """The role by the CF attributes, or else by the name."""
    standard, units = str(attributes.get("standard_name", "")), str(attributes.get("units", ""))
    if standard in ("time", "latitude", "longitude"):
        return standard
    if str(attributes.get("cf_role", "")).endswith("_id"):
        return "station"
    if str(attributes.get("axis", "")) == "Z" or "positive" in attributes:
        return "z" if name == "z" else "level"
    return {"degrees_north": "latitude", "degrees_east": "longitude"}.get(units) or headers.role(name)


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
    if rank != 2 or len(stations) != 1:
        return table
    sites = table.frame[table.site_columns].drop_duplicates()
    order = pd.unique(labels(frame[stations[0]]))
    if (
        not sites["station"].is_unique
        or sites["variable"].nunique() > 1
        or not sites["station"].isin(order).all()
    ):
        return table
    sites = sites.set_index("station").reindex(pd.Index(order, name="station")).reset_index()
    sites = sites.dropna(subset=list(table.coordinates)).fillna(
        {"variable": table.frame["variable"][0], "index": -1}
    )
    return dataclasses.replace(table, sites=sites.astype({"index": np.int64}))
