"""What the hybrids share: a variational analysis of the mean, and a filter for the perturbations."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchda.beliefs import Ensemble
from torchda.covariance.base import Covariance
from torchda.covariance.convolution import Taper
from torchda.covariance.explicit import Diagonal
from torchda.errors import InputError
from torchda.forecast import forecast_with_noise, run_forecast
from torchda.localization.tapering import Tapers, require_radius
from torchda.methods.base import require_deterministic_once
from torchda.methods.ensemble.inflation import Inflations
from torchda.methods.ensemble.observed import copy_prior, replace_in_prior
from torchda.methods.ensemble.smoothers import Filters, as_filter
from torchda.methods.ensemble.windowed import WindowEnsemble
from torchda.methods.hybrid.alpha import Alpha
from torchda.methods.shared.failed_members import average_finite
from torchda.methods.shared.gaussian_approximation import approximate_as_gaussian
from torchda.methods.shared.non_local import merge_global_parameters
from torchda.methods.variational.base import Variational, minimise
from torchda.methods.variational.cost import Cost, StaticTransform
from torchda.methods.variational.term_approximation import approximate_term, is_gaussian
from torchda.methods.window import Window
from torchda.observations.observation import Observation, join_observations
from torchda.runtime.stochastic import is_stochastic
from torchda.settings import Setting
from torchda.state_space import get_space
from torchda.system import System


class Hybrid(Variational[Ensemble]):
    r"""The base of the hybrid methods. The prior is an `Ensemble`, whose mean is the background.

    .. math:: B_h = (1 - w) B + w \, C \circ P^e

    The `weight` :math:`w = \beta_e^2 = 1 - \beta_c^2` is always the ensemble's share: 0 gives the static method.
    An ensemble filter updates the perturbations, which are then recentred on the variational analysis. It
    sees the `observation_term` too, as the Gaussian one that has the same gradient at that analysis.

    Args:
        system: The model and the observations.
        background: B. None for the ensemble's covariance alone.
        weight: :math:`w`, from 0 to 1; a half by default, and 1 without a `background`.
        radius: Of the taper C, and of the filter if that is built here.
        taper: As for `EnsembleFilter`.
        filter: Any ensemble filter, or its class; `LETKF` by default.
        inflation: For the filter. It acts once per window, from its start, and so also on :math:`P^e`.
        rotate: For the filter.
        control_forecast: Recentre each forecast on a run from the analysis, as the static method has it.
            Otherwise the background is the mean of the members' runs. So it is for a `Stochastic` model, of which
            a single run is only one more draw.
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
        taper: Tapers = "gaspari_cohn",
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
        self.has_static, self.control_forecast = background is not None, bool(control_forecast)
        self.register_setting(
            "weight", (0.5 if self.has_static else 1.0) if weight is None else weight, "fraction"
        )
        require_radius(radius, taper)
        filter_options: dict[str, Any] = {"inflation": inflation, "rotate": rotate or None}
        if not isinstance(filter, torch.nn.Module):
            localizes = radius is not None and _takes_radius(filter)
            filter_options["likelihood"] = False
            if localizes:
                filter_options |= {"radius": radius, "taper": taper}
        self.filter = as_filter(self, filter, **filter_options)
        if radius is not None and system.geometry is None:
            raise InputError("radius needs distances: give the System a geometry, or leave the radius out")
        self.localization = None if radius is None else Taper(system.geometry, radius, taper)  # type: ignore[arg-type]

    def prepare_prior(self, belief: Ensemble, analyses: int, forecasts: int) -> Ensemble:
        if forecasts and self.control_forecast and not is_stochastic(self.system.dynamics):
            require_deterministic_once(self, belief, "run it again")
        return super().prepare_prior(belief, analyses, forecasts)

    def solve_window(self, window: Window[Ensemble], belief: Ensemble) -> list[Ensemble]:
        analysis = HybridAnalysis(self, window, belief)
        means, diagnostics = analysis.minimise(analysis.prior.anomalies)
        return analysis.recentre(means, diagnostics)

    def forecast_step(self, belief: Ensemble, system: System) -> Ensemble:
        members = forecast_with_noise(system, belief.members, belief.generator, members=True)
        if self.control_forecast and not is_stochastic(system.dynamics):
            control = run_forecast(system, belief.mean.unsqueeze(-2), members=True)
            members = get_space(system).recentre(members, average_finite(members), control)
        return belief.replace(members=members)


