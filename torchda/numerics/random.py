"""Random draws from one generator for the whole batch, or from one per experiment."""

import contextlib
import math
import random
import threading
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchda.errors import InputError
from torchda.runtime.devices import as_list, is_on_host, read_bytes, read_values
from torchda.settings import ExperimentIndex, select_experiment

Generators: TypeAlias = torch.Generator | Sequence[torch.Generator] | None
_DEFAULT_GENERATORS = threading.RLock()  # All threads share them, so one at a time seeds them.
# The getter and the setter of the state, and the seeding, of NumPy's and of Python's global generator.
_OTHER_GENERATORS: tuple[tuple[Any, Any, Any], ...] = (
    (partial(np.random.get_state, legacy=False), np.random.set_state, np.random.seed),
    (random.getstate, random.setstate, random.seed),
)


def draw(
    generator: Generators,
    like: Tensor,
    batch: Sequence[int],
    *event: int,
    sampler: Callable[..., Tensor] = torch.randn,
) -> Tensor:
    """Standard normal numbers, or those of another `sampler`, of shape `(*batch, *event)`.

    They have the dtype and device of `like`. With one generator per experiment, each draws its own `event`.
    """
    if generator is None or isinstance(generator, torch.Generator):
        device = like.device if generator is None else generator.device
        return sampler((*batch, *event), generator=generator, dtype=like.dtype, device=device).to(like.device)
    draws = [
        draw(single, like, (), *event, sampler=sampler)
        for single in _check_one_per_experiment(generator, batch)
    ]
    return torch.stack(draws).reshape(*batch, *event)


def draw_quick_normal(shape: Sequence[int], *, dtype: torch.dtype, **options: Any) -> Tensor:
    """Normal numbers with float32's resolution, which is ample for a method's noise and five times as fast."""
    return torch.randn(shape, dtype=torch.float32, **options).to(dtype)


def draw_single_normal(shape: Sequence[int], *, dtype: torch.dtype, **options: Any) -> Tensor:
    """The numbers of `draw_quick_normal`, left in float32."""
    return torch.randn(shape, dtype=torch.float32, **options)


def draw_where(generator: Generators, like: Tensor, mask: Tensor, rows: int) -> Tensor:
    """Normal numbers `(..., rows, p)` that are zero outside `mask` `(..., p)`, and on the host use no draws there."""
    batch, counts = mask.shape[:-1], mask.sum(-1)
    if not is_on_host(mask):
        noise = draw(generator, like, batch, rows, mask.shape[-1], sampler=draw_quick_normal)
        return noise * mask.unsqueeze(-2)
    if generator is None or isinstance(generator, torch.Generator):
        packed = draw(generator, like, batch, rows, int(read_values(counts).max()), sampler=draw_quick_normal)
        packed = torch.nn.functional.pad(packed, (1, 0))
    else:
        pairs = zip(_check_one_per_experiment(generator, batch), as_list(counts.flatten()), strict=True)
        size = mask.shape[-1]
        padded = [
            torch.nn.functional.pad(draw(g, like, (), rows, k, sampler=draw_quick_normal), (1, size - k))
            for g, k in pairs
        ]
        packed = torch.stack(padded).reshape(*batch, rows, size + 1)
    return packed.gather(-1, (mask.cumsum(-1) * mask).unsqueeze(-2).expand(*batch, rows, -1))


@contextlib.contextmanager
def replay_draws(generator: Generators, others: bool = False) -> Iterator[None]:
    """Whatever is drawn within is drawn again afterwards. The arguments are those of `bookmark_generators`."""
    rewind = bookmark_generators(generator, others)
    try:
        yield
    finally:
        rewind()


def bookmark_generators(generator: Generators, others: bool = False) -> Callable[[], None]:
    """A function that puts the generators, or torch's own, back to where they are now.

    With `others` it puts back NumPy's and Python's global generators too, which costs ten times as much.
    """
    if generator is None:
        generators = [
            torch.default_generator,
            *(torch.cuda.default_generators if torch.cuda.is_initialized() else ()),
        ]
    else:
        generators = list(generator) if isinstance(generator, Sequence) else [generator]
    states = [(single.set_state, single.get_state()) for single in generators]
    if others:
        states += [(set_state, get_state()) for get_state, set_state, _ in _OTHER_GENERATORS]

    def rewind() -> None:
        for set_state, state in states:
            set_state(state)

    return rewind


def spawn_generators(generator: Generators, stream: int) -> Generators:
    """New generators, one for each of those given, seeded by a draw from it. Each `stream` gets other numbers."""
    if isinstance(generator, Sequence):
        return [torch.Generator().manual_seed(_draw_seed(single) + stream) for single in generator]
    return torch.Generator().manual_seed(_draw_seed(generator) + stream)


