"""The rank histogram filter beside the EAKF on DART's tracer test: scores, values below zero and cost per cycle.

The plain EAKF knows neither the bounds nor that the errors are truncated, as in DART's comparison.
"""

import argparse
import importlib.util
import time

import torch

import torchda as da
from torchda.app.config.experiment import Experiment
from torchda.app.config.loading import load_config
from torchda.app.output.terminal import markdown_table
from torchda.errors import suppress_run_warnings
from torchda.settings import copy_with


def cost(method, prior, y):
    """Milliseconds of processor time per cycle, with the forecast: the least of three runs."""
    times = []
    for _ in range(3):
        began = time.process_time()
        method(prior, y)
        times.append(time.process_time() - began)
    return 1e3 * min(times) / y.shape[-2]


@torch.no_grad()
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--timed-cycles", type=int, default=20)
    parser.add_argument("settings", nargs="*", help="as for torchda run")
    options = parser.parse_args()
    torch.set_num_threads(1)
    ranks, eakf = (
        Experiment(load_config([f"experiment=tracer_{name}", *options.settings]))
        for name in ("bnrhf", "eakf")
    )
    methods = {
        "BNRHF": ranks.method,
        "EAKF with bounds and likelihood": eakf.method,
        "Plain EAKF": copy_with(eakf.method, {"system.bounds": None, "system.likelihood": None}),
    }
    config, prior = ranks.config, ranks.prior()
    truth, y = ranks.source.take(config.cycles)
    paths = ["numba", "torch"] if importlib.util.find_spec("numba") else ["torch"]

    rows, costs = {}, {}
    for name, method in methods.items():
        with suppress_run_warnings(), da.kernels(paths[0]):
            analysis = method(prior, y, keep_members=True).analysis
        errors = (analysis.mean - truth)[:, config.burn_in :].unflatten(-1, (3, -1))
        wind, tracer, _ = errors.square().mean(-1).sqrt().mean((0, 1))
        tracers = analysis.members[:, config.burn_in :].chunk(3, -1)[1]
        rows[name] = {
            "Filter": name,
            "Wind": f"{wind:.2f}",
            "Tracer": f"{tracer:.3f}",
            "Negative": f"{(tracers < 0).sum() / tracers.numel():.1%}",
            "Zero": f"{(tracers == 0).sum() / tracers.numel():.1%}",
        }
        settled = da.Ensemble(analysis.members[0, config.burn_in - 1].clone())
        following = y[0, config.burn_in - 1 :][: options.timed_cycles]
        for path in paths:
            with suppress_run_warnings(), da.kernels(path):
                costs[name, path] = cost(method, settled, following)
            rows[name][f"ms per cycle, {path}"] = f"{costs[name, path]:.1f}"
    print(markdown_table(list(rows.values())))
    for path in paths:
        print(
            f"With {path}, BNRHF costs {costs['BNRHF', path] / costs['Plain EAKF', path]:.1f} times the plain EAKF."
        )


if __name__ == "__main__":
    main()
