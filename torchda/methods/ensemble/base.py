"""What the ensemble filters share: inflate, update, relax and rotate.

`EnsembleFilter.analysis_step` takes these steps, of which only `update` differs between the filters:

1. `transformed` maps the members to the variables in which they are analysed, if the system's `Bounds` has a
   `transform`.
2. An `ObservedEnsemble` pairs those members with the observations. It is called `prior` throughout, and
   gives the anomalies X, the scaled observed anomalies S and the scaled innovation d.
3. `inflate` applies each inflation's `before`.
4. `analyse_members` calls the filter's `update` through `update_in_stages`, then `relax` (each inflation's `after`)
   and `rotate_randomly`. There is one stage, unless there are non-local observations or global parameters.
5. Any transform is undone, and `finish_analysis` puts the members and the diagnostics in the belief.

For the LETKF, `update` is in `letkf.py`, and its equations are in `torchda/localization/letkf.py`.
"""

import math
from collections.abc import Callable, Sequence

from torch import Tensor

from torchda.beliefs import Ensemble
from torchda.errors import InputError
from torchda.localization.tapering import Tapers
from torchda.methods.base import Method
from torchda.methods.ensemble.gain_inflation import append_static_rows, stack_rows, update_static_root
from torchda.methods.ensemble.inflation import Inflations, as_inflations
from torchda.methods.ensemble.observed import ObservedEnsemble, copy_prior, replace_in_prior
from torchda.methods.shared.gaussian_approximation import match_moments
from torchda.methods.shared.non_local import analyse_in_stages, is_non_local, merge_global_parameters
from torchda.methods.shared.recorder import Deferred
from torchda.methods.shared.rotation import report_rotation, rotate_members
from torchda.methods.shared.taper_weights import LocalizationWithOptions, build_localization
from torchda.numerics.ensemble import transform
from torchda.numerics.random import draw, draw_quick_normal
from torchda.observations.observation import (
    Observation,
    compute_log_constant,
    drop_gaps,
    is_empty,
    mark_present,
    where_observed,
)
from torchda.runtime.devices import read_values
from torchda.settings import Setting, check_choice, copy_with
from torchda.state_space import get_space
from torchda.system import CORRELATED, System, locate_observations, require_errors, resolve_observing

Transformed = tuple[Tensor, Callable[[Tensor], Tensor]]


class EnsembleFilter(Method[Ensemble]):
    """The base of the ensemble filters. A subclass gives `update`; the rest is done around it.

    Args:
        system: The model and the observations.
        radius: The localization's Gaspari–Cohn half-width. None for no localization.
        taper: `gaspari_cohn` reaches two radii, `gaussian` has about the same shape, `boxcar` reaches one.
            A `Tapering` has more options.
        inflation: A factor on the forecast anomalies, an `Inflation`, or a list of them.
        rotate: Rotate the analysis anomalies at random, which keeps their mean and covariance.
        likelihood: Compute the log-likelihood, from the inflated ensemble's covariance without localization.
            `"marginal"` sums that of each observation alone. It leaves out the covariances between observations,
            which a small ensemble gets wrong, and needs no factorisation.

    Attributes:
        localization: A `Localization`, or None. For non-local observations and global parameters, `update` is
            also called with None.
        cannot_localize: What to refuse with a radius: `"correlated"` errors, or `"mixed"` local and non-local
            observations.
        needs_locations: False if it localizes among the variables alone, and so takes all observations at once.
        taper_options: The options of a `Tapering` that `update` honours, besides its function. Others are refused.
            `ObservedEnsemble.local_weights` applies them all.
        drops_gaps: Whether `update` may be given only the observations that are present, where most are not.
        only_alone: Whether the smoothers and hybrids must refuse it.
        transforms: Whether `update` is given the variables as the `transform` of the system's `Bounds` makes them.
    """

    cannot_localize: tuple[str, ...] = ()
    needs_locations = True
    taper_options: tuple[str, ...] = ()
    drops_gaps = False
    only_alone = False
    transforms = True

    def __init__(
        self,
        system: System,
        *,
        radius: Setting | None = None,
        taper: Tapers = "gaspari_cohn",
        inflation: Inflations = None,
        rotate: bool = False,
        likelihood: bool | str = True,
    ) -> None:
        super().__init__(system)
        self.localization = build_localization(system, radius, taper, type(self).__name__, self.taper_options)
        self.inflation = as_inflations(inflation)
        self.rotate = bool(rotate)
        self.likelihood = check_choice("likelihood", likelihood, (True, False, "marginal"))
        require_compatible(self, self)
        if radius is not None and "correlated" in self.cannot_localize:
            require_errors(system, f"{type(self).__name__} with a radius", independent=True)
        if radius is not None and "mixed" in self.cannot_localize:
            try:
                locations = locate_observations(resolve_observing(system, 0))
            except InputError:  # It has none, or not yet: the analysis will tell.
                return
            _refuse_mixed(self, locations)

    def update(self, prior: ObservedEnsemble) -> Tensor:
        """The analysis members `(..., N, n)`."""
        raise NotImplementedError

    def transformed(self, members: Tensor) -> Transformed | None:
        """The members as inflation and `update` get them, and the way back; None to leave them as they are."""
        return get_space(self.system).transform_members(members) if self.transforms else None

    def analysis_step(self, belief: Ensemble, obs: Observation) -> Ensemble:
        # With a generator each, an experiment must draw the same numbers alone as in a batch.
        if is_empty(obs) and not isinstance(belief.generator, Sequence):
            zero = obs.y.new_zeros(())
            return belief.replace(
                diagnostics={"inflation": zero + 1} | ({"log_likelihood": zero} if self.likelihood else {})
            )
        if self.drops_gaps and not isinstance(self.localization, LocalizationWithOptions):
            obs = drop_gaps(obs)
        if (transformed := self.transformed(belief.members)) is None:
            prior = ObservedEnsemble(
                belief.members, obs, belief.generator, dict(belief.memory), self.localization
            )
            prior = inflate(self, prior)
            return finish_analysis(self, belief, prior, analyse_members(self, prior))
        transformed_members, inverse = transformed
        prior = ObservedEnsemble(
            transformed_members, obs, belief.generator, dict(belief.memory), self.localization
        )
        prior = inflate(self, replace_in_prior(prior, seen=inverse))
        return finish_analysis(self, belief, prior, inverse(analyse_members(self, prior)))


