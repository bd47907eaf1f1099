"""The observations of one time, with everything that a method needs to weigh them."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchda.covariance.base import (
    Covariance,
    compute_variances,
    fill_missing_errors,
    form_matrix,
    is_independent,
)
from torchda.covariance.explicit import Dense, build_unchecked
from torchda.errors import InputError
from torchda.numerics import linalg
from torchda.numerics.angles import compute_circular_mean
from torchda.numerics.linalg import map_rows
from torchda.numerics.random import Generators, draw, draw_quick_normal, draw_where
from torchda.observations.likelihoods import (
    Likelihood,
    compute_residual,
    read_per_observation,
    rule_out_undefined,
    unwrap_observed,
)
from torchda.observations.torch_likelihood import (
    TorchLikelihood,
    compute_joint_log_density,
    find_peak,
    refuse_impossible_values,
)
from torchda.runtime import dispatch
from torchda.runtime.cache import compute_cached, hide_from_compiler, lasting_property, lazy_property
from torchda.runtime.devices import is_on_host, read_values

SINGULAR = (
    "obs_noise is singular, and {} cannot take exact observations: "
    "give each some error of its own (NaN if it is never observed), or use a Kalman filter such as EKF"
)


class ErrorModel:
    """An observation error covariance as standard deviations `(..., p)` and, if any, correlations.

    Attributes:
        singular: The covariance, if it is singular. Nothing can then be whitened, so only a method that takes
            exact observations is given such a model.
    """

    def __init__(self, std: Tensor, correlation: Tensor | None, singular: Covariance | None = None) -> None:
        self.std, self.correlation, self.singular = std, correlation, singular

    def row_scale(self, factor: float) -> Tensor:
        """`factor / std` for rows `(..., N, p)`."""
        return compute_cached(self, factor, lambda: factor / self.std.unsqueeze(-2), depends_on=())

    @classmethod
    def given(cls, noise: Covariance, y: Tensor) -> "ErrorModel":
        """The errors that `noise` gives values like `y` `(..., p)`, without the checks of `of`."""
        if is_independent(noise):
            return cls(linalg.safe_sqrt(compute_variances(noise, y)), None)
        return cls(*linalg.split_covariance(form_matrix(noise, y)))

    @classmethod
    @hide_from_compiler
    def of(cls, noise: Covariance, y: Tensor, exact: bool = False) -> "ErrorModel":
        """The errors of `y`. They may be missing or zero where it is NaN, and with `exact` singular anywhere."""

        def compute() -> tuple[ErrorModel, Tensor | None]:
            if noise.size not in (None, y.shape[-1]):
                raise InputError(f"obs_noise has size {noise.size} and y {y.shape[-1]}: make them agree")
            known, missing = fill_missing_errors(noise, y)
            errors = cls.given(known, y)
            errors.singular = None if errors.regular else known
            return errors, missing

        errors, missing = compute_cached(noise, ("errors", y.shape[-1], y.dtype, y.device), compute)
        known = errors.singular
        if known is None and missing is None:
            return errors
        mask = ~y.isnan()
        if missing is not None and (missing & mask).any():
            raise InputError(
                f"obs_noise is nan for observation {int((missing & mask).nonzero()[0, -1])}, which has a value: "
                "give its error, or make the value NaN too"
            )
        if known is None:
            return errors
        if not mask.all():
            errors = ErrorModel(errors.std, errors.correlation).without(mask)
            if errors.regular:
                return errors
            both = mask.unsqueeze(-1) & mask.unsqueeze(-2)
            errors.singular = build_unchecked(
                Dense, form_matrix(known, y).where(both, linalg.eye(y.shape[-1], y))
            )
        if not exact:
            raise InputError(SINGULAR.format("this method"))
        return errors

    @property
    def regular(self) -> bool:
        """Whether every observation has some error of its own."""
        if (self.std == 0).any():
            return False
        rounding = 4 * self.std.shape[-1] ** 0.5 * torch.finfo(self.std.dtype).eps
        return self.correlation is None or bool(linalg.is_definite(self.correlation, rounding).all())

    @lasting_property
    def whitening(self) -> Tensor:
        """The inverse Cholesky factor `(..., p, p)` of the correlation."""
        assert self.correlation is not None
        return linalg.solve_lower(linalg.cholesky(self.correlation), linalg.eye(self.std.shape[-1], self.std))

    @lasting_property
    def log_root(self) -> Tensor:
        """Half the log-determinant of the covariance, `(...)`."""
        total = self.std.log().sum(-1)
        return total if self.correlation is None else total - linalg.log_diagonal(self.whitening)

    @lasting_property
    def log_constant(self) -> Tensor:
        """The logarithm `(...)` of the Gaussian density's normalising constant."""
        return -self.log_root - self.std.shape[-1] * math.log(2 * math.pi) / 2

    def without(self, mask: Tensor) -> "ErrorModel":
        """A copy with unit, independent errors where `mask` is false, which then have no effect on the rest."""
        correlation = self.correlation
        if correlation is not None:
            both = mask.unsqueeze(-1) & mask.unsqueeze(-2)
            correlation = torch.where(both, correlation, linalg.eye(mask.shape[-1], correlation))
        return ErrorModel(self.std.where(mask, 1), correlation, self.singular)


