"""Weights that fall from one to zero with distance, as functions of distance over the radius."""

from collections.abc import Callable

import torch
from torch import Tensor


def gaspari_cohn(z: Tensor) -> Tensor:
    """The fifth-order function of Gaspari and Cohn (1999), zero from `z = 2`."""
    near, far = z.clamp(max=1), z.clamp(1, 2)
    inner = 1 + near.square() * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    outer = (2 - far).square().square() * (far * (2 * far + 4) - 1) / (24 * far)
    return torch.where(z <= 1, inner, outer)


def gaussian_taper(z: Tensor) -> Tensor:
    """The Gaussian that has the Gaspari–Cohn function's curvature at zero, cut off at `z = 3`."""
    return torch.exp(-5 / 3 * z.square()) * (z < 3)


def boxcar(z: Tensor) -> Tensor:
    """One up to `z = 1`, and zero beyond."""
    return (z <= 1).to(z.dtype)


# Each taper, and its support in radii.
TAPERS: dict[str, tuple[Callable[[Tensor], Tensor], float]] = {
    "gaspari_cohn": (gaspari_cohn, 2.0),
    "gaussian": (gaussian_taper, 3.0),
    "boxcar": (boxcar, 1.0),
}
