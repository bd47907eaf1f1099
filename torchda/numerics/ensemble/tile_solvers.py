r"""Local ensemble transforms by a Chebyshev series, a tile of neighbouring variables at a time.

A tile has T sites with V variables each, and the U observations near any of them. `St` is the transpose of their
observed anomalies :math:`S`, which are scaled as in `transform.py`.

Site :math:`t` has the matrix :math:`A_t = S \mathrm{diag}(w_t) S^T`, and needs only
:math:`(I + A_t)^{-1/2}` and :math:`(I + A_t)^{-1}` applied to its own anomalies. One recurrence gives both.
The sites of a tile share :math:`S`, so each term is two matrix products. Where the series would be long, the
reduction of `tridiagonal.py` takes over, and beyond its limit an SVD.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchda.numerics import linalg
from torchda.numerics.approximation.chebyshev import BOUNDS, tabulate_coefficients
from torchda.numerics.approximation.rational import MAX_TRACE
from torchda.numerics.ensemble.transform import compute_ensemble_transform
from torchda.numerics.ensemble.tridiagonal import solve_by_reduction
from torchda.runtime import dispatch
from torchda.runtime.cache import cache_constant
from torchda.runtime.devices import read_values
from torchda.torch_internals import is_eager

_DECOMPOSED_VALUES = 2**22


def solve_tiles(X: Tensor, St: Tensor, d: Tensor, weights: Tensor, *, may_wait: bool = True) -> Tensor:
    """Analyse tiles whose observation errors are independent.

    Args:
        X: Anomalies of the V variables at each site, `(tiles, T, V, N)`.
        St: Observed anomalies over `sqrt(N - 1)` and the error std, `(tiles, U, N)`.
        d: Innovations over the error std, `(tiles, U)`.
        weights: The taper between each site and observation, `(tiles, T, U)`.
        may_wait: Whether the choice of a solver may depend on the values, which on an accelerator means waiting.
            If not, the caller must see to it that every site's trace is within `MAX_TRACE`.

    Returns:
        The analysis members less the forecast mean, like `X`.
    """
    parts, (variables, members), eager = (X, St, d, weights), X.shape[-2:], is_eager(X)
    bound_index, terms = None, np.inf
    # Under a compiler or a transform there is no reduction, so the values must be read to choose a series.
    if may_wait or not eager:
        bound_index = bound_eigenvalues(St.detach(), weights.detach())
        terms = np.append(tabulate_coefficients(X.dtype)[1], np.inf)[read_values(bound_index).max()]
    solver = dispatch.choose_tile_solver(terms, variables, members, St.shape[-2], eager)
    if solver == "reference":
        dispatch.report("tile_solver", "reference")
        return solve_by_decomposition(*parts)
    if solver == "series":
        assert bound_index is not None
        dispatch.report("tile_solver", "series")
        return _solve_by_series(*parts, bound_index)

    traces = torch.bmm(weights.detach(), St.detach().square().sum(-1, keepdim=True))
    ill_conditioned = read_values(traces).max((-2, -1)) > MAX_TRACE if may_wait else np.False_
    if not ill_conditioned.any():
        dispatch.report("tile_solver", "tridiagonal")
        return solve_by_reduction(solve_by_decomposition, *parts)
    dispatch.report("tile_solver", "reference")
    result = X.new_empty(X.shape)
    hard, rest = (
        torch.from_numpy(np.flatnonzero(mask)).to(X.device) for mask in (ill_conditioned, ~ill_conditioned)
    )
    result[hard] = solve_by_decomposition(*(part[hard] for part in parts))
    if len(rest):
        dispatch.report("tile_solver", "tridiagonal")
        result[rest] = solve_by_reduction(solve_by_decomposition, *(part[rest] for part in parts))
    return result


def _get_bounds() -> NDArray[np.float64]:
    return BOUNDS


def _get_coefficients(dtype: torch.dtype) -> NDArray[np.float64]:
    return tabulate_coefficients(dtype)[0]


def bound_eigenvalues(St: Tensor, weights: Tensor) -> Tensor:
    """The index of the first of `BOUNDS` above a tile's eigenvalues, by a Schatten norm at its largest weights."""
    scaled = St * weights.amax(-2).sqrt().unsqueeze(-1)
    gram = scaled.mT @ scaled if St.shape[-1] < St.shape[-2] else scaled @ scaled.mT
    bound = torch.linalg.matrix_norm(gram @ gram).sqrt().nan_to_num(nan=np.inf)
    bound = bound.where(scaled.sum((-2, -1)).isfinite(), 0)  # Any series passes a NaN on.
    return torch.bucketize(bound, cache_constant(_get_bounds, bound))


