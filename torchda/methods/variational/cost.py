"""The one cost: a control-variable transform, a way to carry the increment through the window, and terms."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchda.covariance.base import Covariance, require_size
from torchda.covariance.entries import Entries, access_entries
from torchda.forecast import fuse_path, get_model_noise, run_forecast
from torchda.methods.variational.observation_space import ObservationSpace
from torchda.methods.variational.terms import GaussianTerm, Term, Trajectory
from torchda.methods.window import Window, stack_observations
from torchda.numerics.autodiff.derivatives import require_untransformed
from torchda.numerics.autodiff.linearize import Function, call_with_gradient
from torchda.numerics.random import draw
from torchda.runtime import dispatch
from torchda.runtime.cache import lazy_property
from torchda.runtime.user_code import call_user_function
from torchda.settings import copy_with
from torchda.state_space import StateSpace, get_space
from torchda.system import System

_CORNER_WIDTH, _WIDTH_DRAWS = 1e-2, 8


class Transform(Protocol):
    """From a control vector `(..., size)` to increments `(..., T, n)`, or `(..., 1, n)` if time plays no part."""

    size: int

    def __call__(self, v: Tensor) -> Tensor: ...

    def entries(self, like: Tensor) -> Entries:
        """Of the covariance of the increments, with their times laid end to end."""


class StaticTransform:
    """δx = U v."""

    def __init__(self, background: Covariance, x: Tensor) -> None:
        require_size(background, "background", x.shape[-1])
        self.states = x.shape[-1]
        self.background, self.size = background, background.control_size(x.shape[-1])

    def __call__(self, v: Tensor) -> Tensor:
        return self.background.sqrt(v).unsqueeze(-2)

    def entries(self, like: Tensor) -> Entries:
        return access_entries(self.background, like.new_empty(self.states))


class Propagator(Protocol):
    """From increments, and `size` control variables of its own, to the first `times` states `(..., times, n)`.

    With `inner`, it takes any inner model's derivative. It applies `project` to what enters and leaves the model.
    """

    size: int
    first: Tensor

    def __call__(
        self, increments: Tensor, v: Tensor, times: int, inner: bool, project: Function
    ) -> Tensor: ...


class PersistencePropagator:
    """Add the increment to the background at every time: no model is run."""

    size = 0

    def __init__(self, backgrounds: Tensor, space: StateSpace) -> None:
        self.backgrounds, self.first, self.space = backgrounds, backgrounds[..., 0, :], space

    def __call__(self, increments: Tensor, v: Tensor, times: int, inner: bool, project: Function) -> Tensor:
        return self.space.add(self.backgrounds, increments)[..., :times, :]


class ModelPropagator:
    """Run the model from the incremented start, with a controlled error at each step if it is `weak`."""

    def __init__(
        self,
        first: Tensor,
        window: Window[Any],
        *,
        weak: bool = False,
        checkpoints: bool = False,
        inner: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        if checkpoints:
            require_untransformed("checkpoint=True")
        self.first, self.systems, self.checkpoints, self.inner = first, window.systems, checkpoints, inner
        self.errors = [get_model_noise(system, first) for system in self.systems] if weak else []
        self.sizes = [noise.control_size(first.shape[-1]) for noise in self.errors]
        self.size = sum(self.sizes)
        self.space = get_space(window.method.system)

    def __call__(self, increments: Tensor, v: Tensor, times: int, inner: bool, project: Function) -> Tensor:
        x, systems = self.space.add(self.first, increments[..., 0, :]), self.systems[: times - 1]
        inner = inner and self.inner is not None
        if not (inner or self.errors) and (path := fuse_path(systems, x)) is not None:
            return torch.cat([x.unsqueeze(0), path]).movedim(0, -2)
        controls = v.split(self.sizes, dim=-1) if self.errors else ()

        def add_error(time: int, moved: Tensor) -> Tensor:
            return project(
                self.space.add(moved, self.errors[time].sqrt(controls[time])) if controls else moved
            )

        states, x = [x], project(x)
        for time, system in enumerate(systems):
            model = functools.partial(self._run_both if inner else self._run, system)
            x = run_forecast(system, x, functools.partial(add_error, time), model=model)
            states.append(x)
        return torch.stack(states, dim=-2)

    def _run_both(self, system: System, x: Tensor) -> Tensor:
        """The full model's value, with the inner model's derivative."""
        assert self.inner is not None
        cheap = self._run(
            copy_with(
                system, {"advance": functools.partial(call_user_function, "inner_dynamics", self.inner)}
            ),
            x,
        )
        return system.advance(x.detach()).detach() + (cheap - cheap.detach())

    def _run(self, system: System, x: Tensor) -> Tensor:
        """The system's model, which must have a gradient if one is wanted."""
        if not (x.requires_grad and torch.is_grad_enabled()):
            return system.advance(x)
        if self.checkpoints:
            return call_with_gradient(
                lambda x: checkpoint(system.advance, x, use_reentrant=False, preserve_rng_state=False), x
            )
        return call_with_gradient(system.advance, x)


