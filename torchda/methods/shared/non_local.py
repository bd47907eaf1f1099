"""The one rule for global parameters and non-local observations in a localized analysis.

- A global parameter, which is a variable with no location, takes the same method's analysis without localization.
  No taper between it and the sites would do: a weight of one is not positive definite beside the sites' own
  taper, and overshoots, and a smaller one undershoots.
- Non-local observations, whose location is NaN, are taken in after the others, and without localization.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchda.errors import InputError
from torchda.localization.geometry import Geometry
from torchda.localization.weights import Localization
from torchda.methods.shared.taper_weights import compute_local_weights
from torchda.numerics import linalg
from torchda.numerics.random import Generators, replay_draws
from torchda.observations.observation import ErrorModel, Observation, mark_present
from torchda.runtime.cache import hide_from_compiler
from torchda.runtime.devices import read_values


def merge_global_parameters(
    geometry: Geometry, analyse: Callable[[bool], Tensor], generator: Generators = None
) -> Tensor:
    """`analyse(True)` `(..., n)`, which is localized, with `analyse(False)` for the global parameters.

    Both calls draw the same random numbers, so that their members belong together.
    """
    count = geometry.unlocated
    if not count:
        return analyse(True)
    with replay_draws(generator):
        unlocalized = analyse(False)
    return torch.cat([analyse(True)[..., :-count], unlocalized[..., -count:]], dim=-1)


def analyse_in_stages(
    geometry: Geometry,
    step: Callable[[Tensor | None, Observation, bool], Tensor],
    obs: Observation,
    generator: Generators = None,
    local: bool = True,
) -> Tensor:
    """An analysis `(..., n)` by the rule, or with `local=False` the same steps without localization.

    `step(start, obs, local)` takes in `obs`, localized or not. It starts from the forecast if `start` is None.
    """

    def merge(analyse: Callable[[bool], Tensor], local: bool) -> Tensor:
        return merge_global_parameters(geometry, analyse, generator) if local else analyse(False)

    non_local = find_non_local(obs)
    if non_local is None:
        return merge(lambda local: step(None, obs, local), local)
    if read_values(non_local).all():
        return step(None, obs, False)
    first, second = _split_into_stages(obs, non_local)

    def take_both_stages(local: bool) -> Tensor:
        after_first = merge(lambda localized: step(None, first, localized), local)
        return step(after_first, second, False)

    return merge(take_both_stages, local)


def sum_tapered(localization: Localization, obs: Observation, values: Tensor) -> Tensor:
    """For each variable, the tapered sum of the observations' `values`: `(..., p, K) -> (..., n, K)`."""
    where, local_values, non_local_values = _split_by_locality(obs, values)
    total = values.sum(-2, keepdim=True)
    if not len(where):
        return total.expand(*total.shape[:-2], localization.geometry.size, -1)
    local = (
        compute_local_weights(localization, where, _select_local_mask(obs), values).sum(local_values)
        + non_local_values.sum(-2, keepdim=True)
    ).mT
    return merge_global_parameters(
        localization.geometry, lambda localized: local if localized else total.mT.expand_as(local)
    ).mT


def compute_coverage(localization: Localization, obs: Observation) -> Tensor:
    """For each variable, the largest weight that any present observation has there, `(..., n)`."""
    where, local_present, non_local_present = _split_by_locality(obs, mark_present(obs).unsqueeze(-1))
    local = non_local_present.sum(-2).clamp(max=1)
    if not len(where):
        return local
    weights = compute_local_weights(localization, where, _select_local_mask(obs), local_present)
    local = torch.maximum(weights.max(local_present[..., 0]), local)
    return merge_global_parameters(
        localization.geometry, lambda localized: local if localized else torch.ones_like(local)
    )


@hide_from_compiler
def find_non_local(obs: Observation) -> Tensor | None:
    """Which observations are non-local, `(p,)` on the CPU; None if there are none."""
    try:
        locations = obs.locations
    except InputError:  # A filter that needs the locations will say so itself.
        return None
    return is_non_local(locations) if np.isnan(read_values(locations)).any() else None


def is_non_local(locations: Tensor) -> Tensor:
    """Which of the `locations` `(p,)` or `(p, d)` are NaN, `(p,)`."""
    return locations.reshape(len(locations), -1)[:, 0].isnan()


def _split_by_locality(obs: Observation, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The local observations' locations, their rows of `values` `(..., p, K)`, and the non-local ones' rows."""
    try:
        where = obs.locations
    except InputError:  # A filter that needs them will say so itself.
        return values.new_empty(0), values[..., :0, :], values
    non_local = find_non_local(obs)
    if non_local is None:
        return where, values, values[..., :0, :]
    return where[~non_local], values[..., ~non_local, :], values[..., non_local, :]


def _select_local_mask(obs: Observation) -> Tensor | None:
    """Which of the local observations are present; None if there are no gaps."""
    return None if obs.mask is None else _split_by_locality(obs, obs.mask.unsqueeze(-1))[1][..., 0]


def _split_into_stages(obs: Observation, non_local: Tensor) -> tuple[Observation, Observation]:
    """The local observations, and the non-local ones less what the errors of the first tell of theirs."""
    a, b = (chosen.nonzero()[:, 0].to(obs.y.device) for chosen in (~non_local, non_local))
    std, correlation = obs.errors.std, obs.errors.correlation
    local_errors, non_local_errors = ErrorModel(std[..., a], None), ErrorModel(std[..., b], None)
    regression = None
    if correlation is not None:
        within, across = correlation[..., a[:, None], a], correlation[..., a[:, None], b]
        regression = linalg.solve(within, across).mT
        left, unit = linalg.split_covariance(correlation[..., b[:, None], b] - regression @ across)
        local_errors = ErrorModel(local_errors.std, within)
        non_local_errors = ErrorModel(non_local_errors.std * left, unit)

    def unexplained(values: Tensor) -> Tensor:
        if regression is None:
            return values[..., b]
        return values[..., b] - std[..., b] * linalg.apply(regression, obs.standardise(values)[..., a])

    def stage(select: Callable[[Tensor], Tensor], rows: Tensor, errors: ErrorModel) -> Observation:
        mask = None if obs.mask is None else obs.mask[..., rows]
        return Observation(
            select(obs.y), mask, errors, lambda x: select(obs.predict(x)), lambda: obs.locations[rows.cpu()]
        )

    return stage(lambda values: values[..., a], a, local_errors), stage(unexplained, b, non_local_errors)
