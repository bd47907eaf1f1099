"""WRFDA's table of observation errors, `obserr.txt`."""

import dataclasses
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchda.errors import InputError
from torchda.io.observations import weather as w
from torchda.io.observations.fixed_width import damaged
from torchda.io.observations.reports import SURFACE_PLATFORMS, reference_pressure
from torchda.io.observations.source import Options, Source, some
from torchda.io.observations.table import ObservationTable
from torchda.io.observations.text import decode
from torchda.io.units import conversion

_SECTIONS = {
    **dict.fromkeys((w.U, w.V), "UV"),
    w.SPEED: "SPD",
    w.DIRECTION: "DIR",
    **dict.fromkeys((w.TEMPERATURE, w.VIRTUAL, w.DEW_POINT), "TEMP"),
    w.RH: "RH",
    w.HEIGHT: "HEIGHT",
    **dict.fromkeys((w.PRESSURE, w.SURFACE_PRESSURE), "PRESSURE"),
}
_WINDS = ("UV", "SPD", "DIR")
_BLOCKS = {
    "sound": "RAOBS",
    "pilot": "PIBALS",
    **dict.fromkeys(("airep", "amdar"), "AIREPS"),
    "tamdar": "TAMDARS",
    **dict.fromkeys(("synop", "metar"), "SURFACE LAND"),
    "ship": "SURFACE SHIP",
    **dict.fromkeys(("buoy", "qscat"), "BUOY"),
    "satob": "US LOW LEVEL WINDS",
    "profiler": "PROFL",
    "airsret": "AIRSRET",
    "bogus": "BOGUS",
}
_WIND_LEVELS = 100.0 * np.array([10, 20, 30, 40, *range(50, 1101, 50)])
_LEVELS = 100.0 * np.array([10, 20, 30, 50, 70, 100, 150, 200, 250, 300, 400, 500, 700, 850, 1000])
# obsproc takes these from its own code and not from the file.
_FIXED = {w.SLP: 200.0, w.WATER: 2.0}
_BUOY_PRESSURE = ([5e3, 1e4, 3e4, 5e4, 7e4, 1e5], [13.6, 18.2, 36.4, 54.5, 72.7, 100.0])


