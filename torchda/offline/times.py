"""The times in a model's file, and the choice of one."""

import re
from typing import Any

import numpy as np

from torchda.errors import InputError
from torchda.io.observations.source import some
from torchda.io.optional import require
from torchda.offline.packing import text_of, values_of

_DATE = re.compile(r"(\d{1,4})-(\d\d?)-(\d\d?)(?:[T_ ](\d\d?)(?:[:_](\d\d)(?:[:_](\d\d))?)?)?Z?")
_FORM = "{:04d}-{:02d}-{:02d}T{:02d}:{:02d}:{:02d}"

# A date is text, since a model's calendar may have a 30 February. A time without a date is its coordinate's value.
Time = str | float | None


def as_date(text: Any) -> str | None:
    """A date in one spelling, or None if the text is none."""
    match = _DATE.fullmatch(str(text).strip())
    return None if match is None else _FORM.format(*(int(part or 0) for part in match.groups()))


def times_along(dataset: Any, dim: str | None) -> list[Time]:
    """The time of each entry along a dimension, or with None that of a file that has no such dimension."""
    count, dims = (1, ()) if dim is None else (len(dataset.dimensions[dim]), (dim,))

    def rank(variable: Any) -> tuple[bool, bool]:
        return text_of(variable, "standard_name") != "time", variable.name != dim

    # A forecast's start is not the time at which it is valid.
    known = [v for v in dataset.variables.values() if "ref" not in v.name + text_of(v, "standard_name")]
    for variable in known:
        spelled = variable.dimensions[: -1 if variable.dtype == "S1" else None] == dims
        if spelled and variable.dtype in ("S1", str) and variable.name.lower() in ("times", "xtime", "time"):
            variable.set_auto_chartostring(False)
            texts = variable[...] if variable.dtype is str else require("netCDF4").chartostring(variable[...])
            if all(dates := [as_date(text) for text in np.ravel(texts)]):
                return list(dates)
    numeric = [v for v in known if v.dimensions == dims and np.dtype(v.dtype).kind in "iuf"]
    for variable in sorted(numeric, key=rank):
        if " since " in text_of(variable, "units") and (decoded := _decoded(variable)):
            return decoded
    own = [values_of(variable).tolist() for variable in numeric if variable.name == dim]
    return own[0] if own else [None] * count


def _decoded(variable: Any) -> list[Time]:
    values = values_of(variable).ravel()
    if not np.isfinite(values).all():
        return []
    try:
        dates = require("netCDF4").num2date(
            values, text_of(variable, "units"), text_of(variable, "calendar") or "standard"
        )
    except (ValueError, OverflowError):
        return []
    half = np.timedelta64(500, "ms").item()
    return [_FORM.format(*(date + half).timetuple()[:6]) for date in dates]


def record_of(times: list[Time], wanted: Any, path: Any) -> int:
    """The position of a date, or of a number: the coordinate's value, or where that is a date, the position."""
    choices = some(
        i if time is None else time if isinstance(time, str) else f"{time:g}" for i, time in enumerate(times)
    )
    if wanted is None:
        if len(times) == 1:
            return 0
        raise InputError(
            f"{path} has {len(times)} times: give files of one time, or time= with one of {choices or 'none'}"
        )
    number = isinstance(wanted, int | float) and not isinstance(wanted, bool)
    if not number and as_date(wanted) is None:
        raise InputError(f"time={wanted} is not valid: give a date such as 2005-08-28T12:00, or a number")
    if number and not any(isinstance(time, float) for time in times):
        found = [int(wanted) % len(times)] if wanted in range(-len(times), len(times)) else []
    else:
        found = [i for i, time in enumerate(times) if time == (wanted if number else as_date(wanted))]
    if len(found) != 1:
        raise InputError(f"{path} has time={wanted} {'twice' if found else 'nowhere'}: choose from {choices}")
    return found[0]
