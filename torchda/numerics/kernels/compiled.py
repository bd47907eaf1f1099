"""The numba kernels. Importing this module compiles them, or loads them from numba's cache.

Each kernel works on the items `first` to `stop` of its batch, so that threads can share one.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

Array = Any
LANES = 8
_ROWS = 4


def _kernel(signature: str, **options: Any) -> Any:
    """Compile now, for both precisions. `R` in the signature is the real type, `I` an integer."""
    signatures = [f"void({signature})".replace("R", real).replace("I", "i8") for real in ("f8", "f4")]
    return njit(signatures, cache=True, nogil=True, error_model="numpy", **options)


_intrinsic: Any = intrinsic
_helper = njit(error_model="numpy")
_fast_helper = njit(error_model="numpy", fastmath={"contract", "reassoc"})


@_fast_helper
def _total(a: Array) -> Any:
    total = a.dtype.type(0)
    for i in range(len(a)):
        total += a[i]
    return total


@_fast_helper
def _dot(a: Array, b: Array) -> Any:
    total = a.dtype.type(0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


# Lorenz-96. A row of `work` holds a state with two wrapped values at each end. The forward model rounds
# exactly as the torch path does, so a chaotic truth is the same on both.


@_helper
def _wrap(row: Array) -> None:
    n = len(row) - 4
    row[0], row[1], row[n + 2], row[n + 3] = row[n], row[n + 1], row[2], row[3]


@_helper
def _stages(x: Array, forcing: Any, dts: Array, work: Array, out: Array) -> None:
    """One step from `x` into `out`, leaving the four points at which the tendency was taken in `work`."""
    n = len(x)
    for i in range(n):
        work[0, i + 2] = x[i]
    for stage in range(4):
        z, rates, ahead, dt = work[stage], work[5 + stage], work[stage + 1], dts[stage]
        _wrap(z)
        for i in range(n):
            rates[i] = (z[i + 3] - z[i]) * z[i + 1] - z[i + 2] + forcing
        for i in range(n):
            ahead[i + 2] = x[i] + rates[i] * dt
    for i in range(n):
        middle = work[6, i] + work[7, i]
        work[4, i] = x[i] + (work[5, i] + work[8, i] + (middle + middle)) * dts[3]
    for i in range(n):
        out[i] = work[4, i]


@_kernel("I, I, R[:, :, ::1], R[:, ::1], R[::1], R[::1], I")
def lorenz96(first: int, stop: int, path: Array, x: Array, forcing: Array, dts: Array, steps: int) -> None:
    """Fill `path` `(cycles, M, n)` with the states after each cycle. `dts` is dt/2, dt/2, dt, dt/6."""
    work = np.empty((9, x.shape[1] + 4), x.dtype)
    for m in range(first, stop):
        for cycle in range(len(path)):
            for step in range(steps):
                start = path[cycle, m] if step else path[cycle - 1, m] if cycle else x[m]
                _stages(start, forcing[m % len(forcing)], dts, work, path[cycle, m])


@_kernel("I, I, R[:, :, ::1], R[:, ::1], R[::1], R[::1], I", fastmath={"contract"})
def lorenz96_tangent(
    first: int, stop: int, v: Array, x: Array, forcing: Array, dts: Array, steps: int
) -> None:
    """Carry the perturbations `v` `(K, M, n)` of `x` through one cycle, in place."""
    n = x.shape[1]
    work, u, rates = np.empty((9, n + 4), x.dtype), np.empty(n + 4, x.dtype), np.empty((4, n), x.dtype)
    state = np.empty(n, x.dtype)
    for m in range(first, stop):
        for step in range(steps):
            _stages(state if step else x[m], forcing[m % len(forcing)], dts, work, state)
            for k in range(len(v)):
                own = v[k, m]
                for i in range(n):
                    u[i + 2] = own[i]
                for stage in range(4):
                    z, rate, dt = work[stage], rates[stage], dts[stage]
                    _wrap(u)
                    for i in range(n):
                        rate[i] = (u[i + 3] - u[i]) * z[i + 1] + (z[i + 3] - z[i]) * u[i + 1] - u[i + 2]
                    for i in range(n):
                        u[i + 2] = own[i] + rate[i] * dt
                for i in range(n):
                    own[i] += (rates[0, i] + rates[3, i] + 2 * (rates[1, i] + rates[2, i])) * dts[3]


@_kernel(
    "I, I, R[:, ::1], R[::1], R[:, :, ::1], R[:, :, ::1], R[:, ::1], R[::1], R[::1], I", fastmath={"contract"}
)
def lorenz96_adjoint(
    first: int,
    stop: int,
    grad_x: Array,
    grad_forcing: Array,
    grad_path: Array,
    path: Array,
    x: Array,
    forcing: Array,
    dts: Array,
    steps: int,
) -> None:
    """Add the gradients of `x` `(M, n)` and of each row's forcing `(M,)`, from that of the `path`."""
    n = x.shape[1]
    work, a, back = np.empty((steps, 9, n + 4), x.dtype), np.empty(n + 4, x.dtype), np.empty((5, n), x.dtype)
    state = np.empty(n, x.dtype)
    for m in range(first, stop):
        grad = grad_x[m]
        back[4] = 0
        for cycle in range(len(path) - 1, -1, -1):
            for step in range(steps):
                start = state if step else path[cycle - 1, m] if cycle else x[m]
                _stages(start, forcing[m % len(forcing)], dts, work[step], state)
            for i in range(n):
                grad[i] += grad_path[cycle, m, i]
            for step in range(steps - 1, -1, -1):
                for stage in range(3, -1, -1):
                    z, later, own = work[step, stage], back[stage + 1], back[stage]
                    share, dt = dts[3] + dts[3] if 0 < stage < 3 else dts[3], dts[stage]
                    for i in range(n):
                        a[i + 2] = share * grad[i] + dt * later[i]
                    _wrap(a)
                    for i in range(n):
                        own[i] = (
                            a[i + 1] * z[i]
                            - a[i + 4] * z[i + 3]
                            + a[i + 3] * (z[i + 4] - z[i + 1])
                            - a[i + 2]
                        )
                    grad_forcing[m] += _total(a[2:-2])
                for i in range(n):
                    grad[i] += back[0, i] + back[1, i] + back[2, i] + back[3, i]


