"""The parts of a fused cycle that come before its update: inflation, observation and perturbation."""

import numpy as np

from torchda.numerics.kernels.compiled.building_blocks import Array, compile_kernel, dot, sum_all


@compile_kernel(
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
    coverage: Array,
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
            new = running[b] + weight * (dot(d[b], d[b]) - expected) / (weight * spread + 2 * expected**2)
            running[b] = limits[b, 1] if new < limits[b, 1] else limits[b, 2] if new > limits[b, 2] else new
            for i in range(count):
                scale[i] *= 1 + (np.sqrt(running[b]) - 1) * coverage[b, i]
            used[b] = sum_all(scale) / count
        root = X.dtype.type(1 / np.sqrt(size - 1))
        for m in range(size):
            for i in range(count):
                X[b, m, i] = (members[b, m, i] - mean[b, 0, i]) * scale[i]
            for j in range(seen):
                S[b, m, j] = X[b, m, indices[j]] * precision[b, j] * root


@compile_kernel("R[:, :, ::1], R[:, :, ::1], R[:, ::1], f4[:, :, ::1]")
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
