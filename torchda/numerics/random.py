"""Random draws from one generator for the whole batch, or from one per experiment."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchda.errors import InputError
from torchda.runtime.devices import as_list, is_on_host, read_values

Generators: TypeAlias = torch.Generator | Sequence[torch.Generator] | None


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
def replay_draws(generator: Generators) -> Iterator[None]:
    """Whatever is drawn within is drawn again afterwards."""
    rewind = bookmark_generators(generator)
    try:
        yield
    finally:
        rewind()


def bookmark_generators(generator: Generators) -> Callable[[], None]:
    """A function that puts the generators, or torch's own, back to where they are now."""
    if generator is None:
        generators = [
            torch.default_generator,
            *(torch.cuda.default_generators if torch.cuda.is_initialized() else ()),
        ]
    else:
        generators = list(generator) if isinstance(generator, Sequence) else [generator]
    states = [single.get_state() for single in generators]

    def rewind() -> None:
        for single, state in zip(generators, states, strict=True):
            single.set_state(state)

    return rewind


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
