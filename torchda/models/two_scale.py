"""Lorenz's model of slow waves coupled to fast ones, as a tendency."""

from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from torchda.localization.geometry import Geometry, compute_stencil, embed_for_search, measure_distance
from torchda.localization.grid import Ring
from torchda.models.base import Model, require_state
from torchda.settings import Setting, check_integer, read_like


class _TwoRings(Geometry):
    """Slow variable `k` at `k`, and its fast ones spread evenly from `k - 1/2` to `k + 1/2`."""

    def __init__(self, slow: int, fast_per_slow: int) -> None:
        self._ring = Ring(slow)
        fast = torch.arange(0.5, slow * fast_per_slow, dtype=torch.float64, device="cpu") / fast_per_slow
        super().__init__(torch.cat([self._ring.locations, (fast - 0.5) % slow])[:, None], 1)

    def _distance(self, a: Tensor, b: Tensor) -> Tensor:
        return measure_distance(self._ring, a, b)

    def _embed(self, points: Tensor) -> tuple[NDArray[Any], NDArray[Any]]:
        return embed_for_search(self._ring, points)

    def _stencil(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return compute_stencil(self._ring, points)


class TwoScaleLorenz96(Model):
    r"""A ring of slow variables, each driving a sector of a ring of fast ones (Lorenz 1996).

    .. math::
        \dot x_k = (x_{k+1} - x_{k-2}) x_{k-1} - x_k + F - \frac{h c}{b} \sum_{j \in k} y_j

        \dot y_j = c b \, (y_{j-1} - y_{j+2}) y_{j+1} - c \, y_j + \frac{h c}{b} x_{k(j)}

    The state is :math:`x`, then :math:`y`, so `size` is `slow * (1 + fast_per_slow)`. In the geometry
    slow variables are one apart, each amid its fast ones, and `Interpolate` reads the slow field.
    With the default settings, RK4 needs a `dt` of about 0.005.

    Args:
        slow: The number of slow variables.
        fast_per_slow: The number of fast variables in each sector.
        forcing: :math:`F`.
        coupling: :math:`h`.
        amplitude_ratio: :math:`b`, how much larger the slow variables are.
        time_ratio: :math:`c`, how much faster the fast variables are.
    """

    def __init__(
        self,
        slow: int = 36,
        fast_per_slow: int = 10,
        forcing: Setting = 10.0,
        coupling: Setting = 1.0,
        amplitude_ratio: Setting = 10.0,
        time_ratio: Setting = 10.0,
    ) -> None:
        slow, fast_per_slow = check_integer("slow", slow, 4), check_integer("fast_per_slow", fast_per_slow)
        super().__init__(slow * (1 + fast_per_slow), _TwoRings(slow, fast_per_slow))
        self.slow, self.fast_per_slow = slow, fast_per_slow
        self.register_setting("forcing", forcing)
        self.register_setting("coupling", coupling)
        self.register_setting("amplitude_ratio", amplitude_ratio, "positive")
        self.register_setting("time_ratio", time_ratio, "positive")

    def forward(self, state: Tensor) -> Tensor:
        require_state(self, state)
        x, y = state[..., : self.slow], state[..., self.slow :]
        b, c = read_like(self.amplitude_ratio, x, 1), read_like(self.time_ratio, x, 1)
        exchange = read_like(self.coupling, x, 1) * c / b
        dx = (read_like(self.forcing, x, 1) - x).addcmul(x.roll(-1, -1) - x.roll(2, -1), x.roll(1, -1))
        dx = dx.addcmul(exchange, y.unflatten(-1, (self.slow, -1)).sum(-1), value=-1)
        dy = (exchange * x).repeat_interleave(self.fast_per_slow, -1)
        dy = dy.addcmul(c, y.addcmul(b * y.roll(-1, -1), y.roll(-2, -1) - y.roll(1, -1)), value=-1)
        return torch.cat([dx, dy.expand(*dx.shape[:-1], -1)], dim=-1)

    def _start(self, noise: Tensor) -> Tensor:
        return torch.cat([2 + noise[..., : self.slow], noise[..., self.slow :] / 10], dim=-1)
