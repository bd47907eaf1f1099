"""Linear transport around a ring."""

import torch
from torch import Tensor

from torchda.localization.grid import Ring
from torchda.models.base import Model, require_state
from torchda.settings import Setting, check_integer, read_like


class Advection(Model):
    r"""One unit of time of a linear equation on a ring of `size` points, as a map solved exactly by FFT.

    .. math:: \partial_t u = -c \, \partial_x u + \kappa \, \partial_x^2 u - r u

    Args:
        size: Points, one unit apart.
        speed: :math:`c`.
        diffusion: :math:`\kappa`.
        damping: :math:`r`.
    """

    def __init__(
        self, size: int = 40, speed: Setting = 0.5, diffusion: Setting = 0.05, damping: Setting = 0.02
    ) -> None:
        super().__init__(check_integer("size", size, 2), Ring(size))
        self.register_setting("speed", speed)
        self.register_setting("diffusion", diffusion, "non-negative")
        self.register_setting("damping", damping)

    def forward(self, x: Tensor) -> Tensor:
        require_state(self, x)
        k = 2 * torch.pi * torch.fft.rfftfreq(self.size, dtype=x.dtype, device=x.device)
        rate = (
            read_like(self.damping, x, 1)
            + read_like(self.diffusion, x, 1) * k.square()
            + 1j * read_like(self.speed, x, 1) * k
        )
        return torch.fft.irfft(torch.fft.rfft(x) * torch.exp(-rate), self.size)
