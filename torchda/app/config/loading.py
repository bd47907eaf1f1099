"""Where the configs are, their resolvers, and how one becomes an object."""

import functools
import math
import operator
import pkgutil
import re
from collections.abc import Container, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from omegaconf import DictConfig, ListConfig, OmegaConf

from torchda import InputError
from torchda.app.config import adapting
from torchda.methods.learned.weights import SHIPPED

_PACKAGED = Path(__file__).resolve().parents[1] / "_conf"
CONFIG_DIR = _PACKAGED if _PACKAGED.is_dir() else _PACKAGED.parents[2] / "conf"


def load_config(overrides: Sequence[str] = (), name: str = "run", folder: str = "") -> DictConfig:
    """The config that the command line would make of these `key=value` settings."""
    if (
        GlobalHydra.instance().is_initialized()
    ):  # Within a command, whose search path may hold the user's folder.
        return compose(name, list(overrides))
    with initialize_config_dir(str(CONFIG_DIR / folder), version_base="1.3"):
        return compose(name, list(overrides))


def target(key: str, node: Any) -> Any:
    """The class or function that a config node names."""
    if not isinstance(node, Mapping) or "_target_" not in node:
        raise InputError(f"{key} has no _target_: name the class to build, as in {key}._target_=module.Class")
    try:
        return pkgutil.resolve_name(node["_target_"])
    except InputError:  # It names an extra to install.
        raise
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(
            f"{key}._target_={node['_target_']} cannot be imported: check it, and PYTHONPATH"
        ) from error


def build(key: str, node: Any, *args: Any, **kwargs: Any) -> Any:
    """Call the `_target_` of a config node, and blame the setting `key` if it refuses its arguments.

    Unlike Hydra's `instantiate` it copies no value, so a setting that is being tuned stays one object.
    """
    function, settings = target(key, node), _arguments(key, node, skip=kwargs)
    if node.get("_partial_") and not args:
        return functools.partial(function, **settings, **kwargs)
    try:
        return function(*args, **settings, **kwargs)
    except (TypeError, ValueError) as error:
        cure = "" if isinstance(error, InputError) else f"; check the settings under {key}"
        raise InputError(f"{key}: {first_line(error)}{cure}") from error


def _arguments(key: str, node: Any, skip: Container[str] = ()) -> dict[str, Any]:
    names = [name for name in node if not str(name).startswith("_") and name not in skip]
    return {name: _value(f"{key}.{name}", node[name]) for name in names}


def _value(key: str, value: Any) -> Any:
    if isinstance(value, Mapping):
        return build(key, value) if "_target_" in value else _arguments(key, value)
    if isinstance(value, ListConfig | list):
        return [_value(key, entry) for entry in value]
    return value


def flatten(node: Any, prefix: str = "", *, private: bool = False) -> dict[str, Any]:
    """The leaves of nested settings by dotted key, with Hydra's `_target_` and the like only if `private`."""
    if not isinstance(node, Mapping):
        return {prefix.removesuffix("."): node}
    leaves: dict[str, Any] = {}
    for key, value in node.items():
        if private or not str(key).startswith("_"):
            leaves |= flatten(value, f"{prefix}{key}.", private=private)
    return leaves


def first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0] or type(error).__name__


def _by_ensemble(ensemble: int | None, *table: Sequence[float]) -> float:
    """Interpolate rows of `[members, value]` in the logarithm of the ensemble size; constant past the ends."""
    if ensemble is None:
        return table[-1][1]  # Refused once the method is known to need members.
    sizes, values = zip(*table, strict=True)
    return round(float(np.interp(math.log(ensemble), np.log(sizes), values)), 4)


def _if_lorenz96(tuned: Any, otherwise: Any, *, _root_: DictConfig) -> Any:
    """A value that was tuned on Lorenz-96 and would not suit another model."""
    return tuned if _root_.model.get("_target_") == "torchda.Lorenz96" else otherwise


def _if_takes(argument: str, value: Any, *, _root_: DictConfig) -> Any:
    """A model's choice for a setting that only some methods have."""
    return value if argument in _root_.method.keys() else None


def _if_file(measured: Any, simulated: Any, *, _root_: DictConfig) -> Any:
    return simulated if _root_.obs.file is None else measured


def _if_truth_file(stored: Any, simulated: Any, *, _root_: DictConfig) -> Any:
    return simulated if OmegaConf.select(_root_, "truth.file") is None else stored


def _if_network(network: str, value: Any, *, _root_: DictConfig) -> Any:
    return value if _root_.obs.network == network else None


def _first(*values: Any) -> Any:
    return next((value for value in values if value is not None), None)


def _folder_name(text: str) -> str:
    return re.sub(r"[^\w.,=+-]", "_", str(text))[:120]


OmegaConf.register_new_resolver("torchda.by_ensemble", _by_ensemble, replace=True)
OmegaConf.register_new_resolver("torchda.if_lorenz96", _if_lorenz96, replace=True)
OmegaConf.register_new_resolver("torchda.if_adapting", adapting.if_adapting, replace=True)
OmegaConf.register_new_resolver("torchda.scale_of_b", adapting.scale_of_b, replace=True)
OmegaConf.register_new_resolver("torchda.mlef_radius", adapting.mlef_radius, replace=True)
OmegaConf.register_new_resolver("torchda.is_null", lambda value: value is None, replace=True)
OmegaConf.register_new_resolver("torchda.if_takes", _if_takes, replace=True)
OmegaConf.register_new_resolver("torchda.first", _first, replace=True)
OmegaConf.register_new_resolver("torchda.times", operator.mul, replace=True)
OmegaConf.register_new_resolver(
    "torchda.accelerator", lambda device: str(device).partition(":")[0], replace=True
)
OmegaConf.register_new_resolver("torchda.if_file", _if_file, replace=True)
OmegaConf.register_new_resolver("torchda.if_truth_file", _if_truth_file, replace=True)
OmegaConf.register_new_resolver("torchda.if_network", _if_network, replace=True)
OmegaConf.register_new_resolver("torchda.shipped", lambda name: str(SHIPPED / name), replace=True)
OmegaConf.register_new_resolver("torchda.folder_name", _folder_name, replace=True)
