"""Estimate a system's parameters and its biases by making them part of the state."""

import copy
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchda.beliefs import Ensemble
from torchda.bounds import append_bounds
from torchda.covariance.base import Covariance, compute_variances, draw_like, require_covariance, require_size
from torchda.covariance.block import BlockDiagonal
from torchda.covariance.explicit import Diagonal
from torchda.errors import InputError
from torchda.forecast import depends_on_state
from torchda.localization.geometry import Geometry
from torchda.localization.grid import Grid
from torchda.methods.estimation.layout import Layout
from torchda.numerics.integrators import can_split
from torchda.numerics.linalg import apply, concatenate
from torchda.numerics.random import Generators
from torchda.observations.operators import OperatorWrapper, locate
from torchda.runtime.user_code import call_user_function, is_builtin
from torchda.settings import (
    PerCycle,
    as_float,
    check_integer,
    check_values,
    copy_with,
)
from torchda.state_space import get_space
from torchda.system import System

_FIELD = "forecast_bias"


class AugmentedSystem(System):
    """A system whose state ends with parameters, which any method then estimates.

    For a variational method they become part of the control vector. They are constant in time. They are global
    parameters, so a localized method gives them its analysis without localization. The values that `system` holds are
    their first guess.

    Args:
        system: The system to augment.
        std: The prior standard deviation of each parameter, by its name in the dynamics or the observation
            operator, such as `{"forcing": 1.0}`. A dotted path tells apart two of one name.
        positive: Names that are estimated as logarithms. Their `std` is then relative.
        bias: Predictors `(p, k)`, to add `bias @ β` to the predicted observations. A column of ones is a common
            bias, the identity one for each. The coefficients β are the parameter `bias` in `std`. Predictors
            that depend on the state are a function `(..., n) -> (..., p, k)`, and `std` then lists k values. Either
            kind may be a `PerCycle`, whose entries may be NaN for what is not observed.
        forecast_bias: The prior covariance of a field b by which each cycle of the model is too high: the forecast
            becomes M(x) − b. It follows the variables in the state, has their places, and is localized like them,
            with the options of a `Tapering` too.
        drift: The parameters' random walk per cycle, as a fraction of their `std`. It keeps a filter's spread alive.
        bounds: `(lower, upper)` by the parameter's name, with None for an open end. The system's own stay.
        size: The number of variables, if the system has no geometry to tell.
    """

    def __init__(
        self,
        system: System,
        *,
        std: Mapping[str, float | Sequence[float]] | None = None,
        positive: Sequence[str] = (),
        bias: Tensor | Callable[[Tensor], Tensor] | PerCycle | None = None,
        forecast_bias: Covariance | None = None,
        drift: float = 0.0,
        size: int | None = None,
        bounds: Mapping[str, Sequence[float | None]] | None = None,
    ) -> None:
        if size is None and system.geometry is None:
            raise InputError("AugmentedSystem cannot tell the number of variables: give size=")
        size = check_integer("size", size if system.geometry is None else system.geometry.size)
        std = std or {}
        if bias is not None and "bias" not in std:
            raise InputError("bias needs the prior uncertainty of its coefficients: add it to std, as 'bias'")
        if not (std or forecast_bias is not None) or set(positive) - set(std):
            raise InputError("std must name each parameter to estimate, those in positive too")
        if _FIELD in std:
            raise InputError(
                "forecast_bias is a field: give its covariance as forecast_bias=, and not in std"
            )
        first = (
            {} if bias is None else {"bias": torch.zeros(_count_predictors(bias, std["bias"]), device="cpu")}
        )
        if forecast_bias is not None:
            require_size(require_covariance(_FIELD, forecast_bias), _FIELD, size)
            first[_FIELD] = torch.zeros(size, device="cpu")
        layout = Layout(system, size, [_FIELD] * (_FIELD in first) + list(std), positive, first)
        spreads = [_flatten_std(name, std[name], layout.shapes[name]) for name in std]
        spread = torch.cat([torch.zeros(0, device="cpu"), *spreads]).double()

        noise = system.model_noise
        if noise is not None or check_values("drift", drift, "non-negative"):
            field = (
                None if forecast_bias is None else (drift**2 * forecast_bias if drift else Diagonal(std=0.0))
            )
            extend = _VaryingNoise if depends_on_state(noise) else _stack_covariances
            noise = extend(Diagonal(std=0.0) if noise is None else noise, size, field, drift * spread)
        geometry = _extend_geometry(system.geometry, forecast_bias is not None, len(spread))
        observe = _Observe(system.observe, layout, bias, system.geometry)
        dynamics = _Dynamics(system, layout)
        limits = append_bounds(system.bounds, size, *layout.ends(bounds or {}))
        super().__init__(
            dynamics, observe, system.obs_noise, noise, geometry, bounds=limits, likelihood=system.likelihood
        )
        self._layout, self._spread, self.forecast_bias = layout, spread, forecast_bias

    def join(self, x: Tensor) -> Tensor:
        """States `(..., n)` with the parameters' first guess appended."""
        return torch.cat([x, self._layout.guess.to(x).expand(*x.shape[:-1], -1)], dim=-1)

    def split(self, z: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        """Augmented states, such as `result.analysis.mean`, as the state, and the parameters and biases by name."""
        return self._layout.split(z)

    def ensemble(self, members: Tensor, *, generator: Generators = None) -> Ensemble:
        """`members` `(..., N, n)` with a centred draw of the parameters appended to each."""
        guess = self.join(members)[..., self._layout.size :]
        prior: Covariance = Diagonal(std=self._spread)
        if self.forecast_bias is not None:
            prior = _stack_covariances(self.forecast_bias, self._layout.size, None, self._spread)
        noise = draw_like(prior, guess, generator, members=True)
        return Ensemble(
            get_space(self).project(
                torch.cat([members, guess + noise - noise.mean(-2, keepdim=True)], dim=-1)
            )
        )

    def covariance(self, background: Covariance) -> Covariance:
        """The state's `background` covariance with the parameters' prior appended.

        An error in a forecast bias is an error of the forecast too, and the covariance
        says so. Without that, 3D-Var could not correct the bias.
        """
        blocks = _stack_covariances(background, self._layout.size, self.forecast_bias, self._spread)
        return blocks if self.forecast_bias is None else _Coupled(blocks, self._layout.size)


def _count_predictors(bias: Any, std: Any) -> int:
    """The number of coefficients of the observation bias."""
    first = bias(0) if isinstance(bias, PerCycle) else bias
    if not callable(first):
        if (first := check_values("bias", first, "finite or NaN")).ndim != 2:
            raise InputError(f"bias has shape {tuple(first.shape)}: give predictors of shape (p, k)")
        return first.shape[-1]
    if (values := check_values("std", std)).ndim != 1:
        raise InputError("bias is a function, whose predictors cannot be counted: list a std for each")
    return len(values)


def _flatten_std(name: str, std: Any, shape: torch.Size) -> Tensor:
    """The prior `std` of the parameter `name`, checked, expanded to its `shape` and flattened."""
    values = check_values("std", std, "non-negative").cpu()
    try:
        return values.expand(shape).flatten()
    except RuntimeError:
        raise InputError(
            f"the std of {name} has shape {tuple(values.shape)}: give a number, or {tuple(shape)}"
        ) from None


def _stack_covariances(first: Covariance, size: int, field: Covariance | None, spread: Tensor) -> Covariance:
    """The independent covariances of `size` variables, of any field like them, and of any parameters."""
    blocks = [(first, size), (field, size), (Diagonal(std=spread) if len(spread) else None, len(spread))]
    known = [(block, length) for block, length in blocks if block is not None]
    return BlockDiagonal(*(block for block, _ in known), sizes=[length for _, length in known])


def _extend_geometry(plain: Geometry | None, field: bool, parameters: int) -> Geometry | None:
    """The augmented state's geometry: the `plain` one, any bias `field` for each variable, then global parameters."""
    if plain is None:
        return None
    geometry = copy.copy(plain)
    vars(geometry).pop("_cache", None)
    if field:
        if plain.unlocated:
            raise InputError(
                "forecast_bias must come before the parameters: give both to one AugmentedSystem"
            )
        geometry.variables, geometry.size = 2 * plain.variables, 2 * plain.size
        geometry.biases = plain.biases | {plain.variables + k: k for k in range(plain.variables)}
        geometry.wet = None if plain.wet is None else plain.wet.repeat(2)
        if isinstance(geometry, Grid):
            geometry.names += tuple(f"{name}_bias" for name in geometry.names)
            geometry.units *= 2
            geometry.mask = None if geometry.mask is None else torch.cat([geometry.mask] * 2)
    geometry.size, geometry.unlocated = geometry.size + parameters, plain.unlocated + parameters
    if geometry.wet is not None:
        geometry.wet = nn.functional.pad(geometry.wet, (0, parameters), value=True)
    return geometry


class _Coupled(Covariance):
    """The covariance of (x − b, b, ...), from the `blocks` of (x, b, ...). Both x and b have `count` entries."""

    def __init__(self, blocks: Covariance, count: int) -> None:
        super().__init__()
        self.blocks, self.count = blocks, count

    @property
    def size(self) -> int | None:
        return self.blocks.size

    def control_size(self, size: int) -> int:
        return self.blocks.control_size(size)

    def _mix(self, z: Tensor, mix: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]) -> Tensor:
        """`z` with its parts x and b replaced by `mix(x, b)`."""
        x, b, rest = z.tensor_split([self.count, 2 * self.count], dim=-1)
        return torch.cat([*mix(x, b), rest], dim=-1)

    def sqrt(self, v: Tensor) -> Tensor:
        return self._mix(self.blocks.sqrt(v), lambda x, b: (x - b, b))

    def sqrt_adjoint(self, x: Tensor) -> Tensor:
        return self.blocks.sqrt_adjoint(self._mix(x, lambda x, b: (x, b - x)))

    def _diagonal(self, x: Tensor) -> Tensor:
        return self._mix(compute_variances(self.blocks, x), lambda x, b: (x + b, b))


