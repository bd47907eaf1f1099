"""The numba kernels. Importing this package compiles them, or loads them from numba's cache.

Each kernel works on the items `first` to `stop` of its batch, so that threads can share one. Those of `fluids` and
`gaussian` are imported only by what needs them.
"""

from torchda.numerics.kernels.compiled.cycle import observed, perturbed
from torchda.numerics.kernels.compiled.ensemble_space import gain_weights, log_density, rotate
from torchda.numerics.kernels.compiled.lorenz import lorenz96, lorenz96_adjoint, lorenz96_tangent
from torchda.numerics.kernels.compiled.serial_filters import rank_serial, serial
from torchda.numerics.kernels.compiled.transforms import global_transform, local_transform

__all__ = [
    "gain_weights",
    "global_transform",
    "local_transform",
    "log_density",
    "lorenz96",
    "lorenz96_adjoint",
    "lorenz96_tangent",
    "observed",
    "perturbed",
    "rank_serial",
    "rotate",
    "serial",
]
