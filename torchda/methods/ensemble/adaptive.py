"""An ETKF that corrects its own spread, as the source of a hybrid method's perturbations."""

import torch
from torch import Tensor

from torchda.methods.ensemble.etkf import ETKF
from torchda.methods.ensemble.inflation import Inflations, record_inflation
from torchda.methods.ensemble.observed import ObservedEnsemble
from torchda.numerics import linalg
from torchda.numerics.ensemble.transform import compute_ensemble_transform
from torchda.observations.observation import mark_present, where_observed
from torchda.settings import check_constant
from torchda.system import System

_RIDGE = 1e-3


class AdaptiveETKF(ETKF):
    r"""The ETKF with the two adaptive factors of Wang et al. (2007).

    .. math:: X^a = \Pi (I + \rho S S^T)^{-1/2} X

    A small ensemble spans only the share :math:`\rho` of the forecast error's variance, and :math:`\Pi` makes its
    spread match the innovations. With :math:`E` a basis of the span of :math:`S`, and bars for running means:

    .. math:: \rho = \overline{|E^T d|^2 - \mathrm{rank}\, S} \,/\, \overline{|d|^2 - p}, \quad
        \Pi = \left( \overline{\Pi^2 (|d|^2 - p)} \,/\, \overline{\mathrm{tr}\, S S^T} \right)^{1/2}

    Args:
        system: The model and the observations.
        rate: The weight of the newest cycle in the running means.
        inflation: As for `EnsembleFilter`, like the rest.
    """

    def __init__(
        self,
        system: System,
        *,
        rate: float = 0.02,
        inflation: Inflations = None,
        rotate: bool = False,
        likelihood: bool | str = True,
    ) -> None:
        super().__init__(system, inflation=inflation, rotate=rotate, likelihood=likelihood)
        self.rate = check_constant("rate", rate, "fraction")

    def update(self, prior: ObservedEnsemble) -> Tensor:
        (S, d), X = prior.whitened, prior.anomalies
        gram, projection, spread = S @ S.mT, S @ d.unsqueeze(-1), S.square().sum((-2, -1))
        # A projection on the span of S, with a soft edge so that its rank need not be decided.
        identity = linalg.eye(S.shape[-2], S)
        ridge = linalg.replace_zeros(_RIDGE * spread / S.shape[-2])[..., None, None] * identity
        solved = linalg.solve(gram + ridge, torch.cat([gram, projection], dim=-1))
        within = (projection * solved[..., -1:]).sum((-2, -1)) - solved.diagonal(dim1=-2, dim2=-1).sum(-1)
        excess = d.square().sum(-1) - mark_present(prior.obs).sum(-1)

        one = torch.ones_like(spread)
        means, factor = prior.memory.get("factors", (torch.stack([spread] * 4, dim=-1), one))
        newest = torch.stack([within, excess, factor.square() * excess, spread], dim=-1)
        means = where_observed(prior.obs, means.lerp(newest, self.rate), means, 1)
        within, excess, needed, spread = means.unbind(-1)
        floor = 0.1 * linalg.replace_zeros(spread)
        fraction = (within / torch.maximum(excess, floor)).clamp(0.1, 1)
        factor = (needed / linalg.replace_zeros(spread)).clamp(1, 4).sqrt()
        prior.memory["factors"] = means, factor
        prior.diagnostics["share"] = fraction
        record_inflation(prior, factor)

        weights = compute_ensemble_transform(S, d)[1].unsqueeze(-2) * (S.shape[-2] - 1) ** -0.5
        transform = compute_ensemble_transform(S * fraction.sqrt()[..., None, None], d)[0]
        return prior.mean + (weights + factor[..., None, None] * transform) @ X
