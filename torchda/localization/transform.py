"""An ensemble transform for each variable, from the observations that its taper reaches."""

import math

import numpy as np
import torch
from torch import Tensor

from torchda.localization.weights import Tiles, Weights
from torchda.numerics.derivatives import is_plain
from torchda.numerics.host import on_host, peek
from torchda.numerics.kernels import calls
from torchda.numerics.rational import LIMIT
from torchda.numerics.series import decomposed_increments, local_increments

_MANY = 1024  # Observations.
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
    if correlation is None and (parts := _by_experiment(X, S, d, weights)) is not None:
        return parts
    return _transformed(X, S, d, weights, correlation)


def _by_experiment(X: Tensor, S: Tensor, d: Tensor, weights: Weights) -> Tensor | None:
    """Where most of many observations are gaps, each experiment is analysed with only those that it has."""
    if d.shape[-1] < _MANY or not (on_host(d) and is_plain(d)) or np.count_nonzero(peek(d)) > d.numel() / 3:
        return None
    batch, parts = X.shape[:-2], []
    S, d = S.expand(*batch, -1, -1), d.expand(*batch, -1)
    for index in np.ndindex(*batch):
        groups = [
            own._replace(weights=own.weights.expand(*batch, -1, -1, -1)[index]) for own in weights.groups
        ]
        present = Weights(groups, weights.slots).of_sources((S[index] != 0).any(0) | (d[index] != 0))
        parts.append(_transformed(X[index], S[index], d[index], present, None))
    return torch.stack(parts).view(X.shape)


def _transformed(X: Tensor, S: Tensor, d: Tensor, weights: Weights, correlation: Tensor | None) -> Tensor:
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


def _began_stiff(S: Tensor, weights: Weights) -> bool:
    """Whether these weights first met observations so precise that an accelerator must wait and choose."""
    if "stiff" not in weights.notes:
        weights.notes["stiff"] = bool((weights.sum(S.detach().square().sum(-2).unsqueeze(-1)) > LIMIT).any())
    return weights.notes["stiff"]


def _in_chunks(X: Tensor, S: Tensor, d: Tensor, weights: Weights, correlation: Tensor | None) -> Tensor:
    batch, choose = X.shape[:-2], on_host(X) or _began_stiff(S, weights)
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
            result = torch.cat([local_increments(a, b, c, w, choose) for a, b, c, w in pieces])
        return result.reshape(*batch, *tiles.targets.shape, -1)

    rows = weights.assemble([analyse(tiles) for tiles in weights.chunks(budget // count)])
    return rows.unflatten(-1, (variables, size)).transpose(-1, -3).flatten(-2)
