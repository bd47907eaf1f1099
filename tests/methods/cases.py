"""Every method, as the contract suite builds it. A new method is added here."""

from collections.abc import Callable
from dataclasses import dataclass

import torch

import torchda as da
from tests.support import normal, spd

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


def bell(z):
    return torch.exp(-z.square())


def hybrid(kind, **options):
    return lambda system, knob: kind(
        system,
        background(knob),
        weight=knob / 2,
        radius=1.3 * knob,
        inflation=knob,
        minimizer=tight(),
        **options,
    )


def awake(method):
    """With no layer left at its initial zero."""
    for index, parameter in enumerate(method.double().parameters()):
        parameter.data += 0.1 * normal(*parameter.shape, seed=index)
    return method


def score_smoother(system, knob):
    options = {"segment": 2, "channels": 4, "blocks": 1, "steps": 2, "corrections": 1, "iterations": 1}
    method = da.ScoreSmoother(system, window=4, shift=3, **options).double()
    method.prior.fit(2 + 3 * normal(50, 2, SIZE))
    awake(method.prior.denoiser.network)
    return method


CASES = {
    "free": Case(lambda system, knob: da.FreeRun(system), model_noise=True),
    "etkf": Case(lambda system, knob: da.ETKF(system, inflation=knob, rotate=True), model_noise=True),
    "etkf-adaptive": Case(lambda system, knob: da.ETKF(system, inflation=da.AdaptiveInflation(initial=knob))),
    "enkf_n": Case(lambda system, knob: da.EnKFN(system, inflation=knob)),
    "letkf": Case(lambda system, knob: da.LETKF(system, radius=1.3 * knob, inflation=knob)),
    "letkf-inflated": Case(lambda system, knob: da.LETKF(system, radius=1.3, inflation=all_inflations(knob))),
    "letkf-tapering": Case(
        lambda system, knob: da.LETKF(
            system, radius=1.3, taper=da.Tapering(by_variable={0: knob}, nearest=2, adaptive="correlation")
        )
    ),
    "eakf-tapering": Case(
        lambda system, knob: da.EAKF(
            system, radius=1.3 * knob, taper=da.Tapering(bell, reach=4, adaptive="correlation")
        ),
        correlated=False,
    ),
    "getkf": Case(lambda system, knob: da.GETKF(system, radius=1.3 * knob, share=0.9, inflation=knob)),
    "enkf": Case(lambda system, knob: da.EnKF(system, inflation=knob)),
    "enkf-local": Case(lambda system, knob: da.EnKF(system, radius=1.3 * knob)),
    "denkf": Case(lambda system, knob: da.DEnKF(system, radius=1.3 * knob, taper="gaussian")),
    "ensrf": Case(lambda system, knob: da.EnSRF(system, inflation=knob)),
    "eakf": Case(lambda system, knob: da.EAKF(system, radius=1.3 * knob, rotate=True), correlated=False),
    "bnrhf": Case(lambda system, knob: da.BNRHF(system, inflation=knob)),
    "bnrhf-local": Case(lambda system, knob: da.BNRHF(system, radius=1.3 * knob), correlated=False),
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
    "enks": Case(
        lambda system, knob: da.EnKS(system, lag=2, radius=1.3, inflation=[knob, da.RTPS(0.2)], rotate=True)
    ),
    "enks-serial": Case(
        lambda system, knob: da.EnKS(system, lag=1, filter=da.EnSRF, inflation=knob), model_noise=True
    ),
    "4dletkf": Case(lambda system, knob: da.LETKF4D(system, window=3, radius=1.3, inflation=knob)),
    "ienks": Case(
        lambda system, knob: da.IEnKS(
            system, lag=2, iterations=3, tolerance=0, inflation=[knob, da.FiniteSize()], rotate=True
        ),
        model_noise=True,
    ),
    "esmda": Case(lambda system, knob: da.ESMDA(system, iterations=2, inflation=knob)),
    "adaptive_etkf": Case(lambda system, knob: da.AdaptiveETKF(system, rate=0.3, inflation=knob)),
    "mlef": Case(
        lambda system, knob: da.MLEF(system, inflation=knob, minimizer=tight()), 1e-7, model_noise=True
    ),
    "mlef-differences": Case(lambda system, knob: da.MLEF(system, inflation=knob, derivative_free=True)),
    "mlef-local": Case(lambda system, knob: da.MLEF(system, inflation=knob, radius=1.3)),
    "3denvar": Case(hybrid(da.HybridVar3D), 1e-7),
    "en4dvar": Case(hybrid(da.HybridVar4D, window=3), 1e-7),
    "4denvar": Case(hybrid(da.EnVar4D, window=3, shift=2), 1e-7),
    "eda": Case(hybrid(da.EDA, window=3), 1e-7),
    "hybrid_gain": Case(hybrid(da.HybridGain), 1e-7),
    "pf": Case(
        lambda system, knob: da.ParticleFilter(system, bandwidth=knob, threshold=0.8), model_noise=True
    ),
    "pf-residual": Case(lambda system, knob: da.ParticleFilter(system, resampling="residual", threshold=1.0)),
    "lpf": Case(
        lambda system, knob: da.LocalParticleFilter(
            system, radius=1.3, inflation=[knob, da.Additive(da.Diagonal(std=0.3))]
        ),
        correlated=False,
    ),
    "ensf": Case(
        lambda system, knob: da.EnsembleScoreFilter(
            system, scale=torch.as_tensor(knob, dtype=torch.float64)[..., None], steps=2
        )
    ),
    "sda": Case(score_smoother),
    "checked": Case(
        lambda system, knob: da.BackgroundCheck(da.LETKF4D(system, window=2, inflation=knob), 1.5)
    ),
    "replacing": Case(
        lambda system, knob: da.ReplaceFailed(da.EnKS(system, lag=1, inflation=knob), 0.2), model_noise=True
    ),
    "iau": Case(lambda system, knob: da.IncrementalUpdate(da.LETKF4D(system, window=2, inflation=knob))),
    "dfi": Case(
        lambda system, knob: da.DigitalFilterInitialization(da.EKF(system, inflation=knob)), model_noise=True
    ),
    "learned": Case(
        lambda system, knob: da.LearnedAnalysis(system, weights=None, channels=4, blocks=1).double()
    ),
    "learned_correction": Case(
        lambda system, knob: da.LearnedAnalysis(
            system,
            first_guess=da.OptimalInterpolation(system, background(knob)),
            network=lambda inputs, outputs: torch.nn.Conv1d(inputs, outputs, 1).double(),
            memory=2,
            period=4,
        )
    ),
    "learned_ensemble": Case(
        lambda system, knob: awake(
            da.LearnedEnsembleFilter(system, weights=None, channels=4, blocks=1, radius=knob)
        )
    ),
    "learned_solver": Case(
        lambda system, knob: da.Var4D(
            system,
            knob * da.Diagonal(std=0.3),
            window=2,
            minimizer=da.LearnedSolver(system.geometry, channels=4).double(),
        )
    ),
}
