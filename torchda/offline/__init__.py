"""A model outside Python: its fields, operators, B and analysis, with no Hydra in the way."""

from torchda.offline.analysis import Analysis, analyse
from torchda.offline.estimation import estimate
from torchda.offline.fields import Fields, read_fields
from torchda.offline.model import FileModel, Profile
from torchda.offline.operator import observe_fields
from torchda.offline.wrf import model as _wrf  # noqa: F401 (defining a model makes it known)

__all__ = [
    "Analysis",
    "Fields",
    "FileModel",
    "Profile",
    "analyse",
    "estimate",
    "observe_fields",
    "read_fields",
]