class Observation:
    """The observations of one time, as `System.observation` makes them.

    Whatever is computed through `whiten` ignores the gaps, exactly as if their rows were left out.
    Vectors are `(..., p)`. Any axis besides the experiments', such as members, goes first.

    Attributes:
        y: The values `(..., p)`, with zeros at the gaps.
        mask: Where there is a value; None if there is no gap.
        errors: Their `std` `(..., p)`, and `correlation` `(..., p, p)` or None. Gaps have unit, independent ones.
        likelihood: None if the errors are normal. A method that does not set `any_likelihood` meets no others: it
            gets their Gaussian approximation.
    """

    likelihood: Likelihood | None = None

    def __init__(
        self,
        y: Tensor,
        mask: Tensor | None,
        errors: ErrorModel,
        operator: Callable[[Tensor], Tensor],
        locate: Callable[[], Tensor],
        source: object = None,
    ) -> None:
        self.y, self.mask = y if mask is None else y.where(mask, 0), mask
        self.errors = errors if mask is None else errors.without(mask)
        self.operator, self.locate, self.source = operator, locate, source
        self.given: Tensor | None = None  # The values as the user gave them, if `y` differs.
        # What to add to a Gaussian approximation's log-likelihood to get that of the given values.
        self.log_offset: Tensor | None = None
        # For `locate_peak`, which a minimiser may be the first to ask for, with gradients switched off.
        self.records_gradient = torch.is_grad_enabled()
        self.empty = False  # True if it is known that there is no value at all.
        self.angles: Likelihood | None = None  # It holds the periods, if some of the values are angles.
        # From a state to the lowest and highest values that can be predicted, if the system's bounds tell them.
        self.find_range: Callable[[Tensor], tuple[Tensor, Tensor]] | None = None

    def predict(self, x: Tensor) -> Tensor:
        """:math:`H(x)`, `(..., n) -> (..., p)`."""
        predicted = self.operator(x)
        if predicted.shape[-1] != self.y.shape[-1]:
            raise InputError(
                f"y has {self.y.shape[-1]} values per time and observe gives {predicted.shape[-1]}: "
                "make them agree, with NaN for what is not observed"
            )
        # An operator may be undefined where nothing is observed, which must reach no mean and no product.
        return predicted if self.mask is None else predicted.where(self.mask | predicted.isfinite(), 0)

    def whiten(self, v: Tensor) -> Tensor:
        """:math:`R^{-1/2} v`, with zeros at the gaps."""
        v = self.standardise(v)
        return v if self.errors.correlation is None else linalg.apply(self.errors.whitening, v)

    def departure(self, x: Tensor) -> Tensor:
        """:math:`R^{-1/2} (y - H(x))`, or for another likelihood what has its cost as half its square."""
        if self.likelihood is None:
            return self.whiten(compute_innovation(self, x))
        predicted = _prepare_for_density(self, self.predict(x))
        y, std = get_density_values(self), locate_peak(self)[1]
        return zero_gaps(self, compute_residual(self.likelihood, y, predicted, std, self._mode))

    @lazy_property
    def _mode(self) -> Tensor:
        assert self.likelihood is not None
        if isinstance(self.likelihood, TorchLikelihood):
            return locate_peak(self)[0]
        return self.likelihood.mode(self.y, self.errors.std)

    def log_densities(self, predicted: Tensor) -> Tensor:
        """Each value's log density given `predicted` `(..., p)`; zero at gaps. Correlated errors are whitened first."""
        predicted = _prepare_for_density(self, predicted)
        if self.likelihood is not None:
            logs = self.likelihood.log_density(get_density_values(self), predicted, self.errors.std)
            return zero_gaps(self, rule_out_undefined(logs, predicted))
        scale = self.errors.std.log() + math.log(2 * math.pi) / 2
        if self.errors.correlation is not None:
            scale = scale - self.errors.whitening.diagonal(dim1=-2, dim2=-1).log()
        return zero_gaps(self, -self.whiten(self.y - predicted).square() / 2 - scale)

    def log_likelihood(self, x: Tensor) -> Tensor:
        r""":math:`\log p(y | x)`, `(..., n) -> (...)`."""
        if isinstance(self.likelihood, TorchLikelihood) and self.angles is None:
            return compute_joint_log_density(self.likelihood, get_density_values(self), self.operator(x))
        if self.likelihood is not None:
            return self.log_densities(self.predict(x)).sum(-1)
        return compute_log_constant(self) - self.departure(x).square().sum(-1) / 2

    @lazy_property
    def locations(self) -> Tensor:
        """`(p,)` or `(p, d)`, in float64 on the CPU; NaN for a non-local observation."""
        locations = self.locate()
        if len(locations) != self.y.shape[-1]:
            raise InputError(
                f"there are {len(locations)} locations for {self.y.shape[-1]} observations: give one each"
            )
        return locations

    def standardise(self, v: Tensor) -> Tensor:
        """`v` over the errors' std, with zeros at the gaps. Unlike `whiten` it leaves each value in its place."""
        return (v if self.mask is None else v.where(self.mask, 0)) / self.errors.std

    def perturbations(self, members: Tensor, generator: Generators) -> Tensor:
        """Whitened, centred errors `(..., N, p)` for `members` `(..., N, any)`."""
        *batch, size, _ = members.shape
        if self.mask is None:
            noise = draw(generator, members, batch, size, self.y.shape[-1], sampler=draw_quick_normal)
        else:
            noise = draw_where(generator, members, self.mask.expand(*batch, -1), size)
        return noise - noise.mean(-2, keepdim=True)


