"""The LETKF's analysis of a field with precise, gappy and moving observations, and a large cycle, beside a release.

python benchmarks/field_letkf.py [--release CHECKOUT] [--side 64] [--ring 1000000]

Each side runs in a process of its own, with one thread. A time is the least over some cycles.
"""

import argparse
import json
import os
import subprocess
import sys
import time

import torch

import torchda as da

MEMBERS, CYCLES = 20, 8


def field(side, std, network):
    """Milliseconds per analysis, and its RMSE. Each cycle has the same unit, smooth prior and a truth of its own."""
    generator, grid = torch.Generator().manual_seed(0), da.Grid((side, side), periodic=True, variables=2)
    states = da.Spectral(grid, std=1.0, length=4.0).sample((MEMBERS + CYCLES,), generator=generator)
    picks = [
        torch.randperm(grid.size, generator=generator)[: grid.size // 8].sort()[0] for _ in range(CYCLES)
    ]
    picks = picks[:1] * CYCLES if network == "fixed" else picks
    operators = {"fixed": da.Subsample(picks[0]), "gappy": da.Identity()}
    observe = operators.get(network) or da.PerCycle(lambda cycle: da.Subsample(picks[cycle]))
    method = da.LETKF(da.System(da.Identity(), observe, da.Diagonal(std=std), geometry=grid), radius=4.0)
    times, errors = [], []
    for cycle, (truth, seen) in enumerate(zip(states[MEMBERS:], picks, strict=True)):
        y = truth[seen] + std * torch.randn(len(seen), generator=generator, dtype=truth.dtype)
        y = torch.full_like(truth, torch.nan).index_copy(0, seen, y) if network == "gappy" else y
        began = time.process_time()
        after = method.analyse(da.Ensemble(states[:MEMBERS], cycle=cycle), y)
        times.append(time.process_time() - began)
        errors.append(float(da.diagnostics.rmse(after.mean, truth)))
    return 1e3 * min(times[1:]), sum(errors) / CYCLES


def ring(size):
    """The same for a whole cycle of Lorenz-96, all of it observed."""
    generator, model = torch.Generator().manual_seed(0), da.Lorenz96(size)
    system = da.System(da.RK4(model, 0.05), da.Identity(), da.Diagonal(std=1.0), geometry=model.geometry)
    truth, y = system.simulate(
        da.RK4(model, 0.05, 60)(model.initial_state(generator=generator)), 4, generator=generator
    )
    belief = da.Ensemble(truth[0] + 0.3 * torch.randn(MEMBERS, size, generator=generator, dtype=truth.dtype))
    method, times = da.LETKF(system, radius=7.3, inflation=1.02, likelihood=False), []
    for cycle in range(3):
        began = time.process_time()
        belief = method.forecast(method.analyse(belief, y[cycle]))
        times.append(time.process_time() - began)
    return 1e3 * min(times[1:]), float(da.diagnostics.rmse(belief.mean, truth[3]))


def measure(options):
    cases = {"std 1, fixed": lambda: field(options.side, 1.0, "fixed")}
    if not options.released:
        cases["std 0.01"] = lambda: field(options.side, 0.01, "fixed")
        cases |= {
            network: lambda own=network: field(options.side, 1.0, own) for network in ("gappy", "moving")
        }
    if options.ring:
        cases[f"a cycle of {options.ring:,} variables"] = lambda: ring(options.ring)
    torch.set_num_threads(1)
    with da.kernels(options.kernels):
        return {name: case() for name, case in cases.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--release", help="a checkout to compare with")
    parser.add_argument("--side", type=int, default=64)
    parser.add_argument("--ring", type=int, default=10**6, help="the size of the large cycle; 0 for none")
    parser.add_argument("--kernels", default="numba", choices=["numba", "torch"])
    parser.add_argument("--released", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    ours, theirs = measure(options), {}
    if options.released:
        return print(json.dumps(ours))
    if options.release:
        environment = os.environ | {"PYTHONPATH": options.release}
        theirs = json.loads(
            subprocess.check_output([sys.executable, *sys.argv, "--released"], env=environment)
        )
    print(
        "| Case | ms | RMSE | Over the fixed network | Over the release | Its RMSE |\n|---|---|---|---|---|---|"
    )
    for name, (cost, error) in ours.items():
        fixed = "" if "variables" in name else f"{cost / ours['std 1, fixed'][0]:.2f}"
        old = f"{cost / theirs[name][0]:.2f} | {theirs[name][1]:.3f}" if name in theirs else " | "
        print(f"| {name} | {cost:.3g} | {error:.3f} | {fixed} | {old} |")


if __name__ == "__main__":
    main()
