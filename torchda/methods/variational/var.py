"""3D-Var and 4D-Var."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchda.beliefs import State
from torchda.covariance.base import Covariance, require_size
from torchda.errors import InputError
from torchda.forecast import run_forecast
from torchda.methods.variational.base import Variational
from torchda.methods.variational.term_approximation import is_gaussian
from torchda.methods.window import Window
from torchda.numerics.optimization.implicit_gradient import attach_implicit_gradient
from torchda.numerics.optimization.minimizers import LBFGS, GaussNewton, Minimizer, Minimum, as_diagnostics
from torchda.runtime import dispatch
from torchda.runtime.backends import use_full_precision
from torchda.runtime.stochastic import is_stochastic
from torchda.runtime.user_code import is_builtin
from torchda.state_space import get_space
from torchda.system import System


class Var3D(Variational[State]):
    """3D-Var. It needs no gradient of the model. The arguments are those of `Variational`.

    With a `window` above one it is FGAT: each observation is compared with the background at its own time, and
    one increment holds for the whole window. `minimizer=GaussNewton(observation_space=True)` is PSAS.
    """

    carrier = "persistence"


class Var4D(Variational[State]):
    """Strong-constraint 4D-Var: the model carries the increment at the window's start through the window.

    The analysis is the end of the best trajectory, and `smoothed` is all of it. The arguments are those of
    `Variational`.
    """

    def solve_window(self, window: Window[State], belief: State) -> list[State]:
        # The general `Cost` is the default. The textbook form runs when the reference algorithms are asked for,
        # unless it lacks an option. `minimise` reports the general one whenever it runs.
        if not self._is_textbook() or dispatch.takes_fast_path("variational_cost"):
            return super().solve_window(window, belief)
        require_size(self.background, "background", belief.mean.shape[-1])
        states, minimum = solve_textbook_4dvar(window, self.background, self.minimizer)
        beliefs = [*window.beliefs[:-1], belief.replace(diagnostics=as_diagnostics(minimum))]
        return [old.replace(mean=x, std=None) for old, x in zip(beliefs, states, strict=True)]

    def _is_textbook(self) -> bool:
        """Whether it has none of the options that `solve_textbook_4dvar` leaves out."""
        options = self.terms, self.lengthen, self.checkpoint, self.samples, self.carrier != "model"
        plain = get_space(self.system).is_euclidean and is_gaussian(self.observation_term)
        return plain and is_builtin(self.minimizer, LBFGS) and not any(options)


@use_full_precision()
def solve_textbook_4dvar(
    window: Window[State], B: Covariance, minimizer: Minimizer
) -> tuple[list[Tensor], Minimum]:
    r"""Strong-constraint 4D-Var for one window: the best trajectory, and where the minimisation ended.

    .. math:: J(v) = \tfrac{1}{2} |v|^2 + \tfrac{1}{2} \sum_k |R_k^{-1/2} (y_k - H_k(x_k))|^2, \quad
        x_0 = x^b + B^{1/2} v, \quad x_{k+1} = M_k(x_k)

    Autograd is the adjoint model. This is the reference for `Cost`, which observes all times at once, runs a built-in
    model's kernel through the whole window, and has bounds, masks and the other options.

    Args:
        window: Gives the background at its start, a system for each interval, and the observations of its last times.
        B: The background's error covariance.
        minimizer: Of the cost.
    """
    background = window.beliefs[0].mean

    def run_model(v: Tensor) -> list[Tensor]:
        states = [background + B.sqrt(v)]
        for system in window.systems:
            states.append(run_forecast(system, states[-1]))
        return states

    def compute_cost(v: Tensor) -> Tensor:
        cost = v.square().sum(-1) / 2
        # A sliding window starts with `used` times whose observations an earlier window has taken in.
        for obs, x in zip(window.observations, run_model(v)[window.used :], strict=True):
            cost = cost + obs.departure(x).square().sum(-1) / 2
        return cost

    first_guess = background.new_zeros(*background.shape[:-1], B.control_size(background.shape[-1]))
    minimum = minimizer(compute_cost, first_guess)
    return run_model(attach_implicit_gradient(compute_cost, minimum.control)), minimum


class IncrementalVar4D(Var4D):
    """4D-Var by outer loops of the full model and conjugate-gradient inner loops of a linear one.

    Args:
        system: The model and the observations.
        background: B.
        minimizer: A `GaussNewton`, which sets the numbers of loops.
        inner_dynamics: A cheaper model of one cycle, `(..., n) -> (..., n)`, to linearise in place of the full
            one; see `Coarsened`. Its gradient is then approximate, so give the minimiser a loose tolerance.
            It may change from cycle to cycle as the system's dynamics may, and must not be random.
        options: As for `Variational`.
    """

    def __init__(
        self,
        system: System,
        background: Covariance,
        *,
        minimizer: GaussNewton | None = None,
        inner_dynamics: Callable[[Tensor], Tensor] | None = None,
        **options: Any,
    ) -> None:
        if not isinstance(minimizer, GaussNewton | None):
            raise InputError("IncrementalVar4D needs minimizer=GaussNewton(...): use Var4D for any other")
        if is_stochastic(inner_dynamics):
            raise InputError(
                "inner_dynamics is Stochastic, and must be a function to be linearised: leave its noise out"
            )
        super().__init__(system, background, minimizer=minimizer or GaussNewton(), **options)
        self.inner_dynamics = inner_dynamics


class WeakVar4D(Var4D):
    r"""Weak-constraint 4D-Var: :math:`x_{k+1} = M(x_k) + Q^{1/2} v_k`, with each :math:`v_k` in the control.

    Q is the system's `model_noise`, taken along the background if it depends on the state. The arguments are those
    of `Variational`.
    """

    carrier = "weak"

    def __init__(self, system: System, background: Covariance, **options: Any) -> None:
        super().__init__(system, background, **options)
        if system.model_noise is None:
            raise InputError(
                "WeakVar4D needs a model error: give the system a model_noise (model_noise.std=...)"
            )
