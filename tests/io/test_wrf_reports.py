import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.support import outside_data
from torchda.errors import InputError
from torchda.io import quality_control, read_observations
from torchda.io.observations.obserr import with_table_errors
from torchda.io.observations.reports import nearest_reports

GAP = -888888.0
U, V, SPEED, DIRECTION = "eastward_wind", "northward_wind", "wind_speed", "wind_from_direction"
T, TD, RH, Z = "air_temperature", "dew_point_temperature", "relative_humidity", "geopotential_height"
P, PS, SLP = "air_pressure", "surface_air_pressure", "air_pressure_at_mean_sea_level"
FIELDS = ("p", "z", "t", "td", "speed", "direction", "u", "v", "rh", "thickness")
NOON = "2005-08-28 12:00"


def pair(value):
    value, flag = value if isinstance(value, tuple) else (value, 0)
    return f"{value:13.5f}{flag:7d}"


def report(kind, *levels, station="S1", name="", time="120000", elevation=GAP, slp=GAP, discard="F"):
    head = f"{25:20.5f}{-90:20.5f}{station:40}{name:40}{kind:40}{'':40}{elevation:20.5f}" + f"{0:10}" * 5
    head += f"{'T':>10}{'F':>10}{discard:>10}{-888888:10}{-888888:10}{'20050828' + time:>20}"
    rows = [*levels, {"p": -777777, "z": -777777}]
    body = ["".join(pair(row.get(field, GAP)) for field in FIELDS) for row in rows]
    return "\n".join([head + pair(slp) + pair(GAP) * 12, *body, f"{1:7}{0:7}{0:7}", ""])


SOUNDING = report(
    "FM-35 TEMP",
    {"p": 100000, "z": 100, "t": 280, "td": 270, "speed": 10, "direction": 90},
    {"z": 1100, "speed": 4, "direction": 0},
    {"p": 81000, "z": 2100, "t": 270, "rh": 40, "u": 3, "v": -4},
    {"z": 3000, "t": 260},
)


def triples(*values):
    return "".join(f"{value:12.3f}{flag:4d}{error:7.2f}" for value, flag, error in values)


NONE = (GAP, -88, 1)
GTS = f"""TOTAL =      2, MISS. =-888888.,
#------#
{"FM-12 SYNOP":12} 2005-08-28_12:00:00 {"Hill":40} {1:6}{25:12.3f}{"":11}{-90:12.3f}{"":11}{300:12.3f}{"":17}S1
{triples((101000, 0, 200), NONE)}
{triples((97500, 0, 90), (5, 0, 1.5), (180, 0, 1.5))}{"":11}{triples((300, 0, 6), (290, -10, 2), NONE)}\
{"":11}{triples((55, 0, 12))}
{"FM-42 AMDAR":12} 2005-08-28_12:30:00 {"":40} {1:6}{26:12.3f}{"":11}{-91:12.3f}{"":11}{GAP:12.3f}{"":17}S2
{triples(NONE, NONE)}
{triples((90000, -5, 200), NONE, NONE)}{"":11}{triples((900, 0, 6), (285, 1, 0.8), NONE)}{"":11}{triples(NONE)}
"""


def block(label, numbers, width):
    rows = ["".join(f"{n:6.1f}" for n in row) for row in np.reshape(numbers, (-1, width))]
    return "".join(f"{row}      {':' if i else label}\n" for i, row in enumerate(rows))


ERRORS = (
    block("BOGUS  UV SENSOR ERRORS", [9] * 28, 7)
    + block("RAOBS", range(1, 29), 7)
    + block("BOGUS  TEMP SENSOR ERRORS", [9] * 15, 5)
    + block("RAOBS", range(1, 16), 5)
    + block("SURFACE LAND", [2.5] * 15, 5)
    + block("BOGUS  PRESSURE SENSOR ERRORS", [1000] * 15, 5)
    + "*. The end\n"
)


