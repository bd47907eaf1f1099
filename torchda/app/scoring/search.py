"""Score many settings of a method on the same truths, as one batch where the settings allow it."""

import copy
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from omegaconf import OmegaConf
from torch import Tensor

import torchda as da
from torchda.app.config.experiment import Experiment
from torchda.app.config.trainable import refuse_data_setting
from torchda.app.scoring.block_loop import BlockLoop
from torchda.app.scoring.running_scores import worst_stretch
from torchda.diagnostics import rmse, spread
from torchda.diagnostics.losses import NEEDS_MEMBERS, loss
from torchda.diagnostics.scores import select_scored as unmasked
from torchda.settings import list_batch_shapes

Point = dict[str, Any]


@dataclass
class Scores:
    """Time means for each setting and repeat, `(settings, repeats)`. Without a truth, `rmse` is NaN."""

    objective: Tensor
    rmse: Tensor
    blown_up: Tensor
    lost: Tensor
    blind: bool  # Whether the choice may not look at the truth, not even to see who has lost it.

    @property
    def diverged(self) -> Tensor:
        return self.blown_up | self.lost

    @property
    def best(self) -> int:
        """The setting with the fewest diverged repeats, and among those the lowest objective."""
        means = self.objective.mean(-1).nan_to_num(math.inf, math.inf)
        failures = (self.blown_up if self.blind else self.diverged).sum(-1)
        return int(means.masked_fill(failures > failures.min(), math.inf).argmin())


def grid_points(grid: Mapping[str, Sequence[Any]]) -> list[Point]:
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]


def score(
    experiment: Experiment,
    points: Sequence[Point],
    objective: str,
    progress: Callable[[int], Any] | None = None,
    journal: Any = None,
) -> Scores:
    """Score each point. `progress` is told each number of points times cycles that is done.

    A `Journal` keeps the work, so that it can go on after a stop.
    """
    batched = [key for key in points[0] if _broadcasts(experiment, key, [point[key] for point in points])]
    groups: dict[str, list[int]] = {}
    for index, point in enumerate(points):
        groups.setdefault(repr([value for key, value in point.items() if key not in batched]), []).append(
            index
        )

    table = torch.empty(4, len(points), experiment.config.repeats, dtype=torch.float64)
    for rows in groups.values():
        own = _with(experiment, {key: value for key, value in points[rows[0]].items() if key not in batched})
        values = {
            key: torch.tensor([[points[row][key]] for row in rows], dtype=torch.float64) for key in batched
        }
        table[:, rows] = _run(
            own, own.method_with(values) if values else own.method, len(rows), objective, progress, journal
        )
    return Scores(table[0], table[1], table[2] > 0, table[3] > 0, blind=objective == "likelihood")


def _broadcasts(experiment: Experiment, key: str, values: Sequence[Any]) -> bool:
    refuse_data_setting(key)
    if not all(type(value) in (int, float) for value in values) or experiment.config.weights is not None:
        return False
    try:
        return bool(
            list_batch_shapes(
                experiment.method_with({key: torch.tensor(values, dtype=torch.float64)[:, None].repeat(2, 1)})
            )
        )
    except (
        ValueError,
        RuntimeError,
        TypeError,
    ):  # A size, a count, or a bad value that a run of its own will name.
        return False


def _with(experiment: Experiment, changes: Point) -> Experiment:
    if not changes:
        return experiment
    config = copy.deepcopy(experiment.raw)
    for key, value in changes.items():
        OmegaConf.update(config, key, value, merge=False)
    return Experiment(config)


@torch.no_grad()
def _run(
    experiment: Experiment,
    method: Any,
    count: int,
    objective: str,
    progress: Callable[[int], Any] | None,
    journal: Any,
) -> Tensor:
    config, loop = experiment.config, BlockLoop(experiment, method, count)
    curves: list[Tensor] = []
    analysed: list[Tensor] = []
    climate: list[float] = []
    blown_up = torch.tensor(False)
    if journal is not None:
        curves, analysed, blown_up, climate = journal.take_up(loop, (curves, analysed, blown_up, climate))
    if progress is not None:
        progress(count * loop.source.cycle)
    while not loop.done:
        with loop.next_block(objective in NEEDS_MEMBERS) as block:
            truth, result, analysis = block.truth, block.result, block.reduced.analysis
            values = loss(objective, result, truth)
            unknown = torch.full_like(values, math.nan)
            error = unknown if truth is None else rmse(analysis.mean, truth, geometry=block.geometry)
            width = unknown if analysis.std is None else spread(analysis.std, geometry=block.geometry)
        curves.append(torch.stack([values, error, width]).cpu())
        blown_up = blown_up | result.diverged.cpu()
        analysed.append(result.analysed.cpu())
        states = None if truth is None else unmasked(truth, block.geometry)
        climate.append(0.0 if states is None else float(states.flatten(0, 1).var(0, correction=0).mean()))
        if progress is not None:
            progress(count * len(block.cycles))
        if journal is not None:
            journal.keep(loop, (curves, analysed, blown_up, climate))
    scored = torch.cat(analysed) & (torch.arange(config.cycles) >= config.burn_in)
    if not scored.any():
        raise da.InputError(
            f"no analysis falls after burn_in={config.burn_in}: lower burn_in or raise cycles"
        )
    values, error, width = torch.cat(curves, dim=-1)[..., scored].double()
    lost = worst_stretch(error, None if width.isnan().all() else width) > math.sqrt(max(climate))
    broken = blown_up | ~values.isfinite().all(-1)
    return torch.stack([values.mean(-1), error.mean(-1), broken.double(), lost.double()]).reshape(
        4, -1, config.repeats
    )
