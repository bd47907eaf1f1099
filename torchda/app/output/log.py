"""Curves, hyperparameters and figures, written through one of Lightning's loggers."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from omegaconf import DictConfig

from torchda.app.config.loading import build
from torchda.app.scoring.final_scores import SCORES

if TYPE_CHECKING:
    from numpy.typing import NDArray


class Log:
    """The log of one run. With an empty config it writes nothing."""

    def __init__(self, config: DictConfig, folder: Path, first: int = 0) -> None:
        # The CSV logger would start its file anew, so a resumed run gets another.
        version = (
            {"version": f"csv_from_{first}"} if first and config and config.get("version") == "csv" else {}
        )
        if config:
            from lightning.pytorch.utilities import rank_zero_only

            # Only a folder's writer has a log. Lightning would take a rank from Slurm's variables, and stay silent.
            rank_zero_only.rank = 0  # type: ignore[attr-defined]
        self._logger: Any = build("logger", config, save_dir=str(folder), **version) if config else None
        writer = getattr(self._logger, "experiment", None)
        self._tensorboard: Any = writer if hasattr(writer, "add_image") else None

    @property
    def uses_tensorboard(self) -> bool:
        return self._tensorboard is not None

    def curves(self, curves: dict[str, tuple[int, list[float]]]) -> None:
        """Write curves from their first cycles on, leaving out what is NaN."""
        rows: dict[int, dict[str, float]] = {}
        for name, (first, curve) in curves.items() if self._logger is not None else ():
            for cycle, value in enumerate(curve, first):
                if not math.isnan(value):
                    rows.setdefault(cycle, {})[name] = value
        for cycle, row in sorted(rows.items()):
            if self.uses_tensorboard:
                self._write_event(row, cycle)
            else:
                self._logger.log_metrics(row, step=cycle)
        if self.uses_tensorboard:
            # Otherwise the writer's thread would compete with the next block while that is being timed.
            self._tensorboard.flush()

    def _write_event(self, row: dict[str, float], cycle: int) -> None:
        """One event for all of a cycle's values, where `log_metrics` would write one for each."""
        from tensorboard.compat.proto.summary_pb2 import Summary

        summary = Summary(value=[Summary.Value(tag=name, simple_value=value) for name, value in row.items()])
        self._tensorboard._get_file_writer().add_summary(summary, cycle)  # noqa: SLF001 (as above)

    def scores(self, settings: dict[str, Any], metrics: dict[str, Any]) -> None:
        # The HParams table takes its columns from one run, so a run that blew up must name them all too.
        names = [name for name in SCORES if name != "rmse_smoothed" or metrics[name] is not None]
        names += ["diverged", "seconds_per_cycle"]
        metrics = metrics | metrics["observations"]
        names += [name for name in ("o_minus_b_rms", "chi2", "withheld_rmse") if name in metrics]
        for lead, value in enumerate(metrics.get("rms_by_lead", ()) if self._logger is not None else ()):
            self._logger.log_metrics(
                {"forecast/rms_by_lead": math.nan if value is None else value}, step=lead
            )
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
