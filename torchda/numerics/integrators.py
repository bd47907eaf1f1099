"""Explicit time steppers that turn a tendency `dx/dt = f(x)` or `f(t, x)` into the dynamics of one cycle."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from torchda.errors import InputError, SetupWarning
from torchda.numerics.tendency_arguments import refuse_time_argument, require_time_argument
from torchda.runtime.cache import is_outside_public_call, mark_public_call
from torchda.runtime.stochastic import is_stochastic
from torchda.runtime.user_code import call_user_function, is_autonomous, is_builtin
from torchda.settings import (
    Part,
    PerCycle,
    as_float,
    check_constant,
    check_constant_tensor,
    check_integer,
    list_settings,
    read_current,
)
from torchda.torch_internals import is_vmapped, strip_transforms

Times: TypeAlias = Tensor | Sequence[Any]
Length: TypeAlias = float | Tensor  # A time or a step's length: a number, or `(..., 1)` for each experiment.
_ROUNDING = 1e-9  # An interval may exceed a whole number of steps by this fraction without taking one more.
_MOST_ROUNDING = 0.01  # The fraction of a step that may be put down to times of a low precision.


class Stepper(Part):
    """Dynamics made of `steps` equal steps. A subclass gives `step`."""

    def __init__(self, steps: int) -> None:
        super().__init__()
        self.steps = check_integer("steps", steps)

    def step(self, x: Tensor) -> Tensor:
        """One step, `(..., n) -> (..., n)`."""
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        # Called by itself, it has a model's cached operators compared once, and not at every stage.
        return (mark_public_call(self._take_steps) if is_outside_public_call() else self._take_steps)(x)

    def _take_steps(self, x: Tensor) -> Tensor:
        """All the steps. An initialization replaces this method, so that hooks and a subclass's `forward` still act."""
        for _ in range(self.steps):
            x = self.step(x)
        return x


class Repeat(Stepper):
    """A cycle of several steps of a model that is a map, `(..., n) -> (..., n)`."""

    def __init__(self, model: Callable[[Tensor], Tensor], steps: int = 1) -> None:
        super().__init__(steps)
        self.model = model

    def step(self, x: Tensor) -> Tensor:
        return call_user_function("model", self.model, x)


class _Integrator(Stepper):
    """An explicit scheme. A subclass gives `_integrate`, which takes one step of any length."""

    interval: Any

    def __init__(
        self, tendency: Callable[..., Tensor], dt: float, steps: int = 1, *, times: Times | None = None
    ) -> None:
        super().__init__(steps)
        if not callable(tendency):
            raise InputError(f"tendency={tendency!r} is not valid: give a module or function of the state")
        self.tendency = tendency
        self.dt = check_constant("dt", dt, "positive")
        if is_stochastic(tendency) and (times is not None or not isinstance(self, Euler)):
            warnings.warn(
                "a Stochastic tendency draws anew at each stage of a step whose length it is not told, so its noise "
                "will not have the variance that you mean: write a step that adds the noise, and Repeat that",
                SetupWarning,
                stacklevel=2,
            )
        if times is None:
            if is_builtin(self, method="step"):
                refuse_time_argument(tendency)
            return
        if steps != 1:
            raise InputError(
                f"steps={steps} has no use with times, which set the steps with dt: leave it out"
            )
        if not is_builtin(self, method="step"):
            raise InputError(f"{type(self).__name__} has its own step, which knows no time: leave times out")
        require_time_argument(tendency)
        intervals = _Intervals(times)
        self.register_setting("interval", PerCycle(intervals), dims=1)
        self._time_epsilon = 2 * intervals.epsilon

    def step(self, x: Tensor) -> Tensor:
        if has_times(self):
            raise InputError("an integrator with times has no step of one length: call it for a whole cycle")
        return self._integrate(self._bind_tendency(has_time=False), 0.0, x, self.dt)

    def _bind_tendency(self, has_time: bool) -> Callable[[Length, Tensor], Tensor]:
        """The tendency as `f(t, x)`, for all the stages of a step. It is given `t` only if it `has_time`."""
        tendency = self.tendency
        call = tendency if is_builtin(tendency) else partial(call_user_function, "tendency", tendency)
        if not has_time:
            return lambda t, x: call(x)

        def call_with_time(t: Length, x: Tensor) -> Tensor:
            time = t if isinstance(t, Tensor) else torch.tensor(t, dtype=torch.float64, device="cpu")
            return call(time, x).to(x)

        return call_with_time

    def _integrate(self, f: Callable[[Length, Tensor], Tensor], t: Length, x: Tensor, dt: Length) -> Tensor:
        raise NotImplementedError

    def _take_steps(self, x: Tensor) -> Tensor:
        if not has_times(self):
            return super()._take_steps(x)
        start, end = read_current(self.interval).split(1, dim=-1)
        # An interval that exceeds a whole number of steps only by the rounding of the times takes no more.
        rounding = (self._time_epsilon * start.abs().maximum(end.abs())).clamp(max=_MOST_ROUNDING * self.dt)
        counts = ((end - start - rounding) / self.dt * (1 - _ROUNDING)).ceil().maximum((end - start).sign())
        lengths = (end - start) / counts.clamp(min=1)
        f = self._bind_tendency(has_time=not is_autonomous(self.tendency))
        if start.ndim == 1 and not is_vmapped(start):
            for step in range(int(counts)):
                x = self._integrate(f, float(start + step * lengths), x, float(lengths))
            return x
        # Each experiment takes the steps that it would take alone, and then waits with steps of length zero.
        for step in range(int(strip_transforms(counts).max())):
            t = start + counts.clamp(max=step) * lengths
            t = t.to(x) if x.is_mps else t.to(x.device)
            x = self._integrate(f, t, x, lengths.where(step < counts, 0).to(x))
        return x


