"""Checks of a run's settings, made before anything is built."""

import copy
import math
import os
from collections.abc import Sequence
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf

from torchda import InputError
from torchda.app.config.archive import KEYS, absolute, has_archive
from torchda.app.config.loading import flatten
from torchda.settings import check_values

# Each common setting, and the argument through which a method takes it.
_METHOD_ARGUMENTS = {
    "inflation": "inflation",
    "rtps": "inflation",
    "rtpp": "inflation",
    "additive.std": "inflation",
    "adaptive.std": "inflation",
    "radius": "radius",
    "taper": "taper",
    "rotate": "rotate",
}


def validated(config: DictConfig) -> DictConfig:
    """A checked copy of the config with every value resolved."""
    config = copy.deepcopy(config)
    # The tuned defaults are functions of the ensemble size, so it is checked before they are resolved.
    _integer(config, "ensemble", 2, optional=True)
    if not isinstance(config.obs, DictConfig):
        raise InputError("obs is a group of settings: set obs.std=..., obs.file=... and so on")
    OmegaConf.resolve(config)
    stored = has_archive(config)
    if isinstance(config.get("truth"), DictConfig):
        _truth(config, stored)
    if config.obs.file is not None:
        config.obs.file = os.path.abspath(
            os.path.expanduser(str(config.obs.file))
        )  # So that it can be resumed anywhere.
    elif config.initial.mean is not None:
        raise InputError("initial.mean is for a run on obs.file: a simulated run starts near its own truth")
    if config.obs.file is not None and config.obs.network != "stride":
        raise InputError("obs.network is for simulated observations: those of obs.file have their own places")
    if config.obs.file is not None and config.obs.first:
        raise InputError("obs.first is for simulated observations: with obs.file, give obs.start")

    for key in (
        "obs.stride",
        "obs.interval",
        "obs.every",
        "truth.substeps",
        "background.long",
        "background.cycles",
        "initial.sample_every",
    ):
        _integer(config, key, 1)
    for key in (
        "seed",
        "leads",
        "plot_members",
        "obs.first",
        "initial.spin_up",
        "background.nmc",
        "background.short",
    ):
        _integer(config, key, 0)
    _integer(config, "cycles", 1, optional=config.obs.file is not None or stored)
    _integer(config, "repeats", 1, optional=stored)
    _integer(config, "background.folds", 2, optional=True)
    _integer(config, "initial.sample", 2, optional=True)
    _integer(config, "obs.mean_over", 1, optional=True)
    _integer(config, "threads", 1, optional=True)
    _integer(config, "burn_in", 0, optional=True)

    for key in ("obs.std", "initial.std"):
        _number(config, key, positive=True)
    if config.radius != "auto":
        _number(config, "radius", positive=True, optional=True)
    for key in (
        "dt",
        "obs.check",
        "obs.assumed_std",
        "background.radius",
        "background.fine_radius",
    ):
        _number(config, key, positive=True, optional=True)
    if config.background.fine_radius is not None:
        check_values("background.fine_weight", config.background.fine_weight, "fraction")
        if config.background.radius is None:
            raise InputError("background.fine_radius adds to a wider taper: give background.radius too")
    _choice(config, "train.blend", (True, False))
    if config.train.blend and (not stored or config.obs.file is not None):
        raise InputError("train.blend needs truth.file and simulated observations: set it to false")
    for key in (
        "model_noise.std",
        "model_noise.assumed_std",
        "obs.outliers",
        "checkpoint_seconds",
        "additive.std",
        "adaptive.std",
        "rtps",
        "rtpp",
    ):
        _number(config, key, positive=False, optional=True)
    for key in ("progress", "figures", "adapt"):
        _choice(config, key, (True, False))
    _choice(config, "rotate", (True, False, None))
    _choice(config, "initial.source", ("truth", "model"))
    _choice(config, "save_states", (True, False, None))
    _choice(config, "kernels", ("auto", "numba", "torch"))
    _choice(config, "likelihood", (True, False, "marginal", None))
    _choice(config, "dtype", ("float64", "float32"))
    _operations(config)
    if str(config.device).startswith("mps") and config.dtype == "float64":
        raise InputError(f"device={config.device} has no float64: set dtype=float32")
    _device(config.device)

    for key in ("method", "model", "truth", "integrator", "logger"):
        if not isinstance(config.get(key), DictConfig):
            raise InputError(
                f"{key} is missing or a single value: choose {key}=<name> or set {key}.<key>=..."
            )
    for key, value in flatten({"model": config.model, "truth": config.truth}).items():
        if isinstance(value, float) and not math.isfinite(value):
            raise _refusal(key, value, "a finite number")
    for key, argument in _METHOD_ARGUMENTS.items():
        value = OmegaConf.select(config, key)
        if value is not None and (key, value) != ("radius", "auto") and argument not in config.method:
            raise unused(config, key)
    takes_b = takes(config.method, "background")
    if config.background.scale is not None and not takes_b:
        raise unused(config, "background.scale")
    if config.background.scale != "auto" and takes_b:
        _number(config, "background.scale", positive=True)
    return config


