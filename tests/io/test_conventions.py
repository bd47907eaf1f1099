"""The rules of CF, Argo, NDBC and USGS."""

import shutil

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tests.support import outside_data
from torchda.errors import InputError
from torchda.io import read_observations

FLAGGED = "flagged in the file"


@pytest.mark.parametrize(
    ("dtype", "attributes"),
    [
        ("f4", {}),
        ("i2", {}),
        ("i4", {"missing_value": 5}),
        ("f8", {"missing_value": 5.0}),
        ("f4", {"valid_range": np.float32([2, 8])}),
        ("f8", {"valid_min": 2.0}),
        ("i2", {"valid_max": np.int16(8), "scale_factor": 0.1, "add_offset": 273.0}),
    ],
)
@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
def test_gaps_are_those_that_netcdf4_masks(tmp_path, dtype, attributes):
    with netCDF4.Dataset(path := tmp_path / "obs.nc", "w") as file:
        file.createDimension("time", 6)
        file.createVariable("time", "f8", "time")[:] = np.arange(6)
        variable = file.createVariable("level_of_tide", dtype, "time")
        variable[:5] = [1, 2, 5, 8, 9]
        variable.setncatts(attributes)
    with netCDF4.Dataset(path) as file:
        expected = file["level_of_tide"][:].astype(float).filled(np.nan)
    assert np.isnan(expected[-1])
    with xr.open_dataset(path) as data:
        for source in (path, data):
            assert_allclose(read_observations(source).to_cycles().y[:, 0], expected)


def points(**variables):
    places = {"time": ("n", [0.0, 1, 2]), "lat": ("n", [1.0, 2, 3]), "lon": ("n", [4.0, 5, 6])}
    return xr.Dataset({name: ("n", *rest) for name, rest in variables.items()}, places)


@pytest.mark.parametrize(
    "flags",
    [
        ([1, 4, 2], {"flag_values": [1, 2, 4], "flag_meanings": "good not_bad bad_data"}),
        ([1, 3, 0], {"flag_masks": [1, 2], "flag_meanings": "daylight range_test_failed"}),
    ],
)
def test_ancillary_variables_are_errors_and_flags(flags):
    data = points(
        ps=(
            [1e5, 2e5, 3e5],
            {"standard_name": "surface_air_pressure", "units": "Pa", "ancillary_variables": "q k"},
        ),
        e=([1.0, 2, 3], {"standard_name": "surface_air_pressure standard_error", "units": "hPa"}),
        q=flags,
        k=([7, 7, 7], {"standard_name": "number_of_observations"}),
        ground=([10.0, 20, 30], {"standard_name": "surface_altitude", "units": "m"}),
    )
    for options in ({}, {"value": "ps"}):
        table = read_observations(data, **options)
        assert_allclose(table.frame[["value", "std", "elevation"]], [[1e5, 100, 10], [3e5, 300, 30]])
        assert table.frame.loc[0, ["standard_name", "units"]].tolist() == ["surface_air_pressure", "Pa"]
        assert table.rejected == {FLAGGED: 1}
    assert len(read_observations(data, ignore="q")) == 3


@pytest.mark.parametrize(
    ("name", "attributes", "kind"),
    [
        ("lev", {"units": "hPa"}, "pressure"),
        ("p", {"units": "Pa"}, "pressure"),
        ("z", {"units": "m", "positive": "down"}, "depth"),
        ("z", {"units": "m", "positive": "up"}, ""),
        ("h", {"units": "m", "standard_name": "height"}, "height above ground"),
        ("h", {"units": "km", "standard_name": "altitude", "axis": "Z"}, "height"),
    ],
)
def test_a_vertical_coordinate_says_its_kind(name, attributes, kind):
    data = points(temp=([1.0, 2, 3], {})).assign_coords({name: ("n", [7.0, 8, 9], attributes)})
    row = read_observations(data).frame.loc[0, ["level", "level_kind", "level_units"]]
    assert row.tolist() == [7, kind, attributes["units"]]


def test_argo_profiles_follow_their_mode_and_flags(tmp_path):
    def flags(*rows):
        return ("N_PROF", "N_LEVELS"), np.array([list(row) for row in rows], dtype="S1")

    def field(values, **attributes):
        return ("N_PROF", "N_LEVELS"), np.broadcast_to(values, (3, 3)), attributes

    data = xr.Dataset(
        {
            "JULD": ("N_PROF", [0.0, 1, 2], {"standard_name": "time", "units": "days since 1950-01-01"}),
            "LATITUDE": ("N_PROF", [1.0, 2, 3]),
            "LONGITUDE": ("N_PROF", [1.0, 2, 3]),
            "POSITION_QC": ("N_PROF", np.array(["1", "1", "4"], dtype="S1")),
            "DATA_MODE": ("N_PROF", np.array(["R", "D", "D"], dtype="S1")),
            "PRES": field([5.0, 10, 15], axis="Z", units="decibar"),
            "PRES_QC": flags("114", "111", "111"),
            "TEMP": field([20.0, 19, 18]),
            "TEMP_QC": flags("111", "111", "111"),
            "TEMP_ADJUSTED": field([20.5, 19.5, 18.5]),
            "TEMP_ADJUSTED_QC": flags("   ", "132", "111"),
            "TEMP_ADJUSTED_ERROR": field(0.1),
        },
        attrs={"Conventions": "Argo-3.1 CF-1.6"},
    )
    data.to_netcdf(tmp_path / "argo.nc")
    table = read_observations(tmp_path / "argo.nc")
    expected = [[5, 20, np.nan], [10, 19, np.nan], [5, 20.5, 0.1], [15, 18.5, 0.1]]
    assert_allclose(table.frame[["level", "value", "std"]], expected)
    assert table.rejected == {FLAGGED: 5}
    assert list(read_observations(data, value="TEMP").frame["value"]) == [20, 19, 20, 19, 18]


