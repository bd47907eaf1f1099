"""Tensors in and out of the kernels of the Kalman filters and the IEnKS. None means that torch must do the work."""

import functools
import importlib
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from torchda.numerics.kernels import calls
from torchda.runtime import dispatch


@functools.cache
def _import_kernels() -> ModuleType:
    return importlib.import_module("torchda.numerics.kernels.compiled.gaussian")


def joseph(P: Tensor, Ht: Tensor, d: Tensor, limit: float) -> tuple[Tensor, ...] | None:
    """The increment, the covariance and the log-density without its constant, given observations of unit error."""
    if dispatch.choose_kernel("kalman_update", Ht, P, d) is None:
        return None
    batch = P.shape[:-2]
    after = calls.flatten_batch(P, batch, 2).copy()
    shift, density = np.zeros(after.shape[:2], after.dtype), np.zeros(len(after), after.dtype)
    innovations = calls.flatten_batch(d.expand(*batch, -1) if batch else d, batch, 1)
    if not _import_kernels().joseph(
        shift, after, density, calls.flatten_batch(Ht.mT, batch, 2), innovations, limit
    ):
        return None
    return tuple(torch.from_numpy(x.reshape((*batch, *x.shape[1:]))) for x in (shift, after, density))


def gauss_newton(predicted: Tensor, y: Tensor, scale: Tensor, mix: Tensor | None) -> Tensor | None:
    """The IEnKS's next `mix` `(..., N, N)`. `scale` is one over the errors' std, and zero at the gaps."""
    compiled = dispatch.choose_kernel("gauss_newton", predicted, y, scale, *(() if mix is None else (mix,)))
    *batch, size, _ = predicted.shape
    if compiled is None:
        return None
    shape = torch.Size(batch)
    values = calls.flatten_batch(predicted, shape, 2)
    gram, projected = (
        np.empty((len(values), size, size), values.dtype),
        np.empty(values.shape[:2], values.dtype),
    )
    before = gram[:0] if mix is None else calls.flatten_batch(mix, shape, 2)
    _import_kernels().gauss_newton(
        gram,
        projected,
        values,
        calls.flatten_batch(y, shape, 1),
        calls.flatten_batch(scale, shape, 1),
        before,
    )
    after = calls.global_arrays(compiled, gram, projected)
    return None if after is None else torch.from_numpy(after.reshape(*batch, size, size))
