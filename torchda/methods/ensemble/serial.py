"""Square-root filters that take in one observation at a time."""

from functools import partial

import torch
from torch import Tensor

from torchda.localization.geometry import stand_ins
from torchda.localization.weights import Weights, sparse_weights
from torchda.methods.ensemble.base import EnsembleFilter
from torchda.methods.ensemble.gain_inflation import moved_root, widened
from torchda.methods.ensemble.observed import ObservedEnsemble
from torchda.methods.local_weights import Tailored, adapted
from torchda.numerics.linalg import concatenated
from torchda.numerics.serial import Reach, serial_update
from torchda.runtime.cache import cached


class EnSRF(EnsembleFilter):
    r"""Serial ensemble square-root filter (Whitaker and Hamill 2002).

    For each observation in turn, with its forecast variance :math:`s` and error variance :math:`r`:

    .. math:: \bar x \leftarrow \bar x + K d, \quad X \leftarrow X - \frac{K H X}{1 + \sqrt{r / (s + r)}}, \quad
        K = \rho \circ P H^T / (s + r)

    The later observations' predicted values are updated with the state, so the operator is called once.
    Correlated errors are decorrelated first, which leaves them no location: with a `radius` they are refused.
    The arguments are those of `EnsembleFilter`.
    """

    cannot_localize = ("correlated",)
    drops_gaps = True
    taper_options = ("by_variable", "by_kind", "off", "adaptive", "serial")

    def update(self, prior: ObservedEnsemble) -> Tensor:
        shift, anomalies = _in_turn(self, prior)
        return prior.mean + shift + anomalies[..., : prior.anomalies.shape[-2], :]


class EAKF(EnSRF):
    r"""Serial ensemble adjustment Kalman filter (Anderson 2003).

    It shifts and contracts each observation's predicted values to their posterior, and regresses those
    increments on the state:

    .. math:: \Delta x_i = \rho \circ \frac{\mathrm{cov}(x, y)}{s}
        \left( \frac{s d}{s + r} + \left( \sqrt{\frac{r}{s + r}} - 1 \right) (y_i - \bar y) \right)

    That is algebraically the update of `EnSRF`, and the two share their code.
    """


@moved_root.register(EnSRF)
def _moved_root(filter: EnSRF, prior: ObservedEnsemble) -> Tensor:
    members = prior.anomalies.shape[-2]
    return _in_turn(filter, prior)[1][..., members:, :] * (members - 1) ** -0.5


def _in_turn(filter: EnSRF, prior: ObservedEnsemble) -> tuple[Tensor, Tensor]:
    """The change of the mean, and the `widened` anomalies of the analysis."""
    wide, (members, size) = widened(prior), prior.anomalies.shape[-2:]
    (S, d), X = wide.whitened, wide.anomalies
    # The update divides by the number of rows, of which a GainInflation adds some.
    stretch = ((X.shape[-2] - 1) / (members - 1)) ** 0.5
    X = X if wide is prior else X * stretch
    # One row for each variable and each observation: its anomalies, then the change of its mean.
    observed = torch.cat([S * (S.shape[-2] - 1) ** 0.5, -d.unsqueeze(-2)], dim=-2)
    rows = torch.cat([torch.nn.functional.pad(X, (0, 0, 0, 1)), observed.expand(*X.shape[:-2], -1, -1)], -1)
    rows = serial_update(rows.mT.contiguous(), size, reach_of(filter, prior))[..., :size, :].mT
    return rows[..., -1:, :], rows[..., :-1, :] if wide is prior else rows[..., :-1, :] / stretch


def reach_of(filter: EnsembleFilter, prior: ObservedEnsemble) -> Reach | None:
    """The variables and later observations that each observation updates, with their weights; None for all."""
    localization = filter.localization
    if localization is None:
        return None
    geometry, where, x = localization.geometry, prior.obs.locations, prior.mean

    def weigh() -> Weights:
        rows = torch.cat([stand_ins(geometry).squeeze(-1), where])
        pairs = None
        if isinstance(localization, Tailored):
            pairs = partial(localization.pairs, geometry, len(where), serial=True)
        return sparse_weights(localization, where, rows, x, width=1, pairs=pairs)

    if isinstance(localization, Tailored) and localization.taper.adaptive:
        rows = concatenated([prior.members, prior.predicted], -1)
        return Reach.of(adapted(weigh(), localization.taper, rows, prior.predicted, flipped=True))
    key = "serial", x.dtype, x.device
    return cached(localization, key, lambda: Reach.of(weigh()), depends_on=[localization, where])
