"""Filters that apply a Kalman gain to each member's innovation."""

import math
from functools import partial

import torch
from torch import Tensor

from torchda.localization.weights import Localization
from torchda.methods.ensemble.base import EnsembleFilter
from torchda.methods.ensemble.gain_inflation import append_static_rows, update_static_root
from torchda.methods.ensemble.gain_tapers import form_gain_tapers
from torchda.methods.ensemble.observed import ObservedEnsemble
from torchda.numerics import linalg
from torchda.numerics.autodiff.custom_backward import wants_gradient
from torchda.numerics.ensemble.tapered_gain import (
    compute_member_innovations,
    compute_tapered_gain,
    update_with_custom_backward,
)
from torchda.numerics.ensemble.transform import compute_gain_weights
from torchda.numerics.linalg import map_rows
from torchda.observations.observation import apply_correlation_root, zero_gaps
from torchda.observations.operators import Identity, Subsample
from torchda.runtime import dispatch
from torchda.runtime.user_code import is_builtin
from torchda.settings import read_current

_CHUNK_PAIRS = 2**20


def apply_gain(prior: ObservedEnsemble, innovations: Tensor, localization: Localization | None) -> Tensor:
    """The gain times each member's whitened innovation over `sqrt(N - 1)`, `(..., N, p) -> (..., N, n)`."""
    prior = append_static_rows(prior)
    X = prior.anomalies
    if localization is None:
        return compute_gain_weights(prior.whitened[0], innovations) @ X

    obs, S = prior.obs, prior.standardised[0]
    where, count = obs.locations, S.shape[-1]
    errors = obs.errors.correlation
    if errors is None:
        errors = linalg.eye(count, S)
    else:
        innovations = map_rows(partial(apply_correlation_root, obs), innovations)
    if dispatch.choose_tapered_gain(count, X.shape[-1], False) == "reference":
        return innovations @ compute_tapered_gain(X, S, errors, *form_gain_tapers(localization, where, S))

    taper = localization.sparse(where, where, like=S).dense(count)
    # A taper wider than half a ring is not positive definite, so this is no Cholesky solve.
    solved = linalg.solve(taper * (S.mT @ S) + errors, innovations.mT)
    weights = localization.sparse(localization.geometry, where, like=S)
    parts = [
        (tiles.weights * (X.mT[..., tiles.targets, :] @ S.mT[..., tiles.sources, :].mT))
        @ solved[..., tiles.sources, :]
        for tiles in weights.chunks(_CHUNK_PAIRS // math.prod(X.shape[:-2]))
    ]
    return weights.assemble(parts).mT


def compute_denkf_innovations(prior: ObservedEnsemble) -> Tensor:
    """The whitened innovations `(..., N, p)` for `apply_gain` that give the anomalies half the gain."""
    return compute_member_innovations(*prior.whitened, 0.5, None)


def _has_custom_backward(prior: ObservedEnsemble, localization: Localization) -> bool:
    """Whether a gradient is wanted, and variables themselves are observed, with fixed, independent errors."""
    obs = prior.obs
    return (
        wants_gradient(prior.mean, prior.anomalies, read_current(localization.radius))
        and is_builtin(obs.source, Identity, Subsample)
        and (isinstance(obs.source, Subsample) or prior.mean.shape[-1] == obs.y.shape[-1])
        and prior.seen is prior.static_root is obs.errors.correlation is None
        and not (obs.y.requires_grad or obs.errors.std.requires_grad)
    )


def _update_by_gain(prior: ObservedEnsemble, localization: Localization | None, perturbed: bool) -> Tensor:
    """The analysis members `(..., N, n)` of the EnKF if `perturbed`, and of the DEnKF otherwise."""
    obs, mean, X, fraction = prior.obs, prior.mean, prior.anomalies, 1.0 if perturbed else 0.5
    if localization is not None and _has_custom_backward(prior, localization):
        if dispatch.choose_tapered_gain(obs.y.shape[-1], X.shape[-1], True) == "custom_backward":
            tapers, indices = form_gain_tapers(localization, obs.locations, X), None
            if isinstance(obs.source, Subsample):
                indices = obs.source(torch.arange(X.shape[-1], device=X.device))
            scale = zero_gaps(obs, obs.errors.std.reciprocal())
            noise = obs.perturbations(X, prior.generator) if perturbed else None
            return update_with_custom_backward(mean, X, tapers, obs.y, scale, indices, fraction, noise)
    S, d = prior.whitened
    noise = obs.perturbations(S, prior.generator) if perturbed else None
    return prior.members + apply_gain(prior, compute_member_innovations(S, d, fraction, noise), localization)


class EnKF(EnsembleFilter):
    r"""Ensemble Kalman filter with perturbed observations (Burgers et al. 1998).

    .. math:: x_i^a = x_i + K (y + \epsilon_i - H(x_i)), \quad
        K = (\rho \circ P H^T) (\rho \circ H P H^T + R)^{-1}

    The perturbations are centred. With a `radius`, the taper :math:`\rho` enters as a Schur product, and a
    `p × p` system is solved: for many observations use `EnSRF` or `LETKF`. The arguments are those of
    `EnsembleFilter`.
    """

    drops_gaps = True

    def update(self, prior: ObservedEnsemble) -> Tensor:
        return _update_by_gain(prior, self.localization, perturbed=True)


class DEnKF(EnsembleFilter):
    r"""Deterministic EnKF (Sakov and Oke 2008): the gain of `EnKF` for the mean, half of it for the anomalies.

    .. math:: \bar x^a = \bar x + K d, \quad X^a = X - \tfrac{1}{2} K H X

    It overestimates the analysis covariance by :math:`K H P H^T K^T / 4`.
    """

    drops_gaps = True

    def update(self, prior: ObservedEnsemble) -> Tensor:
        return _update_by_gain(prior, self.localization, perturbed=False)


@update_static_root.register(EnKF)
@update_static_root.register(DEnKF)
def _update_static_root(filter: EnsembleFilter, prior: ObservedEnsemble) -> Tensor:
    """The root of a `GainInflation` times `I - K H`, or for the DEnKF times `I - K H / 2`."""
    fraction = 0.5 if isinstance(filter, DEnKF) else 1.0
    wide, count = append_static_rows(prior), prior.anomalies.shape[-2]
    increments = apply_gain(prior, -fraction * wide.whitened[0][..., count:, :], filter.localization)
    return (wide.anomalies[..., count:, :] + increments) * (count - 1) ** -0.5
