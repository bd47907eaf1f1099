import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tests.support import outside_data
from torchda.errors import InputError
from torchda.io import read_observations


def sequence(records, stored=None):
    """Records of (seconds, value, kind, location, variance), linked in order and numbered by `stored`."""
    keys = [-1, *(stored or range(1, len(records) + 1)), -1]
    head = "obs_sequence\nobs_type_definitions\n1\n7 TEMPERATURE\nnum_copies: 2 num_qc: 1\n"
    head += f"num_obs: {len(records)} max_num_obs: 99\nobservation\ntruth\nQC\nfirst: {keys[1]} last: {keys[-2]}\n"
    blocks = {
        keys[
            i
        ]: f"OBS {keys[i]}\n{value!r}\n{-value!r}\n{i}.0\n{keys[i - 1]} {keys[i + 1]} -1\nobdef\n{place}\n"
        f"kind\n{kind}\n{time % 86400} {time // 86400}\n{variance:.16E}\n"
        for i, (time, value, kind, place, variance) in enumerate(records, 1)
    }
    return head + "".join(block for _, block in sorted(blocks.items()))


TEXT = sequence(
    [(0, 1.5, -1, "loc1d\n0.25", 4), (90000, 2.5, 7, "loc1d\n0.5", 9), (90000, 3.5, -3, "loc1d\n0.0", 25)]
)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("dart") / "obs_seq.out"

    def read(text, **options):
        path.write_text(text)
        return read_observations(path, **options)

    return read


record = st.tuples(
    st.integers(0, 10**10), st.floats(-1e5, 1e5), st.integers(-50, -1), st.floats(0, 1), st.floats(1e-9, 1e9)
)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.lists(record, min_size=1, max_size=8), st.data())
def test_sequences_round_trip_along_their_links(read, records, data):
    records = sorted(records)
    stored = data.draw(st.permutations(range(1, len(records) + 1)))
    frame = read(
        sequence([(t, y, k, f"loc1d\n{x!r}", r) for t, y, k, x, r in records], stored), max_qc=8
    ).frame
    expected = [(t, y, -y, -k - 1, x, r**0.5) for t, y, k, x, r in records]
    assert_allclose(frame[["time", "value", "truth", "index", "x", "std"]], expected, rtol=1e-15)


def test_every_truncation_is_an_error_with_a_line(read):
    for size in range(len("obs_sequence"), len(TEXT) - 1):
        with pytest.raises(InputError, match=r"obs_seq.out, line \d+: "):
            read(TEXT[:size])


def test_every_garbled_lost_or_doubled_line_is_an_error_with_a_line(read):
    lines = TEXT.splitlines(keepends=True)
    for i, line in enumerate(lines):
        names_a_copy = 6 <= i <= 8
        for new in ["", 2 * line] + ([] if names_a_copy else ["1.5x?\n"]):
            with pytest.raises(InputError, match=rf"line {i + 1}: " if "?" in new else r"line \d+: "):
                read("".join([*lines[:i], new, *lines[i + 1 :]]))
    with pytest.raises(InputError, match="line 27: .*circle"):
        read(TEXT.replace("1 3 -1", "1 1 -1"))


def test_copies_flags_gaps_and_metadata(read):
    assert list(read(TEXT, copy="Truth").frame["value"]) == [-1.5, -2.5, -3.5]
    assert read(TEXT, max_qc=1).rejected == {"flagged in the file": 2}
    assert list(read(TEXT.replace("\n2.5\n", "\n-888888.0\n")).frame["value"]) == [1.5, 3.5]
    extended = TEXT.replace("kind\n7\n", "kind\n7\ngpsroref 1\n0.1 0.2 0.3\n").replace("E+", "D+")
    assert read(extended).frame.equals(read(TEXT).frame)


def test_levels_of_different_kinds_are_not_mixed_silently(read):
    text = sequence([(0, 1.0, 7, f"loc3d\n{np.pi} {-np.pi / 6} 500.0 {kind}", 1) for kind in (2, 3)])
    assert list(read(text).to_cycles().network["level_kind"]) == ["height", "pressure"]
    with pytest.raises(InputError, match="pressure, height: pass vertical="):
        read(text, vertical="surface")
    table = read(text, vertical="height")
    assert_allclose(table.frame[list(table.coordinates)], [[-30, 180, 500]])


