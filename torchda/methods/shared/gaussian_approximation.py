"""Normal observations in the place of others, for the methods that know only normal errors.

This is expectation propagation (Minka 2001). Each observation is replaced by the normal one that gives the observed
quantity the mean and variance of its true posterior. The prior for that, called its cavity, is the forecast after all
the other replacements, so they are found in turns until none changes.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchda.beliefs import Belief, Ensemble, get_example_state
from torchda.localization.letkf import local_transform
from torchda.localization.weights import Localization, PairOptions, Weights, compute_sparse_weights
from torchda.methods.shared.modulation import modulate
from torchda.methods.shared.non_local import is_non_local
from torchda.methods.shared.observation_moments import (
    factor_observed_covariance,
    factor_observed_ensemble,
    find_covariance,
)
from torchda.methods.shared.taper_weights import LocalizationWithOptions, apply_adaptive_taper, keep_nearest
from torchda.numerics import linalg
from torchda.numerics.linalg import map_rows
from torchda.observations.likelihoods import has_unknown_support
from torchda.observations.observation import (
    ErrorModel,
    Observation,
    get_density_values,
    locate_peak,
    mark_present,
    replace_in_observation,
)
from torchda.runtime import dispatch
from torchda.torch_internals import is_tracked

_NODES, _HALF_WIDTH = 49, 6.0  # Of each set of a quadrature's nodes; the width is in standard deviations.
_MIN_GAIN = 1e-6
_TOLERANCE = 1e-2  # The change of a cavity, in its own standard deviations, at which the turns end.
_MAX_TURNS = 50
_CHUNK_VALUES = 2**22  # Of the local matrices that are factorised at once.
# The least variance of a cavity, over the error's. Any narrower, the quadrature cannot resolve the curvature.
_NARROWEST = 1e-3


class _Normal(NamedTuple):
    """A normal distribution for each observation, `(..., p)`: a cavity, or a replacement's value and error."""

    mean: Tensor
    variance: Tensor

    def where(self, condition: Tensor, other: "_Normal") -> "_Normal":
        return _Normal(self.mean.where(condition, other.mean), self.variance.where(condition, other.variance))


# From the replacements' standard deviations and innovations to their leverages and their residuals over the former.
_Fit = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


def approximate_as_gaussian(
    method: Any, observations: Sequence[Observation], beliefs: Sequence[Belief]
) -> list[Observation]:
    """The `observations` of one time or of a window, with normal errors, given the forecast `beliefs` of those times.

    The covariance between the observed quantities is localized as the `method` localizes its own.
    """
    if observations[0].likelihood is None:
        return list(observations)
    if len(beliefs) > 1 and not isinstance(beliefs[0], Ensemble):  # Only members tell how the times covary.
        pairs = zip(observations, beliefs, strict=True)
        return [approximate_as_gaussian(method, [obs], [belief])[0] for obs, belief in pairs]
    filter = getattr(method, "filter", method)
    # A simulator may fail by chance, for members that it takes when the analysis runs it again.
    factor = partial(_factor_forecast, filter, hasattr(method, "solve_window"))
    means, factors = zip(*map(factor, observations, beliefs), strict=True)
    localization = getattr(filter, "localization", None) if getattr(filter, "needs_locations", True) else None
    local = isinstance(beliefs[0], Ensemble) and isinstance(localization, Localization)
    return match_moments(
        observations, means, factors, get_example_state(beliefs[0]), localization if local else None
    )


def _factor_forecast(
    filter: Any, skip_failed: bool, obs: Observation, belief: Belief
) -> tuple[Tensor, Tensor]:
    """The mean `(..., p)` of the observed quantities, and rows `F` `(..., k, p)` whose covariance is `FᵀF`."""
    if isinstance(belief, Ensemble):
        mean, rows = factor_observed_ensemble(obs.predict, belief, skip_failed)
        if not getattr(filter, "needs_locations", True) and filter.localization is not None:
            centre, fraction = belief.mean.unsqueeze(-2), getattr(filter, "share", 0.99)
            observe = partial(map_rows, obs.predict)
            rows = modulate(filter.localization, fraction, centre, belief.members - centre, observe)[1]
        return mean, rows
    if (covariance := find_covariance(belief, getattr(filter, "background", None))) is not None:
        return factor_observed_covariance(obs.predict, belief.mean, covariance, obs.source)
    mean = obs.predict(belief.mean)
    return mean, torch.zeros_like(mean).unsqueeze(-2)


