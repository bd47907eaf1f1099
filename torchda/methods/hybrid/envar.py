"""Hybrids that blend covariances, and one that blends gains."""

from typing import Any

import torch
from torch import Tensor

from torchda.beliefs import Ensemble
from torchda.covariance.base import Covariance
from torchda.methods.hybrid.base import Hybrid
from torchda.methods.variational.cost import Static
from torchda.methods.window import Window
from torchda.numerics.settings import like
from torchda.system import System


class HybridVar3D(Hybrid):
    """3D-Var with the hybrid covariance: 3DEnVar. The arguments are those of `Hybrid`.

    With `filter=AdaptiveETKF` it is the ETKF–3DVar of Wang et al. (2008), and with
    `minimizer=GaussNewton(observation_space=True)` its observation-space form. With a `window`, the covariance of
    the middle time serves for all.
    """

    _runs_model = False

    def _transform(self, anomalies: Tensor) -> Any:
        return super()._transform(anomalies[len(anomalies) // 2].unsqueeze(0))


class HybridVar4D(Hybrid):
    r"""En4DVar: 4D-Var, with the adjoint, from the hybrid covariance at the window's start.

    .. math:: \delta x_t = M_t \left( \beta_c U v + \beta_e \sum_k (C^{1/2} v_k) \circ x'_k \right)

    The arguments are those of `Hybrid`.
    """


class EnVar4D(Hybrid):
    r"""4DEnVar: the ensemble's own trajectories stand in for the tangent model, so the model needs no gradient.

    .. math:: \delta x_t = \beta_c U v + \beta_e \sum_k (C^{1/2} v_k) \circ x'_{k,t}

    Neither the static part nor the localization moves with the flow. At weight 0 it is 3D-Var with FGAT. The
    arguments are those of `Hybrid`.
    """

    _runs_model = False


class HybridGain(Hybrid):
    r"""Blends the analyses of an ensemble filter and of 3D-Var or 4D-Var (Penny 2014).

    .. math:: K = w K^e + (1 - w) K^B

    Args:
        system: The model and the observations.
        background: B.
        sequential: Start the variational analysis from the filter's, as Penny's algorithm does:
            :math:`K = K^e + (1 - w) K^B (I - H K^e)`. Weight 0 is then not the static method.
        options: As for `Hybrid`.
    """

    def __init__(
        self, system: System, background: Covariance, *, sequential: bool = False, **options: Any
    ) -> None:
        super().__init__(system, background, **options)
        self.sequential, self.localization = bool(sequential), None

    def _means(
        self, window: Window, anomalies: Tensor, updated: list[Ensemble]
    ) -> tuple[Tensor, dict[str, Tensor]]:
        backgrounds = [belief.mean for belief in (updated if self.sequential else window.beliefs)]
        cost, v, diagnostics = self._minimise(window, Static(self.background, anomalies), backgrounds)
        filtered = torch.stack([belief.mean for belief in updated], dim=-2)
        return cost.states(v).lerp(filtered, like(self.weight, filtered, 2)), diagnostics
