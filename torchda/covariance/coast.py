"""Diffusion on a masked grid, where no Fourier basis is left to solve it in."""

import math

import torch
from torch import Tensor

from torchda.localization.grid import Grid

_ACCURACY = 1e-7
# Probes this many diffusion lengths apart overlap by less than a thousandth.
_PROBE_SPACING = 12
_PROBE_VALUES = 2**19


class CoastalDiffusion:
    """(I − κ ∇²)^(−`power`) on fields `(..., variables, *shape)`, with no flux into masked cells or through walls.

    It is a Chebyshev series in the five-point Laplacian, and so is symmetric and cannot cross land.

    Args:
        kappa: `(..., variables or 1, *ones)`, in float64 on the CPU.
    """

    def __init__(self, grid: Grid, kappa: Tensor, power: float, x: Tensor) -> None:
        assert grid.mask is not None
        self.grid, self.max_length = grid, float(kappa.detach().max()) ** 0.5
        self.wet, self.links, max_eigenvalue = grid.mask.to(x), {}, sum(4 / step**2 for step in grid.spacing)
        for axis in range(-len(grid.shape), 0):
            link = self.wet * self.wet.roll(-1, axis) * (4 / (max_eigenvalue * grid.spacing[axis] ** 2))
            if not grid.periodic[axis]:
                link.select(axis, -1).zero_()
            self.links[axis] = link
        count = math.ceil(-math.log(_ACCURACY) * (1 + self.max_length**2 * max_eigenvalue) ** 0.5 / 1.7) + 2
        angles = math.pi * torch.arange(0.5, 2 * count, dtype=torch.float64, device="cpu") / (2 * count)
        values = (1 + kappa.unsqueeze(-1) * max_eigenvalue * (angles.cos() + 1) / 2) ** -power
        basis = (angles[:, None] * torch.arange(count, device="cpu")).cos()
        self.series = (values @ basis / count).to(x).unbind(-1)

    def __call__(self, fields: Tensor) -> Tensor:
        before = fields * self.wet
        term = self._apply_shifted_laplacian(before) / 2
        total = self.series[0] / 2 * before + self.series[1] * term
        for factor in self.series[2:]:
            before, term = term, self._apply_shifted_laplacian(term) - before
            total = total.addcmul(factor, term)
        return total

    def variances(self) -> Tensor:
        """The squared norm of each row, from lattices of impulses too far apart to meet."""
        grid, colour, count = self.grid, torch.zeros((), dtype=torch.long, device=self.wet.device), 1
        for length, step in zip(grid.shape, grid.spacing, strict=True):
            apart = min(length, math.ceil(_PROBE_SPACING * self.max_length / step) + 3)
            # Blocks of at least that length, which also keeps impulses apart around a periodic axis.
            index, blocks = torch.arange(length, device=colour.device), length // apart
            within = index - (-(-(index * blocks // length) * length // blocks))
            longest_block = -(-length // blocks)
            colour, count = colour.unsqueeze(-1) * longest_block + within, count * longest_block
        total, lead = self.wet.new_zeros(()), (1,) * self.series[0].ndim
        step = max(1, _PROBE_VALUES // self.wet.numel())
        for colours in torch.arange(count, device=colour.device).split(step):
            total = total + self((colours.reshape(-1, *lead) == colour).to(self.wet)).square().sum(0)
        return total

    def _apply_shifted_laplacian(self, x: Tensor) -> Tensor:
        """Twice the negative Laplacian, with its spectrum moved to between −1 and 1, times `x`."""
        result = -2 * x
        for axis, link in self.links.items():
            flux = link * (x - x.roll(-1, axis))
            result = result + flux - flux.roll(1, axis)
        return result
