"""The cycle of a small, plain ensemble filter, with its system, checks and shapes resolved once for a whole call.

Such a cycle is mostly Python's overhead. These steps give the ordinary ones' results to rounding, and draw the same
random numbers. They hand any cycle that they cannot do, such as one with gaps, to the ordinary steps.
"""

from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.beliefs import Ensemble
from torchda.forecast import fuse_forecast
from torchda.localization.weights import Localization
from torchda.methods.base import Steps, build_observation_for, can_fuse_cycle, choose_steps, get_steps
from torchda.methods.ensemble.base import EnsembleFilter, compute_gaussian_log_likelihood
from torchda.methods.ensemble.etkf import ETKF
from torchda.methods.ensemble.gain import EnKF
from torchda.methods.ensemble.inflation import AdaptiveInflation, Multiplicative
from torchda.methods.ensemble.letkf import LETKF
from torchda.methods.ensemble.observed import ObservedEnsemble
from torchda.methods.ensemble.serial import EAKF, EnSRF, find_serial_support
from torchda.methods.shared.non_local import compute_coverage
from torchda.methods.shared.recorder import Deferred
from torchda.numerics.kernels import analysis, calls
from torchda.numerics.random import draw, draw_single_normal
from torchda.observations.observation import compute_log_constant
from torchda.runtime import dispatch
from torchda.runtime.cache import lazy_property
from torchda.runtime.dispatch import GRAM_LIMIT
from torchda.runtime.user_code import is_builtin

_KEY = AdaptiveInflation.__name__


@choose_steps.register(EnsembleFilter)
def _choose_fused_steps(filter: EnsembleFilter, belief: Ensemble, y: Tensor) -> Steps[Ensemble]:
    """The compiled analysis and forecast where a kernel applies, and otherwise the ordinary steps."""
    tensors = belief.members, y, *filter.parameters(), *filter.buffers()
    compiled = dispatch.choose_kernel("cycle", *tensors, applies=_is_plain(filter))
    if compiled is None:
        return get_steps(filter)
    fused = _Fused(filter, compiled, belief, y.shape[-1])
    return fused.analyse, fused.forecast


def _is_plain(filter: EnsembleFilter) -> bool:
    """Whether the kernels can do all of this filter's analysis."""
    geometry, localization = filter.system.geometry, filter.localization
    kinds = [type(part) for part in filter.inflation]
    return (
        can_fuse_cycle(filter, LETKF, ETKF, EnSRF, EAKF, *([EnKF] if localization is None else []))
        and (localization is None or is_builtin(localization, Localization))
        and kinds in ([], [Multiplicative], [AdaptiveInflation], [Multiplicative, AdaptiveInflation])
        and all(map(is_builtin, filter.inflation))
        and (geometry is None or not geometry.unlocated)
        and filter.likelihood != "marginal"
    )


