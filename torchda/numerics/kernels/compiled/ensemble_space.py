"""The gain, the log density and the random rotation of `numerics/ensemble/transform.py`, for a small ensemble."""

import numpy as np
from numba import njit

from torchda.numerics.kernels.compiled.building_blocks import (
    LANES,
    Array,
    allocate_padded,
    compile_kernel,
    dot,
    multiply,
)


@compile_kernel("I, I, b1[::1], R[:, :, ::1], R[:, :, ::1], R[:, :, ::1], f8", fastmath={"contract"})
def gain_weights(
    first: int, stop: int, ill_conditioned: Array, out: Array, S: Array, D: Array, limit: float
) -> None:
    """Write D Sᵀ (I + S Sᵀ)⁻¹ to `out`, or set `ill_conditioned` if the trace of S Sᵀ reaches `limit`."""
    size, count, rows = S.shape[1], S.shape[2], D.shape[1]
    both, system = allocate_padded(count, size + rows, S), allocate_padded(size, size + rows, S)
    pivot = np.empty(system.shape[1], S.dtype)
    for b in range(first, stop):
        for j in range(count):
            for m in range(size):
                both[j, m] = S[b, m, j]
            for k in range(rows):
                both[j, size + k] = D[b, k, j]
        multiply(system, both, both)
        if not np.trace(system[:size, :size]) < limit:
            ill_conditioned[b] = True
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


@compile_kernel("I, I, b1[::1], R[::1], R[:, :, ::1], R[:, ::1], f8", fastmath={"contract"})
def log_density(
    first: int, stop: int, ill_conditioned: Array, out: Array, S: Array, d: Array, limit: float
) -> None:
    """Write log N(d; 0, I + SᵀS) without its constant to `out`, or mark it `ill_conditioned` as `gain_weights` does."""
    size, count = S.shape[1], S.shape[2]
    both, system = allocate_padded(count, size + 1, S), allocate_padded(size + 1, size + 1, S)
    pivot = np.empty(system.shape[1], S.dtype)
    for b in range(first, stop):
        for j in range(count):
            for m in range(size):
                both[j, m] = S[b, m, j]
            both[j, size] = d[b % len(d), j]
        multiply(system, both, both)
        if not np.trace(system[:size, :size]) < limit:
            ill_conditioned[b] = True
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
    columns, turn = allocate_padded(size - 1, size - 1, real), np.empty(-(-(size - 1) // LANES) * LANES)
    rows, turned = allocate_padded(len(columns), count, real), allocate_padded(len(turn), count, real)
    root, mean, common = np.sqrt(size), np.empty(count), np.empty(count)
    for b in range(first, stop):
        for i in range(size - 1):
            for k in range(size - 1):
                columns[k, i] = noise[b % len(noise), i, k]
        for k in range(size - 1):
            scale = 1 / np.sqrt(dot(columns[k], columns[k]))
            for i in range(len(turn)):
                turn[i] = columns[k, i] = columns[k, i] * scale
            for later in range(k + 1, size - 1):
                projection = 0.0
                for i in range(len(turn)):
                    projection += turn[i] * columns[later, i]
                for i in range(len(turn)):
                    columns[later, i] -= projection * turn[i]
        mean[:] = 0
        for m in range(size):
            for j in range(count):
                mean[j] += members[b, m, j] / size
        for m in range(size - 1):
            for j in range(count):
                rows[m, j] = members[b, m + 1, j] - mean[j] - (members[b, 0, j] - mean[j]) / (root + 1)
        multiply(turned, columns, rows)
        common[:] = 0
        for m in range(size - 1):
            for j in range(count):
                common[j] += turned[m, j]
        for j in range(count):
            members[b, 0, j] = mean[j] - common[j] / root
        for m in range(size - 1):
            for j in range(count):
                members[b, m + 1, j] = mean[j] + turned[m, j] - common[j] / (size + root)
