"""Terms of the variational cost."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchda.errors import InputError
from torchda.forecast import filter_in_time, split_forecast
from torchda.numerics.integrators import design_high_pass, design_low_pass
from torchda.observations.likelihoods import is_normal
from torchda.observations.observation import Observation, compute_innovation, mark_present
from torchda.settings import Part, Setting, check_constant, check_integer
from torchda.state_space import get_space
from torchda.system import System, resolve_dynamics


@dataclass
class Trajectory:
    """What a `Term` is evaluated on.

    Attributes:
        states: At the window's times, `(..., T, n)`.
        background: The background at its first time, `(..., n)`.
        system: The system.
        cycle: The number of its first time.
        memory: Shared by all evaluations of one analysis, for what need be computed only once.
    """

    states: Tensor
    background: Tensor
    system: System
    cycle: int
    memory: dict[Any, Any] = field(default_factory=dict)


class Term(Part):
    """A further term of the cost. Give `residuals`, or `forward` if it is not a sum of squares."""

    def residuals(self, trajectory: Trajectory) -> Tensor:
        """`r` `(..., m)`, for the term `|r|² / 2`."""
        raise InputError(f"GaussNewton needs each term as a Term with residuals: use LBFGS for {self}")

    def forward(self, trajectory: Trajectory) -> Tensor:
        """The term's value, `(...)`."""
        return self.residuals(trajectory).square().sum(-1) / 2


class FunctionTerm(Term):
    """A user's function as a term. It gets copies of the states, which it may change in place."""

    def __init__(self, function: Callable[[Trajectory], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, trajectory: Trajectory) -> Tensor:
        copy = replace(trajectory, states=trajectory.states.clone(), background=trajectory.background.clone())
        return self.function(copy)


class DigitalFilter(Term):
    r"""The constraint :math:`J_c` against fast waves in the increment (Gauthier and Thépaut 2001).

    .. math:: J_c = \frac{\gamma}{2} \left| \left( \delta x_{N/2} - \sum_{i=0}^N f_i \delta x_i \right) / s \right|^2

    The :math:`\delta x_i` are the increment after each model step from the window's start, and :math:`f` is a
    low-pass filter with a Lanczos window. The term runs those steps itself, so it also serves 3D-Var.

    Args:
        steps: N, an even number of steps of the integrator, or of cycles if the dynamics is a plain callable or has
            a hook.
        weight: :math:`\gamma`.
        std: :math:`s`, the scale of each variable, a number or `(n,)`.
        cutoff: The period, in steps, below which waves count as noise; `steps` by default.
    """

    def __init__(
        self, steps: int, *, weight: Setting = 1.0, std: Setting = 1.0, cutoff: float | None = None
    ) -> None:
        super().__init__()
        self.steps = check_integer("steps", steps, 2)
        self.cutoff = check_constant("cutoff", steps if cutoff is None else cutoff, "positive")
        self.register_setting("weight", weight, "non-negative")
        self.register_setting("std", std, "positive", dims=1)
        self._high_pass = design_high_pass(design_low_pass(self.steps, self.cutoff))

    def residuals(self, trajectory: Trajectory) -> Tensor:
        system, background = resolve_dynamics(trajectory.system, trajectory.cycle), trajectory.background
        high_pass_of = partial(filter_in_time, get_space(system), split_forecast(system, background))
        if self not in trajectory.memory:
            trajectory.memory[self] = high_pass_of(background, self._high_pass)
        noise = high_pass_of(trajectory.states[..., 0, :], self._high_pass) - trajectory.memory[self]
        return noise * self.read_setting("weight", noise, 1).sqrt() / self.read_setting("std", noise)


class GaussianTerm(Part):
    r"""The observation term :math:`|R^{-1/2} (y - H(x))|^2 / 2`, and the base of the others."""

    def misfit(self, obs: Observation, x: Tensor) -> Tensor:
        """What has the covariance R, `(..., p)`."""
        return compute_innovation(obs, x)

    def forward(self, obs: Observation, x: Tensor) -> Tensor:
        """`r` `(..., p)`, for the term `|r|² / 2`."""
        return obs.whiten(self.misfit(obs, x)) if obs.likelihood is None else obs.departure(x)

    def perturbed(self, y: Tensor, noise: Tensor) -> Tensor:
        """`y` with a further error, given a draw from N(0, R)."""
        return y + noise


def check_observation_term(system: System, term: GaussianTerm | None) -> GaussianTerm:
    """The observation term that a method is given, checked; by default the system's own likelihood."""
    if not isinstance(term, GaussianTerm | None):
        raise InputError("observation_term is not valid: give GaussianTerm(), HuberTerm() or LognormalTerm()")
    if term is not None and type(term) is not GaussianTerm and not is_normal(system.likelihood):
        raise InputError(
            f"{type(term).__name__} and the system's {type(system.likelihood).__name__} both say what the errors are: "
            "leave one out"
        )
    return term or GaussianTerm()


class HuberTerm(GaussianTerm):
    """An observation term that grows only linearly past `threshold` standard deviations, to resist outliers."""

    def __init__(self, threshold: Setting = 1.5) -> None:
        super().__init__()
        self.register_setting("threshold", threshold, "positive")

    def forward(self, obs: Observation, x: Tensor) -> Tensor:
        r = super().forward(obs, x)
        k = self.read_setting("threshold", r, 1)
        return torch.where(r.abs() <= k, r, r.sign() * (k * (2 * torch.maximum(r.abs(), k) - k)).sqrt())


class LognormalTerm(GaussianTerm):
    r"""Multiplicative errors of positive quantities: :math:`\log y - \log H(x)` has the covariance R.

    Args:
        mode: Take :math:`H(x)` as the mode of the error's distribution (Fletcher and Zupanski 2006), which adds
            :math:`\sum (\log y - \log H(x))` to the term. By default it is the median.
    """

    def __init__(self, *, mode: bool = False) -> None:
        super().__init__()
        self.mode = bool(mode)

    def perturbed(self, y: Tensor, noise: Tensor) -> Tensor:
        return y * noise.exp()

    def misfit(self, obs: Observation, x: Tensor) -> Tensor:
        y, predicted = obs.y, obs.predict(x)
        if obs.mask is not None:
            y, predicted = y.where(obs.mask, 1), predicted.where(obs.mask, 1)
        if (y <= 0).any():
            raise InputError(
                f"y holds {float(y.min()):g}, and lognormal errors need positive values: use NaN for it"
            )
        misfit = y.log() - predicted.where(predicted > 0, math.nan).log()
        if not self.mode:
            return misfit
        std, correlation = obs.errors.std * mark_present(obs), obs.errors.correlation
        return misfit + std * (std if correlation is None else (correlation * std.unsqueeze(-2)).sum(-1))
