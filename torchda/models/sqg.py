"""Surface quasi-geostrophic turbulence between two lids, as a map over some time steps."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchda.errors import InputError
from torchda.localization.grid import Grid
from torchda.models.base import Model, require_state
from torchda.models.chunks import advance_in_chunks, choose_float64_device, choose_fluid_kernels
from torchda.numerics.kernels.fluid_calls import SQGKernels
from torchda.runtime.cache import compute_cached
from torchda.settings import Setting, check_constant, check_integer, read_current

_BUOYANCY_PER_KELVIN = 9.8 / 300  # Gravity over the reference temperature.


class _Weights(NamedTuple):
    """Complex factors on a spectrum whose waves run from `-points / 2` to `points / 2` along each axis."""

    fold: Tensor  # (points, points + 1): the first and last of these waves look alike on the state's grid.
    share: Tensor  # The fraction of the state's wave that goes to each of them.
    own: (
        Tensor  # The stream function is `own` times the spectrum plus `mirrored` times that of the conjugate.
    )
    mirrored: Tensor
    slopes: Tensor  # The derivatives in x and in y.
    advection: Tensor  # These three give the change over one step.
    relaxation: Tensor
    heating: Tensor
    damping: Tensor
    places: Tensor  # The indices of the waves in the flat spectrum of the finer grid.


class SQG(Model):
    r"""Whitaker's turbulence in the Eady model (Tulloch and Smith 2009). A map over `steps` steps of `dt`.

    The state is the potential temperature :math:`\theta` in kelvin on a doubly periodic square, at the `surface`
    and then at the `lid`. On each,

    .. math:: \partial_t \theta = -c \, J(\psi, \theta) + (\theta_{eq} - \theta) / \tau

    For a wave :math:`k`, with :math:`\mu = |k| N H / f` and :math:`b = g \theta / (300\,\mathrm{K})`,

    .. math::
        \psi_0 = \frac{1}{N |k|} \left(\frac{b_1}{\sinh\mu} - \frac{b_0}{\tanh\mu}\right), \quad
        \psi_1 = \frac{1}{N |k|} \left(\frac{b_1}{\tanh\mu} - \frac{b_0}{\sinh\mu}\right)

    :math:`\theta_{eq}` is the longest cosine in :math:`y`. Its wind is opposite on the two levels, and differs
    between them by at most :math:`U`. Derivatives are spectral, and products are made on a grid that is finer by
    half. Each RK4 step is followed by a damping of eighth order. The wave of two points in :math:`x` is damped but
    not advected. Settings are in SI units; the geometry counts distance in cells.

    Args:
        points: Along each side, an even number.
        dt: The time step. It must shrink with the cells.
        steps: Per call; by default they make six hours. The state stays a spectrum between them.
        length: Of a side.
        advection: :math:`c`. The textbook equations have 1. The sqgturb code has 2.25, from the scaling of its
            transforms, and the scores obtained with it need that value.
        wind: :math:`U`.
        coriolis: :math:`f`.
        buoyancy_frequency: :math:`N`.
        height: :math:`H`, of the lid.
        relaxation_time: :math:`\tau`.
        diffusion_time: In which the damping shrinks a wave of two points by a factor :math:`e`.
    """

    def __init__(
        self,
        points: int = 64,
        *,
        dt: float = 900.0,
        steps: int = 24,
        length: float = 2e7,
        advection: Setting = 2.25,
        wind: Setting = 20.0,
        coriolis: Setting = 1e-4,
        buoyancy_frequency: Setting = 1e-2,
        height: Setting = 1e4,
        relaxation_time: Setting = 864000.0,
        diffusion_time: Setting = 43200.0,
    ) -> None:
        points, length = check_integer("points", points, 4), check_constant("length", length, "positive")
        if points % 2:
            raise InputError(f"points={points} is not valid: give an even number, such as 64")
        km = [index * length / points / 1000 for index in range(points)]
        grid = Grid(
            (points, points),
            periodic=True,
            variables=["surface", "lid"],
            coordinates={"y": km, "x": km},
            units="K",
        )
        super().__init__(2 * points**2, grid)
        self.points, self.length = points, length
        self.dt, self.steps = check_constant("dt", dt, "positive"), check_integer("steps", steps)
        self.register_setting("advection", advection)
        self.register_setting("wind", wind)
        self.register_setting("coriolis", coriolis, "positive")
        self.register_setting("buoyancy_frequency", buoyancy_frequency, "positive")
        self.register_setting("height", height, "positive")
        self.register_setting("relaxation_time", relaxation_time, "positive")
        self.register_setting("diffusion_time", diffusion_time, "positive")

    @property
    def _fine_points(self) -> int:
        """The points along each side of the finer grid, on which products are made without aliasing."""
        return 3 * self.points // 2

    def forward(self, x: Tensor) -> Tensor:
        require_state(self, x)
        kind = torch.promote_types(x.dtype, torch.complex64)
        weights = compute_cached(
            self,
            (self.dt, self.length, kind, x.device),
            lambda: _Weights(
                *(
                    part.to(x.device, part.dtype if part.dtype == torch.int64 else kind)
                    for part in self._compute_weights(choose_float64_device(x))
                )
            ),
        )
        compiled = choose_fluid_kernels(self, x)
        kernels = None if compiled is None else SQGKernels(compiled, weights, self._fine_points)
        return advance_in_chunks(self, partial(self._advance, weights, kernels), x)

    def _advance(self, weights: _Weights, kernels: SQGKernels | None, x: Tensor) -> Tensor:
        # The two levels are the real and imaginary parts of one field, so each transform serves both.
        field = torch.complex(*x.unflatten(-1, (2, self.points, self.points)).unbind(-3))
        z = weights.share * (weights.fold.T @ torch.fft.fft2(field, norm="forward") @ weights.fold)
        jacobian = partial(_compute_jacobian, weights, self._fine_points)
        if kernels is None or z.requires_grad:
            z = _take_rk4_steps(
                weights, jacobian if kernels is None else kernels.jacobian(jacobian), z, self.steps
            )
        else:
            z = kernels.advanced(z, self.steps)
        field = torch.fft.ifft2(weights.fold @ z @ weights.fold.T, norm="forward")
        return torch.stack([field.real, field.imag], dim=-3).flatten(-3)

    def _compute_weights(self, device: torch.device) -> _Weights:
        def setting(value: Any) -> Tensor:
            return read_current(value).to(device, torch.float64)[..., None, None]

        half, finer = self.points // 2, self._fine_points
        waves = torch.arange(-half, half + 1, dtype=torch.float64, device=device)
        kx, ky = torch.meshgrid(waves, waves, indexing="xy")
        # The wave of two points in y has two aliases. As in a real transform along x, the sign of kx picks one.
        share = (ky.abs() < half) + (ky.abs() == half) * (1 - (kx * ky).sign()) / 2
        moving, count = share * (kx.abs() < half), torch.hypot(kx, ky)

        longest, frequency = 2 * math.pi / self.length, setting(self.buoyancy_frequency)
        depth = longest * frequency * setting(self.height) / setting(self.coriolis)
        mu = depth * count.clamp(min=1)
        stream = _BUOYANCY_PER_KELVIN / (frequency * longest * count.clamp(min=1))
        jet = -frequency * setting(self.wind) / (2 * _BUOYANCY_PER_KELVIN * torch.tanh(depth / 2))
        relaxation = self.dt / setting(self.relaxation_time)
        return _Weights(
            fold=(waves % self.points == torch.arange(self.points, device=device)[:, None]).double(),
            share=moving + share * (kx == -half),
            own=2j * stream * torch.exp(-mu) / torch.expm1(-2 * mu),
            mirrored=-stream / torch.tanh(mu),
            slopes=1j * torch.stack([kx, ky]) * (moving > 0),
            advection=-self.dt * setting(self.advection) * (longest / finer) ** 2 * moving,
            relaxation=-relaxation,
            heating=relaxation * jet * (0.5 + 0.5j) * ((kx == 0) & (ky.abs() == 1)),
            damping=torch.exp(-self.dt / setting(self.diffusion_time) * (count / half) ** 8),
            places=(ky % finer * finer + kx % finer).long().flatten(),
        )

    def _start(self, noise: Tensor) -> Tensor:
        """Weak noise, and a warm anomaly on the lid."""
        angle = 2 * math.pi / self.points * torch.arange(self.points, dtype=noise.dtype, device=noise.device)
        anomaly = torch.sin(angle[:, None]) ** 20 * torch.sin(angle / 2) ** 40
        fields = noise.unflatten(-1, (2, -1)) + 20 * torch.stack([0 * anomaly, anomaly]).flatten(1)
        return 0.3 * (fields - fields.mean(-1, keepdim=True)).flatten(-2)


def _take_rk4_steps(weights: _Weights, jacobian: Callable[[Tensor], Tensor], z: Tensor, steps: int) -> Tensor:
    def change(z: Tensor) -> Tensor:
        return weights.heating.addcmul(weights.relaxation, z).addcmul(weights.advection, jacobian(z))

    for _ in range(steps):
        k1 = change(z)
        k2 = change(z.add(k1, alpha=0.5))
        k3 = change(z.add(k2, alpha=0.5))
        k4 = change(z + k3)
        z = weights.damping * z.add((k1 + k4).add(k2 + k3, alpha=2), alpha=1 / 6)
    return z


def _compute_jacobian(weights: _Weights, finer: int, z: Tensor) -> Tensor:
    """The spectrum of the advection J(ψ, θ), from the spectrum `z` of the temperature."""
    conjugate = z.flip(-2, -1).conj()  # The spectrum of the field's conjugate.
    stream = (weights.own * z).addcmul(weights.mirrored, conjugate)
    before = finer // 2 - z.shape[-1] // 2
    margins = (before, finer - z.shape[-1] - before) * 2

    def slope(axis: int, spectrum: Tensor) -> Tensor:
        padded = pad(weights.slopes[axis] * spectrum, margins)
        # On an even grid, a mean left in the middle only changes every other point's sign, which products undo.
        padded = torch.fft.ifftshift(padded, (-2, -1)) if finer % 2 else padded
        return torch.view_as_real(torch.fft.ifft2(padded, norm="forward"))

    product = (slope(0, stream) * slope(1, z)).addcmul(slope(1, stream), slope(0, z), value=-1)
    fine_spectrum = torch.fft.fft2(torch.view_as_complex(product)).flatten(-2)
    return fine_spectrum.gather(-1, weights.places.expand(*fine_spectrum.shape[:-1], -1)).view_as(stream)
