"""What DART's conventional types of observation measure."""

import re

# Only these platforms are known to measure the air. A bare TEMPERATURE may be the ocean's, in Celsius.
_AIR = (
    "RADIOSONDE|DROPSONDE|AIRCRAFT|ACARS|AMDAR|TAMDAR|FLIGHT_LEVEL|SAT|ATOV|AIRS|PROFILER|QKSWND"
    "|LAND_SFC|MARINE_SFC|METAR|MESONET"
)
_OCEAN = "ARGO|FLOAT|DRIFTER|GLIDER|MOORING|BOTTLE|CTD|TCTD|STD|XCTD|MBT|XBT|DBT|APB"
_MEANINGS = {
    rf"({_OCEAN})_TEMPERATURE": ("sea_water_temperature", "degC"),
    rf"({_AIR})_TEMPERATURE|(\w+_)?TEMPERATURE_2(M|_METER)": ("air_temperature", "K"),
    r"(\w+_)?U_(WIND_COMPONENT|10_METER_WIND|WIND_10M)": ("eastward_wind", "m s-1"),
    r"(\w+_)?V_(WIND_COMPONENT|10_METER_WIND|WIND_10M)": ("northward_wind", "m s-1"),
    r"(\w+_)?SPECIFIC_HUMIDITY(_2M|_2_METER)?": ("specific_humidity", "kg kg-1"),
    r"(\w+_)?RELATIVE_HUMIDITY(_2M|_2_METER)?": ("relative_humidity", "1"),
    r"(\w+_)?DEWPOINT(_2M|_2_METER)?": ("dew_point_temperature", "K"),
    r"(\w+_)?(SURFACE|SFC)_PRESSURE": ("surface_air_pressure", "Pa"),
    r"(\w+_)?GEOPOTENTIAL_(HGT|HEIGHT)": ("geopotential_height", "m"),
}
_SURFACE = re.compile(r"_SFC_|SURFACE_PRESSURE|_(2|10)(M|_METER)(_|$)")


def meaning(name: str) -> tuple[str, str, bool]:
    """A type's standard name and unit, which are empty if it is not known, and whether it is at the surface."""
    found = next((pair for pattern, pair in _MEANINGS.items() if re.fullmatch(pattern, name)), ("", ""))
    return *found, bool(_SURFACE.search(name))
