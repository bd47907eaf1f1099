"""The command line: hand the arguments to Hydra, and turn bad input into one line."""

import difflib
import importlib
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchda import InputError
from torchda.app.commands.ranks import process_group
from torchda.app.config.kernels import compile_in_background
from torchda.app.config.loading import CONFIG_DIR, first_line, flatten, load_config

# Each command's module, its function, the folder of its config within conf/, and what it does.
_COMMANDS = {
    "run": ("run", "run", "", "assimilate a simulated truth or a file of observations"),
    "tune": ("tune", "tune", "", "find a method's best settings"),
    "train": ("train", "train", "", "train what a method holds"),
    "compare": ("compare", "compare", "", "score several methods on the same data"),
    "scoreboard": (
        "scoreboard",
        "scoreboard",
        "",
        "run the named experiments beside their published scores",
    ),
    "analyse": ("analyse", "analyse", "files", "make one analysis of netCDF files, for an outside model"),
    "estimate": ("estimate", "estimate", "files", "estimate B from netCDF forecasts"),
    "boundary": ("boundary", "boundary", "files", "update the lateral and lower boundaries of WRF"),
}
_FLAGS_WITH_VALUES = ("--config-dir", "-cd", "--config-path", "-cp", "--config-name", "-cn")
_USAGE = "\n".join(
    [
        "usage: torchda COMMAND [key=value ...]\n\ncommands:",
        *(f"  {name:<12}{entry[-1]}" for name, entry in _COMMANDS.items()),
        "\nFor example `torchda run method=letkf ensemble=40`. `torchda COMMAND --help` lists its settings.",
    ]
)


def main(argv: Sequence[str] | None = None) -> None:
    """Run the `torchda` command with these arguments, by default those of the process."""
    command, *arguments = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    if command in ("-h", "--help"):
        print(_USAGE)
        return
    if command not in _COMMANDS:
        raise SystemExit(f"error: {command!r} is not a command: choose from {', '.join(_COMMANDS)}")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # For a user's `_target_`. It comes last, so it shadows nothing.
    try:
        with process_group(command) as leads, _hydra_arguments(arguments) as typed:
            if not leads:
                return
            hydra.main(str(CONFIG_DIR / _COMMANDS[command][2]), command, version_base="1.3")(
                _job(command, typed)
            )()
    except (HydraException, OmegaConfBaseException, InputError, OSError) as error:
        raise _failure(error, command) from error
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        raise SystemExit(130) from None


def _job(command: str, typed: list[str]) -> Callable[[DictConfig], float]:
    def job(config: DictConfig) -> float:
        # A launcher may call this in another process, where the import registers the resolvers.
        module, name, *_ = _COMMANDS[command]
        function = getattr(importlib.import_module(f"torchda.app.commands.{module}"), name)
        hydra_config = HydraConfig.get()
        folder = Path(hydra_config.runtime.output_dir)
        sweeps = hydra_config.mode == RunMode.MULTIRUN
        logdir = Path(hydra_config.sweep.dir) if sweeps else folder
        sys.argv = typed  # Lightning starts its other ranks by repeating it.
        if config.get("kernels") == "auto":
            compile_in_background()
        try:
            overrides = list(hydra_config.overrides.task)
            with _plain_warnings():
                return function(config, folder, overrides=overrides, logdir=logdir)
        except (InputError, OmegaConfBaseException, SystemExit) as error:
            if isinstance(error, SystemExit) and not (sweeps and isinstance(error.code, str)):
                raise
            with suppress(OSError):
                folder.rmdir()  # Hydra made it; it goes only if it is still empty.
            if sweeps:  # Hydra runs the other points, and then raises the first exception again.
                point = f"point {hydra_config.job.num} of the sweep ({folder.name})"
                message = f"{point} failed: {_explain(error, command)}"
                print(f"warning: {message}", file=sys.stderr, flush=True)
                raise InputError(message) from None
            # Hydra adds lines of its own to any other exception.
            raise _failure(error, command) from error

    return job


@contextmanager
def _plain_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        show = warnings.showwarning

        def plain(message: Any, category: type[Warning], *place: Any, **options: Any) -> None:
            if category.__module__.startswith("torchda"):
                print(f"warning: {message}", file=sys.stderr)
            else:
                show(message, category, *place, **options)

        warnings.showwarning = plain
        yield


@contextmanager
def _hydra_arguments(arguments: list[str]) -> Iterator[list[str]]:
    """Hydra reads `sys.argv`, and prints exceptions itself unless HYDRA_FULL_ERROR is set. It gives the old list."""
    argv, full_error = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    # Its parser takes no flag between two settings.
    flags = {k for k, argument in enumerate(arguments) if argument in _FLAGS_WITH_VALUES}
    flags |= {k + 1 for k in flags}
    flags |= {
        k for k, argument in enumerate(arguments) if re.fullmatch(r"-m|--multirun|--config-\w+=.*", argument)
    }
    sys.argv = [argv[0], *(arguments[k] for k in sorted(range(len(arguments)), key=lambda k: k not in flags))]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        yield argv
    finally:
        sys.argv = argv
        if full_error is None:
            del os.environ["HYDRA_FULL_ERROR"]
        else:
            os.environ["HYDRA_FULL_ERROR"] = full_error


def _failure(error: BaseException, command: str) -> SystemExit:
    return SystemExit("error: " + " ".join(_explain(error, command).split()))


def _explain(error: BaseException, command: str) -> str:
    text = str(error)
    if isinstance(error, InputError | SystemExit):
        return text
    if isinstance(error, MissingConfigException) and "hydra/launcher" in text:
        return "this launcher is not installed: pip install 'torchda[sweep]'"
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        return f"{group}={name} is unknown: choose from {', '.join(error.options)}"
    if match := re.match(r"Could not override '([^']+)'", text):
        key = match[1]
        known = [
            *flatten(OmegaConf.to_container(load_config(name=command, folder=_COMMANDS[command][2]))),
            "method",
            "model",
            "experiment",
            "logger",
        ]
        close = difflib.get_close_matches(key, [name for name in known if name != key], n=1)
        guess = f"did you mean {close[0]}? " if close else ""
        return f"{key} is not a setting of this run: {guess}--help lists them, and +{key}=... adds a new one"
    if match := re.match(r"Ambiguous value for argument '(.+)'", text):
        return f"{match[1]} has several values: add -m to sweep over them"
    if isinstance(error, OSError) and error.filename:
        return f"cannot use {error.filename} ({error.strerror}): choose another folder with hydra.run.dir=..."
    if override := getattr(error, "override", None):
        return f"cannot read {override!r}: write key=value, with quotes around special characters"
    if isinstance(error, OmegaConfBaseException) and error.full_key:
        return f"{error.full_key}: {first_line(error)}; --help lists the settings"
    cause = f" ({first_line(error.__cause__)})" if error.__cause__ else ""
    return f"{first_line(error)}{cause}; --help lists the settings"
