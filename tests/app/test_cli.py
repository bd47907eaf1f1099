import csv
import os
import subprocess
import sys

import pytest
import torch
from matplotlib.image import imread
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data

from tests.app.support import QUIET, command, read_metrics
from torchda.app.commands.run import run
from torchda.app.config.loading import CONFIG_DIR, load_config

ROOT = CONFIG_DIR.parent
SHORT = "cycles=30 repeats=2 ensemble=10 initial.spin_up=60 progress=false"


def test_a_run_writes_one_complete_folder(tmp_path, capsys):
    command(f"{SHORT} inflation=1.05")
    (folder,) = (tmp_path / "outputs").iterdir()
    metrics, events = read_metrics(folder), EventAccumulator(str(folder)).Reload()

    assert metrics["format_version"] == 1
    assert 0 < metrics["crps_analysis"] < metrics["rmse_analysis"] < metrics["rmse_forecast"] < 1
    assert metrics["seconds_per_cycle"] > 0
    for tag in ("rmse/analysis", "rmse/forecast", "spread/analysis"):
        curve = events.Scalars(tag)
        assert [point.step for point in curve] == list(range(30))
        assert sum(point.value for point in curve[6:]) / 24 == pytest.approx(metrics[tag.replace("/", "_")])
    assert events.Scalars("inflation")[-1].value == pytest.approx(1.05)
    for name in ("hovmoller", "rmse_spread", "rank_histogram"):
        assert f"figures/{name}" in events.Tags()["images"]
        assert imread(folder / "figures" / f"{name}.png")[..., :3].std() > 0.05
    output = capsys.readouterr().out
    assert f"{metrics['rmse_analysis']:#.4g} +/- " in output
    assert f"tensorboard --logdir outputs/{folder.name}" in output


@pytest.mark.wide
def test_a_sweep_fills_the_hparams_table(tmp_path):
    command(f"{SHORT} -m inflation=1.02,1.1 figures=false hydra.sweep.dir=sweep")
    folders = sorted(path.parent for path in tmp_path.glob("sweep/*/metrics.json"))
    for folder, inflation in zip(folders, (1.02, 1.1), strict=True):
        events = EventAccumulator(str(folder)).Reload()
        session = events.PluginTagToContent("hparams")["_hparams_/session_start_info"]
        assert parse_session_start_info_plugin_data(session).hparams["inflation"].number_value == inflation
        (score,) = events.Scalars("final/rmse_analysis")
        assert score.value == pytest.approx(read_metrics(folder)["rmse_analysis"])


def test_a_run_returns_its_rmse_and_can_log_to_csv(tmp_path):
    score = run(load_config(f"{SHORT} logger=csv figures=false".split()), tmp_path)
    assert score == read_metrics(tmp_path)["rmse_analysis"]
    rows = list(csv.DictReader((tmp_path / "csv" / "metrics.csv").read_text().splitlines()))
    assert len(rows) == 31
    assert float(rows[-1]["final/rmse_analysis"]) == pytest.approx(score)


def test_a_blow_up_is_reported_and_the_folder_is_still_written(tmp_path, capsys):
    assert run(load_config(f"{SHORT} initial.std=1e4 obs.stride=40".split()), tmp_path) == float("inf")
    metrics = read_metrics(tmp_path)
    assert (metrics["rmse_analysis"], metrics["diverged"], metrics["blown_up"]) == (None, 2, 2)
    assert "2 of 2 repeats blew up" in capsys.readouterr().out
    assert (tmp_path / "figures" / "rmse_spread.png").exists()


def test_a_lost_filter_gets_a_hint(capsys):
    command(f"{SHORT} {QUIET} method=etkf ensemble=3 cycles=100")
    assert "lost the truth. Try more inflation or localization" in capsys.readouterr().out


def test_the_published_score_is_compared_only_for_the_published_settings(tmp_path):
    base = f"experiment=standard_etkf cycles=5 burn_in=0 repeats=1 {QUIET}"
    command(f"{base} hydra.run.dir=same")
    command(f"{base} hydra.run.dir=other ensemble=10")
    assert read_metrics(tmp_path / "same")["expected"]["listed"] == 0.18
    assert "expected" not in read_metrics(tmp_path / "other")


