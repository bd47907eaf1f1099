"""Biases, initialization and failed members from the command line."""

import pytest

from tests.app.support import QUIET, command, read_metrics, refusal, scores

SMALL = f"{QUIET} repeats=2 model.size=20 obs.std=0.3 ensemble=24 radius=3 inflation=1.02 initial.spin_up=100"


@pytest.mark.parametrize(
    ("planted", "estimated", "wanted"),
    [
        ("obs.bias=[0.8,-0.15] obs.anchors=2", "estimate.bias=[0.5,0.1]", {"bias_0": 0.8, "bias_1": -0.15}),
        ("obs.bias=0.8 obs.network=random obs.count=15", "estimate.bias=0.5", {"bias": 0.8}),
        ("model_noise.bias=0.2", "estimate.forecast_bias=0.2", {"forecast_bias_mean": 0.2}),
    ],
)
@pytest.mark.wide
def test_a_planted_bias_is_reported(planted, estimated, wanted):
    before, after = (scores(f"{SMALL} cycles=150 burn_in=75 {planted} {more}") for more in ("", estimated))
    assert after["rmse_analysis"] < before["rmse_analysis"]
    assert {name: after["diagnostics"][f"parameter_{name}"] for name in wanted} == pytest.approx(
        wanted, rel=0.1
    )


@pytest.mark.wide
@pytest.mark.parametrize("kind", ["iau", "dfi"])
def test_a_gentle_start_is_stable_on_shallow_water(kind):
    """An increment that is added only after its time feeds the fast waves, until the run blows up."""
    found = scores(f"model=shallow_water model.shape=[8,8] cycles=200 repeats=1 initialization.{kind}=true")
    assert not found["diverged"] and found["rmse_analysis"] < 0.1


@pytest.mark.wide
def test_all_of_it_resumes_and_is_reported(tmp_path, capsys):
    settings = (
        f"{SMALL} burn_in=0 obs.interval=2 initial.std=3 replace_failed=0.5 failed_limit=17 initialization.iau=true "
        "initialization.dfi=2 obs.first=1 obs.check=9 obs.bias=0.5 estimate.bias=0.5 "
        "model_noise.bias=0.1 estimate.forecast_bias=0.1"
    )
    command(f"{settings} cycles=10 hydra.run.dir={tmp_path / 'whole'}")
    command(f"{settings} cycles=6 hydra.run.dir={tmp_path / 'parts'}")
    command(f"resume={tmp_path / 'parts'} cycles=10")
    whole, parts = read_metrics(tmp_path / "whole"), read_metrics(tmp_path / "parts")
    assert whole["failed_members"] == parts["failed_members"] > 0 and not whole["blown_up"]
    assert parts["rmse_analysis"] == pytest.approx(whole["rmse_analysis"], rel=1e-9)
    report = capsys.readouterr().out
    assert f"failed members   {whole['failed_members']} " in report and "forecast_bias_mean" in report


@pytest.mark.wide
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("initialization.iau=4", "obs.interval"),
        ("initialization=iau", "group of settings"),
        ("initialization.cutoff=4", "initialization.dfi"),
        ("replace_failed=2", "replace_failed=2"),
        ("method=ekf replace_failed=0.1", "needs members"),
        ("obs.bias=[1,2,3]", "obs.bias"),
        ("model_noise.bias=[1,2]", "model_noise.bias"),
    ],
)
def test_bad_settings_are_refused(settings, message, tmp_path):
    assert message in refusal(f"{QUIET} cycles=5 {settings} hydra.run.dir={tmp_path}")