# Ensemble transforms by the Chebyshev series of numerics/ensemble/tile_solvers.py. Matrices are padded with zeros to a
# multiple of 4 rows and 8 columns.


@_intrinsic
def _block(typing: Any, out: Any, a: Any, b: Any, row: Any, column: Any, vectors: Any) -> Any:
    """A 4 × (8 × `vectors`) block of `out = aᵀ b`, summed in vector registers.

    LLVM does not find this form by itself, and a BLAS call costs more than such a small product.
    """
    if not isinstance(vectors, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        C, A, B = (
            context.make_array(t)(context, builder, v)
            for t, v in zip(signature.args[:3], arguments[:3], strict=True)
        )
        vector = ir.VectorType(context.get_value_type(out.dtype), LANES)
        everywhere = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
        cells = [(i, j * LANES) for i in range(_ROWS) for j in range(vectors.literal_value)]
        sums = {cell: cgutils.alloca_once_value(builder, ir.Constant(vector, None)) for cell in cells}

        def plus(value: Any, offset: int) -> Any:
            return builder.add(value, value.type(offset))

        def address(array: Any, i: Any, j: Any, kind: Any) -> Any:
            index = builder.add(builder.mul(i, builder.extract_value(array.shape, 1)), j)
            return builder.bitcast(builder.gep(array.data, [index]), kind.as_pointer())

        with cgutils.for_range(builder, builder.extract_value(A.shape, 0)) as loop:
            for i, j in cells:
                scalar = builder.load(address(A, loop.index, plus(arguments[3], i), vector.element))
                left = builder.insert_element(ir.Constant(vector, None), scalar, ir.IntType(32)(0))
                right = builder.load(address(B, loop.index, plus(arguments[4], j), vector), align=4)
                product = builder.fmul(
                    builder.shuffle_vector(left, left, everywhere), right, flags=["contract"]
                )
                builder.store(builder.fadd(builder.load(sums[i, j]), product, flags=["contract"]), sums[i, j])
        for i, j in cells:
            place = address(C, plus(arguments[3], i), plus(arguments[4], j), vector)
            builder.store(builder.load(sums[i, j]), place, align=4)

    return types.void(out, a, b, types.int64, types.int64, vectors), generate


@_helper
def _product(out: Array, a: Array, b: Array) -> None:
    """`out = aᵀ b`, as many rows of it as `out` has."""
    width = out.shape[1]
    for row in range(0, len(out), _ROWS):
        for column in range(0, width - LANES, 2 * LANES):
            _block(out, a, b, row, column, 2)
        if width % (2 * LANES):
            _block(out, a, b, row, width - LANES, 1)


@_helper
def _zeros(rows: int, columns: int, like: Array) -> Array:
    """A padded matrix that starts on a cache line."""
    rows, columns = -(-rows // _ROWS) * _ROWS, -(-columns // LANES) * LANES
    flat = np.zeros(rows * columns + 16, like.dtype)
    skip = -np.int64(flat.ctypes.data) % 64 // flat.itemsize
    return flat[skip : skip + rows * columns].reshape(rows, columns)


@_helper
def _level(gram: Array, square: Array, bounds: Array) -> int:
    """The first bound above the Schatten 4-norm of `gram`. Any series will pass a NaN on."""
    _product(square, gram, gram)
    flat = square.ravel()
    bound, level = _dot(flat, flat) ** 0.25, 0
    if not np.isfinite(bound):
        return len(bounds) if np.isfinite(_total(gram.ravel())) else 0
    while level < len(bounds) and bounds[level] < bound:
        level += 1
    return level


@_fast_helper
def _next_term(k: int, series: Array, work: Array) -> None:
    """From `work`: two terms, 4 A / bound times the later, and the two sums; all flattened."""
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


# The reduction of numerics/ensemble/tridiagonal.py, for `_SITES` sites at a time, which lie along the last axis. A symmetric
# matrix is held by the rows of its upper triangle, each followed by that row's entry of the mean's right-hand side.

_SITES = 16
_SOURCES = 64


@_fast_helper
def _gram(A: Array, Yt: Array, pull: Array, weights: Array, size: int) -> None:
    """From the sources that any of the sites has a weight for."""
    pairs, taper = _zeros(_SOURCES, len(A), A), _zeros(_SOURCES, _SITES, A)
    part, y, filled = _zeros(len(A), _SITES, A), np.empty(size + 1), 0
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
            _product(part, pairs[:filled], taper[:filled])
            A += part
            filled = 0


@_intrinsic
def _add_product(typing: Any, out: Any, i: Any, a: Any, j: Any, b: Any, k: Any, sign: Any) -> Any:
    """`out[i] += sign * a[j] * b[k]` for rows of `_SITES` numbers, as one vector, whether or not they overlap."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(ir.DoubleType(), _SITES)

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


@_fast_helper
def _reduce(A: Array, starts: Array, below: Array) -> None:
    """Leave T's diagonal in A's, each reflection in the rest of its row, and what is below the diagonal in `below`."""
    size = len(starts)
    image, own = _zeros(size, _SITES, A), _zeros(2, _SITES, A)
    for k in range(size - 1):
        v = starts[k] - k  # Entry i of row k is at v + i.
        if k == size - 2:
            for t in range(_SITES):
                below[k, t], A[v + k + 1, t] = A[v + k + 1, t], 0
            break
        own[:], image[:] = 0, 0
        for i in range(k + 1, size):
            _add_product(own, 0, A, v + i, A, v + i, 1)
        for t in range(_SITES):
            length = np.copysign(np.sqrt(own[0, t]), A[v + k + 1, t])
            A[v + k + 1, t] += length
            product = length * A[v + k + 1, t]
            below[k, t], own[0, t] = -length, 1 / np.sqrt(product) if product > 1e-150 else 0.0
        for i in range(k + 1, size):
            for t in range(_SITES):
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


@_fast_helper
def _turn(x: Array, A: Array, starts: Array, own: Array, back: bool) -> None:
    size = len(starts)
    for step in range(size - 2):
        k = size - 3 - step if back else step
        own[0] = 0
        for i in range(k + 1, size):
            _add_product(own, 0, A, starts[k] - k + i, x, i, 1)
        for i in range(k + 1, size):
            _add_product(x, i, A, starts[k] - k + i, own, 0, -1)


@_fast_helper
def _add_solved(total: Array, x: Array, pivots: Array, ratios: Array, count: int, work: Array) -> None:
    """Add (T + s)⁻¹ x for `count` shifts, whose factors are in the `pivots`."""
    size = len(pivots) // count
    for i in range(size):
        for s in range(count):
            for t in range(_SITES):
                work[i * count + s, t] = x[i, t]
            if i:
                _add_product(work, i * count + s, ratios, (i - 1) * count + s, work, (i - 1) * count + s, -1)
    for i in range(size - 1, -1, -1):
        for s in range(count):
            at = i * count + s
            for t in range(_SITES):
                work[at, t] *= pivots[at, t]
            if i < size - 1:
                _add_product(work, at, ratios, at, work, at + count, -1)
            for t in range(_SITES):
                total[i, t] += work[at, t]


@_fast_helper
def _factored(A: Array, starts: Array, below: Array, shifts: Array, factors: Array) -> tuple[Array, Array]:
    """L D Lᵀ of T plus each shift, by member and then by shift: the factor over D, and the entries of L."""
    count, size = len(shifts), len(starts)
    pivots, ratios = np.empty((size * count, _SITES)), np.zeros((size * count, _SITES))
    for i in range(size):
        for s in range(count):
            at, before = i * count + s, max(i - 1, 0)
            for t in range(_SITES):
                inverse = 1 / (A[starts[i], t] + shifts[s] - ratios[before * count + s, t] * below[before, t])
                pivots[at, t], ratios[at, t] = factors[s] * inverse, below[i, t] * inverse
    return pivots, ratios


@_fast_helper
def _reduced_tile(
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
    below, x, w = _zeros(size, _SITES, shifts), _zeros(size, _SITES, shifts), _zeros(size, _SITES, shifts)
    root, own, work = (
        _zeros(size, _SITES, shifts),
        _zeros(1, _SITES, shifts),
        np.empty((size * len(shifts), _SITES)),
    )
    for first in range(0, len(targets), _SITES):
        here, A = targets[first : first + _SITES], _zeros(starts[-1] + 2, _SITES, shifts)
        _gram(A, Yt, pull, weights[first : first + _SITES], size)
        for t in range(_SITES):
            trace = 0.0
            for i in range(size):
                trace, x[i, t] = trace + A[starts[i], t], A[starts[i] + size - i, t]
            if trace > limit:
                return False
        _reduce(A, starts, below)
        _turn(x, A, starts, own, False)
        w[:] = 0
        pivots, ratios = _factored(A, starts, below, shifts[:1], np.ones(1))
        _add_solved(w, x, pivots, ratios, 1, work)
        pivots, ratios = _factored(A, starts, below, shifts[1:], factors[1:])
        for start in range(0, X.shape[1], sites):
            for m in range(size):
                for t in range(len(here)):
                    x[m, t] = X[m, start + here[t]]
            _turn(x, A, starts, own, False)
            root[:] = 0
            _add_solved(root, x, pivots, ratios, len(shifts) - 1, work)
            _turn(root, A, starts, own, True)
            own[0] = 0
            for m in range(size):
                _add_product(own, 0, x, m, w, m, 1)
            for m in range(size):
                for t in range(len(here)):
                    out[m, start + here[t]] = root[m, t] + own[0, t]
    return True


_SERIES = "R[::1], R[:, :, ::1], I[::1]"


@_kernel(
    "I, I, b1[::1], R[:, :, ::1], R[:, :, ::1], R[:, :, ::1], R[:, ::1], "
    f"I[:, ::1], I[:, ::1], R[:, :, :, ::1], {_SERIES}, I, f8[::1], f8[::1], f8",
    fastmath={"contract"},
)
def local_transform(
    first: int,
    stop: int,
    stiff: Array,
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
    """Write the LETKF's increments for (experiment, tile) pairs to `out`, or mark the experiment `stiff`."""
    size, (tiles, width), count = X.shape[1], targets.shape, sources.shape[1]
    Y, Yt, scaled = _zeros(size, count, X), _zeros(count, size, X), _zeros(count, size, X)
    taper, seen = _zeros(count, width, X), _zeros(count, width, X)
    gram, square = _zeros(size, size, X), _zeros(size, size, X)
    rows, columns = len(Y), taper.shape[1]
    work = _zeros(5, rows * columns, X)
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
        _product(gram, scaled, Yt)
        level = _level(gram, square, bounds)
        if level == len(bounds):
            if not _reduced_tile(
                out[b], X[b], Yt, d[b], targets[tile], sources[tile], own, sites, shifts, factors, limit
            ):
                stiff[b] = True
            continue

        scale = X.dtype.type(4) / bounds[level]
        for start in range(0, X.shape[2], sites):
            matrices[0] = 0
            for m in range(size):
                for t in range(width):
                    matrices[0, m, t] = X[b, m, start + targets[tile, t]]
            for k in range(1, lengths[level]):
                _product(seen, Y, matrices[1 - k % 2])
                for i in range(len(flat_seen)):
                    flat_seen[i] *= flat_taper[i] * scale
                _product(matrices[2], Yt, seen)
                _next_term(k, table[level], work)
            _product(seen, Y, matrices[4])
            shift[:] = 0
            for u in range(count):
                pull = d[b, sources[tile, u]] / np.sqrt(size - 1)
                for t in range(columns):
                    shift[t] += seen[u, t] * taper[u, t] * pull
            for m in range(size):
                for t in range(width):
                    out[b, m, start + targets[tile, t]] = matrices[3, m, t] + shift[t]


@_kernel(f"I, I, b1[::1], R[:, :, ::1], R[:, :, ::1], R[:, ::1], {_SERIES}", fastmath={"contract"})
def global_transform(
    first: int,
    stop: int,
    stiff: Array,
    out: Array,
    G: Array,
    pull: Array,
    bounds: Array,
    table: Array,
    lengths: Array,
) -> None:
    """Write (I + G)^(-1/2), with (I + G)^(-1) `pull` added to each row, to `out`, or mark it `stiff`."""
    size = G.shape[1]
    gram, square = _zeros(size, size, G), _zeros(size, size, G)
    work = _zeros(5, gram.size, G)
    matrices, flat = work.reshape(-1, len(gram), gram.shape[1]), gram.ravel()
    for b in range(first, stop):
        matrices[0] = 0
        for m in range(size):
            matrices[0, m, m] = 1
            for t in range(size):
                gram[m, t] = G[b, m, t]
        level = _level(gram, square, bounds)
        if level == len(bounds):
            stiff[b] = True
            continue
        scale = G.dtype.type(4) / bounds[level]
        for i in range(len(flat)):
            flat[i] *= scale
        for k in range(1, lengths[level]):
            _product(matrices[2], gram, matrices[1 - k % 2])
            _next_term(k, table[level], work)
        for t in range(size):
            shift = _dot(matrices[4, t, :size], pull[b])
            for m in range(size):
                out[b, m, t] = matrices[3, m, t] + shift


@_kernel("I, I, R[:, :, ::1], I, I[::1], I[::1], I[::1], R[:, ::1]", fastmath={"contract"})
def serial(
    first: int, stop: int, rows: Array, size: int, starts: Array, stops: Array, near: Array, weights: Array
) -> None:
    """`serial_update` of numerics/ensemble/serial.py, in place. Without `starts`, nothing is localized."""
    members = rows.shape[2] - 1
    own, change = np.empty(members, rows.dtype), np.empty(members + 1, rows.dtype)
    for b in range(first, stop):
        for j in range(rows.shape[1] - size):
            for m in range(members):
                own[m] = rows[b, size + j, m]
            total = 1 + _dot(own, own) / (members - 1)
            scale = -1 / ((members - 1) * total)
            for m in range(members):
                change[m] = own[m] * (scale / (1 + 1 / np.sqrt(total)))
            change[members] = rows[b, size + j, members] * scale
            for k in range(starts[j], stops[j]) if len(starts) else range(rows.shape[1]):
                index = near[k] if len(starts) else k
                if size <= index <= size + j:
                    continue  # Already taken in.
                row = rows[b, index]
                gain = _dot(own, row)
                if len(starts):
                    gain *= weights[b % len(weights), k]
                for m in range(members + 1):
                    row[m] += gain * change[m]


@_kernel("I, I, b1[::1], R[:, :, ::1], R[:, :, ::1], R[:, :, ::1], f8", fastmath={"contract"})
def gain_weights(first: int, stop: int, stiff: Array, out: Array, S: Array, D: Array, limit: float) -> None:
    """Write D Sᵀ (I + S Sᵀ)⁻¹ to `out`, or mark it `stiff` if the trace of S Sᵀ reaches the `limit`."""
    size, count, rows = S.shape[1], S.shape[2], D.shape[1]
    both, system = _zeros(count, size + rows, S), _zeros(size, size + rows, S)
    pivot = np.empty(system.shape[1], S.dtype)
    for b in range(first, stop):
        for j in range(count):
            for m in range(size):
                both[j, m] = S[b, m, j]
            for k in range(rows):
                both[j, size + k] = D[b, k, j]
        _product(system, both, both)
        if not np.trace(system[:size, :size]) < limit:
            stiff[b] = True
            continue
        # Gauss-Jordan elimination, which needs no pivoting on a matrix that is positive definite.
        for m in range(size):
            system[m, m] += 1
        for m in range(size):
            scale = 1 / system[m, m]
            for j in range(len(pivot)):
                pivot[j] = system[m, j] * scale
            for other in range(size):
                factor = system[other, m]
                for j in range(len(pivot)):
                    system[other, j] -= factor * pivot[j]
            for j in range(len(pivot)):
                system[m, j] = pivot[j]
        for k in range(rows):
            for m in range(size):
                out[b, k, m] = system[m, size + k]


# The rank histogram filter of numerics/ensemble/rank_update.py. One observation's update is made in double precision.


@_helper
def _cdf(z: float) -> float:
    return math.erfc(z * -math.sqrt(0.5)) / 2


@_helper
def _probit(p: float) -> float:
    """Formula 26.2.23 of Abramowitz and Stegun, and two of Halley's steps."""
    tail = min(p, 1 - p)
    t = math.sqrt(-2 * math.log(tail))
    z = (2.515517 + t * (0.802853 + t * 0.010328)) / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308))) - t
    for _ in range(2):
        step = (_cdf(z) - tail) * math.sqrt(2 * math.pi) * math.exp(z * z / 2)
        z -= step / (1 + z * step / 2)
    return z if p < 0.5 else -z


