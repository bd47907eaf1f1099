"""The square-root update for one scalar observation after another."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchda.numerics.kernels import calls
from torchda.numerics.linalg import multiply
from torchda.runtime.cache import lazy_property
from torchda.runtime.devices import as_list


class _Spans(NamedTuple):
    starts: Tensor
    stops: Tensor
    rows: Tensor
    weights: Tensor  # (..., len(rows))


class SerialSupport(_Spans):
    """The rows that each observation updates, and by how much: `rows[starts[j]:stops[j]]` for the j-th."""

    @lazy_property
    def pieces(self) -> tuple[list[int], list[int]]:
        """The lengths of the spans as they are stored, and which is each observation's. They are read once."""
        order = self.stops.argsort(stable=True)
        return as_list((self.stops - self.starts)[order]), as_list(order.argsort())

    @classmethod
    def of(cls, taper: Any) -> "SerialSupport":
        """Convert sparse `Weights` with one observation in each tile, and the variables and observations as sources."""
        groups, slots = taper.groups, taper.slots
        length = torch.cat([near.new_full((len(near),), near.shape[-1]) for _, near, _ in groups])
        stops = length.cumsum(0)
        rows = torch.cat([near.flatten() for _, near, _ in groups])
        weights = torch.cat([tile.flatten(-3) for _, _, tile in groups], dim=-1)
        return cls((stops - length)[slots], stops[slots], rows, weights)


def update_serially(rows: Tensor, size: int, support: SerialSupport | None) -> Tensor:
    """Take in every observation.

    Args:
        rows: `(..., size + p, N + 1)`, which may be overwritten. A row holds N anomalies and a mean. The
            first `size` are variables. The rest are observations in units of their error, less their value.
        size: The number of variables.
        support: The localization, if any.
    """
    if (from_kernel := calls.serial(rows, size, support)) is not None:
        return from_kernel
    scale = 1 / (rows.shape[-1] - 2)
    only_anomalies = torch.nn.functional.pad(rows.new_ones(rows.shape[-1] - 1), (0, 1))
    if support is not None:
        lengths, span_index = support.pieces
        near, tapers = support.rows.split(lengths), support.weights.unsqueeze(-1).split(lengths, -2)
    # The mean is masked and not sliced off, since the backward pass fills a tensor with zeros for each slice.
    for j in range(rows.shape[-2] - size):
        observed = rows.narrow(-2, size + j, 1)
        anomalies = observed * only_anomalies
        total = multiply(anomalies, column := anomalies.mT) * scale + 1
        change = torch.addcdiv(observed, anomalies, total.sqrt() + 1, value=-1) / total
        if support is None:
            rows = torch.addcmul(rows, multiply(rows, column), change, value=-scale)
        else:
            gain = multiply(rows.index_select(-2, near[span_index[j]]), column) * tapers[span_index[j]]
            rows.index_add_(-2, near[span_index[j]], gain * change, alpha=-scale)
    return rows
