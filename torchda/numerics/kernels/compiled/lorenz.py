"""RK4 steps of Lorenz-96, with their tangent and adjoint.

A row of `work` holds a state with two wrapped values at each end. The forward model rounds exactly as the torch path
does, so a chaotic truth is the same on both.
"""

from typing import Any

import numpy as np

from torchda.numerics.kernels.compiled.building_blocks import Array, compile_helper, compile_kernel, sum_all


@compile_helper
def _fill_halo(row: Array) -> None:
    """Copy the two values at each end of a state into the padding at its other end."""
    n = len(row) - 4
    row[0], row[1], row[n + 2], row[n + 3] = row[n], row[n + 1], row[2], row[3]


@compile_helper
def _take_rk4_step(x: Array, forcing: Any, dts: Array, work: Array, out: Array) -> None:
    """One step from `x` into `out`, leaving the four points at which the tendency was taken in `work`."""
    n = len(x)
    for i in range(n):
        work[0, i + 2] = x[i]
    for stage in range(4):
        z, rates, ahead, dt = work[stage], work[5 + stage], work[stage + 1], dts[stage]
        _fill_halo(z)
        for i in range(n):
            rates[i] = (z[i + 3] - z[i]) * z[i + 1] - z[i + 2] + forcing
        for i in range(n):
            ahead[i + 2] = x[i] + rates[i] * dt
    for i in range(n):
        middle = work[6, i] + work[7, i]
        work[4, i] = x[i] + (work[5, i] + work[8, i] + (middle + middle)) * dts[3]
    for i in range(n):
        out[i] = work[4, i]


@compile_kernel("I, I, R[:, :, ::1], R[:, ::1], R[::1], R[::1], I")
def lorenz96(first: int, stop: int, path: Array, x: Array, forcing: Array, dts: Array, steps: int) -> None:
    """Fill `path` `(cycles, M, n)` with the states after each cycle. `dts` is dt/2, dt/2, dt, dt/6."""
    work = np.empty((9, x.shape[1] + 4), x.dtype)
    for m in range(first, stop):
        for cycle in range(len(path)):
            for step in range(steps):
                start = path[cycle, m] if step else path[cycle - 1, m] if cycle else x[m]
                _take_rk4_step(start, forcing[m % len(forcing)], dts, work, path[cycle, m])


@compile_kernel("I, I, R[:, :, ::1], R[:, ::1], R[::1], R[::1], I", fastmath={"contract"})
def lorenz96_tangent(
    first: int, stop: int, v: Array, x: Array, forcing: Array, dts: Array, steps: int
) -> None:
    """Carry the perturbations `v` `(K, M, n)` of `x` through one cycle, in place."""
    n = x.shape[1]
    work, u, rates = np.empty((9, n + 4), x.dtype), np.empty(n + 4, x.dtype), np.empty((4, n), x.dtype)
    state = np.empty(n, x.dtype)
    for m in range(first, stop):
        for step in range(steps):
            _take_rk4_step(state if step else x[m], forcing[m % len(forcing)], dts, work, state)
            for k in range(len(v)):
                own = v[k, m]
                for i in range(n):
                    u[i + 2] = own[i]
                for stage in range(4):
                    z, rate, dt = work[stage], rates[stage], dts[stage]
                    _fill_halo(u)
                    for i in range(n):
                        rate[i] = (u[i + 3] - u[i]) * z[i + 1] + (z[i + 3] - z[i]) * u[i + 1] - u[i + 2]
                    for i in range(n):
                        u[i + 2] = own[i] + rate[i] * dt
                for i in range(n):
                    own[i] += (rates[0, i] + rates[3, i] + 2 * (rates[1, i] + rates[2, i])) * dts[3]


@compile_kernel(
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
                _take_rk4_step(start, forcing[m % len(forcing)], dts, work[step], state)
            for i in range(n):
                grad[i] += grad_path[cycle, m, i]
            for step in range(steps - 1, -1, -1):
                for stage in range(3, -1, -1):
                    z, later, own = work[step, stage], back[stage + 1], back[stage]
                    weight, dt = dts[3] + dts[3] if 0 < stage < 3 else dts[3], dts[stage]
                    for i in range(n):
                        a[i + 2] = weight * grad[i] + dt * later[i]
                    _fill_halo(a)
                    for i in range(n):
                        own[i] = (
                            a[i + 1] * z[i]
                            - a[i + 4] * z[i + 3]
                            + a[i + 3] * (z[i + 4] - z[i + 1])
                            - a[i + 2]
                        )
                    grad_forcing[m] += sum_all(a[2:-2])
                for i in range(n):
                    grad[i] += back[0, i] + back[1, i] + back[2, i] + back[3, i]
