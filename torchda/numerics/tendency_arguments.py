"""Checks that a user's tendency takes the arguments that an integrator will give it."""

import inspect
from collections.abc import Sequence
from typing import Any

from torch import nn

from torchda.errors import InputError
from torchda.runtime.user_code import is_autonomous, unwrap_model


def require_time_argument(tendency: Any) -> None:
    """Refuse a tendency whose signature has no room for both the time and the state."""
    model, added = unwrap_model(tendency)
    if is_autonomous(model) or (signature := _read_signature(model)) is None:
        return
    names = ["t", "x", *added]
    if not _can_bind(signature, names):
        raise InputError(f"with times, {_describe_call(names, signature)}: add t")


def refuse_time_argument(tendency: Any) -> None:
    """Refuse a plain function that needs one argument more than an integrator without times gives it."""
    model, added = unwrap_model(tendency)
    is_plain = inspect.isfunction(model) and not hasattr(tendency, "__wrapped__")
    if not is_plain or (signature := _read_signature(model)) is None:
        return
    names = ["x", *added]
    if not _can_bind(signature, names) and _can_bind(signature, ["t", *names]):
        raise InputError(f"{_describe_call(names, signature)}: give times= to pass t too")


def _read_signature(model: Any) -> inspect.Signature | None:
    """The signature of a function or of a module's `forward`. A compiled function need not have one."""
    try:
        return inspect.signature(model.forward if isinstance(model, nn.Module) else model)
    except ValueError:
        return None


def _can_bind(signature: inspect.Signature, names: Sequence[str]) -> bool:
    """Whether a function takes so many arguments, without the last landing on an option as in `f(x, rate=0.5)`."""
    try:
        last = [*signature.bind(*names).arguments][-1]
    except TypeError:
        return False
    return (default := signature.parameters[last].default) is inspect.Parameter.empty or default is None


def _describe_call(names: Sequence[str], signature: inspect.Signature) -> str:
    return f"the tendency is called as f({', '.join(names)}), and it takes {signature}"
