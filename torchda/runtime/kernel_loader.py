"""Whether the kernels are used. Nothing here starts a process."""

import contextlib
import contextvars
import functools
import hashlib
import importlib
import importlib.util
import os
import pickle
import platform
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import torch
from torch import Tensor

from torchda.errors import InputError
from torchda.settings import check_choice
from torchda.torch_internals import is_eager

MODES = ("auto", "numba", "torch")
_PACKAGE = "torchda.numerics.kernels.compiled"
_FOLDER = Path(__file__).parents[1] / "numerics" / "kernels" / "compiled"
_ON_DEMAND = ("fluids", "gaussian")  # Compiled with the other kernels, but loaded only by what needs them.
# In ensemble values times cycles: a run worth a look at the cache, and one worth waiting for the compiler.
_LONG_RUN, _VERY_LONG_RUN = 2e5, 2e8

_DEFAULT = os.environ.get("TORCHDA_KERNELS", "auto")
_mode = contextvars.ContextVar("kernels", default=_DEFAULT)
_exact = contextvars.ContextVar("exact", default=False)
_loaded: ModuleType | None = None
_load_attempted = False


@contextlib.contextmanager
def kernels(mode: str = "auto") -> Iterator[str]:
    """Fix the code path within a `with` block, and give its name: `numba` or `torch`.

    `auto` takes the numba kernels once they are compiled. Until then it takes torch, unless a run is so long that
    compiling pays. `numba` compiles them if need be. The variable `TORCHDA_KERNELS` sets the mode elsewhere.
    """
    mode = _mode.get() if check_choice("kernels", mode, MODES) == "auto" else mode
    token = _mode.set(mode)
    try:
        path = "torch" if _get_kernels() is None else "numba"
        _mode.set(path)
        yield path
    finally:
        _mode.reset(token)


def announce_work(work: float) -> None:
    """Announce a run. Only a long one may change the automatic choice, so that short ones repeat exactly."""
    if _loaded is None and work >= _LONG_RUN and _mode.get() == "auto" and not torch.compiler.is_compiling():
        _try_to_load(wait=work >= _VERY_LONG_RUN)


def load_if_usable(*tensors: Tensor, differentiable: bool = False) -> ModuleType | None:
    """The kernels, if they can take these tensors. Only a `differentiable` one takes those that need gradients."""
    x = tensors[0]
    if (
        not is_eager(x)
        or not x.is_cpu
        or x.dtype not in (torch.float64, torch.float32)
        or (not differentiable and torch.is_grad_enabled() and any(t.requires_grad for t in tensors))
    ):
        return None
    return _get_kernels()


@contextlib.contextmanager
def round_exactly() -> Iterator[None]:
    """Within, models round as on the torch path, so that a chaotic truth is the same with and without kernels."""
    token = _exact.set(True)
    try:
        yield
    finally:
        _exact.reset(token)


def must_round_exactly() -> bool:
    """Whether the caller is within `round_exactly`, which leaves out the kernels of the fluid models."""
    return _exact.get()


def _get_kernels() -> ModuleType | None:
    """The compiled package if the current mode uses it, loaded if need be; else None."""
    mode = _mode.get()
    if mode == "torch":
        return None
    if _loaded is None and check_choice("TORCHDA_KERNELS", mode, MODES) == "numba":
        if importlib.util.find_spec("numba") is None:
            raise InputError("kernels=numba needs numba: pip install 'torchda[fast]', or use kernels=auto")
        _load()
    elif not _load_attempted:
        _try_to_load(wait=False)
    return _loaded


def _load() -> None:
    """Import the kernels, compiling any that are not cached, and write the stamp."""
    global _loaded
    _drop_damaged_cache()
    _loaded = importlib.import_module(_PACKAGE)
    for name in () if locate_stamp().exists() else _ON_DEMAND:
        importlib.import_module(f"{_PACKAGE}.{name}")
    with contextlib.suppress(OSError):
        locate_stamp().parent.mkdir(parents=True, exist_ok=True)
        locate_stamp().touch()


def _drop_damaged_cache() -> None:
    """Delete the files of numba's cache that it would fail on or be misled by. It compiles what is missing.

    A crash or a full disk leaves files cut short. And numba watches only a kernel's own source file, not those of
    the helpers that it calls.
    """
    sources = _list_sources()
    changed = 0.0 if locate_stamp().exists() else max(source.stat().st_mtime for source in sources)
    for source in sources:
        for pattern in (f"{source.stem}.*.nb[ic]", f"{_FOLDER.name}_*/{source.stem}.*.nb[ic]"):
            for path in locate_stamp().parent.glob(pattern):
                with contextlib.suppress(OSError):
                    with path.open("rb") as file:
                        file.seek(max(0, path.stat().st_size - 1))
                        complete = file.read() == pickle.STOP
                    if not complete or path.stat().st_mtime < changed:
                        path.unlink()


def _list_sources() -> list[Path]:
    return sorted(_FOLDER.glob("*.py"))


def _try_to_load(wait: bool) -> None:
    """Load the kernels if they are cached, or with `wait` even if they must be compiled. A failure only warns."""
    global _load_attempted
    _load_attempted = True
    if importlib.util.find_spec("numba") is None:
        return
    try:
        if wait or locate_stamp().exists():
            _load()
    except (ImportError, OSError, RuntimeError, EOFError, pickle.UnpicklingError) as error:
        warnings.warn(f"the numba kernels are not available, so torch does their work: {error}", stacklevel=2)


@functools.cache
def locate_stamp() -> Path:
    """A file whose existence says that numba's cache holds this source. For another processor it compiles again."""
    spec = importlib.util.find_spec("numba")
    files = [*_list_sources(), Path(str(spec and spec.origin))]
    facts = [sys.version, platform.machine(), *((file, file.stat().st_mtime) for file in files)]
    name = f"kernels-{hashlib.sha256(repr(facts).encode()).hexdigest()[:16]}.ready"
    if folder := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(folder) / name
    if os.access(_FOLDER, os.W_OK):
        return _FOLDER / "__pycache__" / name
    return Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "numba" / name
