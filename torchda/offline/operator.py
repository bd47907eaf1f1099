"""Observations of the states in a model's files."""

import contextlib
import dataclasses
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchda.errors import InputError
from torchda.io.units import conversion
from torchda.localization.geometry import Geometry
from torchda.localization.layered import Layered
from torchda.offline import quantities
from torchda.offline.fields import Fields
from torchda.offline.levels import kind_of
from torchda.offline.meshes import Array
from torchda.offline.model import Profile
from torchda.offline.placing import UNCONVERTED, Placed, Placer, Rows
from torchda.offline.probes import Footprint, Probe, StateColumns
from torchda.settings import Part, check_constant

_TEMPERATURES = ("air_temperature", "virtual_temperature")


class _Group(NamedTuple):
    """Rows of one quantity, which `combine` makes of what the `probes` find."""

    probes: list[Probe]
    combine: Callable[..., Tensor]
    numbers: Array


class FieldOperator(Part):
    """What a state would give for some observations, `(..., n) -> (..., p)`, at `locations` that end with a level."""

    order: Tensor
    locations: Tensor

    def __init__(self, groups: list[_Group], order: Array, locations: Array) -> None:
        super().__init__()
        self._groups = groups
        self.register_buffer("order", torch.from_numpy(order))
        self.register_buffer("locations", torch.from_numpy(locations))

    def forward(self, x: Tensor) -> Tensor:
        columns: dict[Footprint, StateColumns] = {}

        def found(probe: Probe) -> Tensor:
            return probe(columns.setdefault(probe.footprint, StateColumns(probe.footprint, x)))

        parts = [group.combine(*map(found, group.probes)) for group in self._groups]
        return torch.cat([x[..., :0], *parts], -1).index_select(-1, self.order.to(x.device))

    @contextlib.contextmanager
    def about(self, x: Tensor) -> Iterator[None]:
        """Within this block each observation stays between the two levels that hold it in the state `x` `(n,)`.

        The operator then has no kink where one would pass a level, and on which a minimiser would stall.
        """
        probes = [probe for group in self._groups for probe in group.probes if probe.coordinate is not None]
        for probe in probes:
            probe.below = probe.bracket(StateColumns(probe.footprint, x))[0]
        try:
            yield
        finally:
            for probe in probes:
                probe.below = None

    def locate(self, geometry: Geometry) -> Tensor:
        return self.locations if isinstance(geometry, Layered) else self.locations[:, :-1]


class Matched(NamedTuple):
    """The `operator` for the usable rows, their `frame` in its names and units, and the `rejected` by reason."""

    operator: FieldOperator
    frame: Any
    rejected: dict[str, int]


def observe_fields(
    fields: Fields,
    frame: Any,
    *,
    variables: Mapping[str, str] | None = None,
    max_height_difference: float | None = 100.0,
) -> Matched:
    """The observation operator for the rows of a table. It is differentiable, also through the levels' pressures.

    A row names a variable of the state, or a quantity by its CF standard name. Its value and level are converted
    where the table gives their units, and the row is rejected where they cannot be. A direction is brought within
    half a turn of the background's, in the frame and in the operator, so that the two can be subtracted.

    Args:
        fields: The model's grids.
        frame: An `ObservationTable.frame`.
        variables: The model's name for each observed variable, where they differ by more than letter case.
        max_height_difference: Rejects a station whose elevation is so many metres from the model's ground.
    """
    mesh = fields.fields[0].mesh
    columns = ["latitude", "longitude"] if mesh.spherical else ["y", "x"][-len(mesh.names) :]
    if not set(columns) <= set(frame.columns):
        raise InputError(f"the observations have no {' and '.join(columns)}: add them, as the grid has them")
    if max_height_difference is not None:
        check_constant("max_height_difference", max_height_difference, "positive")
    frame, points = frame.reset_index(drop=True), frame[columns].to_numpy(float)
    located = np.isfinite(points).all(-1)
    table = _Table(
        fields, frame, Placer(fields, np.where(located[:, None], points, 0)), max_height_difference
    )
    renamed = {str(old).casefold(): str(new) for old, new in (variables or {}).items()}
    keys = frame.reindex(
        columns=["variable", "standard_name", "units", "level_kind", "level_units"], fill_value=""
    ).fillna("")
    keys["blank"] = np.isnan(table.levels)
    for key, numbers in keys[located].groupby(list(keys), sort=False).groups.items():
        observed, standard, units, kind, level_units, blank = key
        numbers = numbers.to_numpy()
        rows = Rows(numbers, table.levels[numbers], kind or kind_of(level_units), level_units)
        table.add(_name(observed, standard, fields, renamed), units, rows, blank)
    return table.matched(points)


