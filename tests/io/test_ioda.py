import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.support import outside_data
from torchda.errors import InputError
from torchda.io import read_observations

netCDF4 = pytest.importorskip("netCDF4")

PLACES = {
    "MetaData/latitude": [10.0, 20.0, 30.0],
    "MetaData/longitude": [200.0, 210.0, 220.0],
    "MetaData/dateTime": ([0, 1, 2], "hours since 2020-01-01T00:00:00Z"),
    "MetaData/pressure": ([850.0, 700.0, 500.0], "hPa"),
}


def write(path, variables, flat=False):
    with netCDF4.Dataset(path, "w") as data:
        data.createDimension("Location", 3)
        data.createDimension("Channel", 2)
        data.createVariable("Channel", "i4", "Channel")[:] = [4, 9]
        for name, given in variables.items():
            values, unit = given if isinstance(given, tuple) else (given, None)
            values = np.array(values)
            name = "@".join(name.split("/")[::-1]) if flat else name
            kind = str if values.dtype.kind == "U" else values.dtype
            variable = data.createVariable(name, kind, ("Location", "Channel")[: values.ndim])
            variable[:] = values
            if unit:
                variable.units = unit
    return path


@pytest.mark.parametrize(("name", "flat"), [("airTemperature", False), ("air_temperature", True)])
def test_names_units_errors_flags_and_times(tmp_path, name, flat):
    observed = {
        f"ObsValue/{name}": ([10.0, -3.3687953e38, -20.0], "degC"),
        f"ObsError/{name}": [0.5, 1.0, 1e9],
        f"PreQC/{name}": [1, 1, 9],
    }
    path = write(tmp_path / "obs.nc", PLACES | observed, flat)
    frame = read_observations(path).frame
    assert_allclose(frame[["value", "std", "level"]], [[283.15, 0.5, 85000], [253.15, np.nan, 50000]])
    assert frame["time"].tolist() == [pd.Timestamp("2020-01-01 00:00"), pd.Timestamp("2020-01-01 02:00")]
    assert frame.loc[0, ["variable", "units", "level_units"]].tolist() == ["air_temperature", "K", "Pa"]
    assert read_observations(path, max_qc=3).rejected == {"flagged in the file": 1}


def test_humidity_comes_once_and_in_percent(tmp_path):
    observed = {
        "ObsValue/relativeHumidity": ([0.5, 0.6, np.nan], "1"),
        "ObsValue/specificHumidity": ([4.0, np.nan, np.nan], "g kg-1"),
        "ObsValue/dewpointTemperature": ([270.0, 260.0, 250.0], "K"),
    }
    frame = read_observations(write(tmp_path / "obs.nc", PLACES | observed)).frame
    assert frame["variable"].tolist() == ["specific_humidity", "relative_humidity", "dew_point_temperature"]
    assert_allclose(frame["value"], [0.004, 60, 250])


def test_radiances_keep_their_names_with_the_channel(tmp_path):
    places = {name: values for name, values in PLACES.items() if "pressure" not in name}
    observed = {
        "ObsValue/brightnessTemperature": ([[200.0, 210.0], [201.0, 211.0], [202.0, 212.0]], "K"),
        "ObsError/brightnessTemperature": [[1.0, 2.0]] * 3,
    }
    frame = read_observations(write(tmp_path / "obs.nc", places | observed)).frame
    ninth = frame[frame["variable"] == "brightnessTemperature_9"]
    assert len(frame) == 6
    assert ninth[["value", "std", "latitude"]].to_numpy().tolist() == [
        [210, 2, 10],
        [211, 2, 20],
        [212, 2, 30],
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"MetaData/dateTime": [0, 1, 2]}, "holds no times"),
        ({"MetaData/dateTime": ["a", "b", "c"]}, "holds no times"),
        ({"MetaData/pressure": [850.0, 700.0, 500.0]}, "may be in hPa"),
        ({"ObsValue/windEastward": ([1.0, 2.0, 3.0], "K")}, "no form of m s-1"),
        ({"MetaData/latitude": None}, "lacks the latitude"),
    ],
)
def test_what_is_not_understood_is_refused(tmp_path, change, message):
    variables = PLACES | {"ObsValue/windEastward": [1.0, 2.0, 3.0]} | change
    path = write(tmp_path / "obs.nc", {name: given for name, given in variables.items() if given is not None})
    with pytest.raises(InputError, match=message):
        read_observations(path)


def test_real_surface_reports():
    path = outside_data("observations/sfc_tv_obs_2018041500.nc4")
    with netCDF4.Dataset(path) as data:
        order = np.argsort(data["MetaData/datetime"][:], kind="stable")
        value, flag = (data[f"{group}/virtual_temperature"][:][order] for group in ("ObsValue", "PreQC"))
        elevation = data["MetaData/station_elevation"][:][order]
    frame = read_observations(path).frame
    assert len(frame) == 39
    assert_array_equal(frame["value"], value)
    assert_array_equal(frame["elevation"], elevation)
    assert set(zip(frame["level_kind"], frame["std"], strict=True)) == {("surface", 2.5)}
    assert_array_equal(read_observations(path, max_qc=3).frame["value"], value[flag <= 3])


def test_a_real_sounding():
    path = outside_data("observations/gdas.t12z.adpupa_bufr.tm00.nc")
    with netCDF4.Dataset(path) as data:
        p, t, dew, speed, direction = (
            data["ObsValue"][name][:].astype(float).filled(np.nan).ravel()
            for name in ("pressure", "airTemperature", "dewpointTemperature", "windSpeed", "windDirection")
        )
    table = read_observations(path)
    u, v = speed * np.cos(np.radians(270 - direction)), speed * np.sin(np.radians(270 - direction))
    expected = {"air_temperature": t, "dew_point_temperature": dew, "eastward_wind": u, "northward_wind": v}
    assert set(table.frame["variable"]) == set(expected)
    for name, values in expected.items():
        rows, seen = table.frame[table.frame["variable"] == name], ~np.isnan(values + p)
        assert_allclose(rows[["value", "level"]], np.c_[values, p][seen], atol=1e-12)
    assert table.rejected == {"without pressure or height": 2 * (~np.isnan(speed) & np.isnan(p)).sum()}
    assert set(table.frame["time"]) == {pd.Timestamp("2020-11-01 12:00")}