def _solve_by_series(X: Tensor, St: Tensor, d: Tensor, weights: Tensor, bound_index: Tensor) -> Tensor:
    """`solve_tiles` by a Chebyshev series. A tile's eigenvalues are below b = `BOUNDS[bound_index]`.

    With M = 2 A / b − I, whose eigenvalues lie in [−1, 1], the terms for a variable's anomalies x are

        t₀ = x,  t₁ = M x,  tₖ₊₁ = 2 M tₖ − tₖ₋₁.

    Two sets of coefficients sum them to (I + A)^(-1/2) x and (I + A)⁻¹ x. A itself is never formed.
    """
    lengths, shape = tabulate_coefficients(X.dtype)[1], X.shape
    X, weights = X.flatten(1, 2), weights.repeat_interleave(shape[2], 1) if shape[2] > 1 else weights
    terms = int(lengths[read_values(bound_index).max()])
    series = (
        cache_constant(_get_coefficients, X, X.dtype)[bound_index, :terms]
        .permute(1, 2, 0)[..., None, None]
        .unbind()
    )
    scaled = weights * (4 / cache_constant(_get_bounds, X)[bound_index, None, None])
    S = St.mT

    before, term = X, torch.baddbmm(X, torch.bmm(X, S) * scaled, St, beta=-1, alpha=0.5)
    total = torch.addcmul(series[0] * before, series[1], term)
    for factors in series[2:]:
        following = torch.baddbmm(before.add(term, alpha=2), torch.bmm(term, S) * scaled, St, beta=-1)
        before, term = term, following
        total = torch.addcmul(total, factors, term)
    analysis_anomalies, solved = total[0], total[1]
    mean_increment = linalg.dot(torch.bmm(solved, S), weights * d.unsqueeze(-2))
    return analysis_anomalies.add(mean_increment, alpha=(X.shape[-1] - 1) ** -0.5).view(shape)


def solve_by_decomposition(
    X: Tensor, St: Tensor, d: Tensor, weights: Tensor, correlation: Tensor | None = None
) -> Tensor:
    """`solve_tiles` by one decomposition per site, also for errors with a `correlation` `(tiles, U, U)`."""
    (tiles, width, _, size), count = X.shape, St.shape[-2]
    joined = torch.cat([St, d.unsqueeze(-1)], dim=-1)
    X, weights = X.flatten(0, 1), weights.flatten(0, 1)
    step = max(1, _DECOMPOSED_VALUES // (size + count) ** 2)
    parts = []
    for rows in torch.arange(tiles * width, device=X.device).split(step):
        local = joined[rows // width] * linalg.safe_sqrt(weights[rows]).unsqueeze(-1)
        if correlation is not None:
            near = weights[rows] > 0
            both = near.unsqueeze(-1) & near.unsqueeze(-2)
            factor = linalg.cholesky(torch.where(both, correlation[rows // width], linalg.eye(count, X)))
            local = linalg.solve_lower(factor, local)
        transform, w = compute_ensemble_transform(local[..., :-1].mT, local[..., -1])
        parts.append(X[rows] @ transform.add(w.unsqueeze(-1), alpha=(size - 1) ** -0.5))
    return torch.cat(parts).reshape(tiles, width, -1, size)
