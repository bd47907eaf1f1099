"""JEDI's IODA files, with groups or with names such as `air_temperature@ObsValue`."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchda.io.observations import weather as w
from torchda.io.observations.headers import folded
from torchda.io.observations.reports import SURFACE_PLATFORMS
from torchda.io.observations.source import FLAGGED, Source, some
from torchda.io.observations.table import ObservationTable
from torchda.io.optional import require
from torchda.io.units import conversion

# Besides the standard names themselves, without case and underscores.
_SPELLINGS = {
    w.U: "windeastward windeastwardat10m",
    w.V: "windnorthward windnorthwardat10m",
    w.SPEED: "windspeedat10m",
    w.DIRECTION: "winddirection winddirectionat10m",
    w.TEMPERATURE: "airtemperatureat2m",
    w.VIRTUAL: "virtualtemperatureat2m",
    w.DEW_POINT: "dewpointtemperatureat2m",
    w.RH: "relativehumidityat2m",
    w.SPECIFIC: "specifichumidityat2m",
    w.PRESSURE: "pressure",
    w.SURFACE_PRESSURE: "surfacepressure stationpressure",
    w.SLP: "pressurereducedtomeansealevel sealevelpressure",
    w.HEIGHT: "height",
}
_NAMES = {
    spelling: name
    for name in w.QUANTITIES
    for spelling in (name.replace("_", ""), *_SPELLINGS.get(name, "").split())
}
# By the last two digits of NCEP's report type, 100 to 299.
_PLATFORMS = {
    **dict.fromkeys((20, 22, 32), "sound"),
    21: "pilot",
    **dict.fromkeys((23, 27, 28, 29), "profiler"),
    30: "airep",
    **dict.fromkeys((31, 33, 35), "amdar"),
    34: "tamdar",
    **dict.fromkeys((80, 94), "ship"),
    **dict.fromkeys((81, 83, 84, 88, 92, 95), "synop"),
    **dict.fromkeys((87, 93), "metar"),
}
_TYPES = {
    **{hundreds + code: name for code, name in _PLATFORMS.items() for hundreds in (100, 200)},
    **dict.fromkeys(range(240, 261), "satob"),
    282: "buoy",
    **dict.fromkeys((285, 290), "qscat"),
}


def is_ioda(path: Path) -> bool:
    try:
        with require("netCDF4").Dataset(path) as data:
            return "ObsValue" in data.groups or any(name.endswith("@ObsValue") for name in data.variables)
    except (OSError, RuntimeError):
        return False


def read_ioda(path: Path, source: Source) -> ObservationTable:
    try:
        with require("netCDF4").Dataset(path) as data:
            data.set_auto_maskandscale(False)
            return _table(_File(data, source), source)
    except (OSError, RuntimeError) as error:
        source.fail(f"cannot be read as IODA ({error}): write or copy it again")


def _plain(name: str) -> str:
    return folded(name).replace(" ", "")


class _File:
    """The variables of a file by group and name, read with one row for each location and level."""

    def __init__(self, data: Any, source: Source) -> None:
        self.source, self.root = source, data.variables
        self.groups = {name: dict(group.variables) for name, group in data.groups.items()}
        for full, variable in data.variables.items():
            name, _, group = full.partition("@")
            self.groups.setdefault(group, {})[name] = variable
        observed = list(self.groups["ObsValue"].values())
        if not observed or not all(v.ndim in (1, 2) and v.size for v in observed):
            source.fail("ObsValue is empty or not a list of locations: give a file with observations")
        self.locations = observed[0].shape[0]
        self.levels = max((v.shape[1] for v in observed if v.ndim == 2 and not self.channels(v)), default=1)
        if 8 * self.levels * sum(v.size for v in observed if v.ndim == 1) + 8 * sum(
            v.size for v in observed if v.ndim == 2
        ) > (limit := source.options.max_bytes):
            source.fail(f"the data are over {limit:,.0f} bytes: split the file, or raise max_bytes=")

    def find(self, group: str, *names: str) -> Any:
        known = {_plain(name): variable for name, variable in self.groups.get(group, {}).items()}
        return next((known[_plain(name)] for name in names if _plain(name) in known), None)

    def channels(self, variable: Any) -> list[Any]:
        if variable.ndim < 2 or (axis := variable.dimensions[1]).lower() not in ("channel", "nchans"):
            return []
        numbers = self.root[axis][:] if axis in self.root else []
        distinct = len(set(numbers)) == variable.shape[1]
        return [int(n) for n in numbers] if distinct else list(range(1, variable.shape[1] + 1))

    def _rows(self, array: NDArray[Any], name: str) -> NDArray[Any]:
        if array.shape not in ((self.locations,), (self.locations, 1), (self.locations, self.levels)):
            self.source.fail(f"{name} has the shape {array.shape}, unlike the other values: write it again")
        return np.broadcast_to(array.reshape(self.locations, -1), (self.locations, self.levels)).flatten()

    def numbers(self, variable: Any, channel: int | None = None) -> NDArray[np.float64]:
        """NaN for fill values, and everywhere if the variable is None."""
        if variable is None:
            return np.full(self.locations * self.levels, np.nan)
        raw = variable[:] if channel is None or variable.ndim < 2 else variable[:, channel]
        if raw.dtype.kind not in "fiu":
            self.source.fail(f"{variable.name} holds text where numbers should be: write it again")
        fills = [getattr(variable, name, np.nan) for name in ("_FillValue", "missing_value")]
        # Not every converter declares the fill values, which lie near the ends of each type's range.
        huge = 1e30 if raw.dtype.kind == "f" else 2**31 - 10 if raw.itemsize <= 4 else 2**62
        array = raw.astype(np.float64)
        array[np.isin(raw, fills) | (abs(array) > huge)] = np.nan
        array = array * getattr(variable, "scale_factor", 1) + getattr(variable, "add_offset", 0)
        return self._rows(array, variable.name)

    def text(self, variable: Any) -> NDArray[Any]:
        array = np.full(self.locations, "") if variable is None else np.asarray(variable[:])
        if array.dtype == "S1" and array.ndim == 2:
            array = require("netCDF4").chartostring(array)
        return self._rows(np.char.strip(array.astype(str)).astype(object), "a text in MetaData")

    def scale(self, variable: Any, target: str) -> tuple[float, float]:
        """The factor and offset that lead to a unit. A variable that names none has IODA's, which is SI."""
        unit = str(getattr(variable, "units", "")) or target
        found = (1.0, 0.0) if unit == target else conversion(unit, target)
        if found is None:
            self.source.fail(
                f"{variable.name} is in {unit!r}, which is no form of {target}: correct its units"
            )
        return found

    def measured(self, target: str, *names: str) -> NDArray[np.float64]:
        factor, offset = self.scale(variable := self.find("MetaData", *names), target)
        values = self.numbers(variable) * factor + offset
        if target == "Pa" and not hasattr(variable, "units") and 0 < np.nanmax(values, initial=0) < 1200:
            self.source.fail(f"{variable.name} has no units and may be in hPa: give it a units attribute")
        return values

    def times(self) -> NDArray[np.datetime64]:
        variable = self.find("MetaData", "dateTime")
        if variable is None:
            self.source.fail("MetaData has no dateTime: convert the file with IODA's upgrade program")
        try:
            if np.dtype(variable.dtype).kind in "fiu":
                unit, _, origin = str(getattr(variable, "units", "")).partition(" since ")
                if not origin:
                    raise ValueError("its units name no origin")
                offsets = pd.to_timedelta(self.numbers(variable), unit=unit)
                times = pd.to_datetime(origin, utc=True) + offsets
            else:
                times = pd.to_datetime(self.text(variable), format="ISO8601", utc=True)
        except (ValueError, OverflowError) as error:
            cause = str(error).split(". ")[0][:100]
            self.source.fail(f"{variable.name} holds no times ({cause}): write it again")
        return np.asarray(times.tz_localize(None), dtype="datetime64[us]")


