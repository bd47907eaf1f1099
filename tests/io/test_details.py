"""Units, kinds of level and bad rows in tables."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from torchda.errors import InputError
from torchda.io import quality_control, read_observations

LEVEL = ["level", "level_kind", "level_units"]
MIXED = """\
time,lat,lon,pressure (hPa),height (m),variable,value,std,units,elevation (ft),platform
0,10,20,850,1500,air_temperature,280,1,K,100,sonde
0,10,20,,850,air_temperature,284,1,K,100,sonde
0,10,20,850,,air_temperature,8.85,1,degC,100,aircraft
0,10,20,,,air_temperature,290,1,K,,synop
"""


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "obs.csv").write_text(text)
        return read_observations(tmp_path / "obs.csv", **options)

    return read


@pytest.mark.parametrize(
    ("header", "kind", "unit"),
    [
        ("pressure (hPa)", "pressure", "hPa"),
        ("Pressure [Pa]", "pressure", "Pa"),
        ("height (m)", "height", "m"),
        ("altitude (ft)", "height", "ft"),
        ("height above ground (m)", "height above ground", "m"),
        ("depth (m)", "depth", "m"),
        ("DEPTH\uff08M\uff09", "depth", "M"),
        ("\x1b[32mdepth (m)\x1b[0m", "depth", "m"),
        ("level (mb)", "pressure", "mb"),
        ("level [m]", "", "m"),
    ],
)
def test_a_header_gives_the_kind_and_unit_of_a_level(read, header, kind, unit):
    frame = read(f"time,lat,lon,{header},value (degC)\n0,1,2,9999,3\n").frame
    assert frame.loc[0, [*LEVEL, "units"]].tolist() == [9999, kind, unit, "degC"]


def test_each_row_takes_the_level_that_it_fills(read):
    table = read(MIXED)
    frame = table.frame
    assert_array_equal(frame["level"], [850, 850, 850, np.nan])
    assert list(frame["level_kind"]) == ["pressure", "height", "pressure", ""]
    assert list(frame["level_units"]) == ["hPa", "m", "hPa", ""]
    assert_allclose(frame["elevation"], [30.48, 30.48, 30.48, np.nan])
    assert "height 850 to 850 m; pressure 850 to 850 hPa" in table.describe()
    assert read(MIXED, vertical="height").rejected == {"in another vertical coordinate": 3}


def test_a_table_reads_back_from_its_own_frame(read):
    frame = read(MIXED).frame
    pd.testing.assert_frame_equal(read(frame.to_csv(index=False)).frame, frame)


def test_columns_of_kinds_and_a_row_of_units(read):
    text = "time,lat,lon,level,level_kind,level_units,value\n0,1,2,5,Height,km,3\n0,1,2,,surface,,4\n"
    assert read(text).frame[LEVEL[1:]].to_numpy().tolist() == [["height", "km"], ["surface", ""]]
    with pytest.raises(InputError, match="line 2: 'sigma' is no kind of level"):
        read(text.replace("Height", "sigma"))
    with pytest.raises(InputError, match="'m' is no unit of pressure"):
        read("time,lat,lon,pressure (m),value\n0,1,2,3,4\n")
    frame = read("time,station,depth,value,std\ns,,ft,Pa,hPa\n0,A,3,101000,2\n0,A,4,1,2\n").frame
    assert frame.loc[0, [*LEVEL, "units", "std"]].tolist() == [3, "depth", "ft", "Pa", 200]
    assert read("time,station,height (m),value\n0,A,2,5\n1,A,2,6\n").coordinates == ()


def test_pressure_beside_other_series_is_measured_unless_stated(read):
    text = "time,lat,lon,pressure (hPa),air_temperature (degC)\n0,1,2,850,3\n"
    frame = read(text).frame
    assert list(frame["variable"]) == ["pressure (hPa)", "air_temperature (degC)"]
    assert list(frame["units"]) == ["hPa", "degC"] and "level" not in frame
    frame = read(text, coordinates=["lat", "lon", "pressure (hPa)"]).frame
    assert frame[LEVEL].to_numpy().tolist() == [[850, "pressure", "hPa"]]
    network = read("time,Z (m),Cork (harbour),A (mm)\n0,1,2,3\n").to_cycles().network
    assert list(network["units"]) == ["m", "", "mm"]


def test_kinds_and_units_are_kept_apart_or_converted(read):
    table = read(MIXED)
    for options in ({}, {"thin": 5}, {"average": 5}):
        assert sorted(quality_control(table, **options).frame["value"]) == [8.85, 280, 284, 290]
    for options in ({"domain": {"level": [0, 900]}}, {"thin": {"level": 100}}):
        with pytest.raises(InputError, match="pressure hPa, height m"):
            quality_control(table, **options)
    cycled = table.to_cycles()
    found = dict(zip(cycled.network["level_kind"], cycled.y[0].tolist(), strict=True))
    assert found == pytest.approx({"pressure": 281, "height": 284, "": 290})
    assert set(cycled.network["units"]) == {"K"}

    text = "time,lat,lon,pressure (hPa),pressure (Pa),value,std,unit\n"
    cycled = read(text + "0,1,2,850,,0,1,degC\n1,1,2,,85000,50,1.8,degF\n2,1,2,850,,1,1,degC\n").to_cycles()
    assert_allclose([cycled.y[:, 0], cycled.std[:, 0]], [[0, 10, 1], [1, 1, 1]])
    assert cycled.network[LEVEL].to_numpy().tolist() == [[850, "pressure", "hPa"]]


@pytest.mark.parametrize("said", [{"variable": "wind_from_direction"}, {"units": "degT"}])
def test_directions_are_merged_as_angles(said):
    table = read_observations(
        pd.DataFrame({"time": 0, "x": [0.0, 0, 5, 5], "value": [350, 20, 100, 120], **said})
    )
    assert_allclose(table.to_cycles().y[0], [5, 110])
    for options in ({}, {"merge": False, "average": 1}):
        assert_allclose(quality_control(table, **options).frame["value"], [5, 110])


def test_stations_give_their_elevation_and_level(read):
    stations = pd.DataFrame(
        {"id": ["B", "A"], "lat": 1, "lon": 2, "level (hPa)": [900, 800], "elevation": [5, 7]}
    )
    frame = (
        read("time,A (K),B (K)\n0,1,2\n", stations=stations.assign(id=["B (K)", "A (K)"])).to_cycles().network
    )
    assert frame[[*LEVEL, "elevation", "units"]].to_numpy().tolist()[0] == [800, "pressure", "hPa", 7, "K"]


@pytest.mark.parametrize(
    "bad",
    [
        "2024-01-02,1,999,3,1",
        "2024-01-02,95,2,3,1",
        "2024-01-02,1,-999,3,1",
        "2024-01-02,1,2,oops,1",
        "2024-01-02,1,2,inf,1",
        "2024-01-02,1,2,3,-1",
        "2024-02-31,1,2,3,1",
        "2024-01-02,1,2",
    ],
)
def test_a_bad_row_is_an_error_that_names_the_option_which_counts_it(read, bad):
    good = [f"2024-01-0{day},1,2,{day},1" for day in range(1, 7)]
    text = "\n".join(["time,lat,lon,value,std", *good[:3], bad, *good[3:]])
    with pytest.raises(InputError, match="line 5: .*skip_bad_rows=True"):
        read(text)
    table = read(text, skip_bad_rows=True)
    assert table.rejected == {"bad row": 1} and list(table.frame["value"]) == [1, 2, 3, 4, 5, 6]
    assert "line 5" in table.describe()


def test_skipping_keeps_row_numbers_and_does_not_hide_a_wrong_reading(read):
    assert list(read("A,B\n1,2\n3x,4\n5,6\n", time="row", skip_bad_rows=True).times) == [0, 2]
    assert set(read("A,B\n1,2\n1,2\n3\n5,6\n", time="row", skip_bad_rows=True).frame["time"]) == {0, 1, 3}
    with pytest.raises(InputError, match="not a latitude"):
        read("time,lat,lon,value\n0,120,2,3\n0,130,2,3\n0,10,2,3\n", skip_bad_rows=True)
