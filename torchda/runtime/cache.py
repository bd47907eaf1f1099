"""The one cache, for what is costly to compute from a part's settings: a taper's weights, a covariance's root.

An entry is compared with the values that it came from when a public call first asks for it. So no way of changing a
tensor between calls can leave it stale: not a fused optimiser, nor a write to `.data` or through NumPy. Outside a
public call, every request is compared.
"""

import contextvars
import functools
import operator
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Generic, ParamSpec, TypeVar

import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchda.runtime.devices import read_bytes
from torchda.runtime.user_code import is_user_code
from torchda.settings import CacheStore
from torchda.torch_internals import (
    MODULE_ATTRIBUTES,
    collect_tensors,
    disable_compiler,
    has_hooks,
    has_storage,
    is_fake_mode,
    is_tracked,
    is_transform_active,
    list_modules,
    list_transforms,
    stamp_tensors,
)

T = TypeVar("T")
P = ParamSpec("P")
_NOT_SETTINGS = MODULE_ATTRIBUTES | {"_cache"}
_FEW_VALUES = 2**15  # So many are compared faster as bytes than by torch.


class _Call:
    """One public call. It holds the entries made under a transform of `torch.func`, which must not outlive it."""

    def __init__(self) -> None:
        self.transforms = list_transforms() if is_transform_active() else []
        self.stores: dict[int, tuple[CacheStore, CacheStore]] = {}
        self.token = object()
        self.findings: dict[Hashable, Any] = {}


_call: contextvars.ContextVar[_Call | None] = contextvars.ContextVar("call", default=None)


