"""Batched linear algebra in which a matrix that fails gives NaN, and its batch-mates their results."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.numerics.autodiff.derivatives import (
    refuse_derivative_of_gradient,
    refuse_second_derivative,
    require_reverse,
)
from torchda.torch_internals import is_tracked

# Correlations with an eigenvalue below this are too near singular for Cholesky's factor to be stable.
_MIN_EIGENVALUE = 1e-4
_SINGULAR = "a covariance that is singular or nearly so"


def eye(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def plus_identity(matrix: Tensor) -> Tensor:
    return matrix + eye(matrix.shape[-1], matrix)


def symmetrise(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mT) * 0.5


def apply(matrix: Tensor, x: Tensor) -> Tensor:
    """`matrix @ x` for vectors `(..., n)`, without a copy of the matrix for each of them."""
    return x @ matrix.mT if matrix.ndim == 2 else torch.einsum("...ij,...j->...i", matrix, x)


def multiply(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b`, without its views and checks where there is at most one batch axis."""
    if a.ndim == b.ndim == 2:
        return torch.mm(a, b)
    return torch.bmm(a, b) if a.ndim == b.ndim == 3 and a.shape[0] == b.shape[0] else a @ b


def plus_product(start: Tensor, a: Tensor, b: Tensor, *, beta: float = 1) -> Tensor:
    """`beta start + a @ b`, in one operation where there is at most one batch axis."""
    if start.ndim == a.ndim == b.ndim == 2:
        return torch.addmm(start, a, b, beta=beta)
    if start.ndim == a.ndim == b.ndim == 3 and start.shape[0] == a.shape[0] == b.shape[0]:
        return torch.baddbmm(start, a, b, beta=beta)
    return (start if beta == 1 else start * beta) + a @ b


def concatenate(parts: Sequence[Tensor], dim: int = -1) -> Tensor:
    """`torch.cat` along a negative `dim`, with the axes before it broadcast."""
    batch = np.broadcast_shapes(*(part.shape[:dim] for part in parts))
    return torch.cat([part.expand(*batch, *part.shape[dim:]) for part in parts], dim=dim)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The inner product along the last axis, which is kept: `(..., 1)`."""
    return (a * b).sum(-1, keepdim=True)


def safe_sqrt(x: Tensor) -> Tensor:
    """A square root that is zero, with a zero gradient, at and below zero."""
    if not is_tracked(x):
        return x.clamp(min=0).sqrt()
    zero = x <= 0
    return x.masked_fill(zero, 1).sqrt().masked_fill(zero, 0)


def replace_zeros(x: Tensor) -> Tensor:
    """`x` with ones for its zeros: a denominator for where the numerator is zero too."""
    return x.masked_fill(x == 0, 1)


def cholesky(matrix: Tensor) -> Tensor:
    """The lower Cholesky factor, or NaN for a matrix that is not positive definite."""
    factor, info = torch.linalg.cholesky_ex(matrix)
    return factor.masked_fill((info != 0)[..., None, None], math.nan)


def solve(matrix: Tensor, columns: Tensor) -> Tensor:
    """`matrix⁻¹ columns` for `columns` `(..., n, k)`, without an error for a singular matrix."""
    if matrix.ndim != columns.ndim:  # torch would take some such shapes for a batch of vectors.
        batch = np.broadcast_shapes(matrix.shape[:-2], columns.shape[:-2])
        matrix, columns = matrix.expand(*batch, -1, -1), columns.expand(*batch, -1, -1)
    return torch.linalg.solve_ex(matrix, columns)[0]


def solve_lower(factor: Tensor, columns: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, columns, upper=False)


def log_diagonal(factor: Tensor) -> Tensor:
    """The log of a triangular factor's absolute determinant, `(...)`."""
    return factor.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)


