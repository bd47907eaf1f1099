"""States on a model's attractor. Long spin-ups show their progress, and are kept on disk."""

import contextlib
import hashlib
import inspect
import os
import platform
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig
from torch import Tensor, nn

import torchda as da
from torchda import storage
from torchda.app.config.progress import progress
from torchda.app.config.systems import checked_run, stream
from torchda.runtime.kernel_loader import round_exactly
from torchda.runtime.user_code import holds_user_code

_KIND, _VERSION = "spin-up", 1
_MOMENT = 2.0  # Seconds. A shorter spin-up is not kept.


def spun_up(
    config: DictConfig,
    model: Any,
    system: da.System,
    count: int,
    generator: torch.Generator,
    *,
    truth: bool = False,
) -> Tensor:
    """`count` states on the attractor: each spun up by itself or, with `initial.sample`, drawn from the climate."""
    if config.initial.sample is None:
        return _run(config, model, system, generator, count, 1)[:, 0]
    chosen = _drawn(config, count, generator)
    return climate(config, model, system, truth=truth)[chosen]


def spun_up_members(
    config: DictConfig, model: Any, system: da.System, members: int, generator: torch.Generator
) -> Tensor:
    """States on the attractor for each repeat, `(repeats, members, n)`."""
    if config.initial.sample is None:
        return spun_up(config, model, system, config.repeats * members, generator).unflatten(0, (-1, members))
    chosen = torch.stack([_drawn(config, members, generator) for _ in range(config.repeats)])
    return climate(config, model, system)[chosen]


def _drawn(config: DictConfig, count: int, generator: torch.Generator) -> Tensor:
    """Places in the climate sample, equally far apart, so that their states have as little in common as can be."""
    size = config.initial.sample
    if count > size:
        raise da.InputError(
            f"initial.sample={size} holds too few states for {count} different ones: raise it, "
            "or set it to null to spin each up by itself"
        )
    first = torch.randint(size, (), generator=generator, device=config.device)
    return (first + torch.arange(count, device=config.device) * size // count) % size


def climate(config: DictConfig, model: Any, system: da.System, *, truth: bool = False) -> Tensor:
    """`initial.sample` states of one long run, the same for every seed. Scored truths have a run of their own."""
    generator = stream(DictConfig({"seed": 0, "device": config.device}), "climate", int(truth))
    with _one_thread():
        return _run(config, model, system, generator, 1, config.initial.sample)[0]


@torch.no_grad()
def _run(
    config: DictConfig, model: Any, system: da.System, generator: torch.Generator, count: int, kept: int
) -> Tensor:
    """`(count, kept, n)`: the states after `initial.spin_up` cycles, and every `initial.sample_every` from there."""
    options: dict[str, Any] = {
        "generator": generator,
        "dtype": getattr(torch, config.dtype),
        "device": config.device,
    }
    if hasattr(model, "initial_state"):
        start = model.initial_state((count,), **options)
    else:
        start = torch.randn(count, model.size, **options)
    stretches = [config.initial.spin_up] + [config.initial.sample_every] * (kept - 1)

    def compute() -> Tensor:
        states, state = [], start
        with progress(config, brief=True, desc="spin-up", total=sum(stretches)) as bar, round_exactly():
            for cycles in stretches:
                for _ in range(cycles):
                    state = system.step(state, 0, generator)
                    bar.update()
                states.append(checked_run(config, state))
        return torch.stack(states, dim=1)

    parts = nn.ModuleList(
        part for part in (system.dynamics, system.model_noise) if isinstance(part, nn.Module)
    )
    if not isinstance(system.dynamics, nn.Module) or holds_user_code(parts):
        return compute()  # Nothing tells when a user's code has changed.
    return _kept(_path(parts, stretches, start, generator.get_state()), compute, generator)


def _kept(path: Path, compute: Callable[[], Tensor], generator: torch.Generator) -> Tensor:
    """`compute()`, or its stored result with the generator left as it left it. The cache never stops a run."""
    with contextlib.suppress(da.InputError):
        stored = storage.read(path, _KIND, _VERSION)
        generator.set_state(stored["generator"])
        return stored["states"].to(generator.device)
    began = time.monotonic()
    states = compute()
    if time.monotonic() - began >= _MOMENT:
        with contextlib.suppress(da.InputError):
            storage.write(path, _KIND, _VERSION, {"states": states, "generator": generator.get_state()})
    return states


def _path(parts: nn.Module, stretches: list[int], start: Tensor, generator: Tensor) -> Path:
    """Named after all that decides the states, down to what changes their rounding."""
    facts = [_VERSION, da.__version__, torch.__version__, platform.machine(), torch.get_num_threads()]
    facts += [torch.backends.cpu.get_cpu_capability(), start.device, parts, stretches]
    digest = hashlib.sha256(repr(facts).encode())
    for tensor in (start, generator, *parts.buffers(), *parts.parameters()):
        digest.update(f"{tensor.dtype}{tensor.shape}".encode() + tensor.detach().cpu().numpy().tobytes())
    for source in sorted({inspect.getfile(type(part)) for part in parts.modules()}):
        with contextlib.suppress(OSError):
            digest.update(Path(source).read_bytes())
    user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    folder = os.path.expanduser(os.environ.get("TORCHDA_CACHE") or user / "torchda")
    return Path(folder) / f"spin-up-{digest.hexdigest()[:32]}.pt"


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """A single state gains little from more, and its run is then the same whatever `threads` is."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
