"""Runs on a file of observations."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.app.support import QUIET, command, read_metrics, refusal
from tests.support import lorenz96, outside_data, twin

TRUTH, Y, _ = (part.numpy() for part in twin(lorenz96(8), 120, 2))
RUN = (
    f"{QUIET} model.size=8 ensemble=12 inflation=1.04 initial.spin_up=100 hydra.run.dir=out obs.file=obs.csv"
)


def error():
    return np.sqrt(
        ((xr.load_dataset("out/results.nc").analysis_mean.values[60:, 0] - TRUTH[60:]) ** 2).mean()
    )


def wide(names=None, time=None):
    frame = pd.DataFrame(Y.copy(), columns=names or [f"x{k}" for k in range(8)])
    frame.insert(0, "time", np.arange(120) if time is None else time)
    return frame


@pytest.mark.wide
@pytest.mark.parametrize(
    ("frame", "settings"),
    [
        (wide().iloc[:, [0, 8, 7, 6, 5, 4, 3, 2, 1]], ""),
        (wide([f"x{k}" for k in range(1, 9)], 0.05 * np.arange(120)).drop([3, 4, 50]), ""),
        (wide(list("abcdefgh"), pd.date_range("2020-01-01", periods=120, freq="6h")), ""),
        (wide(list("abcdefgh")).drop(columns="b"), "obs.sites=[0,2,3,4,5,6,7]"),
        (
            wide(list(range(8))).melt("time", var_name="x").assign(std=1.0).sample(frac=1, random_state=0),
            "obs.std=50",
        ),
    ],
)
def test_a_file_is_assimilated(frame, settings, capsys):
    frame.to_csv("obs.csv", index=False)
    command(f"{RUN} {settings}")
    metrics = read_metrics("out")
    assert error() < 0.45
    assert metrics["rmse_analysis"] is None
    assert metrics["observations"]["chi2"] == pytest.approx(1, abs=0.2)
    assert "120 cycles from" in capsys.readouterr().out


def test_withheld_and_rejected_observations_are_reported(capsys):
    frame = wide()
    frame.loc[[70, 90], "x2"] += 30
    frame.to_csv("obs.csv", index=False)
    command(f"{RUN} figures=true obs.check=5 +obs.qc.withhold=[x5] burn_in=60")
    metrics, stored = read_metrics("out"), xr.load_dataset("out/results.nc")
    misfit = Y[60:, 5] - stored.analysis_mean.values[60:, 0, 5]
    assert metrics["observations"]["withheld_rmse"] == pytest.approx(np.sqrt((misfit**2).mean()))
    assert metrics["rejected"]["background check"] == 2
    # The run from the mean against the mean of the runs.
    assert metrics["observations"]["rms_by_lead"][1] == pytest.approx(
        metrics["observations"]["o_minus_b_rms"], rel=0.01
    )
    assert "2 background check" in capsys.readouterr().out
    assert Path("out/figures/innovations.png").exists()


def test_sites_that_cannot_be_placed_are_refused():
    wide().iloc[:, [0, 2, 4]].to_csv("obs.csv", index=False)
    assert "obs.sites" in refusal(RUN)
    assert "missing.csv" in refusal(f"{RUN} obs.file=missing.csv")


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    assert "pip install 'torchda[io]'" in refusal(RUN)


@pytest.mark.wide
def test_a_file_may_grow_but_not_change_before_a_resume():
    wide().iloc[:100].to_csv("obs.csv", index=False)
    command(RUN)
    wide().assign(x0=0).to_csv("obs.csv", index=False)
    assert "has changed since the checkpoint" in refusal("resume=out cycles=120")
    wide().to_csv("obs.csv", index=False)
    command("resume=out cycles=120")
    command(RUN.replace("dir=out", "dir=whole"))
    resumed, whole = (xr.load_dataset(f"{name}/results.nc").analysis_mean for name in ("out", "whole"))
    np.testing.assert_allclose(resumed, whole, atol=1e-9)
    assert error() < 0.45


@pytest.mark.wide
def test_tuning_on_a_file_needs_no_truth():
    wide().to_csv("obs.csv", index=False)
    assert "needs the truth" in refusal(f"{RUN} +tune.grid.obs.assumed_std=[0.3,1,3]", "tune")
    command(f"{RUN} +tune.grid.obs.assumed_std=[0.3,1,3] tune.objective=likelihood", "tune")
    assert read_metrics("out")["best"] == {"obs.assumed_std": 1}


@pytest.mark.wide
def test_darts_lorenz63():
    command(
        f"{QUIET} experiment=dart_lorenz63 obs.file={outside_data('dart/lorenz_63_obs_seq.final')} hydra.run.dir=out"
    )
    assert read_metrics("out")["rmse_analysis_pooled"] <= 0.70
