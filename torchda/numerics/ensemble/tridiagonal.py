r"""Local ensemble transforms whose cost does not depend on how precise the observations are.

Each site's matrix :math:`A = S \mathrm{diag}(w) S^T` is reduced to tridiagonal form by reflections, once for all its
variables. :math:`(I + A)^{-1/2}` is then a short sum of inverses, each of which costs a few operations per member.
The sites lie along the last axis, so that every step is one elementwise operation on all of them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchda.numerics.approximation.rational import compute_poles
from torchda.numerics.autodiff.custom_backward import (
    backward_by_autograd,
    is_ordinary_backward,
    wants_gradient,
)
from torchda.runtime.cache import cache_constant


def _stack_poles() -> NDArray[np.float64]:
    return np.stack(compute_poles())


class _Tridiagonalization:
    """`A = Q T Qᵀ` for symmetric matrices `(N, N, sites)`, which are overwritten."""

    def __init__(self, A: Tensor) -> None:
        size, tiny = len(A), torch.finfo(A.dtype).tiny ** 0.5
        self.reflections, below = [], []
        for k in range(size - 2):
            v, rest = A[k, k + 1 :].clone(), A[k + 1 :, k + 1 :]
            length = torch.copysign(v.square().sum(0).sqrt(), v[0])
            v[0] += length
            product = length * v[0]
            v *= product.rsqrt().where(product > tiny, 0)
            image = (rest * v).sum(1)
            image.addcmul_(v, (image * v).sum(0), value=-0.5)
            rest.addcmul_(v[:, None], image, value=-1).addcmul_(image[:, None], v, value=-1)
            self.reflections.append(v)
            below.append(-length)
        below.append(A[-2, -1])
        shifts, self.factors = cache_constant(_stack_poles, A)[..., None, None]
        # L D Lᵀ of T plus each shift: the inverse pivots, and the entries of L.
        self.pivots, self.ratios = [(A[0, 0] + shifts).reciprocal()], []
        for k, entry in enumerate(below, 1):
            self.ratios.append(entry * self.pivots[-1])
            self.pivots.append((A[k, k] + shifts).addcmul_(self.ratios[-1], entry, value=-1).reciprocal_())

    def turned(self, x: Tensor, back: bool = False) -> Tensor:
        """`Qᵀ x`, or `Q x`, for `x` `(N, K, sites)`, which is overwritten."""
        for v in reversed(self.reflections) if back else self.reflections:
            part, v = x[-len(v) :], v[:, None]
            part.addcmul_(v, (part * v).sum(0), value=-1)
        return x

    def solved(self, x: Tensor, shifts: slice) -> Tensor:
        """`(T + s)⁻¹ x` for some shifts: `(N, K, sites) -> (N, shifts, K, sites)`."""
        result = x[:, None].repeat(1, len(self.factors[shifts]), 1, 1)
        rows = result.unbind()
        for k, ratio in enumerate(self.ratios):
            rows[k + 1].addcmul_(ratio[shifts], rows[k], value=-1)
        rows[-1].mul_(self.pivots[-1][shifts])
        for k, ratio in reversed(list(enumerate(self.ratios))):
            rows[k].mul_(self.pivots[k][shifts]).addcmul_(ratio[shifts], rows[k + 1], value=-1)
        return result

    def summed(self, solved: Tensor) -> Tensor:
        """`(I + T)^(-1/2) x` `(N, K, sites)`, as the weighted sum of the solutions for the root's shifts."""
        return (self.factors[_ROOT].flatten() @ solved.flatten(2)).view(len(solved), *solved.shape[2:])


_INVERSE, _ROOT = slice(0, 1), slice(1, None)


def _move_sites_last(x: Tensor) -> Tensor:
    """`(tiles, T, K, N) -> (N, K, sites)`, as a copy."""
    return x.flatten(0, 1).permute(2, 1, 0).clone(memory_format=torch.contiguous_format)


def _move_sites_first(x: Tensor, tiles: int) -> Tensor:
    """`(N, K, sites) -> (tiles, T, K, N)`, the inverse of `_move_sites_last`."""
    return x.permute(2, 1, 0).unflatten(0, (tiles, -1))


