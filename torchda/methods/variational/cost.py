"""The cost of every variational and hybrid method, as a function of the control vector `v`.

A `Transform` turns `v` into an increment, a `Propagator` adds that to the background and gives the states at the
window's times, and `Cost` sums the terms of those states. Autograd through all three is the adjoint.
"""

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
from torchda.runtime.backends import is_attention_plain, use_plain_attention
from torchda.runtime.cache import lazy_property
from torchda.runtime.user_code import call_user_function
from torchda.settings import copy_with
from torchda.state_space import StateSpace, get_space
from torchda.system import System, resolve_dynamics

_CORNER_WIDTH = 5e-2  # How far from a bound its kink is rounded, as a fraction of the background error.
_ERROR_DRAWS = 8  # The draws from B that estimate that error.


class Transform(Protocol):
    """From a control vector `(..., size)` to increments `(..., T, n)`, or `(..., 1, n)` if time plays no part."""

    size: int

    def __call__(self, v: Tensor) -> Tensor: ...

    def entries(self, like: Tensor) -> Entries:
        """Access to the entries of the increments' covariance, with their times laid end to end."""


class StaticTransform:
    """The control-variable transform δx = U v of a static background covariance B = U Uᵀ."""

    def __init__(self, background: Covariance, x: Tensor) -> None:
        require_size(background, "background", x.shape[-1])
        self.state_size = x.shape[-1]
        self.background, self.size = background, background.control_size(x.shape[-1])

    def __call__(self, v: Tensor) -> Tensor:
        return self.background.sqrt(v).unsqueeze(-2)

    def entries(self, like: Tensor) -> Entries:
        return access_entries(self.background, like.new_empty(self.state_size))


@torch.no_grad()
def estimate_background_std(transform: Transform, background: Tensor) -> Tensor:
    """The error `(..., n)` of each variable of the `background`, roughly, from a few fixed draws."""
    generator = torch.Generator().manual_seed(0)
    controls = (draw(generator, background, (), transform.size) for _ in range(_ERROR_DRAWS))
    increments = [transform(v.expand(*background.shape[:-1], -1))[..., 0, :] for v in controls]
    return torch.stack(increments).square().mean(0).sqrt()


class Propagator(Protocol):
    """Turns increments into the states `(..., times, n)` at the window's first `times` times.

    A call takes:

    - `increments`, `(..., T, n)` or `(..., 1, n)`, from a `Transform`;
    - `error_controls` `(..., size)`, the propagator's own control variables, or None if it has none;
    - `use_inner`, whether the derivative is that of the method's `inner_dynamics`, if it has any;
    - `soft_bounds`, as for `run_forecast`.

    Attributes:
        size: The number of its own control variables: the model errors of weak-constraint 4D-Var, or else 0.
        background: The state `(..., n)` at the window's first time.
        margin: As for `StateSpace.add`, `(..., n)`.
    """

    size: int
    background: Tensor
    margin: Tensor

    def __call__(
        self,
        increments: Tensor,
        times: int,
        *,
        error_controls: Tensor | None = None,
        use_inner: bool = False,
        soft_bounds: Function | None = None,
    ) -> Tensor: ...


class PersistencePropagator:
    """Add the increment to the background at every time: no model is run."""

    size = 0

    def __init__(self, backgrounds: Tensor, space: StateSpace, margin: Tensor) -> None:
        self.backgrounds, self.background, self.space = backgrounds, backgrounds[..., 0, :], space
        self.margin, self._margins = margin, margin.unsqueeze(-2)

    def __call__(
        self,
        increments: Tensor,
        times: int,
        *,
        error_controls: Tensor | None = None,
        use_inner: bool = False,
        soft_bounds: Function | None = None,
    ) -> Tensor:
        return self.space.add(self.backgrounds, increments, self._margins)[..., :times, :]


