"""Settings of a config as trainable values."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf
from torch import nn

import torchda as da
from torchda.settings import read_current

_FRACTIONS = ("method.weight", "rtps", "rtpp", "method.threshold")


def trainable(config: DictConfig, keys: Sequence[str]) -> dict[str, Any]:
    """Each setting, from its value in the config, in a form that keeps it within its range."""
    settings: dict[str, Any] = {}
    for key in keys:
        value = number(config, key)
        if key.startswith("model."):
            settings[key] = nn.Parameter(torch.tensor(value, dtype=torch.float64))
        elif key in _FRACTIONS:
            settings[key] = da.Bounded(min(max(value, 0.01), 0.99), 0.0, 1.0)
        elif key == "inflation":
            settings[key] = da.Bounded(max(value, 1.001), 1.0)
        else:
            settings[key] = da.Positive(value)
    return settings


def number(config: DictConfig, key: str) -> float:
    refuse_data_setting(key)
    value = OmegaConf.select(config, key)
    if type(value) not in (int, float):
        raise da.InputError(f"{key}={'null' if value is None else value} gives no start: set it to a number")
    return float(value)


def refuse_data_setting(key: str) -> None:
    if key in ("obs.std", "model_noise.std"):
        raise da.InputError(
            f"{key} makes the data: tune what the method is told, {key.replace('std', 'assumed_std')}"
        )


def values_of(settings: Mapping[str, Any]) -> dict[str, float]:
    return {key: read_current(value).item() for key, value in settings.items()}
