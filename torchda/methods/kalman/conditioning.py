"""The Kalman analysis on a factor of the covariance: for any scales, any rank, and exact observations."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.covariance.root import Root
from torchda.errors import InputError
from torchda.numerics import linalg
from torchda.numerics.autodiff.derivatives import refuse_second_derivative
from torchda.numerics.ensemble.transform import refuse_curvature_if_ill_conditioned
from torchda.numerics.linalg import map_rows
from torchda.observations.observation import Observation, mark_present, zero_gaps


class Update(NamedTuple):
    """An analysis: the `increment` `(..., n)`, the covariance left, and the innovation's log-density `(...)`."""

    increment: Tensor
    root: Root
    log_density: Tensor


def condition_on_whitened(prior: Root, S: Tensor, d: Tensor, Ht: Tensor | None = None) -> Update:
    """Condition on observations with unit errors, by least squares. The density lacks its constant in 2π.

    Args:
        prior: Its rows are `(..., k, n)`.
        S: Their images `(..., k, p)`.
        d: The innovation `(..., p)`.
        Ht: The transposed Jacobian, if the prior has slack.
    """
    size, count = S.shape[-2:]
    identity = linalg.eye(size, S).expand(*S.shape[:-2], -1, -1)
    basis, triangle = linalg.sorted_qr(
        torch.cat([refuse_curvature_if_ill_conditioned(S).mT, identity], dim=-2)
    )
    rows, top, d = linalg.solve_lower(triangle.mT, prior.rows), basis[..., :count, :], d.unsqueeze(-2)
    weights = d @ top
    residual = torch.nn.functional.pad(d, (0, size)) - weights @ basis.mT
    density = -residual.square().sum((-2, -1)) / 2 - linalg.log_diagonal(triangle)
    update = Update((weights @ rows).squeeze(-2), Root(rows), density)
    if prior.slack is None:
        return update
    precision = linalg.eye(count, S) - top @ top.mT
    return _add_slack(update, top @ rows, precision, d, Ht, prior.slack, None)


class Regression:
    """The best linear estimate of `x` from `z = x @ Ht + noise`, where the covariance of `z` may be singular.

    An entry of `z` that those before it predict to within its `tolerance` `(..., p)` is left out.

    Attributes:
        gain: `(..., p, n)`.
        residual: The covariance that is left, with as many rows as the prior's.
        kept: The entries that count `(..., p)`.
    """

    def __init__(self, prior: Root, S: Tensor, noise: Root | None, tolerance: Tensor) -> None:
        self.joint = Root(S).plus(noise).rows
        size, count = S.shape[-2], self.joint.shape[-2]
        self.kept = _find_independent(self.joint.detach(), tolerance)
        kept = self.kept.unsqueeze(-2)
        fillers = torch.diag_embed((~self.kept).to(S.dtype))
        basis, triangle = linalg.sorted_qr(torch.cat([self.joint.where(kept, 0), fillers], dim=-2))
        self.basis = basis[..., :count, :].where(kept, 0)
        self.whitening = linalg.solve_lower(triangle.mT, linalg.eye(S.shape[-1], S)).where(kept, 0)
        self.log_root = linalg.log_diagonal(triangle)

        top = self.basis[..., :size, :]
        explained = top.mT @ prior.rows
        self.gain = self.whitening.mT @ explained
        rows = torch.nn.functional.pad(prior.rows, (0, 0, 0, count - size)) - self.basis @ explained
        if count > size:
            span = linalg.eye(count, S)[:, :size] - (self.basis @ top.mT).detach()
            rows = refuse_second_derivative(
                torch.linalg.qr(span)[0].mT @ rows, "a smoother with model noise, or exact observations"
            )
        # What is left of a variable that is now known is rounding, which must not pass for variance later.
        known = _measure_columns(rows) < 16 * torch.finfo(S.dtype).eps * _measure_columns(prior.rows)
        self.residual = Root(rows - rows.detach() * known.unsqueeze(-2))
        self._slacks = prior.slack, None if noise is None else noise.slack

    def given(self, d: Tensor, Ht: Tensor | None) -> Update:
        """The analysis for an innovation `d` `(..., p)`. `Ht` is needed if the prior has slack."""
        d = d.unsqueeze(-2)
        density = -(d @ self.whitening.mT).square().sum((-2, -1)) / 2 - self.log_root
        update = Update((d @ self.gain).squeeze(-2), self.residual, density)
        if all(slack is None for slack in self._slacks):
            return update
        return _add_slack(update, self.gain, self.whitening.mT @ self.whitening, d, Ht, *self._slacks)

    def sensitivity(self, Ht: Tensor) -> Tensor:
        """The gain, with the derivative that slack gives it."""
        (prior, noise), gain = self._slacks, self.gain
        if prior is not None:
            kept = linalg.eye(prior.shape[-1], prior) - Ht @ self.gain
            gain = gain + self.whitening.mT @ self.whitening @ Ht.mT @ prior @ kept
        return gain if noise is None else gain - self.whitening.mT @ self.whitening @ noise @ self.gain

    def unexplained(self, d: Tensor) -> Tensor:
        """How far the entries that were left out are from what the others say of them."""
        fitted = d.unsqueeze(-2) @ self.whitening.mT @ self.basis.mT @ self.joint
        return (d - fitted.squeeze(-2)).abs().masked_fill(self.kept, 0)


