"""Homogeneous covariances on periodic grids."""

from typing import Any

import torch
from torch import Tensor

from torchda.covariance.entries import tabulate_by_lag
from torchda.covariance.spatial import (
    CORRELATIONS,
    Spatial,
    apply_spectral_filter,
    compute_lags,
    compute_spectral_root,
    compute_unit_spectrum,
    expand_over_grid,
    is_periodic,
    list_spatial_axes,
    read_in_float64,
    read_per_variable,
    set_scales,
    split_into_fields,
)
from torchda.errors import InputError
from torchda.localization.grid import Grid
from torchda.numerics.optimization.preconditioners import Blocks
from torchda.runtime.cache import compute_cached
from torchda.settings import PerCycle, Setting, check_choice


class Spectral(Spatial):
    r"""A covariance that is diagonal in Fourier space, with independent variables.

    .. math:: U = \Sigma F^{-1} \Lambda^{1/2} F

    Give either `spectrum`, or `std` and `length`. A correlation that is not positive definite on the grid
    has its negative eigenvalues set to zero, and keeps the stated `std`.

    Args:
        grid: Periodic along every axis.
        spectrum: The eigenvalues :math:`\Lambda` in the order of `torch.fft.fftn`, of shape `grid.shape` or
            `(..., variables or 1, *grid.shape)`. Their mean is the variance. Opposite wavenumbers are averaged.
        std: :math:`\Sigma`: a number, `(..., 1)`, `(..., variables)` or `(..., n)`.
        length: :math:`L`, in the units of the grid: a number, `(..., 1)` or `(..., variables)`.
        correlation: `"gaussian"`, :math:`\exp(-r^2 / 2 L^2)`; `"matern12"`, `"matern32"` or `"matern52"`,
            of :math:`\sqrt{2 \nu} r / L`; or `"gaspari_cohn"`, with the half-width :math:`\sqrt{10 / 3} L`
            that gives it the Gaussian's curvature.
    """

    geometry: Grid
    spectrum: Any

    def __init__(
        self,
        grid: Grid,
        *,
        spectrum: Setting | None = None,
        std: Setting | None = None,
        length: Setting | None = None,
        correlation: str = "gaussian",
    ) -> None:
        if not is_periodic(grid):
            raise InputError(
                f"Spectral needs a periodic grid, and got {grid!r}: use Diffusion or Convolution"
            )
        if not (spectrum is not None) == (std is None) == (length is None):
            raise InputError("Spectral needs either spectrum=, or both std= and length=")
        super().__init__(grid)
        check_choice("correlation", correlation, CORRELATIONS)
        self.correlation = correlation if spectrum is None else None
        self.register_setting("spectrum", spectrum, "non-negative", dims=len(grid.shape) + 1)
        set_scales(self, std, length)
        if spectrum is not None and not isinstance(spectrum, PerCycle):
            self._compute_eigenvalues()

    def sqrt(self, v: Tensor) -> Tensor:
        gain, _, std = self._get_factors(v)
        x = self._filter(v, gain)
        return x if std is None else x * std

    def sqrt_adjoint(self, x: Tensor) -> Tensor:
        gain, _, std = self._get_factors(x)
        return self._filter(x if std is None else split_into_fields(self, x).flatten(-2) * std, gain)

    def forward(self, x: Tensor) -> Tensor:
        _, power, std = self._get_factors(x)
        if std is None:
            return self._filter(x, power)
        return std * self._filter(split_into_fields(self, x).flatten(-2) * std, power)

    def _blocks(self, x: Tensor) -> Blocks:
        _, power, std = self._get_factors(x)
        blocks = tabulate_by_lag(power, self.geometry.shape, self.geometry.shape)
        if std is None:
            return blocks
        return lambda a, b: blocks(a, b) * std[..., a[..., None]] * std[..., b[:, None]]

    def _filter(self, x: Tensor, gain: Tensor) -> Tensor:
        shape = self.geometry.shape
        return apply_spectral_filter(split_into_fields(self, x, shape), gain, shape).flatten(-len(shape) - 1)

    def _get_factors(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """The gains of the root and of the product, and the std if it is not part of them."""

        def compute() -> tuple[Tensor, Tensor, Tensor | None]:
            values, std = self._compute_eigenvalues(), None
            gain, power = compute_spectral_root(values), values[..., : values.shape[-1] // 2 + 1]
            if not is_homogeneous(self):
                std = read_per_variable(self, "std").flatten(-2).to(x)
            elif self.std is not None:
                scale = self._read_on_grid("std")
                gain, power = gain * scale, power * scale.square()
            return gain.to(x), power.to(x), std

        return compute_cached(self, ("factors", x.dtype, x.device), compute)

    def _read_on_grid(self, name: str) -> Tensor:
        """A setting with one value per variable, as `(..., variables or 1, 1, ..., 1)`."""
        return read_per_variable(self, name).unflatten(-1, (1,) * len(self.geometry.shape))

    def _compute_eigenvalues(self) -> Tensor:
        """The spectrum `(..., variables or 1, *grid.shape)`. That of a named correlation has unit variance."""
        grid, dims = self.geometry, list_spatial_axes(self.geometry.shape)
        if self.correlation is not None:
            z = compute_lags(grid.shape, grid.spacing) / self._read_on_grid("length")
            return compute_unit_spectrum(CORRELATIONS[self.correlation](z), dims)
        given = read_in_float64(self.spectrum)
        values = given.unsqueeze(0) if given.ndim == len(dims) else given
        if values.shape[-len(dims) - 1 :] not in ((1, *grid.shape), (grid.variables, *grid.shape)):
            raise InputError(
                f"spectrum has shape {tuple(given.shape)}: give {grid.shape}, or end it in "
                f"{(grid.variables, *grid.shape)} with experiments before"
            )
        return (values + torch.roll(values.flip(dims), (1,) * len(dims), dims)) / 2

    def _diagonal(self, x: Tensor) -> Tensor:
        if self.spectrum is None:
            return super()._diagonal(x)
        return expand_over_grid(
            self, self._compute_eigenvalues().flatten(-len(self.geometry.shape)).mean(-1, True).to(x)
        )


def is_homogeneous(part: Spectral) -> bool:
    """Whether each variable has the same std at every site."""
    return part.std is None or read_per_variable(part, "std").shape[-1] == 1
