"""Tensors in and out of the kernels. A function here returns None where the torch path must do the work."""

import functools
import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchda.numerics.approximation.chebyshev import BOUNDS, tabulate_coefficients
from torchda.numerics.approximation.rational import MAX_TRACE, compute_poles
from torchda.numerics.autodiff.custom_backward import (
    backward_by_autograd,
    is_first_order,
    is_ordinary_backward,
)
from torchda.runtime import dispatch

# Arithmetic operations that pay for waking another thread.
_THREAD_WORK = 1e7
# Past this bound on the eigenvalues, one eigendecomposition is cheaper than the global series.
_GLOBAL_BOUND = 16
Array = NDArray[Any]


def _to_array(x: Tensor, *shape: int) -> NDArray[Any]:
    return np.ascontiguousarray((x.detach() if x.requires_grad else x).numpy()).reshape(shape)


def flatten_batch(x: Tensor, batch: Sequence[int], axes: int) -> NDArray[Any]:
    """`x` as a contiguous array with one batch axis before its last `axes`, of length 1 if `x` has no batch."""
    event = x.shape[x.ndim - axes :]
    return _to_array(
        x if x.ndim == axes or x.shape[: x.ndim - axes] == batch else x.expand(*batch, *event), -1, *event
    )


@functools.cache
def _get_thread_pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_name_prefix="torchda")  # Threads do not survive a fork: one per process.


