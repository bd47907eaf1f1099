"""The checkpoint of a search: the runs that are done, and the one under way."""

from pathlib import Path
from typing import Any

import torchda.storage as storage
from torchda import InputError
from torchda.app.output.stopping import Stopping
from torchda.app.scoring.block_loop import BlockLoop

_KIND, _VERSION = "search", 1


class Journal:
    """A search makes its runs in a fixed order, so each is known by its number.

    Args:
        settings: Their fingerprint. Another search's checkpoint is refused.
        hint: How to go on.
    """

    def __init__(self, path: Path, settings: str, stopping: Stopping, hint: str) -> None:
        self.path, self.stopping, self.hint, self._number = path, stopping, hint, -1
        self._saved: dict[str, Any] = {"settings": settings, "runs": []}
        if path.exists():
            self._saved = storage.read(path, _KIND, _VERSION)
            if self._saved["settings"] != settings:
                raise InputError(f"{path} is of other settings: give the search's own, or start a new one")
            print(f"Going on from {path.name}", flush=True)

    def take_up(self, loop: BlockLoop, kept: Any) -> Any:
        """Begin the next run. It gives what was kept of that before, and moves the loop there; or else `kept`."""
        self._number += 1
        if self._number == len(runs := self._saved["runs"]):
            runs.append(None)
        if runs[self._number] is None:
            return kept
        state, kept = runs[self._number]
        if state is None:
            loop.source.cycle = loop.experiment.config.cycles
        else:
            loop.load_state_dict(state)
        return kept

    def keep(self, loop: BlockLoop, kept: Any) -> None:
        """After each block."""
        due = self.stopping.due
        if due or loop.done:
            self._saved["runs"][self._number] = None if loop.done else loop.state_dict(), kept
        if due:
            storage.write(self.path, _KIND, _VERSION, self._saved)
            self.stopping.act(f"stopped: {self.hint}")
