"""The root of a taper on many scattered sites, with a control variable at the taper's own resolution."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchda.localization.geometry import Geometry, embed_for_search, measure_distance
from torchda.localization.layered import Layered
from torchda.localization.neighbours import find_slots, search_neighbours
from torchda.localization.tapering import Tapers, get_function_and_support
from torchda.localization.weights import Tiles, Weights
from torchda.numerics import linalg
from torchda.runtime import dispatch

_NODES_PER_RADIUS = 4
_TILE_WIDTH = 256


class CoarseRoot:
    """`C(sites, nodes) C(nodes, nodes)^(-1/2)` (Nyström's method), times a root between levels if there are any.

    Attributes:
        size: The length of a control vector.
    """

    def __init__(
        self, out: Weights, back: Weights, whitening: Tensor, vertical: Tensor, index: Tensor
    ) -> None:
        self.out, self.back, self.whitening, self.index = out, back, whitening, index
        self.vertical = vertical / torch.linalg.vector_norm(vertical, dim=-1, keepdim=True)
        # Interpolation loses a little variance between the nodes, which this gives back.
        inverse = whitening.mT @ whitening
        variances = [
            linalg.dot(weights @ inverse[..., near[..., None], near[:, None]], weights)
            for _, near, weights in out.chunks(2**18)
        ]
        self.scale = out.assemble(variances).mT.rsqrt()
        self.size = whitening.shape[-1] * vertical.shape[-1]

    def sqrt(self, v: Tensor) -> Tensor:
        nodes = v.unflatten(-1, (self.vertical.shape[-1], -1)) @ self.whitening
        return (
            (self.vertical @ (self._apply_weights(self.out, nodes) * self.scale))
            .flatten(-2)
            .index_select(-1, self.index)
        )

    def sqrt_adjoint(self, x: Tensor) -> Tensor:
        shape = self.vertical.shape[-2], len(self.out.slots)
        full = (
            x.new_zeros(*x.shape[:-1], shape[0] * shape[1]).index_add(-1, self.index, x).unflatten(-1, shape)
        )
        return (
            self._apply_weights(self.back, self.vertical.mT @ full * self.scale) @ self.whitening.mT
        ).flatten(-2)

    def _apply_weights(self, weights: Weights, x: Tensor) -> Tensor:
        """Multiply the last axis of `x` by the sparse `weights`.

        The axes that the weights lack become columns, so that the weights are not copied.
        """
        extra = x.ndim - self.whitening.ndim
        columns = x.movedim(-2, 0).flatten(0, extra).movedim(0, -1).contiguous()
        return (
            weights.sum(columns).movedim(-1, 0).unflatten(0, (x.shape[-2], *x.shape[:extra])).movedim(0, -2)
        )


def build_coarse_root(geometry: Geometry, radius: Tensor, taper: Tapers, x: Tensor) -> CoarseRoot | None:
    """The taper's `CoarseRoot`, or None if it needs too many nodes or the taper is not positive definite on them."""
    (function, support), sites = get_function_and_support(taper), geometry.sites
    heights, level = sites.new_zeros(1), sites.new_zeros(len(sites), dtype=torch.int64)
    if isinstance(geometry, Layered) and len(sites[:, -1].unique()) <= dispatch.COARSE_ROOT_LEVELS:
        heights, level = (geometry.scale * sites[:, -1]).unique(return_inverse=True)
        geometry, sites = geometry.horizontal, sites[:, :-1]
    distinct, site_index = _find_distinct_rows(sites.numpy())
    sites = sites[distinct]
    nodes = sites[
        _thin_points(embed_for_search(geometry, sites)[0], float(radius.detach().min()) / _NODES_PER_RADIUS)
    ]
    if len(nodes) > dispatch.COARSE_ROOT_NODES:
        return None

    def between(a: Tensor, b: Tensor) -> Tensor:
        distance = measure_distance(geometry, a.unsqueeze(-2), b.unsqueeze(-3))
        return function(distance / radius[(..., *(None,) * distance.ndim)])

    identity = linalg.eye(len(nodes), nodes)
    factor, failed = torch.linalg.cholesky_ex(between(nodes, nodes) + 1e-6 * identity)
    if failed.any():
        return None
    separation = (heights[:, None] - heights).abs()
    values, modes = linalg.eigh(function(separation / radius.detach()[..., None, None]))
    modes = modes[..., (values > 1e-4).reshape(-1, len(heights)).any(0)]
    vertical = _compute_vertical_root(function(separation / radius[..., None, None]), modes)
    limit = support * float(radius.detach().max())
    out, back = (
        _build_sparse_taper(geometry, *ends, limit, between, x) for ends in ((sites, nodes), (nodes, sites))
    )
    index = level * len(sites) + torch.from_numpy(site_index)
    return CoarseRoot(
        out, back, linalg.solve_lower(factor, identity).to(x), vertical.to(x), index.to(x.device)
    )


def _compute_vertical_root(matrix: Tensor, modes: Tensor) -> Tensor:
    """A root `(..., levels, K)` of the taper between levels, by Nyström's method on its K leading `modes`.

    The method does not need the derivative of the modes.
    """
    reduced = modes.mT @ matrix @ modes
    return linalg.solve_lower(
        linalg.cholesky(reduced + 1e-10 * linalg.eye(reduced.shape[-1], reduced)), modes.mT @ matrix
    ).mT


def _find_distinct_rows(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The index of each distinct row's first occurrence, and for each row the number of the distinct row it equals."""
    order = np.lexsort(points.T)
    fresh = np.append(True, (np.diff(points[order], axis=0) != 0).any(-1))
    which = np.empty(len(points), np.int64)
    which[order] = fresh.cumsum() - 1
    return order[fresh], which


def _thin_points(points: np.ndarray, spacing: float) -> list[int]:
    """The indices of a subset of points that are `spacing` apart, with every other point within `spacing` of one."""
    from scipy.spatial import KDTree

    # From the outside in, so that some lie on the edge and no site is extrapolated to.
    order = np.argsort(-np.square(points - points.mean(0)).sum(-1), kind="stable")
    points = points[order]
    tree, free, chosen = KDTree(points), np.ones(len(points), bool), list[int]()
    while len(chosen) <= dispatch.COARSE_ROOT_NODES and free[first := int(free.argmax())]:
        chosen.append(first)
        free[tree.query_ball_point(points[first], spacing)] = False
    return order[chosen].tolist()


def _build_sparse_taper(
    geometry: Geometry,
    targets: Tensor,
    sources: Tensor,
    support: float,
    between: Callable[..., Tensor],
    x: Tensor,
) -> Weights:
    """The taper `between` targets and sources as sparse `Weights`, for pairs within the distance `support`."""
    width = min(_TILE_WIDTH if len(targets) > len(sources) else 4, len(targets))
    groups = search_neighbours(geometry, targets, sources, support, width)
    tiles = [
        Tiles(
            here.to(x.device),
            there.to(x.device),
            (between(targets[here], sources[there]) * real[:, None]).to(x),
        )
        for here, there, real in groups
    ]
    return Weights(tiles, find_slots([group.targets for group in groups], len(targets)).to(x.device))
