"""A covariance as a factor, in which small variances survive beside huge ones."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchda.covariance.base import Covariance, Sum, form_matrix, form_root_rows
from torchda.covariance.explicit import Dense, LowRank, build_unchecked, get_exact_root
from torchda.numerics import linalg
from torchda.numerics.autodiff.derivatives import refuse_second_derivative
from torchda.torch_internals import is_tracked

_SLACK = "a covariance that is singular or a sum"


class Root(NamedTuple):
    """The covariance `rowsᵀ rows + slack`.

    A root has no derivative where a variance leaves zero. The `slack` `(..., n, n)` is zero, and carries that
    derivative. It is right to first order only, and None unless a singular covariance needs a gradient.
    """

    rows: Tensor
    slack: Tensor | None = None

    @classmethod
    def of(cls, covariance: Covariance, x: Tensor) -> "Root":
        """With the batch shape, dtype and device of `x` `(..., n)`."""
        slack = None
        if (exact := get_exact_root(covariance)) is not None:
            rows, slack = exact
        elif isinstance(covariance, LowRank):
            rows = form_root_rows(covariance, x)
        else:
            rows = form_root_rows(covariance, x)
            # A large covariance of low rank must not become a matrix.
            if is_tracked(rows) and (rows.shape[-2] >= rows.shape[-1] or not rows.any()):
                matrix = form_matrix(covariance, x)
                summed = any(
                    isinstance(part, Sum) for part in covariance.modules()
                )  # A term may be singular.
                if summed or not linalg.is_definite(matrix, torch.finfo(x.dtype).eps ** 0.5).all():
                    slack = _derivative(matrix - rows.mT @ rows)
        if rows.shape[:-2] != x.shape[:-1]:
            rows = rows.expand(*np.broadcast_shapes(rows.shape[:-2], x.shape[:-1]), -1, -1)
        return cls(rows.to(x), None if slack is None else slack.to(x))

    def times(self, matrix: Tensor) -> "Root":
        """The covariance of `x @ matrix`."""
        return Root(self.rows @ matrix, None if self.slack is None else matrix.mT @ self.slack @ matrix)

    def scaled(self, factor: Tensor | None) -> "Root":
        """With its standard deviations multiplied by `factor` `(..., 1, 1)`."""
        if factor is None:
            return self
        return Root(self.rows * factor, None if self.slack is None else self.slack * factor.square())

    def share(self, weight: Tensor) -> "Root":
        """With its variances multiplied by `weight` `(..., 1, 1)`, which may be zero."""
        part = self.scaled(linalg.safe_sqrt(weight))
        if not is_tracked(weight):
            return part
        weight = (
            refuse_second_derivative(weight.where(weight == 0, 0), _SLACK)
            if (weight == 0).any()
            else 0 * weight
        )
        return Root(part.rows, _added(part.slack, weight * self.matrix()))

    def plus(self, other: "Root | None") -> "Root":
        if other is None:
            return self
        return Root(linalg.concatenate([self.rows, other.rows], -2), _added(self.slack, other.slack))

    def compressed(self) -> "Root":
        return Root(linalg.compress_rows(self.rows), self.slack)

    def matrix(self) -> Tensor:
        matrix = self.rows.mT @ self.rows
        return linalg.symmetrise(matrix if self.slack is None else matrix + self.slack)

    def dense(self) -> Dense:
        """As a `Dense` that remembers this factor."""
        return build_unchecked(Dense, self.matrix(), self)

    def low_rank(self) -> LowRank:
        return build_unchecked(LowRank, self.rows, None if self.slack is None else self)


def _derivative(value: Tensor) -> Tensor:
    return refuse_second_derivative(value - value.detach(), _SLACK)


def _added(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    return second if first is None else first if second is None else first + second