def mark_public_call(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a function within which each entry is compared by value once. A nested call belongs to the outer."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if torch.compiler.is_compiling() or (_call.get() is not None and not is_transform_active()):
            return function(*args, **kwargs)
        token = _call.set(_Call())
        try:
            return function(*args, **kwargs)
        finally:
            _call.reset(token)

    return call


def is_outside_public_call() -> bool:
    """Whether every request for an entry is compared by value, as no public call is under way."""
    return not torch.compiler.is_compiling() and _call.get() is None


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
    store = vars(owner).get("_cache")
    entry = None if store is None else store.get(key)
    if entry is not None and depends_on == ():
        return entry.value
    if torch.compiler.is_compiling():
        return compute()
    items, call = (owner,) if depends_on is None else depends_on, _call.get()
    if entry is not None and call is not None and entry.token is call.token:
        # It has been compared in this call. It holds unless an object has been replaced or written to since.
        wants_graph = entry.trained and differentiable and torch.is_grad_enabled()
        if not wants_graph and entry.stamp == _make_stamp(owner, items):
            return entry.value

    dependencies = _Dependencies(items)
    trained = any(map(is_tracked, dependencies.tensors))
    if store is None:
        store = vars(owner)["_cache"] = CacheStore()
    if is_transform_active():
        store = None if trained and differentiable else _find_temporary_store(store, dependencies.tensors)
    if store is None or is_fake_mode() or (trained and differentiable and torch.is_grad_enabled()):
        return compute()
    entry = store.get(key)
    if entry is None or not entry.matches(dependencies, call):
        store.pop(key, None)  # The old value may be large.
        # Whatever mode asks first, the value must serve the others: it is no inference tensor, and has no graph.
        with torch.inference_mode(False), torch.set_grad_enabled(not trained):
            entry = store[key] = _Entry(compute(), dependencies)
    if call is not None:
        entry.token, entry.trained = call.token, trained
        entry.keep_stamp(owner, items, dependencies.tensors)
    return entry.value


def compute_once_per_call(key: Hashable, compute: Callable[[], T]) -> T:
    """`compute()`, or what it gave earlier in this public call: for a finding about a user's code."""
    if (call := _call.get()) is None:
        return compute()
    if key not in call.findings:
        call.findings[key] = compute()
    return call.findings[key]


def _find_temporary_store(store: CacheStore, tensors: list[Tensor]) -> CacheStore | None:
    """What takes the place of a `store` under a transform of `torch.func`, if anything can."""
    active, call = list_transforms(), _call.get()
    if "Vmap" in active and not all(map(has_storage, tensors)):
        return None
    if call is not None and call.transforms == active:
        return call.stores.setdefault(id(store), (store, CacheStore()))[1]  # Holding it keeps the id unique.
    return CacheStore(store) if set(active) == {"Vmap"} else None


class _Dependencies:
    """What a value is computed from: the `modules` at any depth, all their `tensors`, and `others`."""

    def __init__(self, items: Sequence[Any]) -> None:
        self.modules: list[nn.Module] = []
        self.tensors: list[Tensor] = []
        self.others: list[Any] = []
        for item in items:
            if isinstance(item, nn.Module):
                self.modules += (modules := list_modules(item))
                self.tensors += collect_tensors(modules)
            else:
                (self.tensors if isinstance(item, Tensor) else self.others).append(item)

    def list_attributes(self) -> list[Any]:
        """The modules' classes and hooks, and their plain attributes, such as a time step or the name of a taper."""
        found: list[Any] = []
        for module in self.modules:
            found += type(module), has_hooks(module)
            found += [value for name, value in vars(module).items() if name not in _NOT_SETTINGS]
        return found

    def has_user_code(self, attributes: list[Any]) -> bool:
        """Whether they hold a user's function or module, which may read anything."""
        functions = [item for item in attributes if callable(item) and not isinstance(item, type)]
        return any(map(is_user_code, (*self.modules, *self.others, *functions)))


class _Entry:
    """A cached `value`, with a record of what it was computed from.

    Attributes:
        token: That of the last call in which it was compared by value.
        trained: Whether any of the tensors then required a gradient.
        stamp: The identities of the objects that it was compared with, and their counts of writes.
    """

    def __init__(self, value: Any, dependencies: _Dependencies) -> None:
        self.value, self.others, self.attributes = value, dependencies.others, dependencies.list_attributes()
        self.snapshots = [*map(_Snapshot, dependencies.tensors)]
        self.lasts_one_call = dependencies.has_user_code(self.attributes)
        self.token: object = None
        self.trained = False
        self.stamp: list[int] | None = None

    def matches(self, dependencies: _Dependencies, call: _Call | None) -> bool:
        """Whether the `dependencies` have the values that it was computed from."""
        return (
            not (self.lasts_one_call and (call is None or call.token is not self.token))
            and len(dependencies.tensors) == len(self.snapshots)
            and _are_same(self.others, dependencies.others)
            and _are_same(self.attributes, dependencies.list_attributes())
            and all(map(_Snapshot.matches, self.snapshots, dependencies.tensors))
        )

    def keep_stamp(self, owner: Any, items: Sequence[Any], tensors: list[Tensor]) -> None:
        """Stamp the `items` and hold them, as an identity is unique only while its object lives.

        A tensor with a graph, or one of inference mode, must not be kept alive, and so is compared each time.
        """
        holdable = all([x.grad_fn is None and not x.is_inference() for x in tensors])
        self.stamp = _make_stamp(owner, items) if holdable else None
        self._held = [item for item in (*items, *tensors) if holdable and item is not owner]


def _make_stamp(owner: Any, items: Sequence[Any]) -> list[int]:
    """The owner's shallow copies share its entries, so only its tensors count, and not its own identity."""
    return [*[id(item) for item in items if item is not owner], *stamp_tensors(items)]


class _Snapshot:
    """A copy of a tensor's values. A sparse tensor is not copied, and never matches."""

    def __init__(self, x: Tensor) -> None:
        self.identity, self.source = weakref.ref(x), None if x.is_inference() else x.detach()
        self.form = x.shape, x.dtype, x.device, x.layout
        self.as_bytes = x.is_cpu and x.dtype != torch.bfloat16 and x.numel() <= _FEW_VALUES
        self.values: Any = None
        if x.layout == torch.strided:
            self.values = read_bytes(x) if self.as_bytes else x.detach().clone()

    def matches(self, x: Tensor) -> bool:
        # The cached value may be a view of the tensor that it came from, so that must be unchanged too.
        return self._equals(x) and (self.identity() is x or self.source is None or self._equals(self.source))

    def _equals(self, x: Tensor) -> bool:
        if self.values is None or (x.shape, x.dtype, x.device, x.layout) != self.form:
            return False
        if self.as_bytes:
            return read_bytes(x) == self.values
        x = x.detach()
        return (
            x.is_meta or torch.equal(x, self.values) or torch.allclose(x, self.values, 0, 0, equal_nan=True)
        )


def _are_same(a: Any, b: Any) -> bool:
    """Equality for numbers, text and sequences of them, and identity for anything else."""
    if type(a) is not type(b):
        return False
    if isinstance(a, list | tuple):
        return len(a) == len(b) and (all(map(operator.is_, a, b)) or all(map(_are_same, a, b)))
    return a is b or (isinstance(a, int | float | str) and a == b)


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
