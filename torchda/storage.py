"""Versioned files of tensors and plain data, written atomically and read without running code."""

import contextlib
import hashlib
import io
import json
import os
import pickle
import uuid
from pathlib import Path
from typing import Any

import torch

from torchda.errors import InputError

_FORMAT = "torchda"


def write(path: str | os.PathLike[str], kind: str, version: int, payload: Any) -> None:
    """Store tensors, numbers, strings and containers of them. A failure leaves any earlier file whole."""
    try:
        body = _dumped(payload)
        _loaded(body)
    except (pickle.PickleError, AttributeError, TypeError) as error:
        raise InputError(
            f"cannot write {path}: give only tensors, numbers, strings, lists and dicts"
        ) from error
    header = {"format": _FORMAT, "kind": kind, "version": version, "sha256": _checksum(kind, version, body)}
    write_bytes(path, _dumped({**header, "body": torch.frombuffer(bytearray(body), dtype=torch.uint8)}))


def write_json(path: str | os.PathLike[str], value: Any) -> None:
    write_bytes(path, (json.dumps(value, indent=2, allow_nan=False) + "\n").encode())


def write_bytes(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace a file in one step."""
    target = Path(os.path.realpath(path))
    temporary = target.parent / f".{uuid.uuid4().hex}.tmp"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with open(temporary, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise InputError(
            f"cannot write {path} ({error.strerror}): free some space, or give another path"
        ) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
    with contextlib.suppress(OSError):  # Not every system can sync a folder.
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def read(path: str | os.PathLike[str], kind: str, version: int) -> Any:
    """The payload of a file of this `kind` and at most this `version`, with its tensors on the CPU."""
    try:
        content = Path(path).read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path} does not exist: give the path of a {kind} file") from None
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror}): give a readable {kind} file") from None
    try:
        if not content.startswith(b"PK"):
            raise ValueError("not an archive")
        stored = _loaded(content)
        found, written, body = stored["kind"], stored["version"], stored["body"].numpy().tobytes()
        if stored["format"] != _FORMAT or stored["sha256"] != _checksum(found, written, body):
            raise ValueError("wrong checksum")
        payload = _loaded(body) if found == kind and written <= version else None
    except MemoryError:
        raise
    except Exception as error:  # A damaged archive can fail in any way.
        raise InputError(
            f"{path} is damaged or is not a torchda file: restore it, or write it again"
        ) from error
    if found != kind:
        raise InputError(f"{path} is a {found} file: give a {kind} file")
    if written > version:
        raise InputError(
            f"{path} has the newer format {written}, and this reads up to {version}: upgrade torchda"
        )
    return payload


def _dumped(value: Any) -> bytes:
    buffer = io.BytesIO()
    torch.save(value, buffer)
    return buffer.getvalue()


def _loaded(content: bytes) -> Any:
    return torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)


def _checksum(kind: str, version: int, body: bytes) -> str:
    digest = hashlib.sha256(f"{kind}\n{version}\n".encode())
    digest.update(body)
    return digest.hexdigest()
