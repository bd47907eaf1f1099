"""Ensemble smoothers that apply a filter's update to several times at once."""

import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

from torchda.beliefs import Ensemble
from torchda.errors import InputError
from torchda.methods.base import Method
from torchda.methods.ensemble.base import EnsembleFilter, require_compatible
from torchda.methods.ensemble.letkf import LETKF
from torchda.methods.ensemble.windowed import WindowEnsemble
from torchda.methods.window import Window, WindowMethod
from torchda.settings import check_integer
from torchda.system import System

Filters: TypeAlias = EnsembleFilter | Callable[..., EnsembleFilter] | None


def as_filter(
    owner: Method[Ensemble], filter: Filters, default: type[EnsembleFilter] = LETKF, **options: Any
) -> EnsembleFilter:
    """The `owner`'s filter: one that is ready, or one built from its class with the `options` that are set."""
    options = {name: value for name, value in options.items() if value is not None}
    if isinstance(filter, EnsembleFilter):
        if options:
            raise InputError(
                f"{', '.join(options)} would not reach a filter that is already built: give it to the filter"
            )
        built: object = filter
    elif filter is None or callable(filter):
        build = filter or default
        try:
            inspect.signature(build).bind(owner.system, **options)
        except TypeError as error:
            name = getattr(getattr(build, "func", build), "__name__", "the filter")
            raise InputError(f"{name} {error}: leave that out, or use another filter") from None
        built = build(owner.system, **options)
    else:
        built = None
    if not isinstance(built, EnsembleFilter):
        raise InputError(
            f"filter={filter!r} is not valid: give an ensemble filter such as LETKF, or its class"
        )
    owner.filter = built
    require_compatible(built, owner)
    return built


class _EnsembleSmoother(WindowMethod[Ensemble]):
    """Applies its `filter`'s update to the ensembles of all a window's times at once."""

    filter: EnsembleFilter

    def solve_window(self, window: Window[Ensemble], belief: Ensemble) -> list[Ensemble]:
        ensemble = WindowEnsemble(self.filter, window, belief, window.observations, window.used)
        return ensemble.update(ensemble.prior)


class EnKS(_EnsembleSmoother):
    """Fixed-lag ensemble Kalman smoother (Evensen and van Leeuwen 2000).

    Its `analysis` is the filter's. Each update is also applied to the ensembles of the last `lag` times.

    Args:
        system: The model and the observations.
        lag: In cycles.
        filter: Any ensemble filter, or its class; `LETKF` by default, which is the ETKF without a radius.
        options: For the filter: `radius`, `inflation`, `rotate` and so on.
    """

    def __init__(self, system: System, *, lag: int, filter: Filters = None, **options: Any) -> None:
        super().__init__(system, check_integer("lag", lag, 0) + 1, 1)
        self.filter = as_filter(self, filter, **options)


class LETKF4D(_EnsembleSmoother):
    """4D-LETKF (Hunt et al. 2004): one analysis per window, with each observation at its own time.

    Args:
        system: The model and the observations.
        window: Observation times per analysis; None for the whole series.
        shift: As for `Variational`.
        filter: Another ensemble filter to use in the same way.
        options: For the filter: `radius`, `inflation`, `rotate` and so on.
    """

    def __init__(
        self,
        system: System,
        *,
        window: int | None,
        shift: int | None = None,
        filter: Filters = None,
        **options: Any,
    ) -> None:
        super().__init__(system, window, shift)
        self.filter = as_filter(self, filter, **options)
