"""What a run prints."""

import math
import os
import re
import shlex
import shutil
import sys
from collections.abc import Container, Sequence
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import DictConfig, OmegaConf

from torchda.app.config.experiment import Experiment
from torchda.app.config.loading import CONFIG_DIR

_POOR_FIT = 3.0
_ROWS = {
    "rmse_analysis": "analysis RMSE",
    "rmse_forecast": "forecast RMSE",
    "rmse_smoothed": "smoothed RMSE",
    "spread_analysis": "analysis spread",
    "crps_analysis": "analysis CRPS",
}


def title(experiment: Experiment, without: Container[str] = ()) -> str:
    config = experiment.config
    keys = (
        "ensemble",
        "inflation",
        "rtps",
        "rtpp",
        "additive.std",
        "radius",
        "method.weight",
        "background.scale",
    )
    values = {
        key: OmegaConf.select(config, key)
        for key in (*keys, "method.window", "method.lag")
        if key not in without
    }
    settings = [
        f"{key.removeprefix('method.')}={_name(value)}" for key, value in values.items() if value is not None
    ]
    name = f"{_name(config.method)} on {model_name(config)}"
    return ", ".join([name, *settings, *(["rotate"] if config.rotate else [])])


def _name(setting: Any) -> Any:
    if OmegaConf.is_list(setting):
        return f"[{','.join(str(_name(entry)) for entry in setting)}]"
    return str(setting.get("_target_")).rpartition(".")[2] if isinstance(setting, DictConfig) else setting


def method_name(config: DictConfig) -> str:
    return _name(config.method)


def model_name(config: DictConfig) -> str:
    return _name(config.model)


def report(config: DictConfig, metrics: dict[str, Any], folder: Path, logdir: Path | None) -> str:
    rows = {}
    for name, label in _ROWS.items():
        value, stderr = metrics[name], metrics[f"{name}_stderr"]
        if value is not None:
            rows[label] = f"{value:#.4g}" + ("" if stderr is None else f" +/- {stderr:.2g}")
        elif name == "rmse_analysis" and metrics["blown_up"]:
            rows[label] = "not finite"
    for variable, found in metrics.get("variables", {}).items():
        known = [
            f"{label} {found[name]:#.4g}"
            for name, label in _ROWS.items()
            if found.get(name) is not None and name != "rmse_forecast"
        ]
        if known:
            rows[f"variable {variable}"] = ", ".join(known).replace("analysis ", "")
    if (
        config.obs.file is not None
        or config.leads
        or config.obs.check is not None
        or config.obs.assumed_std is not None
    ):
        rows |= _observation_rows(metrics)
    rows["diverged"] = f"{metrics['diverged']} of {metrics['repeats']} repeats"
    if metrics.get("failed_members") or config.replace_failed is not None:
        rows["failed members"] = f"{metrics['failed_members']} in all repeats and cycles"
    for name, value in metrics["diagnostics"].items():
        if name.startswith("parameter_") and value is not None:
            rows[name.removeprefix("parameter_")] = f"{value:#.4g} (estimated)"
    if (converged := metrics["diagnostics"].get("converged")) is not None:
        rows["minimiser"] = (
            f"{metrics['diagnostics']['iterations']:.0f} iterations, {converged:.1%} converged"
        )
    if expected := metrics.get("expected"):
        references = [f"{expected[key]} ({key})" for key in ("listed", "rerun") if expected[key] is not None]
        if lost := expected.get("lost"):
            references.append(f"without the {lost[0]} of {lost[1]} seeds that DAPPER loses")
        rows["published RMSE"] = f"{', '.join(references)}: {expected['verdict']}"
    rows["speed"] = (
        f"{1e3 * metrics['seconds_per_cycle']:.2f} ms per cycle, all repeats together ({metrics['kernels']} kernels)"
    )
    rows["results"] = short_path(folder)
    if logdir is not None:
        rows["TensorBoard"] = tensorboard_command(logdir)
    table = [f"  {label:<16} {text}" for label, text in rows.items()]
    return "\n".join([*table, *_warnings(config, metrics)])


def _observation_rows(metrics: dict[str, Any]) -> dict[str, str]:
    found: dict[str, Any] = {
        name: math.nan if value is None else value for name, value in metrics["observations"].items()
    }
    rows = (
        {} if metrics["rmse_analysis"] is None else {"pooled RMSE": f"{metrics['rmse_analysis_pooled']:#.4g}"}
    )
    for label, name in (("O-B", "o_minus_b"), ("O-A", "o_minus_a")):
        rows[label] = f"mean {found[f'{name}_mean']:.3g}, rms {found[f'{name}_rms']:#.4g}"
    rows["chi-squared"] = f"{found['chi2']:.3g} per observation (1 if the errors are as assumed)"
    rows["Desroziers"] = f"R {found['desroziers_r']:.3g}, HBH' {found['desroziers_hbh']:.3g} (mean variances)"
    rows["signal"] = f"{found['dfs']:.3g} degrees of freedom per analysis"
    for name, label in (("withheld", "withheld RMSE"), ("truth", "RMSE at sites")):
        if f"{name}_rmse" in found:
            rows[label] = f"{found[f'{name}_rmse']:#.4g}"
    if "rms_by_lead" in found:
        rows["O-F by lead"] = ", ".join(
            "-" if value is None else f"{value:.3g}" for value in found["rms_by_lead"]
        )
    if any(metrics["rejected"].values()):
        rows["rejected"] = ", ".join(
            f"{count} {reason}" for reason, count in metrics["rejected"].items() if count
        )
    return rows


