import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchda as da
from tests.support import NAN, close, error, eye, kalman_update, lorenz96, normal, seeded, spd, tensor, twin
from torchda.localization.tapers import TAPERS


def still(observe, noise, geometry=None):
    return da.System(lambda x: x, observe, noise, geometry=geometry)


@pytest.mark.parametrize("kind", [da.ETKF, da.LETKF, da.EnSRF, da.EAKF])
@given(
    st.integers(2, 12), st.integers(1, 8), st.integers(1, 9), st.booleans(), st.booleans(), st.integers(0, 99)
)
def test_square_root_filters_give_the_kalman_analysis(kind, N, n, p, correlated, rotate, seed):
    members, H, y = normal(N, n, seed=seed), normal(p, n, seed=seed + 1), normal(p, seed=seed + 2)
    R = spd(p, seed) if correlated else spd(p, seed).diag().diag()
    y[1::3] = NAN
    result = kind(still(H, da.Dense(R)), rotate=rotate, inflation=1.1)(da.Ensemble(members), y[None])
    mean, P, likelihood = kalman_update(members.mean(0), 1.21 * members.T.cov().reshape(n, n), H, R, y)
    close(result.final.mean, mean)
    close(result.final.members.T.cov().reshape(n, n), P)
    close(result.log_likelihood, likelihood)


@pytest.mark.parametrize("kind", [da.ETKF, da.EnSRF, da.DEnKF, da.EnKF])
def test_very_precise_observations_are_met(kind):
    members, y = normal(10, 4), tensor([[0.3, -0.2, 0.5, 0.1, 0.3, -0.2] * 2])
    system = still(da.Subsample([0, 1, 2, 3, 0, 1] * 2), da.Diagonal(std=1e-8))
    close(kind(system)(da.Ensemble(members), y).final.mean, y[0, :4])


def test_the_marginal_likelihood_takes_each_observation_alone():
    members, R, y = normal(6, 3), spd(3), tensor([1, NAN, -1])
    result = da.ETKF(still(da.Identity(), da.Dense(R)), likelihood="marginal")(da.Ensemble(members), y[None])
    marginals = torch.distributions.Normal(members.mean(0), (members.var(0) + R.diag()).sqrt())
    close(result.log_likelihood, marginals.log_prob(y.nan_to_num())[::2].sum())


def letkf_by_points(members, H, R, y, weights):
    """Hunt et al. (2007), a point at a time, by an SVD that keeps its accuracy."""
    N, mean = len(members), members.mean(0)
    X, result = members - mean, torch.empty_like(members)
    for i, w in enumerate(weights):
        near = (w > 0) & ~y.isnan()
        whiten = torch.linalg.cholesky(R[near][:, near]).inverse() * w[near].sqrt()
        S, d = X @ H[near].T @ whiten.T / (N - 1) ** 0.5, whiten @ (y - H @ mean)[near]
        left, singular, right = torch.linalg.svd(torch.cat([S, eye(N)], dim=1), full_matrices=False)
        shift = left @ (right[:, : len(d)] @ d / singular) / (N - 1) ** 0.5
        result[:, i] = mean[i] + shift @ X[:, i] + (left / singular) @ left.T @ X[:, i]
    return result


GEOMETRIES = {
    "ring": (da.Ring(40), 3.0),
    "long ring": (da.Ring(150), 4.0),
    "channel": (da.Grid((7, 9), periodic=(False, True), spacing=(1.0, 0.5), variables=2), 1.2),
    "points": (da.Points(3 * normal(90, 3)), 1.5),
    "sphere": (da.Sphere(torch.linspace(-80, 80, 8)[:, None], torch.arange(0, 360, 30)), 2500.0),
}


