"""Columns to times: numbers, or dates in UTC."""

import datetime
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchda.errors import InputError
from torchda.io.observations import headers
from torchda.io.observations.cells import MISSING, Numbers, first_row, is_number, spellings
from torchda.io.observations.source import Source

DATE = "datetime64[us]"
_MONTHS = "january february march april may june july august september october november december".split()
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +", re.I)
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d(:\d\d(:\d\d(\.\d+)?)?)?(Z|[-+]\d\d:?\d\d)?)?|\d{8}T\d+Z?")
_CLOCK = re.compile(
    r"(?:^|,? +|T|_)(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?"
    r" *([ap])?(?:\.?m\.?)? *(?:Z|UTC|GMT)? *([-+]\d\d(?::?\d\d)?)?$",
    re.I,
)
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def moment(value: Any, like: NDArray[Any], name: str) -> Any:
    """A time given as an option, in the type of the times `like`."""
    if like.dtype.kind != "M":
        try:
            if np.isfinite(float(value)):
                return float(value)
        except (TypeError, ValueError):
            pass
        raise InputError(f"{name} is {value!r}, but the times are numbers: give a number")
    if np.isnat(stamp := _utc([str(value)], "ISO8601")[0]):
        raise InputError(f"{name} is {value!r}, but the times are dates: give one such as '2024-01-31 06:00'")
    return stamp


def looks_like_dates(column: pd.Series) -> bool:
    if column.dtype.kind != "O":
        return column.dtype.kind == "M"
    cell = str(column.iloc[0]).strip()
    return not is_number(cell) and bool(re.match(r"\d{4}-\d\d|\w+[-/. ]+\w+[-/., ]+\d\d", cell))


def read_times(parts: Mapping[str, pd.Series], numbers: Numbers, source: Source) -> NDArray[Any]:
    """The time of each row, from one column or from several, which `parts` holds by role."""
    parts = dict(parts)
    if "date" in parts or len(parts) == 1:
        times = _single(parts.pop("date" if "date" in parts else next(iter(parts))), numbers, source)
    else:
        times = _assembled(parts, numbers, source)
    for role, seconds in (("time", 0), ("hour", 3600), ("minute", 60), ("second", 1)):
        if role not in parts:
            continue
        column = parts[role]
        if times.dtype.kind != "M":
            source.fail(f"{column.name!r} is a second column of times: pass time= with the one to use")
        offset = _time_of_day(column, source) if role == "time" else _part(column, numbers, source) * seconds
        _require(
            column,
            (offset >= 0) & (offset <= 86400 if seconds in (0, 3600) else offset <= 60 * seconds),
            f"a valid {role}",
            source,
        )
        if role == "hour" and headers.bare(column.name) != "hour":
            _require(
                column, offset % 3600 == 0, "a whole hour", source, ", or pass time= without that column"
            )
        times = times + (offset * 1e6).round().astype("timedelta64[us]")
    return times


def _require(column: pd.Series, good: NDArray[np.bool_], what: str, source: Source, cure: str = "") -> None:
    if not good.all():
        cell = str(column.iloc[int(np.argmin(good))]).strip()[:40]
        source.refuse_rows(
            f"{cell!r} in column {column.name!r} is not {what}: correct it{cure}", column.index[~good]
        )


def _part(column: pd.Series, numbers: Numbers, source: Source) -> NDArray[np.float64]:
    values = numbers(column, measured=False, cure="correct it, or pass time= or skip_footer=")
    _require(column, ~np.isnan(values), "a time", source)
    return values


def _month(word: str) -> int:
    word = word.lower().rstrip(".")
    return next((i for i, name in enumerate(_MONTHS, 1) if len(word) > 2 and name.startswith(word)), 0)


def _full_year(year: Any, column: pd.Series, row: Any, source: Source) -> Any:
    century = source.options.century
    if century is None:
        source.fail(
            f"the years in column {column.name!r} have two digits: pass century=1900 or century=2000", row
        )
    return century + (year - century) % 100


