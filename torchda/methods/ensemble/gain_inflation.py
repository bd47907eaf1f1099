"""Inflation by a static covariance that enters the gain and not the members."""

import functools

from torch import Tensor, nn

from torchda.covariance.base import Covariance, form_root_rows, require_covariance, require_size
from torchda.errors import InputError
from torchda.methods.ensemble.inflation import Inflation
from torchda.methods.ensemble.observed import ObservedEnsemble, copy_prior
from torchda.numerics.linalg import concatenate, map_rows


class GainInflation(Inflation):
    r"""Adds a `covariance` C to the ensemble's P in the gain, for `EnKF`, `DEnKF`, `EnSRF` and `EAKF`.

    .. math:: K = (P + C) H^T (H (P + C) H^T + R)^{-1}

    Unlike `Additive` it draws nothing, so the gain has full rank with any number of members, and they are not
    widened. C is added after all other inflation, is localized with P, and counts in the likelihood.
    `Diagonal(variance=0.05)` gives :math:`P + 0.05 I`.

    It costs as much as one more member for each column of C's root, which is n unless C is `LowRank`. A nonlinear
    H is replaced by its central differences along those columns, about the ensemble's mean.
    """

    def __init__(self, covariance: Covariance) -> None:
        super().__init__()
        self.covariance = require_covariance("covariance", covariance)

    def before(self, prior: ObservedEnsemble) -> ObservedEnsemble:
        require_size(self.covariance, "GainInflation's covariance", prior.mean.shape[-1])
        root, earlier = form_root_rows(self.covariance, prior.mean), prior.static_root
        return copy_prior(prior, static_root=root if earlier is None else stack_rows(earlier, root))

    def check_method(self, method: nn.Module) -> None:
        if update_static_root.dispatch(type(method)) is update_static_root.dispatch(object):
            raise InputError(
                f"GainInflation does not work in {type(method).__name__}: "
                "use Additive, or the filter EnKF, DEnKF, EnSRF or EAKF on its own"
            )


@functools.singledispatch
def update_static_root(filter: nn.Module, prior: ObservedEnsemble) -> Tensor:
    """The rows of C's root after the map that the filter applies to the anomalies. A filter with a gain registers."""
    raise NotImplementedError


def append_static_rows(prior: ObservedEnsemble) -> ObservedEnsemble:
    """The N anomalies, then rows for any `GainInflation`. All their squares over `N - 1` sum to P + C."""
    root, obs = prior.static_root, prior.obs
    if root is None:
        return prior
    above, below = (map_rows(obs.predict, prior.mean + step) for step in (root, -root))
    views = {
        name: (stack_rows(S, map_rows(scale, (above - below) / 2)), d)
        for name, (S, d), scale in (
            ("whitened", prior.whitened, obs.whiten),
            ("standardised", prior.standardised, obs.standardise),
        )
    }
    anomalies = stack_rows(prior.anomalies, root * (prior.anomalies.shape[-2] - 1) ** 0.5)
    return copy_prior(prior, (), anomalies=anomalies, static_root=None, **views)


def stack_rows(top: Tensor, bottom: Tensor) -> Tensor:
    """Join two sets of rows `(..., k, n)`, broadcasting their batches."""
    return concatenate([top, bottom], -2)
