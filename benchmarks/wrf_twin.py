"""A twin experiment on a WRF file: made-up members, simulated soundings and surface values, and three methods.

python benchmarks/wrf_twin.py WRFOUT [--times 10] [--figure single.png]

`--times` mirrors the domain to so many times its cells, with so many times the observations. Each method runs as
the `torchda` command, in a process of its own, whose time and peak memory are reported.
"""

import argparse
import json
import os
import shutil
import sys
import tempfile
import time
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import torch
import xarray as xr
from scipy.ndimage import gaussian_filter

from torchda import offline

ERRORS = {"air_temperature": 0.7, "eastward_wind": 1.5, "northward_wind": 1.5, "relative_humidity": 7.0}
SOUNDING = (975, 950, 925, 900, 850, 800, 750, 700, 650, 600)
CHANGING = set("U V W T THM QVAPOR MU P PH PSFC T2 TH2 Q2 U10 V10".split())


def first_time(source: Path, target: Path, times: float = 1) -> None:
    """The file's first time, mirrored to so many times its cells. Its latitudes and longitudes go on evenly."""
    data = xr.load_dataset(source, decode_cf=False).isel(Time=[0])
    if times != 1:
        for dim in ("south_north", "west_east"):
            more = round(data.sizes[dim] * (times**0.5 - 1))
            for own in (dim, f"{dim}_stag"):
                places = {n: v for n, v in data.data_vars.items() if n.startswith("XL") and own in v.dims}
                padded = data.pad({own: (0, more)}, "reflect", keep_attrs=True)
                data = padded.assign(
                    {
                        name: values.pad({own: (0, more)}, "reflect", reflect_type="odd", keep_attrs=True)
                        for name, values in places.items()
                    }
                )
    data.to_netcdf(target, encoding={name: {"_FillValue": None} for name in data.variables})


def perturbed(fields: offline.Fields, rng: np.random.Generator) -> torch.Tensor:
    """The state with smooth noise: a vortical flow with its warm and low cores, and some of each alone."""
    state = {name: values.numpy().copy() for name, values in fields.unflatten(fields.members[0]).items()}
    levels, ny, nx = state["T"].shape

    def noise(cells: float, layers: float = 3.0) -> np.ndarray:
        smooth = gaussian_filter(
            rng.normal(size=(levels + 12, ny + 41, nx + 41)), (layers, cells, cells), mode="wrap"
        )
        return (smooth / smooth.std())[:levels, : ny + 1, : nx + 1]

    psi = noise(5)
    centred = (psi[:, 1:, 1:] + psi[:, :-1, :-1]) / 2
    u, v = (
        -14 * np.diff(psi, axis=1) + 0.7 * noise(3)[:, 1:],
        14 * np.diff(psi, axis=2) + 0.7 * noise(3)[..., 1:],
    )
    warmer, moister = -0.8 * centred + 0.6 * noise(3)[:, 1:, 1:], 1 + 0.08 * noise(3, 2)[:, 1:, 1:]
    added = {
        "U": u,
        "V": v,
        "T": warmer,
        "T2": warmer[:1],
        "PSFC": 70 * centred[:1] + 30 * noise(4)[:1, 1:, 1:],
    }
    added |= {"U10": 0.4 * (u[:1, :, 1:] + u[:1, :, :-1]), "V10": 0.4 * (v[:1, 1:] + v[:1, :-1])}
    added |= {"QVAPOR": state["QVAPOR"] * (moister - 1), "Q2": state.get("Q2", 0) * (moister[:1] - 1)}
    return torch.from_numpy(np.concatenate([(x + added.get(name, 0)).ravel() for name, x in state.items()]))


