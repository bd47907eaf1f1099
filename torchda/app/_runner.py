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
    if method.lag is None:
        block = config.cycles
    elif block is None:
        block = max(1, min(_BLOCK_CYCLES, _BLOCK_VALUES // experiment.values_per_cycle))
    record = Record(config.repeats, config.cycles, config.burn_in, method.lag)
    belief, generator, done = experiment.prior(), experiment.generator("method"), 0

    with torch.no_grad(), _threads(experiment), warnings.catch_warnings():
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


@contextmanager
def _threads(experiment: Experiment) -> Iterator[None]:
    before = torch.get_num_threads()
    small = experiment.values_per_cycle < _THREADED_VALUES
    torch.set_num_threads(experiment.config.threads or (1 if small else before))
    try:
        yield
    finally:
        torch.set_num_threads(before)
