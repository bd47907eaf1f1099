"""Covariances of independent parts of a state."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor, nn

from torchda.covariance.base import (
    Covariance,
    compute_variances,
    is_independent,
    require_covariance,
    require_size,
)
from torchda.errors import InputError
from torchda.numerics.linalg import concatenate
from torchda.settings import check_integer


class BlockDiagonal(Covariance):
    """One covariance for each consecutive part of the state. Give `sizes` if a block fits any size."""

    def __init__(self, *blocks: Covariance, sizes: Sequence[int] | None = None) -> None:
        super().__init__()
        self.blocks: Any = nn.ModuleList(require_covariance("a block", block, gaps=True) for block in blocks)
        block_sizes = [block.size for block in blocks] if sizes is None else sizes
        if not blocks or None in block_sizes or len(block_sizes) != len(blocks):
            raise InputError("BlockDiagonal cannot tell the sizes of its blocks: give sizes=, one for each")
        self.sizes = tuple(check_integer("sizes", size) for size in block_sizes)
        for block, size in zip(blocks, self.sizes, strict=True):
            require_size(block, "a block", size)

    @property
    def size(self) -> int:
        return sum(self.sizes)

    @property
    def _independent(self) -> bool:
        return all(is_independent(block) for block in self.blocks)

    def control_size(self, size: int) -> int:
        return sum(self._control_sizes)

    @property
    def _control_sizes(self) -> list[int]:
        return [block.control_size(size) for block, size in zip(self.blocks, self.sizes, strict=True)]

    def _map_blocks(
        self, function: Callable[[Covariance, Tensor], Tensor], x: Tensor, sizes: Sequence[int]
    ) -> Tensor:
        """Split `x` into parts of these `sizes`, call `function(block, part)` on each, and concatenate."""
        parts = [function(*pair) for pair in zip(self.blocks, x.split(list(sizes), dim=-1), strict=True)]
        return concatenate(parts)

    def sqrt(self, v: Tensor) -> Tensor:
        return self._map_blocks(lambda block, part: block.sqrt(part), v, self._control_sizes)

    def sqrt_adjoint(self, x: Tensor) -> Tensor:
        return self._map_blocks(lambda block, part: block.sqrt_adjoint(part), x, self.sizes)

    def forward(self, x: Tensor) -> Tensor:
        return self._map_blocks(lambda block, part: block(part), x, self.sizes)

    def _diagonal(self, x: Tensor) -> Tensor:
        return self._map_blocks(lambda block, part: compute_variances(block, part), x, self.sizes)
