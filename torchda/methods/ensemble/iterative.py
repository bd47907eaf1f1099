"""Ensemble smoothers that run the model through the window again after each update."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchda.beliefs import Ensemble
from torchda.errors import InputError
from torchda.methods.base import refuse_random_models
from torchda.methods.ensemble.base import relax, rotate_randomly, update_in_stages
from torchda.methods.ensemble.etkf import FiniteSize, compute_hyperprior, compute_kept_variance
from torchda.methods.ensemble.gain import EnKF
from torchda.methods.ensemble.inflation import Inflations, Multiplicative, as_inflations
from torchda.methods.ensemble.observed import copy_prior, replace_in_prior, select_time
from torchda.methods.ensemble.reruns import Causes, Reruns, Run
from torchda.methods.ensemble.smoothers import Filters, as_filter
from torchda.methods.ensemble.windowed import WindowEnsemble, concatenate_times
from torchda.methods.shared.non_local import merge_global_parameters
from torchda.methods.shared.rotation import report_rotation
from torchda.methods.window import Window, WindowMethod
from torchda.numerics import linalg
from torchda.numerics.ensemble import transform
from torchda.numerics.kernels import gaussian_calls
from torchda.numerics.linalg import map_rows
from torchda.numerics.random import draw
from torchda.observations.observation import (
    ErrorModel,
    Observation,
    mark_present,
    replace_in_observation,
    where_observed,
    whiten_rows,
    zero_gaps,
)
from torchda.settings import check_constant, check_constant_tensor, check_integer, read_like
from torchda.state_space import Anamorphosis, get_space
from torchda.system import System


class IEnKS(WindowMethod[Ensemble]):
    r"""Iterative ensemble Kalman smoother (Bocquet and Sakov 2014). With `lag=1` it is the IEnKF.

    It minimises the 4D-Var cost in the span of the ensemble at the window's start, by Gauss–Newton steps whose
    sensitivities :math:`S` come from running the ensemble, so it needs no gradient:

    .. math:: w \leftarrow (I + S S^T)^{-1} S (d + S^T w)

    Args:
        system: The model and the observations.
        lag: Intervals from the window's start to its end.
        shift: Cycles between analyses.
        iterations: The most Gauss–Newton steps.
        tolerance: An experiment stops once a step is shorter than this, in units of the ensemble's spread.
        inflation: Of the ensemble at the window's start: a factor, `FiniteSize()`, or a list of both.
        rotate: As for `EnsembleFilter`.
    """

    def __init__(
        self,
        system: System,
        *,
        lag: int = 1,
        shift: int = 1,
        iterations: int = 10,
        tolerance: float = 1e-3,
        inflation: Inflations = None,
        rotate: bool = False,
    ) -> None:
        super().__init__(system, check_integer("lag", lag, 0) + 1, shift)
        self.iterations, self.rotate = check_integer("iterations", iterations), bool(rotate)
        self.tolerance = check_constant("tolerance", tolerance, "non-negative")
        self.inflation = as_inflations(inflation)
        if not all(isinstance(part, Multiplicative | FiniteSize) for part in self.inflation):
            raise InputError(
                "IEnKS inflates by a factor or by FiniteSize only: give inflation=1.02 or finite_size"
            )
        if lag:
            refuse_random_models(self, "use EnKS or LETKF4D")

    def solve_window(self, window: Window[Ensemble], belief: Ensemble) -> list[Ensemble]:
        states = [old.members for old in window.beliefs]
        reruns = Reruns(window, belief, states, get_space(self.system).transform_members(states[0]))
        obs, causes = reruns.obs, concatenate_times(reruns.causes)
        mean, factor = causes.mean(-2, keepdim=True), causes.new_ones(())
        for part in self.inflation:
            factor = factor * read_like(part.factor, mean) if isinstance(part, Multiplicative) else factor
        anomalies, size = (causes - mean) * read_like(factor, mean, 2), causes.shape[-2]

        def apply_mix(mix: Tensor | None) -> Causes:
            """The causes for a `mix` `(..., N, N)`: the ensemble transform, plus the mean's weights in every row."""
            moved = mean + anomalies if mix is None else linalg.plus_product(mean, mix, anomalies)
            return moved.chunk(len(reruns.causes), -1) if reruns.causes[1:] else [moved]

        finite_size = next((part for part in self.inflation if isinstance(part, FiniteSize)), None)
        inverse_std = None  # Only the kernel needs it, which takes independent errors and no `FiniteSize`.
        if finite_size is None and obs.errors.correlation is None:
            inverse_std = zero_gaps(obs, obs.errors.std.reciprocal())
        mix: Tensor | None = None
        active = scale = None
        count = mean.new_full((1, 1), self.iterations)
        for iteration in range(self.iterations):
            if mix is None and reruns.rule is not None:
                mix = linalg.eye(size, mean).expand(*anomalies.shape[:-1], -1)
            if mix is None:
                predicted = reruns.run(apply_mix(mix)).predicted
            else:
                mix, (_, predicted) = reruns.run_retrying(mix, apply_mix)
            before, new = mix, None
            if inverse_std is not None:
                new = gaussian_calls.gauss_newton(predicted, obs.y, inverse_std, mix)
            if new is None:
                new, scale = _take_gauss_newton_step(predicted, obs, mix, finite_size)
            mix = new if active is None or before is None else new.where(active, before)
            if self.tolerance:
                step = _extract_weights(mix) if before is None else (mix - before).mean(-2, keepdim=True)
                moving = step.norm(dim=-1, keepdim=True) > self.tolerance * (size - 1) ** -0.5
                count = torch.ones_like(step[..., :1]) if active is None else count + active
                active = moving if active is None else active & moving
                if iteration == self.iterations - 1 or not active.any():
                    break
        assert mix is not None
        memory = dict(belief.memory)
        if self.rotate:
            weights = _extract_weights(mix)
            noise = draw(belief.generator, mix, mix.shape[:-2], size - 1, size - 1)
            mix = weights + transform.rotate(mix - weights, noise)
            report_rotation(memory, noise, obs)
        factor = factor if scale is None else factor * scale[..., 0, 0]
        diagnostics = {"inflation": where_observed(obs, factor, 1.0, 0), "iterations": count[..., 0, 0]}
        if reruns.rule is None:
            path = reruns.path(apply_mix(mix))
        else:
            path = reruns.run_refilling(mix, apply_mix)[1].path
        return reruns.beliefs(path, belief.replace(memory=memory, diagnostics=diagnostics))


