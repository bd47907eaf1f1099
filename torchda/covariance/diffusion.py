"""Correlations made by implicit diffusion on grids with boundaries."""

import math

import torch
from torch import Tensor

from torchda.covariance.coast import CoastalDiffusion
from torchda.covariance.spatial import (
    Spatial,
    apply_spectral_filter,
    crop,
    expand_over_grid,
    list_spatial_axes,
    read_per_variable,
    set_scales,
    split_into_fields,
)
from torchda.errors import InputError
from torchda.localization.grid import Grid
from torchda.numerics.linalg import replace_zeros
from torchda.runtime.cache import compute_cached
from torchda.settings import Setting, check_integer


class Diffusion(Spatial):
    r"""Implicit diffusion without flux through the boundaries (Mirouze and Weaver, 2010), per variable.

    .. math:: U = \Sigma N (I - \kappa \nabla^2)^{-M / 2}, \quad \kappa = L^2 / (2 M - d - 2)

    The steps are solved at once in the cosine basis of the finite-difference Laplacian, which also gives the
    normalisation :math:`N` exactly. Away from the boundaries the correlation is near a Matérn function of
    smoothness :math:`M - d / 2`, with the curvature of :math:`\exp(-r^2 / 2 L^2)` at zero.

    On a grid with a mask, the coast is a boundary too, so nothing is correlated across land. That takes a series of
    some ten steps of the Laplacian per cell of `length`, and a normalisation by probing, which is done once.

    Args:
        grid: Of :math:`d` axes, any of which may be periodic.
        std: :math:`\Sigma`: a number, `(..., 1)`, `(..., variables)` or `(..., n)`.
        length: :math:`L`, in the units of the grid: a number, `(..., 1)` or `(..., variables)`.
        steps: :math:`M`. More steps give a more Gaussian shape, at the same cost.
    """

    geometry: Grid

    def __init__(self, grid: Grid, *, std: Setting, length: Setting, steps: int = 4) -> None:
        if not isinstance(grid, Grid):
            raise InputError(f"Diffusion needs a Grid, and got {grid!r}: use Convolution")
        super().__init__(grid)
        self.steps = check_integer("steps", steps, count_dimensions(grid) // 2 + 2)
        set_scales(self, std, length)
        self._bounded_axes = [
            a for a, wraps in zip(list_spatial_axes(grid.shape), grid.periodic, strict=True) if not wraps
        ]
        self._mirrored_shape = tuple(
            n * (2 - wraps) for n, wraps in zip(grid.shape, grid.periodic, strict=True)
        )

    def sqrt(self, v: Tensor) -> Tensor:
        gain, scale = self._get_factors(v)
        return scale * self._diffuse(v, gain)

    def sqrt_adjoint(self, x: Tensor) -> Tensor:
        gain, scale = self._get_factors(x)
        return self._diffuse(scale * split_into_fields(self, x).flatten(-2), gain)

    def _diagonal(self, x: Tensor) -> Tensor:
        variances, wet = super()._diagonal(x), self.geometry.wet
        return variances if wet is None else variances * wet.to(x)

    def _diffuse(self, x: Tensor, gain: Tensor | CoastalDiffusion) -> Tensor:
        shape = self.geometry.shape
        fields = split_into_fields(self, x, shape)
        if isinstance(gain, CoastalDiffusion):
            return gain(fields).flatten(-len(shape) - 1)
        for axis in self._bounded_axes:
            fields = torch.cat([fields, fields.flip(axis)], dim=axis)
        return crop(apply_spectral_filter(fields, gain, self._mirrored_shape), shape).flatten(-len(shape) - 1)

    def _get_factors(self, x: Tensor) -> tuple[Tensor | CoastalDiffusion, Tensor]:
        """The cached diffusion (a spectral gain, unless the grid is masked), and the std times the normalisation."""

        def compute() -> tuple[Tensor | CoastalDiffusion, Tensor]:
            grid = self.geometry
            laplacian = torch.zeros((), dtype=torch.float64, device="cpu")
            for n, step in zip(self._mirrored_shape, grid.spacing, strict=True):
                angle = torch.arange(n, dtype=torch.float64, device="cpu") * (math.pi / n)
                laplacian = laplacian.unsqueeze(-1) + (2 * angle.sin() / step).square()
            length = read_per_variable(self, "length").unflatten(-1, (1,) * len(grid.shape))
            kappa = length.square() / (2 * self.steps - count_dimensions(grid) - 2)
            if grid.wet is not None:
                coastal = CoastalDiffusion(grid, kappa, self.steps / 2, x)
                norms = replace_zeros(coastal.variances().flatten(-len(grid.shape))).rsqrt()
                return coastal, expand_over_grid(self, read_per_variable(self, "std").to(x) * norms)
            gain = (1 + kappa * laplacian[..., : self._mirrored_shape[-1] // 2 + 1]) ** (-self.steps / 2)
            # A point's variance is the response to itself and to its mirror images.
            variance = torch.fft.irfftn(gain.square(), self._mirrored_shape)
            for axis, n in zip(list_spatial_axes(grid.shape), grid.shape, strict=True):
                index = torch.arange(n, device="cpu")
                direct = variance.index_select(axis, 0 * index)
                variance = (
                    direct + variance.index_select(axis, 2 * index + 1)
                    if axis in self._bounded_axes
                    else direct
                )
            scale = read_per_variable(self, "std") * variance.flatten(-len(grid.shape)).rsqrt()
            return gain.to(x), expand_over_grid(self, scale).to(x)

        return compute_cached(self, ("factors", x.dtype, x.device), compute)


def count_dimensions(grid: Grid) -> int:
    """The number of axes that have more than one point."""
    return sum(n > 1 for n in grid.shape)
