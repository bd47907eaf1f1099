"""The one cache, for what is costly to compute from a part's settings: a taper's weights, a covariance's root.

An entry is compared with the values that it came from when a public call first asks for it. So no way of changing a
tensor between calls can leave it stale: not a fused optimiser, nor a write to `.data` or through NumPy. Outside a
public call, every request is compared.
"""

import contextlib
import contextvars
import functools
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, Generic, ParamSpec, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchda.runtime.devices import read_values
from torchda.runtime.user_code import is_user_code
from torchda.settings import CacheStore
from torchda.torch_internals import (
    MODULE_ATTRIBUTES,
    count_writes,
    disable_compiler,
    get_children,
    get_own_tensors,
    has_storage,
    is_fake_mode,
    is_tracked,
    is_transform_active,
    list_transforms,
)

T = TypeVar("T")
P = ParamSpec("P")


class _Call:
    """One public call. It holds the entries made under a transform of `torch.func`, which must not outlive it."""

    def __init__(self) -> None:
        self.transforms = list_transforms() if is_transform_active() else []
        self.stores: dict[int, tuple[CacheStore, CacheStore]] = {}
        self.token = object()


_call: contextvars.ContextVar[_Call | None] = contextvars.ContextVar("call", default=None)


@contextlib.contextmanager
def cache_scope() -> Iterator[None]:
    """Mark a public call, within which each entry is compared by value once. A nested call belongs to the outer."""
    if torch.compiler.is_compiling() or (_call.get() is not None and not is_transform_active()):
        yield
        return
    token = _call.set(_Call())
    try:
        yield
    finally:
        _call.reset(token)


def compute_cached(
    owner: Any,
    key: Hashable,
    compute: Callable[[], T],
    *,
    depends_on: Sequence[Any] | None = None,
    differentiable: bool = True,
) -> T:
    """`compute()`, or its last result under this `key` if all that it depends on has the same values.

    Args:
        owner: The object that keeps the entry.
        key: Names the entry among the owner's.
        compute: Makes the value.
        depends_on: Tensors, modules (with all their settings), numbers and other objects; by default the `owner`.
            Nothing can tell whether a user's function has changed, so an entry that depends on one lasts one call.
        differentiable: Whether the value must carry gradients. It is then computed anew while any are wanted.
    """
    store = _find_store(owner)
    if store is None:
        return compute()
    modules, tensors, others = _sort_dependencies((owner,) if depends_on is None else depends_on)
    trained = any(map(is_tracked, tensors))
    if differentiable and trained and (torch.is_grad_enabled() or is_transform_active()):
        return compute()
    if is_transform_active() and "Vmap" in list_transforms() and not all(map(has_storage, tensors)):
        return compute()

    entry = store.get(key)
    if entry is None or not entry.is_valid(modules, tensors, others):
        store.pop(key, None)  # The old value may be large.
        # Whatever mode asks first, the value must serve the others: it is no inference tensor, and has no graph.
        with torch.inference_mode(False), torch.set_grad_enabled(not trained):
            entry = store[key] = _Entry(compute(), modules, tensors, others)
    return entry.value


def _find_store(owner: Any) -> CacheStore | None:
    """Where the owner's entries are kept for now. None while tensors are being compiled or are fake."""
    if torch.compiler.is_compiling() or is_fake_mode():
        return None
    store = vars(owner).get("_cache")
    if store is None:
        store = vars(owner)["_cache"] = CacheStore()
    if not is_transform_active():
        return store
    active, call = list_transforms(), _call.get()
    if call is not None and call.transforms == active:
        return call.stores.setdefault(id(store), (store, CacheStore()))[1]  # Holding it keeps the id unique.
    return CacheStore(store) if set(active) == {"Vmap"} else None


def _sort_dependencies(dependencies: Sequence[Any]) -> tuple[list[nn.Module], list[Tensor], list[Any]]:
    """The modules among and within the `dependencies`, their tensors, and the rest."""
    modules, tensors, others = [], [], []
    for item in dependencies:
        if isinstance(item, Tensor):
            tensors.append(item)
        elif isinstance(item, nn.Module):
            modules.append(item)
        else:
            others.append(item)
    for module in modules:  # The list grows as it is read.
        tensors += [tensor for tensor in get_own_tensors(module).values() if tensor is not None]
        modules += [child for child in get_children(module).values() if child is not None]
    return modules, tensors, others


