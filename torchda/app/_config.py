"""Where the configs are, their resolvers, and how one becomes an object."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from hydra import compose, initialize_config_dir
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from torchda import InputError

_PACKAGED = Path(__file__).resolve().parent / "_conf"
CONFIG_DIR = _PACKAGED if _PACKAGED.is_dir() else _PACKAGED.parents[2] / "conf"


def load_config(overrides: Sequence[str] = (), name: str = "run") -> DictConfig:
    """The config that the command line would make of these `key=value` settings."""
    with initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        return compose(name, list(overrides))


def build(key: str, node: Any, *args: Any, **kwargs: Any) -> Any:
    """Call the `_target_` of a config node, and blame the setting `key` if it refuses its arguments."""
    if not isinstance(node, Mapping) or "_target_" not in node:
        raise InputError(f"{key} has no _target_: name the class to build, as in {key}._target_=module.Class")
    try:
        settings = {name: value for name, value in node.items() if name not in kwargs}
        return instantiate(settings, _partial_=True, _convert_="all")(*args, **kwargs)
    except (InstantiationException, TypeError, ValueError) as error:
        cause = error.__cause__ if isinstance(error, InstantiationException) and error.__cause__ else error
        cure = "" if isinstance(cause, InputError) else f"; check the settings under {key}"
        raise InputError(f"{key}: {first_line(cause)}{cure}") from error


def flatten(node: Any, prefix: str = "") -> dict[str, Any]:
    """The leaves of nested settings by dotted key, without Hydra's `_target_` and the like."""
    if not isinstance(node, Mapping):
        return {prefix.removesuffix("."): node}
    leaves: dict[str, Any] = {}
    for key, value in node.items():
        if not str(key).startswith("_"):
            leaves |= flatten(value, f"{prefix}{key}.")
    return leaves


def first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0] or type(error).__name__


def _by_ensemble(ensemble: int | None, *table: Sequence[float]) -> float:
    """Interpolate rows of `[members, value]` in the logarithm of the ensemble size; constant past the ends."""
    if ensemble is None:
        return table[-1][1]  # Refused once the method is known to need members.
    sizes, values = zip(*table, strict=True)
    return round(float(np.interp(math.log(ensemble), np.log(sizes), values)), 4)


def _folder_name(text: str) -> str:
    return re.sub(r"[^\w.,=+-]", "_", str(text))[:120]


OmegaConf.register_new_resolver("torchda.by_ensemble", _by_ensemble, replace=True)
OmegaConf.register_new_resolver("torchda.folder_name", _folder_name, replace=True)
