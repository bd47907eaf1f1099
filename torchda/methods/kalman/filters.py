"""Filters that hold the covariance as a matrix."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from torchda.beliefs import Gaussian
from torchda.covariance.base import compute_variances, form_matrix
from torchda.covariance.explicit import Dense, build_unchecked, get_exact_root
from torchda.covariance.root import Root
from torchda.errors import InputError
from torchda.forecast import get_model_noise, linearize_forecast
from torchda.methods.kalman.base import (
    MATRIX_LIMIT,
    GaussianFilter,
    form_batched_matrix,
    has_factor,
    read_inflation,
    update_gaussian,
)
from torchda.numerics import linalg
from torchda.observations.observation import Observation
from torchda.runtime.user_code import is_builtin
from torchda.settings import copy_with
from torchda.state_space import StateSpace, get_space
from torchda.system import System, predict, resolve_dynamics, resolve_observing
from torchda.torch_internals import is_tracked


class EKF(GaussianFilter):
    r"""Extended Kalman filter. The Jacobians :math:`M` and :math:`H` come from autograd.

    .. math:: K = P H^T (H P H^T + R)^{-1}, \quad P^a = (I - K H) P (I - K H)^T + K R K^T, \quad
        P^f = M P^a M^T + Q

    While the matrix would lose accuracy, as after a vague prior or an exact observation, it works on a factor.

    Args:
        system: The model and the observations.
        inflation: Before an analysis, the covariance is multiplied by its square.
    """

    def prepare_prior(self, belief: Gaussian, analyses: int, forecasts: int) -> Gaussian:
        return restore_factor(belief, belief.memory.get("rows"))

    def analysis_step(self, belief: Gaussian, obs: Observation) -> Gaussian:
        diagnostics: dict[str, Any] = {}
        factor = read_inflation(self, obs, diagnostics)
        return store_factor(update_gaussian(belief, belief.covariance, factor, obs, diagnostics).belief)

    def forecast_step(self, belief: Gaussian, system: System) -> Gaussian:
        return store_factor(forecast_covariance(belief, system, *linearize_about(belief, system)))


def linearize_about(belief: Gaussian, system: System) -> tuple[Tensor, Tensor]:
    """The forecast of a belief's mean, and the model's transposed Jacobian `(..., n, n)`."""

    def compute_variances(Mt: Tensor) -> Tensor:
        return (linalg.multiply(form_batched_matrix(belief.covariance, belief.mean), Mt) * Mt).sum(-2)

    return linearize_forecast(system, belief.mean, None, compute_variances)


def forecast_covariance(belief: Gaussian, system: System, mean: Tensor, Mt: Tensor) -> Gaussian:
    """The forecast, given its `mean` and the model's transposed Jacobian."""
    noise = None if system.model_noise is None else get_model_noise(system, belief.mean)
    before = form_batched_matrix(belief.covariance, belief.mean)
    P = linalg.multiply(linalg.multiply(Mt.mT, before), Mt)
    P = linalg.symmetrise(P if noise is None else P + form_matrix(noise, mean))
    limit, factored = MATRIX_LIMIT[P.dtype], has_factor(belief.covariance)
    # Small variances are at risk beside large ones, and are lost if the correlations are then near singular.
    if factored or not P.max().item() <= limit * before.diagonal(dim1=-2, dim2=-1).min().item():
        if not (linalg.is_definite(P, 1 / limit) | ~P.sum((-2, -1)).isfinite()).all():
            root = Root.of(belief.covariance, mean).times(Mt)
            root = root.plus(None if noise is None else Root.of(noise, mean))
            return belief.replace(mean=mean, covariance=root.compressed().dense())
    return belief.replace(mean=mean, covariance=build_unchecked(Dense, P))


def get_factor(belief: Gaussian) -> Tensor | None:
    """The square-root rows `(..., k, n)` that a belief's covariance matrix was computed from, if any."""
    exact = get_exact_root(belief.covariance)
    return None if exact is None else exact[0]


def store_factor(belief: Gaussian) -> Gaussian:
    """The `belief` with its covariance's factor in the memory, as a file holds only the matrix of a `Dense`."""
    rows = get_factor(belief)
    if rows is None and "rows" not in belief.memory:
        return belief
    return belief.replace(memory=belief.memory | {"rows": rows})


def restore_factor(belief: Gaussian, rows: Tensor | None) -> Gaussian:
    """A belief from a file with its factor again, unless its covariance has since been replaced."""
    if rows is None or not is_builtin(belief.covariance, Dense) or has_factor(belief.covariance):
        return belief
    covariance = Root(rows).dense()
    matrix = cast(Dense, belief.covariance).matrix
    same = not is_tracked(matrix) and covariance.matrix.shape == matrix.shape
    same = same and torch.allclose(
        covariance.matrix.to(matrix), matrix, 16 * torch.finfo(matrix.dtype).eps, 0, True
    )
    return belief.replace(covariance=covariance) if same else belief


class KalmanFilter(EKF):
    """The Kalman filter (Kalman 1960): the `EKF` for a system that is linear, which it checks.

    A control input goes in `Linear`, and matrices that vary with time in `PerCycle`.
    """

    def prepare_prior(self, belief: Gaussian, analyses: int, forecasts: int) -> Gaussian:
        belief = super().prepare_prior(belief, analyses, forecasts)
        functions: dict[str, Callable[[Tensor], Tensor]] = {}
        if analyses:
            # Without the bounds, as a mean of angles jumps where it changes its way round.
            unbounded = copy_with(resolve_observing(self.system, belief.cycle), {"bounds": None})
            functions["observe"] = partial(predict, unbounded)
        if forecasts:
            functions["dynamics"] = resolve_dynamics(self.system, belief.cycle).advance
        for name, function in functions.items():
            if _is_nonlinear(function, belief, get_space(self.system)):
                raise InputError(
                    f"{name} is not linear, as the Kalman filter needs: use EKF or UKF (method=ekf)"
                )
        return belief


@torch.no_grad()
def _is_nonlinear(function: Callable[[Tensor], Tensor], belief: Gaussian, space: StateSpace) -> bool:
    """Whether a function is seen to curve along a line that runs from the belief's mean, within the bounds."""
    x, std = space.project(belief.mean), compute_variances(belief.covariance, belief.mean).sqrt()
    step = (std + x.abs()) * torch.arange(1, x.shape[-1] + 1, dtype=x.dtype, device=x.device).square().sin()
    end = space.project(x + 2 * step)
    values = function(torch.stack([x, (x + end) / 2, end]))
    # Against the largest output, since one output may be the rounding error of a cancellation.
    bend, scale = (values[0] - 2 * values[1] + values[2]).abs(), values.abs().amax((0, -1))
    return bool((bend.amax(-1) > torch.finfo(x.dtype).eps ** 0.5 * scale).any())
