"""WRF's lateral boundaries brought into line with an analysis, and its lower boundary with a new wrfinput."""

import contextlib
import os
import shutil
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from torchda.errors import InputError
from torchda.io.optional import require
from torchda.offline.meshes import Array
from torchda.offline.packing import Packing, opened
from torchda.offline.paths import require_free, staged
from torchda.offline.quantities import R_DRY, R_VAPOUR
from torchda.offline.times import as_date, record_of
from torchda.settings import check_integer

File = str | os.PathLike[str]

_START, _END = (f"md___{which}bdytimee_x_t_d_o_m_a_i_n_m_e_t_a_data_" for which in ("this", "next"))
_SURFACE = ("TMN", "SST", "VEGFRA", "ALBBCK", "SEAICE", "LANDMASK", "XLAND", "IVGTYP", "ISLTYP")
_LAND = ("SNOW", "SNOWH", "SNOWC", "RHOSN", "CANWAT", "TSLB", "SMOIS", "SH2O")
_SNOW = ("SNOW", "SNOWC", "SNOWH")
_GRID = ("DX", "DY", "MAP_PROJ", "CEN_LAT", "CEN_LON", "TRUELAT1", "TRUELAT2", "STAND_LON")
_THM_TOLERANCE = 0.01  # In K.


@dataclass(frozen=True)
class BoundaryUpdate:
    """What `update_boundaries` did.

    Attributes:
        time: Of the analysis.
        written: For each new file, the variables that were set.
        snow_on_water: The number of water cells with snow. They are cleared in a new analysis file only.
    """

    time: datetime
    written: dict[Path, list[str]]
    snow_on_water: int


class _Record:
    """One time in an open WRF file."""

    def __init__(self, dataset: Any, path: Path) -> None:
        self.dataset, self.path, self.index = dataset, path, 0

    def __contains__(self, name: str) -> bool:
        return name in self.dataset.variables

    def variable(self, name: str) -> Any:
        if name not in self:
            kind = "a wrfbdy file" if "_B" in name or name in (_START, _END) else "a wrfinput or wrfout file"
            raise InputError(f"{self.path} has no {name}: give {kind} that holds it")
        return self.dataset[name]

    def read(self, name: str, shape: tuple[int, ...] | None = None, *, later: int = 0) -> Array:
        variable = self.variable(name)
        if variable.dimensions[:1] != ("Time",):
            raise InputError(f"{name} in {self.path} has no Time dimension: keep it when you cut the file")
        values = Packing(variable).unpack(variable[self.index + later])
        if shape is not None and values.shape != shape:
            raise InputError(
                f"{name} in {self.path} has shape {values.shape} where the analysis's grid needs {shape}: "
                "give files of one domain"
            )
        if not np.isfinite(values).all():
            raise InputError(f"{name} in {self.path} has missing or non-finite values: make the file again")
        return values

    def attribute(self, name: str, default: Any = None) -> Any:
        return self.dataset.getncattr(name) if name in self.dataset.ncattrs() else default

    def times(self, name: str = "Times") -> list[datetime]:
        self.variable(name).set_auto_chartostring(False)
        texts = [row.tobytes().decode(errors="replace").strip("\0 ") for row in self.dataset[name][...]]
        if not texts:
            raise InputError(f"{self.path} holds no time: let the model finish writing it")
        try:
            return [datetime.fromisoformat(as_date(text) or text) for text in texts]
        except ValueError as error:
            raise InputError(f"{name} in {self.path} holds no date ({error}): make the file again") from None

    def select(self, time: str | int | datetime | None) -> datetime:
        times = self.times()
        self.index = record_of([date.isoformat() for date in times], time, self.path)
        return times[self.index]

    @property
    def hybrid(self) -> bool:
        return bool(self.attribute("HYBRID_OPT", 0) > 0)

    @property
    def moist(self) -> bool:
        """Whether the boundaries hold moist potential temperature, which before version 4 they never do."""
        return bool(self.attribute("USE_THETA_M", 0) > 0) and " V3." not in self.attribute("TITLE", "")


