"""tune, train, compare, scoreboard, and sweeps through launchers."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.app.support import QUIET, command, experiment, read_metrics, refusal, scores
from tests.support import ROOT, close
from torchda.app.scoring.search import grid_points, score

SMALL = "model.size=12 initial.spin_up=50 repeats=2 cycles=40"
TRAIN = f"{SMALL} progress=false logger=none train.cycles=20 train.chunk=10 train.trajectories=4 train.batch_size=4"


@pytest.mark.parametrize(
    ("settings", "grid"),
    [
        ("ensemble=6 rotate=false", {"inflation": [1.02, 1.1], "radius": [1, 3], "ensemble": [4, 6]}),
        (
            "method=3denvar ensemble=4 cycles=8",
            {"method.weight": [0.2, 0.9], "background.scale": [0.01, 0.1]},
        ),
        ("method=ekf truth.forcing=8", {"model.forcing": [7.0, 8.0], "obs.assumed_std": [1.0, 2.0]}),
    ],
)
@pytest.mark.wide
def test_a_grid_scores_as_its_runs_do(settings, grid):
    points = grid_points(grid)
    runs = (
        scores(f"{SMALL} {settings} " + " ".join(f"{k}={v}" for k, v in point.items())) for point in points
    )
    close(
        score(experiment(f"{SMALL} {settings}"), points, "rmse").rmse,
        [run["rmse_analysis_per_repeat"] for run in runs],
        1e-7,
    )


def test_tuning_logs_every_setting_and_prints_the_winner(capsys):
    command(
        f"{SMALL} cycles=100 ensemble=4 progress=false +tune.grid.inflation=[0.8,1.1,2] "
        "+tune.grid.radius=[2,3] hydra.run.dir=out",
        "tune",
    )
    metrics = read_metrics("out")
    assert metrics["best"]["inflation"] == 1.1
    assert metrics["points"][0]["diverged"] == 2
    assert f"inflation=1.1 radius={metrics['best']['radius']}" in capsys.readouterr().out
    logged = [
        EventAccumulator(str(path)).Reload().Scalars("final/objective")[0].value
        for path in sorted(Path("out/settings").iterdir())
    ]
    assert logged == pytest.approx([point["objective"] for point in metrics["points"]])
    assert Path("out/figures/tuning.png").exists()


@pytest.mark.parametrize("objective", ["crps", "likelihood"])
@pytest.mark.wide
def test_gradient_tuning_leaves_a_poor_start(objective):
    command(
        f"{TRAIN} ensemble=6 inflation=1.6 radius=3 tune.mode=gradient "
        f"tune.objective={objective} train.steps=8 hydra.run.dir=out",
        "tune",
    )
    assert 1 < read_metrics("out")["best"]["inflation"] < 1.5


@pytest.mark.wide
def test_training_resumes_and_its_weights_run():
    settings = "experiment=learn_parameters ensemble=20"
    command(f"{TRAIN} {settings} train.steps=4 hydra.run.dir=out", "train")
    first = read_metrics("out")
    command(f"{TRAIN} {settings} train.steps=16 resume=out", "train")
    second = read_metrics("out")
    assert (first["steps"], second["steps"]) == (4, 16)
    assert 4 < first["settings"]["model.forcing"] < second["settings"]["model.forcing"]
    spelled = " ".join(f"{key}={value}" for key, value in second["settings"].items())
    by_file, by_hand = (
        scores(f"{SMALL} {settings} {rest}")["rmse_analysis"] for rest in ("weights=out/weights.pt", spelled)
    )
    assert by_file == pytest.approx(by_hand)


@pytest.mark.parametrize(
    "name", ["analysis", "ensemble", "closure", "closure_alternating", "background", "solver"]
)
@pytest.mark.wide
def test_every_named_training_moves_its_parameters(name):
    settings = f"experiment=learn_{name} {TRAIN} cycles=12 train.steps=3 initial.spin_up=20"
    settings = settings.replace("model.size=12", "") + " train.regressions=3" * ("alternating" in name)
    command(f"{settings} hydra.run.dir=out", "train")
    before, after = (
        dict(experiment(f"{settings} {extra}").method.named_parameters())
        for extra in ("", "weights=out/weights.pt")
    )
    assert any(not torch.equal(value, after[key]) for key, value in before.items())
    assert read_metrics("out")["validation_loss"] > 0


@pytest.mark.wide
def test_training_under_ddp():
    arguments = f"{TRAIN} ensemble=5 train.settings=[inflation] train.steps=4 "
    arguments += "trainer.devices=2 trainer.strategy=ddp hydra.run.dir=out"
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "MASTER_ADDR": "127.0.0.1"}
    subprocess.run(
        [sys.executable, ROOT / "scripts" / "train.py", *arguments.split()],
        env=environment,
        check=True,
        timeout=200,
    )
    command(
        arguments.replace("devices=2 trainer.strategy=ddp", "devices=1").replace("=out", "=alone"), "train"
    )
    # The first rank alone sees what one process sees, so the second one's data made the difference.
    assert read_metrics("out")["settings"] != read_metrics("alone")["settings"]
    assert read_metrics("out")["steps"] == 4


@pytest.mark.wide
def test_methods_are_compared_on_the_same_data(capsys):
    command(
        f"{SMALL} progress=false ensemble=8 \"methods=[3dvar,letkf,'letkf radius=1']\" hydra.run.dir=out",
        "compare",
    )
    found = read_metrics("out")["methods"]
    assert found["letkf radius=1"]["rmse_analysis"] == scores(f"{SMALL} ensemble=8 radius=1")["rmse_analysis"]
    assert "| 3dvar " in capsys.readouterr().out
    assert Path("out/figures/comparison.png").exists()


@pytest.mark.wide
def test_the_scoreboard_fails_on_a_miss(monkeypatch):
    command("only=standard_climatology figures=false hydra.run.dir=out", "scoreboard")
    assert read_metrics("out")["experiments"]["standard_climatology"]["expected"]["verdict"] == "match"
    monkeypatch.setattr(
        "torchda.app.commands.scoreboard.assimilate",
        lambda _: sys.modules["tests.app.support"].assimilate(experiment(f"{SMALL} method=free")),
    )
    assert "1 of 1 experiments miss" in refusal("only=standard_etkf figures=false", "scoreboard")


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
@pytest.mark.wide
def test_a_sweep_through_a_launcher(launcher):
    pytest.importorskip(launcher.partition("_")[0])
    command(f"-m {SMALL} {QUIET} ensemble=4,6 launcher={launcher} hydra.sweep.dir=sweep")
    found = [
        read_metrics(path.parent)["rmse_analysis"] for path in sorted(Path("sweep").glob("*/metrics.json"))
    ]
    assert found == pytest.approx([scores(f"{SMALL} ensemble={size}")["rmse_analysis"] for size in (4, 6)])


@pytest.mark.wide
@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("tune", "method=etkf +tune.grid.radius=[1,2]", "radius=1 is not used by ETKF"),
        ("tune", "+tune.grid.inflaton=[1,2]", "inflaton is not a setting"),
        ("tune", "tune.settings=[obs.std]", "obs.assumed_std"),
        ("tune", "method=3dvar tune.objective=likelihood", "gives no likelihood"),
        ("tune", "method=free", "nothing is named to tune"),
        ("train", "method=letkf", "nothing to train"),
        ("train", "train.settings=[inflation] resume=nowhere", "no whole checkpoints"),
        ("compare", "\"methods=[etkf,'etkf obs.std=2']\"", "differ in obs.std"),
        ("compare", "methods=[etkf,nothing]", "method=nothing is unknown"),
        ("run", "weights=nothing.pt", "does not exist"),
    ],
)
def test_bad_input_gets_one_line(name, settings, message):
    assert message in refusal(f"{SMALL} {QUIET} {settings}", name)
