"""WMO reports, as LITTLE_R and obs_gts hold them: their types, duplicates, and missing pressures and heights."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from torchda.io.observations import weather as w
from torchda.io.observations.dates import moment
from torchda.io.observations.merging import groups
from torchda.io.observations.source import Source, count, some
from torchda.io.observations.table import DETAILS, ObservationTable

# By FM code. Other types, such as radio occultations, keep other quantities in the same fields.
_PLATFORMS = {
    "synop": (12, 14),
    "ship": (13, 17),
    "metar": (15, 16),
    "buoy": (18, 19),
    "pilot": (32, 33, 34),
    "sound": (35, 36, 37, 38),
    "amdar": (42,),
    "satob": (88,),
    "airep": (96, 97),
    "tamdar": (101,),
    "gpspw": (111,),
    "profiler": (132,),
    "airsret": (133,),
    "bogus": (135,),
    "qscat": (281,),
}
_AT_SEA = ("ship", "buoy", "qscat")
SURFACE_PLATFORMS = ("synop", "metar", "gpspw", *_AT_SEA)
_AIRCRAFT = ("airep", "amdar", "tamdar")
_METRES_PER_KELVIN = 287.04 / 9.81


def nearest_reports(table: ObservationTable, time: Any) -> ObservationTable:
    """Keeps the value nearest to `time` where a station gives one quantity at one place several times.

    Of two that are equally near, the later stays. The others are counted in `rejected`.
    """
    frame, rejected = table.frame, dict(table.rejected)
    times = frame["time"].to_numpy()
    kinds = [name for name in DETAILS if name in frame and name != "elevation"]
    site = groups(frame[list(dict.fromkeys([*table.site_columns, *kinds, "withheld"]))])
    offset = pd.Series(times - moment(time, times, "time"))
    nearest = offset.where(offset.abs() == offset.abs().groupby(site).transform("min"))
    kept = (offset == nearest.groupby(site).transform("max")).to_numpy()
    count(rejected, "repeated nearer the analysis time", (~kept).sum())
    return dataclasses.replace(table, frame=frame[kept].reset_index(drop=True), rejected=rejected)


def reference_pressure(height: Any) -> Any:
    """The pressure at a height in WRF's default base state: 1000 hPa, 290 K, and 50 K less per e-folding."""
    root = np.sqrt(np.maximum(290**2 - 100 * height / _METRES_PER_KELVIN, 0))
    return 1e5 * np.exp((root - 290) / 50)


def from_reports(
    reports: pd.DataFrame,
    values: pd.DataFrame,
    errors: pd.DataFrame,
    source: Source,
    rejected: dict[str, int],
    raw: bool,
) -> ObservationTable:
    """The table of a file's reports.

    Args:
        reports: The time, station, `type` (such as "FM-12 SYNOP"), latitude, longitude and elevation of each.
        values: A row for each report's header and then one for each level, indexed by the report's position.
        errors: The standard deviations of the same rows.
        source: Where they come from.
        rejected: What was dropped so far.
        raw: Whether the reports have yet to be merged and completed.
    """
    codes = pd.to_numeric(reports["type"].str.extract(r"^FM.(\d+)")[0])
    platform = codes.map({code: name for name, some_codes in _PLATFORMS.items() for code in some_codes})
    source.notes["reports"] = (
        ", ".join(f"{n} {name}" for name, n in platform.value_counts().items()) or "none"
    )
    if platform.isna().any():
        source.notes["types not read"] = some(reports["type"][platform.isna()].unique())
    places = reports.assign(platform=platform).iloc[values.index].reset_index(drop=True)
    places["surface"] = places["platform"].isin(SURFACE_PLATFORMS) | (places.index < len(reports))
    values, errors = (
        part.reindex(columns=list(w.QUANTITIES)).set_axis(places.index) for part in (values, errors)
    )
    for name in values:
        w.reject(values, name, places["platform"].isna(), "in a type of report that is not read", rejected)
    w.screen(values, source, rejected)
    places["report"] = groups(places[["time", "station", "platform", "latitude", "longitude"]])
    if raw:
        places, values = _merged(places, values, rejected)
        errors = pd.DataFrame(np.nan, values.index, values.columns)

    surface, at_sea = places["surface"], places["platform"].isin(_AT_SEA)
    places["elevation"] = places["elevation"].fillna(values[w.HEIGHT].where(surface))
    places["elevation"] = places["elevation"].mask(at_sea & places["elevation"].isna(), 0.0)
    for part in (values, errors):
        part[w.SURFACE_PRESSURE] = part[w.PRESSURE].where(surface).fillna(part[w.SURFACE_PRESSURE])
        part[w.PRESSURE] = part[w.PRESSURE].mask(surface)
    if raw:
        sea_level = values[w.SLP].where(at_sea & (places["elevation"] == 0))
        values[w.SURFACE_PRESSURE] = values[w.SURFACE_PRESSURE].fillna(sea_level)
        _complete_humidity(values)
        # Each is derived from what was reported, and never from the other's estimates.
        pressures, heights = _pressures(places, values), _heights(places, values)
        values[w.PRESSURE], values[w.HEIGHT] = pressures, heights
    places[w.ERROR_PRESSURE] = _estimated_pressure(places, values)
    w.complete_wind(values, errors, rejected)
    return w.tabulate(places, values, errors, source, rejected)


