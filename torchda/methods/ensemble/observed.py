"""An ensemble beside the observations that it is about to take in."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from torchda.localization.weights import Localization, Weights
from torchda.methods.shared.taper_weights import compute_local_weights, is_adaptive
from torchda.numerics.linalg import map_rows
from torchda.numerics.random import Generators
from torchda.observations.observation import Observation
from torchda.observations.operators import Identity
from torchda.runtime.cache import lazy_property
from torchda.runtime.user_code import is_builtin

# The lazy properties that go stale when the members or the observations change.
_DERIVED = ("predicted", "whitened", "standardised")


class ObservedEnsemble:
    """A forecast ensemble seen through one time's observations. Each quantity is computed when first read.

    A smoother gives `mean` and `anomalies` one more leading axis, for the times that it updates.

    Attributes:
        mean: `(..., 1, n)`.
        anomalies: Members less their mean, `(..., N, n)`.
        obs: The observations.
        generator: For any random draws.
        localization: The filter's, if it has one.
        memory: What is kept for the next cycle; it may be written to.
        diagnostics: Of this analysis, `(...)` by name; it may be written to.
    """

    def __init__(
        self,
        members: Tensor,
        obs: Observation,
        generator: Generators,
        memory: dict[str, Any],
        localization: Localization | None,
    ) -> None:
        vars(self)["members"] = members
        self.mean = members.mean(-2, keepdim=True)
        self.anomalies = members - self.mean
        self.obs, self.generator, self.memory, self.localization = obs, generator, memory, localization
        self.diagnostics: dict[str, Any] = {}
        # `seen` maps the members held here to the states that the operator H takes, so that H(seen(members)) is what
        # they predict. It undoes a transform of the variables, or takes the observed time from a smoother's stack of
        # times. It is None if the members are those states already.
        self.seen: Callable[[Tensor], Tensor] | None = None

        self.static_root: Tensor | None = None  # The root `(..., k, n)` of a `GainInflation`.

    @lazy_property
    def members(self) -> Tensor:
        """The mean plus the anomalies, `(..., N, n)`."""
        return self.mean + self.anomalies

    @lazy_property
    def predicted(self) -> Tensor:
        """:math:`H(x)` of each member, `(..., N, p)`."""
        return map_rows(self.obs.predict, self.members if self.seen is None else self.seen(self.members))

    @lazy_property
    def whitened(self) -> tuple[Tensor, Tensor]:
        r""":math:`S = R^{-1/2} Y / \sqrt{N - 1}` `(..., N, p)` of the observed anomalies :math:`Y`, and
        :math:`d = R^{-1/2} (y - \overline{H(x)})` `(..., p)`."""
        return self._scale_departures(self.obs.whiten)

    @lazy_property
    def standardised(self) -> tuple[Tensor, Tensor]:
        """`S` and `d` as in `whitened`, but divided by the errors' std alone.

        Whitening would mix observations with correlated errors. This keeps each at its location, for localization.
        """
        if self.obs.errors.correlation is None:
            return self.whitened
        return self._scale_departures(self.obs.standardise)

    def _scale_departures(self, scale: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """`S` `(..., N, p)` and `d` `(..., p)`, where `scale` whitens or standardises a vector of observations."""
        obs = self.obs
        if self.seen is None and is_builtin(obs.source, Identity) and self.mean.shape[-1] == obs.y.shape[-1]:
            centre, anomalies = self.mean, self.anomalies
        else:
            centre = self.predicted.mean(-2, keepdim=True)
            anomalies = self.predicted - centre
        d, factor = scale(obs.y - centre.squeeze(-2)), (anomalies.shape[-2] - 1) ** -0.5
        if obs.mask is None and obs.errors.correlation is None:
            return anomalies * obs.errors.row_scale(factor), d
        return map_rows(scale, anomalies * factor), d

    def local_weights(self, *, per_site: bool = False) -> Weights:
        """The sparse taper from the observations to the variables, with every option of a `Tapering`.

        With `per_site`, the variables of a site share one row where their weights agree, for `local_transform`.
        """
        assert self.localization is not None, "the filter has no radius"
        forecast = (self.members, self.predicted) if is_adaptive(self.localization) else None
        obs = self.obs
        return compute_local_weights(
            self.localization, obs.locations, obs.mask, self.mean, per_site=per_site, forecast=forecast
        )

    def with_anomalies(self, anomalies: Tensor) -> "ObservedEnsemble":
        """A copy with the same mean and other `anomalies` `(..., N, n)`."""
        return copy_prior(self, ("members", *_DERIVED), anomalies=anomalies)


def copy_prior(prior: ObservedEnsemble, stale: Sequence[str] = (), **changes: Any) -> ObservedEnsemble:
    """A shallow copy of the `prior` with `changes` to its attributes. The `stale` ones will be computed again."""
    copy = object.__new__(ObservedEnsemble)
    copy.__dict__ = vars(prior) | changes
    for name in stale:
        vars(copy).pop(name, None)
    return copy


def replace_in_prior(
    prior: ObservedEnsemble,
    members: Tensor | None = None,
    obs: Observation | None = None,
    seen: Callable[[Tensor], Tensor] | None = None,
) -> ObservedEnsemble:
    """A copy of the `prior` with other `members`, other `obs`, or another map `seen` from members to states."""
    copy = copy_prior(prior, _DERIVED, obs=obs or prior.obs, seen=seen or prior.seen)
    if members is not None:
        copy.mean = members.mean(-2, keepdim=True)
        copy.anomalies, vars(copy)["members"] = members - copy.mean, members
    return copy


def select_time(prior: ObservedEnsemble, time: int) -> ObservedEnsemble:
    """One time of a smoother's ensemble, with the predictions of all its times."""
    at_time = {"mean": prior.mean[time], "anomalies": prior.anomalies[time], "members": prior.members[time]}
    return copy_prior(prior, (), **at_time, predicted=prior.predicted)