class FreeRun(Method[Ensemble]):
    """An ensemble that ignores the observations: the baseline that every method must beat."""

    def analysis_step(self, belief: Ensemble, obs: Observation) -> Ensemble:
        return belief


# The steps around `update`, which the smoothers and hybrids take too.


def require_compatible(filter: EnsembleFilter, method: Method[Ensemble]) -> None:
    """Refuse what does not work in `method`, which is this filter or a smoother or hybrid built around it.

    That is a filter that is `only_alone`, or an inflation that does not suit the method or its transform.
    """
    if filter.only_alone and method is not filter:
        raise InputError(
            f"{type(filter).__name__} does not work in {type(method).__name__}: use it on its own, or give filter=EAKF"
        )
    bounds = method.system.bounds
    for part in filter.inflation:
        part.check_method(method)
        if bounds is not None and bounds.transform is not None and hasattr(part, "covariance"):
            raise InputError(
                f"{type(part).__name__} is in the state's units, which transform={bounds.transform} changes: "
                "use a factor or model_noise, or leave the transform out"
            )


def inflate(filter: EnsembleFilter, prior: ObservedEnsemble) -> ObservedEnsemble:
    """The forecast after each of the filter's inflations, in order."""
    for part in filter.inflation:
        prior = part.before(prior)
    return prior


def update_in_stages(filter: EnsembleFilter, prior: ObservedEnsemble, local: bool = True) -> Tensor:
    """The members `(..., N, n)` from the filter's `update`, by the rule of `shared/non_local.py`.

    Usually that is one call of `update`. Non-local observations add a second stage without localization, and global
    parameters a repeat without it. With `local=False`, the same stages are all taken without localization.
    """
    if filter.localization is None:
        return filter.update(prior)

    obs, count = prior.obs, prior.anomalies.shape[-2]
    if "correlated" in filter.cannot_localize and obs.errors.correlation is not None:
        raise InputError(CORRELATED.format(f"{type(filter).__name__} with a radius"))
    if "mixed" in filter.cannot_localize:
        _refuse_mixed(filter, obs.locations)

    def update_stage(rows: Tensor | None, stage_obs: Observation, local: bool) -> Tensor:
        """One stage's update, from the `rows` that the stage before left, or from the forecast if they are None.

        The rows are the N members, followed by the k rows of a `GainInflation`'s root if any: `(..., N + k, n)`.
        """
        stage_filter, stage = filter, prior
        if stage_obs is not obs:
            stage = replace_in_prior(prior, None if rows is None else rows[..., :count, :], stage_obs)
            if rows is not None and prior.static_root is not None:
                stage.static_root = rows[..., count:, :]
        if not local:
            stage_filter = copy_with(filter, {"localization": None})
            stage = copy_prior(stage, localization=None)
        if stage_obs is obs or prior.static_root is None:
            return stage_filter.update(stage)
        # The second stage must meet what the first has left of a `GainInflation`.
        return stack_rows(stage_filter.update(stage), update_static_root(stage_filter, stage))

    if not filter.needs_locations:
        return merge_global_parameters(
            filter.localization.geometry, lambda localized: update_stage(None, obs, localized and local)
        )
    rows = analyse_in_stages(filter.localization.geometry, update_stage, obs, prior.generator, local)
    return rows if prior.static_root is None else rows[..., :count, :]


