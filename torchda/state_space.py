"""Sums, differences, means and transforms of states, given their bounds, their angles and their masked cells."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchda.bounds import Bounds
from torchda.localization.geometry import Geometry, get_mask_on
from torchda.numerics import linalg
from torchda.numerics.angles import compute_circular_mean, count_turns
from torchda.numerics.ensemble.rank_histogram import RankHistogram
from torchda.runtime.devices import is_on_host, read_values
from torchda.torch_internals import is_eager, is_tracked

_ON_BOUND = 1e-6  # A member is on a bound if its distance is below this fraction of the next member's.
_OUTLIER_PROBABILITY = 1e-6  # At most so many log-normal ensembles seem to have an outlier near the bound.
_OUTLIER_RATIO = 10.0  # Such an outlier is also so many times nearer the bound than the other members.
_LEAST_STEP = 1e-32  # Inwards from a bound at zero. In float32 it is longer, so that curvatures stay finite.
_MAX_LOG_GROWTH = 50.0
_RECENTRING_STEPS = 8
Map = Callable[[Tensor], Tensor]
Unwrap = Callable[[Tensor, Tensor], Tensor]


class Anamorphosis(NamedTuple):
    """An ensemble's `members` as an analysis is to see them, and the `inverse` that takes any such array to states."""

    members: Tensor
    inverse: Map


