"""Weather observations with a column per quantity, and the choice of those that go into the table."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchda.io.observations.source import Source, count, listed, some
from torchda.io.observations.table import ObservationTable, build

U, V, SPEED, DIRECTION = "eastward_wind", "northward_wind", "wind_speed", "wind_from_direction"
TEMPERATURE, VIRTUAL, DEW_POINT = "air_temperature", "virtual_temperature", "dew_point_temperature"
RH, SPECIFIC, WATER = "relative_humidity", "specific_humidity", "atmosphere_mass_content_of_water_vapor"
PRESSURE, SURFACE_PRESSURE, SLP = "air_pressure", "surface_air_pressure", "air_pressure_at_mean_sea_level"
HEIGHT = "geopotential_height"
# The unit of each quantity, and the bounds outside which a value is no measurement in that unit.
QUANTITIES = {
    **dict.fromkeys((U, V), ("m s-1", -200, 200)),
    SPEED: ("m s-1", 0, 200),
    DIRECTION: ("degree", 0, 360),
    **dict.fromkeys((TEMPERATURE, VIRTUAL, DEW_POINT), ("K", 100, 400)),
    RH: ("%", 0, 120),
    SPECIFIC: ("kg kg-1", 0, 0.1),
    WATER: ("kg m-2", 0, 200),
    PRESSURE: ("Pa", 0.001, 120_000),
    **dict.fromkeys((SURFACE_PRESSURE, SLP), ("Pa", 20_000, 120_000)),
    HEIGHT: ("m", -1500, 150_000),
}
# The column of the table that holds the pressure, reported or estimated, at which errors are looked up.
ERROR_PRESSURE = "error_pressure"
_ON_REQUEST = (SPEED, DIRECTION, HEIGHT, PRESSURE, SLP, WATER)
_SECOND_TO = {VIRTUAL: [TEMPERATURE], RH: [SPECIFIC], DEW_POINT: [SPECIFIC, RH]}
_PLACE = ["time", "station", "platform", "latitude", "longitude", "elevation"]


def reject(values: pd.DataFrame, name: str, rows: Any, reason: str, rejected: dict[str, int]) -> None:
    count(rejected, reason, (values[name].notna() & rows).sum())
    values[name] = values[name].mask(rows)


def screen(values: pd.DataFrame, source: Source, rejected: dict[str, int]) -> None:
    """Blanks the user's marks of missing values, and rejects what cannot be a measurement."""
    fills = [fill for fill in listed(source.options.fill_value) if not isinstance(fill, str)]
    for name in values:
        values[name] = values[name].mask(values[name].isin(fills))
        if name in QUANTITIES:
            _, low, high = QUANTITIES[name]
            reject(values, name, ~values[name].between(low, high), "impossible", rejected)


def complete_wind(values: pd.DataFrame, errors: pd.DataFrame, rejected: dict[str, int]) -> None:
    """Gives the wind in both forms. A calm has components, but no direction."""
    speed, angle = values[SPEED], np.radians(values[DIRECTION].mask(values[SPEED] == 0, 0))
    polar = speed.notna() & angle.notna()
    paired = values[U].notna() & values[V].notna()
    halves = values[[SPEED, DIRECTION]].notna().any(axis=1) & ~polar & ~paired
    count(rejected, "with only one of speed and direction", halves.sum())
    for name, part in ((U, np.sin(angle)), (V, np.cos(angle))):
        values[name] = values[name].mask(polar, 0.0 - speed * part)
        errors[name] = errors[name].mask(polar, errors[SPEED].fillna(errors[name]))
    values[SPEED] = speed.fillna(np.hypot(values[U], values[V]))
    direction = np.degrees(np.arctan2(-values[U], -values[V])) % 360
    values[DIRECTION] = values[DIRECTION].fillna(direction).mask(values[SPEED] == 0)


def tabulate(
    places: pd.DataFrame,
    values: pd.DataFrame,
    errors: pd.DataFrame,
    source: Source,
    rejected: dict[str, int],
    other_units: Mapping[str, str] | None = None,
) -> ObservationTable:
    """The table of the quantities that the options choose; by default, each piece of information once.

    Args:
        places: For each row of `values`, its time, station, platform, latitude, longitude and elevation, whether
            it is at the `surface`, and the pressure at which its errors are looked up.
        values: A column for each of `QUANTITIES`, and for any others.
        errors: Their standard deviations.
        source: Where they come from.
        rejected: What was dropped so far.
        other_units: The units of the other columns.
    """
    options, surface = source.options, places["surface"].to_numpy()
    present = [name for name in values if values[name].notna().any()]
    if unknown := [name for name in listed(options.columns) if name not in present]:
        source.fail(f"columns= names {some(unknown)}, of which there is no value: use {some(present, 20)}")
    if unknown := [name for name in listed(options.ignore) if name not in list(values)]:
        source.fail(f"ignore= names {some(unknown)}, which is no quantity here: use {some(present, 20)}")
    asked = listed(options.columns) or [name for name in present if name not in _ON_REQUEST]
    names = [name for name in dict.fromkeys(asked) if name not in listed(options.ignore)]
    if not names:
        cure = f"pass columns= with some of {some(present, 20)}" if present else "check the file"
        source.fail(f"no value is left to read (rejected: {rejected or 'none'}): {cure}")

    cases = [surface, values[PRESSURE].notna(), values[HEIGHT].notna()]
    where = places[[*_PLACE, ERROR_PRESSURE]].assign(
        level=np.select(cases, [np.nan, values[PRESSURE], values[HEIGHT]], np.nan),
        level_kind=np.select(cases, ["surface", "pressure", "height"], "").astype(object),
        level_units=np.select(cases, ["", "Pa", "m"], "").astype(object),
    )
    parts = []
    for name in names:
        taken = values[name].notna()
        if options.columns is None:
            taken &= (
                values[[first for first in _SECOND_TO.get(name, []) if first in names]].isna().all(axis=1)
            )
            # The temperature of a tracked cloud has served to find its level.
            taken &= (places["platform"] != "satob") | (name in (U, V))
        unit = QUANTITIES[name][0] if name in QUANTITIES else (other_units or {})[name]
        part = where.assign(variable=name, value=values[name], std=errors[name], units=unit)[taken]
        if name in (SURFACE_PRESSURE, SLP, WATER):
            part = part.assign(level=np.nan, level_kind="surface", level_units="")
        elif name in QUANTITIES:
            count(rejected, "without pressure or height", (part["level_kind"] == "").sum())
            part = part[part["level_kind"] != ""]
        parts.append(part)
    rows = pd.concat(parts).sort_index(kind="stable").sort_values("time", kind="stable", ignore_index=True)
    located = (rows["latitude"].abs() <= 90) & (rows["longitude"].abs() <= 360)
    count(rejected, "without a location", (~located).sum())
    count(rejected, "without a time", (located & rows["time"].isna()).sum())
    rows = rows[located & rows["time"].notna()]
    if others := [name for name in present if name not in names]:
        source.notes["other columns"] = some(others, 20)
    table = build({name: rows[name].to_numpy() for name in rows}, source, rejected=rejected)
    kept = rows["level_kind"].isin(table.frame["level_kind"].unique())  # by the option `vertical`
    table.frame[ERROR_PRESSURE] = rows[ERROR_PRESSURE][kept].to_numpy()
    return table