class _Entry:
    """A cached `value`, with a record of what it was computed from."""

    def __init__(
        self, value: Any, modules: list[nn.Module], tensors: list[Tensor], others: list[Any]
    ) -> None:
        self.value, self.others, self.attributes = value, others, _list_attributes(modules)
        self.lasts_one_call = _has_user_code(modules, others, self.attributes)
        self.snapshots = [] if self.lasts_one_call and _call.get() is None else [*map(_Snapshot, tensors)]
        self._mark_valid(modules, tensors)

    def is_valid(self, modules: list[nn.Module], tensors: list[Tensor], others: list[Any]) -> bool:
        call = _call.get()
        same_call = call is not None and call.token is self.token
        if (self.lasts_one_call and not same_call) or not _are_same(self.others, others):
            return False
        if same_call and self._is_untouched(modules, tensors):
            return True
        attributes = _list_attributes(modules)
        valid = (
            _are_same(self.attributes, attributes)
            and len(tensors) == len(self.snapshots)
            and all(map(_Snapshot.matches, self.snapshots, tensors))
            and (self.lasts_one_call or not _has_user_code(modules, others, attributes))
        )
        if valid:
            self._mark_valid(modules, tensors)
        return valid

    def _mark_valid(self, modules: list[nn.Module], tensors: list[Tensor]) -> None:
        call = _call.get()
        self.token = None if call is None else call.token
        self.objects = [*map(weakref.ref, (*modules, *tensors))]
        self.writes = [*map(count_writes, tensors)]

    def _is_untouched(self, modules: list[nn.Module], tensors: list[Tensor]) -> bool:
        """Whether these are the objects that were compared earlier in this call, with no write to them since."""
        objects = (*modules, *tensors)
        return (
            len(objects) == len(self.objects)
            and all([known() is item for known, item in zip(self.objects, objects, strict=True)])
            and self.writes == [*map(count_writes, tensors)]
        )


class _Snapshot:
    """A copy of a tensor's values."""

    def __init__(self, x: Tensor) -> None:
        self.identity, self.source = weakref.ref(x), None if x.is_inference() else x.detach()
        self.form = x.shape, x.dtype, x.device
        readable = (
            x.is_cpu and x.dtype != torch.bfloat16
        )  # NumPy compares small arrays faster than torch does.
        self.values: Any = read_values(x).copy() if readable else x.detach().clone()

    def matches(self, x: Tensor) -> bool:
        # The cached value may be a view of the tensor that it came from, so that must be unchanged too.
        return self._equals(x) and (self.identity() is x or self.source is None or self._equals(self.source))

    def _equals(self, x: Tensor) -> bool:
        if (x.shape, x.dtype, x.device) != self.form:
            return False
        if isinstance(self.values, Tensor):
            return x.is_meta or bool(torch.isclose(x.detach(), self.values, 0, 0, equal_nan=True).all())
        values = read_values(x)
        return bool((values == self.values).all()) or np.array_equal(values, self.values, equal_nan=True)


def _list_attributes(modules: list[nn.Module]) -> list[Any]:
    """The classes of the `modules` and their plain attributes, such as a time step or the name of a taper."""
    found: list[Any] = []
    for module in modules:
        attributes = vars(module)
        found.append(type(module))
        found += [
            attributes[name] for name in attributes if name not in MODULE_ATTRIBUTES and name != "_cache"
        ]
    return found


def _has_user_code(modules: list[nn.Module], others: list[Any], attributes: list[Any]) -> bool:
    """Whether a value may depend on a user's function. The first module's own class is not counted as one."""
    functions = [item for item in attributes if callable(item) and not isinstance(item, type)]
    return any(map(is_user_code, (*modules[1:], *others, *functions)))


def _are_same(a: Any, b: Any) -> bool:
    """Equality for numbers, text and sequences of them, and identity for anything else."""
    if a is b:
        return True
    if type(a) is not type(b):
        return False
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(map(_are_same, a, b))
    return isinstance(a, int | float | str) and a == b


def cache_constant(make: Callable[..., NDArray[Any]], like: Tensor, *arguments: Hashable) -> Tensor:
    """The constant `make(*arguments)` in the dtype and on the device of `like`. It is copied there once."""

    def copy() -> Tensor:
        return torch.from_numpy(make(*arguments)).to(like.device, like.dtype)

    return compute_cached(make, (arguments, like.dtype, like.device), copy, depends_on=())


def lasting_property(compute: Callable[[Any], T]) -> T:
    """Decorate a property of an object that never changes, to keep its value in the cache."""

    def read(instance: Any) -> T:
        return compute_cached(instance, compute.__name__, functools.partial(compute, instance), depends_on=())

    return property(read, doc=compute.__doc__)  # type: ignore[return-value]


class lazy_property(Generic[T]):
    """Decorate a property of an object that lasts one analysis, to compute it when it is first read.

    This is `functools.cached_property` without the lock that it takes before Python 3.12.
    """

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self.compute, self.name, self.__doc__ = compute, compute.__name__, compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = instance.__dict__[self.name] = self.compute(instance)
        return value


def hide_from_compiler(function: Callable[P, T]) -> Callable[P, T]:
    """Hide a function from `torch.compile`, so that its search runs as it is and its cache keeps working."""
    hidden = disable_compiler(function)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return (hidden if torch.compiler.is_compiling() else function)(*args, **kwargs)

    return call
