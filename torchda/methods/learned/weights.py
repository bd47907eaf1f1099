"""Files of trained weights, which remember the set-up that they were trained on."""

import os
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import torchda.storage as storage
from torchda.covariance.base import compute_variances, fill_missing_errors
from torchda.errors import InputError, SetupWarning
from torchda.methods.learned.layout import Layout
from torchda.methods.wrapper import get_innermost
from torchda.settings import list_settings, read_current
from torchda.system import System, predict, resolve_dynamics, resolve_observing

SHIPPED = Path(__file__).with_name("shipped")
_KIND, _VERSION = "weights", 2
_FAR = 1.25  # The ratio between a trained and a used setting past which loading warns.
File = str | os.PathLike[str]


def save_weights(method: nn.Module, path: File, *, notes: dict[str, Any] | None = None) -> None:
    """Write a method's parameters, normalisation and set-up, and `notes` such as the command that trained it."""
    method = get_innermost(method)
    parameters = {name: value.detach().cpu().clone() for name, value in method.named_parameters()}
    if not parameters:
        raise InputError(f"{type(method).__name__} has no parameters to save: train a method that has some")
    system = getattr(method, "system", None)
    payload = {
        "parameters": parameters,
        "setup": describe_setup(system) if system else {},
        "notes": notes or {},
    }
    payload["buffers"] = {name: value.detach().cpu().clone() for name, value in _fitted(method).items()}
    storage.write(path, _KIND, _VERSION, payload)


def _fitted(method: nn.Module) -> dict[str, Tensor]:
    """The buffers that belong with the weights: a normalisation, batch statistics, and those of a `network`.

    The others are settings, which the user is free to change.
    """
    return {
        f"{path}.{name}".lstrip("."): value
        for path, part in method.named_modules()
        if isinstance(part, Layout) or hasattr(part, "running_mean") or _in_network(path)
        for name, value in part.state_dict(keep_vars=True).items()
        if "." not in name and isinstance(value, Tensor) and not isinstance(value, nn.Parameter)
    }


def _in_network(path: str) -> bool:
    return "network" in path.split(".") and "system" not in path.split(".")


def load_weights(method: nn.Module, path: File) -> dict[str, Any]:
    """Fill the parameters of a method built as the saved one was, and return the file's notes.

    No code is run from the file. A `SetupWarning` tells if the system is far from the one trained on.
    """
    method, stored = get_innermost(method), read_weights(path)
    tensors: dict[str, Tensor] = dict(method.named_parameters())
    saved = stored["parameters"]
    if "buffers" in stored:
        tensors, saved = tensors | _fitted(method), saved | stored["buffers"]
    for name, value in saved.items():
        if name not in tensors or tensors[name].shape != value.shape:
            raise InputError(
                f"{path} holds {name} of shape {tuple(value.shape)}, which this {type(method).__name__} lacks: "
                "build it with the settings that it was trained with"
            )
    # The system may have parameters of its own that were not trained with the method.
    if missing := [name for name in tensors.keys() - saved.keys() if not name.startswith("system.")]:
        raise InputError(
            f"{path} has no {min(missing)}: build the method with the settings that it was trained with"
        )
    with torch.no_grad():
        for name, value in saved.items():
            tensors[name].copy_(value)
    for part in () if "buffers" in stored else method.modules():
        if isinstance(part, Layout):
            part.load_state_dict({})
    if isinstance(system := getattr(method, "system", None), System):
        _compare(stored["setup"], describe_setup(system), Path(path).name)
    return stored["notes"]


def load_initial_weights(method: nn.Module, weights: File | None, shipped: str, fits: bool) -> None:
    """Load the `weights` that a constructor was given. `fits` tells whether the `shipped` file would serve."""
    if weights == "shipped" and not fits:
        warnings.warn(
            f"{type(method).__name__} is untrained, as its shipped weights are for one variable on a ring: "
            "train it, or give weights=None",
            SetupWarning,
            stacklevel=3,
        )
    elif weights is not None:
        load_weights(method, SHIPPED / shipped if weights == "shipped" else weights)


def read_weights(path: File) -> dict[str, Any]:
    """The contents of a file that `save_weights` wrote."""
    return storage.read(path, _KIND, _VERSION)


@torch.no_grad()
def describe_setup(system: System) -> dict[str, Any]:
    """What a network's skill depends on. The grid's size is not part of it."""
    system = resolve_dynamics(resolve_observing(system, 0), 0)
    model = getattr(system.dynamics, "tendency", system.dynamics)
    setup: dict[str, Any] = {"model": type(model).__name__}
    for name in list_settings(model) if isinstance(model, nn.Module) else ():
        setup[name] = float(read_current(getattr(model, name)).mean())
    if hasattr(system.dynamics, "dt"):
        setup["cycle length"] = system.dynamics.dt * getattr(system.dynamics, "steps", 1)
    if system.geometry is not None:
        weight = next(system.observe.parameters(), None) if isinstance(system.observe, nn.Module) else None
        x = torch.ones(system.geometry.size, dtype=torch.float64, device="cpu")
        y = predict(system, x if weight is None else x.to(weight))
        setup["observations per variable"] = y.shape[-1] / len(x)
        noise, missing = fill_missing_errors(system.obs_noise, y)
        variances = compute_variances(noise, y)
        known = variances if missing is None else variances.masked_fill(missing, torch.nan)
        setup["observation std"] = float(known.nanmean().sqrt())
    return setup


def _compare(trained: dict[str, Any], used: dict[str, Any], name: str) -> None:
    """Warn if the set-up that is `used` is far from the one that the file `name` was `trained` on."""

    def far(a: Any, b: Any) -> bool:
        return a != b if isinstance(a, str) else abs(a - b) > (_FAR - 1) * min(abs(a), abs(b))

    def spelled(value: Any) -> str:
        return value if isinstance(value, str) else f"{value:.3g}"

    changes = [
        f"{key} {spelled(a)}, here {spelled(used[key])}"
        for key, a in trained.items()
        if key in used and far(a, used[key])
    ]
    if changes:
        warnings.warn(
            f"{name} was trained with {'; '.join(changes)}: expect less skill, or train again",
            SetupWarning,
            stacklevel=4,
        )
