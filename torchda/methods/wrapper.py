"""What the methods around another method share."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from torchda.errors import InputError
from torchda.methods.base import B, Method, get_steps
from torchda.observations.observation import Observation, restore_gaps
from torchda.settings import copy_with
from torchda.system import System


class Wrapper(Method[B]):
    """Leaves every step to its `method`. A subclass changes what goes in or comes out."""

    any_likelihood = True  # The inner method meets the values as they were given.

    def __init__(self, method: Method[B]) -> None:
        if not isinstance(method, Method):
            raise InputError(f"{type(self).__name__} got a {type(method).__name__}: give a method first")
        self.exact_observations = method.exact_observations
        super().__init__(method.system)
        self.method, self.lag, self.smooths = method, method.lag, method.smooths
        self.belief_type = method.belief_type

    def prepare_prior(self, belief: B, analyses: int, forecasts: int) -> B:
        return self.method.prepare_prior(belief, analyses, forecasts)

    def usable(self, belief: B, obs: Observation) -> B:
        """The forecast as the innermost method will meet it."""
        return self.method.usable(belief, obs) if isinstance(self.method, Wrapper) else belief

    def analysis_step(self, belief: B, obs: Observation) -> B:
        return self.delegated(belief, restore_gaps(obs), obs.mask is not None)

    def delegated(self, belief: B, y: Tensor, gaps: bool | None) -> B:
        """The inner method's analysis. `gaps` tells whether `y` has any, if that is known."""
        return get_steps(self.method)[0](belief, y, gaps)

    def forecast_step(self, belief: B, system: System) -> B:
        method = self.method if system is self.method.system else copy_with(self.method, {"system": system})
        return get_steps(method)[1](belief)

    def finish(self, belief: B) -> B:
        after = self.method.finish(belief)
        return after.replace(diagnostics=belief.diagnostics | after.diagnostics)


def list_layers(method: Any) -> Iterator[Any]:
    """A method and those that it wraps, from the outside in."""
    yield method
    if isinstance(method, Wrapper):
        yield from list_layers(method.method)


def get_innermost(method: Any) -> Any:
    """The method inside any wrappers."""
    return [*list_layers(method)][-1]
