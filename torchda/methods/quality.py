"""Reject observations that are too far from the forecast."""

import torch
from torch import Tensor

from torchda.beliefs import Belief
from torchda.methods.base import B, Method
from torchda.methods.expected import expected
from torchda.methods.wrapper import Wrapper, innermost
from torchda.observations.observation import Observation, with_gaps
from torchda.settings import Setting


class BackgroundCheck(Wrapper[B]):
    r"""Any `method`, with observations left out where :math:`|y - H(x^f)| > k \sqrt{\sigma_f^2 + \sigma_o^2}`.

    The forecast's variance at each observation comes from the belief, or else from the method's static B. The
    result's `rejected` marks what was left out, and the diagnostic of that name counts it.

    Args:
        method: The method that takes in the rest.
        threshold: :math:`k`.
    """

    def __init__(self, method: Method[B], threshold: Setting = 4.0) -> None:
        super().__init__(method)
        self.register_setting("threshold", threshold, "positive")

    def analysis_step(self, belief: B, obs: Observation) -> B:
        y = with_gaps(obs)
        with torch.no_grad():
            forecast = self.usable(belief, obs)
            predicted, variance = self._forecast_at(obs, forecast)
            misfit = getattr(innermost(self), "observation_term", None)
            distance = obs.y - predicted if misfit is None else misfit.misfit(obs, forecast.mean)
            far = distance.square() > self.read_setting("threshold", y, 1).square() * (
                variance + obs.errors.std.square()
            )
            if obs.errors.singular is not None:  # A value that is certain still differs by rounding.
                far &= distance.abs() > torch.finfo(y.dtype).eps ** 0.5 * obs.y.abs()
            rejected = far & ~y.isnan()
        after = self.delegated(belief, y.where(~rejected, torch.nan), None)
        diagnostics = after.diagnostics | {"rejected": rejected.sum(-1)}
        return after.replace(diagnostics=diagnostics, memory=after.memory | {"rejected": rejected})

    def _forecast_at(self, obs: Observation, belief: Belief) -> tuple[Tensor, Tensor]:
        term, background = (
            getattr(innermost(self), name, None) for name in ("observation_term", "background")
        )
        if term is None:
            return expected(obs.predict, belief, background, obs.source)
        return expected(lambda x: obs.y - term.misfit(obs, x), belief, background)
