"""An ensemble that several processes hold between them."""

from collections.abc import Sequence
from typing import Any, Self

import torch
import torch.distributed as dist
from torch import Tensor

from torchda.beliefs import Belief, Ensemble, get_example_state
from torchda.errors import InputError
from torchda.estimates import Estimates
from torchda.numerics.linalg import safe_sqrt
from torchda.numerics.random import Generators
from torchda.settings import as_float


def sum_over_ranks(x: Tensor) -> Tensor:
    """The sum of `x` over all processes, on each of them. A contiguous `x` is overwritten."""
    x = x.contiguous()
    dist.all_reduce(x)
    return x


class EnsembleShard(Ensemble):
    """This rank's `members` `(..., N_rank, n)` of an ensemble that the default process group holds between them.

    Making one, and reading its `mean` or `std`, which are the whole ensemble's, must be done on all ranks.
    `keep_members` gathers the whole ensemble on each.

    Attributes:
        counts: The members of each rank.
    """

    _SPELLING = "EnsembleShard(members), with this rank's members"

    def __init__(self, members: Tensor, *, cycle: int = 0, generator: Generators = None) -> None:
        Belief.__init__(self, cycle, generator)
        if not dist.is_initialized():
            raise InputError(
                "EnsembleShard needs a process group: start with torchrun, and call init_process_group"
            )
        self.members = as_float("members", members)
        counts = torch.zeros(dist.get_world_size(), dtype=torch.long, device=self.members.device)
        counts[dist.get_rank()] = self.members.shape[-2] if self.members.ndim > 1 else 0
        self.counts = sum_over_ranks(counts).tolist()
        if min(self.counts) < 1 or sum(self.counts) < 2:
            raise InputError(
                f"the ranks hold {self.counts} members: give each one or more, as (..., N, n), and 2 in all"
            )

    @property
    def mean(self) -> Tensor:
        return sum_over_ranks(self.members.sum(-2)) / sum(self.counts)

    @property
    def _values(self) -> int:
        # The same on all ranks, which must summarise together.
        return get_example_state(self).numel() * max(self.counts)

    @classmethod
    def _from(cls, prior: Any, method: str) -> Self:
        if not isinstance(prior, cls):
            raise InputError(f"{method} cannot start from a {type(prior).__name__}: give {cls._SPELLING}")
        return prior

    @classmethod
    def _summarise(cls, beliefs: Sequence[Any], keep_members: bool) -> Estimates:
        means = [belief.mean for belief in beliefs]
        squares = [
            (b.members - mean.unsqueeze(-2)).square_().sum(-2) for b, mean in zip(beliefs, means, strict=True)
        ]
        variance = sum_over_ranks(torch.stack(squares, dim=-2)) / (sum(beliefs[0].counts) - 1)
        members = (
            torch.stack([gather_ensemble(belief).members for belief in beliefs], dim=-3)
            if keep_members
            else None
        )
        return Estimates(torch.stack(means, dim=-2), safe_sqrt(variance), members)


def find_own_rows(counts: Sequence[int]) -> slice:
    """This rank's members within the whole ensemble, given each rank's count."""
    first = sum(counts[: dist.get_rank()])
    return slice(first, first + counts[dist.get_rank()])


def take_shard(whole: Ensemble) -> EnsembleShard:
    """This rank's even part of an ensemble that all ranks hold."""
    members = whole.members.tensor_split(dist.get_world_size(), -2)[dist.get_rank()].clone()
    shard = EnsembleShard(members, cycle=whole.cycle, generator=whole.generator)
    return shard.replace(memory=whole.memory, analysed=whole.analysed)


def gather_ensemble(shard: Any) -> Ensemble:
    """The whole ensemble, on every rank."""
    members = shard.members.new_zeros(*shard.batch_shape, sum(shard.counts), shard.members.shape[-1])
    members[..., find_own_rows(shard.counts), :] = shard.members
    whole = Ensemble(sum_over_ranks(members), cycle=shard.cycle, generator=shard.generator)
    return whole.replace(memory=shard.memory, analysed=shard.analysed)
