"""The square-root and rank histogram filters, which take in one observation at a time.

The rank histogram filter makes each observation's update in double precision.
"""

import math

import numpy as np

from torchda.numerics.kernels.compiled.building_blocks import (
    Array,
    compile_helper,
    compile_kernel,
    dot,
    sum_all,
)


@compile_kernel("I, I, R[:, :, ::1], I, I[::1], I[::1], I[::1], R[:, ::1]", fastmath={"contract"})
def serial(
    first: int, stop: int, rows: Array, size: int, starts: Array, stops: Array, near: Array, weights: Array
) -> None:
    """`update_serially` of numerics/ensemble/serial.py, in place. Without `starts`, nothing is localized."""
    members = rows.shape[2] - 1
    own, change = np.empty(members, rows.dtype), np.empty(members + 1, rows.dtype)
    for b in range(first, stop):
        for j in range(rows.shape[1] - size):
            for m in range(members):
                own[m] = rows[b, size + j, m]
            total = 1 + dot(own, own) / (members - 1)
            scale = -1 / ((members - 1) * total)
            for m in range(members):
                change[m] = own[m] * (scale / (1 + 1 / np.sqrt(total)))
            change[members] = rows[b, size + j, members] * scale
            for k in range(starts[j], stops[j]) if len(starts) else range(rows.shape[1]):
                index = near[k] if len(starts) else k
                if size <= index <= size + j:
                    continue  # Already taken in.
                row = rows[b, index]
                gain = dot(own, row)
                if len(starts):
                    gain *= weights[b % len(weights), k]
                for m in range(members + 1):
                    row[m] += gain * change[m]


@compile_helper
def _cdf(z: float) -> float:
    return math.erfc(z * -math.sqrt(0.5)) / 2


@compile_helper
def _probit(p: float) -> float:
    """The standard normal quantile, by formula 26.2.23 of Abramowitz and Stegun and two of Halley's steps."""
    tail = min(p, 1 - p)
    t = math.sqrt(-2 * math.log(tail))
    z = (2.515517 + t * (0.802853 + t * 0.010328)) / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308))) - t
    for _ in range(2):
        step = (_cdf(z) - tail) * math.sqrt(2 * math.pi) * math.exp(z * z / 2)
        z -= step / (1 + z * step / 2)
    return z if p < 0.5 else -z


@compile_helper
def _convert_score_to_value(z: float, members: Array, tails: Array, edge: float) -> float:
    """The value that has the normal score `z`, as in `RankHistogram.values`."""
    size = len(members)
    if abs(z) < -edge:
        place = _cdf(z) * (size + 1) - 1
        below = min(int(place), size - 2)
        return members[below] + min(max(place - below, 0.0), 1.0) * (members[below + 1] - members[below])
    tail, depth = tails[0 if z < 0 else 1], -abs(z)
    tail_fraction = _cdf(depth) * (size + 1)
    if tail[4] > 0:
        depth = _probit(tail[3] + tail_fraction * tail[4])
    x = members[0 if z < 0 else size - 1] + tail[1] * (edge - depth) + tail[2] * (1 - tail_fraction)
    return min(max(x, tails[0, 0]), tails[1, 0])


@compile_helper
def _rerank(x: Array, fact: Array, table: Array, before: Array, after: Array) -> None:
    """Write the normal scores of the sorted members `before` and `after` one observation.

    `x` holds the members between their two bounds, and `fact` the observation's value, std and bounds.
    """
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
    unit, k, total = sum_all(mass) / (2 * size + 2), 0, mass[0]
    for m in range(size):
        while k < size and total < twice[m] * unit:
            k += 1
            total += mass[k]
        before[m] = table[twice[m]]
        if x[k] == x[k + 1]:
            after[m] = table[twice[min(k, size - 1)]]
        else:
            after[m] = _probit((k + 1 - (total - twice[m] * unit) / mass[k]) / (size + 1))


@compile_kernel(
    "I, I, R[:, :, ::1], R[:, :, ::1], R[:, :, :, ::1], R[:, :, ::1], I[::1], I[::1], I[::1], R[:, ::1]"
)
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
                    _convert_score_to_value(
                        np.float64(rows[b, variables + j, m]), members[b, j], tails[b, j], table[2]
                    ),
                    m,
                )
                while k and x[k] > value:
                    x[k + 1], order[k] = x[k], order[k - 1]
                    k -= 1
                x[k + 1], order[k] = value, m
            _rerank(x, facts[b, j], table, before, after)
            mean, spread = sum_all(before) / size, 0.0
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
                gain = dot(own, row)
                if len(starts):
                    gain *= weights[b % len(weights), k]
                for m in range(size):
                    row[m] += gain * change[m]
