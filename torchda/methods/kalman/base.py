"""What the filters of a Gaussian belief share."""

from typing import Any

import torch
from torch import Tensor

from torchda.beliefs import Gaussian
from torchda.covariance.explicit import Dense, unchecked
from torchda.methods.base import Method
from torchda.methods.recorder import Deferred
from torchda.numerics import linalg
from torchda.numerics.linearize import tangent
from torchda.numerics.settings import Setting, like
from torchda.observations.observation import Observation
from torchda.system import System


class GaussianFilter(Method):
    belief_type = Gaussian
    inflation: Tensor | None

    def __init__(self, system: System, *, inflation: Setting | None = None) -> None:
        super().__init__(system)
        self._set("inflation", inflation, "positive")

    def _factor(self, obs: Observation, diagnostics: dict[str, Any]) -> Tensor | None:
        """This cycle's inflation `(..., 1, 1)`, if any."""
        if self.inflation is None:
            return None
        diagnostics["inflation"] = factor = obs._where_observed(like(self.inflation, obs.y), 1.0, 0)
        return like(factor, factor, 2)


def linearised(obs: Observation, mean: Tensor, directions: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The whitened Hᵀ `(..., n, p)`, or its product with `directions`, and the whitened innovation."""
    predicted, images = tangent(obs.predict, mean, directions, obs._source)
    return obs._whiten_rows(images), obs.whiten(obs.y - predicted)


def joseph_update(
    belief: Any, P: Tensor, Ht: Tensor, d: Tensor, obs: Observation, diagnostics: dict[str, Any]
) -> Gaussian:
    """The Kalman analysis in Joseph's form, which stays a covariance under rounding."""
    cross = P @ Ht
    factor = linalg.cholesky(linalg.plus_identity(Ht.mT @ cross))
    whitening = linalg.solve_lower(factor, linalg.eye(d.shape[-1], d))
    gain = cross @ whitening.mT @ whitening
    kept = linalg.eye(P.shape[-1], P) - gain @ Ht.mT
    P = linalg.symmetric(kept @ P @ kept.mT + gain @ gain.mT)
    d = d.unsqueeze(-1)
    diagnostics["log_likelihood"] = Deferred(
        _log_likelihood, (whitening, d, obs._log_constant.expand(d.shape[:-2]))
    )
    mean = belief.mean + (gain @ d).squeeze(-1)
    return belief.replace(_mean=mean, covariance=unchecked(Dense, P), diagnostics=diagnostics)


def _log_likelihood(whitening: Tensor, d: Tensor, constant: Tensor) -> Tensor:
    return constant + linalg.log_diagonal(whitening) - torch.square(whitening @ d).sum((-2, -1)) / 2
