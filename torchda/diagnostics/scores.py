"""Scores that reduce over the state and keep every leading dimension, time included.

With a `geometry`, each leaves out its masked cells. With a `Grid` and the name of a `variable`, it scores only that.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchda.errors import InputError
from torchda.estimates import Estimates
from torchda.localization.geometry import Geometry
from torchda.localization.grid import Grid
from torchda.settings import check_choice
from torchda.torch_internals import is_eager


def rmse(
    mean: Tensor, truth: Tensor, *, geometry: Geometry | None = None, variable: str | None = None
) -> Tensor:
    """Root mean square error over the state: `(..., n), (..., n) -> (...)`.

    Args:
        geometry: That of the state, such as `result.geometry`. Its masked cells are left out.
        variable: The name of one of a `Grid`'s variables, to score it alone.

    The other scores take these two as well.
    """
    _check_truth("mean", mean.shape, truth)
    return _root_mean_square(select_scored(mean - truth, geometry, variable))


def spread(std: Tensor, *, geometry: Geometry | None = None, variable: str | None = None) -> Tensor:
    """Root mean variance over the state, which the RMSE of a reliable estimate matches: `(..., n) -> (...)`."""
    return _root_mean_square(select_scored(std, geometry, variable))


def ensemble_crps(
    members: Tensor,
    truth: Tensor,
    *,
    weights: Tensor | None = None,
    geometry: Geometry | None = None,
    variable: str | None = None,
) -> Tensor:
    r"""Continuous ranked probability score of an ensemble, averaged over the state.

    .. math:: \sum_i w_i |x_i - x| - \frac{1}{2} \sum_{i,j} w_i w_j |x_i - x_j|

    The double sum is found by sorting, in O(N log N).

    Args:
        members: `(..., N, n)`.
        truth: `(..., n)`.
        weights: `(..., N)`, summing to one. Equal by default.

    Returns:
        `(...)`.
    """
    _check_members(members, truth)
    size = members.shape[-2]
    errors = select_scored(members - truth.unsqueeze(-2), geometry, variable).mT.contiguous()
    if weights is None and errors.is_cpu and is_eager(errors) and not errors.requires_grad:
        errors = torch.from_numpy(np.sort(errors.numpy()))  # Several times as fast as torch's.
    else:
        errors, order = errors.sort(dim=-1)
    if weights is None:
        position = torch.arange(size, dtype=errors.dtype, device=errors.device)
        return (errors.abs().mean(-1) - errors @ ((2 * position + 1 - size) / size**2)).mean(-1)
    if weights.shape[-1:] != (size,):
        raise InputError(
            f"weights has shape {tuple(weights.shape)}: give one weight per member, (..., {size})"
        )
    weights, order = torch.broadcast_tensors(weights.unsqueeze(-2), order)
    weights = weights.gather(-1, order)
    return (weights * (errors.abs() - errors * (2 * weights.cumsum(-1) - weights - 1))).sum(-1).mean(-1)


def gaussian_crps(
    mean: Tensor, truth: Tensor, *, std: Tensor, geometry: Geometry | None = None, variable: str | None = None
) -> Tensor:
    r"""Continuous ranked probability score of Gaussian marginals, averaged over the state.

    .. math:: \sigma \left( z (2 \Phi(z) - 1) + 2 \phi(z) - 1 / \sqrt{\pi} \right),
        \quad z = (x - \mu) / \sigma

    Where `std` is zero it is the absolute error. All arguments are `(..., n)`; the result is `(...)`.
    """
    _check_truth("mean", mean.shape, truth)
    error, std = truth - mean, std.expand(*std.shape[:-1], mean.shape[-1])
    error, std = select_scored(error, geometry, variable), select_scored(std, geometry, variable)
    certain = std == 0
    z = error / torch.where(certain, 1, std)
    density = torch.exp(-z.square() / 2) / math.sqrt(2 * math.pi)
    score = error * torch.erf(z / math.sqrt(2)) + std * (2 * density - 1 / math.sqrt(math.pi))
    return torch.where(certain, error.abs(), score).mean(-1)


def crps(
    estimates: Estimates, truth: Tensor, *, geometry: Geometry | None = None, variable: str | None = None
) -> Tensor:
    """The CRPS of a result's estimates `(..., T)`: from its members, else its std, else its mean alone."""
    if estimates.members is not None:
        weights = None if estimates.log_weights is None else estimates.log_weights.softmax(-1)
        return ensemble_crps(estimates.members, truth, weights=weights, geometry=geometry, variable=variable)
    if estimates.std is not None:
        return gaussian_crps(estimates.mean, truth, std=estimates.std, geometry=geometry, variable=variable)
    return select_scored(estimates.mean - truth, geometry, variable).abs().mean(-1)


