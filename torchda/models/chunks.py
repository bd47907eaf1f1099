"""Where a model does its work: a few states at a time, in the processor's cache, or in kernels."""

import importlib
from collections.abc import Callable
from types import ModuleType

import torch
from torch import Tensor, nn

from torchda.runtime import dispatch
from torchda.runtime.kernel_loader import must_round_exactly
from torchda.settings import list_batch_shapes, list_settings, read_current

_CHUNK_BYTES = 2**18


def choose_fluid_kernels(model: nn.Module, x: Tensor) -> ModuleType | None:
    """The fluid models' kernels, if they are to advance `x`. They need settings that are single, untrained numbers."""
    if torch.compiler.is_compiling():
        return None
    settings = (read_current(getattr(model, name)) for name in list_settings(model))
    trained = torch.is_grad_enabled()
    fixed = not any(setting.ndim or (trained and setting.requires_grad) for setting in settings)
    applies = fixed and x.numel() > 0 and not must_round_exactly()
    if dispatch.choose_kernel("model", x, applies=applies, differentiable=True) is None:
        dispatch.takes_fast_path("model", applies=False)
        return None
    return importlib.import_module("torchda.numerics.kernels.compiled.fluids")


def choose_float64_device(x: Tensor) -> torch.device:
    """Where to work out weights for `x` in float64. Trained settings need them anew in each call."""
    return torch.device("cpu") if x.is_mps else x.device


def advance_in_chunks(model: nn.Module, advance: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """`advance(x)` for states `(..., n)`. They go all at once if the model's settings differ among them."""
    count = max(1, _CHUNK_BYTES // (x.shape[-1] * x.element_size()))
    if x.device.type != "cpu" or x.shape[:-1].numel() <= count or list_batch_shapes(model):
        return advance(x)
    return torch.cat([advance(part) for part in x.flatten(0, -2).split(count)]).unflatten(0, x.shape[:-1])
