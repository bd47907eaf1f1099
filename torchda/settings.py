"""Settings of a module: numbers, batched tensors, parameters, or values that change with the cycle."""

import math
import operator
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from torchda.errors import InputError
from torchda.torch_internals import (
    PortableModule,
    copy_shallowly,
    get_children,
    get_own_tensors,
    set_unchecked,
)

T = TypeVar("T")
M = TypeVar("M", bound=nn.Module)
Domain = Literal["finite", "positive", "non-negative", "fraction", "finite or NaN", "non-negative or NaN"]


class Positive(nn.Module):
    """A trainable setting that stays positive, stored as its logarithm: `Diagonal(std=Positive(1.0))`.

    Calling it gives the current value.
    """

    def __init__(self, value: float | Sequence[float] | Tensor) -> None:
        super().__init__()
        self.log_value = nn.Parameter(check_values("value", value, "positive").detach().log())

    def forward(self) -> Tensor:
        return self.log_value.exp()

    def extra_repr(self) -> str:
        return _show(self())


class Bounded(Positive):
    """A trainable setting that stays above `low` and, if given, below `high`: `inflation=Bounded(1.05, 1.0)`."""

    def __init__(
        self, value: float | Sequence[float] | Tensor, low: float, high: float | None = None
    ) -> None:
        start = check_values("value", value)
        if (start <= low).any() or (high is not None and (start >= high).any()):
            raise InputError(f"value={_show(start)} is not strictly within its bounds: move it inside")
        super().__init__(start - low if high is None else (start - low) / (high - start))
        self.low, self.high = low, high

    def forward(self) -> Tensor:
        if self.high is None:
            return self.low + self.log_value.exp()
        return self.low + (self.high - self.low) * self.log_value.sigmoid()


class PerCycle(nn.Module):
    """Declares that a setting, or a part of a system, changes from cycle to cycle.

    Entry `k` of an observation operator or its noise holds at observation time `k`. Entry `k` of the
    dynamics or the model noise takes the state from time `k` to `k + 1`.

    Args:
        values: A tensor whose first axis is the cycle, a sequence (of numbers, tensors, operators or
            covariances), or a function of the cycle's number.
    """

    def __init__(self, values: Tensor | Sequence[Any] | Callable[[int], Any]) -> None:
        super().__init__()
        self.values: Any
        if isinstance(values, np.ndarray):
            values = as_float("values", values)
        if isinstance(values, Tensor) and not isinstance(values, nn.Parameter):
            self.register_buffer("values", values)
        elif isinstance(values, Sequence):
            self.modules_ = nn.ModuleList(value for value in values if isinstance(value, nn.Module))
            self.parameters_ = nn.ParameterList(value for value in values if isinstance(value, nn.Parameter))
            self.values = list(values)
        elif isinstance(values, Tensor) or callable(values):
            self.values = values
        else:
            raise InputError(f"PerCycle got {values!r}: give a sequence, a tensor or a function of the cycle")

    def forward(self, cycle: int | None = None) -> Any:
        if cycle is None:
            raise InputError(
                "a PerCycle value was used without a cycle: call the parts of system.at(cycle). A part with a "
                "PerCycle, Forced inputs or times must be within a module, as a plain function hides it from the system"
            )
        if callable(self.values):
            return self.values(cycle)
        if cycle >= len(self.values):
            raise InputError(
                f"PerCycle has {len(self.values)} entries, and cycle {cycle} needs one: give more"
            )
        value = self.values[cycle]
        if isinstance(value, nn.Parameter):  # `functional_call` replaces the registered one.
            return self.parameters_[sum(isinstance(other, nn.Parameter) for other in self.values[:cycle])]
        return value

    def __repr__(self) -> str:
        return f"PerCycle({'a function' if callable(self.values) else f'{len(self.values)} entries'})"


ExperimentIndex: TypeAlias = tuple[int, ...] | None  # An index into the batch, or None for all of it.
Setting: TypeAlias = float | Sequence[Any] | Tensor | Positive | PerCycle


class CacheStore(dict[Hashable, Any]):
    """Where `runtime.cache` keeps an object's entries. Shallow copies share it; deep ones and pickles start empty."""

    def __reduce__(self) -> tuple[Any, ...]:
        return CacheStore, ()