class _VaryingNoise(nn.Module):
    """The model noise of an augmented state, where the plain `noise` is a `PerCycle` or depends on the state."""

    def __init__(self, noise: Any, size: int, field: Covariance | None, spread: Tensor) -> None:
        super().__init__()
        self.noise, self.size, self.field, self.spread = noise, size, field, spread

    def forward(self, z: Tensor) -> Covariance:
        noise = self.noise
        if depends_on_state(noise):
            noise = call_user_function("model_noise", noise, z[..., : self.size])
        return _stack_covariances(
            require_covariance("model_noise", noise), self.size, self.field, self.spread
        )


class _Additions(nn.Module):
    """The modules, parameters and buffers that a subclass adds to a `System`, so that they are trained and moved."""

    def __init__(self, system: System) -> None:
        super().__init__()
        inherited = inspect.signature(System).parameters
        children = [item for item in system.named_children() if item[0] not in inherited]
        parameters = list(system.named_parameters(recurse=False))
        buffers = list(system.named_buffers(recurse=False))
        for name, value in (*children, *parameters):
            setattr(self, name, value)
        for name, value in buffers:
            self.register_buffer(name, value)
        self.added_names = [name for name, _ in (*children, *parameters, *buffers)]


class _Dynamics(nn.Module):
    """The model of an augmented state: that of the plain `system`, with the parameters that the state holds."""

    def __init__(self, system: System, layout: Layout) -> None:
        super().__init__()
        self.dynamics, self._layout = system.dynamics, layout
        # In a tuple, so that the system's parts do not enter the `state_dict` a second time.
        self._subclass: tuple[System, ...] = () if is_builtin(system, method="advance") else (system,)
        self.additions = _Additions(system) if self._subclass else None

    def forward(self, z: Tensor) -> Tensor:
        return self._step(self.dynamics, True, z)

    def _step(self, dynamics: Any, last: bool, z: Tensor) -> Tensor:
        """Advance augmented states by `dynamics`. The forecast bias is taken off in a cycle's `last` step."""
        x, values = self._layout.split(z)
        x = self._layout.call("dynamics", dynamics, x, values, self._advance if self._subclass else None)
        x = x - values[_FIELD] if last and _FIELD in values else x
        return concatenate([x, z[..., self._layout.size :].expand(*x.shape[:-1], -1)])

    def _advance(self, dynamics: Any, x: Tensor) -> Tensor:
        """The user's own `advance`, around these `dynamics`."""
        assert self.additions is not None
        additions = {name: getattr(self.additions, name) for name in self.additions.added_names}
        return copy_with(self._subclass[0], additions | {"dynamics": dynamics}).advance(x)

    def in_steps(self) -> list[Callable[[Tensor], Tensor]]:
        if self._subclass or not can_split(self.dynamics):
            return [self]
        one, count = copy_with(self.dynamics, {"steps": 1}), self.dynamics.steps
        return [partial(self._step, one, step == count - 1) for step in range(count)]


