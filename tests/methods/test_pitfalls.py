"""Faults met in other libraries, in every method that is exact on a linear Gaussian problem.

Unless said, the prior is N(0, I), H = R = I and the model is the identity.
"""

import pytest
import torch

import torchda as da
from tests.support import NAN, close, exact_members, eye, normal, spd, tensor

# Methods that carry the covariance from cycle to cycle.
FILTERS = {
    "etkf": da.ETKF,
    "letkf": lambda system, **options: da.LETKF(system, radius=99, taper="boxcar", **options),
    "letkf-tapering": lambda system, **options: da.LETKF(
        system, radius=99, taper=da.Tapering(torch.ones_like, reach=1, nearest=99), **options
    ),
    "getkf": lambda system, **options: da.GETKF(system, radius=99, taper="boxcar", **options),
    "ensrf": da.EnSRF,
    "eakf": da.EAKF,
    "bnrhf-normal": lambda system, **options: da.BNRHF(system, distribution="normal", **options),
    "enks": lambda system, **options: da.EnKS(system, lag=2, **options),
    "4dletkf": lambda system, **options: da.LETKF4D(system, window=1, **options),
    "replacing": lambda system, **options: da.ReplaceFailed(da.ETKF(system, **options)),
    "dfi": lambda system, **options: da.DigitalFilterInitialization(da.ETKF(system, **options)),
    "kf": da.KalmanFilter,
    "sqrt_kf": da.SquareRootKalmanFilter,
    "ekf": da.EKF,
    "ukf": da.UKF,
    "seek": da.SEEK,
    "rts": da.RTSSmoother,
    "two_filter": da.TwoFilterSmoother,
}
# Methods whose first analysis has the right mean, given the prior's covariance.
ANALYSES = {
    **{name: lambda system, B, make=make: make(system) for name, make in FILTERS.items()},
    "enkf": lambda system, B: da.EnKF(system),
    "denkf": lambda system, B: da.DEnKF(system, radius=99, taper="boxcar"),
    "mlef": lambda system, B: da.MLEF(system),
    "mlef-differences": lambda system, B: da.MLEF(system, derivative_free=True),
    "mlef-local": lambda system, B: da.MLEF(system, radius=99, taper="boxcar"),
    "ienks": lambda system, B: da.IEnKS(system),
    "esmda": lambda system, B: da.ESMDA(system, filter=da.ETKF),
    "3denvar": da.HybridVar3D,
    "en4dvar": da.HybridVar4D,
    "4denvar": da.EnVar4D,
    "eda": da.EDA,
    "hybrid_gain": da.HybridGain,
    "oi": da.OptimalInterpolation,
    "3dvar": da.Var3D,
    "psas": lambda system, B: da.Var3D(system, B, minimizer=da.GaussNewton(observation_space=True)),
    "4dvar": lambda system, B: da.Var4D(system, B, window=2),
    "4dvar_incremental": da.IncrementalVar4D,
}
SMOOTHERS = {
    "rts": da.RTSSmoother,
    "two_filter": da.TwoFilterSmoother,
    "4dvar_weak": lambda system: da.WeakVar4D(system, da.Diagonal(std=1.0), window=3),
}
smoothers = pytest.mark.parametrize("make", SMOOTHERS.values(), ids=SMOOTHERS)
filters = pytest.mark.parametrize("make", FILTERS.values(), ids=FILTERS)
analyses = pytest.mark.parametrize("make", ANALYSES.values(), ids=ANALYSES)


def problem(size, noise=None, dynamics=lambda x: x, observe=None, model_noise=None):
    observe = da.Identity() if observe is None else observe
    return da.System(dynamics, observe, noise or da.Diagonal(std=1.0), model_noise, da.Ring(size))


def solve(method, y, P=None, dtype=torch.float64):
    size = method.system.geometry.size
    mean, P = torch.zeros(size, dtype=torch.float64), eye(size) if P is None else P
    if issubclass(method.belief_type, da.Ensemble):
        prior = da.Ensemble(exact_members(mean, P, size + 2).to(dtype))
    else:
        prior = da.Gaussian(mean.to(dtype), da.Dense(P))
    return method(prior, torch.as_tensor(y, dtype=dtype))


