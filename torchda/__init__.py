"""Batched, differentiable data assimilation in PyTorch.

The public names are those in `__all__`, here and in `torchda.diagnostics`, `torchda.io` and
`torchda.training`. The modules that define them are private.
"""

from torchda import diagnostics
from torchda.beliefs import Belief, Ensemble, Gaussian, Particles, State
from torchda.covariance.base import Covariance, Scaled, Sum
from torchda.covariance.explicit import Dense, Diagonal, LowRank
from torchda.errors import ConvergenceWarning, DivergenceWarning, InputError
from torchda.localization.geometry import Geometry, Grid, Points, Ring, Sphere
from torchda.methods.base import Method
from torchda.methods.ensemble.base import EnsembleFilter, FreeRun
from torchda.methods.ensemble.etkf import ETKF, EnKFN, FiniteSize
from torchda.methods.ensemble.gain import DEnKF, EnKF
from torchda.methods.ensemble.inflation import (
    RTPP,
    RTPS,
    AdaptiveInflation,
    Additive,
    Inflation,
    Multiplicative,
    SpatialInflation,
)
from torchda.methods.ensemble.letkf import LETKF
from torchda.methods.ensemble.observed import ObservedEnsemble
from torchda.methods.ensemble.serial import EAKF, EnSRF
from torchda.models.linear import Linear
from torchda.models.lorenz import Lorenz63, Lorenz96
from torchda.numerics.integrators import RK4, Euler, Heun, Repeat
from torchda.numerics.kernels.choice import kernels
from torchda.numerics.settings import PerCycle, Positive
from torchda.observations.observation import Observation
from torchda.observations.operators import Identity, Interpolate, Located, Pointwise, Subsample
from torchda.result import Estimates, Result
from torchda.system import System

__version__ = "0.1.0"

__all__ = [
    "AdaptiveInflation",
    "Additive",
    "Belief",
    "ConvergenceWarning",
    "Covariance",
    "DEnKF",
    "Dense",
    "Diagonal",
    "DivergenceWarning",
    "EAKF",
    "ETKF",
    "EnKF",
    "EnKFN",
    "EnSRF",
    "Ensemble",
    "EnsembleFilter",
    "Estimates",
    "Euler",
    "FiniteSize",
    "FreeRun",
    "Gaussian",
    "Geometry",
    "Grid",
    "Heun",
    "Identity",
    "Inflation",
    "InputError",
    "Interpolate",
    "LETKF",
    "Linear",
    "Located",
    "Lorenz63",
    "Lorenz96",
    "LowRank",
    "Method",
    "Multiplicative",
    "Observation",
    "ObservedEnsemble",
    "Particles",
    "PerCycle",
    "Points",
    "Pointwise",
    "Positive",
    "RK4",
    "RTPP",
    "RTPS",
    "Repeat",
    "Result",
    "Ring",
    "Scaled",
    "SpatialInflation",
    "Sphere",
    "State",
    "Subsample",
    "Sum",
    "System",
    "kernels",
    "diagnostics",
]
