import numpy as np
import pytest
import scipy.optimize

import torchda as da
from tests.support import NAN, close, error, exact_members, lorenz96, normal, seeded, spd, tensor, twin
from torchda.localization.tapers import gaspari_cohn

M, H, R, B = normal(6, 6) / 2.4, normal(4, 6, seed=1), da.Dense(spd(4, 3)), da.Dense(spd(6, 4))
LINEAR, PRIOR, Y = da.System(M, H, R), da.Ensemble(normal(5, 6, seed=5)), normal(6, 4, seed=7)
Y[2, 1] = NAN


@pytest.mark.parametrize("minimizer", [da.LBFGS(), da.GaussNewton(observation_space=True)])
@pytest.mark.parametrize("geometry", [da.Ring(12), da.Grid((6,), variables=2), da.Points(2 * normal(12, 2))])
def test_the_alpha_form_is_the_explicit_blend(geometry, minimizer):
    members, y, static, where = normal(4, 12), normal(5, seed=1), spd(12), geometry.locations
    system = da.System(lambda x: x, da.Subsample([0, 2, 3, 7, 11]), da.Diagonal(std=0.5), geometry=geometry)
    blend = (
        0.3 * static
        + 0.7 * gaspari_cohn(geometry.distance(where[:, None], where[None]) / 2) * members.T.cov()
    )
    hybrid = da.HybridVar3D(system, da.Dense(static), weight=0.7, radius=2, minimizer=minimizer)
    expected = da.OptimalInterpolation(system, da.Dense(blend)).analyse(members.mean(0), y)
    close(hybrid.analyse(da.Ensemble(members), y).mean, expected.mean, 1e-6)


@pytest.mark.parametrize(
    ("kind", "static", "window"),
    [
        (da.HybridVar3D, da.Var3D, 1),
        (da.HybridVar4D, da.Var4D, 3),
        (da.EnVar4D, da.Var3D, 3),
        (da.EDA, da.Var3D, 1),
        (da.HybridGain, da.Var3D, 1),
    ],
)
def test_weight_zero_is_the_static_method(kind, static, window):
    system = lorenz96(6)
    _, y, members = twin(system, 9, 4)
    options = {"window": window} | ({"rerun": False} if kind is da.EnVar4D else {})
    result = kind(system, B, weight=0.0, radius=1.2, inflation=1.1, **options)(da.Ensemble(members), y)
    close(result.analysis.mean, static(system, B, window=window)(members.mean(0), y).analysis.mean, 1e-6)


@pytest.mark.parametrize(
    ("kind", "window"), [(da.HybridVar3D, 1), (da.HybridVar4D, 3), (da.EnVar4D, 3), (da.HybridGain, 1)]
)
@pytest.mark.parametrize("filter", [None, da.EnSRF])
def test_weight_one_is_the_etkf(kind, window, filter):
    result, etkf = (
        kind(LINEAR, B, weight=1.0, window=window, filter=filter)(PRIOR, Y),
        da.ETKF(LINEAR)(PRIOR, Y),
    )
    close(result.analysis.mean[result.analysed], etkf.analysis.mean[result.analysed], 1e-6)
    close(result.analysis.std[result.analysed], etkf.analysis.std[result.analysed], 1e-6)


def test_eda_at_weight_one_is_the_enkf():
    eda, enkf = (method(PRIOR, Y, generator=seeded()) for method in (da.EDA(LINEAR, None), da.EnKF(LINEAR)))
    close(eda.final.members, enkf.final.members, 1e-6)


def test_4denvar_is_en4dvar_on_a_linear_model():
    one, other = (kind(LINEAR, None, window=3)(PRIOR, Y) for kind in (da.EnVar4D, da.HybridVar4D))
    close(one.smoothed.mean, other.smoothed.mean, 1e-6)


def test_pennys_algorithm():
    filtered = da.ETKF(LINEAR).analyse(PRIOR, Y[0]).mean
    corrected = da.OptimalInterpolation(LINEAR, B).analyse(filtered, Y[0]).mean
    close(
        da.HybridGain(LINEAR, B, weight=0.8, sequential=True).analyse(PRIOR, Y[0]).mean,
        0.8 * filtered + 0.2 * corrected,
        1e-6,
    )