def _extract_weights(mix: Tensor) -> Tensor:
    """The weights `(..., 1, N)` of the anomalies in the mean's increment, from a `mix` `(..., N, N)`."""
    return mix.mean(-2, keepdim=True) - 1 / mix.shape[-1]


def _take_gauss_newton_step(
    predicted: Tensor, obs: Observation, mix: Tensor | None, finite: FiniteSize | None
) -> tuple[Tensor, Tensor | None]:
    """The mix after one step, and the finite-size inflation within it."""
    centre, size = predicted.mean(-2, keepdim=True), predicted.shape[-2]
    S, d = whiten_rows(obs, predicted - centre), obs.whiten(obs.y - centre.squeeze(-2))
    weights = S.new_zeros(1, 1) if mix is None else _extract_weights(mix)
    if mix is not None:
        S = linalg.solve(mix - weights, S)
        d = d + (weights @ S).squeeze(-2)
    S = S * (size - 1) ** -0.5
    if finite is None:
        return transform.transform_matrix(S, d), None
    epsilon, c = compute_hyperprior(finite, size, compute_kept_variance(S)[..., None, None])
    scale = ((epsilon + linalg.dot(weights, weights)) / c).sqrt()
    # The constant part of a mix has no effect on anomalies, and must not be scaled.
    return scale * (transform.transform_matrix(S * scale, d) - 1 / size) + 1 / size, scale


