"""Fixed-interval smoothers: an EKF forward, then a pass back along its linearisation."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchda.beliefs import Gaussian, strip_memory
from torchda.covariance.base import form_matrix
from torchda.covariance.explicit import Dense, build_unchecked
from torchda.covariance.root import Root
from torchda.forecast import get_model_noise
from torchda.methods.kalman.base import MATRIX_LIMIT, has_factor, read_inflation, update_gaussian
from torchda.methods.kalman.conditioning import Regression, condition_on_whitened, estimate_rounding
from torchda.methods.kalman.filters import (
    EKF,
    forecast_covariance,
    get_factor,
    linearize_about,
    restore_factor,
    store_factor,
)
from torchda.numerics import linalg
from torchda.observations.observation import Observation
from torchda.system import System, resolve_dynamics

Step = dict[str, Any]  # What `RTSSmoother.analysis_step` records of one time.
# Smoothed means and covariances, from the last time but one to the first.
Pass = Iterator[tuple[Tensor, Tensor]]


class RTSSmoother(EKF):
    r"""Rauch–Tung–Striebel smoother, extended by autograd if the system is not linear.

    .. math:: G_k = P^a_k M_k^T (P^f_{k+1})^{-1}, \quad x^s_k = x^a_k + G_k (x^s_{k+1} - x^f_{k+1}), \quad
        P^s_k = P^a_k + G_k (P^s_{k+1} - P^f_{k+1}) G_k^T

    Where :math:`P^f` is too near singular to invert, it takes the pass of `TwoFilterSmoother`, which has the same
    result. It keeps the matrices of every cycle. The arguments are those of `EKF`.
    """

    lag = None
    smooths = True

    def analysis_step(self, belief: Gaussian, obs: Observation) -> Gaussian:
        diagnostics: dict[str, Any] = {}
        factor = read_inflation(self, obs, diagnostics)
        analysis = update_gaussian(belief, belief.covariance, factor, obs, diagnostics)
        forecast, after, memory = belief, analysis.belief, belief.memory
        P = form_matrix(forecast.covariance, forecast.mean).expand(*forecast.mean.shape, -1)
        step = {
            "forecast": forecast.mean,
            "P": P if factor is None else P * factor.square(),
            "Ht": analysis.Ht,
            "d": analysis.d,
            "Mt": memory.get("Mt"),
            "noise": memory.get("noise"),
            "factor": factor,
            "analysis": strip_memory(after),
            "rows": get_factor(after),
        }
        return store_factor(after.replace(memory={"steps": (*memory.get("steps", ()), step)}))

    def forecast_step(self, belief: Gaussian, system: System) -> Gaussian:
        mean, Mt = linearize_about(belief, system)
        memory = belief.memory | {"Mt": Mt}
        if "Mt" in belief.memory:  # The last time had no analysis, so two steps make one.
            memory["Mt"] = belief.memory["Mt"] @ Mt
            start = belief.memory["steps"][-1]["analysis"] if "steps" in belief.memory else belief
            noise = self._factor_noise(belief.memory, belief.cycle - 1, start.mean)
            if noise is not None:
                noise = noise.times(Mt).plus(self._factor_noise({}, belief.cycle, belief.mean))
                memory["noise"] = noise.compressed().low_rank()
        return store_factor(forecast_covariance(belief, system, mean, Mt).replace(memory=memory))

    def _factor_noise(self, record: Step, cycle: int, x: Tensor) -> Root | None:
        """The model noise on the way from the state `x` at `cycle` to the time of a `record`."""
        if record.get("noise") is not None:
            return Root.of(record["noise"], x)
        system = resolve_dynamics(self.system, cycle)
        return None if system.model_noise is None else Root.of(get_model_noise(system, x), x)

    def _factor_added_covariance(self, step: Step, following: Step) -> Root | None:
        """What the model noise and the inflation add to the covariance between two analyses."""
        before, factor = step["analysis"], following.get("factor")
        noise = self._factor_noise(following, following["analysis"].cycle - 1, before.mean)
        if factor is None:
            return noise
        forecast = Root.of(before.covariance, before.mean).times(following["Mt"]).plus(noise)
        return forecast.weighted(factor.square() - 1).plus(noise)

    def finish(self, belief: Gaussian) -> Gaussian:
        steps = belief.memory.get("steps", ())
        if not steps:
            return belief
        steps = [step | {"analysis": restore_factor(step["analysis"], step.get("rows"))} for step in steps]
        smoothed = [
            step["analysis"].replace(mean=mean, covariance=build_unchecked(Dense, linalg.symmetrise(P)))
            for step, (mean, P) in zip(steps[-2::-1], self._choose_backward_pass(steps), strict=True)
        ]
        return belief.replace(smoothed=(*smoothed[::-1], steps[-1]["analysis"]))

    def _choose_backward_pass(self, steps: Sequence[Step]) -> Pass:
        """The backward pass that is accurate for these steps: on factors or matrices, by regression or information."""
        factored = any(has_factor(step["analysis"].covariance) for step in steps)
        # An inflation below one takes variance away, which no factor can stand for.
        if factored and not any(
            (step["factor"] < 1).any() for step in steps if step.get("factor") is not None
        ):
            exact = any(step["Ht"] is None for step in steps[1:])
            if exact:
                return self._smooth_factors_by_regression(steps)
            return self._smooth_factors_by_information(steps)
        if any(step["Ht"] is None for step in steps[1:]):
            return _smooth_by_regression(steps)
        return self._smooth_on_matrices(steps)

    def _smooth_on_matrices(self, steps: Sequence[Step]) -> Pass:
        """The pass on matrices: by regression if every forecast covariance is safe to invert, else by information."""
        floor = MATRIX_LIMIT[steps[0]["P"].dtype] ** -0.5
        if all(linalg.is_definite(step["P"], floor).all() for step in steps[1:]):
            return _smooth_by_regression(steps)
        return _smooth_by_information(steps)

    def _smooth_factors_by_regression(self, steps: Sequence[Step]) -> Pass:
        """The Rauch–Tung–Striebel pass on square-root factors, which also takes exact observations."""
        mean = steps[-1]["analysis"].mean
        root = Root.of(steps[-1]["analysis"].covariance, mean)
        for step, following in zip(steps[-2::-1], steps[:0:-1], strict=True):
            analysis, Mt = step["analysis"], following["Mt"]
            noise = self._factor_added_covariance(step, following)
            prior = Root.of(analysis.covariance, analysis.mean)
            tolerance = estimate_rounding(prior.rows, Mt)
            if noise is not None:
                tolerance = tolerance + estimate_rounding(noise.rows, linalg.eye(mean.shape[-1], mean))
            regression = Regression(prior, prior.rows @ Mt, noise, tolerance)
            update = regression.given(mean - following["forecast"], Mt)
            mean = analysis.mean + update.increment
            root = update.root.plus(root.times(regression.sensitivity(Mt))).compressed()
            yield mean, root.matrix()

    def _smooth_factors_by_information(self, steps: Sequence[Step]) -> Pass:
        """The two-filter pass on square-root factors: each analysis is conditioned on all later observations."""
        # The later observations, as `z = (x - analysis) @ Ht` with unit errors. The last row holds `z`.
        later = steps[-1]["P"].new_zeros((*steps[-1]["P"].shape[:-2], steps[-1]["P"].shape[-1] + 1, 0))
        for step, following in zip(steps[-2::-1], steps[:0:-1], strict=True):
            increment = (following["analysis"].mean - following["forecast"]).unsqueeze(-2)
            Ht, z = later[..., :-1, :], later[..., -1:, :]
            next_Ht = following["Ht"].expand(*Ht.shape[:-1], -1)
            d = following["d"].expand(*Ht.shape[:-2], -1).unsqueeze(-2)
            later = torch.cat([torch.cat([Ht, next_Ht], -1), torch.cat([z + increment @ Ht, d], -1)], dim=-2)
            later = linalg.compress_rows(later.mT).mT
            if (noise := self._factor_added_covariance(step, following)) is not None:
                errors = noise.times(later[..., :-1, :]).plus(Root(linalg.eye(later.shape[-1], later)))
                whitening = linalg.sorted_qr(errors.rows)[1].mT
                later = linalg.solve_lower(whitening, later.mT).mT
                if errors.slack is not None:
                    slack = linalg.solve_lower(whitening, linalg.solve_lower(whitening, errors.slack).mT)
                    later = later - later @ slack / 2
            Ht, z = following["Mt"] @ later[..., :-1, :], later[..., -1:, :]
            later, analysis = torch.cat([Ht, z], dim=-2), step["analysis"]
            prior = Root.of(analysis.covariance, analysis.mean)
            update = condition_on_whitened(prior, prior.rows @ Ht, z.squeeze(-2), Ht)
            yield analysis.mean + update.increment, update.root.matrix()


def _smooth_by_regression(steps: Sequence[Step]) -> Pass:
    """The Rauch–Tung–Striebel pass, with the gain Pᵃ Mᵀ (Pᶠ)⁻¹."""
    mean, P = _get_analysis(steps[-1])
    for step, following in zip(steps[-2::-1], steps[:0:-1], strict=True):
        analysis, Pa = _get_analysis(step)
        gain = _divide(Pa @ following["Mt"], following["P"])
        mean = analysis + linalg.apply(gain, mean - following["forecast"])
        P = Pa + gain @ (P - following["P"]) @ gain.mT
        yield mean, P


def _smooth_by_information(steps: Sequence[Step]) -> Pass:
    """The two-filter pass: a backward information filter, combined with each analysis. It inverts no covariance."""
    information = torch.zeros_like(steps[-1]["P"])
    information_vector = torch.zeros_like(steps[-1]["forecast"]).unsqueeze(-1)
    for step, following in zip(steps[-2::-1], steps[:0:-1], strict=True):
        (analysis, Pa), Ht, Mt = _get_analysis(step), following["Ht"], following["Mt"]
        increment = (following["analysis"].mean - following["forecast"]).unsqueeze(-1)
        information_vector = information_vector + information @ increment + Ht @ following["d"].unsqueeze(-1)
        information = information + Ht @ Ht.mT
        noise = following["P"] - Mt.mT @ Pa @ Mt  # Q, and what inflation added.
        both = Mt @ linalg.solve(
            linalg.plus_identity(information @ noise), torch.cat([information, information_vector], -1)
        )
        information, information_vector = linalg.symmetrise(both[..., :-1] @ Mt.mT), both[..., -1:]
        P = linalg.solve(linalg.plus_identity(Pa @ information), Pa)
        yield analysis + (P @ information_vector).squeeze(-1), P


def _get_analysis(step: Step) -> tuple[Tensor, Tensor]:
    """The mean and the covariance matrix of a step's analysis."""
    return step["analysis"].mean, step["analysis"].covariance.matrix


