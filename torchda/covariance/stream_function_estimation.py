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
_SHORTEST = 0.25  # In cells. Neighbours are then as good as independent.
_VALUES_PER_PREDICTOR = 5  # Independent values that a regression needs for each mode that it uses.
_STRETCH = 2.0  # The most by which the fitted modes' variance is raised to meet that of the samples.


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
    u, v, t, rh, ps = _anomalies(u=u, v=v, temperature=temperature, humidity=humidity, pressure=pressure)
    ny, nx = t.shape[-2:]
    u /= map_factor("map_u", map_u, (ny, nx + 1))
    v /= map_factor("map_v", map_v, (ny + 1, nx))
    sampled = [(_vertical(u) + _vertical(v)) / 2, _vertical(t), _vertical(rh), _vertical(ps)]
    if not any(matrix.any() for matrix in sampled):
        raise InputError("the samples are all equal, so they have no covariance: give forecasts that differ")

    waves = _Waves(ny, nx)
    curl = v[..., 1:-1, :].diff(dim=-1) - u[..., 1:-1].diff(dim=-2)
    psi = waves.of(spacing * average_to_midpoints(average_to_midpoints(curl, -1), -2))
    chi = waves.of(spacing * (u.diff(dim=-1) + v.diff(dim=-2))[..., 1:-1, 1:-1])
    t, rh, ps = (waves.of(_laplacian(field)) for field in (t, rh, ps))

    energy = psi.square().sum((0, 2)) + _NEGLIGIBLE * chi.square().sum((0, 2))
    potential = _ratio((chi * psi).sum((0, 2)), energy)
    on_t, on_ps = _regressions(psi, t, ps)
    fits = [
        waves.fit(psi, wind=True, corners=True),
        waves.fit(chi - potential[:, None] * psi, wind=True),
        *(waves.fit(field) for field in (t - on_t @ psi, rh, ps - on_ps @ psi)),
    ]
    modes, lengths = [fit[0] for fit in fits], [spacing * fit[1] for fit in fits]

    def built() -> StreamFunctionCovariance:
        return StreamFunctionCovariance(
            modes, lengths, potential, on_t, on_ps[0], (ny, nx), spacing, map_u, map_v
        )

    def add_long_modes(i: int, sampled: Tensor, missing: Tensor, gain: float = 1.0) -> None:
        """What varies too little across the domain to show in a Laplacian takes the longest length."""
        share = _ratio(missing.clamp(min=0), sampled.diagonal()).sqrt()
        values, vectors = _leading(share[:, None] * sampled * share)
        if (kept := values > 1e-4 * sampled.diagonal().max()).any():
            added = gain * (vectors * values.sqrt())[:, kept]
            longest = added.new_full(added.shape[1:], spacing * max(ny, nx))
            first = 0 if modes[i].any() else modes[i].shape[1]
            modes[i] = torch.cat([modes[i][:, first:], added], dim=1)
            lengths[i] = torch.cat([lengths[i][first:], longest])

    # A Gaussian fits real spectra only roughly, so each level is brought to the samples' variance.
    wanted, fitted = sampled[0].diagonal(), torch.add(*built().profiles()[0])
    factor = _ratio(wanted, fitted).clamp(max=_STRETCH)
    modes[:2] = [factor.sqrt()[:, None] * part for part in modes[:2]]
    # A nearly uniform wind could belong to either potential. No balance was measured for it, so it gets none.
    add_long_modes(1, sampled[0], wanted - factor * fitted, spacing * max(ny, nx))
    for i, (balanced, rest), regression in zip(
        (2, 3, 4), built().profiles()[1:], (on_t, None, on_ps), strict=True
    ):
        # An excess is taken from both parts, but a shortfall is no evidence of balance.
        wanted = sampled[i - 1].diagonal()
        shrink = _ratio(wanted, balanced + rest).clamp(max=1)
        if regression is not None:
            regression *= shrink.sqrt()[:, None]
        wanted = (wanted - shrink * balanced).clamp(min=0)
        factor = _ratio(wanted, rest).clamp(max=_STRETCH)
        modes[i] = factor.sqrt()[:, None] * modes[i]
        add_long_modes(i, sampled[i - 1], wanted - factor * rest)
    return built()


class _Waves:
    """Sine coefficients of Laplacians on the inner cells, scaled so that their squares measure gradients."""

    def __init__(self, ny: int, nx: int) -> None:
        self.shape, self.sines, squares = (ny, nx), [], []
        for count in self.shape:
            index = torch.arange(1, count - 1, dtype=torch.float64)
            angles = math.pi * index / (count - 1)
            self.sines.append((angles[:, None] * index).sin() * math.sqrt(2 / (count - 1)))
            squares.append(2 - 2 * angles.cos())
        self.squares = (squares[0][:, None] + squares[1]).flatten()  # Of the wavenumbers.

    def of(self, laplacian: Tensor) -> Tensor:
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
        values, vectors = _leading(_vertical(field * weights.sqrt()))
        if not values.any():
            return torch.zeros_like(vectors), torch.ones_like(values)

        def scale(power: Tensor) -> Tensor:
            return -(power @ (weights * self.squares.log())) / (power @ weights)

        power = (vectors.T @ field).square().sum(0)
        table = torch.from_numpy(np.geomspace(_SHORTEST, max(self.shape), 100))
        scales = scale(self.expected(table, corners)).cummax(0).values
        lengths = torch.from_numpy(np.interp(scale(power).numpy(), scales.numpy(), table.log().numpy())).exp()
        return vectors * ((power @ weights) / (self.expected(lengths, corners) @ weights)).sqrt(), lengths


def _anomalies(**fields: Tensor) -> list[Tensor]:
    """Each `(N, levels, y, x)`, scaled so that sums over the samples are covariances."""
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


def _regressions(psi: Tensor, *fields: Tensor) -> list[Tensor]:
    """Least squares on as many leading vertical modes of the stream function as the samples can support."""
    values, vectors = _leading(_vertical(psi))
    weights = _ratio(torch.ones_like(values), values)
    spectrum = weights @ (vectors.T @ psi).square().sum(0)
    independent = (len(psi) - 1) * float(_ratio(spectrum.sum().square(), spectrum.square().sum()))
    count = int(independent / _VALUES_PER_PREDICTOR)
    inverse = (vectors * weights)[:, :count] @ vectors[:, :count].T
    return [(field @ psi.mT).sum(0) / psi.shape[-1] @ inverse for field in fields]


def _laplacian(x: Tensor) -> Tensor:
    return x[..., 1:-1, :].diff(n=2, dim=-1) + x[..., 1:-1].diff(n=2, dim=-2)


def _vertical(x: Tensor) -> Tensor:
    """The covariance between levels, as a mean over the points."""
    x = x.flatten(2)
    return (x @ x.mT).sum(0) / x.shape[-1]


def _leading(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues that matter, largest first and at least one, and their vectors."""
    values, vectors = torch.linalg.eigh(matrix)
    count = max(1, int((values > _NEGLIGIBLE * values[-1]).sum()))
    return values.flip(0)[:count].clamp(min=0), vectors.flip(1)[:, :count]


def _ratio(a: Tensor, b: Tensor) -> Tensor:
    return torch.where(b > 0, a / b, 0.0)
