"""A model's files and observations in, analysis files out."""

import json
import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.covariance.base import Covariance, Scaled
from torchda.errors import InputError
from torchda.offline.covariance import prescribe_on_fields, require_fit
from torchda.offline.fields import Fields, Settled, copied
from torchda.offline.options import require_number, with_vertical_radius
from torchda.offline.paths import require_free, staged
from torchda.offline.screening import counts, none_left, screened
from torchda.offline.solving import Solver
from torchda.settings import check_choice, check_integer, check_values

_FORMAT_VERSION = 1
SUMMARY = "summary.json"
_ENSEMBLE = ("radius", "vertical_radius", "inflation", "rtps")
_STATIC = ("background", "static", "scale")
_USES = {"letkf": _ENSEMBLE, "3dvar": _STATIC, "hybrid": (*_ENSEMBLE, *_STATIC, "weight")}


@dataclass(frozen=True, eq=False)
class Analysis:
    """What `analyse` found.

    Attributes:
        fields: The background.
        settled: The analysis, with all that is to be written.
        observations: Those that the model can give, with the columns `used`, `o_minus_b` and `o_minus_a`.
        summary: Counts and statistics, as in `summary.json`.
    """

    fields: Fields
    settled: Settled
    observations: Any
    summary: dict[str, Any]

    @property
    def members(self) -> Tensor:
        """`(N, n)`, like those of the fields."""
        return self.settled.members

    def write(
        self,
        folder: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        overflow: str = "error",
        extras: Mapping[str, bytes] | None = None,
    ) -> dict[str, Any]:
        """Write copies of the model's files, the summary and `extras` by name: all of them or none.

        The arguments are those of `Fields.write`. It returns the summary.
        """
        files, extras = self.fields.model.files, extras or {}
        targets = files.targets(folder)
        others = [Path(folder, name) for name in (SUMMARY, *extras)]
        require_free([*targets, *others], files.paths, overwrite)
        with staged([*targets, *others]) as copies:
            clipped = copied(files, copies[: len(targets)], self.settled.changes, overflow)
            summary = self.summary | {"files": list(map(str, targets)), "clipped": dict(+Counter(clipped))}
            text = json.dumps(summary, indent=2, allow_nan=False) + "\n"
            for copy, content in zip(copies[len(targets) :], (text.encode(), *extras.values()), strict=True):
                copy.write_bytes(content)
        return summary


def require_valid(method: str, **settings: Any) -> None:
    """Refuse settings of `analyse` that the method has no use for, or that are out of range."""
    uses = _USES[check_choice("method", method, _USES)]
    for key in _USES["hybrid"]:
        if key not in uses and settings[key] is not None:
            raise InputError(f"{key} has no use with method={method}: leave it out, or use method=hybrid")
    if "background" in uses and (settings["background"] is None) == (settings["static"] is None):
        raise InputError(
            f"method={method} needs one B: give background=<a file from `torchda estimate`>, "
            "or static.std and static.length"
        )
    for key in ("check", "inflation", "scale", "radius", "weight", "rtps"):
        if settings[key] is not None:
            name = "obs.check" if key == "check" else key
            require_number(name, settings[key])
            check_values(name, settings[key], "fraction" if key in ("weight", "rtps") else "positive")
    check_integer("seed", settings["seed"], 0)
    try:
        torch.zeros(1, dtype=torch.float64, device=settings["device"]).cpu()
    except (RuntimeError, AssertionError, TypeError):
        raise InputError(f"device={settings['device']} is not available in float64: use cpu") from None


