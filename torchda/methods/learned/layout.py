"""How a learned method shows a state to its network: as normalised channels on the state's grid."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from torchda.errors import InputError
from torchda.localization.geometry import Geometry
from torchda.localization.grid import Grid
from torchda.networks.periodic import as_fields
from torchda.runtime.user_code import call_user_function
from torchda.settings import check_constant, check_constant_tensor, check_integer
from torchda.system import System, resolve_dynamics

Network: TypeAlias = nn.Module | Callable[[int, int], nn.Module]
_STATISTICS = ("center", "scale", "static_center", "static_scale")


class Layout(nn.Module):
    """A grid of up to three axes is an image with a channel for each variable. Any other state is all channels.

    Its arguments are those of `LearnedAnalysis`. The statistics are stored with the weights.

    Attributes:
        shape: Of the image; empty if there is none.
        periodic: Which of its axes wrap.
        variables: The channels that one state takes.
        extras: The channels that follow the states: the static fields, the mask, and the sine and cosine of the time.
    """

    center: Tensor
    scale: Tensor
    static: Tensor
    static_center: Tensor
    static_scale: Tensor
    wet: Tensor | None

    def __init__(
        self,
        geometry: Geometry | int | None,
        center: Any,
        scale: Any,
        climate: Any,
        static: Any,
        period: float | None,
        phase: float,
    ) -> None:
        super().__init__()
        climate = None if climate is None else check_constant_tensor("climate", climate, "finite or NaN")
        given = check_constant_tensor("center", center), check_constant_tensor("scale", scale, "positive")
        self.size = _find_size(geometry, climate, *given)
        grid = geometry if isinstance(geometry, Grid) and len(geometry.shape) <= 3 else None
        self.shape, self.periodic = ((), ()) if grid is None else (grid.shape, grid.periodic)
        self.variables = self.size // math.prod(self.shape)
        wet = geometry.wet if isinstance(geometry, Geometry) else None
        self.register_buffer("wet", wet, persistent=False)

        self.given = [
            self._expand_per_variable(name, value) for name, value in zip(_STATISTICS, given, strict=False)
        ]
        if climate is not None and (climate.shape[-1:] != (self.size,) or climate.numel() < 2 * self.size):
            raise InputError(f"climate has shape {tuple(climate.shape)}: give states, (S, {self.size})")
        fitted = (
            self.given
            if climate is None
            else self._compute_statistics("climate", climate, self.variables, wet)
        )
        fields = (
            torch.zeros(0, *self.shape, dtype=torch.float64) if static is None else self._check_static(static)
        )
        statistics = (*fitted, *self._compute_statistics("static", fields, len(fields), None))
        for name, value in zip(_STATISTICS, statistics, strict=True):
            self.register_buffer(name, value.clone())
        self.register_buffer("static", fields, persistent=False)
        self.period = None if period is None else check_constant("period", period, "positive")
        self.phase = check_constant("phase", phase)
        self.extras = len(fields) + (wet is not None) * self.variables + 2 * (period is not None)

    @property
    def is_ring(self) -> bool:
        """Whether the network sees one variable on a ring and nothing else, as the shipped ones do."""
        return self.periodic == (True,) and self.variables == 1 and not self.extras

    def _expand_per_variable(self, name: str, value: Tensor) -> Tensor:
        if value.shape not in ((), (1,), (self.variables,)):
            raise InputError(
                f"{name} has shape {tuple(value.shape)}: give one number, or one for each of "
                f"{self.variables} variables"
            )
        return value.expand(self.variables)

    def _check_static(self, static: Any) -> Tensor:
        """The `static` fields, checked, as `(F, *shape)`."""
        fields = check_constant_tensor("static", static, "finite or NaN")
        if fields.shape != self.shape and fields.shape[1:] != self.shape:
            raise InputError(f"static has shape {tuple(fields.shape)}: give fields, {('F', *self.shape)}")
        fields = fields.reshape(-1, *self.shape)
        used = torch.ones(self.size, dtype=torch.bool) if self.wet is None else self.wet
        if (fields.isnan() & used.reshape(-1, *self.shape).any(0)).any():
            raise InputError("static is NaN in a cell that is not masked: fill it")
        return fields

    def _compute_statistics(self, name: str, values: Tensor, count: int, wet: Tensor | None) -> list[Tensor]:
        """The mean and std of each of `count` fields. One that never varies is left unscaled."""
        if not count:
            return [values.new_zeros(0)] * 2
        if name == "climate" and (values.isnan() if wet is None else values.isnan() & wet).any():
            raise InputError("climate is NaN in a cell that is not masked: leave those states out")
        values = values if wet is None else values.where(wet, math.nan)
        rows = values.reshape(-1, count, math.prod(self.shape)).transpose(0, 1).flatten(1)
        mean = rows.nanmean(1).nan_to_num()
        std = (rows - mean[:, None]).square().nanmean(1).sqrt()
        varies = std > 1e-12 * mean.abs()
        # A single number, which is what a state without a grid has for a static field, is taken as it is.
        return [mean if rows.shape[1] > 1 else torch.zeros_like(mean), std.where(varies, 1.0)]

    def spread_over(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The centre and the scale, to broadcast with the states `x`."""
        if x.shape[-1] != self.size:
            raise InputError(f"the state has {x.shape[-1]} variables, and the network is for {self.size}")
        center, scale = self.center.to(x), self.scale.to(x)
        if self.variables == 1:
            return center, scale
        sites = self.size // self.variables
        return center.repeat_interleave(sites), scale.repeat_interleave(sites)

    def channels(self, states: Sequence[Tensor], like: nn.Module) -> Tensor:
        """States `(..., n)` as `(batch, channels, *shape)` in the dtype of a network, with zero in masked cells."""
        wet = self.wet
        return as_fields(
            states if wet is None else [x.where(wet.to(x.device), 0) for x in states], self.shape, like
        )

    def with_extras(self, fields: Tensor, cycle: int | None) -> Tensor:
        """The `fields` `(B, channels, *shape)`, followed by the `extras` channels at this `cycle`."""
        if not self.extras:
            return fields
        each = (-1, *(1,) * len(self.shape))
        parts = [((self.static - self.static_center.view(each)) / self.static_scale.view(each)).nan_to_num()]
        if self.wet is not None:
            parts.append(self.wet.view(-1, *self.shape))
        if self.period is not None:
            if cycle is None:
                raise InputError(
                    "a network with a period needs the time: use it by itself, or leave period out"
                )
            angle = 2 * math.pi * ((cycle + self.phase) % self.period) / self.period
            parts.append(fields.new_tensor([math.sin(angle), math.cos(angle)]).view(each))
        return torch.cat([fields, *(p.to(fields).expand(len(fields), -1, *self.shape) for p in parts)], dim=1)

    def run(self, network: nn.Module, fields: Tensor, outputs: int) -> Tensor:
        """A user's network on `fields`."""
        wanted = (len(fields), outputs, *self.shape)
        contract = f"it must map {('B', *fields.shape[1:])} to {('B', *wanted[1:])}"
        try:
            result = call_user_function("network", network, fields)
        except RuntimeError as error:
            if not any(word in str(error).lower() for word in ("shape", "size", "channel", "dimension")):
                raise
            raise InputError(f"network failed ({str(error).splitlines()[0]}): {contract}") from error
        if result.shape != wanted:
            raise InputError(f"network gave the shape {tuple(result.shape)}: {contract}")
        return result

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        if prefix + "center" not in state_dict:  # Version 1 was trained with the numbers that it was given.
            values = (*self.given, self.static_center, self.static_scale)
            state_dict.update({prefix + name: value for name, value in zip(_STATISTICS, values, strict=True)})
        super()._load_from_state_dict(state_dict, prefix, *others)


