import time

import torch
from omegaconf import DictConfig

from tests.app.support import experiment
from torchda.app.config import progress
from torchda.app.scoring.block_loop import ScoredRun


def test_the_bar_is_drawn_again_during_a_long_step(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_TICK", 0.001)
    with progress.progress(DictConfig({"progress": True}), total=7):
        shown = ""
        for _ in range(5000):
            if (shown := shown + capsys.readouterr().err).count("0/7") > 2:
                break
            time.sleep(0.001)
    assert shown.count("0/7") > 2


def test_each_stage_of_estimating_b_is_shown_and_changes_nothing(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_DELAY", 0)
    settings = "method=3dvar background.scale=auto background.cycles=10 initial.spin_up=5 model.size=6"
    runs = [experiment(f"{settings} progress={shown}") for shown in (False, True)]
    assert torch.equal(*(run.background.scaled("auto").dense() for run in runs))
    shown = capsys.readouterr().err
    assert all(stage in shown for stage in ("free run", "pilot run", "fitting B"))
    assert not runs[1].system.dynamics._forward_hooks


def test_a_cycle_of_many_steps_makes_the_blocks_shorter():
    one, many = (ScoredRun(experiment(f"initial.spin_up=1 obs.interval={steps}")).block for steps in (1, 50))
    assert 1 < many < one / 10


def test_the_truth_is_the_same_with_and_without_kernels():
    settings = "model=shallow_water model.shape=[6,6] ensemble=3 cycles=3 initial.spin_up=2"
    truths = [
        ScoredRun(experiment(f"{settings} kernels={path}")).advance()[0].truth for path in ("numba", "torch")
    ]
    assert torch.equal(*truths)
