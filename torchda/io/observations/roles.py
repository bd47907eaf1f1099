"""Which column of a table holds what."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from torchda.io.observations import headers
from torchda.io.observations.cells import MISSING, is_number, is_prose, spellings
from torchda.io.observations.dates import looks_like_dates
from torchda.io.observations.source import Source, listed, some

ERRORS = ("std", "variance", "error")
PLACES = (*headers.CARTESIAN, *headers.SPHERICAL)


@dataclasses.dataclass
class Roles:
    """Names of columns.

    Attributes:
        time: The columns of the time, by their part in it.
        shared: The columns that describe a whole row, by role.
        values: The columns of values, each with its own column of errors by role, if it has one.
        unused: The rest.
        levels: The columns of levels, the preferred one first.
        details: The columns of units and the like, by role.
    """

    time: dict[str, str]
    shared: dict[str, str]
    values: dict[str, dict[str, str]]
    unused: list[str]
    levels: list[str]
    details: dict[str, str]

    @property
    def wide(self) -> bool:
        return not {"value", "station", "variable", "index", *PLACES} & set(self.shared)


def find(names: list[str], wanted: Any, option: str, source: Source) -> str:
    """The column that an option names, whatever its letter case."""
    for form in (str, headers.folded, headers.bare):
        for name in names:
            if form(name) == form(wanted):
                return name
    source.fail(f"{option}={wanted!r} names no column: use one of {some(names)}")


def assign(frame: pd.DataFrame, source: Source) -> Roles:
    options, names = source.options, list(frame.columns)
    shared = {
        role: find(names, getattr(options, role), role, source)
        for role in ("station", "variable", "value", "std", "variance", "index", "truth")
        if getattr(options, role) is not None
    }
    shared |= stated_coordinates(names, source)
    chosen = [find(names, name, "columns", source) for name in listed(options.columns)]
    taken = {
        *shared.values(),
        *chosen,
        *(find(names, name, "ignore", source) for name in listed(options.ignore)),
    }
    time = _time(frame, [name for name in names if name not in taken], source)
    free = [name for name in names if name not in {*taken, *time.values()}]

    found: dict[str, list[str]] = {}
    for name in sorted(free, key=lambda name: headers.bare(name) in headers.WEAK):
        found.setdefault(headers.role(name) or "", []).append(name)
    if "location" in found:
        name = found.pop("location")[0]
        numeric = all(is_number(cell) or not cell for cell in spellings(frame[name])[1])
        located = {"x", "latitude"} & {*found, *shared} or options.stations is not None
        found.setdefault("x" if numeric and not located else "station", []).append(name)

    def strong(role: str) -> list[str]:
        return [name for name in found.get(role, []) if headers.bare(name) not in headers.WEAK]

    # In a wide table, x and VAL are series like any other.
    long = bool(
        {"value", "station", "variable", "index", *PLACES} & set(shared)
        or any(map(strong, ("value", "station", "variable", "latitude")))
        or any(_is_text(frame[name]) for role in ("station", "variable") for name in found.get(role, []))
        or (not time and "x" in found and options.time is None)
    )
    roles = [*ERRORS] if not set(ERRORS) & set(shared) else []
    roles += ["truth", "withheld"]
    if long:
        roles += ["station", "variable", "index"] + ([] if chosen else ["value"])
        if options.coordinates is None:
            sphere = {"latitude", "longitude"} & set(found)
            roles += headers.SPHERICAL if sphere else ("x", "y", "z") if "x" in found else ()
            valued = "value" in shared or strong("value") or chosen
            roles += ["level"] if not sphere and "x" not in found and valued else []
    for role in roles:
        if role in shared or role not in found:
            continue
        if role == "level" and "value" in shared and len(set(map(headers.unit, found[role])) - {""}) > 1:
            shared[role] = found[role][0]  # The others are found below.
            continue
        if len(strong(role)) > 1 and role != "station":
            option = "coordinates" if role in PLACES else "ignore" if role in ("error", "withheld") else role
            source.fail(f"the columns {some(strong(role))} may each be the {role}: pass {option}=")
        name = found[role][0]
        if strong(role) or (role != "value" and _is_text(frame[name])):
            shared[role] = name
        elif role == "station" and not {"index", "x", "latitude"} & set(found):
            shared[role] = name
    if sum(role in shared for role in ERRORS) > 1:
        source.fail("several columns give the error: pass std= or variance= with the one to use")

    rest = [name for name in free if name not in shared.values()]
    levels = [shared["level"]] if "level" in shared else []
    if "value" in shared and options.coordinates is None and not set(headers.CARTESIAN) & set(shared):
        placed = "latitude" in shared or options.stations is not None
        levels = _levels(frame, rest, levels, None if placed else shared.get("station"))
        shared |= {"level": levels[0]} if levels else {}
    details = _details(frame, rest, shared, bool(chosen)) if long else {}
    rest = [name for name in rest if name not in (*levels, *details.values())]
    if "value" in shared:
        return Roles(time, shared, {shared["value"]: {}}, rest, levels, details)
    spare = {name for name in rest if _repeats_time(name, time) or (len(frame) > 1 and is_prose(frame[name]))}
    spare |= {
        name
        for name in rest
        if _is_unnamed(name) and (name == names[0] or not any(spellings(frame[name])[1]))
    }
    spare |= set(found.get("station", []) if long else [])
    values: dict[str, dict[str, str]] = {name: {} for name in chosen or rest if name not in spare}
    by_name = {headers.folded(name): name for name in values}
    for name in rest:
        words = re.fullmatch(r"(.+)[ .-](\w+)", headers.folded(name))
        for owner, suffix in (words.groups(), words.groups()[::-1]) if words else ():
            if owner in by_name and (kind := headers.role(suffix)) in ERRORS:
                values[by_name[owner]] = {str(kind): name}
                values.pop(name, None)
    if not values:
        source.fail(f"none of the columns {some(names)} holds values: pass value= or columns=")
    if (
        not long
        and not chosen
        and len(values) > 1
        and options.std is None
        and headers.bare(shared.get("std")) == "sd"
    ):
        source.fail(f"{shared['std']!r} may be a station or the error of the others: pass columns= or std=")
    if "truth" in shared and len(values) > 1:
        source.fail(f"{shared['truth']!r} may be the truth of any of {some(values)}: pass value= or ignore=")
    paired = {name for errors in values.values() for name in errors.values()}
    unused = [name for name in rest if name not in values and name not in paired]
    return Roles(time, shared, values, unused, levels, details)


def _levels(frame: pd.DataFrame, free: list[str], plain: list[str], station: str | None) -> list[str]:
    """The columns of levels: any that is called level, and then by kind, pressure first.

    A `station` that has only its name is not given a place by a height that never changes.
    """
    plain = [*plain, *(name for name in free if plain and headers.role(name) == "level")]
    named = [name for kind in headers.LEVELS for name in free if headers.bare(name) == kind]
    named = [name for name in named if not is_prose(frame[name])]
    if station is not None and len(frame[[station, *named]].drop_duplicates()) == frame[station].nunique():
        return plain
    # Beside levels with a unit, a level without one only numbers them.
    if any(map(headers.unit, named)) and not any(headers.bare(name).startswith("levelu") for name in free):
        return [*filter(headers.unit, plain), *named, *(name for name in plain if not headers.unit(name))]
    return [*plain, *named]


def _details(frame: pd.DataFrame, free: list[str], shared: dict[str, str], chosen: bool) -> dict[str, str]:
    found = {role: name for name in reversed(free) if (role := headers.DETAILS.get(headers.bare(name)))}
    # An elevation may be what was measured, and a unit with a number is a device.
    others = any(name not in found.values() and not is_prose(frame[name]) for name in free)
    if not ("value" in shared or chosen or ("latitude" in shared and others)):
        found.pop("elevation", None)
    if "units" in found and all(is_number(cell) for cell in spellings(frame[found["units"]])[1] if cell):
        if set(spellings(frame[found["units"]])[1]) - {"", "1"}:
            del found["units"]
    return found


def stated_coordinates(names: list[str], source: Source) -> dict[str, str]:
    """The option `coordinates`: a mapping from coordinate to column, or a list of columns."""
    stated = source.options.coordinates
    if not isinstance(stated, Mapping):
        columns = listed(stated)
        roles = [headers.role(name) for name in columns]
        if "latitude" in roles:
            roles = ["level" if headers.bare(n) in headers.LEVELS else headers.role(n) for n in columns]
        if len(columns) > 3:
            source.fail(
                "coordinates= has more than three columns: give x, y, z or latitude, longitude, level"
            )
        stated = dict(zip(roles if set(roles) <= set(PLACES) else headers.CARTESIAN, columns, strict=False))
    if not (set(stated) <= set(headers.CARTESIAN) or set(stated) <= set(headers.SPHERICAL)):
        source.fail(f"coordinates= has {some(stated)}: use x, y, z or latitude, longitude, level")
    return {role: find(names, name, "coordinates", source) for role, name in stated.items()}


def _is_unnamed(name: str) -> bool:
    return not name or name.startswith("Unnamed: ")


def _is_text(column: pd.Series) -> bool:
    return not any(map(is_number, cells := spellings(column[:100])[1])) and not MISSING >= {
        c.lower() for c in cells
    }


def _repeats_time(name: str, time: dict[str, str]) -> bool:
    return bool(time) and headers.bare(name) in (
        "year",
        "month",
        "day",
        "hour",
        "doy",
        "step",
        "cycle",
        "index",
    )


def _time(frame: pd.DataFrame, free: list[str], source: Source) -> dict[str, str]:
    stated, names = listed(source.options.time), list(frame.columns)
    if stated == ["row"] and "row" not in names:
        return {}
    if stated:
        columns = [find(names, name, "time", source) for name in stated]
        if len(columns) == 1:
            return {"date": columns[0]}
        roles = [headers.role(name) or "" for name in columns]
        if len(set(roles)) == len(roles) and set(roles) <= set(headers.TIMES):
            return dict(zip(roles, columns, strict=True))
        order = ("date", "time") if looks_like_dates(frame[columns[0]]) else headers.CLOCK
        if len(columns) > len(order):
            source.fail(f"time= has too many columns: give at most {some(order)}")
        return dict(zip(order, columns, strict=False))

    found: dict[str, str] = {}
    for name in free:
        role = headers.role(name)
        if role == "month" and "month" in found and "hour" in found:
            role = "minute"  # YY MM DD hh mm
        if role in ("date", "time") and role in found:
            source.fail(f"the columns {found[role]} and {name} may each be the time: pass time=")
        if role in headers.TIMES and (headers.bare(name) != "t" or name == "t" or name == free[0]):
            found.setdefault(str(role), name)

    def chain(*roles: str) -> dict[str, str]:
        count = next((i for i, role in enumerate(roles) if role not in found), len(roles))
        return {role: found[role] for role in roles[:count]}

    if "time" in found and looks_like_dates(frame[found["time"]]):
        return chain("time")
    clock = chain("time") or chain("hour", "minute", "second")
    for date in (chain("date"), chain("year", "month", "day"), chain("year", "day_of_year")):
        if "date" in date and ":" in str(frame[date["date"]].iloc[0]):
            return date
        if {"date", "day", "day_of_year"} & set(date):
            return date | clock
    if "time" in found:
        return chain("time")
    if dated := [name for name in free if looks_like_dates(frame[name])][:1]:
        return {"date": dated[0]} | clock
    if "year" in found and "month" in found:
        return chain("year", "month")
    lone = [
        role
        for role in ("year", "count", "day_of_year", "day", "month", "hour", "minute", "second")
        if role in found
    ]
    lone = [
        role
        for role in lone
        if found[role] == free[0] or len(headers.bare(found[role])) > 3 or role in ("year", "count", "day")
    ]
    if len(parts := [found[role] for role in lone if role != "count"]) > 1:
        source.fail(f"the columns {some(parts)} do not make a date: pass time= with those that give the time")
    if lone:
        return {lone[0]: found[lone[0]]}
    valued = source.options.value is not None or any(
        headers.role(name) in ("value", "station") and headers.bare(name) not in headers.WEAK for name in free
    )
    return {"date": free[0]} if free and _is_unnamed(free[0]) and not valued else {}
