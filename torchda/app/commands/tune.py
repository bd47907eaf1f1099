"""The `tune` command."""

import copy
import math
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig, OmegaConf
from tqdm import tqdm

from torchda import InputError
from torchda.app.commands.train import claimed_by_first, fit
from torchda.app.config.archive import keep_off_the_test
from torchda.app.config.experiment import Experiment
from torchda.app.config.loading import flatten
from torchda.app.config.memory import affordable
from torchda.app.config.trainable import trainable, values_of
from torchda.app.output.claim import Claim, claimed, fingerprint
from torchda.app.output.journal import Journal
from torchda.app.output.log import Log
from torchda.app.output.stopping import Stopping
from torchda.app.output.terminal import resume_hint, setting, short_path, tensorboard_command, title
from torchda.app.scoring.final_scores import finite, stderr
from torchda.app.scoring.search import Point, Scores, grid_points, score
from torchda.settings import check_choice, check_integer
from torchda.storage import write_bytes, write_json

_JOURNAL = "search.pt"


def tune(
    config: DictConfig, folder: Path, *, overrides: Sequence[str] = (), logdir: Path | None = None
) -> float:
    """Search for the best settings, confirm them on fresh seeds, and return the confirmed objective."""
    if config.likelihood is None:
        config.likelihood = "marginal" if config.tune.objective == "likelihood" else False
    keep_off_the_test(config)
    trains = config.tune.mode == "gradient"
    experiment = affordable(config, trains=trains)
    with (claimed_by_first if trains else claimed)(folder, config) as claim:
        return _tune(experiment, folder, claim, resume_hint("tune", folder, overrides), logdir)


def _tune(experiment: Experiment, folder: Path, claim: Claim, hint: str, logdir: Path | None) -> float:
    config = experiment.raw
    options = experiment.config.tune
    objective = check_choice("tune.objective", options.objective, ("rmse", "crps", "likelihood"))
    mode, grid = check_choice("tune.mode", options.mode, ("grid", "gradient")), _grid(experiment)
    if not claim.again and config.resume is None:
        (folder / _JOURNAL).unlink(missing_ok=True)
    summary: dict[str, Any] = {"format_version": 1, "objective": objective}
    if experiment.archive is not None:
        print(experiment.source.describe(), flush=True)
        summary |= experiment.archive.record()
    if mode == "grid":
        journal = _journal(experiment, folder, claim, hint)
        write_bytes(folder / "config.yaml", OmegaConf.to_yaml(experiment.config).encode())
        best = _by_grid(experiment, grid, folder, summary, journal)
    else:
        settings = trainable(experiment.config, list(grid))
        trainer, _ = fit(
            experiment,
            experiment.method_with(settings),
            folder,
            {**experiment.config.train, "loss": objective},
            claim,
            hint,
        )
        if not trainer.is_global_zero:
            return math.nan
        journal = _journal(experiment, folder, claim, hint)
        best = {key: float(f"{value:.4g}") for key, value in values_of(settings).items()}

    fresh = copy.deepcopy(config)
    fresh.seed, fresh.repeats = experiment.config.seed + 1, check_integer("tune.confirm", options.confirm)
    if experiment.archive is not None:  # The same states, with other observations.
        fresh.repeats = max(fresh.repeats, experiment.config.repeats)
    with journal.stopping:
        confirmed = score(Experiment(fresh), [best], objective, None, journal)
    summary |= {"best": best, "confirmed": _row(confirmed, 0)}
    write_json(folder / "metrics.json", summary)
    journal.path.unlink(missing_ok=True)

    rows = {
        "on fresh seeds": _spelled(confirmed, objective),
        "use": shlex.join(setting(key, value) for key, value in best.items()),
    }
    rows["results"] = short_path(folder)
    if experiment.config.logger:
        rows["TensorBoard"] = tensorboard_command(logdir or folder)
    print("\n".join(f"  {label:<17}{text}" for label, text in rows.items()))
    edges = [
        key
        for key, values in grid.items()
        if mode == "grid" and len(values) > 2 and best[key] in (values[0], values[-1])
    ]
    if edges:
        print(
            f"warning: the best {' and '.join(edges)} is at the edge of the grid. Widen +tune.grid.{edges[0]}=[...]."
        )
    if confirmed.diverged.any():
        print("warning: the winner diverged on fresh seeds. Tune with more repeats or cycles.")
    return float(confirmed.objective.mean().nan_to_num(math.inf, math.inf))


def _journal(experiment: Experiment, folder: Path, claim: Claim, hint: str) -> Journal:
    stopping = Stopping(experiment.config.checkpoint_seconds)
    journal = Journal(folder / _JOURNAL, fingerprint(experiment.raw), stopping, hint)
    claim.begin()
    return journal