class _Intervals(nn.Module):
    """The start and the end `(..., 2)` of each cycle. They stay in float64 on the CPU, whatever the model's dtype."""

    def __init__(self, times: Times) -> None:
        super().__init__()
        try:
            given = as_float("times", times)
        except InputError:
            raise InputError(
                "times is not an array of numbers: turn dates into the time since the first, in the model's unit, "
                "and pad a shorter series by repeating its last time"
            ) from None
        self.times = check_constant_tensor("times", given)
        self.epsilon = torch.finfo(given.dtype).eps  # The precision in which the user computed them.
        if self.times.ndim == 0 or self.times.shape[-1] < 2:
            raise InputError(
                f"times has shape {tuple(self.times.shape)}: give the observation times, (..., T)"
            )
        if (falls := self.times.diff() < 0).any():
            raise InputError(
                f"times falls after index {int(falls.nonzero()[0, -1])}: sort the observations by time"
            )

    def forward(self, cycle: int) -> Tensor:
        if cycle + 2 > self.times.shape[-1]:
            raise InputError(
                f"times has {self.times.shape[-1]} entries, and the forecast from cycle {cycle} needs {cycle + 2}: "
                "give a time for each row of y, and for any forecast beyond"
            )
        return self.times[..., cycle : cycle + 2]


def has_times(dynamics: Any) -> bool:
    """Whether `dynamics` is an integrator that was given `times`."""
    return "interval" in list_settings(dynamics)


def _add_scaled(x: Tensor, slope: Tensor, dt: Length) -> Tensor:
    return x.addcmul(slope, dt) if isinstance(dt, Tensor) else x.add(slope, alpha=dt)


class Euler(_Integrator):
    """Forward Euler, of first order. The arguments are those of `RK4`."""

    def _integrate(self, f: Callable[[Length, Tensor], Tensor], t: Length, x: Tensor, dt: Length) -> Tensor:
        return _add_scaled(x, f(t, x), dt)


class Heun(_Integrator):
    """Heun's method, of second order. The arguments are those of `RK4`."""

    def _integrate(self, f: Callable[[Length, Tensor], Tensor], t: Length, x: Tensor, dt: Length) -> Tensor:
        k1 = f(t, x)
        return _add_scaled(x, k1 + f(t + dt, _add_scaled(x, k1, dt)), dt / 2)


