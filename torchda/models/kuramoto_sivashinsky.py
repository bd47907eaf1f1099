"""The Kuramoto–Sivashinsky equation, as a map over one time step."""

import math

import torch
from torch import Tensor

from torchda.localization.grid import Ring
from torchda.models.base import Model, require_state
from torchda.models.chunks import choose_float64_device
from torchda.runtime.cache import compute_cached
from torchda.settings import Setting, check_constant, check_integer, read_current

_CONTOUR_POINTS = 16


class KuramotoSivashinsky(Model):
    r"""Chaotic cells on a circle. A map over one step of `dt`: use it as it is, or in `Repeat`.

    .. math:: \partial_t u = -u \, \partial_x u - \partial_x^2 u - \nu \, \partial_x^4 u

    The equation is too stiff for an explicit integrator. The step is pseudo-spectral ETDRK4
    (Kassam and Trefethen 2005), which is exact for the linear terms. It conserves the mean of
    :math:`u`. The geometry counts distance in grid points.

    Args:
        size: Grid points.
        length: Once round the circle.
        dt: The time step.
        viscosity: :math:`\nu`.
    """

    def __init__(
        self, size: int = 128, length: Setting = 32 * math.pi, dt: float = 0.5, viscosity: Setting = 1.0
    ) -> None:
        super().__init__(check_integer("size", size, 4), Ring(size))
        self.dt = check_constant("dt", dt, "positive")
        self.register_setting("length", length, "positive")
        self.register_setting("viscosity", viscosity, "positive")

    def forward(self, x: Tensor) -> Tensor:
        require_state(self, x)
        v = torch.fft.rfft(x)
        decay, half_decay, half, first, middle, last = compute_cached(
            self,
            (self.dt, v.dtype, v.device),
            lambda: [weight.to(v) for weight in self._compute_weights(choose_float64_device(x))],
        )
        nv, halfway = torch.fft.rfft(x * x), half_decay * v
        a = halfway.addcmul(half, nv)
        na = self._square_in_grid_space(a)
        nb = self._square_in_grid_space(halfway.addcmul(half, na))
        nc = self._square_in_grid_space((half_decay * a).addcmul(half, 2 * nb - nv))
        v = (decay * v).addcmul(first, nv).addcmul(middle, na + nb).addcmul(last, nc)
        return torch.fft.irfft(v, self.size)

    def _square_in_grid_space(self, spectrum: Tensor) -> Tensor:
        """The spectrum of `u²`, from that of `u`."""
        u = torch.fft.irfft(spectrum, self.size)
        return torch.fft.rfft(u * u)

    def _compute_weights(self, device: torch.device) -> list[Tensor]:
        """The decay over a step and half a step, and the four weights on the spectrum of the square."""
        length, viscosity = (
            read_current(setting).to(device, torch.float64)[..., None]
            for setting in (self.length, self.viscosity)
        )
        waves = torch.arange(self.size // 2 + 1, dtype=torch.float64, device=device)
        k = 2 * math.pi * waves / length
        growth = self.dt * (k**2 - viscosity * k**4)
        advection = -0.5j * self.dt * k * (2 * waves < self.size)  # The shortest wave has no slope.

        # The formulas cancel near zero growth. Their mean over a circle around each point does not.
        angles = torch.arange(0.5, _CONTOUR_POINTS, dtype=torch.float64, device=device)
        z = growth[..., None] + torch.exp(1j * math.pi / _CONTOUR_POINTS * angles)
        phi1 = (z.exp() - 1) / z
        phi2 = (phi1 - 1) / z
        phi3 = (phi2 - 0.5) / z
        weights = ((z / 2).exp() - 1) / z, phi1 - 3 * phi2 + 4 * phi3, 2 * phi2 - 4 * phi3, 4 * phi3 - phi2
        return [growth.exp(), (growth / 2).exp(), *(advection * weight.real.mean(-1) for weight in weights)]

    def _start(self, noise: Tensor) -> Tensor:
        return (noise - noise.mean(-1, keepdim=True)) / 2
