"""Reading and writing files. The readers of observations load pandas, and so are imported on first use."""

import importlib
from typing import TYPE_CHECKING, Any

from torchda.io.checkpoints import load_belief, save_belief
from torchda.io.covariances import load_covariance, save_covariance
from torchda.io.optional import require

if TYPE_CHECKING:
    from torchda.io.observations.cycles import CycledObservations
    from torchda.io.observations.quality import quality_control
    from torchda.io.observations.reading import read_observations
    from torchda.io.observations.table import ObservationTable

__all__ = [
    "CycledObservations",
    "ObservationTable",
    "load_belief",
    "load_covariance",
    "quality_control",
    "read_observations",
    "save_belief",
    "save_covariance",
]

_MODULES = {
    "CycledObservations": "cycles",
    "ObservationTable": "table",
    "quality_control": "quality",
    "read_observations": "reading",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require("pandas")
    return getattr(importlib.import_module(f"{__name__}.observations.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
