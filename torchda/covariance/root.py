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

_SINGULAR_OR_SUM = "a covariance that is singular or a sum"


class Root(NamedTuple):
    """The covariance `rowsᵀ rows + slack`.

    A root has no derivative where a variance leaves zero. The `slack` `(..., n, n)` is zero, and carries that
    derivative. It is right to first order only, and None unless a singular covariance needs a gradient.
    """

    rows: Tensor
    slack: Tensor | None = None

    @classmethod
    def of(cls, covariance: Covariance, x: Tensor) -> "Root":
        """The root of a covariance, with the batch shape, dtype and device of `x` `(..., n)`."""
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
                # A term of a sum may be singular.
                has_sum = any(isinstance(part, Sum) for part in covariance.modules())
                if has_sum or not linalg.is_definite(matrix, torch.finfo(x.dtype).eps ** 0.5).all():
                    slack = _keep_only_derivative(matrix - rows.mT @ rows)
        if rows.shape[:-2] != x.shape[:-1]:
            rows = rows.expand(*np.broadcast_shapes(rows.shape[:-2], x.shape[:-1]), -1, -1)
        return cls(rows.to(x), None if slack is None else slack.to(x))

    def times(self, matrix: Tensor) -> "Root":
        """The covariance of `x @ matrix`."""
        return Root(self.rows @ matrix, None if self.slack is None else matrix.mT @ self.slack @ matrix)

    def scaled(self, factor: Tensor | None) -> "Root":
        """This covariance with its standard deviations multiplied by `factor` `(..., 1, 1)`."""
        if factor is None:
            return self
        return Root(self.rows * factor, None if self.slack is None else self.slack * factor.square())

    def weighted(self, weight: Tensor) -> "Root":
        """This covariance with its variances multiplied by `weight` `(..., 1, 1)`, which may be zero."""
        part = self.scaled(linalg.safe_sqrt(weight))
        if not is_tracked(weight):
            return part
        if (weight == 0).any():
            weight = refuse_second_derivative(weight.where(weight == 0, 0), _SINGULAR_OR_SUM)
        else:
            weight = 0 * weight
        return Root(part.rows, _add_optional(part.slack, weight * self.matrix()))

    def plus(self, other: "Root | None") -> "Root":
        """The sum of two covariances, by stacking their rows."""
        if other is None:
            return self
        return Root(linalg.concatenate([self.rows, other.rows], -2), _add_optional(self.slack, other.slack))

    def compressed(self) -> "Root":
        """An equal covariance with at most `n` rows."""
        return Root(linalg.compress_rows(self.rows), self.slack)

    def matrix(self) -> Tensor:
        matrix = self.rows.mT @ self.rows
        return linalg.symmetrise(matrix if self.slack is None else matrix + self.slack)

    def dense(self) -> Dense:
        """The covariance as a `Dense` that remembers this factor."""
        return build_unchecked(Dense, self.matrix(), self)

    def low_rank(self) -> LowRank:
        return build_unchecked(LowRank, self.rows, None if self.slack is None else self)


def _keep_only_derivative(value: Tensor) -> Tensor:
    """Zeros that carry the first derivative of `value`."""
    return refuse_second_derivative(value - value.detach(), _SINGULAR_OR_SUM)


def _add_optional(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    if first is None:
        return second
    return first if second is None else first + second
