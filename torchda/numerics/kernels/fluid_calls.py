"""Tensors in and out of the fluid models' kernels. Each function is given the torch path as its `reference`."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchda.numerics.autodiff.custom_backward import (
    backward_by_autograd,
    is_ordinary_backward,
    wants_gradient,
)
from torchda.numerics.kernels import calls

Map = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class _Fused:
    """A function of one tensor, with its gradient."""

    forward: Callable[[Tensor], tuple[Tensor, Tensor]]  # Gives the result, and what `adjoint` needs.
    adjoint: Callable[[Tensor, Tensor], Tensor]
    reference: Map  # For second derivatives, and under vmap.

    def __call__(self, x: Tensor) -> Tensor:
        return _Step.apply(x, self) if wants_gradient(x) else self.forward(x)[0]


class _Step(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, fused: _Fused) -> Tensor:
        result, kept = fused.forward(x)
        ctx.fused = fused
        ctx.save_for_backward(x, kept)
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, None]:
        x, kept = ctx.saved_tensors
        if is_ordinary_backward(grad):
            return ctx.fused.adjoint(grad, kept), None
        return backward_by_autograd(ctx.fused.reference, [x], [True], grad)[0], None


def _array(x: Tensor, *shape: int) -> NDArray[Any]:
    return np.ascontiguousarray(x.numpy(force=True)).reshape(shape or x.shape)


def _each(kernel: Any, work: float, event: Sequence[int], states: Sequence[Tensor], *rest: Any) -> Tensor:
    """What a kernel makes of states that it takes as `(count, *event)`, in their shape."""
    arrays = [_array(x, -1, *event) for x in states]
    out = np.empty_like(arrays[0])
    calls.launch(kernel, len(out), work, out, *arrays, *rest)
    return torch.from_numpy(out.reshape(states[0].shape))


def _values(x: Tensor, *shape: int) -> NDArray[Any]:
    """Complex numbers as pairs of real ones along the last axis."""
    array = _array(x, *shape)
    return array.view(array.real.dtype)


def _twice(parts: Sequence[Tensor]) -> NDArray[Any]:
    """Real factors on such pairs."""
    return _array(torch.stack(list(parts)), len(parts), -1).repeat(2, 1)


class SQGKernels:
    """The kernels for one call of `SQG`, with its `weights` and the `side` of its finer grid."""

    def __init__(self, compiled: Any, weights: Any, side: int) -> None:
        self._compiled, self._weights, self._side, self._work = compiled, weights, side, 200 * side**2
        self._factors = _twice([weights.own.imag, weights.mirrored.real, *weights.slopes.imag])
        places = _array(weights.places)
        edges = np.flatnonzero(np.diff(places, prepend=-2, append=-2) != 1)
        self._runs = (2 * np.stack([edges[:-1], places[edges[:-1]], np.diff(edges)], 1)).astype(np.uint64)
        # Only the runs are ever written to, so these can be used again.
        dtype = self._factors.dtype
        self._zeros = functools.cache(lambda *shape: np.zeros((*shape, 2 * side**2), dtype))

    def jacobian(self, reference: Map) -> Map:
        """From a spectrum to that of its Jacobian."""

        def forward(z: Tensor) -> tuple[Tensor, Tensor]:
            found, slopes = self._jacobian(_values(z, -1, len(self._weights.places)))
            places = self._weights.places.expand(len(found), -1)
            return found.flatten(1).gather(1, places).view_as(z), slopes

        return _Fused(forward, self._adjoint, reference)

    def advanced(self, z: Tensor, steps: int) -> Tensor:
        """A spectrum after RK4 steps, with no gradient."""
        weights, kernel = self._weights, self._compiled.sqg_stage
        rates = _twice([part.real.expand(z.shape[-2:]) for part in (weights.relaxation, weights.advection)])
        terms = np.concatenate([_values(weights.heating, 1, -1), rates])
        damping, state = _twice([weights.damping.real]), _values(z, -1, len(weights.places))
        for _ in range(steps):
            total, point = state.copy(), state.copy()
            for stage in ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0)):
                found = _values(self._jacobian(point)[0], len(state), -1)
                calls.launch(
                    kernel, len(state), self._work, total, point, state, found, terms, self._runs, *stage
                )
            state = np.multiply(total, damping, out=total)
        return torch.from_numpy(state).view(z.dtype).view(z.shape)

    def _grid(self, array: NDArray[Any]) -> Tensor:
        return torch.from_numpy(array).view(self._weights.own.dtype).unflatten(-1, (self._side, self._side))

    def _jacobian(self, z: NDArray[Any]) -> tuple[Tensor, Tensor]:
        """Its spectrum on the finer grid, and the slopes there."""
        count, padded = len(z), self._zeros(len(z), 4)
        calls.launch(self._compiled.sqg_slopes, count, self._work, padded, z, self._factors, self._runs)
        slopes, product = torch.fft.ifft2(self._grid(padded), norm="forward"), np.empty_like(padded[:, 0])
        calls.launch(self._compiled.sqg_jacobian, count, self._work, product, _values(slopes, count, 4, -1))
        return torch.fft.fft2(self._grid(product)), slopes

    def _adjoint(self, grad: Tensor, slopes: Tensor) -> Tensor:
        compiled, count = self._compiled, len(slopes)
        kept, padded = _values(slopes, count, 4, -1), self._grid(self._zeros(count))
        padded.flatten(1).scatter_(1, self._weights.places.expand(count, -1), grad.reshape(count, -1))
        pull, pulls = _values(torch.fft.ifft2(padded, norm="forward"), count, -1), np.empty_like(kept)
        calls.launch(compiled.sqg_jacobian_adjoint, count, self._work, pulls, pull, kept)
        spectra, out = _values(torch.fft.fft2(self._grid(pulls)), count, 4, -1), grad.new_empty(grad.shape)
        arrays = _values(out, count, -1), spectra, self._factors, self._runs
        calls.launch(compiled.sqg_slopes_adjoint, count, self._work, *arrays)
        return out


def qg_loss(compiled: Any, inner: Tensor, advection: Tensor, reference: Map) -> Map:
    """From a spectrum to that of its drift and advection. `inner` is the sine transform."""
    matrix, side = _array(inner), len(inner)
    half = (side + 1) // 2
    sines = np.zeros((2, 2, half, half), matrix.dtype)
    sines[0, 0], sines[0, 1, : side // 2, : side // 2] = matrix[:half, ::2], matrix[: side // 2, 1::2]
    sines[1] = sines[0].swapaxes(1, 2)
    sines[1, :, :, side // 2 :] /= 2  # A middle point is its own mirror image, and so is counted twice.
    rest, event, work = (sines, _array(advection).flat[0]), (side, side), 4 * side**3
    return _Fused(
        lambda z: (_each(compiled.qg_loss, work, event, [z], *rest), z),
        lambda grad, z: _each(compiled.qg_loss_adjoint, 1.5 * work, event, [grad, z], *rest),
        reference,
    )


def shallow_water(compiled: Any, numbers: Tensor, operators: Sequence[Tensor], reference: Map) -> Map:
    """The tendency."""
    *rest, stirring = (_array(part) for part in (numbers, *operators))
    stirring = stirring.reshape(3, -1)
    event, work = stirring.shape, 4 * stirring.size * (len(rest[1]) + len(rest[2]))
    return _Fused(
        lambda x: (_each(compiled.shallow_water, work, event, [x], *rest, stirring), x),
        lambda grad, x: _each(compiled.shallow_water_adjoint, work, event, [grad, x], *rest),
        reference,
    )