def match_moments(
    observations: Sequence[Observation],
    means: Sequence[Tensor],
    factors: Sequence[Tensor],
    state: Tensor,
    localization: Localization | None,
) -> list[Observation]:
    """Normal observations for those of some times, whose likelihood is not normal.

    Args:
        observations: One for each time.
        means: Of the observed quantities, `(..., p)` for each time.
        factors: Rows `F` `(..., k, p)` for each time. Laid side by side, their `FᵀF` is the covariance.
        state: Any tensor like a state.
        localization: Of that covariance. The rows must then be an ensemble's anomalies.
    """
    dtype, sizes = state.dtype, [obs.y.shape[-1] for obs in observations]
    precise = dtype if state.is_mps else torch.float64

    def join(parts: Sequence[Tensor]) -> Tensor:
        return linalg.concatenate(parts).to(precise)

    seen = join([mark_present(obs) for obs in observations]) > 0
    rows = join(factors).where(seen.unsqueeze(-2), 0)
    variance, errors = rows.square().sum(-2), join([locate_peak(obs)[1] for obs in observations]).square()
    forecast = _Normal(*torch.broadcast_tensors(join(means), variance.where(variance > 0, errors)))
    quadratures = [_Quadrature(obs, state) for obs in observations]

    def replace(cavity: _Normal) -> tuple[_Normal, Tensor]:
        parts = zip(quadratures, *(part.to(dtype).split(sizes, -1) for part in cavity), strict=True)
        value, error, evidence = map(
            join, zip(*(quadrature.match(*moments) for quadrature, *moments in parts), strict=True)
        )
        return _Normal(value, error), evidence

    fit: _Fit = partial(_fit_globally, rows)
    if localization is not None:
        predicted = join(means).unsqueeze(-2) + join(factors) * (rows.shape[-2] - 1) ** 0.5
        fit = _localize_fit(localization, rows, observations, predicted, seen)
    narrowest = forecast.variance.minimum(_NARROWEST * errors)
    cavity, normal, evidence = _propagate(
        forecast, replace, partial(_leave_one_out, forecast, fit, narrowest), seen
    )

    # What takes the log-likelihood of the replacements to that of the values given.
    total = cavity.variance + normal.variance
    offsets = evidence + ((normal.mean - cavity.mean).square() / total + (2 * math.pi * total).log()) / 2
    results = []
    parts = (
        part.to(dtype).split(sizes, -1)
        for part in (normal.mean, normal.variance.sqrt(), offsets.where(seen, 0))
    )
    for obs, value, std, offset in zip(observations, *parts, strict=True):
        results.append(replace_in_observation(obs, errors=ErrorModel(std, None), y=value))
        results[-1].likelihood, results[-1].log_offset = None, offset.sum(-1)
    return results


