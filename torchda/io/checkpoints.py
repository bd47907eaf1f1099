"""Beliefs on disk, whole: with their time, their generator's state and all that the method remembers."""

import os
import zlib
from typing import Any

import torch
from torch import Tensor

import torchda.storage as storage
from torchda.beliefs import Belief, ControlEnsemble, Ensemble, Gaussian, Particles, State
from torchda.covariance.base import form_root_rows
from torchda.covariance.explicit import Dense, LowRank, build_unchecked
from torchda.errors import InputError

_KIND, _VERSION = "belief", 1
# The format: each type's name in a file, and the attribute behind each of its stored fields.
_TYPES: dict[str, tuple[type[Belief], dict[str, str]]] = {
    "state": (State, {"mean": "_mean", "std": "_std"}),
    "gaussian": (Gaussian, {"mean": "_mean", "std": "_std", "covariance": "covariance"}),
    "ensemble": (Ensemble, {"members": "members"}),
    "control_ensemble": (ControlEnsemble, {"members": "members", "control": "control"}),
    "particles": (Particles, {"members": "members", "log_weights": "log_weights"}),
}
_COMMON = {name: name for name in ("cycle", "generator", "memory", "analysed")}


def save_belief(belief: Belief, path: str | os.PathLike[str]) -> None:
    """Write a belief, such as `result.final`, so that a run goes on from it exactly as it would have.

    An analysis holds at its own time, so go on with `method(method.forecast(belief), later_y)`.
    """
    storage.write(path, _KIND, _VERSION, encoded(belief))


def load_belief(path: str | os.PathLike[str], device: torch.device | str = "cpu") -> Belief:
    """Read a belief onto a device. No code is run from the file.

    The random stream of an accelerator cannot go on elsewhere, so there it seeds a new one.
    """
    return decoded(storage.read(path, _KIND, _VERSION), device)


def encoded(value: Any) -> Any:
    """As tensors and plain data. Every dict of the result says what it stands for."""
    if isinstance(value, Gaussian) and not isinstance(value.covariance, Dense):
        value = value.replace(
            covariance=build_unchecked(LowRank, form_root_rows(value.covariance, value.mean))
        )
    if isinstance(value, Belief):
        for name, (kind, fields) in _TYPES.items():
            if type(value) is kind:
                return {
                    "type": name,
                    **{key: encoded(getattr(value, at)) for key, at in (_COMMON | fields).items()},
                }
        raise InputError(f"a {type(value).__name__} cannot be stored: convert it to a built-in belief")
    if isinstance(value, Dense):
        return {"type": "dense", "value": value.matrix.detach()}
    if isinstance(value, LowRank):
        return {"type": "low_rank", "value": value.factor.detach()}
    if isinstance(value, torch.Generator):
        return {"type": "generator", "device": str(value.device), "state": value.get_state()}
    if isinstance(value, dict):
        return {"type": "dict", "items": {key: encoded(entry) for key, entry in value.items()}}
    if isinstance(value, tuple | list):
        return type(value)(map(encoded, value))
    return value.detach() if isinstance(value, Tensor) else value


def _generator_on(device: torch.device | str, origin: str, state: Tensor) -> torch.Generator:
    """One of the CPU stays there, as it serves any device."""
    kind = torch.device(origin).type
    if kind in ("cpu", torch.device(device).type):
        return torch.Generator("cpu" if kind == "cpu" else device).set_state(state)
    return torch.Generator().manual_seed(zlib.crc32(state.numpy().tobytes()))


def decoded(value: Any, device: torch.device | str) -> Any:
    if isinstance(value, tuple | list):
        return type(value)(decoded(entry, device) for entry in value)
    if not isinstance(value, dict):
        return value.to(device) if isinstance(value, Tensor) else value
    if value["type"] == "dict":
        return {key: decoded(entry, device) for key, entry in value["items"].items()}
    if value["type"] == "generator":
        return _generator_on(device, value["device"], value["state"])
    if value["type"] in ("dense", "low_rank"):
        return build_unchecked(Dense if value["type"] == "dense" else LowRank, value["value"].to(device))
    kind, fields = _TYPES[value["type"]]
    belief = object.__new__(kind)
    Belief.__init__(belief, 0, None)
    vars(belief).update({at: decoded(value[key], device) for key, at in (_COMMON | fields).items()})
    return belief
