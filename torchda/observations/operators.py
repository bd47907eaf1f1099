"""Observation operators, `(..., n) -> (..., p)`.

Any callable is one. For localization it must also say where its observations are, by an attribute
`locations` or a method `locate(geometry)`. A non-local observation has NaN for its location.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from torchda.errors import InputError
from torchda.localization.geometry import Geometry, as_point_list, compute_stencil, get_coordinates
from torchda.numerics.angles import count_turns
from torchda.observations.symmetry import SymmetryTest
from torchda.runtime.cache import compute_cached
from torchda.runtime.user_code import call_user_function, is_builtin
from torchda.settings import Part, as_float, check_constant, check_integer, check_values, copy_with
from torchda.torch_internals import get_children, is_tracked

Operator = Callable[[Tensor], Tensor]


class OperatorWrapper:
    """Marks an operator that observes the state through another, which is its attribute `operator`.

    If that one is given only the first entries of the state, an attribute `reads` counts them.
    """

    operator: Any


def locate(operator: Any, geometry: Geometry) -> Any:
    """The locations that an `operator` declares, or NaN if it declares none and treats all sites alike."""
    if hasattr(operator, "locate"):
        return operator.locate(geometry)
    if getattr(operator, "locations", None) is not None:
        return operator.locations
    return SymmetryTest(operator, geometry, geometry.size).locate()


def find_undeclared(operator: Any, geometry: Geometry) -> tuple[Any, int] | None:
    """The operator that should declare the locations and does not, if any, with the length of the states it takes."""
    size = geometry.size
    while isinstance(operator, OperatorWrapper) and hasattr(operator, "locate"):
        if not is_builtin(operator, method="locate"):
            break
        operator, size = operator.operator, getattr(operator, "reads", size)
    declares = hasattr(operator, "locate") or getattr(operator, "locations", None) is not None
    return None if declares else (operator, size)


def find_observed_entries(operator: Any, size: int) -> Tensor | None:
    """The entry of the state that weighs most in each observation, `(p,)` on the CPU, for the operators that say so."""
    while isinstance(operator, OperatorWrapper):
        operator, size = operator.operator, getattr(operator, "reads", size)
    if isinstance(operator, Interpolate):
        indices, weights = get_current_stencil(operator)
        return indices.gather(-1, weights.argmax(-1, keepdim=True))[:, 0].cpu()
    if isinstance(operator, Subsample):
        return Subsample.forward(operator, torch.arange(size, device="cpu"))
    return torch.arange(size, device="cpu") if isinstance(operator, Identity) else None


def interpolates(operator: Any) -> bool:
    """Whether an operator is built in and gives weighted means of variables, so that it is safe for any state."""
    if not is_builtin(operator) or isinstance(operator, Pointwise):
        return False
    if isinstance(operator, OperatorWrapper):
        return getattr(operator, "predictors", None) is None and interpolates(operator.operator)
    return isinstance(operator, Identity | Subsample | Interpolate)


def attach_periods(operator: Any, periods: Tensor) -> Any:
    """A copy of an operator that knows which variables are angles, if it averages any. `periods` is `(n,)`."""
    changes = {"_periods": periods} if isinstance(operator, AveragingOperator) else {}
    if isinstance(operator, OperatorWrapper):
        inner = attach_periods(operator.operator, periods)
        if inner is not operator.operator:
            children = get_children(operator).items()  # type: ignore[arg-type]
            changes |= {name: inner for name, child in children if child is operator.operator}
    return copy_with(operator, changes) if changes else operator


class AveragingOperator:
    """Marks an operator that averages neighbouring values, and must do so the short way round if they are angles."""


def get_attached_periods(operator: AveragingOperator) -> Tensor | None:
    """The periods that `attach_periods` gave an operator, if it did."""
    return getattr(operator, "_periods", None)


def find_unmasked(operator: Any, wet: Tensor) -> Tensor | None:
    """Which of its observations are not of masked cells, for an operator that picks variables."""
    if isinstance(operator, OperatorWrapper):
        return find_unmasked(operator.operator, wet[: getattr(operator, "reads", None)])
    if isinstance(operator, Subsample):
        return Subsample.forward(operator, wet)
    return wet if isinstance(operator, Identity) else None


class _LinearOperator(Part):
    """An operator that is its own tangent, so that `apply_tangent` needs no autograd for it."""

    def _tangent(self, x: Tensor, rows: Tensor) -> Tensor:
        return self.forward(rows).expand(len(rows), *x.shape[:-1], -1)


class Identity(_LinearOperator):
    """Observes every variable."""

    def forward(self, x: Tensor) -> Tensor:
        return x

    def _adjoint(self, x: Tensor, rows: Tensor) -> Tensor:
        return rows

    def locate(self, geometry: Geometry) -> Tensor:
        return compute_cached(self, geometry, lambda: geometry.locations)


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
        indices = compute_cached(self, (x.shape[-1], x.device), lambda: self._resolve_indices(x))
        return x.index_select(-1, indices)

    def locate(self, geometry: Geometry) -> Tensor:
        return compute_cached(
            self, geometry, lambda: geometry.locations[self._resolve_indices(get_coordinates(geometry).mT)]
        )

    def _resolve_indices(self, x: Tensor) -> Tensor:
        """The `indices`, checked against states like `x`, made non-negative and moved to their device."""
        size = x.shape[-1]
        outside = self.indices[(self.indices >= size) | (self.indices < -size)]
        if len(outside):
            raise InputError(f"indices holds {int(outside[0])}, and the state has {size} variables: lower it")
        return (self.indices % size).to(x.device)


class Interpolate(_LinearOperator, AveragingOperator):
    """Observes a field between its sites.

    It is multilinear on a `Grid` or `Ring`. On scattered sites, it weights the nearest by their inverse
    squared distance. Masked cells are left out. In a `System`, variables that its `Bounds` declare as angles are
    interpolated the short way round.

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
        points = as_point_list(geometry, locations)
        which = as_float("variable", variable).long().reshape(-1, 1).cpu()
        if len(which) not in (1, len(points)) or ((which < 0) | (which >= geometry.variables)).any():
            raise InputError(
                f"variable is not valid: give 0 to {geometry.variables - 1}, once or per location"
            )
        self._geometry, self._first = geometry, which * len(geometry.sites)
        self._first_points = points.detach().clone()
        trained = isinstance(locations, Tensor) and locations.requires_grad
        if isinstance(locations, torch.nn.Parameter):
            self.locations = locations
        else:
            self.register_buffer("locations", locations if trained else points.squeeze(-1))
        indices, weights = self._compute_stencil(points.detach())
        self.register_buffer("indices", indices)
        self.register_buffer("weights", weights)

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[-1] != self._geometry.size:
            raise InputError(
                f"the state has {x.shape[-1]} variables and the geometry {self._geometry.size}: make them agree"
            )
        indices, weights = get_current_stencil(self)
        indices, weights = indices.to(x.device), weights.to(x)
        values = x[..., indices]
        if (periods := get_attached_periods(self)) is not None:
            nearest = x[..., indices.gather(-1, weights.argmax(-1, keepdim=True))]
            values = values - count_turns(values, periods[indices], nearest)
        return (values * weights).sum(-1)

    def _compute_stencil(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The entries `(p, k)` that observations at `points` read, and their weights, leaving out masked cells."""
        sites, weights = compute_stencil(self._geometry, points)
        indices, wet = sites + self._first, self._geometry.wet
        if wet is None:
            return indices, weights
        weights = weights * wet[indices]
        total = weights.sum(-1, keepdim=True)
        if (total == 0).any():
            place = points[total[:, 0] == 0][0].tolist()
            raise InputError(f"location {place} lies among masked cells: leave it out, or correct the mask")
        return indices, weights / total


def get_current_stencil(operator: Interpolate) -> tuple[Tensor, Tensor]:
    """The entries `(p, k)` that each observation reads, and their weights, at the present locations."""
    locations, first = operator.locations, operator._first_points  # noqa: SLF001 (its own file)

    def compute() -> tuple[Tensor, Tensor]:
        # Locations that were only converted to float32 keep the stencil that was made from their exact values.
        if not is_tracked(locations) and torch.equal(locations.flatten(), first.flatten().to(locations)):
            return operator.indices, operator.weights
        return operator._compute_stencil(as_point_list(operator._geometry, locations))  # noqa: SLF001 (its own file)

    return compute_cached(
        operator, "stencil", compute, depends_on=[locations, operator.indices, operator.weights]
    )


class Pointwise(Part, OperatorWrapper):
    """Applies an elementwise `function` to what another `operator` observes, by default to every variable."""

    def __init__(self, function: Operator, operator: Operator | None = None) -> None:
        super().__init__()
        self.function, self.operator = function, Identity() if operator is None else operator

    def forward(self, x: Tensor) -> Tensor:
        return call_user_function("function", self.function, call_user_function("operator", self.operator, x))

    def locate(self, geometry: Geometry) -> Any:
        return locate(self.operator, geometry)


class Located(Part, OperatorWrapper):
    """Any `operator`, with the `locations` `(p,)` or `(p, d)` of its observations.

    NaN marks a non-local observation, such as a mean over the domain. It is never localized.
    """

    locations: Tensor

    def __init__(self, operator: Operator, locations: Any) -> None:
        super().__init__()
        self.operator = operator
        locations = as_float("locations", locations)
        check_values("locations", locations.where(~locations.isnan(), 0))
        if isinstance(locations, torch.nn.Parameter):
            self.locations = locations
        else:
            self.register_buffer("locations", locations)

    def forward(self, x: Tensor) -> Tensor:
        return call_user_function("operator", self.operator, x)


class Jump(Part):
    """The elementwise test function `u ** power` from `threshold` up, and its negative below, for `Pointwise`."""

    def __init__(self, power: int = 2, threshold: float = 0.5) -> None:
        super().__init__()
        self.power, self.threshold = check_integer("power", power), check_constant("threshold", threshold)

    def forward(self, u: Tensor) -> Tensor:
        return torch.where(u >= self.threshold, u**self.power, -(u**self.power))