def condition_on_exact(
    prior: Root,
    S: Tensor,
    predicted: Tensor,
    obs: Observation,
    mean: Tensor,
    images: Callable[[Tensor], Tensor],
) -> Update:
    """Condition on observations whose errors are singular. The density is that of those that tell anything new.

    Args:
        prior: Its rows are `(..., k, n)`.
        S: Their images `(..., k, p)`, in the observations' own units.
        predicted: The forecast of the observations.
        obs: The observations.
        mean: The forecast.
        images: The image of any other rows.
    """
    assert obs.errors.singular is not None
    eps, d = torch.finfo(S.dtype).eps, zero_gaps(obs, obs.y - predicted)
    noise = Root.of(obs.errors.singular, d)
    with torch.no_grad():
        # The size that images would have without cancellation, which is the scale of their rounding.
        scrambled = _make_probes(3, mean)
        probes = scrambled * _measure_columns(prior.rows).unsqueeze(-2)
        spread = _measure_columns(images(probes)) + _measure_columns(S)
        size = _measure_columns(images(scrambled * mean.unsqueeze(-2) * eps**0.5)) / eps**0.5 + obs.y.abs()
        tolerance = eps**0.75 * (spread + obs.errors.std) + 8 * eps * size
        if obs.errors.correlation is None:
            tolerance = tolerance.where(obs.errors.std == 0, 0)
    regression = Regression(prior, map_rows(partial(zero_gaps, obs), S), noise, zero_gaps(obs, tolerance))
    with torch.no_grad():
        wrong = regression.unexplained(d) > eps ** (1 / 3) * (size + spread + obs.errors.std)
    if wrong.any():
        raise InputError(
            f"observation {int(wrong.nonzero()[0, -1])} has no error of its own and contradicts what is already "
            "certain: give it an error in obs_noise, or add model_noise"
        )
    Ht = None
    if prior.slack is not None:
        Ht = map_rows(partial(zero_gaps, obs), images(linalg.eye(mean.shape[-1], mean)))
    update = regression.given(d, Ht)
    count = (mark_present(obs) * regression.kept).sum(-1)
    return update._replace(log_density=update.log_density - count * (math.log(2 * math.pi) / 2))


def estimate_rounding(rows: Tensor, matrix: Tensor) -> Tensor:
    """The length `(..., p)` below which a column of `rows @ matrix` may be rounding alone."""
    return torch.finfo(rows.dtype).eps ** 0.75 * _measure_columns(rows.abs() @ matrix.abs())


def _measure_columns(rows: Tensor) -> Tensor:
    """The norm `(..., n)` of each column of `rows` `(..., k, n)`, without a gradient."""
    return torch.linalg.vector_norm(rows.detach(), dim=-2)


def _make_probes(count: int, x: Tensor) -> Tensor:
    """Fixed, irregular rows `(count, n)` between -1 and 1, which use no random generator."""
    steps = torch.arange(1, count * x.shape[-1] + 1, dtype=x.dtype, device=x.device)
    return steps.square().sin().reshape(count, -1)


def _find_independent(columns: Tensor, tolerance: Tensor) -> Tensor:
    """Which `columns` `(..., k, p)` lie further than their `tolerance` from the span of those before them."""
    if columns.shape[-2] >= columns.shape[-1]:
        kept = ~(torch.linalg.qr(columns, mode="r")[1].diagonal(dim1=-2, dim2=-1).abs() <= tolerance)
        if kept.all():
            return kept
    independent = []
    for limit in tolerance.unbind(-1):
        first, columns = columns[..., :1], columns[..., 1:]
        length = _measure_columns(first)
        independent.append(~(length <= limit.unsqueeze(-1)))
        direction = first * length.reciprocal().where(independent[-1], 0).unsqueeze(-2)
        columns = columns - direction @ (direction.mT @ columns)
    return torch.cat(independent, dim=-1)


def _add_slack(
    update: Update,
    gain: Tensor,
    precision: Tensor,
    d: Tensor,
    Ht: Tensor | None,
    prior: Tensor | None,
    noise: Tensor | None,
) -> Update:
    """Add to an `update` the first-order effect of the slack (see `Root`) of the `prior` and of the `noise`."""
    weighted = d @ precision
    increment, slack, total = (d.new_zeros(()),) * 3
    if prior is not None:
        assert Ht is not None
        kept = linalg.eye(prior.shape[-1], prior) - Ht @ gain
        increment, slack, total = weighted @ Ht.mT @ prior @ kept, kept.mT @ prior @ kept, Ht.mT @ prior @ Ht
    if noise is not None:
        increment = increment - weighted @ noise @ gain
        slack = slack + gain.mT @ noise @ gain
        total = total + noise
    density = ((weighted.mT * weighted - precision) * total).sum((-2, -1)) / 2
    return Update(
        update.increment + increment.squeeze(-2), Root(update.root.rows, slack), update.log_density + density
    )
