"""The maximum likelihood ensemble filter."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchda.beliefs import ControlEnsemble
from torchda.covariance.base import draw_like
from torchda.errors import InputError
from torchda.forecast import get_model_noise, run_forecast
from torchda.localization.tapering import Tapers
from torchda.localization.weights import Localization
from torchda.methods.base import Method
from torchda.methods.ensemble.inflation import Inflation, Inflations, as_inflations
from torchda.methods.ensemble.observed import ObservedEnsemble, copy_prior
from torchda.methods.hybrid.local_mlef import LocalSteps
from torchda.methods.shared.gaussian_approximation import approximate_as_gaussian
from torchda.methods.shared.non_local import analyse_in_stages
from torchda.methods.shared.taper_weights import build_localization
from torchda.methods.variational.term_approximation import absorb_misfit, approximate_term, reweights
from torchda.methods.variational.terms import GaussianTerm, check_observation_term
from torchda.numerics import linalg
from torchda.numerics.autodiff.linearize import apply_tangent
from torchda.numerics.ensemble.transform import compute_ensemble_transform
from torchda.numerics.linalg import map_rows
from torchda.numerics.optimization.implicit_gradient import attach_implicit_gradient
from torchda.numerics.optimization.krylov import ILL_CONDITIONED
from torchda.numerics.optimization.minimizers import GaussNewton, Minimizers, as_diagnostics, as_minimizer
from torchda.observations.observation import Observation, where_observed
from torchda.settings import Setting, check_constant, check_integer, read_like
from torchda.state_space import get_space
from torchda.system import System

_HALVINGS = 8
Function = Callable[[Tensor], Tensor]
Analysis = tuple[Tensor, Tensor, dict[str, Any]]  # The control, its columns and diagnostics.


class MLEF(Method[ControlEnsemble]):
    r"""Maximum likelihood ensemble filter (Zupanski 2005).

    It carries a control state and the columns :math:`b_i` of a square root of its covariance, forecast as
    :math:`M(x + b_i) - M(x)`. The analysis minimises the nonlinear cost in their span, preconditioned by the
    Hessian, and transforms the columns by the Hessian at the optimum:

    .. math:: x = x^b + P^{1/2} (I + Z Z^T)^{-1/2} \xi, \quad z_i = R^{-1/2} H b_i

    Given an `Ensemble`, the control is its mean and the columns are its anomalies over :math:`\sqrt{N - 1}`.

    Args:
        system: The model and the observations.
        radius: Localize, for a small ensemble: each Gauss–Newton step is then an `LETKF` analysis.
        taper: As for `EnsembleFilter`.
        inflation: A factor on the forecast columns, an `Inflation` that only scales them, such as
            `AdaptiveInflation`, or a list of these.
        derivative_free: Take :math:`z_i = R^{-1/2} (H(x + b_i) - H(x))` and Gauss–Newton steps with a line
            search (Zupanski et al. 2008), for an operator that jumps or has no gradient.
        observation_term: As for `Variational`, such as `LognormalTerm()`.
        minimizer: For the form with gradients and no radius; `LBFGS()` by default.
        iterations: The most Gauss–Newton steps of the other forms.
        tolerance: They stop at a step this short, in units of the analysis's spread.
        hold_covariance: Keep the prior's columns for ever, which makes it 3D-Var.
    """

    belief_type = ControlEnsemble
    random_models = False
    inflation: Tensor | None

    def __init__(
        self,
        system: System,
        *,
        radius: Setting | None = None,
        taper: Tapers = "gaspari_cohn",
        inflation: Inflations = None,
        derivative_free: bool = False,
        observation_term: GaussianTerm | None = None,
        minimizer: Minimizers = None,
        iterations: int = 10,
        tolerance: float = 1e-3,
        hold_covariance: bool = False,
    ) -> None:
        super().__init__(system)
        owner = "the derivative-free MLEF" if derivative_free else "MLEF"
        takes = () if derivative_free else ("by_variable", "by_kind", "off", "nearest")
        self.localization = build_localization(system, radius, taper, owner, takes)
        entries = inflation if isinstance(inflation, list | tuple) else [inflation]
        composed = any(isinstance(entry, Inflation) for entry in entries)
        self.register_setting("inflation", None if composed else inflation, "positive")  # type: ignore[arg-type]
        self.scalings = as_inflations(inflation) if composed else []
        for part in self.scalings:
            if not part.only_scales:
                raise InputError(
                    f"the MLEF only scales its columns, and takes no {type(part).__name__}: "
                    "give a factor or adaptive inflation"
                )
            part.check_method(self)
        self.derivative_free, self.hold_covariance = bool(derivative_free), bool(hold_covariance)
        self.observation_term = check_observation_term(system, observation_term)
        self.any_likelihood = radius is None and not derivative_free
        self.minimizer = as_minimizer(minimizer)
        self.iterations = check_integer("iterations", iterations)
        self.tolerance = check_constant("tolerance", tolerance, "non-negative")
        if isinstance(self.minimizer, GaussNewton):
            raise InputError(
                "the MLEF preconditions its own cost: give minimizer=LBFGS() or a torch.optim class"
            )
        if radius is not None and reweights(self.observation_term):
            raise InputError(
                f"the MLEF with a radius takes no {type(observation_term).__name__}, as it needs a quadratic term: "
                "leave one of them out, or use HybridVar3D"
            )

    def forecast_step(self, belief: ControlEnsemble, system: System) -> ControlEnsemble:
        control, columns = run_forecast(system, belief.control), compute_columns(belief)
        if not self.hold_covariance:
            perturbed = run_forecast(system, belief.control.unsqueeze(-2) + columns, members=True)
            columns = get_space(system).subtract(perturbed, control.unsqueeze(-2))
            if system.model_noise is not None:
                noise = draw_like(
                    get_model_noise(system, belief.control), columns, belief.generator, members=True
                )
                columns = columns + noise * columns.shape[-2] ** -0.5
        return _replace_columns(belief, control, columns)

    def analysis_step(self, belief: ControlEnsemble, obs: Observation) -> ControlEnsemble:
        columns, factor, memory = self._inflate(belief, obs)
        if self.localization is None:
            control, columns, diagnostics = self._analyse_globally(
                lambda x: self.observation_term(obs, x), belief.control, columns
            )
        else:
            control, columns, diagnostics = self._analyse_in_stages(
                self.localization, obs, belief.control, columns
            )
        after = _replace_columns(
            belief, control, compute_columns(belief) if self.hold_covariance else columns
        )
        return after.replace(memory=memory, diagnostics=diagnostics | {"inflation": factor})

    def _inflate(self, belief: ControlEnsemble, obs: Observation) -> tuple[Tensor, Tensor, dict[str, Any]]:
        """The forecast columns as they enter the analysis, their factor, and what is kept for the next cycle."""
        if not self.scalings:
            factor = obs.y.new_ones(())
            if self.inflation is not None:
                factor = where_observed(obs, self.read_setting("inflation", obs.y), 1.0, 0)
            return compute_columns(belief) * read_like(factor, factor, 2), factor, belief.memory
        (normal,) = approximate_as_gaussian(self, [obs], [belief])
        gaussian = approximate_term(self.observation_term, normal, belief.control)
        prior = ObservedEnsemble(
            belief.members, gaussian, belief.generator, dict(belief.memory), self.localization
        )
        control = belief.control.unsqueeze(-2)
        prior = copy_prior(prior, mean=control, anomalies=belief.members - control)
        for part in self.scalings:
            prior = part.before(prior)
        members = where_observed(obs, prior.members, belief.members, 2)
        factor = where_observed(obs, prior.diagnostics.get("inflation", obs.y.new_ones(())), 1.0, 0)
        return compute_columns(belief.replace(members=members)), factor, prior.memory

    def _compute_sensitivities(self, misfit: Function, x: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        """The misfit at `x`, and how much each column lowers it."""
        if not self.derivative_free:
            value, images = apply_tangent(misfit, x, columns)
            return value, -images
        value = misfit(x)
        return value, value.unsqueeze(-2) - map_rows(misfit, x.unsqueeze(-2) + columns)

    def _analyse_globally(self, misfit: Function, background: Tensor, columns: Tensor) -> Analysis:
        """The analysis without localization."""
        minimise = self._minimise_by_differences if self.derivative_free else self._minimise_by_gradient
        return minimise(misfit, background, columns)

    def _analyse_in_stages(
        self, localization: Localization, obs: Observation, background: Tensor, columns: Tensor
    ) -> Analysis:
        """The localized analysis, with the rule of `shared/non_local.py` for non-local observations and parameters."""
        diagnostics: dict[str, Any] = {}

        def step(start: Tensor | None, obs: Observation, local: bool) -> Tensor:
            x, rows = (background, columns) if start is None else (start[..., 0, :], start[..., 1:, :])
            if local:
                x, rows, latest = self._minimise_locally(
                    LocalSteps(localization, obs, x, rows, self.derivative_free)
                )
            else:
                x, rows, latest = self._analyse_globally(obs.departure, x, rows)
            diagnostics["iterations"] = latest["iterations"] + diagnostics.get("iterations", 0)
            if "converged" in latest:
                diagnostics["converged"] = latest["converged"] * diagnostics.get("converged", 1)
            return torch.cat([x.unsqueeze(-2), rows], dim=-2)

        both = analyse_in_stages(localization.geometry, step, absorb_misfit(self.observation_term, obs))
        return both[..., 0, :], both[..., 1:, :], diagnostics

    def _minimise_by_gradient(self, misfit: Function, background: Tensor, columns: Tensor) -> Analysis:
        """Minimise over the ensemble's weights with the `minimizer`, preconditioned by the background's Hessian."""
        with torch.no_grad():
            d, Z = self._compute_sensitivities(misfit, background, columns)
            # An ill-conditioned cost is left as a sum of squares, which the minimiser can finish by least squares.
            ill_conditioned = bool((Z.square().sum(-1) > ILL_CONDITIONED).any())
            preconditioner = compute_ensemble_transform(Z, d)[0]

        def preconditioned(xi: Tensor) -> Tensor:
            return _compute_cost(misfit, background, columns, xi.unsqueeze(-2) @ preconditioner)[..., 0, 0]

        cost: Any = _Squares(misfit, background, columns) if ill_conditioned else preconditioned
        minimum = self.minimizer(cost, torch.zeros_like(columns[..., 0]))
        w = attach_implicit_gradient(cost, minimum.control).unsqueeze(-2)
        x = _compute_state(background, columns, w if ill_conditioned else w @ preconditioner)
        d, Z = self._compute_sensitivities(misfit, x, columns)
        return x, compute_ensemble_transform(Z, d)[0] @ columns, as_diagnostics(minimum)

    def _minimise_by_differences(self, misfit: Function, background: Tensor, columns: Tensor) -> Analysis:
        """Minimise by Gauss–Newton steps with a line search, with the columns' finite differences for derivatives."""
        w = torch.zeros_like(columns[..., :1].mT)
        cost = _compute_cost(misfit, background, columns, w)
        active, count = cost.isfinite(), torch.zeros_like(cost)
        for iteration in range(self.iterations + 1):
            x = _compute_state(background, columns, w)
            d, Z = self._compute_sensitivities(misfit, x, columns)
            transform, goal = compute_ensemble_transform(Z, d + (w @ Z).squeeze(-2))
            step = goal.unsqueeze(-2) - w
            active = active & (linalg.dot(step, step) + linalg.dot(step @ Z, step @ Z) > self.tolerance**2)
            if iteration == self.iterations or not active.any():
                break
            searching, count = active, count + active
            for halving in range(_HALVINGS):
                trial = w + step / 2**halving
                value = _compute_cost(misfit, background, columns, trial)
                better = searching & (value < cost)
                w, cost, searching = trial.where(better, w), value.where(better, cost), searching & ~better
                if not searching.any():
                    break
            active = active & ~searching
        x = x.where(cost[..., 0].isfinite(), torch.nan)
        return x, transform @ columns, {"cost": cost[..., 0, 0], "iterations": count[..., 0, 0]}

    def _minimise_locally(self, steps: LocalSteps) -> Analysis:
        """Take local Gauss–Newton `steps` until each experiment's are shorter than the tolerance."""
        active = torch.ones_like(steps.x[..., :1], dtype=torch.bool)
        count, short = torch.zeros_like(steps.x[..., :1]), ~active
        for iteration in range(self.iterations + 1):
            columns, length = steps.linearise(
                *self._compute_sensitivities(steps.misfit, steps.x, steps.columns)
            )
            short = length <= self.tolerance
            active = active & ~short & length.isfinite()
            if iteration == self.iterations or not active.any():
                break
            count, active = count + active, steps.advance(active, _HALVINGS)
        # Where an operator jumps, a line search that finds nothing is how the steps end.
        verdict = {} if self.derivative_free else {"converged": short[..., 0].to(count)}
        return steps.x.where(length.isfinite(), torch.nan), columns, {"iterations": count[..., 0]} | verdict


