"""Time torchda beside DAPPER on the same truth and observations, each at its better thread count."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
import torchda_side
from cases import CASES

HERE = Path(__file__).resolve().parent
THREADS = sorted({1, os.cpu_count()})


def dapper(python, folder, *arguments):
    # DAPPER writes a data folder into the home directory.
    environment = os.environ | {"MPLBACKEND": "agg", "HOME": folder, "MPLCONFIGDIR": folder}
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
    sides = (theirs, min(ours))
    cells = [f"{1e3 * seconds / case.cycles:.3g} | {error:.3f}" for seconds, error in sides]
    return f"| {name} | {' | '.join(cells)} | {sides[0][0] / sides[1][0]:.1f} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=f"any of {', '.join(CASES)}")
    parser.add_argument("--dapper-python", default=sys.executable, help="a Python that has DAPPER")
    arguments = parser.parse_args()
    print(
        "| Work | DAPPER, ms per cycle | RMSE | torchda, ms per cycle | RMSE | Ratio |\n|---|---|---|---|---|---|"
    )
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.cases:
            print(compare(name, arguments.dapper_python, folder), flush=True)


if __name__ == "__main__":
    main()