def _warnings(config: DictConfig, metrics: dict[str, Any]) -> list[str]:
    lines, repeats = [], metrics["repeats"]
    if metrics["blown_up"]:
        lines.append(
            f"warning: {metrics['blown_up']} of {repeats} repeats blew up (non-finite values). "
            "Try less inflation, a smaller initial.std or a smaller dt."
        )
    if metrics["lost"]:
        cures = ["more inflation"] if "inflation" in config.method else []
        if config.radius is not None:
            cures.append("a smaller radius")
        elif "radius" in config.method or config.ensemble is not None:
            cures.append("localization (method=letkf with a radius)")
        cures.append("more members" if config.ensemble is not None else "more observations")
        lines.append(
            f"warning: {metrics['lost']} of {repeats} repeats lost the truth. Try {' or '.join(cures)}."
        )
    chi2 = metrics["observations"]["chi2"]
    if config.obs.file is not None and chi2 is not None and chi2 > _POOR_FIT:
        lines.append(
            f"warning: the forecasts miss the observations by far more than they should (chi-squared {chi2:.3g}). "
            "Check obs.step and the sites above, or try more inflation, a model_noise.std or a larger obs.assumed_std."
        )
    if lines and (rest := metrics["rmse_analysis_without_diverged"]) is not None:
        lines.append(
            f"The scores above include them; the other repeats have an analysis RMSE of {rest:#.4g}."
        )
    return lines


def with_error(value: float | None, stderr: float | None = None) -> str:
    if value is None:
        return "-"
    if not stderr:
        return f"{value:#.4g}"
    digits = max(0, 1 - math.floor(math.log10(stderr)))
    return f"{value:.{digits}f} +/- {stderr:.{digits}f}"


def markdown_table(rows: list[dict[str, str]]) -> str:
    widths = {name: max(len(name), *(len(row[name]) for row in rows)) for name in rows[0]}
    lines = [{name: name for name in widths}, {name: "-" * width for name, width in widths.items()}, *rows]
    return "\n".join(
        "| " + " | ".join(line[name].ljust(width) for name, width in widths.items()) + " |" for line in lines
    )


def short_path(path: Path) -> str:
    path = path.absolute()
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def setting(key: str, value: Any) -> str:
    """`key=value` as Hydra reads it back."""
    return f"{key}={_spelled(value)}"


def _spelled(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_spelled, value))}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{_spelled(entry)}" for key, entry in value.items()) + "}"
    if not isinstance(value, str):
        return "null" if value is None else str(value).lower()
    plain = re.fullmatch(r"(?!(null|true|false|inf|nan)$)[a-z/][\w./-]*", value, re.ASCII | re.IGNORECASE)
    return value if plain else QuotedString(value, Quote.double).with_quotes()


def command_line(name: str, settings: Sequence[str]) -> str:
    """A command of torchda that finds the same configs as the one that is running."""
    flags = []
    if HydraConfig.initialized():
        hydra = HydraConfig.get()
        for source in hydra.runtime.config_sources:
            if source.provider == "command-line":
                flags += ["--config-dir", short_path(Path(source.path))]
            elif source.provider == "main" and Path(source.path) != CONFIG_DIR:
                flags += ["--config-path", source.path]
        if hydra.job.config_name not in (None, "run", "train", "tune"):
            flags += ["--config-name", str(hydra.job.config_name)]
    return f"{_program('torchda')} {shlex.join([name, *flags, *settings])}"


def resume_hint(name: str, folder: Path, overrides: Sequence[str] = ()) -> str:
    resume = setting("resume", short_path(folder))
    kept = other_than(overrides, ("resume", "launcher"))
    return f"go on with {shlex.quote(resume)}, as in\n  {command_line(name, [*kept, resume])}"


def other_than(overrides: Sequence[str], keys: Container[str]) -> list[str]:
    """The `key=value` settings that are not under one of these keys."""
    return [o for o in overrides if o.lstrip("+~").partition("=")[0].partition(".")[0] not in keys]


def tensorboard_command(logdir: Path) -> str:
    return f"{_program('tensorboard')} --logdir {shlex.quote(short_path(logdir))}"


def _program(name: str) -> str:
    """As it can be typed, also when the virtual environment is not activated."""
    beside_python = shutil.which(name, path=os.path.dirname(sys.executable))
    if beside_python is None or beside_python == shutil.which(name):
        return name
    return shlex.quote(short_path(Path(beside_python)))