def _name(observed: str, standard: str, fields: Fields, renamed: Mapping[str, str]) -> str:
    """That of a variable of the state, or else a standard name."""
    if observed.casefold() not in renamed and observed not in fields.names:
        observed = re.sub(r"(?<=\w)\s*[(\[].*", "", observed)  # A wide table's column may end with its unit.
    name = renamed.get(observed.casefold(), observed)
    if not name and not standard and len(fields.names) > 1:
        raise InputError(
            f"some observations name no variable, and the state has {', '.join(fields.names)}: "
            "add a column `variable`"
        )
    alike = [known for known in fields.names if not name or known.casefold() == name.casefold()]
    own = name if name in alike else alike[0] if len(alike) == 1 else None
    meant = (standard or observed).strip().lower()
    meant = quantities.ALIASES.get(meant, meant)
    if own is None:
        return meant if name == observed else name
    # A variable that is known to be another quantity, such as a wind along the grid, does not stand in for it.
    return meant if meant in quantities.UNITS and fields.model.standard_name(own) not in ("", meant) else own


class _Table:
    """Collects the groups of rows of one frame, with what becomes of each row."""

    def __init__(self, fields: Fields, frame: Any, placer: Placer, height_limit: float | None) -> None:
        self.fields, self.frame, self.placer, self.height_limit = fields, frame, placer, height_limit
        vertical, count = next((name for name in ("level", "z") if name in frame.columns), None), len(frame)
        self.levels = frame[vertical].to_numpy(float) if vertical else np.full(count, np.nan)
        self.reasons, self.positions = np.full(count, "no location", object), np.zeros(count)
        self.names, self.units = np.full(count, "", object), np.full(count, "", object)
        self.scale, self.offset, self.reference = np.ones(count), np.zeros(count), np.full(count, np.nan)
        self.groups: list[_Group] = []

    def add(self, name: str, units: str, rows: Rows, blank: bool) -> None:
        fields, numbers = self.fields, rows.numbers
        if name in fields.names:
            field = fields.fields[fields.names.index(name)]
            found: Any = [Profile(field, lambda columns: columns.read(name))], None, False
        else:
            found, rows = self._quantity(name, rows, blank)
        if isinstance(found, str):
            self.reasons[numbers] = found
            return
        profiles, part, turned = found
        target = quantities.UNITS[name] if part else profiles[0].field.units
        source = units or ("" if name in fields.names else quantities.UNITS.get(name, ""))
        change = conversion(source, target) if source and target else (1.0, 0.0)
        if change is None:
            self.reasons[numbers] = f"in {source}, which the model's {target} cannot become"
            return
        placed = [self.placer.place(self._masked(profile), rows) for profile in profiles]
        self.reasons[numbers] = np.where(placed[0].reasons != "", placed[0].reasons, placed[-1].reasons)
        self.positions[numbers], self.names[numbers], self.units[numbers] = placed[0].positions, name, target
        self.scale[numbers], self.offset[numbers] = change
        combine = self._flow(part, turned, placed, numbers) if part else _unchanged
        if name not in fields.names:
            combine = self._at_station(name, combine, profiles[0], rows)
        self.groups.append(_Group([own.probe for own in placed], combine, numbers))

    def _quantity(self, name: str, rows: Rows, blank: bool) -> tuple[Any, Rows]:
        """The profiles of a standard name, or else the reason why there are none; and the rows as they are placed."""
        surface = blank or rows.kind == "surface" or quantities.at_surface(name)
        change = conversion(rows.units, "m")
        close = change is not None and bool((np.abs(rows.levels * change[0]) <= 10).all())
        flat, deep = (self._profiles(name, own) for own in (True, False))
        if flat and (surface or (close and not deep)):
            if rows.kind != "surface" and quantities.at_surface(name) and rows.kind == "height" and change:
                return flat, Rows(rows.numbers, rows.levels * change[0], "surface", "m")
            return flat, Rows(rows.numbers, np.full(len(rows.levels), np.nan), "surface", "")
        if not deep:
            return (UNCONVERTED if flat else "unknown variable"), rows
        if not (blank or rows.kind or rows.units or deep[0][0].field.scale.kind):
            return "at a level without a unit", rows
        return deep, rows

    def _profiles(self, name: str, surface: bool) -> tuple[list[Profile], str | None, bool] | None:
        """Those that give a quantity; for a flow, which part it is of, and whether they follow the grid's axes."""
        model = self.fields.model
        if (profile := model.profile(name, surface)) is not None:
            return [profile], None, False
        for geographic, on_grid, others in quantities.FLOWS:
            part = (dict(zip(geographic, ("east", "north"), strict=True)) | others).get(name)
            for pair in (geographic, on_grid) if part else ():
                if None not in (both := [model.profile(own, surface) for own in pair]):
                    return both, part, pair is on_grid  # type: ignore[return-value]
        return None

    def _masked(self, profile: Profile) -> Profile:
        """With the mask that its variable has in the state."""
        for field in self.fields.fields:
            if field.name == profile.field.name and field.valid.shape == profile.field.valid.shape:
                return profile._replace(
                    field=dataclasses.replace(profile.field, valid=field.valid & profile.field.valid)
                )
        return profile

    def _flow(self, part: str, turned: bool, placed: list[Placed], numbers: Array) -> Callable[..., Tensor]:
        field = placed[0].probe.profile.field
        turn = self.placer.horizontally(
            field.mesh, np.exp(1j * turned * self.fields.model.turn(field)), numbers
        )
        cos, sin = (torch.from_numpy(own(np.angle(turn))) for own in (np.cos, np.sin))

        def rotated(u: Tensor, v: Tensor) -> Tensor:
            return quantities.of_flow(part, u * cos.to(u) - v * sin.to(u), v * cos.to(u) + u * sin.to(u))

        if part not in ("from", "to"):
            return rotated
        reference = rotated(*(own.probe(self.placer.on(own.probe.profile.field.mesh)[2]) for own in placed))
        self.reference[numbers] = reference.numpy()
        return lambda u, v: quantities.nearest_turn(rotated(u, v), reference.to(u))

    def _at_station(
        self, name: str, combine: Callable[..., Tensor], profile: Profile, rows: Rows
    ) -> Callable[..., Tensor]:
        """Check the stations' heights, and move a temperature or pressure from the model's ground to theirs."""
        model, numbers = self.fields.model, rows.numbers
        elevation = self.frame.reindex(columns=["elevation"])["elevation"].to_numpy(float)[numbers]
        elevation = np.where(np.isnan(elevation), rows.levels, elevation)
        ground = model.profile("surface_altitude", True) if rows.kind == "surface" else None
        if ground is None or np.isnan(elevation).all():
            return combine

        def background(own: Profile) -> Tensor:
            return self.placer.place(own, rows).probe(self.placer.on(own.field.mesh)[2])

        rise = (torch.from_numpy(elevation) - background(ground)).nan_to_num()
        if self.height_limit is not None:
            far = (rise.abs().numpy() > self.height_limit) & (self.reasons[numbers] == "")
            self.reasons[numbers[far]] = "too far from the model's ground"
        if name in _TEMPERATURES:
            return lambda t: t - quantities.LAPSE_RATE * rise.to(t)
        if name != "surface_air_pressure":
            return combine
        air = model.profile("virtual_temperature", True) or model.profile("air_temperature", True)
        mean = (288.0 if air is None else background(air)) - quantities.LAPSE_RATE * rise / 2
        factor = torch.exp(-quantities.GRAVITY * rise / (quantities.R_DRY * mean))
        return lambda p: p * factor.to(p)

    def matched(self, points: Array) -> Matched:
        kept, slots = self.reasons == "", np.zeros(len(points), np.int64)
        numbers = np.concatenate([slots[:0], *(group.numbers for group in self.groups)])
        slots[numbers] = np.arange(len(numbers))
        frame = self.frame.assign(variable=self.names, units=self.units).drop(
            columns="standard_name", errors="ignore"
        )
        for column in {"value", "truth", "std"} & set(frame):
            values = torch.from_numpy(
                frame[column].to_numpy(float) * self.scale + self.offset * (column != "std")
            )
            if column != "std":
                reference = torch.from_numpy(self.reference)
                values = values.where(reference.isnan(), quantities.nearest_turn(values, reference))
            frame[column] = values.numpy()
        locations = np.column_stack([points, self.positions])[kept]
        operator = FieldOperator(self.groups, slots[kept], locations)
        return Matched(operator, frame[kept].reset_index(drop=True), dict(Counter(self.reasons[~kept])))


def _unchanged(values: Tensor) -> Tensor:
    return values