def _assembled(parts: Mapping[str, pd.Series], numbers: Numbers, source: Source) -> NDArray[Any]:
    def whole(column: pd.Series, role: str, low: int, high: int) -> NDArray[np.int64]:
        values = _part(column, numbers, source)
        _require(column, (values % 1 == 0) & (values >= low) & (values <= high), f"a {role}", source)
        return values.astype(np.int64)

    if "year" not in parts or not {"month", "day_of_year"} & set(parts):
        source.fail("a time in several columns needs a date, or a year and a month: correct time=")
    year = whole(parts["year"], "year", 0, 9999)
    if (short := year < 100).any():
        year = np.where(short, _full_year(year, parts["year"], first_row(parts["year"], short), source), year)
    period = (year - 1970).astype("datetime64[Y]")
    if "month" in parts:
        month = parts["month"]
        if month.dtype.kind == "O":
            codes, cells = spellings(month)
            named = np.array([str(_month(cell) or cell) for cell in cells], dtype=object)
            month = pd.Series(named[codes], month.index, name=month.name, dtype=object)
        period = period.astype("datetime64[M]") + (whole(month, "month", 1, 12) - 1)
    day = parts.get("day" if "month" in parts else "day_of_year")
    if day is None:
        return period.astype(DATE)
    dates = period.astype("datetime64[D]") + (whole(day, "day", 1, 366) - 1)
    _require(day, dates.astype(period.dtype) == period, "a day of that month or year", source)
    return dates.astype(DATE)


def _clock(cell: str) -> tuple[str, float]:
    """A cell without its time of day, and that time in seconds of UTC (NaN if it is not valid)."""
    match = _CLOCK.search(cell)
    if not match:
        return cell, 0.0
    hour, minute, second = int(match[1]), int(match[2]), float((match[3] or "0").replace(",", "."))
    if hour > (12 if match[4] else 24) or minute > 59 or second >= 61:
        return cell, np.nan
    if match[4]:
        hour = hour % 12 + 12 * (match[4].lower() == "p")
    zone = (match[5] or "+00").replace(":", "").ljust(5, "0")
    shift = int(zone[0] + "1") * (60 * int(zone[1:3]) + int(zone[3:]))
    return cell[: match.start()], 3600 * hour + 60 * (minute - shift) + second


