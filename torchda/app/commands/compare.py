"""The `compare` command."""

import math
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from torchda import InputError
from torchda.app.config.archive import has_archive
from torchda.app.config.experiment import Experiment
from torchda.app.config.loading import flatten, load_config
from torchda.app.config.memory import affordable
from torchda.app.config.validation import takes
from torchda.app.output.claim import claimed
from torchda.app.output.terminal import markdown_table, short_path, with_error
from torchda.app.scoring.block_loop import assimilate
from torchda.app.scoring.final_scores import summarize
from torchda.storage import write_json

_DATA = (
    "seed",
    "repeats",
    "cycles",
    "burn_in",
    "dt",
    "dtype",
    "truth",
    "integrator",
    "model_noise.std",
    "initial.spin_up",
    "initial.sample",
    "initial.sample_every",
)
_METHOD_SIDE = ("obs.assumed_std", "obs.check")
# Given to all, these go to the methods that have a use for them.
_OPTIONAL = ("ensemble", "inflation", "radius", "taper", "rotate", "background.scale")


def compare(
    config: DictConfig, folder: Path, *, overrides: Sequence[str] = (), logdir: Path | None = None
) -> float:
    """Run each of `config.methods` on the same truths and observations, and return the lowest RMSE."""
    with claimed(folder, config):
        return _compare(config, folder, overrides)


def _compare(config: DictConfig, folder: Path, overrides: Sequence[str]) -> float:
    if not OmegaConf.is_list(config.methods) or not config.methods:
        raise InputError("methods is not a list: give methods=[3dvar,letkf], or [etkf,'letkf ensemble=10']")
    shared = [override for override in overrides if not override.lstrip("+").startswith("methods=")]
    experiments = {str(entry): _experiment(shared, shlex.split(str(entry))) for entry in config.methods}
    (first, reference), *others = (
        (name, _data(experiment.config)) for name, experiment in experiments.items()
    )
    for name, data in others:
        if key := next((key for key in reference | data if reference.get(key) != data.get(key)), None):
            raise InputError(
                f"{name!r} and {first!r} differ in {key}, and so in their data: set it for all, outside the list"
            )

    records, results, archive = {}, {}, experiments[first].archive
    if archive is not None:
        print(experiments[first].source.describe(), flush=True)
    split = {} if archive is None else archive.record()
    for name, experiment in experiments.items():
        if config.progress:
            print(f"running {name}", flush=True)
        records[name] = assimilate(experiment)
        results[name] = summarize(records[name])
        write_json(folder / "metrics.json", {"format_version": 1, "methods": results} | split)
    OmegaConf.save(config, folder / "config.yaml")
    table = markdown_table([_row(name, metrics) for name, metrics in results.items()])
    (folder / "table.md").write_text(table + "\n", encoding="utf-8")
    if config.figures:
        from torchda.app.output.charts import comparison
        from torchda.app.output.figures import save

        save(
            comparison(records),
            "Methods on the same truths and observations",
            folder / "figures" / "comparison.png",
        )
    print(f"{table}\nresults in {short_path(folder)}")
    return min(
        math.inf if metrics["rmse_analysis"] is None else metrics["rmse_analysis"]
        for metrics in results.values()
    )


def _experiment(shared: list[str], entry: list[str]) -> Experiment:
    name, *own = entry
    defaults = load_config([f"method={name}"])
    useful = [o for o in shared if (key := o.partition("=")[0]) not in _OPTIONAL or _takes(defaults, key)]
    return affordable(load_config([*useful, f"method={name}", *own]))


def _takes(defaults: DictConfig, key: str) -> bool:
    return (
        defaults.ensemble is not None if key == "ensemble" else takes(defaults.method, key.partition(".")[0])
    )


def _data(config: DictConfig) -> dict[str, Any]:
    """The settings that decide the truth and the observations."""
    settings = flatten(OmegaConf.to_container(config), private=True)
    if has_archive(config):  # The model is then part of the method.
        unused = ("dt", "integrator", "model_noise", "obs.interval", "initial")
        settings = {key: value for key, value in settings.items() if not key.startswith(unused)}
    data = {
        k: v
        for k, v in settings.items()
        if (k.startswith(("obs.", *_DATA)) and k not in _METHOD_SIDE and v is not None)
    }
    if "truth._target_" not in data and "truth.file" not in data:
        data = {
            f"truth.{k.removeprefix('model.')}": v for k, v in settings.items() if k.startswith("model.")
        } | data
    return data


def _row(name: str, metrics: dict[str, Any]) -> dict[str, str]:
    columns = {
        "Analysis RMSE": "rmse_analysis",
        "Forecast RMSE": "rmse_forecast",
        "Spread": "spread_analysis",
        "CRPS": "crps_analysis",
    }
    row = {"Method": name} | {
        label: with_error(metrics[key], metrics[f"{key}_stderr"]) for label, key in columns.items()
    }
    row["O-B"] = with_error(metrics["observations"]["o_minus_b_rms"])
    if "withheld_rmse" in metrics["observations"]:
        row["Withheld"] = with_error(metrics["observations"]["withheld_rmse"])
    return row | {
        "Diverged": f"{metrics['diverged']} of {metrics['repeats']}",
        "ms per cycle": f"{1e3 * metrics['seconds_per_cycle']:.2f}",
    }
