"""What a belief expects of the observations, and the normal observations that stand in for others beside it."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchda.beliefs import Belief, Ensemble, Gaussian
from torchda.covariance.base import Covariance, root_rows, variances_of
from torchda.numerics.linearize import tangent
from torchda.observations.observation import ErrorModel, Observation, derived, on_rows, present

_EXACT_ROWS = 512
_NODES, _REACH = 49, 6.0
_LEAST_GAIN = 1e-6


def expected(
    observe: Callable[[Tensor], Tensor], belief: Belief, background: Covariance | None, source: object = None
) -> tuple[Tensor, Tensor]:
    """The mean and the variance `(..., p)` of what is observed: from the belief, or else from a static B."""
    x = belief.mean
    if isinstance(belief, Ensemble):
        summary = belief.replace(members=on_rows(observe, belief.members))
        if hasattr(summary, "control"):
            summary = summary.replace(control=observe(x))
        return summary.mean, summary.std.square()  # type: ignore[union-attr]
    prior = belief.covariance if isinstance(belief, Gaussian) else background
    if not isinstance(prior, Covariance):
        return observe(x), x.new_zeros(())
    # For a large B, the std stands for its factor: that is exact where an observation reads one variable.
    small = prior.control_size(x.shape[-1]) <= _EXACT_ROWS
    rows = root_rows(prior, x) if small else variances_of(prior, x).sqrt().unsqueeze(-2)
    predicted, images = tangent(observe, x, rows, source)
    return predicted, images.square().sum(-2)


def as_normal(obs: Observation, belief: Belief, background: Covariance | None = None) -> Observation:
    """Normal observations that each move a normal forecast to the mean and variance of its true posterior.

    That is one pass of expectation propagation (Minka 2001). An outlier can leave a posterior wider than the prior,
    which no normal observation does. Its stand-in then gives the mean alone, from at most twice its own distance.
    """
    if obs.likelihood is None:
        return obs
    mean, variance = expected(obs.predict, belief, background, obs.source)
    std = obs.errors.std
    variance = variance.where(variance > 0, std.square())
    evidence, shift, remaining = _posterior(obs, mean, variance.sqrt())
    furthest = torch.maximum(2 * (obs.y - mean).abs(), 4 * (variance + std.square()).sqrt())
    gain = torch.maximum(1 - remaining / variance, shift.abs() / furthest).clamp(min=_LEAST_GAIN)
    total, innovation = variance / gain, shift / gain
    own = torch.minimum(remaining, variance * (1 - gain)).clamp(min=torch.finfo(gain.dtype).tiny) / gain
    matched = derived(obs, errors=ErrorModel(own.sqrt(), None), y=mean + innovation)
    normal = -(innovation.square() / total + (2 * math.pi * total).log()) / 2
    matched.likelihood, matched.log_offset = None, ((evidence - normal) * present(obs)).sum(-1)
    return matched


def _posterior(obs: Observation, mean: Tensor, spread: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The log evidence, the change of the mean and the variance, by Simpson's rule between nodes at every scale."""
    y, std, mean, spread = torch.broadcast_tensors(obs.y, obs.errors.std, mean, spread)
    steps = torch.linspace(-1, 1, _NODES, dtype=y.dtype, device=y.device).view(-1, *(1,) * y.ndim)
    gain = spread.square() / (spread.square() + std.square())
    # Nodes for the prior, for the likelihood with its tails, and for where a normal one would meet the prior.
    ends = [_REACH * steps * spread, y - mean + std * (_REACH * steps).sinh() / 2]
    ends.append(gain * (y - mean) + _REACH * steps * std * gain.sqrt())
    edges = torch.cat(ends).detach().sort(0)[0]
    nodes = torch.cat([edges, (edges[1:] + edges[:-1]) / 2])
    widths = edges.diff(dim=0) / 6
    pad = torch.zeros_like(widths[:1])
    shares = torch.cat([torch.cat([pad, widths]) + torch.cat([widths, pad]), 4 * widths])
    assert obs.likelihood is not None
    logs = obs.likelihood.log_density(y, mean + nodes, std) - (nodes / spread).square() / 2 + shares.log()
    weights = logs.softmax(0)
    shift = (weights * nodes).sum(0)
    evidence = logs.logsumexp(0) - (math.sqrt(2 * math.pi) * spread).log()
    return evidence, shift, (weights * (nodes - shift).square()).sum(0)
