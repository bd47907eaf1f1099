"""A model outside Python: its fields, operators, B and analysis, with no Hydra in the way."""

from torchda.offline.analysis import Analysis, analyse
from torchda.offline.estimation import estimate
from torchda.offline.fields import Fields, read_fields
from torchda.offline.model import FileModel, Profile
from torchda.offline.operator import observe_fields
from torchda.offline.wrf.model import WRF

__all__ = [
    "WRF",
    "Analysis",
    "Fields",
    "FileModel",
    "Profile",
    "analyse",
    "estimate",
    "observe_fields",
    "read_fields",
]
