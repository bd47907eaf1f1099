"""Square-root filters that take in one observation at a time."""

from functools import partial

import torch
from torch import Tensor

from torchda.localization.geometry import pad_coordinates
from torchda.localization.weights import Weights, compute_sparse_weights
from torchda.methods.ensemble.base import EnsembleFilter
from torchda.methods.ensemble.gain_inflation import append_static_rows, update_static_root
from torchda.methods.ensemble.observed import ObservedEnsemble
from torchda.methods.shared.taper_weights import LocalizationWithOptions, apply_adaptive_taper
from torchda.numerics.ensemble.serial import SerialSupport, update_serially
from torchda.numerics.linalg import concatenate
from torchda.runtime.cache import compute_cached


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
        shift, anomalies = _update_serially(self, prior)
        return prior.mean + shift + anomalies[..., : prior.anomalies.shape[-2], :]


class EAKF(EnSRF):
    r"""Serial ensemble adjustment Kalman filter (Anderson 2003).

    It shifts and contracts each observation's predicted values to their posterior, and regresses those
    increments on the state:

    .. math:: \Delta x_i = \rho \circ \frac{\mathrm{cov}(x, y)}{s}
        \left( \frac{s d}{s + r} + \left( \sqrt{\frac{r}{s + r}} - 1 \right) (y_i - \bar y) \right)

    That is algebraically the update of `EnSRF`, and the two share their code.
    """


@update_static_root.register(EnSRF)
def _update_static_root(filter: EnSRF, prior: ObservedEnsemble) -> Tensor:
    members = prior.anomalies.shape[-2]
    return _update_serially(filter, prior)[1][..., members:, :] * (members - 1) ** -0.5


def _update_serially(filter: EnSRF, prior: ObservedEnsemble) -> tuple[Tensor, Tensor]:
    """The change of the mean `(..., 1, n)`, and the analysis anomalies followed by the rows of any `GainInflation`."""
    wide, (members, size) = append_static_rows(prior), prior.anomalies.shape[-2:]
    (S, d), X = wide.whitened, wide.anomalies
    # The update divides by the number of rows, of which a GainInflation adds some.
    stretch = ((X.shape[-2] - 1) / (members - 1)) ** 0.5
    X = X if wide is prior else X * stretch
    # One row for each variable and each observation: its anomalies, then the change of its mean.
    observed = torch.cat([S * (S.shape[-2] - 1) ** 0.5, -d.unsqueeze(-2)], dim=-2)
    rows = torch.cat([torch.nn.functional.pad(X, (0, 0, 0, 1)), observed.expand(*X.shape[:-2], -1, -1)], -1)
    rows = update_serially(rows.mT.contiguous(), size, find_serial_support(filter, prior))[..., :size, :].mT
    return rows[..., -1:, :], rows[..., :-1, :] if wide is prior else rows[..., :-1, :] / stretch


def find_serial_support(filter: EnsembleFilter, prior: ObservedEnsemble) -> SerialSupport | None:
    """The variables and later observations that each observation updates, with their weights; None for all."""
    localization = filter.localization
    if localization is None:
        return None
    geometry, where, x = localization.geometry, prior.obs.locations, prior.mean

    def weigh() -> Weights:
        rows = torch.cat([pad_coordinates(geometry).squeeze(-1), where])
        pairs = None
        if isinstance(localization, LocalizationWithOptions):
            pairs = partial(localization.pairs, geometry, len(where), serial=True)
        return compute_sparse_weights(localization, where, rows, x, width=1, pairs=pairs)

    if isinstance(localization, LocalizationWithOptions) and localization.taper.adaptive:
        rows = concatenate([prior.members, prior.predicted], -1)
        return SerialSupport.of(
            apply_adaptive_taper(weigh(), localization.taper, rows, prior.predicted, flipped=True)
        )
    key = "serial", x.dtype, x.device
    return compute_cached(
        localization, key, lambda: SerialSupport.of(weigh()), depends_on=[localization, where]
    )