def finite_eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh`, by way of the CPU on MPS, which lacks it."""
    values, vectors = torch.linalg.eigh(matrix.cpu() if matrix.is_mps else matrix)
    return values.to(matrix.device), vectors.to(matrix.device)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues and their vectors. The eigenvalues are NaN for a matrix that is not finite."""
    broken = ~matrix.sum((-2, -1)).isfinite()
    values, vectors = finite_eigh(matrix.masked_fill(broken[..., None, None], 0))
    return values.masked_fill(broken[..., None], math.nan), vectors


def svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The reduced SVD. The singular values are NaN for a matrix that is not finite."""
    broken = ~matrix.square().sum((-2, -1)).isfinite()
    left, values, right = torch.linalg.svd(
        matrix.masked_fill(broken[..., None, None], 0), full_matrices=False
    )
    return left, values.masked_fill(broken[..., None], math.nan), right


def compute_leading_modes(matrix: Tensor, rank: int) -> Tensor:
    """The first left singular vectors of a wide matrix, with the first derivative of their span.

    Where the last one kept ties with the next, the span has no derivative and is held fixed between them.
    """
    left, values, _ = svd(matrix.detach())
    leading, rest = left[..., :rank], left[..., rank:]
    if not is_tracked(matrix):
        return leading
    gaps = values[..., None, :rank].square() - values[..., rank:, None].square()
    tied = gaps <= torch.finfo(matrix.dtype).eps ** 0.75 * values[..., :1, None].square()
    turn = ((rest.mT @ matrix) @ (matrix.mT @ leading) / gaps.masked_fill(tied, 1)).masked_fill(tied, 0)
    return leading + rest @ (turn - turn.detach())


def split_covariance(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Split a covariance into standard deviations and correlations, which have no units."""
    std = safe_sqrt(matrix.diagonal(dim1=-2, dim2=-1))
    scale = replace_zeros(std)
    return std, matrix / scale.unsqueeze(-1) / scale.unsqueeze(-2)


def is_definite(matrix: Tensor, floor: float) -> Tensor:
    """Whether every eigenvalue of a covariance's correlations exceeds `floor`: `(...)`."""
    matrix = matrix.detach()
    shift = torch.diag_embed(floor * matrix.diagonal(dim1=-2, dim2=-1))
    return torch.linalg.cholesky_ex(matrix - shift)[1] == 0


def compute_root(matrix: Tensor) -> Tensor:
    """`L` with `L Lᵀ = matrix`. It is Cholesky's if that is well conditioned, and continuous in all covariances."""
    if is_definite(matrix, _MIN_EIGENVALUE).all():
        return cholesky(matrix)
    # A variable without variance leaves the others their factor.
    std, unit = split_covariance(matrix)
    absent = std == 0
    identity = eye(matrix.shape[-1], matrix)
    unit = torch.where(absent.unsqueeze(-1) & absent.unsqueeze(-2), identity, unit)
    well_conditioned = is_definite(unit, _MIN_EIGENVALUE)[..., None, None]
    factor = cholesky(torch.where(well_conditioned, unit, identity))
    if not well_conditioned.all():
        require_reverse(_SINGULAR)
        # Cholesky's factor is the symmetric root times a rotation.
        # Take the rotation of the nearest well-conditioned matrix.
        lift = (_MIN_EIGENVALUE - eigh(unit)[0][..., :1, None]).clamp(min=0)
        rotation, triangle = torch.linalg.qr(_SymmetricRoot.apply(unit + lift * identity)[0])
        rotation = rotation * replace_zeros(triangle.diagonal(dim1=-2, dim2=-1).sign()).unsqueeze(-2)
        factor = torch.where(well_conditioned, factor, _SymmetricRoot.apply(unit)[0] @ rotation)
    return std.unsqueeze(-1) * factor


def sorted_qr(rows: Tensor) -> tuple[Tensor, Tensor]:
    """QR with the largest rows taken first, which keeps the accuracy of the small ones."""
    order = rows.detach().abs().amax(-1, keepdim=True).argsort(dim=-2, descending=True, stable=True)
    basis, triangle = torch.linalg.qr(rows.take_along_dim(order, -2))
    return basis.take_along_dim(order.argsort(-2), -2), triangle


def compress_rows(rows: Tensor) -> Tensor:
    """A square factor with the same `FᵀF` as `rows` `(..., k, n)`. Its gradient holds at any rank."""
    if rows.shape[-2] <= rows.shape[-1]:
        return rows
    triangle = torch.linalg.qr(rows)[1]
    lengths = torch.linalg.vector_norm(triangle.detach(), dim=-2)
    weak = triangle.detach().diagonal(dim1=-2, dim2=-1).abs() <= torch.finfo(rows.dtype).eps ** 0.4 * lengths
    if not weak.any():
        return triangle
    # There the triangle is not unique and has no gradient. The symmetric root of the correlations has both.
    weak = weak.any(-1)[..., None, None]
    scale = replace_zeros(torch.linalg.vector_norm(rows, dim=-2, keepdim=True))
    left, values, right = svd((rows / scale).detach())
    turned = left.mT @ rows
    if is_tracked(rows):
        within = turned / scale @ right.mT
        sums = values.unsqueeze(-1) + values.unsqueeze(-2)
        null = sums < torch.finfo(rows.dtype).eps ** 0.5
        spin = ((within.mT - within) / sums.masked_fill(null, 1)).masked_fill(null, 0)
        turned = refuse_second_derivative(turned + (spin - spin.detach()) @ turned, _SINGULAR)
    if weak.all():
        return right.mT @ turned
    return torch.where(weak, right.mT @ turned, torch.linalg.qr(rows.where(~weak, left))[1])


class _SymmetricRoot(torch.autograd.Function):
    """The symmetric square root of a covariance. Its gradient holds for changes that keep the rank."""

    @staticmethod
    def forward(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        values, vectors = eigh(matrix)
        noise = values[..., -1:] * matrix.shape[-1] * torch.finfo(matrix.dtype).eps
        roots = values.masked_fill(values < noise, 0).sqrt()
        return (vectors * roots.unsqueeze(-2)) @ vectors.mT, roots, vectors

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output[1:])
        ctx.save_for_backward(*output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor, *_: Tensor) -> Tensor:
        result, roots, vectors = ctx.saved_tensors
        sums = roots.unsqueeze(-1) + roots.unsqueeze(-2)
        inner = (vectors.mT @ symmetrise(grad) @ vectors / replace_zeros(sums)).masked_fill(sums == 0, 0)
        return refuse_derivative_of_gradient(vectors @ inner @ vectors.mT, _SINGULAR, result)


def map_rows(function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    """Apply a function of `(..., n)` to `(..., N, n)` with the members first, so its settings broadcast."""
    return function(rows) if rows.ndim == 2 else function(rows.movedim(-2, 0).contiguous()).movedim(0, -2)
