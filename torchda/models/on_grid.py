"""A network on images as a model of flat states."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchda.errors import InputError
from torchda.localization.grid import Grid, require_flat
from torchda.models.base import Model, require_state
from torchda.numerics.linalg import concatenate
from torchda.runtime.user_code import call_user_function
from torchda.settings import Setting, check_integer


class OnGrid(Model):
    """A `network` on `(B, C, H, W)` as a map `(..., n) -> (..., n)`. Members and experiments become its batch.

    It computes in the dtype of the network's parameters, so a float32 network serves a float64 filter. Masked cells
    reach the network as zeros, and keep their values.

    Args:
        network: From the normalised fields, then any forcing, as channels, to the normalised fields a cycle later.
        grid: That of the fields. It may have any number of axes.
        mean: Subtracted on the way in and added on the way out: a number, or one per variable.
        std: The matching scale.
        residual: The network gives the change, in units of `std`, and not the new fields.
        history: How many times the network takes, oldest first. The state then holds the present fields and after
            them the earlier ones, newest first, so give the system this model's `geometry`. They inherit
            the bounds and the taper's options of the present ones.
        forcing: More channels `(F, H, W)` as they are, such as the mask or the sun. Put them in `PerCycle` if they
            change: entry `k` serves from time `k` to `k + 1`.
        chunk: The most states per call of the network, which bounds its memory.
    """

    geometry: Grid
    forcing: Any

    def __init__(
        self,
        network: Callable[[Tensor], Tensor],
        grid: Grid,
        *,
        mean: Setting = 0.0,
        std: Setting = 1.0,
        residual: bool = False,
        history: int = 1,
        forcing: Setting | None = None,
        chunk: int | None = None,
    ) -> None:
        if not isinstance(grid, Grid) or grid.unlocated or not callable(network):
            raise InputError(
                "OnGrid needs a network and then the Grid of its fields: give OnGrid(network, grid)"
            )
        geometry = grid if check_integer("history", history) == 1 else _add_history(grid, history)
        super().__init__(geometry.size, geometry)
        self.network, self._grid, self.history, self.residual = network, grid, history, bool(residual)
        self.chunk = None if chunk is None else check_integer("chunk", chunk)
        self.register_setting("mean", mean, dims=1)
        self.register_setting("std", std, "positive", dims=1)
        self.register_setting("forcing", forcing, dims=1 + len(grid.shape))

    def forward(self, x: Tensor) -> Tensor:
        require_flat(self.geometry, "x", x)
        require_state(self, x)
        grid, axis = self._grid, -1 - len(self._grid.shape)
        mean, std = (self._read_per_variable(name, x) for name in ("mean", "std"))
        times = self.geometry.unflatten(x).split(grid.variables, axis)
        channels = [(fields - mean) / std for fields in reversed(times)]
        if grid.mask is not None:
            channels = [fields.where(grid.mask.to(x.device), 0) for fields in channels]
        if self.forcing is not None:
            channels.append(self._read_forcing(x))
        image = concatenate(channels, axis)
        output = self._apply_network(image.reshape(-1, *image.shape[axis:]))
        change = std * output.reshape(*image.shape[:axis], -1, *grid.shape)
        # The sum is taken in the state's dtype, so that a small change to a large value is not lost.
        new = change + (times[0] if self.residual else mean)
        new = new if grid.mask is None else new.where(grid.mask.to(x.device), times[0])
        return concatenate([new, *times[:-1]], axis).flatten(axis)

    def _apply_network(self, images: Tensor) -> Tensor:
        """Run the network on `images` `(B, C, *shape)` in chunks, in its own dtype."""
        tensors = (
            (*self.network.parameters(), *self.network.buffers())
            if isinstance(self.network, nn.Module)
            else ()
        )
        like = next((tensor for tensor in tensors if tensor.is_floating_point()), images)
        wanted, results = (self._grid.variables, *self._grid.shape), []
        for part in images.split(self.chunk or len(images)):
            result = call_user_function("network", self.network, part.to(like))
            if result.shape != (len(part), *wanted):
                raise InputError(
                    f"network turns {tuple(part.shape)} into {tuple(result.shape)}: make it give {(len(part), *wanted)}"
                )
            results.append(result.to(images))
        return torch.cat(results)

    def _read_per_variable(self, name: str, x: Tensor) -> Tensor:
        value = torch.atleast_1d(self.read_setting(name, x))
        if value.shape[-1] not in (1, self._grid.variables):
            raise InputError(
                f"{name} has shape {tuple(value.shape)}: give one value, or one for each of {self._grid.names}"
            )
        return value[(..., *(None,) * len(self._grid.shape))]

    def _read_forcing(self, x: Tensor) -> Tensor:
        forcing, shape = self.read_setting("forcing", x), self._grid.shape
        forcing = forcing[(None,) * (1 + len(shape) - forcing.ndim)]
        if any(have not in (1, want) for have, want in zip(forcing.shape[-len(shape) :], shape, strict=True)):
            raise InputError(
                f"forcing has shape {tuple(forcing.shape)}: give channels on the grid, (F, *{shape})"
            )
        return forcing.expand(*forcing.shape[: -len(shape)], *shape)


def _add_history(grid: Grid, history: int) -> Grid:
    """The grid with a copy of its variables for each of the `history - 1` earlier times."""
    names = [f"{name}_minus_{back}" if back else name for back in range(history) for name in grid.names]
    extended = Grid(
        grid.shape,
        periodic=grid.periodic,
        spacing=grid.spacing,
        variables=names,
        mask=None if grid.mask is None else torch.cat([grid.mask] * history),
        coordinates=grid.coordinates,
        units=grid.units * history,
    )
    extended.earlier_times = {k: k % grid.variables for k in range(grid.variables, extended.variables)}
    return extended
