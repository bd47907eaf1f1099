"""The one test that is made of a user's function to learn what it is: whether an operator treats all sites alike.

Localization needs the locations of the observations. An operator without any is accepted, with a warning, if it is a
domain mean or the like, because released programs rely on that.
"""

import contextlib
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchda.errors import InputError, SetupWarning
from torchda.localization.geometry import Geometry
from torchda.runtime.user_code import call_user_function

_SCALES = 4.0 ** np.arange(-12, 13, 2)
_CURE = (
    "wrap the observation operator in Located(operator, locations), with NaN for a non-local observation such as "
    "a domain mean"
)


class SymmetryTest:
    """Tests whether an `operator` gives the same values when the sites of its states are shuffled.

    Args:
        operator: It takes states of `size` entries: the first of those of the `geometry`.
        ends: The lower and upper bounds of those entries, which no state that it is given will pass.
    """

    def __init__(
        self, operator: Any, geometry: Geometry, size: int, ends: Sequence[Tensor] | None = None
    ) -> None:
        self.operator, self.geometry, self.size = operator, geometry, size
        sites = len(geometry.sites)
        located = min(size, geometry.size - geometry.unlocated)
        # After one cycle through all the sites, no part of them is left where it was.
        order = torch.randperm(sites, generator=torch.Generator().manual_seed(0), device="cpu")
        entries = torch.arange(size, device="cpu")
        fields = entries[:located].view(-1, sites)
        self.shuffle = torch.cat(
            [fields.index_copy(-1, order, fields[:, order.roll(1)]).flatten(), entries[located:]]
        )
        self.ends = None
        if ends is not None:
            # A value must be within the bounds at its own site, and at the one that it moves to.
            lower, upper, destination = ends[0][:size], ends[1][:size], self.shuffle.argsort()
            self.ends = lower.maximum(lower[destination]), upper.minimum(upper[destination])

    @torch.no_grad()
    def locate(self) -> Tensor:
        """NaN for each observation, if some of them depend on the state and none on the order of its sites.

        The trial states are whole multiples of powers of two, so that their sums do not round, and span fourteen
        orders of magnitude with both signs. An observation that is constant in all of them is left to
        `require_symmetric`.
        """
        generator = torch.Generator().manual_seed(0)
        values: list[Tensor] = []
        tolerances: list[Tensor] = []
        weights = self.operator.parameters() if isinstance(self.operator, nn.Module) else ()
        like = next(iter(weights), self.geometry.sites)
        for scale in _SCALES:
            integers = torch.randint(1, 64, (self.size,), generator=generator, device="cpu")
            pattern = integers.to(like) * (scale / 32)
            trials = []
            for x in (pattern, -pattern, pattern - scale):
                # An operator may refuse these states by any exception. If it refuses all, nothing is known of it.
                with contextlib.suppress(Exception):
                    trials.append(self._observe_both(x))
            if trials:
                values += trials
                tolerances += [_allow_for_rounding(torch.stack(trials)[:, 0])] * len(trials)
        if not values or values[0].ndim < 2:
            raise InputError(f"localization needs to know where the observations are: {_CURE}")
        plain, shuffled = torch.stack(values, dim=1)
        known = plain.isfinite()
        varies = plain.where(known, -math.inf).amax(0) > plain.where(known, math.inf).amin(0)
        if not (varies.any() and _agree(plain, shuffled, torch.stack(tolerances))):
            raise InputError(f"localization needs to know where the observations are: {_CURE}")
        warnings.warn(
            f"the observation operator has no locations and treats all sites alike, so it is not localized: {_CURE}",
            SetupWarning,
            stacklevel=2,
        )
        sites = self.geometry.sites
        return sites.new_full((plain.shape[-1], sites.shape[-1]), math.nan).squeeze(-1)

    @torch.no_grad()
    def require_symmetric(self, members: Tensor) -> None:
        """Refuse the operator unless it also treats all sites alike in the `members` `(..., N, n)` of an analysis."""
        states = members.detach()[..., : self.size].movedim(-2, 0)
        plain, shuffled = self._observe_both(states)
        if _agree(plain, shuffled, _allow_for_rounding(plain)):
            return
        # Where terms cancel, the result is small beside their rounding errors. Those show in states that do not
        # cancel, and in the response to a change in the last digits.
        eps = _get_precision(states)
        responses = torch.cat([self._observe(states * (1 + ulps * eps)) - plain for ulps in (-8, -4, 4, 8)])
        tolerance = _allow_for_rounding(torch.cat([plain, self._observe(states.abs())]))
        if not _agree(plain, shuffled, tolerance + 4 * _find_largest(responses)):
            raise InputError(
                f"the observations depend on where in the domain the members' values lie: {_CURE}"
            )

    def _observe_both(self, x: Tensor) -> Tensor:
        """What is observed of the states `x`, stacked on the same after a shuffle of their sites."""
        return torch.stack([self._observe(x), self._observe(x, shuffled=True)])

    def _observe(self, x: Tensor, shuffled: bool = False) -> Tensor:
        x = x if self.ends is None else x.clamp(*(end.to(x) for end in self.ends))
        return call_user_function(
            "observe", self.operator, x[..., self.shuffle.to(x.device)] if shuffled else x
        )


def _find_largest(values: Tensor) -> Tensor:
    """The largest finite magnitude along the first axis."""
    return values.abs().nan_to_num(0, 0, 0).amax(0)


def _get_precision(values: Tensor) -> float:
    """The relative rounding error to expect of an operator, which may compute in float32 whatever it returns."""
    return max(torch.finfo(values.dtype).eps, torch.finfo(torch.float32).eps)


def _allow_for_rounding(values: Tensor) -> Tensor:
    """The difference that rounding may cause in sums as large as the largest `values` along the first axis."""
    return _get_precision(values) ** 0.75 * _find_largest(values)


def _agree(a: Tensor, b: Tensor, tolerance: Tensor) -> bool:
    """Whether two arrays differ by no more than the `tolerance`. NaN agrees with NaN."""
    return bool((((a - b).abs() <= tolerance) | (a == b) | (a.isnan() & b.isnan())).all())
