"""A long or wide table of cells to observations."""

from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from torchda.errors import InputError
from torchda.io.observations import details, headers
from torchda.io.observations.cells import Numbers, is_prose, labels
from torchda.io.observations.dates import read_times
from torchda.io.observations.roles import ERRORS, PLACES, Roles, assign
from torchda.io.observations.source import BAD_ROW, SKIP, BadRows, Source, some
from torchda.io.observations.table import ObservationTable, build
from torchda.io.observations.text import is_garbled


def from_frame(frame: pd.DataFrame, source: Source, *, rows_are_times: bool = False) -> ObservationTable:
    """Observations from a frame whose index numbers the rows for messages."""
    if frame.empty:
        source.fail("there are no values: give a table with rows and columns")
    frame = frame.set_axis(
        headers.distinct([" ".join(normalize("NFC", str(name)).split()) for name in frame.columns]), axis=1
    )
    roles, total = assign(frame, source), len(frame)
    kept = pd.Series(np.arange(total, dtype=np.float64), frame.index)
    while True:
        try:
            return _table(frame, roles, kept.to_numpy(), rows_are_times, source)
        except BadRows as error:
            # When most rows are bad, it is the reading that is wrong.
            if len(frame) - len(error.rows) < total / 2:
                raise InputError(str(error)) from None
            if not source.options.skip_bad_rows:
                raise InputError(f"{error}{SKIP}") from None
            source.notes.setdefault("first bad row", str(error))
            source.rejected[BAD_ROW] = source.rejected.get(BAD_ROW, 0) + len(error.rows)
            frame, kept = frame.drop(error.rows), kept.drop(error.rows)


def _table(
    frame: pd.DataFrame, roles: Roles, positions: Any, rows_are_times: bool, source: Source
) -> ObservationTable:
    shared, count = roles.shared, len(roles.values)
    numeric = [name for role, name in shared.items() if role not in ("station", "variable", "withheld")]
    numeric += [name for value, errors in roles.values.items() for name in (value, *errors.values())]
    numeric += [*roles.levels, *(name for role, name in roles.details.items() if role == "elevation")]
    numbers = Numbers([frame[name] for name in dict.fromkeys([*numeric, *roles.time.values()])], source)

    if roles.time:
        times = read_times({role: frame[name] for role, name in roles.time.items()}, numbers, source)
    elif source.options.time == "row" or (roles.wide and (rows_are_times or len(frame) == 1)):
        times = positions
    elif roles.wide:
        source.fail(f"found no time among {some(frame.columns)}: pass time= with its column, or time='row'")
    else:
        times = np.zeros(len(frame))

    row: dict[str, Any] = {"time": times}
    said = details.of_rows(frame, roles.details, numbers, source)
    for role, name in shared.items():
        if role in ("station", "variable"):
            row[role] = labels(frame[name])
        elif role == "level":
            said |= details.levels(frame, roles.levels, said, numbers, source)
            row[role] = said[role]
        elif role in PLACES:
            row[role] = coordinate(role, frame[name], numbers, source)
        elif role == "index":
            row[role] = _index(frame[name], numbers, source)
        elif role == "truth":
            row[role] = numbers(frame[name])
        elif role == "withheld":
            row[role] = _flags(frame[name], source)
    if not roles.time and not roles.wide and source.options.time is None:
        _refuse_hidden_time(row, roles, source)
    if roles.time and "value" not in shared:
        _refuse_hidden_site(frame, row, roles, source)
    if source.guessed_encoding:
        names = [name for role in ("station", "variable") for name in pd.unique(row.get(role, np.array([])))]
        if garbled := next(filter(is_garbled, [*names, *roles.values]), None):
            source.fail(
                f"the name {garbled!r} is in an unknown code page: pass encoding=, such as 'cp1251' or 'gbk'"
            )
    columns = {role: np.repeat(cells, count) for role, cells in (row | said).items()}
    columns |= details.of_values(list(roles.values), roles.wide, len(frame), columns, source)
    values = {name: numbers(frame[name]) for name in roles.values}
    columns["value"] = np.stack(list(values.values()), 1).ravel()
    common = {role: name for role, name in shared.items() if role in ERRORS}
    stds = [
        _std(frame, roles.values[name] or common, name, value, numbers, source)
        for name, value in values.items()
    ]
    columns["std"] = np.stack(stds, 1).ravel()

    sites = None
    if "value" not in shared and (count > 1 or "variable" not in shared):
        role = "station" if roles.wide or "variable" in shared else "variable"
        if role in shared:
            source.fail(f"any of {some(roles.values)} may hold the values: pass value=")
        columns[role] = np.tile(np.array(list(roles.values), dtype=object), len(frame))
        sites = pd.DataFrame({"station": list(roles.values)}) if roles.wide else None

    source.notes["layout"] = "wide, a column per station" if roles.wide else "long"
    source.notes["columns"] = "; ".join(
        [f"time = {some(roles.time.values()) or ('row number' if times.any() else 'none')}"]
        + [f"value = {some(roles.values)}"]
        + [
            f"{role} = {name}"
            for role, name in (shared | roles.details).items()
            if role not in ("value", "level")
        ]
        + [f"level = {some(roles.levels)}"] * bool(roles.levels)
        + [f"errors = {some(own)}" for own in [[n for e in roles.values.values() for n in e.values()]] if own]
    )
    if roles.unused:
        source.notes["not used"] = some(name or "(unnamed)" for name in roles.unused)
    return build(columns, source, sites)


