"""A tracer that the winds of Lorenz-96 carry."""

import torch
from torch import Tensor

from torchda.bounds import Bounds, resolve_names
from torchda.localization.grid import Ring
from torchda.models.base import Model, require_state
from torchda.models.lorenz import Lorenz96
from torchda.numerics.integrators import RK4
from torchda.numerics.linalg import concatenate
from torchda.settings import Setting, check_constant, check_integer, copy_with, read_like


class TracerLorenz96(Model):
    r"""DART's Lorenz-96 with a tracer, as a map over one step. The state is the winds, the tracers and the sources.

    .. math:: q_i \leftarrow \max(0, (q(i - v x_i \Delta t) + s_i \Delta t) e^{-k \Delta t} - c \Delta t)

    The tracer is interpolated linearly at the point that the wind comes from. Then the winds take one RK4 step.

    Args:
        sites: On the ring. The state has three times as many variables.
        forcing: Of the winds.
        dt: The time step.
        speed: :math:`v`, in sites per unit of time and of wind.
        decay: :math:`k`.
        sink: :math:`c`, which takes the tracer down to exactly zero.
        source: The rate at the first site in `initial_state`. The other sites have none.
        known_source: Reset the sources to those in each step. Otherwise they persist, and a filter estimates them.

    Attributes:
        bounds: Tracers and sources are not negative.
        observed: The variables that instruments can measure.
    """

    bounds: Bounds
    _winds: RK4
    observed = ("wind", "tracer")

    def __init__(
        self,
        sites: int = 40,
        forcing: Setting = 8.0,
        *,
        dt: float = 0.05,
        speed: Setting = 5.0,
        decay: Setting = 0.25,
        sink: Setting = 0.1,
        source: float = 5.0,
        known_source: bool = False,
    ) -> None:
        super().__init__(
            3 * check_integer("sites", sites, 4), Ring(sites, variables=["wind", "tracer", "source"])
        )
        for name, value in (("forcing", forcing), ("speed", speed), ("decay", decay), ("sink", sink)):
            self.register_setting(name, value)
        self.dt, self.source = (
            check_constant("dt", dt, "positive"),
            check_constant("source", source, "non-negative"),
        )
        self.known_source = bool(known_source)
        # No submodules, as neither holds a setting of the model.
        vars(self)["bounds"] = resolve_names(Bounds({"tracer": 0.0, "source": 0.0}), self.geometry)
        vars(self)["_winds"] = RK4(Lorenz96(sites), self.dt)

    def forward(self, state: Tensor) -> Tensor:
        require_state(self, state)
        x, q, s = state.chunk(3, -1)
        s, sites = self._make_known_sources(s) if self.known_source else s, x.shape[-1]
        speed, decay, sink = (read_like(rate, x, 1) * self.dt for rate in (self.speed, self.decay, self.sink))
        q, back = torch.broadcast_tensors(q, -speed * x)
        whole_sites = back.detach().floor()
        left = (whole_sites.long() + torch.arange(sites, device=x.device)) % sites
        q = q.gather(-1, left).lerp(q.roll(-1, -1).gather(-1, left), back - whole_sites)
        q = ((q + s * self.dt) * (-decay).exp() - sink).clamp(min=0)
        return concatenate([copy_with(self._winds, {"tendency.forcing": self.forcing})(x), q, s], -1)

    def _make_known_sources(self, s: Tensor) -> Tensor:
        """The true sources, shaped like `s`: `source` at the first site, and zero elsewhere."""
        return torch.nn.functional.pad(torch.full_like(s[..., :1], self.source), (0, s.shape[-1] - 1))

    def _start(self, noise: Tensor) -> Tensor:
        x, q, s = noise.chunk(3, -1)
        return torch.cat([2 + x, q.abs(), self._make_known_sources(s)], -1)
