"""Coefficients of the series in numerics/ensemble/tile_solvers.py, which its kernels share."""

import functools

import numpy as np
import torch
from numpy.typing import NDArray

# Series are tabulated for spectra within [0, bound]. Past the last, a decomposition is cheaper.
BOUNDS = 2.0 ** (np.arange(-24, 33) / 4)
_TOLERANCE = {torch.float64: 1e-12, torch.float32: 1e-7}
_DEGREE = 300


@functools.cache
def tabulate_coefficients(dtype: torch.dtype) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """For each bound, the series of (1 + λ)^(-1/2) and (1 + λ)^(-1) `(bounds, terms, 2)`, and its length."""
    angles = np.pi * (np.arange(_DEGREE) + 0.5) / _DEGREE
    shifted = 1 + BOUNDS[:, None, None] * (np.cos(angles)[:, None] + 1) / 2
    table = np.cos(np.outer(np.arange(_DEGREE), angles)) @ shifted ** np.array([-0.5, -1]) * 2 / _DEGREE
    table[:, 0] /= 2
    lengths = np.maximum((np.abs(table).max(-1) > _TOLERANCE[dtype]).sum(-1), 2)
    return table * (np.arange(_DEGREE) < lengths[:, None])[..., None], lengths