@_helper
def _value(z: float, members: Array, tails: Array, edge: float) -> float:
    """`RankHistogram.values`."""
    size = len(members)
    if abs(z) < -edge:
        place = _cdf(z) * (size + 1) - 1
        below = min(int(place), size - 2)
        return members[below] + min(max(place - below, 0.0), 1.0) * (members[below + 1] - members[below])
    tail, depth = tails[0 if z < 0 else 1], -abs(z)
    share = _cdf(depth) * (size + 1)
    if tail[4] > 0:
        depth = _probit(tail[3] + share * tail[4])
    x = members[0 if z < 0 else size - 1] + tail[1] * (edge - depth) + tail[2] * (1 - share)
    return min(max(x, tails[0, 0]), tails[1, 0])


@_helper
def _rerank(x: Array, fact: Array, table: Array, before: Array, after: Array) -> None:
    """The scores of the sorted `x`, which its bounds enclose, and of where the observation moves them."""
    size, std = len(before), fact[1]
    twice, mass, most = np.empty(size, np.int64), np.empty(size + 1), -np.inf
    start = 0
    for m in range(size):
        own = x[m + 1]
        if m == size - 1 or x[m + 2] != own:
            for tied in range(start, m + 1):
                twice[tied] = start + m + 1 + (own >= x[size + 1]) + (own > x[0])
            start = m + 1
        mass[m] = -(((fact[0] - own) / std) ** 2) / 2
        if fact[2] > -np.inf or fact[3] < np.inf:
            mass[m] -= math.log(_cdf((fact[3] - own) / std) - _cdf((fact[2] - own) / std))
        most = max(most, mass[m])
    last = math.exp(mass[0] - most)
    for k in range(size + 1):
        likelihood = math.exp(mass[k] - most) if k < size else last
        mass[k], last = last + likelihood, likelihood
    unit, k, total = _total(mass) / (2 * size + 2), 0, mass[0]
    for m in range(size):
        while k < size and total < twice[m] * unit:
            k += 1
            total += mass[k]
        before[m] = table[twice[m]]
        if x[k] == x[k + 1]:
            after[m] = table[twice[min(k, size - 1)]]
        else:
            after[m] = _probit((k + 1 - (total - twice[m] * unit) / mass[k]) / (size + 1))


