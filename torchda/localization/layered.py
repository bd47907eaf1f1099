"""Geometries for the grids of outside models: a vertical coordinate, and scattered sites that wrap."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchda.errors import InputError
from torchda.localization.geometry import (
    Geometry,
    Points,
    as_points,
    embed_for_search,
    measure_distance,
    measure_periodic_distance,
    wrap_into_box,
)
from torchda.runtime.devices import as_array
from torchda.settings import check_constant, check_constant_tensor


class Layered(Geometry):
    r"""A horizontal geometry with a vertical coordinate, which is the last of a location.

    .. math:: r^2 = r_h^2 + s^2 (z - z')^2

    For a `radius` in the horizontal and a vertical one, the scale :math:`s` is their ratio.

    Args:
        horizontal: Gives the sites and :math:`r_h`. Its number of variables is not used.
        levels: :math:`z`: `(sites,)`, or `(L, 1)` or `(L, sites)` for L layers, one after the other.
        scale: :math:`s`, the horizontal distance that counts as much as one unit of :math:`z`.
        variables: Variables per site and layer.
    """

    def __init__(self, horizontal: Geometry, levels: Any, *, scale: float = 1.0, variables: int = 1) -> None:
        if not isinstance(horizontal, Geometry) or horizontal.unlocated:
            raise InputError(f"horizontal={horizontal!r} is not valid: give a Ring, Grid, Points or Sphere")
        self.horizontal, self.scale = horizontal, check_constant("scale", scale, "positive")
        self.levels, sites = check_constant_tensor("levels", levels), horizontal.sites
        if self.levels.shape != (len(sites),) and self.levels.shape[1:] not in ((1,), (len(sites),)):
            raise InputError(
                f"levels has shape {tuple(self.levels.shape)}: give one for each of the {len(sites)} sites, "
                "or levels[:, None] for layers"
            )
        z = torch.atleast_2d(self.levels).expand(-1, len(sites))
        super().__init__(torch.cat([sites.repeat(len(z), 1), z.reshape(-1, 1)], dim=-1), variables)

    def _points(self, locations: Any) -> Tensor:
        points = super()._points(locations)
        as_points(self.horizontal, points[..., :-1].squeeze(-1))
        return points

    def _distance(self, a: Tensor, b: Tensor) -> Tensor:
        across = measure_distance(self.horizontal, a[..., :-1], b[..., :-1])
        return torch.hypot(across, self.scale * (a[..., -1] - b[..., -1]))

    def _embed(self, points: Tensor) -> tuple[NDArray[Any], NDArray[Any]]:
        across, periods = embed_for_search(self.horizontal, points[..., :-1])
        return np.concatenate([across, self.scale * as_array(points[..., -1:])], -1), np.append(periods, 0.0)


class PeriodicPoints(Points):
    """Scattered sites in a box. `periods` has the length of each axis that wraps, and 0 for the others."""

    def __init__(self, locations: Any, periods: Any, *, variables: int = 1) -> None:
        super().__init__(locations, variables=variables)
        self.periods = check_constant_tensor("periods", periods, "non-negative").reshape(-1)
        if len(self.periods) != self.sites.shape[-1]:
            raise InputError(f"periods has {len(self.periods)} entries: give one for each coordinate")

    def _distance(self, a: Tensor, b: Tensor) -> Tensor:
        return measure_periodic_distance(a - b, self.periods)

    def _embed(self, points: Tensor) -> tuple[NDArray[Any], NDArray[Any]]:
        return wrap_into_box(points, as_array(self.periods))
