"""The final scores of a run, as `metrics.json` holds them."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchda import InputError
from torchda.app.scoring.running_scores import Record
from torchda.settings import check_choice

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
    means: dict[str, Tensor] = {}
    variables: dict[str, dict[str, float | None]] = {}
    for name in record.totals:
        values = record.means(name).masked_fill(blown_up, math.nan)
        whole, _, variable = name.rpartition("/")
        if (score := whole.replace("/", "_")) in SCORES:
            found = {score: finite(values.mean()), f"{score}_stderr": finite(stderr(values))}
            variables.setdefault(variable, {}).update(found)
        else:
            means[name.replace("/", "_")] = values
    unknown = torch.full((record.repeats,), math.nan)

    metrics: dict[str, Any] = {"format_version": FORMAT_VERSION}
    for name in SCORES:
        metrics[name], metrics[f"{name}_stderr"] = (
            finite(means.get(name, unknown).mean()),
            finite(stderr(means.get(name, unknown))),
        )
    error = means.get("rmse_analysis", unknown)
    apart = ("observations", "withheld", "truth", "signal", "square")
    held = error[~(blown_up | lost)]
    checked = (
        {"background check": round(float(record.bins["rejected"][0].sum()) / record.repeats)}
        if "rejected" in means
        else {}
    )
    if "failed" in means:
        metrics["failed_members"] = round(float(record.bins["failed"][0].sum()))
    if variables:
        metrics["variables"] = variables
    return metrics | {
        "rmse_analysis_pooled": finite(means.get("square_analysis", unknown).mean().sqrt()),
        "rmse_analysis_per_repeat": [finite(value) for value in error],
        "rmse_analysis_without_diverged": finite(held.mean()),
        "rmse_analysis_without_diverged_stderr": finite(stderr(held)) if len(held) else None,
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
    metrics: dict[str, Any],
    listed: float | None,
    rerun: float | None = None,
    rule: str = "match",
    lost: Sequence[int] | None = None,
) -> dict[str, Any]:
    """Set the RMSE beside a published one.

    It matches when it is at most 5% above the larger reference. More than 15% below both, it is too good
    to trust. With the rule `near` it must be within 20%, with `beat` it must be lower, and with `beside` the two
    are only shown together.

    Where the reference itself `lost` the truth on some seeds, given as (how many, of how many), the RMSE is that
    of the repeats that held it, and the share lost must not be significantly larger.
    """
    check_choice("expected.rule", rule, ("match", "near", "beat", "beside"))
    references = [value for value in (listed, rerun) if value is not None]
    score = metrics["rmse_analysis" if lost is None else "rmse_analysis_without_diverged"]
    above, below = (1.2, 0.8) if rule == "near" else (1.05, 0.85)
    if rule == "beside":
        verdict = "not compared"
    elif lost is not None and _loses_more(metrics["diverged"], metrics["repeats"], *lost):
        verdict = "loses the truth too often"
    elif rule == "beat":
        verdict = "beaten" if score is not None and score < min(references) else "miss"
    elif score is None or score > above * max(references):
        verdict = "miss"
    else:
        verdict = "suspiciously low" if score < below * min(references) else "match"
    found = {"listed": listed, "rerun": rerun, "verdict": verdict}
    return found if lost is None else found | {"lost": list(lost)}


def _loses_more(lost: int, repeats: int, reference_lost: int, seeds: int) -> bool:
    """Fisher's exact test, one-sided, at 5%."""
    from scipy.stats import fisher_exact

    counts = [[lost, repeats - lost], [reference_lost, seeds - reference_lost]]
    return bool(fisher_exact(counts, alternative="greater").pvalue < 0.05)


def finite(value: Tensor) -> float | None:
    return float(value) if value.isfinite() else None
