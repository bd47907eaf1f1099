"""The installed command on a cluster: shared folders, preemption, Slurm's variables, and what it prints."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
import xarray as xr

from tests.app.support import QUIET, command, read_metrics
from torchda.methods.learned.weights import read_weights
from torchda.runtime.kernel_loader import locate_stamp

pytestmark = [pytest.mark.wide, pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")]

BIN = Path(sys.executable).parent
SMALL = f"{QUIET} repeats=2 model.size=8 ensemble=5 initial.spin_up=20 burn_in=5 kernels=torch"
TRAIN = f"{SMALL} inflation=1.05 train.settings=[inflation] cycles=10 train.cycles=12 train.chunk=3 train.steps=10"
TRAPPED = "model._target_=trap.Lorenz96"
SLURM = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "4", "SLURM_PROCID": "1", "SLURM_LOCALID": "1"}
EXTRAS = "pandas xarray cf_units cf_xarray numba joblib submitit hydra_plugins"


@pytest.fixture(autouse=True)
def trap(empty_folder):
    shutil.copy(Path(__file__).with_name("trap.py"), "trap.py")


def start(line, site="", **variables):
    """As in a shell. `site` is code that Python runs first."""
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "MASTER_ADDR": "127.0.0.1"} | variables
    environment["PATH"] = f"{BIN}{os.pathsep}{environment['PATH']}"
    if site:
        Path("site").mkdir(exist_ok=True)
        Path("site/sitecustomize.py").write_text(site)
        environment["PYTHONPATH"] = os.pathsep.join([os.path.abspath("site"), os.getenv("PYTHONPATH", "")])
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "encoding": "utf-8"}
    return subprocess.Popen(shlex.split(line), env=environment, **output)


def shell(line, code=0, **options):
    process = start(line, **options)
    try:
        output = process.communicate(timeout=300)[0]
    finally:
        process.kill()
    assert process.returncode == code, output
    assert "Traceback" not in output
    return output


def printed(output):
    (line,) = re.findall(r"\S*torchda (?:run|train|tune) .*", output)
    return line


def hiding(names):
    return f"import sys; sys.modules.update(dict.fromkeys({names.split()}))\n"


def assert_same(one, other):
    """In all but the time taken, and the names of the model."""
    assert read_metrics(one) | {"seconds_per_cycle": 0} == read_metrics(other) | {"seconds_per_cycle": 0}
    if Path(one, "results.nc").exists():
        xr.testing.assert_equal(*(xr.load_dataset(Path(folder, "results.nc")) for folder in (one, other)))
    if Path(one, "weights.pt").exists():
        last = (torch.load(Path(folder, "checkpoints/last.ckpt"))["state_dict"] for folder in (one, other))
        torch.testing.assert_close(*last, rtol=0, atol=0)
        assert read_weights(Path(other, "weights.pt"))["notes"]["settings"] == ["inflation"]


def work():
    return Path("work").read_text().split()


def test_a_folder_has_one_writer_and_a_requeued_job_goes_on():
    settings = f"{SMALL} cycles=300 checkpoint_seconds=0 seed=1".replace("logger=none", "")
    line = f"torchda run {settings} {TRAPPED} hydra.run.dir=out"
    first = start(line, TRAP="SIGSTOP cycle200", **SLURM)
    try:
        while not Path("sprung_cycle200").exists():
            assert first.poll() is None, first.stdout.read()
            time.sleep(0.05)
        (refusal,) = shell(line.replace("seed=1", "seed=2"), 1).splitlines()
        assert "another process is writing to" in refusal
        for name in ("train", "tune", "compare"):
            with pytest.raises(SystemExit, match="another process"):
                command(f"{SMALL} inflation=1.05 hydra.run.dir=out", name)
    finally:
        first.kill()
        first.communicate()
    assert "from cycle 200" in shell(line, **SLURM, SLURM_RESTART_COUNT="1")
    assert work() == ["cycle0", "cycle100", "cycle200", "cycle200"]
    assert list(Path("out").glob("events.out.*"))
    command(f"{settings} logger=none hydra.run.dir=whole")
    assert_same("whole", "out")


@pytest.mark.parametrize(
    ("name", "settings", "places"),
    [
        ("run", f"{SMALL} method=enkf cycles=400", "cycle100 cycle200"),
        ("train", TRAIN, "step1 step7"),
        ("tune", f"{SMALL} method=enkf cycles=300 +tune.grid.inflation=[1.1,1.2]", "cycle100 cycle200"),
    ],
    ids=["run", "train", "tune"],
)
def test_a_job_preempted_twice_under_submitit_ends_as_if_it_had_not_been(name, settings, places):
    pytest.importorskip("submitit")
    line = f"torchda {name} -m {settings} {TRAPPED} launcher=submitit_local hydra.sweep.subdir=job"
    shell(line, TRAP=f"SIGUSR2 {places}", SLURM_NTASKS="4", SLURM_PROCID="1")
    (log,) = Path("outputs").glob("*/.submitit/*/*.out")
    assert log.read_text().count("Requeued job") == 2
    command(f"{settings} hydra.run.dir=whole", name)
    assert_same("whole", log.parents[2] / "job")
    runs = 2 if name == "tune" else 1  # The winner is confirmed.
    assert {work().count(place) for place in work()} == {runs}, "some work was done again"


def test_a_training_on_two_ranks_stops_on_sigterm_and_its_printed_commands_run():
    Path("my conf/experiment").mkdir(parents=True)
    Path("my conf/experiment/mine.yaml").write_text("# @package _global_\nobs: {std: 0.5}\n")
    line = f"torchda train {TRAIN} {TRAPPED} experiment=mine --config-dir 'my conf'"
    line = line.replace("logger=none", "trainer.devices=2 trainer.strategy=ddp")
    stopped = shell(
        f"{line} 'hydra.run.dir=\"a=1,b é\"'", 128 + signal.SIGTERM, TRAP="SIGTERM step5", **SLURM
    )
    assert "stopped at step 6" in stopped
    finished = shell(printed(stopped), TRAP="SIGTERM step5")
    assert sorted(work()) == sorted(2 * [f"step{step}" for step in range(10)])
    assert read_metrics("a=1,b é")["steps"] == 10
    assert "analysis RMSE" in shell(printed(finished))
    (board,) = re.findall(r"TensorBoard +(.*)", finished)
    assert "val/loss" in shell(f"{board} --inspect")


def test_a_sweep_outlives_a_bad_point_and_a_stopped_point_resumes_as_printed():
    output = shell(f"torchda run -m {SMALL} cycles=20 dt=0.05,5,0.02 hydra.sweep.dir=sweep", 1)
    assert re.match(r"error: point 1 .*dt=5.* the model blew up", output.splitlines()[-1])
    assert sorted(path.parent.name[0] for path in Path("sweep").glob("*/metrics.json")) == ["0", "2"]
    line = f"torchda run -m {SMALL} {TRAPPED} cycles=210 dt=0.04"
    stopped = shell(line, 128 + signal.SIGTERM, TRAP="SIGTERM cycle100")
    assert "from cycle 200" in shell(printed(stopped))


def test_a_stopped_search_resumes_as_printed_and_its_winner_runs():
    line = f"torchda tune {SMALL} {TRAPPED} cycles=210 +tune.grid.inflation=[null,1.1]"
    output = shell(printed(shell(line, 128 + signal.SIGINT, TRAP="SIGINT cycle100")))
    assert work().count("cycle0") == 3
    (winner,) = re.findall(r"^  use +(.*)", output, re.MULTILINE)
    command(f"{SMALL} cycles=10 {winner}")


@pytest.mark.parametrize(
    ("settings", "cure"),
    [
        ("model.size=1000000000", "model.size"),
        ("ensemble=1000000", "lower ensemble"),
        ("method=ekf model.size=200000", "method=letkf"),
    ],
)
def test_an_absurd_size_is_refused_before_any_work(settings, cure):
    (line,) = shell(f"torchda run {settings} model._target_=absent.Model", 1).splitlines()
    assert cure in line and "GB of memory" in line


def test_numbas_cache_may_be_damaged_or_from_another_host_and_numba_may_be_gone():
    pytest.importorskip("numba")
    settings = SMALL.replace("kernels=torch", "cycles=10")
    command(f"{settings} kernels=numba hydra.run.dir=first")
    cache = Path(os.environ.get("NUMBA_CACHE_DIR") or locate_stamp().parent)
    shutil.copytree(cache, "cache")
    if "NUMBA_CACHE_DIR" not in os.environ:
        from numba.core.caching import _CacheLocator

        shutil.copytree(
            cache, Path("cache", _CacheLocator.get_suitable_cache_subpath(str(cache.with_name("x"))))
        )
    index = min(
        Path("cache").glob("*/cycle.*.nbi"),
        key=lambda path: sum(data.stat().st_size for data in path.parent.glob(f"{path.stem}.*.nbc")),
    )
    index.write_bytes(b"")
    host = "import platform, socket; platform.node = socket.gethostname = lambda: 'elsewhere'"
    variables = {"NUMBA_CACHE_DIR": os.path.abspath("cache"), "TORCHDA_KERNELS": "auto"}
    assert "(numba kernels)" in shell(f"torchda run {settings}", site=host, **variables)
    assert index.stat().st_size
    output = shell("torchda run resume=first cycles=20", site=hiding("numba"))
    assert "numba is missing" in output and "(torch kernels)" in output


def test_a_run_resumes_under_another_encoding():
    Path("José").mkdir()
    rows = [",".join([f"{0.05 * time:.2f}", *["2"] * 8]) for time in range(12)]
    Path("José/obs.csv").write_text("\n".join(["time," + ",".join(f"x{k}" for k in range(8)), *rows]))
    command(f"{SMALL} repeats=1 'obs.file=\"José/obs.csv\"' cycles=8 hydra.run.dir=out")
    site = "import io; io.text_encoding = lambda encoding, *_: encoding or 'cp1252'"
    assert "from cycle 8" in shell("torchda run resume=out cycles=12", site=site)


def test_a_short_run_of_a_slow_model_raises_no_false_alarm():
    settings = "model=shallow_water method=4dvar background.scale=0.01 background.cycles=100 cycles=16"
    output = shell(f"torchda run {QUIET} {settings} hydra.run.dir=out")
    truth = xr.load_dataset("out/results.nc").truth
    assert 0.75 * truth.var("time").mean() ** 0.5 < read_metrics("out")["rmse_analysis"] < 0.3 * truth.std()
    assert "lost the truth" not in output


def test_without_the_extras_each_command_works_or_names_its_extra():
    from tests.app.test_boundary import boundaries, state

    state(), boundaries()
    Path("obs.csv").write_text("latitude,longitude,variable,value,std\n1,1,T,0,1\n")
    for k in range(4):
        field = {"T": (("lat", "lon"), torch.rand(4, 4).numpy())}
        xr.Dataset(field, {"lat": [0.0, 1, 2, 3], "lon": [0.0, 1, 2, 3]}).to_netcdf(f"m{k}.nc")
    shown = SMALL.replace("figures=false logger=none", "").replace("kernels=torch", "cycles=10")
    lines = {
        f"run {shown}": "works",
        f"tune {shown} inflation=1.05 radius=2 tune.points=2": "works",
        f"train {TRAIN}": "works",
        f"compare {shown} methods=[enkf,letkf]": "works",
        "scoreboard only=standard_climatology figures=false": "works",
        "boundary analysis=a.nc wrfbdy=b.nc output=new.nc": "works",
        "analyse members=m*.nc obs.file=obs.csv output=new radius=500": "torchda[io]",
        "estimate members=m*.nc output=B.pt": "works",
        f"run {shown} obs.file=obs.csv": "torchda[io]",
        f"run {shown} kernels=numba": "torchda[fast]",
        f"run -m {shown} launcher=joblib": "torchda[sweep]",
        f"run -m {shown} launcher=slurm": "torchda[sweep]",
    }
    # One process serves them all, as most of a command's time is its imports.
    Path("each.py").write_text(f"""
from torchda.app import main
for line in {list(lines)}:
    try:
        main(line.split())
        print("outcome: works")
    except SystemExit as stop:
        print("outcome:", stop.code)
""")
    outcomes = re.findall("outcome: (.*)", shell(f"{sys.executable} each.py", site=hiding(EXTRAS)))
    for (line, expected), outcome in zip(lines.items(), outcomes, strict=True):
        assert expected in outcome, line
