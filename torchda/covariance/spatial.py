"""What the covariances over a geometry share."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchda.covariance.base import Covariance, require_size
from torchda.errors import InputError
from torchda.localization.geometry import Geometry
from torchda.localization.grid import Grid
from torchda.localization.tapers import gaspari_cohn
from torchda.numerics import linalg
from torchda.settings import PerCycle, Setting, read_current

# Functions of the distance over the length scale.
CORRELATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "gaussian": lambda z: torch.exp(-z.square() / 2),
    "matern12": lambda z: torch.exp(-z),
    "matern32": lambda z: (1 + 3**0.5 * z) * torch.exp(-(3**0.5) * z),
    "matern52": lambda z: (1 + 5**0.5 * z + 5 / 3 * z.square()) * torch.exp(-(5**0.5) * z),
    "gaspari_cohn": lambda z: gaspari_cohn(z * math.sqrt(0.3)),
}


class Spatial(Covariance):
    """A covariance of the variables of a geometry, which it handles as `(..., variables, sites)`."""

    std: Any
    length: Any

    def __init__(self, geometry: Geometry) -> None:
        super().__init__()
        self.geometry = require_geometry(geometry)
        if geometry.unlocated:
            raise InputError("the geometry has global parameters: give that of the located variables")

    @property
    def size(self) -> int:
        return self.geometry.size

    def _diagonal(self, x: Tensor) -> Tensor:
        return expand_over_grid(self, read_per_variable(self, "std").square().to(x))


def set_scales(part: Spatial, std: Setting | None, length: Setting | None) -> None:
    """Register the settings `std` and `length`, and check their shapes against the geometry."""
    part.register_setting("std", std, "non-negative", dims=1)
    part.register_setting("length", length, "positive", dims=1)
    for name in ("std", "length"):
        if getattr(part, name) is not None and not isinstance(getattr(part, name), PerCycle):
            read_per_variable(part, name)


def read_per_variable(part: Spatial, name: str) -> Tensor:
    """A setting as `(..., variables or 1, sites or 1)`, in float64 on the CPU."""
    value, variables = torch.atleast_1d(read_in_float64(getattr(part, name))), part.geometry.variables
    if value.shape[-1] in (1, variables):
        return value.unsqueeze(-1)
    if name == "std" and value.shape[-1] == part.size:
        return value.unflatten(-1, (variables, -1))
    counts = sorted({1, variables, part.size if name == "std" else 1})
    raise InputError(
        f"{name} has shape {tuple(value.shape)}: give {' or '.join(map(str, counts))} on the last axis, "
        "and experiments before it"
    )


def split_into_fields(part: Spatial, x: Tensor, shape: Sequence[int] = (-1,)) -> Tensor:
    """States as fields, `(..., n) -> (..., variables, *shape)`."""
    if x.shape[-1] != part.size:
        require_size(part, type(part).__name__, x.shape[-1])
    return x.unflatten(-1, (part.geometry.variables, *shape))


def expand_over_grid(part: Spatial, values: Tensor) -> Tensor:
    """Broadcast values to a state with every batch dimension, `(..., variables or 1, sites or 1) -> (..., n)`."""
    variables = part.geometry.variables
    return values.expand(*part.batch_shape, variables, part.size // variables).flatten(-2)


def read_in_float64(setting: Any) -> Tensor:
    """A setting in float64 on the CPU, where factors are prepared whatever the dtype of the state."""
    return read_current(setting).to("cpu", torch.float64)


def require_geometry(geometry: object) -> Geometry:
    if not isinstance(geometry, Geometry):
        raise InputError(f"geometry={geometry!r} is not valid: give a Ring, Grid, Points or Sphere")
    return geometry


def is_periodic(geometry: object) -> bool:
    return isinstance(geometry, Grid) and all(geometry.periodic)


def list_spatial_axes(shape: Sequence[int]) -> tuple[int, ...]:
    """The negative indices of the last `len(shape)` axes."""
    return tuple(range(-len(shape), 0))


def compute_lags(shape: Sequence[int], spacing: Sequence[float]) -> Tensor:
    """The distance of each point of a periodic grid from the first."""
    total = torch.zeros((), dtype=torch.float64, device="cpu")
    for length, step in zip(shape, spacing, strict=True):
        index = torch.arange(length, dtype=torch.float64, device="cpu")
        total = total.unsqueeze(-1) + (step * torch.minimum(index, length - index)).square()
    return total.sqrt()


def compute_unit_spectrum(correlation: Tensor, dims: tuple[int, ...]) -> Tensor:
    """The eigenvalues of a circulant matrix, clipped at zero and scaled to a unit diagonal."""
    values = torch.fft.fftn(correlation, dim=dims).real
    noise = values.detach().amax(dims, keepdim=True) * torch.finfo(values.dtype).eps
    values = values.masked_fill(values < noise, 0)
    return values / values.mean(dims, keepdim=True)


def compute_spectral_root(spectrum: Tensor) -> Tensor:
    """The square root of an even spectrum, at the wavenumbers of a real transform."""
    return linalg.safe_sqrt(spectrum[..., : spectrum.shape[-1] // 2 + 1])


def apply_spectral_filter(fields: Tensor, gain: Tensor, shape: Sequence[int]) -> Tensor:
    """Fields padded with zeros to `shape`, with each wavenumber multiplied by its `gain`."""
    # Older versions of MKL refuse a stride of zero: in the fields, and in a gradient, which `* 1` makes dense.
    fields = fields.contiguous()
    if len(shape) == 1:
        result = torch.fft.irfft(torch.fft.rfft(fields, shape[0]) * gain, shape[0])
    else:
        result = torch.fft.irfftn(torch.fft.rfftn(fields, shape) * gain, shape)
    return result * 1 if result.requires_grad else result


def crop(fields: Tensor, shape: Sequence[int]) -> Tensor:
    """The leading corner of the last axes, of this `shape`."""
    corner: tuple[Any, ...] = (..., *map(slice, shape))
    return fields[corner]
