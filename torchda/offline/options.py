"""The options that an analysis of files and an estimate of B share."""

import dataclasses
import re
from typing import Any

import numpy as np

from torchda.errors import InputError
from torchda.io.units import conversion
from torchda.offline.fields import Fields
from torchda.offline.levels import UNITS, kind_of
from torchda.offline.model import Profile
from torchda.offline.probes import Footprint, StateColumns
from torchda.settings import check_values

_MEASURE = re.compile(r"\s*([-+]?[\d.]+(?:e[-+]?\d+)?)\s*([a-zA-Z]+)\s*")


def require_number(key: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(f"{key}={value} is not valid: give a number")


def measure(key: str, value: Any) -> tuple[float, str]:
    """A number and its unit of pressure or length, as from "200 hPa"; or a bare number and ""."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value), ""
    match = _MEASURE.fullmatch(str(value))
    if (
        match is None
        or match[1].count(".") > 1
        or not any(conversion(match[2], unit) for unit in ("Pa", "m"))
    ):
        raise InputError(f"{key}={value} is not valid: give a number, or a pressure or length such as 200hPa")
    return float(match[1]), match[2]


def with_vertical_radius(fields: Fields, radius: Any, vertical_radius: Any) -> tuple[Fields, float | None]:
    """The fields with levels measured in the vertical radius's kind, and the horizontal distance of one unit."""
    if vertical_radius is None:
        return fields, None
    if radius is None:
        raise InputError("vertical_radius needs a horizontal one: give radius, however large")
    size, units = measure("vertical_radius", vertical_radius)
    scale = float(
        check_values("radius", radius, "positive") / check_values("vertical_radius", size, "positive")
    )
    deep = [field for field in fields.fields if field.vertical]
    if not units or not deep:
        return fields, scale
    if fields.log_levels:
        raise InputError("with log_levels, vertical_radius is a difference of logarithms: give it no unit")
    if deep[0].scale.kind and (change := conversion(deep[0].scale.units, units)):
        return fields, scale * change[0]
    kind = kind_of(units) or "height"
    known = fields.model.profile("air_temperature", False)
    for field in ([known.field] if known else []) + deep:
        if (coordinate := fields.model.coordinate(field, kind)) is not None:
            factor = (conversion(UNITS[kind], units) or (1.0,))[0]
            return dataclasses.replace(fields, gauge=_mean_profile(fields, coordinate)), scale * factor
    raise InputError(
        f"the files give no {kind} for their levels: give vertical_radius as a number, in the levels' units"
    )


def _mean_profile(fields: Fields, coordinate: Profile) -> tuple[Any, Any]:
    """Each level is put at its mean pressure or height, so distances follow the terrain."""
    field = coordinate.field
    columns = StateColumns(
        Footprint(fields, field.mesh, np.flatnonzero(field.valid.any(0))), fields.members.mean(0)
    )
    positions, first = np.unique(field.positions, return_index=True)
    return positions, columns.of(coordinate).mean(-1).numpy()[first]
