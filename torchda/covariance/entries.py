"""Chosen entries of a covariance that is too large to form."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.covariance.base import Covariance, Scaled, Sum, compute_variances, is_independent
from torchda.numerics.optimization.preconditioners import Blocks
from torchda.settings import read_like

_VALUES_PER_CHUNK = 2**19


class Entries(NamedTuple):
    """The `blocks` of a covariance. Unless they are `tabulated`, each column takes a product with it."""

    blocks: Blocks
    tabulated: bool


def access_entries(covariance: Covariance, x: Tensor) -> Entries:
    """A reader of chosen blocks of the covariance. `x` only gives the size, the dtype and the device."""
    x = x.new_empty(x.shape[-1])
    if isinstance(covariance, Scaled):
        inner, factor = access_entries(covariance.covariance, x), read_like(covariance.factor, x, 3)
        return Entries(lambda a, b: factor * inner.blocks(a, b), inner.tabulated)
    if isinstance(covariance, Sum):
        terms = [access_entries(term, x) for term in covariance.terms if isinstance(term, Covariance)]
        return Entries(
            lambda a, b: sum((term.blocks(a, b) for term in terms), x.new_zeros(())),
            all(term.tabulated for term in terms),
        )
    if is_independent(covariance):
        variances = compute_variances(covariance, x)
        return Entries(lambda a, b: variances[..., a[..., None]] * (a[..., None] == b[:, None]), True)
    if hasattr(covariance, "_blocks") and (blocks := covariance._blocks(x)):  # type: ignore[operator]  # noqa: SLF001 (a hook)
        return Entries(blocks, True)

    def by_columns(a: Tensor, b: Tensor) -> Tensor:
        distinct, which = b.unique(return_inverse=True)
        batch, step = covariance.batch_shape, max(1, _VALUES_PER_CHUNK // len(x))
        entries = x.new_empty(*batch, *b.shape, a.shape[-1])
        for first in range(0, len(distinct), step):
            part = distinct[first : first + step, None]
            axes = x.new_zeros(len(part), len(x)).scatter_(-1, part, 1).unflatten(0, (-1, *(1,) * len(batch)))
            group, column = ((which >= first) & (which < first + step)).nonzero(as_tuple=True)
            columns = covariance(axes).movedim(0, -2)
            entries[..., group, column, :] = columns[..., which[group, column, None] - first, a[group]]
        return entries.mT

    return Entries(by_columns, False)


def tabulate_by_lag(power: Tensor, inner: Sequence[int], outer: Sequence[int]) -> Blocks:
    """The blocks of independent fields of shape `inner`, each the corner of a circulant matrix on `outer`.

    `power` `(..., fields or 1, *wavenumbers)` holds the eigenvalues at the wavenumbers of a real transform.
    """
    table, sites = torch.fft.irfftn(power, outer), math.prod(inner)
    offset = torch.zeros((), dtype=torch.int64, device=power.device)
    # With every lag from 1 - n to n - 1 in the table, the difference of two offsets is an index.
    for axis, n in enumerate(inner, -len(inner)):
        table = table.index_select(axis, torch.arange(1 - n, n, device=power.device) % outer[axis])
        offset = offset.unsqueeze(-1) * (2 * n - 1) + torch.arange(n, device=power.device)
    table, offset = table.flatten(-len(inner)), offset.flatten()
    fields, lags = table.shape[-2:]
    table = table.flatten(-2)

    def blocks(a: Tensor, b: Tensor) -> Tensor:
        start = offset[a % sites] + lags // 2 + (a // sites % fields) * lags
        index = start[..., None] - offset[b % sites][:, None]
        values = table.index_select(-1, index.flatten()).unflatten(-1, index.shape)
        return values.masked_fill_((a // sites)[..., None] != (b // sites)[:, None], 0)

    return blocks