@_kernel("I, I, R[:, :, ::1], R[:, :, ::1], R[:, :, :, ::1], R[:, :, ::1], I[::1], I[::1], I[::1], R[:, ::1]")
def rank_serial(
    first: int,
    stop: int,
    rows: Array,
    members: Array,
    tails: Array,
    facts: Array,
    starts: Array,
    stops: Array,
    near: Array,
    weights: Array,
) -> None:
    """`update_by_ranks`, in place. `facts` holds each observation's value, std, bounds and presence."""
    count, size = members.shape[1], members.shape[2]
    variables, table = rows.shape[1] - count, np.zeros(2 * size + 2)
    for twice in range(1, len(table)):
        table[twice] = _probit(twice / len(table))
    x, before, after = np.empty(size + 2), np.empty(size), np.empty(size)
    own, change, order = np.empty(size, rows.dtype), np.empty(size, rows.dtype), np.empty(size, np.int64)
    for b in range(first, stop):
        for j in range(count):
            if facts[b, j, 4] == 0:
                continue
            x[0], x[size + 1] = tails[b, j, 0, 0], tails[b, j, 1, 0]
            for m in range(size):  # An insertion sort.
                value, k = (
                    _value(np.float64(rows[b, variables + j, m]), members[b, j], tails[b, j], table[2]),
                    m,
                )
                while k and x[k] > value:
                    x[k + 1], order[k] = x[k], order[k - 1]
                    k -= 1
                x[k + 1], order[k] = value, m
            _rerank(x, facts[b, j], table, before, after)
            mean, spread = _total(before) / size, 0.0
            for m in range(size):
                spread += (before[m] - mean) ** 2
            for m in range(size):
                own[order[m]] = before[m] - mean
                change[order[m]] = (after[m] - before[m]) / (spread if spread else 1.0)
            for k in range(starts[j], stops[j]) if len(starts) else range(rows.shape[1]):
                index = near[k] if len(starts) else k
                if variables <= index <= variables + j:
                    continue  # Already taken in.
                row = rows[b, index]
                gain = _dot(own, row)
                if len(starts):
                    gain *= weights[b % len(weights), k]
                for m in range(size):
                    row[m] += gain * change[m]


