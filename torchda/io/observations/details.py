"""What a table says beside its values: their units, the kind of their level, the elevation and the platform."""

from typing import Any

import numpy as np
import pandas as pd

from torchda.io import units
from torchda.io.observations import headers
from torchda.io.observations.cells import Numbers, labels, spellings
from torchda.io.observations.source import Source, some
from torchda.io.observations.table import LEVEL_KINDS


def unit_of(name: str, source: Source) -> str:
    """The unit of a column, from its attributes, the row of units or its header."""
    return source.attributes.get(name, {}).get("units") or headers.unit(name)


def of_rows(frame: pd.DataFrame, columns: dict[str, str], numbers: Numbers, source: Source) -> dict[str, Any]:
    """The details that have a column of their own."""
    found: dict[str, Any] = {}
    for role, name in columns.items():
        if role == "elevation":
            if (change := units.conversion(unit := unit_of(name, source) or "m", "m")) is None:
                source.fail(f"the elevation is in {unit!r}: give it as a length, or pass ignore={name!r}")
            found[role] = numbers(frame[name]) * change[0]
        elif role == "platform":
            found[role] = labels(frame[name])
        else:
            codes, cells = spellings(frame[name])
            cells = [_kind(cell) for cell in cells] if role == "level_kind" else cells
            found[role] = np.array(cells, dtype=object)[codes]
    if "level_kind" in found and (bad := ~np.isin(found["level_kind"], ["", *LEVEL_KINDS])).any():
        problem = f"{found['level_kind'][bad][0]!r} is no kind of level: use one of {some(LEVEL_KINDS)}"
        source.refuse_rows(problem, frame.index[bad])
    return found


def _kind(cell: str) -> str:
    return headers.LEVELS.get(headers.bare(cell), headers.folded(cell))


def levels(
    frame: pd.DataFrame, names: list[str], stated: dict[str, Any], numbers: Numbers, source: Source
) -> dict[str, Any]:
    """Each row's level, from the first of the columns `names` that it fills, with its kind and unit."""
    level = np.full(len(frame), np.nan)
    kind, unit = (stated.get(role, np.full(len(frame), "", object)) for role in ("level_kind", "level_units"))
    for name in names:
        values = numbers(frame[name], cure="give it as a decimal number", sentinels=False)
        own = unit_of(name, source)
        named = source.attributes.get(name, {}).get("level_kind", headers.LEVELS.get(headers.bare(name), ""))
        named = named or ("pressure" if units.conversion(own, "Pa") else "")
        if named and units.parse(own) and named != "model level":
            if not units.conversion(own, "Pa" if named == "pressure" else "m"):
                source.fail(f"{own!r} is no unit of {named}: correct {name!r}, or pass ignore={name!r}")
        taken = np.isnan(level) & ~np.isnan(values)
        # A row's own kind and unit go before those of a header, and say which of several columns it means.
        taken &= (kind == "") | (kind == named) | (not named) | (len(names) == 1)
        level[taken] = values[taken]
        kind = np.where(taken & (kind == ""), named, kind)
        unit = np.where(taken & (unit == ""), own, unit)
    for text in pd.unique(unit):
        if units.conversion(text, "Pa"):
            kind = np.where((unit == text) & (kind == ""), "pressure", kind)
    blank = np.isnan(level)
    kind, unit = np.where(blank & (kind != "surface"), "", kind), np.where(blank, "", unit)
    said = {"level_kind": kind, "level_units": unit}
    return {"level": level} | (said if any(kind) or any(unit) or set(said) & set(stated) else {})


def of_values(names: list[str], wide: bool, rows: int, stated: Any, source: Source) -> dict[str, Any]:
    """The details that belong to whole columns of values, for each cell. A row's `stated` ones go first."""
    found = {
        role: [source.attributes.get(name, {}).get(role, "") for name in names]
        for role in ("standard_name", "level_kind")
    }
    # Brackets after the name of a station need not hold a unit.
    found["units"] = [
        unit if not wide or name in source.attributes or units.parse(unit) else ""
        for name in names
        for unit in [unit_of(name, source)]
    ]
    cells = {role: np.tile(np.array(own, dtype=object), rows) for role, own in found.items() if any(own)}
    return {
        role: np.where(stated[role] == "", own, stated[role]) if role in stated else own
        for role, own in cells.items()
    }


def error_factor(error: str, value: str, source: Source) -> float:
    """What takes a column of standard deviations to the unit of its values."""
    old, new = unit_of(error, source), unit_of(value, source)
    if not (units.parse(old) and units.parse(new)):
        return 1.0
    if (change := units.conversion(old, new)) is None:
        source.fail(f"the error {error!r} is in {old} and its values are in {new}: give both in one unit")
    return change[0]
