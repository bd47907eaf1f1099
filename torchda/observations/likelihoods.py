"""Observation errors that are not normal, and observations that are angles."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.special import log_ndtr, ndtr, ndtri

from torchda.errors import InputError
from torchda.numerics.angles import count_turns
from torchda.runtime.user_code import is_builtin
from torchda.settings import Part, PerCycle, Setting, as_float

Uniform = Callable[[], Tensor]  # Fresh numbers between 0 and 1, in the shape of the values.

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
CORE = 1e-2  # Within this many stds of its minimum, a cost is taken as quadratic.
_NEWTON_STEPS = 30


class Likelihood(Part):
    """The shape of the observation errors, whose size `obs_noise` gives. This class itself is the normal one.

    A subclass gives `log_density`, and `sample` if it is to be simulated. Its errors must be independent. Settings
    are numbers, or have one entry for each observation.

    Args:
        period: For observations that are angles: 360 for degrees, or `(p,)` with NaN for the other observations.
    """

    period: Tensor | None

    def __init__(self, *, period: Setting | None = None) -> None:
        super().__init__()
        self.register_setting("period", period, "non-negative or NaN", dims=1)
        if isinstance(self.period, Tensor) and (self.period == 0).any():
            raise InputError("period=0 is not valid: give a positive one, or NaN for what is no angle")

    def log_density(self, y: Tensor, predicted: Tensor, std: Tensor) -> Tensor:
        """The log density of each value `y`, given its prediction. All broadcast, with the observations last."""
        return -((y - predicted) / std).square() / 2 - std.log() - _LOG_ROOT_TWO_PI

    def sample(self, predicted: Tensor, std: Tensor, uniform: Uniform) -> Tensor:
        """Values with that density. `uniform()` gives fresh numbers between 0 and 1 in their shape."""
        raise InputError(f"{type(self).__name__} cannot be simulated: give it a method sample")

    def mode(self, y: Tensor, std: Tensor) -> Tensor:
        """The prediction under which `y` is most likely."""
        return y


def is_normal(likelihood: Likelihood | None) -> bool:
    """Whether the errors are Gaussian: there is no likelihood, or it keeps the base class's density."""
    return likelihood is None or getattr(likelihood.log_density, "__func__", None) is Likelihood.log_density


def has_unknown_support(likelihood: Likelihood | None) -> bool:
    """Whether the density is a user's, and so may be undefined for some predictions, as that of a count is."""
    if likelihood is None:
        return False
    return hasattr(likelihood, "distribution") or not is_builtin(likelihood, method="log_density")


def read_per_observation(likelihood: Likelihood, name: str, values: Tensor) -> Tensor:
    """The likelihood's setting `name`, checked to broadcast with `values` `(..., p)`."""
    setting = likelihood.read_setting(name, values)
    if setting.ndim and setting.shape[-1] not in (1, values.shape[-1]):
        raise InputError(
            f"the likelihood's {name} has {setting.shape[-1]} entries for {values.shape[-1]} observations: "
            "give one, or one each"
        )
    return setting


def unwrap_observed(likelihood: Likelihood, values: Tensor, reference: Tensor | None = None) -> Tensor:
    """The `values` with angles within half a period of the `reference`, or without one, from 0 up to the period."""
    if likelihood.period is None:
        return values
    return values - count_turns(values, read_per_observation(likelihood, "period", values), reference)


def compute_residual(
    likelihood: Likelihood, y: Tensor, predicted: Tensor, std: Tensor, mode: Tensor
) -> Tensor:
    """`r` such that `r² / 2` is the negative log density, less its least value, as for (y - H(x)) / σ."""
    apart, core = mode - predicted, CORE * std
    far = apart.abs() > core
    outside = apart.where(far, core.where(apart >= 0, -core))
    nearest = predicted.where(far, mode - outside)
    excess = likelihood.log_density(y, mode, std) - likelihood.log_density(y, nearest, std)
    return apart / outside.abs() * (2 * excess).clamp(min=torch.finfo(y.dtype).tiny).sqrt()


class Laplace(Likelihood):
    r"""Errors of density :math:`\exp(-\sqrt{2} |e| / \sigma) / (\sqrt{2} \sigma)`, whose std is :math:`\sigma`."""

    def log_density(self, y: Tensor, predicted: Tensor, std: Tensor) -> Tensor:
        return -math.sqrt(2) * (y - predicted).abs() / std - (math.sqrt(2) * std).log()

    def sample(self, predicted: Tensor, std: Tensor, uniform: Uniform) -> Tensor:
        return predicted + std * (uniform() / uniform()).log() / math.sqrt(2)


