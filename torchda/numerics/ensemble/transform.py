r"""The Kalman analysis in ensemble space, by a decomposition.

Throughout, :math:`S` `(..., N, p)` holds the observed anomalies over :math:`\sqrt{N - 1}`, and :math:`d` `(..., p)`
the innovation, both in units of the observation error, and :math:`G = S S^T`.
"""

import inspect
import math
from typing import Any

import torch
from torch import Tensor

from torchda.numerics import linalg
from torchda.numerics.autodiff.derivatives import (
    refuse_derivative_of_gradient,
    refuse_second_derivative,
    require_reverse,
)
from torchda.numerics.kernels import calls
from torchda.runtime import dispatch
from torchda.runtime.devices import is_on_host, read_values
from torchda.runtime.dispatch import GRAM_LIMIT
from torchda.torch_internals import is_tracked

# Second derivatives lose the square of G's norm in accuracy. Past this norm, they are refused.
_CURVATURE_LIMIT = {torch.float64: 2e6, torch.float32: 1e3}
_POLAR_STEPS = 10
_ILL_CONDITIONED = "an analysis whose observations are too precise, beside the prior, for its dtype"


def compute_ensemble_transform(S: Tensor, d: Tensor) -> tuple[Tensor, Tensor]:
    """`(I + G)^(-1/2)` `(..., N, N)` and the weights `(I + G)^(-1) S d` `(..., N)`.

    Derivatives of any order use divided differences, and so hold at repeated eigenvalues.
    """
    require_reverse("an ensemble transform")
    algorithm = dispatch.choose_transform(S)
    if algorithm == "polar":
        return _transform_by_polar_factor(S, d)
    if torch.is_grad_enabled() and (is_tracked(S) or is_tracked(d)):
        return _Transform.apply(S, d.expand(*S.shape[:-2], -1), algorithm)[:2]
    return _decompose(S, d, algorithm)[:2]


def transform_matrix(S: Tensor, d: Tensor) -> Tensor:
    """What takes the ETKF's forecast anomalies to its analysis members less the forecast mean, `(..., N, N)`.

    `S` and `d` are as in `ObservedEnsemble.whitened`. The gradient holds at repeated eigenvalues.
    """
    if (from_kernel := calls.global_transform(S, d)) is not None:
        return from_kernel
    transform, weights = compute_ensemble_transform(S, d)
    return transform.add(weights.unsqueeze(-2), alpha=(S.shape[-2] - 1) ** -0.5)


