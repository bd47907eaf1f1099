"""What all variational and hybrid methods share: build the cost, minimise it, and differentiate the result."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchda.beliefs import Belief, State
from torchda.covariance.base import Covariance, require_covariance
from torchda.errors import ConvergenceWarning
from torchda.methods.base import B, refuse_random_models
from torchda.methods.variational.bounded import find_margin, minimise_within_bounds
from torchda.methods.variational.cost import (
    Cost,
    ModelPropagator,
    PersistencePropagator,
    Propagator,
    StaticTransform,
    Transform,
)
from torchda.methods.variational.terms import (
    DigitalFilter,
    FunctionTerm,
    GaussianTerm,
    Term,
    Trajectory,
    check_observation_term,
)
from torchda.methods.variational.uncertainty import estimate_posterior_std
from torchda.methods.window import Window, WindowMethod, truncate_window
from torchda.numerics.optimization.implicit_gradient import attach_implicit_gradient
from torchda.numerics.optimization.minimizers import (
    Minimizers,
    as_diagnostics,
    as_minimizer,
)
from torchda.runtime import dispatch
from torchda.runtime.backends import use_full_precision
from torchda.runtime.user_code import holds_user_code
from torchda.settings import check_integer
from torchda.state_space import get_space
from torchda.system import System


class Variational(WindowMethod[B]):
    r"""The base of the variational methods. With :math:`B = U U^T` and :math:`x = x^b + U v`, they minimise

    .. math:: J(v) = \tfrac{1}{2} |v|^2 + \tfrac{1}{2} \sum_k |R_k^{-1/2} (y_k - H_k(x_k))|^2 + \text{terms},

    so B is never inverted. Gradients of the result use the implicit function theorem.

    Args:
        system: The model and the observations.
        background: B, any covariance.
        window: Observation times per analysis; None for the whole series.
        shift: Times from one analysis to the next; `window` by default. With fewer the window slides, and its
            start lies before the observations that it takes in. A window of L intervals is `L + 1` times.
        minimizer: `LBFGS()` by default, `GaussNewton()`, or a `torch.optim` optimiser.
        observation_term: `GaussianTerm()` by default, `HuberTerm()` or `LognormalTerm()`.
        terms: More terms: each a `Term`, or a function from a `Trajectory` to a cost `(...)`.
        lengthen: Take in the first `lengthen` times, then that many more, and so on, each stage starting from the
            last stage's minimum (Pires et al. 1996). It helps where a long window has many minima.
        checkpoint: Store only the states at observation times, and recompute the steps between them.
        samples: Estimate `std` from the Hessian with this many draws; exactly, if there are as many as control
            variables. It has no gradient.

    Attributes:
        carrier: The propagator of the increment through the window: `persistence`, the `model`, or the model with
            its errors in the control (`weak`).
    """

    belief_type: type[Belief] = State
    carrier = "model"
    any_likelihood = True

    def __init__(
        self,
        system: System,
        background: Covariance,
        *,
        window: int | None = 1,
        shift: int | None = None,
        minimizer: Minimizers = None,
        observation_term: GaussianTerm | None = None,
        terms: Sequence[Term | Callable[[Trajectory], Tensor]] = (),
        lengthen: int | None = None,
        checkpoint: bool = False,
        samples: int | None = None,
    ) -> None:
        super().__init__(system, window, shift)
        self.background = require_covariance("background", background)
        self.minimizer = as_minimizer(minimizer)
        self.observation_term = check_observation_term(system, observation_term)
        self.terms: Any = nn.ModuleList(
            term if isinstance(term, Term) else FunctionTerm(term) for term in terms
        )
        self.lengthen = None if lengthen is None else check_integer("lengthen", lengthen)
        self.checkpoint = bool(checkpoint)
        self.samples = None if samples is None else check_integer("samples", samples)
        runs_model = self.carrier != "persistence" and self.window != 1
        if runs_model or any(isinstance(term, DigitalFilter) for term in self.terms):
            refuse_random_models(self)

    def solve_window(self, window: Window[B], belief: B) -> list[B]:
        backgrounds = [earlier.mean for earlier in window.beliefs]
        transform = StaticTransform(self.background, belief.mean)
        cost, v, diagnostics = minimise(self, window, transform, backgrounds)
        means, stds = cost.states(v).unbind(-2), [None] * len(backgrounds)
        if self.samples:
            stds = list(estimate_posterior_std(cost, v, self.samples, belief.generator).unbind(-2))  # type: ignore[arg-type]
        beliefs = [*window.beliefs[:-1], belief.replace(diagnostics=diagnostics)]
        return [old.replace(mean=mean, std=std) for old, mean, std in zip(beliefs, means, stds, strict=True)]


@use_full_precision()
def minimise(
    method: Variational[B], window: Window[Any], transform: Transform, backgrounds: Sequence[Tensor]
) -> tuple[Cost, Tensor, dict[str, Tensor]]:
    """Minimise a window's cost about the `backgrounds`, a state `(..., n)` for each of its times.

    Returns the cost, the control `v` `(..., k)` at its minimum, and the diagnostics. `v` carries the gradient of
    the minimum with respect to all that the cost depends on.
    """
    dispatch.report("variational_cost", "batched")
    propagator, times = _build_propagator(method, window, transform, backgrounds), len(window.y)
    build_cost = functools.partial(
        Cost,
        transform=transform,
        propagator=propagator,
        observation_term=method.observation_term,
        terms=list(method.terms),
    )
    # With `lengthen`, ever longer parts of the window come first, and each minimum is the start of the next.
    shorter = range(method.lengthen, times, method.lengthen) if method.lengthen else ()
    v, iterations = None, torch.zeros_like(backgrounds[0][..., 0])
    for length in (*shorter, times):
        stage = truncate_window(window, length)
        cost = build_cost(stage)
        start = cost.zero() if v is None else v
        if cost.space.bounds is None or not cost.runs_model or method.minimizer.unrolled:
            minimum = method.minimizer(cost, start)
        else:
            minimum = minimise_within_bounds(method.minimizer, cost, build_cost(stage, relaxed=True), start)
        v, iterations = minimum.control, iterations + minimum.iterations
    diagnostics = as_diagnostics(minimum) | {"iterations": iterations}
    v = minimum.control
    if holds_user_code(method):
        diagnostics["converged"] = diagnostics["converged"] * _check_repeatable(cost, v)
    return cost, v if method.minimizer.unrolled else attach_implicit_gradient(cost, v), diagnostics


@torch.no_grad()
def _check_repeatable(cost: Cost, v: Tensor) -> Tensor:
    """Whether the cost is the same twice. If not, a line search ends at once, as though at the minimum."""
    first, second = cost(v), cost(v)
    varies = (first - second).abs() > torch.finfo(v.dtype).eps ** 0.5 * first.abs()
    if varies.any():
        warnings.warn(
            "the cost is not repeatable, so it has no minimum: call eval() on a network with dropout, "
            "or fix the random numbers of the observation operator and the terms",
            ConvergenceWarning,
            stacklevel=2,
        )
    return ~varies


def _build_propagator(
    method: Variational[B], window: Window[B], transform: Transform, backgrounds: Sequence[Tensor]
) -> Propagator:
    """The propagator that the method's `carrier` names."""
    space = get_space(method.system)
    margin = find_margin(space, transform, backgrounds[0])
    if method.carrier == "persistence":
        return PersistencePropagator(torch.stack(list(backgrounds), dim=-2), space, margin)
    inner_dynamics = getattr(method, "inner_dynamics", None)
    return ModelPropagator(
        backgrounds[0],
        window,
        margin,
        weak=method.carrier == "weak",
        checkpoints=method.checkpoint,
        inner_dynamics=inner_dynamics,
    )
