"""What is left of an ensemble when some members fail. A mask `alive` `(..., N)` tells which have not."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchda.beliefs import Belief, Particles
from torchda.forecast import split_model
from torchda.numerics.random import bookmark_generators
from torchda.state_space import get_space
from torchda.system import System
from torchda.torch_internals import is_tracked

B = TypeVar("B", bound=Belief)
FAILURE_RULE = "failure rule"  # Its key in a belief's memory, where it stays during an analysis only.


class FailureRule(NamedTuple):
    """What `ReplaceFailed` tells a method that reruns the model: its `limit`, and how many members may fail at once."""

    limit: float
    allowed: Tensor


def find_finite(members: Tensor) -> Tensor:
    """Which of the `members` `(..., N, n)` are finite in every variable, `(..., N)`."""
    return members.isfinite().all(-1)


def average_finite(members: Tensor) -> Tensor:
    """The mean `(..., 1, n)` of the finite members."""
    return members.where(find_finite(members).unsqueeze(-1), math.nan).nanmean(-2, keepdim=True)


def pick_first_valid(members: Tensor, alive: Tensor) -> Tensor:
    """The first of each experiment's members that has not failed, `(..., 1, n)`."""
    return members.take_along_dim(alive.byte().argmax(-1)[..., None, None], -2)


def refill(members: Tensor, alive: Tensor, centre: Tensor | None = None) -> Tensor:
    """N members with the valid ones' mean and covariance, or with their covariance about a `centre` `(..., 1, n)`.

    The failed go to the centre, and the anomalies grow to make up for that. Each then shares the anomalies a and b
    of two valid members, which become (2a − b, 2b − a, 2a + 2b) / 3. That is a reflection, so it keeps both
    moments, and it leaves no two members alike, which a deterministic filter could never part again.
    """
    size, kept, count = alive.shape[-1], alive.unsqueeze(-1), alive.sum(-1, keepdim=True)
    divisor = count.unsqueeze(-1).to(members).clamp(min=2)
    centre = members.where(kept, 0).sum(-2, keepdim=True) / divisor if centre is None else centre
    anomalies = (members - centre).where(kept, 0) * ((size - 1) / (divisor - 1)).sqrt()

    pair = torch.where(alive, (alive.cumsum(-1) - 1) // 2, (~alive).cumsum(-1) - 1)
    paired = pair < torch.minimum(count // 2, size - count)
    valid_first = (~alive).byte().argsort(dim=-1, stable=True)
    a, b = (
        anomalies.take_along_dim(valid_first.gather(-1, (2 * pair + k).clamp(max=size - 1)).unsqueeze(-1), -2)
        for k in (0, 1)
    )
    anomalies = anomalies + (a + b) / 3 * (torch.where(alive, -1, 2) * paired).unsqueeze(-1)
    return (centre + anomalies).where((count < size).unsqueeze(-1), members)


def discard_particles(belief: Particles, alive: Tensor) -> Particles:
    """Give the failed particles weight zero, and a valid particle's values, as zero times NaN would be NaN."""
    members, logs = belief.members, belief.log_weights
    return count_failures(belief, ~alive & (logs != -math.inf)).replace(
        members=members.where(alive.unsqueeze(-1), pick_first_valid(members, alive)),
        log_weights=logs.where(alive.all(-1, keepdim=True), logs.where(alive, -math.inf).log_softmax(-1)),
    )


def count_failures(belief: B, failed: Tensor) -> B:
    """Add the `failed` members `(..., N)` to the count in the memory, unless all failed, which is divergence."""
    count = belief.memory.get("failed", 0) + failed.sum(-1) * ~failed.all(-1)
    return belief.replace(memory=belief.memory | {"failed": count})


def report_failures(belief: B) -> B:
    """Move the count of failed members from the belief's memory to its diagnostics."""
    count = belief.memory["failed"]
    diagnostics = belief.diagnostics | {"failed": belief.diagnostics.get("failed", 0) + count}
    return belief.replace(diagnostics=diagnostics, memory=belief.memory | {"failed": torch.zeros_like(count)})


def call_guarded(
    function: Callable[[Tensor], Tensor], x: Tensor, find_valid: Callable[[Tensor], Tensor] = find_finite
) -> Tensor:
    """`function(x)` for members `(N, ..., n)`, with NaN and no gradient for those whose result is not valid.

    Even a zero would come back from such a member as NaN, so the function runs again with a valid one in its place.
    """
    rewind = bookmark_generators(None)
    result = function(x)
    alive = find_valid(result.detach())
    if is_tracked(result) and x.ndim > 1 and alive.shape == x.shape[:-1]:
        usable = alive & find_finite(x)
        valid = pick_first_valid(x.detach().movedim(0, -2), usable.movedim(0, -1)).movedim(-2, 0)
        rewind()  # A random model must fail for the same members again.
        result = function(x.where(alive.unsqueeze(-1) & x.isfinite(), valid))
    return result.where(alive.unsqueeze(-1), math.nan)


class GuardedModel:
    """A `model` that gives NaN for a member beyond the `limit`, and no gradient from any that fails.

    It takes the place of the `advance` of a `system`, which is its model by default.
    """

    def __init__(self, system: System, limit: float, model: Callable[[Tensor], Tensor] | None = None) -> None:
        self.system, self.limit, self.model = system, limit, model or system.advance

    def __call__(self, x: Tensor) -> Tensor:
        return call_guarded(self.model, x, self._find_within_limit)

    def _find_within_limit(self, x: Tensor) -> Tensor:
        return get_space(self.system).keep_masked(x, 0).abs().amax(-1) < self.limit

    def around(self, system: System) -> "GuardedModel":
        """The same guard for another `system`."""
        return GuardedModel(system, self.limit)

    def in_steps(self) -> list[Callable[[Tensor], Tensor]]:
        return [GuardedModel(self.system, self.limit, step) for step in split_model(self.system)]
