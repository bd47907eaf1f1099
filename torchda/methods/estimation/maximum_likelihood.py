"""Fitting a method's parameters by maximum likelihood, with standard errors."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn
from torch.func import functional_call

from torchda.beliefs import Belief, Particles
from torchda.errors import ConvergenceWarning, InputError, suppress_run_warnings
from torchda.methods.base import Method
from torchda.methods.wrapper import get_innermost
from torchda.numerics.optimization.minimizers import LBFGS, value_and_gradient
from torchda.numerics.random import Generators, replay_draws
from torchda.settings import Positive, check_integer

_ROUNDS = 4  # Of a minimisation followed by a look at the curvature.
_CLOSE = 1e-2  # The distance from the maximum, in standard errors, within which the fit has converged.
_STEP = 5e-2  # Of the differences that give the curvature, in standard errors.
_PLATEAU_STEPS = 20  # Each is a factor of e.
_MOST_FOR_ERRORS = 50  # Parameters. Each costs several runs with gradients.


@dataclass(frozen=True, repr=False)
class Fit:
    """What `fit_parameters` found. Printing it gives a table.

    Attributes:
        values: By the parameter's name, such as `system.obs_noise.std`. That of a `Positive` is its value, not its log.
        standard_errors: Likewise, from the observed information; None if they were not computed. They are infinite
            for a parameter that the observations do not determine.
        covariance: Of the values, flattened and in that order, `(k, k)`; or None.
        log_likelihood: At the maximum, summed over the experiments.
        converged: Whether the search ended at a maximum.
    """

    values: dict[str, Tensor]
    standard_errors: dict[str, Tensor] | None
    covariance: Tensor | None
    log_likelihood: float
    converged: bool

    def __repr__(self) -> str:
        lines = [f"log-likelihood {self.log_likelihood:.3f}" + ("" if self.converged else " (not converged)")]
        width = max(map(len, self.values))
        for name, value in self.values.items():
            shown = [f"{number:.5g}" for number in value.flatten()[:4].tolist()]
            if self.standard_errors is not None:
                errors = self.standard_errors[name].flatten().tolist()
                shown = [f"{number} +/- {error:.3g}" for number, error in zip(shown, errors, strict=False)]
            lines.append(f"{name:<{width}}  {', '.join(shown)}{', ...' if value.numel() > 4 else ''}")
        return "\n".join(lines)


@torch.enable_grad()
def fit_parameters(
    method: Method,
    prior: Belief | Tensor,
    y: Tensor,
    *,
    generator: Generators = None,
    iterations: int = 200,
    standard_errors: bool | None = None,
) -> Fit:
    """Maximise the log-likelihood of `y` over the method's parameters, which are left at the maximum.

    They are each `nn.Parameter`, `Positive` and `Bounded` in the method that requires a gradient; one that only a
    plain function holds is not found. The experiments of a batch count as independent series. An ensemble filter
    draws the same random numbers in every run, so its estimates carry that sample's error, which the standard errors
    leave out.

    Args:
        method: A Kalman or ensemble filter: one that gives a `log_likelihood` that is smooth in the parameters.
        prior: As in the method's call.
        y: Likewise.
        generator: For the method's randomness. It is left as it was. By default the prior's, or a fixed seed.
        iterations: The most steps of L-BFGS in each of up to four rounds.
        standard_errors: Whether to compute them; by default for up to 50 numbers.
    """
    loss = _Loss(method, prior, y, generator)
    minimizer = LBFGS(iterations=check_integer("iterations", iterations), tolerance=_CLOSE / 10)
    point, scale = loss.start, loss.scale
    wants_errors = len(point) <= _MOST_FOR_ERRORS if standard_errors is None else standard_errors
    loss.check_gradient()
    covariance = None
    for _ in range(_ROUNDS):
        minimum = minimizer(partial(loss.evaluate_near, point, scale), torch.zeros_like(point))
        point, converged = point + scale * minimum.control, bool(minimum.converged)
        value, gradient = value_and_gradient(loss, point)
        if (better := _leave_plateau(loss, point, value, gradient)) is not None:
            point, scale, converged = better, loss.scale, False
            continue
        if not wants_errors:
            break
        # The gradient's size depends on the units. The Newton step, in standard errors, does not.
        hessian, scale = _estimate_hessian(loss, point, scale)
        covariance, undetermined = _invert_information(hessian)
        if converged := bool(gradient @ covariance @ gradient < max(_CLOSE, 10 * loss.eps**0.5) ** 2):
            break
    with torch.no_grad():
        log_likelihood = -float(loss(point))
    if covariance is not None:
        _check_curvature(loss, point, hessian.diagonal().where(~undetermined, 0), -log_likelihood)
    values, slopes = loss.store(point)
    if not converged:
        message = "fit_parameters stopped short of a maximum: raise iterations, or start from other values"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    if covariance is None:
        return Fit(values, None, None, log_likelihood, converged)
    covariance = covariance * slopes * slopes.unsqueeze(-1) + torch.where(undetermined, math.inf, 0).diag()
    errors = dict(zip(values, loss.split(covariance.diagonal().sqrt()), strict=True))
    if names := [name for name, error in errors.items() if error.isinf().any()]:
        warnings.warn(
            f"the observations do not determine {', '.join(names)}, whose standard errors are infinite: "
            "a value may be at the end of its range, or two may do the same job",
            ConvergenceWarning,
            stacklevel=3,
        )
    return Fit(values, errors, covariance, log_likelihood, converged)


class _Loss:
    """The negative log-likelihood as a function of one float64 vector, which holds the parameters as they are stored.

    Attributes:
        start: That vector for the parameters' present values.
        is_logarithm: Which of its entries belong to a `Positive` or a `Bounded`.
        scale: A first guess of each one's uncertainty.
        eps: The precision of the runs.
    """

    def __init__(self, method: Method, prior: Belief | Tensor, y: Tensor, generator: Generators) -> None:
        if not isinstance(method, Method):
            raise InputError(
                f"fit_parameters got a {type(method).__name__}: give a method, such as EKF(system)"
            )
        self.name = type(get_innermost(method)).__name__
        if issubclass(method.belief_type, Particles):
            raise InputError(
                f"the log-likelihood of a {self.name} jumps as resampling picks other particles, so its gradient "
                "misleads: use an ensemble or Kalman filter, or estimate the parameters with AugmentedSystem"
            )
        self.parameters = {name: value for name, value in method.named_parameters() if value.requires_grad}
        if not self.parameters:
            raise InputError(
                f"{self.name} has nothing to fit: give it an nn.Parameter or a Positive, as in "
                "Diagonal(std=Positive(1.0)). One in a plain function is not found, so put it in a module"
            )
        self.method, self.arguments = method, (prior, y)
        self.generator = generator or getattr(prior, "generator", None) or torch.Generator().manual_seed(0)
        self.owners = {name: method.get_submodule(name.rpartition(".")[0]) for name in self.parameters}
        self.start = _join(list(self.parameters.values())).detach()
        marks = [
            torch.full_like(value, isinstance(self.owners[name], Positive))
            for name, value in self.parameters.items()
        ]
        self.is_logarithm = _join(marks) > 0
        self.scale = 0.1 * self.start.abs().where((self.start != 0) & ~self.is_logarithm, 1)
        self.eps = torch.finfo(torch.float64).eps

    def split(self, vector: Tensor) -> list[Tensor]:
        """The `vector` in the shapes of the parameters."""
        parts = vector.split([value.numel() for value in self.parameters.values()])
        return [part.view(value.shape) for part, value in zip(parts, self.parameters.values(), strict=True)]

    def __call__(self, vector: Tensor) -> Tensor:
        try:
            return self._run(self.split(vector))
        except InputError:
            # A trial step has left a setting's range. What is wrong at the start has been reported.
            return vector.sum() * math.nan

    def evaluate_near(self, origin: Tensor, scale: Tensor, step: Tensor) -> Tensor:
        """The loss at a `step` from the `origin`, in units of `scale`."""
        return self(origin + scale * step)

    def _run(self, parts: Sequence[Tensor]) -> Tensor:
        values = {
            name: part.to(old) for part, (name, old) in zip(parts, self.parameters.items(), strict=True)
        }
        with suppress_run_warnings(), replay_draws(self.generator):
            result = functional_call(self.method, values, self.arguments, {"generator": self.generator})
        if result.log_likelihood is None:
            raise InputError(
                f"{self.name} gives no log-likelihood: use a Kalman filter, or an ensemble filter with likelihood=True"
            )
        self.eps = max(torch.finfo(x.dtype).eps for x in (result.log_likelihood, *values.values()))
        return -result.log_likelihood.cpu().double().sum()

    def check_gradient(self) -> None:
        """Refuse a start without a finite likelihood, and parameters whose gradient is missing."""
        parts = [part.clone().requires_grad_() for part in self.split(self.start)]
        value = self._run(parts)
        if not value.isfinite():
            raise InputError(f"{self.name} diverges with the parameters' first values: start from others")
        slopes = (
            torch.autograd.grad(value, parts, allow_unused=True)
            if value.requires_grad
            else [None] * len(parts)
        )
        if names := [name for name, slope in zip(self.parameters, slopes, strict=True) if slope is None]:
            raise InputError(
                f"the log-likelihood has no gradient in {', '.join(names)}: write the model with torch operations and "
                "draw with rsample, or leave such a parameter out with requires_grad_(False)"
            )

    @torch.no_grad()
    def store(self, vector: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """Write the `vector` to the parameters. Gives their values by name, and the derivatives of those by it."""
        values, slopes = {}, []
        for (name, parameter), part in zip(self.parameters.items(), self.split(vector), strict=True):
            parameter.copy_(part)
            owner: nn.Module = self.owners[name]
            if not isinstance(owner, Positive):
                values[name] = parameter.detach().clone()
                slopes.append(torch.ones_like(parameter))
                continue
            with torch.enable_grad():
                value = owner()
                slopes += torch.autograd.grad(value.sum(), parameter)
            values[name.rpartition(".")[0]] = value.detach()
        return values, _join(slopes)


def _join(parts: Sequence[Tensor]) -> Tensor:
    return torch.cat([part.flatten().cpu().double() for part in parts])


def _leave_plateau(loss: _Loss, point: Tensor, value: Tensor, gradient: Tensor) -> Tensor | None:
    """A point clearly below the loss's `value` at `point` that long steps in the logarithms reach, or None.

    The logarithm of a std that is far too small has almost no slope, so a minimiser takes it for a minimum.
    """
    best, lowest = point, value
    for k in loss.is_logarithm.nonzero()[:_MOST_FOR_ERRORS, 0]:
        step = torch.zeros_like(point).index_fill(0, k, 1.0 if gradient[k] <= 0 else -1.0)
        for _ in range(_PLATEAU_STEPS):
            with torch.no_grad():
                trial = loss(best + step)
            if not trial <= lowest + loss.eps * lowest.abs():
                break
            best, lowest = best + step, trial
    return best if lowest < value - _CLOSE else None


def _estimate_hessian(loss: _Loss, point: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """The Hessian by central differences of the gradient, as some filters have no second derivative.

    Each step is adapted until it is a small part of the parameter's standard error given the others, of which `scale`
    is a guess. The better guess is returned too.
    """
    rows, scale, start = [], scale.clone(), loss.scale
    for k, axis in enumerate(torch.eye(len(point), dtype=point.dtype, device=point.device)):
        for _ in range(4):
            step = _STEP * scale[k]
            ahead, behind = (value_and_gradient(loss, point + way * step * axis)[1] for way in (1, -1))
            row, guess = (ahead - behind) / (2 * step), scale[k].clone()
            # A flat direction must not lead far away, nor a step into failure stay as long.
            scale[k] = row[k].abs().rsqrt().clamp(max=10 * start[k]) if row.isfinite().all() else guess / 100
            if 0.2 < scale[k] / guess < 5:
                break
        rows.append(row)
    hessian = torch.stack(rows)
    return (hessian + hessian.mT) / 2, scale


@torch.no_grad()
def _check_curvature(loss: _Loss, point: Tensor, curvatures: Tensor, value: float) -> None:
    """Warn unless the loss, whose `value` at the `point` is given, rises as the gradient's `curvatures` say."""
    for k in (curvatures > 0).nonzero()[:, 0]:
        step = torch.zeros_like(point).index_copy(0, k, curvatures[k].rsqrt() / 2)
        ratio = float(loss(point + step) + loss(point - step) - 2 * value) * 4
        if abs(ratio - 1.25) > 0.75 + 40 * loss.eps * abs(value):  # It is not between a half and two.
            warnings.warn(
                "the log-likelihood does not curve as its gradient says, so the fit and its errors may be wrong: "
                "check the model for a detach, NumPy or a jump, with diagnostics.tangent_test",
                ConvergenceWarning,
                stacklevel=5,
            )
            return


def _invert_information(hessian: Tensor) -> tuple[Tensor, Tensor]:
    """The covariance within the directions in which the likelihood curves, and a mask of the parameters in others."""
    hessian = hessian.nan_to_num(0, 0, 0)
    size = hessian.diagonal().abs().sqrt()
    size = size.where(size > 0, 1)
    curvatures, directions = torch.linalg.eigh(hessian / size / size.unsqueeze(-1))
    curved = curvatures > 1e-4
    undetermined = directions[:, ~curved].square().sum(-1) > 1e-3
    root = directions[:, curved] * curvatures[curved].rsqrt() / size.unsqueeze(-1)
    return root @ root.mT, undetermined
