"""One writer to a folder, and telling a job that was cut short from a new one."""

import contextlib
import errno
import hashlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from omegaconf import DictConfig, OmegaConf

from torchda import InputError

_NAME, _ENDED = ".job", b" ended"
# Variables that say that a scheduler may start this process again, and that count how often it has.
_RESTARTS = {"SLURM_JOB_ID": "SLURM_RESTART_COUNT", "TORCHELASTIC_RUN_ID": "TORCHELASTIC_RESTART_COUNT"}
_INCIDENTAL = ("resume", "threads", "progress", "max_memory")
_held: set[Path] = set()  # The system's locks do not keep out the process that holds them.


def fingerprint(config: DictConfig) -> str:
    """It is the same for settings that ask for the same work."""
    kept = OmegaConf.masked_copy(config, [str(key) for key in config if key not in _INCIDENTAL])
    return hashlib.sha256(OmegaConf.to_yaml(kept, sort_keys=True).encode()).hexdigest()


class Claim:
    """What a folder says of the job that last wrote to it.

    Attributes:
        again: Whether that job had these settings, and was killed, told to end, or requeued.
    """

    def __init__(self, config: DictConfig, note: bytes, file: int | None = None) -> None:
        self._own, self._file, self.begun = fingerprint(config).encode(), file, False
        requeued = any(os.environ.get(name, "0") != "0" for name in _RESTARTS.values())
        self.again = note == self._own or (requeued and note == self._own + _ENDED)

    def begin(self) -> None:
        """Say that any checkpoint in the folder is this job's from now on."""
        if not self.begun:
            self._write(self._own)
        self.begun = True

    def end(self) -> None:
        if self.begun:
            self._write(self._own + _ENDED if any(name in os.environ for name in _RESTARTS) else b"")

    def _write(self, note: bytes) -> None:
        if self._file is not None:
            os.lseek(self._file, 0, os.SEEK_SET)
            os.write(self._file, note)
            os.ftruncate(self._file, len(note))
            os.fsync(self._file)


@contextlib.contextmanager
def claimed(folder: Path, config: DictConfig, *, writes: bool = True) -> Iterator[Claim]:
    """Be the folder's only writer. The lock ends with the process, however that ends, and no child inherits it."""
    path, made = folder.resolve() / _NAME, not folder.exists()
    if not writes:
        note = b""
        with contextlib.suppress(OSError):
            note = path.read_bytes()
        yield Claim(config, note)
        return
    if path in _held or (file := _locked(path)) is None:
        raise InputError(
            f"another process is writing to {folder}: wait for it, or choose another folder with hydra.run.dir=..."
        )
    _held.add(path)
    claim, cut_short = Claim(config, os.read(file, 256), file), False
    try:
        yield claim
    except InputError as error:
        if claim.again and not claim.begun and config.get("resume") is None:
            raise InputError(
                f"{error}; this went on from a stopped job, so to start afresh delete {path}"
            ) from error
        raise
    except SystemExit as stop:
        # An error or Ctrl-C is the user's to act on. Any other exit is a scheduler's doing.
        cut_short = isinstance(stop.code, int) and stop.code not in (0, 130)
        raise
    finally:
        _held.remove(path)
        with contextlib.suppress(OSError):
            if not cut_short:
                claim.end()
            if not os.fstat(file).st_size:
                path.unlink()
        os.close(file)
        with contextlib.suppress(OSError):
            if made:
                folder.rmdir()  # Only if nothing was written.


def _locked(path: Path) -> int | None:
    """The open file, or None if another process holds it."""
    while True:
        path.parent.mkdir(parents=True, exist_ok=True)
        file = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(file, msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN):
                os.close(file)
                return None
            print(f"warning: {path.parent} cannot be locked: keep other runs out of it", file=sys.stderr)
        with contextlib.suppress(FileNotFoundError):  # Its last holder may have just removed it.
            if os.path.samestat(os.fstat(file), path.stat()):
                return file
        os.close(file)
