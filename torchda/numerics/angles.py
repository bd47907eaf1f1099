"""Angles, which are known only up to whole turns."""

from torch import Tensor


def count_turns(x: Tensor, period: Tensor, reference: Tensor | None = None) -> Tensor:
    """The whole turns to subtract from `x`, to be within half a `period` of a `reference`, or else in [0, period).

    They are zero where the period is NaN, and have no gradient.
    """
    turns = (x / period).floor() if reference is None else ((x - reference) / period).round()
    return (period * turns).detach().nan_to_num(0, 0, 0)
