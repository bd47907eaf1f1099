"""WRF's files: their staggered grids, and the physical quantities that their variables stand for."""

import dataclasses
import math
import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from torchda.covariance.base import Covariance
from torchda.offline.files import Files, Variable
from torchda.offline.layout import Field, Layout
from torchda.offline.meshes import Array, Mesh, between
from torchda.offline.model import Columns, FileModel, Profile
from torchda.offline.quantities import GRAVITY, UNITS, exner, saturation
from torchda.offline.wrf import background, balance

_STATE = "U V W T QVAPOR MU P PH PSFC T2 Q2 U10 V10".split()
_NEEDED = "T QVAPOR P PB PH PHB PSFC HGT MU MUB".split()
_STANDARD = {
    "U": "x_wind",
    "V": "y_wind",
    "U10": "x_wind",
    "V10": "y_wind",
    "W": "upward_air_velocity",
    "T": "perturbation_of_potential_temperature",
    "P": "perturbation_of_pressure",
    "PH": "perturbation_of_geopotential",
    "QVAPOR": "humidity_mixing_ratio",
    "Q2": "humidity_mixing_ratio",
    "T2": "air_temperature",
    "PSFC": "surface_air_pressure",
    "HGT": "surface_altitude",
}
_FRACTIONS = re.compile("SMOIS|SH2O|SEAICE|CLDFRA|SNOWC|ALBEDO|EMISS")
_NOT_NEGATIVE = re.compile(
    r"Q(N\w+|CLOUD|RAIN|ICE|SNOW|GRAUP|HAIL|KE)|(RAIN|SNOW|GRAUPEL|HAIL)(N?C|SH|H)?|TKE(_PBL)?|PBLH|CANWAT|UST"
)
_DRIEST = 1e-12  # WRFDA's floor.
_SCALE_HEIGHT = 8000.0  # Only for the few metres between the ground and a screen or mast.
_VERTICAL = {"bottom_top": "ZNU", "bottom_top_stag": "ZNW"}

Values = Callable[[Columns], Tensor]