def _divide(cross: Tensor, P: Tensor) -> Tensor:
    """`cross P⁻¹`, by the pseudo-inverse of its correlations where P is singular to rounding."""
    std, unit = linalg.split_covariance(P)
    scale, floor = linalg.replace_zeros(std).unsqueeze(-2), torch.finfo(P.dtype).eps ** 0.75
    unit = unit.where(unit.isfinite(), 0)
    singular = (linalg.eigh(unit.detach())[0][..., :1] < floor).unsqueeze(-1)
    inverse = torch.linalg.inv_ex(torch.where(singular, linalg.eye(P.shape[-1], P), unit))[0]
    if singular.any():
        inverse = torch.where(singular, torch.linalg.pinv(unit, atol=floor, hermitian=True), inverse)
    return cross / scale @ inverse / scale


class TwoFilterSmoother(RTSSmoother):
    r"""The same smoother by a backward information filter (Fraser and Potter 1969).

    With the information :math:`\Lambda, \eta` that later observations hold about :math:`x - x^a`:

    .. math:: P^s = (I + P^a \Lambda)^{-1} P^a, \quad x^s = x^a + P^s \eta

    It inverts no covariance. An exact observation holds infinite information, so with one it takes the pass of
    `RTSSmoother`. The arguments are those of `EKF`.
    """

    def _smooth_on_matrices(self, steps: Sequence[Step]) -> Pass:
        return _smooth_by_information(steps)