class RK4(_Integrator):
    """The classical Runge–Kutta method, of fourth order.

    Args:
        tendency: `f(x)`, or with `times` `f(t, x)`. The built-in models serve for both.
        dt: The length of a step; with `times`, the longest.
        steps: In one cycle.
        times: The observation times `(T,)`, which may be uneven. Cycle k goes from `times[k]` to `times[k + 1]` in
            equal steps, and `t` is a float64 tensor without dimensions. With times `(..., T)` for each experiment,
            `t` is `(..., 1)`.
    """

    def _integrate(self, f: Callable[[Length, Tensor], Tensor], t: Length, x: Tensor, dt: Length) -> Tensor:
        # No fused multiply-adds: a kernel can then round in the same way, and give the same chaotic run.
        k1 = f(t, x)
        k2 = f(t + dt / 2, x + k1 * (dt / 2))
        k3 = f(t + dt / 2, x + k2 * (dt / 2))
        k4 = f(t + dt, x + k3 * dt)
        return x + (k1 + k4).add(k2 + k3, alpha=2) * (dt / 6)

    def _take_steps(self, x: Tensor) -> Tensor:
        kernel = bind_path_kernel(self, 1)
        path = None if kernel is None else kernel(x)
        return super()._take_steps(x) if path is None else path[0]

    def _tangent(self, x: Tensor, v: Tensor) -> Tensor | None:
        tendency = _get_kernel_tendency(self)
        return None if tendency is None else tendency._rk4_tangent(x, v, self)  # noqa: SLF001 (a model's kernel)


def split_into_steps(dynamics: Any) -> list[Callable[[Tensor], Tensor]]:
    """The steps that make up one cycle. Dynamics around others tell them by a method `in_steps`.

    A hook, or a `forward` of the user's own, acts on the whole cycle, which is then a single step.
    """
    if can_split(dynamics):
        return [partial(call_user_function, "dynamics", dynamics.step)] * dynamics.steps
    if hasattr(dynamics, "in_steps") and is_builtin(dynamics):
        return dynamics.in_steps()
    return [partial(call_user_function, "dynamics", dynamics)]


def can_split(dynamics: Any) -> bool:
    """Whether calling `dynamics` does nothing but repeat its method `step`."""
    return (
        isinstance(dynamics, Stepper) and is_builtin(dynamics, method="forward") and not has_times(dynamics)
    )


def design_low_pass(steps: int, cutoff: float) -> list[float]:
    """The weights of `steps + 1` states that damp periods below `cutoff` steps, with a Lanczos window."""
    if steps % 2:
        raise InputError(f"steps={steps} has no middle: give an even number")
    lags = torch.arange(-steps // 2, steps // 2 + 1, dtype=torch.float64, device="cpu")
    weights = torch.sinc(2 * lags / cutoff) * torch.sinc(lags / (steps // 2 + 1))
    return (weights / weights.sum()).tolist()


def design_high_pass(weights: Sequence[float]) -> list[float]:
    """The weights of what a `design_low_pass` takes from the middle state."""
    return [(k == len(weights) // 2) - weight for k, weight in enumerate(weights)]


def bind_path_kernel(rk4: RK4, cycles: int) -> Callable[[Tensor], Tensor | None] | None:
    """A kernel for the states after each of `cycles` cycles, `(cycles, ..., n)`, or None. It may give None too."""
    tendency = _get_kernel_tendency(rk4)
    if tendency is None:
        return None
    return partial(tendency._rk4_path, rk4=rk4, cycles=cycles)  # noqa: SLF001 (a model's kernel)


def bind_cycle_kernel(rk4: RK4, members: Tensor) -> Callable[[Tensor], Tensor] | None:
    """A kernel for one cycle of `rk4` on any members like these `(..., N, n)`, with every check done, or None."""
    tendency = _get_kernel_tendency(rk4)
    return None if tendency is None else tendency._rk4_cycle(members, rk4)  # noqa: SLF001 (a model's kernel)


def _get_kernel_tendency(rk4: RK4) -> Any:
    """The tendency, if it has kernels for the steps of RK4, and nothing would notice that it is not called."""
    tendency = rk4.tendency
    has_kernels = hasattr(type(tendency), "_rk4_path") and is_builtin(tendency)
    return tendency if has_kernels and is_builtin(rk4, method="step") and not has_times(rk4) else None
