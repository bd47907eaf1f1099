"""How a forecast depends on the state, and on each observation."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchda.beliefs import Belief, Ensemble
from torchda.errors import InputError
from torchda.forecast import WITHOUT_NOISE, require_deterministic, run_forecast
from torchda.localization.geometry import get_coordinates
from torchda.localization.weights import Localization
from torchda.methods.base import Method, prepare_inputs
from torchda.methods.shared.non_local import is_non_local
from torchda.numerics import linalg
from torchda.numerics.autodiff.linearize import Linearization
from torchda.numerics.linalg import map_rows
from torchda.numerics.random import Generators, replay_draws
from torchda.observations.observation import Observation
from torchda.observations.torch_likelihood import TorchLikelihood
from torchda.settings import Setting, broadcast_batches, check_integer
from torchda.state_space import get_space
from torchda.system import System, resolve_dynamics


def ensemble_sensitivity(members: Tensor, metric: Tensor) -> Tensor:
    """The regression of a forecast `metric` `(..., N)` on each variable of `members` `(..., N, n)` alone.

    This is the ensemble sensitivity of Ancell and Hakim (2007), `(..., n)`. It is zero where there is no spread.
    """
    if members.ndim < 2 or metric.shape[-1:] != members.shape[-2:-1]:
        raise InputError(f"metric has shape {tuple(metric.shape)}: give one value per member")
    anomalies = members - members.mean(-2, keepdim=True)
    return (anomalies * metric.unsqueeze(-1)).sum(-2) / linalg.replace_zeros(anomalies.square().sum(-2))


@torch.no_grad()
def ensemble_impact(
    system: System,
    forecast: Ensemble,
    analysis: Ensemble,
    y: Tensor,
    verification: Tensor,
    *,
    lead: int,
    radius: Setting | None = None,
) -> Tensor:
    r"""Each observation's part in the change in squared forecast error, by the ensemble (Kalnay et al. 2012).

    .. math:: \Delta e_j = d_j \left[ R^{-1} (\rho \circ H X^{aT} X^f) (e^a + e^b) \right]_j / (N - 1)

    Negative values are improvements. For a linear ETKF they sum to :math:`|e^a|^2 - |e^b|^2`.

    A random model gets the same draws in the forecasts of both ensembles. They come from the generator of the
    `analysis`, which is left as it was.

    Args:
        system: The model and the observations.
        forecast: The ensemble before the analysis.
        analysis: And after it.
        y: What it took in, `(..., p)`.
        verification: The truth or a later analysis, `lead` cycles on, `(..., n)`.
        lead: In cycles.
        radius: Of a taper between each observation and the verified variables. It does not move with the flow.

    Returns:
        `(..., p)`, zero at the gaps.
    """
    obs = system.observation(y, analysis.cycle)
    run = _build_forecast(system, analysis.cycle, lead, members=True, generator=analysis.generator)
    space, predicted = get_space(system), map_rows(obs.predict, analysis.members)
    batch = broadcast_batches({"forecast": forecast.batch_shape, "analysis": analysis.batch_shape})

    def run_ensemble(belief: Ensemble) -> Tensor:
        with replay_draws(analysis.generator, others=True):
            return space.unwrap_members(run(belief.members.expand(*batch, -1, -1)))

    ahead, earlier = run_ensemble(analysis), run_ensemble(forecast)
    errors = space.subtract(ahead.mean(-2), verification) + space.subtract(earlier.mean(-2), verification)
    sensitivities = (ahead - ahead.mean(-2, keepdim=True)) * errors.unsqueeze(-2) / (ahead.shape[-2] - 1)
    if radius is None:
        sensitivities = sensitivities.sum(-1, keepdim=True)
    else:
        taper = Localization(system.geometry, radius, "gaspari_cohn")
        sites, where = get_coordinates(taper.geometry), obs.locations
        near = taper.sparse(where.nan_to_num(0), sites, like=sensitivities).sum(sensitivities.mT).mT
        # Non-local observations and global parameters are not tapered.
        near = near + sensitivities[..., len(sites) :].sum(-1, keepdim=True)
        sensitivities = torch.where(
            is_non_local(where).to(near.device), sensitivities.sum(-1, keepdim=True), near
        )
    covariance = ((predicted - predicted.mean(-2, keepdim=True)) * sensitivities).sum(-2)
    gradient = Linearization(obs.whiten, covariance).adjoint(obs.whiten(covariance))
    return _compute_impacts(obs, map_rows(obs.predict, forecast.members).mean(-2), gradient)


def adjoint_impact(
    method: Method, forecast: Belief | Tensor, y: Tensor, verification: Tensor, *, lead: int
) -> Tensor:
    r"""Each observation's impact by the adjoints of the model and of any filter's analysis (Langland and Baker 2004).

    .. math:: \Delta e_j = d_j \left[ K^T (M_a^T e^a + M_b^T e^b) \right]_j

    The arguments and the result are as for `ensemble_impact`.
    """
    before = prepare_inputs(method, forecast, y, 1)[0]
    if lead:
        require_deterministic(
            resolve_dynamics(method.system, before.cycle), before.mean, "adjoint_impact", WITHOUT_NOISE
        )
    run, y = _build_forecast(method.system, before.cycle, lead), y.expand(*before.batch_shape, -1)

    def analyse(y: Tensor) -> Tensor:
        after = method.finish(method.analyse(before, y))
        return after.mean

    analysis = Linearization(analyse, y)
    sensitivity = sum(
        path.adjoint(get_space(method.system).subtract(path.value, verification))
        for path in (Linearization(run, x) for x in (analysis.value, before.mean))
    )
    obs = method.system.observation(y, before.cycle)
    with torch.no_grad():
        members = before.members if isinstance(before, Ensemble) else before.mean.unsqueeze(-2)
        return _compute_impacts(obs, map_rows(obs.predict, members).mean(-2), analysis.adjoint(sensitivity))  # type: ignore[arg-type]


def _compute_impacts(obs: Observation, predicted: Tensor, gradient: Tensor) -> Tensor:
    """Each observation's innovation times the error's `gradient` with respect to it, `(..., p)`; zero at gaps."""
    if isinstance(obs.likelihood, TorchLikelihood):
        raise InputError(
            "an impact needs errors that add to H(x), which those of a TorchLikelihood need not: "
            "give the system obs_noise in its place"
        )
    impacts = (obs.y - predicted) * gradient
    return impacts if obs.mask is None else impacts.where(obs.mask, 0)


def _build_forecast(
    system: System, start: int, lead: int, *, members: bool = False, generator: Generators = None
) -> Callable[[Tensor], Tensor]:
    """The function that takes states `lead` cycles on from cycle `start`."""

    def run(x: Tensor) -> Tensor:
        for cycle in range(start, start + check_integer("lead", lead, 0)):
            x = run_forecast(resolve_dynamics(system, cycle), x, members=members, generator=generator)
        return x

    return run