def make_twin(
    source: Path, folder: Path, members: int = 20, count: int = 2000, times: float = 1, seed: int = 0
) -> None:
    """Write `members/wrfout_*`, `truth` and `obs.csv`, with about `count * times` values."""
    rng = np.random.default_rng(seed)
    first_time(source, folder / "base", times)
    fields = offline.read_fields(folder / "base")
    (folder / "members").mkdir()
    for name in ["truth", *(f"members/wrfout_{i:02d}" for i in range(members))]:
        fields.write(perturbed(fields, rng)[None], folder / "scratch")
        shutil.move(folder / "scratch/base", folder / name)
    truth = offline.read_fields(folder / "truth")
    sites = truth.fields[truth.names.index("T")].mesh.sites
    ny, nx = truth.fields[truth.names.index("T")].mesh.shape

    def places(number: int) -> np.ndarray:
        cell, share = (
            rng.integers(ny - 1, size=number) * nx + rng.integers(nx - 1, size=number),
            rng.random((2, number, 1)),
        )
        return (
            sites[cell]
            + share[0] * (sites[cell + 1] - sites[cell])
            + share[1] * (sites[cell + nx] - sites[cell])
        )

    errors = ERRORS | {"surface_air_pressure": 60.0}
    rows = [(*at, p, name) for at in places(round(count * times * 0.02)) for p in SOUNDING for name in ERRORS]
    rows += [(*at, np.nan, name) for at in places(round(count * times * 0.04)) for name in errors]
    frame = pd.DataFrame(rows, columns=["latitude", "longitude", "level", "variable"]).assign(
        level_units="hPa"
    )
    operator, frame, _ = offline.observe_fields(truth, frame)
    std = frame["variable"].map(errors)
    frame = frame.assign(
        value=operator(truth.members[0]).numpy() + std * rng.normal(size=len(frame)), std=std
    )
    frame = frame.rename(columns={"level": "pressure (hPa)"}).drop(columns=["level_units", "units"])
    frame.to_csv(folder / "obs.csv", index=False)


def command(*arguments: str) -> tuple[float, float]:
    """Seconds and peak gigabytes."""
    start, call = (
        time.perf_counter(),
        [sys.executable, "-c", "from torchda.app import main; main()", *arguments],
    )
    quiet = [(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]
    _, status, usage = os.wait4(os.posix_spawn(sys.executable, call, os.environ, file_actions=quiet), 0)
    if status:
        raise SystemExit(f"failed: torchda {' '.join(arguments)}")
    return time.perf_counter() - start, usage.ru_maxrss / 2**20


def untouched(before: Path, after: Path) -> bool:
    """Whether all but the analysed variables are the same, and no humidity is negative."""
    with netCDF4.Dataset(before) as old, netCDF4.Dataset(after) as new:
        same = all(np.array_equal(old[name][:], new[name][:]) for name in set(old.variables) - CHANGING)
        return same and str(old) == str(new) and all(new[name][:].min() >= 0 for name in ("QVAPOR", "Q2"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("wrfout", type=Path)
    parser.add_argument("--times", type=float, default=1)
    parser.add_argument("--figure", type=Path, help="also draw the increments of one temperature observation")
    options = parser.parse_args()
    source, figure = options.wrfout.resolve(), options.figure and options.figure.resolve()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        make_twin(source, Path(folder), times=options.times)
        shared = ["members=members/*", "obs.file=obs.csv", "obs.withhold=0.2", "progress=false"]
        local, static = ["radius=100", "vertical_radius=200hPa"], ["background=B.pt"]
        print(
            "estimate  {:.1f} s  {:.1f} GB".format(*command("estimate", shared[0], "output=B.pt")), flush=True
        )
        for method, settings in {"3dvar": static, "letkf": local, "hybrid": local + static}.items():
            cost = command("analyse", *shared, f"method={method}", *settings, f"output={method}")
            summary = json.loads(Path(method, "summary.json").read_text())
            whole = all(untouched(path, Path(method, path.name)) for path in Path("members").iterdir())
            print(f"{method:<8}  {cost[0]:.1f} s  {cost[1]:.1f} GB  {summary['observations']}")
            print(
                f"  converged {summary['converged']} in {summary['iterations']}; bounded and the rest unchanged {whole}"
            )
            for name, row in summary["withheld"].items():
                print(
                    f"  {name:<22}{row['o_minus_b']['rms']:8.3f} ->{row['o_minus_a']['rms']:8.3f}", flush=True
                )
            shutil.rmtree(method)
        if figure:
            single = ["single.variable=air_temperature", "single.level=850hPa", "variables=[U,V,T,PSFC,P,PH]"]
            command(
                "analyse", "members=base", "method=3dvar", *static, *single, "output=single", "progress=false"
            )
            shutil.copy("single/increments.png", figure)


if __name__ == "__main__":
    main()
