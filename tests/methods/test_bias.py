"""Biases of the observations and of the forecast."""

import pytest
import torch

import torchda as da
from tests.support import (
    NAN,
    close,
    exact_members,
    eye,
    kalman_update,
    lorenz96,
    normal,
    on_attractor,
    seeded,
    spd,
    tensor,
)

SIZE, TIMES = 3, 4
M, P, BIAS = normal(SIZE, SIZE) / 2, spd(SIZE), 0.2 * spd(SIZE, seed=1)


@pytest.mark.parametrize("name", ["kf", "etkf", "3dvar"])
def test_both_biases_on_a_moving_network_follow_the_dense_filter(name):
    H, predictors, y = normal(TIMES, 2, SIZE, seed=2), normal(TIMES, 2, 2, seed=3), normal(TIMES, 2, seed=4)
    plain = da.System(M, da.PerCycle(H), da.Diagonal(std=1.0), geometry=da.Ring(SIZE))
    system = da.AugmentedSystem(
        plain, std={"bias": 0.5}, bias=da.PerCycle(predictors), forecast_bias=da.Dense(BIAS)
    )
    B = torch.block_diag(
        torch.cat([torch.cat([P + BIAS, -BIAS], 1), torch.cat([-BIAS, BIAS], 1)]), eye(2) / 4
    )
    covariance, z = system.covariance(da.Dense(P)), system.join(normal(SIZE))
    close(covariance.dense(), B)
    close(covariance.diagonal(), B.diagonal())
    method, prior = {
        "kf": (da.KalmanFilter(system), da.Gaussian(z, covariance)),
        "etkf": (da.ETKF(system), da.Ensemble(exact_members(z, B, 10))),
        "3dvar": (da.Var3D(system, covariance, minimizer=da.LBFGS(tolerance=1e-10)), z),
    }[name]
    found, step, C = method(prior, y).analysis.mean, torch.block_diag(M, eye(SIZE + 2)), B
    step[:SIZE, SIZE : 2 * SIZE] = -eye(SIZE)
    for time in range(TIMES):
        z, C, _ = kalman_update(z, C, torch.cat([H[time], 0 * H[time], predictors[time]], 1), eye(2), y[time])
        close(found[time], z, 1e-7)
        z, C = step @ z, B if name == "3dvar" else step @ C @ step.T


def errors_and_estimates(plain, system, name, truth, y):
    """The errors without and with the correction, and the mean estimates, over the second half."""
    members, half, errors = truth[0] + 0.3 * normal(24, truth.shape[-1]), len(y) // 2, []
    for own in (plain, system):
        B, prior = da.Diagonal(std=0.15), da.Ensemble(members)
        if own is system:
            B, prior = system.covariance(B), system.ensemble(members, generator=seeded())
        method = da.LETKF(own, radius=3.0, inflation=1.02) if name == "letkf" else da.Var3D(own, B)
        mean = method(prior, y).analysis.mean[half:]
        errors.append(da.diagnostics.rmse(mean[:, : truth.shape[-1]], truth[half:]).mean())
    return *errors, system.split(mean.mean(0))[1]


@pytest.mark.parametrize(("name", "std"), [("letkf", [0.5, 0.1]), ("3dvar", [0.03, 0.006])])
@pytest.mark.wide
def test_a_planted_observation_bias_is_recovered(name, std):
    def predictors(x):
        return torch.stack([torch.ones_like(x), x], -1) * (torch.arange(20) % 2)[:, None]

    plain, beta = lorenz96(20, obs_noise=da.Diagonal(std=0.3)), tensor([0.8, -0.15])
    truth, y = plain.simulate(on_attractor(20), 200, generator=seeded())
    system = da.AugmentedSystem(plain, std={"bias": std}, bias=predictors)
    before, after, found = errors_and_estimates(plain, system, name, truth, y + predictors(truth) @ beta)
    assert ((found["bias"] / beta - 1).abs() < 0.1).all() and after < before


@pytest.mark.parametrize(("name", "std"), [("letkf", 0.3), ("3dvar", 0.03)])
@pytest.mark.wide
def test_a_planted_forecast_bias_is_recovered(name, std):
    plain, bias = lorenz96(20, obs_noise=da.Diagonal(std=0.3)), 0.3 * (torch.arange(20) * torch.pi / 10).sin()
    true = da.System(lambda x: plain.dynamics(x) - bias, plain.observe, plain.obs_noise)
    truth, y = true.simulate(on_attractor(20), 300, generator=seeded())
    system = da.AugmentedSystem(plain, forecast_bias=da.Diagonal(std=std))
    before, after, found = errors_and_estimates(plain, system, name, truth, y)
    assert (found["forecast_bias"] - bias).norm() < 0.1 * bias.norm() and after < before


@pytest.mark.parametrize(
    "make", [da.LETKF, da.EAKF, da.EnKF, lambda own, radius: da.HybridVar3D(own, None, radius=radius)]
)
def test_a_forecast_bias_is_localized_like_its_variable(make):
    grid = da.Grid((8,), variables=["u", "v"], mask=torch.arange(8) != 3)
    assert len(grid.locations) == 16
    plain = da.System(lambda x: x, da.Identity(), da.Diagonal(std=1.0), geometry=grid)
    system = da.AugmentedSystem(
        plain, std={"bias": 1.0}, bias=torch.ones(16, 1), forecast_bias=da.Diagonal(std=1.0)
    )
    y = torch.full((1, 16), NAN).index_fill(1, torch.tensor([0, 3]), 2.0)  # The second is of a masked cell.
    members = normal(6, 16)  # As the bias has the same members, it must get the same increments.
    result = make(system, radius=0.9)(
        da.Ensemble(torch.cat([members, members, normal(6, 1)], -1)), y, generator=seeded()
    )
    increment = (result.analysis.mean - result.forecast.mean)[0]
    close(increment[16:32], increment[:16])
    fieldless = da.AugmentedSystem(plain, std={"bias": 1.0}, bias=torch.ones(16, 1))
    alone = make(fieldless, radius=0.9)(
        da.Ensemble(torch.cat([members, normal(6, 1)], -1)), y, generator=seeded()
    )
    close(increment[16:], (alone.analysis.mean - alone.forecast.mean)[0], 1e-6)
    assert increment[0].abs() > 0.01
    assert result.to_xarray()["analysis_mean_v_bias"].shape == (1, 8)


def test_bad_predictors_are_refused():
    plain = lorenz96(6)
    with pytest.raises(da.InputError, match="list a std for each"):
        da.AugmentedSystem(plain, std={"bias": 1.0}, bias=lambda x: x[..., None])
    system = da.AugmentedSystem(plain, std={"bias": [1.0, 1.0]}, bias=lambda x: x[..., None])
    with pytest.raises(da.InputError, match="a column for each coefficient"):
        system.simulate(system.join(normal(6)), 1)
