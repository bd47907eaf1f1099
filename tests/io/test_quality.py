import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from tests.support import NAN, ROOT
from torchda.errors import InputError
from torchda.io import quality_control, read_observations


def table(**columns):
    return read_observations(pd.DataFrame(columns))


def scattered(order=slice(None)):
    generator = np.random.default_rng(0)
    columns = {"time": generator.integers(0, 4, 300), "x": generator.integers(0, 80, 300) / 8}
    columns |= {"value": generator.normal(size=300), "std": generator.uniform(0.5, 2, 300)}
    return read_observations(pd.DataFrame(columns).iloc[order])


def test_values_go_to_the_nearest_cycle_and_merge_by_precision():
    source = table(time=[-0.6, 0.1, 0.1, 0.4, 1.5, 9], value=[9.0, 1, 1, 6, 7, 9], std=[1.0, 1, 1, 2, 3, 1])
    with torch.device("meta"):
        cycled = source.to_cycles(start=0, step=1, cycles=3)
    assert_allclose(cycled.y[:, 0], [2, NAN, 7])
    assert_allclose(cycled.std[:, 0], [0.8**0.5, NAN, 3])
    assert cycled.rejected == {"outside the cycles": 2, "duplicate": 1, "merged in a cycle": 1}
    with pytest.raises(InputError, match="not regular: pass step"):
        source.to_cycles()
    with pytest.raises(InputError, match="over the limit"):
        source.to_cycles(step=1e-12)


@pytest.mark.parametrize(
    "times",
    [np.arange(50) * 0.05, np.arange(50) * 1e-30, (np.arange(50) / 3).round(3)]
    + [pd.date_range("1999-01-01", periods=50, freq=step) for step in ("6h", "D", "MS", "ME", "3MS", "YS")],
)
def test_a_regular_step_is_inferred_across_gaps(times):
    kept = np.delete(np.arange(50), [3, 10, 11])
    cycled = table(time=times[kept], value=kept * 1.0).to_cycles()
    assert_array_equal(cycled.y[kept, 0], kept)
    assert len(cycled.y) == 50
    if cycled.times.dtype.kind == "M":
        assert_array_equal(cycled.times, times)


def test_steps_of_dates():
    source = table(time=["2024-01-01 02:00", "2024-01-01 13:00", "2024-02-20"], value=[1.0, 2, 3])
    assert_array_equal(source.to_cycles(start="2024-01-01", step="6h", cycles=3).y[:, 0], [1, NAN, 2])
    assert_array_equal(source.to_cycles(start="2024-01-01", step="1month").y[:, 0], [1.5, NAN, 3])
    with pytest.raises(InputError, match="such as '6h'"):
        source.to_cycles(step=6)


def test_sites_of_a_long_table_are_sorted():
    network = table(station=["s10", "s2", "s1"], value=[1.0, 2, 3]).to_cycles().network
    assert list(network["station"]) == ["s1", "s2", "s10"]


@pytest.mark.parametrize("dense", [{}, {"thin": 2}, {"average": 2}, {"average": {"x": 2, "time": 2}}])
def test_every_value_is_kept_or_counted_whatever_the_order_of_the_rows(dense):
    options = {"window": [1, None], "domain": {"x": [1, 9]}, "withhold": 0.25, **dense}
    forward, backward = (quality_control(scattered(slice(None, None, way)), **options) for way in (1, -1))
    assert len(forward) + sum(forward.rejected.values()) == 300
    assert forward.rejected["outside the window"] == (scattered().frame["time"] < 1).sum()
    assert forward.frame["withheld"].sum() == round(len(forward) / 4)
    for name in ("y", "std", "withheld"):
        assert_array_equal(getattr(forward.to_cycles(), name), getattr(backward.to_cycles(), name))


def test_thinning_and_averaging_agree_with_a_loop_over_cells():
    source = scattered()
    thinned = quality_control(source, thin=2, merge=False).frame
    averaged = quality_control(source, average=2, merge=False, representativeness=0.3).frame
    for i, (_, cell) in enumerate(source.frame.groupby(["time", source.frame["x"] // 2])):
        assert abs(thinned["x"][i] % 2 - 1) == abs(cell["x"] % 2 - 1).min()
        weights = cell["std"] ** -2
        assert_allclose(averaged[["value", "x"]].iloc[i], np.average(cell[["value", "x"]], 0, weights))
        assert_allclose(averaged["std"][i] ** 2, 1 / weights.sum() + 0.09)


def test_longitudes_wrap():
    source = table(lat=[0.0] * 4, lon=[359.0, -3, 5, 180], value=[1.0, 2, 3, 4])
    for bounds in ([-10, 10], [350, 10]):
        assert list(quality_control(source, domain={"lon": bounds}).frame["value"]) == [1, 2, 3]
    assert_allclose(quality_control(source, average=10).frame["longitude"] % 360, [5, 180, 358])


def test_errors_by_name_and_withheld_stations():
    source = table(time=[0, 1], A=[1.0, 2], B=[3.0, 4])
    cycled = quality_control(
        source, std={"a": 3, "B": 5}, representativeness={"A": 4}, withhold="b"
    ).to_cycles()
    assert_array_equal(cycled.std, np.full((2, 2), 5))
    assert_array_equal(cycled.withheld, [[False, True]] * 2)
    assert source.frame["std"].isna().all() and not source.frame["withheld"].any()


def test_a_withheld_value_is_never_averaged_into_an_assimilated_one():
    source = table(station=["a", "b", "c"], x=[0.1, 0.2, 0.3], value=[1.0, 100, 3])
    frame = quality_control(source, average=1, withhold=["b"]).frame
    assert frame[["value", "withheld"]].values.tolist() == [[2, False], [100, True]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"representativeness": 1}, "pass std="),
        ({"std": 0}, "positive"),
        ({"withhold": ["C"]}, "use some of A"),
        ({"withhold": 1.5}, "share"),
        ({"window": [1, 0]}, "lower bound first"),
        ({"window": ["2024-01-01", None]}, "times are numbers"),
        ({"domain": {"x": [0, 1]}}, "stations="),
        ({"thin": 1}, "needs coordinates"),
        ({"thin": 1, "average": 1}, "use one"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        quality_control(table(time=[0, 1], A=[1.0, 2]), **options)


def test_nothing_left_is_said_so():
    empty = quality_control(scattered(), window=[50, 60], average=1, withhold=0.5)
    assert "300 outside the window" in empty.describe()
    with pytest.raises(InputError, match="no observations are left"):
        empty.to_cycles()


@pytest.mark.wide
def test_pandas_is_loaded_only_for_reading():
    code = "import sys, torchda.io; assert not {'pandas', 'xarray', 'netCDF4'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)
