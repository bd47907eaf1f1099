"""What the hybrids share: a variational analysis of the mean, and a filter for the perturbations."""

from typing import Any

import torch
from torch import Tensor

from torchda.beliefs import Belief, Ensemble
from torchda.covariance.base import Covariance
from torchda.covariance.convolution import taper_covariance
from torchda.covariance.explicit import Diagonal
from torchda.errors import InputError
from torchda.methods.ensemble.inflation import Inflations
from torchda.methods.ensemble.smoothers import Filters, as_filter, window_update
from torchda.methods.hybrid.alpha import Alpha
from torchda.methods.variational.base import Variational
from torchda.methods.variational.cost import Static
from torchda.methods.window import Window
from torchda.numerics.settings import Setting, like
from torchda.observations.observation import on_rows
from torchda.system import System


class Hybrid(Variational):
    r"""The base of the hybrid methods. The prior is an `Ensemble`, whose mean is the background.

    .. math:: B_h = (1 - w) B + w \, C \circ P^e

    The `weight` :math:`w = \beta_e^2 = 1 - \beta_c^2` is always the ensemble's share: 0 gives the static method.
    An ensemble filter updates the perturbations, which are then recentred on the variational analysis.

    Args:
        system: The model and the observations.
        background: B. None for the ensemble's covariance alone.
        weight: :math:`w`, from 0 to 1; a half by default, and 1 without a `background`.
        radius: Of the taper C, and of the filter if that is built here.
        taper: As for `EnsembleFilter`.
        filter: Any ensemble filter, or its class; `LETKF` by default.
        inflation: For the filter. The inflated ensemble also gives :math:`P^e`.
        rotate: For the filter.
        control_forecast: Recentre each forecast on a run from the analysis, as the static method has it.
            Otherwise the background is the mean of the members' runs.
        options: As for `Variational`.
    """

    belief_type = Ensemble

    def __init__(
        self,
        system: System,
        background: Covariance | None,
        *,
        weight: Setting | None = None,
        radius: Setting | None = None,
        taper: str = "gaspari_cohn",
        filter: Filters = None,
        inflation: Inflations = None,
        rotate: bool = False,
        control_forecast: bool = True,
        **options: Any,
    ) -> None:
        super().__init__(system, Diagonal(std=0.0) if background is None else background, **options)
        if self.samples:
            raise InputError("samples has no use in a hybrid, whose ensemble gives the std: leave it out")
        if (
            background is None
            and weight is not None
            and not (isinstance(weight, int | float) and weight == 1)
        ):
            raise InputError("a weight below 1 needs a static part: give a background")
        self._static, self.control_forecast = background is not None, bool(control_forecast)
        self._set("weight", (0.5 if self._static else 1.0) if weight is None else weight, "fraction")
        own: dict[str, Any] = {"inflation": inflation, "rotate": rotate or None}
        if not isinstance(filter, torch.nn.Module):
            localizes = radius is not None and getattr(getattr(filter, "func", filter), "_localizes", True)
            own |= {"likelihood": False} | ({"radius": radius, "taper": taper} if localizes else {})
        self.filter = as_filter(system, filter, **own)
        if radius is not None and system.geometry is None:
            raise InputError("radius needs distances: give the System a geometry, or leave the radius out")
        self.localization = None if radius is None else taper_covariance(system.geometry, radius, taper)  # type: ignore[arg-type]

    def _solve(self, window: Window, belief: Ensemble) -> list[Any]:
        anomalies, updated = window_update(self.filter, window, belief)
        means, diagnostics = self._means(window, anomalies, updated)
        updated[-1] = updated[-1].replace(diagnostics=updated[-1].diagnostics | diagnostics)
        pairs = zip(updated, means.unbind(-2), strict=True)
        return [new.replace(members=new.members + (mean - new.mean).unsqueeze(-2)) for new, mean in pairs]

    def _means(
        self, window: Window, anomalies: Tensor, updated: list[Ensemble]
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """The analysis at the window's times, `(..., T, n)`."""
        cost, v, diagnostics = self._minimise(
            window, self._transform(anomalies), [old.mean for old in window.beliefs]
        )
        return cost.states(v), diagnostics

    def _transform(self, anomalies: Tensor) -> Alpha:
        static = Static(self.background, anomalies) if self._static else None
        anomalies = anomalies[:1] if self._runs_model else anomalies
        return Alpha(static, anomalies, like(self.weight, anomalies), self.localization, self.system.geometry)

    def _propagate(self, belief: Ensemble, system: System) -> Belief:
        members = system._advance_members(belief.members, belief.generator)
        if self.control_forecast:
            members = members + (
                on_rows(system._advance, belief.mean.unsqueeze(-2)) - members.mean(-2, keepdim=True)
            )
        return belief.replace(members=members)
