"""The memory that a run may use, and when a folder's run goes on by itself."""

import os
import signal
from pathlib import Path

import pytest

from tests.app.support import QUIET, command, refusal
from tests.app.test_survival import interrupt
from torchda.app.config import memory
from torchda.app.config.loading import load_config
from torchda.app.output.claim import claimed

SMALL = f"{QUIET} repeats=1 model.size=8 method=enkf ensemble=5 initial.spin_up=5 cycles=201"


@pytest.mark.parametrize(
    ("entry", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job/step", "memory/job/memory.limit_in_bytes")],
)
def test_the_limit_of_a_cgroup_above_counts_and_can_be_overridden(entry, file, monkeypatch):
    Path(file).with_name("step").mkdir(parents=True)
    Path(file).write_text("4000\n")
    Path("job/step").mkdir(parents=True, exist_ok=True)
    Path("job/step/memory.max").write_text("max\n")
    Path("own").write_text(f"3:cpu:/other\n{entry}\n")
    monkeypatch.setattr(memory, "_CGROUPS", Path())
    monkeypatch.setattr(memory, "_OWN_CGROUPS", Path("own"))
    assert "may use 4e-06: lower ensemble" in refusal(f"{SMALL} ensemble=50")
    command(f"{SMALL} ensemble=50 cycles=3 ++max_memory=1")


@pytest.mark.parametrize(
    ("name", "settings", "cure"),
    [
        ("tune", "+tune.grid.ensemble=[1000000,10]", "lower ensemble"),
        ("train", "train.trajectories=1000000000", "train.trajectories"),
        ("compare", "\"methods=[etkf,'etkf ensemble=1000000']\"", "lower ensemble"),
        ("run", "method=rts cycles=1000000000", "lower cycles"),
        ("run", "++max_memory=lots", "positive number of GB"),
    ],
)
@pytest.mark.wide
def test_every_command_refuses_what_cannot_fit(name, settings, cure):
    assert cure in refusal(settings, name)


@pytest.mark.wide
def test_only_a_run_that_was_cut_short_or_requeued_goes_on_by_itself(monkeypatch, capsys):
    def goes_on(settings=SMALL):
        command(f"{settings} hydra.run.dir=stopped")
        return "from cycle" in capsys.readouterr().out

    interrupt(monkeypatch, SMALL, signal.SIGINT)
    assert not goes_on()
    monkeypatch.setenv("SLURM_JOB_ID", "1")
    interrupt(monkeypatch, SMALL)
    assert goes_on()
    assert not goes_on()
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert goes_on()
    assert not goes_on(f"{SMALL} cycles=3")


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_does_not_keep_the_folder():
    config, (waiting, release) = load_config(), os.pipe()
    with claimed(Path("out"), config) as claim:
        claim.begin()
        os.link("out/.job", "kept")
        if not (child := os.fork()):
            os.read(waiting, 1)
            os._exit(0)
    try:
        Path("out").mkdir(exist_ok=True)
        os.link("kept", "out/.job")  # The very file that the child has open.
        with claimed(Path("out"), config) as claim:
            assert not claim.again
    finally:
        os.write(release, b"x")
        os.waitpid(child, 0)
