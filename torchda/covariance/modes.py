"""The leading modes of a taper: rows `W` with `WᵀW ≈ C`, and with C's trace."""

import math

import torch
from torch import Tensor

from torchda.covariance.spatial import compute_lags, is_periodic
from torchda.errors import InputError
from torchda.localization.geometry import Geometry, measure_distance
from torchda.localization.grid import Grid
from torchda.localization.tapering import Tapers, get_function_and_support
from torchda.numerics import linalg
from torchda.numerics.autodiff.derivatives import refuse_second_derivative
from torchda.runtime import dispatch
from torchda.torch_internals import is_tracked

_TIED = 1e-9  # Eigenvalues this close, beside their size, count as equal.
_ROUNDING = 1e-14  # Beside the largest eigenvalue.
_MOST_ENTRIES = 2**27
_DENSE_SITES = 4096


def require_modes(geometry: Geometry) -> None:
    if not isinstance(geometry, Grid) and len(geometry.sites) > _DENSE_SITES:
        raise InputError(
            f"GETKF finds a taper's modes on at most {_DENSE_SITES} scattered sites, not {len(geometry.sites)}: "
            "give a Grid, or use LETKF"
        )


def compute_taper_modes(geometry: Geometry, radius: Tensor, taper: Tapers, share: float) -> Tensor:
    """`(..., K, sites)`, for a `share` of the trace. An experiment that needs fewer than K has rows of zeros."""
    (function, reach), sites = get_function_and_support(taper), geometry.sites
    if not isinstance(geometry, Grid) or not (
        is_periodic(geometry) or dispatch.choose_taper_root(len(sites)) == "approximate"
    ):
        return _matrix_modes(
            function(measure_distance(geometry, sites[:, None], sites) / radius[..., None, None]), share
        )
    # A bounded axis is part of a periodic one, on which the taper neither meets itself nor wraps into the sites.
    outer = []
    for count, step, wraps in zip(geometry.shape, geometry.spacing, geometry.periodic, strict=True):
        span = min(math.floor(reach * float(radius.detach().max()) / step) + 1, 4 * count)
        outer.append(count if wraps or count == 1 else max(count, span) + span)
    z = compute_lags(tuple(outer), geometry.spacing) / radius[(..., *(None,) * len(outer))]
    return _fourier_modes(function(z), geometry.shape, share)


def _fourier_modes(weights: Tensor, shape: tuple[int, ...], share: float) -> Tensor:
    """`(..., K, sites)` on the corner `shape` of a periodic grid, from the `weights` at that grid's lags.

    The eigenvectors are the Hartley waves, cos + sin, whatever the radius, so only their amplitudes have a gradient.
    """
    outer = weights.shape[-len(shape) :]
    values = torch.fft.fftn(weights, dim=tuple(range(-len(shape), 0))).real.flatten(-len(shape))
    kept = _kept(values.detach(), share)
    chosen = kept.reshape(-1, kept.shape[-1]).any(0).nonzero()[:, 0]
    if len(chosen) * math.prod(shape) > _MOST_ENTRIES:
        raise InputError(
            f"the taper has {len(chosen)} modes on {math.prod(shape)} sites, which is too many to hold: "
            "lower the share, widen the radius, or use LETKF"
        )
    phase = weights.new_zeros(len(chosen), 1)
    for wave, count, period in zip(torch.unravel_index(chosen, outer), shape, outer, strict=True):
        turns = (wave[:, None] * torch.arange(count, device="cpu") % period).to(weights) / period
        phase = (phase[..., None] + 2 * math.pi * turns[:, None]).flatten(1)
    return _with_trace(linalg.safe_sqrt((values * kept)[..., chosen, None]) * (phase.cos() + phase.sin()))


def _matrix_modes(matrix: Tensor, share: float) -> Tensor:
    """`(..., K, sites)`. Modes with equal eigenvalues are not turned into each other, so the gradient holds there."""
    values, vectors = linalg.eigh(matrix.detach())
    kept = _kept(values, share)
    count = int(kept.sum(-1).max())
    own, kept, leading = values[..., -count:, None], kept[..., -count:, None], vectors.mT[..., -count:, :]
    root = own.where(kept, 1).sqrt()
    modes = root * leading
    if is_tracked(matrix):
        gaps = own - values.unsqueeze(-2)
        tied = gaps.abs() <= _TIED * own.abs() + _ROUNDING * values[..., -1:, None]
        change = leading @ (matrix - matrix.detach()) @ vectors * torch.where(tied, 0.5 / root, root / gaps)
        modes = refuse_second_derivative(
            modes + change @ vectors.mT, "the modes of a taper off a periodic grid"
        )
    return _with_trace(modes * kept)


def _kept(values: Tensor, share: float) -> Tensor:
    """The largest eigenvalues, up to a `share` of the positive ones' sum, and all that equal the last of them."""
    ordered = values.clamp(min=0).sort(descending=True).values
    total, rounding = ordered.cumsum(-1), _ROUNDING * ordered[..., :1]
    last = ordered.gather(-1, (total < share * total[..., -1:]).sum(-1, keepdim=True))
    return (values >= last * (1 - _TIED) - rounding) & (values > rounding)


def _with_trace(modes: Tensor) -> Tensor:
    return modes * (modes.shape[-1] / modes.square().sum((-2, -1), keepdim=True)).sqrt()
