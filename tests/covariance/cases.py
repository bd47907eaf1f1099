"""Every covariance, built from a scale that is a number or a batch `(..., 1)`, with its matrix by formula."""

import numpy as np
import torch

import torchda as da
from tests.support import eye, normal, spd, tensor
from torchda.covariance.balanced import Balanced
from torchda.covariance.convolution import Convolution, Taper
from torchda.covariance.diffusion import Diffusion
from torchda.covariance.kronecker import Kronecker
from torchda.covariance.spectral import Spectral
from torchda.covariance.stream_function import StreamFunctionCovariance
from torchda.localization.geometry import measure_distance

TORUS = da.Grid((4, 5), periodic=True, spacing=(1.0, 0.8), variables=2)
CHANNEL = da.Grid((4, 3), periodic=(False, True), spacing=(1.0, 0.7), variables=2)
POINTS = da.Points(2 * normal(19, 2), variables=2)
SPHERE = da.Sphere(tensor([-50, 0, 40])[:, None], tensor([0, 70, 170, 300]), radius=2.0)
LAYERS = da.Ring(5, variables=4)


def own(s, axes):
    """A scale `(..., 1)` as the factor of a setting with this many axes."""
    return s[..., 0][(..., *(None,) * axes)]


def slope(h):
    return h.roll(-1, -1) - h.roll(1, -1)


def layered(s, geometry=LAYERS, **parts):
    kind = Spectral if geometry is LAYERS else Convolution
    horizontal = kind(geometry, std=[1.0, 0.5, 2.0, 0.7], length=0.5 * s)
    return Balanced(geometry, horizontal, vertical=own(s, 3) * normal(2, 2, 2), **parts)


def staggered():
    modes = [normal(2, 2), normal(2, 1), normal(2, 2), normal(2, 1), normal(1, 1)]
    lengths = [[2.0, 1.0], [1.5], [0.3, 40.0], [1.0], [2.0]]
    maps = (0.1 * normal(2, 4)).exp(), (0.1 * normal(3, 3)).exp()
    return StreamFunctionCovariance(modes, lengths, [0.3, -0.2], normal(2, 2), normal(2), (2, 3), 1.5, *maps)


CASES = {
    "diagonal": lambda s: da.Diagonal(std=s * tensor([1, 2, 3])),
    "dense": lambda s: da.Dense(own(s, 2) * spd(4)),
    "low_rank": lambda s: da.LowRank(own(s, 2) * normal(2, 5)),
    "scaled": lambda s: da.Scaled(da.Dense(spd(4)), s[..., 0]),
    "sum": lambda s: da.Diagonal(variance=s) + da.LowRank(normal(2, 5)),
    "spectrum": lambda s: Spectral(TORUS, spectrum=own(s, 3) * normal(2, 4, 5).exp()),
    "spectral": lambda s: Spectral(TORUS, std=s * tensor([1, 2]), length=0.4 * s, correlation="matern32"),
    "spectral_local": lambda s: Spectral(da.Ring(9), std=normal(9).exp(), length=0.6 * s),
    "diffusion": lambda s: Diffusion(CHANNEL, std=normal(24).exp(), length=s * tensor([1, 2])),
    "convolution": lambda s: Convolution(POINTS, std=s, length=s * tensor([0.5, 1])),
    "sphere": lambda s: Convolution(SPHERE, std=s, length=1.5),
    "taper_ring": lambda s: Taper(da.Ring(11), s[..., 0]),
    "taper_grid": lambda s: Taper(CHANNEL, 0.4 * s[..., 0]),
    "taper_points": lambda s: Taper(POINTS, s[..., 0]),
    "kronecker": lambda s: Kronecker(da.LowRank(normal(2, 3)), Spectral(da.Ring(5), std=s, length=0.5)),
    "regression": lambda s: layered(s, da.Points(normal(5), variables=4), regression=normal(4, 4).tril(-1)),
    "kernels": lambda s: layered(s, kernels=own(s, 3) * normal(4, 4, 5)),
    "function": lambda s: layered(s, balance=slope, leading=2),
    "operator": lambda s: layered(s, balance=lambda x: x + slope(x), leading=None),
    "stream_function": lambda s: da.Scaled(staggered(), s[..., 0]),
}


def distances(geometry):
    return measure_distance(geometry, geometry.sites[:, None], geometry.sites)


def laplacian(grid):
    total = np.zeros((1, 1))
    for n, wraps, step in zip(grid.shape, grid.periodic, grid.spacing, strict=True):
        difference = (np.roll(np.eye(n), 1, 1) - np.eye(n))[: n if wraps else n - 1] / step
        total = np.kron(total, np.eye(n)) - np.kron(eye(len(total)), difference.T @ difference)
    return torch.from_numpy(total)
