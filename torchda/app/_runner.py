"""Assimilate an experiment in blocks of cycles, so that memory does not grow with its length."""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch

import torchda as da
from torchda.app._experiment import Experiment
from torchda.app._record import Record

_BLOCK_CYCLES = 100
_BLOCK_VALUES = 2**22
# Below this many values per cycle, waking a second thread costs more than it gives.
_THREADED_VALUES = 2**15


def assimilate(
    experiment: Experiment,
    *,
    block: int | None = None,
    on_block: Callable[[Record, range], None] | None = None,
) -> Record:
    """Run and score an experiment.

    Args:
        experiment: It is left as it was, and can be run again.
        block: Cycles per block. The scores do not depend on it.
        on_block: Called with the record and the cycles just scored, outside the timed part.
    """
    config, method = experiment.config, experiment.method
    block = block or block_length(experiment, method)
    record = Record(config.repeats, config.cycles, config.burn_in, method.lag)
    belief, generator, done = experiment.prior(), experiment.generator("method"), 0

    with torch.no_grad(), threads(thread_count(experiment)), warnings.catch_warnings():
        warnings.simplefilter("ignore", da.DivergenceWarning)  # The record counts both.
        warnings.simplefilter("ignore", da.ConvergenceWarning)
        source = experiment.source.restarted()
        while done < config.cycles:
            cycles = range(done, min(done + block, config.cycles))
            truth, y = source.take(len(cycles))
            began = time.perf_counter()
            result = method(
                method.forecast(belief) if done else belief,
                y,
                generator=None if done else generator,
                keep_members=True,
                finish=cycles.stop == config.cycles,
            )
            record.add(
                experiment.reduced(result), truth, cycles
            )  # Copies to the host, and so waits for an accelerator.
            record.seconds += time.perf_counter() - began
            belief, done = result.final, cycles.stop
            if on_block is not None:
                on_block(record, cycles)
    return record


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