def launch(kernel: Callable[..., None], items: int, work: float, *arguments: Any) -> None:
    """Run `kernel(first, stop, *arguments)` over all `items`, on several threads if the `work` per item pays."""
    threads = int(items * work / _THREAD_WORK)
    if threads <= 1 or (threads := min(threads, items, torch.get_num_threads())) <= 1:
        return kernel(0, items, *arguments)
    edges = [items * k // threads for k in range(threads + 1)]
    others = [
        _get_thread_pool(os.getpid()).submit(kernel, edges[k], edges[k + 1], *arguments)
        for k in range(1, threads)
    ]
    kernel(0, edges[1], *arguments)
    for other in others:
        other.result()


@functools.lru_cache(64)
def _list_stage_steps(dt: float, dtype: np.dtype[Any]) -> NDArray[Any]:
    return np.array([dt / 2, dt / 2, dt, dt / 6], dtype)


def _pack_lorenz96_arguments(x: Tensor, forcing: Tensor, dt: float, steps: int) -> tuple[Any, ...]:
    rows = _to_array(x, -1, x.shape[-1])
    return rows, flatten_batch(forcing, x.shape[:-1], 0), _list_stage_steps(dt, rows.dtype), steps


def _broadcast(x: Tensor, forcing: Tensor) -> Tensor:
    return x.expand(*np.broadcast_shapes(x.shape[:-1], forcing.shape), -1) if forcing.ndim else x


def lorenz96(
    x: Tensor,
    forcing: Tensor,
    dt: float,
    steps: int,
    cycles: int,
    reference: Callable[[Tensor, Tensor], Tensor],
) -> Tensor | None:
    """The states after each cycle of RK4 steps, `(cycles, ..., n)`. `reference` serves second derivatives."""
    compiled = dispatch.choose_kernel("model", x, differentiable=True)
    if compiled is None:
        return None
    x = _broadcast(x, forcing)
    if torch.is_grad_enabled() and (x.requires_grad or forcing.requires_grad):
        return _Lorenz96.apply(x, forcing, (compiled, dt, steps, cycles, reference))
    return _run_lorenz96(compiled, x, forcing, dt, steps, cycles)


def lorenz96_cycle(
    members: Tensor, forcing: Tensor, dt: float, steps: int
) -> Callable[[Tensor], Tensor] | None:
    """One cycle of any members like these `(..., N, n)`, which need no gradient."""
    compiled = dispatch.choose_kernel("model", members, forcing)
    if compiled is None:
        return None
    rows, *settings = _pack_lorenz96_arguments(
        members, forcing.unsqueeze(-1) if forcing.ndim else forcing, dt, steps
    )

    def cycle(x: Tensor) -> Tensor:
        path = np.empty((1, *rows.shape), rows.dtype)
        launch(
            compiled.lorenz96,
            len(rows),
            150 * rows.shape[1] * steps,
            path,
            _to_array(x, *rows.shape),
            *settings,
        )
        return torch.from_numpy(path.reshape(x.shape))

    return cycle


def _run_lorenz96(compiled: Any, x: Tensor, forcing: Tensor, dt: float, steps: int, cycles: int) -> Tensor:
    arguments = _pack_lorenz96_arguments(x, forcing, dt, steps)
    count, size = arguments[0].shape
    path = np.empty((cycles, *x.shape), arguments[0].dtype)
    launch(
        compiled.lorenz96, count, 150 * size * steps * cycles, path.reshape(cycles, count, size), *arguments
    )
    return torch.from_numpy(path)


class _Lorenz96(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, forcing: Tensor, options: tuple[Any, ...]) -> Tensor:
        path = _run_lorenz96(options[0], x, forcing, *options[1:4])
        ctx.options = options
        ctx.save_for_backward(x, forcing, path if len(path) > 1 else None)
        return path

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (x, forcing, path), reference = ctx.saved_tensors, ctx.options[-1]
        wanted = ctx.needs_input_grad
        if is_first_order() and torch.is_grad_enabled() and not wanted[1]:
            return _Adjoint.apply(grad, (x.detach(), forcing, path, ctx.options)), None, None
        if not is_ordinary_backward(grad):
            return backward_by_autograd(reference, (x, forcing), wanted, grad)
        grad_x, grad_forcing = _run_lorenz96_adjoint(grad, x, forcing, path, ctx.options)
        return grad_x, grad_forcing.sum_to_size(forcing.shape) if wanted[1] else None, None


def _run_lorenz96_adjoint(
    grad: Tensor, x: Tensor, forcing: Tensor, path: Tensor | None, options: tuple[Any, ...]
) -> tuple[Tensor, Tensor]:
    compiled, dt, steps, cycles, _ = options
    arguments = _pack_lorenz96_arguments(x, forcing, dt, steps)
    count, size = arguments[0].shape
    grad_x, grad_forcing = np.zeros_like(arguments[0]), np.zeros(count, arguments[0].dtype)
    arrays = (
        _to_array(grad, cycles, count, size),
        _to_array(grad if path is None else path, cycles, count, size),
    )
    launch(
        compiled.lorenz96_adjoint,
        count,
        400 * size * steps * cycles,
        grad_x,
        grad_forcing,
        *arrays,
        *arguments,
    )
    return torch.from_numpy(grad_x.reshape(x.shape)), torch.from_numpy(grad_forcing.reshape(x.shape[:-1]))


class _Adjoint(torch.autograd.Function):
    """The adjoint as a linear function, whose own adjoint is the tangent kernel."""

    @staticmethod
    def forward(ctx: Any, grad: Tensor, point: tuple[Any, ...]) -> Tensor:
        ctx.point = point
        return _run_lorenz96_adjoint(grad, *point)[0]

    @staticmethod
    def backward(ctx: Any, v: Tensor) -> tuple[Tensor, None]:
        x, forcing, path, (_, dt, steps, *_) = ctx.point
        moved: list[Any] = [v.unsqueeze(0)]
        for state in (x, *(() if path is None else path[:-1])):
            moved.append(lorenz96_tangent(state, moved[-1], forcing, dt, steps))
        return torch.cat(moved[1:]), None


def lorenz96_tangent(x: Tensor, v: Tensor, forcing: Tensor, dt: float, steps: int) -> Tensor | None:
    """The perturbations `v` `(K, ..., n)` of `x` `(..., n)` after one cycle."""
    compiled = dispatch.choose_kernel("model", x, v, forcing)
    if compiled is None:
        return None
    x = _broadcast(x, forcing)
    arguments = _pack_lorenz96_arguments(x, forcing, dt, steps)
    count, size = arguments[0].shape
    moved = np.empty((len(v), *x.shape), arguments[0].dtype)
    moved[...] = v.detach().numpy()
    launch(
        compiled.lorenz96_tangent,
        count,
        200 * size * steps * len(v),
        moved.reshape(-1, count, size),
        *arguments,
    )
    return torch.from_numpy(moved)


@functools.cache
def _tabulate_series(dtype: torch.dtype, limit: float) -> tuple[NDArray[Any], ...]:
    """The Chebyshev series as kernels take them: the eigenvalue bounds up to `limit`, coefficients, and lengths."""
    table, lengths = tabulate_coefficients(dtype)
    real = np.float64 if dtype == torch.float64 else np.float32
    return BOUNDS[BOUNDS <= limit].astype(real), np.ascontiguousarray(table, real), lengths.astype(np.int64)


@functools.lru_cache(256)
def _tabulate_cheap_series(dtype: torch.dtype, *sizes: int) -> tuple[NDArray[Any], ...]:
    """`_tabulate_series` with only the bounds whose series cost less than a tridiagonal reduction."""
    bounds, table, lengths = _tabulate_series(dtype, math.inf)
    return bounds[: sum(not dispatch.reduction_pays(terms, *sizes) for terms in lengths)], table, lengths


def local_transform(
    X: Tensor, S: Tensor, d: Tensor, groups: Sequence[tuple[Tensor, ...]], sites: int
) -> tuple[Tensor, Tensor | None] | None:
    """The analysis members less the forecast mean `(..., N, n)`, and any experiments too ill-conditioned for it."""
    compiled = dispatch.choose_kernel("tile_solver", X, S, d, groups[0][2])
    if compiled is None:
        return None
    batch = X.shape[:-2]
    if S.ndim != X.ndim:
        S, d = S.expand(*batch, -1, -1), d.expand(*batch, -1)
    arrays = flatten_batch(X, batch, 2), flatten_batch(S, batch, 2), flatten_batch(d, batch, 1)
    out, ill_conditioned = local_arrays(compiled, *arrays, tile_arrays(groups, batch), sites)
    centred = torch.from_numpy(out.reshape(X.shape))
    return centred, (torch.from_numpy(ill_conditioned.reshape(batch)) if ill_conditioned.any() else None)


def tile_arrays(groups: Sequence[tuple[Tensor, ...]], batch: Sequence[int]) -> list[tuple[Array, ...]]:
    """The targets, sources and weights of each group of tiles as arrays, with the batch flattened."""
    return [
        (targets.numpy(), sources.numpy(), flatten_batch(weights, batch, 3))
        for targets, sources, weights in groups
    ]


def local_arrays(
    compiled: Any, X: Array, S: Array, d: Array, groups: Sequence[tuple[Array, ...]], sites: int
) -> tuple[Array, Array]:
    """`local_transform` on arrays: its result `(B, N, n)`, and a mask `(B,)` of ill-conditioned experiments."""
    out, ill_conditioned, (size, count) = np.empty_like(X), np.zeros(len(X), bool), X.shape[1:]
    dtype = torch.float64 if X.itemsize == 8 else torch.float32
    for tiles in groups:
        (number, width), near = tiles[0].shape, tiles[1].shape[1]
        series = _tabulate_cheap_series(dtype, count // sites, size, near)
        arguments = ill_conditioned, out, X, S, d, *tiles, *series, sites, *compute_poles(), MAX_TRACE
        launch(compiled.local_transform, len(X) * number, 60 * size * width * near, *arguments)
    return out, ill_conditioned


def global_transform(S: Tensor, d: Tensor) -> Tensor | None:
    """The matrix `(..., N, N)` that takes the ETKF's anomalies to its increments."""
    compiled, size = dispatch.choose_kernel("ensemble_transform", S, d), S.shape[-2]
    if compiled is None:
        return None
    out = global_arrays(
        compiled, _to_array(S @ S.mT, -1, size, size), _to_array(S @ d.unsqueeze(-1), -1, size)
    )
    return None if out is None else torch.from_numpy(out.reshape(*S.shape[:-1], size))


def global_arrays(compiled: Any, gram: Array, projected: Array) -> Array | None:
    """`global_transform` on arrays, from `S Sᵀ` `(B, N, N)` and `S d` `(B, N)`. None if any is ill-conditioned."""
    out, ill_conditioned, size = np.empty_like(gram), np.zeros(len(gram), bool), gram.shape[-1]
    series = _tabulate_series(torch.float64 if gram.itemsize == 8 else torch.float32, _GLOBAL_BOUND)
    projected = projected * gram.dtype.type((size - 1) ** -0.5)
    launch(compiled.global_transform, len(out), 30 * size**3, ill_conditioned, out, gram, projected, *series)
    return None if ill_conditioned.any() else out


def gain_weights(S: Tensor, innovations: Tensor, limit: float) -> Tensor | None:
    """`compute_gain_weights` of numerics/ensemble/transform.py, for a small Gram matrix within `limit`."""
    compiled, (size, count) = dispatch.choose_kernel("ensemble_gain", S, innovations), S.shape[-2:]
    if compiled is None:
        return None
    out = gain_arrays(
        compiled, _to_array(S, -1, size, count), flatten_batch(innovations, S.shape[:-2], 2), limit
    )
    return None if out is None else torch.from_numpy(out.reshape(*S.shape[:-2], -1, size))


def gain_arrays(compiled: Any, S: Array, innovations: Array, limit: float) -> Any:
    """`gain_weights` on arrays: the weights `(B, K, N)`, or None if a Gram matrix is beyond `limit`."""
    size, count = S.shape[1:]
    out, ill_conditioned = np.empty((*innovations.shape[:2], size), S.dtype), np.zeros(len(S), bool)
    launch(
        compiled.gain_weights,
        len(S),
        8 * size * size * (size + count),
        ill_conditioned,
        out,
        S,
        innovations,
        limit,
    )
    return None if ill_conditioned.any() else out


def log_density(S: Tensor, d: Tensor, limit: float) -> Tensor | None:
    """`compute_log_density` of numerics/ensemble/transform.py, for a small Gram matrix within `limit`."""
    compiled = dispatch.choose_kernel("log_likelihood", S, d, applies=d.ndim < S.ndim)
    if compiled is None:
        return None
    size, count = S.shape[-2:]
    rows = _to_array(S, -1, size, count)
    out, ill_conditioned = np.empty(len(rows), rows.dtype), np.zeros(len(rows), bool)
    arguments = ill_conditioned, out, rows, flatten_batch(d, S.shape[:-2], 1), limit
    launch(compiled.log_density, len(out), 4 * size * size * (size + count), *arguments)
    return None if ill_conditioned.any() else torch.from_numpy(out.reshape(S.shape[:-2]))


def moments(members: Tensor) -> tuple[Tensor, Tensor] | None:
    """The mean and std of some ensembles, by NumPy: torch's idle threads would spin on the kernels' cores."""
    if dispatch.choose_kernel("moments", members) is None:
        return None
    values, size = _to_array(members, -1, *members.shape[-2:]), members.shape[-2]
    with np.errstate(all="ignore"):
        mean = np.einsum("bmi->bi", values) / size
        anomalies = values - mean[:, None]
        std = np.sqrt(np.einsum("bmi,bmi->bi", anomalies, anomalies) / (size - 1))
    batch = members.shape[:-2]
    return torch.from_numpy(mean).view(*batch, -1), torch.from_numpy(std).view(*batch, -1)


def rotate(anomalies: Tensor, noise: Tensor) -> Tensor | None:
    """`rotate` of numerics/ensemble/transform.py, for a small ensemble."""
    compiled = dispatch.choose_kernel("rotation", anomalies, noise, applies=noise.ndim <= anomalies.ndim)
    if compiled is None:
        return None
    size, count = anomalies.shape[-2:]
    out = _to_array(anomalies, -1, size, count).copy()
    rotate_arrays(compiled, out, flatten_batch(noise, anomalies.shape[:-2], 2))
    return torch.from_numpy(out.reshape(anomalies.shape))


def rotate_arrays(compiled: Any, members: Array, noise: Array) -> None:
    """`rotate` on arrays, in place on `members` `(B, N, n)`."""
    size, count = members.shape[1:]
    launch(
        compiled.rotate,
        len(members),
        8 * size * size * (size + count),
        members,
        noise.reshape(-1, size - 1, size - 1),
    )


def serial(rows: Tensor, size: int, support: Sequence[Tensor] | None) -> Tensor | None:
    """`update_serially` of numerics/ensemble/serial.py, in place on contiguous `rows`."""
    compiled = dispatch.choose_kernel("serial_update", rows, *(support or ()))
    if compiled is None:
        return None
    serial_arrays(
        compiled, _to_array(rows, -1, *rows.shape[-2:]), size, support_arrays(support, rows.shape[:-2], rows)
    )
    return rows


def support_arrays(support: Sequence[Tensor] | None, batch: Sequence[int], like: Tensor) -> list[Array]:
    """The four fields of a `SerialSupport` as arrays, which are empty if there is no localization."""
    if support is None:
        return [*[np.empty(0, np.int64)] * 3, like.new_empty(1, 0).numpy()]
    return [*(part.numpy() for part in support[:3]), flatten_batch(support[3], batch, 1)]


def serial_arrays(compiled: Any, rows: Array, size: int, support: Sequence[Array]) -> None:
    """`serial` on arrays, in place on `rows` `(B, size + p, N + 1)`."""
    pairs = len(support[2]) if len(support[0]) else (rows.shape[1] - size) * rows.shape[1]
    launch(compiled.serial, len(rows), 16 * pairs * rows.shape[2], rows, size, *support)


def rank_serial(
    rows: Tensor, members: Tensor, tails: Tensor, observations: Tensor, support: Sequence[Tensor] | None
) -> Tensor | None:
    """`update_by_ranks`, in place on contiguous `rows`."""
    compiled = dispatch.choose_kernel("serial_update", rows, members, tails, observations, *(support or ()))
    if compiled is None:
        return None
    array, (local, pairs) = (
        _to_array(rows, -1, *rows.shape[-2:]),
        _pack_support(rows, members.shape[-2], support),
    )
    observed = (
        flatten_batch(part.expand(*rows.shape[:-2], *part.shape[-axes:]), rows.shape[:-2], axes)
        for part, axes in ((members, 2), (tails, 3), (observations, 2))
    )
    launch(compiled.rank_serial, len(array), 32 * pairs * rows.shape[-1], array, *observed, *local)
    return rows


def _pack_support(
    rows: Tensor, count: int, support: Sequence[Tensor] | None
) -> tuple[list[NDArray[Any]], int]:
    """A serial kernel's arguments for the localization, and how many rows its `count` observations update."""
    if support is None:
        return [np.empty(0, np.int64)] * 3 + [rows.new_empty(1, 0).numpy()], count * rows.shape[-2]
    return [*(part.numpy() for part in support[:3]), flatten_batch(support[3], rows.shape[:-2], 1)], len(
        support[2]
    )