def compute_innovation(obs: Observation, x: Tensor) -> Tensor:
    """:math:`y - H(x)`, the short way round for angles."""
    predicted = obs.predict(x)
    return obs.y - (predicted if obs.angles is None else unwrap_observed(obs.angles, predicted, obs.y))


def get_density_values(obs: Observation) -> Tensor:
    """`obs.y` as its likelihood takes it. Zero may lie outside a distribution's support, so that gets NaN at gaps."""
    if obs.mask is None or not isinstance(obs.likelihood, TorchLikelihood):
        return obs.y
    return obs.y.where(obs.mask, math.nan)


def locate_peak(obs: Observation) -> tuple[Tensor, Tensor]:
    """About where each observation's likelihood peaks, and how widely, in the units of H(x), `(..., p)`."""
    if not isinstance(obs.likelihood, TorchLikelihood):
        return obs.y, obs.errors.std
    if "peak" not in vars(obs):
        with torch.set_grad_enabled(obs.records_gradient):
            vars(obs)["peak"] = find_peak(obs.likelihood, get_density_values(obs))
    return vars(obs)["peak"]


def require_possible(obs: Observation, x: Tensor) -> None:
    """Raise if a `TorchLikelihood` can give some value under no state at all. `x` are any states `(..., n)`."""
    if isinstance(obs.likelihood, TorchLikelihood):
        refuse_impossible_values(obs.likelihood, get_density_values(obs), obs.operator(x))


def _prepare_for_density(obs: Observation, predicted: Tensor) -> Tensor:
    """The `predicted` angles near the observed ones, and with no gradient at the gaps, where a density may be NaN."""
    predicted = predicted if obs.angles is None else unwrap_observed(obs.angles, predicted, obs.y)
    if obs.mask is None or obs.likelihood is None:
        return predicted
    return predicted.where(obs.mask, predicted.detach())


def replace_in_observation(
    obs: Observation,
    *,
    errors: ErrorModel | None = None,
    operator: Callable[[Tensor], Tensor] | None = None,
    y: Tensor | None = None,
) -> Observation:
    """A copy of `obs` with other `errors`, another `operator`, or other values `y` to stand for those given."""
    source, values = obs.source if operator is None else None, obs.y if y is None else y
    new = Observation(values, obs.mask, errors or obs.errors, operator or obs.operator, obs.locate, source)
    new.likelihood, new.log_offset = obs.likelihood, obs.log_offset
    new.given = obs.given if y is None else restore_gaps(obs)
    if operator is None:
        new.find_range, new.angles = obs.find_range, obs.angles if y is None else None
    return new


def unwrap_around(
    obs: Observation, likelihood: Likelihood, reference: Tensor, continuous: Tensor | None = None
) -> Observation:
    """A copy of `obs` whose observed and predicted angles lie within half a period of the `reference` `(..., p)`.

    With `continuous`, only the mean of an ensemble's predictions does, as a jump between its members would spoil their
    regression. That mask `(..., p)` tells which predictions follow the members with no jump. The others are first
    unwrapped as the members were, about their circular mean.
    """

    def predict(x: Tensor) -> Tensor:
        predicted = obs.predict(x)
        if continuous is None or predicted.ndim == reference.ndim:
            return unwrap_observed(likelihood, predicted, reference)
        centre = compute_circular_mean(predicted, read_per_observation(likelihood, "period", predicted), 0)
        predicted = predicted.where(continuous, unwrap_observed(likelihood, predicted, centre))
        mean = predicted.detach().nanmean(0)
        return predicted + (unwrap_observed(likelihood, mean, reference) - mean).nan_to_num(0, 0, 0)

    unwrapped = replace_in_observation(obs, y=unwrap_observed(likelihood, obs.y, reference), operator=predict)
    unwrapped.find_range, unwrapped.angles = obs.find_range, likelihood
    return unwrapped


