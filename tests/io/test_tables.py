import datetime
import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from tests.support import NAN, outside_data
from torchda.errors import InputError
from torchda.io import read_observations

CLEAN = "date,Málaga,south pier\n2024-03-12,1.5,2021.25\n2024-03-13,-2.25,\n2024-03-14,3.0,1998.5\n"
DAYS = np.arange("2024-03-12", "2024-03-15", dtype="datetime64[D]")
quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "obs.csv"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_observations(path, **options)

    return read


def dated(form):
    text = CLEAN
    for day in DAYS.tolist():
        text = text.replace(str(day), day.strftime(form))
    return text


SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    **{form: dated(form) for form in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%Y%m%d", "%d-%b-%Y")},
    **{
        form: dated(form)
        for form in ('"%a, %B %d, %Y"', "%FT01:00+01:00", "%m/%d/%Y 12:00 AM", "%F 00:00 UTC")
    },
    **{mark: CLEAN.replace(",\n", f",{mark}\n") for mark in ("NA", "#N/A", "null", "-", "NaN")},
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",\n", ",NA\n").replace(",", "   "),
    "decimal commas": SEMICOLONS,
    "thousands": SEMICOLONS.replace("2021", "2.021").replace("1998", "1\xa0998"),
    "title": "Tides, March 2024\nExported:,2024-04-01,\n,,\n\n" + CLEAN,
    "comments": "# time, a, b\n" + CLEAN.replace("\n", "\n# note\n\n"),
    "commented header": "# Tides\n# " + CLEAN,
    "units": CLEAN.replace("pier\n", "pier\nUTC,m/s,m/s\n"),
    "footnote": CLEAN + "Source: the harbour\n",
    "header": CLEAN.replace("date,", " DATE (UTC) , "),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "remarks": CLEAN.replace("\n", ',"seen,\nby eye"\n').replace('"seen,\nby eye"', "remark", 1),
    "quoted lines": "".join(f'"{line}"\n' for line in CLEAN.splitlines()),
    "separate accent": CLEAN.replace("á", "a\u0301"),
    "date in parts": dated("%Y,%b,%d").replace("date", "Year,Month,Day"),
    "day of year": dated("%Y,%j").replace("date", "year,doy"),
    "date and time": dated("%F,00:00").replace("date", "date,time"),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, name):
    cycled = read(SAVED[name]).to_cycles()
    assert_array_equal(cycled.y, [[1.5, 2021.25], [-2.25, NAN], [3, 1998.5]])
    assert_array_equal(cycled.times, DAYS)
    assert list(cycled.network["station"]) == ["Málaga", "south pier"]


