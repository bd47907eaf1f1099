"""Likelihoods from `torch.distributions`, against quadrature and SciPy."""

import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import distributions as D

import torchda as da
from tests.support import NAN, assimilate, close, exact_members, eye, normal, seeded, tensor

# A distribution, the prior's mean and std, and an observation.
PROBLEMS = {
    "counts": (D.Poisson, 10.0, 1.5, 14.0),
    "no counts": (D.Poisson, 4.0, 0.5, 0.0),
    "log rate": (lambda h: D.Poisson(h.exp()), 5.0, 0.5, 200.0),
    "events": (lambda h: D.Bernoulli(logits=h), 0.0, 1.0, 1.0),
    "successes": (lambda h: D.Binomial(20, logits=h), 0.0, 1.0, 15.0),
    "volatility": (lambda h: D.Normal(0, (h / 2).exp()), -1.0, 0.7, 1.5),
    "gamma": (lambda h: D.Gamma(4.0, 4 / h.exp()), 0.0, 0.5, 2.0),
    "tiny": (lambda h: D.LogNormal(h.log(), 0.2), 1e-6, 1e-7, 1.3e-6),
}


def system_of(distribution, **settings):
    return da.System(da.Identity(), da.Identity(), likelihood=da.TorchLikelihood(distribution, **settings))


def integrate(distribution, mean, std, y):
    """The posterior's mean, std and mode, and the log evidence."""
    grid = mean + std * torch.linspace(-6, 6, 120_001, dtype=torch.float64)
    logs = D.Normal(mean, std).log_prob(grid).log_softmax(0) + distribution(grid).log_prob(tensor(y))
    centre = logs.softmax(0) @ grid
    return centre, (logs.softmax(0) @ (grid - centre).square()).sqrt(), grid[logs.argmax()], logs.logsumexp(0)


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("kind", [da.EKF, da.UKF, da.ETKF, da.EAKF, da.ParticleFilter])
def test_one_observation_gives_the_posterior_moments(kind, name):
    distribution, mean, std, y = PROBLEMS[name]
    centre, spread, _, evidence = integrate(*PROBLEMS[name])
    members = exact_members(tensor([mean]), std**2 * eye(1), 10)
    if kind is da.ParticleFilter:
        members = mean + std * torch.special.ndtri((torch.arange(20_000).double()[:, None] + 0.5) / 20_000)
    result = assimilate(kind(system_of(distribution)), members, tensor([[y]]), generator=seeded())
    close((result.analysis.mean - centre) / spread, 0, 5e-3)
    if name == "no counts" and kind is not da.ParticleFilter:
        # The posterior only shifts. A normal value, at twice the distance to y, cannot do that without narrowing.
        spread = std * (1 - (mean - centre) / (2 * mean)) ** 0.5
    close(result.analysis.std / spread, 1, 5e-3)
    close(result.log_likelihood, evidence, 2e-3)


@pytest.mark.filterwarnings("error::torchda.ConvergenceWarning")
@pytest.mark.parametrize("name", PROBLEMS)
def test_3dvar_gives_the_posterior_mode(name):
    distribution, mean, std, y = PROBLEMS[name]
    found = da.Var3D(system_of(distribution), da.Diagonal(std=std)).analyse(tensor([mean]), tensor([y])).mean
    close((found - integrate(*PROBLEMS[name])[2]) / std, 0, 5e-3)


@given(st.lists(st.none() | st.integers(0, 500), min_size=1, max_size=4), st.floats(0.01, 300))
def test_the_log_likelihood_is_scipys_with_any_gaps(counts, rate):
    y = tensor([NAN if count is None else count for count in counts])
    wanted = sum(scipy.stats.poisson.logpmf(count, rate) for count in counts if count is not None)
    close(system_of(D.Poisson).observation(y).log_likelihood(torch.full_like(y, rate)), wanted)


def test_simulate_draws_from_the_distribution():
    system, x = system_of(D.Poisson), torch.full((2, 5000), 3.0)
    y = system.simulate(x, 2, generator=[seeded(0), seeded(1)])[1]
    assert (y % 1 == 0).all() and [y.mean(), y.var()] == pytest.approx([3, 3], abs=0.15)
    assert torch.equal(y[1], system.simulate(x[1], 2, generator=seeded(1))[1])


