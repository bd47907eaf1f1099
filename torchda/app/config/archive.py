"""The states of `truth.file`, split in time. Whatever is fitted sees only its training part."""

import hashlib
import itertools
import math
import os
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig
from torch import Tensor

from torchda import InputError
from torchda.models.empirical import PeriodicMean
from torchda.offline.series import Series
from torchda.settings import check_choice, check_integer

# The settings under `truth` that are not a model's.
KEYS = ("file", "variables", "axes", "periodic", "split", "part", "refit", "period")
_PARTS = ("training", "validation", "test")
_SPLIT = (0.6, 0.8)
_VALUES, _WINDOW, _FEWEST_WINDOWS = 2**25, 8, 4


def has_archive(config: DictConfig) -> bool:
    return isinstance(config.get("truth"), DictConfig) and config.truth.get("file") is not None


def keep_off_the_test(config: DictConfig) -> None:
    """For the commands that choose something."""
    if has_archive(config):
        if config.truth.part == "test":
            raise InputError("truth.part=test is for run and compare: nothing may be chosen on it")
        config.truth.part = config.truth.part or "validation"


def absolute(files: Any) -> Any:
    paths = [os.path.abspath(os.path.expanduser(name)) for name in _listed(files)]
    return paths[0] if len(paths) == 1 else paths


class Archive:
    """A config's file of states.

    Attributes:
        parts: The times of each part, counted from the file's first.
        scored: Those of `truth.part`, whose first is cycle 0.
        training: Those that statistics are fitted to, which with `truth.refit` run up to the test.
        lap: Cycles this far apart are the same time of the file, and of its period.
    """

    def __init__(self, config: DictConfig) -> None:
        truth = config.truth
        self.like = torch.empty(0, dtype=getattr(torch, config.dtype), device=config.device)
        self.series = Series(
            _listed(truth.file), _listed(truth.variables), _listed(truth.axes), _listed(truth.periodic)
        )
        self.grid, self.times = self.series.grid, self.series.times
        self.period = 1 if truth.period is None else check_integer("truth.period", truth.period)
        self.parts = _split(_SPLIT if truth.split is None else truth.split, self.times)
        self.part = check_choice("truth.part", truth.part or "test", _PARTS)
        self.scored, self.training = self.parts[self.part], self.parts["training"]
        if truth.refit not in (None, True, False):
            raise InputError(f"truth.refit={truth.refit} is not valid: give true or false")
        if truth.refit and self.part == "test":
            self.training = range(self.scored.start)
        if not self.scored:
            raise InputError(f"the {self.part} part is empty: change truth.split")
        if len(self.training) < 2 * self.period:
            raise InputError(
                f"the training part has {len(self.training)} times, and needs {2 * self.period}: "
                "change truth.split or truth.period"
            )
        self.lap = math.ceil(len(self.times) / self.period) * self.period
        self.start = -self.scored.start % self.lap  # A cycle of the file's first time.

    def time_of(self, cycle: int) -> int:
        return (self.scored.start + cycle) % self.lap

    def folds(self, count: int) -> list[range]:
        """The training part in so many stretches."""
        edges = [k * len(self.training) // count for k in range(count + 1)]
        if count > len(self.training) // 2:
            raise InputError(f"background.folds={count} is too many for {len(self.training)} times: lower it")
        return [range(*pair) for pair in itertools.pairwise(edges)]

    def read(self, windows: Sequence[tuple[int, int]], length: int) -> Tensor:
        return self.series.read(windows, length).to(self.like)

    @cached_property
    def windows(self) -> tuple[list[tuple[int, int]], int]:
        """Those of `sample`, and their length: the whole training part, or stretches spread evenly over it."""
        count, length, size = self.series.count, len(self.training), self.grid.size
        if count * length * size <= _VALUES:
            return [(series, 0) for series in range(count)], length
        stride = self.period * math.ceil(_WINDOW / self.period)
        span = min(length, max(stride, 2 * self.period))
        each = (length - span) // stride + 1
        number = min(count * each, max(_FEWEST_WINDOWS, _VALUES // (span * size)))
        picks = [divmod(k * count * each // number, each) for k in range(number)]
        return [(series, place * stride) for series, place in picks], span

    @cached_property
    def sample(self) -> Tensor:
        """Training states `(windows, T, n)`, each window from the file's first place in the period."""
        return self.read(*self.windows)

    @cached_property
    def climate(self) -> PeriodicMean:
        return PeriodicMean(self.sample, self.period, self.start)

    @cached_property
    def fingerprint(self) -> str:
        states = self.sample.cpu().numpy().tobytes()
        return hashlib.sha256(
            states + repr([part.start for part in self.parts.values()]).encode()
        ).hexdigest()

    def record(self) -> dict[str, Any]:
        """The split, for `metrics.json`."""
        parts = {
            name: {"start": part.start, "stop": part.stop}
            | {"first": str(self.times[part[0]]), "last": str(self.times[part[-1]])}
            for name, part in self.parts.items()
            if part
        }
        return {"split": parts | {"scored": self.part, "fitted_to": len(self.training)}}

    def describe(self) -> str:
        lines = [self.series.describe()]
        for name, part in self.parts.items():
            span = f", {self.times[part[0]]} to {self.times[part[-1]]}" if part else ""
            lines.append(f"  {name:<11}{len(part)} times{span}" + " (scored)" * (name == self.part))
        if self.training != self.parts["training"]:
            lines.append("  statistics are refitted to training and validation together")
        windows, length = self.windows
        if len(windows) * length < self.series.count * len(self.training):
            lines.append(f"  statistics are of {len(windows)} stretches of {length} training times")
        return "\n".join(lines)


def _listed(value: Any) -> list[str]:
    many = isinstance(value, Sequence) and not isinstance(value, str)
    return [] if value is None else [str(entry) for entry in (value if many else [value])]


def _split(setting: Any, times: np.ndarray) -> dict[str, range]:
    def place(value: Any) -> int:
        if type(value) is int:
            return value
        if type(value) is float and 0 < value <= 1:
            return round(value * len(times))
        if isinstance(value, str) and times.dtype.kind == "M":
            return int(np.searchsorted(times, np.datetime64(value)))
        raise ValueError

    try:
        validation, test = map(place, setting)
        if not 0 < validation <= test <= len(times):
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            f"truth.split={setting} is not valid for {len(times)} times from {times[0]} to {times[-1]}: give where "
            "the validation and the test begin, as two shares such as [0.6,0.8], two counts of times or two dates"
        ) from None
    return dict(
        zip(_PARTS, (range(validation), range(validation, test), range(test, len(times))), strict=True)
    )
