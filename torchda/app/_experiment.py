"""A twin experiment built from a config: its systems, method, prior and data."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig
from torch import Tensor, nn

import torchda as da
from torchda.app._config import build
from torchda.app._validation import unused, validated

# A stream's position is part of its seed: add new ones at the end.
_STREAMS = ("start", "truth", "observations", "prior", "method")


@dataclass
class Experiment:
    """Everything that a run needs. Its data depend on the seed, and never on the method."""

    config: DictConfig
    truth_system: da.System
    system: da.System
    method: Any
    start: Tensor  # The truth at the first cycle, (repeats, n).

    @classmethod
    def from_config(cls, config: DictConfig) -> "Experiment":
        config = validated(config)
        model = _model(config, "model", config.model)
        truth_model = _model(config, "truth", _truth_settings(config))
        if truth_model.size != model.size:
            raise da.InputError(
                f"truth has {truth_model.size} variables and model has {model.size}: give both the same size"
            )
        system, truth_system = _system(config, model), _system(config, truth_model)
        method = _method(config, system)
        return cls(config, truth_system, system, method, _spin_up(config, truth_model, truth_system))

    @property
    def values_per_cycle(self) -> int:
        """How many numbers the beliefs of all repeats hold."""
        return self.start.numel() * (self.config.ensemble or 1)

    def generator(self, stream: str) -> torch.Generator:
        """A fresh generator at the beginning of one of the seed's independent streams."""
        return _generator(self.config, stream)

    def prior(self) -> Any:
        """A belief whose centre is off the truth by `initial.std`, and whose spread says so."""
        std, generator = self.config.initial.std, self.generator("prior")
        mean = self.start + std * _normal(self.start.shape, self.start, generator)
        kind = self.method.belief_type
        if issubclass(kind, da.Ensemble):
            shape = (self.config.repeats, self.config.ensemble, mean.shape[-1])
            return kind(mean.unsqueeze(-2) + std * _normal(shape, mean, generator))
        if issubclass(kind, da.Gaussian):
            return kind(mean, da.Diagonal(std=std))
        return kind(mean)

    def blocks(self, length: int) -> Iterator[tuple[Tensor, Tensor]]:
        """The truth `(repeats, T, n)` and observations `(repeats, T, p)`, at most `length` cycles at a time."""
        generator, obs_generator = self.generator("truth"), self.generator("observations")
        state, cycles = self.start, self.config.cycles
        for first in range(0, cycles, length):
            count = min(length, cycles - first)
            with torch.no_grad():
                truth, y = self.truth_system.simulate(
                    state, count, generator=generator, obs_generator=obs_generator, start=first
                )
                state = self.truth_system.step(truth[..., -1, :], first + count - 1, generator)
            _check_truth(self.config, truth)
            yield truth, y


def _generator(config: DictConfig, stream: str) -> torch.Generator:
    seed = np.random.SeedSequence(config.seed, spawn_key=(_STREAMS.index(stream),)).generate_state(1)[0]
    return torch.Generator(config.device).manual_seed(int(seed))


def _normal(shape: Sequence[int], like: Tensor, generator: torch.Generator) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=like.dtype, device=like.device)


def _truth_settings(config: DictConfig) -> dict[Any, Any]:
    changes = {key: value for key, value in config.truth.items() if value is not None}
    return changes if "_target_" in changes else {**config.model, **changes}


def _model(config: DictConfig, key: str, settings: Mapping[Any, Any]) -> Any:
    model = build(key, settings)
    if not callable(model) or not isinstance(getattr(model, "size", None), int):
        raise da.InputError(f"{key} cannot be run: make it a callable with an integer attribute `size`")
    return _placed(config, model)


def _placed(config: DictConfig, part: Any) -> Any:
    return part.to(config.device, getattr(torch, config.dtype)) if isinstance(part, nn.Module) else part


class _Steps(nn.Module):
    """One cycle of a model that is a map over one step."""

    def __init__(self, model: Any, steps: int) -> None:
        super().__init__()
        self.model, self.steps = model, steps

    def forward(self, x: Tensor) -> Tensor:
        for _ in range(self.steps):
            x = self.model(x)
        return x


def _system(config: DictConfig, model: Any) -> da.System:
    if config.integrator:
        if config.dt is None:
            raise da.InputError("dt is not set: give the time step, or integrator=none if the model is a map")
        dynamics = build("integrator", config.integrator, model)
    else:
        dynamics = model if config.obs.interval == 1 else _Steps(model, config.obs.interval)
    stride, noise = config.obs.stride, config.model_noise.std
    system = da.System(
        dynamics=dynamics,
        observe=da.Identity() if stride == 1 else da.Subsample(range(0, model.size, stride)),
        obs_noise=da.Diagonal(std=config.obs.std),
        model_noise=da.Diagonal(std=noise) if noise else None,
        geometry=getattr(model, "geometry", None),
    )
    return system.to(config.device)


def _method(config: DictConfig, system: da.System) -> Any:
    if config.radius is not None and system.geometry is None:
        raise da.InputError(f"radius={config.radius} needs a model with a geometry: set radius=null")
    parts = {"inflation": _inflation(config)} if "inflation" in config.method else {}
    method = build("method", config.method, system, **parts)
    takes_members = issubclass(method.belief_type, da.Ensemble)
    if takes_members and config.ensemble is None:
        raise da.InputError(
            f"ensemble=null is not valid for {type(method).__name__}: give at least 2 members"
        )
    if not takes_members and config.ensemble is not None:
        raise unused(config, "ensemble")
    return method.to(config.device)


def _inflation(config: DictConfig) -> list[Any] | None:
    setting = config.method.inflation
    entries = setting if isinstance(setting, Sequence) and not isinstance(setting, str) else [setting]
    parts = [_inflation_part(entry) for entry in entries if entry is not None]
    if config.additive.std:
        parts.append(da.Additive(da.Diagonal(std=config.additive.std)))
    if config.rtpp is not None:
        parts.append(build("rtpp", {"_target_": "torchda.RTPP"}, config.rtpp))
    if config.rtps is not None:
        parts.append(build("rtps", {"_target_": "torchda.RTPS"}, config.rtps))
    return parts or None


def _inflation_part(entry: Any) -> Any:
    if isinstance(entry, Mapping):
        return build("inflation", entry)
    if entry == "adaptive":
        return da.AdaptiveInflation()
    if entry == "spatial":
        return da.SpatialInflation()
    if type(entry) in (int, float) and 0 < entry < math.inf:
        return da.Multiplicative(entry)
    raise da.InputError(
        f"inflation={entry} is not valid: give a positive factor such as 1.02, adaptive, spatial or null"
    )


@torch.no_grad()
def _spin_up(config: DictConfig, model: Any, system: da.System) -> Tensor:
    generator = _generator(config, "start")
    options = {"generator": generator, "dtype": getattr(torch, config.dtype), "device": config.device}
    if hasattr(model, "initial_state"):
        state = model.initial_state((config.repeats,), **options)
    else:
        state = torch.randn(config.repeats, model.size, **options)
    for _ in range(config.initial.spin_up):
        state = system.step(state, 0, generator)
    _check_truth(config, state)
    return state


def _check_truth(config: DictConfig, truth: Tensor) -> None:
    if not truth.isfinite().all():
        cure = f"lower dt={config.dt}, or check" if config.integrator else "check"
        raise da.InputError(f"the truth blew up: {cure} the settings under model and truth")
