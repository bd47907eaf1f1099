"""Any observation term as Gaussian observations, for the parts of a method that know no other kind."""

import torch
from torch import Tensor

from torchda.methods.variational.terms import GaussianTerm
from torchda.numerics import linalg
from torchda.numerics.autodiff.linearize import apply_tangent
from torchda.observations.observation import ErrorModel, Observation, replace_in_observation
from torchda.runtime.user_code import is_builtin


def _has_own_misfit(term: GaussianTerm) -> bool:
    """Whether a term overrides `misfit`, as the lognormal term does."""
    return getattr(term.misfit, "__func__", None) is not GaussianTerm.misfit


def reweights(term: GaussianTerm) -> bool:
    """Whether a term is other than quadratic in its misfit, as Huber's is."""
    return type(term).forward is not GaussianTerm.forward or not is_builtin(term, method="forward")


def absorb_misfit(term: GaussianTerm, obs: Observation) -> Observation:
    """Observations whose departure is the term's misfit."""
    if not _has_own_misfit(term):
        return obs
    return replace_in_observation(obs, operator=lambda x: obs.y - term.misfit(obs, x))


def is_gaussian(term: GaussianTerm) -> bool:
    """Whether a term is the plain quadratic one in y - H(x)."""
    return not (_has_own_misfit(term) or reweights(term))


def approximate_term(term: GaussianTerm, obs: Observation, x: Tensor) -> Observation:
    """Observations whose Gaussian term has the gradient of `term` at `x`.

    A misfit is replaced by its tangent there, which also serves members outside its domain, such as negative ones.
    """
    if is_gaussian(term):
        return obs

    def along_tangent(states: Tensor) -> Tensor:
        directions = (states - x).reshape(-1, *x.shape).movedim(0, -2)
        misfit, changes = apply_tangent(lambda x: term.misfit(obs, x), x, directions)
        return obs.y - misfit - changes.movedim(-2, 0).reshape(*states.shape[:-1], -1)

    errors = obs.errors
    if reweights(term):  # One round of reweighted least squares: the ratio of the two terms' slopes.
        direct = replace_in_observation(obs, operator=lambda predicted: predicted)
        centre = obs.predict(x)
        term_slope, gaussian_slope = (
            value * slope[..., 0, :]
            for function in (lambda z: term(direct, z), lambda z: obs.whiten(term.misfit(direct, z)))
            for value, slope in [apply_tangent(function, centre, torch.ones_like(centre).unsqueeze(-2))]
        )
        weights = (term_slope / linalg.replace_zeros(gaussian_slope)).masked_fill(gaussian_slope == 0, 1)
        errors = _scale_errors(errors, weights.clamp(min=torch.finfo(x.dtype).eps).rsqrt())
    operator = along_tangent if _has_own_misfit(term) else obs.operator
    return replace_in_observation(obs, errors=errors, operator=operator)


def _scale_errors(errors: ErrorModel, factors: Tensor) -> ErrorModel:
    """The `errors` with each whitened component multiplied by its entry of `factors` `(..., p)`."""
    if errors.correlation is None:
        return ErrorModel(errors.std * factors, None)
    root = linalg.cholesky(errors.correlation) * factors.unsqueeze(-2)
    std, correlation = linalg.split_covariance(root @ root.mT)
    return ErrorModel(errors.std * std, correlation)
