"""A recurrent network in the place of a minimiser."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchda.errors import InputError
from torchda.localization.geometry import Geometry
from torchda.methods.learned.layout import Layout, Network, Normalised, build_user_network
from torchda.methods.variational.cost import Cost
from torchda.networks.periodic import Block, PeriodicConv, seed_locally
from torchda.numerics.autodiff.derivatives import make_differentiable
from torchda.numerics.optimization.minimizers import Minimizer, Minimum, Objective
from torchda.runtime.backends import use_plain_attention
from torchda.settings import check_integer


class LearnedSolver(Normalised, Minimizer):
    r"""The solver of 4DVarNet (Fablet et al. 2021), as the `minimizer` of `Var3D` or `Var4D`.

    .. math:: h \leftarrow N_\theta(h, \nabla J(v), v, x(v)), \quad v \leftarrow v - G_\theta(h) \nabla J(v)

    Trained on the error of the analysis, its few steps do not aim at the minimum of J, and can do better than it.
    Gradients go through the steps. B's control vector must be as long as the state, as for `Diagonal` and `Spectral`.

    Args:
        grid: The geometry, or the size of a state that has none.
        network: Your own, as for `LearnedAnalysis`. Its inputs are V channels each of the gradient, the control
            vector and the state; the static fields, mask and time; and the memory. Its outputs are V of the step
            beyond a quarter of the gradient's, and the memory.
        iterations: Steps, each with one gradient of the cost.
        channels: Of the memory, which passes from step to step.
        climate: As for `LearnedAnalysis`, like `center`, `scale`, `static`, `period` and `phase`.
        seed: Of the untrained network.
    """

    unrolled = True

    def __init__(
        self,
        grid: Geometry | int,
        *,
        network: Network | None = None,
        iterations: int = 3,
        channels: int = 32,
        climate: Tensor | None = None,
        center: float | Sequence[float] | Tensor = 2.3,
        scale: float | Sequence[float] | Tensor = 3.6,
        static: Tensor | None = None,
        period: float | None = None,
        phase: float = 0.0,
        seed: int = 0,
    ) -> None:
        super().__init__(iterations=iterations, tolerance=None)
        size = grid if grid is None or isinstance(grid, Geometry) else check_integer("grid", grid)
        self._layout = layout = Layout(size, center, scale, climate, static, period, phase)
        dims, variables, self._has_user_network = layout.periodic, layout.variables, network is not None
        inputs, self._memory = 3 * variables + layout.extras, check_integer("channels", channels)
        with seed_locally(seed):
            if network is not None:
                self.network, self._memory = build_user_network(network, inputs, variables, channels)
                return
            self.read = PeriodicConv(dims, inputs, channels, 5)
            self.cell = torch.nn.Sequential(Block(dims, channels, 5), Block(dims, channels, 5))
            self.spread = PeriodicConv(dims, variables, channels, 11, bias=False)
            self.head = PeriodicConv(dims, channels, variables, 1, bias=False, gain=0.1)

    def forward(self, cost: Objective, start: Tensor) -> Minimum:
        if start.shape[-1] != self._layout.size:
            raise InputError(
                f"LearnedSolver needs {self._layout.size} control variables, not {start.shape[-1]}: "
                "use a Diagonal or Spectral B"
            )
        if not isinstance(cost, Cost):
            raise InputError("LearnedSolver needs the cost of a variational method: use LBFGS here")
        graph, v, memory, costs = torch.is_grad_enabled(), start, None, []
        layout, cycle = self._layout, cost.window.beliefs[0].cycle
        center, scale = layout.spread_over(start)
        for _ in range(self.iterations):
            with torch.enable_grad(), use_plain_attention(graph):
                point = make_differentiable(v, history=True)
                costs.append(cost(point))
                (gradient,) = torch.autograd.grad(costs[-1].sum(), point, create_graph=graph)
            fields = layout.channels([gradient, v, (cost.start(v) - center) / (scale / 2)], self)
            step, memory = self._step(layout.with_extras(fields, cycle), memory)
            v = v - gradient / 4 + step.reshape(v.shape).to(v)
        first, last = costs[0].detach(), cost(v.detach()).detach()
        # Far from what it was trained on, its steps can run away. The background is then the better answer.
        sound = last <= 2 * first
        v, last = v.where(sound.unsqueeze(-1), start), last.where(sound, first)
        norm = torch.linalg.vector_norm(gradient.detach(), dim=-1)
        return Minimum(v, last, first, norm, torch.full_like(first, self.iterations), sound.to(first.dtype))

    def _step(self, fields: Tensor, memory: Tensor | None) -> tuple[Tensor, Tensor]:
        """The network's step of the control for these `fields`, and its new `memory`."""
        layout, count = self._layout, self._layout.variables
        if not self._has_user_network:
            state = self.cell(self.read(fields) if memory is None else self.read(fields) + memory / 2)
            return self.head(state * self.spread(fields[:, :count])), state
        kept = fields.new_zeros(len(fields), self._memory, *layout.shape) if memory is None else memory
        outputs = layout.run(self.network, torch.cat([fields, kept], dim=1), count + self._memory)
        return outputs[:, :count], outputs[:, count:].tanh()