def test_a_particle_with_a_negative_rate_is_impossible():
    members = tensor([[-1.0], [2.0], [4.0]]).requires_grad_()
    result = da.ParticleFilter(system_of(D.Poisson))(da.Ensemble(members), tensor([[3.0]]))
    close(result.log_likelihood.exp(), scipy.stats.poisson.pmf(3, [2, 4]).sum() / 3)
    assert torch.autograd.grad(result.log_likelihood, members)[0].isfinite().all()


def test_a_joint_distribution_serves_the_particle_filter_alone():
    system, members = system_of(lambda h: D.Multinomial(10, logits=h)), normal(50, 3)
    y = system.simulate(members[0], 1, generator=seeded())[1]
    wanted = scipy.stats.multinomial.pmf(y[0].numpy(), 10, members.softmax(-1).numpy()).mean()
    close(da.ParticleFilter(system)(da.Ensemble(members), y).log_likelihood.exp(), wanted)
    with pytest.raises(da.InputError, match="use ParticleFilter"):
        da.ETKF(system)(da.Ensemble(members), y)


@pytest.mark.parametrize("build", [da.ETKF, da.ParticleFilter, lambda s: da.Var3D(s, da.Diagonal(std=1.0))])
def test_its_settings_are_batched_and_have_gradients(build):
    def run(scale):
        method = build(system_of(D.Normal, scale=scale))
        return method(da.Ensemble(normal(6, 2)), normal(1, 2, seed=1)).analysis.mean

    scales = tensor([[0.5], [2.0]]).requires_grad_()
    close(run(scales)[1], run(2.0).detach(), 1e-4)
    assert torch.autograd.gradcheck(run, scales, eps=1e-3, atol=2e-3)


def test_the_background_check_measures_by_the_distribution():
    prior = da.Gaussian(tensor([100.0, 100.0, 1.0, 1.0]), da.Diagonal(std=0.1))
    result = da.BackgroundCheck(da.EKF(system_of(D.Poisson)), 3.0)(prior, tensor([[120.0, 150.0, 0.0, 9.0]]))
    assert result.rejected.tolist() == [[False, True, False, True]]


@pytest.mark.parametrize(
    ("distribution", "y", "message"),
    [
        (D.Poisson, 2.5, "y holds 2.5"),
        (D.Poisson, -1.0, "y holds -1"),
        (lambda h: D.Binomial(10, logits=h), 12.0, "y holds 12"),
        (lambda h: D.Binomial(10, logits=h), -999.0, "y holds -999"),
        (lambda h: D.Gamma(2.0, h.exp()), 0.0, "y holds 0"),
        (torch.exp, 1.0, "gives a Tensor"),
        (lambda h: D.Poisson(h[..., :1]), 1.0, "last axis"),
        (D.Poisson(1.0), 1.0, "does not depend on the state"),
    ],
)
@pytest.mark.parametrize("kind", [da.ETKF, da.ParticleFilter])
def test_bad_input_is_named(kind, distribution, y, message):
    with pytest.raises(da.InputError, match=message):
        kind(system_of(distribution))(da.Ensemble(5 + normal(5, 2)), tensor([[y, 1.0]]))


def test_only_it_replaces_the_errors():
    with pytest.raises(da.InputError, match="give obs_noise"):
        da.System(da.Identity(), da.Identity(), likelihood=da.StudentT())
    with pytest.raises(da.InputError, match="no valid parameters"):
        system_of(D.Poisson).simulate(tensor([-1.0]), 1)


@pytest.mark.parametrize("build", [lambda system: da.LocalParticleFilter(system, radius=0.4), da.BNRHF])
def test_impossible_members_leave_a_local_filter_the_rest(build):
    system = da.System(
        da.Identity(), da.Identity(), geometry=da.Ring(3), likelihood=da.TorchLikelihood(D.Poisson)
    )
    members = 3 + 2 * torch.special.ndtri((normal(400, 3).argsort(0) + 0.5).double() / 400)
    found = build(system).analyse(da.Ensemble(members, generator=seeded()), tensor([3.0, 3.0, 3.0]))
    weights = torch.tensor(scipy.stats.poisson.pmf(3, members[:, 0].clamp(min=0).numpy()))
    close(found.mean, weights @ members[:, 0] / weights.sum(), 0.2)