def _takes_radius(filter: Filters) -> bool:
    """Whether a filter's class, or the default one, accepts a `radius`."""
    parameters = inspect.signature(filter).parameters if callable(filter) else {"radius": None}
    return "radius" in parameters or any(p and p.kind is p.VAR_KEYWORD for p in parameters.values())


class HybridAnalysis:
    """The steps of a hybrid's analysis of one window.

    `minimise` finds the means, `run_filter` updates the perturbations, and `recentre` puts the two together.

    Attributes:
        backgrounds: The means at its times.
        prior: Its ensembles, inflated, as states.
    """

    def __init__(self, method: Hybrid, window: Window[Ensemble], belief: Ensemble) -> None:
        self.method, self.window, self.belief = method, window, belief
        self.backgrounds = [old.mean for old in window.beliefs]
        observations = self._approximate_observations(self.backgrounds)
        self._ensemble = WindowEnsemble(method.filter, window, belief, observations)
        self.prior = self._ensemble.untransform_prior()

    def minimise(
        self,
        anomalies: Tensor,
        read: Callable[[Cost, Tensor, Covariance | None], Tensor] = lambda cost, v, taper: cost.states(v),
        *,
        method: Hybrid | None = None,
        window: Window[Any] | None = None,
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """Minimise with the hybrid covariance of `anomalies` `(T, ..., N, n)`, and `read` a result `(..., n)`."""
        method, window = method or self.method, window or self.window
        backgrounds, geometry = [old.mean for old in window.beliefs], method.system.geometry
        static = StaticTransform(method.background, anomalies) if method.has_static else None
        anomalies = anomalies if method.carrier == "persistence" else anomalies[:1]
        weight = method.read_setting("weight", anomalies)
        diagnostics: dict[str, Tensor] = {}

        def analyse(local: bool) -> Tensor:
            taper = method.localization if local else None
            cost, v, latest = minimise(
                method, window, Alpha(static, anomalies, weight, taper, geometry), backgrounds
            )
            diagnostics.update(latest, converged=latest["converged"] * diagnostics.get("converged", 1))
            return read(cost, v, taper)

        if method.localization is None or geometry is None:
            return analyse(False), diagnostics
        return merge_global_parameters(geometry, analyse), diagnostics

    def run_filter(self, means: Tensor, local: bool = True) -> list[Ensemble]:
        """The filter's beliefs, with the observation term taken about `means` `(..., T, n)`."""
        prior = copy_prior(self._ensemble.prior, diagnostics=dict(self.prior.diagnostics))
        if not is_gaussian(self.method.observation_term):
            observations = self._approximate_observations(means.unbind(-2))
            prior = replace_in_prior(prior, obs=join_observations(observations))
        return self._ensemble.update(prior, local)

    def recentre(
        self, means: Tensor, diagnostics: dict[str, Tensor], updated: list[Ensemble] | None = None
    ) -> list[Ensemble]:
        """The filter's beliefs, or those already `updated`, recentred on `means`."""
        *earlier, last = updated or self.run_filter(means)
        pairs = zip(
            [*earlier, last.replace(diagnostics=last.diagnostics | diagnostics)],
            means.unbind(-2),
            strict=True,
        )
        recentre = get_space(self.method.system).recentre
        return [
            new.replace(members=recentre(new.members, new.mean.unsqueeze(-2), mean.unsqueeze(-2)))
            for new, mean in pairs
        ]

    def _approximate_observations(self, states: Sequence[Tensor]) -> list[Observation]:
        """The window's observations as the filter can take them, with the observation term about these `states`."""
        method, window = self.method, self.window
        normal = approximate_as_gaussian(method, window.observations, window.beliefs[window.used :])
        pairs = zip(normal, states[window.used :], strict=True)
        return [approximate_term(method.observation_term, obs, x) for obs, x in pairs]
