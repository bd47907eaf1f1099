"""Local and global ensemble transforms by the Chebyshev series of `numerics/ensemble/tile_solvers.py`."""

import numpy as np

from torchda.numerics.kernels.compiled.building_blocks import (
    Array,
    allocate_padded,
    compile_fast_helper,
    compile_helper,
    compile_kernel,
    dot,
    multiply,
    sum_all,
)
from torchda.numerics.kernels.compiled.reduction import solve_tile_by_reduction

_SERIES = "R[::1], R[:, :, ::1], I[::1]"


@compile_helper
def _bound_eigenvalues(gram: Array, square: Array, bounds: Array) -> int:
    """The index of the first bound above the Schatten 4-norm of `gram`. Any series will pass a NaN on."""
    multiply(square, gram, gram)
    flat = square.ravel()
    bound, level = dot(flat, flat) ** 0.25, 0
    if not np.isfinite(bound):
        return len(bounds) if np.isfinite(sum_all(gram.ravel())) else 0
    while level < len(bounds) and bounds[level] < bound:
        level += 1
    return level


@compile_fast_helper
def _add_next_term(k: int, series: Array, work: Array) -> None:
    """Compute the k-th Chebyshev term, and add it to the series of the inverse root and of the inverse.

    The rows of `work` are flattened: the last two terms, 4 A / bound times the later one, and the two sums.
    """
    before, term, image, root, inverse = work[k % 2], work[1 - k % 2], work[2], work[3], work[4]
    a, b = series[k, 0], series[k, 1]
    if k == 1:
        for i in range(len(term)):
            before[i] = image[i] / 2 - term[i]
            root[i] = series[0, 0] * term[i] + a * before[i]
            inverse[i] = series[0, 1] * term[i] + b * before[i]
    else:
        for i in range(len(term)):
            value = image[i] - term[i] - term[i] - before[i]
            before[i] = value
            root[i] += a * value
            inverse[i] += b * value


@compile_kernel(
    "I, I, b1[::1], R[:, :, ::1], R[:, :, ::1], R[:, :, ::1], R[:, ::1], "
    f"I[:, ::1], I[:, ::1], R[:, :, :, ::1], {_SERIES}, I, f8[::1], f8[::1], f8",
    fastmath={"contract"},
)
def local_transform(
    first: int,
    stop: int,
    ill_conditioned: Array,
    out: Array,
    X: Array,
    S: Array,
    d: Array,
    targets: Array,
    sources: Array,
    weights: Array,
    bounds: Array,
    table: Array,
    lengths: Array,
    sites: int,
    shifts: Array,
    factors: Array,
    limit: float,
) -> None:
    """Write the LETKF's members less the forecast mean to `out`, for (experiment, tile) pairs.

    An experiment that is too ill-conditioned for it is marked in `ill_conditioned`.
    """
    size, (tiles, width), count = X.shape[1], targets.shape, sources.shape[1]
    Y, Yt, scaled = (
        allocate_padded(size, count, X),
        allocate_padded(count, size, X),
        allocate_padded(count, size, X),
    )
    taper, seen = allocate_padded(count, width, X), allocate_padded(count, width, X)
    gram, square = allocate_padded(size, size, X), allocate_padded(size, size, X)
    rows, columns = len(Y), taper.shape[1]
    work = allocate_padded(5, rows * columns, X)
    matrices, flat_taper, flat_seen = work.reshape(-1, rows, columns), taper.ravel(), seen.ravel()
    shift = np.empty(columns, X.dtype)
    for item in range(first, stop):
        b, tile = item // tiles, item % tiles
        own = weights[b % len(weights), tile]
        for m in range(size):
            for u in range(count):
                Y[m, u] = Yt[u, m] = S[b, m, sources[tile, u]]
        for u in range(count):
            largest = own[0, u]
            for t in range(width):
                taper[u, t] = own[t, u]
                largest = max(largest, own[t, u])
            for m in range(size):
                scaled[u, m] = largest * Yt[u, m]
        multiply(gram, scaled, Yt)
        level = _bound_eigenvalues(gram, square, bounds)
        if level == len(bounds):
            if not solve_tile_by_reduction(
                out[b], X[b], Yt, d[b], targets[tile], sources[tile], own, sites, shifts, factors, limit
            ):
                ill_conditioned[b] = True
            continue

        scale = X.dtype.type(4) / bounds[level]
        for start in range(0, X.shape[2], sites):
            matrices[0] = 0
            for m in range(size):
                for t in range(width):
                    matrices[0, m, t] = X[b, m, start + targets[tile, t]]
            for k in range(1, lengths[level]):
                multiply(seen, Y, matrices[1 - k % 2])
                for i in range(len(flat_seen)):
                    flat_seen[i] *= flat_taper[i] * scale
                multiply(matrices[2], Yt, seen)
                _add_next_term(k, table[level], work)
            multiply(seen, Y, matrices[4])
            shift[:] = 0
            for u in range(count):
                pull = d[b, sources[tile, u]] / np.sqrt(size - 1)
                for t in range(columns):
                    shift[t] += seen[u, t] * taper[u, t] * pull
            for m in range(size):
                for t in range(width):
                    out[b, m, start + targets[tile, t]] = matrices[3, m, t] + shift[t]


@compile_kernel(f"I, I, b1[::1], R[:, :, ::1], R[:, :, ::1], R[:, ::1], {_SERIES}", fastmath={"contract"})
def global_transform(
    first: int,
    stop: int,
    ill_conditioned: Array,
    out: Array,
    G: Array,
    pull: Array,
    bounds: Array,
    table: Array,
    lengths: Array,
) -> None:
    """Write (I + G)^(-1/2), with (I + G)^(-1) `pull` added to each row, to `out`.

    Where G's eigenvalues may exceed the last of the `bounds`, set `ill_conditioned` instead.
    """
    size = G.shape[1]
    gram, square = allocate_padded(size, size, G), allocate_padded(size, size, G)
    work = allocate_padded(5, gram.size, G)
    matrices, flat = work.reshape(-1, len(gram), gram.shape[1]), gram.ravel()
    for b in range(first, stop):
        matrices[0] = 0
        for m in range(size):
            matrices[0, m, m] = 1
            for t in range(size):
                gram[m, t] = G[b, m, t]
        level = _bound_eigenvalues(gram, square, bounds)
        if level == len(bounds):
            ill_conditioned[b] = True
            continue
        scale = G.dtype.type(4) / bounds[level]
        for i in range(len(flat)):
            flat[i] *= scale
        for k in range(1, lengths[level]):
            multiply(matrices[2], gram, matrices[1 - k % 2])
            _add_next_term(k, table[level], work)
        for t in range(size):
            shift = dot(matrices[4, t, :size], pull[b])
            for m in range(size):
                out[b, m, t] = matrices[3, m, t] + shift
