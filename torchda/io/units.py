"""Units, which UDUNITS converts once the spellings of real files are put into its terms."""

import functools
import re
from typing import Any

from torchda.io.optional import require

# UDUNITS reads several of these as something else: mb as millibarns, C as coulombs, and kt as kilotonnes.
_SPELLINGS = {
    "hPa": "mb mbs mbar millibar millibars hpa",
    "Pa": "pa",
    "dbar": "db dbar decibar decibars",
    "K": "k degk deg_k kelvin",
    "degC": "c °c ºc ℃ degc deg_c degrees_c degree_c celsius degrees_celsius degree_celsius",
    "degF": "f °f ºf degf deg_f degrees_f degree_f fahrenheit",
    "knot": "kt kts kn knot knots",
    "km/h": "kmh kph km/hr",
    "mile/h": "mph",
    "m": "m gpm meter meters metre metres",
    "km": "km",
    "ft": "ft",
    "m/s": "m/s",
    "degree": "° deg degt degree_true degrees degrees_true",
    "percent": "% pct percent",
    "1e-3": "psu pss pss-78",
    "1": "fraction dimensionless unitless (0-1) (0_-_1)",
    "ft3/s": "cfs",
    "nautical_mile": "nmi",
}
_KNOWN = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings.split()}


@functools.cache
def parse(text: str) -> Any:
    """The `cf_units.Unit` that a text names, or None if it is empty or names none."""
    text = text.strip()
    if not text:
        return None
    library = require("cf_units")
    try:
        with library.suppress_errors():
            unit = library.Unit(_KNOWN.get("_".join(text.lower().split()), re.sub(r"[{}]|\*\*", "", text)))
    except ValueError:
        return None
    return None if unit.is_unknown() or unit.is_no_unit() else unit


def conversion(source: str, target: str) -> tuple[float, float] | None:
    """The factor and then the offset that take values from one unit to another; None if nothing does.

    A difference, such as an error, takes the factor alone.
    """
    if source.strip().casefold() == target.strip().casefold() and parse(source) == parse(target):
        return 1.0, 0.0
    old, new = parse(source), parse(target)
    if old is None or new is None or not old.is_convertible(new):
        return None
    one, two, three = (float(old.convert(value, new)) for value in (1.0, 2.0, 3.0))
    # UDUNITS also takes a unit to its reciprocal, and to its logarithm.
    if abs(three - 2 * two + one) > 1e-9 * abs(two - one):
        return None
    offset = float(old.convert(0.0, new))
    return float(old.convert(1024.0, new) - offset) / 1024, offset
