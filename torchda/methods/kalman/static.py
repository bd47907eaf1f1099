"""Baselines whose covariance never changes."""

from torch import Tensor

from torchda.beliefs import Gaussian, State
from torchda.covariance.base import Covariance, require_covariance, require_size
from torchda.errors import InputError
from torchda.forecast import run_forecast
from torchda.methods.base import Method
from torchda.methods.kalman.base import update_gaussian
from torchda.observations.observation import Observation
from torchda.settings import Setting
from torchda.system import System


class OptimalInterpolation(Method[Gaussian]):
    """The Kalman analysis, with its covariance, from the same `background` covariance at every cycle.

    The prior is a state `(..., n)`. It forms `n × n` matrices; `Var3D` gives the same mean without them.

    Args:
        system: The model and the observations.
        background: B.
        mean: A climatological mean to start every analysis from. By default, the model's forecast.
    """

    belief_type = State
    mean: Tensor | None
    exact_observations = True

    def __init__(self, system: System, background: Covariance, *, mean: Setting | None = None) -> None:
        super().__init__(system)
        self.background = require_covariance("background", background)
        self.register_setting("mean", mean, dims=1)

    def prepare_prior(self, belief: State, analyses: int, forecasts: int) -> Gaussian:
        require_size(self.background, "background", belief.mean.shape[-1])
        prior = object.__new__(Gaussian)
        prior.__dict__ = vars(belief) | {"covariance": self.background}
        return prior if self.mean is None else self.forecast_step(prior, self.system)

    def analysis_step(self, belief: Gaussian, obs: Observation) -> Gaussian:
        return update_gaussian(belief, self.background, None, obs, {}).belief

    def forecast_step(self, belief: Gaussian, system: System) -> Gaussian:
        x = belief.mean
        if self.mean is None:
            return belief.replace(
                mean=run_forecast(system, x, generator=belief.generator), covariance=self.background
            )
        mean = self.read_setting("mean", x)
        if mean.shape[-1:] not in ((), (1,), x.shape[-1:]):
            raise InputError(
                f"mean has {mean.shape[-1]} variables and the prior {x.shape[-1]}: make them agree"
            )
        return belief.replace(mean=mean.expand_as(x), covariance=self.background)


class Climatology(OptimalInterpolation):
    """Always the climatological `mean`, with the `background` covariance: the score of knowing nothing."""

    def __init__(self, system: System, background: Covariance, *, mean: Setting) -> None:
        super().__init__(system, background, mean=mean)

    def analysis_step(self, belief: Gaussian, obs: Observation) -> Gaussian:
        return belief
