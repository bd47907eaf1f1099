"""A background covariance from observations alone."""

from typing import Any

import torch
from torch import Tensor

from torchda.covariance.base import Covariance
from torchda.covariance.estimation import estimate_covariance
from torchda.errors import InputError, quiet
from torchda.methods.background import forecast_differences
from torchda.methods.variational.var import Var3D
from torchda.numerics.minimizers import LBFGS
from torchda.numerics.settings import as_float, checked, whole
from torchda.system import System

_FACTORS = (1 / 27, 1 / 9, 1 / 3, 1.0, 3.0, 9.0)
_FINE_FACTORS = (0.25, 0.4, 0.63, 1.0, 1.6, 2.5)


@torch.no_grad()
def fit_background(
    system: System,
    x0: Tensor,
    y: Tensor,
    first_guess: Covariance,
    *,
    rounds: int = 2,
    long: int = 2,
    short: int = 1,
    form: str = "dense",
    **options: Any,
) -> Covariance:
    """Estimate B by cycling 3D-Var on observations, with no truth.

    Each round runs several multiples of B as one batch and keeps the one whose forecasts fit the next
    observations best. The differences between that run's forecasts (the NMC method) are the next round's B.

    Args:
        system: The model and the observations.
        x0: A first guess at the first time, `(..., n)`. Experiments are pooled.
        y: `(..., T, p)`. The first fifth is left out as spin-up.
        first_guess: A B to start from, within a factor of about thirty.
        rounds: Of the NMC method. With none, only the scale of `first_guess` is fitted.
        long: As for `forecast_differences`.
        short: Likewise.
        form: As for `estimate_covariance`, which also gets the other `options`.

    Returns:
        The covariance that did best in any round.
    """
    x0 = checked("x0", x0)
    y = as_float("y", y).to(x0)
    B, best, found = first_guess, torch.inf, None
    for stage in range(whole("rounds", rounds, 0) + 2):
        factors = _FINE_FACTORS if stage else _FACTORS
        misfits, analyses = _trials(system, x0, y, B, factors)
        choice = int(misfits.argmin())
        B = factors[choice] * B
        if misfits[choice] < best:
            best, found = float(misfits[choice]), B
        if found is None:
            raise InputError(
                "3D-Var blew up with every multiple of first_guess: give a smaller one, or check the model"
            )
        if stage < rounds and misfits[choice].isfinite():
            first = y.shape[-2] // 5
            samples = forecast_differences(system, analyses[choice][..., first:, :], long, short, start=first)
            fresh = estimate_covariance(samples.flatten(0, -2), form, geometry=system.geometry, **options)
            B = float(B._diagonal(x0).mean() / fresh._diagonal(x0).mean()) * fresh
        else:
            B = found
    assert found is not None
    return found


def _trials(
    system: System, x0: Tensor, y: Tensor, B: Covariance, factors: tuple[float, ...]
) -> tuple[Tensor, Tensor]:
    """Each factor's sum of squared innovations, and its analyses."""
    scale = x0.new_tensor(factors).reshape(-1, *(1,) * max(x0.ndim - 1, y.ndim - 2))
    method = Var3D(system, B * scale, minimizer=LBFGS(tolerance=0.1, iterations=50))
    with quiet():
        result = method(x0, y)
    misfits = result.diagnostics["initial_cost"][..., y.shape[-2] // 5 :].flatten(1).sum(1)
    return misfits.nan_to_num(torch.inf, torch.inf), result.analysis.mean