class ESMDA(WindowMethod[Ensemble]):
    """Ensemble smoother with multiple data assimilation (Emerick and Reynolds 2013).

    It takes in all observations several times, with their error covariance multiplied by a factor each time, and
    reruns the model in between. It is meant for static inverse problems, for parameters (see `AugmentedSystem`) and
    for windows over which the model is not chaotic.

    The diagnostic `misfit_k` is the squared departure after k passes, in units of the errors, averaged over the
    members and the observations. It ends near one if the ensemble fits the data as well as their errors allow.

    Args:
        system: The model and the observations.
        iterations: The number of passes, which is also the factor of each.
        factors: A factor for each pass instead, such as `(9.333, 7, 4, 2)`. Their reciprocals must sum to one.
            Larger ones at first keep a nonlinear problem from overshooting.
        window: Observation times per analysis; the whole series by default.
        filter: The update of each pass, or its class; `EnKF` by default.
        options: For the filter. It inflates before the first pass, and relaxes the first members after the last.
    """

    def __init__(
        self,
        system: System,
        *,
        iterations: int = 4,
        factors: Sequence[float] | None = None,
        window: int | None = None,
        filter: Filters = None,
        **options: Any,
    ) -> None:
        super().__init__(system, window, None)
        self.iterations = check_integer("iterations", iterations)
        self.factors = None if factors is None else _check_factors(factors, self.iterations)
        self.iterations = self.iterations if self.factors is None else len(self.factors)
        self.filter = as_filter(self, filter, EnKF, **options)
        if self.window != 1:
            refuse_random_models(self, "use EnKS or LETKF4D")

    def solve_window(self, window: Window[Ensemble], belief: Ensemble) -> list[Ensemble]:
        filter = self.filter
        ensemble = WindowEnsemble(filter, window, belief, window.observations)
        prior = ensemble.prior
        start = Anamorphosis(prior.members[0], lambda members: ensemble.to_states(members.unsqueeze(0))[0])
        reruns = Reruns(window, belief, ensemble.to_states(prior.members).unbind(), start)
        obs, misfits = reruns.obs, {}
        joint = replace_in_prior(
            prior, None, obs, lambda causes: concatenate_times(reruns.path(causes)[window.used :])
        )

        def run(causes: Tensor, passes: int) -> tuple[Tensor, Run]:
            """The `causes` `(times, ..., N, n)` without failed members, and their run after so many `passes`."""
            members, found = reruns.run_refilling(
                concatenate_times(causes.unbind()), lambda members: members.chunk(len(causes), -1)
            )
            misfits[f"misfit_{passes}"] = _compute_misfit(obs, found.predicted)
            return causes if reruns.rule is None else torch.stack(members.chunk(len(causes), -1)), found

        def run_passes(local: bool) -> Tensor:
            causes = torch.stack(reruns.causes)
            for passes, factor in enumerate(self.factors or [self.iterations] * self.iterations):
                causes, (_, predicted) = run(causes, passes)
                weakened = replace_in_observation(
                    obs, errors=ErrorModel(obs.errors.std * factor**0.5, obs.errors.correlation)
                )
                stage = copy_prior(replace_in_prior(joint, causes, weakened), predicted=predicted)
                causes = update_in_stages(filter, stage, local)
            return causes

        localization = filter.localization
        causes = (
            run_passes(True)
            if localization is None
            else merge_global_parameters(localization.geometry, run_passes, belief.generator)
        )
        if filter.inflation:
            causes = torch.cat([relax(filter, causes[0], select_time(prior, 0)).unsqueeze(0), causes[1:]])
        causes = rotate_randomly(filter, causes, prior) if filter.rotate else causes
        path = run(causes, self.iterations)[1].path
        factor = where_observed(obs, prior.diagnostics.get("inflation", causes.new_ones(())), 1.0, 0)
        return reruns.beliefs(
            path, belief.replace(memory=prior.memory, diagnostics={"inflation": factor} | misfits)
        )


def _check_factors(factors: Sequence[float], iterations: int) -> tuple[float, ...]:
    """The factors of ES-MDA's passes, scaled so that their reciprocals sum to exactly one."""
    values = check_constant_tensor("factors", factors, "positive")
    if values.ndim != 1 or iterations not in (4, len(values)):
        raise InputError(
            "factors is not valid: give a list with a factor for each pass, and leave iterations out"
        )
    if abs((total := float(values.reciprocal().sum())) - 1) > 1e-2:
        raise InputError(
            f"the reciprocals of factors sum to {total:.3g}, so the observations would count {total:.3g} times: "
            f"multiply each factor by {total:.4g}"
        )
    return tuple((values * total).tolist())


def _compute_misfit(obs: Observation, predicted: Tensor) -> Tensor:
    """The mean squared whitened departure `(...)` of the members' predictions `(..., N, p)`; zero without values."""
    squares = map_rows(lambda values: obs.whiten(obs.y - values), predicted).square().sum(-1).mean(-1)
    return squares / mark_present(obs).sum(-1).clamp(min=1)
