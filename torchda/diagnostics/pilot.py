"""A method's settings from observations alone."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchda.diagnostics.observed import departures
from torchda.errors import InputError, suppress_run_warnings
from torchda.methods.base import Method
from torchda.settings import as_float, check_integer

_TRIALS_PER_SETTING = 5
_SHRINK = 0.4


@torch.no_grad()
def fit_settings(
    build: Callable[..., Method[Any]],
    prior: Any,
    y: Tensor,
    ranges: Mapping[str, tuple[float, float]],
    *,
    rounds: int = 3,
    together: int | None = None,
) -> dict[str, float]:
    """The settings whose forecasts fit the next observations best. It needs no truth.

    Each round runs five trials for each setting as one batch. The first spreads them over the logarithms of the
    ranges, and each later one over a smaller box about the best so far.

    Args:
        build: Makes the method from one tensor for each setting, by name. Their first axis is the trials', and
            they broadcast against the experiments.
        prior: The belief at the first time.
        y: `(..., T, p)`. Experiments are pooled, and the first fifth of the times is left out as spin-up.
        ranges: The least and the greatest value of each setting, both positive.
        rounds: Each narrows the box to two fifths.
        together: The most trials in one batch, to save memory.
    """
    y = as_float("y", y)
    if not ranges or not all(
        len(pair) == 2 and 0 < pair[0] <= pair[1] < math.inf for pair in ranges.values()
    ):
        raise InputError(f"ranges={ranges} is not valid: give positive ends, as in {{'radius': (1, 20)}}")
    if y.ndim < 2 or y[..., y.shape[-2] // 5 :, :].isnan().all():
        raise InputError("y has no observations after its first fifth: give a longer series, (..., T, p)")
    low, high = torch.tensor(list(ranges.values()), dtype=torch.float64, device="cpu").log().unbind(-1)
    count = _TRIALS_PER_SETTING * len(ranges)
    together = count if together is None else check_integer("together", together)
    axes = max(y.ndim - 2, len(prior.batch_shape) if hasattr(prior, "batch_shape") else prior.ndim - 1)

    def misfits(trials: Tensor) -> Tensor:
        columns = trials.exp().mT.reshape(len(ranges), -1, *(1,) * axes).to(y.device)
        return _compute_misfits(build(**dict(zip(ranges, columns, strict=True))), prior, y).cpu()

    design = torch.quasirandom.SobolEngine(len(ranges), scramble=True, seed=0)
    best, least, width = (low + high) / 2, math.inf, high - low
    for _ in range(check_integer("rounds", rounds)):
        # By their ranks, the trials cover each setting's own range evenly.
        fractions = (design.draw(count).argsort(0).argsort(0).cpu() + 0.5) / count
        trials = (best - width / 2).clamp(low, high - width) + width * fractions
        misfit, index = torch.cat([misfits(some) for some in trials.split(together)]).min(0)
        if misfit < least:
            best, least = trials[index], float(misfit)
        width = width * _SHRINK if least < math.inf else width
    if least == math.inf:
        raise InputError(
            f"the method blew up with every {' and '.join(ranges)} tried: check the model and prior"
        )
    return dict(zip(ranges, best.exp().tolist(), strict=True))


def _compute_misfits(method: Method[Any], prior: Any, y: Tensor) -> Tensor:
    """For each trial, the squared departures from its forecasts. One that blew up gets infinity."""
    with suppress_run_warnings():
        result = method(prior, y)
    squares = departures(method.system, result.forecast.mean, y).square()[..., y.shape[-2] // 5 :, :]
    # In logarithms, the units of each observed quantity drop out.
    totals = squares.nansum(-2).masked_fill(result.diverged.unsqueeze(-1), math.inf)
    totals = totals.reshape(len(totals), -1, totals.shape[-1]).sum(1).double()
    return totals.clamp(min=torch.finfo(y.dtype).tiny).log().sum(-1).nan_to_num(math.inf, math.inf)
