"""The biases of a config: those that a twin plants, and those that a method estimates."""

from functools import partial
from typing import Any

import torch
from omegaconf import DictConfig, ListConfig, OmegaConf
from torch import Tensor

import torchda as da
from torchda.settings import check_choice, check_integer, check_values
from torchda.system import predict, resolve_observing


def estimated_bias(config: DictConfig, system: da.System) -> dict[str, Any]:
    """The arguments of `AugmentedSystem` for what is to be estimated."""
    settings, parts = config.estimate, dict[str, Any]()
    if settings.forecast_bias is not None:
        std = check_values("estimate.forecast_bias", settings.forecast_bias, "positive")
        if settings.forecast_bias_length is None:
            parts["forecast_bias"] = da.Diagonal(std=std)
        elif isinstance(system.geometry, da.Grid):
            parts["forecast_bias"] = da.Spectral(
                system.geometry, std=std, length=settings.forecast_bias_length
            )
        else:
            raise da.InputError("estimate.forecast_bias_length needs a model on a grid: set it to null")
    elif settings.forecast_bias_length is not None:
        raise da.InputError("estimate.forecast_bias_length needs a size: give estimate.forecast_bias too")
    if settings.bias is not None:
        std = check_values("estimate.bias", _listed(settings.bias), "non-negative")
        parts |= {"bias": _predictors(config, system, "estimate.bias", std), "std": {"bias": std.tolist()}}
    return parts


def planted(config: DictConfig, system: da.System, size: int, whole_size: int) -> tuple[da.System, Tensor]:
    """The truth's system with the biases of the config, and what they append to its state.

    The forecast model has the first `size` of the truth's `whole_size` variables.
    """
    parts, values = dict[str, Any](), [torch.zeros(0, dtype=torch.float64)]
    if config.model_noise.bias is not None:
        field = check_values("model_noise.bias", _listed(config.model_noise.bias))
        if field.shape not in ((1,), (size,)):
            raise da.InputError(f"model_noise.bias is not valid: give a number, or {size} of them")
        parts["forecast_bias"] = da.Diagonal(std=0.0)
        values.append(torch.nn.functional.pad(field.expand(size), (0, whole_size - size)))
    if config.obs.bias is not None:
        values.append(check_values("obs.bias", _listed(config.obs.bias)))
        predictors = _predictors(config, system, "obs.bias", values[-1])
        parts |= {"bias": predictors, "std": {"bias": [0.0] * len(values[-1])}}
    if parts:
        system = da.AugmentedSystem(system, size=whole_size, **parts).to(config.device)
    return system, torch.cat(values)


def require_twin(config: DictConfig) -> None:
    for key in ("obs.bias", "model_noise.bias"):
        if OmegaConf.select(config, key) is not None:
            raise da.InputError(f"{key} is planted in a simulated truth: leave it out with data from a file")


def _listed(setting: Any) -> list[Any]:
    return list(setting) if isinstance(setting, ListConfig) else [setting]


def _predictors(config: DictConfig, system: da.System, key: str, coefficients: Tensor) -> Any:
    """One, and if there is a second coefficient the observed value itself. Both are zero for the anchors."""
    count = check_choice(f"the length of {key}", coefficients.numel(), (1, 2))
    anchors = None if config.obs.anchors is None else check_integer("obs.anchors", config.obs.anchors, 2)

    def at(now: da.System, x: Tensor) -> Tensor:
        values = predict(now, x)
        columns = torch.stack([torch.ones_like(values), values][:count], dim=-1)
        if anchors is None:
            return columns
        return columns * (torch.arange(values.shape[-1], device=x.device) % anchors != 0).unsqueeze(-1)

    if resolve_observing(system, 0) is system:
        return partial(at, system)
    return da.PerCycle(lambda cycle: partial(at, resolve_observing(system, cycle)))
