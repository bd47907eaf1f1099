"""Find which sources lie near which targets, by a tree search for each tile of neighbouring targets."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchda.localization.geometry import Geometry, embed_for_search

_GROUP_PAIRS = 2**20


class Group(NamedTuple):
    """Tiles with about equally many sources. Rows are padded to one length by repeating an entry."""

    targets: Tensor  # (tiles, T)
    sources: Tensor  # (tiles, U)
    real: Tensor  # (tiles, U): false for padding.


class Tiling(NamedTuple):
    """Neighbouring targets `(tiles, T)`, and the ball around each tile."""

    targets: NDArray[np.int64]
    centres: NDArray[Any]
    extents: NDArray[Any]


def split_into_tiles(geometry: Geometry, targets: Tensor, width: int) -> Tiling:
    """Group the targets `(n, d)` into compact tiles of `width`. The last tile is padded by repeating a target."""
    points = embed_for_search(geometry, targets)[0]
    order = order_compactly(points, width)
    tiles = np.pad(order, (0, -len(order) % width), mode="edge").reshape(-1, width)
    corners = points[tiles]
    centres = (corners.min(1) + corners.max(1)) / 2
    return Tiling(tiles, centres, np.linalg.norm(corners - centres[:, None], axis=-1).max(1))


def pad_search_radius(radius: float, trained: bool) -> float:
    """The radius to search in. One that is being trained is rounded up, so that small steps need no new search."""
    return 1.25 ** math.ceil(math.log(radius, 1.25)) if trained and 0 < radius < math.inf else radius


def search_neighbours(
    geometry: Geometry, targets: Tensor, sources: Tensor, support: float, width: int
) -> list[Group]:
    """Tile the targets, `width` at a time, and list for each tile at least the sources within `support`."""
    return find_sources_near_tiles(geometry, split_into_tiles(geometry, targets, width), sources, support)


def find_sources_near_tiles(
    geometry: Geometry, tiling: Tiling, sources: Tensor, support: float
) -> list[Group]:
    """For each tile, at least the sources within `support` of its targets. Tiles are grouped by that count."""
    from scipy.spatial import KDTree

    (tiles, centres, extents), (points, periods) = tiling, embed_for_search(geometry, sources)
    width = tiles.shape[1]
    tree = KDTree(points, boxsize=periods if periods.any() else None)
    radii = (extents + support) * (1 + 1e-9)
    counts = tree.query_ball_point(centres, radii, return_length=True)

    groups = []
    # Rounding up leaves tiles of similar counts in their spatial order, which is kind to the cache.
    waiting = np.argsort(-np.ceil(4 * np.log2(counts + 1)), kind="stable")
    while len(waiting):
        largest_count = max(1, counts[waiting[0]])
        chosen = waiting[: max(1, _GROUP_PAIRS // (width * largest_count))]
        if len(chosen) * width * largest_count > _GROUP_PAIRS // 16:
            chosen = chosen[: max(1, np.count_nonzero(2 * np.maximum(counts[chosen], 1) >= largest_count))]
        waiting = waiting[len(chosen) :]
        neighbours = tree.query_ball_point(centres[chosen], radii[chosen], return_sorted=True)
        real = np.arange(max(1, counts[chosen].max())) < counts[chosen, None]
        near = np.zeros(real.shape, dtype=np.int64)
        near[real] = np.fromiter(itertools.chain.from_iterable(neighbours), np.int64)
        near = np.where(real, near, near[:, :1])
        groups.append(Group(*map(torch.from_numpy, (tiles[chosen], near, real))))
    return groups


def find_slots(tiles: list[Tensor], count: int) -> Tensor:
    """Where each of `count` targets first comes among the rows of all groups."""
    rows = torch.cat([targets.flatten() for targets in tiles])
    order = torch.arange(len(rows), device="cpu")
    return rows.new_zeros(count).scatter_reduce_(0, rows, order, "amin", include_self=False)


def order_compactly(points: NDArray[Any], width: int) -> NDArray[np.int64]:
    """An order in which each run of `width` points is compact: halve every cell along its longest side."""
    count = len(points)
    if width in (1, count):
        return np.arange(count)
    if points.shape[-1] == 1:
        return np.argsort(points[:, 0], kind="stable")
    order, starts = np.arange(count), np.array([0])
    while (sizes := np.diff(starts, append=count)).max() > width:
        ordered = points[order]
        longest = (np.maximum.reduceat(ordered, starts) - np.minimum.reduceat(ordered, starts)).argmax(-1)
        cell = np.repeat(np.arange(len(starts)), sizes)
        order = order[np.lexsort((ordered[np.arange(count), longest[cell]], cell))]
        middles = starts + -(-sizes // (2 * width)) * width
        starts = np.union1d(starts, middles[sizes > width])
    return order
