"""An ensemble of variational analyses."""

from typing import Any

import torch
from torch import Tensor

from torchda.beliefs import Ensemble, State
from torchda.covariance.base import Covariance
from torchda.errors import InputError
from torchda.methods.ensemble.base import relax
from torchda.methods.ensemble.observed import select_time
from torchda.methods.hybrid.base import Hybrid, HybridAnalysis
from torchda.methods.window import Window
from torchda.observations.observation import Observation, apply_correlation_root, where_observed
from torchda.observations.torch_likelihood import TorchLikelihood
from torchda.state_space import get_space
from torchda.system import System


class EDA(Hybrid):
    """Ensemble of data assimilations (Isaksen et al. 2010), run as one batch.

    Each member gets its own 3D-Var or, with a `window`, 4D-Var, from its own background and from observations
    with centred perturbations. The members share the hybrid covariance. The arguments are those of `Hybrid`,
    without `filter` and `rotate`.
    """

    def __init__(self, system: System, background: Covariance | None, **options: Any) -> None:
        if options.get("filter") is not None or options.get("rotate"):
            raise InputError("EDA makes its own perturbations: leave out filter and rotate")
        super().__init__(system, background, **options)
        if isinstance(system.likelihood, TorchLikelihood):
            raise InputError(
                "EDA adds normal errors to the observations, which a TorchLikelihood may rule out: "
                "use HybridVar3D or HybridVar4D"
            )

    def solve_window(self, window: Window[Ensemble], belief: Ensemble) -> list[Ensemble]:
        analysis = HybridAnalysis(self, window, belief)
        prior = analysis.prior
        starts = prior.members[0].movedim(-2, 0)
        y = [self._perturb(*pair, belief) for pair in zip(window.y, window.observations, strict=True)]
        perturbed_window: Window[Any] = Window(
            self, [State(starts, cycle=old.cycle) for old in window.beliefs], y
        )
        states, by_member = analysis.minimise(prior.anomalies, window=perturbed_window)

        members = list(get_space(self.system).unwrap_members(states.movedim(0, -2)).unbind(-3))
        obs = prior.obs
        members[-1] = relax(self.filter, members[-1], select_time(prior, -1))
        diagnostics = {name: value.mean(0) for name, value in by_member.items()}
        diagnostics["converged"] = by_member["converged"].amin(0)
        diagnostics["inflation"] = where_observed(
            obs, prior.diagnostics.get("inflation", starts.new_ones(())), 1.0, 0
        )
        beliefs = [*window.beliefs[:-1], belief.replace(memory=prior.memory, diagnostics=diagnostics)]
        pairs = zip(beliefs, members, strict=True)
        return [old.replace(members=where_observed(obs, new, old.members, 2)) for old, new in pairs]

    def _perturb(self, y: Tensor, obs: Observation, belief: Ensemble) -> Tensor:
        """The values `y` `(..., p)` with a draw of their errors for each member, `(N, ..., p)`."""
        noise = (
            apply_correlation_root(obs, obs.perturbations(belief.members, belief.generator).movedim(-2, 0))
            * obs.errors.std
        )
        return self.observation_term.perturbed(
            y, torch.nn.functional.pad(noise, (0, y.shape[-1] - noise.shape[-1]))
        )
