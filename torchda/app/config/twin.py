"""The data of a twin experiment: a simulated truth and its observations, a block of cycles at a time."""

import math
from functools import cached_property
from typing import Any

import torch
from omegaconf import DictConfig
from torch import Tensor

import torchda as da
from torchda.app.config.bias import planted
from torchda.app.config.network import clouded
from torchda.app.config.spin_up import spun_up
from torchda.app.config.systems import checked_run, normal, stream, system_of, truth_model

_STREAMS = ("truth", "observations", "outliers")


class Twin:
    """Simulates `repeats` truths. Where the truth has more than `size` variables, the first `size` count.

    Args:
        branch: Numbers that pick random streams apart from the run's own, for training or a pilot run.
    """

    def __init__(
        self, config: DictConfig, size: int, repeats: int | None = None, branch: tuple[int, ...] = ()
    ) -> None:
        self.config, self.size, self.repeats, self.branch = config, size, repeats or config.repeats, branch
        self.model = truth_model(config)
        if self.model.size != size and (self.model.size < size or "_target_" not in config.truth):
            raise da.InputError(
                f"truth has {self.model.size} variables and model has {size}: give both the same size"
            )
        self.system = system_of(config, self.model, size, truth=True)
        self._biased, self._biases = planted(config, self.system, size, self.model.size)
        self.cycle = 0
        self._state: Tensor | None = None
        self._generators = {name: stream(config, name, *branch) for name in _STREAMS}

    def another(self, repeats: int, *branch: int) -> "Twin":
        return Twin(self.config, self.size, repeats, branch)

    def restarted(self) -> "Twin":
        twin = Twin(self.config, self.size, self.repeats, self.branch)
        twin.start = self.start
        return twin

    @cached_property
    def start(self) -> Tensor:
        """The truth at the first cycle, `(repeats, n)`."""
        generator = stream(self.config, "start", *self.branch)
        return spun_up(self.config, self.model, self.system, self.repeats, generator, truth=not self.branch)

    def first_guess(self, generator: torch.Generator) -> Tensor:
        start = self.start[:, : self.size]
        return start + self.config.initial.std * normal(start.shape, start, generator)

    @torch.no_grad()
    def take(self, count: int) -> tuple[Tensor, Tensor]:
        """The next truths `(repeats, count, n)` and observations `(repeats, count, p)`."""
        generator, first = self._generators["truth"], self.cycle
        if self._state is None:
            state = torch.cat([self.start, self._biases.to(self.start).expand(len(self.start), -1)], dim=-1)
        else:
            state = self._biased.step(self._state, first - 1, generator)
        truth, y = self._biased.simulate(
            state, count, generator=generator, obs_generator=self._generators["observations"], start=first
        )
        self._state, self.cycle = checked_run(self.config, truth)[:, -1], first + count
        y = degraded(self.config, self.model, y, first, self.branch, self._generators["outliers"])
        return truth[..., : self.size], y

    def checks(self, cycles: range) -> dict[str, Tensor]:
        return {}

    def state_dict(self) -> dict[str, Any]:
        generators = {name: generator.get_state() for name, generator in self._generators.items()}
        return {"cycle": self.cycle, "state": self._state, "generators": generators}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.cycle = saved["cycle"]
        self._state = None if saved["state"] is None else saved["state"].to(self.config.device)
        for name, state in saved["generators"].items():
            self._generators[name].set_state(state)


def degraded(
    config: DictConfig, model: Any, y: Tensor, first: int, branch: tuple[int, ...], generator: torch.Generator
) -> Tensor:
    """Simulated observations `(repeats, T, p)` from cycle `first` on, with their outliers, clouds and pauses."""
    obs, count = config.obs, y.shape[1]
    if obs.outliers:
        options: dict[str, Any] = {"generator": generator, "dtype": y.dtype, "device": y.device}
        chance, sign = torch.stack([torch.rand(2, *y[:, 0].shape, **options) for _ in range(count)], dim=2)
        y = y + (chance < obs.outliers) * (sign - 0.5).sign() * (obs.outlier_size * obs.std)
    if obs.network == "gappy":
        y = clouded(config, model, y, first, branch)
    since = torch.arange(first, first + count) - obs.first
    y[:, (since < 0) | (since % obs.every != 0)] = math.nan
    return y
