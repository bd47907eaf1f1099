"""Covariances given by their entries or by their factor."""

from typing import Any

import torch
from torch import Tensor

from torchda.covariance.base import Covariance, refuse_gaps
from torchda.errors import InputError
from torchda.numerics import linalg
from torchda.runtime.cache import compute_cached
from torchda.settings import PerCycle, Setting, as_float, check_values, list_settings, read_current, read_like
from torchda.torch_internals import is_tracked, set_unchecked


class Diagonal(Covariance):
    """Independent errors, by their `std` or their `variance`.

    Either is a number, one value per variable `(n,)`, or batched as `(..., n)` or `(..., 1)`.
    In observation errors, an entry may be NaN where the value is not observed.
    """

    def __init__(self, *, std: Setting | None = None, variance: Setting | None = None) -> None:
        super().__init__()
        if (std is None) == (variance is None):
            raise InputError("Diagonal needs exactly one of std= and variance=")
        self._given = "std" if variance is None else "variance"
        self.register_setting(
            self._given, std if variance is None else variance, "non-negative or NaN", dims=1
        )
        value = getattr(self, self._given)
        if isinstance(value, Tensor) and value.ndim == 0:
            check_values(self._given, value, "non-negative")
        self._gappy = _may_have_gaps(value)

    @property
    def size(self) -> int | None:
        value = getattr(self, self._given)
        shape = () if isinstance(value, PerCycle) else read_current(value).shape
        return shape[-1] if shape and shape[-1] != 1 else None

    @property
    def _independent(self) -> bool:
        return True

    def sqrt(self, v: Tensor) -> Tensor:
        value = self._read_given(v)
        return v * (value if self._given == "std" else linalg.safe_sqrt(value))

    def sqrt_adjoint(self, x: Tensor) -> Tensor:
        return self.sqrt(x)

    def forward(self, x: Tensor) -> Tensor:
        return x * self._diagonal(x)

    def _diagonal(self, x: Tensor) -> Tensor:
        value = self._read_given(x)
        return (value.square() if self._given == "std" else value).expand(*value.shape[:-1], x.shape[-1])

    def _dense(self, x: Tensor) -> Tensor:
        return torch.diag_embed(self._diagonal(x))

    def _read_given(self, x: Tensor) -> Tensor:
        """The std or the variance, whichever was given, in the dtype and on the device of `x`."""
        refuse_gaps(self, self._given)
        return read_like(getattr(self, self._given), x)

    def _zeroed(self) -> dict[str, Tensor]:
        value = getattr(self, self._given)
        if not isinstance(value, Tensor) or not value.isnan().any():
            return {}
        return {self._given: value.masked_fill(value.isnan(), 0)}


class Dense(Covariance):
    """A symmetric, positive semi-definite `matrix` `(..., n, n)`.

    To train a full matrix, use `LowRank`, which stays a covariance whatever its factor becomes.
    In observation errors, the row and the column of a value that is not observed may be NaN.
    """

    matrix: Tensor

    def __init__(self, matrix: Setting) -> None:
        super().__init__()
        self.register_setting("matrix", matrix, "finite or NaN", dims=2)
        self._gappy = _may_have_gaps(self.matrix)
        if not isinstance(matrix, PerCycle):
            _check_matrix(read_current(self.matrix).detach())
        elif not callable(matrix.values):
            for entry in matrix.values:
                _check_matrix(as_float("matrix", entry).detach())

    @property
    def size(self) -> int | None:
        return None if isinstance(self.matrix, PerCycle) else read_current(self.matrix).shape[-1]

    @property
    def _independent(self) -> bool:
        matrix = read_current(self.matrix)
        diagonal = matrix.diagonal(dim1=-2, dim2=-1)
        return not is_tracked(matrix) and bool(matrix.count_nonzero() == diagonal.count_nonzero())

    def sqrt(self, v: Tensor) -> Tensor:
        return linalg.apply(self._root(v), v)

    def sqrt_adjoint(self, x: Tensor) -> Tensor:
        return linalg.apply(self._root(x).mT, x)

    def forward(self, x: Tensor) -> Tensor:
        return linalg.apply(self._dense(x), x)

    def _dense(self, x: Tensor) -> Tensor:
        refuse_gaps(self, "matrix")
        matrix = read_like(self.matrix, x)
        return linalg.symmetrise(matrix) if is_tracked(matrix) else matrix

    def _diagonal(self, x: Tensor) -> Tensor:
        refuse_gaps(self, "matrix")
        return read_like(self.matrix, x).diagonal(dim1=-2, dim2=-1)

    def _zeroed(self) -> dict[str, Tensor]:
        if not isinstance(self.matrix, Tensor) or not self.matrix.isnan().any():
            return {}
        return {"matrix": _zero_missing(self.matrix)}

    def _rows(self, x: Tensor) -> Tensor:
        return self._root(x).mT

    def _root(self, x: Tensor) -> Tensor:
        return compute_cached(self, ("root", x.dtype, x.device), lambda: linalg.compute_root(self._dense(x)))


