"""The gain form of the ETKF, which localizes in the state's space by a modulated ensemble."""

import torch
from torch import Tensor

from torchda.covariance.modes import require_modes, taper_modes
from torchda.covariance.spatial import exact
from torchda.localization.tapering import Tapers
from torchda.localization.weights import Localization
from torchda.methods.ensemble.base import EnsembleFilter
from torchda.methods.ensemble.inflation import Inflations
from torchda.methods.ensemble.observed import ObservedEnsemble, renewed
from torchda.numerics import linalg
from torchda.numerics.transform import ensemble_transform, gain_weights, transform_matrix
from torchda.observations.observation import whiten_rows
from torchda.settings import Setting, cached, constant
from torchda.system import System

_FEW_ROWS = 64  # Up to here the ensemble's space is cheap, however few the observations.


class GETKF(EnsembleFilter):
    r"""Gain-form ETKF with a modulated ensemble (Bishop et al. 2017), for observations that have no single place.

    The rows of :math:`Z` are the products of each anomaly with each leading mode of the taper :math:`C`, so that
    :math:`Z^T Z \approx C \circ P`. With :math:`S = Z H^T R^{-1/2}` and :math:`G = S S^T`:

    .. math:: \bar x^a = \bar x + Z^T (I + G)^{-1} S d, \quad
        x'^a = x' - Z^T (I - (I + G)^{-1/2}) G^{-1} S R^{-1/2} H x'

    The observations need no locations, and the operator is called on N more states for each mode. Without a
    `radius` it is the ETKF.

    Args:
        system: The model and the observations.
        share: Of the taper's trace, that the modes keep. With 1 the localization is exact.
        radius: As for `EnsembleFilter`, like the rest.
    """

    needs_locations = False

    def __init__(
        self,
        system: System,
        *,
        radius: Setting | None = None,
        taper: Tapers = "gaspari_cohn",
        share: float = 0.99,
        inflation: Inflations = None,
        rotate: bool = False,
        likelihood: bool | str = True,
    ) -> None:
        super().__init__(
            system, radius=radius, taper=taper, inflation=inflation, rotate=rotate, likelihood=likelihood
        )
        self.share = constant("share", constant("share", share, "positive"), "fraction")
        if self.localization is not None:
            require_modes(self.localization.geometry)

    def update(self, prior: ObservedEnsemble) -> Tensor:
        (Y, d), X, localization = prior.whitened, prior.anomalies, self.localization
        if localization is None:
            return prior.mean + transform_matrix(Y, d) @ X
        key = "modes", self.share, X.dtype, X.device
        shapes, sizes = cached(localization, key, lambda: _modulation(localization, self.share, X))
        # Each mode is observed at the members' own amplitude, at which a nonlinear operator is to be linearised.
        Z = shapes.unsqueeze(-2) * X.unsqueeze(-3)
        predicted = renewed(prior, prior.mean + Z.flatten(-3, -2)).predicted.unflatten(-2, Z.shape[-3:-1])
        root = (X.shape[-2] - 1) ** 0.5
        scale = sizes.unsqueeze(-1) / root
        S = whiten_rows(prior.obs, ((predicted - predicted.mean(-2, keepdim=True)) * scale).flatten(-3, -2))
        return prior.members + _weights(S, d, Y * root) @ (Z * scale).flatten(-3, -2)


def _modulation(localization: Localization, share: float, like: Tensor) -> tuple[Tensor, Tensor]:
    """The modes as shapes `(..., K, n)` with a mean square of one over the sites, and sizes `(..., K, 1)`."""
    geometry = localization.geometry
    modes = taper_modes(geometry, exact(localization.radius), localization.taper, share)
    sizes = linalg.safe_sqrt(modes.square().mean(-1, keepdim=True))
    # An operator may read variables without a place. Theirs is the field's mean, at unit variance.
    pooled = torch.nn.functional.normalize(modes.sum(-1, keepdim=True), dim=-2)
    modes = torch.cat([modes.tile(geometry.variables), pooled.tile(geometry.unlocated)], dim=-1)
    return (modes / linalg.nonzero(sizes)).to(like), sizes.to(like)


def _weights(S: Tensor, d: Tensor, Y: Tensor) -> Tensor:
    """Of the modulated rows in each member's increment, from the whitened anomalies `Y`: `(..., N, K N)`.

    With T = (I + G)^(-1/2), the anomalies' gain is the mean's times (I + T)⁻¹, in whichever space is the smaller.
    """
    d = d.unsqueeze(-2)
    if S.shape[-2] <= max(S.shape[-1], _FEW_ROWS):
        T = ensemble_transform(S, d[..., 0, :])[0]
        full = gain_weights(S, linalg.concatenated([d, Y], -2))
        return full[..., :1, :] - linalg.solve(linalg.plus_identity(T), full[..., 1:, :].mT).mT
    T = ensemble_transform(S.mT, torch.zeros_like(S[..., 0]))[0]
    return (d - linalg.solve(linalg.plus_identity(T), Y.mT).mT) @ T @ T @ S.mT
