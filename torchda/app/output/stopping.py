"""Signals that wait for a checkpoint."""

import os
import signal
import sys
import threading
import time
from typing import Any

_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2") if hasattr(signal, n)]
# A scheduler kills soon after its warning, and Submitit must have requeued the job by then.
_PATIENCE_SECONDS = 25


def ignore_signals() -> None:
    """For a process that ends when the one that it serves does."""
    for number in _SIGNALS:
        signal.signal(number, signal.SIG_IGN)


class Stopping:
    """Within the `with`, signals are collected until `act`. The same one again acts at once.

    Args:
        period: Seconds between checkpoints, or None for none but those that signals ask for.
    """

    def __init__(self, period: float | None) -> None:
        self.period, self._saved_at = period, time.monotonic()
        self.received: list[int] = []
        self._before: dict[int, Any] = {}
        self._timers: list[threading.Timer] = []

    def __enter__(self) -> "Stopping":
        if threading.current_thread() is threading.main_thread():
            self._before = {number: signal.getsignal(number) or signal.SIG_DFL for number in _SIGNALS}
        self.listen()
        return self

    def __exit__(self, kind: Any, *_: Any) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)
        if kind is None:  # The work is done, so only a launcher still cares.
            self._pass_on()
        self._forget()

    def listen(self) -> None:
        for number in self._before:
            signal.signal(number, self._collect)

    @property
    def due(self) -> bool:
        """Whether it is time for a checkpoint."""
        late = self.period is not None and time.monotonic() - self._saved_at >= self.period
        return late or bool(self.received)

    def act(self, message: str) -> None:
        """After a checkpoint: leave each signal to the launcher that handles it, or else exit with the message."""
        self._saved_at = time.monotonic()
        self._pass_on()
        if self.received:
            if message:
                print(message, file=sys.stderr, flush=True)
            raise SystemExit(128 + self.received[0])
        self.listen()

    def _collect(self, number: int, frame: Any) -> None:
        self.received.append(number)
        signal.signal(number, self._before[number])
        if self._has_launcher(number):
            self._timers.append(threading.Timer(_PATIENCE_SECONDS, os.kill, (os.getpid(), number)))
            self._timers[-1].start()

    def _has_launcher(self, number: int) -> bool:
        return number != signal.SIGINT and callable(self._before.get(number))

    def _pass_on(self) -> None:
        """Submitit requeues the job and exits on SIGUSR2, and lets it run on after SIGTERM."""
        self._forget()
        for number in [number for number in self.received if self._has_launcher(number)]:
            self.received.remove(number)
            self._before[number](number, None)

    def _forget(self) -> None:
        while self._timers:
            self._timers.pop().cancel()
