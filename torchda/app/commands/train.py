"""The `train` command."""

import contextlib
import logging
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from torch import Tensor

import torchda as da
from torchda.app.config.archive import has_archive, keep_off_the_test
from torchda.app.config.experiment import Experiment
from torchda.app.config.loading import build, target
from torchda.app.config.memory import affordable
from torchda.app.config.systems import stream
from torchda.app.config.trainable import trainable, values_of
from torchda.app.output.claim import Claim, claimed
from torchda.app.output.stopping import Stopping
from torchda.app.output.terminal import (
    command_line,
    other_than,
    resume_hint,
    setting,
    short_path,
    tensorboard_command,
    title,
)
from torchda.app.scoring.block_loop import threads
from torchda.storage import write_bytes, write_json

# Random streams that no run scores on.
_TRAINING, _VALIDATION = 2, 3


def train(
    config: DictConfig, folder: Path, *, overrides: Sequence[str] = (), logdir: Path | None = None
) -> float:
    """Train, write `weights.pt` and the checkpoints into `folder`, and return the best validation loss."""
    keep_off_the_test(config)
    experiment = affordable(config, trains=True)
    with claimed_by_first(folder, config) as claim:
        return _train(experiment, folder, claim, overrides, logdir)


def claimed_by_first(folder: Path, config: DictConfig) -> contextlib.AbstractContextManager[Claim]:
    """Of a training's ranks, only the first writes."""
    from torchda.app.commands.preemption import is_first  # Importing Lightning is slow.

    return claimed(folder, config, writes=is_first(config.trainer))


def _train(
    experiment: Experiment, folder: Path, claim: Claim, overrides: Sequence[str], logdir: Path | None
) -> float:
    config, archive = experiment.config, experiment.archive
    split = {} if archive is None else archive.record()
    if archive is not None:
        print(experiment.source.describe(), flush=True)
    settings = trainable(experiment.config, config.train.settings)
    method = experiment.method_with(settings)
    trainer, best = fit(
        experiment, method, folder, config.train, claim, resume_hint("train", folder, overrides)
    )
    if not trainer.is_global_zero:
        return best

    found = values_of(settings)
    notes = {
        "command": " ".join(["torchda train", *overrides]),
        "seed": config.seed,
        "settings": list(settings),
    }
    da.save_weights(method, folder / "weights.pt", notes=notes | split)
    summary = {
        "format_version": 1,
        "validation_loss": best if math.isfinite(best) else None,
        "settings": found,
    }
    write_json(folder / "metrics.json", summary | {"steps": trainer.global_step} | split)
    rows = {
        "validation loss": f"{best:.4g} ({config.train.loss})",
        **{key: f"{value:.4g}" for key, value in found.items()},
    }
    weights = setting("weights", short_path(folder / "weights.pt"))
    rows["run it"] = command_line("run", [*other_than(overrides, _ONLY_TRAINING), weights])
    if config.logger:
        rows["TensorBoard"] = tensorboard_command(logdir or folder)
    print("\n".join(f"  {label:<24} {text}" for label, text in rows.items()))
    return best


_ONLY_TRAINING = ("train", "trainer", "resume", "seed", "weights", "threads", "launcher")


