"""The default run of each built-in model that needs no file, as a process, beside the headline command.

Each begins with no stored spin-up. A model of 1,000 variables or more is stopped once it has shown progress.
The first progress is the first bar with a count above zero. Processor time is less disturbed by other work.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torchda as da
from torchda.app.config.loading import CONFIG_DIR, build, load_config

SCRIPT = Path(__file__).resolve().parents[1] / "scripts" / "run.py"
MOVED = re.compile(rb"\| [1-9]\d*/\d+ \[")


def run(settings, whole):
    """Seconds to the first progress, wall and processor seconds in all, and the scores of a `whole` run."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, SCRIPT, *settings, f"hydra.run.dir={folder}/run"]
        options = {"env": os.environ | {"TORCHDA_CACHE": folder}, "stdout": subprocess.DEVNULL}
        began, before, first, shown = time.perf_counter(), os.times(), None, b""
        with subprocess.Popen(command, stderr=subprocess.PIPE, **options) as process:
            while text := process.stderr.read1():
                shown += text
                if first is None and MOVED.search(shown):
                    first = time.perf_counter() - began
                    if not whole:
                        process.kill()
        if process.returncode and (whole or first is None):
            sys.exit(shown.decode())
        wall, after = time.perf_counter() - began, os.times()
        busy = after.children_user + after.children_system - before.children_user - before.children_system
        return first, wall, busy, json.loads(Path(folder, "run/metrics.json").read_text()) if whole else None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", help="by default all")
    parser.add_argument("settings", nargs="*", help="for every run, such as cycles=5")
    options = parser.parse_args()
    if not any(setting.startswith("kernels=") for setting in options.settings):
        with da.kernels("numba"):  # Compiled once, as after a first command.
            pass
    first, wall, busy, _ = run(["method=letkf", "ensemble=40", *options.settings], True)
    print(f"Headline: {wall:.1f} s, {busy:.1f} s of processor time, first progress at {first or wall:.1f} s")
    print(
        f"{'model':<22}variables  cycles x repeats  first progress  wall ratio  processor ratio    RMSE  diverged"
    )
    for name in options.models or sorted(path.stem for path in (CONFIG_DIR / "model").glob("*.yaml")):
        settings = [f"model={name}", *options.settings]
        config = load_config(settings)
        if "series" in config.model or name == "lorenz96":  # Fitted to a file, or the headline itself.
            continue
        size = build("model", config.model).size
        first, seconds, used, scores = run(settings, size < 1000)
        row = f"{name:<22}{size:9}{f'{config.cycles} x {config.repeats}':>18}{first or seconds:14.1f} s"
        if scores:
            row += f"{seconds / wall:12.2f}{used / busy:17.2f}{scores['rmse_analysis']:8.4f}{scores['diverged']:10}"
        print(row, flush=True)


if __name__ == "__main__":
    main()