def test_4denvar_with_a_numpy_model():
    def tendency(x):
        return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + 8

    def model(x):
        k = [tendency(x := np.asarray(x))]
        for dt in (0.025, 0.025, 0.05):
            k.append(tendency(x + dt * k[-1]))
        return x + 0.05 * (k[0] + 2 * k[1] + 2 * k[2] + k[3]) / 6

    system = da.System(model, da.Identity(), da.Diagonal(std=1.0), geometry=da.Ring(40))
    truth, y, members = twin(lorenz96(), 90, 10)
    options = {
        "weight": 0.9,
        "radius": 6,
        "inflation": 1.08,
        "window": 3,
        "minimizer": da.LBFGS(tolerance=0.01),
    }
    assert (
        error(
            da.EnVar4D(system, da.Diagonal(std=0.3), **options)(da.Ensemble(members), y).smoothed, truth, 45
        )
        < 0.3
    )
    with pytest.raises(da.InputError, match="EnVar4D"):
        da.HybridVar4D(system, da.Diagonal(std=0.3), **options)(da.Ensemble(members), y)


@pytest.mark.wide
def test_the_adaptive_factors_match_spread_to_error():
    system = lorenz96()
    truth, y, members = twin(system, 500, 10)
    method = da.HybridVar3D(
        system, da.Diagonal(std=0.5), radius=4, filter=da.AdaptiveETKF, minimizer=da.LBFGS(tolerance=0.1)
    )
    result = method(da.Ensemble(members), y)
    assert (
        0.75
        < da.diagnostics.spread(result.forecast.std[200:]).mean() / error(result.forecast, truth, 200)
        < 1.25
    )
    assert 0.1 < result.diagnostics["share"][200:].mean() < 0.9


@pytest.mark.parametrize("derivative_free", [False, True])
def test_the_mlef_is_the_kalman_filter_at_full_rank(derivative_free):
    members = exact_members(PRIOR.mean, B.dense(), 7)
    result = da.MLEF(LINEAR, derivative_free=derivative_free)(da.Ensemble(members), Y)
    exact = da.KalmanFilter(LINEAR)(da.Gaussian(PRIOR.mean, B), Y)
    close(result.analysis.mean, exact.analysis.mean, 1e-6)
    close(result.analysis.std, exact.analysis.std, 1e-6)


def test_the_mlef_is_3dvar_when_its_covariance_is_held():
    system = lorenz96(6, observe=lambda x: x + 0.1 * x**3)
    _, y, members = twin(system, 6, 4, spread=0.3)
    result = da.MLEF(system, hold_covariance=True)(da.Ensemble(members), y)
    close(
        result.analysis.mean,
        da.Var3D(system, da.Dense(members.T.cov()))(members.mean(0), y).analysis.mean,
        1e-6,
    )


@pytest.mark.parametrize("options", [{}, {"radius": 1, "tolerance": 1e-9, "iterations": 50}])
def test_the_lognormal_mlef_finds_the_mode_and_its_hessian(options):
    system = da.System(lambda x: x, da.Identity(), da.Diagonal(std=0.2), geometry=da.Ring(1))
    best = scipy.optimize.brentq(lambda x: (x - 2) / 0.25 - np.log(3 / x) / (0.04 * x), 1, 4)
    prior = da.Ensemble(exact_members(tensor([2]), tensor([[0.25]]), 3))
    after = da.MLEF(system, observation_term=da.LognormalTerm(), **options).analyse(prior, tensor([3]))
    close(after.mean, best, 1e-6)
    close(after.std, (4 + 25 / best**2) ** -0.5, 1e-6)


def test_the_local_mlef_is_the_letkf_for_a_linear_operator():
    system = lorenz96(20)
    _, y, members = twin(system, 1, 5)
    mlef, letkf = (kind(system, radius=3).analyse(da.Ensemble(members), y[0]) for kind in (da.MLEF, da.LETKF))
    close(mlef.members, letkf.members)
