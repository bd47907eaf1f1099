"""Regular grids, which know their variables, their coordinates and their mask."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchda.errors import InputError
from torchda.localization.geometry import Geometry, measure_periodic_distance, wrap_into_box
from torchda.runtime.devices import as_list
from torchda.settings import as_float, check_constant_tensor, check_integer


class Grid(Geometry):
    """A regular grid, flattened with its last axis running fastest. Index `i` lies at `i * spacing`.

    Args:
        shape: Points along each axis.
        periodic: Whether the axes wrap, for all or for each.
        spacing: The distance between neighbours, for all axes or for each.
        variables: The number of variables per point, or their names.
        mask: True where the state lives, such as the sea: `shape`, or `(variables, *shape)`. The other cells stay
            in the state, but no forecast or analysis changes them, and observations of them count as gaps.
        coordinates: A name and values for each axis in order, as `{"lat": ..., "lon": ...}`. They label results and
            pictures; distances come from `spacing`.
        units: Of the variables, for all or for each. They are labels too.

    Attributes:
        names: Of the variables. `variables` is their number.
        mask: None, or `(variables, *shape)`.
    """

    def __init__(
        self,
        shape: Sequence[int],
        *,
        periodic: bool | Sequence[bool] = False,
        spacing: float | Sequence[float] = 1.0,
        variables: int | Sequence[str] = 1,
        mask: Any = None,
        coordinates: Mapping[str, Any] | None = None,
        units: str | Sequence[str] = "",
    ) -> None:
        self.shape = tuple(check_integer("shape", length) for length in np.atleast_1d(shape))
        self.periodic = tuple(map(bool, self._expand_per_axis("periodic", periodic)))
        self.spacing = tuple(
            self._expand_per_axis("spacing", as_list(check_constant_tensor("spacing", spacing, "positive")))
        )
        self._periods = np.multiply(self.shape, self.spacing) * self.periodic
        sites = np.indices(self.shape).reshape(len(self.shape), -1).T * np.array(self.spacing)
        self.names = _read_variable_names(variables)
        super().__init__(torch.from_numpy(sites), len(self.names))
        self.units = (units,) * self.variables if isinstance(units, str) else tuple(map(str, units))
        if len(self.units) != self.variables:
            raise InputError(
                f"units has {len(self.units)} entries: give one, or one for each of {self.names}"
            )
        self.coordinates = self._read_coordinates(coordinates)
        self.mask = None if mask is None else self._check_mask(mask)
        self.wet = None if self.mask is None or self.mask.all() else self.mask.flatten()

    def flatten(self, image: Any) -> Tensor:
        """Fields as states, `(..., variables, *shape) -> (..., n)`. A NaN in a masked cell becomes zero.

        With one variable, its axis may be left out.
        """
        image, wanted = as_float("image", image), (self.variables, *self.shape)
        if image.shape[-len(wanted) :] == wanted:
            x = image.flatten(-len(wanted))
        elif self.variables == 1 and image.shape[-len(self.shape) :] == self.shape:
            x = image.flatten(-len(self.shape))
        else:
            raise InputError(f"image has shape {tuple(image.shape)}: end it in {wanted}, for {self.names}")
        return x if self.mask is None else x.masked_fill(x.isnan() & ~self.mask.flatten().to(x.device), 0)

    def unflatten(self, x: Tensor) -> Tensor:
        """States as fields, `(..., n) -> (..., variables, *shape)`, without the parameters of an augmented state."""
        size = self.size - self.unlocated
        if x.shape[-1:] not in ((size,), (self.size,)):
            raise InputError(f"x has shape {tuple(x.shape)}: give states of this grid, (..., {self.size})")
        return x[..., :size].unflatten(-1, (self.variables, *self.shape))

    def _read_coordinates(self, given: Mapping[str, Any] | None) -> dict[str, Tensor]:
        """The checked coordinate values by axis name. By default they are multiples of the spacing."""
        if given is None:
            dims = len(self.shape)
            names = "zyx"[-dims:] if dims <= 3 else [f"axis_{k}" for k in range(dims)]
            names = [f"{name}_axis" if name in self.names else name for name in names]
            given = {
                name: np.arange(n) * step
                for name, n, step in zip(names, self.shape, self.spacing, strict=True)
            }
        coordinates = {
            str(name): check_constant_tensor("coordinates", values) for name, values in given.items()
        }
        if [values.shape for values in coordinates.values()] != [(n,) for n in self.shape]:
            raise InputError(
                f"coordinates do not fit the shape {self.shape}: give one list for each axis, in order"
            )
        if shared := coordinates.keys() & set(self.names):
            raise InputError(f"{min(shared)!r} names an axis and a variable: rename one of them")
        return coordinates

    def _check_mask(self, mask: Any) -> Tensor:
        mask = (mask.detach() if isinstance(mask, Tensor) else torch.from_numpy(np.array(mask))).cpu()
        if mask.shape not in (self.shape, (1, *self.shape), (self.variables, *self.shape)):
            raise InputError(
                f"mask has shape {tuple(mask.shape)}: give {self.shape} or {(self.variables, *self.shape)}"
            )
        if not ((mask == 0) | (mask == 1)).all() or not mask.any():
            raise InputError(
                "mask is not valid: give True or 1 where the state lives, and False or 0 elsewhere"
            )
        return mask.bool().expand(self.variables, *self.shape).clone()

    def _expand_per_axis(self, name: str, value: Any) -> list[Any]:
        if np.ndim(value) and len(value) != len(self.shape):
            raise InputError(f"{name} has {len(value)} entries: give one, or one for each of {self.shape}")
        return np.broadcast_to(value, len(self.shape)).tolist()

    def _distance(self, a: Tensor, b: Tensor) -> Tensor:
        return measure_periodic_distance(a - b, torch.from_numpy(self._periods))

    def _embed(self, points: Tensor) -> tuple[NDArray[Any], NDArray[Any]]:
        return wrap_into_box(points, self._periods)

    def _stencil(self, points: Tensor) -> tuple[Tensor, Tensor]:
        sites = torch.zeros(len(points), 1, dtype=torch.long, device="cpu")
        weights = points.new_ones(len(points), 1)
        for axis, (length, wraps, step) in enumerate(
            zip(self.shape, self.periodic, self.spacing, strict=True)
        ):
            position = points[:, axis] / step
            outside = (position < -1e-9) | (position > length - 1 + 1e-9)
            if not wraps and outside.any():
                raise InputError(
                    f"location {points[outside][0].tolist()} is outside the grid, whose axis {axis} runs "
                    f"from 0 to {(length - 1) * step:g}: leave it out, or make the axis periodic"
                )
            position = position if wraps else position.clamp(0, length - 1)
            below = position.floor() if wraps else position.floor().clamp(max=max(length - 2, 0))
            pair = torch.stack([below, below + 1], dim=-1).long() % length
            axis_weights = torch.stack([1 - position + below, position - below], dim=-1)
            sites = (sites[..., None] * length + pair[:, None]).flatten(1)
            weights = (weights[..., None] * axis_weights[:, None]).flatten(1)
        return sites, weights

    def __repr__(self) -> str:
        settings = f"periodic={self.periodic}, spacing={self.spacing}, variables={self.variables}"
        settings += "" if self.wet is None else f", {int((~self.wet).sum())} values masked"
        return f"Grid({self.shape}, {settings})"


class Ring(Grid):
    """`size` points on a circle, `spacing` apart, with `variables` at each."""

    def __init__(self, size: int, *, spacing: float = 1.0, variables: int | Sequence[str] = 1) -> None:
        super().__init__((check_integer("size", size),), periodic=True, spacing=spacing, variables=variables)

    def __repr__(self) -> str:
        return f"Ring({self.shape[0]}, spacing={self.spacing[0]:g}, variables={self.variables})"


def _read_variable_names(variables: int | Sequence[str]) -> tuple[str, ...]:
    if isinstance(variables, str) or not isinstance(variables, Sequence):
        if not isinstance(variables, str):
            count = check_integer("variables", variables)
            return ("field",) if count == 1 else tuple(f"field{k}" for k in range(count))
        variables = [variables]
    names = tuple(variables)
    if (
        not names
        or len(set(names)) < len(names)
        or not all(isinstance(name, str) and name.isidentifier() for name in names)
    ):
        raise InputError(
            f"variables={list(names)} is not valid: give a number, or distinct names such as ['u', 'v']"
        )
    return names


def is_image(geometry: Geometry | None, x: Tensor) -> bool:
    """Whether `x` ends in the axes of a grid, and not in a flattened state."""
    if not isinstance(geometry, Grid) or x.shape[-1:] == (geometry.size,):
        return False
    image = geometry.shape if len(geometry.shape) > 1 else (geometry.variables, *geometry.shape)
    return x.shape[-len(image) :] == image


def require_flat(geometry: Geometry | None, name: str, x: Tensor) -> None:
    """Refuse an image where states or observations `(..., n)` are due."""
    if is_image(geometry, x):
        raise InputError(f"{name} has shape {tuple(x.shape)}, which is an image: give grid.flatten({name})")
