import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import torchda as da
from tests.io.wrf_files import RV, R, ensemble, gas_law_pressure, lambert, wrfout
from tests.support import ROOT, outside_data
from torchda import offline
from torchda.app import main
from torchda.io import load_covariance, read_observations

ANALYSED = set("U V W T THM QVAPOR MU P PH PSFC T2 TH2 Q2 U10 V10".split())


def observed(fields, variable, latitude, longitude, level=np.nan, units="", **columns):
    kind = {"": "", "m": "height"}.get(units, "pressure")
    places = dict(
        zip(
            ("latitude", "longitude", "level"),
            map(np.ravel, np.broadcast_arrays(latitude, longitude, level)),
            strict=True,
        )
    )
    frame = (
        pd.DataFrame(places).assign(variable=variable, level_units=units, level_kind=kind).assign(**columns)
    )
    operator, _, rejected = offline.observe_fields(fields, frame)
    return operator(fields.members[0]).numpy(), rejected


def test_the_operators_agree_with_wrf_python_on_katrina():
    fields = offline.read_fields(outside_data("wrf/katrina_wrfout.nc"), time="2005-08-28T12:00")
    theirs = xr.load_dataset(outside_data("wrf/katrina_diagnostics.nc")).astype(float)
    at, (east, north) = (theirs.lat.values, theirs.lon.values), theirs.uvmet.values
    aloft = {
        "air_temperature": (theirs.tk, 0.01),
        "dew_point_temperature": (theirs.td + 273.15, 0.01),
        "eastward_wind": (east, 0.01),
        "northward_wind": (north, 0.01),
        "wind_speed": (np.hypot(east, north), 0.01),
        "relative_humidity": (theirs.rh, 0.5),
    }
    for name, (expected, tolerance) in aloft.items():
        for levels, units in ((theirs.pressure, "hPa"), (theirs.z, "m")):
            ours, rejected = observed(fields, name, *at, levels.values, units)
            assert not rejected
            assert np.abs(ours - np.ravel(expected)).max() < tolerance, name
    height = observed(fields, "geopotential_height", *at, 850, "hPa")[0]
    assert np.abs(height - theirs.interplevel.values.ravel()).max() < 1
    for name, expected, tolerance in (
        ("relative_humidity", theirs.rh2, 0.5),
        ("eastward_wind", theirs.uvmet10[0], 0.01),
    ):
        assert np.abs(observed(fields, name, *at)[0] - expected.values.ravel()).max() < tolerance


@pytest.mark.parametrize("name", ["wrf_tip_d1.nc", "wrf_d01_allvars_cropped.nc"])
def test_the_turn_of_a_lambert_grid_is_the_cone_factor_times_the_longitude(name):
    fields = offline.read_fields(outside_data(f"wrf/{name}"), time=0)
    field = fields.fields[fields.names.index("T2")]
    south, north = np.radians([30, 35])
    cone = np.log(np.cos(south) / np.cos(north)) / np.log(
        np.tan(np.pi / 4 + north / 2) / np.tan(np.pi / 4 + south / 2)
    )
    expected = np.radians(cone * (87 - field.mesh.sites[:, 1]))
    for turn in (fields.model.turn(field), field.mesh.turn()):
        np.testing.assert_allclose(turn, expected, atol=2e-4)


@pytest.mark.parametrize("dropped", [[], ["SINALPHA", "COSALPHA"]])
def test_a_wind_along_the_grid_blows_from_one_cell_to_the_next(tmp_path, dropped):
    data = wrfout().drop_vars(dropped)
    data.assign(U=0 * data.U + 10, V=0 * data.V).to_netcdf(tmp_path / "a")
    fields, (latitude, longitude, _) = (
        offline.read_fields(tmp_path / "a"),
        lambert(1.7e6 + np.array([0, 1.0]), 2e5),
    )
    step = np.diff(longitude) * np.cos(np.radians(latitude[0])) + 1j * np.diff(latitude)
    east, north, speed, direction = (
        observed(fields, name, latitude[0], longitude[0], 70000, "Pa")[0]
        for name in ("eastward_wind", "northward_wind", "wind_speed", "wind_from_direction")
    )
    np.testing.assert_allclose(east + 1j * north, 10 * step / abs(step), atol=1e-3)
    np.testing.assert_allclose([speed, direction], [[10], 270 - np.angle(step, deg=True)], atol=0.01)
    assert north < -2


