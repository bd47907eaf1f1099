"""The text files of NDBC's buoys and of USGS's river gauges, whose own rules a general table does not show."""

import csv
import dataclasses
import re

import numpy as np
import pandas as pd

from torchda.io.observations.cells import number
from torchda.io.observations.delimited import read_cells
from torchda.io.observations.source import FLAGGED, Source, count, listed, some
from torchda.io.observations.table import ObservationTable
from torchda.io.observations.tabular import from_frame

_NDBC_HEADER = re.compile(r"\s*#?\s*(YY|YYYY)\s+MM\s+DD\s+hh(mm)?\s")
_NDBC_UNITS = re.compile(r"\s*#\s*yr\s+mo\s")
# Each column's mark for a gap, unit and standard name. The files call nautical miles "mi".
_NDBC = {
    **dict.fromkeys(("WDIR", "WD"), (999, "degT", "wind_from_direction")),
    **dict.fromkeys(("PRES", "BAR"), (9999, "hPa", "air_pressure_at_mean_sea_level")),
    **dict.fromkeys(("DPD", "APD"), (99, "sec", "")),
    "WSPD": (99, "m/s", "wind_speed"),
    "GST": (99, "m/s", "wind_speed_of_gust"),
    "GDR": (999, "degT", ""),
    "GTIME": (9999, "", ""),
    "WVHT": (99, "m", "sea_surface_wave_significant_height"),
    "MWD": (999, "degT", "sea_surface_wave_from_direction"),
    "ATMP": (999, "degC", "air_temperature"),
    "WTMP": (999, "degC", "sea_surface_temperature"),
    "DEWP": (999, "degC", "dew_point_temperature"),
    "VIS": (99, "nmi", "visibility_in_air"),
    "PTDY": (99, "hPa", ""),
    "TIDE": (99, "ft", ""),
}
_WIDTHS = re.compile(r'"?\d+[sdn]"?(([\t,;])"?\d+[sdn]"?)+[\s,;]*\Z', re.I)
_SERIES = re.compile(r"\d+_(\d{5})(_\d{5})?")
_PARAMETERS = {
    "00010": {"units": "degC"},
    "00060": {"units": "ft3/s", "standard_name": "water_volume_transport_in_river_channel"},
    "00065": {"units": "ft"},
}
# Hours from UTC.
_ZONES = {"UTC": 0, "GMT": 0, "AST": -4, "EST": -5, "CST": -6, "MST": -7, "PST": -8, "AKST": -9, "HST": -10}
_ZONES |= {
    "EDT": -4,
    "CDT": -5,
    "MDT": -6,
    "PDT": -7,
    "AKDT": -8,
    "HDT": -9,
    "SST": -11,
    "GST": 10,
    "CHST": 10,
}


def is_ndbc(lines: list[str]) -> bool:
    """Whether a header has NDBC's spelling of the time, and its `#` or one of its own names."""
    return any(
        _NDBC_HEADER.match(line) and (line.lstrip().startswith("#YY") or "WSPD" in line.split())
        for line in lines[:10]
    )


def read_ndbc(lines: list[str], source: Source) -> ObservationTable:
    header = next(at for at, line in enumerate(lines, 1) if _NDBC_HEADER.match(line))
    # The header and the units are comments, which files that were joined repeat.
    lines = [
        line.lstrip("# ") if at == header or _NDBC_UNITS.match(line) and at == header + 1 else line
        for at, line in enumerate(lines, 1)
    ]
    century = source.options.century or 1970
    source.options = dataclasses.replace(source.options, header_line=header, century=century)
    cells = read_cells(lines, source).replace("MM", "")
    for name, column in cells.items():
        if name in _NDBC:
            gap, unit, standard = _NDBC[str(name)]
            cells[name] = column.mask(column.isin([c for c in column.unique() if number(c, ".") == gap]), "")
            stated = source.attributes.get(str(name), {}).get("units", unit)
            source.attributes[str(name)] = {
                "units": unit if stated == "mi" else stated,
                "standard_name": standard,
                "level_kind": "surface",
            }
    source.notes["format"] = "NDBC"
    return from_frame(cells, source)


def is_rdb(lines: list[str]) -> bool:
    body = [line for line in lines[:5000] if line.strip() and not line.startswith("#")]
    return any(map(_WIDTHS.match, body[1:5]))


def _cells(line: str, separator: str) -> list[str]:
    cells = next(csv.reader([line[: csv.field_size_limit()]], delimiter=separator))
    return [cell.strip() for cell in cells]


def read_rdb(lines: list[str], source: Source) -> ObservationTable:
    """Each site may have a header of its own, which the row of field widths follows."""
    body = [(at, line) for at, line in enumerate(lines, 1) if line.strip() and not line.startswith("#")]
    body = body[: max(len(body) - source.options.skip_footer, 0)]
    starts = [i - 1 for i, (_, line) in enumerate(body) if i and _WIDTHS.match(line)]
    blocks = []
    for start, end in zip(starts, [*starts[1:], len(body)], strict=False):
        # A spreadsheet may have saved the file with another separator.
        separator = max("\t,;", key=body[start + 1][1].count)
        names, rows = [name for name in _cells(body[start][1], separator) if name], {}
        for at, line in body[start + 2 : end]:
            row = _cells(line, separator)
            if len(row) < len(names) or any(row[len(names) :]):
                source.skip_row(f"{len(row)} cells where the header has {len(names)}: correct the line", at)
            else:
                rows[at] = row[: len(names)]
        if len(set(names)) < len(names):
            source.fail("two columns have one name: rename one", body[start][0])
        blocks.append(pd.DataFrame(list(rows.values()), list(rows), names, dtype=object))
    cells = pd.concat(blocks).fillna("") if blocks else pd.DataFrame()

    for name in cells:
        if series := _SERIES.fullmatch(name):
            source.attributes[name] = _PARAMETERS.get(series[1], {})
            # A word such as Ice or Eqp says why there is no value.
            words = cells[name].isin([c for c in cells[name].unique() if re.fullmatch(r"[A-Za-z*]+", c)])
            count(source.rejected, FLAGGED, words.sum())
            cells[name] = cells[name].mask(words, "")
    if {"tz_cd", "datetime"} <= set(cells):
        hours = cells["tz_cd"].str.upper().map(_ZONES)
        if hours.isna().any():
            row = hours.index[np.argmax(hours.isna())]
            source.fail(f"the time zone {cells['tz_cd'][row]!r} is unknown: use one of {some(_ZONES)}", row)
        cells["datetime"] += hours.map("{:+03.0f}:00".format).astype(object)
    source.notes["format"] = "USGS rdb"
    options = source.options
    named = [*listed(options.ignore), *listed(options.columns), options.station, options.variable]
    return from_frame(cells[[name for name in cells if not name.endswith("_cd") or name in named]], source)
