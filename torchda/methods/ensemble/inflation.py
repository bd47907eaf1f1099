"""Ways of widening an ensemble. A filter takes one, a number, or a list that is applied in order."""

from collections.abc import Sequence
from typing import Any, TypeAlias, cast

import torch
from torch import Tensor, nn

from torchda.covariance.base import Covariance, draw_like, require_covariance, require_size
from torchda.errors import InputError
from torchda.methods.ensemble.observed import ObservedEnsemble
from torchda.methods.shared.non_local import compute_coverage, sum_tapered
from torchda.numerics.linalg import replace_zeros
from torchda.observations.observation import mark_present
from torchda.settings import Part, Setting, check_constant, check_values, read_like


class Inflation(Part):
    """The base of all inflation. Experiments without observations in a cycle are not inflated.

    A method with a window calls `before` once, at the first time, and its model carries the change to the others.
    """

    # Whether `before` only scales the anomalies, and so can take all of a window's times at once.
    only_scales = False

    def before(self, prior: ObservedEnsemble) -> ObservedEnsemble:
        """The forecast as it enters the analysis."""
        return prior

    def after(self, members: Tensor, prior: ObservedEnsemble) -> Tensor:
        """The analysis `members` `(..., N, n)` as they leave it."""
        return members

    def check_method(self, method: nn.Module) -> None:
        """Refuse a method that it cannot serve. A filter calls it when built, and so does one built around that."""


Inflations: TypeAlias = Setting | Inflation | Sequence[Inflation | float] | None


def as_inflations(inflation: Inflations) -> list[Inflation]:
    """A method's `inflation` argument as a list of modules, in which a number becomes a `Multiplicative`."""
    entries: Any = inflation
    if not isinstance(inflation, (list, tuple)):
        entries = [] if inflation is None else [inflation]
    if len(entries) > 1 and all(isinstance(entry, (int, float)) for entry in entries):
        raise InputError(f"inflation={inflation} is ambiguous: give a tensor for one factor per experiment")
    parts = (entry if isinstance(entry, Inflation) else Multiplicative(entry) for entry in entries)
    return cast("list[Inflation]", nn.ModuleList(parts))


def record_inflation(prior: ObservedEnsemble, factor: Tensor) -> None:
    """Multiply the cycle's `inflation` diagnostic by a factor `(...)`."""
    known = prior.diagnostics.get("inflation")
    prior.diagnostics["inflation"] = factor if known is None else known * factor


class Multiplicative(Inflation):
    """Multiplies the forecast anomalies by `factor`, and so their covariance by its square."""

    only_scales = True

    def __init__(self, factor: Setting) -> None:
        super().__init__()
        if not isinstance(factor, nn.Module):
            check_values("inflation", factor, "positive")
        self.register_setting("factor", factor, "positive")

    def before(self, prior: ObservedEnsemble) -> ObservedEnsemble:
        factor = self.read_setting("factor", prior.mean)
        record_inflation(prior, factor)
        return prior.with_anomalies(prior.anomalies * read_like(factor, factor, 2))


class Additive(Inflation):
    """Adds centred draws from `covariance` to the forecast members."""

    def __init__(self, covariance: Covariance) -> None:
        super().__init__()
        self.covariance = require_covariance("covariance", covariance)

    def before(self, prior: ObservedEnsemble) -> ObservedEnsemble:
        require_size(self.covariance, "the additive inflation's covariance", prior.mean.shape[-1])
        noise = draw_like(self.covariance, prior.anomalies, prior.generator, members=True)
        return prior.with_anomalies(prior.anomalies + noise - noise.mean(-2, keepdim=True))


class RTPP(Inflation):
    r"""Relaxation to prior perturbations (Zhang et al. 2004), by a `weight` :math:`\alpha` from 0 to 1.

    .. math:: X^a \leftarrow (1 - \alpha) X^a + \alpha X^f
    """

    def __init__(self, weight: Setting) -> None:
        super().__init__()
        self.register_setting("weight", weight, "fraction")

    def after(self, members: Tensor, prior: ObservedEnsemble) -> Tensor:
        anomalies = members - members.mean(-2, keepdim=True)
        return members + self.read_setting("weight", members, 2) * (prior.anomalies - anomalies)