def _operations(config: DictConfig) -> None:
    start = config.initialization
    if not isinstance(start, DictConfig):
        raise InputError("initialization is a group of settings: set initialization.iau or .dfi to true")
    for key in ("iau", "dfi"):
        if not isinstance(start[key], bool):
            _integer(config, f"initialization.{key}", 2)
    _choice(config, "initialization.incremental", (True, False))
    if not start.dfi and (start.cutoff is not None or not start.incremental):
        raise InputError(
            "initialization.cutoff and .incremental are for the filter: set initialization.dfi=true"
        )
    if config.replace_failed is not None:
        check_values("replace_failed", config.replace_failed, "fraction")
    elif config.failed_limit is not None:
        raise InputError("failed_limit has no use alone: give replace_failed too")
    _number(config, "failed_limit", positive=True, optional=True)
    if config.obs.anchors is not None and config.obs.bias is None and config.estimate.bias is None:
        raise InputError("obs.anchors has no use without a bias: give obs.bias or estimate.bias too")


def _truth(config: DictConfig, stored: bool) -> None:
    given = [
        key for key, value in config.truth.items() if value is not None and (key, value) != ("substeps", 1)
    ]
    if not stored:
        extra = [f"truth.{key}" for key in given if key in KEYS and "_target_" not in given]
        if extra := extra + ["background.folds"] * (config.background.get("folds") is not None):
            raise InputError(f"{extra[0]} is for a truth from a file: give truth.file=, or leave it out")
        return
    config.truth.file = absolute(config.truth.file)
    if extra := [f"truth.{key}" for key in given if key not in KEYS]:
        raise InputError(f"{extra[0]} is for a simulated truth: leave it out, as truth.file is given")
    for key in ("obs.start", "obs.step", "initial.mean"):
        if OmegaConf.select(config, key) is not None:
            raise InputError(f"{key} comes from truth.file: leave it out")


def takes(method: DictConfig, argument: str) -> bool:
    """Whether a method's config has this argument, or that of its first guess has."""
    return argument in method.keys() or (
        argument == "background" and argument in (method.get("first_guess") or ())
    )


def settle_burn_in(config: DictConfig) -> None:
    if config.burn_in is None:
        config.burn_in = config.cycles // 5
    if config.burn_in >= config.cycles:
        raise InputError(
            f"burn_in={config.burn_in} leaves none of cycles={config.cycles} to score: lower burn_in or raise cycles"
        )


def unused(config: DictConfig, key: str) -> InputError:
    name = str(config.method.get("_target_")).rpartition(".")[2]
    return InputError(
        f"{key}={_spell(OmegaConf.select(config, key))} is not used by {name}: "
        f"leave it out, set {key}=null, or choose a method that uses it"
    )


def _integer(config: DictConfig, key: str, minimum: int, *, optional: bool = False) -> None:
    value = OmegaConf.select(config, key)
    if not (optional and value is None) and (type(value) is not int or value < minimum):
        raise _refusal(key, value, f"a whole number of at least {minimum}")


def _number(config: DictConfig, key: str, *, positive: bool, optional: bool = False) -> None:
    value = OmegaConf.select(config, key)
    if optional and value is None:
        return
    if type(value) not in (int, float) or not 0 <= value < math.inf or (positive and value == 0):
        wanted = "a positive, finite number" if positive else "a finite number of at least 0"
        raise _refusal(key, value, wanted + (", or null" if optional else ""))


def _choice(config: DictConfig, key: str, options: Sequence[Any]) -> None:
    value = OmegaConf.select(config, key)
    if not any(type(value) is type(option) and value == option for option in options):
        raise _refusal(key, value, " or ".join(_spell(option) for option in options if option is not None))


def _device(name: Any) -> None:
    try:
        device = torch.device(str(name))
    except RuntimeError:
        raise _refusal("device", name, "cpu, cuda, cuda:1 or another name that torch knows") from None
    if device.type == "cpu":
        return
    backend: Any = getattr(torch, device.type, None)
    if not hasattr(backend, "device_count") or (device.index or 0) >= backend.device_count():
        raise InputError(f"device={name} is not available to this machine's torch: use device=cpu")


def _refusal(key: str, value: Any, wanted: str) -> InputError:
    return InputError(f"{key}={_spell(value)} is not valid: give {wanted}")


def _spell(value: Any) -> str:
    return "null" if value is None else str(value).lower() if isinstance(value, bool) else str(value)