class WRF(FileModel):
    """The ARW core's wrfout and wrfinput files.

    A quantity on levels has two more below the model's own: the ground, and 2 m or for the wind 10 m. Both hold
    the surface diagnostics, so that an observation under the lowest level is interpolated too.
    """

    label = "WRF"
    derived = ("THM", "P", "PH", "MU", "TH2")

    def __init__(self, files: Files, declared: Mapping[str, str]) -> None:
        super().__init__(files, declared)
        self._base = next((name for name in ("T", "T2", "PSFC", "HGT") if self.has(name)), None)

    @classmethod
    def recognises(cls, files: Files) -> bool:
        return {"XLAT", "XLONG"} <= set(files.variables) and "MAP_PROJ" in files.attributes

    def has(self, *names: str) -> bool:
        return set(names) <= set(self.files.variables)

    def state(self) -> list[str]:
        return [name for name in _STATE if self.has(name)]

    def load(self, names: Sequence[str]) -> list[Variable]:
        # What the operators and the balance need comes in the same pass.
        needed = [name for name in _NEEDED if self.has(name) and name not in names]
        return super().load([*names, *needed])[: len(names)]

    def standard_name(self, name: str) -> str:
        return _STANDARD.get(name) or super().standard_name(name)

    def field(self, layout: Layout, name: str) -> Field:
        dims, mesh = layout.variables[name].dimensions if name in layout.variables else (), None
        for axis, (dim, suffix) in enumerate((("south_north_stag", "_V"), ("west_east_stag", "_U"))):
            if dim in dims and not self.has(f"XLAT{suffix}"):
                mesh = _faces(layout.field("XLAT").mesh, axis, dim)
        vertical = next((dim for dim in dims if dim in _VERTICAL), "")
        by_eta = self.files.names.get("level") in _VERTICAL.values()
        field = layout.field(name, mesh, _VERTICAL.get(vertical) if by_eta else None)
        shift = -0.5 if vertical == "bottom_top_stag" and not by_eta else 0.0
        return dataclasses.replace(field, standard_name=self.standard_name(name), shift=shift)

    def bounds(self, field: Field) -> tuple[float, float]:
        if field.name in ("QVAPOR", "Q2"):
            return _DRIEST, math.inf
        if _FRACTIONS.fullmatch(field.name):
            return 0.0, 1.0
        return (0.0, math.inf) if _NOT_NEGATIVE.fullmatch(field.name) else super().bounds(field)

    def ground(self, field: Field) -> float:
        return 1.0 if field.scale.from_top else -0.5

    def turn(self, field: Field) -> Array:
        if not self.has("SINALPHA", "COSALPHA"):
            return super().turn(field)
        sine, cosine = (self.variable(name).values[0, 0] for name in ("SINALPHA", "COSALPHA"))
        return np.arctan2(sine, cosine)

    def balance(self, analysed: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return balance.balanced(self, analysed)

    def estimate(self, sample: Callable[[Tensor], Tensor]) -> Covariance | None:
        return background.estimate(self, sample)

    def background(self, B: Covariance, fields: Sequence[Field]) -> Covariance | None:
        return background.on_state(self, B, fields)

    def given(self, name: str, surface: bool) -> Profile | None:
        values = self._at_surface(name) if surface else self._aloft(name)
        if name == "relative_humidity":
            values = self._relative_humidity(surface)
        if values is None or self._base is None:
            return None if name in _STANDARD.values() else super().given(name, surface)
        base = self.variable(self._base).field
        levels = np.zeros(0) if surface else np.append([self.ground(base)] * 2, base.levels)
        valid = np.repeat(base.valid[:1], max(1, len(levels)), 0)
        vertical = None if surface else base.vertical
        changes = {"name": name, "units": UNITS[name], "levels": levels, "valid": valid, "vertical": vertical}
        return Profile(dataclasses.replace(base, **changes), values)  # type: ignore[arg-type]

    def coordinate(self, field: Field, kind: str) -> Profile | None:
        if kind not in ("pressure", "height"):
            return super().coordinate(field, kind)
        mast = 10.0 if field.name in ("x_wind", "y_wind") else 2.0
        whole = self._pressure(mast) if kind == "pressure" else self._height(mast)
        if whole is None or field.vertical not in _VERTICAL:
            return None
        if field.name not in self.files.variables:
            return Profile(field, whole)
        if field.mesh.dims != self.variable("P").field.mesh.dims or field.vertical != "bottom_top":
            return None  # A staggered variable is observed by its standard name.
        return Profile(field, lambda columns: whole(columns)[..., 2:, :])

    def _on_levels(self, name: str) -> Values | None:
        """A quantity at the cells' centres."""
        known: dict[str, tuple[str, Values]] = {
            "air_pressure": ("P PB", lambda c: c.read("P") + c.read("PB")),
            "air_temperature": ("T P PB", lambda c: (c.read("T") + 300) * exner(c.read("P") + c.read("PB"))),
            "humidity_mixing_ratio": ("QVAPOR", lambda c: c.read("QVAPOR")),
            "x_wind": ("U", lambda c: (c.read("U") + c.read("U", east=1)) / 2),
            "y_wind": ("V", lambda c: (c.read("V") + c.read("V", north=1)) / 2),
            "upward_air_velocity": ("W", lambda c: balance.layers(c.read("W"), -2)),
            "geopotential_height": (
                "PH PHB",
                lambda c: balance.layers(c.read("PH") + c.read("PHB"), -2) / GRAVITY,
            ),
        }
        needed, values = known.get(name, ("?", None))
        return values if self.has("T", *needed.split()) else None

    def _at_surface(self, name: str) -> Values | None:
        """A surface diagnostic, or where the file has none, the lowest level."""
        own = {"x_wind": "U10", "y_wind": "V10", "air_temperature": "T2", "humidity_mixing_ratio": "Q2"}
        own |= {"air_pressure": "PSFC", "surface_air_pressure": "PSFC", "surface_altitude": "HGT"}
        if self.has(own.get(name, "?")):
            return lambda columns: columns.read(own[name])
        if name == "surface_altitude" and self.has("PHB"):
            return lambda columns: columns.read("PHB")[..., :1, :] / GRAVITY
        aloft = None if "pressure" in name or name == "geopotential_height" else self._on_levels(name)
        return aloft and (lambda columns: aloft(columns)[..., :1, :])

    def _aloft(self, name: str) -> Values | None:
        if name in ("air_pressure", "geopotential_height", "altitude"):
            return self._pressure(2.0) if name == "air_pressure" else self._height(2.0)
        levels, surface = self._on_levels(name), self._at_surface(name)
        if levels is None or surface is None:
            return None
        return lambda columns: _stacked(*[surface(columns)] * 2, levels(columns))

    def _pressure(self, mast: float) -> Values | None:
        levels = self._on_levels("air_pressure")

        def values(columns: Columns) -> Tensor:
            assert levels is not None
            p = levels(columns)
            ground = columns.read("PSFC") if self.has("PSFC") else p[..., :1, :]
            near = torch.maximum(ground * (1 - mast / _SCALE_HEIGHT), p[..., :1, :] + 1)
            return _stacked(near + (mast + 1) * ground / _SCALE_HEIGHT, near, p)

        return levels and values

    def _height(self, mast: float) -> Values | None:
        levels, ground = self._on_levels("geopotential_height"), self._at_surface("surface_altitude")

        def values(columns: Columns) -> Tensor:
            assert levels is not None and ground is not None
            z, terrain = levels(columns), ground(columns)
            return _stacked(terrain - 1, torch.minimum(terrain + mast, z[..., :1, :] - 0.1), z)

        return levels and values

    def _relative_humidity(self, surface: bool) -> Values | None:
        """As WRF's own diagnostics have it, from the mixing ratio.

        They stop at 100%. Here the corner is rounded and a tenth of the excess is kept,
        so that an observation can dry saturated air.
        """
        parts = [
            self.profile(name, surface)
            for name in ("humidity_mixing_ratio", "air_temperature", "air_pressure")
        ]

        def values(columns: Columns) -> Tensor:
            ratio, temperature, pressure = (columns.of(part) for part in parts if part)
            humidity = 100 * ratio / saturation(temperature, pressure)
            return humidity - 0.9 * torch.nn.functional.softplus(humidity - 100, beta=2)

        return values if all(parts) else None


def _stacked(*parts: Tensor) -> Tensor:
    batch = torch.broadcast_shapes(*(part.shape[:-2] for part in parts))
    return torch.cat([part.expand(*batch, -1, -1) for part in parts], -2)


def _faces(mesh: Mesh, axis: int, dim: str) -> Mesh:
    """The staggered grid, for a file that gives only the centres."""
    dims = tuple(dim if i == axis else own for i, own in enumerate(mesh.dims))
    return dataclasses.replace(mesh, dims=dims, coordinates=between(mesh, axis))