def fit(
    experiment: Experiment, method: Any, folder: Path, options: Mapping[Any, Any], claim: Claim, hint: str
) -> tuple[Any, float]:
    """Train `method` in place, and leave it with the parameters that validated best. `hint` says how to go on."""
    config = experiment.config
    if not any(parameter.requires_grad for parameter in method.parameters()):
        raise da.InputError(
            f"{type(method).__name__} has nothing to train: choose an experiment=learn_..., "
            "or name settings as in train.settings=[inflation,radius]"
        )
    from lightning.pytorch import Trainer  # Importing Lightning is slow.
    from lightning.pytorch.callbacks import ModelCheckpoint
    from lightning.pytorch.utilities import rank_zero_only

    from torchda.app.commands.folds import OtherFolds
    from torchda.app.commands.preemption import Preemption

    module, data = _module(experiment, method, options), _data(experiment, options)
    latest, stopping = folder / "checkpoints" / "last.ckpt", Stopping(config.checkpoint_seconds)
    start = _checkpoint(folder if claim.again and latest.exists() else config.resume)
    best = ModelCheckpoint(folder / "checkpoints", "best", monitor="val/loss", enable_version_counter=False)
    last = ModelCheckpoint(
        folder / "checkpoints", "last", enable_version_counter=False, save_on_train_epoch_end=True
    )
    logger = build("logger", config.logger, save_dir=str(folder)) if config.logger else False
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    arguments = {"_target_": "lightning.pytorch.Trainer", **config.trainer}
    if (index := torch.device(config.device).index) and arguments.get("devices") == 1:
        arguments["devices"] = [index]
    if not module.automatic_optimization:
        arguments["gradient_clip_val"] = None
    folds = [OtherFolds(experiment, method)] if config.background.folds else []
    own = {
        "logger": logger,
        "callbacks": [*folds, Preemption(latest, stopping, hint), best, last],
        "plugins": _plugins(config.trainer),
        "default_root_dir": folder,
        "max_steps": options["steps"],
    }
    trainer: Trainer = build("trainer", arguments, enable_progress_bar=config.progress, **own)
    # At its import, Lightning guessed the rank from Slurm's variables.
    rank_zero_only.rank = trainer.global_rank  # type: ignore[attr-defined]
    _refuse_relaunch_in_sweep(trainer)
    if trainer.is_global_zero:
        if latest.exists() and not (start and start.samefile(latest)):
            latest.replace(latest.with_stem("earlier"))
        write_bytes(folder / "config.yaml", OmegaConf.to_yaml(config).encode())
        claim.begin()
        print(f"Training {title(experiment)}" + (", from its checkpoint" if start else ""), flush=True)

    with (
        threads(config.threads or max(1, torch.get_num_threads() // trainer.num_devices)),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings(
            "ignore",
            ".*(does not have many workers|exists and is not empty"
            "|could not find the monitored|LeafSpec|dirpath has changed|in eval mode"
            "|ended before the epoch ended|ended mid-epoch|`srun` command is available).*",
        )
        with stopping:
            trainer.fit(module, data, ckpt_path=start)
        final = trainer.validate(module, data, verbose=False)[0]["val/loss"]
    if best.best_model_score is None or final <= best.best_model_score:
        return trainer, final
    module.load_state_dict(torch.load(best.best_model_path, "cpu", weights_only=True)["state_dict"])
    return trainer, float(best.best_model_score)


def _plugins(trainer: DictConfig) -> list[Any]:
    """The user's, and ours of the kinds that those leave open."""
    from lightning.pytorch.plugins import CheckpointIO, ClusterEnvironment

    from torchda.app.commands.preemption import WholeCheckpoints, cluster

    given = build("trainer", {"_target_": "builtins.dict", "plugins": trainer.get("plugins") or []})[
        "plugins"
    ]
    given = given if isinstance(given, list) else [given]
    own = {CheckpointIO: WholeCheckpoints(), ClusterEnvironment: cluster(trainer)}
    return given + [p for kind, p in own.items() if p and not any(isinstance(g, kind) for g in given)]


def _refuse_relaunch_in_sweep(trainer: Any) -> None:
    """Lightning starts the other ranks by repeating the command line, which would repeat the whole sweep."""
    if trainer.world_size > 1 and HydraConfig.initialized() and HydraConfig.get().mode == RunMode.MULTIRUN:
        launcher = trainer.strategy.launcher
        external = trainer.strategy.cluster_environment.creates_processes_externally
        if not external and not launcher.is_interactive_compatible:
            raise da.InputError(
                "a sweep cannot start several ranks: set trainer.devices=1, or leave out -m, "
                "or use launcher=slurm with hydra.launcher.tasks_per_node=..."
            )


def _checkpoint(resume: str | Path | None) -> Path | None:
    if resume is None:
        return None
    path = Path(str(resume)) / "checkpoints" / "last.ckpt"
    try:
        torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # A damaged archive can fail in any way.
        raise da.InputError(
            f"resume={resume} has no whole checkpoints/last.ckpt: give the folder of a training"
        ) from error
    return path


def _module(experiment: Experiment, method: Any, options: Mapping[Any, Any]) -> Any:
    from torchda.training import AlternatingTraining, FilterTraining, ScoreTraining

    if isinstance(method, da.ScoreSmoother):
        own = {name: options[name] for name in ("optimizer", "learning_rate")}
        return ScoreTraining(method, segments=options["batch_size"], seed=experiment.config.seed, **own)
    sizes = options["ensembles"]

    def prior(guess: Tensor, generator: torch.Generator) -> Any:
        varied = sizes and module.training
        size = (
            sizes[int(torch.randint(len(sizes), (), generator=generator, device=guess.device))]
            if varied
            else None
        )
        return experiment.prior_about(guess, generator, size)

    common: dict[str, Any] = {
        name: options[name] for name in ("loss", "optimizer", "learning_rate", "checkpoint")
    } | {"prior": prior}
    common["burn_in"] = _held_out_from(experiment.config) or experiment.config.burn_in
    if "." in str(options["loss"]):
        common["loss"] = target("train.loss", {"_target_": options["loss"]})
    regressions = options["regressions"]
    module = (
        AlternatingTraining(method, regressions=regressions, **common)
        if regressions
        else FilterTraining(method, **common)
    )
    return module


def _held_out_from(config: DictConfig) -> int | None:
    """A file is one series, so its last fifth is kept for the validation."""
    return None if config.obs.file is None or has_archive(config) else max(1, 4 * config.cycles // 5)


def _data(experiment: Experiment, options: Mapping[Any, Any]) -> Any:
    from torchda.training import Trajectories, TrajectoryData

    config = experiment.config

    def simulate(count: int, cycles: int, *branch: int) -> Trajectories:
        source, generator, start = experiment.source, stream(config, "prior", *branch), 0
        if experiment.archive is None:
            source = source.another(count, *branch)
        else:
            source = source.drawn(count, cycles, *branch) if branch[0] == _TRAINING else source.restarted()
            start = source.start
        guess, (truth, y) = source.first_guess(generator), source.take(cycles)
        if options["gaps"] and branch[0] == _TRAINING:
            # Half the trajectories lose a share of their observations, up to `gaps`.
            share = (2 * torch.rand(count, 1, 1, generator=generator, device=y.device) - 1) * options["gaps"]
            y = y.masked_fill(torch.rand(y.shape, generator=generator, device=y.device) < share, math.nan)
        return Trajectories(guess, y, truth, start)

    def epoch(seed: int) -> Trajectories | Iterator[Trajectories]:
        total, size, cycles = options["trajectories"], options["batch_size"], options["cycles"]
        if experiment.archive is None:
            return simulate(total, _held_out_from(config) or cycles, _TRAINING, seed)
        # A batch is read only when it is due.
        return (simulate(min(size, total - k), cycles, _TRAINING, seed, k) for k in range(0, total, size))

    return TrajectoryData(
        epoch,
        simulate(config.repeats, config.cycles, _VALIDATION),
        batch_size=options["batch_size"],
        chunk=options["chunk"],
        seed=config.seed,
    )