def analyse(
    fields: Fields,
    observations: Any,
    *,
    method: str = "letkf",
    radius: float | None = None,
    vertical_radius: float | str | None = None,
    inflation: float | None = None,
    rtps: float | None = None,
    weight: float | None = None,
    background: Covariance | None = None,
    static: Mapping[str, Any] | None = None,
    scale: float | None = None,
    iterations: int = 500,
    tolerance: float | None = None,
    std: Any = None,
    check: float | None = 5.0,
    variables: Mapping[str, str] | None = None,
    max_height_difference: float | None = 100.0,
    quality: Mapping[str, Any] | None = None,
    seed: int = 0,
    device: Any = "cpu",
    progress: bool = False,
    say: Callable[[str], Any] = lambda text: None,
) -> Analysis:
    """Make one analysis of a model's files. Nothing is written until `Analysis.write`.

    Args:
        fields: The background, from `read_fields`.
        observations: An `ObservationTable`.
        method: `letkf`, `3dvar`, or `hybrid`, whose mean is variational and whose perturbations are the LETKF's.
        radius: The Gaspari–Cohn half-width, in km or in the units of x and y.
        vertical_radius: In the units of the levels, or a pressure or length such as "200 hPa".
        inflation: A factor on the background's anomalies.
        rtps: The relaxation to the prior spread.
        weight: The ensemble's share in the hybrid; a half by default.
        background: B, from `estimate` or any covariance of the state.
        static: Or B from numbers: `std` and `length`, for all variables or by name, and `vertical_length`.
        scale: A factor on B.
        iterations: The most that the minimisation takes.
        tolerance: Its distance from the minimum, in background errors; 0.05, or 1.5e-8 for up to 10,000 values.
        std: The error of the rows that give none: a number, or numbers by variable.
        check: Rejects O-B beyond this many of its expected standard deviations.
        variables: As for `observe_fields`, like `max_height_difference`.
        max_height_difference: See above.
        quality: Options of `quality_control`, such as `window` and `withhold`.
        seed: Picks the withheld observations.
        device: Where to compute.
        progress: Whether to show a progress bar.
        say: Is told what has been rejected.
    """
    ensemble = {"radius": radius, "inflation": inflation, "rtps": rtps, "weight": weight}
    others = {"background": background, "static": static, "scale": scale, "check": check, "seed": seed}
    require_valid(method, **ensemble, **others, vertical_radius=vertical_radius, device=device)
    if method != "3dvar" and (fields.members == fields.members[0]).all():
        raise InputError(
            f"method={method} needs members that differ: give more (names.member names their "
            "dimension in one file), or use method=3dvar"
        )
    own = None if background is None else fields.model.background(background, fields.fields)
    B = _background(fields, own or background, static, scale)
    fields, vertical_scale = with_vertical_radius(fields, radius, vertical_radius)
    matching = {"variables": variables, "max_height_difference": max_height_difference}
    operator, frame, rejected = screened(
        fields, observations, std, {**(quality or {}), "seed": seed}, matching, say
    )
    solver = Solver(method, B, radius, inflation, rtps, weight, iterations, tolerance, progress)

    members = fields.members.to(device)
    y, errors = (members.new_tensor(frame[column].to_numpy(float)) for column in ("value", "std"))
    with torch.no_grad():
        before = y - operator(members.mean(0))
        least_variance = (
            before / (check or np.inf)
        ).square() - errors.square()  # With which each would pass.
        expected = (solver.variance(operator, members, least_variance) + errors.square()).sqrt()
    passed = before.abs() <= (check or np.inf) * expected
    withheld = members.new_tensor(frame["withheld"].to_numpy(float)).bool()
    used = passed & ~withheld
    rejected = dict(Counter(rejected) + Counter({"background check": int((~passed & ~withheld).sum())}))
    if not used.any():
        raise none_left(observations.notes.get("source", "the table"), rejected)
    say(f"{int(used.sum())} observations used, {int(withheld.sum())} withheld; rejected: {counts(rejected)}")

    geometry = None if radius is None else fields.geometry(vertical_scale)
    layers = [int(count) for field in fields.fields for count in field.valid.sum(1) if count]
    sizes = layers if vertical_scale is None else fields.sizes
    analysis, diagnostics = solver(operator, geometry, sizes, members, y.where(used, torch.nan), errors)
    if not analysis.isfinite().all():
        raise InputError("the analysis is not finite: check the members and the observations for fill values")
    settled = fields.settled(analysis)
    after = y - operator(settled.members.mean(0).to(y))
    columns = {"used": used, "o_minus_b": before, "o_minus_a": after}
    frame = frame.assign(**{name: values.cpu().numpy() for name, values in columns.items()})
    summary = {
        "format_version": _FORMAT_VERSION,
        "method": method,
        "members": len(members),
        "variables": fields.names,
        "derived": [field.name for field, _ in settled.changes if field.name in fields.model.derived],
        "observations": {"used": int(used.sum()), "withheld": int(withheld.sum()), "rejected": rejected},
        "used": _departures(frame[frame["used"]]),
        "withheld": _departures(frame[frame["withheld"]]),
        "chi_square": float((before / expected)[used].square().mean()),
        "converged": bool(diagnostics.get("converged", True)),
        "iterations": int(diagnostics.get("iterations", 0)),
        "bounded": settled.bounded,
    }
    return Analysis(fields, settled, frame, summary)


def _background(
    fields: Fields, B: Covariance | None, static: Mapping[str, Any] | None, scale: float | None
) -> Covariance | None:
    if B is not None:
        require_fit(B, fields, "B")
    elif static is not None:
        keys: Sequence[str] = ("std", "length", "vertical_length")
        given = {check_choice("static", key, keys): value for key, value in static.items()}
        B = prescribe_on_fields(fields, *map(given.get, keys))
    return B if B is None or scale is None else Scaled(B, scale)


def _departures(frame: Any) -> dict[str, Any]:
    return {
        name: {"count": len(rows)}
        | {
            key: {"mean": float(rows[key].mean()), "rms": float(np.sqrt(np.square(rows[key]).mean()))}
            for key in ("o_minus_b", "o_minus_a")
        }
        for name, rows in frame.groupby("variable")
    }
