"""Telling the library's own parts from code that a user wrote, and calling the latter safely."""

import contextlib
import contextvars
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchda.errors import InputError
from torchda.settings import Part, as_float
from torchda.torch_internals import has_hooks, list_modules


def is_builtin(part: Any, *kinds: type, method: str | None = None) -> bool:
    """Whether `part` is exactly the library's own, so that nothing is lost if a faster path takes its place.

    A subclass is not, nor is an object with a method replaced on the instance, nor a module with a hook.

    Args:
        part: Any object.
        kinds: The classes that count. By default all those of this package do.
        method: Ask about this method alone, which a subclass may have left as it is. Hooks belong to `forward`.
    """
    kind: type = type(part)
    attributes = getattr(part, "__dict__", ())
    if method is None:
        ours = kind in kinds if kinds else kind.__module__.startswith("torchda.")
        if not ours or not _list_methods(kind).isdisjoint(attributes):
            return False
    elif method in attributes or not getattr(kind, method).__module__.startswith("torchda."):
        return False
    return method not in (None, "forward") or not (isinstance(part, nn.Module) and has_hooks(part))


@functools.cache
def _list_methods(kind: type) -> frozenset[str]:
    members = (item for base in kind.__mro__ for item in vars(base).items())
    return frozenset(name for name, member in members if inspect.isfunction(member))


def call_user_function(name: str, function: Callable[..., Any], *arguments: Tensor) -> Any:
    """`function(*arguments)`, which may write to them, reuse its output, or answer with a NumPy array.

    The last argument has the state's dtype and device. A covariance or a distribution is returned as it is.
    """
    if is_builtin(function):
        return function(*arguments)
    x = arguments[-1]
    try:
        result = _call_with_autocast(function, [argument.clone() for argument in arguments])
    except RuntimeError as error:
        if "numpy()" not in str(error):
            raise
        raise InputError(
            f"{name} leaves torch for NumPy, and so has no gradient: write it with torch operations, "
            "or use a method without gradients, such as LETKF or EnVar4D, on inputs that need none"
        ) from error
    if not isinstance(result, Tensor):
        if isinstance(result, nn.Module | Distribution):
            return result
        return as_float(f"the result of {name}", result).to(x)
    return (
        result.to(x.dtype)
        if result.dtype in (torch.bfloat16, torch.float16) and result.dtype != x.dtype
        else result.clone()
    )


class ModelWrapper(Part):
    """The base of the parts that declare something of a user's `model`, and pass their arguments on to it."""

    _added_arguments: tuple[str, ...] = ()  # The names of those that the model gets besides.

    def __init__(self, model: Callable[..., Any]) -> None:
        super().__init__()
        if not callable(model):
            raise InputError(f"model={model!r} is not valid: give a module or a function of the state")
        self.model = model

    def __getattr__(self, name: str) -> Any:
        if name in ("size", "geometry", "bounds", "initial_state"):  # What the commands ask of a model.
            return getattr(self.model, name)
        return super().__getattr__(name)


def unwrap_model(model: Any) -> tuple[Any, list[str]]:
    """The model inside any `ModelWrapper`s, and the names of the arguments that those add."""
    added: list[str] = []
    while isinstance(model, ModelWrapper):
        added += model._added_arguments  # noqa: SLF001 (a hook of this file's class)
        model = model.model
    return model, added


def is_autonomous(tendency: Any) -> bool:
    """Whether a tendency is a built-in model, and so takes the state alone."""
    tendency = unwrap_model(tendency)[0]
    return isinstance(tendency, nn.Module) and type(tendency).forward.__module__.startswith("torchda.")


def holds_user_code(module: nn.Module) -> bool:
    """Whether `module` is, or holds at any depth, a user's module, function or hook."""
    for part in list_modules(module):
        if is_user_code(part) or any(map(is_user_code, filter(callable, vars(part).values()))):
            return True
    return False


def is_user_code(part: Any) -> bool:
    """Whether `part` is a module or a function that is neither built in nor one of torch's lists."""
    return callable(part) and not isinstance(part, (nn.ModuleList, nn.ParameterList)) and not is_builtin(part)


_suspended: contextvars.ContextVar[dict[str, torch.dtype] | None] = contextvars.ContextVar(
    "autocast", default=None
)


@contextlib.contextmanager
def suspend_autocast() -> Iterator[None]:
    """Without autocast, which would ruin an analysis, but for the calls of a user's network."""
    casts = {
        kind: torch.get_autocast_dtype(kind) for kind in ("cpu", "cuda") if torch.is_autocast_enabled(kind)
    }
    if not casts:
        yield
        return
    with contextlib.ExitStack() as stack:
        stack.callback(_suspended.reset, _suspended.set(casts))
        for kind in casts:
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield


def _call_with_autocast(function: Callable[..., Any], arguments: list[Tensor]) -> Any:
    """`function(*arguments)`, within the autocast that `suspend_autocast` has switched off if it is a network."""
    casts = None if torch.compiler.is_compiling() else _suspended.get()
    if not casts or not isinstance(function, nn.Module) or next(function.parameters(), None) is None:
        return function(*arguments)
    with contextlib.ExitStack() as stack:
        for kind, dtype in casts.items():
            stack.enter_context(torch.autocast(kind, dtype, cache_enabled=False))
        return function(*arguments)
