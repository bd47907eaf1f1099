"""The horizontal grids of model files, and the weights that interpolate on them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchda.localization.geometry import Geometry, Points, Sphere
from torchda.localization.layered import PeriodicPoints

Array = NDArray[Any]
Stencil = tuple[Array, Array, Array]  # Indices (p, k), weights (p, k), and which points are inside (p,).

# This share of a cell covers the rounding of coordinates that were stored in single precision.
SLACK = 1e-3
_PAIRS = 2**17


@dataclass(frozen=True, eq=False)
class Mesh:
    """A logically rectangular grid.

    Attributes:
        names: Of the coordinates in the file: latitude and longitude, y and x, or x.
        dims: Its dimensions in the file.
        coordinates: One array along each dimension, or two arrays over both.
        spherical: Whether they are latitude and longitude, in degrees.
        periods: Of each coordinate; 0 if it has none.
    """

    names: tuple[str, ...]
    dims: tuple[str, ...]
    coordinates: tuple[Array, ...]
    spherical: bool
    periods: tuple[float, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        first = self.coordinates[0]
        return first.shape if first.ndim == 2 else tuple(map(len, self.coordinates))

    @property
    def sites(self) -> Array:
        """`(cells, d)`."""
        curved = self.coordinates[0].ndim == 2
        grids = self.coordinates if curved else np.meshgrid(*self.coordinates, indexing="ij")
        return np.stack(grids, -1).reshape(-1, len(self.names))

    def geometry(self, sites: Array, variables: int = 1) -> Geometry:
        """Any sites `(m, d)`, with this grid's distances."""
        if self.spherical:
            return Sphere(sites[:, 0], sites[:, 1], variables=variables)
        if any(self.periods):
            return PeriodicPoints(sites, self.periods, variables=variables)
        return Points(sites, variables=variables)

    def stencil(self, points: Array) -> Stencil:
        """Bilinear interpolation to finite `points` `(p, d)`."""
        if self.coordinates[0].ndim == 2:
            return _curvilinear(self.sites.reshape(*self.shape, 2), points, self.spherical)
        stencil = along(self.coordinates[0], self._capped(points[:, 0]), self.periods[0])
        if len(self.names) == 1:
            return stencil
        return product(stencil, along(self.coordinates[1], points[:, 1], self.periods[1]), self.shape[1])

    def turn(self) -> Array:
        """`(cells,)`: the angle from the east to the direction of the grid's last axis, anticlockwise."""
        if self.coordinates[0].ndim == 1 or not self.spherical:
            return np.zeros(math.prod(self.shape))
        sites = self.sites.reshape(*self.shape, 2)
        up, north = _unit(sites), _unit(sites + [90, 0])
        step = np.gradient(up, axis=1, edge_order=2 if self.shape[1] > 2 else 1)
        return np.arctan2((step * north).sum(-1), (step * np.cross(north, up)).sum(-1)).ravel()

    def _capped(self, first: Array) -> Array:
        """A global grid has no outside: what lies between its last row and the pole takes that row."""
        rows = np.sort(self.coordinates[0])
        if (
            not self.spherical
            or len(rows) < 2
            or not _closes(np.sort(unwrapped(self.coordinates[1], 360)), 360)
        ):
            return first
        south = rows[0] if rows[0] + 90 <= 1.01 * (rows[1] - rows[0]) else -90
        north = rows[-1] if 90 - rows[-1] <= 1.01 * (rows[-1] - rows[-2]) else 90
        return np.where(np.abs(first) <= 90, first.clip(south, north), first)

    def describe(self) -> str:
        parts = []
        for name, values, period in zip(self.names, self.coordinates, self.periods, strict=True):
            if values.ndim == 2:
                parts.append(f"{name} {np.nanmin(values):g} to {np.nanmax(values):g} (2-D)")
            else:
                wraps = period and _closes(np.sort(unwrapped(values, period)), period)
                parts.append(f"{name} {values[0]:g} to {values[-1]:g}{' (wraps)' if wraps else ''}")
        return ", ".join(parts)


def between(mesh: Mesh, axis: int) -> tuple[Array, Array]:
    """The latitudes and longitudes halfway between those of a 2-D grid along an axis, and half a cell past its ends."""
    edges = [(1, 1) if own == axis else (0, 0) for own in range(3)]
    lines = np.moveaxis(
        np.pad(_unit(mesh.sites.reshape(*mesh.shape, 2)), edges, "reflect", reflect_type="odd"), axis, 0
    )
    x, y, z = np.moveaxis(np.moveaxis(lines[1:] + lines[:-1], 0, axis), -1, 0)
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def unwrapped(axis: Array, period: float) -> Array:
    """The axis without the jump where it passes the end of its period."""
    steps = np.diff(axis)
    return np.unwrap(axis, period=period) if period and (steps > 0).any() and (steps < 0).any() else axis


def along(axis: Array, values: Array, period: float = 0.0) -> Stencil:
    """Linear interpolation on a monotonic axis."""
    axis = unwrapped(axis, period)
    order = np.argsort(axis)
    axis = axis[order]
    if len(axis) == 1:
        inside = np.abs(values - axis[0]) <= np.finfo(np.float32).eps * abs(axis[0])
        return np.zeros((len(values), 2), int), np.tile([1.0, 0.0], (len(values), 1)), inside
    if period:
        if _closes(axis, period) and axis[-1] < axis[0] + period:
            axis, order = np.append(axis, axis[0] + period), np.append(order, order[0])
        values = values - period * np.round((values - (axis[0] + axis[-1]) / 2) / period)
    below = (np.searchsorted(axis, values) - 1).clip(0, len(axis) - 2)
    share = (values - axis[below]) / (axis[below + 1] - axis[below])
    inside, share = np.abs(share - 0.5) <= 0.5 + SLACK, np.nan_to_num(share).clip(0, 1)
    return order[np.stack([below, below + 1], -1)], np.stack([1 - share, share], -1), inside