def _time_of_day(column: pd.Series, source: Source) -> NDArray[np.float64]:
    codes, cells = spellings(column)
    if all(cell.isdigit() for cell in cells):
        # Hours alone, HHMM or HHMMSS.
        digits = 2 * ((max(map(len, cells)) + 1) // 2)
        cells = [":".join(re.findall("..", cell.zfill(digits).ljust(4, "0"))) for cell in cells]
    seconds = np.array(
        [time if cell and not rest else np.nan for cell in cells for rest, time in [_clock(cell)]]
    )
    _require(column, ~np.isnan(seconds[codes]), "a time of day", source, ", or pass time= with one column")
    return seconds[codes]


def _utc(cells: Any, form: str | None) -> NDArray[Any]:
    stamps = pd.DatetimeIndex(pd.to_datetime(cells, format=form, utc=True, errors="coerce"))
    return stamps.tz_localize(None).to_numpy().astype(DATE)


def _single(column: pd.Series, numbers: Numbers, source: Source) -> NDArray[Any]:
    form = source.options.time_format
    if column.dtype.kind == "m":
        return _part(column.dt.total_seconds(), numbers, source)
    if column.dtype.kind == "M":
        times = _utc(column, None)
        _require(column, ~np.isnat(times), "a time", source)
        return times
    if form == "excel":
        milliseconds = (_part(column, numbers, source) * 86400e3).round()
        _require(column, (milliseconds > 0) & (milliseconds < 3e14), "a spreadsheet date", source)
        return np.datetime64("1899-12-30", "us") + milliseconds.astype("timedelta64[ms]")
    if form == "number" or (column.dtype.kind == "f" and not form):
        return _part(column, numbers, source)
    codes, cells = spellings(column)
    _require(column, np.array([cell.lower() not in MISSING for cell in cells])[codes], "a time", source)
    if form:
        try:
            times = _utc(cells, form)
        except (ValueError, re.error) as error:
            source.fail(f"time_format={form!r} is not valid ({error}): use one such as '%d/%m/%Y %H:%M'")
    elif is_number(cells[0]):
        dated = headers.role(column.name) == "date"
        digits = len(cells[0])
        if (
            digits in _COMPACT
            and (dated or digits > 6)
            and all(c.isdigit() and len(c) == digits for c in cells)
        ):
            times = _utc(cells, _COMPACT[digits])
            likely = (times >= np.datetime64("1700")) & (times < np.datetime64("2200"))
            if likely.all():
                return times[codes]
            if dated and likely.mean() > 0.9:
                _require(column, likely[codes], "a date", source, ", or pass time_format='number'")
        times = _part(column, numbers, source)
        if ((times > 15000) & (times < 70000)).all():
            cure = "pass time_format='excel' if they are, or time_format='number'"
            if dated:
                source.fail(
                    f"the numbers in {column.name!r} may be a spreadsheet's dates: {cure}", column.index[0]
                )
            source.notes["caution"] = f"the times may be a spreadsheet's dates: {cure}"
        return times
    elif all(map(_ISO.fullmatch, cells)) and not np.isnat(times := _utc(cells, "ISO8601")).any():
        return times[codes]
    else:
        times = _spelled(cells, column, column.index[np.unique(codes, return_index=True)[1]], source)
    _require(
        column,
        ~np.isnat(times)[codes],
        "a date",
        source,
        ", or pass time_format=, day_first= or skip_footer=",
    )
    return times[codes]


def _spelled(cells: list[str], column: pd.Series, rows: Any, source: Source) -> NDArray[Any]:
    """Dates in any spelling, with NaT for a cell that is none."""
    days, seconds = zip(*(_clock(_WEEKDAY.sub("", cell)) for cell in cells), strict=True)
    offsets = (np.array(seconds) * 1e6).round().astype("timedelta64[us]")
    if not any(days):
        return np.datetime64("1970-01-01", "us") + offsets
    row_of = dict(zip(reversed(days), reversed(rows), strict=True))
    fields = {
        day: re.findall(r"\d+|[a-z]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", day.lower()))
        for day in dict.fromkeys(days)
    }
    day_first = source.options.day_first
    either = {day: f for day, f in fields.items() if len(f) == 3 and "".join(f).isdigit() and len(f[0]) < 3}
    for day, f in either.items():
        if len(f[2]) == 2 and int(f[0]) > 31:
            source.fail(f"{day!r} begins with a two-digit year: pass time_format= and century=", row_of[day])
    if day_first is None and either:
        firsts, middles = (sum(int(f[i]) > 12 for f in either.values()) for i in (0, 1))
        doubt = next((day for day, f in either.items() if int(f[0]) != int(f[1]) and "." not in day), None)
        if not firsts and not middles and doubt:
            source.fail(
                f"{doubt!r} in column {column.name!r} may have the day or the month first: "
                "pass day_first=True or day_first=False",
                row_of[doubt],
            )
        day_first = firsts >= middles
    if either:
        source.notes["dates"] = "day first" if day_first else "month first"

    def date(day: str) -> Any:
        f = fields[day]
        words = [field for field in f if not field.isdigit()]
        digits = [field for field in f if field.isdigit()]
        if len(f) not in (2, 3) or len(words) > 1 or (len(f) == 2 and max(map(len, digits)) != 4):
            return None
        year = digits.pop(0 if len(digits[0]) == 4 else -1)
        if len(year) not in (2, 4):
            return None
        month = _month(words[0]) if words else int(digits.pop(1 if day in either and day_first else 0))
        full = int(year) if len(year) == 4 else _full_year(int(year), column, row_of[day], source)
        try:
            return datetime.date(full, month, int(digits[0]) if digits else 1)
        except (ValueError, OverflowError):
            return None

    dates = {day: date(day) for day in fields}
    return np.array([dates[day] for day in days], dtype=DATE) + offsets
