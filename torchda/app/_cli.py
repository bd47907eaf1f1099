"""The command line: hand the arguments to Hydra, and turn bad input into one line."""

import difflib
import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchda import InputError
from torchda.app._config import CONFIG_DIR, first_line, flatten, load_config
from torchda.app._run import run
from torchda.app._train import train
from torchda.app._tune import tune

_USAGE = """\
usage: torchda COMMAND [key=value ...]

commands:
  run    run a twin experiment, for example `torchda run method=letkf ensemble=40`

`torchda COMMAND --help` lists a command's settings."""


def main(argv: Sequence[str] | None = None) -> None:
    """Run the `torchda` command with these arguments, by default those of the process."""
    command, *arguments = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    if command in ("-h", "--help"):
        print(_USAGE)
        return
    if command not in _COMMANDS:
        raise SystemExit(f"error: {command!r} is not a command: use `torchda run key=value ...`")
    try:
        with _hydra_arguments(arguments):
            hydra.main(str(CONFIG_DIR), command, version_base="1.3")(_COMMANDS[command])()
    except (HydraException, OmegaConfBaseException, InputError, OSError) as error:
        raise _exit(error) from error
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        raise SystemExit(130) from None


def _job(function: Callable[..., float]) -> Callable[[DictConfig], float]:
    def job(config: DictConfig) -> float:
        hydra_config = HydraConfig.get()
        folder = Path(hydra_config.runtime.output_dir)
        logdir = Path(hydra_config.sweep.dir) if hydra_config.mode == RunMode.MULTIRUN else folder
        try:
            return function(config, folder, overrides=list(hydra_config.overrides.task), logdir=logdir)
        except (InputError, OmegaConfBaseException) as error:
            # Hydra adds lines of its own to any other exception.
            raise _exit(error) from error

    return job


_COMMANDS = {"run": _job(run), "tune": _job(tune), "train": _job(train)}


@contextmanager
def _hydra_arguments(arguments: list[str]) -> Iterator[None]:
    """Hydra reads `sys.argv`, and prints exceptions itself unless HYDRA_FULL_ERROR is set."""
    argv, full_error = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    # Its parser takes no flag between two settings.
    sys.argv = [argv[0], *sorted(arguments, key=lambda argument: argument not in ("-m", "--multirun"))]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        yield
    finally:
        sys.argv = argv
        if full_error is None:
            del os.environ["HYDRA_FULL_ERROR"]
        else:
            os.environ["HYDRA_FULL_ERROR"] = full_error


def _exit(error: Exception) -> SystemExit:
    return SystemExit("error: " + " ".join(_explain(error).split()))


def _explain(error: Exception) -> str:
    text = str(error)
    if isinstance(error, InputError):
        return text
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        return f"{group}={name} is unknown: choose from {', '.join(error.options)}"
    if match := re.match(r"Could not override '([^']+)'", text):
        key = match[1]
        known = [*flatten(OmegaConf.to_container(load_config())), "method", "model", "experiment", "logger"]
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
