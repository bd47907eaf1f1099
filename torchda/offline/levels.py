"""What a vertical coordinate measures, and how an observation's level becomes one of it."""

import re
from typing import Any, NamedTuple

import numpy as np

from torchda.io.units import conversion
from torchda.offline.meshes import Array
from torchda.offline.packing import text_of

ABOVE_GROUND = "height above ground"
# The unit in which each kind of level is compared.
UNITS = {"pressure": "Pa", "height": "m", ABOVE_GROUND: "m", "depth": "m"}
_FROM_TOP = re.compile(r"atmosphere_(hybrid_)?sigma|\b(sigma|eta|hybrid|znu|znw)\b", re.IGNORECASE)
_NEAR_SURFACE = 100.0  # Metres. A single level below this, such as 2 m, stands for the surface.


class Scale(NamedTuple):
    """Of a vertical coordinate: its `kind`, or "" if it has none of `UNITS`, and which way is up.

    Attributes:
        kind: See above.
        units: As in the file.
        from_top: Whether its largest value is nearest to the surface; otherwise that nearest to 0 is.
    """

    kind: str = ""
    units: str = "(index)"
    from_top: bool = False

    @classmethod
    def of(cls, variable: Any) -> "Scale":
        units, standard, positive = (text_of(variable, key) for key in ("units", "standard_name", "positive"))
        words = f"{variable.name} {standard} {text_of(variable, 'long_name')}".lower()
        down, sea = positive.lower() == "down", "depth" in words or standard.startswith("ocean_")
        if text_of(variable, "formula_terms") or text_of(variable, "A_var"):
            # Its values only label the levels, whatever its units say.
            return cls("", units, not sea and (down or bool(_FROM_TOP.search(words))))
        if conversion(units, "Pa"):
            return cls(
                "pressure", units, not (sea or "sea_water" in standard or "dbar" in units.replace("eci", ""))
            )
        if conversion(units, "m"):
            deep = down or (sea and not positive)
            return cls("depth" if deep else ABOVE_GROUND if standard == "height" else "height", units)
        return cls("", units, not sea and (down or (not positive and bool(_FROM_TOP.search(words)))))

    def ground(self, levels: Array) -> float:
        return float(levels.max() if self.from_top else levels[np.abs(levels).argmin()])

    def is_surface(self, level: float) -> bool:
        factor = conversion(self.units, "m")
        return factor is not None and abs(level * factor[0]) <= _NEAR_SURFACE


def kind_of(units: str) -> str:
    """The kind of a level that has only a unit, if that tells it."""
    return "pressure" if conversion(units, "Pa") else ""


def on_scale(levels: Array, kind: str, units: str, scale: Scale, latitude: Array) -> Array | None:
    """Levels of a `kind` in `units` as values of a coordinate, or None if they cannot be."""
    if not units and kind in ("", "model level"):
        # Models count their levels from 0 or from 1, so a model level needs the file's own numbers.
        return levels if not kind or not (scale.kind or scale == Scale()) else None
    if kind == "pressure" and scale.kind == "depth" and conversion(units, "dbar") == (1.0, 0.0):
        # Saunders (1981), within 0.1% for the open ocean.
        slope = 1 - (5.92 + 5.25 * np.sin(np.radians(latitude)) ** 2) * 1e-3
        levels, kind, units = slope * levels - 2.21e-6 * levels**2, "depth", "m"
    pair = {kind or scale.kind, scale.kind}
    factor = conversion(units, scale.units)
    if factor is None or not scale.kind or not (len(pair) == 1 or pair == {"height", "depth"}):
        return None
    return levels * factor[0] * (1 if len(pair) == 1 else -1)
