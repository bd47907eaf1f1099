"""One run under torchrun, on loopback."""

import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
import xarray as xr

from tests.app.support import QUIET, command, read_metrics, refusal

SETTINGS = f"model.size=51 ensemble=7 radius=4 repeats=2 kernels=torch burn_in=5 {QUIET}"


def started(settings):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    program = [
        "--no-python",
        sys.executable,
        "-c",
        "from torchda.app import main; main()",
        "run",
        *settings.split(),
    ]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    return subprocess.Popen(
        [sys.executable, *launcher, *program], env=environment, stderr=subprocess.PIPE, text=True
    )


def agree(ours, theirs):
    xr.testing.assert_allclose(
        *(xr.load_dataset(folder / "results.nc") for folder in (ours, theirs)), rtol=1e-9, atol=1e-9
    )
    for name in ("rmse_analysis", "spread_analysis", "crps_analysis"):
        assert read_metrics(ours)[name] == pytest.approx(read_metrics(theirs)[name], abs=1e-9)


@pytest.mark.wide
def test_two_ranks_match_one_process_with_every_option(tmp_path):
    settings = (
        f"{SETTINGS} cycles=30 inflation=adaptive rtps=0.2 additive.std=0.05 model_noise.std=0.1 obs.check=3"
    )
    settings += " obs.network=random obs.count=9 obs.every=2 bounds.lower=-3"
    process = started(f"{settings} distributed=true hydra.run.dir={tmp_path}/two")
    command(f"{settings} hydra.run.dir={tmp_path}/one")
    assert process.wait(200) == 0, process.stderr.read()
    agree(tmp_path / "two", tmp_path / "one")


@pytest.mark.wide
@pytest.mark.skipif(sys.platform != "linux", reason="it finds the ranks in /proc")
def test_they_match_after_a_kill_and_a_resume(tmp_path):
    two, settings = tmp_path / "two", f"{SETTINGS} cycles=400 checkpoint_seconds=0"
    process = started(f"{settings} hydra.run.dir={two}")
    while not (two / "checkpoint.pt").exists():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.02)
    ranks = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
    os.kill(int(ranks[-1]), signal.SIGKILL)
    assert process.wait(200) != 0 and not (two / "metrics.json").exists()
    process = started(f"resume={two}")
    command(f"{settings} hydra.run.dir={tmp_path}/one")
    assert process.wait(200) == 0, process.stderr.read()
    agree(two, tmp_path / "one")


def test_it_needs_torchrun(tmp_path):
    assert "torchrun" in refusal(f"distributed=true {QUIET} hydra.run.dir={tmp_path}")
