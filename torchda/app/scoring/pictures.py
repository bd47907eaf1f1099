"""What is kept of a run on a grid for its maps and spectra. Its size does not grow with the run's length."""

from typing import Any

import torch
from torch import Tensor

import torchda as da
from torchda.app.scoring.block import Block
from torchda.diagnostics.frames import collect_frames
from torchda.diagnostics.spectra import sum_spectra

_FRAMES = 100


class Pictures:
    """Of the first repeat, on a grid with two axes or more.

    Attributes:
        frames: The last analysis as `collect_frames` gives it, or for an animation the last hundred.
        spectra: Summed over the `count` analyses after burn-in.
    """

    def __init__(self, grid: da.Grid, burn_in: int, animated: bool) -> None:
        self.grid, self._burn_in, self._kept = grid, burn_in, _FRAMES if animated else 1
        self.frames: dict[str, Tensor] = {}
        self.spectra: dict[str, Tensor] = {}
        self.count = 0

    def add(self, block: Block) -> None:
        times = block.result.analysed.nonzero()[:, 0].tolist()
        if shown := times[-self._kept :]:
            y, rejected = block.y[0, shown], block.result.rejected
            y = y if rejected is None else y.masked_fill(rejected[0, shown], torch.nan)
            estimates, truth = _first_repeat(block, shown)
            new = collect_frames(
                self.grid, estimates, [block.cycles[t] for t in shown], truth, y, block.system
            )
            for name, values in new.items():
                self.frames[name] = torch.cat([self.frames.get(name, values[:0]), values])[
                    -self._kept :
                ].clone()
        # One at a time, so that the sums do not depend on where the blocks end.
        for time in (time for time in times if block.cycles[time] >= self._burn_in):
            found = sum_spectra(self.grid, *_first_repeat(block, [time]))
            self.spectra = {name: self.spectra.get(name, 0) + value for name, value in found.items()}
            self.count += 1

    def state_dict(self) -> dict[str, Any]:
        return {"frames": self.frames, "spectra": self.spectra, "count": self.count}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        vars(self).update(saved)


def _first_repeat(block: Block, times: list[int]) -> tuple[da.Estimates, Tensor | None]:
    parts = {name: x[0, times] for name, x in vars(block.reduced.analysis).items() if x is not None}
    return da.Estimates(**parts), None if block.truth is None else block.truth[0, times]
