"""Reject observations that are too far from the forecast."""

import math

import torch
from torch import Tensor

from torchda.beliefs import Belief, Ensemble
from torchda.methods.base import B, Method
from torchda.methods.shared.observation_moments import (
    compute_observed_variance,
    factor_observed_ensemble,
    find_covariance,
)
from torchda.methods.variational.term_approximation import absorb_misfit
from torchda.methods.wrapper import Wrapper, get_innermost
from torchda.observations.observation import (
    Observation,
    locate_peak,
    replace_in_observation,
    restore_gaps,
    zero_gaps,
)
from torchda.observations.torch_likelihood import TorchLikelihood
from torchda.settings import Setting

_NODES = 17  # Each round of a search narrows its interval 8 times.


class BackgroundCheck(Wrapper[B]):
    r"""Any `method`, with observations left out where :math:`|y - H(x^f)| > k \sqrt{\sigma_f^2 + \sigma_o^2}`.

    The forecast's variance at each observation comes from the belief, or else from the method's static B. The
    result's `rejected` marks what was left out, and the diagnostic of that name counts it.

    For a `TorchLikelihood` the rule is :math:`\min_h D(h) + (h - H(x^f))^2 / \sigma_f^2 > k^2`, which for normal
    errors is the same. The deviance :math:`D(h)` is twice the fall of the log density from its peak to :math:`h`.

    Args:
        method: The method that takes in the rest.
        threshold: :math:`k`.
    """

    def __init__(self, method: Method[B], threshold: Setting = 4.0) -> None:
        super().__init__(method)
        self.register_setting("threshold", threshold, "positive")

    def analysis_step(self, belief: B, obs: Observation) -> B:
        y = restore_gaps(obs)
        with torch.no_grad():
            distance, far = self._compare(obs, self.usable(belief, obs))
            if obs.errors.singular is not None:  # A value that is certain still differs by rounding.
                far &= distance.abs() > torch.finfo(y.dtype).eps ** 0.5 * obs.y.abs()
            rejected = far & ~y.isnan()
        after = self.delegated(belief, y.where(~rejected, torch.nan), None)
        diagnostics = after.diagnostics | {"rejected": rejected.sum(-1)}
        return after.replace(diagnostics=diagnostics, memory=after.memory | {"rejected": rejected})

    def _compare(self, obs: Observation, belief: Belief) -> tuple[Tensor, Tensor]:
        """Each observation's distance from the forecast, and whether that is beyond the threshold."""
        term, background = (
            getattr(get_innermost(self), name, None) for name in ("observation_term", "background")
        )
        observed = obs if term is None else absorb_misfit(term, obs)
        observe, x = observed.predict, belief.mean
        predicted, rows = (
            factor_observed_ensemble(observe, belief) if isinstance(belief, Ensemble) else (observe(x), None)
        )
        distance = zero_gaps(obs, obs.y - predicted if term is None else term.misfit(obs, x))
        threshold = self.read_setting("threshold", distance, 1)
        # The smallest variance of the forecast with which each observation would pass.
        if isinstance(obs.likelihood, TorchLikelihood):
            needed = _find_needed_variance(obs, predicted, threshold)
        else:
            needed = (distance / threshold).square() - obs.errors.std.square()
        if rows is not None:
            return distance, needed > rows.square().sum(-2)
        if (covariance := find_covariance(belief, background)) is None:
            return distance, needed > 0
        return distance, needed > compute_observed_variance(observe, x, covariance, needed, observed.source)


def _find_needed_variance(obs: Observation, predicted: Tensor, threshold: Tensor) -> Tensor:
    """The least of `(h - predicted)² / (threshold² - deviance(h))` over the h that keep the divisor positive.

    It lies between the forecast and the likelihood's peak, where ever finer grids search for it.
    """
    direct = replace_in_observation(obs, operator=lambda values: values)
    low, high, _ = torch.broadcast_tensors(predicted, locate_peak(direct)[0], threshold)
    fractions = torch.linspace(0, 1, _NODES, dtype=low.dtype, device=low.device).view(-1, *(1,) * low.ndim)
    for _ in range(math.ceil(-0.75 * math.log(torch.finfo(low.dtype).eps, _NODES // 2))):
        nodes = low.lerp(high, fractions)
        room = threshold.square() - direct.departure(nodes).square()
        needed, best = ((nodes - predicted).square() / room).where(room > 0, math.inf).min(0, keepdim=True)
        low, high = (nodes.gather(0, (best + k).clamp(0, _NODES - 1))[0] for k in (-1, 1))
    # A forecast that has blown up is no reason to reject anything.
    return zero_gaps(obs, needed[0].where(~predicted.isnan(), 0))
