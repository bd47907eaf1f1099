"""Samples from which to estimate a background-error covariance."""

import torch
from torch import Tensor

from torchda.errors import InputError
from torchda.forecast import WITHOUT_NOISE, refuse_stochastic
from torchda.numerics.random import Generators
from torchda.settings import broadcast_batches, check_integer, check_values, list_batch_shapes
from torchda.state_space import get_space
from torchda.system import System, advance_series, list_user_batches


def climatology(
    system: System, x0: Tensor, cycles: int, *, spin_up: int = 0, generator: Generators = None
) -> Tensor:
    """The states of a free run, with model noise if the system has any.

    Args:
        system: Only its dynamics and model noise are used.
        x0: The state at cycle 0, `(..., n)`.
        cycles: The number of samples, S.
        spin_up: The cycle of the first sample.
        generator: For the model noise, and for a `Stochastic` model.

    Returns:
        `(..., S, n)`.
    """
    x = check_values("x0", x0)
    if x.ndim == 0:
        raise InputError("x0 is a single number: give a state of shape (..., n)")
    x, states = _expand_to_batch(system, "x0", x), []
    for cycle in range(check_integer("spin_up", spin_up, 0) + check_integer("cycles", cycles)):
        x = system.step(x, cycle - 1, generator) if cycle else x
        if cycle >= spin_up:
            states.append(x)
    return _require_finite(torch.stack(states, dim=-2))


def forecast_differences(
    system: System, analyses: Tensor, long: int = 2, short: int = 1, *, start: int = 0
) -> Tensor:
    r"""Differences of forecasts valid at the same time: the NMC method (Parrish and Derber, 1992).

    .. math:: d_k = M^{l}(x^a_{k - l}) - M^{s}(x^a_{k - s})

    The forecasts have no model noise. The differences have the structure of forecast errors but not their
    size, so scale the covariance that they give.

    Args:
        system: Only its dynamics are used.
        analyses: Of consecutive cycles, `(..., T, n)`, such as `result.analysis.mean`.
        long: The longer lead :math:`l`, in cycles.
        short: The shorter lead :math:`s`; 0 compares with the analyses.
        start: The cycle of the first analysis, for what changes per cycle.

    Returns:
        `(..., T - long, n)`, valid at the times from `long` on.
    """
    refuse_stochastic(system, "forecast_differences", WITHOUT_NOISE)
    x = check_values("analyses", analyses)
    check_integer("long", long, check_integer("short", short, 0) + 1)
    if x.ndim < 2 or x.shape[-2] <= long:
        raise InputError(f"analyses has shape {tuple(x.shape)}: give (..., T, n) with T above long={long}")
    x = torch.stack([_expand_to_batch(system, "analyses", row) for row in x.unbind(-2)])
    count = len(x) - long

    def advance(states: Tensor, first: int, lead: int) -> Tensor:
        for cycle in range(start + first, start + first + lead):
            states = advance_series(system, states, cycle)
        return states

    older, newer = advance(x[:count], 0, long), advance(x[long - short :][:count], long - short, short)
    return _require_finite(get_space(system).subtract(older, newer).movedim(0, -2))


def _expand_to_batch(system: System, name: str, x: Tensor) -> Tensor:
    """The states `x`, expanded to the batch shape of the dynamics and the model noise."""
    shapes = list_batch_shapes(system) | list_user_batches(system, x, 0)
    shapes = {path: shape for path, shape in shapes.items() if path.startswith(("dynamics", "model_noise"))}
    return x.expand(*broadcast_batches({name: x.shape[:-1], **shapes}), -1)


def _require_finite(samples: Tensor) -> Tensor:
    if not samples.isfinite().all():
        raise InputError(
            "the model run became non-finite: shorten its time step, or check the initial states"
        )
    return samples