def update_boundaries(
    analysis: File,
    output: File,
    *,
    wrfbdy: File | None = None,
    wrfinput: File | None = None,
    analysis_output: File | None = None,
    time: str | int | datetime | None = None,
    record: int = 0,
    update_lsm: bool = False,
    iswater: int | None = None,
    overwrite: bool = False,
) -> BoundaryUpdate:
    """Do the work of WRFDA's `da_update_bc` on copies. No input changes, and no output appears in part.

    Args:
        analysis: The analysis, or for the lower boundary the first guess.
        output: The new wrfbdy file, or without `wrfbdy` the new `analysis`.
        wrfbdy: Lateral boundaries, which are made to start from the analysis and to end where they did.
        wrfinput: A file of the same time, from which the new `analysis` takes its surface fields.
        analysis_output: With `wrfbdy`, the new `analysis`. It is needed if `wrfinput` is given too.
        time: Picks one of several times in `analysis`, by its date or its position.
        record: Of `wrfbdy`, counted from 0. It must start at the time of the analysis.
        update_lsm: Whether to take the snow, the canopy's water and the soil from `wrfinput` too.
        iswater: The land use category of water; by default the attribute ISWATER.
        overwrite: Whether to replace outputs that exist.
    """
    if wrfbdy is None and wrfinput is None:
        raise InputError("there is no boundary to update: give wrfbdy=..., wrfinput=... or both")
    if wrfbdy is None and (analysis_output is not None or record != 0):
        raise InputError("analysis_output and record go with wrfbdy: give wrfbdy=..., or leave them out")
    if wrfbdy is not None and wrfinput is not None and analysis_output is None:
        raise InputError("wrfbdy and wrfinput give two new files: name the second with analysis_output=...")
    if update_lsm and wrfinput is None:
        raise InputError("update_lsm takes its fields from a wrfinput file: give wrfinput=...")
    surface_output = output if wrfbdy is None else analysis_output
    iswater = None if iswater is None else check_integer("iswater", iswater, 0)
    changes: list[tuple[Path, _Record, dict[str, Array]]] = []
    with contextlib.ExitStack() as stack:
        inputs: list[Path] = []

        def source(name: File) -> _Record:
            inputs.append(path := Path(name).expanduser())
            return _Record(stack.enter_context(opened(path)), path)

        state = source(analysis)
        valid = state.select(time)
        if wrfbdy is not None:
            sides = source(wrfbdy)
            lateral = _lateral(state, sides, valid, check_integer("record", record, 0))
            changes.append((Path(output).expanduser(), sides, lateral))
        surface: dict[str, Array] = {}
        if wrfinput is not None:
            fresh = source(wrfinput)
            if valid not in fresh.times():
                raise InputError(
                    f"{state.path} is valid at {valid.isoformat()}, and {fresh.path} is not: give files of one time"
                )
            fresh.select(valid)
            iswater = _water(iswater, fresh, state)
            surface = _lower(state, fresh, iswater, update_lsm)
        snowy, cleared = _snow_on_water(state, surface, iswater)
        if surface_output is not None:
            changes.append((Path(surface_output).expanduser(), state, surface | cleared))

    targets = [target for target, _, _ in changes]
    if len({os.path.realpath(target) for target in targets}) < len(targets):
        raise InputError(f"output and analysis_output are both {output}: give two names")
    require_free(targets, inputs, overwrite)
    with staged(targets) as copies:
        for copy, (_, original, fields) in zip(copies, changes, strict=True):
            shutil.copyfile(original.path, copy)
            with require("netCDF4").Dataset(os.path.abspath(copy), "r+") as dataset:
                dataset.set_auto_maskandscale(False)
                for name, values in fields.items():
                    packed, beyond = Packing(dataset[name]).pack(values)
                    if beyond.any():
                        raise InputError(f"{name} is beyond what {original.path} can hold: check the inputs")
                    dataset[name][original.index] = packed
    return BoundaryUpdate(valid, {target: list(fields) for target, _, fields in changes}, snowy)


def _lateral(state: _Record, sides: _Record, time: datetime, record: int) -> dict[str, Array]:
    starts, ends = sides.times(_START), sides.times(_END)
    if record >= len(starts):
        raise InputError(f"{sides.path} has {len(starts)} record(s): give a record below that number")
    if starts[record] != time:
        cure = f"record={starts.index(time)}" if time in starts else "boundaries that start at that time"
        raise InputError(
            f"{state.path} is valid at {time.isoformat()}, but record {record} of {sides.path} starts at "
            f"{starts[record].isoformat()}: give {cure}"
        )
    if (seconds := (ends[record] - time).total_seconds()) <= 0:
        raise InputError(f"record {record} of {sides.path} does not end after it starts: make the file again")
    _require_one_grid(state, sides)
    for name, differs in (
        ("HYBRID_OPT", state.hybrid != sides.hybrid),
        ("USE_THETA_M", state.moist != sides.moist),
    ):
        if differs and sides.attribute(name) is not None:
            raise InputError(f"{state.path} and {sides.path} differ in {name}: make both with one setting")
    sides.index = record
    fields: dict[str, Array] = {}
    width = len(sides.read("MU_BXS"))
    for name, field in _mass_weighted(state).items():
        columns, rows = np.moveaxis(field, -1, 0), np.moveaxis(field, -2, 0)
        for side, inward in ("XS", columns), ("XE", columns[::-1]), ("YS", rows), ("YE", rows[::-1]):
            value, tendency, strip = f"{name}_B{side}", f"{name}_BT{side}", inward[:width]
            end = sides.read(value, strip.shape) + seconds * sides.read(tendency, strip.shape)
            if starts[record + 1 : record + 2] == [ends[record]]:
                end = sides.read(value, later=1)
            fields |= {value: strip, tendency: (end - strip) / seconds}
    return fields


