"""Every use of a private name of torch, each with the reason that no public name serves.

A new version of torch can break this file and no other. `.ci/private_names.py` holds that.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor, nn
from torch._C import _functorch as functorch
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.autograd import forward_ad
from torch.nn.modules import module as global_hooks

M = TypeVar("M", bound=nn.Module)
T = TypeVar("T")
P = ParamSpec("P")

# Torch has no public way to ask which transform of `torch.func`, tracer or fake mode is at work. Kernels, custom
# backward passes and the cache would each give wrong derivatives under one.


def is_transform_active() -> bool:
    """Whether a transform of `torch.func`, or forward mode, is at work."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def list_transforms() -> list[str]:
    """The kinds of the transforms at work, outermost first: `Grad`, `Jvp`, `Vmap` or `Functionalize`."""
    kinds = [level.key().name for level in functorch.get_interpreter_stack() or ()]
    return [*kinds, "Jvp"] if forward_ad._current_level >= 0 and "Jvp" not in kinds else kinds


def is_tracked(x: Tensor) -> bool:
    """Whether a derivative of `x` may be wanted. Under a transform, `requires_grad` tells of the innermost only."""
    if x.requires_grad or not is_transform_active():
        return x.requires_grad
    return forward_ad._current_level >= 0 or (
        functorch.is_functorch_wrapped_tensor(x) and is_tracked(functorch.get_unwrapped(x))
    )


def is_eager(x: Tensor) -> bool:
    """Whether operations on `x` simply run, with float64 at hand: no compiler, tracer or transform sees them."""
    return not (
        torch.compiler.is_compiling()
        or type(x) is not Tensor
        or x.is_mps
        or forward_ad._current_level >= 0
        or torch._C._are_functorch_transforms_active()
        or torch._C._is_tracing()
    )


def is_fake_mode() -> bool:
    """Whether new tensors are fake: they have a shape and no values."""
    return torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE) is not None


def has_storage(x: Tensor) -> bool:
    """Whether `x` holds its own values, which a tensor that `vmap` or `grad` has wrapped does not."""
    return torch._C._has_storage(x)


def strip_grad_transforms(x: Tensor) -> Tensor:
    """The tensor that `torch.func.grad` has wrapped as `x`. The wrapper itself has no values to read."""
    while functorch.is_gradtrackingtensor(x):
        x = functorch.get_unwrapped(x)
    return x


def is_vmapped(x: Tensor) -> bool:
    """Whether `x` stands for a batch of tensors under `vmap`."""
    return not torch.compiler.is_compiling() and functorch.is_batchedtensor(strip_grad_transforms(x))


def strip_transforms(x: Tensor) -> Tensor:
    """The tensor that any transforms have wrapped as `x`. Under `vmap` it holds the values of the whole batch."""
    while not torch.compiler.is_compiling() and functorch.is_functorch_wrapped_tensor(x):
        x = functorch.get_unwrapped(x)
    return x


@contextlib.contextmanager
def leave_transforms() -> Iterator[None]:
    """Leave all transforms and inference mode, to make ordinary tensors. None of a transform may be used within."""
    with contextlib.ExitStack() as stack:
        if is_transform_active():
            stack.enter_context(temporarily_clear_interpreter_stack())
        stack.enter_context(torch.inference_mode(False))
        yield


def require_grad_in_transform(x: Tensor) -> Tensor:
    """`x.requires_grad_()`, which `torch.func` forbids, though a minimiser within it needs gradients of its own."""
    allowed = functorch.get_inplace_requires_grad_allowed()
    functorch.set_inplace_requires_grad_allowed(True)
    try:
        return x.requires_grad_()
    finally:
        functorch.set_inplace_requires_grad_allowed(allowed)


def disable_compiler(function: Callable[P, T]) -> Callable[P, T]:
    """`torch.compiler.disable`, without the seconds that it takes to import the compiler."""
    return torch._disable_dynamo(function)


