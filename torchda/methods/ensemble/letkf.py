"""The local ensemble transform Kalman filter."""

from torch import Tensor

from torchda.localization.letkf import local_transform
from torchda.methods.ensemble.base import EnsembleFilter
from torchda.methods.ensemble.observed import ObservedEnsemble
from torchda.numerics.ensemble.transform import transform_matrix


class LETKF(EnsembleFilter):
    """Local ensemble transform Kalman filter (Hunt et al. 2007).

    Each variable gets its own `ETKF` analysis, in which an observation's inverse error variance is multiplied
    by the taper. Correlated errors are restricted to the observations in its support, at the price of a
    factorisation per variable. Without a `radius` it is the ETKF. The arguments are those of `EnsembleFilter`.

    The equations stand beside `local_transform`, in `torchda/localization/letkf.py`.
    """

    drops_gaps = True
    taper_options = ("by_variable", "by_kind", "off", "nearest", "adaptive")

    def update(self, prior: ObservedEnsemble) -> Tensor:
        if self.localization is None:
            return prior.mean + transform_matrix(*prior.whitened) @ prior.anomalies
        # The observed anomalies (..., N, p) and the innovation (..., p), in units of the errors' std.
        S, d = prior.standardised
        taper = prior.local_weights(per_site=True)
        increments = local_transform(prior.anomalies, S, d, taper, prior.obs.errors.correlation)
        return increments + prior.mean if increments.requires_grad else increments.add_(prior.mean)
