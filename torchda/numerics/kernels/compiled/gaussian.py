"""The numba kernels of the Kalman filters and the IEnKS. Importing this module compiles or loads them."""

from typing import Any

import numpy as np
from numba import njit

Array = Any
_OPTIONS: dict[str, Any] = {
    "cache": True,
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc"},
}
_compile_helper = njit(**_OPTIONS)


def _compile_kernel(signature: str) -> Any:
    """Compile now, for both precisions. `R` in the signature is the real type."""
    return njit([signature.replace("R", real) for real in ("f8", "f4")], **_OPTIONS)


@_compile_helper
def _combine_rows(out: Array, weights: Array, rows: Array) -> None:
    """`weights @ rows`, passing over the zeros of which an observation operator mostly consists."""
    out[:] = 0
    for i in range(len(rows)):
        weight = weights[i]
        if weight != 0:
            for k in range(len(out)):
                out[k] += weight * rows[i, k]


@_compile_helper
def _dot(a: Array, b: Array) -> Any:
    total = a.dtype.type(0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@_compile_kernel("b1(R[:, ::1], R[:, :, ::1], R[::1], R[:, :, ::1], R[:, ::1], f8)")
def joseph(shift: Array, P: Array, density: Array, H: Array, d: Array, limit: float) -> bool:
    """Take in one observation of unit error after another, in place. False if a variance is beyond the `limit`."""
    size = P.shape[-1]
    cross, gain, rest = np.empty(size, P.dtype), np.empty(size, P.dtype), np.empty(size, P.dtype)
    for b in range(len(P)):
        own, rows = P[b], H[b % len(H)]
        for h in rows:
            _combine_rows(cross, h, own)
            if _dot(cross, h) > limit:
                return False
        for j, h in enumerate(rows):
            _combine_rows(cross, h, own)
            total, misfit = 1 + _dot(cross, h), d[b, j] - _dot(shift[b], h)
            if total <= 0:
                return False
            density[b] -= (misfit * misfit / total + np.log(total)) / 2
            # Joseph's form is Q + k (k - hᵀ Q), where Q is P less the outer product of `cross` and the gain k.
            for k in range(size):
                gain[k] = cross[k] / total
                shift[b, k] += gain[k] * misfit
            for i in range(size):
                weight = cross[i]
                for k in range(size):
                    own[i, k] -= weight * gain[k]
            _combine_rows(rest, h, own)
            for k in range(size):
                rest[k] = gain[k] - rest[k]
            for i in range(size):
                weight = gain[i]
                for k in range(size):
                    own[i, k] += weight * rest[k]
        for i in range(size):
            for k in range(i):
                own[i, k] = own[k, i] = (own[i, k] + own[k, i]) / 2
    return True


@_compile_kernel("void(R[:, :, ::1], R[:, ::1], R[:, :, ::1], R[:, ::1], R[:, ::1], R[:, :, ::1])")
def gauss_newton(gram: Array, pull: Array, predicted: Array, y: Array, scale: Array, mix: Array) -> None:
    """Write an IEnKS step's `S Sᵀ` to `gram` and `S d` to `pull`.

    `predicted` holds the predicted observations of the members, which were made with this `mix`, if any.
    """
    size, count = predicted.shape[1:]
    S, d, weights = np.empty((size, count), y.dtype), np.empty(count, y.dtype), np.empty(size, y.dtype)
    uniform = np.full(size, 1 / size, y.dtype)
    for b in range(len(predicted)):
        units, values = scale[b % len(scale)], y[b % len(y)]
        _combine_rows(d, uniform, predicted[b])
        for m in range(size):
            for j in range(count):
                S[m, j] = (predicted[b, m, j] - d[j]) * units[j] if units[j] else 0
        for j in range(count):
            d[j] = (values[j] - d[j]) * units[j] if units[j] else 0
        if len(mix):
            _combine_rows(weights, uniform, mix[b])
            weights -= uniform
            T = mix[b] - weights
            for m in range(size):  # Gauss–Jordan. A transform is positive definite, so it needs no pivots.
                for t in range(size):
                    if t != m:
                        ratio = T[t, m] / T[m, m]
                        for k in range(size):
                            T[t, k] -= ratio * T[m, k]
                        for j in range(count):
                            S[t, j] -= ratio * S[m, j]
            for m in range(size):
                for j in range(count):
                    S[m, j] /= T[m, m]
                    d[j] += weights[m] * S[m, j]
        for m in range(size):
            pull[b, m] = _dot(S[m], d) / np.sqrt(size - 1)
            for t in range(m + 1):
                gram[b, m, t] = gram[b, t, m] = _dot(S[m], S[t]) / (size - 1)