class LowRank(Covariance):
    """The covariance :math:`F^T F` of a `factor` `(..., k, n)`, whose rows are directions in the state."""

    factor: Tensor
    _slack: Tensor | None = None  # The `slack` of the `Root` that it was computed from.

    def __init__(self, factor: Setting) -> None:
        super().__init__()
        self.register_setting("factor", factor, dims=2)
        if read_current(self.factor).ndim < 2:
            raise InputError(
                f"factor has shape {tuple(read_current(self.factor).shape)}: give (..., rank, n)"
            )

    @property
    def size(self) -> int:
        return read_current(self.factor).shape[-1]

    def control_size(self, size: int) -> int:
        return read_current(self.factor).shape[-2]

    def sqrt(self, v: Tensor) -> Tensor:
        return linalg.apply(read_like(self.factor, v).mT, v)

    def sqrt_adjoint(self, x: Tensor) -> Tensor:
        return linalg.apply(read_like(self.factor, x), x)

    def _rows(self, x: Tensor) -> Tensor:
        return read_like(self.factor, x)

    def _dense(self, x: Tensor) -> Tensor:
        matrix = self._rows(x).mT @ self._rows(x)
        return matrix if self._slack is None else matrix + self._slack

    def _diagonal(self, x: Tensor) -> Tensor:
        variance = super()._diagonal(x)
        return variance if self._slack is None else variance + self._slack.diagonal(dim1=-2, dim2=-1)


def build_unchecked(kind: type[Dense] | type[LowRank], value: Tensor, root: Any = None) -> Any:
    """A covariance that a method computed. It is valid by construction, or NaN where an experiment blew up.

    It may remember the fields of the `Root` that it came from, which is more accurate than a matrix.
    """
    covariance = object.__new__(kind)
    Covariance.__init__(covariance)
    name = "matrix" if kind is Dense else "factor"
    set_unchecked(covariance, name, value)
    list_settings(covariance)[name] = 2, "finite"
    if root is not None:
        vars(covariance).update(_exact=tuple(root), _slack=root[1])
    return covariance


def get_exact_root(covariance: Covariance) -> tuple[Tensor, Tensor | None] | None:
    """The `rows` and `slack` of the `Root` that the covariance was computed from, if any."""
    return getattr(covariance, "_exact", None)


def _may_have_gaps(setting: Any) -> bool:
    if isinstance(setting, PerCycle):
        return not isinstance(setting.values, Tensor) or _may_have_gaps(setting.values)
    return isinstance(setting, Tensor) and bool(setting.isnan().any())


def _zero_missing(matrix: Tensor) -> Tensor:
    """The matrix with zeros in the rows and columns whose variance is NaN."""
    missing = matrix.diagonal(dim1=-2, dim2=-1).isnan()
    matrix = matrix.masked_fill(missing.unsqueeze(-1) | missing.unsqueeze(-2), 0)
    if matrix.isnan().any():
        raise InputError("matrix holds nan between two variances that are known: give a finite number there")
    return matrix


def _check_matrix(matrix: Tensor) -> None:
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise InputError(f"matrix has shape {tuple(matrix.shape)}: give (..., n, n), or use Diagonal")
    matrix = _zero_missing(matrix)
    # A float64 matrix may have been computed in float32.
    rounding = 4 * matrix.shape[-1] * torch.finfo(torch.float32).eps
    std, unit = linalg.split_covariance(matrix.double())
    if ((unit - unit.mT).abs() > rounding).any():
        raise InputError("matrix is not symmetric: give a covariance, such as (P + P.mT) / 2")
    rounding = max(rounding * torch.finfo(matrix.dtype).eps / torch.finfo(torch.float32).eps, 1e-7)
    shifted = unit + rounding * linalg.eye(matrix.shape[-1], unit)
    if (matrix[std == 0] != 0).any() or torch.linalg.cholesky_ex(shifted)[1].any():
        raise InputError("matrix is indefinite: give a covariance, which has no negative eigenvalue")
