"""Separable covariances."""

from collections.abc import Callable

from torch import Tensor

from torchda.covariance.base import (
    Covariance,
    compute_variances,
    is_independent,
    require_covariance,
    require_size,
)
from torchda.errors import InputError
from torchda.runtime.cache import compute_cached


class Kronecker(Covariance):
    r"""The product :math:`A \otimes B`, for a state that is a flattened `(A.size, B.size)` array.

    For a state of several variables, `A` is the covariance between variables or levels, and `B` the
    correlation between sites.
    """

    def __init__(self, A: Covariance, B: Covariance) -> None:
        super().__init__()
        self.A, self.B = require_covariance("A", A), require_covariance("B", B)
        if A.size is None or B.size is None:
            raise InputError(
                "a factor of the Kronecker product fits any size: give it one value per variable"
            )
        self._sizes = A.size, B.size

    @property
    def size(self) -> int:
        return self._sizes[0] * self._sizes[1]

    @property
    def _independent(self) -> bool:
        return is_independent(self.A) and is_independent(self.B)

    def control_size(self, size: int) -> int:
        return self.A.control_size(self._sizes[0]) * self.B.control_size(self._sizes[1])

    def sqrt(self, v: Tensor) -> Tensor:
        return self._apply_factors(self.A.sqrt, self.B.sqrt, v, self.A.control_size(self._sizes[0]))

    def sqrt_adjoint(self, x: Tensor) -> Tensor:
        require_size(self, "Kronecker", x.shape[-1])
        return self._apply_factors(self.A.sqrt_adjoint, self.B.sqrt_adjoint, x, self._sizes[0])

    def forward(self, x: Tensor) -> Tensor:
        require_size(self, "Kronecker", x.shape[-1])
        return self._apply_factors(self.A, self.B, x, self._sizes[0])

    def _apply_factors(
        self, a: Callable[..., Tensor], b: Callable[..., Tensor], x: Tensor, rows: int
    ) -> Tensor:
        """Apply `a` along the first axis of `x` as a `(rows, columns)` array, and `b` along the second."""
        # The axis that a factor leaves alone goes before the batch.
        missing = len(compute_cached(self, "batch", lambda: self.batch_shape)) + 1 - x.ndim
        x = x[(None,) * missing].unflatten(-1, (rows, -1)).movedim(-2, 0)
        return a(b(x).transpose(0, -1)).movedim(0, -1).flatten(-2)

    def _diagonal(self, x: Tensor) -> Tensor:
        a = compute_variances(self.A, x.new_empty(self._sizes[0]))
        b = compute_variances(self.B, x.new_empty(self._sizes[1]))
        return (a.unsqueeze(-1) * b.unsqueeze(-2)).flatten(-2)
