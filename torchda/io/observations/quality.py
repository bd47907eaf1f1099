"""Quality control that needs no background."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchda.errors import InputError
from torchda.io.observations.cycles import elapsed, interval
from torchda.io.observations.dates import moment
from torchda.io.observations.headers import folded, role
from torchda.io.observations.merging import combine, groups
from torchda.io.observations.source import count, listed, some
from torchda.io.observations.table import ObservationTable


def quality_control(
    table: ObservationTable,
    *,
    window: Any = None,
    domain: Mapping[str, Any] | None = None,
    merge: bool = True,
    thin: Any = None,
    average: Any = None,
    std: Any = None,
    representativeness: Any = None,
    withhold: Any = None,
    seed: int = 0,
) -> ObservationTable:
    r"""Selects, merges and weights observations, and counts what it drops in `rejected`.

    The error of representativeness is added last, so that averaging does not shrink it:

    .. math:: \sigma^2 = \sigma_\text{instrument}^2 + \sigma_\text{representativeness}^2.

    Args:
        table: The observations, which are left unchanged.
        window: The first and last time to keep. Either may be None.
        domain: The lowest and highest value to keep, by coordinate. Longitudes run east from the first to the second.
        merge: Whether the values of one site and time become one. Exact repeats count once.
        thin: The size of the cells in which only the value nearest the centre is kept, for each variable: one
            number for the horizontal coordinates, or sizes by coordinate, with "time" among them if wanted.
        average: Likewise, but the values of a cell are averaged, weighted by their precision.
        std: The error of the values that have none: a number, or numbers by variable or station.
        representativeness: The standard deviation to add, given like `std`.
        withhold: Names of stations, or a share of the values, to keep for verification only.
        seed: Decides which values make up that share.
    """
    if thin is not None and average is not None:
        raise InputError("thin and average are both given: use one of them")
    frame, sites, times, rejected = table.frame.copy(), table.sites, table.times, dict(table.rejected)
    keys = ["time", *table.site_columns]

    def keep(rows: pd.DataFrame, reason: str) -> pd.DataFrame:
        count(rejected, reason, len(frame) - len(rows))
        return rows

    share = withhold if isinstance(withhold, float) or (isinstance(withhold, int) and withhold == 0) else None
    if share is not None and not 0 <= share < 1:
        raise InputError(f"withhold is {share}: give a share from 0 to below 1, or a list of stations")
    if share is None and withhold is not None:
        frame["withheld"] |= _named(table, listed(withhold), ("station",), "withhold") >= 0
    if std is not None:
        frame["std"] = frame["std"].fillna(_errors(table, std, "std"))
    if representativeness is not None:
        frame["added"] = _errors(table, representativeness, "representativeness").fillna(0)

    if window is not None:
        stamps = frame["time"].to_numpy()
        bounds = _bounds(window, stamps, "window")
        frame = keep(frame[_between(stamps, *bounds)], "outside the window")
        times = None if times is None else times[_between(times, *bounds)]
    if domain is not None:
        frame = keep(frame[_inside(frame, domain, table)], "outside the domain")
        sites = None if sites is None else sites[_inside(sites, domain, table)]
    if merge and (repeated := frame.duplicated(keys, keep=False)).any():
        rows = (
            frame[repeated].drop_duplicates([*keys, "value", "std", "withheld"]).sort_values(["value", "std"])
        )
        merged = combine(rows, groups(rows[[*keys, "withheld"]]))
        frame = keep(pd.concat([frame[~repeated], merged], ignore_index=True), "duplicate")
    if thin is not None or average is not None:
        name = "thin" if thin is not None else "average"
        sizes = _sizes(average if thin is None else thin, table, name)
        rows = frame[~frame["withheld"]].sort_values([*keys, "value", "std"], ignore_index=True)
        rows = (_averaged if thin is None else _thinned)(rows, sizes, table)
        rows = pd.concat([rows, frame[frame["withheld"]]], ignore_index=True)
        frame = keep(rows, "averaged" if thin is None else "thinned")
        if set(sizes) != {"time"}:
            sites = None
        if "time" in sizes:
            times = None
    if representativeness is not None:
        added = frame.pop("added")
        if (frame["std"].isna() & (added > 0)).any():
            raise InputError(
                "representativeness adds to an error that some values lack: pass std= as their default"
            )
        frame["std"] = np.hypot(frame["std"], added)
    frame = frame.sort_values("time", kind="stable", ignore_index=True)
    if share:
        # Drawn among sorted times and sites, so that the order of the rows does not matter.
        group = groups(frame[keys])
        order = np.random.default_rng(seed).permutation(group.max(initial=-1) + 1)
        frame["withheld"] |= order[group] < round(share * len(order))
    return dataclasses.replace(table, frame=frame, rejected=rejected, sites=sites, times=times)


def _named(
    table: ObservationTable, names: list[Any], columns: tuple[str, ...], option: str
) -> NDArray[np.intp]:
    """For each row, the position of the name that it bears, or -1. A later column takes precedence."""
    wanted = pd.Series({folded(name): i for i, name in enumerate(names)}, dtype=np.intp)
    position = np.full(len(table), -1)
    known = [] if table.sites is None else list(table.sites["station"])
    for column in columns:
        codes, present = pd.factorize(table.frame[column])
        match = wanted.reindex([folded(name) for name in present], fill_value=-1).to_numpy()[codes]
        position = np.where(match >= 0, match, position)
        known += list(present)
    if unknown := [name for name in names if folded(name) not in set(map(folded, known))]:
        choices = some(name for name in dict.fromkeys(known) if name)
        cure = f"use some of {choices}" if choices else "the observations have no names, so give a number"
        raise InputError(f"{option} names {some(unknown)}, which is no {' or '.join(columns)}: {cure}")
    return position


def _errors(table: ObservationTable, given: Any, option: str) -> pd.Series:
    named = isinstance(given, Mapping)
    try:
        sizes = np.array([float(size) for size in (given.values() if named else [given])])
    except (TypeError, ValueError):
        sizes = np.array([np.nan])
    if not (np.isfinite(sizes) & (sizes > 0 if option == "std" else sizes >= 0)).all():
        raise InputError(
            f"{option} is {given!r}: give a positive number, or one for each variable or station"
        )
    position = _named(table, list(given), ("variable", "station"), option) if named else 0
    return pd.Series(np.append(sizes, np.nan)[position], table.frame.index)


def _bounds(given: Any, like: NDArray[Any], name: str, ordered: bool = True) -> tuple[Any, Any]:
    if len(listed(given)) != 2:
        raise InputError(f"{name} is {given!r}: give two bounds, with None for an open end")
    low, high = (None if end in (None, np.inf, -np.inf) else moment(end, like, name) for end in listed(given))
    if ordered and low is not None and high is not None and low > high:
        raise InputError(f"{name} is {given!r}: give the lower bound first")
    return low, high


def _between(values: NDArray[Any], low: Any, high: Any) -> NDArray[np.bool_]:
    inside = np.ones(len(values), dtype=bool)
    if low is not None:
        inside &= values >= low
    if high is not None:
        inside &= values <= high
    return inside


def _axis(name: Any, choices: tuple[str, ...], option: str) -> str:
    if role(name) not in choices:
        cure = f"use {some(choices)}" if choices else "read them with coordinates, or with stations="
        raise InputError(f"{option} names {name}, which the observations do not have: {cure}")
    return str(role(name))


def _refuse_mixed_levels(axis: str, table: ObservationTable, option: str) -> None:
    columns = [name for name in ("level_kind", "level_units") if name in table.frame]
    if axis == "level" and columns:
        found = table.frame.loc[table.frame["level"].notna(), columns].drop_duplicates().to_numpy()
        if len(found) > 1:
            raise InputError(
                f"{option} has one measure for levels given as {some(' '.join(pair).strip() for pair in found)}: "
                "leave the level out of it, or read one kind with vertical="
            )


def _inside(rows: pd.DataFrame, domain: Mapping[str, Any], table: ObservationTable) -> NDArray[np.bool_]:
    if not isinstance(domain, Mapping):
        raise InputError(f"domain is {domain!r}: give bounds by coordinate, such as {{'latitude': [50, 56]}}")
    inside = np.ones(len(rows), dtype=bool)
    for name, given in domain.items():
        axis = _axis(
            name, (*table.coordinates, "index") if role(name) == "index" else table.coordinates, "domain"
        )
        _refuse_mixed_levels(axis, table, "domain")
        values = rows[axis].to_numpy()
        low, high = _bounds(given, values, f"the domain of {axis}", ordered=axis != "longitude")
        if axis != "longitude" or low is None or high is None:
            inside &= _between(values, low, high)
        elif high - low < 360:
            inside &= (values - low) % 360 <= (high - low) % 360
    return inside


def _sizes(given: Any, table: ObservationTable, option: str) -> dict[str, float]:
    if not isinstance(given, Mapping):
        given = {name: given for name in table.coordinates if name not in ("z", "level")}
    if not given:
        raise InputError(
            f"{option} needs coordinates: read the observations with stations=, or give {{'time': ...}}"
        )
    sizes = {}
    for name, size in given.items():
        axis = _axis(name, ("time", *table.coordinates), option)
        _refuse_mixed_levels(axis, table, option)
        if axis == "time":
            sizes[axis] = interval(size, table.frame["time"].dtype.kind == "M", f"the time of {option}")
        elif not isinstance(size, int | float | np.number) or not 0 < size < np.inf:
            raise InputError(f"{option} is {size!r} along {axis}: give a positive size of cell")
        else:
            sizes[axis] = float(size)
    return sizes


def _cells(rows: pd.DataFrame, sizes: dict[str, float], table: ObservationTable) -> tuple[Any, Any, Any]:
    """The cell of each row, its squared distance from the centre in cell sizes, and the central times."""
    keys = rows[["time", *table.site_columns[1:], *(["station"] if set(sizes) == {"time"} else [])]].copy()
    distance, times = np.zeros(len(rows)), rows["time"].to_numpy()
    for axis, size in sizes.items():
        values = rows[axis].to_numpy()
        dated = values.dtype.kind == "M"
        if axis == "time":
            # Centred on whole multiples, as cycles are.
            scaled = elapsed(values, np.datetime64(0, "us") if dated else 0.0) / size + 0.5
        else:
            scaled = (values % 360 if axis == "longitude" else values) / size
        # 0.3 / 0.1 falls just short of 3.
        cell = keys[axis] = np.floor(scaled + 4 * np.spacing(abs(scaled)))
        distance += np.nan_to_num(scaled - cell - 0.5) ** 2
        if axis == "time":
            times = (cell * size).round().astype(np.int64).astype(values.dtype) if dated else cell * size
    return groups(keys), distance, times


def _thinned(rows: pd.DataFrame, sizes: dict[str, float], table: ObservationTable) -> pd.DataFrame:
    cell, distance, _ = _cells(rows, sizes, table)
    order = np.lexsort((rows["std"].to_numpy(), distance))
    return rows.iloc[order[np.unique(cell[order], return_index=True)[1]]]


def _averaged(rows: pd.DataFrame, sizes: dict[str, float], table: ObservationTable) -> pd.DataFrame:
    cell, _, times = _cells(rows, sizes, table)
    rows = rows.assign(time=times)
    if "longitude" in sizes:
        first = rows["longitude"].groupby(cell).transform("first")
        rows["longitude"] -= 360 * ((rows["longitude"] - first) / 360).round()
    merged = combine(
        rows, cell, [name for name in (*table.coordinates, "elevation", "added") if name in rows]
    )
    for name in {"station", "platform"} & set(rows):
        merged.loc[rows[name].groupby(cell).nunique().to_numpy() > 1, name] = ""
    return merged
