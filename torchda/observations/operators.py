"""Observation operators, `(..., n) -> (..., p)`.

Any callable is one. For localization it must also say where its observations are, by an attribute
`locations` or a method `locate(geometry)`. An observation without a place has NaN for its location.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from torchda.errors import InputError
from torchda.localization.geometry import Geometry, coordinates_of, listed, stencil_of
from torchda.numerics.foreign import call
from torchda.settings import Part, as_float, cached, checked, constant, tracked, whole

Operator = Callable[[Tensor], Tensor]


def locate(operator: Any, geometry: Geometry) -> Any:
    if hasattr(operator, "locate"):
        return operator.locate(geometry)
    if getattr(operator, "locations", None) is not None:
        return operator.locations
    count = _count_if_placeless(operator, geometry)
    if count is None:
        raise InputError(
            "localization needs to know where the observations are: wrap the observation operator in "
            "Located(operator, locations), with NaN for an observation that has no place"
        )
    return geometry.sites.new_full((count, geometry.sites.shape[-1]), math.nan).squeeze(-1)


@torch.no_grad()
def _count_if_placeless(operator: Any, geometry: Geometry) -> int | None:
    """How many values an operator gives, if none of them changes when the sites are shuffled."""
    generator = torch.Generator().manual_seed(0)
    x = 1 + torch.rand(geometry.variables, len(geometry.sites), generator=generator, device="cpu").double()
    # After one cycle through all the sites, no part of them is left where it was.
    order = torch.randperm(x.shape[-1], generator=generator, device="cpu")
    shuffled = x.index_copy(-1, order, x[:, order.roll(1)])
    weights = operator.parameters() if isinstance(operator, torch.nn.Module) else ()
    like = next(iter(weights), x)
    try:
        a, b, c = (call("observe", operator, z.flatten().to(like)) for z in (x, shuffled, x + 1))
    except (RuntimeError, ValueError, IndexError):
        return None
    rounding = 64 * torch.finfo(a.dtype).eps * a.abs()
    return a.shape[-1] if a.ndim and ((a - b).abs() <= rounding).all() and (a != c).any() else None


def unmasked(operator: Any, wet: Tensor) -> Tensor | None:
    """Which of its observations are not of masked cells, for an operator that picks variables."""
    if isinstance(operator, Identity):
        return wet
    if isinstance(operator, Subsample):
        return operator(wet)
    wraps = type(operator).__module__.startswith("torchda.") and hasattr(operator, "operator")
    return unmasked(operator.operator, wet[: getattr(operator, "reads", None)]) if wraps else None


class _LinearOperator(Part):
    def _tangent(self, x: Tensor, rows: Tensor) -> Tensor:
        return self.forward(rows).expand(len(rows), *x.shape[:-1], -1)


class Identity(_LinearOperator):
    """Observes every variable."""

    def forward(self, x: Tensor) -> Tensor:
        return x

    def _adjoint(self, x: Tensor, rows: Tensor) -> Tensor:
        return rows

    def locate(self, geometry: Geometry) -> Tensor:
        return cached(self, geometry, lambda: geometry.locations)


class Subsample(_LinearOperator):
    """Observes the variables at `indices`, which may repeat."""

    indices: Tensor

    def __init__(self, indices: Iterable[int] | Tensor) -> None:
        super().__init__()
        if isinstance(indices, Tensor) and indices.dtype == torch.bool:
            raise InputError("indices is a mask: give mask.nonzero()[:, 0]")
        values = as_float("indices", indices if isinstance(indices, Tensor) else list(indices))
        if values.ndim != 1 or not len(values) or (values != values.round()).any():
            raise InputError("indices is not valid: give a flat list of one or more whole numbers")
        self.register_buffer("indices", values.long())

    def forward(self, x: Tensor) -> Tensor:
        return x.index_select(-1, cached(self, (x.shape[-1], x.device), lambda: self._within(x)))

    def locate(self, geometry: Geometry) -> Tensor:
        return cached(self, geometry, lambda: geometry.locations[self._within(coordinates_of(geometry).mT)])

    def _within(self, x: Tensor) -> Tensor:
        size = x.shape[-1]
        outside = self.indices[(self.indices >= size) | (self.indices < -size)]
        if len(outside):
            raise InputError(f"indices holds {int(outside[0])}, and the state has {size} variables: lower it")
        return (self.indices % size).to(x.device)


class Interpolate(_LinearOperator):
    """Observes a field between its sites.

    It is multilinear on a `Grid` or `Ring`. On scattered sites, it weights the nearest by their inverse
    squared distance. Masked cells are left out.

    Args:
        geometry: That of the state.
        locations: `(p,)` or `(p, d)`. They may be trained.
        variable: Which of a site's variables, for all observations or for each.
    """

    locations: Tensor
    indices: Tensor
    weights: Tensor

    def __init__(self, geometry: Geometry, locations: Any, *, variable: int | Iterable[int] = 0) -> None:
        super().__init__()
        points = listed(geometry, locations)
        which = as_float("variable", variable).long().reshape(-1, 1).cpu()
        if len(which) not in (1, len(points)) or ((which < 0) | (which >= geometry.variables)).any():
            raise InputError(
                f"variable is not valid: give 0 to {geometry.variables - 1}, once or per location"
            )
        self._geometry, self._first = geometry, which * len(geometry.sites)
        self._trained = isinstance(locations, Tensor) and locations.requires_grad
        if isinstance(locations, torch.nn.Parameter):
            self.locations = locations
        else:
            self.register_buffer("locations", locations if self._trained else points.squeeze(-1))
        indices, weights = self._stencil(points.detach())
        self.register_buffer("indices", indices)
        self.register_buffer("weights", weights)

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[-1] != self._geometry.size:
            raise InputError(
                f"the state has {x.shape[-1]} variables and the geometry {self._geometry.size}: make them agree"
            )
        indices, weights = self.indices, self.weights
        if self._trained or tracked(self.locations):
            indices, weights = self._stencil(listed(self._geometry, self.locations))
        return (x[..., indices.to(x.device)] * weights.to(x)).sum(-1)

    def _stencil(self, points: Tensor) -> tuple[Tensor, Tensor]:
        sites, weights = stencil_of(self._geometry, points)
        indices, wet = sites + self._first, self._geometry.wet
        if wet is None:
            return indices, weights
        weights = weights * wet[indices]
        total = weights.sum(-1, keepdim=True)
        if (total == 0).any():
            place = points[total[:, 0] == 0][0].tolist()
            raise InputError(f"location {place} lies among masked cells: leave it out, or correct the mask")
        return indices, weights / total


class Pointwise(Part):
    """Applies an elementwise `function` to what another `operator` observes, by default to every variable."""

    def __init__(self, function: Operator, operator: Operator | None = None) -> None:
        super().__init__()
        self.function, self.operator = function, Identity() if operator is None else operator

    def forward(self, x: Tensor) -> Tensor:
        return call("function", self.function, call("operator", self.operator, x))

    def locate(self, geometry: Geometry) -> Any:
        return locate(self.operator, geometry)


class Located(Part):
    """Any `operator`, with the `locations` `(p,)` or `(p, d)` of its observations.

    NaN marks an observation without a place, such as a mean over the domain. It is never localized.
    """

    locations: Tensor

    def __init__(self, operator: Operator, locations: Any) -> None:
        super().__init__()
        self.operator = operator
        locations = as_float("locations", locations)
        checked("locations", locations.where(~locations.isnan(), 0))
        if isinstance(locations, torch.nn.Parameter):
            self.locations = locations
        else:
            self.register_buffer("locations", locations)

    def forward(self, x: Tensor) -> Tensor:
        return call("operator", self.operator, x)


class Jump(Part):
    """The elementwise test function `u ** power` from `threshold` up, and its negative below, for `Pointwise`."""

    def __init__(self, power: int = 2, threshold: float = 0.5) -> None:
        super().__init__()
        self.power, self.threshold = whole("power", power), constant("threshold", threshold)

    def forward(self, u: Tensor) -> Tensor:
        return torch.where(u >= self.threshold, u**self.power, -(u**self.power))
