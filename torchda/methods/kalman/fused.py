"""The cycle of a small, plain EKF, with its system, checks and observation operator resolved once for a call."""

from functools import cache
from typing import Any

from torch import Tensor

from torchda.beliefs import Gaussian
from torchda.forecast import fuse_forecast
from torchda.methods.base import Steps, build_observation_for, can_fuse_cycle, choose_steps, get_steps
from torchda.methods.kalman.base import read_inflation, update_on_matrix
from torchda.methods.kalman.filters import EKF, forecast_covariance, store_factor
from torchda.numerics.autodiff.linearize import apply_tangent
from torchda.observations.observation import Observation, whiten_rows
from torchda.runtime import dispatch


@choose_steps.register(EKF)
def _choose_fused_steps(filter: EKF, prior: Gaussian, y: Tensor) -> Steps[Gaussian]:
    """The quicker analysis and forecast where a kernel applies, and otherwise the ordinary steps."""
    ordinary, system, x = get_steps(filter), filter.system, prior.mean
    tensors = x.unsqueeze(-2), y, *filter.parameters(), *filter.buffers()
    if dispatch.choose_kernel("cycle", *tensors, applies=can_fuse_cycle(filter, EKF)) is None:
        return ordinary
    dynamics, count = system.dynamics, y.shape[-1]
    model = fuse_forecast(system, x.unsqueeze(-2))

    @cache
    def plan() -> tuple[Observation, Tensor, Tensor | None, dict[str, Any]] | None:
        """The observation, the whitened Hᵀ, the inflation and its diagnostics; None if R is singular.

        They are made at the first time without gaps, by the ordinary functions, which check what they are given.
        """
        obs = build_observation_for(filter, prior, x.new_zeros(count), False)
        if obs.errors.singular is not None:
            return None
        Ht = whiten_rows(obs, apply_tangent(obs.predict, x, None, obs.source)[1])
        diagnostics: dict[str, Any] = {}
        return obs, Ht.mT.contiguous().mT, read_inflation(filter, obs, diagnostics), diagnostics

    def analyse(belief: Gaussian, y: Tensor, gaps: int | None) -> Gaussian:
        if not gaps and (known := plan()) is not None:
            obs, Ht, factor, diagnostics = known
            d = obs.whiten(y - system.observe.forward(belief.mean))
            after = update_on_matrix(belief, belief.covariance, factor, Ht, d, obs, dict(diagnostics))
            if after is not None:
                return store_factor(after.replace(analysed=True, smoothed=()))
        return ordinary[0](belief, y, gaps)

    def forecast(belief: Gaussian) -> Gaussian:
        if model is None or belief.mean.requires_grad:
            return ordinary[1](belief)
        after = store_factor(
            forecast_covariance(belief, system, *apply_tangent(model, belief.mean, None, dynamics))
        )
        return after.replace(cycle=belief.cycle + 1, analysed=False, diagnostics={}, smoothed=())

    return analyse, forecast
