"""An analysis by a network alone, with no ensemble and no covariance."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchda.beliefs import State
from torchda.errors import InputError
from torchda.methods.base import Method
from torchda.methods.learned.layout import (
    Layout,
    Network,
    Normalised,
    build_user_network,
    find_geometry_or_size,
)
from torchda.methods.learned.weights import File, load_initial_weights
from torchda.networks.periodic import PeriodicConv, build_residual_network, seed_locally
from torchda.numerics.autodiff.linearize import apply_adjoint
from torchda.observations.observation import Observation, apply_precision, restore_gaps, where_observed
from torchda.settings import check_constant, check_integer
from torchda.system import System


def map_observations_to_fields(obs: Observation, x: Tensor, departure: Tensor) -> tuple[Tensor, Tensor]:
    """Hᵀ R⁻¹ d and Hᵀ R⁻¹ 1 at `x`: what the observations say, and how much, on the state's grid."""
    weighted = torch.stack(torch.broadcast_tensors(departure, torch.ones_like(departure)))
    innovation, weight = apply_adjoint(obs.predict, x, apply_precision(obs, weighted), obs.source)
    return innovation, weight


class LearnedAnalysis(Normalised, Method[State]):
    r"""A residual network from forecast and innovation to increment (Bocquet et al. 2024).

    .. math:: x^a = x^f + K_\theta(x^f, g, h) \, g, \quad g = H^T R^{-1} d, \quad h = H^T R^{-1} 1

    The default network gives a local gain, so without a `first_guess` there is no increment far from any
    observation. Gaps enter through :math:`h`. On a grid it is convolutional and serves any size; otherwise it is
    dense. A network computes in its own dtype, float32 unless converted.

    Args:
        system: With any geometry, or none.
        weights: A file from `save_weights`; `"shipped"` for those trained on the standard Lorenz-96 set-up, where
            they fit; or None for an untrained network.
        network: Your own, as a module or as a function of `(inputs, outputs)` that makes one. With V variables it
            maps `(B, inputs, *grid)` to `(B, outputs, *grid)`; without a grid, V is the size of the state. Its inputs
            are V channels each of the forecast, :math:`g` and :math:`h`, and of the first guess's increment if there
            is one; the static fields; V of the mask if there is one; two of the time if there is a `period`; and the
            memory. Its outputs are V of the correction, and the memory.
        first_guess: A filter of one state, such as `Var3D` or `OptimalInterpolation`, whose analysis is corrected.
        channels: Of the default network.
        blocks: Its residual blocks.
        width: Of their convolutions, an odd number of grid points.
        dilation: How many times further each block reaches than the one before.
        reach: Of the gain, in grid points.
        memory: Channels that the network passes on to its next cycle, in which it can track the error. With none it
            is the paper's. A module of your own has as many as its attribute `memory` says, and else none.
        climate: States `(S, n)` from which each variable's `center` and `scale` are fitted.
        center: A typical value, of all variables or of each. A weights file restores it.
        scale: The typical deviation from that, likewise.
        error: The typical error of a forecast, as a fraction of `scale`.
        static: Fields `(F, *grid)` that the network also sees, such as the terrain. They are standardised.
        period: The cycles in a day or a year, of which the network sees the sine and cosine.
        phase: How many cycles of that period have passed at cycle 0.
        seed: Of the untrained network.
    """

    belief_type = State

    def __init__(
        self,
        system: System,
        *,
        weights: File | None = "shipped",
        network: Network | None = None,
        first_guess: Method | None = None,
        channels: int = 32,
        blocks: int = 3,
        width: int = 5,
        dilation: int = 1,
        reach: int = 6,
        memory: int = 16,
        climate: Tensor | None = None,
        center: float | Sequence[float] | Tensor = 2.3,
        scale: float | Sequence[float] | Tensor = 3.6,
        error: float = 0.1,
        static: Tensor | None = None,
        period: float | None = None,
        phase: float = 0.0,
        seed: int = 0,
    ) -> None:
        super().__init__(system)
        self._layout = layout = Layout(
            find_geometry_or_size(system), center, scale, climate, static, period, phase
        )
        self.first_guess = _check_first_guess(first_guess)
        self.error = check_constant("error", error, "positive")
        self.memory, corrects = check_integer("memory", memory, 0), first_guess is not None
        dims, variables = layout.periodic, layout.variables
        inputs = (3 + corrects) * variables + layout.extras
        if check_integer("width", width) % 2 == 0:
            raise InputError(f"width={width} is not valid: give an odd number")
        with seed_locally(seed):
            if network is not None:
                self.network, self.memory = build_user_network(network, inputs, variables, memory)
            else:
                sizes = check_integer("channels", channels), check_integer("blocks", blocks)
                self.trunk = build_residual_network(
                    dims, inputs + memory, *sizes, width, check_integer("dilation", dilation)
                )
                taps = 2 * check_integer("reach", reach) + 1
                self.spread = PeriodicConv(dims, (1 + corrects) * variables, channels, taps, bias=corrects)
                self.head = PeriodicConv(
                    dims, channels, variables, 1, bias=False, gain=0 if corrects else 0.1
                )
                self.remember = PeriodicConv(dims, channels, memory, 1) if memory else None
        self._has_user_network = network is not None
        if not (self._has_user_network and weights == "shipped"):
            load_initial_weights(self, weights, "analysis.pt", layout.is_ring and not corrects)

    def analysis_step(self, belief: State, obs: Observation) -> State:
        x, layout = belief.mean, self._layout
        center, scale = layout.spread_over(x)
        innovation, weight = map_observations_to_fields(obs, x, obs.y - obs.predict(x))
        # Scaled as the analysis of a typical error would be, and bounded for precise data.
        unit = self.error * scale
        damping = unit.square() / (1 + unit.square() * weight.abs())
        states = [(x - center) / (scale / 2), innovation * damping / unit, 10 * weight * damping - 1]
        if self.first_guess is None:
            start = x + (1 if self._has_user_network else 2) * innovation * damping
            diagnostics = belief.diagnostics
        else:
            guess = self.first_guess.analyse(
                State(x, cycle=belief.cycle, generator=belief.generator), restore_gaps(obs)
            )
            start, diagnostics = guess.mean, guess.diagnostics
            states.append((start - x) / unit)

        fields = layout.with_extras(
            layout.channels(states, self.network if self._has_user_network else self.trunk), belief.cycle
        )
        hidden = belief.memory.get("network", fields.new_zeros(*x.shape[:-1], self.memory, *layout.shape))
        correction, new = self._run_network(
            torch.cat([fields, hidden.reshape(len(fields), self.memory, *layout.shape)], dim=1)
        )
        if self.memory and new is not None:  # Changed slowly, which keeps the recurrence stable.
            hidden = hidden.lerp(new.tanh().reshape(hidden.shape), 0.25)
        mean = where_observed(obs, start + correction.reshape(x.shape).to(x) * unit, x, 1)
        return belief.replace(mean=mean, memory=belief.memory | {"network": hidden}, diagnostics=diagnostics)

    def _run_network(self, fields: Tensor) -> tuple[Tensor, Tensor | None]:
        """The network's correction `(B, variables, *shape)` of the `fields`, and its new memory, if it has any."""
        count = self._layout.variables
        if self._has_user_network:
            outputs = self._layout.run(self.network, fields, count + self.memory)
            return outputs[:, :count], outputs[:, count:]
        features, innovation = self.trunk(fields), fields[:, count : 2 * count]
        if self.first_guess is not None:
            innovation = torch.cat([innovation, fields[:, 3 * count : 4 * count]], dim=1)
        correction = self.head(features * self.spread(innovation))
        return correction, None if self.remember is None else self.remember(features)


def _check_first_guess(first_guess: Method | None) -> Method | None:
    if first_guess is not None and (
        not isinstance(first_guess, Method) or first_guess.belief_type is not State or first_guess.lag != 0
    ):
        raise InputError(
            f"first_guess={type(first_guess).__name__} is not a filter of one state: "
            "give OptimalInterpolation, or Var3D with a window of 1"
        )
    return first_guess
