"""The bounded rank histogram distribution of an ensemble (Anderson 2023)."""

import copy
import math
from statistics import NormalDist

import torch
from torch import Tensor
from torch.special import ndtri

from torchda.numerics.linalg import safe_sqrt

_FAR_BOUND = (
    8.0  # In standard deviations from the outer member. A bound further off does not reshape the tail.
)
_MIN_TAIL_FRACTION = 0.01  # A tail is uniform if its bound leaves less than this fraction of its mass.


class RankHistogram:
    """The distribution of each variable of `members` `(..., N, n)`, between `lower` and `upper` `(n,)`.

    The sorted members make N + 1 bins of equal mass, which are uniform inside. A tail is that of a normal with the
    ensemble's std, cut at its bound. Ties share their middle rank, and a member beyond a bound counts as on it.

    Attributes:
        scores: The members' normal scores, `(..., N, n)`.
        sorted: The members in order, `(..., n, N)`.
        tails: `(..., n, 2, 5)`. For the lower and the upper tail: its bound; its std and, if it is uniform instead,
            its width, both signed outwards; and the normal's mass beyond the bound and within it, 0 if it is not cut.
    """

    def __init__(self, members: Tensor, lower: Tensor, upper: Tensor) -> None:
        lower, upper, size = lower.unsqueeze(-1), upper.unsqueeze(-1), members.shape[-2]
        self.sorted, order = members.mT.clamp(lower, upper).contiguous().sort(stable=True)
        scores = ndtri(compute_ranks(self.sorted, lower, upper) / (size + 1))
        self.scores = scores.scatter(-1, order, scores).mT
        self._edge = NormalDist().inv_cdf(1 / (size + 1))

        first, last = self.sorted[..., :1], self.sorted[..., -1:]
        std = safe_sqrt((self.sorted - first).var(-1, keepdim=True))
        gap = torch.cat([first - lower, upper - last], -1)
        near = gap < _FAR_BOUND * std
        beyond = cdf(self._edge - gap.where(near, 0) / std.where(near, 1))
        within = 1 / (size + 1) - beyond
        uniform = near & (within < _MIN_TAIL_FRACTION / (size + 1))
        cut, outwards = near & ~uniform, torch.arange(-1, 2, 2, dtype=gap.dtype, device=gap.device)
        ends = torch.cat([lower.expand_as(first), upper.expand_as(last)], -1)
        widths = outwards * std.where(~uniform, 0), outwards * gap.where(uniform, 0)
        self.tails = torch.stack([ends, *widths, beyond.where(cut, 0), within.where(cut, 0)], -1)

    def values(self, scores: Tensor) -> Tensor:
        """The values `(..., K, n)` that have these normal scores."""
        z, size = scores.mT, self.sorted.shape[-1]
        members = self.sorted
        if members.shape[:-1] != z.shape[:-1]:
            shape = torch.broadcast_shapes(members.shape[:-1], z.shape[:-1])
            members, z = members.expand(*shape, -1), z.expand(*shape, -1)
        position = cdf(z) * (size + 1) - 1
        below = position.detach().long().clamp(0, size - 2)
        inner = members.gather(-1, below).lerp(members.gather(-1, below + 1), (position - below).clamp(0, 1))

        low, high = self.tails[..., :1, :].unbind(-1), self.tails[..., 1:, :].unbind(-1)
        left = z < 0
        std, width, beyond, within = (a.where(left, b) for a, b in zip(low[1:], high[1:], strict=True))
        depth = (-z.abs()).clamp(max=self._edge)
        fraction, cut = cdf(depth) * (size + 1), within > 0
        depth = ndtri(beyond.addcmul(fraction, within).where(cut, 0.5)).where(cut, depth)
        return (inner + std * (self._edge - depth) + width * (1 - fraction)).clamp(low[0], high[0]).mT

    def variable(self, index: int) -> "RankHistogram":
        """The distribution of the variable at `index` alone."""
        one, column = copy.copy(self), slice(index, index + 1)
        one.scores, one.sorted, one.tails = (
            self.scores[..., column],
            self.sorted[..., column, :],
            self.tails[..., column, :, :],
        )
        return one


def compute_ranks(ordered: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """The ranks, from 1 to N, of sorted values `(..., N)`.

    Values on a bound share the middle of their mass and the tail's.
    """
    x = ordered.detach()
    twice = (
        torch.searchsorted(x, x)
        + torch.searchsorted(x, x, right=True)
        + (x < upper).logical_not()
        + (x > lower)
    )
    return twice.to(x.dtype) / 2


def cdf(z: Tensor) -> Tensor:
    """The standard normal distribution function. Unlike `torch.special.ndtr` it is precise in the lower tail."""
    return (z * -math.sqrt(0.5)).erfc() / 2
