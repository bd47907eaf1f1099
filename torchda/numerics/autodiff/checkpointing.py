"""Trading time for memory: keep what a step saved for its gradient only while that is needed.

Torch's own checkpoint recomputes as soon as a saved tensor is read, so a step that differentiates within itself, as a
minimiser or a Kalman filter does, would run again for each of those gradients. This one lets go when the step is done.
"""

import contextvars
import ctypes
import sys
import weakref
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from torchda.errors import InputError
from torchda.numerics.random import Generators, bookmark_generators, replay_draws

T = TypeVar("T")
# The small nodes of the graph outlive a step and split the blocks that it freed, which glibc then neither reuses
# nor returns unless asked. Without this the process would grow in each step.
_TRIM = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
_WORTH_TRIMMING = 2**20  # values saved by a step


class Recomputation:
    """Runs the steps of one chain. At most one of them holds its saved tensors at a time."""

    def __init__(self) -> None:
        self.loaded: weakref.ref[_Step] | None = None

    def __call__(self, function: Callable[[], T], generator: Generators) -> T:
        """`function()`, which must give the same result again from the same random numbers."""
        step = _Step(self, function, generator)
        with saved_tensors_hooks(step.pack, _Saved.unpack):
            result = function()
        step.release()
        return result


class _Saved:
    """A tensor saved for the backward pass, which is recomputed if it has been released."""

    def __init__(self, step: "_Step", tensor: Tensor) -> None:
        self.step, self.shape = step, tensor.shape
        self.tensor: Tensor | None = tensor.detach()

    def unpack(self) -> Tensor:
        if self.tensor is None:
            self.step.reload()
        assert self.tensor is not None
        return self.tensor


class _Step:
    """One step of a chain, with the context and the generator states that it needs to run again."""

    def __init__(self, chain: Recomputation, function: Callable[[], object], generator: Generators) -> None:
        self.chain, self.function, self.generator = chain, function, generator
        self.context = contextvars.copy_context()
        self.rewinders = [bookmark_generators(generator), bookmark_generators(None, others=True)]
        self.saved: list[weakref.ref[_Saved]] = []
        self.size = 0

    def pack(self, tensor: Tensor) -> _Saved:
        saved = _Saved(self, tensor)
        self.saved.append(weakref.ref(saved))
        self.size += tensor.numel()
        return saved

    def release(self) -> None:
        for reference in self.saved:
            if (saved := reference()) is not None:
                saved.tensor = None
        self.return_memory()

    def return_memory(self) -> None:
        if _TRIM is not None and self.size > _WORTH_TRIMMING:
            _TRIM(0)

    def reload(self) -> None:
        """Run the step again to refill its saved tensors, and release those of the step loaded before."""
        if self.chain.loaded is not None and (other := self.chain.loaded()) is not None:
            other.release()
        else:  # The backward pass has freed the step after this one.
            self.return_memory()
        self.chain.loaded, references = weakref.ref(self), iter(self.saved)
        same = True

        def keep(tensor: Tensor) -> Tensor:
            nonlocal same
            reference, tensor = next(references, None), tensor.detach()
            saved = None if reference is None else reference()
            same = same and reference is not None and (saved is None or saved.shape == tensor.shape)
            if saved is not None:
                saved.tensor = tensor
            return tensor

        with (
            replay_draws(self.generator),
            replay_draws(None, others=True),
            torch.enable_grad(),
            saved_tensors_hooks(keep, lambda x: x),
        ):
            for rewind in self.rewinders:
                rewind()
            with torch.autocast("cpu", enabled=False):
                self.context.copy().run(self.function)
        if not same or next(references, None) is not None:
            raise InputError(
                "a cycle took other steps when run again: make the model repeatable, or leave checkpoint out"
            )
