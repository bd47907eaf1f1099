"""The final scores of a run, as `metrics.json` holds them."""

import math
from typing import Any

import torch
from torch import Tensor

from torchda import InputError
from torchda.app._record import Record

FORMAT_VERSION = 1
SCORES = (
    "rmse_analysis",
    "rmse_forecast",
    "rmse_smoothed",
    "spread_analysis",
    "spread_forecast",
    "crps_analysis",
)

# A repeat has lost the truth if, over some stretch of analyses, its error is both a large share of the
# climatological one and far above its own spread. Without a spread, only the share can tell.
_STRETCH = 50
_LOST_SHARE = 0.25
_LOST_SHARE_WITHOUT_SPREAD = 0.75
_LOST_SPREADS = 3.0


def summarize(record: Record) -> dict[str, Any]:
    """Means over the scored cycles and then over all repeats. What is not finite or not defined is None."""
    scored = record.scored
    if not scored.any():
        raise InputError(f"no analysis falls after burn_in={record.burn_in}: lower burn_in or raise cycles")
    curves = {name.replace("/", "_"): curve[:, scored] for name, curve in record.curves.items()}
    error = curves["rmse_analysis"]
    blown_up = record.blown_up | ~error.isfinite().all(-1)
    lost = lost_the_truth(error, curves.get("spread_analysis"), record.climatology) & ~blown_up
    diverged = blown_up | lost

    metrics: dict[str, Any] = {"format_version": FORMAT_VERSION}
    for name in SCORES:
        means = curves[name].mean(-1) if name in curves else torch.full((record.repeats,), math.nan)
        metrics[name] = finite(means.mean())
        metrics[f"{name}_stderr"] = finite(means.std() / len(means) ** 0.5) if len(means) > 1 else None
    return metrics | {
        "rmse_analysis_per_repeat": [finite(value) for value in error.mean(-1)],
        "rmse_analysis_without_diverged": finite(error[~diverged].mean()),
        "diverged": int(diverged.sum()),
        "blown_up": int(blown_up.sum()),
        "lost": int(lost.sum()),
        "diagnostics": {name: finite(curve.mean()) for name, curve in curves.items() if name not in SCORES},
        "repeats": record.repeats,
        "cycles": record.cycles,
        "burn_in": record.burn_in,
        "seconds_per_cycle": record.seconds / record.cycles,
    }


def compare(
    metrics: dict[str, Any], listed: float | None, rerun: float | None = None, rule: str = "match"
) -> dict[str, Any]:
    """Set the RMSE beside a published one.

    It matches when it is at most 5% above the larger reference. More than 15% below both, it is too good
    to trust. With the rule `beat` it must be lower, and with `beside` the two are only shown together.
    """
    references = [value for value in (listed, rerun) if value is not None]
    score = metrics["rmse_analysis"]
    if rule == "beside":
        verdict = "not compared"
    elif rule == "beat":
        verdict = "beaten" if score is not None and score < min(references) else "miss"
    elif score is None or score > 1.05 * max(references):
        verdict = "miss"
    else:
        verdict = "suspiciously low" if score < 0.85 * min(references) else "match"
    return {"listed": listed, "rerun": rerun, "verdict": verdict}


def lost_the_truth(error: Tensor, spread: Tensor | None, climatology: float) -> Tensor:
    def stretches(curve: Tensor) -> Tensor:
        return curve.unfold(-1, min(_STRETCH, curve.shape[-1]), 1).mean(-1)

    error = stretches(error)
    if spread is None:
        return (error > _LOST_SHARE_WITHOUT_SPREAD * climatology).any(-1)
    return ((error > _LOST_SHARE * climatology) & (error > _LOST_SPREADS * stretches(spread))).any(-1)


def finite(value: Tensor) -> float | None:
    return float(value) if value.isfinite() else None