def test_the_lorenz63_file_gives_the_error_of_the_run_stored_in_it():
    path = outside_data("dart/lorenz_63_obs_seq.final")
    cycled = read_observations(path).to_cycles()
    analysis = read_observations(path, copy="posterior ensemble mean").to_cycles().y
    assert_array_equal(cycled.times, 21600 * np.arange(200))
    assert list(cycled.network["index"]) == [0, 1, 2]
    assert_allclose(cycled.std**2, 8)
    assert float((analysis - cycled.truth).square().mean().sqrt()) == pytest.approx(1.002, abs=5e-4)


def test_the_aircraft_file():
    table = read_observations(outside_data("dart/obs_seq.final.ascii.small"))
    assert table.rejected == {"flagged in the file": 1}
    assert len(table) == 9 and table.frame["variable"][0] == "ACARS_TEMPERATURE"
    assert_allclose(table.frame.loc[0, list(table.coordinates)].tolist(), [40.01, 274.46, 23950])


def test_the_flags_of_the_data_and_of_dart(read):
    assert read(TEXT.replace("\n2.0\n", "\n15.0\n")).rejected == {"flagged in the file": 1}
    text = TEXT.replace("num_qc: 1", "num_qc: 2").replace("QC\n", "QC\nDART quality control\n")
    for flag, added in ((1, 0), (2, 7), (3, 0)):
        text = text.replace(f"\n{flag}.0\n", f"\n0.0\n{added}.0\n")
    assert len(read(text)) == 3
    table = read(text, max_qc=0)
    assert list(table.frame["value"]) == [1.5, 3.5] and table.rejected == {"flagged in the file": 1}


def test_each_row_has_its_kind_of_level(read):
    places = ["85000.0 2", "120.0 -1", "-888888.0 2", "-888888.0 -2"]
    text = sequence([(0, 1.0, 7, f"loc3d\n1.0 0.5 {place}", 1) for place in places])
    table = read(text, max_qc=9)
    assert list(table.frame["level_kind"]) == ["pressure", "surface", ""]
    assert_array_equal(table.frame[["level", "elevation"]], [[85000, np.nan], [120, 120], [np.nan, np.nan]])
    assert table.rejected == {"without a level": 1} and "units" not in table.frame
    bad = text.replace("0.5 85000", "2.5 85000")
    with pytest.raises(InputError, match="skip_bad_rows"):
        read(bad)
    assert read(bad, max_qc=9, skip_bad_rows=True).rejected == {"without a level": 1, "bad row": 1}


@pytest.mark.parametrize(
    "expected",
    [
        ["ACARS_TEMPERATURE", "air_temperature", "K", "height"],
        ["FLOAT_TEMPERATURE", "sea_water_temperature", "degC", "height"],
        ["METAR_U_10_METER_WIND", "eastward_wind", "m s-1", "surface"],
        ["LAND_SFC_PRESSURE", "surface_air_pressure", "Pa", "surface"],
        ["RADIOSONDE_RELATIVE_HUMIDITY", "relative_humidity", "1", "height"],
    ],
)
def test_conventional_types_have_their_quantity(read, expected):
    text = sequence([(0, 1.0, 7, "loc3d\n1.0 0.5 10.0 3", 1)]).replace("TEMPERATURE", expected[0])
    assert read(text).frame.loc[0, ["variable", "standard_name", "units", "level_kind"]].tolist() == expected


def test_a_zero_variance_and_an_external_operator_are_valid(read):
    assert list(read(TEXT.replace("9.0000000000000000E+00", "0.0000000000000000E+00")).frame["std"]) == [
        2,
        0,
        5,
    ]
    external = TEXT.replace("kind\n-1\n", "kind\n-1\nexternal_FO 3 1\n0.1 0.2\n0.3\n")
    assert read(external).frame.equals(read(TEXT).frame)
