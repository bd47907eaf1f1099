import functools

import numpy as np
import pytest
import scipy.optimize
import torch

import torchda as da
from tests.support import NAN, close, error, eye, lorenz96, normal, on_attractor, seeded, spd, tensor, twin

M, H, Q, R, B = normal(5, 5) / 2.2, normal(3, 5, seed=1), spd(5, 2) / 4, spd(3, 3), da.Dense(spd(5, 4))
PERFECT, NOISY = da.System(M, H, da.Dense(R)), da.System(M, H, da.Dense(R), da.Dense(Q))
X0, Y = normal(5, seed=6), normal(6, 3, seed=7)
Y[2, 1] = NAN
MINIMIZERS = [
    da.LBFGS(),
    da.GaussNewton(),
    da.GaussNewton(observation_space=True),
    torch.optim.LBFGS,
    da.TorchOptimizer(functools.partial(torch.optim.SGD, lr=0.02, momentum=0.8), iterations=1000),
]


@pytest.mark.parametrize("minimizer", MINIMIZERS)
def test_3dvar_is_optimal_interpolation(minimizer):
    result = da.Var3D(PERFECT, B, minimizer=minimizer)(X0, Y)
    close(result.analysis.mean, da.OptimalInterpolation(PERFECT, B)(X0, Y).analysis.mean, 1e-6)
    assert (result.diagnostics["cost"] < result.diagnostics["initial_cost"]).all()
    assert result.smoothed is None


@pytest.mark.parametrize("kind", [da.Var4D, da.IncrementalVar4D, da.WeakVar4D])
def test_4dvar_is_the_kalman_smoother(kind):
    system = NOISY if kind is da.WeakVar4D else PERFECT
    result, exact = (
        kind(system, B, window=6, samples=30)(X0, Y),
        da.TwoFilterSmoother(system)(da.Gaussian(X0, B), Y),
    )
    assert result.analysed.tolist() == [False] * 5 + [True]
    close(result.analysis.mean[-1], exact.analysis.mean[-1], 1e-6)
    close(result.smoothed.mean, exact.smoothed.mean, 1e-6)
    close(result.smoothed.std, exact.smoothed.std, 1e-6)
    assert not result.diverged


def test_sampled_variance_is_unbiased():
    result = da.Var3D(PERFECT, B, samples=4)(X0.expand(3000, -1), Y[:1], generator=seeded())
    close(
        result.analysis.std.square().mean(0),
        da.OptimalInterpolation(PERFECT, B)(X0, Y[:1]).analysis.std.square(),
        0.03,
    )


def test_fgat_compares_each_observation_at_its_own_time():
    path = torch.stack([X0, M @ X0])
    stacked = da.System(M, torch.cat([H, H]), da.Dense(torch.block_diag(R, R)))
    increment = da.OptimalInterpolation(stacked, B).analyse(0 * X0, (Y[:2] - path @ H.T).flatten()).mean
    close(da.Var3D(PERFECT, B, window=2)(X0, Y[:2]).smoothed.mean, path + increment, 1e-6)


def test_a_sliding_window_uses_each_observation_once():
    result = da.Var4D(PERFECT, B, window=2, shift=1)(X0, Y[:2])
    start = da.OptimalInterpolation(PERFECT, B).analyse(X0, Y[0]).mean
    start = da.OptimalInterpolation(da.System(M, H @ M, da.Dense(R)), B).analyse(start, Y[1]).mean
    close(result.smoothed.mean, torch.stack([start, M @ start]), 1e-6)


@pytest.mark.parametrize("minimizer", [da.LBFGS(), da.GaussNewton(), torch.optim.LBFGS])
@pytest.mark.parametrize("options", [{}, {"checkpoint": True}, {"lengthen": 2}])
def test_nonlinear_4dvar_finds_scipys_minimum(minimizer, options):
    system = lorenz96(8, steps=2)
    _, y, members = twin(system, 5, 2, spread=0.3)

    def residuals(x):
        path = system.simulate(tensor(x), 5, generator=seeded())[0]
        return np.concatenate([(x - members[0].numpy()) / 0.5, (y - path).flatten()])

    best = scipy.optimize.least_squares(
        residuals, members[0], jac="3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14
    )
    result = da.Var4D(system, da.Diagonal(std=0.5), window=5, minimizer=minimizer, **options)(members[0], y)
    close(result.smoothed.mean[0], best.x, 1e-6)
    close(result.diagnostics["cost"][-1], best.cost)


def test_a_cheaper_inner_model_gets_close():
    system = da.System(
        da.RK4(da.Lorenz96(8), 0.0125, 4), da.Identity(), da.Diagonal(std=1.0), geometry=da.Ring(8)
    )
    _, y, members = twin(system, 4, 2, spread=0.3)
    options = {"window": 4, "minimizer": da.GaussNewton(tolerance=0.1)}
    cheap = da.IncrementalVar4D(
        system, da.Diagonal(std=0.5), inner_dynamics=da.Heun(da.Lorenz96(8), 0.05), **options
    )
    full = da.Var4D(system, da.Diagonal(std=0.5), window=4)(members[0], y).smoothed.mean
    assert 0 < (cheap(members[0], y).smoothed.mean - full).abs().max() < 0.05


@pytest.mark.parametrize(
    "model",
    [
        da.Euler(lambda t, x: -t * x, 0.1, times=[0.0, 0.3, 1.0, 1.2, 1.3, 1.9]),
        da.Forced(lambda x, u: u * x, torch.linspace(0.5, 1.5, 6).double()[:, None]),
        da.PerCycle(lambda cycle: M / (1 + cycle)),
    ],
)
def test_an_inner_model_changes_with_the_cycle(model):
    system = da.System(model, H, da.Dense(R))
    found = da.IncrementalVar4D(system, B, window=3, inner_dynamics=model)(X0, Y)
    close(found.smoothed.mean, da.IncrementalVar4D(system, B, window=3)(X0, Y).smoothed.mean)


