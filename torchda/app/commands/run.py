"""The `run` command: one experiment in, one folder out."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

import torchda.storage as storage
from torchda.app.commands.ranks import scored_run
from torchda.app.config.auto import choice_of
from torchda.app.config.loading import flatten
from torchda.app.config.memory import affordable
from torchda.app.config.progress import progress
from torchda.app.output.claim import Claim, claimed
from torchda.app.output.folder import RunFolder, resumed
from torchda.app.output.log import Log
from torchda.app.output.log_process import prepared_log
from torchda.app.output.stopping import Stopping
from torchda.app.output.terminal import method_name, model_name, report, resume_hint, short_path, title
from torchda.app.scoring.block_loop import ScoredRun
from torchda.app.scoring.final_scores import compare, summarize

# Settings that leave a named experiment comparable with its published score.
_INCIDENTAL = {
    *(
        "experiment",
        "expected",
        "seed",
        "repeats",
        "cycles",
        "burn_in",
        "resume",
        "checkpoint_seconds",
        "leads",
        "animation",
    ),
    *(
        "dtype",
        "device",
        "distributed",
        "threads",
        "kernels",
        "max_memory",
        "progress",
        "figures",
        "logger",
        "save_states",
        "obs.file",
    ),
}
_OBJECTIVES = ("rmse_analysis", "withheld_rmse", "o_minus_b_rms")


def run(
    config: DictConfig, folder: Path, *, overrides: Sequence[str] = (), logdir: Path | None = None
) -> float:
    """Run an experiment, write its folder and print its scores.

    Args:
        config: The composed settings.
        folder: Where the results go, unless a run is resumed.
        overrides: The `key=value` settings that the user gave.
        logdir: The folder to open TensorBoard on, if not `folder`: that of the whole sweep.

    Returns:
        The analysis RMSE for a sweeper to minimise; infinite if a repeat blew up. Without a truth, the RMSE at
        the withheld observations, or else of the forecasts at all observations.
    """
    if config.resume is not None:
        folder = logdir = Path(str(config.resume))
    with claimed(folder, config) as claim:
        return _run(config, folder, claim, overrides, logdir)


def _run(
    config: DictConfig, folder: Path, claim: Claim, overrides: Sequence[str], logdir: Path | None
) -> float:
    changed, checkpoint = [override.partition("=")[0].lstrip("+~") for override in overrides], None
    if config.resume is not None:
        config, checkpoint = resumed(folder, config, overrides)
    elif claim.again and (folder / "checkpoint.pt").exists():
        config, checkpoint = resumed(folder, config, ())
    elif not all(key in _INCIDENTAL or key.partition(".")[0] in _INCIDENTAL for key in changed):
        config.expected = None
    experiment = affordable(config)
    config, first = experiment.config, checkpoint["record"]["cycles"] if checkpoint else 0
    open_log = prepared_log(config.logger, folder, first)
    if config.obs.file is not None or experiment.archive is not None:
        print(experiment.source.describe(), flush=True)
    runner = scored_run(experiment, checkpoint["kernels"] if checkpoint else None)
    print(title(experiment) + (f", from cycle {first}" if first else ""), flush=True)

    with progress(config, total=config.cycles, initial=first) as bar:
        # The first block shows most faults of a set-up, so it runs before anything is written.
        pending = [] if checkpoint else [runner.advance()]
        files, log, status = RunFolder(folder, runner, checkpoint), open_log(), "failed"
        try:
            _assimilate(runner, files, claim, log, pending, bar)
            claim.begin()  # Also where no cycle was left.
            metrics = _conclude(runner, log, folder, changed)
            status = "success"
        finally:
            log.close(status)

    print(report(config, metrics, folder, (logdir or folder) if log.uses_tensorboard else None), flush=True)
    if not files.keeps_states and config.save_states is None:
        print("results.nc holds the scores but not the states, which are large: ask with save_states=true")
    scores = metrics | metrics["observations"]
    known = [scores[name] for name in _OBJECTIVES if scores.get(name) is not None]
    return known[0] if known and not metrics["blown_up"] else math.inf


def _conclude(runner: ScoredRun, log: Log, folder: Path, changed: Sequence[str]) -> dict[str, Any]:
    experiment, config = runner.experiment, runner.experiment.config
    metrics = summarize(runner.record)
    metrics.update(kernels=runner.kernels, threads=runner.threads)
    if config.obs.file is not None:
        metrics["rejected"] = experiment.source.rejected | metrics["rejected"]
    if experiment.archive is not None:
        metrics |= experiment.archive.record()
    if config.expected:
        metrics["expected"] = compare(metrics, **config.expected)
    if chosen := choice_of(config):
        metrics["chosen"] = chosen
        log.curves({f"chosen/{key}": (0, [value]) for key, value in chosen.items()})
    storage.write_json(folder / "metrics.json", metrics)
    log.scores(_hyperparameters(config, changed), metrics)
    if config.figures:
        from torchda.app.output.figures import save_figures  # Importing matplotlib is slow.

        for name, pixels in save_figures(runner.record, title(experiment), folder / "figures").items():
            log.image(name, pixels, config.cycles)
    if config.animation and (pictures := runner.record.pictures) is not None:
        from torchda.app.output.figures import save_animation

        if len(pictures.frames.get("cycle", ())) > 1:
            print("animation:", short_path(save_animation(pictures, title(experiment), folder / "figures")))
        else:
            print("warning: no animation, as fewer than two analyses ran with animation=true: raise cycles")
    return metrics


def _assimilate(
    runner: ScoredRun, files: RunFolder, claim: Claim, log: Log, pending: list[Any], bar: Any
) -> None:
    with bar, Stopping(runner.experiment.config.checkpoint_seconds) as stopping:
        while pending or not runner.done:
            block, curves = pending.pop() if pending else runner.advance()
            files.add(block, curves)
            claim.begin()
            log.curves({name: (first, curve.nanmean(0).tolist()) for name, (first, curve) in curves.items()})
            if "rmse/analysis" in curves:
                bar.set_postfix_str(f"RMSE {curves['rmse/analysis'][1].nanmean():.3g}", refresh=False)
            bar.update(block.cycles.stop - bar.n)
            del block
            if stopping.due or (runner.done and stopping.period is not None):
                files.checkpoint()
                if not runner.done:
                    if stopping.received:
                        bar.clear()
                    stopping.act(f"stopped at cycle {runner.record.cycles}: {resume_hint('run', files.path)}")


def _hyperparameters(config: DictConfig, changed: Sequence[str]) -> dict[str, Any]:
    """The main settings and those the user changed: a table with every setting would hide the scores."""
    settings = flatten(OmegaConf.to_container(config)) | {
        "method": method_name(config),
        "model": model_name(config),
    }
    keys = ("method", "model", "ensemble", "inflation", "radius", *changed)
    return {key: settings[key] for key in keys if key in settings}