def _merged(
    places: pd.DataFrame, values: pd.DataFrame, rejected: dict[str, int]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """One row for each level of a station and time. A later value replaces an earlier one."""
    aloft = values[[w.PRESSURE, w.HEIGHT]].mask(places["surface"], axis=0)
    # A level that has only a height joins the one that has this height and a pressure.
    known = aloft[w.PRESSURE].groupby([places["report"], aloft[w.HEIGHT]]).transform("last")
    pressure = aloft[w.PRESSURE].fillna(known)
    height = aloft[w.HEIGHT].where(pressure.isna())
    level = groups(places[["report", "surface"]].assign(pressure=-pressure, height=height))
    merged = values.groupby(level).last()
    count(rejected, "duplicate", (values.count() - merged.count()).drop([w.PRESSURE, w.HEIGHT]).sum())
    return places.groupby(level).last(), merged


def _complete_humidity(values: pd.DataFrame) -> None:
    temperature = values[w.TEMPERATURE]
    values[w.DEW_POINT] = values[w.DEW_POINT].clip(upper=temperature)
    values[w.RH] = values[w.RH].fillna(100 * np.exp(5418.12 * (1 / temperature - 1 / values[w.DEW_POINT])))


def _neighbours(x: pd.Series, y: pd.Series, report: pd.Series) -> tuple[pd.DataFrame, pd.DataFrame]:
    """For each row, the x and y of the report's nearest rows that have both, below and above in x."""
    order = x.dropna().sort_values(kind="stable").index
    known = pd.DataFrame({"x": x.where(y.notna()), "y": y}).loc[order].groupby(report[order])
    return known.ffill().reindex(x.index), known.bfill().reindex(x.index)


def _interpolated(x: pd.Series, y: pd.Series, report: pd.Series) -> pd.Series:
    low, high = _neighbours(x, y, report)
    return y.fillna(low["y"] + (high["y"] - low["y"]) * (x - low["x"]) / (high["x"] - low["x"]))


def _pressures(places: pd.DataFrame, values: pd.DataFrame) -> pd.Series:
    height = values[w.HEIGHT].mask(places["surface"])
    between = np.exp(_interpolated(height, np.log(values[w.PRESSURE]), places["report"]))
    # A flight level is a pressure, expressed as its height in the standard atmosphere.
    flight = height.where(places["platform"].isin(_AIRCRAFT) & (height > 3000))
    standard = 101325 * (1 - 0.0065 * flight.clip(upper=11000) / 288.15) ** 5.256
    standard *= np.exp(-(flight - 11000).clip(lower=0) / 6341.6)
    return values[w.PRESSURE].fillna(standard).fillna(between)


def _estimated_pressure(places: pd.DataFrame, values: pd.DataFrame) -> pd.Series:
    """The pressure, or that of the base state, shifted to pass through the report's last level below."""
    height = values[w.HEIGHT].fillna(places["elevation"].where(places["surface"]))
    below, _ = _neighbours(height, values[w.PRESSURE], places["report"])
    estimate = reference_pressure(height) + (below["y"] - reference_pressure(below["x"])).fillna(0)
    return values[w.PRESSURE].fillna(values[w.SURFACE_PRESSURE]).fillna(estimate)


def _heights(places: pd.DataFrame, values: pd.DataFrame) -> pd.Series:
    """Integrates the hydrostatic equation from the nearest known height below, or else above."""
    report, temperature, up = places["report"], values[w.TEMPERATURE], -np.log(values[w.PRESSURE])
    vapour = values[w.RH].fillna(0) * 6.112 * np.exp(5418.12 * (1 / 273.15 - 1 / temperature))
    virtual = _interpolated(up, temperature / (1 - 0.378 * vapour / values[w.PRESSURE]), report)
    column = pd.DataFrame({"up": up, "virtual": virtual}).dropna().sort_values("up")
    under = column.groupby(report[column.index]).shift()
    layers = _METRES_PER_KELVIN * (column["up"] - under["up"]) * (column["virtual"] + under["virtual"]) / 2
    rise = layers.fillna(0).groupby(report[column.index]).cumsum().reindex(values.index)
    below, above = _neighbours(up, values[w.HEIGHT] - rise, report)
    return values[w.HEIGHT].fillna(rise + below["y"].fillna(above["y"]))
