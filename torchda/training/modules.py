"""Train the parameters that a method holds, wherever in it they are."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from torchda.beliefs import Belief, convert_prior
from torchda.diagnostics.losses import LOSSES, NEEDS_MEMBERS, loss
from torchda.diagnostics.scores import select_scored
from torchda.errors import InputError, SetupWarning, suppress_run_warnings
from torchda.forecast import WITHOUT_NOISE, refuse_stochastic, run_forecast
from torchda.methods.base import Method
from torchda.models.forced import Forced, replace_inputs
from torchda.numerics.integrators import has_times
from torchda.result import Result, get_geometry
from torchda.settings import check_choice, check_constant, check_integer
from torchda.state_space import get_space
from torchda.system import resolve_dynamics
from torchda.training.data import as_chunk
from torchda.training.muon import Muon

FORMAT_VERSION = 1
_MOST_FAILURES = 50
_OPTIMIZERS: dict[str, Any] = {"adam": torch.optim.Adam, "muon": Muon}


def _refuse_times_per_series(method: Method) -> None:
    """Raise if an integrator has a row of times for each series. A batch does not tell which series it holds."""
    parts: list[Any] = [part for part in method.modules() if has_times(part)]
    if any(part.interval(0).shape[:-1].numel() > 1 for part in parts):
        raise InputError(
            "times has a row for each series, and training shuffles and splits the series: give them all the same "
            "times (T,), or give each its intervals as the data's inputs, and scale the tendency by them in Forced"
        )


class FilterTraining(LightningModule):
    """Backpropagates through the cycles of each chunk of a `TrajectoryData`, and carries the belief on.

    A plain `DataLoader` serves too. Its batches are `(first_guess, y)` or `(first_guess, y, truth)`, shaped as in
    `Trajectories`, or dicts with those keys and perhaps `inputs`. Each is run whole, from its own first guesses.

    It logs `train/loss`, `train/diverged`, `val/loss` and, with a truth, `val/rmse`. A chunk in which an experiment
    blows up gives no update, and its trajectories go on from a fresh prior.

    Args:
        method: Any method with parameters: in its system, its covariances, its settings or a network.
        loss: A name as for `loss`, or a function of the `Result` and the truth, which may be None. It gives a number,
            or one for each time, `(..., T)`, of which the analysed times after `burn_in` are averaged.
        prior: Makes the belief from first guesses `(B, n)` and a generator. By default they are the belief.
        optimizer: `adam`, or `muon`, which trains convolutional networks in fewer steps.
        learning_rate: With the Trainer's `max_steps` it warms up, and then falls to zero along a cosine.
        burn_in: Cycles at the start of the validation that are not scored.
        checkpoint: As in a method's call: memory then hardly grows with the chunk.
    """

    def __init__(
        self,
        method: Method,
        *,
        loss: str | Callable[[Result, Any], Tensor] = "mse",
        prior: Callable[[Tensor, torch.Generator], Belief] | None = None,
        optimizer: str = "adam",
        learning_rate: float = 1e-3,
        burn_in: int = 0,
        checkpoint: bool = False,
    ) -> None:
        super().__init__()
        if not any(parameter.requires_grad for parameter in method.parameters()):
            raise InputError(
                f"{type(method).__name__} has nothing to train: give it an nn.Parameter or a Positive"
            )
        _refuse_times_per_series(method)
        self.method, self.loss, self.prior = (
            method,
            loss if callable(loss) else check_choice("loss", loss, LOSSES),
            prior,
        )
        self.learning_rate = check_constant("learning_rate", learning_rate, "positive")
        self.burn_in = check_integer("burn_in", burn_in, 0)
        self.optimizer = check_choice("optimizer", optimizer, _OPTIMIZERS)
        self._belief: Belief | None = None
        self._restart: Tensor | None = None
        self._failures, self.checkpoint = 0, bool(checkpoint)

    @property
    def carried(self) -> Any:
        """What one chunk hands to the next, for a checkpoint between them. None starts afresh."""
        return self._belief, self._restart, self._failures

    @carried.setter
    def carried(self, value: Any) -> None:
        self._belief, self._restart, self._failures = value or (None, None, 0)

    def training_step(self, batch: Any, index: int) -> Tensor | None:
        batch = as_chunk(batch, self.global_step, self.global_rank)
        result = self._continue(batch)
        if result is None or not result.analysed.any():
            # Under DDP every rank must still take part in the step.
            return sum(parameter.sum() for parameter in self.parameters()) * 0  # type: ignore[return-value]
        value = self._mean(self.loss, result, batch["truth"], result.analysed)
        self.log("train/loss", value, prog_bar=True)
        return value

    def validation_step(self, batch: Any, index: int) -> None:
        batch = as_chunk(batch, index)
        result = self._assimilate(self._prior(batch, batch["first_guess"]), batch, finish=True)
        truth = batch["truth"]
        counted = result.analysed & (torch.arange(len(result.analysed), device=self.device) >= self.burn_in)
        kinds = {"val/loss": self.loss} | ({} if truth is None else {"val/rmse": "rmse"})
        means = {
            name: self._mean(kind, result, truth, counted).nan_to_num(math.inf, math.inf)
            for name, kind in kinds.items()
        }
        self.log_dict(means, prog_bar=True, batch_size=len(batch["y"]), sync_dist=True)

    def _mean(self, kind: Any, result: Result, truth: Tensor | None, times: Tensor) -> Tensor:
        values = kind(result, truth) if callable(kind) else loss(kind, result, truth)
        if not isinstance(values, Tensor) or values.shape[-1:] not in ((), times.shape):
            raise InputError(
                f"loss gives no tensor of the right shape: return a number, or (..., {len(times)})"
            )
        return values[..., times].mean() if values.ndim else values

    def _continue(self, batch: dict[str, Any]) -> Result | None:
        if batch["first"] == 0 or self._belief is None:
            guess = batch["first_guess"] if batch["first"] == 0 or self._restart is None else self._restart
            belief = self._prior(batch, guess)
        else:
            belief = self._bind_inputs(batch).forecast(self._belief)
        result = self._assimilate(belief, batch, finish=batch.get("whole", False))
        self.log("train/diverged", result.diverged.to(batch["y"].dtype).mean())
        if not result.diverged.any():
            self._belief, self._failures = result.final.detach(), 0
            return result
        last = result.final.mean.detach()[..., : batch["first_guess"].shape[-1]]
        self._belief = None
        self._restart = torch.where(result.diverged.unsqueeze(-1), batch["first_guess"], last)
        self._failures += 1
        if self._failures > _MOST_FAILURES:
            raise InputError(
                "the method blows up in every chunk: lower the learning rate, or start from safer settings"
            )
        return None

    def _prior(self, batch: dict[str, Any], guess: Tensor) -> Belief:
        generator = torch.Generator(guess.device).manual_seed(batch["seed"])
        prior = guess if self.prior is None else self.prior(guess, generator)
        return convert_prior(self.method.belief_type, prior, type(self.method).__name__).replace(
            generator=generator, cycle=batch["start"] + batch["first"]
        )

    def _bind_inputs(self, batch: dict[str, Any]) -> Method:
        """The method, with the known inputs of the batch's trajectories if they have any."""
        inputs = batch.get("inputs")
        if (
            inputs is None
            and len(batch["y"]) > 1
            and any(isinstance(part, Forced) for part in self.method.modules())
        ):
            warnings.warn(
                "the data have no inputs, so all their series get those in Forced, from the same row on: "
                "give the training and the validation data their own, as inputs",
                SetupWarning,
                stacklevel=2,
            )
        return self.method if inputs is None else replace_inputs(self.method, inputs, batch["start"])

    def _assimilate(self, belief: Belief, batch: dict[str, Any], *, finish: bool) -> Result:
        method, y = self._bind_inputs(batch), batch["y"]
        members = callable(self.loss) or self.loss in NEEDS_MEMBERS
        with suppress_run_warnings():
            return method(belief, y, keep_members=members, finish=finish, checkpoint=self.checkpoint)

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        gradients = [parameter.grad for parameter in self.parameters() if parameter.grad is not None]
        if gradients and not torch.stack([gradient.isfinite().all() for gradient in gradients]).all():
            self.log("train/diverged", 1.0)
            self.zero_grad()

    def configure_optimizers(self) -> Any:
        optimizer = _OPTIMIZERS[self.optimizer](self.parameters(), self.learning_rate, betas=(0.9, 0.99))
        steps = self.trainer.max_steps
        if steps < 1:
            return optimizer

        def share(step: int) -> float:
            return min(1, (step + 1) / (0.02 * steps)) * (1 + math.cos(math.pi * min(1, step / steps))) / 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, share)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torchda_format_version"] = FORMAT_VERSION

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if (version := checkpoint.get("torchda_format_version", 0)) > FORMAT_VERSION:
            raise InputError(f"the checkpoint has the newer format {version}: upgrade torchda")


