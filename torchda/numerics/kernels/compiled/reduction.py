"""The reduction of `numerics/ensemble/tridiagonal.py`, for `SITES` sites at a time, which lie along the last axis.

A symmetric matrix is held by the rows of its upper triangle, each followed by that row's entry of the mean's
right-hand side.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from torchda.numerics.kernels.compiled.building_blocks import (
    Array,
    allocate_padded,
    compile_fast_helper,
    make_intrinsic,
    multiply,
)

SITES = 16
_SOURCES = 64


@compile_fast_helper
def _accumulate_gram(A: Array, Yt: Array, pull: Array, weights: Array, size: int) -> None:
    """Add each site's `Yᵀ diag(w) [Y, pull]` to the packed `A`, skipping sources that no site has a weight for."""
    pairs, taper = allocate_padded(_SOURCES, len(A), A), allocate_padded(_SOURCES, SITES, A)
    part, y, filled = allocate_padded(len(A), SITES, A), np.empty(size + 1), 0
    for u in range(len(pull)):
        largest = 0.0
        for t in range(len(weights)):
            taper[filled, t] = weights[t, u]
            largest += weights[t, u]
        if largest != 0:
            for m in range(size):
                y[m] = Yt[u, m]
            y[size], at = pull[u], 0
            for i in range(size):
                row, rest, entry = pairs[filled, at:], y[i:], y[i]
                for j in range(size + 1 - i):
                    row[j] = entry * rest[j]
                at += size + 1 - i
            filled += 1
        if filled == _SOURCES or (filled and u == len(pull) - 1):
            multiply(part, pairs[:filled], taper[:filled])
            A += part
            filled = 0


