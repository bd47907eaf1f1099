"""A particle filter with weights of its own at each variable."""

import torch
from torch import Tensor

from torchda.localization.tapering import OPTIONS
from torchda.methods.ensemble.base import EnsembleFilter
from torchda.methods.ensemble.observed import ObservedEnsemble
from torchda.numerics import linalg
from torchda.numerics.linalg import map_rows
from torchda.state_space import get_space


class LocalParticleFilter(EnsembleFilter):
    r"""Local particle filter by optimal transport (Cheng and Reich 2015; Farchi and Bocquet 2018).

    .. math:: \log w_{i,k} = -\tfrac{1}{2} \sum_j \rho_{ij} (y_j - H_j(x_k))^2 / r_j

    Each variable's particles are moved to equal weights by the transport map that keeps their order, so that
    neighbouring variables stay consistent, and then given the weighted variance exactly. It assumes nothing
    Gaussian of the forecast. It needs some `Additive` inflation to keep its particles apart, and independent
    observation errors. The arguments are those of `EnsembleFilter`.
    """

    # It keeps each variable's own distribution, and not the joint one that a second stage would need.
    cannot_localize = ("correlated", "mixed")
    any_likelihood = True
    taper_options = OPTIONS

    def update(self, prior: ObservedEnsemble) -> Tensor:
        obs, X = prior.obs, prior.anomalies.mT
        terms = map_rows(obs.log_densities, prior.predicted).mT
        # An impossible particle gets a finite floor, which a taper's zero can cancel.
        terms = terms.clamp(min=-(torch.finfo(terms.dtype).max ** 0.5))
        logs = terms.sum(-2, keepdim=True).expand(*terms.shape[:-2], X.shape[-2], -1)
        if self.localization is not None:
            logs = prior.local_weights().sum(terms)
        weights = logs.softmax(-1).expand_as(X)
        space = get_space(self.system)
        if space.has_angles:  # The cut must lie opposite the particles that have weight.
            X = (space.unwrap_members(prior.members, weights.mT) - prior.mean).mT
        prior.diagnostics["effective_size"] = (1 / logs.softmax(-1).square().sum(-1)).mean(-1)

        mean = linalg.dot(weights, X)
        moved = _transport(X, weights) - mean
        target_variance = linalg.dot(weights, (X - mean).square())
        variance = moved.square().mean(-1, keepdim=True)
        # Where one particle has all the weight, what is left of the others is rounding error.
        has_spread = variance > torch.finfo(X.dtype).eps * X.square().mean(-1, keepdim=True)
        stretch = (target_variance.where(has_spread, 1) / variance.where(has_spread, 1)).sqrt()
        return prior.mean + (mean + stretch * moved).mT


def _transport(X: Tensor, weights: Tensor) -> Tensor:
    """Give the k-th smallest of `(..., N)` the mean of the weighted quantile function over the k-th N-th."""
    size = X.shape[-1]
    values, order = X.sort(-1)
    sorted_weights = weights.gather(-1, order)
    mass, area = sorted_weights.cumsum(-1), (sorted_weights * values).cumsum(-1)
    edges = (torch.arange(size + 1, dtype=X.dtype, device=X.device) / size).expand(*X.shape[:-1], -1)
    inside = torch.searchsorted(mass.detach().contiguous(), edges.contiguous()).clamp(max=size - 1)
    integral = area.gather(-1, inside) - (mass.gather(-1, inside) - edges) * values.gather(-1, inside)
    return torch.zeros_like(values).scatter(-1, order, size * integral.diff(dim=-1))
