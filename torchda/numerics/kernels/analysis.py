"""A small ensemble's whole analysis on NumPy arrays, whose operations cost a fraction of a tensor's to start.

Arrays have one batch axis. An update gives the analysis members less the forecast mean, or None where the kernels
would be inaccurate, and then has drawn no random number.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchda.numerics.kernels import calls

Array = NDArray[Any]


class Prior(NamedTuple):
    """The forecast's mean, anomalies, observed anomalies and innovation, as in `ObservedEnsemble`.

    They are taken after inflation by `factor` `(B,)`.
    """

    mean: Array
    X: Array
    S: Array
    d: Array
    factor: Array


Update = Callable[[Prior], Array | None]


def observe_and_inflate(
    compiled: ModuleType, members: Array, y: Array, running: Array, *settings: Array
) -> Prior:
    """Centre, inflate and observe the members `(B, N, n)`.

    `settings` are the last arguments of `compiled.observed`. The adaptive inflation `running` is updated in place.
    """
    (batch, size, count), seen, real = members.shape, y.shape[-1], members.dtype
    shapes = (batch, 1, count), members.shape, (batch, size, seen), (batch, seen), batch
    prior = Prior(*[np.empty(shape, real) for shape in shapes])
    compiled.observed(*prior, running, members, y, *settings)
    return prior


def bind_letkf(compiled: ModuleType, groups: Sequence[tuple[Array, ...]], sites: int) -> Update:
    """The LETKF's update, for the taper's tiles as `calls.tile_arrays` gives them."""

    def update(prior: Prior) -> Array | None:
        out, ill_conditioned = calls.local_arrays(compiled, prior.X, prior.S, prior.d, groups, sites)
        return None if ill_conditioned.any() else out

    return update


def bind_etkf(compiled: ModuleType) -> Update:
    """The global ETKF's update."""

    def update(prior: Prior) -> Array | None:
        S = prior.S
        matrix = calls.global_arrays(compiled, S @ S.swapaxes(1, 2).copy(), (S @ prior.d[..., None])[..., 0])
        return None if matrix is None else matrix @ prior.X

    return update


def bind_enkf(compiled: ModuleType, noise: Callable[[], Tensor], limit: float) -> Update:
    """The stochastic EnKF's update, with perturbations from `noise()`, for a Gram matrix well within `limit`."""

    def update(prior: Prior) -> Array | None:
        S = prior.S
        if not (np.vdot(S, S) < limit / 2 or np.einsum("bmj,bmj->b", S, S).max() < limit / 2):
            return None
        innovations = np.empty_like(S)
        compiled.perturbed(innovations, S, prior.d, noise().numpy().reshape(S.shape))
        increments = calls.gain_arrays(compiled, S, innovations, limit) @ prior.X
        increments += prior.X
        return increments

    return update


def bind_serial(compiled: ModuleType, support: Sequence[Array]) -> Update:
    """The serial square-root update, for a localization as `calls.support_arrays` gives it."""

    def update(prior: Prior) -> Array:
        (batch, size, count), X = prior.X.shape, prior.X
        rows = np.zeros((batch, count + prior.d.shape[-1], size + 1), X.dtype)
        rows[:, :count, :size], rows[:, count:, size] = X.swapaxes(1, 2), -prior.d
        np.multiply(prior.S.swapaxes(1, 2), (size - 1) ** 0.5, out=rows[:, count:, :size])
        calls.serial_arrays(compiled, rows, count, support)
        return np.add(
            rows[:, :count, :size].swapaxes(1, 2), rows[:, None, :count, size], out=np.empty_like(X)
        )

    return update
