"""Diagnostics that need no truth: what the observations say of forecasts and analyses."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchda.covariance.base import is_independent
from torchda.errors import InputError
from torchda.observations.observation import Observation, restore_gaps
from torchda.observations.torch_likelihood import TorchLikelihood, compute_pearson_residuals
from torchda.result import Result
from torchda.settings import as_float, check_integer
from torchda.system import System, advance_series, predict, resolve_observing


@dataclass(frozen=True)
class Innovations:
    r"""Departures of the observations from the forecast and analysis means.

    The statistics are those of Desroziers et al. (2005). They hold if the method's error covariances are right,
    so each is also a test of that. All are NaN at gaps, rejections and times without an analysis.

    Attributes:
        o_minus_b: :math:`d_b`, `(..., T, p)`.
        o_minus_a: :math:`d_a`, `(..., T, p)`.
        chi2: :math:`d_b^T R^{-1} d_a / p`, `(..., T)`, which is :math:`d_b^T (H B H^T + R)^{-1} d_b / p` for a linear
            analysis. It should average one.
        dfs: :math:`(d_b - d_a)^T R^{-1} d_a`, `(..., T)`. It averages to the degrees of freedom for signal.
    """

    o_minus_b: Tensor
    o_minus_a: Tensor
    chi2: Tensor
    dfs: Tensor

    def obs_variance(self, *, burn_in: int = 0, full: bool = False) -> Tensor:
        """The estimate of R: the time mean of :math:`d_a d_b^T`, as its diagonal `(..., p)` or in `full`."""
        return _average_product(self.o_minus_a, self.o_minus_b, burn_in, full)

    def background_variance(self, *, burn_in: int = 0, full: bool = False) -> Tensor:
        """The estimate of :math:`H B H^T`: the time mean of :math:`(d_b - d_a) d_b^T`."""
        return _average_product(self.o_minus_b - self.o_minus_a, self.o_minus_b, burn_in, full)


def _average_product(a: Tensor, b: Tensor, burn_in: int, full: bool) -> Tensor:
    """The time mean of a bᵀ for series `(..., T, p)` with gaps: its diagonal, or in `full` its symmetric part."""
    a, b = a[..., burn_in:, :], b[..., burn_in:, :]
    if not full:
        return (a * b).nanmean(-2)
    present = (~a.isnan()).to(a.dtype)
    mean = a.nan_to_num().mT @ b.nan_to_num() / (present.mT @ present)
    return (mean + mean.mT) / 2


def innovations(system: System, result: Result, y: Tensor) -> Innovations:
    """The statistics of a `result` that took in `y` `(..., T, p)`.

    Under a `TorchLikelihood`, `chi2` and `dfs` measure by the distribution's own mean and variance.
    """
    y, start = as_float("y", y).to(result.analysis.mean), result.final.cycle + 1 - len(result.analysed)
    _check_times(result.analysis.mean, y)
    used = result.analysed[:, None]
    y = y.where(used if result.rejected is None else used & ~result.rejected, torch.nan)

    def statistics(obs: Observation, states: Tensor) -> Tensor:
        y, predicted = restore_gaps(obs), obs.predict(states)
        departures = y - predicted
        if isinstance(obs.likelihood, TorchLikelihood):
            return torch.cat([departures, compute_pearson_residuals(obs.likelihood, y, predicted)])
        return torch.cat([departures, obs.whiten(departures)])

    states = torch.stack([result.forecast.mean, result.analysis.mean])
    before, after, white_before, white_after = _map_over_times(statistics, system, states, y, start)
    count = (~(before + y).isnan()).sum(-1)
    chi2, dfs = (white_before * white_after).sum(-1), ((white_before - white_after) * white_after).sum(-1)
    return Innovations(before + 0 * y, after + 0 * y, chi2 / count, dfs.where(count > 0, torch.nan))


def departures(system: System, states: Tensor, y: Tensor, *, start: int = 0) -> Tensor:
    """`y - H(states)` `(..., T, p)`, NaN at the gaps. With withheld `y` it is an independent score.

    Args:
        system: Only its observation operator matters.
        states: `(..., T, n)`, such as `result.analysis.mean`.
        y: `(..., T, p)`.
        start: The cycle of the first time.
    """
    y = as_float("y", y).to(states)
    _check_times(states, y)
    misfits = _map_over_times(
        lambda obs, x: restore_gaps(obs) - obs.predict(x), system, states.unsqueeze(0), y, start
    )
    return misfits[0] + 0 * y


def forecast_departures(system: System, analyses: Tensor, y: Tensor, leads: int, *, start: int = 0) -> Tensor:
    """The `departures` from forecasts of each lead, `(leads + 1, ..., T, p)`: forecast skill against lead time.

    Entry `[k, ..., t, :]` is for the forecast that left the analysis at time `t - k`, and is NaN for `t < k`. Each
    forecast of a random model is one draw from torch's default generator, so its noise counts too.
    """
    _check_times(analyses, as_float("y", y))
    states, by_lead = analyses.movedim(-2, 0), [departures(system, analyses, y, start=start)]
    for lead in range(1, check_integer("leads", leads, 0) + 1):
        if lead >= analyses.shape[-2]:
            by_lead.append(torch.full_like(by_lead[0], torch.nan))
            continue
        states = advance_series(system, states[:-1], start + lead - 1)
        later = departures(system, states.movedim(0, -2), y[..., lead:, :], start=start + lead)
        by_lead.append(torch.nn.functional.pad(later, (0, 0, lead, 0), value=torch.nan))
    return torch.stack(by_lead)


def _check_times(states: Tensor, y: Tensor) -> None:
    if y.ndim < 2 or states.ndim < 2 or y.shape[-2] != states.shape[-2]:
        raise InputError(
            f"y has shape {tuple(y.shape)} and the estimates {tuple(states.shape)}: give the same times"
        )


def _map_over_times(
    function: Callable[[Observation, Tensor], Tensor], system: System, states: Tensor, y: Tensor, start: int
) -> Tensor:
    """Apply a function to `states` `(K, ..., T, n)`: to all times at once, unless the network changes."""
    states = states.movedim(-2, 1)
    y = y.expand(*states.shape[2:-1], -1, -1).movedim(-2, 0)
    if resolve_observing(system, start) is system and is_independent(system.obs_noise):
        return function(system.observation(y), states).movedim(1, -2)
    rows = []
    for time, values in enumerate(y):
        now = resolve_observing(system, start + time)
        count = predict(now, states[0, time]).shape[-1]
        row = function(now.observation(values[..., :count]), states[:, time])
        rows.append(torch.nn.functional.pad(row, (0, values.shape[-1] - count)))
    return torch.stack(rows, dim=-2)