class Part(PortableModule):
    """A module whose settings are checked, saved in its `state_dict` and shown in its `repr`."""

    _settings: dict[str, tuple[int, Domain]]

    def __init__(self) -> None:
        super().__init__()
        # Past the slow checks of `__setattr__`, as a Kalman filter makes two covariances in every cycle.
        vars(self).update(_settings={}, _cache=CacheStore())

    def register_setting(
        self, name: str, value: Setting | None, domain: Domain = "finite", dims: int = 0
    ) -> None:
        """Check and keep a number, tensor, parameter, `Positive` or `PerCycle`.

        Args:
            name: Of the attribute.
            value: Its last `dims` axes are its own, and any before them are experiments.
            domain: `finite`, `positive`, `non-negative` or `fraction`.
            dims: See above.
        """
        if value is None:
            self.register_buffer(name, None)
            return
        self._settings[name] = dims, domain
        if isinstance(value, (Positive, PerCycle)):
            self.add_module(name, value)
        elif isinstance(value, nn.Parameter):
            check_values(name, value, domain)
            self.register_parameter(name, value)
        else:
            self.register_buffer(name, check_values(name, value, domain))

    def read_setting(self, name: str, x: Tensor, axes: int = 0) -> Tensor:
        """A setting's value in the dtype and on the device of `x`, with `axes` more axes of length one."""
        return read_like(getattr(self, name), x, axes)

    def extra_repr(self) -> str:
        shown = {**vars(self), **get_own_tensors(self)}
        return ", ".join(
            f"{name}={_show(value)}"
            for name, value in shown.items()
            if name != "training" and not name.startswith("_") and value is not None
        )


def list_settings(module: nn.Module) -> dict[str, tuple[int, Domain]]:
    """The number of own axes and the domain of each of a module's settings."""
    return vars(module).get("_settings", {})


def _show(value: Any) -> str:
    """A short form of a value for a `repr` or a message."""
    if isinstance(value, Tensor):
        return f"{value.item():g}" if value.ndim == 0 else f"tensor{tuple(value.shape)}"
    return getattr(value, "__name__", None) or repr(value)


def as_float(name: str, value: Any) -> Tensor:
    """A floating-point tensor as it is; Python numbers and integers in float64."""
    if isinstance(value, Tensor):
        return value if value.is_floating_point() else value.double()
    try:
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(float), math.nan)
        array = np.array(value)
        if array.dtype.kind not in "fiu":
            raise TypeError
    except (TypeError, ValueError):
        raise InputError(f"{name}={' '.join(repr(value).split())[:60]} is not valid: give numbers") from None
    return as_float(name, torch.from_numpy(array))


def check_values(name: str, value: Any, domain: Domain = "finite") -> Tensor:
    """`value` as a floating-point tensor, or an error by its `name` if any entry is outside the `domain`."""
    tensor = as_float(name, value)
    valid, wanted = tensor.isfinite(), "a finite number"
    if domain == "positive":
        valid, wanted = valid & (tensor > 0), "a positive, finite number"
    elif domain.startswith("non-negative"):
        valid, wanted = valid & (tensor >= 0), "a finite number of at least 0"
    elif domain == "fraction":
        valid, wanted = (tensor >= 0) & (tensor <= 1), "a number from 0 to 1"
    if domain.endswith("or NaN"):
        valid = valid | tensor.isnan()
    if not valid.all():
        if tensor.numel() > 1:
            place = tuple((~valid).nonzero()[0].tolist())
            raise InputError(
                f"{name}={tensor[place].item():g} at index {place} is not valid: give {wanted} everywhere"
            )
        raise InputError(f"{name}={tensor[~valid][0].item():g} is not valid: give {wanted}")
    return tensor


def check_constant_tensor(name: str, value: Any, domain: Domain = "finite") -> Tensor:
    """Checked numbers that no gradient can reach, in float64 on the CPU."""
    if isinstance(value, Positive) or (
        isinstance(value, Tensor)
        and (value.requires_grad or forward_ad.unpack_dual(value).tangent is not None)
    ):
        raise InputError(f"{name} cannot be trained, and would get no gradient: give plain numbers")
    return check_values(name, value, domain).to("cpu", torch.float64)


def check_constant(name: str, value: Any, domain: Domain = "finite") -> float:
    """A checked number that cannot be trained."""
    return float(check_constant_tensor(name, value, domain))


