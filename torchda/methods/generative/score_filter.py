"""The ensemble score filter."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchda.beliefs import Ensemble
from torchda.errors import InputError
from torchda.methods.base import Method
from torchda.methods.generative.guidance import apply_guidance, needs_graph
from torchda.numerics.linalg import map_rows
from torchda.numerics.random import draw, draw_quick_normal
from torchda.observations.observation import Observation, is_empty, where_observed
from torchda.settings import Setting, check_constant, check_integer, resolve_cycle
from torchda.state_space import get_space
from torchda.system import System


class EnsembleScoreFilter(Method[Ensemble]):
    r"""Ensemble score filter (Bao et al. 2024): each member is drawn anew by a diffusion that needs no training.

    From :math:`t = 1` to 0, a member with the forecast :math:`x` follows the reverse diffusion with the score

    .. math:: (\alpha_t x - z) / \beta_t^2 + (1 - t) \nabla \log p(y | z), \quad
        \alpha_t = 1 - (1 - \epsilon_\alpha) t, \quad \beta_t^2 = \epsilon_\beta + (1 - \epsilon_\beta) t

    It uses no covariance, so what is not observed gets noise and no correction, and its members are no sample of the
    exact posterior even in a linear Gaussian problem. The observation operator needs a gradient.

    The diffusion runs about the ensemble's mean, in units of `scale`. Its steps are exact for the first term and
    implicit for the second, so precise observations need neither more steps nor a clipped score.

    Args:
        system: The model and the observations.
        scale: The size of the diffusion's noise in the state's units, for all variables or `(..., n)`. It takes the
            place of inflation.
        alpha: :math:`\epsilon_\alpha`.
        beta: :math:`\epsilon_\beta`. An analysis adds this variance, times `scale` squared.
        steps: Of the diffusion.
        iterations: Of the linear solver in each step. Raise it if some observations are far more precise than others.
    """

    any_likelihood = True

    def __init__(
        self,
        system: System,
        *,
        scale: Setting = 1.0,
        alpha: float = 0.5,
        beta: float = 0.025,
        steps: int = 50,
        iterations: int = 2,
    ) -> None:
        super().__init__(system)
        self.register_setting("scale", scale, "positive", dims=1)
        self.alpha, self.beta = _check_fraction("alpha", alpha), _check_fraction("beta", beta)
        self.steps, self.iterations = check_integer("steps", steps), check_integer("iterations", iterations)

    def analysis_step(self, belief: Ensemble, obs: Observation) -> Ensemble:
        # With a generator each, an experiment must draw the same numbers alone as in a batch.
        if is_empty(obs) and not isinstance(belief.generator, Sequence):
            return belief
        members, centre = belief.members, belief.mean.unsqueeze(-2)
        *batch, count, size = members.shape
        scale = torch.atleast_1d(
            resolve_cycle(self, belief.cycle, ("system",)).read_setting("scale", members)
        )
        if scale.shape[-1] not in (1, size):
            raise InputError(
                f"scale has {scale.shape[-1]} entries for {size} variables: give one, or one each"
            )
        scale = scale.unsqueeze(-2)

        def state(z: Tensor) -> Tensor:
            return get_space(self.system).keep_masked(centre + scale * z, members)

        def departure(z: Tensor) -> Tensor:
            return map_rows(obs.departure, state(z))

        def noise() -> Tensor:
            return draw(belief.generator, members, batch, count, size, sampler=draw_quick_normal)

        forecast = (members - centre) / scale
        with torch.set_grad_enabled(needs_graph(forecast, departure(forecast))):
            z = self.alpha * forecast + noise()
            for step in reversed(range(self.steps)):
                (a, b), (next_a, next_b) = (self._schedule(k / self.steps) for k in (step + 1, step))
                added = b - next_b * (a / next_a) ** 2
                z = next_a * forecast + (a / next_a) * (next_b / b) * (z - a * forecast)
                z = z + (added * next_b / b) ** 0.5 * noise()
                weight = 1 - (step + 0.5) / self.steps
                z = apply_guidance(torch.clone, departure, z, added * weight, self.iterations)
            analysis = state(z)
        return belief.replace(members=where_observed(obs, analysis, members, 2))

    def _schedule(self, t: float) -> tuple[float, float]:
        """The scale of the signal and the variance of the noise, at the diffusion's time `t` from 0 to 1."""
        return 1 - (1 - self.alpha) * t, self.beta + (1 - self.beta) * t


def _check_fraction(name: str, value: float) -> float:
    fraction = check_constant(name, value)
    if not 0 < fraction < 1:
        raise InputError(f"{name}={fraction:g} is not valid: give a number between 0 and 1")
    return fraction
