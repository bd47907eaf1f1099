"""Bounds, likelihoods and angles, in every method."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, optimize, stats

import torchda as da
from tests.methods.cases import CASES, SIZE
from tests.methods.test_contract import SITES, data, outputs, prior, run, same
from tests.support import NAN, close, exact_members, eye, lorenz96, normal, seeded, tensor

pytestmark = pytest.mark.filterwarnings("ignore::torchda.ConvergenceWarning")
QUICK = {"letkf", "ekf", "rts", "4dvar", "enks", "mlef", "3denvar", "pf", "checked"}
EVERY = [pytest.param(name, marks=[pytest.mark.wide] * (name not in QUICK)) for name in CASES]
DENSITIES = {
    "laplace": (da.Laplace(), lambda y, x, std: stats.laplace.pdf(y, x, std / 2**0.5)),
    "student": (da.StudentT(3.0), lambda y, x, std: stats.t.pdf(y, 3, x, std)),
    "above": (da.TruncatedNormal(0.0), lambda y, x, std: stats.truncnorm.pdf(y, -x / std, np.inf, x, std)),
    "below": (
        da.TruncatedNormal(None, 3.0),
        lambda y, x, std: stats.truncnorm.pdf(y, -np.inf, (3 - x) / std, x, std),
    ),
    "between": (
        da.TruncatedNormal(0.0, 3.0),
        lambda y, x, std: stats.truncnorm.pdf(y, -x / std, (3 - x) / std, x, std),
    ),
}


def build(name, knob=1.05, observe=None, **parts):
    case = CASES[name]
    noise = da.Diagonal(std=0.1) if case.model_noise else None
    system = lorenz96(
        SIZE,
        observe=observe or da.Subsample(SITES),
        obs_noise=da.Diagonal(std=0.7),
        model_noise=noise,
        **parts,
    )
    if case.linear:
        system.dynamics = da.Linear(normal(SIZE, SIZE) / 3)
    return case.build(system, knob)


def still(std=1.0, observe=None, **parts):
    return da.System(da.Identity(), observe or da.Identity(), da.Diagonal(std=std), **parts)


@pytest.mark.parametrize("transform", [None, "log", "quantiles"])
@pytest.mark.parametrize("name", EVERY)
def test_every_method_stays_within_the_bounds(name, transform):
    members, y = data(2)
    lower, upper = tensor([-1, -1, NAN, 0, 0, NAN]), tensor([NAN, 4, 4, NAN, 5, NAN])
    try:
        method = build(name, bounds=da.Bounds(lower, upper, transform=transform))
    except da.InputError as error:
        assert transform and "Additive is in the state's units" in str(error)
        return
    result = run(method, 2 + (members / 3).tanh(), y.clamp(0, 4), keep_members=True)
    assert not result.diverged.any() and "projected" in result.diagnostics
    for stage in filter(None, (result.forecast, result.analysis, result.smoothed)):
        for x in (stage.mean, stage.mean if stage.members is None else stage.members):
            assert not ((x < lower - 1e-12) | (x > upper + 1e-12)).any()


@pytest.mark.parametrize("name", EVERY)
def test_bounds_that_are_never_met_change_nothing(name):
    members, y = data()
    result = run(build(name, bounds=da.Bounds(-1e3, 1e3)), members, y)
    same(result, run(build(name), members, y), 1e-12)
    assert result.diagnostics["projected"].nansum() == 0


def test_a_projection_is_counted():
    members, y = exact_members(tensor([1.0, 1.0]), eye(2), 30), tensor([-2.0, 1.0])
    free = da.ETKF(still()).analyse(da.Ensemble(members), y).members
    held = da.ETKF(still(bounds=da.Bounds([0.0, None]))).analyse(da.Ensemble(members), y)
    close(held.members, torch.stack([free[:, 0].clamp(min=0), free[:, 1]], -1))
    assert held.diagnostics["projected"] == (free[:, 0] < 0).sum() > 10


@pytest.mark.parametrize(
    ("bounds", "there", "back"),
    [
        ((1.0, None), lambda x: (x - 1).log(), lambda z: 1 + z.exp()),
        ((None, 1.0), lambda x: (1 - x).log(), lambda z: 1 - z.exp()),
        ((0.0, 2.0), lambda x: (x / 2).logit(), lambda z: 2 * z.sigmoid()),
    ],
)
def test_a_transform_gives_the_kalman_analysis_of_the_transformed_variable(bounds, there, back):
    system, y = still(observe=there, bounds=da.Bounds(*bounds, transform="log")), tensor([-3.0])
    after = da.ETKF(system).analyse(da.Ensemble(back(exact_members(tensor([0.0]), eye(1), 9))), y)
    close(torch.stack([there(after.members).mean(), there(after.members).var()]), [-1.5, 0.5])
    assert after.diagnostics["projected"] == 0
    # B is in the variable's own units, at the background.
    slope = torch.func.grad(back)(tensor(0.0)).abs()
    close(there(da.Var3D(system, da.Diagonal(std=slope)).analyse(back(tensor([0.0])), y).mean), [-1.5], 1e-6)


def test_bounds_go_by_name_and_reach_the_truth_and_the_parameters():
    grid = da.Grid((3,), variables=["u", "q"])
    noisy = still(model_noise=da.Diagonal(std=1.0), geometry=grid, bounds=da.Bounds({"q": 0.0}))
    truth = grid.unflatten(noisy.simulate(torch.zeros(6).double(), 30, generator=seeded())[0])
    assert truth[:, 0].min() < 0 and truth[:, 1].min() == 0
    system = da.AugmentedSystem(lorenz96(SIZE, forcing=6.0), std={"forcing": 2.0}, bounds={"forcing": (5, 7)})
    members, y = data()[0], lorenz96(SIZE, forcing=12.0).simulate(data()[0][0], 20, generator=seeded())[1]
    result = da.ETKF(system)(system.ensemble(members, generator=seeded()), y, keep_members=True)
    forcing = system.split(result.analysis.members)[1]["forcing"]
    assert forcing.min() >= 5 and forcing.max() == 7


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: da.Bounds(1.0, 0.0), "swap"),
        (lambda: da.Bounds(0.0, transform="sqrt"), "choose from"),
        (lambda: still(bounds=da.Bounds({"q": 0})), "named variables"),
        (
            lambda: da.ETKF(still(bounds=da.Bounds([0, 0, 0])))(da.Ensemble(normal(4, 2)), normal(1, 2)),
            "3 entries",
        ),
        (
            lambda: da.ETKF(da.System(eye(2), eye(2), da.Dense(eye(2) + 0.1), likelihood=da.Laplace())),
            "independent",
        ),
        (lambda: da.MLEF(still(likelihood=da.Laplace()), observation_term=da.HuberTerm()), "leave one out"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(da.InputError, match=message):
        make()


@pytest.mark.parametrize("name", DENSITIES)
def test_densities_and_draws_are_scipys(name):
    likelihood, density = DENSITIES[name]
    x, y = np.array([-6.0, -0.5, 1.0, 2.9, 9.0]), np.array([0.1, 2.0, 1.0, 0.3, 2.5])
    close(likelihood.log_density(tensor(y), tensor(x), tensor(0.8)), np.log(density(y, x, 0.8)))
    draws = still(0.8, likelihood=likelihood).simulate(
        torch.full((4000,), 0.4).double(), 1, generator=seeded()
    )[1]
    grid = np.linspace(-60, 60, 24001)
    shares = integrate.cumulative_trapezoid(density(grid, 0.4, 0.8), grid, initial=0)
    assert stats.kstest(draws.ravel(), lambda values: np.interp(values, grid, shares)).pvalue > 0.01


@pytest.mark.parametrize(("y", "std"), [(0.2, 1.0), (1.5, 0.05), (2.4, 2.0)])
@pytest.mark.parametrize("name", DENSITIES)
def test_one_observation_gives_the_true_posterior_or_its_mode(name, y, std):
    likelihood, density = DENSITIES[name]
    system, x, values = still(std, likelihood=likelihood), np.linspace(-8, 10, 36001), tensor([y])
    weights = stats.norm.pdf(x, 1, 1) * density(y, x, std)
    mean = np.average(x, weights=weights)
    expected = [
        mean,
        np.average((x - mean) ** 2, weights=weights) ** 0.5,
        np.log(integrate.trapezoid(weights, x)),
    ]
    gaussian, members = (
        da.Gaussian(tensor([1.0]), da.Diagonal(std=1.0)),
        exact_members(tensor([1.0]), eye(1), 7),
    )
    particles = da.Particles(tensor(x)[:, None], tensor(stats.norm.logpdf(x, 1, 1)))
    for kind, start in (
        (da.EKF, gaussian),
        (da.UKF, gaussian),
        (da.ETKF, da.Ensemble(members)),
        (da.EAKF, da.Ensemble(members)),
        (lambda system: da.LETKF4D(system, window=1), da.Ensemble(members)),
        (lambda system: da.BackgroundCheck(da.ETKF(system)), da.Ensemble(members)),
        (da.ParticleFilter, particles),
    ):
        result = kind(system)(start, values[None])
        close(
            torch.stack([result.analysis.mean[0, 0], result.analysis.std[0, 0], result.log_likelihood]),
            expected,
            2e-3,
        )
    mode = optimize.minimize_scalar(
        lambda x: (x - 1) ** 2 / 2 - np.log(density(y, x, std)), bounds=(-0.5, 2), options={"xatol": 1e-9}
    ).x
    for method, start in (
        (da.Var3D(system, da.Diagonal(std=1.0)), tensor([1.0])),
        (da.HybridVar3D(system, da.Diagonal(std=1.0)), da.Ensemble(members)),
    ):
        close(method.analyse(start, values).mean, [mode], 0.01 * std if name == "laplace" else 1e-5)


def test_an_outlier_barely_moves_a_filter_with_heavy_tails():
    x = np.linspace(-8, 8, 16001)
    mean = np.average(x, weights=stats.norm.pdf(x) * stats.t.pdf(30, 4, x))
    after = da.ETKF(still(likelihood=da.StudentT())).analyse(
        da.Ensemble(exact_members(tensor([0.0]), eye(1), 7)), tensor([30.0])
    )
    close(after.mean, [mean], 1e-4)
    assert 0.99 < after.std < 1 and mean < 0.2


@pytest.mark.parametrize("name", EVERY)
def test_students_t_of_many_degrees_is_the_normal_in_every_method(name):
    members, y = data()
    y[1, 2] = y[3] = NAN
    same(run(build(name, likelihood=da.StudentT(1e7)), members, y), run(build(name), members, y), 2e-3)


@pytest.mark.parametrize("name", ["letkf", "ekf", "3dvar"])
def test_gradients_pass_bounds_and_likelihoods(name):
    members, y = data()

    def loss(knob):
        parts = {"bounds": da.Bounds(-15.0, transform="log"), "likelihood": da.StudentT(4 * knob)}
        return run(build(name, knob, **parts), members, y[:2]).analysis.mean.square().mean()

    assert torch.autograd.gradcheck(loss, tensor(1.05).requires_grad_(), eps=1e-5, rtol=1e-3)


@pytest.mark.parametrize("name", EVERY)
def test_whole_turns_of_observed_angles_change_nothing(name):
    (members, y), period = data(), tensor([100.0, NAN, 100, 100])
    turns = (normal(*y.shape) * 2).round() * period.nan_to_num()
    turned = run(build(name, likelihood=da.Likelihood(period=period)), members, y + turns)
    same(turned, run(build(name), members, y), 1e-6)
    assert outputs(turned)


@pytest.mark.parametrize(
    "kind", [da.ETKF, da.EAKF, da.EKF, da.UKF, lambda system: da.Var3D(system, da.Diagonal(std=2.0))]
)
def test_359_and_1_degrees_give_0(kind):
    system = still(2.0, bounds=da.Bounds(period=360.0), likelihood=da.Likelihood(period=360.0))
    method, members = kind(system), exact_members(tensor([359.0]), 4 * eye(1), 8) % 360
    start = (
        prior(method, members)
        if method.belief_type is da.Ensemble
        else da.Gaussian(tensor([359.0]), da.Diagonal(std=2.0))
    )
    result = method(start, tensor([[1.0]]))
    assert members.min() < 5 and result.forecast.mean.item() == pytest.approx(359)
    assert (
        0 <= result.analysis.mean < 360 + 1e-9
        and abs(math.remainder(result.analysis.mean.item(), 360)) < 1e-6
    )
    close(da.diagnostics.innovations(system, result, tensor([[1.0]])).o_minus_b, [[2.0]])
    draws = system.simulate(torch.zeros(99).double(), 1, generator=seeded())[1]
    assert 0 <= draws.min() < 1 and 359 < draws.max() < 360