def _refuse_mixed(filter: EnsembleFilter, locations: Tensor) -> None:
    """Refuse a mix of local and non-local observations."""
    if 0 < read_values(is_non_local(locations)).sum() < len(locations):
        raise InputError(
            f"{type(filter).__name__} with a radius cannot mix local and non-local observations: use LETKF"
        )


def analyse_members(filter: EnsembleFilter, prior: ObservedEnsemble, local: bool = True) -> Tensor:
    """The analysis members `(..., N, n)` of an inflated `prior`: updated, relaxed and, if asked for, rotated."""
    members = relax(filter, update_in_stages(filter, prior, local), prior)
    return rotate_randomly(filter, members, prior) if filter.rotate else members


def relax(filter: EnsembleFilter, members: Tensor, prior: ObservedEnsemble) -> Tensor:
    """The analysis `members` after the inflations that act on them, such as `RTPP` and `RTPS`."""
    for part in filter.inflation:
        members = part.after(members, prior)
    return members


def rotate_randomly(filter: EnsembleFilter, members: Tensor, prior: ObservedEnsemble) -> Tensor:
    """The `members` with their anomalies rotated at random, which keeps their mean and covariance."""
    *batch, size, _ = prior.whitened[0].shape
    noise = draw(prior.generator, members, batch, size - 1, size - 1, sampler=draw_quick_normal)
    report_rotation(prior.memory, noise, prior.obs)
    return rotate_members(members, noise)


def finish_analysis(
    filter: EnsembleFilter, belief: Ensemble, prior: ObservedEnsemble, members: Tensor
) -> Ensemble:
    """The `belief` with its analysis `members`, and with the diagnostics and the memory of that analysis."""
    obs, diagnostics = prior.obs, prior.diagnostics
    factor = diagnostics["inflation"] if "inflation" in diagnostics else members.new_ones(())
    diagnostics["inflation"] = where_observed(obs, factor, 1.0, 0)
    if filter.likelihood:
        diagnostics["log_likelihood"] = _compute_log_likelihood(prior, filter.likelihood == "marginal")
    members = where_observed(obs, members, belief.members, 2)
    return belief.replace(members=members, memory=prior.memory, diagnostics=diagnostics)


def _compute_log_likelihood(prior: ObservedEnsemble, marginal: bool) -> Tensor | Deferred:
    """The log density of the observations under the inflated forecast, or with `marginal` the sum of each one's."""
    if prior.obs.likelihood is not None:
        mean = prior.predicted.mean(-2)
        rows = (prior.predicted - mean.unsqueeze(-2)) * (prior.predicted.shape[-2] - 1) ** -0.5
        (normal,) = match_moments([prior.obs], [mean], [rows], prior.mean, prior.localization)
        prior = copy_prior(replace_in_prior(prior, obs=normal), predicted=prior.predicted)
    prior = append_static_rows(prior)
    obs = prior.obs
    if not marginal:
        S, d = prior.whitened
        return Deferred(
            compute_gaussian_log_likelihood, (S, d, compute_log_constant(obs).expand(d.shape[:-1]))
        )
    S, d = prior.standardised
    variance = 1 + S.square().sum(-2)
    terms = d.square() / variance + variance.log() + 2 * obs.errors.std.log() + math.log(2 * math.pi)
    offset = 0 if obs.log_offset is None else obs.log_offset
    return offset - (terms * mark_present(obs)).sum(-1) / 2


def compute_gaussian_log_likelihood(S: Tensor, d: Tensor, constant: Tensor) -> Tensor:
    """The log density `(...)` of the whitened innovation `d` under N(0, I + SᵀS), given its `constant` part."""
    return transform.compute_log_density(S, d) + constant