@make_intrinsic
def _add_product(typing: Any, out: Any, i: Any, a: Any, j: Any, b: Any, k: Any, sign: Any) -> Any:
    """`out[i] += sign * a[j] * b[k]` for rows of `SITES` numbers, as one vector, whether or not they overlap."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(ir.DoubleType(), SITES)

        def row(number: int) -> Any:
            data = context.make_array(signature.args[number])(context, builder, arguments[number]).data
            return builder.gep(builder.bitcast(data, vector.as_pointer()), [arguments[number + 1]])

        product = builder.fmul(
            builder.load(row(2), align=8), builder.load(row(4), align=8), flags=["contract"]
        )
        combine = builder.fadd if sign.literal_value > 0 else builder.fsub
        builder.store(combine(builder.load(row(0), align=8), product, flags=["contract"]), row(0), align=8)

    if not isinstance(sign, types.IntegerLiteral):
        return None
    return types.void(out, types.int64, a, types.int64, b, types.int64, sign), generate


@compile_fast_helper
def _tridiagonalize(A: Array, starts: Array, below: Array) -> None:
    """Reduce `A` to a tridiagonal T by reflections, in place.

    T's diagonal is left in A's, each reflection in the rest of its row, and T's subdiagonal in `below`.
    """
    size = len(starts)
    image, own = allocate_padded(size, SITES, A), allocate_padded(2, SITES, A)
    for k in range(size - 1):
        v = starts[k] - k  # Entry i of row k is at v + i.
        if k == size - 2:
            for t in range(SITES):
                below[k, t], A[v + k + 1, t] = A[v + k + 1, t], 0
            break
        own[:], image[:] = 0, 0
        for i in range(k + 1, size):
            _add_product(own, 0, A, v + i, A, v + i, 1)
        for t in range(SITES):
            length = np.copysign(np.sqrt(own[0, t]), A[v + k + 1, t])
            A[v + k + 1, t] += length
            product = length * A[v + k + 1, t]
            below[k, t], own[0, t] = -length, 1 / np.sqrt(product) if product > 1e-150 else 0.0
        for i in range(k + 1, size):
            for t in range(SITES):
                A[v + i, t] *= own[0, t]
        for i in range(k + 1, size):
            row = starts[i] - i
            _add_product(image, i, A, row + i, A, v + i, 1)
            for j in range(i + 1, size):
                _add_product(image, i, A, row + j, A, v + j, 1)
                _add_product(image, j, A, row + j, A, v + i, 1)
            _add_product(own, 1, image, i, A, v + i, 1)
        own[1] *= 0.5
        for i in range(k + 1, size):
            _add_product(image, i, own, 1, A, v + i, -1)
        for i in range(k + 1, size):
            row = starts[i] - i
            for j in range(i, size):
                _add_product(A, row + j, image, i, A, v + j, -1)
                _add_product(A, row + j, image, j, A, v + i, -1)


@compile_fast_helper
def _apply_reflections(x: Array, A: Array, starts: Array, own: Array, back: bool) -> None:
    """Overwrite `x` with `Qᵀ x`, or with `back` `Q x`, for the reflections Q that `_tridiagonalize` left in `A`."""
    size = len(starts)
    for step in range(size - 2):
        k = size - 3 - step if back else step
        own[0] = 0
        for i in range(k + 1, size):
            _add_product(own, 0, A, starts[k] - k + i, x, i, 1)
        for i in range(k + 1, size):
            _add_product(x, i, A, starts[k] - k + i, own, 0, -1)


@compile_fast_helper
def _add_shifted_solves(
    total: Array, x: Array, pivots: Array, ratios: Array, count: int, work: Array
) -> None:
    """Add (T + s)⁻¹ x for `count` shifts, whose factors are in the `pivots`."""
    size = len(pivots) // count
    for i in range(size):
        for s in range(count):
            for t in range(SITES):
                work[i * count + s, t] = x[i, t]
            if i:
                _add_product(work, i * count + s, ratios, (i - 1) * count + s, work, (i - 1) * count + s, -1)
    for i in range(size - 1, -1, -1):
        for s in range(count):
            at = i * count + s
            for t in range(SITES):
                work[at, t] *= pivots[at, t]
            if i < size - 1:
                _add_product(work, at, ratios, at, work, at + count, -1)
            for t in range(SITES):
                total[i, t] += work[at, t]


@compile_fast_helper
def _factor_shifted(
    A: Array, starts: Array, below: Array, shifts: Array, factors: Array
) -> tuple[Array, Array]:
    """L D Lᵀ of T plus each shift, by member and then by shift: the factor over D, and the entries of L."""
    count, size = len(shifts), len(starts)
    pivots, ratios = np.empty((size * count, SITES)), np.zeros((size * count, SITES))
    for i in range(size):
        for s in range(count):
            at, before = i * count + s, max(i - 1, 0)
            for t in range(SITES):
                inverse = 1 / (A[starts[i], t] + shifts[s] - ratios[before * count + s, t] * below[before, t])
                pivots[at, t], ratios[at, t] = factors[s] * inverse, below[i, t] * inverse
    return pivots, ratios


@compile_fast_helper
def solve_tile_by_reduction(
    out: Array,
    X: Array,
    Yt: Array,
    d: Array,
    targets: Array,
    sources: Array,
    weights: Array,
    sites: int,
    shifts: Array,
    factors: Array,
    limit: float,
) -> bool:
    """Write one tile's increments, unless a trace passes the `limit`."""
    size, members = len(X), np.arange(len(X))
    starts, pull = members * (size + 1) - members * (members - 1) // 2, d[sources] / np.sqrt(size - 1)
    below, x, w = (
        allocate_padded(size, SITES, shifts),
        allocate_padded(size, SITES, shifts),
        allocate_padded(size, SITES, shifts),
    )
    root, own, work = (
        allocate_padded(size, SITES, shifts),
        allocate_padded(1, SITES, shifts),
        np.empty((size * len(shifts), SITES)),
    )
    for first in range(0, len(targets), SITES):
        here, A = targets[first : first + SITES], allocate_padded(starts[-1] + 2, SITES, shifts)
        _accumulate_gram(A, Yt, pull, weights[first : first + SITES], size)
        for t in range(SITES):
            trace = 0.0
            for i in range(size):
                trace, x[i, t] = trace + A[starts[i], t], A[starts[i] + size - i, t]
            if trace > limit:
                return False
        _tridiagonalize(A, starts, below)
        _apply_reflections(x, A, starts, own, False)
        w[:] = 0
        pivots, ratios = _factor_shifted(A, starts, below, shifts[:1], np.ones(1))
        _add_shifted_solves(w, x, pivots, ratios, 1, work)
        pivots, ratios = _factor_shifted(A, starts, below, shifts[1:], factors[1:])
        for start in range(0, X.shape[1], sites):
            for m in range(size):
                for t in range(len(here)):
                    x[m, t] = X[m, start + here[t]]
            _apply_reflections(x, A, starts, own, False)
            root[:] = 0
            _add_shifted_solves(root, x, pivots, ratios, len(shifts) - 1, work)
            _apply_reflections(root, A, starts, own, True)
            own[0] = 0
            for m in range(size):
                _add_product(own, 0, x, m, w, m, 1)
            for m in range(size):
                for t in range(len(here)):
                    out[m, start + here[t]] = root[m, t] + own[0, t]
    return True
