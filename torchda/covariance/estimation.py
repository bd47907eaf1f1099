"""Covariances estimated from samples."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.covariance.balanced import Balanced
from torchda.covariance.base import Covariance
from torchda.covariance.convolution import Convolution, Taper
from torchda.covariance.diffusion import Diffusion, count_dimensions
from torchda.covariance.explicit import Dense, Diagonal, LowRank, build_unchecked
from torchda.covariance.spatial import CORRELATIONS, is_periodic, list_spatial_axes, require_geometry
from torchda.covariance.spectral import Spectral
from torchda.errors import InputError
from torchda.localization.geometry import Geometry, measure_distance
from torchda.localization.grid import Grid
from torchda.numerics import linalg
from torchda.settings import Setting, broadcast_batches, check_choice, check_integer, check_values

# Each form, and the options that it takes.
_FORMS = {
    "diagonal": (),
    "dense": ("radius", "taper"),
    "low_rank": ("rank",),
    "spectral": (),
    "diffusion": ("steps", "local_std"),
    "convolution": ("local_std",),
    "balanced": ("levels", "local_std"),
}
_ANCHOR_SITES = 256
_DISTANCE_BINS = 256
_CANDIDATE_LENGTHS = 1024


def estimate_covariance(
    samples: Tensor,
    form: str = "dense",
    *,
    geometry: Geometry | None = None,
    center: bool = True,
    radius: Setting | None = None,
    taper: str | None = None,
    rank: int | None = None,
    steps: int | None = None,
    levels: int | None = None,
    local_std: bool | None = None,
) -> Covariance:
    r"""A covariance of a chosen form, fitted to the sample covariance.

    .. math:: \hat B = \frac{1}{S - 1} \sum_s (x_s - \bar x) (x_s - \bar x)^T

    Args:
        samples: `(..., S, n)`: a climatology, an ensemble or forecast differences.
        form: `"diagonal"`; `"dense"`; `"low_rank"`; `"spectral"`, the mean periodogram of each variable;
            `"diffusion"` or `"convolution"`, with a length per variable fitted to the correlations by least
            squares; or `"balanced"`, which regresses each field on those before it, per wavenumber on a
            periodic grid and per site otherwise. Fitted lengths carry no gradient.
        geometry: For every form but the first three, and for `radius`.
        center: Whether to remove the mean. If not, the divisor is `S`.
        radius: Of the taper that multiplies a dense estimate.
        taper: Its shape; `"gaspari_cohn"` by default.
        rank: The number of leading eigenvectors to keep; all by default.
        steps: Of the diffusion; 4 by default.
        levels: Per field of a balanced state `(fields, levels, sites)`; 1 by default.
        local_std: Whether each site has its own std, where a length is fitted. By default each variable has one.
    """
    options = dict(radius=radius, taper=taper, rank=rank, steps=steps, levels=levels, local_std=local_std)
    allowed = _FORMS[check_choice("form", form, _FORMS)]
    for name, value in options.items():
        if value is not None and name not in allowed:
            raise InputError(f"{name} has no meaning for form={form!r}: leave it out")
    if taper is not None and radius is None:
        raise InputError("taper has no effect without a radius: give radius=")
    x = check_values("samples", samples)
    if x.ndim < 2 or x.shape[-2] < 1 + center:
        raise InputError(
            f"samples has shape {tuple(x.shape)}: give (..., S, n) with S of at least {1 + center}"
        )
    if geometry is not None and require_geometry(geometry).size != x.shape[-1]:
        raise InputError(
            f"the samples have {x.shape[-1]} variables and the geometry {geometry.size}: match them"
        )
    x = (x - x.mean(-2, keepdim=True) if center else x) / math.sqrt(x.shape[-2] - center)

    if form == "diagonal":
        return Diagonal(variance=x.square().sum(-2))
    if form == "low_rank":
        return LowRank(x if rank is None else _truncate_to_rank(x, check_integer("rank", rank)))
    if form == "dense" and radius is None:
        return build_unchecked(Dense, linalg.symmetrise(x.mT @ x))
    if geometry is None:
        raise InputError(f"form={form!r} needs distances here: give geometry=")
    if form == "dense" and radius is not None:
        weights = Taper(geometry, radius, taper or "gaspari_cohn").dense(like=x)
        broadcast_batches({"samples": x.shape[:-2], "radius": weights.shape[:-2]})
        return build_unchecked(
            Dense, linalg.symmetrise(x.mT @ x * weights.tile(geometry.variables, geometry.variables))
        )
    fields = x.unflatten(-1, (geometry.variables, -1))
    if form == "balanced":
        if local_std and is_periodic(geometry):
            raise InputError("a balanced estimate on a periodic grid is homogeneous: leave local_std out")
        return _fit_balanced(
            fields, geometry, check_integer("levels", 1 if levels is None else levels), bool(local_std)
        )
    return _fit_horizontal(fields, geometry, form, 4 if steps is None else steps, bool(local_std))


def _truncate_to_rank(x: Tensor, rank: int) -> Tensor:
    """The leading right singular vectors of `x` `(..., S, n)` times their singular values, `(..., rank, n)`."""
    if rank > min(x.shape[-2:]):
        raise InputError(f"rank={rank} is more than the samples have: give at most {min(x.shape[-2:])}")
    _, values, vectors = linalg.svd(x)
    return values[..., :rank, None] * vectors[..., :rank, :]


# Below, `fields` are anomalies `(..., S, variables, sites)` whose squares sum to the variances.


def _fit_horizontal(fields: Tensor, geometry: Any, form: str, steps: int, local_std: bool) -> Covariance:
    """A `Spectral`, `Convolution` or `Diffusion` covariance fitted to each variable of `fields`."""
    if form == "spectral":
        if not is_periodic(geometry):
            raise InputError("form='spectral' needs a periodic grid: use 'diffusion' or 'convolution'")
        waves = torch.fft.fftn(
            fields.unflatten(-1, geometry.shape), dim=list_spatial_axes(geometry.shape), norm="ortho"
        )
        power = (waves.real.square() + waves.imag.square()).sum(-len(geometry.shape) - 2)
        return Spectral(geometry, spectrum=power)
    variance = fields.square().sum(-3)
    std = linalg.safe_sqrt(variance.flatten(-2) if local_std else variance.mean(-1))
    if form == "convolution":
        return Convolution(geometry, std=std, length=fit_length(fields, geometry, CORRELATIONS["gaussian"]))
    if not isinstance(geometry, Grid):
        raise InputError("form='diffusion' needs a Grid: use 'convolution'")
    smoothness = (
        check_integer("steps", steps, count_dimensions(geometry) // 2 + 2) - count_dimensions(geometry) / 2
    )
    length = fit_length(fields, geometry, lambda z: _evaluate_matern(z, smoothness))
    return Diffusion(geometry, std=std, length=length, steps=steps)


def _evaluate_matern(z: Tensor, smoothness: float) -> Tensor:
    """The Matérn function of unit curvature, as a mixture of Gaussians with gamma-distributed variances."""
    from scipy.special import gammaincinv

    variances = gammaincinv(smoothness, (np.arange(256) + 0.5) / 256) / (smoothness - 1)
    table = np.linspace(0, 30, 3001)
    values = np.exp(-np.square(table)[:, None] / (2 * variances)).mean(-1)
    return torch.from_numpy(np.interp(z.numpy(), table, values))


def fit_length(fields: Tensor, geometry: Geometry, shape: Callable[[Tensor], Tensor]) -> Tensor:
    """The length `(..., variables)` that best fits the correlations of some sites with all others."""
    unit = fields.detach().to("cpu", torch.float64).transpose(-3, -2)
    norms = torch.linalg.vector_norm(unit, dim=-2, keepdim=True)
    unit, varies, sites = unit / linalg.replace_zeros(norms), (norms > 0).double(), geometry.sites
    anchors = torch.randperm(len(sites), generator=torch.Generator().manual_seed(0), device="cpu")
    chunks = anchors[:_ANCHOR_SITES].split(16)
    distances = [measure_distance(geometry, sites[chunk, None], sites).flatten() for chunk in chunks]
    farthest = max(float(d.max()) for d in distances)
    if farthest == 0:
        raise InputError("all sites coincide, so no length can be fitted: use form='diagonal' or 'dense'")
    nearest = min(float(d.masked_fill(d == 0, math.inf).min()) for d in distances)
    nearest = max(nearest, 1e-6 * farthest)
    edges = torch.from_numpy(np.geomspace(nearest, 1.01 * farthest, _DISTANCE_BINS))
    totals = unit.new_zeros(3, *unit.shape[:-2], _DISTANCE_BINS + 1)
    for chunk, distance in zip(chunks, distances, strict=True):
        pairs = (varies[..., chunk].mT @ varies).flatten(-2)
        values = torch.stack([pairs, pairs * distance, (unit[..., chunk].mT @ unit).flatten(-2)])
        totals.index_add_(-1, torch.bucketize(distance, edges, right=True), values)
    counts, apart, correlations = (total.reshape(-1, _DISTANCE_BINS + 1) for total in totals)
    candidates = torch.from_numpy(np.geomspace(nearest / 8, 2 * farthest, _CANDIDATE_LENGTHS))
    best = []
    for count, distance, correlation in zip(counts, apart / counts.clamp(min=1), correlations, strict=True):
        model = shape(distance / candidates.unsqueeze(-1))
        best.append(candidates[(model * (model * count - 2 * correlation)).sum(-1).argmin()])
    return torch.stack(best).reshape(unit.shape[:-2]).to(fields)


def _fit_balanced(fields: Tensor, geometry: Any, levels: int, local_std: bool) -> Balanced:
    """A `Balanced` covariance: regress each field on those before it, then fit vertical modes and lengths."""
    if geometry.variables % levels:
        raise InputError(
            f"levels={levels} does not divide the {geometry.variables} variables: give one that does"
        )
    if is_periodic(geometry):
        shape = geometry.shape
        waves = torch.fft.rfftn(fields.unflatten(-1, shape), shape)
        gains, rest = _regress(waves.flatten(-len(shape)).transpose(-3, -1), levels)
        gains, rest = gains.movedim(-3, -1), rest.transpose(-3, -1)
        kernels, rest = (
            torch.fft.irfftn(part.unflatten(-1, waves.shape[-len(shape) :]), shape) for part in (gains, rest)
        )
        balance: dict[str, Any] = {"kernels": kernels}
        rest, form = rest.flatten(-len(shape)), "spectral"
    else:
        gains, rest = _regress(fields.transpose(-3, -2).flatten(-2).unsqueeze(-3), levels)
        balance = {"regression": gains.squeeze(-3)}
        rest = rest.squeeze(-3).unflatten(-1, (fields.shape[-3], -1)).transpose(-3, -2)
        form = "diffusion" if isinstance(geometry, Grid) else "convolution"
    if levels > 1:
        # Modes of the correlation do not depend on the units of a level.
        columns = rest.unflatten(-2, (-1, levels))
        std, unit = linalg.split_covariance(
            torch.einsum("...sfip,...sfjp->...fij", columns, columns) / rest.shape[-1]
        )
        modes = linalg.eigh(unit)[1].flip(-1)
        balance["vertical"] = std.unsqueeze(-1) * modes
        inverse = (modes / linalg.replace_zeros(std).unsqueeze(-1)).mT
        rest = (inverse.unsqueeze(-4) @ columns).flatten(-3, -2)
    return Balanced(geometry, _fit_horizontal(rest, geometry, form, 4, local_std), **balance)


def _regress(data: Tensor, levels: int) -> tuple[Tensor, Tensor]:
    """Split `(..., k, V, S)` into uncorrelated fields `rest`, with `data = (I + gains) rest` for each `k`."""
    variables = data.shape[-2]
    scale = linalg.replace_zeros(torch.linalg.vector_norm(data, dim=-1, keepdim=True).amax(-3, keepdim=True))
    rest, done, gains = data / scale, [], []
    # Against the strongest wavenumber of a variable, a weaker predictor than this is rounding.
    noise = 10 * levels * torch.finfo(data.dtype).eps
    for end in range(levels, variables + 1, levels):
        field, rest = rest[..., :levels, :], rest[..., levels:, :]
        gain = rest @ field.mH @ torch.linalg.pinv(field @ field.mH, atol=noise, hermitian=True)
        rest = rest - gain @ field
        done.append(field)
        gains.append(torch.nn.functional.pad(gain, (0, 0, end, 0)))
    return scale * torch.cat(gains, dim=-1) / scale.mT, scale * torch.cat(done, dim=-2)
