"""The gain form of the ETKF, which localizes in the state's space by a modulated ensemble."""

import torch
from torch import Tensor

from torchda.covariance.modes import require_modes
from torchda.localization.tapering import Tapers
from torchda.methods.ensemble.base import EnsembleFilter
from torchda.methods.ensemble.inflation import Inflations
from torchda.methods.ensemble.observed import ObservedEnsemble, replace_in_prior
from torchda.methods.shared.modulation import modulate
from torchda.numerics import linalg
from torchda.numerics.ensemble.transform import (
    compute_ensemble_transform,
    compute_gain_weights,
    transform_matrix,
)
from torchda.observations.observation import whiten_rows
from torchda.runtime import dispatch
from torchda.settings import Setting, check_constant
from torchda.system import System


class GETKF(EnsembleFilter):
    r"""Gain-form ETKF with a modulated ensemble (Bishop et al. 2017), for non-local observations.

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
        self.share = check_constant("share", check_constant("share", share, "positive"), "fraction")
        if self.localization is not None:
            require_modes(self.localization.geometry)

    def update(self, prior: ObservedEnsemble) -> Tensor:
        (Y, d), X, localization = prior.whitened, prior.anomalies, self.localization
        if localization is None:
            return prior.mean + transform_matrix(Y, d) @ X
        Z, images = modulate(
            localization,
            self.share,
            prior.mean,
            X,
            lambda members: replace_in_prior(prior, members).predicted,
        )
        weights = _compute_weights(whiten_rows(prior.obs, images), d, Y * (X.shape[-2] - 1) ** 0.5)
        return prior.members + weights @ Z


def _compute_weights(S: Tensor, d: Tensor, Y: Tensor) -> Tensor:
    """The weights `(..., N, K N)` of the modulated rows in each member's increment, from whitened anomalies `Y`.

    With T = (I + G)^(-1/2), the anomalies' gain is the mean's times (I + T)⁻¹, in whichever space is the smaller.
    """
    d = d.unsqueeze(-2)
    if dispatch.choose_modulated_gain(*S.shape[-2:]) == "reference":
        T = compute_ensemble_transform(S, d[..., 0, :])[0]
        full = compute_gain_weights(S, linalg.concatenate([d, Y], -2))
        return full[..., :1, :] - linalg.solve(linalg.plus_identity(T), full[..., 1:, :].mT).mT
    T = compute_ensemble_transform(S.mT, torch.zeros_like(S[..., 0]))[0]
    return (d - linalg.solve(linalg.plus_identity(T), Y.mT).mT) @ T @ T @ S.mT
