"""What is known of the model that wrote some files. The base class knows only the CF conventions."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchda.covariance.base import Covariance
from torchda.errors import InputError
from torchda.io.units import conversion
from torchda.offline import quantities
from torchda.offline.files import Files, Variable
from torchda.offline.layout import Field, Layout
from torchda.offline.levels import ABOVE_GROUND, UNITS
from torchda.offline.meshes import Array
from torchda.offline.packing import opened, text_of
from torchda.offline.parametric import parametric_levels

_COORDINATES = {"pressure": ("air_pressure",), "height": ("altitude", "geopotential_height")}


class Columns(Protocol):
    """Some columns of a state, as an observation operator hands them to a `Profile`."""

    def read(self, name: str, north: int = 0, east: int = 0) -> Tensor:
        """A variable `(..., levels, columns)`, so many cells along. One outside the state is the members' mean."""

    def constant(self, values: Array) -> Tensor:
        """The same of an array `(levels, cells)`, or `(levels, 1)` if it is the same in every column."""

    def of(self, profile: "Profile") -> Tensor:
        """The values of another profile, which are computed once."""


class Profile(NamedTuple):
    """A quantity on the grid and levels of `field` and in its units: `values(columns)`, `(..., levels, columns)`."""

    field: Field
    values: Callable[[Columns], Tensor]