class _Fused:
    """The analysis and forecast of one call, on NumPy views of the tensors. `count` is the number of observations."""

    def __init__(self, filter: EnsembleFilter, compiled: ModuleType, belief: Ensemble, count: int) -> None:
        self._filter, self._compiled, self._count = filter, compiled, count
        self._first, self._generator, self._ordinary = belief, belief.generator, get_steps(filter)
        self._like, self._batch, self._shape = belief.members, belief.batch_shape, belief.members.shape
        system = filter.system
        self._model = fuse_forecast(system, belief.members) if system.model_noise is None else None

    def forecast(self, belief: Ensemble) -> Ensemble:
        if self._model is None:
            return self._ordinary[1](belief)
        members = self._model(belief.members)
        return belief.replace(
            members=members, cycle=belief.cycle + 1, analysed=False, diagnostics={}, smoothed=()
        )

    def analyse(self, belief: Ensemble, y: Tensor, gaps: Any) -> Ensemble:
        if gaps or belief.members.requires_grad or self._plan is None:
            return self._ordinary[0](belief, y, gaps)
        (update, settings, initial, constant), batch = self._plan, self._batch
        running = (
            initial
            if initial is None
            else np.array(self._flatten_batch(belief.memory.get(_KEY, initial), 1)[:, 0])
        )
        members, values = self._flatten_batch(belief.members, 2), self._flatten_batch(y, 1)
        prior = analysis.observe_and_inflate(
            self._compiled, members, values, values[0, :0] if running is None else running, *settings
        )
        if (increments := update(prior)) is None:
            return self._ordinary[0](belief, y, gaps)
        if self._filter.rotate:
            size = self._shape[-2] - 1
            calls.rotate_arrays(self._compiled, increments, self._draw_noise(size, size).numpy())
        increments += prior.mean
        diagnostics: dict[str, Any] = {"inflation": torch.from_numpy(prior.factor.reshape(batch))}
        if self._filter.likelihood:
            S, d = (torch.from_numpy(array.reshape(*batch, *array.shape[1:])) for array in (prior.S, prior.d))
            diagnostics["log_likelihood"] = Deferred(compute_gaussian_log_likelihood, (S, d, constant))
        memory = (
            belief.memory
            if running is None
            else belief.memory | {_KEY: torch.from_numpy(running.reshape(*batch, 1))}
        )
        members = torch.from_numpy(increments.reshape(self._shape))
        return belief.replace(
            members=members, memory=memory, diagnostics=diagnostics, analysed=True, smoothed=()
        )

    def _draw_noise(self, *shape: int) -> Tensor:
        return draw(self._generator, self._like, self._batch, *shape, sampler=draw_single_normal)

    def _flatten_batch(self, x: Tensor, axes: int) -> Any:
        """`x` as a contiguous array, with one axis for the whole batch before its last `axes` axes."""
        if not self._batch and not x.requires_grad:
            return np.ascontiguousarray(x.numpy()[None])
        event = x.shape[x.ndim - axes :]
        x = x if x.shape[: x.ndim - axes] == self._batch else x.expand(*self._batch, *event)
        return np.ascontiguousarray((x.detach() if x.requires_grad else x).numpy()).reshape(-1, *event)

    @lazy_property
    def _plan(self) -> tuple[analysis.Update, list[Any], Tensor | None, Tensor] | None:
        """The kernel's update, its settings, the initial adaptive inflation, and the log-likelihood's constant.

        It is made at the first time without gaps, by the ordinary functions, which check what they are given. It is
        None if the errors are correlated.
        """
        filter, like, size = self._filter, self._like, self._shape[-1]
        obs = build_observation_for(filter, self._first, like.new_zeros(self._count), False)
        if obs.errors.correlation is not None:
            return None
        indices = obs.predict(torch.arange(size, device="cpu")).numpy()
        factor, coverage, initial, limits = like.new_ones(()), like.new_ones(size), None, like.new_zeros(3)
        for part in filter.inflation:
            if isinstance(part, AdaptiveInflation):
                initial, std = part.read_setting("initial", like, 1).square(), part.read_setting("std", like)
                initial = torch.atleast_1d(initial)
                limits = torch.stack([std, 0 * std + part.minimum, 0 * std + part.maximum], -1).square()
                if filter.localization is not None:
                    coverage = compute_coverage(filter.localization, obs)
            else:
                factor = part.read_setting("factor", like)
        rows = [self._flatten_batch(x, 1) for x in (1 / obs.errors.std, coverage, limits)]
        update = self._bind_update(ObservedEnsemble(like, obs, None, {}, filter.localization))
        return (
            update,
            [indices, self._flatten_batch(factor, 0), *rows],
            initial,
            compute_log_constant(obs).expand(self._batch),
        )

    def _bind_update(self, prior: ObservedEnsemble) -> analysis.Update:
        """The kernel that stands for this filter's `update`, with its localization bound."""
        filter, compiled, batch = self._filter, self._compiled, self._batch
        if isinstance(filter, EnSRF):
            return analysis.bind_serial(
                compiled, calls.support_arrays(find_serial_support(filter, prior), batch, self._like)
            )
        if isinstance(filter, EnKF):
            shape = self._shape[-2], self._count
            return analysis.bind_enkf(
                compiled, lambda: self._draw_noise(*shape), GRAM_LIMIT[self._like.dtype]
            )
        if filter.localization is None:
            return analysis.bind_etkf(compiled)
        weights = prior.local_weights(per_site=True)
        return analysis.bind_letkf(compiled, calls.tile_arrays(weights.groups, batch), len(weights.slots))
