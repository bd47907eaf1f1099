"""The log in a second process, which imports Lightning while the first one assimilates."""

import importlib
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from torchda import InputError
from torchda.app.output.log import Log
from torchda.app.output.stopping import ignore_signals

_TENSORBOARD = "lightning.pytorch.loggers.TensorBoardLogger"


def prepared_log(config: DictConfig, folder: Path, first: int) -> Callable[[], Any]:
    """A function that opens the `Log`, or its stand-in where forking is safe and saves the import's seconds."""
    safe = sys.platform == "linux" and threading.active_count() == 1
    if safe and config and config.get("_target_") == _TENSORBOARD and "lightning" not in sys.modules:
        process = _LogProcess(config, folder, first)
        return lambda: process
    return lambda: Log(config, folder, first)


class _LogProcess:
    """Passes on the calls of a `Log`, in order and without waiting. Their arguments must be plain data."""

    uses_tensorboard = True

    def __init__(self, *arguments: Any) -> None:
        self._pipe, theirs = multiprocessing.Pipe()
        self._child = os.fork()
        if not self._child:
            try:
                self._pipe.close()  # So that the end of the parent, however abrupt, ends this process too.
                _serve(theirs, arguments)
            finally:
                os._exit(0)
        theirs.close()
        self._sender = ThreadPoolExecutor(1)

    def __getattr__(self, name: str) -> Any:
        return lambda *arguments: self._sender.submit(self._pipe.send, (name, arguments))

    def close(self, status: str) -> None:
        self._sender.submit(self._pipe.send, ("close", (status,)))
        self._sender.shutdown()
        try:
            failure = self._pipe.recv()
        except (EOFError, OSError):
            failure = "its process ended"
        os.waitpid(self._child, 0)
        if failure is not None and status == "success":
            raise InputError(f"the TensorBoard log is incomplete ({failure}); the other results are whole")


def _serve(pipe: Connection, arguments: tuple[Any, ...]) -> None:
    ignore_signals()
    for stream in (1, 2):  # Whoever reads the parent's output must not wait for this process.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    importlib.import_module("lightning.pytorch.loggers")
    log, name, failure = None, "", None
    while name != "close":
        name, values = pipe.recv()
        try:
            if failure is None:
                log = log or Log(*arguments)
                getattr(log, name)(*values)
        except Exception as error:  # Reported at the end, so that the run goes on.
            failure = repr(error)
    pipe.send(failure)
