"""Analysis error variance from the Gauss–Newton Hessian."""

import warnings

import torch
from torch import Tensor

from torchda.errors import ConvergenceWarning
from torchda.methods.variational.cost import Cost
from torchda.numerics.autodiff.linearize import Linearization
from torchda.numerics.linalg import eye
from torchda.numerics.optimization.krylov import (
    ILL_CONDITIONED,
    LeastSquares,
    conjugate_gradient,
    estimate_curvature,
)
from torchda.numerics.random import Generators, draw

_ITERATIONS = 500


@torch.no_grad()
def estimate_posterior_std(cost: Cost, v: Tensor, samples: int, generator: Generators) -> Tensor:
    """The standard deviation `(..., T, n)` of the window's states at the minimum `v`.

    With the Hessian A = I + JᵀJ, each A⁻¹(ξ + Jᵀη) of normal ξ and η is a draw from the posterior. With as
    many `samples` as control variables, the columns of a square root of A⁻¹ take the place of draws and the
    result is exact.
    """
    batch, size = v.shape[:-1], v.shape[-1]
    copies = v.expand(min(samples, size), *v.shape)
    linear = Linearization(cost.exact_residuals, copies)
    states = Linearization(cost.states, copies)
    if samples >= size:
        return states.tangent(_compute_inverse_root(linear, copies)).square().sum(0).sqrt()
    xi, eta = (draw(generator, v, batch, samples, k).movedim(-2, 0) for k in (size, linear.value.shape[-1]))
    return states.tangent(_draw_posterior(linear, xi, eta)).square().mean(0).sqrt()


def _compute_inverse_root(linear: Linearization, copies: Tensor) -> Tensor:
    """The columns `(k, ..., k)` of R⁻¹, where [J; I] = QR. The largest rows go first, which spares the others."""
    size = len(copies)
    axes = eye(size, copies).reshape(size, *(1,) * (copies.ndim - 2), size).expand_as(copies)
    rows = torch.cat([linear.tangent(axes), axes], dim=-1).movedim(0, -1)
    order = rows.abs().amax(-1, keepdim=True).argsort(dim=-2, descending=True)
    factor = torch.linalg.qr(rows.take_along_dim(order, dim=-2), mode="r")[1]
    return torch.linalg.solve_triangular(factor, eye(size, copies), upper=True).movedim(-1, 0)


def _draw_posterior(linear: Linearization, xi: Tensor, eta: Tensor) -> Tensor:
    """Draws A⁻¹(ξ + Jᵀη) of the control: by conjugate gradients, or by least squares if A is ill-conditioned."""
    tolerance = torch.finfo(xi.dtype).eps ** 0.5
    if not (estimate_curvature(linear.normal, xi) > ILL_CONDITIONED).any():
        return conjugate_gradient(linear.normal, xi + linear.adjoint(eta), tolerance, _ITERATIONS)[0]
    solved = LeastSquares(linear, -xi, -eta, tolerance, _ITERATIONS)
    if (solved.error > 0.01).any():
        message = "the draws for std stopped short of their tolerance, so it is inexact: the cost is ill-conditioned"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return solved.step
