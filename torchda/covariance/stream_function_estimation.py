"""The statistics of a `StreamFunctionCovariance` from samples.

In a bounded domain the winds give the stream function and the velocity potential only up to a harmonic
function, but they give their Laplacians exactly. So every field is reduced to the sine coefficients of its
Laplacian. The regressions hold among those without an error at the edges, and a length follows from comparing
a mode's spectrum with what the same steps make of a Gaussian correlation.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.covariance.stream_function import (
    StreamFunctionCovariance,
    average_to_midpoints,
    compute_gaussian_correlations,
    map_factor,
)
from torchda.errors import InputError
from torchda.settings import check_constant, check_constant_tensor

_NEGLIGIBLE = 1e-6  # Of the largest vertical eigenvalue.
_MIN_LENGTH = 0.25  # In cells. Neighbours are then as good as independent.
_VALUES_PER_PREDICTOR = 5  # Independent values that a regression needs for each mode that it uses.
_MAX_VARIANCE_FACTOR = (
    2.0  # The most by which the fitted modes' variance is raised to meet that of the samples.
)


def estimate_stream_function(
    u: Tensor,
    v: Tensor,
    temperature: Tensor,
    humidity: Tensor,
    pressure: Tensor,
    *,
    spacing: float,
    map_u: Any = 1.0,
    map_v: Any = 1.0,
) -> StreamFunctionCovariance:
    """Regressions, vertical modes and lengths, pooled over each level, from samples about their mean.

    The variances are those of the samples at each level. Lengths lie between a quarter of a cell and the
    domain's longer side. A variable that is equal in all samples gets no variance.

    Args:
        u: `(N, L, ny, nx + 1)`, along the grid's axis.
        v: `(N, L, ny + 1, nx)`.
        temperature: `(N, L, ny, nx)`.
        humidity: Relative, as a fraction, `(N, L, ny, nx)`.
        pressure: At the surface, `(N, ny, nx)`.
        spacing: Of the grid, in metres.
        map_u: The map factor at the u points: a number or `(ny, nx + 1)`.
        map_v: That at the v points.
    """
    spacing = check_constant("spacing", spacing, "positive")
    u, v, t, rh, ps = _compute_anomalies(
        u=u, v=v, temperature=temperature, humidity=humidity, pressure=pressure
    )
    ny, nx = t.shape[-2:]
    u /= map_factor("map_u", map_u, (ny, nx + 1))
    v /= map_factor("map_v", map_v, (ny + 1, nx))
    sampled = [
        (_compute_vertical_covariance(u) + _compute_vertical_covariance(v)) / 2,
        _compute_vertical_covariance(t),
        _compute_vertical_covariance(rh),
        _compute_vertical_covariance(ps),
    ]
    if not any(matrix.any() for matrix in sampled):
        raise InputError("the samples are all equal, so they have no covariance: give forecasts that differ")

    basis = _SineBasis(ny, nx)
    curl = v[..., 1:-1, :].diff(dim=-1) - u[..., 1:-1].diff(dim=-2)
    psi = basis.of(spacing * average_to_midpoints(average_to_midpoints(curl, -1), -2))
    chi = basis.of(spacing * (u.diff(dim=-1) + v.diff(dim=-2))[..., 1:-1, 1:-1])
    t, rh, ps = (basis.of(_apply_laplacian(field)) for field in (t, rh, ps))

    energy = psi.square().sum((0, 2)) + _NEGLIGIBLE * chi.square().sum((0, 2))
    potential = _divide_or_zero((chi * psi).sum((0, 2)), energy)
    on_t, on_ps = _regress_on_stream_function(psi, t, ps)
    fits = [
        basis.fit(psi, wind=True, corners=True),
        basis.fit(chi - potential[:, None] * psi, wind=True),
        *(basis.fit(field) for field in (t - on_t @ psi, rh, ps - on_ps @ psi)),
    ]
    modes, lengths = [fit[0] for fit in fits], [spacing * fit[1] for fit in fits]

    def build() -> StreamFunctionCovariance:
        return StreamFunctionCovariance(
            modes, lengths, potential, on_t, on_ps[0], (ny, nx), spacing, map_u, map_v
        )

    def add_long_modes(i: int, sampled: Tensor, missing: Tensor, gain: float = 1.0) -> None:
        """Add modes of the longest length for the `missing` variance, which is too smooth to show in a Laplacian."""
        fraction = _divide_or_zero(missing.clamp(min=0), sampled.diagonal()).sqrt()
        values, vectors = _compute_leading_eigenpairs(fraction[:, None] * sampled * fraction)
        if (kept := values > 1e-4 * sampled.diagonal().max()).any():
            added = gain * (vectors * values.sqrt())[:, kept]
            longest = added.new_full(added.shape[1:], spacing * max(ny, nx))
            first = 0 if modes[i].any() else modes[i].shape[1]
            modes[i] = torch.cat([modes[i][:, first:], added], dim=1)
            lengths[i] = torch.cat([lengths[i][first:], longest])

    # A Gaussian fits real spectra only roughly, so each level is brought to the samples' variance.
    wanted, fitted = sampled[0].diagonal(), torch.add(*build().profiles()[0])
    factor = _divide_or_zero(wanted, fitted).clamp(max=_MAX_VARIANCE_FACTOR)
    modes[:2] = [factor.sqrt()[:, None] * part for part in modes[:2]]
    # A nearly uniform wind could belong to either potential. No balance was measured for it, so it gets none.
    add_long_modes(1, sampled[0], wanted - factor * fitted, spacing * max(ny, nx))
    for i, (balanced, rest), regression in zip(
        (2, 3, 4), build().profiles()[1:], (on_t, None, on_ps), strict=True
    ):
        # An excess is taken from both parts, but a shortfall is no evidence of balance.
        wanted = sampled[i - 1].diagonal()
        shrink = _divide_or_zero(wanted, balanced + rest).clamp(max=1)
        if regression is not None:
            regression *= shrink.sqrt()[:, None]
        wanted = (wanted - shrink * balanced).clamp(min=0)
        factor = _divide_or_zero(wanted, rest).clamp(max=_MAX_VARIANCE_FACTOR)
        modes[i] = factor.sqrt()[:, None] * modes[i]
        add_long_modes(i, sampled[i - 1], wanted - factor * rest)
    return build()


class _SineBasis:
    """Sine coefficients of Laplacians on the inner cells, scaled so that their squares measure gradients."""

    def __init__(self, ny: int, nx: int) -> None:
        self.shape, self.sines, squares = (ny, nx), [], []
        for count in self.shape:
            index = torch.arange(1, count - 1, dtype=torch.float64)
            angles = math.pi * index / (count - 1)
            self.sines.append((angles[:, None] * index).sin() * math.sqrt(2 / (count - 1)))
            squares.append(2 - 2 * angles.cos())
        self.squares = (squares[0][:, None] + squares[1]).flatten()  # The squared wavenumbers.

    def of(self, laplacian: Tensor) -> Tensor:
        """The scaled sine coefficients of a Laplacian, `(..., ny - 2, nx - 2) -> (..., waves)`."""
        return (self.sines[0] @ laplacian @ self.sines[1].T).flatten(-2) / self.squares.sqrt()

    def expected(self, lengths: Tensor, corners: bool) -> Tensor:
        """The coefficients' variances for a field of unit variance with each length."""
        axes = []
        for count, sines in zip(self.shape, self.sines, strict=True):
            centres = torch.eye(count + corners, dtype=torch.float64)
            centres = average_to_midpoints(centres, 0) if corners else centres
            value, curve = sines @ centres[1:-1], sines @ centres.diff(n=2, dim=0)
            correlations = compute_gaussian_correlations(count + corners, lengths)
            pairs = (value, value), (value, curve), (curve, curve)
            axes.append([(a @ correlations * b).sum(-1) for a, b in pairs])
        y, x = torch.stack(axes[0]), torch.stack(axes[1])
        power = torch.einsum("t,tly,tlx->lyx", y.new_tensor([1, 2, 1]), y, x.flip(0))
        return power.flatten(1).clamp(min=0) / self.squares

    def fit(self, field: Tensor, *, wind: bool = False, corners: bool = False) -> tuple[Tensor, Tensor]:
        """Scaled vertical modes, and the lengths in cells that give their mean log wavenumbers.

        The mean is weighted by the variance of the field, or with `wind` by that of its gradient.
        """
        weights = torch.ones_like(self.squares) if wind else 1 / self.squares
        values, vectors = _compute_leading_eigenpairs(_compute_vertical_covariance(field * weights.sqrt()))
        if not values.any():
            return torch.zeros_like(vectors), torch.ones_like(values)

        def scale(power: Tensor) -> Tensor:
            return -(power @ (weights * self.squares.log())) / (power @ weights)

        power = (vectors.T @ field).square().sum(0)
        table = torch.from_numpy(np.geomspace(_MIN_LENGTH, max(self.shape), 100))
        scales = scale(self.expected(table, corners)).cummax(0).values
        lengths = torch.from_numpy(np.interp(scale(power).numpy(), scales.numpy(), table.log().numpy())).exp()
        return vectors * ((power @ weights) / (self.expected(lengths, corners) @ weights)).sqrt(), lengths


