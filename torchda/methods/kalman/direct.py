"""The mean of optimal interpolation, for where its covariance would cost more than all else."""

import torch

from torchda.beliefs import State
from torchda.covariance.base import Covariance, require_covariance, require_size
from torchda.methods.base import Method
from torchda.numerics import linalg
from torchda.numerics.autodiff.linearize import apply_adjoint
from torchda.observations.observation import Observation, whiten_rows
from torchda.system import System, require_errors


class DirectAnalysis(Method[State]):
    r"""The analysis from a static B by one solve in the space of the observations, with no uncertainty.

    .. math:: x^a = x^f + B H^T (H B H^T + R)^{-1} (y - H(x^f))

    It applies B once for each observation and forms no `n × n` matrix, so it suits few observations of a large
    state, as the `first_guess` of a network that is being trained.

    Args:
        system: The model and the observations.
        background: B.
    """

    belief_type = State

    def __init__(self, system: System, background: Covariance) -> None:
        super().__init__(system)
        require_errors(system, type(self).__name__)
        self.background = require_covariance("background", background)

    def analysis_step(self, belief: State, obs: Observation) -> State:
        x, count = belief.mean, obs.y.shape[-1]
        require_size(self.background, "background", x.shape[-1])
        axes = linalg.eye(count, x).reshape(count, *(1,) * (x.ndim - 1), count)
        H = apply_adjoint(obs.predict, x, axes.expand(count, *x.shape[:-1], count), obs.source)
        H, BHt = (whiten_rows(obs, rows.movedim(0, -1)) for rows in (H, self.background(H)))
        weights = torch.cholesky_solve(
            obs.whiten(obs.y - obs.predict(x)).unsqueeze(-1),
            linalg.cholesky(linalg.plus_identity(H.mT @ BHt)),
        )
        return belief.replace(mean=x + (BHt @ weights).squeeze(-1), std=None)
