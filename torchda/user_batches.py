"""The experiments that a user's own module holds.

A built-in part declares which axes of its settings are experiments. A user's module cannot, and its batched tensors
would meet the members' axis by mistake. So a copy of it is called once on a single state, and the shape of the result
tells. The answer is kept for as long as the shapes of its tensors stay.
"""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchda.numerics.random import replay_draws
from torchda.runtime.cache import compute_cached
from torchda.settings import PerCycle, Positive
from torchda.torch_internals import collect_contents, get_children, get_own_tensors, is_tracked

_FEW_VALUES = 2**16  # A larger tensor is shared with the copy.


def find_user_batch(
    owner: nn.Module, name: str, call: Callable[[Any, Tensor], Sequence[int]], x: Tensor
) -> torch.Size:
    """The batch shape that the user's modules within the part `name` of `owner` give a single state.

    Args:
        owner: It keeps the answer.
        name: Of its attribute.
        call: From a copy of the part and some states to the leading shape of its result.
        x: States `(..., n)`, of which the first is used.
    """
    part = getattr(owner, name)
    modules: list[nn.Module] = []
    tensors: list[Tensor] = []
    if isinstance(part, nn.Module):
        collect_contents(part, modules, tensors)
    held = tuple((type(module).__name__, shape) for module in modules for shape in _list_own_shapes(module))
    if not held or torch.compiler.is_compiling():
        return torch.Size()

    def try_shape(shape: Sequence[int]) -> torch.Size | None:
        # The copy keeps a counter, a generator or a running mean of the user's from noticing the call.
        shared = {
            id(tensor): tensor for tensor in tensors if is_tracked(tensor) or tensor.numel() > _FEW_VALUES
        }
        state = x.detach().reshape(-1, x.shape[-1])[0]
        try:
            with replay_draws(None):
                return torch.Size(call(copy.deepcopy(part, shared), state.expand(*shape, -1).clone()))
        except Exception:  # A true fault recurs in the run, where it is reported.
            return None

    def find() -> torch.Size:
        if (found := try_shape((1,))) is not None:
            return found if found.numel() > 1 else torch.Size()
        # A module that stacks its results may take no fewer states than it has experiments, and no more.
        leading = {shape[:axes] for _, shape in held for axes in range(1, min(len(shape), 2) + 1)}
        for shape in sorted(leading, key=len):
            if 1 < math.prod(shape) and math.prod(shape) * x.shape[-1] <= 2**22 and try_shape(shape) == shape:
                return torch.Size(shape if try_shape([length + 1 for length in shape]) is None else ())
        return torch.Size()

    return compute_cached(owner, ("batch", name, held, x.shape[-1], str(x.dtype)), find, depends_on=())


def _list_own_shapes(module: nn.Module) -> Iterator[tuple[int, ...]]:
    """The shapes of the tensors of several values that a user's module holds itself. Torch's layers hold no batch."""
    if type(module).__module__.partition(".")[0] in ("torch", "torchda"):
        return
    for value in (*get_own_tensors(module).values(), *vars(module).values(), *get_children(module).values()):
        if isinstance(value, Positive):
            value = value.log_value
        elif isinstance(value, PerCycle):
            value = value(0)
        if isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) > 1:
            yield tuple(value.shape)
