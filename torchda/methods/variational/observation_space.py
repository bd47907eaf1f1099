"""The matrix `I + R^-½ H B Hᵀ R^-½` of a cost that runs no model, as a preconditioner, and the work that it takes."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchda.covariance.entries import Entries
from torchda.localization.geometry import Geometry, embed_for_search, get_coordinates
from torchda.localization.neighbours import order_compactly
from torchda.numerics.autodiff.linearize import Function
from torchda.numerics.optimization.ill_conditioned import MIN_EVALUATIONS, try_to_linearize
from torchda.numerics.optimization.krylov import make_test_vector
from torchda.numerics.optimization.preconditioners import GROUP, SPAN, invert_locally, invert_whole
from torchda.numerics.optimization.sparse_jacobian import recover_sparse_jacobian

_MAX_WHOLE_OBSERVATIONS = 4096  # The most observations whose matrix is formed.
_MAX_FACTOR_ENTRIES = 2**26  # The most that a batch's factors hold.
# Both limit memory. Past them the matrix is factorised by local groups, or there is no preconditioner.
_ENTRIES = {True: 2**18, False: 2**24}  # Of B at a time: from a table, and from products, which groups share.
# Rough times, in units of what one control variable adds to an iteration of L-BFGS.
_OVERHEAD, _ENTRY, _FLOP, _COLUMN = 8000, 0.15, 5e-4, 0.7
_LOCAL_ITERATIONS = 30
_NONLINEAR_LOOPS = 10
_STALE = 0.03  # The change in a row of H at which the matrix is formed again.


class ObservationSpace:
    """A `Preconditioning` from the entries of B that observations read, each of a few values of the state.

    Args:
        transform: From the control to increments `(..., T, n)`.
        entries: Gives access to the entries of the increments' covariance.
        residuals: The observations' residuals, as a function of the increments.
        geometry: Of the state, if it has one.
        v: The control so far.
    """

    def __init__(
        self,
        transform: Function,
        entries: Callable[[Tensor], Entries],
        residuals: Function,
        geometry: Geometry | None,
        v: Tensor,
    ) -> None:
        self.transform, self.geometry, self.evaluations = transform, geometry, math.inf
        self.inverse: Function | None = None
        increments = transform(v)
        x, size = increments.flatten(-2), increments.shape[-1]
        self._residuals = lambda x: residuals(x.unflatten(-1, (-1, size)))
        if (linear := try_to_linearize(self._residuals, x)) is None:
            return
        if (jacobian := recover_sparse_jacobian(linear, x)) is None:
            return
        if try_to_linearize(lambda v: transform(v).flatten(-2), v) is None:
            return  # The covariance has no tangent.
        self.entries, self.jacobian, test = entries(v), jacobian, make_test_vector(x)
        count, width = len(self._find_present_rows()), jacobian.columns.shape[-1]
        unit, experiments = _OVERHEAD + v.shape[-1], v[..., 0].numel()
        whole = local = math.inf
        columns = 0 if self.entries.tabulated else _COLUMN * count * width * size
        if 0 < count <= _MAX_WHOLE_OBSERVATIONS and experiments * count**2 <= _MAX_FACTOR_ENTRIES:
            whole = (_ENTRY * (count * width) ** 2 + _FLOP * count**3 / 3 + columns) / unit
        if self.geometry is not None and 0 < experiments * count * SPAN <= _MAX_FACTOR_ENTRIES:
            read = count / GROUP * (SPAN * width) ** 2
            repeats = min(SPAN / GROUP, math.ceil(read / _ENTRIES[False]))
            local = (_ENTRY * read + columns * repeats) / unit + _LOCAL_ITERATIONS
        self.local, first = local < whole, try_to_linearize(self._residuals, torch.zeros_like(x))
        self.nonlinear = first is None or bool(jacobian.misses(test, first.tangent(test)).any())
        self.evaluations = (min(whole, local) + MIN_EVALUATIONS) * (_NONLINEAR_LOOPS if self.nonlinear else 1)

    def at(self, v: Tensor) -> Function | None:
        """The function that applies the matrix's inverse at the control `v`, formed again if H has changed much."""
        if self.nonlinear:
            x = self.transform(v).flatten(-2)
            linear, test = try_to_linearize(self._residuals, x), make_test_vector(x)
            if linear is not None and self.jacobian.misses(test, linear.tangent(test), _STALE).any():
                self.jacobian, self.inverse = recover_sparse_jacobian(linear, x) or self.jacobian, None
        if self.inverse is None:
            self.inverse = self._invert()
        return self.inverse

    def _find_present_rows(self) -> Tensor:
        """The indices of the observations whose row of H is not zero in every experiment."""
        columns, values = self.jacobian
        return values.any(-1).reshape(-1, len(columns)).any(0).nonzero()[:, 0]

    def _invert(self) -> Function | None:
        """Factorise the matrix, whole or by local groups, and give the function that solves with it."""
        rows, columns = self._find_present_rows(), self.jacobian.columns
        entries = _ENTRIES[self.entries.tabulated or not self.local] // columns.shape[-1] ** 2
        if not len(rows):
            return None
        if self.local:
            assert self.geometry is not None
            locations = get_coordinates(self.geometry)
            variables = (columns[rows, 0].cpu() % self.geometry.size).clamp(max=len(locations) - 1)
            groups = _group_observations(self.geometry, locations[variables]).to(rows.device)
            solve = invert_locally(self._form_blocks, groups, rows, entries)
        else:
            solve = invert_whole(self._form_blocks, rows, entries)
        return solve and (lambda b: b.index_copy(-1, rows, solve(b[..., rows])))

    def _form_blocks(self, a: Tensor, b: Tensor) -> Tensor:
        """The blocks of the whitened H B Hᵀ between the groups of observations `a` and `b`."""
        columns, values = self.jacobian
        B = self.entries.blocks(columns[a].mT.flatten(1), columns[b].mT.flatten(1))
        HB = (B.unflatten(-2, (-1, a.shape[-1])) * values[..., a, :].mT.unsqueeze(-1)).sum(-3)
        return (HB.unflatten(-1, (-1, b.shape[-1])) * values[..., b, :].mT.unsqueeze(-3)).sum(-2)


def _group_observations(geometry: Geometry, locations: Tensor) -> Tensor:
    """Compact groups of the locations, from a thin sample to all, each after its nearest ones in earlier groups."""
    from scipy.spatial import KDTree

    (points, periods), most = embed_for_search(geometry, locations), SPAN - GROUP
    order = np.random.default_rng(0).permutation(len(points))
    groups = np.full((-(-len(points) // GROUP), SPAN), -1)
    ends = [len(points)]
    while ends[0] > SPAN:
        ends.insert(0, ends[0] // (2 * GROUP) * GROUP)
    for start, end in zip([0, *ends], ends, strict=False):
        level = order[start:end]
        level[:] = level[order_compactly(points[level], GROUP)]
        tree = KDTree(points[order[:end]], boxsize=periods if periods.any() else None)
        for first in range(start, end, GROUP):
            group = order[first : min(first + GROUP, end)]
            distance, neighbours = (part.ravel() for part in tree.query(points[group[::4]], min(end, most)))
            neighbours = neighbours[np.argsort(distance, kind="stable")]
            neighbours = neighbours[neighbours < first]
            near = order[neighbours[np.sort(np.unique(neighbours, return_index=True)[1])[:most]]]
            groups[first // GROUP, most - len(near) : most + len(group)] = np.concatenate([near, group])
    return torch.from_numpy(groups)
