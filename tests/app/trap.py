"""A user's model that has its own process signalled at the places that TRAP lists, each once."""

import os
import signal
from pathlib import Path

import torchda as da
from torchda.app.scoring.block_loop import BlockLoop


def spring(place):
    name, *places = os.environ.get("TRAP", "none").split()
    sprung = Path(f"sprung_{place}")
    if place in places and os.environ.get("LOCAL_RANK", "0") == "0" and not sprung.exists():
        sprung.touch()
        os.kill(os.getpid(), getattr(signal, name))


def watch(kind, name, place):
    method = getattr(kind, name)

    def watched(self, *arguments):
        with open("work", "a") as work:
            print(place(self), file=work)
        spring(place(self))
        return method(self, *arguments)

    setattr(kind, name, watched)


watch(BlockLoop, "next_block", lambda loop: f"cycle{loop.source.cycle}")
if "step" in os.environ.get("TRAP", ""):
    from torchda.training import FilterTraining

    watch(FilterTraining, "training_step", lambda module: f"step{module.global_step}")

Lorenz96 = da.Lorenz96
