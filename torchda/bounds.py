"""The range of each variable of a state, and the ways of keeping it there."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchda.errors import InputError
from torchda.localization.geometry import Geometry
from torchda.numerics.rank_histogram import RankHistogram
from torchda.observations.likelihoods import open_ended
from torchda.settings import Part, cached, chosen

_NEAREST = 1e-6  # Of the furthest member's distance from a bound. A logarithm takes no member as nearer.
_MOST_GROWTH = 50.0  # In the logarithm.


class Bounds(Part):
    """The `lower` and `upper` ends of a state's variables, which a `System` takes.

    Whatever a method leaves beyond them is moved onto them, and counted in the diagnostic `projected`. A `transform`
    avoids that, in the ensemble filters and for `log` in the variational methods too.

    Args:
        lower: A number, `(n,)`, or numbers by the names of a `Grid`'s variables. None, NaN or infinity is open.
        upper: Likewise.
        transform: `log` analyses the logarithm of the distance from a bound, or between two bounds the logit.
            `quantiles` analyses the normal score of each member's rank, and suits values that lie on a bound.
        period: Given in the same way, for variables that are angles. They are kept within half a period of each
            other, and a filter keeps their mean from 0 up to the period.
    """

    lower: Tensor
    upper: Tensor
    period: Tensor

    def __init__(
        self, lower: Any = None, upper: Any = None, *, transform: str | None = None, period: Any = None
    ) -> None:
        super().__init__()
        self.transform = chosen("transform", transform, (None, "log", "logit", "quantiles"))
        self.periodic = period is not None
        self._named: dict[str, Mapping[str, Any]] = {}
        for name, value in (("lower", lower), ("upper", upper), ("period", period)):
            if isinstance(value, Mapping):
                self._named[name], value = dict(value), None
            values = open_ended(name, value)
            if not isinstance(values, Tensor) or values.ndim > 1 or values.requires_grad:
                raise InputError(
                    f"{name} is not valid: give a plain number, one for each variable, or some by name"
                )
            self.register_buffer(name, values)
        sizes = {len(own) for own in self.buffers() if own.ndim}
        if len(sizes) > 1:
            raise InputError(
                f"the bounds have {' and '.join(map(str, sizes))} entries: give one for each variable"
            )
        if (self.lower >= self.upper).any():
            raise InputError("a lower bound is not below its upper one: swap them")
        if (self.period <= 0).any() or (
            ~self.period.isnan() & ~(self.lower.isnan() & self.upper.isnan())
        ).any():
            raise InputError("period is not valid: give a positive one, for variables that have no bounds")

    def ends(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The bounds `(n,)` of states like `x` `(..., n)`, infinite where open."""

        def compute() -> tuple[Tensor, Tensor]:
            for own in self.buffers():
                if own.ndim and len(own) != x.shape[-1]:
                    raise InputError(
                        f"the bounds have {len(own)} entries for {x.shape[-1]} variables: give one each"
                    )
            pairs = (self.lower, -math.inf), (self.upper, math.inf)
            lower, upper = (own.to(x).nan_to_num(end, end, end).expand(x.shape[-1]) for own, end in pairs)
            return lower, upper

        return cached(self, (x.shape[-1], x.dtype, x.device), compute)


def on_geometry(bounds: Any, geometry: Geometry | None) -> Bounds:
    """With the names of a grid's variables resolved."""
    if not isinstance(bounds, Bounds):
        raise InputError(f"bounds={bounds!r} is not valid: give Bounds(lower, upper)")
    named, names = bounds._named, getattr(geometry, "names", None)  # noqa: SLF001 (its own file)
    if not named:
        return bounds
    if geometry is None or names is None:
        raise InputError(
            "bounds by name need a Grid with named variables: give one, or a bound for each variable"
        )
    parts = {name: own for name, own in bounds.named_buffers() if name != "period" or bounds.periodic}
    for part, values in named.items():
        known = {chosen(f"a variable of {part}", name, names): value for name, value in values.items()}
        each: Any = open_ended(part, [known.get(name) for name in names])
        parts[part] = each.repeat_interleave(len(geometry.sites))
    return Bounds(**parts, transform=bounds.transform)


def appended(bounds: Bounds | None, size: int, lower: Tensor, upper: Tensor) -> Bounds | None:
    """Those of `size` variables, followed by some more."""
    if bounds is None and lower.isnan().all() and upper.isnan().all():
        return None
    bounds = bounds or Bounds()
    pairs = zip(
        (bounds.lower, bounds.upper, bounds.period),
        (lower, upper, torch.full_like(lower, math.nan)),
        strict=True,
    )
    lower, upper, period = (torch.cat([own.double().cpu().expand(size), more]) for own, more in pairs)
    return Bounds(lower, upper, transform=bounds.transform, period=period if bounds.periodic else None)


def turned(bounds: Bounds, x: Tensor, reference: Tensor | None = None) -> Tensor:
    """What to subtract from the angles in `x`, to be near a `reference`, or else from 0 up to their period."""
    period = bounds.period.to(x)
    turns = (x / period).floor() if reference is None else ((x - reference) / period).round()
    return (period * turns.detach()).nan_to_num()


def within(bounds: Bounds | None, x: Tensor) -> Tensor:
    return x if bounds is None else x.clamp(*bounds.ends(x))


def anamorphosis(bounds: Bounds, members: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """Members `(..., N, n)` with their bounded variables transformed, and the way back for any such array."""
    lower, upper = bounds.ends(members)
    bounded = lower.isfinite() | upper.isfinite()
    if bounds.transform == "quantiles":
        ranks = RankHistogram(members, lower, upper)
        return ranks.scores.where(bounded, members), lambda z: ranks.values(z).where(bounded, z)
    gaps = (
        _distance(sign * (members - end.nan_to_num(0, 0, 0)), end) for sign, end in ((1, lower), (-1, upper))
    )
    logs = next(gaps).log() - next(gaps).log()
    return logs.where(bounded, members), lambda z: _from_logs(z.where(bounded, 0), lower, upper).where(
        bounded, z
    )


def _distance(gaps: Tensor, end: Tensor) -> Tensor:
    floor = (_NEAREST * gaps.detach().amax(-2, keepdim=True)).clamp(min=torch.finfo(gaps.dtype).tiny ** 0.5)
    return torch.maximum(gaps, floor).where(end.isfinite(), 1)


def _from_logs(z: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    low, high = lower.nan_to_num(0, 0, 0), upper.nan_to_num(0, 0, 0)
    both, sign = lower.isfinite() & upper.isfinite(), 2 * lower.isfinite().to(z.dtype) - 1
    one_sided = low + high + sign * (sign * z.where(~both, 0)).exp()
    return (low + (high - low) * z.sigmoid()).where(both, one_sided)


def moved(bounds: Bounds | None, x: Tensor, increments: Tensor) -> Tensor:
    """`x + increments` to first order, and with a `log` transform never beyond a bound that `x` is not on."""
    if bounds is None or bounds.transform not in ("log", "logit"):
        return x + increments
    lower, upper = bounds.ends(x)
    inside = (lower.isfinite() | upper.isfinite()) & (x > lower) & (x < upper)
    below, above = (
        (sign * (x - end.nan_to_num(0, 0, 0))).where(end.isfinite() & inside, 1)
        for sign, end in ((1, lower), (-1, upper))
    )
    slope = lower.isfinite() / below + upper.isfinite() / above
    z = below.log() - above.log() + (slope * increments).clamp(-_MOST_GROWTH, _MOST_GROWTH)
    return _from_logs(z.where(inside, 0), lower, upper).where(inside, x + increments)
