"""The `analyse` command: a model's files and observations in, analysis files out."""

import io
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig

import torchda.io
from torchda import InputError, offline
from torchda.app.config.files import plain_settings, read_states
from torchda.covariance.fields import FieldCovariance
from torchda.offline.analysis import SUMMARY, require_valid
from torchda.offline.covariance import require_fit
from torchda.offline.options import require_number
from torchda.offline.paths import require_free
from torchda.offline.screening import single_observation
from torchda.plots.analyses import increments_figure, profiles_figure
from torchda.settings import check_choice

_FIGURES = {"increments.png": increments_figure, "profiles.png": profiles_figure}
_METHOD = "method radius vertical_radius inflation rtps weight scale seed device".split()
_QUALITY = ("window", "thin", "average", "representativeness", "withhold")


def analyse(
    config: DictConfig, folder: Path, *, overrides: Sequence[str] = (), logdir: Path | None = None
) -> float:
    """Make one analysis, and write its files and summary. The arguments are those of `run`.

    Returns:
        The RMS of O-A in units of the observation errors, at the withheld observations if there are any.
    """
    settings = plain_settings(config)
    output = folder if settings.output is None else Path(str(settings.output)).expanduser()
    obs, say, figures = settings.obs, partial(print, flush=True), _FIGURES if settings.figures else {}
    options = _checked(settings)
    inputs = [
        Path(str(path)).expanduser()
        for path in (obs["file"], obs["error_table"], settings.background)
        if path
    ]
    B = torchda.io.load_covariance(inputs[-1]) if settings.background else None
    fields = read_states(settings, settings.members, B.names if isinstance(B, FieldCovariance) else None)
    say(fields.describe())
    if isinstance(B, FieldCovariance):
        require_fit(B, fields, settings.background)
    table = _observations(settings, fields)
    say(table.describe())
    targets = [*fields.model.files.targets(output), *(output / name for name in (SUMMARY, *figures))]
    require_free(targets, [*fields.paths, *inputs], settings.overwrite)

    options |= {key: obs[key] for key in ("std", "variables", "max_height_difference")}
    options |= {key: getattr(settings, key) for key in ("iterations", "tolerance", "progress")}
    quality = {key: obs[key] for key in _QUALITY}
    analysis = offline.analyse(fields, table, background=B, quality=quality, say=say, **options)
    pictures = {name: _png(draw(analysis)) for name, draw in figures.items()}
    summary = analysis.write(
        output, overwrite=settings.overwrite, overflow=settings.overflow, extras=pictures
    )
    say(_report(summary, output, [SUMMARY, *figures]))
    rows = analysis.observations
    rows = rows[rows["withheld" if rows["withheld"].any() else "used"]]
    return float(np.sqrt(np.square(rows["o_minus_a"] / rows["std"]).mean()))


def _checked(settings: Any) -> dict[str, Any]:
    """The method's options, checked before any file is read."""
    obs, single = settings.obs, settings.single["variable"] is not None
    if settings.members is None or not (obs["file"] or single):
        raise InputError("an analysis needs a background and observations: give members=... and obs.file=...")
    if single and obs["file"]:
        raise InputError("single.variable makes the only observation: leave obs.file out")
    check_choice("overflow", settings.overflow, ("error", "clip"))
    if not isinstance(obs["variables"], dict | None):
        raise InputError("obs.variables is not valid: give {observed:model,...}")
    if not isinstance(obs["read"], dict):
        raise InputError("obs.read is a group of settings: give each as +obs.read.name=value")
    for key in ("latitude", "longitude", "innovation", "std"):
        if settings.single[key] is not None:
            require_number(f"single.{key}", settings.single[key])
    options: dict[str, Any] = {key: getattr(settings, key) for key in _METHOD} | {
        "check": None if single else obs["check"]
    }
    options["static"] = settings.static if any(v is not None for v in settings.static.values()) else None
    require_valid(**options, background=settings.background or None)
    return options


def _observations(settings: Any, fields: offline.Fields) -> Any:
    obs = settings.obs
    if not obs["file"]:
        return single_observation(fields, **settings.single)
    options = {"error_table": obs["error_table"], **obs["read"]}
    return torchda.io.read_observations(Path(str(obs["file"])).expanduser(), **options)


def _png(figure: Any) -> bytes:
    figure.savefig(stream := io.BytesIO(), format="png")
    return stream.getvalue()


def _report(summary: dict[str, Any], output: Path, others: list[str]) -> str:
    titles = ("O-B mean", "O-B rms", "O-A mean", "O-A rms")
    width = max(24, *(len(name) + 14 for group in ("used", "withheld") for name in summary[group]))
    lines = [f"{summary['method']:<{width}}{'count':>8}" + "".join(f"{title:>12}" for title in titles)]
    for group, suffix in (("used", ""), ("withheld", " (withheld)")):
        for name, row in summary[group].items():
            numbers = (value for key in ("o_minus_b", "o_minus_a") for value in row[key].values())
            lines.append(
                f"  {name + suffix:<{width - 2}}{row['count']:>8}" + "".join(f"{v:>12.4g}" for v in numbers)
            )
    lines.append(f"mean square of O-B over its expected value: {summary['chi_square']:.3g}")
    lines += [
        f"kept {count} values of {name} within its bounds" for name, count in summary["bounded"].items()
    ]
    if summary["derived"]:
        lines.append(f"computed from the others: {', '.join(summary['derived'])}")
    lines += [f"clipped {count} values of {name}" for name, count in summary["clipped"].items()]
    if not summary["converged"]:
        lines.append("the minimisation stopped short of its tolerance: raise iterations or tolerance")
    return "\n".join([*lines, f"wrote {len(summary['files'])} file(s) and {', '.join(others)} to {output}"])
