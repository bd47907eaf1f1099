"""The `run` command: one experiment in, one folder out."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf
from tqdm import tqdm

from torchda.app._config import flatten
from torchda.app._experiment import Experiment
from torchda.app._logging import Log
from torchda.app._metrics import compare, summarize
from torchda.app._record import Record
from torchda.app._report import model_name, report, title
from torchda.app._runner import assimilate

# Settings that leave a named experiment comparable with its published score.
_INCIDENTAL = {
    *("experiment", "expected", "seed", "repeats", "cycles", "burn_in"),
    *("dtype", "device", "threads", "progress", "figures", "logger"),
}


def run(
    config: DictConfig, folder: Path, *, overrides: Sequence[str] = (), logdir: Path | None = None
) -> float:
    """Run an experiment, write its folder and print its scores.

    Args:
        config: The composed settings.
        folder: Where the results go.
        overrides: The `key=value` settings that the user gave.
        logdir: The folder to open TensorBoard on, if not `folder`: that of the whole sweep.

    Returns:
        The analysis RMSE for a sweeper to minimise; infinite if a repeat blew up.
    """
    experiment = Experiment(config)
    config, _ = experiment.config, experiment.method  # Bad settings are refused before a folder is made.
    changed = [override.partition("=")[0].lstrip("+~") for override in overrides]
    folder.mkdir(parents=True, exist_ok=True)
    OmegaConf.save(config, folder / "config.yaml")
    print(title(experiment), flush=True)

    log, status = Log(config.logger, folder), "failed"
    try:
        record = _assimilate(experiment, log)
        metrics = summarize(record)
        if config.expected and all(key.partition(".")[0] in _INCIDENTAL for key in changed):
            metrics["expected"] = compare(metrics, **config.expected)
        (folder / "metrics.json").write_text(json.dumps(metrics, indent=2, allow_nan=False) + "\n")
        log.scores(_hyperparameters(experiment, changed), metrics)
        if config.figures:
            from torchda.app._figures import save_figures  # Importing matplotlib is slow.

            for name, pixels in save_figures(record, title(experiment), folder / "figures").items():
                log.image(name, pixels, config.cycles)
        status = "success"
    finally:
        log.close(status)

    print(report(config, metrics, folder, (logdir or folder) if log.uses_tensorboard else None), flush=True)
    return math.inf if metrics["rmse_analysis"] is None else metrics["rmse_analysis"]


def _assimilate(experiment: Experiment, log: Log) -> Record:
    config = experiment.config
    with tqdm(total=config.cycles, unit="cycle", disable=not config.progress, leave=False) as bar:

        def on_block(record: Record, cycles: range) -> None:
            log.curves(record, cycles)
            error = record.curves["rmse/analysis"][:, cycles.start : cycles.stop].nanmean()
            bar.set_postfix_str(f"RMSE {error:.3g}", refresh=False)
            bar.update(len(cycles))

        return assimilate(experiment, on_block=on_block)


def _hyperparameters(experiment: Experiment, changed: Sequence[str]) -> dict[str, Any]:
    """The main settings and those the user changed: a table with every setting would hide the scores."""
    config = experiment.config
    settings = flatten(OmegaConf.to_container(config))
    settings |= {"method": type(experiment.method).__name__, "model": model_name(config)}
    keys = ("method", "model", "ensemble", "inflation", "radius", *changed)
    return {key: settings[key] for key in keys if key in settings}