def _compute_anomalies(**fields: Tensor) -> list[Tensor]:
    """Each field less its mean, `(N, levels, y, x)`, scaled so that sums over the samples are covariances."""
    fields = {name: check_constant_tensor(name, field) for name, field in fields.items()}
    if len(shape := tuple(fields["temperature"].shape)) != 4 or not shape[1]:
        raise InputError(f"temperature has shape {shape}: give (samples, levels, ny, nx)")
    count, levels, ny, nx = shape
    if count < 2:
        raise InputError(f"a covariance cannot be estimated from {count} sample(s): give at least 2")
    if min(ny, nx) < 4:
        raise InputError(f"a grid of {ny} x {nx} cells shows no lengths: give at least 4 x 4")
    shapes = (count, levels, ny, nx + 1), (count, levels, ny + 1, nx), shape, shape, (count, ny, nx)
    anomalies = []
    for (name, field), wanted in zip(fields.items(), shapes, strict=True):
        if field.shape != wanted:
            raise InputError(f"{name} has shape {tuple(field.shape)}: give {wanted}, to match temperature")
        x = field - field[0]  # Equal samples then give exact zeros.
        x = x.sub_(x.mean(0)).div_(math.sqrt(count - 1))
        anomalies.append(x.reshape(count, -1, *wanted[-2:]))
    return anomalies


