"""An ensemble beside the observations that it is about to take in."""

from typing import Any

from torch import Tensor

from torchda.localization.weights import Localization
from torchda.numerics.lazy import lazy
from torchda.numerics.random import Generators
from torchda.observations.observation import Observation, on_rows
from torchda.observations.operators import Identity


class ObservedEnsemble:
    """A forecast ensemble seen through one time's observations. Each quantity is computed when first read.

    A smoother gives `mean` and `anomalies` one more leading axis, for the times that it updates.

    Attributes:
        mean: `(..., 1, n)`.
        anomalies: Members less their mean, `(..., N, n)`.
        obs: The observations.
        generator: For any random draws.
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
        self.obs, self.generator, self.memory, self._localization = obs, generator, memory, localization
        self.diagnostics: dict[str, Any] = {}

    @lazy
    def members(self) -> Tensor:
        """`(..., N, n)`."""
        return self.mean + self.anomalies

    @lazy
    def predicted(self) -> Tensor:
        """:math:`H(x)` of each member, `(..., N, p)`."""
        return on_rows(self.obs.predict, self.members)

    @lazy
    def whitened(self) -> tuple[Tensor, Tensor]:
        r""":math:`S = R^{-1/2} Y / \sqrt{N - 1}` `(..., N, p)` of the observed anomalies :math:`Y`, and
        :math:`d = R^{-1/2} (y - \overline{H(x)})` `(..., p)`."""
        return self._in_units(self.obs.whiten)

    @property
    def _standardised(self) -> tuple[Tensor, Tensor]:
        """The same over the standard deviations alone, which leaves each observation where it is."""
        return (
            self.whitened if self.obs._errors.correlation is None else self._in_units(self.obs._standardise)
        )

    def _in_units(self, scale: Any) -> tuple[Tensor, Tensor]:
        obs = self.obs
        if (
            type(obs._source) is Identity
            and "predicted" not in vars(self)
            and self.mean.shape[-1] == obs.y.shape[-1]
        ):
            centre, anomalies = self.mean, self.anomalies
        else:
            centre = self.predicted.mean(-2, keepdim=True)
            anomalies = self.predicted - centre
        d, factor = scale(obs.y - centre.squeeze(-2)), (anomalies.shape[-2] - 1) ** -0.5
        if obs.mask is None and obs._errors.correlation is None:
            return anomalies * obs._errors.row_scale(factor), d
        return on_rows(scale, anomalies * factor), d

    def with_anomalies(self, anomalies: Tensor) -> "ObservedEnsemble":
        """The same mean with other anomalies."""
        copy = self._copy(anomalies=anomalies)
        for name in ("members", "predicted", "whitened"):
            vars(copy).pop(name, None)
        return copy

    def _updating(self, members: Tensor, obs: Observation, predicted: Tensor) -> "ObservedEnsemble":
        """For a smoother: `members` to update with observations that were `predicted` from other times."""
        mean = members.mean(-2, keepdim=True)
        copy = self._copy(obs=obs, predicted=predicted, members=members, mean=mean, anomalies=members - mean)
        vars(copy).pop("whitened", None)
        return copy

    def _copy(self, **changes: Any) -> "ObservedEnsemble":
        copy = object.__new__(ObservedEnsemble)
        copy.__dict__ = self.__dict__ | changes
        return copy
