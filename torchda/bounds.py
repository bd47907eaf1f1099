"""The range of each variable of a state, as a user declares it. `state_space.py` keeps states within it."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchda.errors import InputError
from torchda.localization.geometry import Geometry
from torchda.observations.likelihoods import mark_open_ends
from torchda.runtime.cache import compute_cached
from torchda.settings import Part, check_choice


class Bounds(Part):
    """The `lower` and `upper` ends of a state's variables, which a `System` takes.

    Whatever a method leaves beyond them is moved onto them, and counted in the diagnostic `projected`. A `transform`
    avoids that, in the ensemble methods and for `log` in the variational ones too. The model and the observation
    operator are never given a state beyond them. Masked cells have no bounds.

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
        self.transform = check_choice("transform", transform, (None, "log", "logit", "quantiles"))
        self.periodic = period is not None
        self._named: dict[str, Mapping[str, Any]] = {}
        for name, value in (("lower", lower), ("upper", upper), ("period", period)):
            if isinstance(value, Mapping):
                self._named[name], value = dict(value), None
            values = mark_open_ends(name, value)
            if not isinstance(values, Tensor) or values.ndim > 1 or values.requires_grad:
                raise InputError(
                    f"{name} is not valid: give a plain number, one for each variable, or some by name"
                )
            self.register_buffer(name, values)
        sizes = {len(buffer) for buffer in self.buffers() if buffer.ndim}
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
            for buffer in self.buffers():
                if buffer.ndim and len(buffer) != x.shape[-1]:
                    raise InputError(
                        f"the bounds have {len(buffer)} entries for {x.shape[-1]} variables: give one each"
                    )
            pairs = (self.lower, -math.inf), (self.upper, math.inf)
            lower, upper = (
                buffer.to(x).nan_to_num(end, end, end).expand(x.shape[-1]) for buffer, end in pairs
            )
            return lower, upper

        return compute_cached(self, (x.shape[-1], x.dtype, x.device), compute)


def resolve_names(bounds: Any, geometry: Geometry | None) -> Bounds:
    """The `bounds` with the names of a grid's variables resolved. An earlier time of a variable inherits its own."""
    if not isinstance(bounds, Bounds):
        raise InputError(f"bounds={bounds!r} is not valid: give Bounds(lower, upper)")
    named, names = bounds._named, getattr(geometry, "names", None)  # noqa: SLF001 (its own file)
    if not named:
        return bounds
    if geometry is None or names is None:
        raise InputError(
            "bounds by name need a Grid with named variables: give one, or a bound for each variable"
        )
    parts = {name: buffer for name, buffer in bounds.named_buffers() if name != "period" or bounds.periodic}
    for part, values in named.items():
        known = {check_choice(f"a variable of {part}", name, names): value for name, value in values.items()}
        for variable, parent in geometry.earlier_times.items():
            known.setdefault(names[variable], known.get(names[parent]))
        each: Any = mark_open_ends(part, [known.get(name) for name in names])
        parts[part] = each.repeat_interleave(len(geometry.sites))
    return Bounds(**parts, transform=bounds.transform)


def append_bounds(bounds: Bounds | None, size: int, lower: Tensor, upper: Tensor) -> Bounds | None:
    """The `bounds` of `size` variables, followed by `lower` and `upper` for more; None if nothing is bounded."""
    if bounds is None and lower.isnan().all() and upper.isnan().all():
        return None
    bounds = bounds or Bounds()
    pairs = zip(
        (bounds.lower, bounds.upper, bounds.period),
        (lower, upper, torch.full_like(lower, math.nan)),
        strict=True,
    )
    lower, upper, period = (
        torch.cat([existing.double().cpu().expand(size), more]) for existing, more in pairs
    )
    return Bounds(lower, upper, transform=bounds.transform, period=period if bounds.periodic else None)
