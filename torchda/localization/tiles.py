"""The fast form of the LETKF's analysis: it cuts the problem into tiles, and gives those to a solver."""

import math

import numpy as np
import torch
from torch import Tensor

from torchda.localization.weights import Tiles, Weights
from torchda.numerics.approximation.rational import MAX_TRACE
from torchda.numerics.ensemble.tile_solvers import solve_by_decomposition, solve_tiles
from torchda.numerics.kernels import calls
from torchda.runtime import dispatch
from torchda.runtime.devices import is_on_host
from torchda.torch_internals import is_eager

# Weights per chunk. On a CPU the series is fastest when a chunk stays in the cache.
_CPU_PAIRS = 2**16
_ACCELERATOR_PAIRS = 2**23


def transform_by_tiles(
    X: Tensor, S: Tensor, d: Tensor, weights: Weights, correlation: Tensor | None
) -> Tensor:
    """`local_transform` for a tile of neighbouring variables at a time, which share their observations."""
    if dispatch.choose_gaps(d, correlation is None and is_eager(d), by_experiment=True) == "dropped":
        return _transform_each_experiment(X, S, d, weights)
    return _transform_batch(X, S, d, weights, correlation)


def _transform_each_experiment(X: Tensor, S: Tensor, d: Tensor, weights: Weights) -> Tensor:
    """`local_transform` for one experiment at a time, each with only the observations that it has."""
    batch, parts = X.shape[:-2], []
    S, d = S.expand(*batch, -1, -1), d.expand(*batch, -1)
    for index in np.ndindex(*batch):
        groups = [
            tiles._replace(weights=tiles.weights.expand(*batch, -1, -1, -1)[index])
            for tiles in weights.groups
        ]
        present = Weights(groups, weights.slots).of_sources((S[index] != 0).any(0) | (d[index] != 0))
        parts.append(_transform_batch(X[index], S[index], d[index], present, None))
    return torch.stack(parts).view(X.shape)


def _transform_batch(X: Tensor, S: Tensor, d: Tensor, weights: Weights, correlation: Tensor | None) -> Tensor:
    """`local_transform` by the kernel where it applies, and by torch for the experiments that it leaves."""
    from_kernel = None
    if correlation is None:
        from_kernel = calls.local_transform(X, S, d, weights.groups, len(weights.slots))
    if from_kernel is None:
        return _transform_in_chunks(X, S, d, weights, correlation)
    centred, ill_conditioned = from_kernel  # The analysis members less the forecast mean.
    if ill_conditioned is not None:

        def pick(part: Tensor, axes: int) -> Tensor:
            return (
                part
                if part.ndim == axes
                else part.expand(*ill_conditioned.shape, *part.shape[-axes:])[ill_conditioned]
            )

        groups = [tiles._replace(weights=pick(tiles.weights, 3)) for tiles in weights.groups]
        centred[ill_conditioned] = _transform_in_chunks(
            X[ill_conditioned], pick(S, 2), pick(d, 1), Weights(groups, weights.slots), None
        )
    return centred


def _is_reducible(S: Tensor, weights: Weights) -> Tensor:
    """Whether every site's matrix is conditioned well enough for the tridiagonal reduction, as a boolean tensor."""
    return ~(weights.sum(S.detach().square().sum(-2).unsqueeze(-1)) > MAX_TRACE).any()


def _transform_in_chunks(
    X: Tensor, S: Tensor, d: Tensor, weights: Weights, correlation: Tensor | None
) -> Tensor:
    """`local_transform` in torch, for as many tiles at a time as the budget of weights allows.

    A tile has T sites with V variables each, and the U observations near any of them.
    """
    # The cheapest solver depends on each tile's eigenvalues, and to read those makes the host wait for an accelerator.
    # There the tridiagonal reduction takes all tiles unseen, as long as they can be assumed to suit it.
    may_wait = is_on_host(X) or correlation is not None or not dispatch.assume(_is_reducible(S, weights))
    batch, sites = X.shape[:-2], len(weights.slots)
    experiments, budget = math.prod(batch), _CPU_PAIRS if X.device.type == "cpu" else _ACCELERATOR_PAIRS
    X = X.unflatten(-1, (-1, sites)).transpose(-1, -3).contiguous()  # (..., sites, V, N)
    St = S.mT.contiguous()  # (..., p, N)
    variables, members = X.shape[-2:]

    def merge_batch(part: Tensor, axes: int) -> Tensor:
        """Count each experiment's tiles as further tiles. Each tile has so many `axes`."""
        return part.expand(*batch, *part.shape[-axes - 1 :]).reshape(-1, *part.shape[-axes:])

    def analyse(tiles: Tiles) -> Tensor:
        """The analysis members less the forecast mean, `(..., tiles, T, V * N)`."""
        near = tiles.sources
        parts = (
            merge_batch(X[..., tiles.targets, :, :], 3),  # (tiles, T, V, N)
            merge_batch(St[..., near, :], 2),  # (tiles, U, N)
            merge_batch(d[..., near], 1),  # (tiles, U)
            merge_batch(tiles.weights, 2),  # (tiles, T, U)
        )
        if correlation is not None:
            among_near = merge_batch(correlation[..., near[..., None], near[:, None]], 2)  # (tiles, U, U)
            result = solve_by_decomposition(*parts, among_near)
        else:
            tile_sites, tile_observations = tiles.weights.shape[-2:]
            tiles_per_call = max(1, 2 * budget // (tile_sites * max(tile_observations, members)))
            pieces = zip(*(part.split(tiles_per_call) for part in parts), strict=True)
            result = torch.cat([solve_tiles(*piece, may_wait=may_wait) for piece in pieces])
        return result.reshape(*batch, *tiles.targets.shape, -1)

    # The rows are (..., sites, V * N).
    rows = weights.assemble([analyse(tiles) for tiles in weights.chunks(budget // experiments)])
    return rows.unflatten(-1, (variables, members)).transpose(-1, -3).flatten(-2)