@_kernel("I, I, b1[::1], R[::1], R[:, :, ::1], R[:, ::1], f8", fastmath={"contract"})
def log_density(first: int, stop: int, stiff: Array, out: Array, S: Array, d: Array, limit: float) -> None:
    """Write log N(d; 0, I + SᵀS) without its constant to `out`, or mark it `stiff` as `gain_weights` does."""
    size, count = S.shape[1], S.shape[2]
    both, system = _zeros(count, size + 1, S), _zeros(size + 1, size + 1, S)
    pivot = np.empty(system.shape[1], S.dtype)
    for b in range(first, stop):
        for j in range(count):
            for m in range(size):
                both[j, m] = S[b, m, j]
            both[j, size] = d[b % len(d), j]
        _product(system, both, both)
        if not np.trace(system[:size, :size]) < limit:
            stiff[b] = True
            continue
        # Elimination gives the determinant by its pivots, and leaves the misfit in the last corner.
        total = 0.0
        for m in range(size):
            total += np.log1p(system[m, m])
            scale = 1 / (1 + system[m, m])
            for j in range(len(pivot)):
                pivot[j] = system[m, j] * scale
            for other in range(m + 1, size + 1):
                factor = system[m, other]
                for j in range(len(pivot)):
                    system[other, j] -= factor * pivot[j]
        out[b] = -(total + system[size, size]) / 2


