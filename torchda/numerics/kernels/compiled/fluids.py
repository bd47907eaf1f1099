"""The numba kernels of the fluid models, and their adjoints. Importing this module compiles or loads them.

Each kernel works on the states `first` to `stop`. None rounds as the torch path does.
"""

import re
from typing import Any

import numpy as np
from numba import njit

Array = Any
_compile_helper = njit(error_model="numpy", fastmath={"contract"})


def _compile_kernel(arguments: str) -> Any:
    """Compile now, for both precisions. `R` is the real type, `U` an index, and a digit counts an array's axes."""
    listed = re.sub(r"\d", lambda axes: f"[{':,' * (int(axes[0]) - 1)}::1]", arguments.replace(" ", ", "))
    signatures = [f"void(i8, i8, {listed})".replace("R", real).replace("U", "u8") for real in ("f8", "f4")]
    return njit(signatures, cache=True, nogil=True, error_model="numpy", fastmath={"contract"})


# SQG. A spectrum is flat, with its mean in the middle and each real part before its imaginary one. Each of the
# `runs` is a stretch of it that is unbroken on the finer grid too: where it starts in each, and its length.
# The `factors` are the real or imaginary parts of `own`, `mirrored` and the `slopes`. The transforms are torch's.


@_compile_kernel("R3 R2 R2 U2")
def sqg_slopes(first: int, stop: int, out: Array, z: Array, factors: Array, runs: Array) -> None:
    """The spectra of the slopes in x and y of the stream function, then of the temperature. `out` starts as 0."""
    size, own, mirrored = z.shape[1], factors[0], factors[1]
    stream, turned = np.empty(size, z.dtype), np.empty(size, z.dtype)  # Both times the imaginary unit.
    for m in range(first, stop):
        theta = z[m]
        for i in range(size // 2):
            turned[2 * i], turned[2 * i + 1] = -theta[2 * i + 1], theta[2 * i]
        for i in range(size):
            stream[i] = mirrored[i] * theta[np.uintp(size - 1 - i)] - own[i] * theta[i]
        for k in range(4):
            slope, waves, spectrum = out[m, k], factors[2 + k % 2], stream if k < 2 else turned
            for run in range(len(runs)):
                start, place = runs[run, 0], runs[run, 1]
                for j in range(runs[run, 2]):
                    slope[place + j] = waves[start + j] * spectrum[start + j]


@_compile_kernel("R2 R3 R2 U2")
def sqg_slopes_adjoint(first: int, stop: int, out: Array, g: Array, factors: Array, runs: Array) -> None:
    """The adjoint of `sqg_slopes`: write the spectrum's gradient to `out`, from that of the slopes, `g`."""
    size, own, mirrored = out.shape[1], factors[0], factors[1]
    stream, turned = np.empty(size, g.dtype), np.empty(size, g.dtype)
    for m in range(first, stop):
        for k in (0, 2):
            by_x, by_y, spectrum = g[m, k], g[m, k + 1], turned if k else stream
            for run in range(len(runs)):
                start, place = runs[run, 0], runs[run, 1]
                for j in range(runs[run, 2]):
                    spectrum[start + j] = (
                        factors[2, start + j] * by_x[place + j] + factors[3, start + j] * by_y[place + j]
                    )
        theta = out[m]
        for i in range(size // 2):
            theta[2 * i], theta[2 * i + 1] = turned[2 * i + 1], -turned[2 * i]
        for i in range(size):
            opposite = np.uintp(size - 1 - i)
            theta[i] += mirrored[opposite] * stream[opposite] - own[i] * stream[i]


@_compile_kernel("R2 R2 R2 R2 R2 U2 R R")
def sqg_stage(
    first: int,
    stop: int,
    total: Array,
    point: Array,
    z: Array,
    jacobian: Array,
    terms: Array,
    runs: Array,
    weight: Any,
    ahead: Any,
) -> None:
    """One RK4 stage. Add the change at `point`, weighted by `weight`, to `total`.

    Then move `point` to `z` plus `ahead` times that change.
    """
    heating, relaxation, advection = terms[0], terms[1], terms[2]
    change = np.empty(z.shape[1], z.dtype)
    for m in range(first, stop):
        found, here, summed, origin = jacobian[m], point[m], total[m], z[m]
        for run in range(len(runs)):
            start, place = runs[run, 0], runs[run, 1]
            for j in range(runs[run, 2]):
                change[start + j] = advection[start + j] * found[place + j]
        for i in range(len(change)):
            rate = change[i] + heating[i] + relaxation[i] * here[i]
            summed[i] += weight * rate
            here[i] = origin[i] + ahead * rate


@_compile_kernel("R2 R3")
def sqg_jacobian(first: int, stop: int, out: Array, slopes: Array) -> None:
    """The Jacobian ψ_x θ_y - ψ_y θ_x at each point of the finer grid, from the four `slopes`."""
    for m in range(first, stop):
        for i in range(out.shape[1]):
            out[m, i] = slopes[m, 0, i] * slopes[m, 3, i] - slopes[m, 1, i] * slopes[m, 2, i]


@_compile_kernel("R3 R2 R3")
def sqg_jacobian_adjoint(first: int, stop: int, out: Array, g: Array, slopes: Array) -> None:
    """The adjoint of `sqg_jacobian`: write the gradients of the four slopes to `out`."""
    for m in range(first, stop):
        for k in range(4):
            sign = g.dtype.type(1 if k in (0, 3) else -1)
            for i in range(g.shape[1]):
                out[m, k, i] = sign * g[m, i] * slopes[m, 3 - k, i]


# QG. A sine is even or odd about the middle of the basin, so four transforms of a quarter make that of a
# field, in half the arithmetic. `sines` is (parity, half the points, waves of that parity).


@_compile_helper
def _transform_quarters(work: Array, sines: Array) -> None:
    """Apply the sine transform of each pair of parities to the first four matrices of `work`, in place."""
    for a in range(2):
        for b in range(2):
            np.dot(work[2 * a + b], sines[b].T, work[4])
            np.dot(sines[a], work[4], work[2 * a + b])


@_compile_helper
def _to_field(field: Array, z: Array, sines: Array, work: Array) -> None:
    """The field of a spectrum. The coast is left as it is."""
    n = len(z)
    for i in range(n):
        row, even, odd = z[i], work[2 * (i % 2), i // 2], work[2 * (i % 2) + 1, i // 2]
        for j in range(n // 2):
            even[j], odd[j] = row[2 * j], row[2 * j + 1]
        if n % 2:
            even[n // 2] = row[n - 1]
    _transform_quarters(work, sines)
    half = work.shape[1]
    for i in range(half):
        for side in range(2):
            row, sign = field[n - i if side else i + 1], z.dtype.type(1 - 2 * side)
            for j in range(half):
                row[j + 1] = work[0, i, j] + work[1, i, j] + sign * (work[2, i, j] + work[3, i, j])
            for j in range(half):
                row[np.uintp(n - j)] = work[0, i, j] - work[1, i, j] + sign * (work[2, i, j] - work[3, i, j])


@_compile_helper
def _to_spectrum(z: Array, field: Array, sines: Array, work: Array) -> None:
    """The inverse and adjoint of `_to_field`, given the transposed `sines`, with those of a middle point halved."""
    n, half = len(z), work.shape[1]
    for i in range(half):
        near, far = field[i + 1], field[n - i]
        for k in range(4):
            down, across, row = z.dtype.type(1 - 2 * (k // 2)), z.dtype.type(1 - 2 * (k % 2)), work[k, i]
            for j in range(half):
                back = np.uintp(n - j)
                row[j] = near[j + 1] + down * far[j + 1] + across * (near[back] + down * far[back])
    _transform_quarters(work, sines)
    for i in range(n):
        row, even, odd = z[i], work[2 * (i % 2), i // 2], work[2 * (i % 2) + 1, i // 2]
        for j in range(n // 2):
            row[2 * j], row[2 * j + 1] = even[j], odd[j]
        if n % 2:
            row[n - 1] = even[n // 2]


@_compile_helper
def _apply_laplacian(out: Array, a: Array) -> None:
    four = a.dtype.type(4)
    for i in range(len(a) - 2):
        south, here, north, row = a[i], a[i + 1], a[i + 2], out[i + 1]
        for j in range(len(a) - 2):
            row[j + 1] = north[j + 1] + south[j + 1] + here[j + 2] + here[j] - four * here[j + 1]


@_compile_helper
def _compute_arakawa_jacobian(out: Array, a: Array, b: Array, scale: Any, drift: Any) -> None:
    """`scale` times the sum of the three Jacobians, plus `drift` times the difference of `a` in x."""
    for i in range(len(a) - 2):
        a0, a1, a2, b0, b1, b2, row = a[i], a[i + 1], a[i + 2], b[i], b[i + 1], b[i + 2], out[i + 1]
        for j in range(len(a) - 2):
            east, west, north, south = b1[j + 2], b1[j], b2[j + 1], b0[j + 1]
            jacobian = (
                a1[j + 2] * (north - south + b2[j + 2] - b0[j + 2])
                - a1[j] * (north - south + b2[j] - b0[j])
                - a2[j + 1] * (east - west + b2[j + 2] - b2[j])
                + a0[j + 1] * (east - west + b0[j + 2] - b0[j])
                + a2[j + 2] * (north - east)
                + a2[j] * (west - north)
                + a0[j + 2] * (east - south)
                + a0[j] * (south - west)
            )
            row[j + 1] = scale * jacobian + drift * (a1[j + 2] - a1[j])


@_compile_kernel("R3 R3 R4 R")
def qg_loss(first: int, stop: int, out: Array, z: Array, sines: Array, advection: Any) -> None:
    """The spectrum of the drift and the advection. `sines` holds the transforms to a field, then those from it."""
    n, half = z.shape[1] + 2, sines.shape[2]
    fields, work = np.zeros((3, n, n), z.dtype), np.zeros((2, 5, half, half), z.dtype)
    psi, zeta, loss = fields[0], fields[1], fields[2]
    for m in range(first, stop):
        work[0, :, -1], work[0, :, :, -1] = 0, 0  # Where a parity has one wave fewer, no NaN may linger.
        _to_field(psi, z[m], sines[0], work[0])
        _apply_laplacian(zeta, psi)
        _compute_arakawa_jacobian(loss, psi, zeta, advection, z.dtype.type(1))
        _to_spectrum(out[m], loss, sines[1], work[1])


@_compile_kernel("R3 R3 R3 R4 R")
def qg_loss_adjoint(
    first: int, stop: int, out: Array, g: Array, z: Array, sines: Array, advection: Any
) -> None:
    """The adjoint of `qg_loss` at `z`, applied to `g`.

    Arakawa's Jacobian is its own adjoint: the sum of c J(a, b) is the same for each rotation of the three.
    """
    n, half = z.shape[1] + 2, sines.shape[2]
    fields, work = np.zeros((5, n, n), z.dtype), np.zeros((2, 5, half, half), z.dtype)
    psi, zeta, pull, direct, curved = fields[0], fields[1], fields[2], fields[3], fields[4]
    for m in range(first, stop):
        work[0, :, -1], work[0, :, :, -1] = 0, 0
        _to_field(psi, z[m], sines[0], work[0])
        _to_field(pull, g[m], sines[0], work[0])
        _apply_laplacian(zeta, psi)
        _compute_arakawa_jacobian(direct, pull, zeta, -advection, z.dtype.type(-1))
        _compute_arakawa_jacobian(zeta, pull, psi, advection, z.dtype.type(0))
        _apply_laplacian(curved, zeta)
        for i in range(n):
            for j in range(n):
                direct[i, j] += curved[i, j]
        _to_spectrum(out[m], direct, sines[1], work[1])


# Shallow water. A state is (3, sites), and `numbers` is f, g, H, A, r and nu.


@_compile_helper
def _multiply_along_axes(out: Array, a: Array, b: Array, along_x: Array, along_y: Array) -> None:
    """One matrix on each field of `a` along x, into `out[0]`, and one on those of `b` along y, into `out[1]`."""
    ny, nx = len(along_y), len(along_x)
    np.dot(a.reshape(-1, nx), along_x, out[0].reshape(-1, nx))
    fields, results = b.reshape(-1, ny, nx), out[1].reshape(-1, ny, nx)
    for k in range(len(b)):
        np.dot(along_y, fields[k], results[k])


@_compile_kernel("R3 R3 R1 R2 R2 R2 R2 R2")
def shallow_water(
    first: int,
    stop: int,
    out: Array,
    x: Array,
    numbers: Array,
    dx: Array,
    dy: Array,
    smooth_x: Array,
    smooth_y: Array,
    stirring: Array,
) -> None:
    """Write the tendency of the states `x` `(M, 3, sites)` to `out`."""
    coriolis, gravity, depth, forcing, drag, viscosity = numbers
    sites, half = x.shape[2], x.dtype.type(0.5)
    work = np.empty((3, 2, 3, sites), x.dtype)
    a, b, slopes, rough = work[0, 0], work[0, 1], work[1], work[2]
    for m in range(first, stop):
        h, u, v, rates = x[m, 0], x[m, 1], x[m, 2], out[m]
        for i in range(sites):
            a[0, i], a[2, i] = (h[i] + depth) * u[i], v[i]
        for i in range(sites):
            b[0, i], b[1, i] = (h[i] + depth) * v[i], u[i]
        for i in range(sites):
            a[1, i] = b[2, i] = gravity * h[i] + half * (u[i] * u[i] + v[i] * v[i])
        _multiply_along_axes(slopes, a, b, dx, dy)
        _multiply_along_axes(rough, x[m], x[m], smooth_x, smooth_y)
        for i in range(sites):
            rates[0, i] = -slopes[0, 0, i] - slopes[1, 0, i]
        for i in range(sites):
            rates[1, i] = (
                (slopes[0, 2, i] - slopes[1, 1, i] + coriolis) * v[i] - slopes[0, 1, i] - drag * u[i]
            )
        for i in range(sites):
            rates[2, i] = (
                (slopes[1, 1, i] - slopes[0, 2, i] - coriolis) * u[i] - slopes[1, 2, i] - drag * v[i]
            )
        for k in range(3):
            for i in range(sites):
                rates[k, i] += forcing * stirring[k, i] - viscosity * (rough[0, k, i] + rough[1, k, i])


@_compile_kernel("R3 R3 R3 R1 R2 R2 R2 R2")
def shallow_water_adjoint(
    first: int,
    stop: int,
    out: Array,
    g: Array,
    x: Array,
    numbers: Array,
    dx: Array,
    dy: Array,
    smooth_x: Array,
    smooth_y: Array,
) -> None:
    """The adjoint of `shallow_water` at `x`, applied to `g`.

    It uses that the derivatives are antisymmetric, and that the smoothing is symmetric.
    """
    coriolis, gravity, depth, _, drag, viscosity = numbers
    sites = x.shape[2]
    work, rough = np.empty((2, 2, 4, sites), x.dtype), np.empty((2, 3, sites), x.dtype)
    a, b, slopes, by_x, by_y = work[0, 0], work[0, 1], work[1], work[1, 0], work[1, 1]
    for m in range(first, stop):
        h, u, v, gh, gu, gv, back = x[m, 0], x[m, 1], x[m, 2], g[m, 0], g[m, 1], g[m, 2], out[m]
        for i in range(sites):
            a[0, i], a[1, i], a[2, i] = gh[i], gu[i], v[i]
        for i in range(sites):
            b[0, i], b[1, i], b[2, i] = gh[i], gv[i], u[i]
        for i in range(sites):
            a[3, i] = b[3, i] = gu[i] * v[i] - gv[i] * u[i]
        _multiply_along_axes(slopes, a, b, dx, dy)
        _multiply_along_axes(rough, g[m], g[m], smooth_x, smooth_y)
        head, spin = a[0], a[1]
        for i in range(sites):
            head[i], spin[i] = by_x[1, i] + by_y[1, i], by_x[2, i] - by_y[2, i] + coriolis
        for i in range(sites):
            back[0, i] = by_x[0, i] * u[i] + by_y[0, i] * v[i] + gravity * head[i]
        for i in range(sites):
            carried = by_x[0, i] * (h[i] + depth) + head[i] * u[i]
            back[1, i] = carried - spin[i] * gv[i] - drag * gu[i] + by_y[3, i]
        for i in range(sites):
            carried = by_y[0, i] * (h[i] + depth) + head[i] * v[i]
            back[2, i] = carried + spin[i] * gu[i] - drag * gv[i] - by_x[3, i]
        for k in range(3):
            for i in range(sites):
                back[k, i] -= viscosity * (rough[0, k, i] + rough[1, k, i])