def test_the_argo_profile(tmp_path):
    path = shutil.copyfile(outside_data("observations/D5900446_001.nc"), tmp_path / "argo.nc")
    with netCDF4.Dataset(path, "a") as file:
        file["PSAL_ADJUSTED_QC"][0, 3] = b"4"
        names = ("PRES_ADJUSTED", "PSAL_ADJUSTED", "PSAL_ADJUSTED_ERROR")
        expected = np.delete(np.stack([file[name][0] for name in names], 1), 3, 0)
    for options in ({}, {"value": "PSAL_ADJUSTED"}):
        table = read_observations(path, **options)
        rows = table.frame[table.frame["standard_name"] == "sea_water_salinity"]
        assert_allclose(rows[["level", "value", "std"]], expected)
        assert table.rejected == {FLAGGED: 1} and set(rows["station"]) == {"5900446"}


def test_each_column_of_a_buoy_has_its_own_gap(tmp_path):
    (path := tmp_path / "buoy.txt").write_text(
        "#YY  MM DD hh mm WDIR WSPD  DPD   PRES  ATMP\n#yr  mo dy hr mn degT m/s   sec    hPa  degC\n"
        "2021 03 04 05 50  99 99.0 99.00  999.0 999.0\n2021 03 04 06 50 999  2.5    MM 9999.0   1.5\n"
    )
    for options in ({}, {"header_line": 1}):
        cycled = read_observations(path, **options).to_cycles()
        assert_array_equal(cycled.y, [[99, np.nan, np.nan, 999, np.nan], [np.nan, 2.5, np.nan, np.nan, 1.5]])
        assert cycled.times[0] == np.datetime64("2021-03-04T05:50")
        assert cycled.network.loc[0, ["units", "standard_name"]].tolist() == ["degT", "wind_from_direction"]


def test_the_buoy_files():
    path = outside_data("observations/ndbc_historical_stdmet.txt")
    raw, cycled = np.loadtxt(path)[:, 5:], read_observations(path).to_cycles()
    raw[raw == [999, 99, 99, 99, 99, 99, 999, 9999, 999, 999, 999, 99, 99]] = np.nan
    assert_array_equal(cycled.y[~cycled.y.isnan().all(1)], raw)

    path = outside_data("observations/ndbc_realtime_drift.txt")
    raw, frame = np.genfromtxt(path), read_observations(path).frame
    assert len(frame) == np.isfinite(raw[:, 6:]).sum()
    assert frame["value"].sum() == pytest.approx(np.nansum(raw[:, 6:]))
    assert frame["time"].max() == pd.Timestamp("2018-08-01 14:00")


def test_gauges_with_a_header_each_and_local_times(tmp_path):
    head = "# A site\nagency_cd\tsite_no\tdatetime\ttz_cd\t{0}\t{0}_cd\n5s\t15s\t20d\t6s\t14n\t10s\n"
    text = head.format("11_00060") + "USGS\t0123\t2020-11-01 01:30\tEDT\t12\tA\n"
    text += "USGS\t0123\t2020-11-01 01:30\tEST\tIce\tP\n"
    text += head.format("12_00065") + "USGS\t0456\t2020-11-01 01:30\tEST\t3.5\tA:e\n"
    (path := tmp_path / "gauges.rdb").write_text(text)
    table = read_observations(path)
    assert table.frame[["time", "station", "value", "units"]].to_numpy().tolist() == [
        [pd.Timestamp("2020-11-01 05:30"), "0123", 12, "ft3/s"],
        [pd.Timestamp("2020-11-01 06:30"), "0456", 3.5, "ft"],
    ]
    assert table.rejected == {FLAGGED: 1}
    path.write_text("Saved again\n" + text.replace("\t", ";"))
    assert read_observations(path).frame.equals(table.frame)
    path.write_text(text.replace("EDT", "XYZ"))
    with pytest.raises(InputError, match="line 4: the time zone 'XYZ'"):
        read_observations(path)


def test_the_gauge_file():
    path = outside_data("observations/usgs_dv.rdb")
    expected = pd.read_csv(path, sep="\t", comment="#")[1:]
    frame = read_observations(path).frame
    assert_array_equal(frame["value"], expected["01_00060_00003"].astype(float))
    assert_array_equal(frame["time"], pd.to_datetime(expected["datetime"]))