@njit(
    [
        f"void(i8, i8, {real}[:, :, ::1], {noise}[:, :, ::1])"
        for real, noise in (("f8", "f8"), ("f8", "f4"), ("f4", "f4"))
    ],
    cache=True,
    nogil=True,
    error_model="numpy",
    fastmath={"contract", "reassoc"},
)
def rotate(first: int, stop: int, members: Array, noise: Array) -> None:
    """`rotate` of numerics/ensemble/transform.py, in place on the members' anomalies, by Gram and Schmidt's method."""
    size, count, real = members.shape[1], members.shape[2], np.empty(0)
    columns, turn = _zeros(size - 1, size - 1, real), np.empty(-(-(size - 1) // LANES) * LANES)
    rows, turned = _zeros(len(columns), count, real), _zeros(len(turn), count, real)
    root, mean, common = np.sqrt(size), np.empty(count), np.empty(count)
    for b in range(first, stop):
        for i in range(size - 1):
            for k in range(size - 1):
                columns[k, i] = noise[b % len(noise), i, k]
        for k in range(size - 1):
            scale = 1 / np.sqrt(_dot(columns[k], columns[k]))
            for i in range(len(turn)):
                turn[i] = columns[k, i] = columns[k, i] * scale
            for later in range(k + 1, size - 1):
                share = 0.0
                for i in range(len(turn)):
                    share += turn[i] * columns[later, i]
                for i in range(len(turn)):
                    columns[later, i] -= share * turn[i]
        mean[:] = 0
        for m in range(size):
            for j in range(count):
                mean[j] += members[b, m, j] / size
        for m in range(size - 1):
            for j in range(count):
                rows[m, j] = members[b, m + 1, j] - mean[j] - (members[b, 0, j] - mean[j]) / (root + 1)
        _product(turned, columns, rows)
        common[:] = 0
        for m in range(size - 1):
            for j in range(count):
                common[j] += turned[m, j]
        for j in range(count):
            members[b, 0, j] = mean[j] - common[j] / root
        for m in range(size - 1):
            for j in range(count):
                members[b, m + 1, j] = mean[j] + turned[m, j] - common[j] / (size + root)


@_kernel(
    "R[:, :, ::1], R[:, :, ::1], R[:, :, ::1], R[:, ::1], R[::1], R[::1], R[:, :, ::1], R[:, ::1], "
    "I[::1], R[::1], R[:, ::1], R[:, ::1], R[:, ::1]"
)
def observed(
    mean: Array,
    X: Array,
    S: Array,
    d: Array,
    used: Array,
    running: Array,
    members: Array,
    y: Array,
    indices: Array,
    factor: Array,
    precision: Array,
    reach: Array,
    limits: Array,
) -> None:
    """Centre, inflate and observe. If there is a `running` factor, `AdaptiveInflation` follows the fixed one.

    `limits` holds the squares of its std, minimum and maximum, and `precision` the inverse std of the errors.
    """
    size, count, seen = members.shape[1], members.shape[2], len(indices)
    scale, spreads = np.empty(count, X.dtype), np.empty(count, X.dtype)
    for b in range(len(members)):
        mean[b], spreads[:], scale[:], used[b] = 0, 0, factor[b], factor[b]
        for m in range(size):
            for i in range(count):
                mean[b, 0, i] += members[b, m, i]
        for i in range(count):
            mean[b, 0, i] /= size
        for j in range(seen):
            d[b, j] = (y[b, j] - mean[b, 0, indices[j]]) * precision[b, j]
        if len(running):
            for m in range(size):
                for i in range(count):
                    spreads[i] += (members[b, m, i] - mean[b, 0, i]) ** 2
            spread = 0.0
            for j in range(seen):
                spread += spreads[indices[j]] * (precision[b, j] * factor[b]) ** 2 / (size - 1)
            weight, expected = limits[b, 0] * seen * spread, running[b] * spread + seen
            new = running[b] + weight * (_dot(d[b], d[b]) - expected) / (weight * spread + 2 * expected**2)
            running[b] = limits[b, 1] if new < limits[b, 1] else limits[b, 2] if new > limits[b, 2] else new
            for i in range(count):
                scale[i] *= 1 + (np.sqrt(running[b]) - 1) * reach[b, i]
            used[b] = _total(scale) / count
        root = X.dtype.type(1 / np.sqrt(size - 1))
        for m in range(size):
            for i in range(count):
                X[b, m, i] = (members[b, m, i] - mean[b, 0, i]) * scale[i]
            for j in range(seen):
                S[b, m, j] = X[b, m, indices[j]] * precision[b, j] * root


@_kernel("R[:, :, ::1], R[:, :, ::1], R[:, ::1], f4[:, :, ::1]")
def perturbed(out: Array, S: Array, d: Array, noise: Array) -> None:
    """The EnKF's innovations over the root of N - 1, with the `noise` centred."""
    size, count = S.shape[1], S.shape[2]
    shift, scale = np.empty(count, S.dtype), S.dtype.type(1 / np.sqrt(size - 1))
    for b in range(len(S)):
        shift[:] = 0
        for m in range(size):
            for j in range(count):
                shift[j] += noise[b, m, j]
        for j in range(count):
            shift[j] = d[b, j] - shift[j] / size
        for m in range(size):
            for j in range(count):
                out[b, m, j] = (shift[j] + noise[b, m, j]) * scale - S[b, m, j]
