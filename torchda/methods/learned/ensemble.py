"""An ensemble filter whose gain, inflation and localization are corrected by a network."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchda.beliefs import Ensemble
from torchda.methods.ensemble.base import EnsembleFilter
from torchda.methods.ensemble.gain import apply_gain, compute_denkf_innovations
from torchda.methods.ensemble.inflation import Inflations, record_inflation
from torchda.methods.ensemble.observed import ObservedEnsemble
from torchda.methods.learned.analysis import map_observations_to_fields
from torchda.methods.learned.layout import (
    Layout,
    Network,
    Normalised,
    build_user_network,
    find_geometry_or_size,
)
from torchda.methods.learned.weights import File, load_initial_weights
from torchda.networks.periodic import Block, PeriodicConv, build_residual_network, seed_locally
from torchda.observations.observation import Observation
from torchda.settings import Setting, check_integer, copy_with, read_like
from torchda.system import System


class LearnedEnsembleFilter(Normalised, EnsembleFilter):
    """A localized `DEnKF` with learned corrections (after Bach et al. 2025).

    A network sees each member beside the mean over all members of what it made of them, so their order does not
    matter and their number is free. It corrects the anomalies from which the gain is computed, scales the
    radius, shifts the analysis, and inflates it at each variable. Untrained, it is the DEnKF.

    Args:
        system: With any geometry, or none.
        weights: As for `LearnedAnalysis`. The shipped ones are for Lorenz-96 with every fourth variable observed
            every 0.15 time units.
        network: Your own, as for `LearnedAnalysis` but without memory. Each member is one entry of its batch. Its
            inputs are V channels each of the member's anomaly, its DEnKF increment, the ensemble's mean, :math:`g`,
            :math:`h`, the variance, and 4 / N; then the static fields, mask and time. Its outputs are V each of the
            change to the anomaly in the gain and after it, and of the shift, inflation and radius, which are
            averaged over the members. Outputs of zero give the DEnKF.
        radius: What the network's factor multiplies. A system with no geometry is not localized.
        channels: Of the default network that all members share; each member's own has half as many.
        blocks: Its residual blocks.
        climate: As for `LearnedAnalysis`, like `center`, `scale`, `static`, `period` and `phase`.
        seed: Of the untrained network.
        inflation: As for `EnsembleFilter`, like `likelihood`.
    """

    transforms = False  # Its network knows the variables in their own units.

    def __init__(
        self,
        system: System,
        *,
        weights: File | None = "shipped",
        network: Network | None = None,
        radius: Setting | None = 3.0,
        channels: int = 48,
        blocks: int = 3,
        climate: Tensor | None = None,
        center: float | Sequence[float] | Tensor = 2.3,
        scale: float | Sequence[float] | Tensor = 3.6,
        static: Tensor | None = None,
        period: float | None = None,
        phase: float = 0.0,
        seed: int = 0,
        inflation: Inflations = None,
        likelihood: bool | str = True,
    ) -> None:
        radius = None if system.geometry is None else radius
        super().__init__(system, radius=radius, inflation=inflation, likelihood=likelihood)
        self._layout = layout = Layout(
            find_geometry_or_size(system), center, scale, climate, static, period, phase
        )
        self._local, self._has_user_network = radius is not None, network is not None
        self._cycle: int | None = None
        with seed_locally(seed):
            if network is None:
                self._build(check_integer("channels", channels, 2), check_integer("blocks", blocks))
            else:
                inputs, outputs = 7 * layout.variables + layout.extras, 5 * layout.variables
                self.network = build_user_network(network, inputs, outputs, 0)[0]
        if not (self._has_user_network and weights == "shipped"):
            load_initial_weights(self, weights, "ensemble.pt", layout.is_ring)

    def _build(self, channels: int, blocks: int) -> None:
        """Make the layers of the default network."""
        dims, variables, member_channels = self._layout.periodic, self._layout.variables, channels // 2
        self.encode = PeriodicConv(dims, 3 * variables, 2 * member_channels, 5)
        self.pool = PeriodicConv(dims, member_channels, channels, 1)
        self.context = build_residual_network(dims, 5 * variables + self._layout.extras, channels, 0)
        self.trunk = nn.Sequential(*(Block(dims, channels, 5) for _ in range(blocks)))
        self.common = PeriodicConv(dims, channels, 2 * member_channels + 3 * variables, 1)
        self.decode = PeriodicConv(dims, member_channels, 2 * variables, 1, gain=0.0)
        with torch.no_grad():
            for parameter in self.common.parameters():
                parameter[2 * member_channels :] = 0

    def analysis_step(self, belief: Ensemble, obs: Observation) -> Ensemble:
        timed = self if self._layout.period is None else copy_with(self, {"_cycle": belief.cycle})
        return EnsembleFilter.analysis_step(timed, belief, obs)

    def update(self, prior: ObservedEnsemble) -> Tensor:
        X, mean, localization = prior.anomalies, prior.mean, self.localization
        plain = apply_gain(prior, compute_denkf_innovations(prior), localization)
        if self._local and localization is None:  # The network knows nothing of non-local observations.
            return prior.members + plain
        scale = self._layout.spread_over(X)[1]
        unit = scale / 2
        change, push, shift, growth, radius_change = self._compute_corrections(prior, plain)

        corrected = prior.with_anomalies(X + unit * (change - change.mean(-2, keepdim=True)))
        if localization is not None:
            radius = read_like(localization.radius, X) * radius_change.mean((-2, -1)).tanh().exp()
            localization = copy_with(localization, {"radius": radius})
        after = X + apply_gain(corrected, compute_denkf_innovations(corrected), localization) + unit * push
        centre, factor = after.mean(-2, keepdim=True), growth.tanh().exp()
        record_inflation(prior, factor.mean((-2, -1)))
        correction = centre + unit * shift + factor * (after - centre) - (X + plain)
        # An innovation far beyond any seen in training must not throw members off the attractor.
        return mean + X + plain + correction.clamp(-2 * scale, 2 * scale)

    def _compute_corrections(self, prior: ObservedEnsemble, plain: Tensor) -> list[Tensor]:
        """The network's five corrections, given the `plain` increments of the DEnKF.

        Two are for each member, `(..., N, n)`: of its anomaly before the gain, and of its analysis. Three are for
        all, `(..., 1, n)`: of the mean, the inflation and the radius.
        """
        X, mean, obs, layout = prior.anomalies, prior.mean[..., 0, :], prior.obs, self._layout
        center, scale = layout.spread_over(X)
        unit = scale / 2
        innovation, weight = map_observations_to_fields(obs, mean, obs.y - prior.predicted.mean(-2))
        damping = unit**2 / (1 + unit**2 * weight.abs())
        variance, count = X.square().mean(-2) / unit**2, torch.full_like(mean, 4 / X.shape[-2])
        shared = [
            (mean - center) / unit,
            innovation * damping / unit,
            weight * damping,
            variance.log1p(),
            count,
        ]
        individual = [X / unit, plain / unit]
        if not self._has_user_network:
            return self._run_default_network(individual, shared)
        fields = layout.channels([*individual, *(x.unsqueeze(-2) for x in shared)], self.network)
        outputs = layout.run(self.network, layout.with_extras(fields, self._cycle), 5 * layout.variables)
        change, push, *common = outputs.reshape(*X.shape[:-1], 5, -1).to(X).unbind(-2)
        return [change, push, *(x.mean(-2, keepdim=True) for x in common)]

    def _run_default_network(self, individual: list[Tensor], shared: list[Tensor]) -> list[Tensor]:
        """The five corrections by the default network, from each member's `individual` inputs and the `shared` ones."""
        X, layout = individual[0], self._layout
        inputs = layout.channels([shared[0].unsqueeze(-2), *individual], self.encode)
        value, gate = self.encode(inputs).chunk(2, 1)
        features = (nn.functional.silu(value) * gate).unflatten(0, (-1, X.shape[-2]))
        fields = layout.with_extras(layout.channels(shared, self.encode), self._cycle)
        context = self.trunk(self.context(fields) + self.pool(features.mean(1)))
        width = features.shape[2]
        scale, offset, common = self.common(context).tensor_split([width, 2 * width], dim=1)
        mixed = nn.functional.silu(torch.addcmul(offset.unsqueeze(1), features, 1 + scale.unsqueeze(1)))
        each = self.decode(mixed.flatten(0, 1)).reshape(*X.shape[:-1], 2, -1).to(X)
        return [*each.unbind(-2), *common.reshape(*X.shape[:-2], 1, 3, -1).to(X).unbind(-2)]
