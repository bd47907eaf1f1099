"""Score-based data assimilation."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn

from torchda.beliefs import Ensemble
from torchda.errors import InputError
from torchda.localization.geometry import Geometry
from torchda.localization.grid import Grid
from torchda.methods.estimation.augmentation import AugmentedSystem
from torchda.methods.generative.guidance import apply_guidance, needs_graph
from torchda.methods.generative.prior import SegmentDenoiser, TrajectoryPrior
from torchda.methods.learned.layout import find_geometry_or_size
from torchda.methods.learned.weights import File, load_weights
from torchda.methods.window import Window, WindowMethod, stack_observations
from torchda.networks.denoising import build_denoising_network
from torchda.networks.periodic import seed_locally
from torchda.numerics.random import draw, draw_quick_normal
from torchda.settings import check_integer
from torchda.state_space import get_space
from torchda.system import System

_SHIPPED = Path(__file__).with_name("lorenz63.pt")
_MOST_CHANNELS = 4096
_PERSISTENCE = 0.6  # The fraction of its velocity that a correction keeps.
# At low noise, corrections would follow a network's small errors far along the directions that are least certain.
_QUIETEST_CORRECTED = 0.055  # In standard deviations of the data.
# The most force that a correction applies. At equilibrium the root mean square is at most 1.
_STRONGEST = 2.0


class ScoreSmoother(WindowMethod[Ensemble]):
    """Score-based data assimilation (Rozet and Louppe 2023), with moment matching guidance (Rozet et al. 2024).

    It samples whole trajectories from a diffusion prior given the observations, one for each member. The prior is
    trained on short segments by `ScoreTraining`, and serves any observation operator that has a gradient.

    That prior takes the place of the belief and of the model. The belief gives only the number of members and the
    masked cells, and the model only the `forecast`. Gradients pass through the sampling when the observations, their
    operator or their errors need one, at a memory that grows with `steps`.

    Args:
        system: The model and the observations.
        weights: A file of `save_weights`, `"shipped"` for those of `experiment=lorenz63_sda`, or None to train them.
        network: Called with noisy segments and the logarithm `(B,)` of their noise's std, it returns the shape of the
            first. That is `(B, segment * variables, *shape)` on a `Grid`, and otherwise `(B, segment * n)`. The
            channels are principal components, of unit variance. By default it is a residual network: convolutional
            on a `Grid`, and otherwise dense.
        denoiser: In the place of a network, an azula `Denoiser` of segments `(B, segment, n)`. It works in the state's
            units, or in standardised ones once `ScoreTraining` has trained it.
        segment: The number of consecutive states that the prior sees at once.
        stride: The times between the segments that cover a trajectory. The cost falls in proportion.
        channels: The width of the default network.
        blocks: Its depth.
        size: The number of variables, if neither the geometry nor the model tells it.
        steps: Of the diffusion.
        corrections: Langevin steps with momentum after each. They carry information beyond a segment.
        iterations: Of the guidance's linear solver. Raise it for many precise observations.
        window: Observation times per analysis; None for the whole series.
        shift: Cycles between analyses. Each uses all the observations of its window, and none before it.
    """

    any_likelihood = True

    def __init__(
        self,
        system: System,
        *,
        weights: File | None = None,
        network: nn.Module | None = None,
        denoiser: nn.Module | None = None,
        segment: int = 13,
        stride: int = 1,
        channels: int = 128,
        blocks: int = 3,
        size: int | None = None,
        steps: int = 64,
        corrections: int = 3,
        iterations: int = 2,
        window: int | None = None,
        shift: int | None = None,
    ) -> None:
        super().__init__(system, window, shift)
        if isinstance(system, AugmentedSystem):
            raise InputError("ScoreSmoother cannot estimate parameters: give a plain System, or use EnKS")
        self.steps = check_integer("steps", steps, 2)
        self.iterations = check_integer("iterations", iterations)
        self.corrections = check_integer("corrections", corrections, 0)
        if check_integer("stride", stride) > check_integer("segment", segment):
            raise InputError(f"stride={stride} would skip times: keep it at most segment={segment}")
        grid = system.geometry if isinstance(system.geometry, Grid) else None
        variables = grid.variables if grid else _find_size(system, size)
        if denoiser is None:
            denoiser = _build_denoiser(grid, variables, segment, network, channels, blocks)
        elif network is not None:
            raise InputError("network would not reach a denoiser that is already built: give one of the two")
        elif not isinstance(denoiser, nn.Module) or not hasattr(denoiser, "schedule"):
            raise InputError("denoiser has no schedule: give an azula Denoiser, or a plain module as network")
        self.prior = TrajectoryPrior(denoiser, segment, stride, variables or 1, system.geometry)
        if weights is not None:
            load_weights(self, _SHIPPED if weights == "shipped" else weights)

    def prepare_prior(self, belief: Ensemble, analyses: int, forecasts: int) -> Ensemble:
        if isinstance(self.prior.denoiser, SegmentDenoiser) and not self.prior.fitted:
            raise InputError(
                "ScoreSmoother has no prior yet: give weights that were trained with ScoreTraining or torchda train"
            )
        return belief

    def solve_window(self, window: Window[Ensemble], belief: Ensemble) -> list[Ensemble]:
        # The prior knows nothing of earlier windows, so the observations that they share with this one count again.
        y = (*belief.memory.get("observed", ()), *window.y)[-len(window.beliefs) :]
        *batch, count, size = belief.members.shape
        spans = list(stack_observations(Window(self, window.beliefs[-len(y) :], y), batch))
        unseen, times = len(window.beliefs) - len(y), len(window.beliefs)
        shape = max(times, self.prior.segment), size  # A short window is the start of one segment.
        like = belief.members.detach()

        def states(z: Tensor) -> Tensor:
            x = self.prior.states(z.unflatten(-1, shape)[..., :times, :])
            return get_space(self.system).keep_masked(x, like.unsqueeze(-2))

        def departure(z: Tensor) -> Tensor:
            x = states(z)[..., unseen:, :].movedim((-3, -2), (0, 1))
            parts = [obs.departure(x[:, span].contiguous()) for span, obs in spans]
            return torch.cat([part.movedim((0, 1), (-3, -2)).flatten(-2) for part in parts], dim=-1)

        def estimate(z: Tensor, t: Tensor) -> Tensor:
            def denoise(z: Tensor) -> Tensor:
                return self.prior(z.unflatten(-1, shape), t).flatten(-2)

            return apply_guidance(denoise, departure, z, self.prior.noise_level(t) ** 2, self.iterations)

        noise = partial(
            draw, belief.generator, like, batch, count, shape[0] * size, sampler=draw_quick_normal
        )
        start = noise()
        with torch.set_grad_enabled(needs_graph(departure(start))):
            *earlier, last = states(self._sample(estimate, start, noise)).unbind(-2)
        memory = belief.memory | {"observed": y if self.shift != self.window else ()}
        revised = [old.replace(members=new) for old, new in zip(window.beliefs, earlier, strict=False)]
        return [*revised, belief.replace(members=last, memory=memory)]

    def _sample(
        self, estimate: Callable[[Tensor, Tensor], Tensor], start: Tensor, noise: Callable[[], Tensor]
    ) -> Tensor:
        """Ancestral steps of the diffusion. Between them come Langevin steps, split so that a Gaussian is kept."""
        times = torch.linspace(1, 0, self.steps + 1, dtype=start.dtype, device=start.device)
        levels = self.prior.noise_level(times)
        quietest = _QUIETEST_CORRECTED if self.prior.fitted else 0
        z, velocity = levels[0] * start, noise()
        for t, before, sigma in zip(times[:-1], levels[:-1], levels[1:], strict=True):
            for _ in range(self.corrections if t < 1 and before > quietest else 0):
                force = (estimate(z, t) - z) / before
                excess = force.square().mean(-1, keepdim=True) / _STRONGEST**2
                kicked = velocity + force * excess.clamp(min=1).rsqrt()
                velocity = _PERSISTENCE * kicked + (1 - _PERSISTENCE**2) ** 0.5 * noise()
                z = z + before * (kicked + velocity) / 2
            kept = (sigma / before) ** 2
            z = kept * z + (1 - kept) * estimate(z, t) + sigma * (1 - kept).sqrt() * noise()
        return estimate(z, times[-1])


def _find_size(system: System, size: int | None) -> int | None:
    """The number of variables: the `size` given, or else what the system tells, if anything."""
    if size is not None:
        return check_integer("size", size)
    known = find_geometry_or_size(system)
    return known.size if isinstance(known, Geometry) else known


def _build_denoiser(
    grid: Grid | None,
    variables: int | None,
    segment: int,
    network: nn.Module | None,
    channels: int,
    blocks: int,
) -> SegmentDenoiser:
    """A denoiser of segments around the user's `network`, or around the default one."""
    if variables is None:
        raise InputError("ScoreSmoother cannot tell the number of variables: give size, or a geometry")
    if (inputs := segment * variables) > _MOST_CHANNELS:
        raise InputError(
            f"ScoreSmoother does not suit segment={segment} times {variables} variables: "
            "give the System a Grid, a shorter segment, or a denoiser"
        )
    if network is None:
        if grid and len(grid.shape) > 3:
            raise InputError("ScoreSmoother has no default network for more than 3 axes: give a network")
        with seed_locally(0):
            network = build_denoising_network(
                grid.periodic if grid else (),
                inputs,
                check_integer("channels", channels),
                check_integer("blocks", blocks),
            )
    elif not isinstance(network, nn.Module):
        raise InputError(f"network is a {type(network).__name__}: give an nn.Module")
    return SegmentDenoiser(network, inputs, grid.shape if grid else ())
