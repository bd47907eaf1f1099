"""Time torchda beside DAPPER on the same truth and observations, each at its better thread count."""

import argparse
import functools
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
import torchda_side
from cases import CASES

import torchda as da

HERE = Path(__file__).resolve().parent
THREADS = sorted({1, os.cpu_count()})


def dapper(python, folder, *arguments):
    # DAPPER writes a data folder into the home directory.
    environment = os.environ | {"MPLBACKEND": "agg", "HOME": folder, "MPLCONFIGDIR": folder}
    for name in (
        "OPENBLAS_CORETYPE",
        "OPENBLAS_L2_SIZE",
    ):  # These would hold its NumPy to an older processor.
        environment.pop(name, None)
    command = [python, HERE / "dapper_side.py", *map(str, arguments)]
    process = subprocess.run(
        command, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    if process.returncode:
        sys.exit(
            f"{process.stderr}\nDAPPER did not run: pip install 'torchda[benchmark]', or use --dapper-python"
        )
    return json.loads(process.stdout.splitlines()[-1])


def compare(name, python, folder):
    case, data = CASES[name], Path(folder) / "data.npz"
    truth, y = torchda_side.simulate(case)
    np.savez(data, truth=truth, y=y)
    torchda_side.assimilate(case, truth, y)  # Loads what is imported or compiled on first use.
    ours = []
    for threads in THREADS:
        torch.set_num_threads(threads)
        ours.append(torchda_side.assimilate(case, truth, y))
    counts = THREADS if case.experiments == 1 else THREADS[-1:]
    theirs = min(tuple(dapper(python, folder, name, data, threads).values()) for threads in counts)
    return [(1e3 * seconds / case.cycles, error) for seconds, error in (theirs, min(ours))]


def gradient(python, folder):
    """Against plain autograd. In the place of the RMSE stands the gradient's norm."""
    torch.set_num_threads(1)
    with da.kernels("torch"):
        plain = torchda_side.cost_and_gradient()
    return plain, torchda_side.cost_and_gradient()


def run_command(folder):
    command = [sys.executable, HERE.parent / "scripts" / "run.py", "method=letkf", "ensemble=40", "repeats=1"]
    subprocess.run([*command, f"hydra.run.dir={folder}/run"], check=True, capture_output=True)
    return json.loads((Path(folder) / "run" / "metrics.json").read_text())


def cycles_of_the_command(python, folder):
    """The time that the command reports for assimilating and scoring, beside DAPPER's for the same settings."""
    case, data = CASES["headline"], Path(folder) / "data.npz"
    truth, y = torchda_side.simulate(case)
    np.savez(data, truth=truth, y=y)
    seconds, error = dapper(python, folder, "headline", data, 1).values()
    metrics = run_command(folder)
    return (1e3 * seconds / case.cycles, error), (
        1e3 * metrics["seconds_per_cycle"],
        metrics["rmse_analysis"],
    )


def process(python, folder):
    """Each side's second run, in which files are cached: start-up, truth, assimilation and statistics."""
    sides = []
    for side in (
        lambda: dapper(python, folder, "headline")["rmse"],
        lambda: run_command(folder)["rmse_analysis"],
    ):
        side()
        began, error = time.perf_counter(), side()
        sides.append((1e3 * (time.perf_counter() - began) / CASES["headline"].cycles, error))
    return sides


def main():
    special = {"4dvar-gradient": gradient, "command": cycles_of_the_command, "headline": process}
    names = list(CASES | special)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=names, help=f"any of {', '.join(names)}")
    parser.add_argument("--dapper-python", default=sys.executable, help="a Python that has DAPPER")
    parser.add_argument("--kernels", default="numba", choices=["numba", "torch"])
    options = parser.parse_args()
    print(
        "| Work | DAPPER, ms per cycle | RMSE | torchda, ms per cycle | RMSE | Ratio |\n|---|---|---|---|---|---|"
    )
    with tempfile.TemporaryDirectory() as folder, da.kernels(options.kernels):
        for name in options.cases:
            sides = special.get(name, functools.partial(compare, name))(options.dapper_python, folder)
            cells = " | ".join(f"{milliseconds:.3g} | {error:.3f}" for milliseconds, error in sides)
            print(f"| {name} | {cells} | {sides[0][0] / sides[1][0]:.1f} |", flush=True)


if __name__ == "__main__":
    main()
