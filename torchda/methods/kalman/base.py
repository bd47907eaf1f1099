"""What the filters of a Gaussian belief share."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchda.beliefs import Gaussian
from torchda.covariance.base import Covariance, Sum, form_matrix
from torchda.covariance.explicit import Dense, LowRank, build_unchecked, get_exact_root
from torchda.covariance.root import Root
from torchda.methods.base import Method
from torchda.methods.kalman.conditioning import condition_on_exact, condition_on_whitened
from torchda.methods.shared.recorder import Deferred
from torchda.numerics import linalg
from torchda.numerics.autodiff.linearize import apply_tangent
from torchda.numerics.kernels import gaussian_calls
from torchda.observations.observation import Observation, compute_log_constant, where_observed, whiten_rows
from torchda.runtime.user_code import is_builtin
from torchda.settings import Setting, read_like
from torchda.system import System

# A matrix loses as much accuracy as the ratio of the variances that meet in it. Past this, a factor is used.
MATRIX_LIMIT = {torch.float64: 1e6, torch.float32: 1e3}


class GaussianFilter(Method[Gaussian]):
    """The base of the filters whose belief is a mean and a covariance, with an optional `inflation` factor."""

    belief_type = Gaussian
    inflation: Tensor | None
    exact_observations = True
    random_models = False

    def __init__(self, system: System, *, inflation: Setting | None = None) -> None:
        super().__init__(system)
        self.register_setting("inflation", inflation, "positive")


def read_inflation(method: GaussianFilter, obs: Observation, diagnostics: dict[str, Any]) -> Tensor | None:
    """This cycle's inflation `(..., 1, 1)`, if any."""
    if method.inflation is None:
        return None
    diagnostics["inflation"] = factor = where_observed(obs, method.read_setting("inflation", obs.y), 1.0, 0)
    return read_like(factor, factor, 2)


def has_factor(covariance: Covariance) -> bool:
    """Whether a covariance has a square-root factor, which may hold variances that its matrix loses."""
    if get_exact_root(covariance) is not None and is_builtin(covariance, Dense):
        return True
    return isinstance(covariance, LowRank | Sum)


def form_batched_matrix(covariance: Covariance, x: Tensor) -> Tensor:
    """A covariance as a matrix `(..., n, n)` with the batch shape of `x` `(..., n)`."""
    matrix = form_matrix(covariance, x)
    return matrix if matrix.shape[:-1] == x.shape else matrix.expand(*x.shape, -1)


class Analysis(NamedTuple):
    """The `belief` after an analysis, with its whitened Hᵀ `(..., n, p)` and innovation, unless R is singular."""

    belief: Gaussian
    Ht: Tensor | None = None
    d: Tensor | None = None


def update_gaussian(
    belief: Gaussian,
    covariance: Covariance,
    factor: Tensor | None,
    obs: Observation,
    diagnostics: dict[str, Any],
) -> Analysis:
    """The analysis from a `covariance` inflated by `factor`: on its matrix where that is accurate enough."""
    mean = belief.mean
    predicted, Jt = apply_tangent(obs.predict, mean, None, obs.source)
    Ht = d = None
    if obs.errors.singular is None:
        Ht, d = whiten_rows(obs, Jt), obs.whiten(obs.y - predicted)
        if (after := update_on_matrix(belief, covariance, factor, Ht, d, obs, diagnostics)) is not None:
            return Analysis(after, Ht, d)
    prior = Root.of(covariance, mean).compressed().scaled(factor)
    if Ht is None or d is None:
        update = condition_on_exact(prior, prior.rows @ Jt, predicted, obs, mean, lambda rows: rows @ Jt)
        diagnostics["log_likelihood"] = update.log_density
    else:
        update = condition_on_whitened(prior, prior.rows @ Ht, d, Ht)
        diagnostics["log_likelihood"] = update.log_density + compute_log_constant(obs)
    after = belief.replace(
        mean=mean + update.increment, covariance=update.root.dense(), diagnostics=diagnostics
    )
    return Analysis(after, Ht, d)


def update_on_matrix(
    belief: Gaussian,
    covariance: Covariance,
    factor: Tensor | None,
    Ht: Tensor,
    d: Tensor,
    obs: Observation,
    diagnostics: dict[str, Any],
) -> Gaussian | None:
    """The analysis from a whitened Hᵀ and innovation, if the covariance's matrix is accurate enough for it."""
    if has_factor(covariance):
        return None
    P = form_batched_matrix(covariance, belief.mean)
    P, limit = P if factor is None else P * factor.square(), MATRIX_LIMIT[P.dtype]
    if (fused := gaussian_calls.joseph(P, Ht, d, limit)) is not None:
        shift, P, density = fused
        diagnostics["log_likelihood"] = density + compute_log_constant(obs)
        return belief.replace(
            mean=belief.mean + shift, covariance=build_unchecked(Dense, P), diagnostics=diagnostics
        )
    cross = P @ Ht
    signal = Ht.mT @ cross
    if exceeds(signal, limit):
        return None
    return _joseph_update(belief, P, cross, signal, Ht, d, obs, diagnostics)


def exceeds(values: Tensor, limit: float) -> bool:
    """Whether any of the values does, those of an experiment that blew up aside."""
    largest = values.max().item()
    return bool((values > limit).any()) if math.isnan(largest) else largest > limit


def _joseph_update(
    belief: Gaussian,
    P: Tensor,
    cross: Tensor,
    signal: Tensor,
    Ht: Tensor,
    d: Tensor,
    obs: Observation,
    diagnostics: dict[str, Any],
) -> Gaussian:
    """The Kalman analysis in Joseph's form, which stays a covariance under rounding."""
    factor = linalg.cholesky(linalg.plus_identity(signal))
    whitening = linalg.solve_lower(factor, linalg.eye(d.shape[-1], d))
    gain = cross @ whitening.mT @ whitening
    kept = linalg.eye(P.shape[-1], P) - gain @ Ht.mT
    P = linalg.symmetrise(kept @ P @ kept.mT + gain @ gain.mT)
    d = d.unsqueeze(-1)
    diagnostics["log_likelihood"] = Deferred(
        _compute_log_likelihood, (whitening, d, compute_log_constant(obs).expand(d.shape[:-2]))
    )
    mean = belief.mean + (gain @ d).squeeze(-1)
    return belief.replace(mean=mean, covariance=build_unchecked(Dense, P), diagnostics=diagnostics)


def _compute_log_likelihood(whitening: Tensor, d: Tensor, constant: Tensor) -> Tensor:
    """The log density of the innovation `d` `(..., p, 1)`, given the inverse Cholesky factor of its covariance."""
    return constant + linalg.log_diagonal(whitening) - torch.square(whitening @ d).sum((-2, -1)) / 2