def check_integer(name: str, value: Any, minimum: int = 1) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < minimum:
        raise InputError(f"{name}={value!r} is not valid: give a whole number of at least {minimum}")
    return operator.index(value)


def check_choice(name: str, value: T, options: Iterable[T]) -> T:
    if value not in list(options):
        raise InputError(f"{name}={value!r} is not valid: choose from {', '.join(map(str, options))}")
    return value


def read_current(setting: Any) -> Tensor:
    """A setting's present value: a tensor itself, or what a module such as `Positive` gives."""
    return setting if isinstance(setting, Tensor) else setting()


def read_like(setting: Any, x: Tensor, axes: int = 0) -> Tensor:
    """A setting in the dtype and on the device of `x`, made to broadcast past its last `axes` axes."""
    value = read_current(setting).to(x)
    return value[(..., *(None,) * axes)] if axes and value.ndim else value


def broadcast_batches(shapes: Mapping[str, Sequence[int]]) -> torch.Size:
    """The common batch shape of named things."""
    common: list[int] = []
    for shape in shapes.values():
        common = [1] * (len(shape) - len(common)) + common
        for axis in range(-len(shape), 0):
            if 1 not in (common[axis], shape[axis]) and common[axis] != shape[axis]:
                listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items() if len(shape))
                raise InputError(
                    f"the batch shapes of {listed} do not broadcast: leading dimensions are experiments, "
                    "and what changes with time goes in PerCycle"
                )
            common[axis] = max(common[axis], shape[axis])
    return torch.Size(common)


def list_batch_shapes(module: nn.Module) -> dict[str, torch.Size]:
    """The leading dimensions of each batched setting in a module, by name."""
    shapes = {}
    for path, part in module.named_modules():
        for name, (dims, _) in list_settings(part).items():
            value = getattr(part, name)
            value = as_float(name, value(0)) if isinstance(value, PerCycle) else read_current(value)
            if value.ndim > dims:
                shapes[f"{path}.{name}".lstrip(".")] = value.shape[: value.ndim - dims]
    return shapes


def read_batched_settings(module: Any) -> dict[str, tuple[Tensor, int]]:
    """The value and the number of own axes of each batched setting in a module at one cycle, by its dotted path."""
    found = {}
    for path, part in module.named_modules(remove_duplicate=False) if isinstance(module, nn.Module) else ():
        for name, (dims, _) in list_settings(part).items():
            if (value := read_current(getattr(part, name))).ndim > dims:
                found[f"{path}.{name}".lstrip(".")] = value, dims
    return found


def select_experiment(value: Tensor, index: Sequence[int], dims: int) -> Tensor:
    """One experiment's part of a tensor whose batch axes come before its last `dims`. They keep a length of one."""
    for axis, position in zip(range(value.ndim - dims - 1, -1, -1), reversed(index), strict=False):
        value = value if value.shape[axis] == 1 else value.narrow(axis, position, 1)
    return value


def select_settings(module: T, experiment: ExperimentIndex) -> T:
    """A module at one cycle, with the batched settings of one `experiment` only."""
    if experiment is None or not (settings := read_batched_settings(module)):
        return module
    parts = {path: select_experiment(value, experiment, dims) for path, (value, dims) in settings.items()}
    return copy_with(module, parts)  # type: ignore[type-var]


def copy_with(module: M, values: Mapping[str, Any]) -> M:
    """A shallow copy of a module with the attributes at these dotted paths replaced."""
    copy = copy_shallowly(module)
    for path, value in values.items():
        name, _, rest = path.partition(".")
        set_unchecked(copy, name, copy_with(getattr(copy, name), {rest: value}) if rest else value)
    return copy


def resolve_cycle(module: M, cycle: int, skip: Sequence[str] = ()) -> M:
    """The module with every `PerCycle` in it resolved; the module itself if there is none."""
    changes = {}
    for name, child in get_children(module).items():
        if name in skip:
            continue
        if isinstance(child, PerCycle):
            value = child(cycle)
            if name in list_settings(module) and not isinstance(value, nn.Module):
                value = check_values(name, value, list_settings(module)[name][1])
            changes[name] = resolve_cycle(value, cycle) if isinstance(value, nn.Module) else value
        elif (
            child is not None
            and get_children(child)
            and (resolved := resolve_cycle(child, cycle)) is not child
        ):
            changes[name] = resolved
    return copy_with(module, changes) if changes else module