class StudentT(Likelihood):
    """Heavy-tailed errors: the std of `obs_noise` times a Student's t variable with `df` degrees of freedom."""

    def __init__(self, df: Setting = 4.0, *, period: Setting | None = None) -> None:
        super().__init__(period=period)
        self.register_setting("df", df, "positive", dims=1)

    def log_density(self, y: Tensor, predicted: Tensor, std: Tensor) -> Tensor:
        df = read_per_observation(self, "df", y)
        constant = ((df + 1) / 2).lgamma() - (df / 2).lgamma() - (math.pi * df).log() / 2 - std.log()
        return constant - (df + 1) / 2 * (((y - predicted) / std).square() / df).log1p()

    def sample(self, predicted: Tensor, std: Tensor, uniform: Uniform) -> Tensor:
        df = read_per_observation(self, "df", predicted)  # Bailey's (1994) polar method.
        return (
            predicted
            + std * (df * (-2 / df * uniform().log()).expm1()).sqrt() * (2 * math.pi * uniform()).cos()
        )


class TruncatedNormal(Likelihood):
    """Normal errors, given that the value lies between `lower` and `upper`, as that of a concentration does.

    An end that is None, NaN or infinite is open. A value beyond a bound counts as on it.
    """

    def __init__(
        self, lower: Setting | None = None, upper: Setting | None = None, *, period: Setting | None = None
    ) -> None:
        super().__init__(period=period)
        for name, end in (("lower", lower), ("upper", upper)):
            self.register_setting(name, mark_open_ends(name, end), "finite or NaN", dims=1)
        if not any(isinstance(end, PerCycle) for end in (lower, upper)) and (self.lower >= self.upper).any():  # type: ignore[operator]
            raise InputError("lower is not below upper: swap them")

    def log_density(self, y: Tensor, predicted: Tensor, std: Tensor) -> Tensor:
        low, high, _ = self._standardise_ends(predicted, std)
        mass = _log_mass(low, high)
        return super().log_density(self._clamp_inside(y, 0 * std), predicted, std) - mass

    def sample(self, predicted: Tensor, std: Tensor, uniform: Uniform) -> Tensor:
        low, high, sign = (end.double() for end in self._standardise_ends(predicted, std))
        draws = ndtri(torch.lerp(ndtr(low), ndtr(high), uniform().double())).clamp(low, high)
        return self._clamp_inside(predicted + std * (sign * draws).to(predicted), 0 * std)

    def mode(self, y: Tensor, std: Tensor) -> Tensor:
        # The density is log-concave in the prediction, with its maximum where the values' mean is y.
        mode = y = self._clamp_inside(y, 0.03 * std)
        for _ in range(_NEWTON_STEPS):
            low, high, sign = self._standardise_ends(mode, std)
            mass = _log_mass(low, high)
            below, above = ((-end.square() / 2 - _LOG_ROOT_TWO_PI - mass).exp() for end in (low, high))
            variance = 1 + low * below - high * above - (below - above).square()
            mode = mode + (y - mode - sign * std * (below - above)) / variance.clamp(min=1e-4)
        return mode

    def _standardise_ends(self, predicted: Tensor, std: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The bounds as standard errors, mirrored into the lower tail, where probabilities are precise."""
        lower, upper = (read_per_observation(self, name, predicted) for name in ("lower", "upper"))
        low, high = ((end.nan_to_num() - predicted) / std for end in (lower, upper))
        # Ten standard errors beyond the other end, or beyond the mean, an end is as good as open.
        low, high = (
            low.where(~lower.isnan(), high.where(~upper.isnan(), 0).clamp(max=0) - 10),
            high.where(~upper.isnan(), low.where(~lower.isnan(), 0).clamp(min=0) + 10),
        )
        mirror = low + high > 0
        return (-high).where(mirror, low), (-low).where(mirror, high), 1 - 2 * mirror.to(low.dtype)

    def _clamp_inside(self, y: Tensor, margin: Tensor) -> Tensor:
        """`y` moved to at least `margin` inside the bounds, or a quarter of their distance if that is less."""
        lower, upper = (read_per_observation(self, name, y) for name in ("lower", "upper"))
        margin = torch.minimum(margin, (upper - lower).nan_to_num(math.inf) / 4)
        return y.clamp(lower.nan_to_num(-math.inf) + margin, upper.nan_to_num(math.inf) - margin)


def _log_mass(low: Tensor, high: Tensor) -> Tensor:
    """The logarithm of the standard normal's probability between two values."""
    below_high = log_ndtr(high)
    return below_high + (-(log_ndtr(low) - below_high).expm1()).log()


def mark_open_ends(name: str, end: Setting | None) -> Setting:
    """A bound with NaN wherever it is None or infinite."""
    if isinstance(end, torch.nn.Module | torch.nn.Parameter):
        return end
    if isinstance(end, list | tuple):
        end = [math.nan if entry is None else entry for entry in end]
    values = as_float(name, math.nan if end is None else end)
    return values.where(values.isfinite(), math.nan)


def rule_out_undefined(logs: Tensor, predicted: Tensor) -> Tensor:
    """Log densities with minus infinity where they are undefined, as for a negative rate.

    Where the `predicted` values `(..., p)` have blown up they stay NaN, as such a state has failed.
    """
    return logs.masked_fill(logs.isnan() & predicted.isfinite().all(-1, keepdim=True), -math.inf)
