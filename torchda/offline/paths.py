"""Finding the files to read, and writing others so that no input is harmed and none appears in part."""

import contextlib
import glob
import os
import re
import uuid
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from torchda.errors import InputError
from torchda.io.observations.source import listed

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


def find_files(paths: Paths) -> list[Path]:
    """Files by name or pattern. A pattern's matches are in natural order, with 2 before 10."""

    def natural(name: str) -> list[Any]:
        return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", name))]

    files: dict[str, Path] = {}
    for entry in listed(paths):
        pattern = os.path.expanduser(str(entry))
        matches = [pattern] if os.path.exists(pattern) else sorted(glob.glob(pattern), key=natural)
        if not matches or not all(map(os.path.isfile, matches)):
            raise InputError(f"{entry} names no files: give netCDF files, or a pattern such as folder/*.nc")
        for match in matches:
            if os.path.realpath(match) in files:
                raise InputError(f"{match} is given twice: list each file once")
            files[os.path.realpath(match)] = Path(match)
    if not files:
        raise InputError("the list of files is empty: give at least one")
    return list(files.values())


def require_free(targets: Iterable[Path], inputs: Iterable[Path], overwrite: bool) -> None:
    """Refuse targets that are inputs, under any name, and without `overwrite` all that exist."""
    read = {(status.st_dev, status.st_ino): path for path in inputs for status in [path.stat()]}
    for target in (Path(os.path.realpath(path.parent), path.name) for path in targets):
        if target.exists() and (source := read.get((target.stat().st_dev, target.stat().st_ino))):
            raise InputError(f"{target} is the input {source}, which is never replaced: give another output")
        if target.is_dir():
            raise InputError(f"{target} is a folder: give another output")
        if os.path.lexists(target) and not overwrite:
            raise InputError(f"{target} exists: give another output, or overwrite=true")


@contextlib.contextmanager
def staged(targets: Sequence[Path]) -> Iterator[list[Path]]:
    """Temporary paths, which become the targets once the block has written all of them."""
    copies = [target.with_name(f".{uuid.uuid4().hex}.tmp") for target in targets]
    try:
        for target in targets:
            target.parent.mkdir(parents=True, exist_ok=True)
        yield copies
        for copy in copies:
            with open(copy, "r+b") as file:
                os.fsync(file.fileno())
        for copy, target in zip(copies, targets, strict=True):
            os.replace(copy, target)
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"cannot write to {targets[0].parent} ({cause}): free some space, or give another output"
        ) from error
    finally:
        for copy in copies:
            with contextlib.suppress(OSError):
                copy.unlink()