class Normalised:
    """A learned method's view of its layout."""

    _layout: Layout

    @property
    def center(self) -> Tensor:
        """The typical value of each variable."""
        return self._layout.center

    @property
    def scale(self) -> Tensor:
        """The typical deviation of each variable from its `center`."""
        return self._layout.scale


def _find_size(geometry: Geometry | int | None, *hints: Tensor | None) -> int:
    """The number of variables, from the `geometry` or else from the last axis of one of the `hints`."""
    if isinstance(geometry, Geometry):
        if geometry.unlocated:
            raise InputError("a learned method cannot estimate parameters on a grid: use an ensemble filter")
        return geometry.size
    sizes = [hint.shape[-1] for hint in hints if hint is not None and hint.ndim]
    if geometry is None and not sizes:
        raise InputError("a learned method needs the size of the state: give a geometry, or climate=states")
    return sizes[0] if geometry is None else geometry


def find_geometry_or_size(system: System) -> Geometry | int | None:
    """The geometry, or else the size of the state if the model tells it."""
    if system.geometry is not None:
        return system.geometry
    dynamics = resolve_dynamics(system, 0).dynamics
    size = getattr(getattr(dynamics, "tendency", dynamics), "size", None)
    return size if isinstance(size, int) else None


def build_user_network(network: Network, inputs: int, outputs: int, memory: int) -> tuple[nn.Module, int]:
    """A user's network, and how many channels it passes on to itself, which come on top of the others."""
    if isinstance(network, nn.Module):
        memory = check_integer("network.memory", getattr(network, "memory", 0), 0)
    elif callable(network):
        network = network(inputs + memory, outputs + memory)
    if not isinstance(network, nn.Module) or next(network.parameters(), None) is None:
        raise InputError(
            "network is not valid: give a module with parameters, or a function of (inputs, outputs) that makes one"
        )
    return network, memory
