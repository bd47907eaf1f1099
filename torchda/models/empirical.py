"""Linear models fitted to a series, for states that have no model of their own."""

import torch
from torch import Tensor

from torchda.errors import InputError
from torchda.localization.geometry import Geometry
from torchda.models.base import Model, require_state
from torchda.numerics import linalg
from torchda.settings import PerCycle, Setting, check_integer, check_values


class PeriodicMean:
    """The mean of `series` `(..., T, n)` at each phase of a `period`, as a function of the cycle.

    Attributes:
        anomalies: The series less that mean.
    """

    def __init__(self, series: Tensor, period: int = 1, start: int = 0) -> None:
        series, period = check_values("series", series).detach(), check_integer("period", period)
        if series.ndim < 2 or series.shape[-2] <= period or series[..., 0].numel() < 2 * period:
            raise InputError(
                f"series has shape {tuple(series.shape)}: give (..., T, n) with at least {2 * period} times, "
                "or a shorter period"
            )
        start = check_integer("start", start, 0)
        phases = (torch.arange(series.shape[-2], device=series.device) + start) % period
        self.means = torch.stack([series[..., phases == k, :].flatten(0, -2).mean(0) for k in range(period)])
        self.anomalies = series - self.means[phases]

    def __call__(self, cycle: int) -> Tensor:
        return self.means[cycle % len(self.means)]

    def following(self, cycle: int) -> Tensor:
        return self(cycle + 1)


class EmpiricalModel(Model):
    """Carries the anomaly from a periodic mean on by a linear map.

    Attributes:
        anomalies: Of the series, `(S, n)`: samples for a climatological B.
    """

    def __init__(self, series: Tensor, geometry: Geometry | None, period: int, start: int) -> None:
        climate = PeriodicMean(series, period, start)
        super().__init__(climate.means.shape[-1], geometry)
        if geometry is not None and geometry.size != self.size:
            raise InputError(f"series has {self.size} variables and the geometry {geometry.size}: match them")
        self._series = climate.anomalies
        for name, mean in (("mean", climate), ("next_mean", climate.following)):
            self.register_setting(name, PerCycle(mean) if period > 1 else climate(0), dims=1)

    @property
    def anomalies(self) -> Tensor:
        return self._series.flatten(0, -2)

    @property
    @torch.no_grad()
    def residuals(self) -> Tensor:
        """The errors of its one-cycle forecasts of the series, `(..., S, n)`: samples for Q."""
        before, after = self._pair_consecutive()
        batch = (1,) * (self._propagate(before[0]).ndim - 1)
        return after - self._propagate(before.reshape(len(before), *batch, -1)).movedim(0, -2)

    def _pair_consecutive(self) -> tuple[Tensor, Tensor]:
        """The anomalies `(S, n)` at each time but the last, and those one cycle later."""
        return self._series[..., :-1, :].flatten(0, -2), self._series[..., 1:, :].flatten(0, -2)

    def _average_by_variable(self, values: Tensor) -> Tensor:
        """The mean of `(S, n)` over the samples and each variable's sites, `(n,)`."""
        count = self.size if self.geometry is None else self.geometry.variables
        return values.mean(0).reshape(count, -1).mean(-1).repeat_interleave(self.size // count)

    def _fit_damping(self, before: Tensor, after: Tensor) -> Tensor:
        """Each variable's least-squares factor from `before` to `after`, clipped to [0, 1], as `(n,)`."""
        covariance, variance = self._average_by_variable(before * after), self._average_by_variable(before**2)
        return (covariance / linalg.replace_zeros(variance)).clamp(0, 1)

    def _propagate(self, anomaly: Tensor) -> Tensor:
        """Advance an anomaly `(..., n)` by one cycle."""
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        require_state(self, x)
        return self.read_setting("next_mean", x) + self._propagate(x - self.read_setting("mean", x))

    def _tangent(self, x: Tensor, rows: Tensor) -> Tensor:
        return self._propagate(rows).expand(len(rows), *x.shape)


class Persistence(EmpiricalModel):
    r"""The anomaly from the mean :math:`c` of a series persists, or decays.

    .. math:: x_{k+1} = c_{k+1} + a \, (x_k - c_k)

    Its `anomalies` and `residuals` are samples from which `estimate_covariance` makes B and Q.

    Args:
        series: Consecutive states to fit it to, `(..., T, n)`.
        geometry: Of the state.
        damping: :math:`a`. None fits one for each variable by least squares.
        period: Cycles after which the mean repeats, such as 24 for the daily cycle of hourly states.
        start: The cycle of the series' first time, which matters only within the period.
    """

    def __init__(
        self,
        series: Tensor,
        geometry: Geometry | None = None,
        *,
        damping: Setting | None = 1.0,
        period: int = 1,
        start: int = 0,
    ) -> None:
        super().__init__(series, geometry, period, start)
        self._axes = int(damping is not None)
        if damping is None:
            self.register_setting("damping", self._fit_damping(*self._pair_consecutive()), dims=1)
        else:
            self.register_setting("damping", damping, "fraction")

    def _propagate(self, anomaly: Tensor) -> Tensor:
        return self.read_setting("damping", anomaly, self._axes) * anomaly


class LinearInverseModel(EmpiricalModel):
    r"""A regression of the leading patterns of a series on those a cycle before (Penland and Sardeshmukh 1995).

    .. math:: z_{k+1} = C_1 C_0^{-1} z_k

    Here :math:`z` holds the amplitudes of the anomaly's leading EOFs, with each variable scaled by its standard
    deviation. What they leave out decays as in a fitted `Persistence`.

    Args:
        series: Consecutive states to fit it to, `(..., T, n)`.
        geometry: Of the state.
        rank: The most EOFs to keep.
        period: As for `Persistence`.
        start: As for `Persistence`.
    """

    def __init__(
        self,
        series: Tensor,
        geometry: Geometry | None = None,
        *,
        rank: int = 20,
        period: int = 1,
        start: int = 0,
    ) -> None:
        super().__init__(series, geometry, period, start)
        before, after = self._pair_consecutive()
        scale = linalg.replace_zeros(self._average_by_variable(before.square()).sqrt())
        left, values, patterns = linalg.svd(before / scale)
        rank = min(
            check_integer("rank", rank),
            int((values > values[0] * torch.finfo(values.dtype).eps ** 0.5).sum()),
        )
        read, write = patterns[:rank] / scale, patterns[:rank] * scale
        propagator = (left[:, :rank] / values[:rank]).mT @ (after @ read.mT)
        self.register_setting("projection", read, dims=2)
        self.register_setting("patterns", write, dims=2)
        self.register_setting("propagator", propagator, dims=2)
        rest = [x - x @ read.mT @ write for x in (before, after)]
        self.register_setting("damping", self._fit_damping(*rest), dims=1)

    def _propagate(self, anomaly: Tensor) -> Tensor:
        read, write, propagator, damping = (
            self.read_setting(name, anomaly) for name in ("projection", "patterns", "propagator", "damping")
        )
        amplitudes = anomaly @ read.mT
        return amplitudes @ propagator @ write + damping * (anomaly - amplitudes @ write)