class AlternatingTraining(FilterTraining):
    """Learns the dynamics by turns (Brajard et al. 2020): assimilate a chunk, then regress on its analyses.

    Nothing is differentiated through the method, and no truth is used. A smoother's estimates are used if it
    gives any. The loss only serves the validation.

    Args:
        method: With the parameters in its system's dynamics.
        regressions: Optimiser steps for each chunk, which should be long.
        pairs: Of consecutive analyses, per step.
        options: As for `FilterTraining`.
    """

    def __init__(self, method: Method, *, regressions: int = 50, pairs: int = 256, **options: Any) -> None:
        super().__init__(method, **options)
        self.regressions, self.pairs = (
            check_integer("regressions", regressions),
            check_integer("pairs", pairs),
        )
        self.automatic_optimization = False
        refuse_stochastic(method.system, "AlternatingTraining", WITHOUT_NOISE)

    def training_step(self, batch: Any, index: int) -> None:
        system, batch = self.method.system, as_chunk(batch, self.global_step, self.global_rank)
        if resolve_dynamics(system, 0) is not system or batch["y"].shape[1] < 2:
            raise InputError(
                "AlternatingTraining needs chunks of several cycles and dynamics that do not change with time"
            )
        with torch.no_grad():
            result = self._continue(batch)
        optimizer: Any = self.optimizers()
        schedule: Any = self.lr_schedulers()
        generator = torch.Generator().manual_seed(batch["seed"] + batch["first"])
        for _ in range(self.regressions):
            value: Any = sum(parameter.sum() for parameter in self.parameters()) * 0
            if result is not None:
                states = (result.smoothed or result.analysis).mean
                rows, times = (
                    torch.randint(top, (self.pairs,), generator=generator)
                    for top in (len(states), states.shape[1] - 1)
                )
                error = get_space(system).subtract(
                    run_forecast(system, states[rows, times]), states[rows, times + 1]
                )
                value = value + select_scored(error, get_geometry(result)).square().mean()
            optimizer.zero_grad()
            self.manual_backward(value)
            optimizer.step()
            if schedule is not None:
                schedule.step()
        self.log("train/loss", value, prog_bar=True)
