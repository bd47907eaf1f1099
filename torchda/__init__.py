"""Batched, differentiable data assimilation in PyTorch.

The public names are those in `__all__`, here and in `torchda.diagnostics`, `torchda.io`, `torchda.offline`,
`torchda.plots` and `torchda.training`. The modules that define them are private.
"""

from torchda import diagnostics
from torchda.beliefs import Belief, ControlEnsemble, Ensemble, Gaussian, Particles, State
from torchda.bounds import Bounds
from torchda.covariance.balanced import Balanced
from torchda.covariance.base import Covariance, Scaled, Sum
from torchda.covariance.block import BlockDiagonal
from torchda.covariance.convolution import Convolution
from torchda.covariance.diffusion import Diffusion
from torchda.covariance.estimation import estimate_covariance
from torchda.covariance.explicit import Dense, Diagonal, LowRank
from torchda.covariance.kronecker import Kronecker
from torchda.covariance.spectral import Spectral
from torchda.errors import ConvergenceWarning, DivergenceWarning, InputError, SetupWarning
from torchda.estimates import Estimates
from torchda.localization.geometry import Geometry, Points, Sphere
from torchda.localization.grid import Grid, Ring
from torchda.localization.layered import Layered, PeriodicPoints
from torchda.localization.letkf import local_transform
from torchda.localization.tapering import Tapering
from torchda.localization.tapers import boxcar, gaspari_cohn, gaussian_taper
from torchda.localization.weights import Localization
from torchda.methods.base import Method
from torchda.methods.ensemble import fused as _fused  # noqa: F401 (it registers its steps)
from torchda.methods.ensemble.adaptive import AdaptiveETKF
from torchda.methods.ensemble.base import EnsembleFilter, FreeRun
from torchda.methods.ensemble.distributed import DistributedLETKF
from torchda.methods.ensemble.etkf import ETKF, EnKFN, FiniteSize
from torchda.methods.ensemble.gain import DEnKF, EnKF
from torchda.methods.ensemble.gain_inflation import GainInflation
from torchda.methods.ensemble.getkf import GETKF
from torchda.methods.ensemble.inflation import (
    RTPP,
    RTPS,
    AdaptiveInflation,
    Additive,
    Inflation,
    Multiplicative,
    SpatialInflation,
)
from torchda.methods.ensemble.iterative import ESMDA, IEnKS
from torchda.methods.ensemble.letkf import LETKF
from torchda.methods.ensemble.observed import ObservedEnsemble
from torchda.methods.ensemble.rank_histogram import BNRHF
from torchda.methods.ensemble.serial import EAKF, EnSRF
from torchda.methods.ensemble.smoothers import LETKF4D, EnKS
from torchda.methods.estimation.augmentation import AugmentedSystem
from torchda.methods.estimation.background_samples import climatology, forecast_differences
from torchda.methods.estimation.maximum_likelihood import fit_parameters
from torchda.methods.generative.score_filter import EnsembleScoreFilter
from torchda.methods.generative.smoother import ScoreSmoother
from torchda.methods.hybrid.base import Hybrid
from torchda.methods.hybrid.eda import EDA
from torchda.methods.hybrid.envar import EnVar4D, HybridGain, HybridVar3D, HybridVar4D
from torchda.methods.hybrid.mlef import MLEF
from torchda.methods.kalman.filters import EKF, KalmanFilter
from torchda.methods.kalman.smoothers import RTSSmoother, TwoFilterSmoother
from torchda.methods.kalman.square_root import SEEK, UKF, SquareRootKalmanFilter
from torchda.methods.kalman.static import Climatology, OptimalInterpolation
from torchda.methods.learned.analysis import LearnedAnalysis
from torchda.methods.learned.ensemble import LearnedEnsembleFilter
from torchda.methods.learned.solver import LearnedSolver
from torchda.methods.learned.weights import load_weights, save_weights
from torchda.methods.particle.bootstrap import ParticleFilter
from torchda.methods.particle.local import LocalParticleFilter
from torchda.methods.variational.base import Variational
from torchda.methods.variational.fitting import fit_background
from torchda.methods.variational.terms import (
    DigitalFilter,
    GaussianTerm,
    HuberTerm,
    LognormalTerm,
    Term,
    Trajectory,
)
from torchda.methods.variational.var import IncrementalVar4D, Var3D, Var4D, WeakVar4D
from torchda.methods.window import Window, WindowMethod
from torchda.methods.wrappers.background_check import BackgroundCheck
from torchda.methods.wrappers.initialization import DigitalFilterInitialization, IncrementalUpdate
from torchda.methods.wrappers.replace_failed import ReplaceFailed
from torchda.models.advection import Advection
from torchda.models.burgers import Burgers
from torchda.models.closure import Corrected
from torchda.models.coarse import Coarsened
from torchda.models.empirical import LinearInverseModel, Persistence
from torchda.models.forced import Forced
from torchda.models.kuramoto_sivashinsky import KuramotoSivashinsky
from torchda.models.linear import Linear
from torchda.models.lorenz import Lorenz63, Lorenz96
from torchda.models.on_grid import OnGrid
from torchda.models.qg import QG
from torchda.models.shallow_water import ShallowWater
from torchda.models.sqg import SQG
from torchda.models.tracer import TracerLorenz96
from torchda.models.two_scale import TwoScaleLorenz96
from torchda.numerics.ensemble.transform import transform_matrix
from torchda.numerics.integrators import RK4, Euler, Heun, Repeat
from torchda.numerics.optimization.minimizers import (
    LBFGS,
    GaussNewton,
    Minimizer,
    Minimum,
    Objective,
    TorchOptimizer,
)
from torchda.numerics.random import draw
from torchda.observations.likelihoods import Laplace, Likelihood, StudentT, TruncatedNormal
from torchda.observations.networks import RandomSites, Swaths
from torchda.observations.observation import Observation
from torchda.observations.operators import Identity, Interpolate, Jump, Located, Pointwise, Subsample
from torchda.observations.running_mean import RunningMean
from torchda.observations.torch_likelihood import TorchLikelihood
from torchda.result import Result
from torchda.runtime.dispatch import algorithms
from torchda.runtime.kernel_loader import kernels
from torchda.runtime.stochastic import Stochastic
from torchda.settings import Bounded, PerCycle, Positive
from torchda.shards import EnsembleShard
from torchda.system import System

