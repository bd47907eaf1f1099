"""Rotating shallow water on a doubly periodic plane, as a tendency."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.errors import InputError
from torchda.localization.grid import Grid
from torchda.models.base import Model, require_state
from torchda.models.chunks import choose_fluid_kernels
from torchda.numerics.kernels import fluid_calls
from torchda.runtime.cache import compute_cached
from torchda.settings import Setting, check_integer, read_like

_STIRRED_WAVELENGTH = 5.5  # In grid points.


class _Operators(NamedTuple):
    """Matrices for one axis: those of x multiply a field from the right, those of y from the left."""

    dx: Tensor
    dy: Tensor
    smooth_x: Tensor
    smooth_y: Tensor
    stirring: Tensor  # (3, rows, columns)


class ShallowWater(Model):
    r"""A stirred layer of fluid on an f-plane: slow balanced eddies, and fast gravity waves.

    .. math::
        \partial_t h = -\partial_x [(H + h) u] - \partial_y [(H + h) v] - D h

        \partial_t u = (f + \zeta) v - \partial_x B - (r + D) u + A s_u

        \partial_t v = -(f + \zeta) u - \partial_y B - (r + D) v + A s_v

    Here :math:`\zeta = \partial_x v - \partial_y u`, :math:`B = g h + (u^2 + v^2) / 2` and
    :math:`D = \nu (\partial_x^8 + \partial_y^8) / \pi^8`. The stirring :math:`s` is steady, has no
    divergence, and has waves about 5.5 points long. Derivatives are spectral, on one grid for all fields.
    In this form (Sadourny 1975) mass is conserved, and so is energy if :math:`A = r = \nu = 0`.

    The state is :math:`h` at every site, then :math:`u`, then :math:`v`. Lengths are in grid points;
    :math:`x` and :math:`u` run along the last axis of `shape`. Gravity waves have frequencies
    :math:`\omega^2 = f^2 + g H |k|^2`. With the default settings all three fields are of order 1,
    the deformation radius is 2.8 points, and RK4 is stable at `dt=0.04`.

    Args:
        shape: Points along :math:`y` and :math:`x`.
        coriolis: :math:`f`.
        gravity: :math:`g`.
        depth: :math:`H`, from which :math:`h` is the departure.
        forcing: :math:`A`.
        drag: :math:`r`.
        hyperviscosity: :math:`\nu`, the rate at which a wave of two points decays.
    """

    def __init__(
        self,
        shape: Sequence[int] = (16, 16),
        *,
        coriolis: Setting = 5.0,
        gravity: Setting = 10.0,
        depth: Setting = 20.0,
        forcing: Setting = 0.2,
        drag: Setting = 0.05,
        hyperviscosity: Setting = 5.0,
    ) -> None:
        if not isinstance(shape, Sequence) or len(shape) != 2:
            raise InputError(f"shape={shape!r} is not valid: give the points along y and x, such as (16, 16)")
        shape = tuple(check_integer("shape", length, 4) for length in shape)
        super().__init__(3 * math.prod(shape), Grid(shape, periodic=True, variables=["h", "u", "v"]))
        self.shape = shape
        self.register_setting("coriolis", coriolis)
        self.register_setting("gravity", gravity, "positive")
        self.register_setting("depth", depth, "positive")
        self.register_setting("forcing", forcing)
        self.register_setting("drag", drag, "non-negative")
        self.register_setting("hyperviscosity", hyperviscosity, "non-negative")

    def forward(self, x: Tensor) -> Tensor:
        require_state(self, x)
        if (compiled := choose_fluid_kernels(self, x)) is None:
            return self._compute_tendency(x)

        def bind_kernel() -> Callable[[Tensor], Tensor]:
            settings = self.coriolis, self.gravity, self.depth, self.forcing, self.drag, self.hyperviscosity
            numbers = torch.stack([read_like(setting, x) for setting in settings])
            return fluid_calls.shallow_water(
                compiled, numbers, self._get_operators(x), self._compute_tendency
            )

        return compute_cached(self, ("kernels", x.dtype), bind_kernel)(x)

    def _compute_tendency(self, x: Tensor) -> Tensor:
        fields = self._split_fields(x)
        h, u, v = fields.unbind(-3)
        dx, dy, smooth_x, smooth_y, stirring = self._get_operators(x)
        thickness, drag = h + read_like(self.depth, x, 2), read_like(self.drag, x, 2)
        vorticity = v @ dx - dy @ u + read_like(self.coriolis, x, 2)
        head = (h * read_like(self.gravity, x, 2)).addcmul(u, u, value=0.5).addcmul(v, v, value=0.5)
        losses = (
            (thickness * u) @ dx + dy @ (thickness * v),
            (head @ dx).addcmul(vorticity, v, value=-1).addcmul(drag, u),
            (dy @ head).addcmul(vorticity, u).addcmul(drag, v),
        )
        stirred = read_like(self.forcing, x, 3) * stirring
        rates = stirred - torch.stack(torch.broadcast_tensors(*losses), dim=-3)
        roughness = fields @ smooth_x + smooth_y @ fields
        return rates.addcmul(read_like(self.hyperviscosity, x, 3), roughness, value=-1).flatten(-3)

    def geostrophic_wind(self, h: Tensor) -> Tensor:
        r"""The wind whose Coriolis force cancels the model's pressure gradient, `(..., sites) -> (..., 2 * sites)`.

        .. math:: (u, v) = \frac{g}{f} (-\partial_y h, \partial_x h)
        """
        if h.shape[-1:] != (self.size // 3,):
            raise InputError(f"h has shape {tuple(h.shape)}: give the height alone, (..., {self.size // 3})")
        coriolis = read_like(self.coriolis, h, 1)
        if (coriolis == 0).any():
            raise InputError("coriolis=0 has no geostrophic balance: give the model some rotation")
        return read_like(self.gravity, h, 1) / coriolis * self._compute_wind(h.unflatten(-1, self.shape))

    def divergence(self, x: Tensor) -> Tensor:
        r"""The field :math:`\partial_x u + \partial_y v`, `(..., size) -> (..., sites)`.

        It is zero for a geostrophic wind, so its root mean square measures the gravity waves.
        """
        _, u, v = self._split_fields(x).unbind(-3)
        operators = self._get_operators(x)
        return (u @ operators.dx + operators.dy @ v).flatten(-2)

    def _split_fields(self, x: Tensor) -> Tensor:
        require_state(self, x)
        return x.unflatten(-1, (3, *self.shape))

    def _compute_wind(self, stream: Tensor) -> Tensor:
        """The wind `(..., 2 * sites)`, u and then v, of a stream function `(..., *shape)`."""
        operators = self._get_operators(stream)
        return torch.stack([-operators.dy @ stream, stream @ operators.dx], dim=-3).flatten(-3)

    def _get_operators(self, x: Tensor) -> _Operators:
        def compute() -> _Operators:
            (dy, smooth_y), (dx, smooth_x) = map(_build_axis_operators, self.shape)
            parts = dx.T, dy, smooth_x, smooth_y, _build_stirring(dx, dy)
            return _Operators(*(part.to(x.device, x.dtype).contiguous() for part in parts))

        # They depend on no setting, so they are kept even while one is trained.
        return compute_cached(self, (x.dtype, x.device), compute, depends_on=[self.shape])

    def _start(self, noise: Tensor) -> Tensor:
        ky, kx = (_list_wavenumbers(length).to(noise) for length in self.shape)
        squared = ky[:, None] ** 2 + kx**2
        spectrum = torch.fft.fft2(self._split_fields(noise)[..., 0, :, :]) * squared * torch.exp(-4 * squared)
        stream = torch.fft.ifft2(spectrum).real
        wind = self._compute_wind(stream)
        speed = wind.square().mean(-1, keepdim=True).sqrt()
        h = read_like(self.coriolis, noise, 1) / read_like(self.gravity, noise, 1) * stream.flatten(-2)
        return torch.cat([h, wind.expand(*h.shape[:-1], -1)], dim=-1) / speed


def _list_wavenumbers(length: int) -> Tensor:
    return 2 * math.pi * torch.fft.fftfreq(length, dtype=torch.float64, device="cpu")


def _build_axis_operators(length: int) -> tuple[Tensor, Tensor]:
    """The matrices of the first derivative and of the hyperviscosity along one axis."""
    k = _list_wavenumbers(length)[:, None]
    waves = torch.fft.fft(torch.eye(length, dtype=k.dtype, device=k.device), dim=0)
    return torch.fft.ifft(1j * k * waves, dim=0).real, torch.fft.ifft((k / math.pi) ** 8 * waves, dim=0).real


def _build_stirring(dx: Tensor, dy: Tensor) -> Tensor:
    """Three crossing shear flows, of root mean square 1, with no push on the height."""
    rows, columns = (max(1, round(len(d) / _STIRRED_WAVELENGTH)) for d in (dy, dx))
    y, x = (2 * math.pi / len(d) * torch.arange(len(d), dtype=d.dtype, device=d.device) for d in (dy, dx))
    y = y[:, None]
    stream = torch.cos(rows * y) + torch.cos(columns * x + y) + torch.sin((columns - 1) * x - (rows - 1) * y)
    wind = torch.stack([-dy @ stream, stream @ dx.T])
    return torch.cat([torch.zeros_like(wind[:1]), wind / wind.square().mean().sqrt()])