def _regress_on_stream_function(psi: Tensor, *fields: Tensor) -> list[Tensor]:
    """Least squares on as many leading vertical modes of the stream function as the samples can support."""
    values, vectors = _compute_leading_eigenpairs(_compute_vertical_covariance(psi))
    weights = _divide_or_zero(torch.ones_like(values), values)
    spectrum = weights @ (vectors.T @ psi).square().sum(0)
    independent = (len(psi) - 1) * float(_divide_or_zero(spectrum.sum().square(), spectrum.square().sum()))
    count = int(independent / _VALUES_PER_PREDICTOR)
    inverse = (vectors * weights)[:, :count] @ vectors[:, :count].T
    return [(field @ psi.mT).sum(0) / psi.shape[-1] @ inverse for field in fields]


def _apply_laplacian(x: Tensor) -> Tensor:
    return x[..., 1:-1, :].diff(n=2, dim=-1) + x[..., 1:-1].diff(n=2, dim=-2)


def _compute_vertical_covariance(x: Tensor) -> Tensor:
    """The covariance between levels, as a mean over the points."""
    x = x.flatten(2)
    return (x @ x.mT).sum(0) / x.shape[-1]


def _compute_leading_eigenpairs(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues that matter, largest first and at least one, and their vectors."""
    values, vectors = torch.linalg.eigh(matrix)
    count = max(1, int((values > _NEGLIGIBLE * values[-1]).sum()))
    return values.flip(0)[:count].clamp(min=0), vectors.flip(1)[:, :count]


def _divide_or_zero(a: Tensor, b: Tensor) -> Tensor:
    return torch.where(b > 0, a / b, 0.0)
