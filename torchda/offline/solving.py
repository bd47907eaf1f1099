"""The methods that analyse a model's files, with their progress shown."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchda.beliefs import Ensemble
from torchda.covariance.base import Covariance
from torchda.covariance.explicit import Diagonal
from torchda.localization.geometry import Geometry, embed_for_search, get_coordinates
from torchda.localization.layered import Layered
from torchda.localization.letkf import local_transform
from torchda.localization.neighbours import order_compactly
from torchda.methods.ensemble.inflation import RTPS
from torchda.methods.ensemble.letkf import LETKF
from torchda.methods.ensemble.observed import ObservedEnsemble
from torchda.methods.hybrid.envar import HybridVar3D
from torchda.methods.shared.observation_moments import compute_observed_variance
from torchda.methods.variational.var import Var3D
from torchda.numerics.optimization.minimizers import LBFGS
from torchda.observations.operators import Identity
from torchda.offline.operator import FieldOperator
from torchda.system import System

_BLOCK = 2**13
# Above this many values the minimisation stops, by default, at a distance that no analysis can show.
_LARGE, _ENOUGH = 10_000, 0.05


class BlockwiseLETKF(LETKF):
    """The LETKF on one patch of columns after another, so that only one patch's taper is in memory.

    Attributes:
        sizes: Of the runs that make up the state. Runs at the same places share their transforms.
        progress: Whether to show a bar.
    """

    sizes: Sequence[int] = ()
    progress = False

    def update(self, prior: ObservedEnsemble) -> Tensor:
        if self.localization is None:
            return super().update(prior)
        geometry, (S, d) = self.localization.geometry, prior.standardised
        members, variables = prior.mean.expand_as(prior.anomalies).clone(), _by_place(geometry, self.sizes)
        blocks = [
            (points[block], starts[:, None] + block)
            for points, starts in variables
            for block in _patches(geometry, points)
        ]
        for points, entries in tqdm(blocks, "LETKF", unit="block", leave=False, disable=not self.progress):
            taper, entries = (
                self.localization.sparse(points, prior.obs.locations, like=d),
                entries.flatten().to(d.device),
            )
            members[..., entries] += local_transform(prior.anomalies[..., entries], S, d, taper)
        return members


def _by_place(geometry: Geometry, sizes: Sequence[int]) -> list[tuple[Tensor, Tensor]]:
    """Lists of places, each with the starts of the runs of the state, of these `sizes`, that lie there."""
    found: list[tuple[Tensor, list[int]]] = []
    start = 0
    for points in get_coordinates(geometry).split(list(sizes)):
        starts = next((starts for known, starts in found if torch.equal(known, points)), None)
        if starts is None:
            found.append((points, starts := []))
        starts.append(start)
        start += len(points)
    return [(points, torch.tensor(starts, device="cpu")) for points, starts in found]


def _patches(geometry: Geometry, points: Tensor) -> Sequence[Tensor]:
    flat = (geometry.horizontal, points[:, :-1]) if isinstance(geometry, Layered) else (geometry, points)
    return torch.from_numpy(order_compactly(embed_for_search(*flat)[0], _BLOCK)).split(_BLOCK)


@dataclass
class Solver:
    """One of the three methods, with the settings of `analyse`."""

    method: str
    B: Covariance | None
    radius: float | None
    inflation: float | None
    rtps: float | None
    weight: float | None
    iterations: int
    tolerance: float | None
    progress: bool

    def variance(self, operator: FieldOperator, members: Tensor, limit: Tensor) -> Tensor:
        """The background's variance at the observations. It is exact where it is near the `limit` `(p,)`."""
        weight = {"letkf": 1.0, "3dvar": 0.0}.get(self.method, 0.5 if self.weight is None else self.weight)
        variance: Any = weight * (self.inflation or 1) ** 2 * operator(members).var(0) if weight else 0
        if self.B is None or weight == 1:
            return variance
        static = compute_observed_variance(
            operator, members.mean(0), self.B, (limit - variance) / (1 - weight)
        )
        return variance + (1 - weight) * static

    @torch.no_grad()
    def __call__(
        self,
        operator: FieldOperator,
        geometry: Any,
        sizes: Sequence[int],
        members: Tensor,
        y: Tensor,
        std: Tensor,
    ) -> tuple[Tensor, dict[str, Any]]:
        """The analysis members, and the diagnostics."""
        system = System(Identity(), operator, Diagonal(std=std), geometry=geometry)
        parts = [part for part in (self.inflation, self.rtps and RTPS(self.rtps)) if part]
        if self.method != "3dvar":
            filter = BlockwiseLETKF(system, radius=self.radius, inflation=parts, likelihood=False)
            filter.sizes, filter.progress = sizes, self.progress
        if self.method == "letkf":
            return filter.analyse(Ensemble(members), y).members, {}
        tolerance = _ENOUGH if self.tolerance is None and members.shape[-1] > _LARGE else self.tolerance
        minimizer, mean = LBFGS(iterations=self.iterations, tolerance=tolerance), members.mean(0)
        with (
            tqdm(desc="minimising", unit=" steps", leave=False, disable=not self.progress) as bar,
            operator.about(mean),
            operator.register_forward_hook(lambda *_: bar.update() and None),
        ):
            if self.method == "3dvar":
                assert self.B is not None
                state = Var3D(system, self.B, minimizer=minimizer).analyse(mean, y)
                return members + (state.mean - mean), state.diagnostics
            options: dict[str, Any] = {
                "weight": self.weight,
                "radius": self.radius,
                "filter": filter,
                "minimizer": minimizer,
            }
            belief = HybridVar3D(system, self.B, **options).analyse(Ensemble(members), y)
        return belief.members, belief.diagnostics