def product(slow: Stencil, fast: Stencil, length: int) -> Stencil:
    """Interpolation along two axes, of which the second has this `length`."""
    shape = len(slow[0]), slow[0].shape[1] * fast[0].shape[1]
    indices = slow[0][:, :, None] * length + fast[0][:, None]
    weights = slow[1][:, :, None] * fast[1][:, None]
    return indices.reshape(shape), weights.reshape(shape), slow[2] & fast[2]


def _closes(axis: Array, period: float) -> bool:
    return len(axis) > 1 and bool(axis[0] + period - axis[-1] < 1.5 * np.diff(axis).max())


def _curvilinear(sites: Array, points: Array, spherical: bool) -> Stencil:
    """Search the cells with the nearest centres for the one that holds each point."""
    from scipy.spatial import KDTree

    space, targets = (_unit(sites), _unit(points)) if spherical else (sites, points)
    cells, space, sites = _cells(space, spherical), space.reshape(-1, space.shape[-1]), sites.reshape(-1, 2)
    cells = cells[np.isfinite(space[cells]).all((1, 2))]
    indices, weights = np.zeros((len(points), 4), int), np.zeros((len(points), 4))
    inside = np.zeros(len(points), bool)
    if not len(cells):
        return indices, weights, inside
    centres = space[cells].mean(1)
    tree, reach = KDTree(centres), 1.5 * np.linalg.norm(space[cells] - centres[:, None], axis=-1).max()
    waiting = np.arange(len(points))
    for count in (min(count, len(cells)) for count in (6, 48, 1024)):
        remaining = [waiting[:0]]
        for rows in np.array_split(waiting, 1 + len(waiting) * count // _PAIRS):
            distance, nearest = tree.query(targets[rows], range(1, count + 1))
            corners = cells[nearest]
            s, t = _fractions(_offsets(sites[corners], points[rows], spherical))
            excess = np.nan_to_num(np.maximum(np.abs(s - 0.5), np.abs(t - 0.5)) - 0.5, nan=np.inf)
            best = np.arange(len(rows)), np.where(distance <= reach, excess, np.inf).argmin(1)
            inside[rows] = (excess[best] <= SLACK) & (distance[best] <= reach)
            s, t = (np.nan_to_num(share[best]).clip(0, 1) for share in (s, t))
            indices[rows] = corners[best]
            weights[rows] = np.stack([(1 - s) * (1 - t), (1 - s) * t, s * (1 - t), s * t], -1)
            remaining.append(rows[(excess[best] > 0) & (distance[:, -1] <= reach)])
        waiting = np.concatenate(remaining)
    return indices, weights, inside


def _cells(space: Array, spherical: bool) -> Array:
    """The corners `(cells, 4)`, with the cells across the seam of a grid that circles the globe."""
    index = np.arange(space[..., 0].size).reshape(space.shape[:2])
    for axis in (0, 1):
        lines = np.moveaxis(space, axis, 0)
        if spherical and len(lines) > 3:
            seam, step = (np.nansum(np.linalg.norm(lines[0] - lines[i], axis=-1)) for i in (-1, 1))
            if seam < 1.5 * step:
                index = np.concatenate([index, index.take([0], axis)], axis)
    return np.stack([index[:-1, :-1], index[:-1, 1:], index[1:, :-1], index[1:, 1:]], -1).reshape(-1, 4)


def _unit(points: Array) -> Array:
    latitude, longitude = np.radians(points[..., 0]), np.radians(points[..., 1])
    across = np.cos(latitude)
    return np.stack([across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)], -1)


def _offsets(corners: Array, points: Array, spherical: bool) -> Array:
    """Corners `(p, k, 4, 2)` as seen from each point: in degrees, or near a pole on the tangent plane."""
    offsets = corners - points[:, None, None]
    if not spherical:
        return offsets
    offsets[..., 1] -= 360 * np.round(offsets[..., 1] / 360)
    spans = np.ptp(offsets[..., 1], axis=-1)
    offsets[spans > 180] = np.nan
    polar = (np.abs(points[:, 0]) > 60) & (spans[:, :6].max(-1) > 45)
    up, north = _unit(points[polar]), _unit(points[polar] + [90, 0])
    seen = np.einsum("pkcd,pad->pkca", _unit(corners[polar]), np.stack([north, np.cross(north, up), up], 1))
    offsets[polar] = seen[..., :2] / np.where(seen[..., 2:] > 0, seen[..., 2:], np.nan)
    return offsets


def _fractions(corners: Array) -> tuple[Array, Array]:
    """Where the bilinear map of each cell `(..., 4, 2)` is zero, by Newton's method; NaN if nowhere."""
    a, b, c, d = np.moveaxis(corners[..., 0] + 1j * corners[..., 1], -1, 0)
    s, t, twist = np.full(a.shape, 0.5), np.full(a.shape, 0.5), a - b - c + d
    with np.errstate(all="ignore"):
        for _ in range(10):
            by_s, by_t = c - a + t * twist, b - a + s * twist
            miss, area = a + s * by_s + t * (b - a), (by_s.conj() * by_t).imag
            ds, dt = (miss.conj() * by_t).imag / area, (by_s.conj() * miss).imag / area
            s, t = s - ds, t - dt
        settled = np.hypot(ds, dt) < SLACK
    return np.where(settled, s, np.nan), np.where(settled, t, np.nan)
