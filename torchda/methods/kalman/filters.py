"""Filters that hold the covariance as a matrix."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchda.beliefs import Belief, Gaussian
from torchda.covariance.explicit import Dense, unchecked
from torchda.errors import InputError
from torchda.methods.kalman.base import GaussianFilter, joseph_update, linearised
from torchda.numerics import linalg
from torchda.numerics.linearize import tangent
from torchda.observations.observation import Observation
from torchda.system import System


class EKF(GaussianFilter):
    r"""Extended Kalman filter. The Jacobians :math:`M` and :math:`H` come from autograd.

    .. math:: K = P H^T (H P H^T + R)^{-1}, \quad P^a = (I - K H) P (I - K H)^T + K R K^T, \quad
        P^f = M P^a M^T + Q

    Args:
        system: The model and the observations.
        inflation: Before an analysis, the covariance is multiplied by its square.
    """

    def _assimilate(self, belief: Gaussian, obs: Observation) -> Belief:
        diagnostics: dict[str, Any] = {}
        P, factor = _matrix(belief), self._factor(obs, diagnostics)
        P = P if factor is None else P * factor.square()
        return self._update(belief, P, *linearised(obs, belief.mean), obs, diagnostics)

    def _update(
        self,
        belief: Gaussian,
        P: Tensor,
        Ht: Tensor,
        d: Tensor,
        obs: Observation,
        diagnostics: dict[str, Any],
    ) -> Gaussian:
        return joseph_update(belief, P, Ht, d, obs, diagnostics)

    def _propagate(self, belief: Gaussian, system: System) -> Belief:
        return self._moved(belief, system, *tangent(system._advance, belief.mean, None, system.dynamics))

    def _moved(self, belief: Gaussian, system: System, mean: Tensor, Mt: Tensor) -> Gaussian:
        P = Mt.mT @ _matrix(belief) @ Mt
        if system.model_noise is not None:
            P = P + system._model_noise(mean)._dense(mean)
        return belief.replace(_mean=mean, covariance=unchecked(Dense, linalg.symmetric(P)))


def _matrix(belief: Gaussian) -> Tensor:
    return belief.covariance._dense(belief.mean).expand(*belief.mean.shape, -1)


class KalmanFilter(EKF):
    """The Kalman filter (Kalman 1960): the `EKF` for a system that is linear, which it checks.

    A control input goes in `Linear`, and matrices that vary with time in `PerCycle`.
    """

    def _prepare(self, prior: Any, y: Any, axes: int) -> tuple[Any, Any]:
        belief, y = super()._prepare(prior, y, axes)
        functions = {"observe": self.system._observing(belief.cycle)._observe} if axes else {}
        if axes == 0 or (axes == 2 and y.shape[-2] > 1):
            functions["dynamics"] = self.system._moving(belief.cycle)._advance
        for name, function in functions.items():
            if _bends(function, belief):
                raise InputError(
                    f"{name} is not linear, as the Kalman filter needs: use EKF or UKF (method=ekf)"
                )
        return belief, y


@torch.no_grad()
def _bends(function: Callable[[Tensor], Tensor], belief: Gaussian) -> bool:
    x, std = belief.mean, belief.covariance._diagonal(belief.mean).sqrt()
    step = (std + x.abs()) * torch.arange(1, x.shape[-1] + 1, dtype=x.dtype, device=x.device).square().sin()
    values = function(torch.stack([x, x + step, x + 2 * step]))
    # Against the largest output, since one output may be the rounding error of a cancellation.
    bend, scale = (values[0] - 2 * values[1] + values[2]).abs(), values.abs().amax((0, -1))
    return bool((bend.amax(-1) > torch.finfo(x.dtype).eps ** 0.5 * scale).any())
