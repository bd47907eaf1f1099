"""Assimilate an experiment in blocks of cycles, so that memory does not grow with its length."""

import importlib.util
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

import torchda as da
from torchda.app.config.experiment import Experiment
from torchda.app.config.memory import require_memory
from torchda.app.config.systems import stream
from torchda.app.scoring.block import Block
from torchda.app.scoring.pictures import Pictures
from torchda.app.scoring.running_scores import Record
from torchda.errors import suppress_run_warnings
from torchda.io.checkpoints import decoded, encoded
from torchda.runtime.kernel_loader import announce_work, round_exactly

_BLOCK_CYCLES = 100
_BLOCK_VALUES = 2**22
# Below this many values per cycle, waking a second thread costs more than it gives.
_THREADED_VALUES = 2**15


class BlockLoop:
    """The one loop over an experiment's blocks. The experiment is left as it was, and can be run again.

    Args:
        method: In the place of the experiment's, with `copies` settings on a new batch axis.
        block: Cycles per block. The scores do not depend on it, but for the draws in a random model's `leads`.
        kernels: The path that a resumed run began on. The paths round differently.

    Attributes:
        seconds: What assimilating and scoring the last block took.
    """

    def __init__(
        self,
        experiment: Experiment,
        method: da.Method[Any] | None = None,
        copies: int = 1,
        *,
        block: int | None = None,
        kernels: str | None = None,
    ) -> None:
        config, self.experiment = experiment.config, experiment
        require_memory(config, experiment.model.size, copies)
        self.source, self.seconds = experiment.source.restarted(), 0.0
        self.belief: Any = None
        values = experiment.values_per_cycle * copies
        self.threads = config.threads or (1 if values < _THREADED_VALUES else torch.get_num_threads())
        if kernels is None and config.kernels == "auto":
            announce_work(values * config.cycles)
        with da.kernels(self._path(kernels)) as self.kernels, threads(self.threads):
            self.method = (experiment.method if method is None else method).eval()
        # A method without a lag revises everything at the end, so nothing can be let go.
        fitting = config.cycles if self.method.lag is None else min(_BLOCK_CYCLES, _BLOCK_VALUES // values)
        self.block = block or max(1, fitting)

    def _path(self, begun: str | None) -> str:
        wanted = self.experiment.config.kernels
        if begun == "numba" and importlib.util.find_spec("numba") is None:
            print(
                "warning: numba is missing, so the run goes on with torch, which rounds differently",
                file=sys.stderr,
            )
            return "torch"
        return begun if begun is not None and wanted == "auto" else wanted

    def state_dict(self) -> dict[str, Any]:
        parts = {"belief": encoded(self.belief), "source": self.source.state_dict()}
        return parts | {"kernels": self.kernels, "threads": self.threads}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        config = self.experiment.config
        self.belief = decoded(saved["belief"], config.device)
        self.source.load_state_dict(saved["source"])
        self.threads = config.threads or saved["threads"]
        if self.kernels != saved["kernels"] and importlib.util.find_spec("numba") is not None:
            self.kernels = self._path(saved["kernels"])

    @property
    def done(self) -> bool:
        return self.source.cycle >= self.experiment.config.cycles

    @contextmanager
    def next_block(self, keep_members: bool) -> Iterator[Block]:
        """Assimilate a block. It is scored within the `with`, under the same threads and kernels."""
        experiment, method, first = self.experiment, self.method, self.source.cycle
        cycles = range(first, min(first + self.block, experiment.config.cycles))
        with torch.no_grad(), threads(self.threads), da.kernels(self.kernels), suppress_run_warnings():
            with round_exactly():
                truth, y = self.source.take(len(cycles))
            belief = self.belief or experiment.prior().replace(generator=experiment.generator("method"))
            began, self.belief = time.perf_counter(), None
            belief = method.forecast(belief) if first else belief
            result = method(belief, y, keep_members=keep_members, finish=self.done)
            yield Block(
                cycles,
                method.system,
                result,
                experiment.reduced(result),
                truth,
                y,
                self.source.checks(cycles),
            )
            self.belief, self.seconds = result.final, time.perf_counter() - began


class ScoredRun(BlockLoop):
    """A run in progress with its running scores."""

    def __init__(self, experiment: Experiment, block: int | None = None, kernels: str | None = None) -> None:
        super().__init__(experiment, block=block, kernels=kernels)
        config = experiment.config
        if block is None and self.method.lag is not None:
            # Short enough for a bar to move. By work and not by time, as the sums of scores round with the blocks.
            steps = config.model.get("steps")
            work = (
                experiment.values_per_cycle * config.obs.interval * (steps if isinstance(steps, int) else 1)
            )
            self.block = max(1, min(self.block, _BLOCK_VALUES // max(1, work)))
        self.record = Record(
            config.repeats, config.burn_in, self.method.lag, config.leads, config.plot_members
        )
        grid = getattr(experiment.model, "geometry", None)
        if isinstance(grid, da.Grid) and len(grid.shape) > 1 and grid.size == experiment.model.size:
            if config.figures or config.animation:
                self.record.pictures = Pictures(grid, config.burn_in, config.animation)
        elif config.animation:
            raise da.InputError("animation=true needs a model on a Grid with two axes or more: leave it out")

    def advance(self) -> tuple[Block, dict[str, tuple[int, Tensor]]]:
        """Run and score one block, and return it with the curves that it settles."""
        with self.next_block(self.experiment.keeps_members) as block:
            generator = stream(self.experiment.config, "leads", block.cycles.start)
            # It copies to the host, and so waits for an accelerator.
            curves = self.record.add(block, self.done, generator)
        self.record.seconds += self.seconds
        if self.record.pictures is not None:
            with threads(self.threads):
                self.record.pictures.add(block)
        return block, curves

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"record": self.record.state_dict()}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        super().load_state_dict(saved)
        self.record.load_state_dict(saved["record"])


def assimilate(experiment: Experiment, *, block: int | None = None) -> Record:
    runner = ScoredRun(experiment, block)
    while not runner.done:
        runner.advance()
    return runner.record


@contextmanager
def threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
