"""The LETKF's analysis: an ensemble transform for each variable, from the observations near it."""

import torch
from torch import Tensor

from torchda.localization.tiles import transform_by_tiles
from torchda.localization.weights import Weights
from torchda.numerics import linalg
from torchda.numerics.ensemble.transform import compute_ensemble_transform
from torchda.runtime import dispatch


def local_transform(
    X: Tensor, S: Tensor, d: Tensor, weights: Weights, correlation: Tensor | None = None
) -> Tensor:
    """The LETKF's analysis members less the forecast mean, `(..., N, n)`.

    Args:
        X: The forecast's anomalies, `(..., N, n)`.
        S: The observed anomalies `(..., N, p)`, as in `ObservedEnsemble.standardised`.
        d: The innovation `(..., p)`, standardised likewise.
        weights: From `Localization.sparse`, between the variables and the observations. Taken from the
            geometry's `per_site` instead, it lets the variables at a site share their work.
        correlation: Of the observation errors, `(..., p, p)`, if they have any.
    """
    if dispatch.takes_fast_path("letkf"):
        return transform_by_tiles(X, S, d, weights, correlation)
    # The state is ordered by variable and then by site, so the sites' rows of the taper repeat for each variable.
    sites = len(weights.slots)  # The taper has a row, and so a slot, for each.
    variables_per_site = X.shape[-1] // sites
    taper = weights.dense(d.shape[-1]).tile(variables_per_site, 1)
    return compute_textbook_letkf(X, S, d, taper, correlation)


def compute_textbook_letkf(
    X: Tensor, S: Tensor, d: Tensor, taper: Tensor, correlation: Tensor | None
) -> Tensor:
    r"""The LETKF's analysis members less the forecast mean, one variable at a time, as in Hunt et al. (2007).

    It is the reference for `transform_by_tiles`, which does the same for tiles of neighbouring variables at once.

    Args:
        X: The forecast members less their mean, `(..., N, n)`.
        S: The anomalies of their predicted observations, over the errors' std and :math:`\sqrt{N - 1}`, `(..., N, p)`.
        d: The innovation over the errors' std, `(..., p)`.
        taper: The weight of each observation at each variable, `(..., n, p)`.
        correlation: Of the observation errors, `(..., p, p)`, or None.
    """
    members, columns = X.shape[-2], []
    for variable, weights in enumerate(taper.unbind(-2)):
        # Localize: each observation's inverse error variance is multiplied by its weight.
        root = linalg.safe_sqrt(weights)
        local_S, local_d = S * root.unsqueeze(-2), d * root
        if correlation is not None:
            whitening = _whiten_local_errors(correlation, weights > 0)
            local_S, local_d = local_S @ whitening.mT, linalg.apply(whitening, local_d)

        # The Kalman analysis in the ensemble's space: T = (I + S Sᵀ)^(-1/2) and w = (I + S Sᵀ)⁻¹ S d.
        T, w = compute_ensemble_transform(local_S, local_d)
        x = X[..., variable : variable + 1]
        mean_increment = w.unsqueeze(-2) @ x / (members - 1) ** 0.5
        analysis_anomalies = T @ x
        columns.append(mean_increment + analysis_anomalies)
    return torch.cat(columns, dim=-1)


def _whiten_local_errors(correlation: Tensor, local: Tensor) -> Tensor:
    """The inverse Cholesky factor of the correlations among the `local` observations `(..., p)`."""
    identity = linalg.eye(local.shape[-1], correlation)
    among_local = torch.where(local.unsqueeze(-1) & local.unsqueeze(-2), correlation, identity)
    return linalg.solve_lower(linalg.cholesky(among_local), identity)
