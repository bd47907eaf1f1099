"""Cycle a model that runs as a separate process, and that shares nothing with torchda but files.

    python examples/external_model.py FOLDER

The model is Lorenz-96 in NumPy. It is this same file, started as `external_model.py model SOURCE TARGET`.
"""

import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np

SIZE, MEMBERS, OBS_STD = 40, 16, 1.0


def advance(u, steps, dt=0.05):
    def rate(u):
        return (np.roll(u, -1) - np.roll(u, 2)) * np.roll(u, 1) - u + 8

    for _ in range(steps):
        a = rate(u)
        b = rate(u + dt / 2 * a)
        c = rate(u + dt / 2 * b)
        u = u + dt / 6 * (a + 2 * b + 2 * c + rate(u + dt * c))
    return u


def read(path):
    with netCDF4.Dataset(path) as file:
        return np.array(file["u"][:])


def write(path, u):
    path.parent.mkdir(parents=True, exist_ok=True)
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("x", SIZE)
        file.createVariable("x", "f8", "x")[:] = np.arange(SIZE)
        file.createVariable("u", "f8", "x")[:] = u


def model(source, target):
    """Advance each restart file in one folder to the next observation time."""
    for path in Path(source).glob("*.nc"):
        write(Path(target, path.name), advance(read(path), 2))


def cycle(folder, cycles=20, seed=0):
    """The RMSE of each analysis, and that of a forecast that sees no observations."""
    from torchda.app import main  # The model's own process does without torchda.

    folder, rng = Path(folder), np.random.default_rng(seed)
    truth = advance(8 + rng.standard_normal(SIZE), 500)
    free = truth + rng.standard_normal(SIZE)
    for member in range(MEMBERS):
        write(folder / "0" / "forecast" / f"member{member}.nc", free + rng.standard_normal(SIZE))

    errors = []
    for time in range(cycles):
        now = folder / str(time)
        if time:
            last = folder / str(time - 1) / "analysis"
            subprocess.run([sys.executable, __file__, "model", last, now / "forecast"], check=True)
            truth, free = advance(truth, 2), advance(free, 2)
        values = truth + OBS_STD * rng.standard_normal(SIZE)
        rows = [f"{x},{value},{OBS_STD}\n" for x, value in enumerate(values)]
        (now / "obs.csv").write_text("x,value,std\n" + "".join(rows))
        files = {
            "members": "forecast/*.nc",
            "obs.file": "obs.csv",
            "output": "analysis",
            "hydra.run.dir": "run",
        }
        settings = [f"{key}='{now / name}'" for key, name in files.items()]
        main(["analyse", *settings, "periodic=x", "radius=6", "inflation=1.05"])
        mean = np.mean([read(path) for path in (now / "analysis").glob("*.nc")], axis=0)
        errors.append([np.sqrt(np.mean((u - truth) ** 2)) for u in (mean, free)])
    return np.transpose(errors)


if __name__ == "__main__":
    if len(sys.argv) == 4 and sys.argv[1] == "model":
        model(*sys.argv[2:])
    elif len(sys.argv) == 2 and not sys.argv[1].startswith("-"):
        if any(Path(sys.argv[1]).glob("*")):
            sys.exit(f"{sys.argv[1]} is not empty: give a new folder")
        analysis, free = cycle(sys.argv[1])[:, 10:].mean(-1)
        print(f"RMSE over the last 10 cycles: {analysis:.2f}, and {free:.2f} without observations")
    else:
        sys.exit(__doc__)
