"""The wind-driven double gyre, as a map over some time steps."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchda.localization.grid import Grid
from torchda.models.base import Model, require_state
from torchda.models.chunks import advance_in_chunks, choose_float64_device, choose_fluid_kernels
from torchda.numerics.kernels import fluid_calls
from torchda.runtime.cache import compute_cached
from torchda.settings import Setting, check_constant, check_integer, read_current


class _Weights(NamedTuple):
    """The sine transform, and what makes a step's change of the spectrum."""

    sines: Tensor  # (points, points - 2), zero on the coast.
    inner: Tensor  # Without those two rows. It is its own inverse.
    advection: Tensor
    inversion: Tensor
    friction: Tensor
    wind: Tensor


class QG(Model):
    r"""Sakov and Oke's (2008) quasi-geostrophic ocean in a closed basin. A map over `steps` steps of `dt`.

    The state is the stream function :math:`\psi` on the unit square, coast included, and has no dimension.

    .. math::
        \partial_t (\Delta\psi - F \psi) = -\partial_x \psi - \epsilon J(\psi, \Delta\psi)
        - A \Delta^3 \psi - 2\pi \sin 2\pi y

    On the coast :math:`\psi`, :math:`\Delta\psi` and :math:`\Delta^2\psi` are zero, whatever the state holds there.
    Differences are of second order, :math:`J` is Arakawa's (1966), the inversion is exact, and the steps are RK4.
    The geometry counts distance in cells.

    Args:
        points: Along each side, with both coasts.
        dt: The time step.
        steps: Per call.
        froude: :math:`F`, the inverse square of the deformation radius.
        rossby: :math:`\epsilon`.
        friction: :math:`A`. A coarser grid needs more.
    """

    def __init__(
        self,
        points: int = 129,
        *,
        dt: float = 1.25,
        steps: int = 4,
        froude: Setting = 1600.0,
        rossby: Setting = 1e-5,
        friction: Setting = 2e-12,
    ) -> None:
        points = check_integer("points", points, 4)
        axis = [index / (points - 1) for index in range(points)]
        grid = Grid((points, points), variables=["psi"], coordinates={"y": axis, "x": axis}, units="1")
        super().__init__(points**2, grid)
        self.points = points
        self.dt, self.steps = check_constant("dt", dt, "positive"), check_integer("steps", steps)
        self.register_setting("froude", froude, "non-negative")
        self.register_setting("rossby", rossby, "non-negative")
        self.register_setting("friction", friction, "non-negative")

    def forward(self, x: Tensor) -> Tensor:
        require_state(self, x)
        weights = compute_cached(
            self,
            (self.dt, x.dtype, x.device),
            lambda: _Weights(
                *(part.to(x).contiguous() for part in self._compute_weights(choose_float64_device(x)))
            ),
        )
        advection: Callable[[Tensor], Tensor] = partial(_compute_advection, weights)
        if (compiled := choose_fluid_kernels(self, x)) is not None:
            advection = fluid_calls.qg_loss(compiled, weights.inner, weights.advection, advection)
        return advance_in_chunks(self, partial(self._advance, weights, advection), x)

    def _advance(self, weights: _Weights, advection: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        def change(z: Tensor) -> Tensor:
            return weights.wind.addcmul(weights.friction, z).addcmul(weights.inversion, advection(z))

        z = weights.sines.T @ x.unflatten(-1, (self.points, self.points)) @ weights.sines
        for _ in range(self.steps):
            k1 = change(z)
            k2 = change(z.add(k1, alpha=0.5))
            k3 = change(z.add(k2, alpha=0.5))
            k4 = change(z + k3)
            z = z.add((k1 + k4).add(k2 + k3, alpha=2), alpha=1 / 6)
        return _to_grid(weights, z).flatten(-2)

    def _compute_weights(self, device: torch.device) -> _Weights:
        froude, rossby, friction = (
            read_current(setting).to(device, torch.float64)[..., None, None]
            for setting in (self.froude, self.rossby, self.friction)
        )
        cells = self.points - 1
        waves = torch.arange(1, cells, dtype=torch.float64, device=device)
        angles = math.pi / cells * waves
        inner = math.sqrt(2 / cells) * torch.sin(angles[:, None] * waves)
        curvature = -((2 * cells * torch.sin(angles / 2)) ** 2)
        laplacian = curvature[:, None] + curvature
        inversion = -self.dt / (laplacian - froude)
        curl = torch.outer(inner @ (2 * math.pi * torch.sin(2 * angles)), inner.sum(1))
        return _Weights(
            sines=pad(inner, (0, 0, 1, 1)),
            inner=inner,
            advection=rossby * cells**3 / 6,  # With the next, it divides the differences by their lengths.
            inversion=inversion * cells / 2,
            friction=inversion * friction * laplacian**3,
            wind=inversion * curl,
        )

    def _start(self, noise: Tensor) -> Tensor:
        """A state nearly at rest: weak noise, and zero on the coast."""
        inside = noise.unflatten(-1, (self.points, self.points))[..., 1:-1, 1:-1]
        return pad(inside / 100, (1, 1, 1, 1)).flatten(-2)


def _to_grid(weights: _Weights, z: Tensor) -> Tensor:
    """The field `(..., points, points)` of a sine spectrum `z`."""
    return weights.sines @ (z @ weights.sines.T)


def _dx(a: Tensor) -> Tensor:
    return a[..., 2:] - a[..., :-2]


def _dy(a: Tensor) -> Tensor:
    return a[..., 2:, :] - a[..., :-2, :]


def _compute_advection(weights: _Weights, z: Tensor) -> Tensor:
    """The spectrum of the drift and advection terms, from the spectrum `z` of the stream function."""
    psi = _to_grid(weights, z)
    around = psi[..., 2:, 1:-1] + psi[..., :-2, 1:-1] + psi[..., 1:-1, 2:] + psi[..., 1:-1, :-2]
    zeta = pad(around.sub(psi[..., 1:-1, 1:-1], alpha=4), (1, 1, 1, 1))
    psi_x, psi_y, zeta_x, zeta_y = _dx(psi), _dy(psi), _dx(zeta), _dy(zeta)
    eastward = (psi[..., 1:-1, :] * zeta_y).addcmul(zeta[..., 1:-1, :], psi_y, value=-1)
    northward = (zeta[..., 1:-1] * psi_x).addcmul(psi[..., 1:-1], zeta_x, value=-1)
    jacobian = (
        (_dx(eastward) + _dy(northward))
        .addcmul(psi_x[..., 1:-1, :], zeta_y[..., 1:-1])
        .addcmul(psi_y[..., 1:-1], zeta_x[..., 1:-1, :], value=-1)
    )
    return weights.inner @ (psi_x[..., 1:-1, :].addcmul(weights.advection, jacobian) @ weights.inner)
