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

_TIE_TOLERANCE = 1e-9  # Eigenvalues this close, relative to their size, count as equal.
_ROUNDING = 1e-14  # Relative to the largest eigenvalue.
_MAX_ENTRIES = 2**27
_MAX_DENSE_SITES = 4096


def require_modes(geometry: Geometry) -> None:
    """Refuse scattered sites that are too many for a dense eigendecomposition of the taper."""
    if not isinstance(geometry, Grid) and len(geometry.sites) > _MAX_DENSE_SITES:
        raise InputError(
            f"GETKF finds a taper's modes on at most {_MAX_DENSE_SITES} scattered sites, not {len(geometry.sites)}: "
            "give a Grid, or use LETKF"
        )


def compute_taper_modes(geometry: Geometry, radius: Tensor, taper: Tapers, fraction: float) -> Tensor:
    """The taper's leading modes `(..., K, sites)`, which explain a `fraction` of its trace.

    An experiment that needs fewer than K has rows of zeros.
    """
    (function, support), sites = get_function_and_support(taper), geometry.sites
    if not isinstance(geometry, Grid) or not (
        is_periodic(geometry) or dispatch.choose_taper_root(len(sites)) == "approximate"
    ):
        return _compute_dense_modes(
            function(measure_distance(geometry, sites[:, None], sites) / radius[..., None, None]), fraction
        )
    # A bounded axis is part of a periodic one, on which the taper neither meets itself nor wraps into the sites.
    outer = []
    for count, step, wraps in zip(geometry.shape, geometry.spacing, geometry.periodic, strict=True):
        span = min(math.floor(support * float(radius.detach().max()) / step) + 1, 4 * count)
        outer.append(count if wraps or count == 1 else max(count, span) + span)
    z = compute_lags(tuple(outer), geometry.spacing) / radius[(..., *(None,) * len(outer))]
    return _compute_fourier_modes(function(z), geometry.shape, fraction)


def _compute_fourier_modes(weights: Tensor, shape: tuple[int, ...], fraction: float) -> Tensor:
    """The modes `(..., K, sites)` on the corner `shape` of a periodic grid, from the `weights` at that grid's lags.

    The eigenvectors are the Hartley waves, cos + sin, whatever the radius, so only their amplitudes have a gradient.
    """
    outer = weights.shape[-len(shape) :]
    values = torch.fft.fftn(weights, dim=tuple(range(-len(shape), 0))).real.flatten(-len(shape))
    kept = _select_leading(values.detach(), fraction)
    chosen = kept.reshape(-1, kept.shape[-1]).any(0).nonzero()[:, 0]
    if len(chosen) * math.prod(shape) > _MAX_ENTRIES:
        raise InputError(
            f"the taper has {len(chosen)} modes on {math.prod(shape)} sites, which is too many to hold: "
            "lower the share, widen the radius, or use LETKF"
        )
    phase = weights.new_zeros(len(chosen), 1)
    for wave, count, period in zip(torch.unravel_index(chosen, outer), shape, outer, strict=True):
        turns = (wave[:, None] * torch.arange(count, device="cpu") % period).to(weights) / period
        phase = (phase[..., None] + 2 * math.pi * turns[:, None]).flatten(1)
    return _restore_trace(linalg.safe_sqrt((values * kept)[..., chosen, None]) * (phase.cos() + phase.sin()))


def _compute_dense_modes(matrix: Tensor, fraction: float) -> Tensor:
    """The modes `(..., K, sites)` of a taper that is given as a `matrix`, by its eigendecomposition.

    Modes with equal eigenvalues are not rotated into each other, so the gradient holds there.
    """
    values, vectors = linalg.eigh(matrix.detach())
    kept = _select_leading(values, fraction)
    count = int(kept.sum(-1).max())
    leading_values, kept, leading = (
        values[..., -count:, None],
        kept[..., -count:, None],
        vectors.mT[..., -count:, :],
    )
    root = leading_values.where(kept, 1).sqrt()
    modes = root * leading
    if is_tracked(matrix):
        gaps = leading_values - values.unsqueeze(-2)
        tied = gaps.abs() <= _TIE_TOLERANCE * leading_values.abs() + _ROUNDING * values[..., -1:, None]
        change = leading @ (matrix - matrix.detach()) @ vectors * torch.where(tied, 0.5 / root, root / gaps)
        modes = refuse_second_derivative(
            modes + change @ vectors.mT, "the modes of a taper off a periodic grid"
        )
    return _restore_trace(modes * kept)


def _select_leading(values: Tensor, fraction: float) -> Tensor:
    """A mask of the largest eigenvalues, up to a `fraction` of the positive ones' sum, and of all tied with them."""
    ordered = values.clamp(min=0).sort(descending=True).values
    total, rounding = ordered.cumsum(-1), _ROUNDING * ordered[..., :1]
    last = ordered.gather(-1, (total < fraction * total[..., -1:]).sum(-1, keepdim=True))
    return (values >= last * (1 - _TIE_TOLERANCE) - rounding) & (values > rounding)


def _restore_trace(modes: Tensor) -> Tensor:
    """Scale the modes `(..., K, sites)` so that `WᵀW` has the taper's trace, which is the number of sites."""
    return modes * (modes.shape[-1] / modes.square().sum((-2, -1), keepdim=True)).sqrt()
