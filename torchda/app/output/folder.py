"""A run's folder: its config, results and checkpoint, and going on from them."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from omegaconf import DictConfig, OmegaConf
from torch import Tensor

import torchda as da
import torchda.storage as storage
from torchda.app.config.auto import as_begun
from torchda.app.config.loading import flatten, load_config
from torchda.app.config.validation import validated
from torchda.app.scoring.block import Block
from torchda.app.scoring.block_loop import ScoredRun
from torchda.io.results import Entry, ResultsFile
from torchda.result import list_series

_KIND, _VERSION = "checkpoint", 1
# Settings that may differ when a run is continued.
_FREE = (
    "resume",
    "distributed",
    "cycles",
    "threads",
    "kernels",
    "max_memory",
    "progress",
    "figures",
    "animation",
    "logger",
    "checkpoint_seconds",
)
_MOST_STATE_VALUES = 2**26
_OWN_FILES = (
    "config.yaml",
    "checkpoint.pt",
    "results.nc",
    "metrics.json",
    "figures",
    "csv*",
    "events.out.*",
    "hparams.yaml",
)


def resumed(
    folder: Path, config: DictConfig, overrides: Sequence[str]
) -> tuple[DictConfig, dict[str, Any] | None]:
    """The config of the run in `folder`, and its checkpoint if it got as far as one."""
    try:
        # Settings that were added since the run began take their defaults.
        defaults: Any = OmegaConf.to_container(load_config(), resolve=True)
        stored = yaml.safe_load((folder / "config.yaml").read_text(encoding="utf-8"))
        defaults["adapt"] = False  # A run without this key had fixed defaults.
        saved: Any = OmegaConf.create(
            {key: _filled(key, defaults.get(key), stored) for key in {**defaults, **stored}}
        )
    except (OSError, TypeError, ValueError, yaml.YAMLError) as error:
        raise da.InputError(
            f"resume={folder} has no readable config.yaml: give the folder of a run"
        ) from error
    checkpoint = None
    if (folder / "checkpoint.pt").exists():
        checkpoint = storage.read(folder / "checkpoint.pt", _KIND, _VERSION)
        _same(checkpoint["config"], saved, "config.yaml was edited", "undo that")

    keys = [override.partition("=")[0].lstrip("+~") for override in overrides]
    if any(key.partition(".")[0] not in _FREE for key in keys):
        asked: Any = OmegaConf.to_container(validated(as_begun(config, saved)))
        unset = {key: saved[key] for key in ("burn_in", "repeats") if asked[key] is None} | {
            "expected": saved.expected
        }
        _same(
            asked | unset,
            saved,
            "the command differs from the run's",
            "give only resume=, or start a new run",
        )
    for key in {key.partition(".")[0] for key in keys}.intersection(_FREE):
        saved[key] = None if key == "resume" else config.get(key)
    if checkpoint is not None and saved.cycles < checkpoint["record"]["cycles"]:
        raise da.InputError(
            f"cycles={saved.cycles} is less than the {checkpoint['record']['cycles']} that are done: raise it"
        )
    return saved, checkpoint


def _filled(key: str, default: Any, stored: dict[str, Any]) -> Any:
    value = stored.get(key, default)
    is_section = isinstance(value, dict) and isinstance(default, dict) and "_target_" not in default | value
    return default | value if is_section and key not in ("truth", "integrator", "logger") else value


def _same(config: dict[str, Any], saved: DictConfig, cause: str, cure: str) -> None:
    ours, theirs = (flatten(side, private=True) for side in (config, OmegaConf.to_container(saved)))
    for key, value in ours.items():
        if key.partition(".")[0] not in _FREE and value != theirs.get(key):
            raise da.InputError(
                f"cannot resume, as {cause} ({key} is {value} against {theirs.get(key)}): {cure}"
            )


class RunFolder:
    def __init__(self, path: Path, runner: ScoredRun, checkpoint: dict[str, Any] | None) -> None:
        self.path, self.runner = path, runner
        experiment = runner.experiment
        config, geometry = experiment.config, getattr(experiment.model, "geometry", None)
        self._states = config.save_states
        if self._states is None:
            self._states = config.repeats * config.cycles * experiment.model.size <= _MOST_STATE_VALUES
        attributes = {
            "config": OmegaConf.to_yaml(config),
            "torchda_version": da.__version__,
            "kernels": runner.kernels,
        }
        if checkpoint is not None:
            self._states = checkpoint["states"]
        fits = self._states and geometry is not None and geometry.size == experiment.model.size
        self.results = ResultsFile(path / "results.nc", attributes, geometry if fits else None)
        if checkpoint is None:
            self._set_aside()
        else:
            runner.load_state_dict(checkpoint)
            if self.results.times() < runner.record.cycles:
                raise da.InputError(
                    f"{self.results.path} is shorter than the checkpoint: restore it, or start a new run"
                )
        if checkpoint is None or checkpoint["config"] != OmegaConf.to_container(config):
            storage.write_bytes(path / "config.yaml", OmegaConf.to_yaml(config).encode())

    @property
    def keeps_states(self) -> bool:
        return self._states

    def _set_aside(self) -> None:
        """An earlier run in the same folder is moved, not overwritten."""
        if any((self.path / name).exists() for name in ("checkpoint.pt", "metrics.json")):
            earlier = next(p for k in itertools.count(1) if not (p := self.path / f"earlier_{k}").exists())
            earlier.mkdir()
            for file in [file for pattern in _OWN_FILES for file in self.path.glob(pattern)]:
                file.rename(earlier / file.name)

    def add(self, block: Block, curves: dict[str, tuple[int, Tensor]]) -> None:
        result, first = block.reduced, block.cycles.start
        entries: list[tuple[str, Entry]] = [
            (name.replace("/", "_"), ((), *curve)) for name, curve in curves.items()
        ]
        entries.append(("analysed", ((), first, result.analysed.expand(len(block.y), -1))))
        if self._states:
            series = {
                name: pair
                for name, pair in list_series(result).items()
                if pair[0] and "member" not in pair[0]
            }
            series |= {"y": (("observation",), block.y)} | (
                {} if block.truth is None else {"truth": (("state",), block.truth)}
            )
            entries += [(name, (dims, first, values)) for name, (dims, values) in series.items()]
            for name in ("mean", "std") if result.revised is not None else ():
                if (values := getattr(result.revised, name)) is not None:
                    entries.append((f"smoothed_{name}", (("state",), first - values.shape[-2], values)))
        self.results.write(first, self._times(block.cycles), entries)

    def _times(self, cycles: range) -> np.ndarray:
        config = self.runner.experiment.config
        if config.obs.file is not None or self.runner.experiment.archive is not None:
            return self.runner.source.times[cycles.start : cycles.stop]
        return np.array(cycles) * float((config.dt or 1) * config.obs.interval)

    def checkpoint(self) -> None:
        extra = {"config": OmegaConf.to_container(self.runner.experiment.config), "states": self._states}
        storage.write(self.path / "checkpoint.pt", _KIND, _VERSION, self.runner.state_dict() | extra)
