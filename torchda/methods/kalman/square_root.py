"""Filters that hold a factor of the covariance, which so cannot become indefinite."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchda.beliefs import Gaussian
from torchda.covariance.base import Covariance
from torchda.covariance.root import Root
from torchda.errors import InputError
from torchda.forecast import get_model_noise, linearize_forecast, run_forecast
from torchda.methods.kalman.base import GaussianFilter, read_inflation
from torchda.methods.kalman.conditioning import Update, condition_on_exact, condition_on_whitened
from torchda.numerics import linalg
from torchda.numerics.angles import count_turns
from torchda.numerics.autodiff.derivatives import refuse_second_derivative
from torchda.numerics.autodiff.linearize import apply_tangent
from torchda.numerics.ensemble.transform import compute_ensemble_transform, compute_log_density
from torchda.numerics.linalg import map_rows
from torchda.observations.likelihoods import read_per_observation
from torchda.observations.observation import Observation, compute_log_constant, whiten_rows
from torchda.runtime import dispatch
from torchda.settings import Setting, check_constant, check_integer
from torchda.state_space import get_space
from torchda.system import System

_NEAR = 1 / 16  # The fraction of the sigma points' distance at which the UKF measures how fast angles turn.


class SquareRootKalmanFilter(GaussianFilter):
    r"""The Kalman filter on a factor :math:`P = F^T F`, extended by autograd if the system is not linear.

    .. math:: S = F H^T R^{-T/2}, \quad F^a = (I + S S^T)^{-1/2} F, \quad
        F^f = \mathrm{qr} [F^a M^T; Q^{T/2}]

    It resolves a range of variances that is the square of the `EKF`'s. The arguments are the same.
    """

    def analysis_step(self, belief: Gaussian, obs: Observation) -> Gaussian:
        diagnostics: dict[str, Any] = {}
        mean = belief.mean
        prior = self._factor_covariance(belief).scaled(read_inflation(self, obs, diagnostics))
        predicted, F, images = self._observe(obs, mean, prior.rows)
        prior = Root(F, prior.slack)

        def images_of(rows: Tensor) -> Tensor:
            return self._differentiate(obs.predict, obs.source, mean, rows)

        if obs.errors.singular is not None:
            update = condition_on_exact(prior, images, predicted, obs, mean, images_of)
            diagnostics["log_likelihood"] = update.log_density
        else:
            S, d = whiten_rows(obs, images), obs.whiten(obs.y - predicted)
            if prior.slack is not None:
                update = condition_on_whitened(
                    prior, S, d, whiten_rows(obs, images_of(linalg.eye(F.shape[-1], F)))
                )
            elif dispatch.is_well_conditioned(S):
                transform, weights = compute_ensemble_transform(S, d)
                update = Update(
                    (weights.unsqueeze(-2) @ F).squeeze(-2), Root(transform @ F), compute_log_density(S, d)
                )
            else:
                update = condition_on_whitened(prior, S, d)
            diagnostics["log_likelihood"] = update.log_density + compute_log_constant(obs)
        return belief.replace(
            mean=mean + update.increment, covariance=update.root.low_rank(), diagnostics=diagnostics
        )

    def forecast_step(self, belief: Gaussian, system: System) -> Gaussian:
        F, slack = self._factor_covariance(belief)
        mean, F = self._propagate(system, belief.mean, F)
        if slack is not None:
            space = get_space(system)
            forecast = space.hold_masked(lambda x: space.unwrap(run_forecast(system, x), mean), belief.mean)
            Mt = self._differentiate(forecast, None, belief.mean, linalg.eye(F.shape[-1], F))
            slack = Mt.mT @ slack @ Mt
        root = Root(F, slack)
        if system.model_noise is not None:
            root = self._add_noise(root, get_model_noise(system, belief.mean), mean)
        return belief.replace(mean=mean, covariance=root.low_rank())

    def _factor_covariance(self, belief: Gaussian) -> Root:
        """The factor of a belief's covariance that the filter works on."""
        return Root.of(belief.covariance, belief.mean).compressed()

    def _observe(self, obs: Observation, mean: Tensor, F: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The forecast of the observations, and matching factors of the state and of its image."""
        predicted, images = apply_tangent(obs.predict, mean, F, obs.source)
        return predicted, F, images

    def _propagate(self, system: System, mean: Tensor, F: Tensor) -> tuple[Tensor, Tensor]:
        """The forecast mean, and the factor `F` `(..., k, n)` propagated by the model."""
        return linearize_forecast(system, mean, F, lambda images: images.square().sum(-2))

    def _differentiate(
        self, function: Callable[[Tensor], Tensor], source: object, mean: Tensor, rows: Tensor
    ) -> Tensor:
        """The function's derivatives along `rows`."""
        return apply_tangent(function, mean, rows, source)[1]

    def _add_noise(self, root: Root, Q: Covariance, mean: Tensor) -> Root:
        """The factor `root` with the model noise added to its covariance."""
        return root.plus(Root.of(Q, mean))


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
        self.rank = None if rank is None else check_integer("rank", rank)

    def _factor_covariance(self, belief: Gaussian) -> Root:
        root = super()._factor_covariance(belief)
        F = root.rows
        if self.rank is None or F.shape[-2] <= self.rank:
            return root
        leading = linalg.compute_leading_modes(F / _compute_std(F), self.rank)
        return Root(refuse_second_derivative(leading.mT @ F, "SEEK's truncation"))

    def _add_noise(self, root: Root, Q: Covariance, mean: Tensor) -> Root:
        F = root.rows
        if F.shape[-2] < min(self.rank or F.shape[-1], F.shape[-1]) or F.shape[-2] == F.shape[-1]:
            return super()._add_noise(root, Q, mean)
        scale = _compute_std(F)
        basis, triangle = torch.linalg.qr((F / scale).mT)
        noise = map_rows(Q.sqrt_adjoint, basis.mT / scale)
        return Root(linalg.compress_rows(torch.cat([triangle, noise], dim=-1).mT) @ basis.mT * scale)


def _compute_std(F: Tensor) -> Tensor:
    """The std `(..., 1, n)` of each variable under the factor `F`, with one in place of zero."""
    return linalg.replace_zeros(torch.linalg.vector_norm(F, dim=-2, keepdim=True))


class UKF(SquareRootKalmanFilter):
    r"""Unscented Kalman filter (Julier and Uhlmann 1997; Wan and van der Merwe 2000). It needs no gradient.

    The sigma points lie :math:`\alpha \sqrt{n + \kappa}` standard deviations from the mean, and at most a quarter of
    a period in an angle, before or after the model. They may pass a bound, beyond which the model is continued
    from its values within.

    Args:
        system: The model and the observations.
        alpha: Scales that distance. Use less than one for many variables.
        beta: The weight of the fourth moment; 2 for a Gaussian, and at least `alpha` squared.
        kappa: Added to the number of variables in that distance.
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
        self.alpha, self.beta = check_constant("alpha", alpha, "positive"), check_constant("beta", beta)
        self.kappa = check_constant("kappa", kappa, "non-negative")
        if self.beta < self.alpha**2:
            raise InputError(
                f"beta={beta} is below alpha squared, which allows a negative variance: raise it"
            )

    def _apply_unscented_transform(
        self, function: Callable[[Tensor], Tensor], mean: Tensor, F: Tensor, periods: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The mean of the image, and matching factors of the joint covariance of input and image.

        `function` takes states `(..., n)`. If some of its results are angles, `periods` `(..., m)` has theirs.
        """
        offsets = torch.cat([torch.zeros_like(F[..., :1, :]), F, -F], dim=-2)
        distance = torch.full_like(offsets[..., :1], self.alpha * (F.shape[-1] + self.kappa) ** 0.5)

        def evaluate(distance: Tensor) -> Tensor:
            images = map_rows(function, mean.unsqueeze(-2) + distance * offsets)
            if periods is None:
                return images
            return images - count_turns(images, periods.unsqueeze(-2), images[..., :1, :])

        if (space := get_space(self.system)).has_angles:
            distance = _limit_to_quarter_turn(distance, offsets, space.periods(mean))
        if periods is not None:
            # A point that turns further could not be told from one that turns the other way. Nearer points show it.
            near = evaluate(_NEAR * distance)
            distance = _limit_to_quarter_turn(
                distance, (near - near[..., :1, :]) / (_NEAR * distance), periods
            )
        images = evaluate(distance)
        # Taken about the central point, the covariance has no negative weight.
        differences = (images[..., 1:, :] - images[..., :1, :]) / distance[..., 1:, :]
        shift = (differences / (2 * distance[..., 1:, :])).sum(-2, keepdim=True)
        factor = torch.cat([(self.beta - self.alpha**2) ** 0.5 * shift, differences * 0.5**0.5], dim=-2)
        return (images[..., :1, :] + shift).squeeze(-2), offsets * 0.5**0.5, factor

    def _observe(self, obs: Observation, mean: Tensor, F: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        periods = None
        if obs.angles is not None:
            periods = torch.atleast_1d(read_per_observation(obs.angles, "period", obs.y))
            if obs.mask is not None:  # A missing angle must not move the sigma points.
                periods = periods.where(obs.mask, math.nan)
        return self._apply_unscented_transform(obs.predict, mean, F, periods)

    def _differentiate(
        self, function: Callable[[Tensor], Tensor], source: object, mean: Tensor, rows: Tensor
    ) -> Tensor:
        # By central differences, over a small part of the state's own size.
        size = (mean.abs().unsqueeze(-2) * rows.abs()).sum(-1, keepdim=True)
        size = size / linalg.replace_zeros(linalg.dot(rows, rows))
        step = torch.finfo(mean.dtype).eps ** (1 / 3) * size.detach().clamp(min=1)
        ahead, behind = (map_rows(function, mean.unsqueeze(-2) + way * step * rows) for way in (1, -1))
        return (ahead - behind) / (2 * step)

    def _propagate(self, system: System, mean: Tensor, F: Tensor) -> tuple[Tensor, Tensor]:
        space = get_space(system)
        # Far sigma points stand for no probability. To clip them would take variance away in every cycle.
        forecast = space.hold_masked(partial(run_forecast, system, soft_bounds=torch.clone), mean)
        periods = space.periods(mean) if space.has_angles else None
        mean, _, F = self._apply_unscented_transform(forecast, mean, F, periods)
        return (mean, F) if space.bounds is None else space.project_gaussian(mean, F, F.square().sum(-2))


def _limit_to_quarter_turn(distance: Tensor, slopes: Tensor, periods: Tensor) -> Tensor:
    """The `distance` `(..., k, 1)` along each row of `slopes` `(..., k, m)`, cut to a quarter of any angle's period."""
    turns = (slopes.abs() / periods.nan_to_num(math.inf).unsqueeze(-2)).amax(-1, keepdim=True)
    return distance / (4 * distance * turns).clamp(min=1)