def _reduce_tiles(
    X: Tensor, St: Tensor, d: Tensor, weights: Tensor
) -> tuple[_Tridiagonalization, Tensor, Tensor, Tensor]:
    """The reduction, and in its basis the anomalies and the mean's weights; and St with d as one more member."""
    size = St.shape[-1]
    joined = torch.cat([St, d.unsqueeze(-1) * (size - 1) ** -0.5], -1)
    weighted = (weights.unsqueeze(-2) * St.mT.contiguous().unsqueeze(1)).flatten(1, 2)
    gram = _move_sites_last(torch.bmm(weighted, joined).unflatten(1, (-1, size)))
    reduced = _Tridiagonalization(gram[:size])
    both = reduced.turned(torch.cat([_move_sites_last(X), gram[size, :, None]], 1))
    return reduced, both[:, :-1], reduced.solved(both[:, -1:], _INVERSE)[:, 0], joined


def _compute_increments(X: Tensor, St: Tensor, d: Tensor, weights: Tensor) -> Tensor:
    reduced, x, w, _ = _reduce_tiles(X, St, d, weights)
    root = reduced.turned(reduced.summed(reduced.solved(x, _ROOT)), back=True)
    return _move_sites_first(root.add_((x * w).sum(0)), len(X))


def _compute_gradients(grad: Tensor, X: Tensor, St: Tensor, d: Tensor, weights: Tensor) -> tuple[Tensor, ...]:
    """The gradients of `X`, `St`, `d` and `weights`, from the gradient `grad` of `_compute_increments`."""
    (reduced, x, w, joined), size = _reduce_tiles(X, St, d, weights), St.shape[-1]
    g = _move_sites_last(grad)
    total = g.sum(0)
    left, right = reduced.solved(reduced.turned(g), _ROOT), reduced.solved(x, _ROOT)
    z = reduced.solved((x * total).sum(1, keepdim=True), _INVERSE)[:, 0]
    grad_X = reduced.turned(reduced.summed(left).addcmul_(w, total), back=True)
    # An inverse R changes by -R dA R.
    left = (left * reduced.factors[_ROOT]).flatten(1, 2)
    inner = torch.einsum("iks,jks->ijs", torch.cat([left, z], 1), torch.cat([right.flatten(1, 2), w], 1))
    inner = reduced.turned((inner + inner.transpose(0, 1)).mul_(-0.5).contiguous(), back=True)
    outer = reduced.turned(torch.cat([inner.transpose(0, 1), z / 2], 1), back=True)
    # The gradient of joinedᵀ diag(weights) joined, whose last row and column are the same.
    full = torch.cat([outer, torch.cat([outer[:, -1], outer.new_zeros(1, outer.shape[-1])])[None]])
    full = _move_sites_first(full, len(X)).flatten(2)
    pairs = (joined.unsqueeze(-1) * joined.unsqueeze(-2)).flatten(2)
    by_source = torch.bmm(weights.mT, full).unflatten(2, (size + 1, size + 1))
    grad_joined = 2 * (by_source * joined.unsqueeze(-2)).sum(-1)
    grad_d = grad_joined[..., -1] * (size - 1) ** -0.5
    return _move_sites_first(grad_X, len(X)), grad_joined[..., :-1], grad_d, torch.bmm(full, pairs.mT)


def solve_by_reduction(
    reference: Callable[..., Tensor], X: Tensor, St: Tensor, d: Tensor, weights: Tensor
) -> Tensor:
    """`solve_tiles` by tridiagonal reduction in float64, for traces within `rational.MAX_TRACE`.

    `reference` computes the result in plain torch, for second derivatives.
    """
    parts = [part.double() for part in (X, St, d, weights)]
    result = _Increments.apply(reference, *parts) if wants_gradient(*parts) else _compute_increments(*parts)
    return result.to(X.dtype)


class _Increments(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, reference: Callable[..., Tensor], *parts: Tensor) -> Tensor:
        ctx.reference = reference
        ctx.save_for_backward(*parts)
        return _compute_increments(*parts).contiguous()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        if is_ordinary_backward(grad):
            return None, *_compute_gradients(grad, *ctx.saved_tensors)
        return None, *backward_by_autograd(ctx.reference, ctx.saved_tensors, ctx.needs_input_grad[1:], grad)