def _propagate(
    forecast: _Normal,
    replace: Callable[[_Normal], tuple[_Normal, Tensor]],
    find_cavities: Callable[[_Normal], _Normal],
    seen: Tensor,
) -> tuple[_Normal, _Normal, Tensor]:
    """Take turns until the cavities settle. Gives them, the replacements, and the log evidence of each value.

    Each experiment stops by itself, and takes shorter steps once its cavities swing.
    """
    cavity, (normal, evidence) = forecast, replace(forecast)
    step = torch.ones_like(evidence[..., :1])
    active, last_shift = step > 0, torch.zeros_like(evidence)
    for _ in range(_MAX_TURNS):
        new = find_cavities(normal)
        with torch.no_grad():
            shift = ((new.mean - cavity.mean) * new.variance.rsqrt()).where(seen, 0)
            change = shift.abs().maximum((new.variance / cavity.variance).log().abs().where(seen, 0) / 2)
            active = active & (change.amax(-1, keepdim=True) > _TOLERANCE * step)
            if not active.any():
                break
            swings = linalg.dot(shift, last_shift) < -0.5 * linalg.dot(last_shift, last_shift)
            step, last_shift = step.where(~swings, step / 2), shift
        cavity = new.where(active, cavity)
        goal, evidence = replace(cavity)
        # A step is taken in the precision, and in the value times that, which are what observations add up.
        kept, taken = (1 - step) / normal.variance, step / goal.variance
        blend = _Normal(normal.mean.lerp(goal.mean, taken / (kept + taken)), 1 / (kept + taken))
        normal = blend.where(active, normal)
    return cavity, normal, evidence


def _leave_one_out(forecast: _Normal, fit: _Fit, narrowest: Tensor, normal: _Normal) -> _Normal:
    """Each observed quantity's distribution, given the `forecast` and all the `normal` observations but its own."""
    std, innovation = normal.variance.sqrt(), normal.mean - forecast.mean
    leverage, residual = fit(std, innovation / std)
    # An observation that alone decides its quantity leaves the cavity to rounding, and hardly depends on it.
    resolved = (leverage > 0) & (leverage < 1 - torch.finfo(std.dtype).eps ** 0.4)
    leverage = leverage.where(resolved, 0.5)
    mean = normal.mean - std * residual / (1 - leverage)
    variance = normal.variance * leverage / (1 - leverage)
    return _Normal(mean, variance.maximum(narrowest)).where(resolved, forecast)


def _fit_globally(rows: Tensor, std: Tensor, d: Tensor) -> tuple[Tensor, Tensor]:
    """The leverages and residuals `(..., p)` of a Kalman analysis, by a QR factorisation in the smaller space."""
    S = rows / std.unsqueeze(-2)
    size, count = S.shape[-2:]
    tall = S.mT if size <= count else S
    identity = linalg.eye(tall.shape[-1], S).expand(*S.shape[:-2], -1, -1)
    basis = torch.linalg.qr(torch.cat([tall, identity], dim=-2))[0]
    # These rows are a root of the influence matrix, or else of the identity less that.
    root = basis[..., :count, :] if size <= count else basis[..., size:, :]
    diagonal, image = root.square().sum(-1), (root @ (root.mT @ d.unsqueeze(-1))).squeeze(-1)
    return (diagonal, d - image) if size <= count else (1 - diagonal, image)


def _localize_fit(
    localization: Localization,
    rows: Tensor,
    observations: Sequence[Observation],
    predicted: Tensor,
    seen: Tensor,
) -> _Fit:
    """A `_Fit` by a local analysis at each observation. Non-local observations are fitted among themselves."""
    where = torch.cat([obs.locations for obs in observations])
    non_local = is_non_local(where)
    if non_local.all():
        return partial(_fit_globally, rows)
    near, far = (chosen.nonzero()[:, 0].to(rows.device) for chosen in (~non_local, non_local))
    weights = _weigh_neighbours(localization, where[~non_local], predicted[..., near], seen[..., near])

    def fit(std: Tensor, d: Tensor) -> tuple[Tensor, Tensor]:
        S = (rows / std.unsqueeze(-2))[..., near]
        # The MLEF's columns lie about its control, not about their mean.
        centred = S - S.mean(-2, keepdim=True)
        local_fit = _fit_locally(centred, d[..., near], weights)
        if not len(far):
            return local_fit
        global_fit = _fit_globally(rows[..., far], std[..., far], d[..., far])
        order = torch.cat([near, far]).argsort()
        leverage, residual = (
            torch.cat(pair, -1)[..., order] for pair in zip(local_fit, global_fit, strict=True)
        )
        return leverage, residual

    return fit


