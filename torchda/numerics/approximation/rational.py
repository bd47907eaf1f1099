"""Zolotarev's rational approximation of the inverse root, which the tridiagonal transform and its kernel share."""

import functools

import numpy as np
from numpy.typing import NDArray

# The largest trace of a Gram matrix that is formed. Its small eigenvalues are then right to about 1e-8.
MAX_TRACE = 2.0**26
_POLES = 32


@functools.cache
def compute_poles() -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Shifts s and factors c with Σ c / (λ + s) = (1 + λ)^(-1/2) to 1e-12, for λ up to `MAX_TRACE`.

    This is the third method of Hale, Higham and Trefethen (2008). The first shift is 1, and has no weight in the
    sum: it gives the inverse.
    """
    from scipy.special import ellipj, ellipkm1

    span = MAX_TRACE + 1
    quarter = ellipkm1(1 / span)
    sn, cn, dn, _ = ellipj((np.arange(_POLES // 2) + 0.5) * quarter / _POLES, 1 - 1 / span)
    shifts, factors = (sn / cn) ** 2, 2 * quarter / (np.pi * _POLES) * dn / cn**2
    # The upper half follows from the lower, which is computed more precisely.
    return 1 + np.r_[0, shifts, span / shifts], np.r_[0, factors, factors * span**0.5 / shifts]
