"""The bootstrap particle filter, and resampling."""

import math

import numpy as np
import torch
from torch import Tensor

from torchda.beliefs import Particles
from torchda.methods.base import Method
from torchda.methods.shared.failed_members import discard_particles, find_finite, report_failures
from torchda.numerics import linalg
from torchda.numerics.random import Generators, draw
from torchda.observations.observation import Observation, require_possible, where_observed
from torchda.runtime.devices import is_on_host, read_values
from torchda.settings import Setting, check_choice
from torchda.system import System

SCHEMES = ("systematic", "residual", "multinomial")


def draw_ancestors(weights: Tensor, scheme: str, generator: Generators) -> Tensor:
    """For `weights` `(..., N)`, the particle that each new one copies, in ascending order."""
    *batch, size = weights.shape
    slots = torch.arange(size, dtype=weights.dtype, device=weights.device)

    def pick(masses: Tensor, points: Tensor) -> Tensor:
        total = masses.cumsum(-1)
        indices = torch.searchsorted(total, (points * total[..., -1:]).contiguous(), right=True)
        return indices.clamp(max=size - 1)

    if scheme == "systematic":
        return pick(weights, (slots + draw(generator, weights, batch, 1, sampler=torch.rand)) / size)
    points = draw(generator, weights, batch, size, sampler=torch.rand)
    if scheme == "multinomial":
        return pick(weights, points).sort(-1)[0]
    copies = (size * weights * (1 + 8 * torch.finfo(weights.dtype).eps)).floor()
    sure = torch.searchsorted(copies.cumsum(-1), slots.expand_as(weights).contiguous(), right=True)
    return sure.where(sure < size, pick((size * weights - copies).clamp(min=0), points)).sort(-1)[0]


class ParticleFilter(Method[Particles]):
    """Bootstrap particle filter (Gordon et al. 1993), optionally regularised (Musso et al. 2001).

    An analysis only reweights, in logarithms. Resampling follows as the first part of the forecast. The number
    of particles needed grows exponentially with that of the observations: beyond a few, use `LocalParticleFilter`.
    Gradients hold the choice of ancestors fixed. A particle that is not finite, or has no likelihood, gets weight
    zero and is counted in the diagnostic `failed`.

    Args:
        system: The model and the observations.
        resampling: `systematic`, `residual` or `multinomial`.
        threshold: Resample once the effective size is at most this fraction of N.
        bandwidth: Jitter the duplicates, with the particles' covariance times the square of this times Scott's
            factor `N^(-1 / (n + 4))`. A model without noise needs it.
    """

    belief_type = Particles
    any_likelihood = True
    bandwidth: Tensor | None

    def __init__(
        self,
        system: System,
        *,
        resampling: str = "systematic",
        threshold: Setting = 0.5,
        bandwidth: Setting | None = None,
    ) -> None:
        super().__init__(system)
        self.resampling = check_choice("resampling", resampling, SCHEMES)
        self.register_setting("threshold", threshold, "fraction")
        self.register_setting("bandwidth", bandwidth, "non-negative")

    def prepare_prior(self, belief: Particles, analyses: int, forecasts: int) -> Particles:
        return discard_particles(belief, find_finite(belief.members))

    def analysis_step(self, belief: Particles, obs: Observation) -> Particles:
        states = belief.members.movedim(-2, 0).contiguous()
        fits = obs.log_likelihood(states).movedim(0, -1)
        if obs.likelihood is not None and is_on_host(fits) and _are_all_impossible(fits):
            # If the values are possible, it is the particles that are at fault, and they diverge.
            require_possible(obs, states)
        belief = discard_particles(belief, alive := ~fits.isnan())
        logs = belief.log_weights + fits.where(alive, 0)
        evidence = logs.logsumexp(-1)
        logs = where_observed(obs, logs.log_softmax(-1), belief.log_weights, 1)
        diagnostics = {
            "log_likelihood": where_observed(obs, evidence, 0.0, 0),
            "effective_size": _compute_effective_size(logs),
        }
        return report_failures(belief.replace(log_weights=logs, diagnostics=diagnostics))

    def resample(self, belief: Particles) -> Particles:
        """Equally weighted particles, for the experiments whose effective size has reached the threshold."""
        members, logs = belief.members, belief.log_weights
        size, weights = logs.shape[-1], logs.exp()
        uneven = logs.amax(-1) > logs.amin(-1)
        degenerate = _compute_effective_size(logs) <= self.read_setting("threshold", logs) * size
        needed = (uneven & degenerate).unsqueeze(-1)
        parents = draw_ancestors(weights.detach().nan_to_num(1 / size), self.resampling, belief.generator)
        fresh = members.gather(-2, parents.unsqueeze(-1).expand_as(members))
        if self.bandwidth is not None:
            duplicate = torch.nn.functional.pad(parents.diff(dim=-1) == 0, (1, 0)).unsqueeze(-1)
            fresh = fresh + duplicate * self._draw_jitter(members, weights, belief.generator)
        return belief.replace(
            members=fresh.where(needed.unsqueeze(-1), members),
            log_weights=logs.masked_fill(needed, -math.log(size)),
        )

    def _draw_jitter(self, members: Tensor, weights: Tensor, generator: Generators) -> Tensor:
        """Noise `(..., N, n)` with the particles' weighted covariance, scaled by the kernel's bandwidth."""
        *batch, size, variables = members.shape
        # One particle with all the weight has no covariance, so a collapse spreads a little weight evenly.
        collapse = (2 - 1 / weights.square().sum(-1, keepdim=True)).clamp(min=0) / size
        weights = (weights + collapse * (1 / size - weights)).unsqueeze(-1)
        unbiased = weights / (1 - weights.square().sum(-2, keepdim=True))
        rows = (members - weights.mT @ members) * linalg.safe_sqrt(unbiased)
        if variables < size:
            rows = linalg.compute_root(rows.mT @ rows).mT
        noise = draw(generator, members, batch, size, rows.shape[-2]) @ rows
        return noise * self.read_setting("bandwidth", noise, 2) * size ** (-1 / (variables + 4))

    def forecast_step(self, belief: Particles, system: System) -> Particles:
        moved = super().forecast_step(self.resample(belief), system)
        return discard_particles(moved, find_finite(moved.members))


def _compute_effective_size(log_weights: Tensor) -> Tensor:
    """The effective sample size 1 / Σ w² `(...)` of normalised `log_weights` `(..., N)`."""
    return 1 / (2 * log_weights).exp().sum(-1)


def _are_all_impossible(fits: Tensor) -> bool:
    """Whether some experiment's log-likelihoods `(..., N)`, where they are not NaN, are all minus infinity."""
    return bool((np.fmax.reduce(read_values(fits), axis=-1) == -math.inf).any())