__version__ = "0.1.0"

__all__ = [
    "BNRHF",
    "EAKF",
    "EDA",
    "EKF",
    "ESMDA",
    "ETKF",
    "LBFGS",
    "GETKF",
    "LETKF",
    "LETKF4D",
    "MLEF",
    "QG",
    "RK4",
    "RTPP",
    "RTPS",
    "SEEK",
    "SQG",
    "UKF",
    "AdaptiveETKF",
    "AdaptiveInflation",
    "Additive",
    "Advection",
    "AugmentedSystem",
    "BackgroundCheck",
    "Balanced",
    "Belief",
    "BlockDiagonal",
    "Bounded",
    "Bounds",
    "Burgers",
    "Climatology",
    "Coarsened",
    "ControlEnsemble",
    "ConvergenceWarning",
    "Convolution",
    "Corrected",
    "Covariance",
    "DEnKF",
    "Dense",
    "Diagonal",
    "Diffusion",
    "DigitalFilter",
    "DigitalFilterInitialization",
    "DistributedLETKF",
    "DivergenceWarning",
    "EnKF",
    "EnKFN",
    "EnKS",
    "EnSRF",
    "EnVar4D",
    "Ensemble",
    "EnsembleFilter",
    "EnsembleScoreFilter",
    "EnsembleShard",
    "Estimates",
    "Euler",
    "FiniteSize",
    "Forced",
    "FreeRun",
    "GainInflation",
    "GaussNewton",
    "Gaussian",
    "GaussianTerm",
    "Geometry",
    "Grid",
    "Heun",
    "HuberTerm",
    "Hybrid",
    "HybridGain",
    "HybridVar3D",
    "HybridVar4D",
    "IEnKS",
    "Identity",
    "IncrementalUpdate",
    "IncrementalVar4D",
    "Inflation",
    "InputError",
    "Interpolate",
    "Jump",
    "KalmanFilter",
    "Kronecker",
    "KuramotoSivashinsky",
    "Laplace",
    "Layered",
    "LearnedAnalysis",
    "LearnedEnsembleFilter",
    "LearnedSolver",
    "Likelihood",
    "Linear",
    "LinearInverseModel",
    "LocalParticleFilter",
    "Localization",
    "RunningMean",
    "Tapering",
    "Located",
    "LognormalTerm",
    "Lorenz63",
    "Lorenz96",
    "LowRank",
    "Method",
    "Minimizer",
    "Minimum",
    "Multiplicative",
    "Objective",
    "Observation",
    "ObservedEnsemble",
    "OnGrid",
    "OptimalInterpolation",
    "ParticleFilter",
    "Particles",
    "PerCycle",
    "PeriodicPoints",
    "Persistence",
    "Points",
    "Pointwise",
    "Positive",
    "RTSSmoother",
    "RandomSites",
    "Repeat",
    "ReplaceFailed",
    "Result",
    "Ring",
    "Scaled",
    "ScoreSmoother",
    "SetupWarning",
    "ShallowWater",
    "SpatialInflation",
    "Spectral",
    "Sphere",
    "SquareRootKalmanFilter",
    "State",
    "Stochastic",
    "StudentT",
    "Subsample",
    "Sum",
    "Swaths",
    "System",
    "Term",
    "TorchLikelihood",
    "TorchOptimizer",
    "Trajectory",
    "TracerLorenz96",
    "TruncatedNormal",
    "TwoFilterSmoother",
    "TwoScaleLorenz96",
    "Var3D",
    "Var4D",
    "Variational",
    "WeakVar4D",
    "Window",
    "WindowMethod",
    "algorithms",
    "boxcar",
    "climatology",
    "diagnostics",
    "draw",
    "estimate_covariance",
    "fit_background",
    "fit_parameters",
    "forecast_differences",
    "gaspari_cohn",
    "gaussian_taper",
    "kernels",
    "load_weights",
    "local_transform",
    "save_weights",
    "transform_matrix",
]
