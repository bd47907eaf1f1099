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

    The equations are in `compute_textbook_letkf`, in `torchda/localization/letkf.py`. By default `transform_by_tiles`
    runs instead, which gives the same result faster.
    """

    drops_gaps = True
    taper_options = ("by_variable", "by_kind", "off", "nearest", "adaptive")

    def update(self, prior: ObservedEnsemble) -> Tensor:
        if self.localization is None:
            return prior.mean + transform_matrix(*prior.whitened) @ prior.anomalies
        # S (..., N, p) is the observed anomalies over the errors' std and √(N − 1), and d (..., p) is the innovation
        # over the errors' std.
        S, d = prior.standardised
        taper = prior.local_weights(per_site=True)
        centred = local_transform(prior.anomalies, S, d, taper, prior.obs.errors.correlation)
        # Those are the analysis members less the forecast mean.
        return centred + prior.mean if centred.requires_grad else centred.add_(prior.mean)
