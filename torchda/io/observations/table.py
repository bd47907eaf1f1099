"""Observations as one long table."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchda.io.observations.cycles import CycledObservations, to_cycles
from torchda.io.observations.headers import CARTESIAN, SPHERICAL
from torchda.io.observations.merging import in_common_units
from torchda.io.observations.source import MAX_CELLS, Source, count, some

NAMES = ("station", "variable", "index")
# Topics of the notes: the axes of an image, and those of them that have no coordinates.
IMAGE, COUNTED = "image axes", "counted in cells"
_DEFAULTS = {
    "time": 0.0,
    "station": "",
    "variable": "",
    "value": np.nan,
    "std": np.nan,
    "index": -1,
    "truth": np.nan,
    "withheld": False,
}
# Columns that a table has only if its source says them, and what they hold for a row that does not.
DETAILS = {
    "units": "",
    "level_kind": "",
    "level_units": "",
    "elevation": np.nan,
    "platform": "",
    "standard_name": "",
}
# Rows that differ in one of these are never merged.
_APART = ("level_kind", "level_units", "units", "standard_name")
# A `height` is above sea level. A row at the `surface` needs no level.
LEVEL_KINDS = ("pressure", "height", "height above ground", "depth", "model level", "surface", "scale height")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ObservationTable:
    """Observations, one row per value, sorted by time.

    Attributes:
        frame: The columns `time` (numbers, or dates in UTC), `station` and `variable` ("" if none), `value`,
            `std` and `truth` (NaN if not given), `index` (into the state, -1 if none), `withheld`, and the
            coordinates. Where the source says them, also the `units` of value and std, the `level_kind` and
            `level_units`, the station's `elevation` in metres, the `platform`, and CF's `standard_name`.
        coordinates: The names of the coordinate columns, out of x, y, z or latitude, longitude, level.
        rejected: The number of values dropped so far, by reason.
        notes: What the reader understood, by topic.
        sites: The columns of a wide table in their order, including those with no value.
        times: The distinct times of the source, including those with no value.
    """

    frame: pd.DataFrame
    coordinates: tuple[str, ...] = ()
    rejected: dict[str, int] = dataclasses.field(default_factory=dict)
    notes: dict[str, str] = dataclasses.field(default_factory=dict)
    sites: pd.DataFrame | None = None
    times: Any = None

    def __len__(self) -> int:
        return len(self.frame)

    def __repr__(self) -> str:
        return (
            f"ObservationTable({len(self)} values, coordinates={self.coordinates}, rejected={self.rejected})"
        )

    @property
    def site_columns(self) -> list[str]:
        """The columns that together say what was observed, and where."""
        return [*NAMES, *self.coordinates, *(name for name in _APART if name in self.frame)]

    def describe(self) -> str:
        """What was understood: format, columns, times, counts and gaps."""
        frame, lines = self.frame, dict(self.notes)
        times = np.unique(frame["time"].to_numpy())
        sites = len(frame[self.site_columns].drop_duplicates())
        lines["values"] = f"{len(frame)} at {sites} site{'s' * (sites != 1)}"
        if len(frame):
            dated = times.dtype.kind == "M"
            ends = [str(pd.Timestamp(t)) if dated else f"{t:.12g}" for t in times[[0, -1]]]
            lines["times"] = f"{len(times)}, from {ends[0]} to {ends[1]}"
            if len(times) > 1:
                steps = np.diff(times)
                low, high = (
                    str(pd.Timedelta(s)) if dated else f"{s:.6g}" for s in (steps.min(), steps.max())
                )
                lines["times"] += f", every {low}" if low == high else f", {low} to {high} apart"
            filled = len(frame[["time", *self.site_columns]].drop_duplicates())
            lines["gaps"] = f"{len(times) * sites - filled} of {len(times) * sites} pairs of time and site"
            for name in ("station", "variable"):
                if any(names := (frame if self.sites is None else self.sites)[name].unique()):
                    lines[f"{name}s"] = some(names)
            for name in self.coordinates:
                lines[name] = f"{frame[name].min():g} to {frame[name].max():g}"
            lines |= _described(frame)
            std = frame["std"].dropna()
            lines["error std"] = (
                f"{std.min():g} to {std.max():g}, for {len(std)} values" if len(std) else "not given"
            )
        counts = {"truth": frame["truth"].count(), "withheld": frame["withheld"].sum()}
        lines |= {name: f"{count} values" for name, count in counts.items() if count}
        if self.rejected:
            lines["rejected"] = ", ".join(f"{count} {reason}" for reason, count in self.rejected.items())
        width = max(map(len, lines))
        return "\n".join(f"{topic:<{width}}  {text}" for topic, text in lines.items())

    def to_cycles(
        self, *, start: Any = None, step: Any = None, cycles: int | None = None, max_cells: float = MAX_CELLS
    ) -> CycledObservations:
        """Puts each value at the nearest cycle, and at the later one if it is halfway.

        The values of a variable, and the levels of a kind, are converted to their commonest unit.

        Args:
            start: The time of the first cycle; by default the first time.
            step: The time between cycles: a number, or for dates a string such as "6h", "1d" or "1month".
                It is inferred if the times are regular.
            cycles: Their number; by default enough to reach the last time.
            max_cells: The largest number of cycles times sites that is allowed.
        """
        details = {name: gap for name, gap in DETAILS.items() if name in self.frame}
        name, sites = self.notes.get("source", "observations"), (self.site_columns, self.sites, details)
        return to_cycles(
            name,
            in_common_units(self.frame),
            self.times,
            sites,
            dict(self.rejected),
            start,
            step,
            cycles,
            max_cells,
        )


def _described(frame: pd.DataFrame) -> dict[str, str]:
    """The lines of `describe` about the details."""
    lines = {}
    for name, topic in (("units", "units"), ("platform", "platforms")):
        if name in frame and any(found := frame[name].unique()):
            lines[topic] = some(filter(None, found))
    if "units" in frame:
        counts = (
            frame[(frame["units"] != "") & (frame["variable"] != "")].groupby("variable")["units"].nunique()
        )
        if (counts > 1).any():
            lines["mixed units"] = f"in {some(counts.index[counts > 1])}: cycles convert those that can be"
    if "level" in frame and "level_kind" in frame:
        spans = frame.groupby([name for name in ("level_kind", "level_units") if name in frame])["level"]
        lines["level"] = "; ".join(
            " ".join(filter(None, [kind, f"{span.min():g} to {span.max():g}" * bool(span.count()), *unit]))
            or "none"
            for (kind, *unit), span in spans
        )
        if frame["level_kind"][frame["level"].notna()].nunique() > 1:
            lines["mixed levels"] = "their numbers cannot be compared across kinds: vertical= keeps one kind"
    return lines


def build(
    columns: Mapping[str, Any],
    source: Source,
    sites: pd.DataFrame | None = None,
    rejected: dict[str, int] | None = None,
) -> ObservationTable:
    """A table from the columns that a reader found, with NaN for the missing values."""
    coordinates = tuple(name for name in (*CARTESIAN, *SPHERICAL) if name in columns)
    if ("latitude" in coordinates) != ("longitude" in coordinates):
        source.fail("there is only one of latitude and longitude: pass coordinates= with both, or ignore=")
    details = [name for name in DETAILS if name in columns]
    frame = pd.DataFrame({**_DEFAULTS, **columns})[[*_DEFAULTS, *coordinates, *details]]
    times, rejected = np.unique(frame["time"].to_numpy()), dict(rejected or {})
    for reason, number in source.rejected.items():
        count(rejected, reason, number)
    seen = frame["value"].notna()
    lost = (
        seen
        & frame[[name for name in coordinates if name != "level"]].isna().any(axis=1)
        & (frame["index"] < 0)
    )
    count(rejected, "without a location", lost.sum())
    if not seen.all():
        source.notes["missing or rejected" if rejected else "missing"] = f"{(~seen).sum()} values"
    other = seen & ~lost & _of_another_kind(frame, source)
    count(rejected, "in another vertical coordinate", other.sum())
    frame = frame[seen & ~lost & ~other].sort_values("time", kind="stable", ignore_index=True)
    if frame.empty:
        source.fail("every value is missing, rejected or without a location: check the file and the options")
    if sites is not None:
        sites = pd.DataFrame({**{name: _DEFAULTS[name] for name in NAMES}, **sites})[[*NAMES, *coordinates]]
    return ObservationTable(
        frame, coordinates, rejected, {"source": source.name, **source.notes}, sites, times
    )


def _of_another_kind(frame: pd.DataFrame, source: Source) -> Any:
    """The rows that the option `vertical` leaves out."""
    wanted = source.options.vertical
    if wanted in (None, "any") or "level_kind" not in frame:
        return False
    other = frame["level_kind"] != {"level": "model level", "undefined": ""}.get(str(wanted), wanted)
    if other.all():
        kinds = some(kind or "undefined" for kind in frame["level_kind"].unique())
        source.fail(f"the levels are given as {kinds}: pass vertical= with one of them, or 'any'")
    return other
