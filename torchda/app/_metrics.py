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


def summarize(record: Record) -> dict[str, Any]:
    """Means over the scored cycles and then over all repeats. What is not finite or not defined is None."""
    if not record.scored:
        raise InputError(f"no analysis falls after burn_in={record.burn_in}: lower burn_in or raise cycles")
    blown_up, lost = record.blown_up, record.lost
    means = {
        name.replace("/", "_"): record.means(name).masked_fill(blown_up, math.nan) for name in record.totals
    }
    unknown = torch.full((record.repeats,), math.nan)

    metrics: dict[str, Any] = {"format_version": FORMAT_VERSION}
    for name in SCORES:
        metrics[name], metrics[f"{name}_stderr"] = (
            finite(means.get(name, unknown).mean()),
            finite(stderr(means.get(name, unknown))),
        )
    error, apart = (
        means.get("rmse_analysis", unknown),
        ("observations", "withheld", "truth", "signal", "square"),
    )
    checked = (
        {"background check": round(float(record.bins["rejected"][0].sum()) / record.repeats)}
        if "rejected" in means
        else {}
    )
    return metrics | {
        "rmse_analysis_pooled": finite(means.get("square_analysis", unknown).mean().sqrt()),
        "rmse_analysis_per_repeat": [finite(value) for value in error],
        "rmse_analysis_without_diverged": finite(error[~(blown_up | lost)].mean()),
        "diverged": int((blown_up | lost).sum()),
        "blown_up": int(blown_up.sum()),
        "lost": int(lost.sum()),
        "diagnostics": {
            name: finite(values.mean())
            for name, values in means.items()
            if name not in SCORES and not name.startswith(apart)
        },
        "observations": _observation_scores(record, {name: values.mean() for name, values in means.items()}),
        "rejected": checked,
        "repeats": record.repeats,
        "cycles": record.cycles,
        "burn_in": record.burn_in,
        "seconds_per_cycle": record.seconds / record.cycles,
    }


def _observation_scores(record: Record, means: dict[str, Tensor]) -> dict[str, Any]:
    scores = {
        name: means[f"observations_{name}"]
        for name in ("o_minus_b_mean", "o_minus_a_mean", "chi2", "desroziers_r", "desroziers_hbh")
    }
    scores |= {
        f"{name}_rms": means[f"observations_{name}_square"].sqrt() for name in ("o_minus_b", "o_minus_a")
    }
    scores |= {
        f"{name}_rmse": means[f"{name}_square"].sqrt()
        for name in ("withheld", "truth")
        if f"{name}_square" in means
    }
    found: dict[str, Any] = {
        name: finite(value) for name, value in (scores | {"dfs": means["signal_dfs"]}).items()
    }
    return found | (
        {"rms_by_lead": [finite(value) for value in torch.div(*record.skill).sqrt()]} if record.leads else {}
    )


def stderr(values: Tensor) -> Tensor:
    return values.std() / len(values) ** 0.5 if len(values) > 1 else values[0] * math.nan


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


def finite(value: Tensor) -> float | None:
    return float(value) if value.isfinite() else None
