import json
import re
import runpy
import shlex
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy.interpolate import RegularGridInterpolator

import torchda as da
from tests.support import ROOT
from torchda.app import main
from torchda.io import load_covariance
from torchda.localization.layered import Layered
from torchda.localization.tapers import gaspari_cohn

LEVEL, LAT, LON = np.array([900.0, 700, 400]), np.linspace(55, 45, 5), np.linspace(-6, 6, 6)
SITES = np.stack(np.meshgrid([*LEVEL, 900], LAT, LON, indexing="ij"), -1).reshape(-1, 3)
KEPT = np.arange(120) != 90
FILES = ["members=in/*.nc", "obs.file=obs.csv", "output=out"]


@pytest.fixture
def case(tmp_path, monkeypatch):
    """Six members of T on levels and of ps with a masked corner, and observations with their dense H."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    X = np.where(KEPT, rng.normal(size=(6, 120)), np.nan)
    Path("in").mkdir()
    for i, x in enumerate(X):
        state = {
            "T": (("time", "level", "lat", "lon"), x[:90].reshape(1, 3, 5, 6), {"units": "K"}),
            "ps": (("time", "lat", "lon"), x[90:].reshape(1, 5, 6)),
            "height": (("lat", "lon"), np.full((5, 6), 0.1, "f4")),
            "label": ((), f"member {i}"),
        }
        grid = {"level": ("level", LEVEL, {"units": "hPa"}), "lat": LAT, "lon": LON, "time": [6]}
        xr.Dataset(state, grid, {"title": "a model"}).to_netcdf(f"in/m{i}.nc", unlimited_dims=["time"])
    at, H = rng.uniform([400, 45, -6], [900, 52, 6], (12, 3)), np.zeros((12, 120))
    at[8:, 0] = 900
    H[:8, :90] = RegularGridInterpolator((LEVEL, LAT, LON), np.eye(90).reshape(3, 5, 6, -1))(at[:8])
    H[8:, 90:] = RegularGridInterpolator((LAT, LON), np.eye(30).reshape(5, 6, -1))(at[8:, 1:])
    y = rng.normal(size=12)
    frame = pd.DataFrame(at, columns=["level", "latitude", "longitude"])
    frame = frame.assign(variable=["T"] * 8 + ["ps"] * 4, value=y, std=0.5)
    frame.loc[8:, "level"] = 0  # A variable without levels ignores it.
    bad = "700,50,0,T,99,0.5\n700,10,0,T,0,0.5\n0,54,-5,ps,0,0.5\n700,50,0,q,0,0.5\n"
    Path("obs.csv").write_text(frame.to_csv(index=False) + bad)
    return tuple(map(torch.tensor, (X[:, KEPT], H[:, KEPT], y, at[:, [1, 2, 0]])))


def written():
    files = [xr.load_dataset(f"out/m{i}.nc") for i in range(6)]
    return torch.tensor(np.array([np.append(file["T"], file["ps"])[KEPT] for file in files]))


def geometry():
    return Layered(da.Sphere(*SITES[KEPT, 1:].T), SITES[KEPT, 0], scale=400 / 250)


def test_a_file_analysis_equals_the_one_in_memory_and_keeps_the_structure(case):
    X, H, y, at = case
    main(["analyse", *FILES, "radius=400", "vertical_radius=250", "inflation=1.1", "rtps=0.3"])
    system = da.System(
        da.Identity(), da.Located(lambda x: x @ H.T, at), da.Diagonal(std=0.5), None, geometry()
    )
    expected = da.LETKF(system, radius=400.0, inflation=[1.1, da.RTPS(0.3)]).analyse(da.Ensemble(X), y)
    torch.testing.assert_close(written(), expected.members, rtol=0, atol=1e-10)

    with netCDF4.Dataset("in/m2.nc") as before, netCDF4.Dataset("out/m2.nc") as after:
        assert str(before) == str(after) and str(before.variables) == str(after.variables)
        assert after["ps"][0, 0, 0] is np.ma.masked
        for name in set(before.variables) - {"T", "ps"}:
            assert np.array_equal(before[name][...], after[name][...])
    summary = json.loads(Path("out/summary.json").read_text())
    reasons = ("background check", "outside the domain", "next to a masked cell", "unknown variable")
    assert summary["observations"] == {"used": 12, "withheld": 0, "rejected": dict.fromkeys(reasons, 1)}
    assert summary["used"]["ps"]["o_minus_a"]["mean"] == pytest.approx(
        float((y - H @ expected.mean)[8:].mean())
    )


@pytest.mark.wide
@pytest.mark.parametrize("weight", [0, 0.3])
def test_the_variational_methods_give_the_best_linear_estimate(case, weight):
    X, H, y, _ = case
    main(["estimate", FILES[0], "output=B.pt", "length=200"])
    hybrid = ["method=hybrid", f"weight={weight}", "radius=400", "vertical_radius=250"]
    main(["analyse", *FILES, "background=B.pt", "scale=2", *(hybrid if weight else ["method=3dvar"])])
    sites = geometry().locations
    taper = gaspari_cohn(geometry().distance(sites[:, None], sites) / 400)
    B = (1 - weight) * 2 * load_covariance("B.pt").dense() + weight * taper * X.T.cov()
    increment = B @ H.T @ torch.linalg.solve(H @ B @ H.T + 0.25 * torch.eye(12), y - H @ X.mean(0))
    torch.testing.assert_close(written().mean(0), X.mean(0) + increment, rtol=0, atol=1e-6)


def test_the_nmc_estimate_is_half_the_covariance_of_the_differences(case):
    main(
        ["estimate", "long='in/m[012].nc'", "short=[in/m3.nc,in/m4.nc,in/m5.nc]", "form=dense", "output=B.pt"]
    )
    torch.testing.assert_close(load_covariance("B.pt").dense(), (case[0][:3] - case[0][3:]).T.cov() / 2)
    with pytest.raises(SystemExit, match=r"B.pt is for T \(90 cells\), ps .* members have T"):
        main(["analyse", *FILES, "method=3dvar", "background=B.pt", "variables=T"])


@pytest.mark.wide
def test_inputs_and_earlier_outputs_are_kept(case):
    contents = {path: path.read_bytes() for path in Path("in").iterdir()}
    Path("link").symlink_to("in")
    Path("links").mkdir()
    Path("links/m3.nc").symlink_to("../in/m0.nc")
    for output in ("link", "links", "new/../in"):
        with pytest.raises(SystemExit, match="never replaced"):
            main(["analyse", *FILES[:2], f"output={output}", "overwrite=true"])
    with pytest.raises(SystemExit, match="never replaced"):
        main(["estimate", FILES[0], "output=links/m3.nc", "overwrite=true"])
    main(
        ["analyse", *FILES, "method=3dvar", "static.std={T:1,ps:2}", "static.length=200", "obs.withhold=0.3"]
    )
    with pytest.raises(SystemExit, match="overwrite=true"):
        main(["analyse", *FILES])
    assert contents == {path: path.read_bytes() for path in Path("in").iterdir()}


@pytest.mark.wide
def test_an_outside_model_is_cycled_through_files_and_holds_the_truth(tmp_path):
    analysis, free = runpy.run_path(str(ROOT / "examples/external_model.py"))["cycle"](tmp_path)
    assert len(analysis) == 20
    assert analysis[10:].mean() < 0.5 and free[10:].mean() > 3


@pytest.mark.wide
def test_the_commands_of_the_page_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code, commands, *_ = re.findall(r"```\w+\n(.*?)```", (ROOT / "docs/files.md").read_text(), re.DOTALL)
    exec(code, {})
    for command in commands.splitlines():
        main(shlex.split(command)[1:])
    for method in ("letkf", "3dvar", "hybrid"):
        summary = json.loads(Path(method, "summary.json").read_text())
        assert summary["observations"]["used"] == 3
        assert all(row["o_minus_a"]["rms"] < row["o_minus_b"]["rms"] for row in summary["used"].values())
