"""What a run prints."""

import os
import shlex
import shutil
import sys
from collections.abc import Container
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from torchda.app._experiment import Experiment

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
    return str(setting.get("_target_")).rpartition(".")[2] if isinstance(setting, DictConfig) else setting


def model_name(config: DictConfig) -> str:
    return _name(config.model)


def report(config: DictConfig, metrics: dict[str, Any], folder: Path, logdir: Path | None) -> str:
    rows = {}
    for name, label in _ROWS.items():
        value, stderr = metrics[name], metrics[f"{name}_stderr"]
        if value is not None:
            rows[label] = f"{value:#.4g}" + ("" if stderr is None else f" +/- {stderr:.2g}")
        elif name == "rmse_analysis":
            rows[label] = "not finite"
    rows["diverged"] = f"{metrics['diverged']} of {metrics['repeats']} repeats"
    for name, value in metrics["diagnostics"].items():
        if name.startswith("parameter_") and value is not None:
            rows[name.removeprefix("parameter_")] = f"{value:#.4g} (estimated)"
    if (converged := metrics["diagnostics"].get("converged")) is not None:
        rows["minimiser"] = (
            f"{metrics['diagnostics']['iterations']:.0f} iterations, {converged:.1%} converged"
        )
    if expected := metrics.get("expected"):
        references = [f"{expected[key]} ({key})" for key in ("listed", "rerun") if expected[key] is not None]
        rows["published RMSE"] = f"{', '.join(references)}: {expected['verdict']}"
    rows["speed"] = f"{1e3 * metrics['seconds_per_cycle']:.2f} ms per cycle, all repeats together"
    rows["results"] = short_path(folder)
    if logdir is not None:
        rows["TensorBoard"] = tensorboard_command(logdir)
    table = [f"  {label:<17}{text}" for label, text in rows.items()]
    return "\n".join([*table, *_warnings(config, metrics)])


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
    if lines and (rest := metrics["rmse_analysis_without_diverged"]) is not None:
        lines.append(
            f"The scores above include them; the other repeats have an analysis RMSE of {rest:#.4g}."
        )
    return lines


def short_path(path: Path) -> str:
    path = path.absolute()
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def tensorboard_command(logdir: Path) -> str:
    return f"{_tensorboard()} --logdir {shlex.quote(short_path(logdir))}"


def _tensorboard() -> str:
    """The command as it can be typed, also when the virtual environment is not activated."""
    beside_python = shutil.which("tensorboard", path=os.path.dirname(sys.executable))
    if beside_python is None or beside_python == shutil.which("tensorboard"):
        return "tensorboard"
    return shlex.quote(short_path(Path(beside_python)))