def energy_score(
    members: Tensor, truth: Tensor, *, geometry: Geometry | None = None, variable: str | None = None
) -> Tensor:
    """The CRPS with the root mean square over the state as its distance: `(..., N, n), (..., n) -> (...)`."""
    _check_members(members, truth)
    members, truth = select_scored(members, geometry, variable), select_scored(truth, geometry, variable)
    apart = torch.cdist(members, members, compute_mode="donot_use_mm_for_euclid_dist")
    apart = apart / math.sqrt(members.shape[-1])
    return _root_mean_square(members - truth.unsqueeze(-2)).mean(-1) - apart.mean((-2, -1)) / 2


def rank_histogram(
    members: Tensor, truth: Tensor, *, geometry: Geometry | None = None, variable: str | None = None
) -> Tensor:
    """Count the variables at which the truth lies above 0, 1, ..., N members.

    Summed over time, the counts are flat for a reliable ensemble and U-shaped for one that is too narrow.
    Members equal to the truth count half. Variables with a non-finite value are left out.

    Args:
        members: `(..., N, n)`.
        truth: `(..., n)`.

    Returns:
        Integer counts, `(..., N + 1)`.
    """
    _check_members(members, truth)
    errors = select_scored(members - truth.unsqueeze(-2), geometry, variable).detach()
    size = members.shape[-2]
    ranks = ((size - errors.sign().sum(-2)) / 2).nan_to_num().long()
    counts = ranks.new_zeros((*ranks.shape[:-1], size + 1))
    return counts.scatter_add_(-1, ranks, errors.sum(-2).isfinite().long())


def select_scored(x: Tensor, geometry: Geometry | None, variable: str | None = None) -> Tensor:
    """The entries of states `(..., n)` that count. An augmented state may come without its parameters."""
    if variable is not None and not isinstance(geometry, Grid):
        raise InputError(f"variable={variable!r} needs the Grid that names it: give that as geometry=")
    if geometry is None:
        return x
    if x.shape[-1:] not in ((geometry.size,), (geometry.size - geometry.unlocated,)):
        raise InputError(
            f"states of shape {tuple(x.shape)} do not fit the geometry: give (..., {geometry.size})"
        )
    span = slice(0, x.shape[-1])
    if isinstance(geometry, Grid) and variable is not None:
        first = geometry.names.index(check_choice("variable", variable, geometry.names)) * len(geometry.sites)
        span = slice(first, first + len(geometry.sites))
    if geometry.wet is None:
        return x[..., span]
    if not geometry.wet[span].any():
        raise InputError(f"variable={variable!r} is masked everywhere: score another")
    return x[..., span].index_select(-1, geometry.wet[span].nonzero()[:, 0].to(x.device))


def _root_mean_square(x: Tensor) -> Tensor:
    # Unlike the root of a mean, the norm has a finite gradient at zero.
    return torch.linalg.vector_norm(x, dim=-1) / math.sqrt(x.shape[-1])


def _check_members(members: Tensor, truth: Tensor) -> None:
    if members.ndim < 2:
        raise InputError(f"members has shape {tuple(members.shape)}: give (..., members, variables)")
    _check_truth("one member", (*members.shape[:-2], members.shape[-1]), truth)


def _check_truth(name: str, shape: tuple[int, ...], truth: Tensor) -> None:
    pairs = zip(reversed(shape), reversed(truth.shape), strict=False)
    if shape[-1:] != truth.shape[-1:] or any(a != b and 1 not in (a, b) for a, b in pairs):
        raise InputError(
            f"truth has shape {tuple(truth.shape)} and {name} {tuple(shape)}: "
            "give both the same variables, and leading dimensions that broadcast"
        )
