"""3D-Var and 3DEnVar with their default arguments, as the observations grow more precise.

One analysis of a smooth field of two variables, from 20 members. Times are the processor's, on one thread.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import torch

import torchda as da

CASES = [(name, std) for name in ("3D-Var", "3DEnVar") for std in (1.0, 0.1, 0.01)]


def measure(name, std, options):
    torch.manual_seed(0)
    grid = da.Grid((options.side,) * 2, periodic=not options.bounded, variables=2)
    B = (da.Diffusion if options.bounded else da.Spectral)(grid, std=1.0, length=4.0)
    draws = B.sample((21,), like=torch.zeros(grid.size, dtype=torch.float64))
    observe = da.Subsample(torch.randperm(grid.size)[: options.observations])
    system = da.System(da.Identity(), observe, da.Diagonal(std=std), geometry=grid)
    truth, members = draws[0], draws[1:]
    y = observe(truth) + std * torch.randn(options.observations, dtype=torch.float64)
    if name == "3D-Var":
        method, prior = da.Var3D(system, B), members.mean(0)
    else:
        method, prior = da.HybridVar3D(system, B, radius=options.radius), da.Ensemble(members)
    times = []
    while len(times) < 3 and sum(times) < 3:
        began = time.process_time()
        with torch.no_grad(), warnings.catch_warnings():
            warnings.simplefilter("ignore", da.ConvergenceWarning)
            analysis = method.analyse(prior, y)
        times.append(time.process_time() - began)
    found = {key: float(analysis.diagnostics[key]) for key in ("iterations", "converged")}
    return found | {"seconds": min(times), "rmse": float((analysis.mean - truth).square().mean().sqrt())}


def released(path, cases):
    """The same measurements, by this script in a process that imports the package from `path`."""
    command = [sys.executable, str(Path(__file__).resolve()), *sys.argv[1:], "--json", json.dumps(cases)]
    with tempfile.TemporaryDirectory() as elsewhere:
        environment = os.environ | {"PYTHONPATH": str(path.resolve())}
        output = subprocess.check_output(command, cwd=elsewhere, env=environment)
    return dict(zip(cases, json.loads(output), strict=True))


def described(run):
    verdict = "" if run["converged"] else ", not converged"
    return f"{run['seconds']:6.2f} s, {run['iterations']:4.0f} iterations, RMSE {run['rmse']:.5f}{verdict}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", type=Path, help="a checkout to compare with, at all but the least std")
    parser.add_argument("--side", type=int, default=64)
    parser.add_argument("--observations", type=int, default=1024)
    parser.add_argument("--radius", type=float, default=4.0)
    parser.add_argument("--bounded", action="store_true", help="a grid with edges, and a diffusion B")
    parser.add_argument("--json", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    torch.set_num_threads(1)
    if options.json:
        print(json.dumps([measure(*case, options) for case in options.json]))
        return
    if options.release and not (options.release / "torchda").is_dir():
        parser.error(f"{options.release} holds no torchda folder: give a checkout")
    old = released(options.release, [case for case in CASES if case[1] > 0.01]) if options.release else {}
    for case in CASES:
        run = measure(*case, options)
        line = f"{case[0]:8} std {case[1]:<5} {described(run)}"
        if case in old:
            line += f" | {old[case]['seconds'] / run['seconds']:4.1f}× the release: {described(old[case])}"
        print(line, flush=True)


if __name__ == "__main__":
    main()
