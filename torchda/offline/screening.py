"""From a table of observations to the rows that an analysis of a model's files can use."""

import dataclasses
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

import torchda.io
from torchda.errors import InputError
from torchda.io.optional import require
from torchda.offline.covariance import by_variable
from torchda.offline.fields import Fields
from torchda.offline.levels import kind_of
from torchda.offline.operator import Matched, observe_fields
from torchda.offline.options import measure
from torchda.offline.quantities import UNITS


def screened(
    fields: Fields,
    table: Any,
    std: Any,
    quality: dict[str, Any],
    matching: dict[str, Any],
    say: Callable[[str], Any],
) -> Matched:
    """Match, give errors, apply `quality_control` with the options `quality`, and match what is left."""
    source, time = table.notes.get("source", "the table"), fields.model.files.times[0]
    if quality.get("window") is not None:
        table = torchda.io.quality_control(table, window=quality["window"], merge=False)
    if isinstance(time, str) and table.notes.get("format", "").startswith(("LITTLE_R", "obs_gts")):
        from torchda.io.observations.reports import nearest_reports

        table = nearest_reports(table, time)
    matched = observe_fields(fields, table.frame, **matching)
    frame, rejected = matched.frame, Counter(matched.rejected)
    stds = by_variable("obs.std", std, [*dict.fromkeys([*fields.names, *frame["variable"], *UNITS])])
    frame["std"] = frame["std"].fillna(frame["variable"].map(stds).astype(float))
    rejected["with an error of zero"] = int((frame["std"] == 0).sum())
    frame = frame[frame["std"] != 0]
    for name in frame["variable"][~(frame["std"] > 0)]:
        cure = "add a column `std`, or give obs.std or obs.error_table"
        raise InputError(f"{source} has no error for some values of {name}: {cure}")
    if len(frame):
        table = torchda.io.quality_control(dataclasses.replace(table, frame=frame), **quality)
        matched = observe_fields(fields, table.frame, **matching | {"variables": None})
        rejected.update(matched.rejected)
    rejected.update(table.rejected)
    frame = matched.frame
    if frame.empty:
        raise none_left(source, rejected)
    if quality.get("window") is None and (times := frame["time"].nunique()) > 1:
        say(f"note: all {times} times are taken as that of the background; obs.window=[first,last] selects")
    if isinstance(time, str) and frame["time"].dtype.kind == "M":
        _note_distance(frame["time"].to_numpy(), time, say)
    return matched._replace(rejected=dict(+rejected))


def _note_distance(times: Any, time: str, say: Callable[[str], Any]) -> None:
    try:
        hours = np.abs(times - np.datetime64(time)).min() / np.timedelta64(1, "h")
    except ValueError:  # A date of another calendar.
        return
    if hours > 6:
        say(
            f"note: the nearest observation is {hours:.0f} hours from the background, which is valid at {time}"
        )


def counts(rejected: dict[str, int]) -> str:
    return ", ".join(f"{count} {reason}" for reason, count in rejected.items() if count) or "none"


def none_left(source: str, rejected: dict[str, int]) -> InputError:
    return InputError(
        f"no observation of {source} is left to assimilate (rejected: {counts(rejected)}): "
        "check its variables, coordinates and units against the model's; obs.variables={observed:model} renames"
    )


def single_observation(
    fields: Fields,
    variable: str,
    *,
    latitude: float | None = None,
    longitude: float | None = None,
    level: float | str | None = None,
    innovation: float = 1.0,
    std: float = 1.0,
) -> Any:
    """A table of one observation, which is `innovation` above the background.

    Args:
        fields: The background.
        variable: Of the state, or a standard name.
        latitude: Or y; by default at the centre of the grid.
        longitude: Or x.
        level: A value of the model's coordinate, or a pressure or height such as "850 hPa"; None for the surface.
        innovation: In the quantity's units.
        std: Its error.
    """
    mesh = fields.fields[0].mesh
    centre = mesh.sites.reshape(*mesh.shape, -1)[tuple(size // 2 for size in mesh.shape)]
    columns = ["latitude", "longitude"] if mesh.spherical else ["y", "x"][-len(mesh.names) :]
    given = [latitude, longitude][-len(columns) :]
    row: dict[str, Any] = {
        name: float(middle if own is None else own)
        for name, own, middle in zip(columns, given, centre, strict=True)
    }
    row["level"], units = (np.nan, "") if level is None else measure("single.level", level)
    row |= {"level_units": units, "level_kind": kind_of(units) or "height" * bool(units)}
    row |= {"time": 0.0, "station": "", "variable": variable, "std": std, "index": -1, "withheld": False}
    operator, frame, rejected = observe_fields(fields, require("pandas").DataFrame([row]))
    if frame.empty:
        raise InputError(
            f"the single observation cannot be used ({counts(rejected)}): change its variable or place"
        )
    frame = frame.assign(value=float(operator(fields.members.mean(0))) + innovation, truth=np.nan)
    return torchda.io.ObservationTable(frame, (*columns, "level"), notes={"source": "the single observation"})
