"""What training and tuning minimise."""

import torch
from torch import Tensor

from torchda.diagnostics.scores import crps, energy_score, rmse
from torchda.errors import InputError
from torchda.estimates import map_states
from torchda.result import Result
from torchda.settings import check_choice

LOSSES = ("mse", "rmse", "crps", "energy", "likelihood")
NEEDS_MEMBERS = ("crps", "energy")


def loss(name: str, result: Result, truth: Tensor | None = None) -> Tensor:
    """A loss of the analyses at each time, `(..., T)`. Use only the times in `result.analysed`.

    The masked cells of the result's geometry are left out.

    Args:
        name: `mse`, `rmse`, `crps` or `energy`, which need the truth; or `likelihood`, the innovations' negative
            log-likelihood per variable, which does not.
        result: For the `crps` of an ensemble and for `energy`, from a run with `keep_members=True`.
        truth: `(..., T, n)`. If the state is longer, as with an `AugmentedSystem`, its start is compared.
    """
    analysis = result.analysis
    if check_choice("loss", name, LOSSES) == "likelihood":
        if "log_likelihood" not in result.diagnostics:
            raise InputError(
                "this method gives no likelihood: use a Kalman, ensemble or particle filter, or another loss"
            )
        return -result.diagnostics["log_likelihood"] / _select_unmasked(result, analysis.mean).shape[-1]
    if truth is None:
        raise InputError(f"the loss {name} needs the truth: give it, or use the likelihood")
    size = truth.shape[-1]
    if size > analysis.mean.shape[-1]:
        raise InputError(
            f"truth has {size} variables and the state {analysis.mean.shape[-1]}: make them agree"
        )
    analysis = map_states(analysis, lambda x: _select_unmasked(result, x[..., :size]))
    truth = _select_unmasked(result, truth)
    if name == "crps":
        return crps(analysis, truth)
    if name == "energy":
        if analysis.members is None or analysis.log_weights is not None:
            raise InputError(
                "the energy score needs an ensemble's members: run with keep_members=True, or use mse"
            )
        return energy_score(analysis.members, truth)
    return rmse(analysis.mean, truth) if name == "rmse" else torch.square(analysis.mean - truth).mean(-1)


def _select_unmasked(result: Result, x: Tensor) -> Tensor:
    """The unmasked entries of `x` `(..., n)`, which holds states or their first entries."""
    wet = None if result.geometry is None else result.geometry.wet
    return x if wet is None else x.index_select(-1, wet[: x.shape[-1]].nonzero()[:, 0].to(x.device))
