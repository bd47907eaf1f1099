"""Progress bars that show life during a long step."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

from omegaconf import DictConfig
from torch import nn
from tqdm import tqdm

_TICK = 1.0  # Seconds between drawings.
_DELAY = 1.0  # Before a `brief` bar first shows.


@contextlib.contextmanager
def progress(config: DictConfig, *, brief: bool = False, **options: Any) -> Iterator[Any]:
    """A bar of cycles with these `options` of tqdm, if the config asks for one. Its clock runs between updates."""
    over = threading.Event()

    def tick() -> None:
        while not over.wait(_TICK):
            bar.refresh()

    with tqdm(unit="cycle", disable=not config.progress, leave=False, delay=brief * _DELAY, **options) as bar:
        clock = threading.Thread(target=tick, daemon=True)
        if config.progress:
            clock.start()
        try:
            yield bar
        finally:
            over.set()
            if config.progress:
                clock.join()
                if not bar.disable and bar.format_dict["elapsed"] >= _DELAY:
                    bar.clear()  # On closing, tqdm only clears what an update drew.


@contextlib.contextmanager
def counted_forecasts(config: DictConfig, dynamics: Any, **options: Any) -> Iterator[None]:
    """A bar that counts the calls of `dynamics`, for work that tells nothing of its progress."""
    with progress(config, brief=True, **options) as bar, contextlib.ExitStack() as stack:

        def count(*_: Any) -> None:
            bar.update()

        if config.progress and isinstance(dynamics, nn.Module):
            stack.enter_context(dynamics.register_forward_hook(count))
        yield
