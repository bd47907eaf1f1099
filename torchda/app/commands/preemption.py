"""What lets a training stop after any step and go on exactly, on a cluster or off it."""

import io
import os
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from lightning.pytorch import Callback
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.plugins.environments import (
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from omegaconf import DictConfig, OmegaConf

import torchda.storage as storage
from torchda.app.output.stopping import Stopping
from torchda.io.checkpoints import decoded, encoded


def cluster(trainer: DictConfig) -> Any:
    """Slurm's tasks are the ranks only if `srun` started as many as the Trainer wants. None leaves it to Lightning."""
    if TorchElasticEnvironment.detect():
        return TorchElasticEnvironment()
    if "SLURM_NTASKS" not in os.environ:
        return None
    tasks, devices = int(os.environ["SLURM_NTASKS"]), trainer.get("devices", "auto")
    devices = len(devices) if OmegaConf.is_list(devices) else devices
    matches = type(devices) is not int or devices < 0 or tasks == devices * trainer.get("num_nodes", 1)
    if tasks > 1 and matches and "SLURM_STEP_ID" in os.environ and SLURMEnvironment.detect():
        return SLURMEnvironment(auto_requeue=False)
    return LightningEnvironment()


def is_first(trainer: DictConfig) -> bool:
    """Whether this process will be the Trainer's first rank."""
    found = cluster(trainer)
    if found is None and "OMPI_COMM_WORLD_RANK" in os.environ:
        return os.environ["OMPI_COMM_WORLD_RANK"] == "0"
    found = found or LightningEnvironment()
    return not (found.global_rank() or found.local_rank() or found.node_rank())


class WholeCheckpoints(TorchCheckpointIO):
    """A kill leaves the earlier file whole, and no code is run from one, with any version of Lightning."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        storage.write_bytes(path, buffer.getvalue())

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return torch.load(path, map_location="cpu", weights_only=True)


class Preemption(Callback):
    """Writes `path` when `stopping` says so. All ranks stop after the same step, whichever got the signal."""

    def __init__(self, path: Path, stopping: Stopping, hint: str) -> None:
        self.path, self.stopping, self.hint = path, stopping, hint
        self._batches = 0  # Of the epoch, that are done.
        self._carried: dict[str, Any] | None = None

    def on_train_start(self, trainer: Any, module: Any) -> None:
        self.stopping.listen()  # Lightning's own answer to SIGTERM is to exit with 0, and to save nothing.
        if (carried := self._carried) is not None:
            torch.set_rng_state(carried["random"])
            module.carried = decoded(carried["module"], module.device)

    def on_train_batch_end(self, trainer: Any, module: Any, outputs: Any, batch: Any, index: int) -> None:
        self._batches = 0 if trainer.is_last_batch else index + 1
        if self._batches and trainer.global_step < trainer.max_steps:
            self._attend(trainer, save=True)

    def on_train_epoch_start(self, trainer: Any, module: Any) -> None:
        self._attend(trainer, save=False)  # The end of the last epoch was saved.

    def _attend(self, trainer: Any, save: bool) -> None:
        stopping = self.stopping
        states = _from_all((stopping.due, list(stopping.received)))
        if any(due for due, _ in states) and trainer.global_step:
            stopping.received[:] = sorted({number for _, numbers in states for number in numbers})
            if save:
                trainer.save_checkpoint(self.path)
            stopping.act(f"stopped at step {trainer.global_step}: {self.hint}" * trainer.is_global_zero)

    def on_save_checkpoint(self, trainer: Any, module: Any, checkpoint: dict[str, Any]) -> None:
        own = {"random": torch.get_rng_state(), "module": encoded(module.carried if self._batches else None)}
        checkpoint["torchda_place"] = {
            "epoch": trainer.current_epoch,
            "batches": self._batches,
            "ranks": _from_all(own),
        }

    def on_load_checkpoint(self, trainer: Any, module: Any, checkpoint: dict[str, Any]) -> None:
        place = checkpoint.get("torchda_place")
        if place is not None and len(place["ranks"]) == trainer.world_size:
            self._carried, self._batches = place["ranks"][trainer.global_rank], place["batches"]
            trainer.datamodule.done = {place["epoch"]: place["batches"]}


def _from_all(value: Any) -> list[Any]:
    if not (dist.is_available() and dist.is_initialized()):
        return [value]
    values: list[Any] = [None] * dist.get_world_size()
    dist.all_gather_object(values, value)
    return values
