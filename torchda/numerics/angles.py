"""Angles, which are known only up to whole turns."""

import math

import torch
from torch import Tensor


def count_turns(x: Tensor, period: Tensor, reference: Tensor | None = None) -> Tensor:
    """The whole turns to subtract from `x`, to be within half a `period` of a `reference`, or else in [0, period).

    They are zero where the period is NaN, and have no gradient.
    """
    turns = (x / period).floor() if reference is None else ((x - reference) / period).round()
    return (period * turns).detach().nan_to_num(0, 0, 0)


def compute_circular_mean(x: Tensor, period: Tensor, axis: int, weights: Tensor | None = None) -> Tensor:
    """The direction of the mean of the finite angles along an `axis`, with no gradient; NaN where the period is."""
    radians = 2 * math.pi / period
    phases = x.detach() * radians
    sine, cosine = (
        (part if weights is None else part * weights.detach()).nansum(axis)
        for part in (phases.sin(), phases.cos())
    )
    return torch.atan2(sine, cosine) / radians
