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

_LAST_ENTRIES = 64  # Of a list, which may be a record that grows with every call.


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
    shapes = frozenset((path, tuple(array.shape)) for path, arrays in held.items() for array in arrays)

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
        return torch.Size() if _comes_from_memory(found, held, dict(_list_user_arrays(trial))) else found

    def find() -> torch.Size:
        if (found := try_shape((1,))) is not None:
            return found if found.numel() > 1 else torch.Size()
        # A module that stacks its results may take no fewer states than it has experiments, and no more.
        leading = {shape[:axes] for _, shape in shapes for axes in range(1, min(len(shape), 2) + 1)}
        for shape in sorted(sorted(leading), key=len):
            if 1 < math.prod(shape) and math.prod(shape) * x.shape[-1] <= 2**22 and try_shape(shape) == shape:
                return torch.Size(shape if try_shape([length + 1 for length in shape]) is None else ())
        return torch.Size()

    kinds, declared = tuple(map(type, part.modules())), tuple(list_batch_shapes(part).values())
    key = ("batch", name, kinds, shapes, declared, x.shape[-1], str(x.dtype))
    return compute_cached(owner, key, find, depends_on=())


def _comes_from_memory(batch: torch.Size, before: dict[str, list[Any]], after: dict[str, list[Any]]) -> bool:
    """Whether a call's `batch` may be the members of an earlier call, given the arrays held `before` and `after` it.

    It is not if a constant array leads with that shape, and those that changed have members in front of it.
    """
    constant: list[Any] = []
    changed: list[Any] = []
    for path, old in before.items():
        new = after.get(path, [])
        (constant if len(old) == len(new) and all(map(_are_equal, old, new)) else changed).extend(old)
    axes = len(batch)
    has_source = any(array.ndim > axes and array.shape[:axes] == batch for array in constant)
    are_results = all(array.ndim > axes + 1 and array.shape[-axes - 1 : -1] == batch for array in changed)
    return bool(changed) and not (has_source and are_results)


class _ShareTracked(TorchFunctionMode):
    """Within it a deep copy shares the tensors that carry a derivative, which torch cannot copy."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is Tensor.__deepcopy__ and is_tracked(args[0]):
            return args[0]
        return function(*args, **kwargs or {})


def _list_user_arrays(part: nn.Module) -> Iterator[tuple[str, list[Any]]]:
    """The path of each attribute of the user's modules in `part` that holds arrays of several values, and those.

    Torch's layers hold no batch.
    """
    for path, module in part.named_modules():
        if type(module).__module__.partition(".")[0] in ("torch", "torchda"):
            continue
        plain = {name: value for name, value in vars(module).items() if name not in MODULE_ATTRIBUTES}
        for name, value in (get_own_tensors(module) | plain | dict(get_children(module))).items():
            entries = map(_read_entry, _open_container(value))
            if arrays := [
                a for a in entries if isinstance(a, Tensor | np.ndarray) and math.prod(a.shape) > 1
            ]:
                yield f"{path}.{name}", arrays


def _open_container(value: Any) -> Iterable[Any]:
    """The entries of a dictionary or a list, or of torch's kinds of them; any other value as it is."""
    if isinstance(value, dict | nn.ParameterDict | nn.ModuleDict):
        return value.values()
    if isinstance(value, list):
        return value[-_LAST_ENTRIES:]
    return value if isinstance(value, tuple | nn.ParameterList | nn.ModuleList) else [value]


def _read_entry(value: Any) -> Any:
    """A tensor with the shape of a `Positive` or of a `PerCycle`'s entries; any other value as it is."""
    if isinstance(value, Positive):
        return value.log_value
    return value(0) if isinstance(value, PerCycle) else value


def _are_equal(a: Any, b: Any) -> bool:
    """Whether two tensors or arrays hold the same values, with NaN equal to NaN."""
    return a is b or (type(a) is type(b) and a.shape == b.shape and bool(((a == b) | (a != a)).all()))
