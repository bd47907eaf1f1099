"""Batched linear algebra in which a matrix that fails gives NaN, and its batch-mates their results."""

import math

import numpy as np
import torch
from torch import Tensor


def eye(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def plus_identity(matrix: Tensor) -> Tensor:
    return matrix + eye(matrix.shape[-1], matrix)


def symmetric(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mT) * 0.5


def apply(matrix: Tensor, x: Tensor) -> Tensor:
    """`matrix @ x` for vectors `(..., n)`, without a copy of the matrix for each of them."""
    return x @ matrix.mT if matrix.ndim == 2 else torch.einsum("...ij,...j->...i", matrix, x)


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def safe_sqrt(x: Tensor) -> Tensor:
    """A square root that is zero, with a zero gradient, at and below zero."""
    if not x.requires_grad:
        return x.clamp(min=0).sqrt()
    zero = x <= 0
    return x.masked_fill(zero, 1).sqrt().masked_fill(zero, 0)


def nonzero(x: Tensor) -> Tensor:
    """`x` with ones for its zeros: a denominator for where the numerator is zero too."""
    return x.masked_fill(x == 0, 1)


def cholesky(matrix: Tensor) -> Tensor:
    factor, info = torch.linalg.cholesky_ex(matrix)
    return factor.masked_fill((info != 0)[..., None, None], math.nan)


def solve(matrix: Tensor, columns: Tensor) -> Tensor:
    if matrix.ndim != columns.ndim:  # torch would take some such shapes for a batch of vectors.
        batch = np.broadcast_shapes(matrix.shape[:-2], columns.shape[:-2])
        matrix, columns = matrix.expand(*batch, -1, -1), columns.expand(*batch, -1, -1)
    return torch.linalg.solve_ex(matrix, columns)[0]


def solve_lower(factor: Tensor, columns: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, columns, upper=False)


def log_diagonal(factor: Tensor) -> Tensor:
    return factor.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    broken = ~matrix.sum((-2, -1)).isfinite()
    values, vectors = torch.linalg.eigh(matrix.masked_fill(broken[..., None, None], 0))
    return values.masked_fill(broken[..., None], math.nan), vectors


def svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    broken = ~matrix.square().sum((-2, -1)).isfinite()
    left, values, right = torch.linalg.svd(
        matrix.masked_fill(broken[..., None, None], 0), full_matrices=False
    )
    return left, values.masked_fill(broken[..., None], math.nan), right


def correlation(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Split a covariance into standard deviations and correlations, which have no units."""
    std = safe_sqrt(matrix.diagonal(dim1=-2, dim2=-1))
    scale = nonzero(std)
    return std, matrix / scale.unsqueeze(-1) / scale.unsqueeze(-2)


def root(matrix: Tensor) -> Tensor:
    """`L` with `L Lᵀ = matrix`, for a covariance that may be singular. Cholesky's where that exists."""
    factor, info = torch.linalg.cholesky_ex(matrix)
    if not info.any():
        return factor
    # A variable without variance leaves the others a Cholesky factor, which has a gradient.
    std, unit = correlation(matrix)
    padded = unit + torch.diag_embed((std == 0).to(std.dtype))
    failed = (torch.linalg.cholesky_ex(padded.detach())[1] != 0)[..., None, None]
    factor = cholesky(torch.where(failed, eye(matrix.shape[-1], matrix), padded))
    if failed.any():
        factor = torch.where(failed, _SymmetricRoot.apply(unit), factor)
    return std.unsqueeze(-1) * factor


class _SymmetricRoot(torch.autograd.Function):
    """The gradient holds for changes that keep the rank."""

    @staticmethod
    def forward(ctx: torch.autograd.function.FunctionCtx, matrix: Tensor) -> Tensor:
        values, vectors = eigh(matrix)
        noise = values[..., -1:] * matrix.shape[-1] * torch.finfo(matrix.dtype).eps
        roots = values.masked_fill(values < noise, 0).sqrt()
        ctx.save_for_backward(roots, vectors)
        return (vectors * roots.unsqueeze(-2)) @ vectors.mT

    @staticmethod
    def backward(ctx: torch.autograd.function.FunctionCtx, grad: Tensor) -> Tensor:  # type: ignore[override]
        roots, vectors = ctx.saved_tensors  # type: ignore[attr-defined]
        sums = roots.unsqueeze(-1) + roots.unsqueeze(-2)
        inner = (vectors.mT @ symmetric(grad) @ vectors / nonzero(sums)).masked_fill(sums == 0, 0)
        return vectors @ inner @ vectors.mT
