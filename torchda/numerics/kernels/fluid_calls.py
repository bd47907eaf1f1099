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
class _KernelFunction:
    """A function of one tensor, with its gradient."""

    forward: Callable[[Tensor], tuple[Tensor, Tensor]]  # Gives the result, and what `adjoint` needs.
    adjoint: Callable[[Tensor, Tensor], Tensor]
    reference: Map  # For second derivatives, and under vmap.

    def __call__(self, x: Tensor) -> Tensor:
        return _Step.apply(x, self) if wants_gradient(x) else self.forward(x)[0]


class _Step(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, fused: _KernelFunction) -> Tensor:
        result, saved = fused.forward(x)
        ctx.fused = fused
        ctx.save_for_backward(x, saved)
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, None]:
        x, saved = ctx.saved_tensors
        if is_ordinary_backward(grad):
            return ctx.fused.adjoint(grad, saved), None
        return backward_by_autograd(ctx.fused.reference, [x], [True], grad)[0], None


def _to_array(x: Tensor, *shape: int) -> NDArray[Any]:
    return np.ascontiguousarray(x.numpy(force=True)).reshape(shape or x.shape)


def _map_states(
    kernel: Any, work: float, event: Sequence[int], states: Sequence[Tensor], *rest: Any
) -> Tensor:
    """Run a kernel on `states` reshaped to `(count, *event)`, and give its output in their shape."""
    arrays = [_to_array(x, -1, *event) for x in states]
    out = np.empty_like(arrays[0])
    calls.launch(kernel, len(out), work, out, *arrays, *rest)
    return torch.from_numpy(out.reshape(states[0].shape))


def _view_as_real(x: Tensor, *shape: int) -> NDArray[Any]:
    """Complex numbers as pairs of real ones along the last axis."""
    array = _to_array(x, *shape)
    return array.view(array.real.dtype)


def _repeat_for_pairs(parts: Sequence[Tensor]) -> NDArray[Any]:
    """Real factors `(len(parts), 2 * size)`, each repeated for the real and the imaginary part of a number."""
    return _to_array(torch.stack(list(parts)), len(parts), -1).repeat(2, 1)