def test_a_random_inner_model_is_refused():
    with pytest.raises(da.InputError, match="inner_dynamics is Stochastic"):
        da.IncrementalVar4D(PERFECT, B, window=3, inner_dynamics=da.Stochastic(torch.randn_like))


def test_a_coarse_model_carries_the_large_scales():
    coarse = da.Coarsened(lambda x: x.roll(1, -1), da.Ring(64), da.Ring(32, spacing=2))
    wave = torch.sin(torch.arange(64, dtype=torch.float64) * torch.pi / 32)
    close(coarse(wave + (-1) ** torch.arange(64)), wave.roll(2), 0.01)


def test_the_line_search_backs_off_from_overflow():
    system = lorenz96(obs_noise=da.Diagonal(std=0.1))
    _, y, _ = twin(system, 40, 2)
    costs = []
    for iterations in (1, 3, 10):
        method = da.Var4D(
            system, da.Diagonal(std=300.0), window=40, minimizer=da.LBFGS(iterations=iterations)
        )
        with pytest.warns(da.ConvergenceWarning):
            result = method(on_attractor(40, seed=9), y)
        costs.append(float(result.diagnostics["cost"][-1]))
        assert result.diagnostics["converged"][-1] == 0
        assert not result.diverged
    assert result.diagnostics["initial_cost"][-1] > costs[0] > costs[1] > costs[2]


SCALAR = da.System(lambda x: x, da.Identity(), da.Diagonal(std=0.5))


@pytest.mark.parametrize("minimizer", [da.LBFGS(), da.GaussNewton(iterations=200)])
@pytest.mark.parametrize(
    ("term", "penalty"),
    [
        (da.HuberTerm(1.5), lambda x: scipy.special.huber(1.5, (9 - x) / 0.5)),
        (da.LognormalTerm(), lambda x: 2 * np.log(9 / x) ** 2),
        (da.LognormalTerm(mode=True), lambda x: 2 * np.log(9 / x) ** 2 + np.log(9 / x)),
    ],
)
def test_other_observation_terms(term, penalty, minimizer):
    best = scipy.optimize.minimize_scalar(
        lambda x: (x - 2) ** 2 / 2 + penalty(x), bounds=(1, 9), options={"xatol": 1e-9}
    ).x
    method = da.Var3D(SCALAR, da.Diagonal(std=1.0), observation_term=term, minimizer=minimizer)
    close(method.analyse(tensor([2, -1]), tensor([9, NAN])).mean, [best, -1], 1e-6)


def test_a_users_term():
    method = da.Var3D(
        SCALAR, da.Diagonal(std=1.0), terms=[lambda path: 2.5 * path.states.square().sum((-2, -1))]
    )
    close(method.analyse(tensor([2]), tensor([7])).mean, (2 + 4 * 7) / (1 + 4 + 5), 1e-6)


@pytest.mark.parametrize("assumed", [8.2, 7.0])
@pytest.mark.wide
def test_the_forcing_is_recovered(assumed):
    _, y, members = twin(lorenz96(), 600, 20, spread=0.3)
    system = da.AugmentedSystem(lorenz96(forcing=assumed), std={"forcing": 1.0})
    result = da.LETKF(system, radius=7.3, inflation=1.02)(system.ensemble(members, generator=seeded(4)), y)
    assert system.split(result.analysis.mean)[1]["forcing"][200:].mean() == pytest.approx(8, abs=0.05)

    system = da.AugmentedSystem(lorenz96(forcing=assumed), std={"forcing": 0.1})
    method = da.Var4D(
        system, system.covariance(da.Diagonal(std=0.3)), window=10, minimizer=da.LBFGS(tolerance=1e-2)
    )
    result = method(system.join(members.mean(0)), y)
    assert system.split(result.smoothed.mean)[1]["forcing"][200:].mean() == pytest.approx(8, abs=0.05)


@pytest.mark.parametrize("kind", [da.LETKF, da.EnSRF, da.DEnKF])
def test_a_common_bias_is_recovered(kind):
    truth, y, members = twin(lorenz96(), 300, 20, spread=0.3)
    system = da.AugmentedSystem(lorenz96(), std={"bias": 1.0}, bias=torch.ones(40, 1))
    result = kind(system, radius=7.3, inflation=1.02)(system.ensemble(members, generator=seeded(4)), y + 0.7)
    x, found = system.split(result.analysis.mean)
    assert found["bias"][100:].mean() == pytest.approx(0.7, abs=0.05)
    assert error(da.Estimates(x), truth, 100) < 0.25


def test_the_weights_of_a_users_module_are_estimated():
    layer, matrix = torch.nn.Linear(2, 2, bias=False).double(), tensor([[0.9, 0.4], [-0.4, 0.9]])
    layer.weight.data = eye(2)
    noise = da.Diagonal(std=1e-3)
    truth, y = da.System(matrix, da.Identity(), noise).simulate(tensor([1, 0]), 8, generator=seeded())
    system = da.AugmentedSystem(da.System(layer, da.Identity(), noise), std={"weight": 1.0}, size=2)
    method = da.Var4D(
        system, system.covariance(da.Diagonal(std=1.0)), window=None, lengthen=3, minimizer=da.GaussNewton()
    )
    close(system.split(method(system.join(truth[0]), y).final.mean)[1]["weight"], matrix, 0.005)
