"""Carry on when some members of an ensemble fail."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchda.beliefs import ControlEnsemble, Ensemble, Particles
from torchda.errors import InputError
from torchda.methods.base import Method
from torchda.methods.ensemble.distributed import DistributedLETKF
from torchda.methods.ensemble.inflation import Multiplicative
from torchda.methods.ensemble.iterative import ESMDA, IEnKS
from torchda.methods.shared.failed_members import (
    FAILURE_RULE,
    FailureRule,
    GuardedModel,
    average_finite,
    count_failures,
    discard_particles,
    find_finite,
    pick_first_valid,
    refill,
    report_failures,
)
from torchda.methods.wrapper import Wrapper, get_innermost
from torchda.numerics.linalg import map_rows
from torchda.observations.observation import Observation, zero_gaps
from torchda.runtime.user_code import is_builtin
from torchda.settings import Setting, check_constant, copy_with
from torchda.state_space import get_space
from torchda.system import System


class ReplaceFailed(Wrapper[Ensemble]):
    """Any ensemble `method`, with the members that fail replaced from the valid ones.

    A member fails if it is not finite, in the prior or after a forecast, or if what it predicts for an observation
    is not. The new ensemble has the valid ones' mean and covariance, at the earlier times of a window too. A particle
    gets weight zero instead. The diagnostic `failed` counts them. While gradients are recorded, the model runs
    twice, so that the failed members do not spoil the gradient. In `ESMDA` and `IEnKS`, the members that fail in any
    pass are replaced and counted too.

    Args:
        method: The method that goes on with the new ensemble.
        share: Of the members that may fail in one cycle, or in one pass. With more, or with fewer than two left, the
            experiment diverges.
        limit: A forecast also fails if the size of any unmasked variable reaches this. A model that blows up is
            often huge for a cycle before it is infinite, and such a member would ruin the analysis.
    """

    def __init__(self, method: Method[Ensemble], share: Setting = 0.1, *, limit: float | None = None) -> None:
        super().__init__(method)
        inner = get_innermost(method)
        if not issubclass(self.belief_type, Ensemble):
            raise InputError(
                f"ReplaceFailed needs members, and {type(inner).__name__} has none: give an ensemble method"
            )
        if isinstance(inner, DistributedLETKF):
            raise InputError("ReplaceFailed sees only one process's part of a DistributedLETKF: use LETKF")
        self.register_setting("share", share, "fraction")
        self.limit = math.inf if limit is None else check_constant("limit", limit, "positive")

    def prepare_prior(self, belief: Ensemble, analyses: int, forecasts: int) -> Ensemble:
        belief = self._replace_failed(belief, find_finite(belief.members))
        return super().prepare_prior(belief, analyses, forecasts)

    def usable(self, belief: Ensemble, obs: Observation) -> Ensemble:
        belief = self._replace_failed(belief, _find_observable(belief, obs))
        if isinstance(belief, Particles):
            return belief
        # A new member may itself lie where the operator fails. The mean is the safest place for it.
        alive = _find_observable(belief, obs)
        members = belief.members.where(alive.unsqueeze(-1), belief.mean.unsqueeze(-2))
        return self._enforce_limit(
            count_failures(belief.replace(members=members), ~alive & find_finite(belief.members))
        )

    def analysis_step(self, belief: Ensemble, obs: Observation) -> Ensemble:
        belief = self._prepare_members(belief, obs)
        after = self._apply_with_rule(partial(super().analysis_step, obs=obs), belief)
        return report_failures(after.replace(memory=belief.memory | after.memory))

    def _prepare_members(self, belief: Ensemble, obs: Observation) -> Ensemble:
        """What `usable` does, less what an iterative smoother does itself: each check costs a run of the operator."""
        inflation: Any = getattr(getattr(self.method, "filter", self.method), "inflation", ())
        is_iterative = is_builtin(self.method, ESMDA, IEnKS)
        if not is_iterative or not all(isinstance(part, Multiplicative) for part in inflation):
            return self.usable(belief, obs)
        if isinstance(self.method, ESMDA) and not inflation and obs.likelihood is None:
            return belief  # It takes nothing from the members before its first pass has replaced those that fail.
        return self._replace_failed(belief, _find_observable(belief, obs))

    def finish(self, belief: Ensemble) -> Ensemble:
        earlier = belief.diagnostics.get("failed", 0)
        others = {name: value for name, value in belief.diagnostics.items() if name != "failed"}
        after = self._apply_with_rule(super().finish, belief.replace(diagnostics=others))
        if "failed" not in belief.diagnostics:
            return after
        return after.replace(
            diagnostics=after.diagnostics | {"failed": earlier + after.diagnostics.get("failed", 0)}
        )

    def _apply_with_rule(self, step: Callable[[Ensemble], Ensemble], belief: Ensemble) -> Ensemble:
        """A `step` of the inner method, which is told how to treat the members that fail when it reruns the model."""
        rule = FailureRule(self.limit, self._count_allowed(belief.members))
        after = step(belief.replace(memory=belief.memory | {FAILURE_RULE: rule}))
        return after.replace(
            memory={name: value for name, value in after.memory.items() if name != FAILURE_RULE}
        )

    def _count_allowed(self, members: Tensor) -> Tensor:
        """How many of the `members` may fail at once, `(...)`."""
        return self.read_setting("share", members) * members.shape[-2] * (1 + 1e-6)

    def forecast_step(self, belief: Ensemble, system: System) -> Ensemble:
        guarded = copy_with(system, {"advance": GuardedModel(system, self.limit)})
        moved = super().forecast_step(belief, guarded)
        return self._replace_failed(moved, find_finite(moved.members))

    def _replace_failed(self, belief: Ensemble, alive: Tensor) -> Ensemble:
        """The `belief` with the members that are not `alive` replaced and counted, also in an open window."""
        if isinstance(belief, Particles):
            return self._enforce_limit(discard_particles(belief, alive))
        if "window" in belief.memory:  # The times must stay one ensemble of trajectories.
            earlier, waiting = belief.memory["window"]
            window = tuple(self._refill(old, alive) for old in earlier), waiting
            belief = belief.replace(memory=belief.memory | {"window": window})
        enough = alive.sum(-1, keepdim=True) >= 2
        new = count_failures(self._refill(belief, alive), ~alive)
        return self._enforce_limit(new.replace(members=new.members.where(enough.unsqueeze(-1), math.nan)))

    def _refill(self, belief: Ensemble, alive: Tensor) -> Ensemble:
        """The `belief` with new members, within the bounds, in place of those that are not `alive`."""
        members, centre = belief.members, None
        valid, none_failed = pick_first_valid(members, alive), alive.all(-1)[..., None, None]
        if isinstance(belief, ControlEnsemble):
            centre = belief.control.unsqueeze(-2)
            centre = centre.where(find_finite(centre).unsqueeze(-1), average_finite(members))
            belief = belief.replace(control=centre.squeeze(-2))
        new = refill(members, alive, centre)
        new = get_space(self.system).constrain(new, members.where(alive.unsqueeze(-1), valid))
        return belief.replace(members=belief.members.where(none_failed, new))

    def _enforce_limit(self, belief: Ensemble) -> Ensemble:
        """The `belief`, with NaN for the experiments in which more than the allowed fraction of members failed."""
        members = belief.members
        fine = (belief.memory["failed"] <= self._count_allowed(members)).unsqueeze(-1)
        parts: dict[str, Any] = {"members": members.where(fine.unsqueeze(-1), math.nan)}
        if isinstance(belief, ControlEnsemble):
            parts["control"] = belief.control.where(fine, math.nan)
        return belief.replace(**parts)


@torch.no_grad()
def _find_observable(belief: Ensemble, obs: Observation) -> Tensor:
    """Which members `(..., N)` give finite predictions of all the present observations."""
    return find_finite(map_rows(lambda x: zero_gaps(obs, obs.predict(x)), belief.members))
