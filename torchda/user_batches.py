"""The experiments that a user's own module holds.

A built-in part declares which axes of its settings are experiments. A user's module cannot, and its batched tensors
would meet the members' axis by mistake. So a copy of it is called once on a single state, and the shape of the result
tells. The answer is kept for as long as the shapes of its tensors stay.
"""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchda.numerics.random import replay_draws
from torchda.runtime.cache import compute_cached
from torchda.settings import PerCycle, Positive, list_batch_shapes
from torchda.torch_internals import MODULE_ATTRIBUTES, get_children, get_own_tensors, is_tracked


def find_user_batch(
    owner: nn.Module, name: str, call: Callable[[Any, Tensor], Sequence[int]], x: Tensor
) -> torch.Size:
    """The batch shape that the user's modules within the part `name` of `owner` give a single state.

    A tensor that the call changes makes no batch: it is a memory, which may well have a value for each member.

    Args:
        owner: It keeps the answer.
        name: Of its attribute.
        call: From a copy of the part and some states to the leading shape of its result.
        x: States `(..., n)`, of which the first is used.
    """
    part = getattr(owner, name)
    if not isinstance(part, nn.Module) or torch.compiler.is_compiling():
        return torch.Size()
    held = dict(_list_user_arrays(part))
    if not held:
        return torch.Size()
    shapes = frozenset(tuple(array.shape) for array in held.values())

    def try_shape(shape: Sequence[int]) -> torch.Size | None:
        state = x.detach().reshape(-1, x.shape[-1])[0]
        try:
            # The copy keeps a counter, a generator or a running mean of the user's from noticing the call.
            with _ShareTracked():
                trial = copy.deepcopy(part, {id(parameter): parameter for parameter in part.parameters()})
            with replay_draws(None, others=True):
                found = torch.Size(call(trial, state.expand(*shape, -1).clone()))
        except Exception:  # A true fault recurs in the run, where it is reported.
            return None
        after = dict(_list_user_arrays(trial))
        constant = [array for path, array in held.items() if _are_equal(array, after.get(path))]
        is_explained = any(
            array.ndim > len(found) and array.shape[: len(found)] == found for array in constant
        )
        return found if is_explained or len(constant) == len(held) else torch.Size()

    def find() -> torch.Size:
        if (found := try_shape((1,))) is not None:
            return found if found.numel() > 1 else torch.Size()
        # A module that stacks its results may take no fewer states than it has experiments, and no more.
        leading = {shape[:axes] for shape in shapes for axes in range(1, min(len(shape), 2) + 1)}
        for shape in sorted(sorted(leading), key=len):
            if 1 < math.prod(shape) and math.prod(shape) * x.shape[-1] <= 2**22 and try_shape(shape) == shape:
                return torch.Size(shape if try_shape([length + 1 for length in shape]) is None else ())
        return torch.Size()

    kinds, declared = tuple(map(type, part.modules())), tuple(list_batch_shapes(part).values())
    key = ("batch", name, kinds, shapes, declared, x.shape[-1], str(x.dtype))
    return compute_cached(owner, key, find, depends_on=())


class _ShareTracked(TorchFunctionMode):
    """Within it a deep copy shares the tensors that carry a derivative, which torch cannot copy."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is Tensor.__deepcopy__ and is_tracked(args[0]):
            return args[0]
        return function(*args, **kwargs or {})


def _list_user_arrays(part: nn.Module) -> Iterator[tuple[str, Any]]:
    """The tensors and arrays of several values that the user's modules in `part` hold, each with its path.

    Torch's layers hold no batch.
    """
    for path, module in part.named_modules():
        if type(module).__module__.partition(".")[0] in ("torch", "torchda"):
            continue
        plain = {name: value for name, value in vars(module).items() if name not in MODULE_ATTRIBUTES}
        for name, value in (get_own_tensors(module) | plain | dict(get_children(module))).items():
            for key, entry in _open_container(value):
                if isinstance(entry, Positive):
                    entry = entry.log_value
                elif isinstance(entry, PerCycle):
                    entry = entry(0)
                if isinstance(entry, Tensor | np.ndarray) and math.prod(entry.shape) > 1:
                    yield f"{path}.{name}[{key}]", entry


def _open_container(value: Any) -> Iterable[tuple[Any, Any]]:
    """The keys and entries of a dictionary or a list, or of torch's kinds of them; any other value as it is."""
    if isinstance(value, dict | nn.ParameterDict | nn.ModuleDict):
        return value.items()
    return enumerate(value if isinstance(value, list | tuple | nn.ParameterList | nn.ModuleList) else [value])


def _are_equal(a: Any, b: Any) -> bool:
    """Whether two tensors or arrays hold the same values, with NaN equal to NaN."""
    return a is b or (type(a) is type(b) and a.shape == b.shape and bool(((a == b) | (a != a)).all()))