@pytest.fixture
def read(tmp_path):
    def read(text, errors=None, **options):
        (tmp_path / "obs").write_bytes(text.encode())
        if errors is not None:
            (tmp_path / "obserr.txt").write_text(errors)
            options["error_table"] = tmp_path / "obserr.txt"
        return read_observations(tmp_path / "obs", **options)

    return read


def found(table, column="value"):
    return {
        (row.variable, row.level_kind if math.isnan(row.level) else round(row.level)): getattr(row, column)
        for row in table.frame.itertuples()
    }


def test_a_sounding_gives_each_piece_of_information_once(read):
    table = read(SOUNDING)
    expected = {
        (U, 100000): -10,
        (V, 100000): 0,
        (U, 90000): 0,
        (V, 90000): -4,
        (U, 81000): 3,
        (V, 81000): -4,
    }
    expected |= {(T, 100000): 280, (T, 81000): 270, (T, 3000): 260, (RH, 81000): 40, (RH, 100000): 48.837}
    assert found(table) == pytest.approx(expected, abs=1e-3)
    kinds = table.frame.groupby(["level_kind", "level_units"]).size().to_dict()
    assert kinds == {("height", "m"): 1, ("pressure", "Pa"): 10}
    assert dict(zip(table.frame["variable"], table.frame["units"], strict=True))[RH] == "%"


def test_other_quantities_are_chosen_by_name(read):
    wind = found(read(SOUNDING, columns=[SPEED, DIRECTION]))
    assert (wind[SPEED, 81000], wind[DIRECTION, 81000]) == pytest.approx((5, 323.1301))
    assert set(read(SOUNDING, ignore=[RH, U, V]).frame["variable"]) == {T, TD}
    assert found(read(SOUNDING, vertical="height")) == {(T, 3000): 260}
    with pytest.raises(InputError, match="columns= names rain.*air_temperature"):
        read(SOUNDING, columns="rain")


def test_heights_of_an_isothermal_column_follow_the_barometric_formula(read):
    levels = [{"p": 90000, "t": 250}, {"p": 70000, "z": 3000, "t": 250}, {"p": 60000}, {"p": 50000, "t": 250}]
    heights = read(report("FM-35", *levels), columns=Z).frame
    assert len(heights) == 4
    assert_allclose(heights["value"], 3000 + 287.04 * 250 / 9.81 * np.log(70000 / heights["level"]))


def test_flight_levels_are_pressures_of_the_standard_atmosphere(read):
    flights = [report("FM-96 AIREP", {"z": z, "t": 230}, station=f"F{z}") for z in (2000, 5000, 12000)]
    assert_allclose(sorted(read("".join(flights)).frame["level"]), [2000, 19330, 54020], rtol=1e-4)


def test_surface_reports(read):
    ship = read(report("FM-13 SHIP", {"speed": 0}, slp=101000))
    assert found(ship) == {(U, "surface"): 0, (V, "surface"): 0, (PS, "surface"): 101000}
    hill = read(report("FM-12 SYNOP", {"z": 300, "t": 290}, slp=101000))
    assert found(hill) == {(T, "surface"): 290}
    assert hill.frame.loc[0, ["elevation", "platform", "station"]].tolist() == [300, "synop", "S1"]


def test_unusable_values_are_counted_by_reason(read):
    table = read(
        report("FM-35", {"p": 85000, "t": (280, 2**17), "rh": (50, -1), "speed": 3}, {"p": 70000, "t": 12})
        + report("FM-35", {"p": 50000, "t": (250, 256)}, {"t": 240}, station="S2")
        + report("FM-12", {"t": 290}, station="S3", discard="T")
        + report("FM-116 GPSRF", {"td": 300}, station="S4")
    )
    assert found(table) == {(T, 50000): 250}
    assert table.rejected == {
        "flagged in the file": 3,
        "impossible": 1,
        "with only one of speed and direction": 1,
        "without pressure or height": 1,
        "in a type of report that is not read": 1,
    }


