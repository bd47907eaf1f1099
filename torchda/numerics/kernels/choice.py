"""Whether the kernels are used, and getting them compiled without making anyone wait."""

import contextlib
import contextvars
import functools
import hashlib
import importlib
import importlib.util
import os
import platform
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchda.errors import InputError
from torchda.numerics.settings import chosen

MODES = ("auto", "numba", "torch")
_SOURCE = Path(__file__).with_name("compiled.py")
# In ensemble values times cycles: a run worth a look at the cache, and one worth waiting for the compiler.
_LONG, _VERY_LONG = 2e5, 2e8
_STALE_SECONDS = 600

_DEFAULT = os.environ.get("TORCHDA_KERNELS", "auto")
_mode = contextvars.ContextVar("kernels", default=_DEFAULT)
_loaded: ModuleType | None = None
_looked = False


@contextlib.contextmanager
def kernels(mode: str = "auto") -> Iterator[str]:
    """Fix the code path within a `with` block, and give its name: `numba` or `torch`.

    `auto` takes the numba kernels once they are compiled. Until then it takes torch, and has them compiled in
    the background. `numba` waits for them. The environment variable `TORCHDA_KERNELS` sets the mode elsewhere.
    """
    mode = _mode.get() if chosen("kernels", mode, MODES) == "auto" else mode
    token = _mode.set(mode)
    try:
        path = "torch" if _module() is None else "numba"
        _mode.set(path)
        yield path
    finally:
        _mode.reset(token)


def expect(work: float) -> None:
    """Announce a run. Only a long one may change the automatic choice, so that short ones repeat exactly."""
    if _loaded is None and work >= _LONG and _mode.get() == "auto" and not torch.compiler.is_compiling():
        _look(wait=work >= _VERY_LONG)


def usable(*tensors: Tensor, differentiable: bool = False) -> ModuleType | None:
    """The kernels, if they can take these tensors. Only a `differentiable` one takes those that need gradients."""
    x = tensors[0]
    if (
        torch.compiler.is_compiling()
        or not x.is_cpu
        or type(x) is not Tensor
        or x.dtype not in (torch.float64, torch.float32)
        or forward_ad._current_level >= 0
        or torch._C._are_functorch_transforms_active()
        or torch._C._is_tracing()
        or (not differentiable and torch.is_grad_enabled() and any(t.requires_grad for t in tensors))
    ):
        return None
    return _module()


def _module() -> ModuleType | None:
    mode = _mode.get()
    if mode == "torch":
        return None
    if _loaded is None and chosen("TORCHDA_KERNELS", mode, MODES) == "numba":
        if importlib.util.find_spec("numba") is None:
            raise InputError("kernels=numba needs numba: pip install 'torchda[fast]', or use kernels=auto")
        _load()
    elif not _looked:
        _look(wait=False)
    return _loaded


def _load() -> None:
    global _loaded
    _loaded = importlib.import_module("torchda.numerics.kernels.compiled")
    with contextlib.suppress(OSError):
        _stamp().parent.mkdir(parents=True, exist_ok=True)
        _stamp().touch()


def _look(wait: bool) -> None:
    global _looked
    _looked = True
    if importlib.util.find_spec("numba") is None:
        return
    try:
        if wait or _stamp().exists():
            _load()
        else:
            _compile_in_background()
    except (ImportError, OSError, RuntimeError) as error:
        warnings.warn(f"the numba kernels are not available, so torch does their work: {error}", stacklevel=2)


def _compile_in_background() -> None:
    started = _stamp().with_suffix(".started")
    if started.exists() and time.time() - started.stat().st_mtime < _STALE_SECONDS:
        return
    started.parent.mkdir(parents=True, exist_ok=True)
    started.touch()
    code = "import os, sys; sys.path[:] = sys.argv[1:]; getattr(os, 'nice', int)(19); import torchda as da\n"
    code += "with da.kernels('numba'): pass"
    nowhere = subprocess.DEVNULL
    _compilers.append(
        subprocess.Popen(
            [sys.executable, "-c", code, *sys.path], stdin=nowhere, stdout=nowhere, stderr=nowhere
        )
    )


_compilers: list[subprocess.Popen[bytes]] = []


@functools.cache
def _stamp() -> Path:
    """A file whose existence says that numba's cache holds this source, for this machine."""
    spec = importlib.util.find_spec("numba")
    files = [_SOURCE, Path(str(spec and spec.origin))]
    facts = [sys.version, platform.node(), *((file, file.stat().st_mtime) for file in files)]
    name = f"kernels-{hashlib.sha256(repr(facts).encode()).hexdigest()[:16]}.ready"
    if folder := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(folder) / name
    if os.access(_SOURCE.parent, os.W_OK):
        return _SOURCE.parent / "__pycache__" / name
    return Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "numba" / name