class SQGKernels:
    """The kernels for one call of `SQG`, with its `weights` and the `side` of its finer grid."""

    def __init__(self, compiled: Any, weights: Any, side: int) -> None:
        self._compiled, self._weights, self._side, self._work = compiled, weights, side, 200 * side**2
        self._factors = _repeat_for_pairs([weights.own.imag, weights.mirrored.real, *weights.slopes.imag])
        places = _to_array(weights.places)
        edges = np.flatnonzero(np.diff(places, prepend=-2, append=-2) != 1)
        self._runs = (2 * np.stack([edges[:-1], places[edges[:-1]], np.diff(edges)], 1)).astype(np.uint64)
        # Only the runs are ever written to, so these can be used again.
        dtype = self._factors.dtype
        self._zeros = functools.cache(lambda *shape: np.zeros((*shape, 2 * side**2), dtype))

    def jacobian(self, reference: Map) -> Map:
        """A differentiable map from the temperature's spectrum to that of the Jacobian J(ψ, θ)."""

        def forward(z: Tensor) -> tuple[Tensor, Tensor]:
            spectrum, slopes = self._compute_jacobian(_view_as_real(z, -1, len(self._weights.places)))
            places = self._weights.places.expand(len(spectrum), -1)
            return spectrum.flatten(1).gather(1, places).view_as(z), slopes

        return _KernelFunction(forward, self._adjoint, reference)

    def advanced(self, z: Tensor, steps: int) -> Tensor:
        """A spectrum after RK4 steps, with no gradient."""
        weights, kernel = self._weights, self._compiled.sqg_stage
        rates = _repeat_for_pairs(
            [part.real.expand(z.shape[-2:]) for part in (weights.relaxation, weights.advection)]
        )
        terms = np.concatenate([_view_as_real(weights.heating, 1, -1), rates])
        damping, state = _repeat_for_pairs([weights.damping.real]), _view_as_real(z, -1, len(weights.places))
        for _ in range(steps):
            total, point = state.copy(), state.copy()
            for stage in ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0)):
                spectrum = _view_as_real(self._compute_jacobian(point)[0], len(state), -1)
                calls.launch(
                    kernel, len(state), self._work, total, point, state, spectrum, terms, self._runs, *stage
                )
            state = np.multiply(total, damping, out=total)
        return torch.from_numpy(state).view(z.dtype).view(z.shape)

    def _view_on_fine_grid(self, array: NDArray[Any]) -> Tensor:
        return torch.from_numpy(array).view(self._weights.own.dtype).unflatten(-1, (self._side, self._side))

    def _compute_jacobian(self, z: NDArray[Any]) -> tuple[Tensor, Tensor]:
        """The spectrum of the Jacobian J(ψ, θ) on the finer grid, and the slopes of ψ and θ there."""
        count, padded = len(z), self._zeros(len(z), 4)
        calls.launch(self._compiled.sqg_slopes, count, self._work, padded, z, self._factors, self._runs)
        slopes, product = (
            torch.fft.ifft2(self._view_on_fine_grid(padded), norm="forward"),
            np.empty_like(padded[:, 0]),
        )
        calls.launch(
            self._compiled.sqg_jacobian, count, self._work, product, _view_as_real(slopes, count, 4, -1)
        )
        return torch.fft.fft2(self._view_on_fine_grid(product)), slopes

    def _adjoint(self, grad: Tensor, slopes: Tensor) -> Tensor:
        compiled, count = self._compiled, len(slopes)
        real_slopes, padded = _view_as_real(slopes, count, 4, -1), self._view_on_fine_grid(self._zeros(count))
        padded.flatten(1).scatter_(1, self._weights.places.expand(count, -1), grad.reshape(count, -1))
        grad_product, grad_slopes = (
            _view_as_real(torch.fft.ifft2(padded, norm="forward"), count, -1),
            np.empty_like(real_slopes),
        )
        calls.launch(compiled.sqg_jacobian_adjoint, count, self._work, grad_slopes, grad_product, real_slopes)
        spectra, out = (
            _view_as_real(torch.fft.fft2(self._view_on_fine_grid(grad_slopes)), count, 4, -1),
            grad.new_empty(grad.shape),
        )
        arrays = _view_as_real(out, count, -1), spectra, self._factors, self._runs
        calls.launch(compiled.sqg_slopes_adjoint, count, self._work, *arrays)
        return out


def qg_loss(compiled: Any, inner: Tensor, advection: Tensor, reference: Map) -> Map:
    """A differentiable map from QG's spectrum to that of its drift and advection. `inner` is the sine transform."""
    matrix, side = _to_array(inner), len(inner)
    half = (side + 1) // 2
    sines = np.zeros((2, 2, half, half), matrix.dtype)
    sines[0, 0], sines[0, 1, : side // 2, : side // 2] = matrix[:half, ::2], matrix[: side // 2, 1::2]
    sines[1] = sines[0].swapaxes(1, 2)
    sines[1, :, :, side // 2 :] /= 2  # A middle point is its own mirror image, and so is counted twice.
    rest, event, work = (sines, _to_array(advection).flat[0]), (side, side), 4 * side**3
    return _KernelFunction(
        lambda z: (_map_states(compiled.qg_loss, work, event, [z], *rest), z),
        lambda grad, z: _map_states(compiled.qg_loss_adjoint, 1.5 * work, event, [grad, z], *rest),
        reference,
    )


def shallow_water(compiled: Any, numbers: Tensor, operators: Sequence[Tensor], reference: Map) -> Map:
    """The tendency of `ShallowWater` as a differentiable map. `numbers` holds f, g, H, A, r and ν."""
    *rest, stirring = (_to_array(part) for part in (numbers, *operators))
    stirring = stirring.reshape(3, -1)
    event, work = stirring.shape, 4 * stirring.size * (len(rest[1]) + len(rest[2]))
    return _KernelFunction(
        lambda x: (_map_states(compiled.shallow_water, work, event, [x], *rest, stirring), x),
        lambda grad, x: _map_states(compiled.shallow_water_adjoint, work, event, [grad, x], *rest),
        reference,
    )
