"""A localized covariance as a larger ensemble: the products of each anomaly with each leading mode of the taper."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchda.covariance.modes import compute_taper_modes
from torchda.covariance.spatial import read_in_float64
from torchda.localization.weights import Localization
from torchda.numerics import linalg
from torchda.runtime import dispatch
from torchda.runtime.cache import compute_cached


def modulate(
    localization: Localization,
    share: float,
    mean: Tensor,
    anomalies: Tensor,
    observe: Callable[[Tensor], Tensor],
) -> tuple[Tensor, Tensor]:
    """Rows `Z` `(..., K N, n)` with `ZᵀZ ≈ C ∘ P`, and their images `(..., K N, p)`.

    Args:
        localization: Gives the taper C.
        share: The fraction of the taper's trace that its K modes keep.
        mean: Of the ensemble, `(..., 1, n)`.
        anomalies: Of the ensemble, `(..., N, n)`, whose covariance is P.
        observe: From members `(..., any, n)` to their predictions `(..., any, p)`.
    """
    algorithm = dispatch.choose_taper_root(len(localization.geometry.sites))
    key = "modes", share, anomalies.dtype, anomalies.device, algorithm
    shapes, sizes = compute_cached(localization, key, lambda: _compute_modes(localization, share, anomalies))
    # Each mode is observed at the members' own amplitude, at which a nonlinear operator is to be linearised.
    Z = shapes.unsqueeze(-2) * anomalies.unsqueeze(-3)
    predicted = observe(mean + Z.flatten(-3, -2)).unflatten(-2, Z.shape[-3:-1])
    scale = sizes.unsqueeze(-1) / (anomalies.shape[-2] - 1) ** 0.5
    images = (predicted - predicted.mean(-2, keepdim=True)) * scale
    return (Z * scale).flatten(-3, -2), images.flatten(-3, -2)


def _compute_modes(localization: Localization, share: float, like: Tensor) -> tuple[Tensor, Tensor]:
    """The modes as shapes `(..., K, n)` with a mean square of one over the sites, and sizes `(..., K, 1)`."""
    geometry = localization.geometry
    modes = compute_taper_modes(geometry, read_in_float64(localization.radius), localization.taper, share)
    sizes = linalg.safe_sqrt(modes.square().mean(-1, keepdim=True))
    # An operator may read global parameters. Their mode is the field's mean, at unit variance.
    pooled = torch.nn.functional.normalize(modes.sum(-1, keepdim=True), dim=-2)
    modes = torch.cat([modes.tile(geometry.variables), pooled.tile(geometry.unlocated)], dim=-1)
    return (modes / linalg.replace_zeros(sizes)).to(like), sizes.to(like)
