"""What the name of a column says about its role."""

import re
import unicodedata
from typing import Any

_NAMES = {
    "date": "date datetime timestamp dates datum fecha dateutc timeutc datetimeutc timestamputc",
    "time": "time times validtime obstime hhmm obsdate observationtime zeit uhrzeit",
    "count": "t step cycle timestep",
    "year": "year yr yyyy yy jahr annee",
    "month": "month mon mo mm monat mois",
    "day": "day dy dd tag jour",
    "day_of_year": "doy dayofyear yday",
    "hour": "hour hr hh",
    "minute": "minute min mn mi",
    "second": "second sec ss",
    "station": "station stationid stationcode stationname stn stid site siteid siteno sensor sensorid code id",
    "location": "location loc position",
    "variable": "variable var quantity parameter kind type obstype",
    "value": "value values val obs observation observations observed measurement obsvalue",
    "std": "std sd stdev stddev sigma standarddeviation errorstd obsstd obserrorstd errorsd stderr stderror",
    "variance": "variance errorvariance errorvar errvar obsvariance obserrorvariance obserrvar",
    "error": "error err errors uncertainty obserror obserr observationerror",
    "index": "index stateindex",
    "truth": "truth truevalue",
    "withheld": "withheld",
    "x": "x",
    "y": "y",
    "z": "z",
    "latitude": "latitude lat",
    "longitude": "longitude lon long lng",
    "level": "level lev",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
# These also name stations and measured quantities, so they have their role only where nothing else does.
WEAK = {"t", "val", "var", "code", "id", "type", "kind", "stationname", "mm"}
CLOCK = ("year", "month", "day", "hour", "minute", "second")
TIMES = ("date", "time", "count", "day_of_year", *CLOCK)
CARTESIAN = ("x", "y", "z")
SPHERICAL = ("latitude", "longitude", "level")
_LEVELS = {
    "pressure": "pressure airpressure pressurelevel pres plev",
    "height": "height altitude alt heightabovesealevel heightabovemeansealevel heightasl heightmsl",
    "height above ground": "heightaboveground heightabovegroundlevel heightagl",
    "depth": "depth",
    "model level": "modellevel modellevelnumber",
}
# The kind of level that a bare name stands for, in the order in which a row's levels are preferred.
LEVELS = {name: kind for kind, names in _LEVELS.items() for name in names.split()}
DETAILS = {
    **dict.fromkeys(("units", "unit"), "units"),
    **dict.fromkeys(("levelunits", "levelunit"), "level_units"),
    **dict.fromkeys(("elevation", "stationelevation", "elev"), "elevation"),
    "levelkind": "level_kind",
    "standardname": "standard_name",
    "platform": "platform",
}


def folded(name: Any) -> str:
    """A name without letter case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().replace("_", " ").split())


def bare(name: Any) -> str:
    """A name without letter case, units in brackets, accents and punctuation."""
    name = re.sub(r"(?<=\w)\s*[(\[].*", "", unicodedata.normalize("NFKD", str(name)).casefold())
    return re.sub(r"[\W_]", "", name)


def unit(name: Any) -> str:
    """What a name has in brackets at its end."""
    match = re.search(r"\w\s*[(\[](.*)[)\]](\.\d+)?$", unicodedata.normalize("NFKC", str(name)))
    return match[1].strip() if match else ""


def role(name: Any) -> str | None:
    return _ROLES.get(bare(name))


def distinct(names: list[str]) -> list[str]:
    """Names made unique: the repeats of ANOM become ANOM.1, ANOM.2, and so on."""
    taken, repeats, result = set(names), dict[str, int](), []
    for name in names:
        new = name
        while name in repeats and new in taken:
            repeats[name] += 1
            new = f"{name}.{repeats[name]}"
        repeats.setdefault(name, 0)
        taken.add(new)
        result.append(new)
    return result