def _draw_seed(generator: torch.Generator | None) -> int:
    if not isinstance(generator, torch.Generator | None):
        raise InputError(f"generator={generator!r} is not valid: give torch.Generator().manual_seed(seed)")
    return int(torch.randint(2**62, (), generator=generator, device=generator.device if generator else "cpu"))


def _access_default_generators(device: torch.device) -> list[tuple[Any, Any, Any]]:
    """The getter and the setter of the state, and the seeding, of torch's own generators for the CPU and `device`."""
    host = torch.default_generator
    found: list[tuple[Any, Any, Any]] = [(host.get_state, host.set_state, host.manual_seed)]
    if device.type not in ("cpu", "meta"):
        module = torch.get_device_module(device)
        set_state = partial(module.set_rng_state, device=device)

        def set_seed(seed: int) -> None:
            set_state(torch.Generator(device).manual_seed(seed).get_state())

        found.append((partial(module.get_rng_state, device), set_state, set_seed))
    return found


def watch_default_generators(device: torch.device) -> Callable[[], bool]:
    """A function that tells whether anything has since been drawn from torch's own generators."""
    getters = [get_state for get_state, _, _ in _access_default_generators(device)]
    before = [read_bytes(get_state()) for get_state in getters]
    return lambda: [read_bytes(get_state()) for get_state in getters] != before


def watch_other_generators() -> Callable[[], bool]:
    """A function that tells whether anything has since been drawn from NumPy's or Python's global generator."""

    def read_states() -> list[Any]:
        numpy: Any = np.random.get_state(legacy=False)
        parts = [part.tobytes() if isinstance(part, np.ndarray) else part for part in numpy["state"].values()]
        return [*parts, numpy["has_gauss"], random.getstate()]

    before = read_states()
    return lambda: read_states() != before


@contextlib.contextmanager
def seed_default_generators(
    generator: torch.Generator, device: torch.device, certain: bool = True
) -> Iterator[None]:
    """Let `generator` govern code that draws from torch's own generators. These are put back afterwards.

    Args:
        generator: It seeds them, and moves on by one draw.
        device: Where the code computes.
        certain: Whether the code is known to draw. NumPy's and Python's global generators are then seeded too.
            Otherwise `generator` moves on only if the code did draw, so that deterministic code changes nothing.
    """
    # A hash is a seed that takes no draw, which `jacfwd` would refuse.
    seed = _draw_seed(generator) if certain else zlib.crc32(read_bytes(generator.get_state()))
    own, others = _access_default_generators(device), _OTHER_GENERATORS if certain else ()
    with _DEFAULT_GENERATORS:
        saved = [(set_state, get_state()) for get_state, set_state, _ in (*own, *others)]
        try:
            for _, _, set_seed in own:
                set_seed(seed)
            for _, _, set_seed in others:
                set_seed(seed % 2**32)
            has_drawn = None if certain else watch_default_generators(device)
            yield
            uses_seed = has_drawn is not None and has_drawn()
        finally:
            for set_state, state in saved:
                set_state(state)
    if uses_seed:
        _draw_seed(generator)


def call_with_generator(
    function: Callable[[ExperimentIndex, Tensor], Tensor],
    x: Tensor,
    generator: Generators,
    batch: Sequence[int],
) -> Tensor:
    """`function(experiment, x)`, whose draws from torch's own generators the `generator` is to govern.

    `x` is `(..., *batch, n)`. With a generator for each experiment, the function is called for each in turn, with
    batch axes of length one and with that `ExperimentIndex`. Otherwise it is called once, with None.
    """
    if generator is None:
        return function(None, x)
    if not isinstance(generator, Sequence):
        with seed_default_generators(generator, x.device):
            return function(None, x)
    results = []
    for single, index in zip(_check_one_per_experiment(generator, batch), np.ndindex(*batch), strict=True):
        with seed_default_generators(single, x.device):
            result = function(index, select_experiment(x, index, 1))
        # A user's own batched tensors give the results of all experiments.
        results.append(select_experiment(result, index, 1))
    return torch.stack(results, -2).reshape(*x.shape[:-1], -1)


def _check_one_per_experiment(
    generators: Sequence[torch.Generator], batch: Sequence[int]
) -> Sequence[torch.Generator]:
    if not isinstance(generators, Sequence):
        raise InputError(f"generator={generators!r} is not valid: give torch.Generator().manual_seed(seed)")
    if len(generators) != math.prod(batch):
        raise InputError(
            f"there are {len(generators)} generators for {math.prod(batch)} experiments: give one, or one each"
        )
    return generators