def first_mean(make, system, y, P=None):
    P = eye(system.geometry.size) if P is None else P
    return solve(make(system, da.Dense(P)), y, P).analysis.mean[0]


@filters
def test_one_gap_keeps_the_rest(make):
    result = solve(make(problem(2)), [[2, NAN]])
    close(result.analysis.mean, [[1.0, 0]])
    close(result.analysis.std.square(), [[0.5, 1]])
    close(result.log_likelihood, -2.2655, 2e-5)


@analyses
def test_gaps_with_correlated_errors(make):
    close(first_mean(make, problem(3, da.Dense(0.5 + eye(3) / 2)), [[1, NAN, 1]]), [0.4, 0, 0.4], 1e-6)


@filters
def test_no_observation_at_all(make):
    result = solve(make(problem(2), inflation=1.1), [[NAN, NAN]] * 30)
    close(result.analysis.mean, 0.0)
    close(result.analysis.std, 1.0)


@filters
@pytest.mark.parametrize(
    "noise",
    [
        da.Diagonal(variance=da.PerCycle([1.0, 4.0])),
        da.PerCycle([da.Diagonal(std=1.0), da.Diagonal(std=2.0)]),
        da.Dense(da.PerCycle(tensor([[[1.0]], [[4.0]]]))),
    ],
)
def test_errors_per_cycle(make, noise):
    result = solve(make(problem(1, noise)), [[2], [2]])
    close(result.analysis.mean[-1], 10 / 9)
    close(result.analysis.std[-1].square(), 4 / 9)


@analyses
@pytest.mark.parametrize("noise", [da.Diagonal(variance=4), da.Diagonal(std=2)])
def test_std_is_not_variance(make, noise):
    close(first_mean(make, problem(1, noise), [[5]]), 1.0, 1e-6)


@analyses
def test_no_fixed_jitter(make):
    close(
        1e6 * first_mean(make, problem(1, da.Diagonal(variance=1e-12)), [[2e-6]], 1e-12 * eye(1)), 1.0, 1e-6
    )


@analyses
def test_units_do_not_matter(make):
    H, y, P, rows, columns = (
        normal(3, 3),
        normal(1, 3, seed=1),
        spd(3),
        tensor([1, 1e6, 1]),
        tensor([1e-7, 1, 1e5]),
    )

    def system(H, std):
        return problem(3, da.Diagonal(std=std), observe=da.Located(da.Linear(H), [0, 1, 2]))

    plain = first_mean(make, system(H, 1.0), y, P)
    close(first_mean(make, system(rows[:, None] * H, rows), rows * y, P), plain, 1e-6)
    close(
        first_mean(make, system(H / columns, 1.0), y, columns[:, None] * P * columns) / columns, plain, 1e-6
    )


@smoothers
def test_a_smoother_takes_each_cycles_model(make):
    dynamics = da.Linear(da.PerCycle(tensor([[[2.0]], [[0.5]]])))
    result = solve(
        make(problem(1, dynamics=dynamics, model_noise=da.Diagonal(variance=1.0))), [[1], [2], [3]]
    )
    close(result.smoothed.mean[:, 0], [0.87143, 2.11429, 2.02857], 1e-5)


@smoothers
def test_a_smoother_remembers_the_control_input(make):
    system = problem(1, dynamics=da.Linear(eye(1), control=10.0), model_noise=da.Diagonal(variance=1.0))
    close(solve(make(system), [[0], [10], [20]]).smoothed.mean[:, 0], [0.0, 10, 20], 1e-6)


@pytest.mark.parametrize("kind", [da.KalmanFilter, da.SquareRootKalmanFilter])
@pytest.mark.wide
def test_a_covariance_stays_one_in_single_precision(kind):
    turn = torch.linalg.matrix_exp(0.1 * (normal(3, 3) - normal(3, 3).T))
    system = problem(3, da.Diagonal(std=1e-4), turn, da.Subsample([0]), da.Diagonal(std=1e-5))
    result = solve(kind(system), 1e-4 * normal(10_000, 1), dtype=torch.float32)
    P = result.final.covariance.dense()
    assert (result.analysis.std > 0).all()
    assert torch.equal(P, P.T)
    assert torch.linalg.eigvalsh(P).min() > 0