def test_the_parts_of_a_report_join_and_a_correction_replaces(read):
    parts = [{"p": 85000, "z": 1500, "t": 285}], [{"z": 1500, "td": 280}], [{"p": 85000, "t": 280}]
    table = read("".join(report("FM-35", *levels) for levels in parts))
    assert found(table) == {(T, 85000): 280, (RH, 85000): 100}
    assert table.rejected == {"duplicate": 1}


def test_the_value_nearest_the_analysis_time_stays(read):
    times = {"110000": 281, "114000": 282, "122000": 283}
    text = "".join(report("FM-15", {"t": t}, time=time) for time, t in times.items())
    table = read(text + report("FM-15", {"t": 290}, time="100000", station="S2"))
    nearest = nearest_reports(table, NOON)
    assert nearest.frame["value"].tolist() == [290, 283]
    assert nearest.rejected == {"repeated nearer the analysis time": 2}
    assert nearest_reports(table, "2005-08-28 11:10").frame["value"].tolist() == [290, 281]


@pytest.mark.parametrize("name", ["Zürich", "Zürich".ljust(39) + "\b"])
def test_names_may_be_padded_in_characters_or_in_bytes(read, name):
    assert found(read(report("FM-12", {"t": 290}, name=name).replace("\b", ""))) == {(T, "surface"): 290}


