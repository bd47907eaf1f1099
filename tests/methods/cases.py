"""Every method, as the contract suite builds it. A new method is added here."""

from collections.abc import Callable
from dataclasses import dataclass

import torchda as da
from tests.support import spd

SIZE = 6


@dataclass
class Case:
    build: Callable  # (system, knob) -> method; the knob is a positive setting near one.
    tolerance: float = 1e-9  # Looser only where an iteration stops at a tolerance.
    differentiable: bool = True
    correlated: bool = True  # Whether it takes correlated observation errors.
    model_noise: bool = False
    linear: bool = False  # Whether it needs a linear model.
    uses_prior: bool = True


def tight():
    """Converged well enough for finite differences."""
    return da.LBFGS(tolerance=1e-11)


def background(knob):
    return knob * da.Dense(0.3 * spd(SIZE))


def all_inflations(knob):
    return [knob, da.Additive(da.Diagonal(std=0.1)), da.SpatialInflation(std=0.3), da.RTPP(0.2), da.RTPS(0.3)]


CASES = {
    "free": Case(lambda system, knob: da.FreeRun(system), model_noise=True),
    "etkf": Case(lambda system, knob: da.ETKF(system, inflation=knob, rotate=True), model_noise=True),
    "etkf-adaptive": Case(lambda system, knob: da.ETKF(system, inflation=da.AdaptiveInflation(initial=knob))),
    "enkf_n": Case(lambda system, knob: da.EnKFN(system, inflation=knob)),
    "letkf": Case(lambda system, knob: da.LETKF(system, radius=1.3 * knob, inflation=knob)),
    "letkf-inflated": Case(lambda system, knob: da.LETKF(system, radius=1.3, inflation=all_inflations(knob))),
    "enkf": Case(lambda system, knob: da.EnKF(system, inflation=knob)),
    "enkf-local": Case(lambda system, knob: da.EnKF(system, radius=1.3 * knob)),
    "denkf": Case(lambda system, knob: da.DEnKF(system, radius=1.3 * knob, taper="gaussian")),
    "ensrf": Case(lambda system, knob: da.EnSRF(system, inflation=knob)),
    "eakf": Case(lambda system, knob: da.EAKF(system, radius=1.3 * knob, rotate=True), correlated=False),
    "oi": Case(lambda system, knob: da.OptimalInterpolation(system, background(knob))),
    "climatology": Case(
        lambda system, knob: da.Climatology(system, background(knob), mean=2.0), uses_prior=False
    ),
    "kf": Case(lambda system, knob: da.KalmanFilter(system, inflation=knob), model_noise=True, linear=True),
    "ekf": Case(lambda system, knob: da.EKF(system, inflation=knob), model_noise=True),
    "sqrt_kf": Case(lambda system, knob: da.SquareRootKalmanFilter(system, inflation=knob), model_noise=True),
    "seek": Case(lambda system, knob: da.SEEK(system, rank=4, inflation=knob), model_noise=True),
    "ukf": Case(lambda system, knob: da.UKF(system, alpha=0.7, inflation=knob), model_noise=True),
    "rts": Case(lambda system, knob: da.RTSSmoother(system, inflation=knob), model_noise=True),
    "two_filter": Case(lambda system, knob: da.TwoFilterSmoother(system, inflation=knob), model_noise=True),
    "3dvar": Case(lambda system, knob: da.Var3D(system, background(knob), minimizer=tight()), 1e-7),
    "fgat-psas": Case(
        lambda system, knob: da.Var3D(
            system,
            background(knob),
            window=3,
            minimizer=da.GaussNewton(observation_space=True, tolerance=1e-11),
        ),
        1e-7,
    ),
    "4dvar": Case(
        lambda system, knob: da.Var4D(system, background(knob), window=3, shift=2, minimizer=tight()), 1e-7
    ),
    "4dvar_incremental": Case(
        lambda system, knob: da.IncrementalVar4D(
            system, background(knob), window=3, minimizer=da.GaussNewton(tolerance=1e-10)
        ),
        1e-7,
    ),
    "4dvar_weak": Case(
        lambda system, knob: da.WeakVar4D(
            system, background(knob), window=3, checkpoint=True, minimizer=tight()
        ),
        1e-7,
        model_noise=True,
    ),
}
