"""The viscous Burgers equation, as a tendency."""

import math

import torch
from torch import Tensor

from torchda.errors import InputError
from torchda.localization.grid import Grid, Ring
from torchda.models.base import Model, require_state
from torchda.settings import Setting, check_constant, check_integer, check_values, read_like


class Burgers(Model):
    r"""Waves that steepen into fronts, on a line or a circle (Burgers 1948).

    .. math:: \partial_t u + u \, \partial_x u = \nu \, \partial_x^2 u

    The differences are of second order. Their advection conserves both momentum and energy, so
    noise on the scale of the grid cannot feed itself. Fronts are free of wiggles if
    :math:`|u| \Delta x < 2 \nu`. RK4 needs `dt` below about :math:`0.7 \Delta x^2 / \nu` and
    :math:`2 \Delta x / |u|`. The geometry counts distance in grid points.

    Args:
        size: Grid points. Point `i` lies at `i * spacing`.
        viscosity: :math:`\nu`.
        length: From the first point to the last, or once round the circle.
        periodic: Whether the ends are joined.
        left: The value held one spacing before the first point. It is not part of the state, so no
            analysis can change it. Unused if `periodic`.
        right: Likewise, after the last point.

    Attributes:
        spacing: :math:`\Delta x`.
    """

    def __init__(
        self,
        size: int = 101,
        viscosity: Setting = 0.01,
        *,
        length: float = 1.0,
        periodic: bool = False,
        left: Setting = 1.0,
        right: Setting = 0.0,
    ) -> None:
        super().__init__(check_integer("size", size, 3), Ring(size) if periodic else Grid((size,)))
        self.length, self.periodic = check_constant("length", length, "positive"), bool(periodic)
        self.spacing = self.length / (size if periodic else size - 1)
        self.register_setting("viscosity", viscosity, "positive")
        self.register_setting("left", None if periodic else left)
        self.register_setting("right", None if periodic else right)

    def forward(self, x: Tensor) -> Tensor:
        require_state(self, x)
        before, after = self._gather_neighbours(x)
        sides = before + after
        diffusion = sides.sub(x, alpha=2) * (read_like(self.viscosity, x, 1) / self.spacing**2)
        return diffusion.addcmul(before - after, sides + x, value=1 / (6 * self.spacing))

    def front(self, position: Tensor) -> Tensor:
        r"""The travelling front from `left` to `right` centred on `position`, `(...) -> (..., size)`.

        .. math:: u = c - a \tanh \frac{a (x - x_0)}{2 \nu}, \quad c, a = (u_l \pm u_r) / 2

        Away from the ends it keeps its shape and moves at speed :math:`c`, if `left` exceeds `right`.
        Otherwise the result is a rising step of the same width, which spreads out.
        """
        if self.periodic:
            raise InputError("a single front does not fit on a circle: set periodic=False")
        position = check_values("position", position)
        left, right, viscosity = (read_like(s, position, 1) for s in (self.left, self.right, self.viscosity))
        points = torch.arange(self.size, dtype=position.dtype, device=position.device) * self.spacing
        half = (left - right) / 2
        return right + half * (1 - torch.tanh(half.abs() * (points - position[..., None]) / (2 * viscosity)))

    def _gather_neighbours(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The values one point before and one point after each point, with the boundary values at the ends."""
        if self.periodic:
            return x.roll(1, -1), x.roll(-1, -1)
        left, right, x = torch.broadcast_tensors(read_like(self.left, x, 1), read_like(self.right, x, 1), x)
        padded = torch.cat([left[..., :1], x, right[..., :1]], dim=-1)
        return padded[..., :-2], padded[..., 2:]

    def _start(self, noise: Tensor) -> Tensor:
        if not self.periodic:
            return self.front(self.length * (0.15 + 0.2 * torch.special.ndtr(noise[..., 0])))
        waves = torch.arange(self.size // 2 + 1, dtype=noise.dtype, device=noise.device)
        smooth = torch.fft.irfft(torch.fft.rfft(noise) * waves * torch.exp(-waves.square() / 4), self.size)
        return smooth / (math.sqrt(2) * smooth.std(-1, correction=0, keepdim=True))