def _weigh_neighbours(localization: Localization, where: Tensor, predicted: Tensor, seen: Tensor) -> Weights:
    """The weight of each observation in the local analysis at each other, with all the options of a `Tapering`.

    Args:
        localization: The method's.
        where: The locations of the observations.
        predicted: The members' values of them, `(..., N, p)`.
        seen: Which are present, `(..., p)`.
    """
    if not isinstance(localization, LocalizationWithOptions):
        return localization.sparse(where, where, like=predicted)
    taper, pairs = localization.taper, partial(_pair_kinds, localization, len(where))
    plain = compute_sparse_weights(
        localization, where, where, predicted, pairs=pairs, ranked=bool(taper.nearest)
    )
    weights = keep_nearest(plain, seen, taper.nearest) if taper.nearest else plain
    if taper.adaptive:
        weights = apply_adaptive_taper(weights, taper, predicted, predicted)
    # An observation is taken out of its own analysis again at full weight, so it must go in with that.
    groups = []
    for (targets, sources, full), tiles in zip(plain.groups, weights.groups, strict=True):
        own = targets.unsqueeze(-1) == sources.unsqueeze(-2)
        groups.append(tiles._replace(weights=full.where(own, tiles.weights)))
    return Weights(groups, weights.slots)


def _pair_kinds(localization: LocalizationWithOptions, count: int) -> PairOptions:
    """A taper's options between `count` observations and themselves.

    Whatever is in an observation's cavity reaches every variable that it changes. So another kind enters only if it
    may change all of those too, and with the least of its radii for them.
    """
    _, kinds, scale, on = localization.pairs(localization.geometry, count)
    # The axes are variable, kind and entering kind.
    changes, scale = on.unsqueeze(-1) > 0, scale.unsqueeze(-2)
    enters = (changes.mT | ~changes).all(0)
    least = scale.where(changes, scale.amax(-3, keepdim=True)).amin(-3)
    return PairOptions(kinds, kinds, least, enters.to(on))