@pytest.mark.parametrize("name", GEOMETRIES)
@pytest.mark.parametrize(
    ("std", "taper"),
    [
        (1.0, "gaspari_cohn"),
        (0.2, "gaussian"),
        (1e-5, "gaspari_cohn"),
        ("mixed", "boxcar"),
        (None, "gaspari_cohn"),
    ],
)
def test_letkf_equals_a_loop_over_points(name, std, taper):
    geometry, radius = GEOMETRIES[name]
    n = geometry.size
    sites = torch.randperm(n, generator=seeded())[: n // 2]
    H, members, y = eye(n)[sites], normal(8, n, seed=1), normal(len(sites), seed=2)
    y[::5] = NAN
    if std == "mixed":
        std = torch.ones(len(sites), dtype=torch.float64).index_fill(0, torch.tensor([1]), 1e-4)
    R = spd(len(sites)) if std is None else eye(len(sites)) * std**2
    where = geometry.locations
    weights = TAPERS[taper][0](geometry.distance(where[:, None], where[sites][None]) / radius)
    letkf = da.LETKF(still(da.Subsample(sites), da.Dense(R), geometry), radius=radius, taper=taper)
    close(letkf.analyse(da.Ensemble(members), y).members, letkf_by_points(members, H, R, y, weights), 1e-8)


def test_letkf_does_not_depend_on_its_chunks(monkeypatch):
    system = lorenz96(100)
    _, y, members = twin(system, 2, 6, batch=(3,))
    whole = da.LETKF(system, radius=3)(da.Ensemble(members), y)
    monkeypatch.setattr("torchda.localization.tiles._CPU_PAIRS", 100)
    monkeypatch.setattr("torchda.localization.neighbours._GROUP_PAIRS", 1000)
    close(da.LETKF(system, radius=3)(da.Ensemble(members), y).analysis.mean, whole.analysis.mean)


def schur_problem():
    ring, sites = da.Ring(70), torch.arange(0, 70, 3)
    taper = TAPERS["gaspari_cohn"][0](ring.distance(ring.locations[:, None], ring.locations) / 4)
    return ring, sites, eye(70)[sites], taper, normal(6, 70), normal(len(sites), seed=1)


def test_denkf_uses_the_schur_product_gain():
    ring, sites, H, taper, members, y = schur_problem()
    R, P, mean = spd(len(y)), taper * members.T.cov(), members.mean(0)
    gain = P @ H.T @ (H @ P @ H.T + R).inverse()
    expected = members + gain @ (y - H @ mean) - (members - mean) @ (gain @ H).T / 2
    system = still(da.Subsample(sites), da.Dense(R), ring)
    close(da.DEnKF(system, radius=4).analyse(da.Ensemble(members), y).members, expected)
    close(da.EnKF(system, radius=4).analyse(da.Ensemble(members), y).mean, expected.mean(0))


@pytest.mark.parametrize("radius", [None, 1e6])
def test_enkf_has_the_kalman_covariance_on_average(radius):
    members, H, R, y = normal(30, 3), eye(3)[:2], spd(2, seed=4), tensor([1.0, 0.0])
    enkf = da.EnKF(still(H, da.Dense(R), da.Ring(3)), radius=radius)
    after = enkf.analyse(da.Ensemble(members.expand(3000, -1, -1), generator=seeded()), y)
    anomalies = after.members - after.mean[:, None]
    close(
        (anomalies.mT @ anomalies).mean(0) / 29,
        kalman_update(members.mean(0), members.T.cov(), H, R, y)[1],
        0.01,
    )


@pytest.mark.parametrize("kind", [da.EnSRF, da.EAKF])
def test_serial_filters_equal_andersons_two_steps(kind):
    ring, sites, _, taper, members, y = schur_problem()
    expected = members.clone()
    for site, value in zip(sites, y, strict=True):
        seen = expected[:, site]
        variance = 1 / (1 / seen.var() + 1 / 0.25)
        mean = variance * (seen.mean() / seen.var() + value / 0.25)
        increments = mean + (variance / seen.var()).sqrt() * (seen - seen.mean()) - seen
        expected = expected + increments[:, None] * taper[site] * expected.T.cov()[site] / seen.var()
    method = kind(still(da.Subsample(sites), da.Diagonal(std=0.5), ring), radius=4)
    close(method.analyse(da.Ensemble(members), y).members, expected)


def test_enkf_n_inflates_by_the_minimum_of_the_dual_cost():
    members, y, N = normal(8, 5), 2 * normal(5, seed=1), 8
    P, d = members.T.cov().numpy(), (y - members.mean(0)).numpy()
    kept = (np.trace(np.linalg.inv(np.eye(5) + P)) + N - 5) / N
    correction = (1 - 1 / N**2) ** (kept / 2)

    def cost(t):
        misfit = d @ np.linalg.solve(np.eye(5) + t * P, d)
        return misfit / (N - 1) + (N + 1) / N / correction / t + N / (N - 1) * correction * np.log(t)

    best = scipy.optimize.minimize_scalar(cost, bounds=(0.5, 20), options={"xatol": 1e-10}).x
    after = da.EnKFN(still(da.Identity(), da.Diagonal(std=1.0))).analyse(da.Ensemble(members), y)
    close(after.diagnostics["inflation"], best**0.5, 1e-6)


@pytest.mark.parametrize(("count", "std"), [(1, 1.0), (6, 1.0), (6, 1e-2)])
def test_gradients_at_repeated_eigenvalues(count, std):
    etkf = da.ETKF(still(da.Subsample([0, 1, 2, 0, 1, 2][:count]), da.Diagonal(std=std)))
    inputs = normal(10, 3).requires_grad_(), normal(count, seed=1).requires_grad_()
    assert torch.autograd.gradcheck(lambda x, y: etkf.analyse(da.Ensemble(x), y).members, inputs)


def test_letkf_gradients_with_precise_observations():
    letkf = da.LETKF(still(da.Subsample([0, 3]), da.Diagonal(std=0.01), da.Ring(8)), radius=1.1)
    inputs = normal(5, 8).requires_grad_(), normal(2, seed=1).requires_grad_()
    assert torch.autograd.gradcheck(lambda x, y: letkf.analyse(da.Ensemble(x), y).members, inputs)


def test_a_moving_network_is_followed():
    def sites(cycle):
        return list(range(cycle % 3, 20, 3))

    moving = lorenz96(20, observe=da.PerCycle(lambda cycle: da.Subsample(sites(cycle))))
    _, y, members = twin(moving, 6, 8)
    full = torch.full((6, 20), NAN, dtype=torch.float64)
    for cycle in range(6):
        full[cycle, sites(cycle)] = y[cycle, : len(sites(cycle))]
    for kind in (da.LETKF, da.EnSRF, da.DEnKF):
        expected = kind(lorenz96(20), radius=2)(da.Ensemble(members), full)
        close(kind(moving, radius=2)(da.Ensemble(members), y).analysis.mean, expected.analysis.mean)


def test_letkf_holds_the_truth_through_a_nonlinear_off_grid_operator():
    between = da.Interpolate(da.Ring(40), torch.arange(40) + 0.4)
    system = lorenz96(observe=da.Pointwise(lambda x: x + 0.02 * x**3, between))
    truth, y, members = twin(system, 150, 12)
    assert (
        error(da.LETKF(system, radius=6, inflation=1.04)(da.Ensemble(members), y).analysis, truth, 50) < 0.3
    )
    assert error(da.FreeRun(system)(da.Ensemble(members), y).analysis, truth, 50) > 3