def with_table_errors(table: ObservationTable, path: Any) -> ObservationTable:
    """Fills the errors that are missing, by the quantity's standard name, the platform and the pressure."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"error_table is {path!r}: give the path of an obserr.txt")
    source = Source(os.fspath(path), Options(), "line")
    blocks, frame = _read(source), table.frame
    known = frame["variable"].isin([*_SECTIONS, *_FIXED])
    if not known.any() or "level_kind" not in frame:
        source.fail(
            f"the errors go by the kind of level and by names such as {w.TEMPERATURE}, which these observations "
            f"({some(frame['variable'].unique(), 4)}) do not both have: give them these, or their own errors"
        )
    rows = frame.reindex(columns=["variable", "platform", "units", "level_kind"], fill_value="")
    default = np.where(rows["level_kind"] == "surface", "synop", "sound")
    rows["platform"] = rows["platform"].where(rows["platform"].isin(list(_BLOCKS)), default)
    rows["pressure"] = _pressure(frame)
    std = frame["std"].copy()
    for (name, platform, unit), group in rows[known & std.isna()].groupby(["variable", "platform", "units"]):
        sizes = _looked_up(blocks, name, platform, group["pressure"].to_numpy())
        factor = _factor(w.QUANTITIES[name][0], unit or w.QUANTITIES[name][0], name)
        std[group.index] = factor * np.where(sizes > 0, sizes, np.nan)
    note = f"{std.count() - frame['std'].count()} from {source.name}"
    if std.isna().any():
        note += f", which has none for {std.isna().sum()} values of {some(frame['variable'][std.isna()].unique())}"
    return dataclasses.replace(table, frame=frame.assign(std=std), notes={**table.notes, "errors": note})


def _factor(unit: str, target: str, what: str) -> float:
    found = (1.0, 0.0) if unit == target else conversion(unit, target)
    if found is None:
        raise InputError(f"error_table= cannot convert {what} from {unit!r} to {target!r}: correct the units")
    return found[0]


def _pressure(frame: pd.DataFrame) -> pd.Series:
    """The pressure of each row, or an estimate from its height; NaN if it has neither."""
    rows = frame.reindex(columns=["level", "elevation", w.ERROR_PRESSURE])
    kinds = frame.reindex(columns=["level_kind", "level_units"], fill_value="")
    ground, pressure = rows["elevation"].fillna(0), pd.Series(np.nan, frame.index)
    for (kind, unit), group in rows.groupby([kinds["level_kind"], kinds["level_units"]]):
        if kind == "pressure":
            pressure[group.index] = group["level"] * _factor(unit, "Pa", "the levels")
        elif kind == "surface":
            pressure[group.index] = reference_pressure(ground[group.index])
        elif kind in ("height", "height above ground"):
            height = group["level"] * _factor(unit, "m", "the levels")
            pressure[group.index] = reference_pressure(height + (kind != "height") * ground[group.index])
    return rows[w.ERROR_PRESSURE].fillna(pressure)


def _looked_up(
    blocks: dict[tuple[str, str], list[float]], name: str, platform: str, pressure: NDArray[Any]
) -> Any:
    if name in _FIXED:
        return _FIXED[name]
    section, block = _SECTIONS[name], _BLOCKS[platform]
    if (section, block) == ("PRESSURE", "BUOY"):
        return np.interp(pressure, *_BUOY_PRESSURE)
    if section in _WINDS and block.startswith("SURFACE"):
        block = "RAOBS"
    if section == "RH" and platform in SURFACE_PLATFORMS:
        block = "SURFACE LAND"
    if (sizes := blocks.get((section, block))) is None:
        return np.nan
    if section in _WINDS:
        return np.interp(pressure, _WIND_LEVELS, sizes[: len(_WIND_LEVELS)])
    if section == "PRESSURE":
        return np.interp(pressure, _LEVELS, sizes[::-1])
    return np.interp(np.log(np.maximum(pressure, 1)), np.log(_LEVELS), sizes[::-1])


def _read(source: Source) -> dict[tuple[str, str], list[float]]:
    """The numbers of each block, by section and label."""
    try:
        text = decode(Path(source.name).expanduser().read_bytes(), source)
    except OSError as error:
        source.fail(f"cannot be read ({error.strerror}): give error_table= the path of an obserr.txt")
    lines = [(i, line) for i, line in enumerate(text) if line.strip() and not line.startswith("*.")]
    blocks, section, at = dict[tuple[str, str], list[float]](), "", 0
    while at < len(lines):
        if opening := re.search(r"(\w+)\s+SENSOR ERRORS.*", lines[at][1]):
            section = opening[1]
        if not section:
            source.fail(
                "expected a section such as 'HEIGHT SENSOR ERRORS': give an obserr.txt", lines[at][0] + 1
            )
        length, width = (4, 7) if section in _WINDS else (3, 5)
        if at + length > len(lines):
            damaged(source, "the file ends inside a block", lines[-1][0])
        sizes, labels = list[float](), list[str]()
        for i, line in lines[at : at + length]:
            match = re.fullmatch(r"\s*" + r"(\d+\.\d*)\s+" * width + r"([^\d\s].*)?", line + " ")
            match = match or re.fullmatch(
                r"(?=.{0,5}\.)((?= *\d+\.\d+)[ \d.]{6})" * width + r"\s*(\D*)", line
            )
            if match is None or any(not re.fullmatch(r" *\d+\.\d*", word) for word in match.groups()[:-1]):
                damaged(source, f"expected {width} errors, found {line.strip()[:50]!r}", i)
            sizes += map(float, match.groups()[:-1])
            labels.append(" ".join((match[width + 1] or "").replace(":", " ").split()))
            if bool(labels[-1]) != (len(labels) == 1):
                damaged(
                    source, f"a block of {section} errors has {length} lines, with a label on the first", i
                )
        blocks.setdefault((section, "BOGUS" if opening else labels[0]), sizes)
        at += length
    if not blocks:
        source.fail("the file holds no errors: give an obserr.txt")
    return blocks
