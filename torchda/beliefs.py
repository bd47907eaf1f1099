"""What is known of the state at one time."""

from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from torchda.covariance.base import Covariance, compute_variances, require_covariance, require_size
from torchda.covariance.explicit import Dense, LowRank, build_unchecked, get_exact_root
from torchda.errors import InputError
from torchda.estimates import Estimates
from torchda.numerics.kernels import calls
from torchda.numerics.linalg import safe_sqrt
from torchda.numerics.random import Generators
from torchda.settings import as_float, broadcast_batches


class Belief:
    """The base of all beliefs. They are never changed in place, and carry all that a method remembers.

    Attributes:
        cycle: The number of the observation time at which it holds.
        generator: The source of the method's randomness; one, or one per experiment.
        memory: What the method keeps between cycles, such as adaptive inflation or an open window.
        diagnostics: Of the analysis that made this belief, `(...)` by name.
        smoothed: Beliefs about this and earlier times that the analysis revised, oldest first.
        analysed: False for a forecast, and while a window is still collecting observations.
    """

    def __init__(self, cycle: int, generator: Generators) -> None:
        self.cycle, self.generator = cycle, generator
        self.memory: dict[str, Any] = {}
        self.diagnostics: dict[str, Any] = {}
        self.smoothed: tuple[Belief, ...] = ()
        self.analysed = False

    @property
    def mean(self) -> Tensor:
        """The best estimate, `(..., n)`."""
        raise NotImplementedError

    @property
    def std(self) -> Tensor | None:
        """Its standard deviation `(..., n)`, where the belief has one."""
        std = self._summarise([self], False).std
        return None if std is None else std.squeeze(-2)

    @property
    def batch_shape(self) -> torch.Size:
        return self._example.shape[:-1]

    def replace(self, **changes: Any) -> Self:
        """A copy with these attributes changed."""
        copy = object.__new__(type(self))
        copy.__dict__ = self.__dict__ | changes
        if len(copy.__dict__) != len(self.__dict__):
            raise InputError(
                f"{type(self).__name__} has no {', '.join(changes.keys() - vars(self))} to replace"
            )
        return copy

    def detach(self) -> Self:
        """A copy cut from the autograd graph, for truncated backpropagation."""
        return map_tensors(Tensor.detach, self)

    @property
    def _example(self) -> Tensor:
        """A tensor with the shape, dtype and device of the mean, at no cost."""
        return self.mean

    @property
    def _values(self) -> int:
        """How many numbers the belief holds, which sizes the blocks in which a run is summarised."""
        return self._example.numel()

    @classmethod
    def _from(cls, prior: Any, method: str) -> Self:
        """The `prior` as a belief of this class, or an error that names the `method`."""
        if not isinstance(prior, cls):
            raise InputError(f"{method} cannot start from a {type(prior).__name__}: give {cls._SPELLING}")
        return prior

    _SPELLING = "a belief"  # How an error message tells the user to make one.

    def _expand(self, batch: torch.Size, dtype: torch.dtype) -> Self:
        """A copy with this `batch` shape and `dtype`."""
        raise NotImplementedError

    @classmethod
    def _summarise(cls, beliefs: Sequence[Any], keep_members: bool) -> Estimates:
        """The `Estimates` `(..., T, n)` of T beliefs of this class."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={tuple(self._example.shape)}, cycle={self.cycle})"


class State(Belief):
    """A best estimate `mean` `(..., n)`. Methods that take one also take the bare tensor."""

    def __init__(self, mean: Tensor, *, cycle: int = 0, generator: Generators = None) -> None:
        super().__init__(cycle, generator)
        self._mean = _check_floats("mean", mean, "(..., n)", 1)
        self._std: Tensor | None = None

    @property
    def mean(self) -> Tensor:
        return self._mean

    def replace(self, **changes: Any) -> Self:
        if "mean" in changes:
            changes["_mean"] = changes.pop("mean")
        if "std" in changes:
            changes["_std"] = changes.pop("std")
        return super().replace(**changes)

    @classmethod
    def _from(cls, prior: Any, method: str) -> Self:
        if type(prior) is cls:
            return prior
        if cls is not State:
            return super()._from(prior, method)
        if isinstance(prior, Belief):
            return cls(prior.mean, cycle=prior.cycle, generator=prior.generator)
        return cls(prior)

    def _expand(self, batch: torch.Size, dtype: torch.dtype) -> Self:
        return self.replace(mean=self.mean.to(dtype).expand(*batch, -1))

    @classmethod
    def _summarise(cls, beliefs: Sequence[Any], keep_members: bool) -> Estimates:
        mean = torch.stack([belief.mean for belief in beliefs], dim=-2)
        stds = [belief._std for belief in beliefs]  # noqa: SLF001 (a hook)
        if all(std is None for std in stds):
            return Estimates(mean)
        unknown = torch.full_like(beliefs[0].mean, torch.nan)
        return Estimates(mean, torch.stack([unknown if std is None else std for std in stds], dim=-2))


class Gaussian(State):
    """A normal distribution with a `mean` `(..., n)` and a `covariance`, such as `Dense(P)`."""

    _SPELLING = "Gaussian(mean, Dense(P))"

    def __init__(
        self, mean: Tensor, covariance: Covariance, *, cycle: int = 0, generator: Generators = None
    ) -> None:
        super().__init__(mean, cycle=cycle, generator=generator)
        self.covariance = require_covariance("covariance", covariance)
        require_size(covariance, "covariance", self.mean.shape[-1])
        batch = broadcast_batches({"mean": self.mean.shape[:-1], "covariance": covariance.batch_shape})
        self._mean = self.mean.expand(*batch, -1)

    @property
    def _values(self) -> int:
        return self.mean.numel() * self.mean.shape[-1]

    @classmethod
    def _summarise(cls, beliefs: Sequence[Any], keep_members: bool) -> Estimates:
        mean = torch.stack([belief.mean for belief in beliefs], dim=-2)
        variances = [
            compute_variances(belief.covariance, belief.mean).expand_as(belief.mean) for belief in beliefs
        ]
        return Estimates(mean, safe_sqrt(torch.stack(variances, dim=-2)))


class Ensemble(Belief):
    """Equally likely `members` `(..., N, n)`. Its covariance is their sample covariance, over `N - 1`."""

    _SPELLING = "Ensemble(members), with members of shape (..., N, n)"

    def __init__(self, members: Tensor, *, cycle: int = 0, generator: Generators = None) -> None:
        super().__init__(cycle, generator)
        self.members = _check_floats("members", members, "(..., N, n)", 2)
        if self.members.shape[-2] < 2:
            raise InputError(f"members has shape {tuple(self.members.shape)}: give at least 2 members")

    @property
    def mean(self) -> Tensor:
        return self.members.mean(-2)

    @property
    def _example(self) -> Tensor:
        return self.members[..., 0, :]

    @property
    def _values(self) -> int:
        return self.members.numel()

    @classmethod
    def _from(cls, prior: Any, method: str) -> Self:
        if type(prior) is cls:
            return prior
        if isinstance(prior, Particles):
            raise InputError(f"{method} would ignore the weights of Particles: give Ensemble(members)")
        if not isinstance(prior, Ensemble):
            return super()._from(prior, method)
        return cls(prior.members, cycle=prior.cycle, generator=prior.generator)

    def _expand(self, batch: torch.Size, dtype: torch.dtype) -> Self:
        return self.replace(members=self.members.to(dtype).expand(*batch, -1, -1))

    @classmethod
    def _summarise(cls, beliefs: Sequence[Any], keep_members: bool) -> Estimates:
        members = stack([belief.members for belief in beliefs], -3)
        if (moments := calls.moments(members)) is not None:
            return Estimates(*moments, members if keep_members else None)
        return cls._summarise_about(members.mean(-2), members, keep_members)

    @staticmethod
    def _summarise_about(mean: Tensor, members: Tensor, keep_members: bool) -> Estimates:
        """The `Estimates` of `members` `(..., T, N, n)`, with their spread taken about `mean` `(..., T, n)`."""
        variance = (members - mean.unsqueeze(-2)).square_().sum(-2) / (members.shape[-2] - 1)
        return Estimates(mean, safe_sqrt(variance), members if keep_members else None)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(members={tuple(self.members.shape)}, cycle={self.cycle})"


class ControlEnsemble(Ensemble):
    """Members about a `control` state `(..., n)`, which takes the place of their mean: the belief of the MLEF."""

    def __init__(
        self, members: Tensor, control: Tensor | None = None, *, cycle: int = 0, generator: Generators = None
    ) -> None:
        super().__init__(members, cycle=cycle, generator=generator)
        self.control = (
            self.members.mean(-2) if control is None else as_float("control", control).to(self.members)
        )
        if self.control.shape != self._example.shape:
            raise InputError(
                f"control has shape {tuple(self.control.shape)}: give {tuple(self._example.shape)}"
            )

    @property
    def mean(self) -> Tensor:
        return self.control

    def _expand(self, batch: torch.Size, dtype: torch.dtype) -> Self:
        return super()._expand(batch, dtype).replace(control=self.control.to(dtype).expand(*batch, -1))

    @classmethod
    def _summarise(cls, beliefs: Sequence[Any], keep_members: bool) -> Estimates:
        members = stack([belief.members for belief in beliefs], -3)
        return cls._summarise_about(stack([belief.control for belief in beliefs], -2), members, keep_members)


class Particles(Ensemble):
    """Weighted `members` `(..., N, n)`. The `log_weights` `(..., N)` are normalised, and equal by default."""

    def __init__(
        self,
        members: Tensor,
        log_weights: Tensor | None = None,
        *,
        cycle: int = 0,
        generator: Generators = None,
    ) -> None:
        super().__init__(members, cycle=cycle, generator=generator)
        shape = self.members.shape[:-1]
        logs = self.members.new_zeros(shape) if log_weights is None else as_float("log_weights", log_weights)
        if logs.shape not in (shape, shape[-1:]):
            raise InputError(
                f"log_weights has shape {tuple(logs.shape)}: give one per member, {tuple(shape)}"
            )
        self.log_weights = logs.to(self.members).log_softmax(-1).expand(shape)

    @property
    def mean(self) -> Tensor:
        return (self.log_weights.exp().unsqueeze(-2) @ self.members).squeeze(-2)

    def _expand(self, batch: torch.Size, dtype: torch.dtype) -> Self:
        return (
            super()._expand(batch, dtype).replace(log_weights=self.log_weights.to(dtype).expand(*batch, -1))
        )

    @classmethod
    def _summarise(cls, beliefs: Sequence[Any], keep_members: bool) -> Estimates:
        members = stack([belief.members for belief in beliefs], -3)
        logs = stack([belief.log_weights for belief in beliefs], -2)
        weights = logs.exp().unsqueeze(-2)
        mean = weights @ members
        std = safe_sqrt(weights @ (members - mean).square())
        return Estimates(mean.squeeze(-2), std.squeeze(-2), *((members, logs) if keep_members else ()))


# What the library asks of a belief.

B = TypeVar("B", bound=Belief)


def get_example_state(belief: Belief) -> Tensor:
    """A tensor with the shape, dtype and device of the belief's mean, at no cost."""
    return belief._example  # noqa: SLF001 (a hook)


