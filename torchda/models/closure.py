"""A physical model with a learned correction."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchda.errors import InputError
from torchda.localization.grid import Grid
from torchda.networks.periodic import PeriodicConv, as_fields, seed_locally
from torchda.runtime.user_code import call_user_function
from torchda.settings import Part, check_constant, check_integer


class Corrected(Part):
    """The tendency `physics(x) + correction(x)`.

    Args:
        physics: A tendency. Its `size`, `geometry` and `initial_state` are passed on.
        correction: Any module `(..., n) -> (..., n)`. By default a network that sees the `reach` nearest points on
            each side, on the periodic grid of `physics`. It starts at zero, and computes in its own dtype.
        reach: See above.
        channels: Of the network's two hidden layers. With none, the correction is linear.
        scale: A typical size of the state.
        seed: Of the untrained network.
    """

    def __init__(
        self,
        physics: Any,
        correction: Callable[[Tensor], Tensor] | None = None,
        *,
        reach: int = 2,
        channels: int = 24,
        scale: float = 4.0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.physics = physics
        self.size = getattr(physics, "size", None)
        self.geometry = getattr(physics, "geometry", None)
        self.correction = correction or _Stencil(
            self.geometry,
            check_integer("reach", reach, 0),
            check_integer("channels", channels, 0),
            check_constant("scale", scale, "positive"),
            seed,
        )

    def forward(self, x: Tensor) -> Tensor:
        physics = call_user_function("physics", self.physics, x)
        return physics + call_user_function("correction", self.correction, x)

    def initial_state(self, *args: Any, **options: Any) -> Tensor:
        """The initial state of the physical model."""
        return self.physics.initial_state(*args, **options)


class _Stencil(nn.Module):
    """The default correction: a small convolutional network on a periodic grid, which starts at zero."""

    def __init__(self, grid: Any, reach: int, channels: int, scale: float, seed: int) -> None:
        super().__init__()
        if not isinstance(grid, Grid) or not all(grid.periodic) or len(grid.shape) > 3:
            raise InputError("the default correction needs a model on a periodic grid: give correction=")
        self.shape, self.scale, dims, variables = grid.shape, scale, len(grid.shape), grid.variables
        with seed_locally(seed):
            self.layers = nn.Sequential(
                PeriodicConv(
                    dims, variables, channels or variables, 2 * reach + 1, gain=float(bool(channels))
                )
            )
            if channels:
                hidden = PeriodicConv(dims, channels, channels, 1)
                last = PeriodicConv(dims, channels, variables, 1, gain=0.0)
                self.layers.extend(nn.Sequential(nn.SiLU(), hidden, nn.SiLU(), last))

    def forward(self, x: Tensor) -> Tensor:
        # Bounded, so that a member far from the training data cannot be driven further.
        fields = as_fields([torch.clamp(x / self.scale, -5, 5)], self.shape, self.layers)
        return self.layers(fields).reshape(x.shape).to(x)