@pytest.mark.parametrize(
    ("text", "message", "options", "column", "expected"),
    [
        (
            "date,a\n01/02/2024,1",
            "line 2.*day_first=",
            {"day_first": True},
            "time",
            np.datetime64("2024-02-01"),
        ),
        (
            "date,a\n01/02/2024,1",
            "line 2.*day_first=",
            {"day_first": False},
            "time",
            np.datetime64("2024-01-02"),
        ),
        ("yr mo a\n03 2 1", "line 2.*century=", {"century": 1950}, "time", np.datetime64("2003-02-01")),
        ("date,a\n45292,1", "line 2.*excel", {"time_format": "excel"}, "time", np.datetime64("2024-01-01")),
        ("time,value,error\n0,1,4", "'error'.*error='std'", {"error": "variance"}, "std", 2),
        ("time,value,error\n0,1,4", "'error'.*error='std'", {"error": "std"}, "std", 4),
        ("time;a\n0;1.120\n1;963", "line 2.*decimal=", {"decimal": ","}, "value", 1120),
        ("time,a\n0,-999\n1,2", "line 2.*fill_value=-999", {"fill_value": -999}, "value", 2),
        ("time,a\n0,-999\n1,2", "line 2.*fill_value=-999", {"fill_value": []}, "value", -999),
        ("when,a\n5,1\n6,2", "time=", {"time": "When"}, "time", 5),
        ("when,site,value\n5,a,1\n6,a,2", "time=", {"time": "when"}, "time", 5),
        ("time,town,a\n0,Cork,1\n0,Bray,2", "town.*station=", {"station": "town"}, "station", "Cork"),
        ("time,x,a\n0,4,1\n0,5,2", "coordinates=", {"coordinates": ["x"]}, "x", 4),
        ("time,SD,CA,NY\n0,1,2,3", "columns=", {"columns": ["SD", "CA"]}, "station", "SD"),
        ("5 1\n6 2", "line 1.*names=", {"names": ["time", "a"]}, "time", 5),
        ("time,a\n0,1\nTotal,1", "line 3.*skip_footer=", {"skip_footer": 1}, "value", 1),
        ("time,Омск\n0,1".encode("cp1251"), "encoding=", {"encoding": "cp1251"}, "station", "Омск"),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(read, text, message, options, column, expected):
    with pytest.raises(InputError, match=f"obs.csv.*{message}") as caught:
        read(text)
    assert "\n" not in str(caught.value)
    assert read(text, **options).frame[column][0] == expected


@pytest.mark.parametrize(
    "row",
    ["2024-01-02,1O,1", "2024-01-02,1_0,1", "2024-01-02,inf,1", "2024-01-02,#DIV/0!,1", "2024-01-02,1"]
    + [
        "2024-01-02,1,1,1",
        "2024-02-30,1,1",
        ",1,1",
        "2024-01-02,1,0",
        '2024-01-02,"1,1',
        "2024-01-02 25:00,1,1",
    ],
)
def test_a_bad_row_is_an_error_with_its_line(read, row):
    with pytest.raises(InputError, match="obs.csv, line 5: "):
        read(f"# made by hand\ntime,value,std\n2024-01-01,1.5,1\n\n{row}\n2024-01-03,1,1\n")


def test_limits_and_wrong_input(read, tmp_path):
    for content, options, message in [
        (CLEAN, {"max_bytes": 50}, "limit of 50 bytes"),
        (gzip.compress(b"0" * 10_000), {"max_bytes": 500}, "limit of 500 bytes"),
        (CLEAN, {"dayfirst": True}, "use day_first"),
        (CLEAN, {"value": "depth"}, "names no column"),
        ("", {}, "empty"),
        ("time,a\n", {}, "no rows"),
        (b"PK\x03\x04", {}, "save the table as CSV"),
    ]:
        with pytest.raises(InputError, match=message):
            read(content, **options)
    with pytest.raises(InputError, match="no such file"):
        read_observations(tmp_path / "absent.csv")


def test_layouts(read):
    wide = read("t,x,y,z,x_std\n0,1,,3,0.5\n1,4,,6,0.25\n2,,,,\n").to_cycles()
    assert_array_equal(wide.y, [[1, NAN, 3], [4, NAN, 6], [NAN] * 3])
    assert_array_equal(wide.std[:2, 0], [0.5, 0.25])
    table = read("time,site,lat,lon,temp,wind\n0,007,50,-8,1,2\n")
    assert table.coordinates == ("latitude", "longitude")
    assert table.frame[["station", "variable", "value"]].values.tolist() == [
        ["007", "temp", 1],
        ["007", "wind", 2],
    ]
    table = read("location,value,variance\n0.5,1,4\n,2,4\n")
    assert table.frame[["time", "x", "std"]].values.tolist() == [[0, 0.5, 2]]
    assert table.rejected == {"without a location": 1}
    assert set(read("time,station,value\n0,Cork,1\n1,CORK ,2\n2,Cork,3\n").frame["station"]) == {"Cork"}


def test_a_station_file_gives_the_coordinates(read, tmp_path):
    path = tmp_path / "stations.csv"
    path.write_text("name;code;Lat;Lon\nBray;B;53,2;-6,1\nCork;a;51,9;-8,5\n")
    network = read("time,A,B\n0,1,2\n", stations=path).to_cycles().network
    assert network[["latitude", "longitude"]].values.tolist() == [[51.9, -8.5], [53.2, -6.1]]
    with pytest.raises(InputError, match="stations.csv: there is no row for C"):
        read("time,A,C\n0,1,2\n", stations=path)


numbers = st.floats(-90, 9000) | st.floats(1e6, 1e300)
styles = st.tuples(st.sampled_from([",", ";", "\t", " "]), st.sampled_from(["utf-8", "utf-16", "cp1252"]))
moments = st.datetimes(datetime.datetime(1500, 1, 1), datetime.datetime(2500, 1, 1))


@quick
@given(
    st.lists(
        st.tuples(moments, st.sampled_from(["Å 1", "b,c", "NA", "07"]), numbers, st.floats(1e-9, 1e3)),
        min_size=1,
    ),
    styles,
)
def test_long_tables_round_trip(read, rows, style):
    frame = pd.DataFrame(rows, columns=["time", "station", "value", "std"])
    decimal = "," if style[0] == ";" else "."
    text = frame.to_csv(index=False, sep=style[0], decimal=decimal)
    for table in (read(text.encode(style[1]), decimal=decimal), read_observations(frame)):
        assert list(table.frame[list(frame)].itertuples(index=False)) == sorted(rows, key=lambda row: row[0])


@quick
@given(st.lists(st.tuples(numbers, numbers | st.just(NAN), numbers | st.just(NAN)), min_size=1), styles)
def test_wide_tables_round_trip(read, rows, style):
    frame = pd.DataFrame(rows, columns=["z9", "Ä", "3"]).rename_axis("time")
    text = frame.to_csv(sep=style[0], na_rep="NA")
    assert_array_equal(read(text.encode(style[1]), decimal=".").to_cycles().y, rows)
    assert_array_equal(read_observations(np.array(rows)).to_cycles().y, rows)


@settings(quick, max_examples=150)
@given(
    st.sampled_from([text for text in SAVED.values() if isinstance(text, str)]),
    st.integers(0, 90),
    st.text(',;"\n\t -:/.#19aé', max_size=4),
    st.integers(0, 9),
)
def test_a_damaged_table_is_read_or_refused_and_never_crashes(read, text, at, inserted, removed):
    try:
        read(text[:at] + inserted + text[at + removed :]).describe()
    except InputError as error:
        assert "obs.csv" in str(error)


@pytest.mark.parametrize(
    ("name", "skip", "times", "options"),
    [
        ("nile.csv", 1, 1, {}),
        ("hudson-bay-lynx-hare.csv", 3, 1, {}),
        ("elnino.dat", 1, 2, {}),
        ("irish-wind.data", 2, 3, {"century": 1900}),
    ],
)
def test_published_tables_agree_with_numpy(name, skip, times, options):
    path = outside_data(name)
    expected = np.loadtxt(path, skiprows=skip, delimiter="," if name.endswith("csv") else None)
    cycled = read_observations(path, **options).to_cycles()
    assert_array_equal(cycled.y, expected[:, times:])
    years = cycled.times if times == 1 else pd.DatetimeIndex(cycled.times).year
    assert_array_equal(years, expected[:, 0] + options.get("century", 0))