def count_values(belief: Belief) -> int:
    """How many numbers the belief holds."""
    return belief._values  # noqa: SLF001 (a hook)


def convert_prior(kind: type[B], prior: Belief | Tensor, method: str) -> B:
    """The `prior` as a belief of this `kind`, or an error that names the `method`."""
    return kind._from(prior, method)  # noqa: SLF001 (a hook)


def expand_belief(belief: B, batch: torch.Size, dtype: torch.dtype) -> B:
    return belief._expand(batch, dtype)  # noqa: SLF001 (a hook)


def summarise(beliefs: Sequence[Belief], keep_members: bool) -> Estimates:
    """The `Estimates` `(..., T, n)` of T beliefs of one class."""
    return beliefs[0]._summarise(beliefs, keep_members)  # noqa: SLF001 (a hook)


def strip_memory(belief: B) -> B:
    """The `belief` without its memory, diagnostics, smoothed beliefs and generator."""
    return belief.replace(memory={}, diagnostics={}, smoothed=(), generator=None)


def stack(tensors: Sequence[Tensor], dim: int) -> Tensor:
    """`torch.stack`, without copying a single tensor: it may be large."""
    return tensors[0].unsqueeze(dim) if len(tensors) == 1 else torch.stack(list(tensors), dim=dim)


def map_tensors(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    """Apply a function to every tensor in a belief, its memory included."""
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, Belief):
        return value.replace(**map_tensors(function, vars(value)))
    if isinstance(value, Dense):
        return build_unchecked(Dense, function(value.matrix), map_tensors(function, get_exact_root(value)))
    if isinstance(value, LowRank):
        return build_unchecked(LowRank, function(value.factor))
    if isinstance(value, dict):
        return {key: map_tensors(function, entry) for key, entry in value.items()}
    if type(value) in (tuple, list):
        return type(value)(map_tensors(function, entry) for entry in value)
    return value


def _check_floats(name: str, value: Any, shape: str, dims: int) -> Tensor:
    """`value` as a float32 or float64 tensor of at least `dims` axes. `shape` is for the error message."""
    tensor = as_float(name, value)
    if tensor.ndim < dims or not tensor.numel():
        raise InputError(f"{name} has shape {tuple(tensor.shape)}: give {shape}")
    if tensor.dtype not in (torch.float32, torch.float64):
        raise InputError(f"{name} is {tensor.dtype}: give float32 or float64")
    return tensor
