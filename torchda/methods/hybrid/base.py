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
from torchda.localization.tapering import Tapers, require_radius
from torchda.methods.ensemble.inflation import Inflations
from torchda.methods.ensemble.observed import copy_of, renewed
from torchda.methods.ensemble.smoothers import Filters, as_filter
from torchda.methods.ensemble.windowed import inflated_window, updated_window
from torchda.methods.expected import as_normal
from torchda.methods.hybrid.alpha import Alpha
from torchda.methods.places import by_place
from torchda.methods.survivors import surviving_mean
from torchda.methods.variational.base import Variational, minimise
from torchda.methods.variational.cost import Cost, Static
from torchda.methods.variational.equivalent import equivalent, is_gaussian
from torchda.methods.window import Window
from torchda.observations.observation import Observation, joined, on_rows
from torchda.settings import Setting
from torchda.system import System, advance_members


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
        own: dict[str, Any] = {"inflation": inflation, "rotate": rotate or None}
        if not isinstance(filter, torch.nn.Module):
            localizes = radius is not None and _takes_radius(filter)
            own |= {"likelihood": False} | ({"radius": radius, "taper": taper} if localizes else {})
        self.filter = as_filter(self, filter, **own)
        if radius is not None and system.geometry is None:
            raise InputError("radius needs distances: give the System a geometry, or leave the radius out")
        self.localization = None if radius is None else Taper(system.geometry, radius, taper)  # type: ignore[arg-type]

    def solve_window(self, window: Window[Ensemble], belief: Ensemble) -> list[Ensemble]:
        blend = Blend(self, window, belief)
        return blend.concluded(*blend.minimised(blend.prior.anomalies))

    def forecast_step(self, belief: Ensemble, system: System) -> Ensemble:
        members = advance_members(system, belief.members, belief.generator)
        if self.control_forecast:
            members = members + (on_rows(system.advance, belief.mean.unsqueeze(-2)) - surviving_mean(members))
        return belief.replace(members=members)


def _takes_radius(filter: Filters) -> bool:
    parameters = inspect.signature(filter).parameters if callable(filter) else {"radius": None}
    return "radius" in parameters or any(p and p.kind is p.VAR_KEYWORD for p in parameters.values())


class Blend:
    """The steps of a hybrid's analysis of one window.

    Attributes:
        backgrounds: The means at its times.
        prior: Its ensembles, inflated.
    """

    def __init__(self, method: Hybrid, window: Window[Ensemble], belief: Ensemble) -> None:
        self.method, self.window, self.belief = method, window, belief
        self.backgrounds = [old.mean for old in window.beliefs]
        self.prior = inflated_window(method.filter, window, belief, self._gaussian(self.backgrounds))

    def minimised(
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
        static = Static(method.background, anomalies) if method.has_static else None
        anomalies = anomalies if method.carrier == "persistence" else anomalies[:1]
        weight = method.read_setting("weight", anomalies)
        found: dict[str, Tensor] = {}

        def analyse(local: bool) -> Tensor:
            taper = method.localization if local else None
            cost, v, own = minimise(
                method, window, Alpha(static, anomalies, weight, taper, geometry), backgrounds
            )
            found.update(own, converged=own["converged"] * found.get("converged", 1))
            return read(cost, v, taper)

        return analyse(False) if method.localization is None or geometry is None else by_place(
            geometry, analyse
        ), found

    def filtered(self, means: Tensor, local: bool = True) -> list[Ensemble]:
        """The filter's beliefs, with the observation term taken about `means` `(..., T, n)`."""
        prior = copy_of(self.prior, diagnostics=dict(self.prior.diagnostics))
        if not is_gaussian(self.method.observation_term):
            prior = renewed(prior, obs=joined(self._gaussian(means.unbind(-2))))
        return updated_window(self.method.filter, self.window, self.belief, prior, local)

    def concluded(
        self, means: Tensor, diagnostics: dict[str, Tensor], updated: list[Ensemble] | None = None
    ) -> list[Ensemble]:
        """The filter's beliefs, or those already `updated`, recentred on `means`."""
        *earlier, last = updated or self.filtered(means)
        pairs = zip(
            [*earlier, last.replace(diagnostics=last.diagnostics | diagnostics)],
            means.unbind(-2),
            strict=True,
        )
        return [new.replace(members=new.members + (mean - new.mean).unsqueeze(-2)) for new, mean in pairs]

    def _gaussian(self, states: Sequence[Tensor]) -> list[Observation]:
        used, term = self.window.used, self.method.observation_term
        rows = zip(self.window.observations, states[used:], self.window.beliefs[used:], strict=True)
        return [equivalent(term, as_normal(obs, belief), x) for obs, x, belief in rows]