def test_the_operators_have_the_gradient_of_finite_differences(tmp_path):
    fields = offline.read_fields(ensemble(tmp_path / "in", 2))
    latitude, longitude, _ = lambert(1.71e6, 2.2e5)
    names = "air_temperature wind_from_direction wind_speed relative_humidity dew_point_temperature".split()
    rows = [
        (name, *level)
        for name in names
        for level in ((700, "hPa", ""), (2, "km", "height"), (np.nan, "", ""))
    ]
    rows += [("geopotential_height", 500, "hPa", ""), ("surface_air_pressure", np.nan, "", "")]
    frame = pd.DataFrame(rows, columns=["variable", "level", "level_units", "level_kind"])
    operator, _, rejected = offline.observe_fields(
        fields, frame.assign(latitude=latitude, longitude=longitude, elevation=450)
    )
    assert not rejected
    x, other = fields.members
    assert torch.autograd.gradcheck(
        lambda s: operator(x + s * (other - x)), torch.tensor(0.3).double().requires_grad_()
    )
    torch.testing.assert_close(operator(fields.members)[1], operator(other))


def test_a_station_is_checked_against_the_ground_and_its_values_are_moved_there(tmp_path):
    data = wrfout()
    data.to_netcdf(tmp_path / "a")
    cell, fields = (
        data.isel(Time=0, south_north=3, west_east=4).astype(object),
        offline.read_fields(tmp_path / "a"),
    )
    at, heights = ([float(cell.XLAT)] * 3, float(cell.XLONG)), float(cell.HGT) + np.array([0, 80, 120])
    temperature, rejected = observed(fields, "air_temperature", *at, level_kind="surface", elevation=heights)
    assert rejected == {"too far from the model's ground": 1}
    np.testing.assert_allclose(temperature, float(cell.T2) - np.array([0, 0.52]), atol=1e-3)
    pressure = observed(fields, "surface_air_pressure", *at, heights, "m")[0]
    np.testing.assert_allclose(
        pressure, float(cell.PSFC) * np.exp(-9.81 * np.array([0, 80]) / (R * float(cell.T2))), atol=3
    )
    np.testing.assert_allclose(
        observed(fields, "air_temperature", *at, heights[0] + 2, "m")[0], float(cell.T2), atol=1e-3
    )
    assert observed(fields, "air_temperature", *at, 10, "m")[1] == {"outside the levels": 3}
    assert observed(fields, "air_temperature", *at, 3)[1] == {"at a level without a unit": 3}


@pytest.fixture(scope="module")
def twin(tmp_path_factory):
    folder = tmp_path_factory.mktemp("twin")
    members = ensemble(folder / "in")
    main(["estimate", f"members={members}", f"output={folder}/B.pt", f"hydra.run.dir={folder}/run"])
    latitude, longitude, _ = lambert(np.linspace(1.6e6, 1.95e6, 4), np.linspace(1e5, 4e5, 4)[:, None])
    fields, rows = offline.read_fields(ensemble(folder / "truth", 1, 99)), []
    errors = {"air_temperature": 0.3, "eastward_wind": 0.5, "northward_wind": 0.5, "relative_humidity": 2}
    for name, std, level in [(*pair, p) for pair in errors.items() for p in (800, 500)] + [
        ("surface_air_pressure", 30, np.nan)
    ]:
        values = observed(fields, name, latitude, longitude, level, "hPa")[0]
        columns = {"latitude": latitude.ravel(), "longitude": longitude.ravel(), "pressure (hPa)": level}
        rows.append(pd.DataFrame(columns | {"variable": name, "value": values, "std": std}))
    pd.concat(rows).to_csv(folder / "obs.csv", index=False)
    return folder


