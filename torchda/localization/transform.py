"""An ensemble transform for each variable, from the observations that its taper reaches."""

import math

import torch
from torch import Tensor

from torchda.localization.weights import Tiles, Weights
from torchda.numerics.kernels import calls
from torchda.numerics.series import decomposed_increments, local_increments

# Weights per chunk. On a CPU the series is fastest when a chunk stays in the cache.
_CPU_PAIRS = 2**16
_ACCELERATOR_PAIRS = 2**23


def local_transform(
    X: Tensor, S: Tensor, d: Tensor, weights: Weights, correlation: Tensor | None = None
) -> Tensor:
    """The LETKF's analysis members less the forecast mean, `(..., N, n)`.

    Args:
        X: The forecast's anomalies, `(..., N, n)`.
        S: As in `ObservedEnsemble.standardised`, like `d`.
        d: See `S`.
        weights: From `Localization.sparse`, between the variables and the observations. Taken from the
            geometry's `per_site` instead, it lets the variables at a site share their work.
        correlation: Of the observation errors, `(..., p, p)`, if they have any.
    """
    fused = (
        None
        if correlation is not None
        else calls.local_transform(X, S, d, weights.groups, len(weights.slots))
    )
    if fused is None:
        return _in_chunks(X, S, d, weights, correlation)
    increments, stiff = fused
    if stiff is not None:

        def pick(part: Tensor, axes: int) -> Tensor:
            return part if part.ndim == axes else part.expand(*stiff.shape, *part.shape[-axes:])[stiff]

        groups = [tiles._replace(weights=pick(tiles.weights, 3)) for tiles in weights.groups]
        increments[stiff] = _in_chunks(X[stiff], pick(S, 2), pick(d, 1), Weights(groups, weights.slots), None)
    return increments


def _in_chunks(X: Tensor, S: Tensor, d: Tensor, weights: Weights, correlation: Tensor | None) -> Tensor:
    batch = X.shape[:-2]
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
            result = decomposed_increments(*parts, flat(correlation[..., near[..., None], near[:, None]], 2))  # type: ignore[call-arg]
        else:
            step = max(1, 2 * budget // (tiles.weights.shape[-2] * max(tiles.weights.shape[-1], size)))
            pieces = list(zip(*(part.split(step) for part in parts), strict=True))
            result = torch.cat([local_increments(*piece) for piece in pieces])
        return result.reshape(*batch, *tiles.targets.shape, -1)

    rows = weights.assemble([analyse(tiles) for tiles in weights.chunks(budget // count)])
    return rows.unflatten(-1, (variables, size)).transpose(-1, -3).flatten(-2)
