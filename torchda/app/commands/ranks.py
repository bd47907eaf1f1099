"""One run on the several processes that `torchrun` starts.

The first process is an ordinary run, and the only one that reads the command line or touches the folder. Before each
step that needs the others it tells them to take it too. A checkpoint holds the whole ensemble, so any number of
processes can go on from it.
"""

import contextlib
import datetime
import os
from collections.abc import Iterator
from typing import Any

import torch
import torch.distributed as dist
from omegaconf import OmegaConf
from torch import Tensor

import torchda as da
from torchda.app.config.experiment import Experiment
from torchda.app.output.stopping import ignore_signals
from torchda.app.scoring.block import Block
from torchda.app.scoring.block_loop import ScoredRun
from torchda.io.checkpoints import decoded, encoded
from torchda.methods.ensemble.distributed import distribute
from torchda.methods.wrapper import get_innermost, list_layers
from torchda.shards import gather_ensemble, sum_over_ranks, take_shard

_PATIENCE = datetime.timedelta(
    days=1
)  # The others wait while the first spins up or draws. A death is noticed at once.


@contextlib.contextmanager
def process_group(command: str) -> Iterator[bool]:
    """Under `torchrun`, join the other processes. It gives whether this one is to run the command."""
    if command != "run" or not dist.is_torchelastic_launched() or int(os.environ.get("WORLD_SIZE", 1)) < 2:
        yield True
        return
    if torch.cuda.is_available():
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count())
    dist.init_process_group("cpu:gloo,cuda:nccl" if torch.cuda.is_available() else "gloo", timeout=_PATIENCE)
    first = dist.get_rank() == 0
    try:
        if not first:
            _follow()
        yield first
    finally:
        with contextlib.suppress(RuntimeError):  # The others may be gone.
            if first:
                _told("stop")
            dist.destroy_process_group()


def scored_run(experiment: Experiment, kernels: str | None) -> ScoredRun:
    """The run of this experiment: split among the processes, if there are several and its config allows."""
    wanted, several = experiment.config.distributed, dist.is_available() and dist.is_initialized()
    if not isinstance(wanted, bool | None):
        raise da.InputError(f"distributed={wanted} is not valid: give true, false or null")
    if wanted and not several:
        raise da.InputError(
            "distributed=true needs several processes: start it with torchrun --no-python torchda run"
        )
    if not several or wanted is False:
        return ScoredRun(experiment, kernels=kernels)
    run = _Leading(experiment, kernels)
    _told("begin", OmegaConf.to_container(experiment.config), run.kernels)
    return run


def _told(*order: Any) -> tuple[Any, ...]:
    """What the first process says."""
    box = [order]
    dist.broadcast_object_list(box, 0, device=torch.device("cpu"))
    return box[0]


def _follow() -> None:
    # The first process ends the block and makes a checkpoint, for which it needs the others.
    ignore_signals()
    run: Any = None
    while (order := _told())[0] != "stop":
        if order[0] == "begin":
            config: Any = OmegaConf.create(order[1] | {"progress": False})
            run = _Split(Experiment(config), order[2])
        elif order[0] == "advance":
            with run.next_block(run.experiment.keeps_members):
                pass
        elif order[0] == "gather":
            gather_ensemble(run.belief)
        else:
            run.take_up(*order[1:])


class _Split(ScoredRun):
    """What every process does."""

    def __init__(self, experiment: Experiment, kernels: str | None) -> None:
        super().__init__(experiment, kernels=kernels)
        *around, _ = list_layers(self.method)
        if any(type(wrapper) is not da.BackgroundCheck for wrapper in around):
            raise da.InputError("initialization and replace_failed need the whole ensemble: use one process")
        self.method = distribute(get_innermost(self.method))
        if around:
            self.method = da.BackgroundCheck(self.method, around[0].threshold)

    @contextlib.contextmanager
    def next_block(self, keep_members: bool) -> Iterator[Block]:
        if self.belief is None:
            self.belief = take_shard(
                self.experiment.prior().replace(generator=self.experiment.generator("method"))
            )
        with super().next_block(keep_members) as block:
            if "projected" in (diagnostics := block.result.diagnostics):
                diagnostics["projected"] = sum_over_ranks(diagnostics["projected"])
            yield block

    def take_up(self, belief: Any, source: Any) -> None:
        self.belief = take_shard(decoded(belief, self.experiment.config.device))
        self.source.load_state_dict(source)


class _Leading(_Split):
    def advance(self) -> tuple[Block, dict[str, tuple[int, Tensor]]]:
        _told("advance")
        return super().advance()

    def state_dict(self) -> dict[str, Any]:
        _told("gather")
        shard, self.belief = self.belief, None
        try:
            return super().state_dict() | {"belief": encoded(gather_ensemble(shard))}
        finally:
            self.belief = shard

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        super().load_state_dict(saved)
        self.take_up(*_told("load", saved["belief"], saved["source"])[1:])
