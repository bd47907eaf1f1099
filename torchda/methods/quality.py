"""Reject observations that are too far from the forecast."""

import torch
from torch import Tensor

from torchda.beliefs import Belief
from torchda.errors import InputError
from torchda.methods.base import B, Method, steps_of
from torchda.methods.expected import expected
from torchda.observations.observation import Observation, with_gaps
from torchda.settings import Setting
from torchda.system import System


class BackgroundCheck(Method[B]):
    r"""Any `method`, with observations left out where :math:`|y - H(x^f)| > k \sqrt{\sigma_f^2 + \sigma_o^2}`.

    The forecast's variance at each observation comes from the belief, or else from the method's static B. The
    result's `rejected` marks what was left out, and the diagnostic of that name counts it.

    Args:
        method: The method that takes in the rest.
        threshold: :math:`k`.
    """

    any_likelihood = True  # The inner method meets the values as they were given.

    def __init__(self, method: Method[B], threshold: Setting = 4.0) -> None:
        if not isinstance(method, Method):
            raise InputError(f"BackgroundCheck got a {type(method).__name__}: give a method first")
        self.exact_observations = method.exact_observations
        super().__init__(method.system)
        self.method, self.lag, self.smooths = method, method.lag, method.smooths
        self.belief_type = method.belief_type
        self.register_setting("threshold", threshold, "positive")

    def prepare_prior(self, belief: B, analyses: int, forecasts: int) -> B:
        return self.method.prepare_prior(belief, analyses, forecasts)

    def analysis_step(self, belief: B, obs: Observation) -> B:
        y = with_gaps(obs)
        with torch.no_grad():
            predicted, variance = self._forecast_at(obs, belief)
            misfit = getattr(self.method, "observation_term", None)
            distance = obs.y - predicted if misfit is None else misfit.misfit(obs, belief.mean)
            far = distance.square() > self.read_setting("threshold", y, 1).square() * (
                variance + obs.errors.std.square()
            )
            if obs.errors.singular is not None:  # A value that is certain still differs by rounding.
                far &= distance.abs() > torch.finfo(y.dtype).eps ** 0.5 * obs.y.abs()
            rejected = far & ~y.isnan()
        after = steps_of(self.method)[0](belief, y.where(~rejected, torch.nan), None)
        diagnostics = after.diagnostics | {"rejected": rejected.sum(-1)}
        return after.replace(diagnostics=diagnostics, memory=after.memory | {"rejected": rejected})

    def _forecast_at(self, obs: Observation, belief: Belief) -> tuple[Tensor, Tensor]:
        term, background = (getattr(self.method, name, None) for name in ("observation_term", "background"))
        if term is None:
            return expected(obs.predict, belief, background, obs.source)
        return expected(lambda x: obs.y - term.misfit(obs, x), belief, background)

    def forecast_step(self, belief: B, system: System) -> B:
        return steps_of(self.method)[1](belief)

    def finish(self, belief: B) -> B:
        after = self.method.finish(belief)
        return after.replace(diagnostics=belief.diagnostics | after.diagnostics)
