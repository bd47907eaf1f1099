"""Taper weights between two sets of locations, held sparsely."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchda.errors import InputError
from torchda.localization.geometry import (
    Geometry,
    as_point_list,
    get_coordinates,
    measure_distance,
    pad_coordinates,
)
from torchda.localization.grid import Grid
from torchda.localization.neighbours import (
    Group,
    find_slots,
    find_sources_near_tiles,
    pad_search_radius,
    split_into_tiles,
)
from torchda.localization.tapering import Tapers, check_taper, get_function_and_support
from torchda.runtime import dispatch
from torchda.runtime.cache import compute_cached, hide_from_compiler
from torchda.runtime.devices import read_values
from torchda.settings import Part, Setting, as_float, read_current
from torchda.torch_internals import is_tracked

_MAX_SINGLE_TILE = 64
_TILE_WIDTH = 16
_CACHED_PAIRS = 2**15  # Weights are computed so many at a time, which stay in the processor's cache.
Locations: TypeAlias = Geometry | Tensor  # A geometry stands for the locations of its variables.


class Tiles(NamedTuple):
    """Dense blocks of a taper: each tile has T targets, and the U sources near them."""

    targets: Tensor  # (tiles, T)
    sources: Tensor  # (tiles, U)
    weights: Tensor  # (..., tiles, T, U), with the batch shape of the radius.


class PairOptions(NamedTuple):
    """What differs between classes of targets and of sources, on the CPU."""

    targets: Tensor  # The class of each.
    sources: Tensor
    scale: Tensor  # (..., classes of targets, classes of sources): a factor on the radius.
    on: Tensor  # (classes of targets, classes of sources): zero for the pairs that get no weight.


@dataclass(frozen=True)
class Weights:
    """A taper as a sparse `(targets, sources)` matrix, which `Localization.sparse` gives.

    Attributes:
        groups: Its non-zero blocks.
        slots: Where each target is among the rows of all groups, in their order, `(targets,)`.
        orders: If they were asked for, each group's sources by their distance from each target, `(tiles, T, U)`.
    """

    groups: list[Tiles]
    slots: Tensor
    orders: tuple[Tensor, ...] = ()

    def chunks(self, pairs: int) -> Iterator[Tiles]:
        """The tiles in order, with about `pairs` weights at a time."""
        for targets, sources, weights in self.groups:
            step = max(1, pairs // (targets.shape[-1] * sources.shape[-1]))
            for first in range(0, len(targets), step):
                span = slice(first, first + step)
                yield Tiles(targets[span], sources[span], weights[..., span, :, :])

    def of_sources(self, kept: Tensor) -> "Weights":
        """These weights with only the sources that are `kept` `(p,)` in each tile, and a few more as padding."""
        groups = []
        for targets, sources, weights in self.groups:
            wanted = kept[sources]
            order = wanted.byte().argsort(dim=-1, descending=True, stable=True)
            order = order[:, : max(1, read_values(wanted).sum(-1).max())]
            columns = order[:, None].expand(*weights.shape[:-1], -1)
            groups.append(Tiles(targets, sources.gather(-1, order), weights.gather(-1, columns)))
        return Weights(groups, self.slots)

    def assemble(self, parts: list[Tensor]) -> Tensor:
        """Join results `(..., tiles, T, K)` for all tiles in order into `(..., targets, K)`."""
        rows = [part.flatten(-3, -2) for part in parts]
        return (rows[0] if len(rows) == 1 else torch.cat(rows, dim=-2)).index_select(-2, self.slots)

    def sum(self, values: Tensor) -> Tensor:
        """Weighted sums over the sources, `(..., sources, K) -> (..., targets, K)`."""
        return self.assemble([tiles.weights @ values[..., tiles.sources, :] for tiles in self.groups])

    def max(self, values: Tensor) -> Tensor:
        """The largest weighted value, `(..., sources) -> (..., targets)`."""
        parts = [(t.weights * values[..., t.sources[:, None]]).amax(-1, keepdim=True) for t in self.groups]
        return self.assemble(parts).squeeze(-1)

    def dense(self, sources: int) -> Tensor:
        """The taper as a matrix `(..., targets, sources)`."""
        parts = []
        for _, near, weights in self.groups:
            rows = weights.new_zeros(*weights.shape[:-1], sources)
            parts.append(rows.scatter_add(-1, near[:, None].expand(weights.shape), weights))
        return self.assemble(parts)


class Localization(Part):
    """A taper and its radius on a geometry. Searches and weights are kept while they stay valid.

    Args:
        geometry: Gives the distances.
        radius: The Gaspari–Cohn half-width. It may be batched or trained.
        taper: `gaspari_cohn`, `gaussian`, `boxcar`, or a `Tapering` with a function and no other option.
    """

    radius: Any
    _options: tuple[str, ...] = ()

    def __init__(self, geometry: Geometry | None, radius: Setting, taper: Tapers = "gaspari_cohn") -> None:
        super().__init__()
        self.register_setting("radius", radius, "positive")
        self.taper = check_taper(taper, "Localization", self._options)
        if geometry is None:
            raise InputError("radius needs distances: give the System a geometry, or leave the radius out")
        self.geometry = geometry

    def between(self, targets: Locations, sources: Locations, *, like: Tensor | None = None) -> Tensor:
        """The taper `(..., targets, sources)`. It is one for non-local observations and global parameters.

        Args:
            targets: A geometry, for its variables, or locations such as `obs.locations`.
            sources: Likewise.
            like: Gives the dtype and the device; by default the radius does.
        """
        x = read_current(self.radius) if like is None else like
        target_points, source_points = self._points(targets), self._points(sources)
        distance = measure_distance(self.geometry, target_points[:, None], source_points).nan_to_num(0)
        return get_function_and_support(self.taper)[0](distance.to(x) / self.read_setting("radius", x, 2))

    def sparse(self, targets: Locations, sources: Locations, *, like: Tensor) -> Weights:
        """The taper of `between` without its zeros, for large problems. `sum(values)` multiplies by it.

        No observation may be non-local. A global parameter is put at the first site, and an `EnsembleFilter`
        replaces its update.
        """
        return compute_sparse_weights(self, targets, sources, like)

    def _points(self, locations: Locations) -> Tensor:
        if isinstance(locations, Geometry):
            return torch.nn.functional.pad(
                get_coordinates(locations), (0, 0, 0, locations.unlocated), value=torch.nan
            )
        return as_point_list(self.geometry, locations, non_local=True)


@hide_from_compiler
def compute_sparse_weights(
    localization: Localization,
    targets: Locations,
    sources: Locations,
    x: Tensor,
    width: int = 0,
    *,
    pairs: Callable[[], PairOptions] | None = None,
    ranked: bool = False,
) -> Weights:
    """The taper between `targets` and `sources`, in the dtype and on the device of `x`.

    Args:
        width: The targets in each tile; by default as many as suit the local analysis.
        pairs: Gives factors on the radius, and zero weights, for classes of targets and sources.
        ranked: Also order each target's sources by their distance.
    """
    geometry = localization.geometry
    targets, sources = (
        locations if isinstance(locations, Geometry) else as_float("locations", locations)
        for locations in (targets, sources)
    )
    cache_key = isinstance(targets, Geometry), isinstance(sources, Geometry), width, pairs is None

    def compute() -> Weights:
        classes = None if pairs is None else pairs()
        support = get_function_and_support(localization.taper)[1]
        support *= _read_largest(localization, "radius", localization.radius)
        support *= 1 if classes is None else _read_largest(localization, "factor", classes.scale)
        trained_factors = classes is not None and classes.scale.requires_grad
        trained = read_current(localization.radius).requires_grad or trained_factors
        target_points, source_points = (
            pad_coordinates(locations)
            if isinstance(locations, Geometry)
            else as_point_list(geometry, locations)
            for locations in (targets, sources)
        )
        groups, slots = _search_cached(
            localization, cache_key, target_points, source_points, pad_search_radius(support, trained), width
        )
        return _evaluate_taper(
            localization, groups, slots.to(x.device), target_points, source_points, x, classes, ranked
        )

    return compute_cached(
        localization, (cache_key, x.dtype, x.device), compute, depends_on=[localization, targets, sources]
    )


def _read_largest(localization: Localization, name: str, setting: Any) -> float:
    """The largest value of a setting. While it is being trained on an accelerator, it is read once in a call."""

    def read() -> float:
        return float(read_values(read_current(setting).detach().nan_to_num(0).max()))

    return compute_cached(localization, name, read, depends_on=[setting], differentiable=False)


def _search_cached(
    localization: Localization,
    cache_key: Hashable,
    targets: Tensor,
    sources: Tensor,
    radius: float,
    width: int,
) -> tuple[list[Group], Tensor]:
    """The sources within `radius` of each tile of targets, and the `slots` of the targets among the tiles."""
    geometry, width = (
        localization.geometry,
        width or (len(targets) if len(targets) <= _MAX_SINGLE_TILE else _TILE_WIDTH),
    )

    def keep(name: str, compute: Callable[[], Any], *dependencies: Any) -> Any:
        every = [geometry, targets, *dependencies]
        return compute_cached(
            localization, (name, cache_key), compute, depends_on=every, differentiable=False
        )

    def find() -> tuple[list[Group], Tensor]:
        # The tiling is cached on its own, so that it outlasts sources that move.
        tiling = keep("tiling", lambda: split_into_tiles(geometry, targets, width))
        groups = find_sources_near_tiles(geometry, tiling, sources, radius)
        return groups, find_slots([group.targets for group in groups], len(targets))

    return keep("search", find, sources, radius)


def _evaluate_taper(
    localization: Localization,
    neighbours: list[Group],
    slots: Tensor,
    target_points: Tensor,
    source_points: Tensor,
    x: Tensor,
    pairs: PairOptions | None,
    ranked: bool,
) -> Weights:
    """The taper's weights for the pairs that the search has found."""
    if pairs is None and not ranked:
        looked_up = _look_up_by_offset(localization, neighbours, target_points, source_points, x)
        if looked_up is not None:
            return Weights(looked_up, slots)
    taper, radius = get_function_and_support(localization.taper)[0], localization.read_setting("radius", x, 3)
    groups, orders = [], []
    for targets, sources, real in neighbours:
        step, parts, ranks = max(1, _CACHED_PAIRS // (targets.shape[1] * sources.shape[1])), [], []
        for rows, near, is_real in zip(*(part.split(step) for part in (targets, sources, real)), strict=True):
            distance = measure_distance(
                localization.geometry, target_points[rows[..., None]], source_points[near[:, None]]
            )
            z, on = distance.to(x) / radius, is_real[:, None]
            if pairs is not None:
                a, b = pairs.targets[rows[..., None]], pairs.sources[near[:, None]]
                z, on = z / pairs.scale[..., a, b].to(x), on & (pairs.on[a, b] > 0)
            parts.append(taper(z) * on.to(x.device))
            if ranked:
                ranks.append(distance.argsort(dim=-1, stable=True))
        if ranked:
            orders.append(torch.cat(ranks).to(x.device))
        weights = parts[0] if len(parts) == 1 else torch.cat(parts, -3)
        groups.append(Tiles(targets.to(x.device), sources.to(x.device), weights))
    return Weights(groups, slots, tuple(orders))


def _look_up_by_offset(
    localization: Localization,
    neighbours: list[Group],
    target_points: Tensor,
    source_points: Tensor,
    x: Tensor,
) -> list[Tiles] | None:
    """The taper's tiles from a table by offset, if all points are nodes of a grid and that pays; else None."""
    grid = localization.geometry
    if not isinstance(grid, Grid) or is_tracked(target_points) or is_tracked(source_points):
        return None
    shape, spacing = np.array(grid.shape), np.array(grid.spacing)
    count = sum(group.sources.numel() * group.targets.shape[1] for group in neighbours)
    if dispatch.choose_taper_weights(count, int(np.prod(2 * shape - 1))) == "reference":
        return None
    keys = []
    for points in (target_points, source_points):
        nodes = np.rint(read_values(points) / spacing)
        if (nodes * spacing != read_values(points)).any() or (nodes < 0).any() or (nodes >= shape).any():
            return None
        flat_index = np.ravel_multi_index(tuple(nodes.astype(np.int64).T), 2 * shape - 1)
        keys.append(torch.from_numpy(flat_index).to(x.device))

    def table() -> Tensor:
        offsets = torch.from_numpy(
            (np.indices(2 * shape - 1).reshape(len(shape), -1).T - (shape - 1)) * spacing
        )
        distance = measure_distance(grid, offsets, torch.zeros_like(offsets[0])).to(x)
        taper = get_function_and_support(localization.taper)[0]
        return taper(distance / localization.read_setting("radius", x, 1))

    values, groups = compute_cached(localization, ("offsets", x.dtype, x.device), table), []
    for group in neighbours:
        targets, sources, real = (part.to(x.device) for part in group)
        offsets = (keys[0][targets] + values.shape[-1] // 2).unsqueeze(-1) - keys[1][sources].unsqueeze(1)
        weights = values.index_select(-1, offsets.flatten()).unflatten(-1, offsets.shape)
        groups.append(Tiles(targets, sources, weights * real[:, None]))
    return groups
