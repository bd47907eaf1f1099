"""The one rule for what has no place in a localized analysis.

- A variable without a place, such as a parameter, takes the analysis of the same method without localization.
  No taper between it and the sites would do: a weight of one is not positive definite beside the sites' own
  taper, and overshoots, and a smaller one undershoots.
- Observations without a place are taken in after the others, and without localization.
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
    """`analyse(True)` `(..., n)`, which is localized, with `analyse(False)` for the variables without a place.

    Both calls draw the same random numbers, so that their members belong together.
    """
    count = geometry.unlocated
    if not count:
        return analyse(True)
    with replay_draws(generator):
        wide = analyse(False)
    return torch.cat([analyse(True)[..., :-count], wide[..., -count:]], dim=-1)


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

    def ruled(analyse: Callable[[bool], Tensor], local: bool) -> Tensor:
        return merge_global_parameters(geometry, analyse, generator) if local else analyse(False)

    nowhere = find_non_local(obs)
    if nowhere is None:
        return ruled(lambda local: step(None, obs, local), local)
    if read_values(nowhere).all():
        return step(None, obs, False)
    first, second = _stages(obs, nowhere)
    return ruled(lambda local: step(ruled(lambda own: step(None, first, own), local), second, False), local)


def sum_tapered(localization: Localization, obs: Observation, values: Tensor) -> Tensor:
    """For each variable, the tapered sum of the observations' `values`: `(..., p, K) -> (..., n, K)`."""
    where, near, anywhere = _apart(obs, values)
    total = values.sum(-2, keepdim=True)
    if not len(where):
        return total.expand(*total.shape[:-2], localization.geometry.size, -1)
    local = (
        compute_local_weights(localization, where, _placed_mask(obs), values).sum(near)
        + anywhere.sum(-2, keepdim=True)
    ).mT
    return merge_global_parameters(
        localization.geometry, lambda own: local if own else total.mT.expand_as(local)
    ).mT


def compute_coverage(localization: Localization, obs: Observation) -> Tensor:
    """For each variable, the largest weight that any present observation has there, `(..., n)`."""
    where, near, anywhere = _apart(obs, mark_present(obs).unsqueeze(-1))
    local = anywhere.sum(-2).clamp(max=1)
    if not len(where):
        return local
    local = torch.maximum(
        compute_local_weights(localization, where, _placed_mask(obs), near).max(near[..., 0]), local
    )
    return merge_global_parameters(
        localization.geometry, lambda own: local if own else torch.ones_like(local)
    )


@hide_from_compiler
def find_non_local(obs: Observation) -> Tensor | None:
    """Which observations have no place, `(p,)` on the CPU; None if there are none."""
    try:
        locations = obs.locations
    except InputError:  # A filter that needs the locations will say so itself.
        return None
    return is_non_local(locations) if np.isnan(read_values(locations)).any() else None


def is_non_local(locations: Tensor) -> Tensor:
    return locations.reshape(len(locations), -1)[:, 0].isnan()


def _apart(obs: Observation, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The locations that there are, the rows of `values` `(..., p, K)` that have one, and the other rows."""
    try:
        where = obs.locations
    except InputError:  # A filter that needs them will say so itself.
        return values.new_empty(0), values[..., :0, :], values
    nowhere = find_non_local(obs)
    if nowhere is None:
        return where, values, values[..., :0, :]
    return where[~nowhere], values[..., ~nowhere, :], values[..., nowhere, :]


def _placed_mask(obs: Observation) -> Tensor | None:
    return None if obs.mask is None else _apart(obs, obs.mask.unsqueeze(-1))[1][..., 0]


def _stages(obs: Observation, nowhere: Tensor) -> tuple[Observation, Observation]:
    """The observations with a place, and the others less what the errors of the first tell of theirs."""
    a, b = (chosen.nonzero()[:, 0].to(obs.y.device) for chosen in (~nowhere, nowhere))
    std, correlation = obs.errors.std, obs.errors.correlation
    own, rest, regression = ErrorModel(std[..., a], None), ErrorModel(std[..., b], None), None
    if correlation is not None:
        within, across = correlation[..., a[:, None], a], correlation[..., a[:, None], b]
        regression = linalg.solve(within, across).mT
        left, unit = linalg.split_covariance(correlation[..., b[:, None], b] - regression @ across)
        own, rest = ErrorModel(own.std, within), ErrorModel(rest.std * left, unit)

    def unexplained(values: Tensor) -> Tensor:
        if regression is None:
            return values[..., b]
        return values[..., b] - std[..., b] * linalg.apply(regression, obs.standardise(values)[..., a])

    def stage(select: Callable[[Tensor], Tensor], rows: Tensor, errors: ErrorModel) -> Observation:
        mask = None if obs.mask is None else obs.mask[..., rows]
        return Observation(
            select(obs.y), mask, errors, lambda x: select(obs.predict(x)), lambda: obs.locations[rows.cpu()]
        )

    return stage(lambda values: values[..., a], a, own), stage(unexplained, b, rest)
