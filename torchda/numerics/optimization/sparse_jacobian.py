"""A Jacobian whose rows have few entries, recovered from a few of its products."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchda.numerics.autodiff.linearize import Linearization
from torchda.numerics.optimization.krylov import make_test_vector

_MODULI = (1, 17, 19, 23, 29, 31, 37)


class SparseRows(NamedTuple):
    """A matrix by the `columns` `(p, w)` of each row's entries, which all experiments share, and their `values`."""

    columns: Tensor
    values: Tensor

    def misses(self, x: Tensor, image: Tensor, slack: float = 0) -> Tensor:
        """The rows `(p,)` in which, for some experiment, the product with `x` is not `image`."""
        tolerance = (slack + torch.finfo(x.dtype).eps ** 0.5) * self.values.abs().sum(-1)
        error = (self.values * x[..., self.columns]).sum(-1) - image
        return (error.abs() > tolerance).reshape(-1, len(self.columns)).any(0)


def recover_sparse_jacobian(linear: Linearization, like: Tensor) -> SparseRows | None:
    """The Jacobian on vectors like `like` `(..., n)`, or None if a row has too many entries.

    A comb of every q-th column meets at most one entry of most rows. Its product gives that entry, and the product
    of a comb whose teeth grow tells which tooth met it. Rows that a test vector shows wrong try another q.
    """
    size, test = like.shape[-1], make_test_vector(like)
    position, image, count = (
        torch.arange(size, device=like.device),
        linear.tangent(test),
        linear.value.shape[-1],
    )
    if linear.adjoint(make_test_vector(image)).count_nonzero(-1).max() >= _MODULI[1] * count:
        return None
    jacobian = SparseRows(position.new_zeros(count, 0), like.new_zeros(*image.shape, 0))
    wrong = position.new_ones(count, dtype=torch.bool)
    for modulus in _MODULI:
        values = _multiply_by_combs(linear, like.new_ones(size), modulus, like)
        if modulus > 1 and values.count_nonzero(-1).max() == modulus:
            return None
        teeth = _multiply_by_combs(linear, (position // modulus).to(like.dtype), modulus, like) / values
        teeth = teeth.nan_to_num(-1, -1, -1).round().reshape(-1, count, modulus).amax(0).clamp(-1, size)
        columns = teeth.long() * modulus + torch.arange(modulus, device=like.device)
        columns, order = columns.topk(modulus)
        new = SparseRows(columns.clamp(0, size - 1), values.gather(-1, order.expand(*image.shape, -1)))
        right = (wrong & ~new.misses(test, image)).unsqueeze(-1)
        if right.any():
            width = max(int(((columns >= 0) & right).sum(-1).max()), jacobian.columns.shape[-1], 1)
            pairs = zip(new, jacobian, strict=True)
            jacobian = SparseRows(
                *(_pad_to_width(a, width).where(right, _pad_to_width(b, width)) for a, b in pairs)
            )
        if not (wrong := wrong & ~right.squeeze(-1)).any():
            return jacobian._replace(values=jacobian.values.nan_to_num(0, 0, 0))
    return None


def _multiply_by_combs(linear: Linearization, heights: Tensor, modulus: int, like: Tensor) -> Tensor:
    """The products `(..., p, modulus)` with the combs of each offset, whose teeth have these `heights`."""
    images = []
    for offset in range(modulus):
        comb = torch.zeros_like(like)
        comb[..., offset::modulus] = heights[offset::modulus]
        images.append(linear.tangent(comb))
    return torch.stack(images, dim=-1)


def _pad_to_width(x: Tensor, width: int) -> Tensor:
    return torch.nn.functional.pad(x, (0, width - x.shape[-1]))