def test_a_model_from_the_users_own_folder(tmp_path, monkeypatch):
    (tmp_path / "own" / "model").mkdir(parents=True)
    (tmp_path / "own" / "model" / "shift.yaml").write_text(
        "# @package _global_\nmodel: {_target_: own_shift.Shift, size: 4}\nradius: null\n"
    )
    (tmp_path / "own_shift.py").write_text(
        "class Shift:\n"
        "    def __init__(self, size): self.size = size\n"
        "    def __call__(self, x): return x.roll(1, -1)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    command(f"--config-dir own {SHORT} {QUIET} model=shift integrator=none obs.interval=3 hydra.run.dir=out")
    assert read_metrics(tmp_path / "out")["rmse_analysis"] < 0.5


@pytest.mark.wide
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("method=letfk", "method=letfk is unknown: choose from"),
        ("experiment=nothing", "standard_etkf"),
        ("ensembel=10", "did you mean ensemble?"),
        ("ensemble=1", "ensemble=1 is not valid: give a whole number of at least 2"),
        ("ensemble=many", "ensemble=many"),
        ("ensemble=null", "ensemble"),
        ("ensemble", "'ensemble'"),
        ("cycles=1.5", "cycles=1.5"),
        ("obs.std=-1", "obs.std=-1 is not valid: give a positive"),
        ("obs.std=inf", "obs.std=inf"),
        ("obs=3", "obs"),
        ("cycles=10 burn_in=10", "lower burn_in or raise cycles"),
        ("device=cuda:99", "use device=cpu"),
        ("device=abacus", "device=abacus"),
        ("dtype=float16", "float64 or float32"),
        ("inflation=-1", "inflation=-1"),
        ("inflation=1.01,1.02", "add -m"),
        ("rtps=7", "rtps"),
        ("rotate=2", "rotate=2"),
        ("taper=square", "taper"),
        ("radius=0", "radius=0"),
        ("method=etkf radius=4", "radius=4 is not used by ETKF"),
        ("method=free inflation=1.1", "inflation=1.1 is not used by FreeRun"),
        ("model=lorenz63 radius=4", "set radius=null"),
        ("model.size=2", "size"),
        ("model.forcing=strong", "forcing"),
        ("+truth.size=20", "give both the same size"),
        ("model._target_=no.Such", "no.Such"),
        ("dt=5", "lower dt=5"),
        ("seed=${nothing}", "nothing"),
    ],
)
def test_bad_input_gets_one_line(settings, message, capsys):
    with pytest.raises(SystemExit) as stop:
        command(f"progress=false {settings}")  # A slow spin-up would show its progress.
    assert message in stop.value.code
    assert "\n" not in stop.value.code
    assert capsys.readouterr().err == ""


def test_a_run_leaves_the_process_as_it_was():
    def state():
        return torch.get_num_threads(), torch.get_rng_state().tolist(), list(sys.argv), dict(os.environ)

    before = state()
    command(f"{SHORT} {QUIET} threads=3")
    assert state() == before


@pytest.mark.wide
def test_the_script_refuses_bad_input_without_a_traceback_or_the_slow_imports():
    process = subprocess.run(
        [sys.executable, "-X", "importtime", ROOT / "scripts" / "run.py", "ensemble=1"],
        capture_output=True,
        text=True,
    )
    lines = process.stderr.splitlines()
    imported = {line.rpartition("|")[2].strip() for line in lines if line.startswith("import time:")}
    (message,) = [line for line in lines if not line.startswith("import time:")]
    assert process.returncode == 1
    assert message.startswith("error: ensemble=1")
    assert "torch" in imported
    assert not imported & {"lightning", "matplotlib"}


@pytest.mark.wide
def test_the_wheel_runs_from_an_empty_folder(tmp_path):
    site, work = tmp_path / "site", tmp_path / "work"
    work.mkdir()
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    (wheel,) = tmp_path.glob("*.whl")
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--target", site, wheel]
    subprocess.run(install, check=True)
    subprocess.run(
        [site / "bin" / "torchda", "run", *f"{SHORT} {QUIET} hydra.run.dir=out".split()],
        cwd=work,
        env={**os.environ, "PYTHONPATH": str(site)},
        check=True,
    )
    assert read_metrics(work / "out")["rmse_analysis"] < 1
    assert (site / "torchda" / "methods" / "learned" / "shipped" / "analysis.pt").exists()
    assert (site / "torchda" / "py.typed").exists()
