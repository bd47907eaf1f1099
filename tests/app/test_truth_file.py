from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import torchda as da
from tests.app.support import QUIET, command, experiment, read_metrics, refusal, scores
from torchda.app.config import archive
from torchda.app.config.statistics import estimated
from torchda.app.scoring.block_loop import assimilate
from torchda.app.scoring.final_scores import summarize
from torchda.methods.kalman.direct import DirectAnalysis
from torchda.methods.learned.weights import read_weights

FILE = "truth.file=a.nc truth.split=[48,62] truth.period=4 model=damped_persistence obs.std=0.2"
TIMES = pd.date_range("2020-01-01", periods=72, freq="6h")
TRAIN = (
    "method=learned_oi obs.network=random obs.count=5 background.folds=2 method.channels=4 method.blocks=1 "
    "train.blend=true train.steps=4 train.chunk=4 "
    "train.cycles=8 train.batch_size=2 train.trajectories=2 train.learning_rate=0.01"
)
ERA5 = Path(__file__).parents[3] / "shared/data/fields/era5-t2m-uk-2019-03.nc"


def write(poison=None, start=62):
    """Two smooth patterns that decay, a daily cycle, and a corner of land."""
    random, (y, x) = np.random.default_rng(0), np.indices((4, 6))
    amplitudes = [np.zeros(2)]
    for _ in TIMES[1:]:
        amplitudes.append(0.8 * amplitudes[-1] + random.normal(size=2))
    values = np.tensordot(amplitudes, [np.cos(x / 3), np.sin(y / 2)], 1) + 0.05 * random.normal(
        size=(72, 4, 6)
    )
    values += 280 + 5 * np.sin(np.arange(72) * np.pi / 2)[:, None, None]
    values[:, 0, 0] = np.nan
    if poison is not None:
        values[start:] += poison
    coordinates = {"time": TIMES, "lat": 50.0 + np.arange(4), "lon": np.arange(6.0)}
    xr.Dataset({"t": (("time", "lat", "lon"), values, {"units": "K"})}, coordinates).to_netcdf("a.nc")
    return np.nan_to_num(values).reshape(72, -1)


def write_observations(values, poison=0.0):
    rows = [
        (
            time,
            50 + cell // 6,
            cell % 6,
            values[k, cell] + poison * (k >= 62),
            0.1 + k / 100 + poison * (k >= 62),
        )
        for k, time in enumerate(TIMES)
        for cell in (3, 8, 22)
    ]
    pd.DataFrame(rows, columns=["time", "lat", "lon", "value", "std"]).to_csv("y.csv", index=False)


def test_the_test_part_is_scored_against_the_training_mean_of_its_hour(capsys):
    values = write()
    command(f"{FILE} method=climatology burn_in=0 {QUIET} hydra.run.dir=out")
    means = values[:48].reshape(12, 4, -1).mean(0)[np.arange(62, 72) % 4]
    metrics = read_metrics("out")
    assert metrics["rmse_analysis"] == pytest.approx(
        np.sqrt(((means - values[62:])[:, 1:] ** 2).mean(1)).mean()
    )
    assert metrics["split"]["test"]["first"] == "2020-01-16T12:00:00"
    assert "2020-01-16T12:00:00 to 2020-01-18T18:00:00 (scored)" in capsys.readouterr().out
    with xr.open_dataset("out/results.nc") as results:
        assert (results.time.values == TIMES[62:].values).all()


@pytest.mark.wide
@pytest.mark.parametrize(
    "settings",
    [
        "method=kf obs.network=random obs.count=4",
        "method=etkf ensemble=20 obs.network=tracks obs.count=5",
        "method=oi obs.network=gappy",
        "method=kf model=linear_inverse model.rank=2 obs.network=swaths",
        pytest.param("method=3dvar model=persistence obs.stride=2", marks=pytest.mark.wide),
    ],
)
def test_every_network_observes_the_file(settings):
    write()
    found = summarize(assimilate(made := experiment(f"{FILE} progress=false {settings}")))
    assert found["rmse_analysis"] < 0.3  # The anomalies are above 1.
    assert summarize(assimilate(made, block=3))["rmse_analysis"] == pytest.approx(found["rmse_analysis"])


