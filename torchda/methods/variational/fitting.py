"""A background covariance from observations alone."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchda.covariance.base import Covariance, Sum, compute_variances, form_matrix, is_independent
from torchda.covariance.convolution import Taper
from torchda.covariance.estimation import estimate_covariance
from torchda.covariance.explicit import Dense, Diagonal, build_unchecked
from torchda.errors import InputError, suppress_run_warnings
from torchda.localization.geometry import measure_distance
from torchda.methods.estimation.background_samples import forecast_differences
from torchda.methods.variational.var import Var3D
from torchda.numerics.optimization.minimizers import LBFGS
from torchda.settings import as_float, check_integer, check_values
from torchda.system import System

_FACTORS = (1 / 27, 1 / 9, 1 / 3, 1.0, 3.0, 9.0)
_FINE_FACTORS = (0.25, 0.4, 0.63, 1.0, 1.6, 2.5)
_FINEST_FACTORS = (0.7, 0.8, 0.9, 1.0, 1.12, 1.25, 1.4)
_DIAGONAL_WEIGHTS = (0.5, 0.8, 1.0)
_RADII = (1.0, 2.0)  # In distances between neighbouring sites.
_BATCH_VALUES = 2**24


class _Trial(NamedTuple):
    """A B, the sum of the squared innovations that it leaves, and its analyses."""

    B: Covariance
    misfit: float
    analyses: Tensor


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

    Each round runs several shapes and sizes of B as one batch, and keeps the one whose forecasts fit the next
    observations best. The differences between that run's forecasts (the NMC method) give the next estimate.
    The shapes are the estimate itself, its diagonal, blends of the two and, if it is dense, short tapers of it.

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
    x0 = check_values("x0", x0)
    y = as_float("y", y).to(x0)
    first = y.shape[-2] // 5

    def search(B: Covariance, factors: tuple[float, ...], reshape: bool) -> _Trial:
        parts, shapes = _list_shapes(system, B, x0, form == "dense") if reshape else ([B], x0.new_ones(1, 1))
        weights = shapes.unsqueeze(1) * x0.new_tensor(factors).unsqueeze(-1)
        together = max(1, _BATCH_VALUES // (len(factors) * x0.numel() * y.shape[-2]))
        trials = (
            _find_best_trial(system, x0, y, first, parts, some.flatten(0, 1))
            for some in weights.split(together)
        )
        return min(trials, key=lambda trial: trial.misfit)

    best = latest = search(first_guess, _FACTORS, check_integer("rounds", rounds, 0) > 0)
    if best.misfit == torch.inf:
        raise InputError(
            "3D-Var blew up with every multiple of first_guess: give a smaller one, or check the model"
        )
    for _ in range(rounds):
        samples = forecast_differences(system, latest.analyses[..., first:, :], long, short, start=first)
        fresh = estimate_covariance(samples.flatten(0, -2), form, geometry=system.geometry, **options)
        size = float(compute_variances(latest.B, x0).mean() / compute_variances(fresh, x0).mean())
        latest = search(size * fresh, _FINE_FACTORS, True)
        if latest.misfit == torch.inf:
            break
        best = min(best, latest, key=lambda trial: trial.misfit)
    for factors in (_FINE_FACTORS, _FINEST_FACTORS) if rounds else (_FINE_FACTORS,):
        best = min(best, search(best.B, factors, False), key=lambda trial: trial.misfit)
    return best.B


def _list_shapes(system: System, B: Covariance, x: Tensor, dense: bool) -> tuple[list[Covariance], Tensor]:
    """Covariances with the variances of B, and their weights `(shapes, covariances)` in each shape to be tried."""
    if is_independent(B):
        return [B], x.new_ones(1, 1)
    parts, geometry = [B, Diagonal(variance=compute_variances(B, x))], system.geometry
    if dense and geometry is not None and geometry.size == x.shape[-1]:
        distances = measure_distance(geometry, geometry.sites.unsqueeze(1), geometry.sites)
        spacing = float(distances.masked_fill(distances == 0, torch.inf).amin(-1).median())
        for radius in (radius * spacing for radius in _RADII if 2 * radius * spacing <= distances.max()):
            taper = Taper(geometry, radius).dense(like=x).tile(*(geometry.variables,) * 2)
            parts.append(build_unchecked(Dense, form_matrix(B, x) * taper))
    pure = torch.eye(len(parts)).to(x)
    blends = [torch.lerp(pure[0], pure[1], weight) for weight in _DIAGONAL_WEIGHTS]
    return parts, torch.stack([pure[0], *blends, *pure[2:]])


def _find_best_trial(
    system: System, x0: Tensor, y: Tensor, first: int, parts: list[Covariance], weights: Tensor
) -> _Trial:
    """The best of the sums of `parts` with `weights` `(trials, parts)`, judged from time `first` on."""
    columns = weights.mT.reshape(len(parts), -1, *(1,) * max(x0.ndim - 1, y.ndim - 2))
    B = _sum([part * column for part, column in zip(parts, columns, strict=True) if column.any()])
    with suppress_run_warnings():
        result = Var3D(system, B, minimizer=LBFGS(tolerance=0.1, iterations=50))(x0, y)
    misfits = result.diagnostics["initial_cost"][..., first:].flatten(1).sum(1)
    misfit, choice = misfits.nan_to_num(torch.inf, torch.inf).min(0)
    B = _sum([weight * part for part, weight in zip(parts, weights[choice].tolist(), strict=True) if weight])
    return _Trial(B, float(misfit), result.analysis.mean[choice].clone())


def _sum(terms: list[Covariance]) -> Covariance:
    return Sum(*terms) if len(terms) > 1 else terms[0]
