"""What maps show of one experiment, apart from how they are drawn."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchda.errors import InputError
from torchda.estimates import Estimates
from torchda.localization.grid import Grid
from torchda.observations.operators import (
    Identity,
    Located,
    OperatorWrapper,
    find_observed_entries,
    locate,
)
from torchda.system import System, resolve_observing


def collect_frames(
    grid: Grid,
    estimates: Estimates,
    cycles: Sequence[int],
    truth: Tensor | None,
    y: Tensor | None,
    system: System | None,
) -> dict[str, Tensor]:
    """`cycle` `(T,)`, and `(T, n)` each of `analysis`, `truth`, `spread` and `observed` that is known."""
    size = grid.size - grid.unlocated
    fields = {"analysis": estimates.mean, "truth": truth, "spread": estimates.std}
    frames = {name: x[:, :size].detach().cpu().clone() for name, x in fields.items() if x is not None}
    if y is not None:
        operators = (
            Identity() if system is None else resolve_observing(system, cycle).observe for cycle in cycles
        )
        frames["observed"] = torch.stack(
            [
                _mark_observed(grid, operator, ~row.isnan().cpu())
                for operator, row in zip(operators, y, strict=True)
            ]
        )
    return frames | {"cycle": torch.tensor(list(cycles), device="cpu")}


def _mark_observed(grid: Grid, operator: Any, present: Tensor) -> Tensor:
    """Which entries of the state are nearest to an observation that has a value."""
    marks = torch.zeros(grid.size - grid.unlocated, dtype=torch.bool, device="cpu")
    entries = _locate_entries(grid, operator)
    if entries is not None:
        if len(entries) != len(present):
            raise InputError(
                f"y has {len(present)} values per time, not {len(entries)}: give the system that observed them"
            )
        entries = entries[present].flatten()
        marks[entries[(entries >= 0) & (entries < len(marks))]] = True
    return marks if grid.wet is None else marks & grid.wet[: len(marks)]


def _locate_entries(grid: Grid, operator: Any) -> Tensor | None:
    """The state's entries `(p, k)` at each observation, negative for a non-local one; None without locations."""
    size, sites = grid.size - grid.unlocated, len(grid.sites)
    if isinstance(operator, OperatorWrapper):
        if not isinstance(operator, Located):
            return _locate_entries(grid, operator.operator)
    elif (entries := find_observed_entries(operator, size)) is not None:
        return entries[:, None]
    try:
        places = torch.as_tensor(locate(operator, grid)).detach().cpu().reshape(-1, len(grid.shape))
    except InputError:
        return None
    site = torch.zeros(len(places), dtype=torch.long, device="cpu")
    for along, length, step, wraps in zip(places.T, grid.shape, grid.spacing, grid.periodic, strict=True):
        index = (along.nan_to_num(0) / step).round().long()
        site = site * length + (index % length if wraps else index.clamp(0, length - 1))
    # Such an operator does not say which variable it reads, so all are marked.
    entries = site[:, None] + torch.arange(0, size, sites, device="cpu")
    return entries.masked_fill(places.isnan().any(-1, keepdim=True), -1)
