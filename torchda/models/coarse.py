"""A model on a coarse grid, used as one on a fine grid."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchda.errors import InputError
from torchda.localization.grid import Grid
from torchda.observations.operators import Interpolate
from torchda.runtime.user_code import call_user_function
from torchda.settings import Part


class Coarsened(Part):
    """Restricts a state from the `fine` grid to the `coarse` one, runs `dynamics` there, and interpolates back.

    Both grids cover the same domain, so the coarse one has the larger `spacing`.
    """

    def __init__(self, dynamics: Callable[[Tensor], Tensor], fine: Grid, coarse: Grid) -> None:
        super().__init__()
        if (len(fine.shape), fine.variables) != (len(coarse.shape), coarse.variables):
            raise InputError(
                f"{fine} and {coarse} differ in axes or variables: give two resolutions of one grid"
            )
        variable = torch.arange(fine.size, device="cpu") // len(fine.sites)
        self.dynamics, self.prolong = dynamics, Interpolate(coarse, fine.locations, variable=variable)
        self._coarse_size = coarse.size

    def forward(self, x: Tensor) -> Tensor:
        # The interpolation's transpose, as a weighted mean: it does not alias the finest scales.
        indices, weights = self.prolong.indices.flatten().to(x.device), self.prolong.weights.to(x)
        sums = x.new_zeros(*x.shape[:-1], self._coarse_size).index_add(
            -1, indices, (x[..., None] * weights).flatten(-2)
        )
        coarse = sums / x.new_zeros(self._coarse_size).index_add(0, indices, weights.flatten())
        return self.prolong(call_user_function("dynamics", self.dynamics, coarse))
