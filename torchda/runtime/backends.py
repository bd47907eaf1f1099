"""Switching off those of torch's fast kernels that spoil derivatives. The switches are put back afterwards."""

import contextlib
import contextvars
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

_REDUCED = ("tf32", "bf16")
_has_full_precision = contextvars.ContextVar("full precision", default=False)  # It makes a nested use cheap.


@contextlib.contextmanager
def use_full_precision() -> Iterator[None]:
    """Compute float32 convolutions and matrix products in float32.

    By default cuDNN rounds their inputs to the 10 bits of TF32. That makes a model a staircase, in which a minimiser
    finds no minimum and a finite difference no slope.
    """
    if torch.compiler.is_compiling() or _has_full_precision.get():
        yield
        return
    cudnn = torch.backends.cudnn
    # Torch has had a switch for each operation since 2.9. Its older switches set those too, and so go first.
    operations: list[Any] = []
    if hasattr(cudnn, "conv"):
        operations = [cudnn.conv, cudnn.rnn, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
    with contextlib.ExitStack() as stack:
        stack.callback(_has_full_precision.reset, _has_full_precision.set(True))
        if any(operation.fp32_precision in _REDUCED for operation in operations):
            for operation in operations:
                stack.callback(partial(setattr, operation, "fp32_precision", operation.fp32_precision))
        # An older switch cannot be read once the user has set a newer one against it.
        with contextlib.suppress(RuntimeError):
            if cudnn.allow_tf32:
                stack.callback(partial(setattr, cudnn, "allow_tf32", True))
                cudnn.allow_tf32 = False
        with contextlib.suppress(RuntimeError):
            if (precision := torch.get_float32_matmul_precision()) != "highest":
                stack.callback(torch.set_float32_matmul_precision, precision)
                torch.set_float32_matmul_precision("highest")
        for operation in operations:
            if operation.fp32_precision in _REDUCED:
                operation.fp32_precision = "ieee"
        yield


@contextlib.contextmanager
def use_plain_attention(wanted: bool = True) -> Iterator[None]:
    """Compute attention by plain operations, as its fused kernels have neither a second derivative nor a tangent."""
    with sdpa_kernel(SDPBackend.MATH) if wanted else contextlib.nullcontext():
        yield


def is_attention_plain() -> bool:
    """Whether the caller is within `use_plain_attention`. The switch holds for the CPU too."""
    return not torch.backends.cuda.flash_sdp_enabled()
