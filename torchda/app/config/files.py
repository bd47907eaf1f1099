"""The settings that `analyse` and `estimate` share."""

from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

from omegaconf import DictConfig, OmegaConf

from torchda import InputError
from torchda.offline.fields import Fields, read_fields
from torchda.offline.options import require_number

_NUMBERS = ("radius", "inflation", "rtps", "weight", "scale", "surface", "tolerance")
_GROUPS = {"obs": "file", "names": "latitude", "static": "std", "single": "variable"}
_READING = ("time", "names", "standard_names", "mask", "bounds", "periodic", "surface", "log_levels")


def plain_settings(config: DictConfig) -> Any:
    values: Any = OmegaConf.to_container(config, resolve=True)
    for key, value in values.items():
        if key in _NUMBERS and value is not None:
            require_number(key, value)
        if key in ("overwrite", "log_levels", "local_std", "figures", "progress") and not isinstance(
            value, bool
        ):
            raise InputError(f"{key}={value} is not valid: give true or false")
        if key in _GROUPS and not isinstance(value, dict):
            raise InputError(
                f"{key} is a group of settings: give one of them, as in {key}.{_GROUPS[key]}=..."
            )
    return SimpleNamespace(**values)


def read_states(settings: Any, paths: Any, variables: Sequence[str] | None = None) -> Fields:
    options: Mapping[str, Any] = {key: getattr(settings, key, None) for key in _READING}
    return read_fields(paths, variables=settings.variables or variables, **options)
