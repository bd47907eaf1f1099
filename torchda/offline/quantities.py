"""Observed quantities by their CF standard names: their units, their bounds, and how one follows from others."""

import math
import re
from collections.abc import Callable

import torch
from torch import Tensor

R_DRY, R_VAPOUR, GRAVITY, REFERENCE_PRESSURE = 287.0, 461.6, 9.81, 1e5
KAPPA, EPSILON = 2 / 7, R_DRY / R_VAPOUR
LAPSE_RATE = 0.0065  # K/m

# An observation that names no unit is in these.
UNITS = {
    name: units
    for units, names in {
        "K": "air_temperature air_potential_temperature dew_point_temperature virtual_temperature",
        "m s-1": "eastward_wind northward_wind x_wind y_wind wind_speed upward_air_velocity "
        "eastward_sea_water_velocity northward_sea_water_velocity sea_water_x_velocity sea_water_y_velocity "
        "sea_water_speed",
        "degree": "wind_from_direction wind_to_direction sea_water_velocity_to_direction",
        "%": "relative_humidity",
        "kg kg-1": "specific_humidity humidity_mixing_ratio",
        "Pa": "air_pressure surface_air_pressure air_pressure_at_mean_sea_level",
        "m": "geopotential_height altitude surface_altitude",
    }.items()
    for name in names.split()
}
ALIASES = {
    "grid_eastward_wind": "x_wind",
    "grid_northward_wind": "y_wind",
    "air_pressure_at_sea_level": "air_pressure_at_mean_sea_level",
}
_FRACTION = re.compile(r"area_fraction|^volume_fraction")
_NOT_NEGATIVE = re.compile(
    r"humidity|mixing_ratio|^(mass|mole|number)_(fraction|concentration)|salinity$|thickness|amount$|speed$"
    r"|^(precipitation|rainfall|snowfall)_(flux|rate)$"
)


def natural_bounds(standard_name: str, units: str) -> tuple[float, float]:
    if re.search("tendency|anomaly|change|difference|error", standard_name):
        return -math.inf, math.inf
    if _FRACTION.search(standard_name):
        return 0.0, {"%": 100.0, "percent": 100.0, "1": 1.0}.get(units, math.inf)
    return (0.0 if _NOT_NEGATIVE.search(standard_name) else -math.inf), math.inf


def at_surface(standard_name: str) -> bool:
    """Whether the quantity has no levels by its nature."""
    return bool(re.search("^(sea_)?surface_|^sea_ice_|^atmosphere_|sea_level", standard_name))


def exner(pressure: Tensor) -> Tensor:
    return (pressure / REFERENCE_PRESSURE) ** KAPPA


def saturation(temperature: Tensor, pressure: Tensor) -> Tensor:
    """The specific humidity at saturation over water, by Bolton's (1980) vapour pressure."""
    celsius = temperature - 273.15
    vapour = torch.minimum(611.2 * torch.exp(17.67 * celsius / (celsius + 243.5)), pressure)
    return EPSILON * vapour / (pressure - (1 - EPSILON) * vapour)


def _dew_point(ratio: Tensor, pressure: Tensor) -> Tensor:
    log = torch.log((ratio * pressure / (EPSILON + ratio)).clamp(min=0.1) / 611.2)
    return 273.15 + 243.5 * log / (17.67 - log)


def _sea_level(pressure: Tensor, virtual: Tensor, altitude: Tensor) -> Tensor:
    return pressure * torch.exp(GRAVITY * altitude / (R_DRY * (virtual + LAPSE_RATE * altitude / 2)))


# Each quantity from others at the same cell, all in their `UNITS`. The first rule whose inputs exist is used.
RULES: list[tuple[str, str, Callable[..., Tensor]]] = [
    ("air_temperature", "air_potential_temperature air_pressure", lambda theta, p: theta * exner(p)),
    ("air_potential_temperature", "air_temperature air_pressure", lambda t, p: t / exner(p)),
    ("specific_humidity", "humidity_mixing_ratio", lambda r: r / (1 + r)),
    (
        "specific_humidity",
        "relative_humidity air_temperature air_pressure",
        lambda rh, t, p: rh / 100 * saturation(t, p),
    ),
    ("humidity_mixing_ratio", "specific_humidity", lambda q: q / (1 - q)),
    (
        "relative_humidity",
        "specific_humidity air_temperature air_pressure",
        lambda q, t, p: 100 * q / saturation(t, p),
    ),
    ("dew_point_temperature", "humidity_mixing_ratio air_pressure", _dew_point),
    (
        "virtual_temperature",
        "air_temperature specific_humidity",
        lambda t, q: t * (1 + (1 / EPSILON - 1) * q),
    ),
    (
        "air_pressure_at_mean_sea_level",
        "surface_air_pressure virtual_temperature surface_altitude",
        _sea_level,
    ),
]

# A flow's components towards east and north, those along the grid's axes, and what is made of them.
FLOWS = [
    (
        ("eastward_wind", "northward_wind"),
        ("x_wind", "y_wind"),
        {"wind_speed": "speed", "wind_from_direction": "from", "wind_to_direction": "to"},
    ),
    (
        ("eastward_sea_water_velocity", "northward_sea_water_velocity"),
        ("sea_water_x_velocity", "sea_water_y_velocity"),
        {"sea_water_speed": "speed", "sea_water_velocity_to_direction": "to"},
    ),
]
_CALM = 1e-12  # Keeps the derivatives finite where there is no flow.


def of_flow(part: str, east: Tensor, north: Tensor) -> Tensor:
    """The `east` or `north` component, the `speed`, or the direction `from` or `to` which, in degrees."""
    if part in ("east", "north"):
        return east if part == "east" else north
    squared = east.square() + north.square()
    if part == "speed":
        return (squared + _CALM**2).sqrt()
    towards = torch.atan2(east, north.where(squared > _CALM**2, 1)).rad2deg()
    return (towards + 180 * (part == "from")) % 360


def nearest_turn(angles: Tensor, reference: Tensor) -> Tensor:
    """The same angles in degrees, within half a turn of the reference."""
    return angles - 360 * ((angles - reference) / 360).detach().round()
