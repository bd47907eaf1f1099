"""The rank histogram update for one scalar observation after another, regressed on normal scores."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtri

from torchda.numerics.ensemble.rank_histogram import RankHistogram, cdf, compute_ranks
from torchda.numerics.ensemble.serial import SerialSupport
from torchda.numerics.kernels import calls
from torchda.numerics.linalg import replace_zeros
from torchda.runtime.devices import as_list

# From an observation's number and its row `(..., 1, N)`, its scores before and after, less any one constant.
Step = Callable[[int, Tensor], tuple[Tensor, Tensor]]
LogDensity = Callable[[int, Tensor], Tensor]


class TruncatedObservations(NamedTuple):
    """Values `(..., p)` whose errors are normal, given that they lie between `lower` and `upper`."""

    y: Tensor
    std: Tensor
    lower: Tensor
    upper: Tensor

    def log_density(self, j: int, x: Tensor) -> Tensor:
        """The j-th value's log-likelihood up to a constant, given predictions `(..., 1, N)` within its bounds."""
        y, std, lower, upper = (part[..., j, None, None] for part in self)
        # Open ends are infinite, which must not meet a gradient.
        low, high = ((end - x).clamp(-40 * std, 40 * std) / std for end in (lower, upper))
        return ((y - x) / std).square() / -2 - (cdf(high) - cdf(low)).log()


def update_by_ranks(
    rows: Tensor,
    predicted: RankHistogram,
    likelihood: TruncatedObservations | LogDensity,
    present: Tensor,
    support: SerialSupport | None,
) -> Tensor:
    """Take in every observation by the rank histogram filter.

    Args:
        rows: `(..., n + p, N)`, which may be overwritten: the variables' scores, then those of `predicted`.
        predicted: The distribution of what the members predict.
        likelihood: The observations, or a function like their `log_density`.
        present: `(..., p)`, 0 at the gaps and otherwise 1.
        support: The localization, if any.
    """
    if isinstance(likelihood, TruncatedObservations):
        observations = torch.stack(torch.broadcast_tensors(*likelihood, present), -1)
        if (
            from_kernel := calls.rank_serial(rows, predicted.sorted, predicted.tails, observations, support)
        ) is not None:
            return from_kernel
        likelihood = likelihood.log_density

    def step(j: int, row: Tensor) -> tuple[Tensor, Tensor]:
        marginal = predicted.variable(j)
        x, order = marginal.values(row.mT).mT.contiguous().sort()
        ranks = _compute_posterior_ranks(
            x, likelihood(j, x), marginal.tails[..., :1, 0], marginal.tails[..., 1:, 0]
        )
        scores = ndtri(ranks / (x.shape[-1] + 1))
        before, after = scores.scatter(-1, order.expand_as(scores), scores)
        return before, after

    return _regress_increments(rows, step, present, support)


def update_as_normal(rows: Tensor, misfit: Tensor, present: Tensor, support: SerialSupport | None) -> Tensor:
    """Take in every observation as `update_by_ranks` does, but with normal distributions.

    The `rows` are anomalies. Those of the observations, and `misfit`, are whitened.
    """

    def step(j: int, row: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = row.mean(-1, keepdim=True), row.var(-1, keepdim=True)
        shift = (misfit[..., j, None, None] - mean) * variance / (1 + variance)
        return row - mean, shift + (row - mean) * (1 + variance).rsqrt()

    return _regress_increments(rows, step, present, support)


def _compute_posterior_ranks(x: Tensor, logs: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """The ranks of sorted `x` `(..., N)`, stacked on the prior ranks of where its log-likelihoods move it."""
    size, ranks, likelihood = x.shape[-1], compute_ranks(x, lower, upper), logs.softmax(-1)
    padded = torch.cat([likelihood[..., :1], likelihood, likelihood[..., -1:]], -1)
    mass = padded[..., :-1] + padded[..., 1:]
    mass = mass * ((size + 1) / mass.sum(-1, keepdim=True))
    total = mass.cumsum(-1)
    bins = torch.searchsorted(total.detach(), ranks).clamp(max=size)
    moved = bins + 1 - (total.gather(-1, bins) - ranks) / mass.gather(-1, bins)
    # A bin between ties has no width, and all of it has their rank.
    flat = x.detach().diff(prepend=lower, append=upper).gather(-1, bins) == 0
    return torch.stack([ranks, ranks.gather(-1, bins.clamp(max=size - 1)).where(flat, moved)])


def _regress_increments(rows: Tensor, step: Step, present: Tensor, support: SerialSupport | None) -> Tensor:
    """For each observation in turn, take its increments from `step` and regress them on the rows in its support."""
    count = present.shape[-1]
    size = rows.shape[-2] - count
    spans = [] if support is None else list(map(slice, as_list(support.starts), as_list(support.stops)))
    for j in range(count):
        before, after = step(j, rows[..., size + j : size + j + 1, :].clone())
        anomalies = before - before.mean(-1, keepdim=True)
        change = (after - before) * (
            present[..., j, None, None] / replace_zeros(anomalies.square().sum(-1, keepdim=True))
        )
        if support is None:
            rows = torch.addcmul(rows, rows @ anomalies.mT, change)
        else:
            near = support.rows[spans[j]]
            gain = rows.index_select(-2, near) @ anomalies.mT * support.weights[..., spans[j], None]
            rows.index_add_(-2, near, gain * change)
    return rows
