"""Hybrids that blend covariances, and one that blends gains."""

from typing import Any

import torch
from torch import Tensor

from torchda.beliefs import Ensemble
from torchda.covariance.base import Covariance
from torchda.forecast import bind_path, infer_model_errors
from torchda.localization.tapering import Tapers
from torchda.methods.base import refuse_random_models
from torchda.methods.ensemble.inflation import Inflations
from torchda.methods.ensemble.smoothers import Filters
from torchda.methods.hybrid.alpha import Alpha
from torchda.methods.hybrid.base import Hybrid, HybridAnalysis
from torchda.methods.shared.non_local import merge_global_parameters
from torchda.methods.variational.base import minimise
from torchda.methods.variational.cost import Cost, StaticTransform
from torchda.methods.variational.term_approximation import is_gaussian
from torchda.methods.window import Window
from torchda.settings import Setting, copy_with
from torchda.state_space import get_space
from torchda.system import System


class HybridVar3D(Hybrid):
    """3D-Var with the hybrid covariance: 3DEnVar. The arguments are those of `Hybrid`.

    With `filter=AdaptiveETKF` it is the ETKF–3DVar of Wang et al. (2008), and with
    `minimizer=GaussNewton(observation_space=True)` its observation-space form. With a `window`, the covariance of
    the middle time serves for all.
    """

    carrier = "persistence"

    def solve_window(self, window: Window[Ensemble], belief: Ensemble) -> list[Ensemble]:
        analysis = HybridAnalysis(self, window, belief)
        middle = analysis.prior.anomalies[len(window.beliefs) // 2].unsqueeze(0)
        means, diagnostics = analysis.minimise(middle)
        return analysis.recentre(means, diagnostics)


class HybridVar4D(Hybrid):
    r"""En4DVar: 4D-Var, with the adjoint, from the hybrid covariance at the window's start.

    .. math:: \delta x_t = M_t \left( \beta_c U v + \beta_e \sum_k (C^{1/2} v_k) \circ x'_k \right)

    The arguments are those of `Hybrid`.
    """


class EnVar4D(Hybrid):
    r"""4DEnVar: the ensemble's own trajectories stand in for the tangent model, so the model needs no gradient.

    .. math:: \delta x_t = \beta_c U v + \beta_e \sum_k (C^{1/2} v_k) \circ x'_{k,t}

    Neither the static part nor the localization moves with the flow.

    Args:
        system: The model and the observations.
        background: B.
        rerun: Run the model through the window from the analysis at its start, with the ensemble's part of any
            model noise. Otherwise the increments above are added at every time, which leaves the end out of
            balance; at weight 0 that is 3D-Var with FGAT.
        options: As for `Hybrid`, like the other arguments.
    """

    carrier = "persistence"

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
        rerun: bool = True,
        **options: Any,
    ) -> None:
        options |= {
            "weight": weight,
            "radius": radius,
            "taper": taper,
            "filter": filter,
            "inflation": inflation,
        }
        super().__init__(system, background, rotate=rotate, control_forecast=control_forecast, **options)
        self.rerun = bool(rerun)
        if self.rerun and self.window != 1:
            refuse_random_models(self, "give rerun=False")

    def solve_window(self, window: Window[Ensemble], belief: Ensemble) -> list[Ensemble]:
        if not (self.rerun and window.systems):
            return super().solve_window(window, belief)
        analysis = HybridAnalysis(self, window, belief)
        prior, backgrounds = analysis.prior, analysis.backgrounds
        noisy = any(system.model_noise is not None for system in window.systems)

        def read_causes(cost: Cost, v: Tensor, taper: Covariance | None) -> Tensor:
            """The analysed state at the window's start, followed by any model errors, `(..., 1 or T, n)`."""
            start = cost.start(v).unsqueeze(-2)
            if not noisy:
                return start
            errors = torch.stack(infer_model_errors(window.systems, prior.members, members=True))
            alpha = Alpha(
                None,
                errors - errors.mean(-2, keepdim=True),
                self.read_setting("weight", v),
                taper,
                self.system.geometry,
            )
            background_errors = infer_model_errors(window.systems, backgrounds)
            return torch.cat(
                [start, torch.stack(background_errors, dim=-2) + alpha(v[..., -alpha.size :])], dim=-2
            )

        causes, diagnostics = analysis.minimise(prior.anomalies, read_causes)
        start, *errors = causes.unbind(-2)
        states = bind_path(window.systems)(start, *errors)
        return analysis.recentre(torch.stack(states, dim=-2), diagnostics)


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
        # The taper serves only to weigh the filter's observations, and is no part of the `state_dict`.
        self.sequential, self._tapers, self.localization = bool(sequential), (self.localization,), None

    def solve_window(self, window: Window[Ensemble], belief: Ensemble) -> list[Ensemble]:
        analysis = HybridAnalysis(self, window, belief)
        guess = torch.stack(analysis.backgrounds, dim=-2)
        diagnostics = {"converged": guess.new_ones(())}
        if not is_gaussian(self.observation_term):
            # With the term's Gaussian approximation at the ensemble-only minimum, the filter finds that minimum.
            ensemble_only = {
                "has_static": False,
                "weight": guess.new_ones(()),
                "localization": self._tapers[0],
            }
            guess, diagnostics = analysis.minimise(
                analysis.prior.anomalies, method=copy_with(self, ensemble_only)
            )
        updated: list[Ensemble] = []

        def analyse(local: bool) -> Tensor:
            updated[:] = analysis.run_filter(guess, local)
            filtered = [new.mean for new in updated]
            backgrounds = filtered if self.sequential else analysis.backgrounds
            cost, v, latest = minimise(self, window, StaticTransform(self.background, guess), backgrounds)
            diagnostics.update(latest, converged=latest["converged"] * diagnostics["converged"])
            means = torch.stack(filtered, dim=-2)
            static = get_space(self.system).unwrap(cost.states(v), means)
            return static.lerp(means, self.read_setting("weight", guess, 2))

        localization = self.filter.localization if self.sequential else None
        means = (
            analyse(True)
            if localization is None
            else merge_global_parameters(localization.geometry, analyse, belief.generator)
        )
        return analysis.recentre(means, diagnostics, updated)
