"""Filters that transform the whole ensemble at once."""

import torch
from torch import Tensor

from torchda.methods.ensemble.base import EnsembleFilter
from torchda.methods.ensemble.inflation import Inflation, Inflations, record_inflation
from torchda.methods.ensemble.observed import ObservedEnsemble
from torchda.numerics import linalg
from torchda.numerics.autodiff.derivatives import refuse_second_derivative
from torchda.numerics.ensemble.transform import compute_ensemble_transform, transform_matrix
from torchda.runtime.devices import is_on_host, read_values
from torchda.settings import check_constant
from torchda.system import System
from torchda.torch_internals import is_tracked

_NEWTON_STEPS = 60


class ETKF(EnsembleFilter):
    r"""Ensemble transform Kalman filter (Bishop et al. 2001), with the symmetric square root.

    .. math:: w = (I + S S^T)^{-1} S d, \quad \bar x^a = \bar x + X^T w / \sqrt{N - 1}, \quad
        X^a = (I + S S^T)^{-1/2} X

    :math:`S` and :math:`d` are as in `ObservedEnsemble`. The arguments are those of `EnsembleFilter`.
    """

    drops_gaps = True

    def __init__(
        self,
        system: System,
        *,
        inflation: Inflations = None,
        rotate: bool = False,
        likelihood: bool | str = True,
    ) -> None:
        super().__init__(system, inflation=inflation, rotate=rotate, likelihood=likelihood)

    def update(self, prior: ObservedEnsemble) -> Tensor:
        return prior.mean + transform_matrix(*prior.whitened) @ prior.anomalies


class EnKFN(ETKF):
    """The finite-size filter EnKF-N (Bocquet et al. 2015): an ETKF that finds its own inflation."""

    def __init__(
        self,
        system: System,
        *,
        inflation: Inflations = None,
        rotate: bool = False,
        likelihood: bool | str = True,
    ) -> None:
        super().__init__(system, inflation=inflation, rotate=rotate, likelihood=likelihood)
        self.inflation.append(FiniteSize())


class FiniteSize(Inflation):
    r"""The inflation that makes up for sampling error, as in the EnKF-N.

    The covariance factor :math:`t` minimises the dual cost

    .. math:: d^T (I + t S^T S)^{-1} d / (N - 1) + \epsilon / t + c \log t.

    Args:
        confidence: Multiplies :math:`\epsilon` and :math:`c`. Above one it trusts the ensemble's covariance more, and
            so inflates less, which suits weak nonlinearity.
    """

    only_scales = True

    def __init__(self, confidence: float = 1.0) -> None:
        super().__init__()
        self.confidence = check_constant("confidence", confidence, "positive")

    def before(self, prior: ObservedEnsemble) -> ObservedEnsemble:
        S, d = prior.whitened
        size = S.shape[-2]
        with torch.no_grad():
            # Not from S Sᵀ, whose small eigenvalues are lost beside a precise observation's.
            _, singular, right = linalg.svd(S)
            eigenvalues, projections = singular.square(), singular * linalg.apply(right, d)
            epsilon, c = compute_hyperprior(self, size, 1 - (eigenvalues / (1 + eigenvalues)).sum(-1) / size)
            t, curvature = _minimise_dual_cost(eigenvalues, projections.square() / (size - 1), epsilon, c)
        if is_tracked(S) or is_tracked(d):
            # A Newton step from the minimum moves nothing, and has the minimum's gradient.
            epsilon, c = compute_hyperprior(self, size, compute_kept_variance(S))
            weights = compute_ensemble_transform(S * t.sqrt()[..., None, None], d)[1]
            slope = c - epsilon / t - weights.square().sum(-1) / (size - 1)
            t = refuse_second_derivative(
                t * torch.exp((slope.detach() - slope) / curvature), "the EnKF-N's inflation"
            )
        factor = t.sqrt()
        record_inflation(prior, factor)
        return prior.with_anomalies(prior.anomalies * factor[..., None, None])


def compute_hyperprior(part: FiniteSize, size: int, kept: Tensor) -> tuple[Tensor, Tensor]:
    """ε and c, moved towards no inflation as the fraction of variance `kept` by the analysis nears one."""
    epsilon, c = (size + 1) / size, size / (size - 1)
    correction = (epsilon / c) ** (kept / 2)
    return part.confidence * epsilon / correction, part.confidence * c * correction


def compute_kept_variance(S: Tensor) -> Tensor:
    """The mean eigenvalue of (I + S Sᵀ)⁻¹: the fraction of the ensemble's variance that an analysis keeps."""
    return transform_matrix(S, torch.zeros_like(S[..., 0, :])).square().sum(-1).mean(-1)


def _minimise_dual_cost(
    eigenvalues: Tensor, squared_projections: Tensor, epsilon: Tensor, c: Tensor
) -> tuple[Tensor, Tensor]:
    """The factor t `(...)` at the dual cost's minimum nearest to one, and the curvature there, by Newton in log t."""
    t, tolerance = torch.ones_like(c), torch.finfo(c.dtype).eps ** 0.6
    for _ in range(_NEWTON_STEPS):
        scaled = t.unsqueeze(-1) * eigenvalues
        terms = t.unsqueeze(-1) * squared_projections / (1 + scaled).square()
        slope = c - epsilon / t - terms.sum(-1)
        curvature = epsilon / t - (terms * (1 - scaled) / (1 + scaled)).sum(-1)
        step = (slope / curvature.clamp(min=1e-3)).clamp(-0.5, 0.5)
        t = t * torch.exp(-step)
        if is_on_host(step) and not (abs(read_values(step)) > tolerance).any():
            break
    return t, curvature
