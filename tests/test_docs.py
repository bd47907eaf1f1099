"""Every code block and command of the README and the docs, shortened."""

import os
import re
import shlex
import subprocess
import sys
import tomllib

import pytest

from tests.support import ROOT
from torchda.app import main

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
LONG = (
    "scoreboard.md",
    "files.md",
    "tutorial.md",
    "generative.md",
    "fields-benchmarks.md",
    "configuration.md",
    "operations.md",
    "tuning.md",
    "hybrids.md",
    "learning.md",
    "your-data.md",
    "your-model.md",
)
SHORT = "cycles=8 burn_in=0 repeats=2 initial.spin_up=40 background.cycles=30 figures=false logger=none progress=false"
TRAIN = "train.steps=2 train.cycles=8 train.chunk=4 train.trajectories=2"
SHORTENED = {
    "run": SHORT,
    "compare": SHORT,
    "train": f"{SHORT} {TRAIN}",
    "tune": f"{SHORT} {TRAIN} tune.points=2 tune.confirm=2",
    "scoreboard": "quick=false only=standard_climatology figures=false",
}
# Programs of their own, which run behind the `slow` marker.
SMALL_SQG = "model.points=8 model.steps=2 initial.spin_up=5 initial.sample_every=1"
BENCHMARKS = {
    "against_dapper.py": "4dvar-gradient",
    "checkpoints.py": "--side 16",
    "closure.py": "--cycles 15",
    "defaults.py": "model.size=8 ensemble=4 background.cycles=10 --cycles 5 --methods letkf --changes obs.std=3",
    "distributed.py": "--size 500 --cycles 3 --check",
    "default_runs.py": "cycles=5 initial.spin_up=5 figures=false logger=none kernels=torch --models tracer",
    "field_letkf.py": f"--side 16 --ring 100 --release {ROOT}",
    "forecasts.py": "--points 8 --members 2 --rounds 1",
    "precise_hybrids.py": f"--side 16 --observations 100 --release {ROOT}",
    "training_step.py": f"--repeats 1 --kernels torch --release {ROOT}",
    "hybrids.py": "--tuning-cycles 5 --cycles 5",
    "taper_roots.py": "",
    "influenza.py": "--particles 200 --repeats 2",
    "initialization.py": "--cycles 4 --members 4",
    "reading.py": "",
    "running_means.py": "--tuning-cycles 5 --cycles 5",
    "scale.py": "--shrink 100",
    "score_filter.py": "--cycles 6 --repeats 2",
    "score_smoother.py": "--trajectories 2 --members 4 --particles 200 --steps 4",
    "stochastic_closure.py": "--cycles 10 --iterations 2",
    "tracer.py": "--timed-cycles 2 cycles=5 burn_in=2 repeats=1",
    "sqg.py": f"--settling 4 --tuning-cycles 2 --cycles 4 {SMALL_SQG}",
    "sqg_learned.py": f"--settling 4 --steps 12 --cycles 4 {SMALL_SQG}",
}


def blocks(page):
    return re.findall(r"^```(\w*)([^\n]*)\n(.*?)^```", page.read_text(), re.M | re.S)


def commands(text):
    return [
        words
        for line in text.replace("\\\n", " ").splitlines()
        if (words := shlex.split(line, comments=True))
    ]


def run(words, programs):
    if words[0] == "python" and words[1].startswith("scripts/"):
        assert (ROOT / words[1]).exists()
        words = ["torchda", words[1].removeprefix("scripts/").removesuffix(".py"), *words[2:]]
    if words[0] == "torchda":
        extra = SHORTENED.get(words[1], "").split()
        if any(word.startswith("resume=") for word in words):
            extra = ["cycles=12"]
        elif any(word.startswith("obs.file=") for word in words) and words[1] != "analyse":
            extra = [word for word in extra if not word.startswith("repeats")]
        if "experiment=learn_sda" in words:  # One whole segment.
            extra += ["cycles=13", "train.cycles=13", "train.chunk=13"]
        launcher = next((word for word in words if word.startswith("launcher=")), None)
        if launcher and not programs:
            return
        main(
            [
                *(
                    word.replace("launcher=slurm", "launcher=submitit_local")
                    for word in words[1:]
                    if "partition" not in word
                ),
                *extra,
            ]
        )
    elif words[0] == "make":  # CI runs these targets themselves.
        subprocess.run(["make", "--dry-run", *words[1:]], cwd=ROOT, check=True, capture_output=True)
    elif words[:2] == ["pip", "install"]:
        extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
        assert set(re.findall(r"\w+", words[-1].partition("[")[2])) <= extras.keys()
    else:
        script = next(word for word in words if word.startswith("benchmarks/"))
        arguments = [*words[1 : words.index(script)], ROOT / script]
        arguments += [word for word in words[words.index(script) + 1 :] if word.startswith("outputs/")]
        launcher = (
            ["-m", "torch.distributed.run", "--master-addr", "127.0.0.1"] if words[0] == "torchrun" else []
        )
        command = [
            sys.executable,
            *launcher,
            *arguments,
            *BENCHMARKS[script.removeprefix("benchmarks/")].split(),
        ]
        if programs:
            subprocess.run(command, check=True, env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"})


@pytest.mark.filterwarnings("ignore::torchda.SetupWarning")
@pytest.mark.parametrize("programs", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.wide] * (page.name in LONG), id=page.name) for page in PAGES],
)
def test_a_page_works_from_top_to_bottom(page, programs, tmp_path, monkeypatch):
    if programs and not re.search(r"benchmarks/|launcher=", page.read_text()):
        pytest.skip("it starts no other program")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    namespace = {"__name__": "docs"}
    for language, _, text in blocks(page):
        assert language in ("python", "sh", "yaml", "text", "")
        if named := re.search(r"\A(?:# @package.*\n)?# File: (\S+)", text):
            (tmp_path / named[1]).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / named[1]).write_text(text)
        elif language == "python":
            exec(compile(text, page.name, "exec"), namespace)
        elif language == "sh":
            for words in commands(text):
                run(words, programs)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
