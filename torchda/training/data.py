"""Trajectories, cut into consecutive chunks for truncated backpropagation."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from torchda.errors import InputError
from torchda.settings import check_integer


@dataclass(frozen=True)
class Trajectories:
    """S independent series of T times.

    Attributes:
        first_guess: At the first time, `(S, n)`.
        y: `(S, T, p)`.
        truth: `(S, T, n)`, if known.
        start: The cycle of the first time, for a system that changes with it.
        inputs: `(S, T, k)`, for the system's `Forced` parts. Each series has its own, so they may be chunks from
            anywhere in a long record.
    """

    first_guess: Tensor
    y: Tensor
    truth: Tensor | None = None
    start: int = 0
    inputs: Tensor | None = None

    def __post_init__(self) -> None:
        shapes = [self.y.shape[:2], *([] if self.truth is None else [self.truth.shape[:2]])]
        if (
            self.y.ndim != 3
            or self.first_guess.ndim != 2
            or any(s != (len(self.first_guess), self.y.shape[1]) for s in shapes)
        ):
            raise InputError(
                "Trajectories do not fit: give first_guess (S, n), y (S, T, p) and truth (S, T, n)"
            )
        if self.inputs is not None and (self.inputs.ndim != 3 or self.inputs.shape[:2] != self.y.shape[:2]):
            raise InputError(
                f"inputs has shape {tuple(self.inputs.shape)} and y {tuple(self.y.shape)}: give inputs (S, T, k)"
            )


class TrajectoryData(LightningDataModule):
    """Feeds batches of trajectories a chunk at a time. Under DDP each rank gets its own.

    Args:
        train: The training set, or a function from a seed to a fresh one, called per epoch and rank. The function
            may give several sets one after another, so that only one is in memory.
        validation: Held-out trajectories, which are run whole.
        batch_size: Trajectories per update, on each rank.
        chunk: Cycles per update: how far gradients reach back.
        seed: Of the shuffling, and of the seeds given to `train`.

    Attributes:
        done: For an epoch that is resumed part-way, how many of its batches to leave out.
    """

    def __init__(
        self,
        train: Trajectories | Callable[[int], Trajectories | Iterable[Trajectories]],
        validation: Trajectories | None = None,
        *,
        batch_size: int = 32,
        chunk: int = 8,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.train, self.validation, self.seed = train, validation, check_integer("seed", seed, 0)
        self.batch_size, self.chunk = check_integer("batch_size", batch_size), check_integer("chunk", chunk)
        self.done: dict[int, int] = {}

    def train_dataloader(self) -> DataLoader[Any]:
        return DataLoader(_Batches(self._training), batch_size=None)

    def val_dataloader(self) -> DataLoader[Any]:
        return DataLoader(_Batches(self._validating), batch_size=None)

    def _training(self) -> Iterator[dict[str, Any]]:
        trainer = self.trainer
        epoch, rank, ranks = (
            (trainer.current_epoch, trainer.global_rank, trainer.world_size) if trainer else (0, 0, 1)
        )
        if isinstance(self.train, Trajectories):
            data, count = self.train, len(self.train.y)
            if count < ranks:
                raise InputError(f"{count} trajectories cannot be shared among {ranks} ranks: give more")
            order = torch.randperm(count, generator=torch.Generator().manual_seed(_seed(self.seed, epoch)))
            order = order[: count - count % ranks][rank::ranks]  # Every rank must take equally many steps.
            batches: Iterable[tuple[Trajectories, Tensor]] = ((data, r) for r in order.split(self.batch_size))
        else:
            sets = self.train(_seed(self.seed, epoch, rank))
            batches = (
                (part, rows)
                for part in ([sets] if isinstance(sets, Trajectories) else sets)
                for rows in torch.arange(len(part.y)).split(self.batch_size)
            )
        chunks = (
            _batch(data, rows, first, self.chunk, _seed(self.seed, epoch, rank, number + 1))
            for number, (data, rows) in enumerate(batches)
            for first in range(0, data.y.shape[1], self.chunk)
        )
        yield from itertools.islice(chunks, self.done.get(epoch, 0), None)

    def _validating(self) -> Iterator[dict[str, Any]]:
        if (data := self.validation) is not None:
            yield _batch(data, torch.arange(len(data.y)), 0, data.y.shape[1], _seed(self.seed))


def _seed(seed: int, *branch: int) -> int:
    return int(np.random.SeedSequence(seed, spawn_key=branch).generate_state(1)[0])


def _batch(data: Trajectories, rows: Tensor, first: int, count: int, seed: int) -> dict[str, Any]:
    times = slice(first, first + count)
    truth = None if data.truth is None else data.truth[rows, times]
    return {
        "first": first,
        "start": data.start,
        "seed": seed,
        "first_guess": data.first_guess[rows],
        "y": data.y[rows, times],
        "truth": truth,
        # Of all times, as the forecast into a chunk and an open window need those before it.
        "inputs": None if data.inputs is None else data.inputs[rows],
    }


def as_chunk(batch: Any, *place: int) -> dict[str, Any]:
    """The batch of a plain `DataLoader` as one of `TrajectoryData`, with a seed from its `place` in the training."""
    if isinstance(batch, Mapping) and {"first", "seed"} <= batch.keys():
        return {"start": 0, **batch}
    names = ("first_guess", "y", "truth")
    if isinstance(batch, tuple | list) and len(batch) <= len(names):
        batch = dict(zip(names, batch, strict=False))
    if not isinstance(batch, Mapping) or not all(isinstance(batch.get(name), Tensor) for name in names[:2]):
        raise InputError(
            "a batch is not valid: give (first_guess, y) or (first_guess, y, truth), or a dict with those keys"
        )
    starts = torch.as_tensor(batch.get("start", 0)).unique()
    if len(starts) > 1:
        raise InputError("the trajectories of a batch differ in start: give them all the same cycle")
    data = Trajectories(
        batch["first_guess"], batch["y"], batch.get("truth"), int(starts), batch.get("inputs")
    )
    return _batch(data, torch.arange(len(data.y)), 0, data.y.shape[1], _seed(*place)) | {"whole": True}


class _Batches(IterableDataset[Any]):
    def __init__(self, source: Callable[[], Iterator[Any]]) -> None:
        self.source = source

    def __iter__(self) -> Iterator[Any]:
        return self.source()
