"""Positions of the state's variables, and distances between positions."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchda.errors import InputError
from torchda.runtime.cache import compute_cached, lasting_property
from torchda.runtime.devices import as_array
from torchda.settings import as_float, check_constant, check_constant_tensor, check_integer, check_values
from torchda.torch_internals import is_tracked


class Geometry:
    """Where the variables of a flattened state lie.

    A state with several variables per site holds the first at every site, then the second, and so on.
    A location is a number in one dimension, and a vector `(d,)` in more.

    Attributes:
        variables: Variables per site.
        size: The length of the state.
        sites: Their coordinates, `(sites, d)`.
        wet: Which entries of the state are not masked, `(n,)`; None if none is.
        unlocated: How many entries at the state's end are global parameters, which have no location.
    """

    def __init__(self, sites: Tensor, variables: int) -> None:
        self.sites = check_constant_tensor("the sites", sites)
        self.variables = check_integer("variables", variables)
        self.size, self.unlocated = len(sites) * self.variables, 0
        self.wet: Tensor | None = None
        # The variables that the library has added, each with the number of the variable whose settings it inherits.
        self.earlier_times: dict[int, int] = {}
        self.biases: dict[int, int] = {}

    @property
    def locations(self) -> Tensor:
        """The location of each variable, `(n,)` or `(n, d)`."""
        return get_coordinates(self).squeeze(-1)

    def distance(self, a: Any, b: Any) -> Tensor:
        """The distance between locations, which broadcast."""
        return self._distance(self._points(a), self._points(b))

    @lasting_property
    def _coordinates(self) -> Tensor:
        return self.sites.repeat(self.variables, 1)

    @property
    def per_site(self) -> "Geometry":
        """The locations of its variables, each once if they all repeat, as targets for `Localization.sparse`."""
        return self if self.variables == 1 or self.unlocated else self._one_variable

    @lasting_property
    def _one_variable(self) -> "Geometry":
        return Geometry(self.sites, 1)

    def _points(self, locations: Any) -> Tensor:
        """Locations with an axis for their coordinates."""
        points = check_values("locations", locations).to("cpu", torch.float64)
        dims = self.sites.shape[-1]
        if dims == 1:
            return points.unsqueeze(-1)
        if points.shape[-1:] != (dims,):
            raise InputError(f"locations has shape {tuple(points.shape)}: give {dims} coordinates for each")
        return points

    def _distance(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.linalg.vector_norm(a - b, dim=-1)

    def _embed(self, points: Tensor) -> tuple[NDArray[Any], NDArray[Any]]:
        """Euclidean coordinates no further apart than the points are, and each axis's period or zero."""
        return as_array(points), np.zeros(points.shape[-1])

    def _stencil(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Sites `(p, k)` and weights `(p, k)` that interpolate: by inverse squared distance to the nearest."""
        from scipy.spatial import KDTree

        count = min(2 ** points.shape[-1], len(self.sites))
        tree = KDTree(self._embed(self.sites)[0])
        nearest = tree.query(self._embed(points.detach())[0], range(1, count + 1))[1]
        sites = torch.from_numpy(nearest)
        distance = self._distance(points.unsqueeze(-2), self.sites[sites])
        tiny = torch.finfo(torch.float64).tiny ** 0.25
        weights = ((distance[:, :1] + tiny) / (distance + tiny)).square()
        return sites, weights / weights.sum(-1, keepdim=True)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self.sites)} sites, variables={self.variables})"


class Points(Geometry):
    """Scattered sites in Euclidean space, at `locations` `(sites,)` or `(sites, d)`."""

    def __init__(self, locations: Any, *, variables: int = 1) -> None:
        sites = check_values("locations", locations)
        if sites.ndim not in (1, 2):
            raise InputError(f"locations has shape {tuple(sites.shape)}: give (sites,) or (sites, d)")
        super().__init__(sites.reshape(len(sites), -1), variables)


class Sphere(Geometry):
    """Sites on a sphere, with great-circle distances. A location is `(latitude, longitude)` in degrees.

    Args:
        latitude: Broadcasts with `longitude`; the result is flattened.
        longitude: In any range.
        radius: Of the sphere, which sets the unit of distance. The default is the Earth's, in km.
        variables: Variables per site.
    """

    def __init__(self, latitude: Any, longitude: Any, *, radius: float = 6371.0, variables: int = 1) -> None:
        latitude, longitude = (
            check_values("latitude", latitude).double(),
            check_values("longitude", longitude).double(),
        )
        try:
            sites = torch.stack(torch.broadcast_tensors(latitude, longitude), dim=-1).reshape(-1, 2)
        except RuntimeError:
            raise InputError(
                "latitude and longitude do not broadcast: give one of each per site, "
                "or latitude[:, None] for a grid"
            ) from None
        self.radius = check_constant("radius", radius, "positive")
        super().__init__(sites, variables)
        self._points(sites)

    def _points(self, locations: Any) -> Tensor:
        points = super()._points(locations)
        if (points[..., 0].abs() > 90).any():
            raise InputError("a latitude is beyond ±90: give (latitude, longitude) in degrees, in that order")
        return points

    def _to_unit_vectors(self, points: Tensor) -> Tensor:
        latitude, longitude = (points * (math.pi / 180)).unbind(-1)
        across = latitude.cos()
        return torch.stack([across * longitude.cos(), across * longitude.sin(), latitude.sin()], dim=-1)

    def _distance(self, a: Tensor, b: Tensor) -> Tensor:
        a, b = self._to_unit_vectors(a), self._to_unit_vectors(b)
        if (
            min(a.ndim, b.ndim) > 2
            and a.shape[-2] == b.shape[-3] == 1
            and not (is_tracked(a) or is_tracked(b))
        ):
            # All pairs of two lists, without a vector for each pair.
            half = torch.cdist(a.squeeze(-2), b.squeeze(-3), compute_mode="donot_use_mm_for_euclid_dist") / 2
            return half.clamp_(max=1).asin_().mul_(2 * self.radius)
        return 2 * self.radius * torch.atan2(*(torch.linalg.vector_norm(v, dim=-1) for v in (a - b, a + b)))

    def _embed(self, points: Tensor) -> tuple[NDArray[Any], NDArray[Any]]:
        return self.radius * as_array(self._to_unit_vectors(points)), np.zeros(3)


# What the library asks of a geometry. Points are `(..., d)`, in float64 on the CPU.


def measure_periodic_distance(apart: Tensor, periods: Tensor) -> Tensor:
    """The length of the shortest displacement equal to `apart` `(..., d)`. A period of zero means no wrapping."""
    return torch.linalg.vector_norm(apart - periods * (apart / periods).round().where(periods > 0, 0), dim=-1)


def wrap_into_box(points: Tensor, periods: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """The points with each periodic coordinate in [0, period), and the periods, as `KDTree` takes them."""
    inside = as_array(points).copy()
    for _ in range(2):  # The remainder of a tiny negative number rounds up to the period.
        inside[:, periods > 0] %= periods[periods > 0]
    return inside, periods


def trace_lineage(geometry: Geometry, variable: int) -> list[int]:
    """The number of a variable, followed by those of the variables that it is a bias or an earlier time of."""
    parent = (geometry.earlier_times | geometry.biases).get(variable)
    return [variable] if parent is None else [variable, *trace_lineage(geometry, parent)]


def get_coordinates(geometry: Geometry) -> Tensor:
    """The coordinates `(n - unlocated, d)` of every entry of the state but the global parameters."""
    return geometry._coordinates  # noqa: SLF001 (a hook)


def get_mask_on(geometry: Geometry, device: torch.device) -> Tensor:
    """A masked geometry's `wet` on a device, to which it is copied once."""
    wet = geometry.wet
    assert wet is not None
    if wet.device == device:
        return wet
    return compute_cached(geometry, device, lambda: wet.to(device), depends_on=[wet])


def pad_coordinates(geometry: Geometry) -> Tensor:
    """The coordinates `(n, d)` of every entry of the state, with each global parameter put at the first site."""
    points = get_coordinates(geometry)
    return torch.cat([points, points[:1].expand(geometry.unlocated, -1)]) if geometry.unlocated else points


def as_points(geometry: Geometry, locations: Any) -> Tensor:
    """A user's locations as checked points `(..., d)`."""
    return geometry._points(locations)  # noqa: SLF001 (a hook)


def measure_distance(geometry: Geometry, a: Tensor, b: Tensor) -> Tensor:
    """The distance `(...)` between points `(..., d)`, which broadcast."""
    return geometry._distance(a, b)  # noqa: SLF001 (a hook)


def embed_for_search(geometry: Geometry, points: Tensor) -> tuple[NDArray[Any], NDArray[Any]]:
    """Euclidean coordinates for a tree search, which never overstate a distance, and each axis's period or zero."""
    return geometry._embed(points.detach())  # noqa: SLF001 (a hook)


def compute_stencil(geometry: Geometry, points: Tensor) -> tuple[Tensor, Tensor]:
    """The sites `(p, k)` and weights `(p, k)` that interpolate to the points `(p, d)`."""
    return geometry._stencil(points)  # noqa: SLF001 (a hook)


def as_point_list(geometry: Geometry, locations: Any, *, non_local: bool = False) -> Tensor:
    """A list of locations as `(p, d)`. `non_local` allows non-local observations, whose coordinates are all NaN."""
    if non_local and (missing := (locations := as_float("locations", locations)).isnan()).any():
        points = as_point_list(geometry, locations.masked_fill(missing, 0))
        missing = missing.reshape(points.shape).cpu()
        if (missing.any(-1) != missing.all(-1)).any():
            raise InputError("a location is partly NaN: give all its coordinates, or NaN for all of them")
        return points.masked_fill(missing, math.nan)
    points = as_points(geometry, locations)
    if points.ndim == 3 and points.shape[1:] == (1, 1):
        points = points[:, 0]
    if points.ndim != 2:
        shape = "(p,)" if points.shape[-1] == 1 else f"(p, {points.shape[-1]})"
        raise InputError(f"locations must have shape {shape}: put those that move in PerCycle")
    return points
