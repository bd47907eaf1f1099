"""Lorenz's chaotic models, as tendencies."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchda.localization.grid import Ring
from torchda.models.base import Model, require_state
from torchda.models.lorenz_adjoint import run_with_adjoint
from torchda.numerics.integrators import RK4
from torchda.numerics.kernels import calls
from torchda.settings import Setting, check_integer, copy_with, read_like


class Lorenz96(Model):
    r"""Waves on a ring of `size` variables (Lorenz 1996). One time unit is about five days.

    .. math:: \dot x_i = (x_{i+1} - x_{i-2}) x_{i-1} - x_i + F
    """

    def __init__(self, size: int = 40, forcing: Setting = 8.0) -> None:
        super().__init__(check_integer("size", size, 4), Ring(size))
        self.register_setting("forcing", forcing)

    def forward(self, x: Tensor) -> Tensor:
        require_state(self, x)
        return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + read_like(self.forcing, x, 1)

    def _rk4_path(self, x: Tensor, rk4: RK4, cycles: int) -> Tensor | None:
        def reference(x: Tensor, forcing: Tensor) -> Tensor:
            # Single steps, since a call of `plain` would come back to this kernel.
            plain, path = copy_with(rk4, {"tendency.forcing": forcing}), []
            for _ in range(cycles):
                for _ in range(rk4.steps):
                    x = plain.step(x)
                path.append(x)
            return torch.stack(path)

        require_state(self, x)
        arguments = x, read_like(self.forcing, x), rk4.dt, rk4.steps, cycles, reference
        return run_with_adjoint(*arguments) if (path := calls.lorenz96(*arguments)) is None else path

    def _rk4_cycle(self, members: Tensor, rk4: RK4) -> Callable[[Tensor], Tensor] | None:
        require_state(self, members)
        return calls.lorenz96_cycle(members, read_like(self.forcing, members), rk4.dt, rk4.steps)

    def _rk4_tangent(self, x: Tensor, v: Tensor, rk4: RK4) -> Tensor | None:
        require_state(self, x)
        return calls.lorenz96_tangent(x, v, read_like(self.forcing, x), rk4.dt, rk4.steps)

    def _start(self, noise: Tensor) -> Tensor:
        return 2 + noise


class Lorenz63(Model):
    r"""Convection in three variables (Lorenz 1963).

    .. math:: \dot x = \sigma (y - x), \quad \dot y = x (\rho - z) - y, \quad \dot z = x y - \beta z
    """

    def __init__(self, sigma: Setting = 10.0, rho: Setting = 28.0, beta: Setting = 8 / 3) -> None:
        super().__init__(3)
        self.register_setting("sigma", sigma)
        self.register_setting("rho", rho)
        self.register_setting("beta", beta)

    def forward(self, state: Tensor) -> Tensor:
        require_state(self, state)
        x, y, z = state.unbind(-1)
        rates = (
            read_like(self.sigma, x) * (y - x),
            x * (read_like(self.rho, x) - z) - y,
            x * y - read_like(self.beta, x) * z,
        )
        return torch.stack(torch.broadcast_tensors(*rates), dim=-1)

    def _start(self, noise: Tensor) -> Tensor:
        return noise + noise.new_tensor([1.5, -1.5, 25.0])