class FileModel:
    """Reads a model's files by the CF conventions. A subclass adds what only its own model's users know.

    A subclass that overrides `recognises` is used for the files that it claims, the newest subclass first.

    Attributes:
        files: The members' files.
        declared: The standard names that the user has given to the file's variables.
        label: Its name in reports.
        derived: The variables that `balance` computes from the others.
    """

    label = "CF conventions"
    derived: tuple[str, ...] = ()
    _known: ClassVar[list[type["FileModel"]]] = []

    def __init_subclass__(cls) -> None:
        if "recognises" in vars(cls):
            FileModel._known.insert(0, cls)

    def __init__(self, files: Files, declared: Mapping[str, str]) -> None:
        self.files, self.declared = files, dict(declared)
        self._variables: dict[str, Variable] = {}
        self._profiles: dict[tuple[str, str], Profile | None] = {}
        with opened(files.paths[0]) as dataset:
            layout = files.layout(dataset, files.paths[0])
            self._marked = {name: text_of(dataset[name], "standard_name") for name in files.variables}
            self._candidates, self.unplaced = layout.candidates(), layout.unplaced()

    @classmethod
    def recognises(cls, files: Files) -> bool:
        """Whether these are its files, from their `variables` and `attributes`."""
        return False

    @classmethod
    def of(cls, files: Files, declared: Mapping[str, str]) -> "FileModel":
        return next((kind for kind in cls._known if kind.recognises(files)), cls)(files, declared)

    def state(self) -> Sequence[str] | None:
        """The variables to analyse by default. None: all real-valued ones that differ between the members."""
        return None

    def candidates(self) -> list[str]:
        return self._candidates

    def field(self, layout: Layout, name: str) -> Field:
        """A variable's grid, units and standard name."""
        return dataclasses.replace(layout.field(name), standard_name=self.standard_name(name))

    def standard_name(self, name: str) -> str:
        standard = self.declared.get(name) or self._marked.get(name) or name * (name in quantities.UNITS)
        return quantities.ALIASES.get(standard, standard)

    def bounds(self, field: Field) -> tuple[float, float]:
        return quantities.natural_bounds(field.standard_name, field.units)

    def ground(self, field: Field) -> float:
        """The surface's place among the levels of a variable."""
        return field.scale.ground(field.levels)

    def balance(self, analysed: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The `derived` variables that agree with these. All are `(N, levels, *grid)`, as `whole` gives them."""
        return {}

    def estimate(self, sample: Callable[[Tensor], Tensor]) -> Covariance | None:
        """Its own form of B, if it has one. `sample` turns the members of a quantity into samples of its error."""
        return None

    def background(self, B: Covariance, fields: Sequence[Field]) -> Covariance | None:
        """A B from `estimate` as the covariance of a state of these variables, or None if it is no such B."""
        return None

    def given(self, name: str, surface: bool) -> Profile | None:
        """A quantity by its standard name, as the model holds it: at the surface alone, or else on levels."""
        for own in sorted(self._marked, key=lambda own: own not in self.declared):
            if self.standard_name(own) == name and own not in self.unplaced:
                field = self.variable(own).field
                flat = not field.vertical and (
                    not len(field.levels) or field.scale.is_surface(field.levels[0])
                )
                if flat == surface:
                    return self.profile_of(own, quantities.UNITS.get(name))
        return self.given("surface_air_pressure", True) if surface and name == "air_pressure" else None

    def coordinate(self, field: Field, kind: str) -> Profile | None:
        """The pressure, height or depth of a variable's levels in each column, in Pa or m."""
        if kind in (ABOVE_GROUND, "depth"):
            height, ground = self.coordinate(field, "height"), self.profile("surface_altitude", True)
            if height is not None and kind == "depth":
                return Profile(field, lambda columns: -columns.of(height))
            if height is not None and ground is not None and ground.field.mesh.dims == field.mesh.dims:
                return Profile(field, lambda columns: columns.of(height) - columns.of(ground))
            return None
        found = [self.given(name, False) for name in _COORDINATES[kind]]
        if (name := self.files.names.get("level", "")) in self._marked and name not in self.unplaced:
            with opened(self.files.paths[0]) as dataset:
                several = set(field.mesh.dims) <= set(dataset[name].dimensions)
            if several and conversion(self.variable(name).field.units, UNITS[kind]):
                found.insert(0, self.profile_of(name, UNITS[kind]))
        for profile in found:
            if profile is not None and profile.field.matches(field):
                return profile
        if field.scale.kind == kind:
            values = field.levels[:, None] * (conversion(field.scale.units, UNITS[kind]) or (math.nan,))[0]
        elif not field.vertical or (values := parametric_levels(self.files, field, kind)) is None:  # type: ignore[assignment]
            return None
        return Profile(field, lambda columns: columns.constant(values))

    def turn(self, field: Field) -> Array:
        """`(cells,)`: the angle from the east to the grid's x axis, anticlockwise, in radians."""
        return field.mesh.turn()

    # What a subclass calls.

    def variable(self, name: str) -> Variable:
        """A variable of all members, which is read once."""
        if name not in self._variables:
            self._variables |= self.files.read([name], self.field)
        return self._variables[name]

    def whole(self, name: str) -> Tensor:
        """The same as `(N, levels, *grid)`. It must have no gaps."""
        field, values = self.variable(name)
        if not np.isfinite(values).all():
            raise InputError(f"{name} has missing values in the files: give files that the model has filled")
        return torch.from_numpy(values).unflatten(-1, field.mesh.shape)

    def load(self, names: Sequence[str]) -> list[Variable]:
        """Several variables, in one pass through the files."""
        self._variables |= self.files.read(
            [name for name in names if name not in self._variables], self.field
        )
        return [self._variables[name] for name in names]

    def profile_of(self, name: str, units: str | None = None) -> Profile:
        """A variable of the file, in these units or else its own."""
        field = self.variable(name).field
        if not units or not field.units:
            return Profile(field, lambda columns: columns.read(name))
        if (change := conversion(field.units, units)) is None:
            raise InputError(
                f"{name} is {field.standard_name or 'a level'} in {field.units!r}, which cannot become {units}: "
                "correct its units attribute"
            )
        converted = dataclasses.replace(field, units=units)
        return Profile(converted, lambda columns: columns.read(name) * change[0] + change[1])

    def profile(self, name: str, surface: bool, avoid: frozenset[str] = frozenset()) -> Profile | None:
        """A quantity that the model gives, or that follows from those by `quantities.RULES`."""
        key: Any = name, surface
        if self._profiles.get(key) is None and name not in avoid:
            self._profiles[key] = self.given(name, surface) or self._ruled(name, surface, avoid | {name})
        return self._profiles.get(key)

    def _ruled(self, name: str, surface: bool, avoid: frozenset[str]) -> Profile | None:
        for result, inputs, rule in quantities.RULES:
            if result != name:
                continue
            parts: list[Any] = []
            for own in inputs.split():
                part = self.profile(own, surface, avoid)
                if part is None and own == "air_pressure" and parts and not surface:
                    part = self.coordinate(parts[0].field, "pressure")
                    part = part and part._replace(field=dataclasses.replace(part.field, units="Pa"))
                if part is None or not part.field.units or (parts and not _alike(parts[0].field, part.field)):
                    break
                parts.append(part)
            else:
                valid = np.logical_and.reduce([part.field.valid for part in parts])
                field = dataclasses.replace(parts[0].field, units=quantities.UNITS[name], valid=valid)
                return Profile(field, lambda columns, r=rule, p=parts: r(*map(columns.of, p)))  # type: ignore[misc]
        return None


def _alike(a: Field, b: Field) -> bool:
    return a.mesh.dims == b.mesh.dims and a.valid.shape == b.valid.shape and (not a.vertical or a.matches(b))
