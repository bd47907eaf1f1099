"""Filters that hold a factor of the covariance, which so cannot become indefinite."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchda.beliefs import Belief, Gaussian
from torchda.covariance.explicit import LowRank, unchecked
from torchda.errors import InputError
from torchda.methods.kalman.base import GaussianFilter, linearised
from torchda.numerics import linalg
from torchda.numerics.linearize import tangent
from torchda.numerics.settings import Setting, checked, whole
from torchda.numerics.transform import ensemble_transform, log_density
from torchda.observations.observation import Observation, on_rows
from torchda.system import System


class SquareRootKalmanFilter(GaussianFilter):
    r"""The Kalman filter on a factor :math:`P = F^T F`, extended by autograd if the system is not linear.

    .. math:: S = F H^T R^{-T/2}, \quad F^a = (I + S S^T)^{-1/2} F, \quad
        F^f = \mathrm{qr} [F^a M^T; Q^{T/2}]

    It resolves a range of variances that is the square of the `EKF`'s. The arguments are the same.
    """

    def _assimilate(self, belief: Gaussian, obs: Observation) -> Belief:
        diagnostics: dict[str, Any] = {}
        F, factor = self._rows(belief), self._factor(obs, diagnostics)
        F, S, d = self._observed(obs, belief.mean, F if factor is None else F * factor)
        transform, weights = ensemble_transform(S, d)
        diagnostics["log_likelihood"] = log_density(S, d) + obs._log_constant
        mean = belief.mean + (weights.unsqueeze(-2) @ F).squeeze(-2)
        return belief.replace(
            _mean=mean, covariance=unchecked(LowRank, transform @ F), diagnostics=diagnostics
        )

    def _propagate(self, belief: Gaussian, system: System) -> Belief:
        mean, F = self._moved(system, belief.mean, self._rows(belief))
        if system.model_noise is not None:
            F = self._with_noise(F, system)
        return belief.replace(_mean=mean, covariance=unchecked(LowRank, F))

    def _rows(self, belief: Gaussian) -> Tensor:
        F = belief.covariance._rows(belief.mean).expand(*belief.batch_shape, -1, -1)
        return F if F.shape[-2] <= F.shape[-1] else _triangular(F)

    def _observed(self, obs: Observation, mean: Tensor, F: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return F, *linearised(obs, mean, F)

    def _moved(self, system: System, mean: Tensor, F: Tensor) -> tuple[Tensor, Tensor]:
        return tangent(system._advance, mean, F, system.dynamics)

    def _with_noise(self, F: Tensor, system: System) -> Tensor:
        return torch.cat([F, system._model_noise(F)._rows(F).expand(*F.shape[:-2], -1, -1)], dim=-2)


def _triangular(F: Tensor) -> Tensor:
    return torch.linalg.qr(F)[1]


class SEEK(SquareRootKalmanFilter):
    """Singular evolutive extended Kalman filter (Pham et al. 1998): a square-root filter of reduced rank.

    It starts from the prior's leading `rank` modes (of its correlations, so that units do not matter), carries
    them with the tangent model, and projects the model noise on them. With a `LowRank` prior it forms no
    `n × n` matrix.

    Args:
        system: The model and the observations.
        rank: The number of modes; all by default.
        inflation: As for `EKF`. It is the forgetting factor's inverse square root.
    """

    def __init__(self, system: System, *, rank: int | None = None, inflation: Setting | None = None) -> None:
        super().__init__(system, inflation=inflation)
        self.rank = None if rank is None else whole("rank", rank)

    def _rows(self, belief: Gaussian) -> Tensor:
        F = super()._rows(belief)
        if self.rank is None or F.shape[-2] <= self.rank:
            return F
        return linalg.svd((F / _scale(F)).detach())[0][..., : self.rank].mT @ F

    def _with_noise(self, F: Tensor, system: System) -> Tensor:
        if F.shape[-2] < min(self.rank or F.shape[-1], F.shape[-1]) or F.shape[-2] == F.shape[-1]:
            return super()._with_noise(F, system)
        scale = _scale(F)
        basis, triangle = torch.linalg.qr((F / scale).mT)
        noise = on_rows(system._model_noise(F).sqrt_adjoint, basis.mT / scale)
        return _triangular(torch.cat([triangle, noise], dim=-1).mT) @ basis.mT * scale


def _scale(F: Tensor) -> Tensor:
    return linalg.nonzero(torch.linalg.vector_norm(F, dim=-2, keepdim=True))


class UKF(SquareRootKalmanFilter):
    r"""Unscented Kalman filter (Julier and Uhlmann 1997; Wan and van der Merwe 2000). It needs no gradient.

    The sigma points lie :math:`\alpha \sqrt{n + \kappa}` standard deviations from the mean.

    Args:
        system: The model and the observations.
        alpha: Scales that distance. Use less than one for many variables.
        beta: The weight of the fourth moment; 2 for a Gaussian, and at least `alpha` squared.
        kappa: See above.
        inflation: As for `EKF`.
    """

    def __init__(
        self,
        system: System,
        *,
        alpha: float = 1.0,
        beta: float = 2.0,
        kappa: float = 0.0,
        inflation: Setting | None = None,
    ) -> None:
        super().__init__(system, inflation=inflation)
        self.alpha, self.beta = float(checked("alpha", alpha, "positive")), float(checked("beta", beta))
        self.kappa = float(checked("kappa", kappa, "non-negative"))
        if self.beta < self.alpha**2:
            raise InputError(
                f"beta={beta} is below alpha squared, which allows a negative variance: raise it"
            )

    def _unscented(
        self, function: Callable[[Tensor], Tensor], mean: Tensor, F: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The mean of the image, and matching factors of the joint covariance of input and image."""
        reach = self.alpha * (F.shape[-1] + self.kappa) ** 0.5
        offsets = torch.cat([torch.zeros_like(F[..., :1, :]), F, -F], dim=-2)
        images = on_rows(function, mean.unsqueeze(-2) + reach * offsets)
        # Taken about the central point, the covariance has no negative weight.
        spokes = (images[..., 1:, :] - images[..., :1, :]) / reach
        shift = spokes.sum(-2, keepdim=True) / (2 * reach)
        factor = torch.cat([(self.beta - self.alpha**2) ** 0.5 * shift, spokes * 0.5**0.5], dim=-2)
        return (images[..., :1, :] + shift).squeeze(-2), offsets * 0.5**0.5, factor

    def _observed(self, obs: Observation, mean: Tensor, F: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        predicted, F, images = self._unscented(obs.predict, mean, F)
        return F, obs._whiten_rows(images), obs.whiten(obs.y - predicted)

    def _moved(self, system: System, mean: Tensor, F: Tensor) -> tuple[Tensor, Tensor]:
        return self._unscented(system._advance, mean, F)[::2]
