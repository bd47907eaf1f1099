"""The Kalman update of a small ensemble whose covariances are tapered, with a backward pass of its own."""

from typing import Any

import torch
from torch import Tensor

from torchda.numerics.autodiff.custom_backward import backward_by_autograd, is_ordinary_backward
from torchda.numerics.linalg import eye, multiply, plus_product, solve


def compute_tapered_gain(X: Tensor, S: Tensor, errors: Tensor, among: Tensor, across: Tensor) -> Tensor:
    """The transposed gain `(among ∘ SᵀS + errors)⁻¹ (across ∘ SᵀX)`, `(..., p, n)`.

    Args:
        X: The anomalies `(..., N, n)`.
        S: Their images `(..., N, p)`.
        errors: `(..., p, p)`.
        among: The symmetric taper between the observations, `(..., p, p)`.
        across: The taper from them to the variables, `(..., p, n)`.
    """
    # A taper wider than half a ring is not positive definite, so this is no Cholesky solve.
    return solve(torch.addcmul(errors, among, multiply(S.mT, S)), across * multiply(S.mT, X))


def compute_member_innovations(S: Tensor, d: Tensor, fraction: float, noise: Tensor | None) -> Tensor:
    """Each member's innovation over `sqrt(N - 1)`: `d` plus the `noise`, less a `fraction` of its row of `S`."""
    scale, d = (S.shape[-2] - 1) ** -0.5, d.unsqueeze(-2)
    return (d * scale if noise is None else (d + noise).mul_(scale)).sub(S, alpha=fraction)


def update_with_custom_backward(
    mean: Tensor,
    X: Tensor,
    tapers: tuple[Tensor, ...],
    y: Tensor,
    scale: Tensor,
    indices: Tensor | None,
    fraction: float,
    noise: Tensor | None,
) -> Tensor:
    """The analysis of the members `mean + X`, where the variables at `indices`, or else all, are observed.

    `y` `(..., p)` and `scale`, which is one over the errors' std and zero at the gaps, get no gradient.
    """
    return _Update.apply(mean, X, *tapers, y, scale, indices, fraction, noise)


def _select_observed(x: Tensor, indices: Tensor | None) -> Tensor:
    return x if indices is None else x.index_select(-1, indices)


def _add_to_observed(total: Tensor, x: Tensor, factor: Tensor, indices: Tensor | None, sign: int) -> Tensor:
    """Add `sign * factor * x` to the observed columns of `total`, in place: the adjoint of `_select_observed`."""
    if indices is None:
        return total.addcmul_(x, factor, value=sign)
    return total.index_add_(-1, indices, x * factor, alpha=sign)


class _Update(torch.autograd.Function):
    """The tapered Kalman update of all members, with a custom backward that reuses the LU factors."""

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Tensor:
        mean, X, among, across, y, scale, indices, ctx.fraction, noise = arguments
        root = (X.shape[-2] - 1) ** -0.5
        weight = scale.unsqueeze(-2) * root
        S, d = (
            _select_observed(X, indices) * weight,
            (y.unsqueeze(-2) - _select_observed(mean, indices)) * weight,
        )
        innovations = d.sub(S, alpha=ctx.fraction)
        innovations = innovations if noise is None else innovations.add_(noise, alpha=root)
        cross = multiply(S.mT, X)
        total = _select_observed(cross, indices) * (among * weight)
        total.diagonal(dim1=-2, dim2=-1).add_(1)
        factors, pivots, _ = torch.linalg.lu_factor_ex(total.mT)
        order = torch.lu_unpack(factors, pivots, unpack_data=False)[0]
        gain = _solve_from_lu(factors, order, cross * across)
        saved_cross = cross if any(ctx.needs_input_grad[2:4]) else None
        ctx.save_for_backward(
            *arguments[:7], noise, weight, S, innovations, saved_cross, factors, order, gain
        )
        return plus_product(X, innovations, gain).add_(mean)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        *inputs, y, scale, indices, noise, weight, S, innovations, cross, factors, order, gain = (
            ctx.saved_tensors
        )

        def reference(mean: Tensor, X: Tensor, *tapers: Tensor) -> Tensor:
            S, d = (
                _select_observed(X, indices) * weight,
                (y - _select_observed(mean.squeeze(-2), indices)) * scale,
            )
            gain = compute_tapered_gain(X, S, eye(S.shape[-1], S), *tapers)
            return mean + X + compute_member_innovations(S, d, ctx.fraction, noise) @ gain

        if not is_ordinary_backward(grad):
            return backward_by_autograd(reference, inputs, ctx.needs_input_grad, grad)
        (_, X, among, across), gain = inputs, gain.mT
        to_cross = _solve_from_lu(factors, order, multiply(innovations.mT, grad))
        from_total, to_innovations = multiply(to_cross, gain), multiply(grad, gain)
        to_tapers: tuple[Tensor | None, ...] = None, None
        if cross is not None:
            to_tapers = from_total * _select_observed(cross, indices) * -weight, to_cross * cross
        _add_to_observed(to_cross.mul_(across), from_total, among * weight, indices, -1)
        to_mean = _add_to_observed(grad.sum(-2, True), to_innovations.sum(-2, True), weight, indices, -1)
        to_S = plus_product(to_innovations, X, to_cross.mT, beta=-ctx.fraction)
        to_X = _add_to_observed(plus_product(grad, S, to_cross), to_S, weight, indices, 1)
        return to_mean, to_X, *to_tapers, *(None,) * 5


def _solve_from_lu(factors: Tensor, order: Tensor, columns: Tensor) -> Tensor:
    """A symmetric matrix's inverse times `columns`, which are overwritten.

    Two triangular solves from the right take half the time of `lu_solve`.
    """
    rows = columns.mT
    torch.linalg.solve_triangular(factors, rows, upper=True, left=False, out=rows)
    torch.linalg.solve_triangular(factors, rows, upper=False, left=False, unitriangular=True, out=rows)
    return multiply(order, columns)
