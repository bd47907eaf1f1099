"""A serial filter that assumes no shape of the forecast's distributions, and keeps within bounds."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchda.bounds import Bounds, resolve_names
from torchda.errors import InputError
from torchda.methods.ensemble.base import EnsembleFilter, Transformed
from torchda.methods.ensemble.observed import ObservedEnsemble
from torchda.methods.ensemble.serial import EnSRF, find_serial_support
from torchda.numerics.ensemble.rank_histogram import RankHistogram
from torchda.numerics.ensemble.rank_update import (
    LogDensity,
    TruncatedObservations,
    update_as_normal,
    update_by_ranks,
)
from torchda.numerics.linalg import concatenate, map_rows
from torchda.observations.likelihoods import TruncatedNormal, read_per_observation
from torchda.observations.observation import Observation, mark_present, zero_gaps
from torchda.runtime.user_code import is_builtin
from torchda.settings import check_choice
from torchda.state_space import get_space
from torchda.system import System


class BNRHF(EnsembleFilter):
    r"""Bounded normal rank histogram filter with probit regression (Anderson 2022, 2023).

    Each variable is analysed as the normal score :math:`z = \Phi^{-1}(F(x))` of its forecast's rank histogram
    :math:`F`, which ends at the system's `bounds`. For each observation in turn, the likelihood reweights the bins
    of the predicted values, every member keeps its quantile, and the change of its score is regressed on the rest:

    .. math:: y_i^a = (F^a)^{-1}(F(y_i)), \quad
        \Delta z_i = \rho \circ \frac{\mathrm{cov}(z, z_y)}{\mathrm{var}(z_y)} \Delta z_{y,i}

    So no member leaves the bounds, and members can lie exactly on one. Inflation and rotation act on the scores.
    It takes any likelihood. It does not serve in a smoother or a hybrid.

    Args:
        system: The model and the observations.
        distribution: `rank_histogram`, or `normal`, which makes it the EAKF.
        obs_bounds: The `Bounds` of the observed quantities, a number or `(p,)` for each end. Those of a
            `TruncatedNormal` hold too, and so do the state's, if the operator picks or interpolates variables.
        options: Those of `EnsembleFilter`: `radius`, `inflation` and so on.
    """

    cannot_localize = ("correlated", "mixed")
    taper_options = EnSRF.taper_options
    only_alone = True

    def __init__(
        self,
        system: System,
        *,
        distribution: str = "rank_histogram",
        obs_bounds: Bounds | None = None,
        **options: Any,
    ) -> None:
        super().__init__(system, **options)
        self.distribution = check_choice("distribution", distribution, ("rank_histogram", "normal"))
        self.any_likelihood = ranked = distribution == "rank_histogram"
        if obs_bounds is not None and not (ranked and isinstance(obs_bounds, Bounds)):
            raise InputError(
                "obs_bounds is not valid: give Bounds(lower, upper), with distribution=rank_histogram"
            )
        self.obs_bounds = None if obs_bounds is None else resolve_names(obs_bounds, None)
        for part in self.inflation:
            if ranked and hasattr(part, "covariance"):
                raise InputError(
                    f"{type(part).__name__} is in the state's units, and BNRHF inflates normal scores: "
                    "use a factor or model_noise"
                )

    def transformed(self, members: Tensor) -> Transformed | None:
        if self.distribution == "normal":
            return super().transformed(members)
        ranks = RankHistogram(members, *get_space(self.system).ends(members))
        return ranks.scores, ranks.values

    def update(self, prior: ObservedEnsemble) -> Tensor:
        X, support, present = prior.anomalies, find_serial_support(self, prior), mark_present(prior.obs)

        def rows(observed: Tensor) -> Tensor:
            return concatenate([X.mT, observed.mT], -2).contiguous()

        if self.distribution == "normal":
            S, d = prior.whitened
            moved = update_as_normal(rows(S * (S.shape[-2] - 1) ** 0.5), d, present, support)
        else:
            predicted, likelihood = self._describe_observations(prior)
            moved = update_by_ranks(rows(predicted.scores), predicted, likelihood, present, support)
        return prior.mean + moved[..., : X.shape[-1], :].mT

    def _describe_observations(
        self, prior: ObservedEnsemble
    ) -> tuple[RankHistogram, TruncatedObservations | LogDensity]:
        """The rank histograms of the members' predictions, and the observations' likelihood for `update_by_ranks`."""
        obs, likelihood = prior.obs, prior.obs.likelihood
        unbounded = obs.y.new_full(obs.y.shape[-1:], -math.inf), obs.y.new_full(obs.y.shape[-1:], math.inf)
        if obs.errors.correlation is not None:  # Whitening mixes the quantities, which leaves them no bounds.
            whitened = RankHistogram(map_rows(obs.whiten, prior.predicted), *unbounded)
            return whitened, TruncatedObservations(obs.whiten(obs.y), torch.ones_like(obs.y), *unbounded)

        lower, upper = cut = _read_truncation(obs) if isinstance(likelihood, TruncatedNormal) else unbounded
        known = [] if self.obs_bounds is None else [self.obs_bounds.ends(obs.y)]
        if obs.find_range is not None:
            known.append(obs.find_range(prior.mean))
        for low, high in known:
            lower, upper = lower.maximum(low), upper.minimum(high)
        predicted = RankHistogram(map_rows(lambda y: zero_gaps(obs, y), prior.predicted), lower, upper)
        if likelihood is None or is_builtin(likelihood, TruncatedNormal):
            return predicted, TruncatedObservations(obs.y.clamp(*cut), obs.errors.std, *cut)
        return predicted, partial(_compute_log_density, obs)


def _compute_log_density(obs: Observation, j: int, x: Tensor) -> Tensor:
    """The log density `(..., 1, k)` of observation `j` at each of its predictions `x` `(..., 1, k)`."""
    # A likelihood's settings are for all the observations, so each is given these predictions.
    logs = map_rows(obs.log_densities, x.mT.expand(*x.shape[:-2], -1, obs.y.shape[-1]))
    return logs[..., j].unsqueeze(-2)


def _read_truncation(obs: Observation) -> tuple[Tensor, Tensor]:
    """The lower and upper ends `(..., p)` of a `TruncatedNormal` likelihood, infinite where open."""
    assert obs.likelihood is not None
    lower, upper = (
        read_per_observation(obs.likelihood, name, obs.y) + torch.zeros_like(obs.y)
        for name in ("lower", "upper")
    )
    return lower.where(~lower.isnan(), -math.inf), upper.where(~upper.isnan(), math.inf)
