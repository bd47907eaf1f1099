"""Assimilate an experiment in blocks of cycles, so that memory does not grow with its length."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

import torchda as da
from torchda.app._block import Block
from torchda.app._experiment import Experiment
from torchda.app._record import Record
from torchda.errors import quiet
from torchda.io.checkpoints import decoded, encoded
from torchda.numerics.kernels.choice import expect

_BLOCK_CYCLES = 100
_BLOCK_VALUES = 2**22
# Below this many values per cycle, waking a second thread costs more than it gives.
_THREADED_VALUES = 2**15


class Runner:
    """A run in progress. The experiment is left as it was, and can be run again.

    Args:
        block: Cycles per block. The scores do not depend on it.
        kernels: The path that a resumed run began on. The paths round differently.
    """

    def __init__(self, experiment: Experiment, block: int | None = None, kernels: str | None = None) -> None:
        config, self.experiment = experiment.config, experiment
        self.source, self.belief = experiment.source.restarted(), None
        self.threads = thread_count(experiment)
        if kernels is None and config.kernels == "auto":
            expect(experiment.values_per_cycle * config.cycles)
        with da.kernels(kernels or config.kernels) as self.kernels, threads(self.threads):
            self.method = experiment.method
        self.block = block or block_length(experiment, self.method)
        self.record = Record(
            config.repeats, config.burn_in, self.method.lag, config.leads, config.plot_members
        )

    @property
    def done(self) -> bool:
        return self.record.cycles >= self.experiment.config.cycles

    def advance(self) -> tuple[Block, dict[str, tuple[int, Tensor]]]:
        """Run and score one block, and return it with the curves that it settles."""
        experiment, method, record = self.experiment, self.method, self.record
        cycles = range(record.cycles, min(record.cycles + self.block, experiment.config.cycles))
        last = cycles.stop == experiment.config.cycles
        with torch.no_grad(), threads(self.threads), da.kernels(self.kernels), quiet():
            truth, y = self.source.take(len(cycles))
            belief = self.belief or experiment.prior().replace(generator=experiment.generator("method"))
            began, self.belief = time.perf_counter(), None
            belief = method.forecast(belief) if cycles.start else belief
            result = method(belief, y, keep_members=experiment.keeps_members, finish=last)
            block = Block(
                cycles,
                method.system,
                result,
                experiment.reduced(result),
                truth,
                y,
                self.source.checks(cycles),
            )
            curves = record.add(block, last)  # Copies to the host, and so waits for an accelerator.
            record.seconds += time.perf_counter() - began
        self.belief = result.final
        return block, curves

    def state_dict(self) -> dict[str, Any]:
        parts = {
            "belief": encoded(self.belief),
            "source": self.source.state_dict(),
            "record": self.record.state_dict(),
        }
        return parts | {"kernels": self.kernels, "threads": self.threads}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        config = self.experiment.config
        self.belief = decoded(saved["belief"], config.device)
        self.source.load_state_dict(saved["source"])
        self.record.load_state_dict(saved["record"])
        self.threads = config.threads or saved["threads"]


def assimilate(experiment: Experiment, *, block: int | None = None) -> Record:
    runner = Runner(experiment, block)
    while not runner.done:
        runner.advance()
    return runner.record


def block_length(experiment: Experiment, method: da.Method, copies: int = 1) -> int:
    if method.lag is None:  # It revises everything at the end, so nothing can be let go.
        return experiment.config.cycles
    return max(1, min(_BLOCK_CYCLES, _BLOCK_VALUES // (copies * experiment.values_per_cycle)))


def thread_count(experiment: Experiment, copies: int = 1) -> int:
    small = experiment.values_per_cycle * copies < _THREADED_VALUES
    return experiment.config.threads or (1 if small else torch.get_num_threads())


@contextmanager
def threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