def coordinate(role: str, column: pd.Series, numbers: Numbers, source: Source) -> Any:
    values = numbers(column, measured=role in ("latitude", "longitude"), cure="give it as a decimal number")
    limit = {"latitude": 90, "longitude": 720}.get(role, np.inf)
    if (bad := abs(values) > limit).any():
        source.refuse_rows(f"{values[bad][0]:g} is not a {role}: give it in degrees", column.index[bad])
    return values


def _index(column: pd.Series, numbers: Numbers, source: Source) -> Any:
    values = np.nan_to_num(numbers(column, measured=False), nan=-1)
    if (bad := (values % 1 != 0) | (values < -1) | (values > 2**53)).any():
        source.refuse_rows(
            f"{values[bad][0]:g} is not a state index: count from 0, or pass ignore={column.name!r}",
            column.index[bad],
        )
    return values.astype(np.int64)


def _flags(column: pd.Series, source: Source) -> Any:
    words = pd.Series(labels(column)).str.lower()
    flags = words.isin(["1", "true", "yes"]).to_numpy()
    if (bad := ~flags & ~words.isin(["", "0", "false", "no"]).to_numpy()).any():
        source.refuse_rows(f"{column.name!r} is neither true nor false: correct it", column.index[bad])
    return flags


def _std(
    frame: pd.DataFrame, errors: dict[str, str], owner: str, values: Any, numbers: Numbers, source: Source
) -> Any:
    if not errors:
        return np.full(len(frame), np.nan)
    ((kind, name),) = errors.items()
    if kind == "error":
        if source.options.error is None:
            source.fail(
                f"column {name!r} may be a standard deviation or a variance: pass error='std' or error='variance'"
            )
        kind = source.options.error
    size = np.where(np.isnan(values), np.nan, numbers(frame[name]))
    if (bad := size <= 0).any():
        source.refuse_rows(
            f"the {kind} in column {name!r} is {size[bad][0]:g}: give a positive one, or leave it empty",
            frame.index[bad],
        )
    return np.sqrt(size) if kind == "variance" else size * details.error_factor(name, owner, source)


def _refuse_hidden_time(row: dict[str, Any], roles: Roles, source: Source) -> None:
    """Sites that repeat in a table with no time mean that its time has a name that is not known."""
    others = roles.unused or (list(roles.values) if len(roles.values) > 1 else [])
    sites = pd.DataFrame({role: cells for role, cells in row.items() if role not in ("truth", "withheld")})
    if (others or sites.shape[1] == 1) and sites.duplicated().mean() >= 0.5:
        among = f" among {some(others)}" if others else ""
        source.fail(
            f"found no time{among}: pass time= with its column, time='row', or time=[] if there is none"
        )


def _refuse_hidden_site(frame: pd.DataFrame, row: dict[str, Any], roles: Roles, source: Source) -> None:
    """Times that repeat beside a column of words, or beside x, mean that this column may tell sites apart."""
    words = [name for name in roles.unused if is_prose(frame[name]) and frame[name].nunique() > 1]
    places = [name for name in roles.values if headers.role(name) == "x"]
    if source.options.columns is not None or source.options.ignore is not None or not (words or places):
        return
    if pd.DataFrame(row).duplicated().mean() > 0.25:
        source.fail(
            f"the times repeat, and {some(words + places)} may tell the rows apart: "
            "pass station=, variable= or coordinates= if so, or else columns= with the series"
        )
