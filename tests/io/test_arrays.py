import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from tests.support import NAN
from torchda.errors import InputError
from torchda.io import read_observations

Y = np.array([[1.5, NAN, 3], [4, NAN, NAN], [7, NAN, 9]])
TIMES = pd.date_range("2024-01-01", periods=3, freq="6h")


def stations(values=Y):
    places = {"phi": ("n", [50.0, 51, 52], {"units": "degrees_north"}), "lon": ("n", [-8.0, -7, -6])}
    names = ("n", ["c", "a", "b"], {"cf_role": "timeseries_id"})
    times = pd.date_range("2024-01-01", periods=len(values), freq="6h")
    return xr.Dataset({"wind": (("time", "n"), values), "label": names, **places}, {"time": times})


@pytest.mark.parametrize(
    "source",
    [
        Y,
        torch.from_numpy(Y).requires_grad_(),
        np.ma.masked_equal(np.nan_to_num(Y, nan=5), 5),
        pd.DataFrame(Y),
        pd.DataFrame(Y, TIMES.tz_localize("Etc/GMT-1"), ["c", "a", "b"]),
        pd.DataFrame(Y, [1990, 1991, 1992]).astype("Float64"),
        xr.DataArray(Y),
        xr.DataArray(Y.T, dims=("station", "time")),
        xr.DataArray(
            Y, {"time": xr.date_range("2000-02-28", periods=3, calendar="360_day")}, ("time", "site")
        ),
        stations(),
        stations().transpose(),
    ],
)
def test_objects_over_time_and_station_keep_their_columns_and_gaps(source):
    assert_array_equal(read_observations(source).to_cycles().y, Y)


def test_arrays_take_times_and_names(tmp_path):
    np.save(tmp_path / "y.npy", Y)
    cycled = read_observations(tmp_path / "y.npy", times=TIMES, names=["c", "a", "b"]).to_cycles()
    assert_array_equal(cycled.times, TIMES)
    assert list(cycled.network["station"]) == ["c", "a", "b"]
    with pytest.raises(InputError, match="times= does not fit"):
        read_observations(Y, times=[0, 1])


@settings(max_examples=10, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.tuples(*[st.floats(-90, 90)] * 2, st.floats(-90, 90) | st.just(NAN)), min_size=1),
    st.sampled_from(["NETCDF4", "NETCDF3_CLASSIC"]),
)
def test_netcdf_round_trips(tmp_path_factory, rows, form):
    path = tmp_path_factory.mktemp("netcdf") / "obs.nc"
    data = stations(np.array(rows)).assign(variance=("n", [4.0, 4, 4]))
    data.to_netcdf(path, format=form, encoding={"wind": {"_FillValue": -999.0}})
    cycled = read_observations(path).to_cycles()
    assert_array_equal(cycled.y, rows)
    assert_array_equal(cycled.times, data["time"])
    assert_array_equal(cycled.std[:, 0], 2)
    assert cycled.network.iloc[0].tolist() == ["c", "wind", -1, 50, -8]


def test_point_lists_and_ragged_arrays(tmp_path):
    points = {"time": TIMES[[2, 0, 0]], "lat": [50.0, 50, 51], "lon": [1.0, 1, 2], "value": [1.0, 2, 3]}
    data = xr.Dataset({name: ("obs", values) for name, values in points.items()})
    data.to_netcdf(tmp_path / "points.nc")
    ragged = data.assign(lat=("site", [50.0, 51]), lon=("site", [1.0, 2]))
    counted = ragged.assign(size=("site", [2, 1], {"sample_dimension": "obs"}))
    indexed = ragged.assign(owner=("obs", [0, 0, 1], {"instance_dimension": "site"}))
    for source in (tmp_path / "points.nc", counted, indexed):
        frame = read_observations(source).frame
        assert frame[["value", "latitude", "longitude"]].values.tolist() == [
            [2, 50, 1],
            [3, 51, 2],
            [1, 50, 1],
        ]


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("lost", [16, 3000])
def test_a_truncated_netcdf_file_is_refused(tmp_path, form, lost):
    path = tmp_path / "obs.nc"
    stations(np.ones((200, 3))).to_netcdf(path, format=form)
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(InputError, match="obs.nc: .*copy it again"):
        read_observations(path)
