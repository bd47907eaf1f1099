"""Curves, hyperparameters and figures, written through one of Lightning's loggers."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from omegaconf import DictConfig

from torchda.app._config import build
from torchda.app._metrics import SCORES
from torchda.app._record import Record

if TYPE_CHECKING:
    from numpy.typing import NDArray

# Later blocks revise this curve, so it is written at the end.
_SMOOTHED = "rmse/smoothed"


class Log:
    """The log of one run. With an empty config it writes nothing."""

    def __init__(self, config: DictConfig, folder: Path) -> None:
        self._logger: Any = build("logger", config, save_dir=str(folder)) if config else None
        writer = getattr(self._logger, "experiment", None)
        self._tensorboard: Any = writer if hasattr(writer, "add_image") else None

    @property
    def uses_tensorboard(self) -> bool:
        return self._tensorboard is not None

    def curves(self, record: Record, cycles: range) -> None:
        """Write these cycles of every curve, as means over the repeats."""
        self._write(record, [name for name in record.curves if name != _SMOOTHED], cycles)
        if cycles.stop == record.cycles and _SMOOTHED in record.curves:
            self._write(record, [_SMOOTHED], range(record.cycles))

    def scores(self, settings: dict[str, Any], metrics: dict[str, Any]) -> None:
        # The HParams table takes its columns from one run, so a run that blew up must name them all too.
        names = [name for name in SCORES if name != "rmse_smoothed" or metrics[name] is not None]
        names += ["diverged", "seconds_per_cycle"]
        self.row(
            settings,
            {name: math.nan if metrics[name] is None else metrics[name] for name in names},
            metrics["cycles"],
        )

    def row(self, settings: dict[str, Any], scores: dict[str, float], step: int) -> None:
        """One row of the HParams table."""
        final = {f"final/{name}": value for name, value in scores.items()}
        if self.uses_tensorboard:
            self._logger.log_hyperparams(settings, final, step=step)
        elif self._logger is not None:
            self._logger.log_hyperparams(settings)
            self._logger.log_metrics(final, step=step)

    def image(self, name: str, pixels: "NDArray[Any]", step: int) -> None:
        if self.uses_tensorboard:
            self._tensorboard.add_image(f"figures/{name}", pixels, step, dataformats="HWC")

    def close(self, status: str) -> None:
        if self._logger is not None:
            self._logger.finalize(status)

    def _write(self, record: Record, names: list[str], cycles: range) -> None:
        if self._logger is None:
            return
        span = slice(cycles.start, cycles.stop)
        columns = [record.curves[name][:, span].mean(0).tolist() for name in names]
        for cycle, analysed, *row in zip(cycles, record.analysed[span].tolist(), *columns, strict=True):
            if analysed:
                self._logger.log_metrics(dict(zip(names, row, strict=True)), step=cycle)
        if self.uses_tensorboard:
            # Otherwise the writer's thread would compete with the next block while that is being timed.
            self._tensorboard.flush()
