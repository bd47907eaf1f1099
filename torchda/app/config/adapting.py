"""The resolvers of the defaults that follow the set-up. With `adapt=false` each gives its fixed value."""

import math
from typing import Any

from omegaconf import DictConfig, OmegaConf

_STANDARD_CYCLE = 0.05
_MOST_SCALE = 0.3
_FEW_MEMBERS = 25


def errors_misstated(obs: DictConfig) -> bool:
    """Adaptive inflation takes all that R does not explain for the forecast's error, so R must be as it is told."""
    numbers = obs.file is None and type(obs.assumed_std) in (int, float) and type(obs.std) in (int, float)
    understated = numbers and obs.assumed_std < obs.std
    return obs.likelihood is not None or bool(obs.outliers) or obs.bias is not None or understated


def if_adapting(adapting: Any, fixed: Any, *, _root_: DictConfig) -> Any:
    """An inflation that adapts, where it can."""
    if _root_.adapt and _root_.radius == "auto":  # The pilot run chooses the factor.
        return "adaptive" if isinstance(adapting, list) else adapting
    if not _root_.adapt or errors_misstated(_root_.obs):
        return fixed
    return OmegaConf.create(adapting) if isinstance(adapting, list) else adapting


def scale_of_b(standard: float, *, _root_: DictConfig) -> Any:
    """The share of the climate's covariance for B, from the one that suits the standard Lorenz-96 set-up.

    Forecast errors grow with the observations' errors, with their spacing in time and space, and with the model's
    noise. Too small a B loses the truth and too large a one costs little, so it shrinks more slowly than it grows.
    """
    if not _is_lorenz96(_root_) or (_root_.adapt and _root_.radius == "auto"):
        return "auto"
    if not _root_.adapt:
        return standard

    def given(key: str, otherwise: float) -> float:
        value = OmegaConf.select(_root_, key)  # What is not valid is refused later, by its own name.
        return value if type(value) in (int, float) and 0 < value < math.inf else otherwise

    std = given("obs.assumed_std", given("obs.std", 1))
    pause = given("dt", _STANDARD_CYCLE) * given("obs.interval", 1) * given("obs.every", 1) / _STANDARD_CYCLE
    scale = standard * max(std, std**2) * max(pause, math.sqrt(pause)) * _sparsity(_root_) ** 1.25
    return float(f"{min(scale + given('model_noise.std', 0) ** 2 / 2, _MOST_SCALE):.3g}")


def mlef_radius(radius: float, *, _root_: DictConfig) -> float | None:
    """The MLEF localizes where it would lose the truth otherwise, unless its cost does not allow that."""
    members = _root_.ensemble
    needed = (type(members) is int and members < _FEW_MEMBERS) or _sparsity(_root_) > 1
    allowed = _root_.method.get("observation_term") is None and _root_.obs.likelihood is None
    return radius if _root_.adapt and _is_lorenz96(_root_) and needed and allowed else None


def _is_lorenz96(config: DictConfig) -> bool:
    return bool(config.model.get("_target_") == "torchda.Lorenz96")


def _sparsity(config: DictConfig) -> float:
    """About how many variables there are for each observation."""
    obs, size = config.obs, config.model.get("size")
    if obs.network not in ("random", "tracks", "stations"):
        return max(obs.stride, 1) if type(obs.stride) is int else 1
    return max(size / obs.count, 1) if type(size) is type(obs.count) is int and obs.count > 0 else 8