def _mass_weighted(state: _Record) -> dict[str, Array]:
    """The fields as a wrfbdy file holds them."""
    theta = state.read("T")
    if theta.ndim != 3:
        raise InputError(f"T in {state.path} has no levels: give a whole wrfinput or wrfout file")
    levels, ny, nx = theta.shape
    vapour, mu = state.read("QVAPOR", theta.shape), state.read("MU", (ny, nx))
    if state.moist or "THM" in state:
        expected = (theta + 300) * (1 + R_VAPOUR / R_DRY * vapour) - 300 if state.moist else theta
        thm = state.read("THM", theta.shape)
        if (gap := np.abs(thm - expected).max()) > _THM_TOLERANCE:
            raise InputError(
                f"THM in {state.path} is up to {gap:.3g} K from what T and QVAPOR give, and WRF starts from "
                "THM: compute it again after changing them"
            )
        theta = thm if state.moist else theta
    mass = mu + state.read("MUB", (ny, nx))
    around = np.pad(mass, 1, mode="edge")

    def layers(mass: Array, kind: str = "H") -> Array:
        if not state.hybrid:
            return mass
        c1, c2 = (state.read(f"C{i}{kind}", (levels + (kind == "F"),))[:, None, None] for i in (1, 2))
        return c1 * mass + c2

    def wind(name: str, mass: Array) -> Array:
        if ((factor := state.read(f"MAPFAC_{name}", mass.shape)) <= 0).any():
            raise InputError(f"MAPFAC_{name} in {state.path} is not positive: give a regional domain's file")
        return state.read(name, (levels, *mass.shape)) * layers(mass) / factor

    return {
        "U": wind("U", (around[1:-1, :-1] + around[1:-1, 1:]) / 2),
        "V": wind("V", (around[:-1, 1:-1] + around[1:, 1:-1]) / 2),
        "T": theta * layers(mass),
        "QVAPOR": vapour * layers(mass),
        "PH": state.read("PH", (levels + 1, ny, nx)) * layers(mass, "F"),
        "MU": mu,
    }


def _lower(state: _Record, fresh: _Record, iswater: int, update_lsm: bool) -> dict[str, Array]:
    _require_one_grid(state, fresh)
    skin = state.read("TSK")
    water = fresh.read("IVGTYP", skin.shape) == iswater
    fields = {"TSK": np.where(water, fresh.read("TSK", skin.shape), skin)}
    for name in _SURFACE + _LAND * update_lsm:
        if name in state:
            fields[name] = fresh.read(name, state.variable(name).shape[1:])
    return fields


def _snow_on_water(
    state: _Record, surface: dict[str, Array], iswater: int | None
) -> tuple[int, dict[str, Array]]:
    """The number of such cells once `surface` is in place, and the fields without that snow."""
    if "SNOW" not in state or "IVGTYP" not in state:
        return 0, {}
    shape = state.variable("SNOW").shape[1:]
    names = [name for name in ("IVGTYP", *_SNOW) if name in state]
    fields = {name: surface[name] if name in surface else state.read(name, shape) for name in names}
    snowy = (fields.pop("IVGTYP") == _water(iswater, state)) & (fields["SNOW"] > 0)
    return int(snowy.sum()), {name: np.where(snowy, 0, x) for name, x in fields.items() if snowy.any()}


def _water(iswater: int | None, *files: _Record) -> int:
    for category in iswater, *(file.attribute("ISWATER") for file in files):
        if category is not None:
            return int(category)
    raise InputError(f"{files[0].path} has no attribute ISWATER: give iswater=16 for USGS or 17 for MODIS")


def _require_one_grid(state: _Record, other: _Record) -> None:
    for name in _GRID:
        ours, theirs = state.attribute(name), other.attribute(name)
        if ours is not None and theirs is not None and not np.allclose(ours, theirs, rtol=1e-6, atol=1e-3):
            raise InputError(
                f"{name} is {ours:g} in {state.path} and {theirs:g} in {other.path}: give files of one domain"
            )
