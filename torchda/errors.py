"""What torchda raises and warns of."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A setting or data that cannot be used. The message is one line, with the cause and the cure."""


class DivergenceWarning(RuntimeWarning):
    """Some experiments became non-finite. `Result.diverged` says which."""


class ConvergenceWarning(RuntimeWarning):
    """A minimisation stopped short of its tolerance. `Result.diagnostics["converged"]` says where."""


class SetupWarning(UserWarning):
    """A set-up that runs, but may not mean what was intended.

    Trained weights are used far from where they were trained, or an observation operator declares no locations.
    """


@contextmanager
def suppress_run_warnings() -> Iterator[None]:
    """Without the warnings of blow-ups and convergence, for a caller that reads both from the result."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DivergenceWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)
        yield
