"""What the built-in models have in common."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchda.errors import InputError
from torchda.localization.geometry import Geometry
from torchda.numerics.random import draw
from torchda.settings import Part


class Model(Part):
    """A model of a state of `size` variables. Its parameters broadcast over the experiments.

    Attributes:
        size: The length of the state.
        geometry: Where its variables lie, if distances between them make sense.
    """

    def __init__(self, size: int, geometry: Geometry | None = None) -> None:
        super().__init__()
        self.size = size
        self.geometry: Any = geometry

    def initial_state(
        self,
        batch_shape: Sequence[int] = (),
        *,
        generator: torch.Generator | None = None,
        dtype: torch.dtype = torch.float64,
        device: torch.device | str = "cpu",
    ) -> Tensor:
        """Random states `(*batch_shape, size)` to start a run from. They are not yet on the attractor."""
        return self._start(
            draw(generator, torch.empty(0, dtype=dtype, device=device), batch_shape, self.size)
        )

    def _start(self, noise: Tensor) -> Tensor:
        """Turn standard normal `noise` `(..., size)` into initial states."""
        return noise


def require_state(model: Model, x: Tensor) -> None:
    """Refuse a state whose last axis is not the model's size."""
    if x.shape[-1] != model.size:
        raise InputError(
            f"the state has {x.shape[-1]} variables and {type(model).__name__} has size={model.size}: "
            "make them agree"
        )