def restore_gaps(obs: Observation) -> Tensor:
    """The values as they were given, with NaN where there is none."""
    if obs.given is not None:
        return obs.given
    return obs.y if obs.mask is None else obs.y.where(obs.mask, math.nan)


def is_empty(obs: Observation) -> bool:
    """Whether there is no value at all, as far as that can be told without waiting for an accelerator."""
    return obs.empty or (obs.mask is not None and is_on_host(obs.mask) and not read_values(obs.mask).any())


def drop_gaps(obs: Observation) -> Observation:
    """`obs` without the columns that are gaps in every experiment, if they are many and the errors are independent."""
    mask, count = obs.mask, obs.y.shape[-1]
    if mask is None or dispatch.choose_gaps(mask, obs.errors.correlation is None) == "reference":
        return obs
    seen = read_values(mask).reshape(-1, count)
    columns = np.flatnonzero(seen.any(0))
    if not len(columns):
        return obs
    kept = torch.from_numpy(columns).to(mask.device)
    few = Observation(
        obs.y.index_select(-1, kept),
        None if seen[:, columns].all() else mask.index_select(-1, kept),
        ErrorModel(obs.errors.std.index_select(-1, kept), None),
        lambda x: obs.predict(x).index_select(-1, kept),
        lambda: obs.locations.index_select(0, kept.cpu()),
    )
    few.log_offset = obs.log_offset
    return few


def mark_present(obs: Observation) -> Tensor:
    """One where there is a value and zero at the gaps, `(..., p)`."""
    return torch.ones_like(obs.y) if obs.mask is None else obs.mask.to(obs.y.dtype)


def compute_log_constant(obs: Observation) -> Tensor:
    """The part `(...)` of the present values' Gaussian log-likelihood that does not depend on the state."""
    if obs.mask is None:
        constant = obs.errors.log_constant
    else:
        constant = -obs.errors.log_root - mark_present(obs).sum(-1) * (math.log(2 * math.pi) / 2)
    return constant if obs.log_offset is None else constant + obs.log_offset


def apply_precision(obs: Observation, v: Tensor) -> Tensor:
    """R⁻¹ v for `v` `(..., p)`, with zeros at the gaps."""
    v = obs.whiten(v)
    return obs.standardise(v if obs.errors.correlation is None else linalg.apply(obs.errors.whitening.mT, v))


def zero_gaps(obs: Observation, v: Tensor) -> Tensor:
    return v if obs.mask is None else v.where(obs.mask, 0)


def apply_correlation_root(obs: Observation, v: Tensor) -> Tensor:
    """`v` `(..., p)` times the Cholesky factor of the errors' correlation: from whitened units to standardised."""
    correlation = obs.errors.correlation
    return v if correlation is None else linalg.apply(linalg.cholesky(correlation), v)


def whiten_rows(obs: Observation, rows: Tensor) -> Tensor:
    """R^(-1/2) applied to each of the `rows` `(..., k, p)`."""
    return map_rows(obs.whiten, rows)


def where_observed(obs: Observation, new: Tensor, old: Tensor | float, axes: int) -> Tensor:
    """`new` for the experiments that have any observation, and `old` for the others. `axes` follow the batch."""
    if obs.mask is None:
        return new
    return torch.where(obs.mask.any(-1)[(..., *(None,) * axes)], new, old)


def join_observations(parts: Sequence[Observation]) -> Observation:
    """The observations of several times as one. It observes their states laid end to end."""
    if len(parts) == 1:
        return parts[0]

    join = linalg.concatenate

    def operator(states: Tensor) -> Tensor:
        return join([part.predict(x) for part, x in zip(parts, states.chunk(len(parts), -1), strict=True)])

    y = join([part.y for part in parts])
    mask = (
        None if all(part.mask is None for part in parts) else join([mark_present(part) for part in parts]) > 0
    )
    correlation = None
    if any(part.errors.correlation is not None for part in parts):
        rows, first = [], 0
        for part in parts:
            size, block = part.y.shape[-1], part.errors.correlation
            block = linalg.eye(size, y) if block is None else block
            rows.append(torch.nn.functional.pad(block, (first, y.shape[-1] - first - size)).mT)
            first += size
        correlation = join(rows)
    errors = ErrorModel(join([part.errors.std for part in parts]), correlation)
    whole = Observation(y, mask, errors, operator, lambda: torch.cat([part.locations for part in parts]))
    if offsets := [part.log_offset for part in parts if part.log_offset is not None]:
        whole.log_offset = sum(offsets[1:], offsets[0])
    return whole
