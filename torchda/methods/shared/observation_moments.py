"""The mean and covariance that a forecast gives the observed quantities, and the background check by them."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchda.beliefs import Belief, ControlEnsemble, Ensemble, Gaussian, Particles
from torchda.covariance.base import Covariance, compute_variances, form_root_rows
from torchda.methods.shared.failed_members import find_finite, refill
from torchda.numerics.autodiff.linearize import apply_adjoint, apply_tangent
from torchda.numerics.linalg import map_rows
from torchda.numerics.random import draw
from torchda.observations.operators import Identity, Subsample
from torchda.runtime import dispatch
from torchda.runtime.user_code import is_builtin
from torchda.shards import EnsembleShard, gather_ensemble
from torchda.torch_internals import is_tracked

Operator = Callable[[Tensor], Tensor]
_CHUNK_VALUES = 2**22  # The most values in the states that go through B and H at a time.
_FIRST_DRAWS = 64
# In standard deviations. A variance lies outside the interval that draws give it once in 10⁹ times.
_CONFIDENCE = 6.0


def find_covariance(belief: Belief, background: Covariance | None) -> Covariance | None:
    """The covariance of a belief without members: its own, or else the method's static B, if there is one."""
    covariance = belief.covariance if isinstance(belief, Gaussian) else background
    return covariance if isinstance(covariance, Covariance) else None


def factor_observed_ensemble(
    observe: Operator, belief: Ensemble, skip_failed: bool = False
) -> tuple[Tensor, Tensor]:
    """The mean `(..., p)` of what is observed of an ensemble, and rows `F` `(..., N, p)` whose covariance is `FᵀF`.

    With `skip_failed`, those of a plain ensemble come from the members whose predictions are finite.
    """
    predicted = map_rows(observe, belief.members)
    if skip_failed and type(belief) is Ensemble:
        predicted = refill(predicted, find_finite(predicted))
    observed = belief.replace(members=predicted)
    if isinstance(observed, EnsembleShard):
        observed = gather_ensemble(observed)
    if isinstance(observed, ControlEnsemble):
        observed = observed.replace(control=observe(belief.mean))
    mean = observed.mean
    anomalies = observed.members - mean.unsqueeze(-2)
    if isinstance(observed, Particles):
        return mean, anomalies * (observed.log_weights / 2).exp().unsqueeze(-1)
    return mean, anomalies * (anomalies.shape[-2] - 1) ** -0.5


def factor_observed_covariance(
    observe: Operator, x: Tensor, covariance: Covariance, source: object = None
) -> tuple[Tensor, Tensor]:
    """`observe(x)`, and rows `F` `(..., k, p)` with `FᵀF = H B Hᵀ`. `source` is the module behind `observe`."""
    predicted = observe(x)
    if covariance.control_size(x.shape[-1]) <= predicted.shape[-1]:
        return apply_tangent(observe, x, form_root_rows(covariance, x), source)
    columns = torch.arange(predicted.shape[-1], device=x.device)
    return predicted, _factor_columns(observe, x, covariance, predicted, columns, source).movedim(0, -1)


def _factor_columns(
    observe: Operator, x: Tensor, covariance: Covariance, predicted: Tensor, columns: Tensor, source: object
) -> Tensor:
    """`Uᵀ Hᵀ` `(columns, ..., k)` for some of the observations, where `B = U Uᵀ`."""
    axes = predicted.new_zeros(len(columns), predicted.shape[-1]).scatter_(-1, columns[:, None], 1)
    axes = axes.view(len(columns), *(1,) * (predicted.ndim - 1), -1).expand(-1, *predicted.shape)
    with torch.set_grad_enabled(torch.is_grad_enabled() and is_tracked(predicted)):
        rows = apply_adjoint(observe, x.expand(*predicted.shape[:-1], -1), axes, source)
    return covariance.sqrt_adjoint(rows)


@torch.no_grad()
def compute_observed_variance(
    observe: Operator, x: Tensor, covariance: Covariance, limit: Tensor, source: object = None
) -> Tensor:
    """The diagonal `(..., p)` of `H B Hᵀ`, with H the Jacobian of `observe` at `x`, to be compared with a `limit`.

    Each entry costs a product with B's root. Where there are many, all are first estimated by draws from B, and only
    those are computed that may lie on either side of their limit. So the comparison comes out the same at any size.
    """
    if dispatch.takes_fast_path("tangent", is_builtin(source, Identity, Subsample)):
        return observe(compute_variances(covariance, x).expand_as(x))
    predicted, controls = observe(x), covariance.control_size(x.shape[-1])
    count, chunk = predicted.shape[-1], max(1, _CHUNK_VALUES // x.numel())
    if dispatch.choose_background_check(min(controls, count)) == "screened":
        variance, doubtful = _estimate_by_draws(observe, x, covariance, limit, source, chunk)
    elif controls <= min(count, chunk):
        return factor_observed_covariance(observe, x, covariance, source)[1].square().sum(-2)
    else:
        variance, doubtful = torch.zeros_like(predicted), torch.arange(count, device=x.device)
    for columns in doubtful.split(chunk) if len(doubtful) else ():
        rows = _factor_columns(observe, x, covariance, predicted, columns, source)
        variance[..., columns] = rows.square().sum(-1).movedim(0, -1)
    return variance


def _estimate_by_draws(
    observe: Operator, x: Tensor, covariance: Covariance, limit: Tensor, source: object, chunk: int
) -> tuple[Tensor, Tensor]:
    """An estimate of the diagonal of `H B Hᵀ`, and the observations for which it is too near their `limit` to tell.

    It draws until those observations are fewer than the draws. It leaves the method's generator alone.
    """
    generator, controls = torch.Generator().manual_seed(0), covariance.control_size(x.shape[-1])
    squares, draws, size = x.new_zeros(()), 0, min(chunk, _FIRST_DRAWS)
    while True:
        noise = draw(generator, x, (size,), *(1,) * (x.ndim - 1), controls)
        images = apply_tangent(observe, x, covariance.sqrt(noise).movedim(0, -2), source)[1]
        squares, draws = squares + images.square().sum(-2), draws + size
        if draws >= _FIRST_DRAWS:
            lowest, highest = (squares / _chi_square_quantile(draws, z) for z in (_CONFIDENCE, -_CONFIDENCE))
            near = (lowest < limit) & (limit <= highest)
            doubtful = near.reshape(-1, near.shape[-1]).any(0).nonzero()[:, 0]
            if len(doubtful) <= draws:
                return squares / draws, doubtful


def _chi_square_quantile(degrees: int, z: float) -> float:
    """The quantile that matches the standard normal's `z`, by the formula of Wilson and Hilferty."""
    variance = 2 / (9 * degrees)
    return degrees * (1 - variance + z * variance**0.5) ** 3
