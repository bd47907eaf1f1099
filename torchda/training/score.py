"""Train the diffusion prior of a `ScoreSmoother`."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchda.errors import InputError
from torchda.methods.generative.smoother import ScoreSmoother
from torchda.numerics.random import draw
from torchda.settings import check_integer
from torchda.training.modules import FilterTraining

_STATISTICS_VALUES = 2**23
_VALIDATION_ROUNDS = 8


class ScoreTraining(FilterTraining):
    """Trains the prior of a `ScoreSmoother` to denoise short segments of true trajectories. It needs no observations.

    A batch is a tensor `(B, T, n)`, a sequence that starts with one, or that of a `TrajectoryData` with a truth. A
    prior that is new first takes its statistics from the start of the training data, which should be shuffled. It
    logs `train/loss` and `val/loss`, which are about 1 for a network without skill.

    Args:
        method: Whose prior to train.
        segments: How many to draw from the batch for each update.
        optimizer: `muon` or `adam`.
        learning_rate: With the Trainer's `max_steps` it warms up, and then falls to zero along a cosine.
        seed: Of the segments and their noise.
    """

    def __init__(
        self,
        method: ScoreSmoother,
        *,
        segments: int = 256,
        optimizer: str = "muon",
        learning_rate: float = 3e-3,
        seed: int = 0,
    ) -> None:
        if not isinstance(method, ScoreSmoother):
            raise InputError(f"ScoreTraining got a {type(method).__name__}: give a ScoreSmoother")
        super().__init__(method, optimizer=optimizer, learning_rate=learning_rate)
        self.method: ScoreSmoother
        self.segments, self.seed = check_integer("segments", segments), check_integer("seed", seed, 0)

    def on_train_start(self) -> None:
        prior, generator = self.method.prior, self._generator(0)
        if prior.fitted:
            return
        found: list[Tensor] = []
        batches: Any = self.trainer.train_dataloader
        for batch in batches:
            if (segments := self._segments(batch, generator)) is not None:
                found.append(segments)
                if len(found) * segments.numel() >= _STATISTICS_VALUES:
                    break
        if not found:
            raise InputError(
                f"no batch has segment={prior.segment} times: give longer trajectories or chunks"
            )
        prior.fit(torch.cat(found).to(self.device))
        for statistic in (parameter for parameter in prior.parameters() if not parameter.requires_grad):
            statistic.copy_(self.trainer.strategy.broadcast(statistic.cpu()))

    def training_step(self, batch: Any, index: int) -> Tensor:
        value = self._loss(batch, self._generator(1 + _VALIDATION_ROUNDS + self.global_step))
        if value is None:  # The end of a trajectory. Under DDP every rank must still take part in the step.
            return torch.stack([parameter.sum() for parameter in self.parameters()]).sum() * 0
        self.log("train/loss", value, prog_bar=True)
        return value

    def validation_step(self, batch: Any, index: int) -> None:
        for number in range(_VALIDATION_ROUNDS):
            if (value := self._loss(batch, self._generator(1 + number))) is None:
                raise InputError(
                    f"the validation has fewer than segment={self.method.prior.segment} times: give more cycles"
                )
            self.log("val/loss", value, prog_bar=True, batch_size=self.segments, sync_dist=True)

    def _generator(self, number: int) -> torch.Generator:
        return torch.Generator().manual_seed(hash((self.seed, self.global_rank, number)) % 2**63)

    def _loss(self, batch: Any, generator: torch.Generator) -> Tensor | None:
        if (segments := self._segments(batch, generator)) is None:
            return None
        t = draw(generator, segments, (len(segments),), sampler=torch.rand)
        return self.method.prior.loss(segments, t, draw(generator, segments, segments.shape))

    def _segments(self, batch: Any, generator: torch.Generator) -> Tensor | None:
        x = batch.get("truth") if isinstance(batch, Mapping) else batch
        x = x[0] if isinstance(x, list | tuple) else x
        if not isinstance(x, Tensor) or x.ndim != 3:
            raise InputError("ScoreTraining needs true trajectories: give batches of shape (B, T, n)")
        prior = self.method.prior
        if x.shape[1] < prior.segment:
            return None
        rows, starts = (
            torch.randint(top, (self.segments, 1), generator=generator)
            for top in (len(x), x.shape[1] - prior.segment + 1)
        )
        segments = x[rows, starts + torch.arange(prior.segment)]
        if not prior.standardised(segments).isfinite().all():
            raise InputError(
                "the trajectories are not finite: fill their gaps, or mask those cells in the Grid"
            )
        return segments
