"""Covariances on disk, as type names and constructor arguments."""

import os
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import torchda.storage as storage
from torchda.covariance.balanced import Balanced
from torchda.covariance.base import Covariance, Scaled, Sum, require_covariance
from torchda.covariance.block import BlockDiagonal
from torchda.covariance.convolution import Convolution, Taper
from torchda.covariance.diffusion import Diffusion
from torchda.covariance.explicit import Dense, Diagonal, LowRank
from torchda.covariance.fields import FieldCovariance, Masked
from torchda.covariance.kronecker import Kronecker
from torchda.covariance.spectral import Spectral
from torchda.covariance.stream_function import StreamFunctionCovariance
from torchda.errors import InputError
from torchda.localization.geometry import Geometry, Points, Sphere
from torchda.localization.grid import Grid, Ring
from torchda.localization.layered import Layered, PeriodicPoints
from torchda.settings import PerCycle, Positive

_KIND, _VERSION = "covariance", 2

# The format: each type's name in a file, its class, and its arguments.
_TYPES: dict[str, tuple[type, str]] = {
    "diagonal": (Diagonal, "std variance"),
    "dense": (Dense, "matrix"),
    "low_rank": (LowRank, "factor"),
    "scaled": (Scaled, "covariance factor"),
    "sum": (Sum, "terms"),
    "spectral": (Spectral, "grid spectrum std length correlation"),
    "diffusion": (Diffusion, "grid std length steps"),
    "convolution": (Convolution, "geometry std length"),
    "taper": (Taper, "geometry radius taper"),
    "block_diagonal": (BlockDiagonal, "blocks sizes"),
    "kronecker": (Kronecker, "A B"),
    "balanced": (Balanced, "geometry horizontal vertical regression kernels balance"),
    "stream_function": (
        StreamFunctionCovariance,
        "modes lengths potential temperature pressure shape spacing map_u map_v",
    ),
    "masked": (Masked, "covariance std"),
    "fields": (FieldCovariance, "covariance names sizes locations"),
    "ring": (Ring, "size spacing variables"),
    "grid": (Grid, "shape periodic spacing variables mask coordinates units"),
    "points": (Points, "locations variables"),
    "sphere": (Sphere, "latitude longitude radius variables"),
    "layered": (Layered, "horizontal levels scale variables"),
    "periodic_points": (PeriodicPoints, "locations periods variables"),
    "per_cycle": (PerCycle, "values"),
    "positive": (Positive, "log_value"),
}
_NAMES = {kind: name for name, (kind, _) in _TYPES.items()}
# The arguments that are not kept under their own names.
_SOURCES: dict[tuple[type, str], Any] = {
    (Spectral, "grid"): lambda part: part.geometry,
    (Diffusion, "grid"): lambda part: part.geometry,
    (Grid, "variables"): lambda grid: grid.names,
    (Grid, "coordinates"): lambda grid: list(grid.coordinates.items()),
    (Ring, "variables"): lambda ring: ring.names,
    (Ring, "size"): lambda ring: ring.shape[0],
    (Ring, "spacing"): lambda ring: ring.spacing[0],
    (Points, "locations"): lambda points: points.sites,
    (PeriodicPoints, "locations"): lambda points: points.sites,
    (Sphere, "latitude"): lambda sphere: sphere.sites[:, 0],
    (Sphere, "longitude"): lambda sphere: sphere.sites[:, 1],
}


def save_covariance(covariance: Covariance, path: str | os.PathLike[str]) -> None:
    """Write a built-in covariance with its geometry. A failure leaves any earlier file whole."""
    storage.write(path, _KIND, _VERSION, _encoded(require_covariance("covariance", covariance), "covariance"))


def load_covariance(path: str | os.PathLike[str]) -> Covariance:
    """Read what `save_covariance` wrote, onto the CPU, with trainable settings trainable. No code is run."""
    payload = storage.read(path, _KIND, _VERSION)
    try:
        return require_covariance("its content", _decoded(payload))
    except (AttributeError, KeyError, TypeError, ValueError, RuntimeError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{path} holds no valid covariance ({cause}): save it again") from error


def _encoded(value: Any, where: str) -> Any:
    if isinstance(value, nn.Parameter):
        return {"type": "parameter", "data": _encoded(value.detach(), where), "trained": value.requires_grad}
    if isinstance(value, Tensor):
        return value.detach().cpu().clone(memory_format=torch.contiguous_format)
    if isinstance(value, (np.ndarray, np.generic)):
        return value.tolist()
    if value is None or isinstance(value, (int, float, str)):
        return value
    if isinstance(value, (list, tuple, nn.ModuleList)):
        return [_encoded(entry, where) for entry in value]
    kind = type(value)
    if kind not in _NAMES or (isinstance(value, Geometry) and value.unlocated):
        raise InputError(
            f"{where} is a {kind.__name__}, and a file holds no code: build it again in your program "
            "and save its state_dict(), or save Dense(covariance.dense())"
        )
    encoded = {"type": _NAMES[kind]}
    for name in _TYPES[_NAMES[kind]][1].split():
        argument = _SOURCES[kind, name](value) if (kind, name) in _SOURCES else getattr(value, name, None)
        if argument is not None:
            encoded[name] = _encoded(argument, f"{where}.{name}")
    return encoded


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return [_decoded(entry) for entry in value]
    if not isinstance(value, dict):
        return value
    arguments = {name: _decoded(entry) for name, entry in value.items() if name != "type"}
    if value["type"] == "parameter":
        return nn.Parameter(arguments["data"], arguments["trained"])
    if value["type"] not in _TYPES:
        raise InputError(f"the type {value['type']!r} is unknown to this version of torchda")
    kind = _TYPES[value["type"]][0]
    if kind is Positive:
        setting = Positive(arguments["log_value"].exp())
        setting.log_value = arguments["log_value"]
        return setting
    if "coordinates" in arguments:
        arguments["coordinates"] = dict(arguments["coordinates"])
    if kind is BlockDiagonal:
        return BlockDiagonal(*arguments["blocks"], sizes=arguments["sizes"])
    return Sum(*arguments["terms"]) if kind is Sum else kind(**arguments)
