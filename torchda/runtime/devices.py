"""Reading a tensor's values, which costs nothing on the host and makes the host wait for an accelerator."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchda.torch_internals import (
    has_storage,
    is_eager,
    is_transform_active,
    leave_transforms,
    strip_grad_transforms,
)

# Apple's GPUs count as hosts: they lack float64, which the algorithms that never wait for a value need.
HOSTS = ("cpu", "mps")


def is_on_host(x: Tensor) -> bool:
    """Whether code may read the values of `x` in every cycle."""
    return x.device.type in HOSTS


def read_values(x: Tensor) -> NDArray[Any]:
    """The values of a tensor on any device. Unless it is `is_on_host`, that means waiting."""
    if is_eager(x) and x.is_cpu:
        return (x.detach() if x.requires_grad else x).numpy()
    return np.array(x.tolist()) if torch.compiler.is_compiling() else as_array(x.cpu())


def as_array(x: Tensor) -> NDArray[Any]:
    """The values of a CPU tensor, also of one that is or was under a transform of `torch.func`."""
    x = strip_grad_transforms(x)
    with leave_transforms():
        return np.asarray(x.detach().numpy())


def read_bytes(x: Tensor) -> bytes:
    """The contents of a CPU tensor, by which it can be compared quickly."""
    return (x.numpy(force=True) if has_storage(x) and not is_transform_active() else as_array(x)).tobytes()


def as_list(x: Tensor) -> list[Any]:
    """`x.tolist()`, which older versions of torch cannot do under a transform."""
    return (as_array(x.cpu()) if is_transform_active() else x).tolist()
