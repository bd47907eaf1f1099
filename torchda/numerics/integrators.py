"""Explicit time steppers that turn a tendency `dx/dt = f(x)` into the dynamics of one cycle."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchda.errors import InputError
from torchda.runtime.user_code import call_user_function, is_builtin
from torchda.settings import Part, check_constant, check_integer


class Stepper(Part):
    """Dynamics made of `steps` equal steps. A subclass gives `step`."""

    def __init__(self, steps: int) -> None:
        super().__init__()
        self.steps = check_integer("steps", steps)

    def step(self, x: Tensor) -> Tensor:
        """One step, `(..., n) -> (..., n)`."""
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        return self._take_steps(x)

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
    def __init__(self, tendency: Callable[[Tensor], Tensor], dt: float, steps: int = 1) -> None:
        super().__init__(steps)
        if not callable(tendency):
            raise InputError(f"tendency={tendency!r} is not valid: give a module or function of the state")
        self.tendency = tendency
        self.dt = check_constant("dt", dt, "positive")

    def _call_tendency(self, x: Tensor) -> Tensor:
        return call_user_function("tendency", self.tendency, x)


class Euler(_Integrator):
    """Forward Euler, of first order: `steps` steps of length `dt` along `tendency`."""

    def step(self, x: Tensor) -> Tensor:
        return x.add(self._call_tendency(x), alpha=self.dt)


class Heun(_Integrator):
    """Heun's method, of second order: `steps` steps of length `dt` along `tendency`."""

    def step(self, x: Tensor) -> Tensor:
        f, dt = self._call_tendency, self.dt
        k1 = f(x)
        return x.add(k1 + f(x.add(k1, alpha=dt)), alpha=dt / 2)


class RK4(_Integrator):
    """The classical Runge–Kutta method, of fourth order: `steps` steps of length `dt` along `tendency`."""

    def step(self, x: Tensor) -> Tensor:
        # No fused multiply-adds: a kernel can then round in the same way, and give the same chaotic run.
        f, dt = self._call_tendency, self.dt
        k1 = f(x)
        k2 = f(x + k1 * (dt / 2))
        k3 = f(x + k2 * (dt / 2))
        k4 = f(x + k3 * dt)
        return x + (k1 + k4).add(k2 + k3, alpha=2) * (dt / 6)

    def _take_steps(self, x: Tensor) -> Tensor:
        path = run_path_kernel(self, x, 1)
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
    return isinstance(dynamics, Stepper) and is_builtin(dynamics, method="forward")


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


def run_path_kernel(rk4: RK4, x: Tensor, cycles: int) -> Tensor | None:
    """The states after each of `cycles` cycles, `(cycles, ..., n)`, if a kernel can give them."""
    tendency = _get_kernel_tendency(rk4)
    return None if tendency is None else tendency._rk4_path(x, rk4, cycles)  # noqa: SLF001 (a model's kernel)


def bind_cycle_kernel(rk4: RK4, members: Tensor) -> Callable[[Tensor], Tensor] | None:
    """A kernel for one cycle of `rk4` on any members like these `(..., N, n)`, with every check done, or None."""
    tendency = _get_kernel_tendency(rk4)
    return None if tendency is None else tendency._rk4_cycle(members, rk4)  # noqa: SLF001 (a model's kernel)


def _get_kernel_tendency(rk4: RK4) -> Any:
    """The tendency, if it has kernels for the steps of RK4, and nothing would notice that it is not called."""
    tendency = rk4.tendency
    has_kernels = hasattr(type(tendency), "_rk4_path") and is_builtin(tendency)
    return tendency if has_kernels and is_builtin(rk4, method="step") else None