def stamp_tensors(objects: Iterable[Any]) -> list[int]:
    """The identity and the count of writes of each tensor among the `objects`, or within those that are modules.

    Torch does not count the writes of a fused optimiser, or those through `.data`.
    """
    stamp, waiting = [], list(objects)
    for item in waiting:  # The list grows as it is read.
        if isinstance(item, nn.Module):
            waiting += item._buffers.values()
            waiting += item._parameters.values()
            waiting += item._modules.values()
        elif isinstance(item, Tensor):
            stamp += [id(item), -1 if item.is_inference() else item._version]
    return stamp


@contextlib.contextmanager
def skip_validation() -> Iterator[None]:
    """Build distributions without the check of their parameters. The present default can be set, but not read."""
    before = torch.distributions.Distribution._validate_args
    torch.distributions.Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        torch.distributions.Distribution.set_default_validate_args(before)


# A module's hooks cannot be listed in public. Its tensors and children can, but by generators that cost more than a
# small analysis does, and they cannot be replaced in a copy alone.

MODULE_ATTRIBUTES = frozenset(vars(nn.Module())) - {"training"}


def has_hooks(module: nn.Module) -> bool:
    """Whether calling `module` runs a hook: its own, or one registered for all modules."""
    return bool(
        module._forward_hooks
        or module._forward_pre_hooks
        or module._backward_hooks
        or module._backward_pre_hooks
        or global_hooks._global_forward_hooks
        or global_hooks._global_forward_pre_hooks
        or global_hooks._global_backward_hooks
        or global_hooks._global_backward_pre_hooks
    )


def get_children(module: nn.Module) -> Mapping[str, nn.Module | None]:
    """The modules directly within `module`, by name."""
    return module._modules


def list_modules(module: nn.Module) -> list[nn.Module]:
    """`module` and all within it. One that stands in several places is listed for each."""
    found = [module]
    for parent in found:  # The list grows as it is read.
        for child in parent._modules.values():
            if child is not None:
                found.append(child)
    return found


def get_own_tensors(module: nn.Module) -> dict[str, Tensor | None]:
    """The buffers and parameters directly within `module`, by name."""
    return {**module._buffers, **module._parameters}


def collect_tensors(modules: Iterable[nn.Module]) -> list[Tensor]:
    """The buffers and parameters directly within each of the `modules`."""
    tensors: list[Tensor] = []
    for module in modules:
        tensors += [x for x in (*module._buffers.values(), *module._parameters.values()) if x is not None]
    return tensors


def copy_shallowly(module: M) -> M:
    """A copy of `module` that shares its tensors, children and hooks, and whose attributes can be set apart."""
    copy = object.__new__(type(module))
    state = vars(copy)
    state.update(vars(module))
    for store in ("_parameters", "_buffers", "_modules"):
        state[store] = dict(state[store])
    return copy


def set_unchecked(module: nn.Module, name: str, value: Any) -> None:
    """Make `value` a child, a buffer or a plain attribute of `module`, whichever of those `name` was before.

    A child keeps its position, since that is the order in which a `Sequential` calls it.
    """
    home: dict[str, Any] = vars(module)
    if isinstance(value, nn.Module | Tensor):
        home = module._modules if isinstance(value, nn.Module) else module._buffers
    for entries in (vars(module), module._parameters, module._buffers, module._modules):
        if entries is not home:
            entries.pop(name, None)
    home[name] = value


class PortableModule(nn.Module):
    """A module whose float64 tensors become float32 on a device without float64, such as MPS.

    A parent's `to` does not call its children's, so only `_apply` sees the move.
    """

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        def convert(tensor: Tensor) -> Tensor:
            try:
                return fn(tensor)
            except TypeError:  # What torch raises for such a device.
                if tensor.dtype != torch.float64:
                    raise
                return fn(tensor.float())

        return super()._apply(convert, recurse)