class ModelPropagator:
    """Run the model from the incremented start, with a controlled error at each step if it is `weak`."""

    def __init__(
        self,
        background: Tensor,
        window: Window[Any],
        margin: Tensor,
        *,
        weak: bool = False,
        checkpoints: bool = False,
        inner_dynamics: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        if checkpoints:
            require_untransformed("checkpoint=True")
        self.background, self.systems, self.checkpoints = background, window.systems, checkpoints
        self.inner_models = [] if inner_dynamics is None else _resolve_inner_models(window, inner_dynamics)
        # A Q that depends on the state is taken along the background, so that the cost stays a sum of squares.
        pairs = zip(self.systems if weak else (), window.beliefs, strict=False)
        self.errors = [get_model_noise(system, belief.mean) for system, belief in pairs]
        self.sizes = [noise.control_size(background.shape[-1]) for noise in self.errors]
        self.size = sum(self.sizes)
        self.space, self.margin = get_space(window.method.system), margin

    def __call__(
        self,
        increments: Tensor,
        times: int,
        *,
        error_controls: Tensor | None = None,
        use_inner: bool = False,
        soft_bounds: Function | None = None,
    ) -> Tensor:
        x = self.space.add(self.background, increments[..., 0, :], self.margin)
        systems = self.systems[: times - 1]
        use_inner = use_inner and bool(self.inner_models)
        kernel = None if use_inner or self.errors else fuse_path(systems)
        if kernel is not None and (path := kernel(x)) is not None:
            return torch.cat([x.unsqueeze(0), path]).movedim(0, -2)
        controls = () if error_controls is None else error_controls.split(self.sizes, dim=-1)

        def add_error(time: int, moved: Tensor) -> Tensor:
            if not controls:
                return moved
            return self.space.add(moved, self.errors[time].sqrt(controls[time]), self.margin)

        states = [x]
        x = x if soft_bounds is None else soft_bounds(x)
        for time, system in enumerate(systems):
            if use_inner:
                model = functools.partial(self._run_with_inner_derivative, system, self.inner_models[time])
            else:
                model = functools.partial(self._run, system)
            x = run_forecast(
                system, x, functools.partial(add_error, time), model=model, soft_bounds=soft_bounds
            )
            states.append(x)
        return torch.stack(states, dim=-2)

    def _run_with_inner_derivative(self, system: System, inner_model: Function, x: Tensor) -> Tensor:
        """The full model's value, with the inner model's derivative."""
        advance = functools.partial(call_user_function, "inner_dynamics", inner_model)
        cheap = self._run(copy_with(system, {"advance": advance}), x)
        return system.advance(x.detach()).detach() + (cheap - cheap.detach())

    def _run(self, system: System, x: Tensor) -> Tensor:
        """The system's model, which must have a gradient if one is wanted."""
        if not (x.requires_grad and torch.is_grad_enabled()):
            return system.advance(x)
        if self.checkpoints:
            # The backward pass must run the same kernels again.
            advance = use_plain_attention(is_attention_plain())(system.advance)
            return call_with_gradient(
                lambda x: checkpoint(advance, x, use_reentrant=False, preserve_rng_state=False), x
            )
        return call_with_gradient(system.advance, x)


def _resolve_inner_models(window: Window[Any], inner_dynamics: Function) -> list[Function]:
    """The `inner_dynamics` in each of the window's intervals, with no `PerCycle` left in them."""
    system = copy_with(window.method.system, {"dynamics": inner_dynamics, "model_noise": None})
    return [resolve_dynamics(system, belief.cycle).dynamics for belief in window.beliefs[:-1]]


class Cost:
    """J(v) = |v|² / 2 + the observation term + the other terms, `(..., k) -> (...)`.

    The control `v` holds the transform's variables, followed by any of the propagator's. L-BFGS calls the cost
    itself, and Gauss–Newton its `residuals`.

    A `relaxed` cost lets the model's states pass their bounds.
    """

    def __init__(
        self,
        window: Window[Any],
        transform: Transform,
        propagator: Propagator,
        observation_term: GaussianTerm,
        terms: Sequence[Term],
        relaxed: bool = False,
    ) -> None:
        self.transform = transform
        self.propagator = propagator
        self.observation_term = observation_term
        self.terms = terms
        self.relaxed = relaxed
        self.window, self.batch = window, propagator.background.shape[:-1]
        self.observations = list(stack_observations(window, self.batch))
        self.space = get_space(window.method.system)
        self.memory: dict[Any, Any] = {}

    @property
    def runs_model(self) -> bool:
        return isinstance(self.propagator, ModelPropagator) and len(self.window.beliefs) > 1

    @property
    def preconditioning(self) -> Callable[[Tensor], ObservationSpace] | None:
        """A builder of the observation-space preconditioner, or None.

        There is one only where no model is run, so that an observation may depend on only a few increments.
        """
        choice = dispatch.choose_preconditioner(
            self.propagator.background.shape[-1], not (self.runs_model or self.terms)
        )
        parts = (
            self.transform,
            self.transform.entries,
            self._compute_residuals,
            self.window.method.system.geometry,
        )
        return functools.partial(ObservationSpace, *parts) if choice == "observation_space" else None

    def zero(self) -> Tensor:
        """The control `(..., k)` of the background, from which a minimisation starts."""
        return self.propagator.background.new_zeros(*self.batch, self.transform.size + self.propagator.size)

    def start(self, v: Tensor) -> Tensor:
        """The state `(..., n)` at the window's first time for a control `v`."""
        increments = self.space.keep_masked(self.transform(v[..., : self.transform.size]), 0)[..., 0, :]
        return self.space.add(self.propagator.background, increments, self.propagator.margin)

    def states(self, v: Tensor) -> Tensor:
        """The trajectory `(..., T, n)` for a control `v`."""
        return self._propagate(v)

    def is_feasible(self, v: Tensor) -> Tensor:
        """Whether the model stays within the bounds of its own accord for a control `v`, `(...)`."""
        states = self._propagate(v, soft_bounds=torch.clone)  # A copy imposes no bounds.
        within = (states == self.space.project(states)) | states.isnan()
        return within.flatten(-2).all(-1) & v.isfinite().all(-1)

    def _propagate(
        self, v: Tensor, *, use_inner: bool = False, soft_bounds: Function | None = None
    ) -> Tensor:
        """The trajectory `(..., T, n)` for a control `v`. The other arguments are as for a `Propagator`."""
        size = self.transform.size
        initial, error_controls = (v[..., :size], v[..., size:]) if self.propagator.size else (v, None)
        increments = self.space.keep_masked(self.transform(initial), 0)
        return self.propagator(
            increments,
            len(self.window.beliefs),
            error_controls=error_controls,
            use_inner=use_inner,
            soft_bounds=soft_bounds,
        )

    def _impose_bounds(self, x: Tensor) -> Tensor:
        """The bounds as the cost imposes them. A minimum often lies on one, and no minimiser converges to a kink."""
        if self.space.bounds is None or self.relaxed:
            return x
        return self.space.project_smoothly(x, self._corner_width)

    @lazy_property
    def _corner_width(self) -> Tensor:
        """A small fraction of each variable's background error, `(..., n)`."""
        return _CORNER_WIDTH * estimate_background_std(self.transform, self.propagator.background)

    def narrow_corners(self, factor: Tensor) -> None:
        """Multiply the width over which the kinks at the bounds are rounded by a `factor` `(..., 1)`."""
        self._corner_width = self._corner_width * factor

    @torch.no_grad()
    def measure_corner_error(self, v: Tensor) -> Tensor:
        """The most `(...)` by which the rounded kinks move a departure for a control `v`, in units of its error."""
        rounded, exact = (
            torch.cat(self._compute_departures(self._propagate(v, soft_bounds=bounds)), dim=-1)
            for bounds in (self._impose_bounds, None)
        )
        return (rounded - exact).abs().amax(-1)

    def __call__(self, v: Tensor) -> Tensor:
        states = self._propagate(v, soft_bounds=self._impose_bounds)
        total = torch.cat([v, *self._compute_departures(states)], dim=-1).square().sum(-1) / 2
        for term in self.terms:
            total = total + self._evaluate_term(
                lambda path, term=term: term(path).unsqueeze(-1), states
            ).squeeze(-1)
        return total

    def residuals(self, v: Tensor, use_inner: bool = True) -> Tensor:
        """The vector r `(..., m)` with J(v) = (|v|² + |r|²) / 2. `use_inner` is as for a `Propagator`."""
        states = self._propagate(v, use_inner=use_inner, soft_bounds=self._impose_bounds)
        others = [self._evaluate_term(term.residuals, states) for term in self.terms]
        return torch.cat([*self._compute_departures(states), *others], dim=-1)

    def exact_residuals(self, v: Tensor) -> Tensor:
        """The `residuals` with the derivative of the full model, not of an inner one."""
        return self.residuals(v, use_inner=False)

    def _compute_residuals(self, increments: Tensor) -> Tensor:
        """The observations' residuals as a function of the `increments`, for a propagator without control variables."""
        states = self.propagator(self.space.keep_masked(increments, 0), len(self.window.beliefs))
        return torch.cat(self._compute_departures(states), dim=-1)

    def _compute_departures(self, states: Tensor) -> list[Tensor]:
        """The observation term's residuals `(..., times * p)` for each span of times, from `states` `(..., T, n)`."""
        axis, parts = -2 - len(self.batch), []  # Time goes just before the experiments.
        for times, obs in self.observations:
            x = states[..., times, :].movedim(-2, axis)
            evaluate = lambda x, obs=obs: self.observation_term(obs, x)  # noqa: E731
            needs_gradient = x.requires_grad and torch.is_grad_enabled()
            r = call_with_gradient(evaluate, x) if needs_gradient else evaluate(x)
            parts.append(r.movedim(axis, -2).flatten(-2))
        return parts

    def _evaluate_term(self, function: Callable[..., Tensor], states: Tensor) -> Tensor:
        """A `function` of a `Trajectory`, to `(..., m)`, at the `states`. It is given only states within the bounds."""
        system, cycle = self.window.method.system, self.window.beliefs[0].cycle

        def evaluate(states: Tensor) -> Tensor:
            return function(Trajectory(states, self.propagator.background, system, cycle, self.memory))

        if self.space.bounds is not None:
            states = self.space.project_smoothly(states, self._corner_width.unsqueeze(-2))
        return self.space.extend(evaluate, states, axes=2)