class Cost:
    """J(v) = |v|² / 2 + the observation term + the other terms."""

    def __init__(
        self,
        window: Window[Any],
        transform: Transform,
        carrier: Propagator,
        observation_term: GaussianTerm,
        terms: Sequence[Term],
    ) -> None:
        self.transform = transform
        self.carrier = carrier
        self.observation_term = observation_term
        self.terms = terms
        self.window, self.batch = window, carrier.first.shape[:-1]
        self.observations = list(stack_observations(window, self.batch))
        self.space = get_space(window.method.system)
        self.memory: dict[Any, Any] = {}

    @property
    def preconditioning(self) -> Callable[[Tensor], ObservationSpace] | None:
        """Offered where no model is run, so that an observation may depend on only a few increments."""
        still = isinstance(self.carrier, PersistencePropagator) or len(self.window.beliefs) == 1
        choice = dispatch.choose_preconditioner(self.carrier.first.shape[-1], still and not self.terms)
        parts = self.transform, self.transform.entries, self._residuals_of, self.window.method.system.geometry
        return functools.partial(ObservationSpace, *parts) if choice == "observation_space" else None

    def zero(self) -> Tensor:
        return self.carrier.first.new_zeros(*self.batch, self.transform.size + self.carrier.size)

    def start(self, v: Tensor) -> Tensor:
        increments = self.space.keep_masked(self.transform(v[..., : self.transform.size]), 0)[..., 0, :]
        return self.space.add(self.carrier.first, increments)

    def states(self, v: Tensor) -> Tensor:
        """The trajectory `(..., T, n)` for a control `v`."""
        return self._propagate(v, False, self.space.project)

    def _propagate(self, v: Tensor, inner: bool, project: Function) -> Tensor:
        own, rest = (
            (v[..., : self.transform.size], v[..., self.transform.size :]) if self.carrier.size else (v, v)
        )
        increments = self.space.keep_masked(self.transform(own), 0)
        return self.carrier(increments, rest, len(self.window.beliefs), inner, project)

    def _project_smoothly(self, x: Tensor) -> Tensor:
        """The bounds as the cost imposes them. A minimum often lies on one, and no minimiser converges to a kink."""
        if self.space.bounds is None or self.space.has_log_transform:
            return self.space.project(x)
        return self.space.project_smoothly(x, self._corner_width)

    @lazy_property
    @torch.no_grad()
    def _corner_width(self) -> Tensor:
        """A small fraction of each variable's background error, which a few fixed draws estimate, `(..., n)`."""
        generator, like = torch.Generator().manual_seed(0), self.carrier.first
        controls = (draw(generator, like, (), self.transform.size) for _ in range(_WIDTH_DRAWS))
        increments = torch.stack([self.transform(v.expand(*self.batch, -1))[..., 0, :] for v in controls])
        return _CORNER_WIDTH * increments.square().mean(0).sqrt()

    def __call__(self, v: Tensor) -> Tensor:
        states = self._propagate(v, False, self._project_smoothly)
        total = torch.cat([v, *self._departures(states)], dim=-1).square().sum(-1) / 2
        for term in self.terms:
            total = total + term(self._trajectory(states))
        return total

    def residuals(self, v: Tensor, inner: bool = True) -> Tensor:
        states = self._propagate(v, inner, self._project_smoothly)
        others = [term.residuals(self._trajectory(states)) for term in self.terms]
        return torch.cat([*self._departures(states), *others], dim=-1)

    def exact_residuals(self, v: Tensor) -> Tensor:
        """With the derivative of the full model, not of an inner one."""
        return self.residuals(v, inner=False)

    def _residuals_of(self, increments: Tensor) -> Tensor:
        """Those of the observations, for a carrier without control variables."""
        states = self.carrier(
            self.space.keep_masked(increments, 0),
            increments,
            len(self.window.beliefs),
            False,
            self._project_smoothly,
        )
        return torch.cat(self._departures(states), dim=-1)

    def _departures(self, states: Tensor) -> list[Tensor]:
        axis, parts = -2 - len(self.batch), []  # Time goes just before the experiments.
        for times, obs in self.observations:
            x = states[..., times, :].movedim(-2, axis)
            evaluate = lambda x, obs=obs: self.observation_term(obs, x)  # noqa: E731
            r = (
                call_with_gradient(evaluate, x)
                if x.requires_grad and torch.is_grad_enabled()
                else evaluate(x)
            )
            parts.append(r.movedim(axis, -2).flatten(-2))
        return parts

    def _trajectory(self, states: Tensor) -> Trajectory:
        window = self.window
        if self.space.bounds is not None:  # Those that a model has given are within the bounds already.
            count = len(window.beliefs) if isinstance(self.carrier, PersistencePropagator) else 1
            first = self._project_smoothly(states[..., :count, :].movedim(-2, 0)).movedim(0, -2)
            states = torch.cat([first, states[..., count:, :]], dim=-2)
        return Trajectory(
            states, self.carrier.first, window.method.system, window.beliefs[0].cycle, self.memory
        )