@pytest.mark.parametrize("method", ["3dvar", "letkf", "hybrid"])
@pytest.mark.wide
def test_an_analysis_is_better_and_is_written_back_in_balance(twin, method, monkeypatch):
    monkeypatch.chdir(twin)
    options = ["background=B.pt"] * (method != "letkf") + ["radius=300", "vertical_radius=300hPa"] * (
        method != "3dvar"
    )
    figures = method == "letkf"
    main(
        [
            "analyse",
            "members=in/*",
            "obs.file=obs.csv",
            "obs.withhold=0.25",
            f"method={method}",
            f"figures={figures}",
            *options,
            f"output={method}",
            "tolerance=0.01",
        ]
    )
    summary = json.loads(Path(method, "summary.json").read_text())
    assert summary["converged"] and len(summary["withheld"]) == 5
    truth, *means = (offline.read_fields(f"{folder}/wrfout_*") for folder in ("truth", "in", method))
    old, new = (truth.unflatten(own.members.mean(0) - truth.members[0]) for own in means)
    assert all(new[name].norm() < old[name].norm() for name in ("U", "V", "T", "QVAPOR", "PSFC"))
    assert {path.name for path in Path(method).glob("*.png")} == (
        {"increments.png", "profiles.png"} if figures else set()
    )
    before, after = (xr.load_dataset(f"{folder}/wrfout_3") for folder in ("in", method))
    changed = {name for name in before.variables if not before[name].identical(after[name])}
    assert ANALYSED - {"W"} <= changed <= ANALYSED
    assert after.QVAPOR.min() > 0 and abs(after["T"] - before["T"]).max() > 0.5
    np.testing.assert_allclose(after.THM + 300, (after["T"] + 300) * (1 + RV / R * after.QVAPOR), atol=1e-3)
    np.testing.assert_allclose(after.P + after.PB, gas_law_pressure(after), atol=0.5)
    column = (-np.diff(after.ZNW)[..., None, None] * (1 + after.QVAPOR.values)).sum(1) * (
        after.MU + after.MUB
    )
    np.testing.assert_allclose(after.PSFC, 5000 + column, atol=0.1)


def test_the_linear_balance_of_b_is_the_one_that_is_written(twin):
    fields = offline.read_fields(twin / "in/wrfout_0")
    B = fields.model.background(load_covariance(twin / "B.pt"), fields.fields)
    change = 1e-3 * B.sample((1,), generator=torch.Generator().manual_seed(0))
    written = fields.unflatten(fields.settled(fields.members + change).members - fields.members)
    for name, values in fields.unflatten(change).items():
        assert (written[name] - values).abs().max() <= 1e-3 * values.abs().max(), name
    v = torch.randn(B.control_size(B.size), dtype=torch.float64)
    torch.testing.assert_close(B.sqrt(v) @ change[0], v @ B.sqrt_adjoint(change[0]))


def test_a_single_observation_gives_the_scalar_gain_and_moves_the_wind(twin, monkeypatch):
    monkeypatch.chdir(twin)
    single = ["single.variable=air_temperature", "single.level=700hPa", "single.std=1e-2", "figures=false"]
    main(["analyse", "members=in/wrfout_0", "method=3dvar", "background=B.pt", *single, "output=single"])
    row = json.loads(Path("single/summary.json").read_text())["used"]["air_temperature"]
    assert row["o_minus_b"]["mean"] == pytest.approx(1) and abs(row["o_minus_a"]["mean"]) < 0.01
    before, after = (xr.load_dataset(f"{folder}/wrfout_0") for folder in ("in", "single"))
    assert abs(after.U - before.U).max() > 0.01


