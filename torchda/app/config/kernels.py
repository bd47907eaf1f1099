"""Getting the kernels compiled without making anyone wait."""

import contextlib
import importlib.util
import os
import subprocess
import sys
import time

from torchda.runtime.kernel_loader import locate_stamp

_STALE_SECONDS = 600
_compilers: list[subprocess.Popen[bytes]] = []


def compile_in_background() -> None:
    """Start a low-priority process that fills numba's cache for the next command, unless that is done or begun."""
    if os.environ.get("TORCHDA_KERNELS", "auto") != "auto" or importlib.util.find_spec("numba") is None:
        return
    started = locate_stamp().with_suffix(".started")
    with contextlib.suppress(OSError):  # Torch then does the work.
        if locate_stamp().exists() or (
            started.exists() and time.time() - started.stat().st_mtime < _STALE_SECONDS
        ):
            return
        started.parent.mkdir(parents=True, exist_ok=True)
        started.touch()
        code = (
            "import os, sys; sys.path[:] = sys.argv[1:]; getattr(os, 'nice', int)(19); import torchda as da\n"
        )
        code += "with da.kernels('numba'): pass"
        nowhere = subprocess.DEVNULL
        command = [sys.executable, "-c", code, *sys.path]
        _compilers.append(subprocess.Popen(command, stdin=nowhere, stdout=nowhere, stderr=nowhere))