class StateSpace:
    """The states of a system. Without bounds and a mask, each operation is the ordinary one and costs nothing."""

    def __init__(self, bounds: Bounds | None, geometry: Geometry | None) -> None:
        self.bounds, self.geometry = bounds, geometry

    @property
    def is_euclidean(self) -> bool:
        """Whether there is no bound, angle or masked cell."""
        return self.bounds is None and (self.geometry is None or self.geometry.wet is None)

    @property
    def has_angles(self) -> bool:
        return self.bounds is not None and self.bounds.periodic

    @property
    def has_log_transform(self) -> bool:
        return self.bounds is not None and self.bounds.transform in ("log", "logit")

    # Bounds and masks.

    def ends(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The lower and upper bounds `(n,)` of states like `x`: infinite where open, and at masked cells."""
        if self.bounds is None:
            return x.new_full(x.shape[-1:], -math.inf), x.new_full(x.shape[-1:], math.inf)
        lower, upper = self.bounds.ends(x)
        return self.keep_masked(lower, -math.inf), self.keep_masked(upper, math.inf)

    def project(self, x: Tensor) -> Tensor:
        """The nearest states within the bounds."""
        return x if self.bounds is None else x.clamp(*self.ends(x))

    def project_smoothly(self, x: Tensor, width: Tensor) -> Tensor:
        """`project` without its kink. The two differ only for values less than `width` `(..., n)` beyond a bound.

        No smooth function leaves every valid value as it is and gives only valid ones. This one does the first, or
        else it would add mass in every step of a model. Its results pass a bound by at most 15% of the width.
        """
        nearest = self.project(x)
        excess = x - nearest
        return nearest + excess * ((width - excess.abs()).clamp(min=0) / linalg.replace_zeros(width)).square()

    def project_gaussian(self, mean: Tensor, rows: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        """A Gaussian's `mean` within the bounds, and the `rows` `(..., k, n)` of its factor or Jacobian to go with it.

        The projection has no derivative beyond a bound, so a Kalman filter would become certain of a variable that it
        moves. Such a variable keeps its spread, times twice the probability that it lay within the bound. That
        factor is one for a mean on the bound, so a rounding error to either side changes nothing.
        """
        nearest, std = self.project(mean), linalg.replace_zeros(variances.clamp(min=0)).sqrt()
        kept = 2 * torch.special.ndtr(-(mean - nearest).abs() / std)
        return nearest, rows * kept.unsqueeze(-2)

    def keep_masked(self, new: Tensor, old: Tensor | float) -> Tensor:
        """The states `new` with the masked cells of `old`."""
        if self.geometry is None or self.geometry.wet is None:
            return new
        return new.where(get_mask_on(self.geometry, new.device), old)

    def hold_masked(self, function: Map, x: Tensor) -> Map:
        """`function` with the masked cells of its argument held at those of `x`, so that it has no slope in them."""
        if self.geometry is None or self.geometry.wet is None:
            return function
        return lambda states: function(self.keep_masked(states, x))

    def constrain(self, new: Tensor, old: Tensor) -> Tensor:
        """The states `new` within the bounds, and with the masked cells of `old`."""
        return self.keep_masked(self.project(new), old)

    def extend(self, function: Map, x: Tensor, axes: int = 1, unwrap: Unwrap | None = None) -> Tensor:
        """`function(x)`, continued beyond the bounds from its values within them, where alone it is called.

        With p the projection of x, the value is `f(p) + (f(p) - f(2 p - x))`. That is exact for a linear function,
        and leaves a cost smooth at the bound, where `f(p)` would give it a kink. The function turns the last `axes`
        axes of `x` into one: two for a function of a trajectory. If some of its values are angles, `unwrap(values,
        reference)` must bring them within half a period of the reference.
        """
        if self.bounds is None:
            return function(x)
        lower, upper = self.ends(x)
        nearest = x.clamp(lower, upper)
        excess = x - nearest
        evaluate = partial(_evaluate_with_finite_slope, function, lower, upper)
        if _is_known_zero(excess):
            return evaluate(x)
        # A mirror image that would pass the opposite bound is brought nearer, and its difference scaled up.
        stretch = (excess.abs() / (upper - lower)).amax(list(range(-axes, 0)), keepdim=True).clamp(min=1)
        at_bound, mirrored = evaluate(nearest), evaluate((nearest - excess / stretch).clamp(lower, upper))
        mirrored = mirrored if unwrap is None else unwrap(mirrored, at_bound)
        return at_bound + (at_bound - mirrored) * stretch.flatten(-axes)

    # Angles.

    def periods(self, x: Tensor) -> Tensor:
        """The period `(n,)` of each variable of states like `x`: NaN for what is masked, or is no angle."""
        assert self.bounds is not None
        self.bounds.ends(x)  # It checks the size.
        return self.keep_masked(self.bounds.period.to(x).expand(x.shape[-1]), math.nan)

    def unwrap(self, x: Tensor, reference: Tensor) -> Tensor:
        """The states `x` with each angle within half a period of the `reference`."""
        return x - count_turns(x, self.periods(x), reference) if self.has_angles else x

    def subtract(self, a: Tensor, b: Tensor) -> Tensor:
        """`a - b`, the short way round for angles."""
        return self.unwrap(a, b) - b

    def unwrap_members(
        self, members: Tensor, weights: Tensor | None = None, near: Tensor | None = None
    ) -> Tensor:
        """Members `(..., N, n)` with each angle within half a period of their circular mean.

        Their ordinary mean and covariance are then those of the angles. Members that are not finite do not count.

        Args:
            members: The ensemble.
            weights: Of the members in that mean, `(..., N, 1)` or `(..., N, n)`. They are equal by default.
            near: A state `(..., n)` within half a period of which that mean is to lie; by default the first member.
        """
        if not self.has_angles:
            return members
        centre = compute_circular_mean(members, self.periods(members), -2, weights)
        centre = self.unwrap(centre, members[..., 0, :] if near is None else near)
        return self.unwrap(members, centre.unsqueeze(-2))

    # Transforms.

    def transform_members(self, members: Tensor) -> Anamorphosis | None:
        """Members `(..., N, n)` under the bounds' `transform`; None if there is none."""
        if self.bounds is None or self.bounds.transform is None:
            return None
        lower, upper = self.ends(members)
        bounded = lower.isfinite() | upper.isfinite()
        if self.bounds.transform == "quantiles":
            ranks = RankHistogram(members, lower, upper)
            return Anamorphosis(
                ranks.scores.where(bounded, members), lambda z: ranks.values(z).where(bounded, z)
            )
        members = members.clamp(lower, upper)
        above_lower, below_upper = _measure_gaps(members, lower, upper, True)
        lower = lower - _find_margin(above_lower, below_upper, lower)
        upper = upper + _find_margin(below_upper, above_lower, upper)
        return Anamorphosis(
            _to_logs(members, lower, upper).where(bounded, members),
            lambda z: _from_logs(z.where(bounded, 0), lower, upper).where(bounded, z),
        )

    def add(self, x: Tensor, increments: Tensor, margin: Tensor | float = 0.0) -> Tensor:
        """`x + increments` to first order, and with a `log` transform never beyond a bound that `x` is not on.

        A value within the `margin` of a bound counts as on it.
        """
        if not self.has_log_transform:
            return x + increments
        lower, upper = self.ends(x)
        inside = _is_inside(x, lower + margin, upper - margin)
        above_lower, below_upper = _measure_gaps(x, lower, upper, inside)
        slope = lower.isfinite() / above_lower + upper.isfinite() / below_upper
        z = (
            above_lower.log()
            - below_upper.log()
            + (slope * increments).clamp(-_MAX_LOG_GROWTH, _MAX_LOG_GROWTH)
        )
        return _from_logs(z.where(inside, 0), lower, upper).where(inside, x + increments)

    def recentre(self, members: Tensor, mean: Tensor, target: Tensor) -> Tensor:
        """Members `(..., N, n)` shifted from their `mean` to a `target`, both `(..., 1, n)`.

        With a `log` transform it is their logarithms that are shifted, which keeps them within the bounds.
        """
        if not self.has_log_transform:
            return members + (target - mean)
        lower, upper = self.ends(members)
        inside = _is_inside(members, lower, upper).all(-2, keepdim=True) & _is_inside(target, lower, upper)
        logs, goal = (_to_logs(x, lower, upper, inside) for x in (members, target))
        for _ in range(_RECENTRING_STEPS):  # Beside a single bound the first step is exact.
            logs = (
                logs
                + goal
                - _to_logs(_from_logs(logs, lower, upper).mean(-2, keepdim=True), lower, upper, inside)
            )
        shifted = _from_logs(logs, lower, upper)
        return (shifted + (target - shifted.mean(-2, keepdim=True))).where(inside, members + (target - mean))


def get_space(system: Any) -> StateSpace:
    """The space of a `System`'s states."""
    return StateSpace(system.bounds, system.geometry)


def _is_known_zero(x: Tensor) -> bool:
    """Whether all of `x` is zero. It is False where that cannot be read without waiting, or under a transform."""
    return is_on_host(x) and is_eager(x) and not read_values(x).any()


def _evaluate_with_finite_slope(function: Map, lower: Tensor, upper: Tensor, x: Tensor) -> Tensor:
    """`function(x)` for `x` within the bounds, with the derivatives of a point a rounding error inside them.

    On a bound the slope may be infinite, as a square root's is. To detach such an entry is not enough: a second
    derivative, or a tangent by two backward passes, still multiplies that slope by zero.
    """
    if not is_tracked(x):
        return function(x)
    eps, inward = torch.finfo(x.dtype).eps, (x == lower).to(x.dtype) - (x == upper).to(x.dtype)
    if _is_known_zero(inward):
        return function(x)
    value = function(x).detach()
    step = (eps * x.detach().abs()).clamp(min=max(_LEAST_STEP, torch.finfo(x.dtype).tiny ** 0.5))
    inside = function((x + inward * step).clamp(lower, upper))
    return value + (inside - inside.detach())


def _zero_open_ends(end: Tensor) -> Tensor:
    """A bound with zero where it is infinite, so that it is safe in arithmetic."""
    return end.nan_to_num(0, 0, 0)


def _is_inside(x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Which values have a bound, and lie strictly within."""
    return (lower.isfinite() | upper.isfinite()) & (x > lower) & (x < upper)


def _find_margin(gaps: Tensor, opposite: Tensor, end: Tensor) -> Tensor:
    """How far `(..., 1, n)` beyond a bound to put the logarithm's pole, given the members' `gaps` from that bound.

    A member on the bound has no logarithm, and any substitute for it would be an outlier that rules the regression.
    So would the logarithm of a member very near it. The pole of such a variable moves out by the members' mean gap.
    For the others it stays on the bound. `opposite` are their gaps from the other bound, or ones if it is open.
    """
    ordered, order = gaps.detach().sort(-2)
    logits = ordered.log() - opposite.detach().gather(-2, order).log()
    touches = (ordered[..., :-1, :] <= _ON_BOUND * ordered[..., 1:, :]).any(-2, keepdim=True)
    moves = (touches | _has_low_outlier(logits)) & end.isfinite()
    return linalg.replace_zeros(gaps.mean(-2, keepdim=True)).where(moves, 0)


def _has_low_outlier(logs: Tensor) -> Tensor:
    """Whether `(..., 1, n)` any of the lower half of the ascending `logs` `(..., N, n)` is an outlier to those above.

    This is Grubbs's test. If a value and m others are normal, the probability that their sum of squared anomalies
    falls to a fraction q without it is below q to the power (m - 1) / 2.
    """
    size = logs.shape[-2]
    descending = (logs - logs[..., -1:, :]).flip(-2)
    counts = torch.arange(1, size + 1, dtype=logs.dtype, device=logs.device).unsqueeze(-1)
    means = descending.cumsum(-2) / counts
    squares = descending.square().cumsum(-2) - counts * means.square()
    tested, above = slice(size // 2 + 1, size), slice(size // 2, size - 1)
    least = (_OUTLIER_PROBABILITY / size) ** (2 / (counts[above] - 1))
    unlikely = squares[..., above, :] < least * squares[..., tested, :]
    far = descending[..., tested, :] < means[..., above, :] - math.log(_OUTLIER_RATIO)
    return (unlikely & far).any(-2, keepdim=True)


def _measure_gaps(x: Tensor, lower: Tensor, upper: Tensor, wanted: Tensor | bool) -> tuple[Tensor, Tensor]:
    """The distances of `x` from its lower and upper bounds; one where a bound is open, or they are not `wanted`."""
    return (
        (x - _zero_open_ends(lower)).where(lower.isfinite() & wanted, 1),
        (_zero_open_ends(upper) - x).where(upper.isfinite() & wanted, 1),
    )


def _to_logs(x: Tensor, lower: Tensor, upper: Tensor, wanted: Tensor | bool = True) -> Tensor:
    """The logarithm of the distance from one bound, or the logit between two. It is zero where it is not `wanted`."""
    above_lower, below_upper = _measure_gaps(x, lower, upper, wanted)
    return above_lower.log() - below_upper.log()


def _from_logs(z: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """The inverse of `_to_logs`."""
    low, high = _zero_open_ends(lower), _zero_open_ends(upper)
    both, sign = lower.isfinite() & upper.isfinite(), 2 * lower.isfinite().to(z.dtype) - 1
    one_sided = low + high + sign * (sign * z.where(~both, 0)).exp()
    return (low + (high - low) * z.sigmoid()).where(both, one_sided)