class _Observe(nn.Module, OperatorWrapper):
    """The operator of an augmented state: the plain one with the state's parameters, plus any observation bias."""

    predictors: Any

    def __init__(self, observe: Any, layout: Layout, predictors: Any, geometry: Geometry | None) -> None:
        super().__init__()
        self.observe, self._layout, self._geometry = observe, layout, geometry
        self.reads = layout.size  # The variables that its operator is given.
        if callable(predictors):
            self.predictors = predictors
        else:
            self.register_buffer(
                "predictors", None if predictors is None else check_values("bias", predictors)
            )

    def forward(self, z: Tensor) -> Tensor:
        x, values = self._layout.split(z)
        predicted = self._layout.call("observe", self.observe, x, values)
        if self.predictors is None:
            return predicted
        given, beta = self.predictors, values["bias"]
        predictors = call_user_function("bias", given, x) if callable(given) else as_float("bias", given)
        if predictors.shape[-2:] != (wanted := (predicted.shape[-1], beta.shape[-1])):
            raise InputError(
                f"bias has shape {tuple(predictors.shape)} for {wanted[0]} observations and {wanted[1]} "
                "coefficients: give a row for each observation, and a column for each coefficient"
            )
        # A row that is NaN predicts NaN, but must not reach the derivative: it may belong to a gap.
        unknown = predictors.isnan()
        biased = predicted + apply(predictors.masked_fill(unknown, 0).to(z), beta)
        return biased.masked_fill(unknown.any(-1).to(z.device), math.nan)

    @property
    def operator(self) -> Any:  # type: ignore[override]
        return self.observe

    def locate(self, geometry: Geometry) -> Any:
        return locate(self.observe, self._geometry or geometry)
