"""Stopping, resuming, and what goes wrong on the way."""

import collections
import random
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
import xarray as xr

import torchda as da
from tests.app.support import QUIET, command, read_metrics, refusal
from tests.support import ROOT, close, lorenz96, seeded, twin
from torchda import storage
from torchda.app.scoring.block_loop import ScoredRun

SMALL = f"{QUIET} repeats=2 model.size=8 initial.spin_up=50 burn_in=20 checkpoint_seconds=0"


def same_results(one, other):
    a, b = (xr.load_dataset(Path(folder) / "results.nc") for folder in (one, other))
    xr.testing.assert_equal(a, b)
    assert read_metrics(one) | {"seconds_per_cycle": 0} == read_metrics(other) | {"seconds_per_cycle": 0}


@pytest.mark.parametrize(
    "settings",
    [
        "method=enkf ensemble=8 inflation=adaptive model_noise.std=0.1 obs.outliers=0.01 "
        "obs.check=4 cycles=1500 leads=2",
        "method=4dvar method.window=7 method.shift=3 cycles=500",
    ],
)
@pytest.mark.wide
def test_a_killed_run_resumes_exactly(settings):
    with da.kernels() as path:
        settings = f"{SMALL} {settings} kernels={path}"
    command(f"{settings} hydra.run.dir=whole")
    process = subprocess.Popen(
        [sys.executable, ROOT / "scripts" / "run.py", *settings.split(), "hydra.run.dir=killed"]
    )
    while not Path("killed/checkpoint.pt").exists() and process.poll() is None:
        time.sleep(0.002)
    time.sleep(random.Random(0).uniform(0, 0.2))
    process.kill()
    assert process.wait() == -signal.SIGKILL
    command("resume=killed")
    same_results("whole", "killed")


def interrupt(monkeypatch, settings, number=signal.SIGTERM):
    advance = ScoredRun.advance

    def signalled(runner):
        if runner.record.cycles == 100:
            signal.raise_signal(number)
        return advance(runner)

    with monkeypatch.context() as patch, pytest.raises(SystemExit) as stop:
        patch.setattr(ScoredRun, "advance", signalled)
        command(f"{settings} hydra.run.dir=stopped")
    assert stop.value.code == 128 + number


@pytest.mark.parametrize(
    ("method", "number"),
    [
        ("letkf inflation=spatial", signal.SIGINT),
        ("enks", signal.SIGTERM),
        ("sqrt_kf", signal.SIGTERM),
        ("pf ensemble=50", signal.SIGTERM),
        ("mlef ensemble=9", signal.SIGTERM),
    ],
)
@pytest.mark.wide
def test_a_signal_leaves_a_checkpoint(method, number, monkeypatch, capsys):
    settings = f"{SMALL} cycles=210 checkpoint_seconds=null method={method}"
    command(f"{settings} hydra.run.dir=whole")
    interrupt(monkeypatch, settings, number)
    assert "stopped at cycle 200: go on with resume=stopped" in capsys.readouterr().err
    command(f"{settings} resume=stopped")
    same_results("whole", "stopped")


def test_a_finished_run_can_be_extended():
    command(f"{SMALL} ensemble=5 cycles=200 hydra.run.dir=whole")
    command(f"{SMALL} ensemble=5 cycles=100 hydra.run.dir=short")
    command("resume=short cycles=200")
    same_results("whole", "short")


@pytest.mark.wide
def test_what_stands_in_the_way_of_resuming_is_named_and_nothing_is_lost(monkeypatch):
    interrupt(monkeypatch, f"{SMALL} ensemble=5 cycles=300")
    files = {path: path.read_bytes() for path in Path("stopped").iterdir()}
    checkpoint, config = Path("stopped/checkpoint.pt"), Path("stopped/config.yaml")

    assert "no readable config.yaml" in refusal("resume=nowhere")
    assert "(ensemble is 6 against 5)" in refusal(f"{SMALL} ensemble=6 resume=stopped")
    assert "cycles=150 is less than the 200" in refusal("resume=stopped cycles=150")
    config.write_text(config.read_text().replace("seed: 0", "seed: 1"))
    assert "config.yaml was edited (seed is 0 against 1)" in refusal("resume=stopped")
    config.write_bytes(files[config])
    checkpoint.write_bytes(files[checkpoint][:-900])
    assert "is damaged" in refusal("resume=stopped")
    storage.write(checkpoint, "checkpoint", 2, {})
    assert "newer format 2" in refusal("resume=stopped")
    checkpoint.write_bytes(files[checkpoint])
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda _: collections.namedtuple("Usage", "free")(100))
        assert "no space left" in refusal("resume=stopped")

    assert {path: path.read_bytes() for path in Path("stopped").iterdir()} == files
    assert not Path("nowhere").exists()
    command("resume=stopped")
    assert read_metrics("stopped")["cycles"] == 300


def test_an_earlier_run_in_the_folder_is_set_aside():
    for seed in (1, 2):
        command(f"{SMALL} ensemble=5 cycles=30 seed={seed} hydra.run.dir=same")
    assert read_metrics("same/earlier_1")["rmse_analysis"] != read_metrics("same")["rmse_analysis"]


def test_results_hold_the_states_behind_the_scores():
    command(f"{SMALL} method=4dletkf method.window=7 ensemble=6 cycles=220 hydra.run.dir=out")
    stored, metrics = xr.load_dataset("out/results.nc"), read_metrics("out")
    assert stored.smoothed_mean.dims == ("time", "repeat", "state")
    assert stored.attrs["format_version"] == 2
    assert "window: 7" in stored.attrs["config"]
    for stage, times in (
        ("smoothed", stored.cycle >= 20),
        ("analysis", (stored.cycle >= 20) & (stored.analysed == 1)),
    ):
        error = ((stored[f"{stage}_mean"] - stored.truth) ** 2).mean("state") ** 0.5
        assert float(error.where(times).mean()) == pytest.approx(metrics[f"rmse_{stage}"])


def test_a_result_becomes_a_dataset():
    _, y, members = twin(lorenz96(6), 4, 5, batch=(2,))
    result = da.EnKS(lorenz96(6), lag=1)(da.Ensemble(members), y, keep_members=True, generator=seeded())
    result.to_xarray(batch_dims=["seed"]).to_netcdf("result.nc")
    stored = xr.load_dataset("result.nc")
    assert stored.smoothed_members.dims == ("seed", "time", "member", "state")
    close(torch.from_numpy(stored.analysis_std.values), result.analysis.std, 0)