def test_observations_from_a_file_meet_their_times():
    write_observations(values := write())
    made = experiment(f"{FILE} method=kf obs.file=y.csv")
    late = made.source.drawn(2, 5, 2, 7)
    for source in (made.source, late):
        (truth, y), time = source.take(5), source.windows[0][1]
        np.testing.assert_array_equal(truth[0], values[time : time + 5])
        system = made.system.at(source.start + 2)
        torch.testing.assert_close(system.observe(truth), y)
        np.testing.assert_allclose(system.obs_noise.diagonal().sqrt(), 0.1 + (time + 2) / 100)
    assert late.windows[0][1] + 5 <= 48


def test_training_windows_keep_their_place_in_the_day():
    write()
    made = experiment(f"{FILE} {TRAIN}")
    for seed in range(8):
        source = made.source.drawn(3, 8, 2, seed)
        times = np.array([time for _, time in source.windows])
        assert ((times - source.start - 62) % 4 == 0).all()
        assert len({*(times // 24), *((times + 7) // 24), made.archive.time_of(source.start) // 24}) == 1
        assert times.max() + 8 <= 48


def test_blended_windows_are_sums_of_two_training_anomalies():
    values = write()
    source = experiment(f"{FILE} {TRAIN} train.blend=true").source.drawn(1, 8, 2, 0)
    means = np.tile(values[:48].reshape(12, 4, -1).mean(0), (12, 1))
    parts = np.stack(
        [(values[:48] - means)[time : time + 8].ravel() for _, time in source.windows + source.partners]
    )
    found = (
        torch.cat([source.take(3)[0], source.take(5)[0]], 1)[0].numpy() - means[source.windows[0][1] :][:8]
    )
    weights, misfit, *_ = np.linalg.lstsq(parts.T, found.ravel(), rcond=None)
    assert misfit < 1e-18
    assert abs(weights).min() > 1e-6


def test_a_long_training_part_is_sampled_in_phase(monkeypatch):
    values = write()
    monkeypatch.setattr(archive, "_VALUES", 100)
    made = experiment(f"{FILE} method=kf").archive
    times = np.array([first for _, first in made.windows[0]])[:, None] + np.arange(8)
    assert times.size < 48 > times.max()
    np.testing.assert_allclose(made.climate(0), values[times[times % 4 == 62 % 4]].mean(0))


def test_many_series_are_the_repeats():
    model = da.Lorenz96(8)
    system = da.System(da.RK4(model, 0.05), da.Identity(), da.Diagonal(std=1.0))
    np.save(
        "a.npy",
        system.simulate(model.initial_state((3,), generator=torch.Generator().manual_seed(0)), 150)[0],
    )
    found = scores(
        "truth.file=a.npy truth.axes=[series,time,x] model.size=8 method=etkf ensemble=20 obs.std=0.3"
    )
    assert (found["repeats"], found["cycles"]) == (3, 30)
    assert found["rmse_analysis"] < 0.3


def test_the_shortcuts_equal_the_long_ways():
    write()
    made = experiment(f"{FILE} method=oi method.mean=null background.radius=2 obs.network=gappy repeats=2")
    samples, grid, y = made.background.anomalies, made.archive.grid, made.source.take(4)[1]
    B = estimated(made.config, samples, grid)
    torch.testing.assert_close(B.dense(), da.estimate_covariance(samples, geometry=grid, radius=2).dense())
    direct, full = (
        method(made.prior(), y).analysis.mean for method in (DirectAnalysis(made.system, B), made.method)
    )
    torch.testing.assert_close(direct, full)
    made.config.background.fine_radius = 1
    fine = da.estimate_covariance(samples, geometry=grid, radius=1).dense()
    torch.testing.assert_close(estimated(made.config, samples, grid).dense(), 0.85 * B.dense() + 0.15 * fine)


def _fitted(name, settings):
    command(f"{FILE} {settings} {QUIET} hydra.run.dir=out", name)
    metrics = read_metrics("out")
    assert metrics["split"]["scored"] == "validation"
    if name == "tune":
        return metrics
    stored = read_weights("out/weights.pt")
    return metrics, {key: value.tolist() for key, value in (stored["parameters"] | stored["buffers"]).items()}


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("train", TRAIN),
        pytest.param(
            "tune", "method=kf +tune.grid.model.damping=[0.5,0.9] tune.confirm=2", marks=pytest.mark.wide
        ),
        pytest.param(
            "train",
            f"{TRAIN} obs.file=y.csv obs.network=stride obs.count=null train.blend=false "
            "background.folds=null background.scale=auto",
            marks=pytest.mark.wide,
        ),
    ],
)
@pytest.mark.wide
def test_nothing_of_the_test_part_reaches_what_is_chosen(name, settings):
    write_observations(values := write())
    clean = _fitted(name, settings)
    write(np.nan)  # Which is refused if it is so much as read.
    write_observations(values, 1e3)
    assert _fitted(name, settings) == clean
    write(1.0, start=61)
    assert _fitted(name, settings) != clean


@pytest.mark.parametrize(
    ("settings", "start"),
    [("", 48), ("truth.refit=true", 62), ("truth.refit=true truth.part=validation", 48)],
)
def test_only_earlier_times_reach_the_statistics(settings, start):
    states = []
    for poison in (None, np.nan):
        write(poison, start=start)
        made = experiment(f"{FILE} {TRAIN} model=linear_inverse {settings}")
        assert len(made.background.samples) == start
        states.append((dict(made.method.state_dict()), made.prior().mean))
    torch.testing.assert_close(*states, rtol=0, atol=0)


@pytest.mark.wide
def test_training_uses_the_other_folds_and_its_weights_are_compared(monkeypatch):
    values, seen, step = write(), {}, DirectAnalysis.analysis_step

    def spy(self, belief, obs):
        seen[(48 + belief.cycle) % 72 // 24] = self.background.dense()
        return step(self, belief, obs)

    monkeypatch.setattr(DirectAnalysis, "analysis_step", spy)
    command(f"{FILE} {TRAIN} train.steps=16 {QUIET} hydra.run.dir=w", "train")
    anomalies = values[:48] - np.tile(values[:48].reshape(12, 4, -1).mean(0), (12, 1))
    for fold, others in enumerate([anomalies[24:], anomalies[:24], anomalies]):
        np.testing.assert_allclose(seen[fold], 0.25 * np.cov(others.T), atol=1e-12)
    learned = "learned_oi method.channels=4 method.blocks=1 weights=w/weights.pt"
    methods = f"\"methods=[oi,'kf model=linear_inverse','{learned}']\""
    shared = f"{FILE} obs.network=random obs.count=5 truth.part=validation {QUIET}"
    command(f"{shared} {methods} hydra.run.dir=c", "compare")
    found = read_metrics("c")["methods"][learned]["rmse_analysis"]
    assert found < 0.3


@pytest.mark.wide
def test_a_run_is_resumed_unless_the_file_has_changed():
    write()
    settings = f"{FILE} method=kf obs.network=random burn_in=0 {QUIET}"
    command(f"{settings} cycles=4 hydra.run.dir=out")
    command("resume=out cycles=9")
    assert read_metrics("out")["rmse_analysis"] == pytest.approx(
        scores(f"{settings} cycles=9")["rmse_analysis"]
    )
    write(1.0, start=20)
    assert "has changed" in refusal("resume=out cycles=10")


@pytest.mark.wide
@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("run", "model=persistence", "give truth.file="),
        ("run", "truth.period=4", "is for a truth from a file"),
        ("run", "truth.file=a.nc", "or model=damped_persistence"),
        ("run", f"{FILE} truth.split=[0.8,0.6]", "where the validation and the test begin"),
        ("run", f"{FILE} truth.split=[2020-01-02,2020-01-09]", "the training part has 4 times"),
        ("run", f"{FILE} cycles=11", "more than the 10 times"),
        ("tune", f"{FILE} truth.part=test", "nothing may be chosen on it"),
    ],
)
def test_refusals(name, settings, message):
    write()
    assert message in refusal(f"{settings} {QUIET}", name)


@pytest.mark.slow
@pytest.mark.skipif(not ERA5.exists(), reason="needs the ERA5 file")
def test_the_network_beats_the_kalman_filter_on_era5():
    settings = f"experiment=learn_era5 truth.file={ERA5}"
    command(f"{settings} {QUIET} hydra.run.dir=w", "train")
    assert (
        scores(f"{settings} weights=w/weights.pt")["rmse_analysis"]
        < scores(f"{settings} method=kf")["rmse_analysis"]
    )