def test_diagnostics_measure_by_the_distribution_or_refuse():
    prior, y = da.Ensemble(normal(6, 2)), normal(3, 2, seed=1).index_fill(0, torch.tensor(1), NAN)
    plain, given = (
        da.System(da.Identity(), da.Identity(), da.Diagonal(std=3.0)),
        system_of(D.Normal, scale=3.0),
    )
    result = da.ETKF(plain)(prior, y)
    found, wanted = (da.diagnostics.innovations(system, result, y) for system in (given, plain))
    torch.testing.assert_close((found.chi2, found.dfs), (wanted.chi2, wanted.dfs), equal_nan=True)
    with pytest.raises(da.InputError, match="TorchLikelihood"):
        da.diagnostics.ensemble_impact(given, prior, result.final, y[0], y[0], lead=1)


@pytest.mark.wide
@pytest.mark.parametrize("kind", [da.EKF, da.UKF, da.ETKF])
@pytest.mark.parametrize(
    "distribution", [lambda h, k: D.Poisson(k * h), lambda h, k: D.NegativeBinomial(k, logits=(h / k).log())]
)
def test_gaps_and_zero_counts_have_gradients(kind, distribution):
    def score(theta):
        likelihood = da.TorchLikelihood(distribution, k=theta[0])
        system = da.System(lambda x: 6 + theta[1] * (x - 6), da.Identity(), likelihood=likelihood)
        return assimilate(
            kind(system), 6 + normal(5, 1), tensor([[7.0], [NAN], [NAN], [0.0], [5.0]])
        ).log_likelihood

    assert torch.autograd.gradcheck(score, tensor([1.2, 0.9]).requires_grad_(), eps=1e-4, atol=2e-3)


def test_a_number_of_trials_need_not_be_whole():
    members = exact_members(tensor([50.0]), 25 * eye(1), 10)
    found = (
        da.ETKF(system_of(lambda h: D.Binomial(h, 0.6))).analyse(da.Ensemble(members), tensor([36.0])).mean
    )
    trials = torch.arange(100).double()
    weights = D.Normal(50, 5).log_prob(trials).exp() * torch.tensor(
        scipy.stats.binom.pmf(36, range(100), 0.6)
    )
    close(found, weights @ trials / weights.sum(), 0.02)


def test_a_result_has_no_gradient_where_nothing_needs_one():
    system = da.System(
        da.Identity(), lambda x: x.exp().sum(-1, True), likelihood=da.TorchLikelihood(D.Poisson)
    )
    assert not assimilate(da.UKF(system), normal(5, 2), tensor([[2.0], [4.0]])).analysis.mean.requires_grad


def test_a_setting_in_the_place_of_the_prediction_is_named():
    with pytest.raises(da.InputError, match="first argument"):
        system_of(D.Binomial, total_count=20).simulate(tensor([0.3]), 1)


@pytest.mark.parametrize(
    "kind", [da.EKF, da.ETKF, da.BNRHF, lambda system: da.Var3D(system, da.Diagonal(std=1.0))]
)
@pytest.mark.parametrize(
    "rate", [lambda h: 100 * h.softmax(-1), lambda h: 10 * (h - h.roll(2, -1) / 2).exp()]
)
def test_a_distribution_that_mixes_the_predictions_is_refused(kind, rate):
    method = kind(system_of(lambda h: D.Poisson(rate(h))))
    with pytest.raises(da.InputError, match="other entries of H"):
        assimilate(method, normal(8, 4), tensor([[60.0, 25, 10, 5]]))


def test_a_failed_particle_leaves_a_mixing_distribution_to_the_particle_filter():
    likelihood = da.TorchLikelihood(lambda h: D.Normal(h, h.std(-1, keepdim=True)))
    method = da.ParticleFilter(da.System(da.Identity(), torch.sqrt, likelihood=likelihood))
    members, y = 1 + normal(30, 2).abs(), tensor([1.0, 1.0])
    members[0] = -1
    close(method.analyse(da.Ensemble(members), y).mean, method.analyse(da.Ensemble(members[1:]), y).mean)