class RTPS(Inflation):
    r"""Relaxation to prior spread (Whitaker and Hamill 2012), by a `weight` :math:`\alpha`, from 0 to 1.

    .. math:: \sigma^a \leftarrow (1 - \alpha) \sigma^a + \alpha \sigma^f
    """

    def __init__(self, weight: Setting) -> None:
        super().__init__()
        self.register_setting("weight", weight, "fraction")

    def after(self, members: Tensor, prior: ObservedEnsemble) -> Tensor:
        anomalies = members - members.mean(-2, keepdim=True)
        before, after = (
            torch.linalg.vector_norm(x, dim=-2, keepdim=True) for x in (prior.anomalies, anomalies)
        )
        growth = self.read_setting("weight", members, 2) * (before - after) / replace_zeros(after)
        record_inflation(prior, 1 + growth.mean((-2, -1)))
        return members + growth * anomalies


class AdaptiveInflation(Inflation):
    r"""One factor per experiment, estimated from the innovations (Miyoshi 2011).

    Each cycle, the covariance factor :math:`\Delta` that would explain the innovation,

    .. math:: \Delta^o = (d^T R^{-1} d - p) / \mathrm{tr}(R^{-1} H P H^T),

    updates the running one by a scalar Kalman filter. In a localized filter a variable is inflated only as
    far as observations reach it, so the spread elsewhere cannot run away.

    Args:
        std: The uncertainty of the running :math:`\Delta`. A larger one adapts faster and is noisier.
        initial: The first factor on the anomalies.
        minimum: The smallest factor.
        maximum: The largest factor.
    """

    only_scales = True

    def __init__(
        self, *, std: Setting = 0.1, initial: Setting = 1.0, minimum: float = 1.0, maximum: float = 3.0
    ) -> None:
        super().__init__()
        self.register_setting("std", std, "non-negative")
        self.register_setting("initial", initial, "positive")
        self.minimum, self.maximum = check_constant("minimum", minimum, "positive"), float(maximum)
        if not self.minimum <= self.maximum:
            raise InputError(f"minimum={minimum} is above maximum={maximum}: swap them")

    def before(self, prior: ObservedEnsemble) -> ObservedEnsemble:
        S, d = prior.standardised
        counted = mark_present(prior.obs).expand_as(d)
        misfit, spread, count = self._sum_terms(
            prior, torch.stack([d.square(), S.square().sum(-2), counted], -1)
        )

        key = type(self).__name__
        running = prior.memory[key] if key in prior.memory else self.read_setting("initial", d, 1).square()
        # The Kalman update, multiplied through so that it holds where there is no spread or observation.
        weight = self.read_setting("std", d, 1).square() * count * spread
        error = misfit - count - running * spread
        running = running + weight * error / replace_zeros(
            weight * spread + 2 * (running * spread + count).square()
        )
        running = prior.memory[key] = running.clamp(self.minimum**2, self.maximum**2)

        factor = running.sqrt()
        if prior.localization is not None:
            factor = 1 + (factor - 1) * compute_coverage(prior.localization, prior.obs)
        record_inflation(prior, factor.mean(-1))
        return prior.with_anomalies(prior.anomalies * factor.unsqueeze(-2))

    def _sum_terms(self, prior: ObservedEnsemble, terms: Tensor) -> tuple[Tensor, ...]:
        """Sum the three `terms` `(..., p, 3)` over the observations that each factor is estimated from."""
        return terms.sum(-2, keepdim=True).unbind(-1)


class SpatialInflation(AdaptiveInflation):
    """`AdaptiveInflation` with a factor for each variable, from the observations in its taper's support.

    It needs a filter with a `radius`.
    """

    def check_method(self, method: nn.Module) -> None:
        if getattr(method, "filter", method).localization is None:
            raise InputError(
                "SpatialInflation needs a filter with a radius: give one, or use AdaptiveInflation"
            )

    def _sum_terms(self, prior: ObservedEnsemble, terms: Tensor) -> tuple[Tensor, ...]:
        assert prior.localization is not None
        return sum_tapered(prior.localization, prior.obs, terms).unbind(-1)