def _grid(experiment: Experiment) -> dict[str, list[Any]]:
    config = experiment.config
    grid = flatten(OmegaConf.to_container(config.tune.grid))
    points = check_integer("tune.points", config.tune.points, 2)
    keys = config.tune.settings
    if keys is None:
        keys = [] if grid else [key for key in ("inflation", "radius") if type(config[key]) in (int, float)]
        keys = keys or ([] if grid or config.background.scale in (None, "auto") else ["background.scale"])
    grid |= {key: _around(key, OmegaConf.select(config, key), points) for key in keys if key not in grid}
    if not grid:
        raise InputError(
            "nothing is named to tune: give +tune.grid.inflation=[1.02,1.05] or tune.settings=[radius]"
        )
    for key, values in grid.items():
        if key in ("truth.part", "truth.split"):
            raise InputError(f"{key} says what is scored, and cannot be tuned: leave it out of the grid")
        if not isinstance(values, list) or not values:
            raise InputError(f"tune.grid.{key}={values} is not valid: give a list such as [1.02,1.05]")
        if OmegaConf.select(config, key, default=...) is ...:
            raise InputError(f"{key} is not a setting of this run: --help lists them")
        changed = copy.deepcopy(experiment.raw)
        OmegaConf.update(changed, key, values[0], merge=False)
        _ = affordable(changed).config  # Refuses a setting that the method does not use.
    return grid


def _around(key: str, value: Any, count: int) -> list[float]:
    if key in ("method.weight", "rtps", "rtpp"):
        values = np.linspace(0, 1, count)
    elif type(value) not in (int, float) or value <= 0:
        raise InputError(f"{key}={value} gives no range to search: list values in +tune.grid.{key}=[...]")
    elif key == "inflation":
        return (1 + max(value - 1, 0.01) * np.geomspace(0.2, 5, count)).round(4).tolist()
    else:
        values = value * np.geomspace(0.3, 2.5, count)
    return [float(f"{entry:.3g}") for entry in values]


def _by_grid(
    experiment: Experiment,
    grid: dict[str, list[Any]],
    folder: Path,
    summary: dict[str, Any],
    journal: Journal,
) -> Point:
    config, points, objective = experiment.config, grid_points(grid), summary["objective"]
    print(
        f"Tuning {title(experiment, without=grid)}: {len(points)} settings x {config.repeats} repeats",
        flush=True,
    )
    with (
        tqdm(
            total=len(points) * config.cycles, unit="cycle", disable=not config.progress, leave=False
        ) as bar,
        journal.stopping,
    ):
        scores = score(experiment, points, objective, bar.update, journal)
    summary["points"] = [{"settings": point} | _row(scores, index) for index, point in enumerate(points)]
    write_json(folder / "metrics.json", summary)
    for index, point in enumerate(points):
        log = Log(config.logger, folder / "settings" / f"{index:03d}")
        row = {
            "objective": scores.objective[index].mean(),
            "rmse_analysis": scores.rmse[index].mean(),
            "diverged": scores.diverged[index].sum(),
        }
        log.row(point, {name: float(value) for name, value in row.items()}, config.cycles)
        log.close("success")
    if config.figures:
        from torchda.app.output.charts import tuning_map
        from torchda.app.output.figures import save

        pixels = save(
            tuning_map(grid, scores, objective),
            title(experiment, without=grid),
            folder / "figures" / "tuning.png",
        )
        log = Log(config.logger, folder / "settings" / f"{scores.best:03d}")
        log.image("tuning", pixels, config.cycles)
        log.close("success")
    if not scores.objective[scores.best].isfinite().all():
        raise InputError(f"every setting blew up: try others with +tune.grid.{next(iter(grid))}=[...]")
    print(f"  {'best of the grid':<17}{_spelled(scores, objective, scores.best)}")
    return points[scores.best]


def _row(scores: Scores, index: int) -> dict[str, Any]:
    return {
        "objective": finite(scores.objective[index].mean()),
        "rmse_analysis": finite(scores.rmse[index].mean()),
        "rmse_analysis_stderr": finite(stderr(scores.rmse[index])),
        "diverged": int(scores.diverged[index].sum()),
    }


def _spelled(scores: Scores, objective: str, index: int = 0) -> str:
    columns = {"RMSE": scores.rmse[index]} if not scores.rmse[index].isnan().all() else {}
    if objective != "rmse":
        columns["CRPS" if objective == "crps" else "negative log-likelihood per variable"] = scores.objective[
            index
        ]
    parts = [
        f"{name} {row.mean():#.4g}" + (f" +/- {stderr(row):.2g}" if len(row) > 1 else "")
        for name, row in columns.items()
    ]
    return ", ".join([*parts, f"{int(scores.diverged[index].sum())} of {scores.diverged.shape[-1]} diverged"])