def test_obs_gts_keeps_its_errors_and_drops_what_is_flagged(read):
    table = read(GTS)
    keys = [(U, "surface"), (V, "surface"), (RH, "surface"), (PS, "surface"), (T, 900)]
    assert found(table) == pytest.approx(dict(zip(keys, [0, 5, 55, 97500, 285], strict=True)))
    assert found(table, "std") == dict(zip(keys, [1.5, 1.5, 12, 90, 0.8], strict=True))
    assert table.rejected == {"only estimated": 1, "flagged by a profile check": 1}
    assert read(GTS, columns=DIRECTION).frame["std"].isna().all()
    assert len(read(GTS, max_qc=0)) == 4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SOUNDING[:900], "line 3: the file ends before the end line"),
        (SOUNDING[:-22], "line 6: the file ends before the tail line"),
        (SOUNDING + SOUNDING[601:], "line 8: expected the header"),
        (SOUNDING.replace("260.00000", "26o.00000"), "line 5: expected air_temperature in columns 41 to 53"),
        (SOUNDING.replace("  81000", " 81000"), "line 4: expected"),
        (SOUNDING.replace("20050828", "20051328"), "line 1: expected a date"),
        (report("FM-35"), "no value is left"),
        (GTS[:-3], "line 8: expected the error of relative_humidity"),
        (GTS[:-184], "line 7: the file ends inside the report that begins on line 6"),
        (GTS.replace("     1      25", "     2      25"), "line 7: expected the first line of a report"),
    ],
    ids=range(10),
)
def test_damage_is_named_with_its_line(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_errors_are_interpolated_in_pressure_or_its_logarithm(read):
    table = read(SOUNDING, ERRORS)
    std = found(table, "std")
    assert std[U, 81000] == pytest.approx(20.2)
    assert std[T, 81000] == pytest.approx(2 + math.log(810 / 850) / math.log(700 / 850))
    assert math.isnan(std[RH, 81000])
    assert "none for 2 values of relative_humidity" in table.describe()


def test_any_table_takes_the_errors_that_it_lacks(read, tmp_path):
    table = read(SOUNDING + report("FM-13", {"t": 290}, station="S2"), ERRORS, columns=T)
    frame = table.frame.drop(columns=["platform", "error_pressure"]).assign(
        std=[0.3, np.nan, np.nan, np.nan],
        level=[1000, 700, 500, np.nan],
        level_kind=["pressure"] * 3 + ["surface"],
        level_units=["hPa"] * 3 + [""],
        units=["K", "degC", "degF", "K"],
    )
    filled = with_table_errors(type(table)(frame, table.coordinates), tmp_path / "obserr.txt")
    assert_allclose(filled.frame["std"], [0.3, 3, 4 * 1.8, 2.5])


def test_a_bad_error_table_is_refused(read, tmp_path):
    lines = ERRORS.splitlines(keepends=True)
    for text, message in [
        ("".join(lines[:6]), "line 6: the file ends inside a block"),
        ("".join(lines[:5] + lines[6:]), "line 8: expected 7 errors"),
        ("".join(lines[:12] + lines[13:]), "line 14: a block of TEMP errors has 3 lines"),
        ("a,b\n", "line 1: expected a section"),
    ]:
        with pytest.raises(InputError, match=message):
            read(SOUNDING, text)
    with pytest.raises(InputError, match="cannot be read"):
        read(SOUNDING, error_table=tmp_path / "absent")


def printed(path):
    """The usable values of an obs_gts by plain slicing: (latitude, longitude, time, name, p, z, value, error)."""
    lines = path.read_text().splitlines()
    for i, line in enumerate(lines[:-1]):
        if not line.startswith("FM-"):
            continue
        place = float(line[80:92]), float(line[103:115]), pd.Timestamp(line[13:32].replace("_", " "))
        surface = int(line[3:6]) < 20
        starts = {PS if surface else P: 0, SPEED: 23, DIRECTION: 46, Z: 80, T: 103, TD: 126, RH: 160}
        for n, row in enumerate(lines[i + 1 : i + 2 + int(line[74:80])]):
            usable = {
                name: (float(row[at : at + 12]), float(row[at + 16 : at + 23]))
                for name, at in (starts if n else {SLP: 0}).items()
                if int(row[at + 12 : at + 16]) >= 0 and float(row[at : at + 12]) != GAP
            }
            level = usable[P][0] if P in usable else usable[Z][0] if n and not surface else -1
            for name, (value, error) in usable.items():
                yield *place, name, level, value, error


ALL = [P, PS, SLP, SPEED, DIRECTION, Z, T, TD, RH]
# What we have and obsproc has not. It has nothing that we lack.
KEPT = {
    "obsproc": {
        "A0005": [P, Z],  # a level with nothing else
        "A0008": [SPEED],  # a calm
        "A0010": [SPEED, DIRECTION],  # given as components
        "A0011": [TD, RH],  # only in the report further from the analysis time
        "A0023": [PS, Z],  # a report with nothing else
    },
    "obsproc_second": {
        "B0005": [P, Z],  # a level with nothing else
        "B0010": [PS, SLP, SPEED, DIRECTION, Z, T, TD, RH],  # at the end of the window
        "B0011": [PS],  # a ship with no sea-level pressure
        "B0013": [SPEED, DIRECTION],  # a direction of 0
        "B0014": [PS, SLP, T, TD, RH],  # in the outer half cell
    },
}
# Integrated heights that are more than 1 m from obsproc's. For A0004 it has 5007 m, but 3066 m at 700 hPa and a
# mean virtual temperature of 280.5 K give 3066 + 29.26 * 280.5 * ln(700 / 550) = 5045 m.
HEIGHTS_APART = {
    "obsproc": {("A0004", Z, 55000): 38.6},
    "obsproc_second": {("B0002", Z, 76500): -1.0, ("B0004", Z, 81000): -3.0, ("B0004", Z, 61500): 3.6},
}


@pytest.mark.parametrize(("name", "minutes"), [("obsproc", 60), ("obsproc_second", 90)])
def test_we_get_the_values_and_errors_of_obsproc(name, minutes):
    folder, half = outside_data(f"wrf/{name}"), pd.Timedelta(minutes=minutes)
    table = read_observations(folder / "obs.little_r", columns=ALL, error_table=folder.parent / "obserr.txt")
    # 48 cells of 10 km on a Mercator map that is true at the equator.
    reach, middle = 240 / 6370, math.asinh(math.tan(math.radians(23.7527)))
    domain = {
        "latitude": [math.degrees(math.atan(math.sinh(middle + side))) for side in (-reach, reach)],
        "longitude": [-89.53968 + math.degrees(side) for side in (-reach, reach)],
    }
    window = [pd.Timestamp(NOON) - half, pd.Timestamp(NOON) + half]
    ours = nearest_reports(quality_control(table, window=window, domain=domain), NOON).frame
    ours["level"] = ours["level"].fillna(-1)
    # obsproc replaces this aircraft's reported pressure by that of its height.
    replaced = ours["station"] == "B0019"
    assert (ours.loc[replaced, "level"] == 58000).all()
    ours.loc[replaced, "level"] = 57241.719

    pairs = []
    for latitude, longitude, time, variable, level, value, error in printed(folder / "obs_gts.3DVAR"):
        rows = ours[(ours["latitude"] == latitude) & (ours["longitude"] == longitude)]
        rows = rows[
            (rows["time"] == time) & (rows["variable"] == variable) & ((rows["level"] - level).abs() < 1)
        ]
        (row,) = rows.itertuples()
        pairs.append((row.Index, row.station, variable, level, row.value - value, row.std, error))
    both = pd.DataFrame(pairs, columns=["row", "station", "variable", "level", "gap", "std", "error"])
    extra = ours.drop(both["row"]).groupby("station")["variable"].agg(sorted).to_dict()
    assert extra == {station: sorted(names) for station, names in KEPT[name].items()}

    same = both[(both["station"] != "B0019") | ~both["variable"].isin([P, Z])]
    # obsproc prints three decimals, but derived pressures and heights as whole numbers.
    apart = same[same["gap"].abs() > same["variable"].map({P: 1, Z: 1}).fillna(0.001)]
    gaps = {(row.station, row.variable, row.level): row.gap for row in apart.itertuples()}
    assert gaps == pytest.approx(HEIGHTS_APART[name], abs=0.05)
    # obsproc repeats the error of the speed, in m/s, for the direction. We take the table's, in degrees.
    direction = same["variable"] == DIRECTION
    assert same.loc[direction, "std"].between(15, 30).all()
    assert set(same.loc[direction & same["level"].isin([92500, 93000]), "std"]) == {20}
    assert_allclose(same.loc[~direction, "std"], same.loc[~direction, "error"], rtol=0, atol=0.005)


@pytest.mark.parametrize(
    "name", ["obsproc/obs_gts.3DVAR", "obsproc_second/obs_gts.3DVAR", "subset.obs_gts.3dvar"]
)
def test_obs_gts_gives_what_plain_slicing_finds(name):
    path = outside_data(f"wrf/{name}")
    expected = [row[:6] for row in printed(path) if row[3] != DIRECTION]
    frame = read_observations(path, columns=sorted({row[3] for row in expected})).frame.fillna({"level": -1})
    columns = ["latitude", "longitude", "time", "variable", "level", "value"]
    assert sorted(frame[columns].itertuples(index=False, name=None)) == sorted(expected)


def test_the_real_obs_gts_is_an_excerpt_with_the_errors_of_the_table():
    path = outside_data("wrf/subset.obs_gts.3dvar")
    assert path.read_text().count("\nFM-") == 327
    table = read_observations(path)
    # The last report is a first line and no more.
    assert table.notes["reports"] == "323 satob, 2 amdar, 1 buoy"
    assert "the header counts 3329 reports, but the file holds 326" in table.describe()
    assert (table.frame["variable"] == U).sum() == sum(row[3] == SPEED for row in printed(path))
    aloft = table.frame[table.frame["level_kind"] != "surface"]
    blank = type(table)(aloft.assign(std=np.nan), table.coordinates)
    assert_allclose(
        with_table_errors(blank, path.with_name("obserr.txt")).frame["std"], aloft["std"], atol=0.005
    )