def test_forecasts_of_different_times_are_no_pair(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    long, short = ensemble(tmp_path / "long", 3), ensemble(tmp_path / "short", 3, 3)
    main(["estimate", f"long={long}", f"short={short}", "output=B.pt"])
    assert load_covariance("B.pt").levels == 6
    late = ensemble(tmp_path / "late", 3, time="2021-03-14_18:00:00")
    with pytest.raises(SystemExit, match="valid at 2021-03-14T12:00:00, and its partner .* at 2021-03-14T18"):
        main(["estimate", f"long={long}", f"short={late}", "output=other.pt"])


def test_only_the_chosen_time_changes_and_a_failure_leaves_nothing(tmp_path):
    parts = [wrfout(hour, f"2021-03-14_{hour:02d}:00:00") for hour in (6, 12)]
    xr.concat(parts, "Time").to_netcdf(
        tmp_path / "a", encoding={"PSFC": {"dtype": "i2", "add_offset": 9e4, "_FillValue": -32767}}
    )
    with pytest.raises(da.InputError, match="time= with one of 2021-03-14T06:00:00, 2021-03-14T12"):
        offline.read_fields(tmp_path / "a")
    fields = offline.read_fields(tmp_path / "a", time="2021-03-14_12", variables=["U", "PSFC"])
    with pytest.raises(da.InputError, match="overflow"):
        fields.write(fields.members + 5e4, tmp_path / "out")
    assert not list((tmp_path / "out").iterdir())
    fields.write(fields.members + 1, tmp_path / "out")
    np.testing.assert_allclose(
        xr.load_dataset(tmp_path / "out/a").U, [parts[0].U[0], parts[1].U[0] + 1], atol=1e-5
    )


@pytest.mark.wide
@pytest.mark.parametrize(("names", "radius"), [({"level": "ZNU"}, 0.1), ({}, 3), ({}, "500 m")])
def test_a_surface_observation_moves_the_prognostic_variables_near_the_ground(names, radius, tmp_path):
    path = outside_data("wrf/wrf_d01_allvars_cropped.nc")
    fields, before = (
        offline.read_fields(path, names={"member": "Time", **names}),
        xr.load_dataset(path, decode_cf=False),
    )
    cell = before.isel(south_north=4, west_east=5)
    row = {"variable": "T2", "latitude": cell.XLAT.values.mean(), "longitude": cell.XLONG.values.mean()}
    table = read_observations(pd.DataFrame([row | {"value": cell.T2.values.mean() + 12, "std": 0.5}]))
    offline.analyse(fields, table, radius=100, vertical_radius=radius).write(tmp_path)
    after = xr.load_dataset(tmp_path / path.name, decode_cf=False)
    assert {name for name in before.variables if not before[name].equals(after[name])} <= ANALYSED
    change = abs(after["T"] - before["T"]).max(["Time", "south_north", "west_east"])
    assert change[0] > 1 and change[15:].max() == 0 and min(after.QVAPOR.min(), after.Q2.min()) > 0


def test_naming_the_coordinates_keeps_the_staggered_winds():
    names = {"latitude": "XLAT", "longitude": "XLONG"}
    assert {"U", "V"} <= set(
        offline.read_fields(outside_data("wrf/katrina_wrfout.nc"), time=0, names=names).names
    )


@pytest.mark.wide
def test_obsprocs_reports_and_the_twin_lower_the_error_on_katrina(tmp_path, monkeypatch):
    katrina, reports, errors = (
        outside_data(f"wrf/{name}") for name in ("katrina_wrfout.nc", "obsproc/obs.little_r", "obserr.txt")
    )
    runpy.run_path(str(ROOT / "benchmarks/wrf_twin.py"))["make_twin"](
        katrina, tmp_path, members=10, count=500
    )
    fields = offline.read_fields(tmp_path / "members/*")
    options = {"method": "3dvar", "background": offline.estimate(fields)}
    simulated = offline.analyse(
        fields, read_observations(tmp_path / "obs.csv"), quality={"withhold": 0.2}, **options
    )
    real = offline.analyse(fields, read_observations(reports, error_table=errors), **options)
    assert real.summary["observations"]["used"] > 100
    for rows in (simulated.observations.query("withheld"), real.observations.query("used")):
        before, after = (
            np.square(rows[column] / rows["std"]).mean() for column in ("o_minus_b", "o_minus_a")
        )
        assert after < before