def _decompose(S: Tensor, d: Tensor, algorithm: str) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The transform, the weights, the eigenvectors of G, and `(1 + λ)^(-1/2)` for each of its eigenvalues λ."""
    if algorithm == "eigenvalues":
        values, basis = linalg.finite_eigh(S @ S.mT)
        shrink = (values + 1).rsqrt().unsqueeze(-2)
        transform = (basis * shrink) @ basis.mT
        weights = d.unsqueeze(-2) @ S.mT @ transform @ transform
    else:
        basis, singular, right = linalg.svd(S)
        singular = singular.unsqueeze(-2)
        shrink = (singular.square() + 1).rsqrt()
        transform = linalg.plus_identity((basis * (shrink - 1)) @ basis.mT)
        weights = (d.unsqueeze(-2) @ right.mT * (singular * shrink * shrink)) @ basis.mT
    return transform, weights.squeeze(-2), basis, shrink


def _transform_by_polar_factor(S: Tensor, d: Tensor) -> tuple[Tensor, Tensor]:
    """The transform and the weights without an eigensolver, which would wait for the host.

    With `I + G = RᵀR`, the transform is `R⁻¹` times a rotation.

    The rotation is R's polar factor, which Newton's scaled iteration finds for any condition number (Higham 1986).
    """
    basis, factor = _factor_stacked(S)
    inverse = basis[..., S.shape[-1] :, :]
    rotation, other = factor, inverse.mT
    for step in range(_POLAR_STEPS):
        if step:
            other = torch.linalg.inv_ex(rotation).inverse.mT
        inverse_norm = torch.linalg.matrix_norm(other.detach(), keepdim=True)
        ratio = inverse_norm / torch.linalg.matrix_norm(rotation.detach(), keepdim=True)
        rotation = (rotation * ratio.sqrt() + other * ratio.rsqrt()) / 2
    weights = d.unsqueeze(-2) @ basis[..., : S.shape[-1], :] @ inverse.mT
    return linalg.symmetrise(inverse @ rotation), weights.squeeze(-2)


def refuse_curvature_if_ill_conditioned(S: Tensor) -> Tensor:
    """`S`, which refuses second derivatives if rounding would spoil them."""
    if not is_tracked(S):
        return S
    ill_conditioned = (S.detach().square().sum((-2, -1)) > _CURVATURE_LIMIT[S.dtype]).any()
    if not is_on_host(S) or read_values(ill_conditioned):
        return refuse_second_derivative(S, _ILL_CONDITIONED, ill_conditioned)
    return S


class _Transform(torch.autograd.Function):
    """`_decompose`, with a backward pass by divided differences."""

    @staticmethod
    def forward(S: Tensor, d: Tensor, algorithm: str) -> tuple[Tensor, ...]:
        transform, weights, basis, shrink = _decompose(S, d, algorithm)
        return transform, weights, basis, shrink

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output[2:])
        ctx.save_for_backward(*inputs[:2], *output)

    @staticmethod
    def backward(
        ctx: Any, grad_transform: Tensor, grad_weights: Tensor, *_: Tensor
    ) -> tuple[Tensor, Tensor, None]:
        S, d, transform, weights, basis, shrink = ctx.saved_tensors
        across = linalg.symmetrise(grad_transform) @ basis
        within = basis.mT @ across
        # Divided differences of (1 + λ)^(-1/2): between the eigenvalues found, and from them to zero.
        pairs = -(shrink * shrink.mT).square() / (shrink + shrink.mT)
        to_null = -shrink.square() / (1 + shrink)
        grad_S = 2 * (basis @ (pairs * within) + (across - basis @ within) * to_null) @ (basis.mT @ S)
        if torch.is_grad_enabled():
            # The gradient above holds the basis fixed. That from T dT + dT T = -T² dG T² rounds worse,
            # but has derivatives.
            if (shrink.square() * _CURVATURE_LIMIT[S.dtype] < 1).any():
                grad_S = refuse_derivative_of_gradient(grad_S, _ILL_CONDITIONED, S)
            else:
                square = transform @ transform
                inner = _Sylvester.apply(transform, linalg.symmetrise(grad_transform), basis, shrink)
                smooth = -2 * square @ inner @ (square @ S)
                grad_S = grad_S.detach() + (smooth - smooth.detach())

        z, w = grad_weights.unsqueeze(-2) @ transform @ transform, weights.unsqueeze(-2)
        grad_d = z @ S
        return grad_S + z.mT * (d.unsqueeze(-2) - w @ S) - w.mT * grad_d, grad_d.squeeze(-2), None


# Torch would work this out again in every cycle.
vars(_Transform.forward)["__signature__"] = inspect.signature(_Transform.forward)


class _Sylvester(torch.autograd.Function):
    """`X` with `T X + X T = C`, where `T` has the eigenvalues `shrink` along `basis`, and one elsewhere."""

    generate_vmap_rule = True

    @staticmethod
    def forward(T: Tensor, C: Tensor, basis: Tensor, shrink: Tensor) -> Tensor:
        rest = linalg.eye(T.shape[-1], T) - basis @ basis.mT
        mixed = (basis / (1 + shrink)) @ basis.mT
        within = basis @ (basis.mT @ C @ basis / (shrink + shrink.mT)) @ basis.mT
        return within + mixed @ C @ rest + rest @ C @ (mixed + rest / 2)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0], output, *inputs[2:])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None, None]:
        T, X, basis, shrink = ctx.saved_tensors
        Y = _Sylvester.apply(T, grad, basis, shrink)
        return -(Y @ X.mT + X.mT @ Y), Y, None, None


def compute_gain_weights(S: Tensor, innovations: Tensor) -> Tensor:
    """`(I + G)^(-1) S d` for each row `d` of `innovations`: `(..., K, p) -> (..., K, N)`."""
    if (from_kernel := calls.gain_weights(S, innovations, GRAM_LIMIT[S.dtype])) is not None:
        return from_kernel
    if dispatch.choose_least_squares("ensemble_gain", S) == "reference":
        # Least squares on [Sᵀ; I] keeps the accuracy that the normal equations lose.
        basis, factor = _factor_stacked(S)
        projected = innovations @ basis[..., : S.shape[-1], :]
        return torch.linalg.solve_triangular(factor.mT, projected, upper=False, left=False)
    if S.shape[-1] < S.shape[-2]:
        return linalg.solve(linalg.plus_identity(S.mT @ S), innovations.mT).mT @ S.mT
    return linalg.solve(linalg.plus_identity(S @ S.mT), S @ innovations.mT).mT


def compute_log_density(S: Tensor, d: Tensor) -> Tensor:
    """`log N(d; 0, I + SᵀS)` without its constant in 2π: `(...)`."""
    if (from_kernel := calls.log_density(S, d, GRAM_LIMIT[S.dtype])) is not None:
        return from_kernel
    d = d.unsqueeze(-1)
    if dispatch.choose_least_squares("log_likelihood", S) == "reference":
        basis, factor = _factor_stacked(S)
        padded = torch.nn.functional.pad(d, (0, 0, 0, S.shape[-2]))
        misfit = (padded - basis @ (basis.mT @ padded)).square().sum((-2, -1))
    elif S.shape[-1] < S.shape[-2]:
        factor = linalg.cholesky(linalg.plus_identity(S.mT @ S))
        misfit = linalg.solve_lower(factor, d).square().sum((-2, -1))
    else:
        factor = linalg.cholesky(linalg.plus_identity(S @ S.mT))
        misfit = d.square().sum((-2, -1)) - linalg.solve_lower(factor, S @ d).square().sum((-2, -1))
    return -0.5 * misfit - linalg.log_diagonal(factor)


def _factor_stacked(S: Tensor) -> tuple[Tensor, Tensor]:
    """The QR factors of `[Sᵀ; I]` `(..., p + N, N)`, whose triangle has `RᵀR = I + G`."""
    identity = linalg.eye(S.shape[-2], S).expand(*S.shape[:-2], -1, -1)
    return torch.linalg.qr(torch.cat([refuse_curvature_if_ill_conditioned(S).mT, identity], dim=-2))


def rotate(anomalies: Tensor, noise: Tensor) -> Tensor:
    """Apply the uniformly random rotation that normal `noise` `(..., N - 1, N - 1)` picks.

    The mean and the covariance of the rows of `anomalies` `(..., N, n)` stay as they are.
    """
    if (from_kernel := calls.rotate(anomalies, noise)) is not None:
        return from_kernel
    size = anomalies.shape[-2]
    rotation, factor = torch.linalg.qr(noise)
    rotation = rotation * factor.diagonal(dim1=-2, dim2=-1).sign().unsqueeze(-2)
    # Rows of a reflection that swaps the first axis with the constant vector: a basis of all anomalies.
    root = math.sqrt(size)
    basis = linalg.eye(size, anomalies)[1:] - 1 / (size + root)
    basis[:, 0].fill_(-1 / root)
    return (basis.mT @ rotation @ basis) @ anomalies