def _table(file: _File, source: Source) -> ObservationTable:
    position = {name: file.find("MetaData", name) for name in ("latitude", "longitude")}
    if any(variable is None for variable in position.values()):
        source.fail("MetaData lacks the latitude or the longitude: write the file again with both")
    places = pd.DataFrame({name: file.numbers(variable) for name, variable in position.items()})
    places["time"] = file.times()
    places["station"] = file.text(file.find("MetaData", "stationIdentification", "station_id"))
    places["elevation"] = file.measured("m", "stationElevation")

    rejected, limit = dict[str, int](), source.options.max_qc
    found, stds, units, marks = {}, {}, {}, {}
    kind, screen_level = pd.Series(np.nan, places.index), np.zeros(len(places), dtype=bool)
    for own, variable in file.groups["ObsValue"].items():
        name, channels = _NAMES.get(_plain(own), own), file.channels(variable)
        # Relative humidity comes as a fraction and in percent, so without a unit it is not understood.
        if channels or name in found or (name == w.RH and not hasattr(variable, "units")):
            name = f"{own}@ObsValue" if own in w.QUANTITIES and not channels else own
        factor, offset = file.scale(variable, w.QUANTITIES[name][0]) if name in w.QUANTITIES else (1, 0)
        flags = file.find("PreQC", own) or file.find("QualityMarker", own)
        for i, label in enumerate([f"{name}_{n}" for n in channels] or [name]):
            at = i if channels else None
            found[label] = file.numbers(variable, at) * factor + offset
            stds[label] = file.numbers(file.find("ObsError", own), at) * factor
            units[label] = str(getattr(variable, "units", ""))
            if flags is not None:
                marks[label] = file.numbers(flags, at)
            if _plain(own).endswith(("at2m", "at10m")):
                screen_level |= ~np.isnan(found[label])
            elif (channels or variable.ndim == 1) and name not in (w.PRESSURE, w.HEIGHT):
                found[label][np.arange(len(places)) % file.levels > 0] = np.nan
        if not channels:
            kind = kind.fillna(pd.Series(file.numbers(file.find("ObsType", own))))
    columns = list(dict.fromkeys([*w.QUANTITIES, *found]))
    values, errors = (pd.DataFrame(part).reindex(columns=columns) for part in (found, stds))
    # An error of a thousand million is how GSI says that there is none.
    errors = errors.where((errors > 0) & (errors < 1e8))

    if limit is not None:
        if not marks:
            source.fail("the file has no PreQC or QualityMarker: leave out max_qc=")
        for name, flag in marks.items():
            w.reject(values, name, flag > limit, FLAGGED, rejected)
    elif marks and (seen := [f"{n:g}" for n in np.unique(list(marks.values())) if not np.isnan(n)]):
        source.notes["quality flags"] = f"{some(seen)}; all are kept unless max_qc= is given"
    values[w.PRESSURE] = values[w.PRESSURE].fillna(pd.Series(file.measured("Pa", "pressure", w.PRESSURE)))
    values[w.HEIGHT] = values[w.HEIGHT].fillna(pd.Series(file.measured("m", "height", w.HEIGHT)))
    w.screen(values, source, rejected)
    # Components that the file gives are not replaced by those of its speed and direction.
    given = values[[w.U, w.V]].copy(), errors[[w.U, w.V]].copy()
    w.complete_wind(values, errors, rejected)
    values.update(given[0])
    errors.update(given[1])

    places["platform"] = kind.map(_TYPES).astype(object).where(kind.isin(list(_TYPES)), "")
    on_ground = (values[w.HEIGHT] - places["elevation"]).between(0, 10)
    if values[[w.PRESSURE, w.HEIGHT]].isna().all(axis=None):
        on_ground = places["elevation"].notna() | values[w.SURFACE_PRESSURE].notna()
    places["surface"] = (
        screen_level | places["platform"].isin(SURFACE_PLATFORMS) | (on_ground & (places["platform"] == ""))
    )
    places["elevation"] = places["elevation"].fillna(values[w.HEIGHT].where(places["surface"]))
    places[w.ERROR_PRESSURE] = values[w.PRESSURE].fillna(values[w.SURFACE_PRESSURE].where(places["surface"]))
    source.notes["format"] = f"IODA, {file.locations} locations"
    return w.tabulate(places, values, errors, source, rejected, units)