class _Squares(NamedTuple):
    """The cost of weights `(..., N)`, with its residuals."""

    misfit: Function
    background: Tensor
    columns: Tensor

    def __call__(self, w: Tensor) -> Tensor:
        return _compute_cost(*self, w.unsqueeze(-2))[..., 0, 0]

    def residuals(self, w: Tensor) -> Tensor:
        return self.misfit(_compute_state(self.background, self.columns, w.unsqueeze(-2)))


def compute_columns(belief: ControlEnsemble) -> Tensor:
    """The columns of the covariance's square root, as rows `(..., N, n)`: members less control, over √(N - 1)."""
    return (belief.members - belief.control.unsqueeze(-2)) * (belief.members.shape[-2] - 1) ** -0.5


def _replace_columns(belief: ControlEnsemble, control: Tensor, columns: Tensor) -> ControlEnsemble:
    """The `belief` with this `control`, and the members that have these `columns` about it."""
    return belief.replace(
        control=control, members=control.unsqueeze(-2) + columns * (columns.shape[-2] - 1) ** 0.5
    )


def _compute_state(background: Tensor, columns: Tensor, w: Tensor) -> Tensor:
    """The state `(..., n)` for the weights `w` `(..., 1, N)` of the `columns`."""
    return background + (w @ columns).squeeze(-2)


def _compute_cost(misfit: Function, background: Tensor, columns: Tensor, w: Tensor) -> Tensor:
    """The cost (|w|² + |misfit|²) / 2 of weights `w` `(..., 1, N)`, as `(..., 1, 1)`."""
    r = misfit(_compute_state(background, columns, w)).unsqueeze(-2)
    return (linalg.dot(w, w) + linalg.dot(r, r)) / 2