def _fit_locally(S: Tensor, d: Tensor, weights: Weights) -> tuple[Tensor, Tensor]:
    """The leverages and residuals `(..., p)` of an LETKF analysis of the observed anomalies `S` themselves."""
    members, neighbours = S.shape[-2], max(tiles.sources.shape[-1] for tiles in weights.groups)
    if dispatch.choose_local_fit(members, neighbours) == "reference":
        after = local_transform(S * (members - 1) ** 0.5, S, d, weights)
        return after.var(-2), d - after.mean(-2)

    # Each observation's column s is regressed on its tapered neighbours L, with a unit ridge. The residual's
    # squared norm is sᵀ (I + L Lᵀ)⁻¹ s, and its last rows are minus the gain.
    columns, parts = S.mT, []
    for targets, sources, taper in weights.chunks(_CHUNK_VALUES // S[..., 0].numel()):
        root, count = linalg.safe_sqrt(taper), sources.shape[-1]
        local = columns[..., sources, :].mT.unsqueeze(-3) * root.unsqueeze(-2)
        ridge = linalg.eye(count, S).expand(*local.shape[:-2], -1, -1)
        basis = torch.linalg.qr(torch.cat([local, ridge], dim=-2))[0]
        own = torch.nn.functional.pad(columns[..., targets, :], (0, count))
        residual = own - linalg.apply(basis, linalg.apply(basis.mT, own))
        increment = -linalg.dot(residual[..., members:], d[..., sources].unsqueeze(-2) * root)
        parts.append(linalg.concatenate([linalg.dot(residual, residual), increment]))
    leverage, increment = weights.assemble(parts).unbind(-1)
    return leverage, d - increment


class _Quadrature:
    """The posterior of each of one time's observed quantities, by Simpson's rule between nodes at every scale.

    The likelihood's values are the costly part, so they are kept for as long as their nodes resolve the cavity.
    """

    def __init__(self, obs: Observation, state: Tensor) -> None:
        assert obs.likelihood is not None
        self.obs, self.likelihood = obs, obs.likelihood
        self.range = obs.find_range(state) if obs.find_range and has_unknown_support(obs.likelihood) else None
        self.placed_for: _Normal | None = None

    def match(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The value and error variance of the normal observation that gives this cavity its true posterior.

        An outlier can leave a posterior wider than the cavity, which no normal observation does. Its replacement then
        gives the mean alone, from at most twice its own distance. The third result is the log evidence.
        """
        (peak, width), spread = locate_peak(self.obs), variance.sqrt()
        centre = self._place_nodes(_Normal(mean, variance))
        nodes = self.nodes + (centre - mean)
        logs = self.log_weights - (nodes / spread).square() / 2
        weights = logs.softmax(0)
        shift = (weights * nodes).sum(0)
        remaining = (weights * (nodes - shift).square()).sum(0)

        furthest = torch.maximum(2 * (peak - mean).abs(), 4 * (variance + width.square()).sqrt())
        kept, least = remaining / variance, (shift.abs() / furthest).clamp(min=_MIN_GAIN)
        gain = torch.maximum(1 - kept, least)
        # The fraction kept is not taken as 1 - gain, which is all rounding beside a precise observation.
        error = (variance * torch.minimum(kept, 1 - least)).clamp(min=torch.finfo(gain.dtype).tiny) / gain
        return mean + shift / gain, error, logs.logsumexp(0) - (math.sqrt(2 * math.pi) * spread).log()

    def _place_nodes(self, cavity: _Normal) -> Tensor:
        """Renew the `nodes` and their `log_weights` where they do not resolve a `cavity`. Gives their origin."""
        if (old := self.placed_for) is not None:
            resolved = (9 * cavity.variance > old.variance) & (cavity.variance < 1.2 * old.variance)
            resolved &= (cavity.mean - old.mean).square() < 4 * old.variance
            if resolved.all():
                return old.mean
            cavity = old.where(resolved, cavity)
        self.placed_for = cavity

        y, std, mean, spread = torch.broadcast_tensors(
            *locate_peak(self.obs), cavity.mean, cavity.variance.sqrt()
        )
        steps = torch.linspace(-1, 1, _NODES, dtype=y.dtype, device=y.device).view(-1, *(1,) * y.ndim)
        gain = spread.square() / (spread.square() + std.square())
        # Nodes for the cavity, for the likelihood with its tails, and for where a normal one would meet the cavity.
        ends = [_HALF_WIDTH * steps * spread, y - mean + std * (_HALF_WIDTH * steps).sinh() / 2]
        ends.append(gain * (y - mean) + _HALF_WIDTH * steps * std * gain.sqrt())
        edges = torch.cat(ends)
        if self.range is not None:
            edges = edges.clamp(self.range[0] - mean, self.range[1] - mean)
        edges = edges.detach().sort(0)[0]
        self.nodes = torch.cat([edges, (edges[1:] + edges[:-1]) / 2])
        widths = edges.diff(dim=0) / 6
        pad = torch.zeros_like(widths[:1])
        simpson = torch.cat([torch.cat([pad, widths]) + torch.cat([widths, pad]), 4 * widths])
        self.log_weights = (
            self._evaluate(get_density_values(self.obs).expand_as(y), mean + self.nodes, std) + simpson.log()
        )
        return mean

    def _evaluate(self, y: Tensor, predicted: Tensor, std: Tensor) -> Tensor:
        """The log densities. A prediction at which a user's density is undefined, as a negative rate, has none."""
        if not has_unknown_support(self.likelihood):
            return self.likelihood.log_density(y, predicted, std)
        if self.range is not None:  # A density may be finite on a bound, and its derivative not.
            inside = (predicted > self.range[0]) & (predicted < self.range[1])
            predicted = predicted.where(inside, predicted.detach().clamp(*self.range))
        logs = self.likelihood.log_density(y, predicted, std)
        defined = logs.isfinite()
        if is_tracked(logs):  # Even a zero gradient would come back from such a node as NaN.
            best = predicted.detach().gather(0, logs.where(defined, -math.inf).argmax(0, keepdim=True))
            logs = self.likelihood.log_density(y, predicted.where(defined, best), std)
        return logs.where(defined, -math.inf)
