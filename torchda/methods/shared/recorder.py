"""Collect the beliefs of a run into a result. They are summarised in blocks, outside the cycle."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchda.beliefs import Belief, count_values, get_example_state, stack, summarise
from torchda.estimates import Estimates, concatenate_estimates, select_times
from torchda.localization.geometry import Geometry
from torchda.result import Result

_BLOCK_VALUES = 2**16


class Deferred(NamedTuple):
    """A diagnostic `function(*arguments)` that can be computed for many cycles in one call."""

    function: Callable[..., Tensor]
    arguments: tuple[Tensor, ...]


def evaluate_deferred(diagnostics: dict[str, Any]) -> dict[str, Tensor]:
    """The `diagnostics` with each `Deferred` one computed."""
    return {
        name: value.function(*value.arguments) if isinstance(value, Deferred) else value
        for name, value in diagnostics.items()
    }


class _Series:
    """The beliefs of one stage, such as the forecasts, summarised as `Estimates` a `block` of them at a time."""

    def __init__(self, keep_members: bool, block: int) -> None:
        self._keep_members, self._block = keep_members, block
        self._waiting: list[Belief] = []
        self._done: list[Estimates] = []

    def append(self, belief: Belief | Estimates) -> None:
        if isinstance(belief, Estimates):
            self._flush()
            return self._done.append(belief)
        self._waiting.append(belief)
        if len(self._waiting) >= self._block:
            self._flush()

    def _flush(self) -> None:
        for _, run in itertools.groupby(self._waiting, type):
            beliefs = list(run)
            self._done.append(summarise(beliefs, self._keep_members))
        self._waiting = []

    def estimates(self) -> Estimates:
        self._flush()
        return concatenate_estimates(self._done)


class Recorder:
    """Takes a run's cycles one by one, and gives its `Result`. A smoother may revise the last `lag` of them."""

    def __init__(self, prior: Belief, lag: int | None, keep_members: bool) -> None:
        self._first, self._lag = prior.cycle, lag
        self._batch, self._like = prior.batch_shape, get_example_state(prior)
        self._block = max(1, _BLOCK_VALUES // count_values(prior))
        self._forecast, self._analysis, self._smoothed = (
            _Series(keep_members, self._block) for _ in range(3)
        )
        self._analysed: list[bool] = []
        self._revisable: dict[int, Belief] = {}
        self._smooths = False
        self._rejected: list[Tensor] = []
        self._waiting: list[dict[str, Any]] = []
        self._diagnostics: dict[str, tuple[list[int], list[Tensor]]] = {}

    def add(self, analysis: Belief, smooths: bool, *stages: Belief | Estimates) -> None:
        """Take in a cycle. The `stages` are its forecast and its analysis, or their summaries."""
        self._forecast.append(stages[0])
        self._analysis.append(stages[1])
        self._analysed.append(analysis.analysed)
        if "rejected" in analysis.memory:
            self._rejected.append(analysis.memory["rejected"])
        self._waiting.append(analysis.diagnostics)
        if len(self._waiting) >= self._block:
            self._flush_diagnostics()
        if smooths or analysis.smoothed:
            self._smooths = True
            self._revisable[analysis.cycle] = analysis
            self._revisable |= {belief.cycle: belief for belief in analysis.smoothed}
            if self._lag is not None:
                self._settle(analysis.cycle - self._lag)

    def _settle(self, last: int) -> None:
        """Record as final the smoothed beliefs up to cycle `last`, which no later analysis can revise."""
        for cycle in sorted(cycle for cycle in self._revisable if cycle <= last):
            self._smoothed.append(self._revisable.pop(cycle))

    def _flush_diagnostics(self) -> None:
        first = len(self._analysed) - len(self._waiting)
        for name in dict.fromkeys(name for row in self._waiting for name in row):
            times, values = self._diagnostics.setdefault(name, ([], []))
            times += [first + offset for offset, row in enumerate(self._waiting) if name in row]
            entries = (row[name] for row in self._waiting if name in row)
            for signature, run in itertools.groupby(entries, _get_signature):
                values.append(self._evaluate(list(run), signature[0]))
        self._waiting = []

    def _evaluate(self, entries: list[Any], function: Callable[..., Tensor] | None) -> Tensor:
        """One diagnostic at several times, `(..., times)`, from tensors or from `Deferred` calls of one `function`."""
        if function is None:
            values = torch.stack(entries, dim=-1).to(self._like)
        else:
            columns = zip(*(entry.arguments for entry in entries), strict=True)
            values = function(*(stack(column, 0) for column in columns)).movedim(0, -1)
        return values.expand(*self._batch, -1)

    def result(self, final: Belief, width: int, geometry: Geometry | None) -> Result:
        """The run's `Result`, given its `final` belief and the number `width` of columns in `y`."""
        self._flush_diagnostics()
        count, analysis = len(self._analysed), self._analysis.estimates()
        diagnostics = {}
        for name, (times, values) in self._diagnostics.items():
            curve = torch.cat(values, dim=-1)
            if len(times) < count:
                blank = curve.new_full((*self._batch, count), 0.0 if name == "log_likelihood" else torch.nan)
                curve = blank.index_copy(-1, torch.tensor(times, device=curve.device), curve)
            diagnostics[name] = curve

        smoothed = revised = None
        if self._smooths:
            self._settle(final.cycle)
            both = self._smoothed.estimates()
            earlier = both.mean.shape[-2] - count
            smoothed = select_times(both, earlier, earlier + count)
            revised = select_times(both, 0, earlier) if earlier else None
        analysed = torch.tensor(self._analysed, device=analysis.mean.device)
        finite = analysis.mean.isfinite().all(-1).all(-1)
        if analysis.std is not None:
            finite &= (analysis.std.isfinite().all(-1) | ~analysed).all(-1)
        if smoothed is not None:
            finite &= smoothed.mean.isfinite().all(-1).all(-1)
        likelihood = diagnostics["log_likelihood"].sum(-1) if "log_likelihood" in diagnostics else None
        final = final.replace(diagnostics={name: diagnostics[name][..., -1] for name in final.diagnostics})
        rejected = [torch.nn.functional.pad(row, (0, width - row.shape[-1])) for row in self._rejected]
        return Result(
            self._forecast.estimates(),
            analysis,
            smoothed,
            analysed,
            diagnostics,
            likelihood,
            ~finite,
            final,
            revised,
            torch.stack(rejected, dim=-2) if len(rejected) == count else None,
            geometry,
        )


def _get_signature(entry: Any) -> tuple[Any, ...]:
    """A diagnostic's deferred function, if any, and its shapes. Entries that agree in these can be stacked."""
    if isinstance(entry, Deferred):
        return entry.function, *(argument.shape for argument in entry.arguments)
    return None, entry.shape
