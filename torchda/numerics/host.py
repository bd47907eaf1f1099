"""Keeping an accelerator busy: a cycle there must neither wait for a value nor copy a constant from the host.

On the host a value costs nothing to read, so code may choose the cheapest algorithm by it. Elsewhere it takes the
one that is right for all values.
"""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchda.numerics.derivatives import as_array, is_plain, untransformed
from torchda.settings import writable

# Apple's GPUs lack float64, which the algorithms without choices need.
HOSTS = ("cpu", "mps")
_constants: dict[Hashable, Tensor] = {}


def on_host(x: Tensor) -> bool:
    return x.device.type in HOSTS


def peek(x: Tensor) -> NDArray[Any]:
    """The values of a tensor. Unless it is `on_host`, that means waiting."""
    if is_plain(x) and x.is_cpu:
        return (x.detach() if x.requires_grad else x).numpy()
    return np.array(x.tolist()) if torch.compiler.is_compiling() else as_array(x.cpu())


def resident(make: Callable[..., NDArray[Any]], like: Tensor, *arguments: Hashable) -> Tensor:
    """`make(*arguments)` in the dtype and on the device of `like`. It is copied there once."""
    known, key = writable(_constants), (make, arguments, like.dtype, like.device)
    if key not in known:
        with untransformed():
            known[key] = torch.from_numpy(make(*arguments)).to(like.device, like.dtype)
    return known[key]


class Remembered:
    """A tensor's values at one time, to tell later whether another has the same. NaN equals NaN."""

    def __init__(self, x: Tensor) -> None:
        self._source, self._values = x, peek(x.cpu()).copy()
        self._version = None if x.is_inference() else x._version

    def matches(self, x: Tensor) -> bool:
        if not x.is_cpu and x is self._source and self._version is not None and x._version == self._version:
            return True
        values = peek(x.cpu())
        return values.shape == self._values.shape and values.tobytes() == self._values.tobytes()
