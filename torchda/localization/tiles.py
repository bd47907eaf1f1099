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
    increments, ill_conditioned = from_kernel
    if ill_conditioned is not None:

        def pick(part: Tensor, axes: int) -> Tensor:
            return (
                part
                if part.ndim == axes
                else part.expand(*ill_conditioned.shape, *part.shape[-axes:])[ill_conditioned]
            )

        groups = [tiles._replace(weights=pick(tiles.weights, 3)) for tiles in weights.groups]
        increments[ill_conditioned] = _transform_in_chunks(
            X[ill_conditioned], pick(S, 2), pick(d, 1), Weights(groups, weights.slots), None
        )
    return increments


def _is_reducible(S: Tensor, weights: Weights) -> Tensor:
    """Whether every site's matrix is conditioned well enough for the tridiagonal reduction, as a boolean tensor."""
    return ~(weights.sum(S.detach().square().sum(-2).unsqueeze(-1)) > MAX_TRACE).any()


def _transform_in_chunks(
    X: Tensor, S: Tensor, d: Tensor, weights: Weights, correlation: Tensor | None
) -> Tensor:
    """`local_transform` in torch, for as many tiles at a time as the budget of weights allows."""
    batch = X.shape[:-2]
    may_wait = is_on_host(X) or correlation is not None or not dispatch.assume(_is_reducible(S, weights))
    count, budget = math.prod(batch), _CPU_PAIRS if X.device.type == "cpu" else _ACCELERATOR_PAIRS
    X, S = X.unflatten(-1, (-1, len(weights.slots))).transpose(-1, -3).contiguous(), S.mT.contiguous()
    variables, size = X.shape[-2:]

    def flat(part: Tensor, axes: int) -> Tensor:
        return part.expand(*batch, *part.shape[-axes - 1 :]).reshape(-1, *part.shape[-axes:])

    def analyse(tiles: Tiles) -> Tensor:
        near = tiles.sources
        parts = [flat(X[..., tiles.targets, :, :], 3), flat(S[..., near, :], 2), flat(d[..., near], 1)]
        parts.append(flat(tiles.weights, 2))
        if correlation is not None:
            result = solve_by_decomposition(*parts, flat(correlation[..., near[..., None], near[:, None]], 2))  # type: ignore[call-arg]
        else:
            step = max(1, 2 * budget // (tiles.weights.shape[-2] * max(tiles.weights.shape[-1], size)))
            pieces = list(zip(*(part.split(step) for part in parts), strict=True))
            result = torch.cat([solve_tiles(a, b, c, w, may_wait) for a, b, c, w in pieces])
        return result.reshape(*batch, *tiles.targets.shape, -1)

    rows = weights.assemble([analyse(tiles) for tiles in weights.chunks(budget // count)])
    return rows.unflatten(-1, (variables, size)).transpose(-1, -3).flatten(-2)
