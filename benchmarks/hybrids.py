"""Tune and compare 3D-Var, 4D-Var, the LETKF and every hybrid, in a standard and a hard regime.

Each method is tuned one setting at a time on seed 1000, and scored over 8 repeats on seed 0.
"""

import argparse
import json
import multiprocessing
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from omegaconf import OmegaConf

from torchda.app.config.experiment import Experiment
from torchda.app.config.loading import load_config
from torchda.app.output.figures import log_scale
from torchda.app.output.terminal import markdown_table
from torchda.app.scoring.search import score

REGIMES = {
    "standard": (20, []),
    "hard": (5, ["obs.stride=2", "model.forcing=7.5", "truth.forcing=8"]),
}
STATIC = ("3dvar", "4dvar")
HYBRIDS = ("hybrid_3dvar", "3denvar", "en4dvar", "4denvar", "eda", "hybrid_gain")
BY_SIZE, SIZES = ("letkf", "3denvar", "en4dvar", "4denvar"), (3, 5, 10, 20)
WEIGHTS = [0.0, 0.2, 0.4, 0.6, 0.8, 0.9, 0.95, 1.0]
# Where the search starts in the hard regime, since the defaults lose the truth there.
HARD_START = {"inflation": 1.15, "radius": 3.0, "method.weight": 0.6, "background.scale": 0.03}


def experiment(regime, method, members, *settings):
    own = [] if method in STATIC else [f"ensemble={members}"]
    own += [] if method == "letkf" else ["method.minimizer.tolerance=0.1", "method.minimizer.iterations=50"]
    fixed = ["threads=1", "adapt=false"]
    return Experiment(load_config([f"method={method}", *own, *REGIMES[regime][1], *fixed, *settings]))


def candidates(key, value, width):
    factors = width ** np.array([-1, -0.5, 0.5, 1])
    if key == "method.weight":
        return [weight for weight in WEIGHTS[1:] if weight != value and abs(weight - value) < 0.45]
    return (1 + (value - 1) * factors if key == "inflation" else value * factors).round(4).tolist()


def tuned(regime, method, members, start, widths, cycles):
    run = experiment(regime, method, members, "seed=1000", "repeats=3", f"cycles={cycles}")
    defaults = {key: OmegaConf.select(run.config, key) for key in HARD_START}
    best = {key: start.get(key, value) for key, value in defaults.items() if value is not None}
    for width in widths:
        for key in best:
            points = [best | {key: value} for value in candidates(key, best[key], width)]
            errors = score(run, [best, *points], "rmse").rmse.mean(-1).nan_to_num(np.inf)
            # The optimum lies at the edge of divergence, so a gain within the noise is not worth a move.
            if errors[1:].min() < 0.98 * errors[0]:
                best = points[int(errors[1:].argmin())]
    return (
        confirmed(regime, method, members, best, 2 * cycles)
        if regime == "standard" and "radius" in best
        else best
    )


def confirmed(regime, method, members, best, cycles):
    """With a perfect model the winner may lose the truth too rarely to show, so it meets safer settings again."""
    points = [best | {"radius": round(best["radius"] / 1.3**k, 2)} for k in range(3)]
    if "inflation" in best:
        points = [
            point | {"inflation": round(1 + (best["inflation"] - 1) * 1.4**k, 4)}
            for k, point in enumerate(points)
        ]
    run = experiment(regime, method, members, "seed=1001", "repeats=12", f"cycles={cycles}")
    return points[score(run, points, "rmse").best]


def scored(regime, method, members, points, cycles):
    errors = score(experiment(regime, method, members, f"cycles={cycles}"), points, "rmse").rmse
    return [[float(row.mean()), float(row.std() / len(row) ** 0.5)] for row in errors]


def study(regime, tuning, scoring):
    members, found = REGIMES[regime][0], {}
    for method in (*STATIC, "letkf", *HYBRIDS):
        best = tuned(regime, method, members, HARD_START if regime == "hard" else {}, (3, 1.7), tuning)
        sweep = [best | {"method.weight": weight} for weight in WEIGHTS] if method in HYBRIDS else []
        own, *by_weight = scored(regime, method, members, [best, *sweep], scoring)
        found[method] = {"settings": best, "rmse": own, "by_weight": by_weight, "by_size": []}
        for size in SIZES if method in BY_SIZE else ():
            if size != members:
                start = best | {"radius": round(best["radius"] * (size / members) ** 0.6, 2)}
                start["inflation"] = round(1 + (best["inflation"] - 1) * (members / size) ** 0.5, 4)
                point = tuned(regime, method, size, start, (2,), tuning)
            found[method]["by_size"] += (
                [own] if size == members else scored(regime, method, size, [point], scoring)
            )
        print(regime, method, json.dumps(found[method]), flush=True)
    for method in ("en4dvar", "4denvar"):
        tight = found[method]["settings"] | {"radius": 1.0, "method.weight": 1.0}
        found[method]["tight"] = scored(regime, method, members, [tight], scoring)[0]
    return found


def draw(results, path):
    figure, axes = plt.subplots(
        len(results), 2, figsize=(11, 4 * len(results)), layout="constrained", squeeze=False
    )
    for (regime, found), (by_weight, by_size) in zip(results.items(), axes, strict=True):
        for index, (method, entry) in enumerate(found.items()):
            style = {"color": f"C{index}", "label": method}
            for ax, x, key in ((by_weight, WEIGHTS, "by_weight"), (by_size, SIZES, "by_size")):
                if entry[key]:
                    ax.errorbar(x, *zip(*entry[key], strict=True), marker=".", capsize=2, **style)
                elif method in STATIC or (method == "letkf" and ax is by_weight):
                    ax.axhline(entry["rmse"][0], linestyle="--", **style)
        by_weight.set(xlabel="Weight of the ensemble", title=f"{regime}: {REGIMES[regime][0]} members")
        by_size.set(xlabel="Members", xscale="log", title=f"{regime}: tuned at each size")
        by_size.set_xticks(SIZES, map(str, SIZES))
        by_size.set_xticks([], minor=True)
        for ax in (by_weight, by_size):
            ax.set_ylabel("Analysis RMSE")
            log_scale(ax)
            ax.set_yticks([0.2, 0.3, 0.5, 0.7, 1, 2, 3])
            errors = [entry["rmse"][0] for entry in found.values()]
            ax.set_ylim(0.8 * min(errors), 1.4 * max(errors))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning-cycles", type=int, default=300)
    parser.add_argument("--cycles", type=int, default=600)
    parser.add_argument("--output", type=Path, default=Path("outputs/hybrids"))
    options = parser.parse_args()
    with multiprocessing.get_context("spawn").Pool(len(REGIMES)) as pool:
        jobs = [(regime, options.tuning_cycles, options.cycles) for regime in REGIMES]
        results = dict(zip(REGIMES, pool.starmap(study, jobs), strict=True))
    options.output.mkdir(parents=True, exist_ok=True)
    (options.output / "results.json").write_text(json.dumps(results, indent=1))
    draw(results, options.output / "hybrids.png")

    def cell(regime, method, key):
        return "{:.3f} +/- {:.3f}".format(*results[regime][method][key])

    rows = [(method, method, "rmse") for method in results["hard"]]
    rows += [(f"{method}, radius 1 and weight 1", method, "tight") for method in ("en4dvar", "4denvar")]
    print(
        markdown_table(
            [{"Method": label} | {regime: cell(regime, *rest) for regime in results} for label, *rest in rows]
        )
    )


if __name__ == "__main__":
    main()
