"""Covariances of the states in a model's files, which know their mask and their variables."""

from collections.abc import Sequence

from torch import Tensor

from torchda.covariance.base import Covariance, compute_variances, require_covariance, require_size


class Masked(Covariance):
    """The rows and columns of a covariance where `std` is not NaN, each multiplied by it."""

    std: Tensor

    def __init__(self, covariance: Covariance, std: Tensor) -> None:
        super().__init__()
        self.covariance = require_covariance("covariance", covariance)
        require_size(covariance, "covariance", len(std))
        self.register_buffer("std", std)
        self._unmasked = (~std.isnan()).nonzero()[:, 0]

    @property
    def size(self) -> int:
        return len(self._unmasked)

    def control_size(self, size: int) -> int:
        return self.covariance.control_size(len(self.std))

    def sqrt(self, v: Tensor) -> Tensor:
        return (self.covariance.sqrt(v) * self.std.nan_to_num().to(v))[..., self._unmasked.to(v.device)]

    def sqrt_adjoint(self, x: Tensor) -> Tensor:
        full = x.new_zeros(*x.shape[:-1], len(self.std)).index_copy(-1, self._unmasked.to(x.device), x)
        return self.covariance.sqrt_adjoint(full * self.std.nan_to_num().to(x))

    def _diagonal(self, x: Tensor) -> Tensor:
        std = self.std.to(x)
        return (compute_variances(self.covariance, std) * std.square())[..., self._unmasked.to(x.device)]


class FieldCovariance(Covariance):
    """A covariance with the `names` and `sizes` of its variables, and the `locations` of their entries."""

    def __init__(
        self, covariance: Covariance, names: Sequence[str], sizes: Sequence[int], locations: Tensor
    ) -> None:
        super().__init__()
        self.covariance = require_covariance("covariance", covariance)
        self.names, self.sizes, self.locations = list(names), list(sizes), locations
        require_size(covariance, "covariance", self.size)

    @property
    def size(self) -> int:
        return sum(self.sizes)

    def control_size(self, size: int) -> int:
        return self.covariance.control_size(size)

    def sqrt(self, v: Tensor) -> Tensor:
        return self.covariance.sqrt(v)

    def sqrt_adjoint(self, x: Tensor) -> Tensor:
        return self.covariance.sqrt_adjoint(x)

    def _diagonal(self, x: Tensor) -> Tensor:
        return compute_variances(self.covariance, x)
