"""Units, levels, times, masks and bounds of any model's files."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import torchda as da
from tests.io.wrf_files import lambert
from tests.support import outside_data
from torchda import offline
from torchda.covariance.convolution import Taper
from torchda.errors import SetupWarning
from torchda.io import read_observations
from torchda.localization.layered import Layered
from torchda.localization.tapers import gaspari_cohn

LAT, LON = np.linspace(40, 50, 6), np.linspace(0, 10, 5)
DIMS = ("member", "lev", "lat", "lon")


@pytest.fixture
def read(tmp_path):
    def read(data, **options):
        data.to_netcdf(path := tmp_path / f"{len(list(tmp_path.iterdir()))}.nc")
        return offline.read_fields(path, **options)

    return read


def atmosphere(levels, **attributes):
    values = 10 + np.random.default_rng(0).normal(size=(4, len(levels), 6, 5))
    state = {"t": (DIMS, values, {"units": "degC", "standard_name": "air_temperature"})}
    return xr.Dataset(state, {"lev": ("lev", levels, attributes), "lat": LAT, "lon": LON})


def seen(fields, *rows, columns="variable level level_units level_kind", **constants):
    frame = pd.DataFrame(rows, columns=columns.split()).assign(
        **{"latitude": 44.0, "longitude": 5.0} | constants
    )
    operator, frame, rejected = offline.observe_fields(fields, frame)
    return operator(fields.members).numpy(), frame, rejected


def test_levels_and_values_are_converted_or_rejected(read):
    data = atmosphere([500.0, 700, 850], units="hPa")
    rows = [
        (70000, "Pa", "pressure", "degF"),
        (700, "m", "height", "K"),
        (700, "hPa", "", "m/s"),
        (70, "kPa", "", ""),
    ]
    values, frame, rejected = seen(
        read(data),
        *rows,
        columns="level level_units level_kind units",
        variable="air_temperature",
        value=50.0,
        std=9.0,
    )
    np.testing.assert_allclose(values.T, [data.t[:, 1, 2, 2] + 273.15] * 2)
    np.testing.assert_allclose(frame[["value", "std"]], [[283.15, 5], [50, 9]])
    assert rejected == {
        "at a level that the model cannot convert": 1,
        "in m/s, which the model's K cannot become": 1,
    }


@pytest.mark.parametrize("pick", [0, [0]])
def test_a_field_at_one_level_takes_only_observations_there(read, pick):
    fields = read(atmosphere([500.0], units="hPa").isel(lev=pick))
    rows = [
        ("t", 850, "hPa", ""),
        ("t", 850, "", ""),
        ("air_temperature", 50000, "Pa", ""),
        ("t", np.nan, "", ""),
    ]
    _, frame, rejected = seen(
        fields, *rows, ("air_temperature", np.nan, "", "surface"), ("t", 500, "m", "height")
    )
    assert len(frame) == 2 and rejected == {
        "outside the levels": 3,
        "at a level that the model cannot convert": 1,
    }


def test_metres_are_no_level_number(read):
    assert seen(read(atmosphere(np.arange(20.0))), ("t", 10, "m", "height"))[2] == {
        "at a level that the model cannot convert": 1
    }


def test_darts_heights_are_not_taken_for_pressures(read):
    table = read_observations(outside_data("dart/obs_seq.1800obs"))
    frame = table.frame.assign(variable="t", standard_name="", units="", latitude=44.0, longitude=5.0)
    matched = offline.observe_fields(read(atmosphere([1.0, 500, 1100], units="hPa")), frame)
    assert matched.rejected == {"at a level that the model cannot convert": 1800}
    matched = offline.observe_fields(read(atmosphere([0.0, 5, 25], units="km")), frame)
    np.testing.assert_allclose(matched.operator.locations[:, -1], frame["level"] / 1000)


@pytest.mark.parametrize(
    ("levels", "attributes", "ground"),
    [
        ([1.0, 2, 3], {"positive": "down"}, 3),
        ([0.2, 0.6, 0.99], {"standard_name": "atmosphere_sigma_coordinate"}, 0.99),
        ([5.0, 50, 500], {"positive": "down", "units": "m"}, 5),
        ([5.0, 50, 500], {"positive": "down", "units": "dbar"}, 5),
        ([-0.9, -0.5, -0.1], {"positive": "up"}, -0.1),
        ([100.0, 500, 900], {"units": "mb"}, 900),
    ],
)
def test_which_way_is_down(read, levels, attributes, ground):
    assert read(atmosphere(levels, **attributes)).surface == ground


def test_cams_hybrid_levels_vary_by_column():
    fields = offline.read_fields(outside_data("fields/vinth2p.nc"), time=1)
    data = xr.load_dataset(outside_data("fields/vinth2p.nc"), decode_times=False).isel(time=1, lat=43, lon=31)
    assert fields.surface == pytest.approx(992.528) and data.PS < 6e4
    place = {"latitude": float(data.lat), "longitude": float(data.lon)}
    values, _, rejected = seen(fields, ("T", 400, "hPa", ""), ("T", 850, "hPa", ""), **place)
    np.testing.assert_allclose(
        values[0], np.interp(4e4, 1e5 * data.hyam + data.hybm * data.PS, data["T"]), rtol=1e-6
    )
    assert rejected == {"outside the levels": 1}


@pytest.mark.parametrize("how", ["formula", "standard name", "named"])
def test_levels_that_vary_by_column(read, how):
    formula = {"standard_name": "atmosphere_sigma_coordinate", "formula_terms": "sigma: lev ps: ps ptop: top"}
    data = atmosphere([0.5, 0.8, 0.95], **formula if how == "formula" else {})
    data["ps"], data["top"] = (
        (900 + 10 * data.lon + 0 * data.lat).assign_attrs(units="hPa"),
        ((), 1e4, {"units": "Pa"}),
    )
    pressure = (100 + data.lev * (data.ps - 100)).transpose(*DIMS[1:])
    if how != "formula":
        data["p"] = pressure.drop_attrs(deep=False).assign_attrs(
            units="hPa", standard_name="air_pressure" * (how != "named")
        )
    fields = read(data, names={"level": "p"} if how == "named" else None)
    values = seen(fields, ("t", 700, "hPa", ""), longitude=7.5)[0]
    np.testing.assert_allclose(
        values[:, 0], [np.interp(700, pressure[:, 2, 3], t) for t in data.t[..., 2, 3]]
    )


def test_humidity_follows_from_what_the_model_has_and_stays_positive(read):
    data = atmosphere([700.0, 1000], units="hPa")
    data["t"][:] = 20 + 1e-9 * data.t
    data["q"] = (
        (0.007 + 0.002 * (atmosphere([700.0, 1000]).t - 10))
        .drop_attrs(deep=False)
        .assign_attrs(units="kg/kg")
    )
    data["q"][0], data["lev"].attrs["units"] = 0.00727, "hPa"
    fields = read(data, standard_names={"q": "specific_humidity"})
    # Tables give 23.39 hPa at saturation at 20 °C, and a dew point of 9.3 °C at 50%.
    values = seen(fields, ("relative_humidity", 1000, "hPa", ""), ("dew_point_temperature", 1000, "hPa", ""))[
        0
    ]
    np.testing.assert_allclose(values[0], [49.6, 282.4], atol=0.2)
    row = {"variable": "q", "latitude": 44, "longitude": 5, "level": 1000, "value": -0.01, "std": 1e-4}
    analysis = offline.analyse(fields, read_observations(pd.DataFrame([row])), check=None)
    assert fields.unflatten(analysis.members)["q"].min() == 0 and analysis.summary["bounded"]["q"] >= 4
    assert read(data, bounds={"t": [None, 30]}).settled(fields.members + 99).members.max() < 100


def test_winds_along_a_bent_grid_are_turned_and_directions_wrap(read):
    latitude, longitude, turn = lambert(2e6 + 5e4 * np.arange(7), 5e4 * np.arange(6)[:, None])
    wind = -5j * np.exp(1j * (np.radians([[[0.5]], [[1.5]]]) - turn))  # From 359° on average.
    state = {
        name: (("member", "j", "i"), part, {"units": "m/s"})
        for name, part in (("u", wind.real), ("v", wind.imag))
    }
    data = xr.Dataset(state, {"lat": (("j", "i"), latitude), "lon": (("j", "i"), longitude)})
    fields, place = (
        read(data, standard_names={"u": "x_wind", "v": "y_wind"}),
        {"latitude": latitude[2, 3], "longitude": longitude[2, 3]},
    )
    values, frame, _ = seen(
        fields, ["northward_wind"], ["wind_from_direction"], columns="variable", value=1.0, **place
    )
    np.testing.assert_allclose(values.mean(0), [-5, 359], atol=0.01)
    assert frame["value"][1] == 361


@pytest.mark.parametrize("mask", [0, "FILE", {"toce": 0, "soce": 0}])
def test_land_stored_as_zero(mask, tmp_path):
    path = outside_data("fields/nemo_gyre_T.nc")
    with pytest.warns(SetupWarning, match="mask=0"):
        offline.read_fields(path)
    data = xr.load_dataset(path, decode_times=False).isel(time_counter=0)
    xr.Dataset({"tmask": (data.toce != 0).astype("i1")}).to_netcdf(tmp_path / "mesh.nc")
    fields = offline.read_fields(path, mask=f"{tmp_path}/mesh.nc:tmask" if mask == "FILE" else mask)
    rows = data.isel(deptht=0, x=[1, 1, 5], y=5)
    frame = pd.DataFrame(
        {
            "latitude": rows.nav_lat,
            "longitude": rows.nav_lon,
            "value": rows.toce + [0, 0, 1],
            "depth (m)": 2.0,
        }
    )
    frame.loc[1, "longitude"] = data.nav_lon[5, :2].mean().item()
    table = read_observations(frame.assign(variable="toce", std=0.1))
    analysis = offline.analyse(fields, table, method="3dvar", static={"std": 1, "length": 60})
    assert analysis.summary["observations"]["rejected"] == {"next to a masked cell": 1}
    np.testing.assert_allclose(analysis.observations["o_minus_b"], [0, 1], atol=1e-3)
    analysis.write(tmp_path)
    after = xr.load_dataset(tmp_path / path.name, decode_times=False).toce[0]
    assert (after == 0).equals(data.toce == 0) and (after - data.toce).max() > 0.9


def test_a_time_axis_is_not_taken_for_levels(read, tmp_path):
    data = atmosphere([0, 6, 12]).drop_vars("lev")
    with pytest.raises(da.InputError, match="3 times"):
        read(data.rename(lev="timestep"))
    data.rename(lev="k2").isel(member=0).to_netcdf(tmp_path / "a", unlimited_dims=["k2"])
    with pytest.raises(da.InputError, match="names.time=k2"):
        offline.read_fields(tmp_path / "a")
    np.testing.assert_array_equal(
        offline.read_fields(tmp_path / "a", names={"time": "k2"}, time=-1).members[0],
        data.t[0, 2].values.ravel(),
    )
    dated = data.rename(lev="when").assign_coords(
        when=("when", [58, 59, 60], {"units": "days since 2000-01-01", "calendar": "360_day"})
    )
    np.testing.assert_array_equal(read(dated, time="2000-02-30").members, data.t[:, 1].values.reshape(4, -1))


def test_the_storms_timestep_is_a_time():
    with pytest.raises(da.InputError, match="64 times"):
        offline.read_fields(outside_data("fields/Tstorm.cdf"))
    assert offline.read_fields(outside_data("fields/Tstorm.cdf"), time=12).model.files.records == [2]


def test_a_global_grid_has_no_outside(read):
    data = (
        atmosphere([1.0, 2])
        .isel(lev=0, drop=True)
        .assign_coords(lat=np.linspace(-75, 75, 6), lon=72.0 * np.arange(5))
    )
    values, _, rejected = seen(
        read(data), ("t", 90), ("t", -80), columns="variable latitude", longitude=72.0, latitude=[90, -80]
    )
    assert not rejected
    np.testing.assert_allclose(values, data.t[:, [-1, 0], 1])
    assert seen(read(data.assign_coords(lon=LON)), ["t"], columns="variable", latitude=90)[2] == {
        "outside the domain": 1
    }


def test_a_variable_without_coordinates_is_named(read):
    data = atmosphere([1.0, 2])
    data["u"] = data.t.drop_vars("lon").rename(lon="face")
    assert "left out, as they have no coordinates (see names): u" in read(data).describe()


def test_another_model_is_a_small_class(read):
    class Pond(offline.FileModel):
        derived = ("ice",)

        @classmethod
        def recognises(cls, files):
            return files.attributes.get("source") == "pond"

        def state(self):
            return ["t"]

        def given(self, name, surface):
            field = self.variable("t").field
            return (
                offline.Profile(field, lambda columns: 2 * columns.read("t"))
                if name == "twice" and surface
                else None
            )

        def balance(self, analysed):
            return {"ice": (analysed["t"] < 0).double()}

    data = atmosphere([1.0, 2]).isel(lev=0, drop=True).assign_attrs(source="pond")
    fields = read(data.assign(ice=0 * data.t))
    assert type(fields.model) is Pond and fields.names == ["t"]
    np.testing.assert_allclose(seen(fields, ["twice"], columns="variable")[0][:, 0], 2 * data.t[:, 2, 2])
    assert fields.settled(-fields.members).changes[1].values.all()


@pytest.mark.parametrize("layered", [False, True])
@pytest.mark.wide
def test_a_taper_on_many_sites_needs_few_controls(layered):
    sites = np.random.default_rng(0).uniform([30, 0], [40, 12], (400 if layered else 1200, 2))
    flat, levels, radius = (
        da.Sphere(*sites.T),
        torch.arange(4.0).double(),
        torch.tensor([300.0, 400.0]).double(),
    )
    taper = Taper(Layered(flat, levels[:, None], scale=150) if layered else flat, radius)
    across = gaspari_cohn(flat.distance(sites[:, None], sites) / radius[:, None, None])
    up = gaspari_cohn(150 * (levels[:, None] - levels).abs() / radius[:, None, None])
    expected = torch.stack([*map(torch.kron, up, across)]) if layered else across
    assert taper.control_size(taper.size) < taper.size / 3
    torch.testing.assert_close(taper.dense(), expected, rtol=0, atol=0.03)
