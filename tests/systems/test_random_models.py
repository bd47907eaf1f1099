"""Models that draw their own noise."""

import math
import random
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.distributions import Binomial, Normal, Poisson

import torchda as da
from tests.support import NAN, assimilate, close, exact_members, eye, normal, seeded, tensor

B = da.Diagonal(std=1.0)
PRIOR = da.Gaussian(tensor([0.0]), B)


def autoregress(x):
    return 0.9 * x + torch.randn_like(x)


def system_of(dynamics, noise=None, **parts):
    return da.System(dynamics, da.Identity(), da.Diagonal(std=1.0), noise, **parts)


def equivalent():
    """The same process, as a deterministic model with additive noise."""
    return system_of(da.Linear(tensor([[0.9]])), B)


def observations(times=8):
    return equivalent().simulate(tensor([0.0]), times, generator=seeded(1))[1]


def members(count, *batch):
    return da.Ensemble(exact_members(tensor([0.0]), eye(1), count).expand(*batch, -1, -1))


def influenza(beta, mu, rho, generator, repeats=1, particles=20_000):
    def step(x):
        rates = torch.stack(torch.broadcast_tensors(beta * x[..., 1] / 763, *tensor([mu, 0.33247])), -1)
        leaving = Binomial(x, 1 - torch.exp(-rates / 12), validate_args=False).sample()
        return x - leaving + nn.functional.pad(leaving[..., :2], (1, 0))

    y = tensor([NAN, 1, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4])[:, None]
    day, counts = da.Stochastic(da.Repeat(step, 12)), da.TorchLikelihood(Poisson)
    system = da.System(day, lambda x: rho * x[..., 2:] + 1e-6, likelihood=counts)
    prior = da.Ensemble(tensor([762, 1, 0]).expand(repeats, particles, 3))
    return da.ParticleFilter(system)(prior, y, generator=generator).log_likelihood


@pytest.mark.wide
@pytest.mark.parametrize(
    ("parameters", "published", "error"),
    [
        ((3.5655, 1.8497, 0.9009), -74.53, 0.10),
        ((3.4045, 2.0021, 0.9666), -73.78, 0.12),
        ((3.5714, 1.4339, 0.7934), -76.06, 0.10),
    ],
)
def test_influenza_has_the_likelihoods_of_pomp(parameters, published, error):
    logs = influenza(*parameters, seeded(), repeats=10)
    found = logs.logsumexp(0) - math.log(len(logs))
    # One filter has a std of about 1.
    assert abs(found - published) < 3 * math.hypot(error, len(logs) ** -0.5)


def test_influenza_repeats_from_a_generator():
    first, again, other = (influenza(3.5, 1.8, 0.9, seeded(seed), particles=300) for seed in (0, 0, 1))
    assert first == again != other


@pytest.mark.wide
@pytest.mark.parametrize("declared", ["model", "noise"])
def test_stochastic_volatility_has_the_likelihood_of_a_grid_filter(declared):
    mu, rho, sigma = -1.02, 0.9702, 0.178
    climate = Normal(tensor(mu), sigma / (1 - rho**2) ** 0.5)

    def drift(x):
        return mu + rho * (x - mu)

    parts = {"dynamics": drift, "model_noise": da.Diagonal(std=sigma)}
    if declared == "model":
        parts = {"dynamics": da.Stochastic(lambda x: drift(x) + sigma * torch.randn_like(x))}
    likelihood = da.TorchLikelihood(lambda x: Normal(0, (x / 2).exp()))
    system = da.System(observe=da.Identity(), likelihood=likelihood, **parts)
    y = system.simulate(tensor([mu]), 100, generator=seeded())[1]

    grid = torch.linspace(mu - 6, mu + 6, 600, dtype=torch.float64)
    transition = Normal(drift(grid)[:, None], sigma).log_prob(grid).softmax(-1)
    mass, exact = climate.log_prob(grid).softmax(-1), 0
    for value in y:
        mass = mass * Normal(0, (grid / 2).exp()).log_prob(value).exp()
        exact, mass = exact + mass.sum().log(), mass / mass.sum() @ transition

    prior = da.Ensemble(climate.mean + climate.stddev * normal(12, 2000, 1, seed=1))
    found = da.ParticleFilter(system)(prior, y, generator=seeded(2)).log_likelihood
    assert found.std() < 0.3 and abs(found.mean() - exact) < 4 * found.std() / 12**0.5


@pytest.mark.parametrize("declare", [da.Stochastic, lambda model: model])
def test_the_generator_governs_the_model(declare):
    method, y = da.ParticleFilter(system_of(declare(autoregress))), observations()
    state = torch.get_rng_state()
    first, again, other = (method(members(50), y, generator=seeded(seed)) for seed in (0, 0, 1))
    assert first.log_likelihood == again.log_likelihood != other.log_likelihood
    assert torch.equal(torch.get_rng_state(), state)


def test_the_generator_governs_numpy_and_simulate():
    system = system_of(da.Stochastic(lambda x: np.asarray(x) + np.random.normal(size=x.shape)))
    np.random.seed(3)
    first, again = (system.simulate(tensor([0.0]), 5, generator=seeded())[0] for _ in range(2))
    assert torch.equal(first, again) and len(first.diff(dim=0).unique()) == 4
    assert np.random.normal() == np.random.RandomState(3).normal()


@given(st.lists(st.integers(0, 99), min_size=1, max_size=3))
def test_an_experiment_does_not_depend_on_its_batch(seeds):
    method, y = da.EnKF(system_of(da.Stochastic(autoregress))), observations(3)
    together = method(members(5, len(seeds)), y, generator=[seeded(seed) for seed in seeds])
    alone = method(members(5), y, generator=[seeded(seeds[-1])])
    close(together.analysis.mean[-1], alone.analysis.mean)


@pytest.mark.wide
@pytest.mark.parametrize(
    "build",
    [
        da.ETKF,
        da.ParticleFilter,
        lambda system: da.EnKS(system, lag=9, filter=da.ETKF, inflation=1 + 1e-9),
        lambda system: da.ESMDA(system, iterations=3, window=1),
        lambda system: da.ReplaceFailed(da.LETKF4D(system, window=4, filter=da.ETKF)),
    ],
)
def test_ensembles_approach_the_kalman_smoother(build):
    y, method = observations(), build(system_of(da.Stochastic(autoregress)))
    exact = da.RTSSmoother(equivalent())(PRIOR, y)
    result = method(members(400, 10), y, generator=seeded())
    stage, times = ("analysis", slice(None)) if result.smoothed is None else ("smoothed", slice(4, None))
    for name in ("mean", "std"):
        found, wanted = (getattr(getattr(run, stage), name) for run in (result, exact))
        close(found.mean(0)[times], wanted[times], 0.05)


REFUSING = {
    "EKF": da.EKF,
    "UKF": da.UKF,
    "KalmanFilter": da.KalmanFilter,
    "SEEK": da.SEEK,
    "RTSSmoother": da.RTSSmoother,
    "MLEF": da.MLEF,
    "IEnKS": da.IEnKS,
    "ESMDA": da.ESMDA,
    "Var4D": lambda system: da.Var4D(system, B, window=2),
    "IncrementalVar4D": lambda system: da.IncrementalVar4D(system, B, window=2),
    "HybridVar4D": lambda system: da.HybridVar4D(system, B, window=2),
    "EnVar4D": lambda system: da.EnVar4D(system, B, window=2),
    "IncrementalUpdate": lambda system: da.IncrementalUpdate(da.ETKF(system)),
    "checked": lambda system: da.BackgroundCheck(da.EKF(system)),
}


@pytest.mark.parametrize("name", REFUSING)
def test_a_method_that_needs_a_function_refuses_a_random_model(name):
    with pytest.raises(da.InputError, match="Stochastic"):
        REFUSING[name](system_of(da.Stochastic(autoregress), geometry=da.Ring(1)))
    own = np.random.default_rng(0)
    for model in (autoregress, lambda x: x + torch.tensor(own.normal(size=x.shape))):
        with pytest.raises(da.InputError, match="two different forecasts.*Stochastic"):
            assimilate(REFUSING[name](system_of(model, geometry=da.Ring(1))), normal(5, 1), observations(3))


def test_a_model_that_begins_to_draw_later_is_refused():
    late = da.PerCycle([da.Identity(), da.Identity(), autoregress])
    with pytest.raises(da.InputError, match="Stochastic"):
        da.EKF(system_of(late))(PRIOR, observations(4))


def test_a_declaration_within_the_model_counts():
    for dynamics in (
        da.Euler(da.Stochastic(autoregress), 0.1),
        nn.Sequential(da.Identity(), da.Stochastic(autoregress)),
        da.PerCycle([da.Identity(), da.Stochastic(autoregress)]),
    ):
        with pytest.raises(da.InputError, match="the dynamics are Stochastic"):
            da.EKF(system_of(dynamics))


def test_a_hybrid_with_a_control_forecast_needs_the_declaration():
    with pytest.raises(da.InputError, match="declare it with Stochastic"):
        da.HybridVar3D(system_of(autoregress), B, control_forecast=True)(members(5), observations(3))


def test_a_random_observation_operator_is_refused():
    with pytest.raises(da.InputError, match="observe cannot be Stochastic"):
        da.System(da.Identity(), da.Stochastic(autoregress), B)


def test_diagnostics_of_single_forecasts_refuse_a_random_model():
    system, x = system_of(da.Stochastic(autoregress)), tensor([0.0, 1.0])
    for diagnose in (da.diagnostics.lyapunov, partial(da.diagnostics.bred_vectors, std=0.1)):
        with pytest.raises(da.InputError, match="Stochastic"):
            diagnose(system, x, cycles=2, count=1)
    with pytest.raises(da.InputError, match="Stochastic"):
        da.forecast_differences(system, normal(4, 2))


class Noisy(nn.Module):
    def __init__(self, draw=torch.randn_like):
        super().__init__()
        self.scale, self.draw, self.calls = nn.Parameter(tensor(1.0)), draw, []

    def forward(self, x):
        self.calls.append(x.shape)
        return 0.9 * x + self.scale * self.draw(x)


@pytest.mark.parametrize("each", [False, True])
def test_checkpoints_and_differences_give_the_same_gradient(each):
    model, y = Noisy(), observations(4)

    def score(**options):
        generator = [seeded(0), seeded(1)] if each else seeded()
        method = da.ETKF(system_of(da.Stochastic(model)))
        return method(members(6, 2), y, generator=generator, **options).log_likelihood.sum()

    plain, recomputed = (torch.autograd.grad(score(checkpoint=on), model.scale)[0] for on in (False, True))
    close(recomputed, plain)
    before = score().detach()
    model.scale.data += 1e-7
    close(plain, (score().detach() - before) / 1e-7, 1e-5)


def test_a_stored_belief_resumes_with_the_same_draws(tmp_path):
    from torchda.io import load_belief, save_belief

    method, y = da.ParticleFilter(system_of(da.Stochastic(autoregress))), observations()
    whole = method(members(20, 2), y, generator=[seeded(0), seeded(1)])
    first = method(members(20, 2), y[:3], generator=[seeded(0), seeded(1)])
    save_belief(first.final, tmp_path / "belief.pt")
    torch.rand(3)
    second = method(method.forecast(load_belief(tmp_path / "belief.pt")), y[3:])
    close(second.analysis.mean, whole.analysis.mean[:, 3:], 0)


OWN_NUMPY = np.random.default_rng(0)
DRAWS = {
    "torch": torch.randn_like,
    "numpy": lambda x: torch.tensor(np.random.normal(size=x.shape)),
    "own numpy": lambda x: torch.tensor(OWN_NUMPY.normal(size=x.shape)),
    "python": lambda x: tensor([random.gauss() for _ in range(x.numel())]).view(x.shape),
    "distribution": lambda x: Normal(0 * x, 1).sample(),
    "reparametrised": lambda x: Normal(x.new_zeros(x.shape), 1).rsample(),
    "both": lambda x: (torch.randn_like(x) + torch.tensor(OWN_NUMPY.normal(size=x.shape))) / 2**0.5,
}


@pytest.mark.parametrize("declare", [da.Stochastic, lambda model: model])
@pytest.mark.parametrize("source", DRAWS)
def test_each_member_of_an_augmented_system_draws_for_itself(source, declare):
    model = Noisy(DRAWS[source]).requires_grad_(False)
    system = da.AugmentedSystem(system_of(declare(model)), std={"scale": 0.0}, size=1)
    prior = system.ensemble(torch.zeros(500, 1, dtype=torch.float64)).replace(generator=seeded())
    assert da.FreeRun(system).forecast(prior).members[:, 0].std() == pytest.approx(1, abs=0.16)
    if source == "torch":  # One call for each forecast, and one to look for draws of other libraries.
        model.calls.clear()
        da.FreeRun(system)(prior, observations(4))
        assert len(model.calls) == 3 + 1


@pytest.mark.parametrize("declare", [da.Stochastic, lambda model: model])
def test_an_inflation_that_reruns_the_window_refuses_a_random_model(declare):
    method = da.LETKF4D(system_of(declare(autoregress)), window=3, filter=da.ETKF, inflation=da.Additive(B))
    with pytest.raises(da.InputError, match="inflate by a factor"):
        method(members(5), observations(3))


@pytest.mark.parametrize("model", [lambda x: 0.9 * x, da.Stochastic(autoregress)])
def test_threads_give_the_same_results(model):
    y = observations(30)

    def run(seed):
        return da.EnKF(system_of(model))(members(5), y, generator=seeded(seed)).final.mean

    with ThreadPoolExecutor(4) as pool:
        close(torch.stack(list(pool.map(run, range(4)))), torch.stack(list(map(run, range(4)))), 0)


def test_a_generator_leaves_forward_mode_alone():
    def run(factor):
        return da.EnSRF(system_of(lambda x: factor * x))(prior, y, generator=seeded()).final.mean

    prior, y = members(5), observations(3)
    close(torch.func.jacfwd(run)(tensor(0.9)), torch.func.jacrev(run)(tensor(0.9)))


def test_each_variable_is_tested_for_noise_in_its_own_units():
    own = np.random.default_rng(0)

    def run(std):
        system = system_of(lambda x: x + torch.tensor(std * own.normal(size=x.shape)).to(x))
        prior = da.Gaussian(torch.tensor([1e5, 1.0]), B)
        return da.UKF(system)(prior, prior.mean.expand(2, -1))

    assert not run(1e-7).diverged  # As a solver that starts from its last answer differs.
    with pytest.raises(da.InputError, match="two different forecasts"):
        run(np.array([0, 0.1]))


def test_eval_leaves_a_declared_models_dropout_on():
    network = nn.Sequential(nn.Dropout(), nn.BatchNorm1d(1))
    system_of(da.Stochastic(network)).eval()
    assert network[0].training and not network[1].training


@pytest.mark.parametrize("kind", [da.LETKF, da.EAKF, da.LocalParticleFilter, partial(da.LETKF4D, window=2)])
def test_the_draws_do_not_depend_on_how_a_method_lays_out_its_members(kind):
    method = kind(system_of(da.Stochastic(autoregress), geometry=da.Ring(8)), radius=2.0)
    prior, y = normal(2, 12, 8), normal(2, 4, 8, seed=1)
    together = method(da.Ensemble(prior), y, generator=[seeded(0), seeded(1)])
    close(together.analysis.mean[1], method(da.Ensemble(prior[1]), y[1], generator=seeded(1)).analysis.mean)


@pytest.mark.parametrize("source", ["numpy", "python"])
@pytest.mark.parametrize("declare", [da.Stochastic, lambda model: model])
def test_checkpoints_replay_the_draws_of_other_libraries(declare, source):
    model, gradients = Noisy(DRAWS[source]), []
    for checkpoint in (False, True):
        np.random.seed(0)
        random.seed(0)
        result = da.ETKF(system_of(declare(model)))(members(6), observations(4), checkpoint=checkpoint)
        gradients += torch.autograd.grad(result.log_likelihood, model.scale)
    close(*gradients)


def test_the_generator_governs_pythons_own():
    system, before = system_of(da.Stochastic(Noisy(DRAWS["python"]))), random.getstate()
    first, second, other = (
        system.simulate(tensor([0.0]), 3, generator=seeded(seed))[0] for seed in (0, 0, 1)
    )
    assert torch.equal(first, second) and not torch.equal(first, other) and random.getstate() == before


@pytest.mark.parametrize(
    "noise", [lambda x: 5 * (torch.rand_like(x) < 1e-12), lambda x: x * DRAWS["numpy"](x)]
)
def test_a_model_whose_draws_do_not_show_at_the_prior_gets_a_warning(noise):
    with pytest.warns(da.SetupWarning, match="draw random numbers.*Stochastic"):
        da.UKF(system_of(lambda x: 0.9 * x + noise(x)))(PRIOR, observations(3))


def test_members_draw_for_themselves_after_a_cycle_without_noise():
    class Rainy(Noisy):
        def forward(self, x, rain):
            return self.scale * rain * self.draw(x)

    model = da.Stochastic(da.Forced(Rainy(DRAWS["own numpy"]).requires_grad_(False), tensor([0, 1.0])))
    system = da.AugmentedSystem(system_of(model), std={"scale": 0.0}, size=1)
    result = da.FreeRun(system)(system.ensemble(torch.zeros(500, 1).double()), observations(3))
    assert result.forecast.std[:, 0].tolist() == pytest.approx([0, 0, 1], abs=0.16)


class Reading(nn.Module):
    """An operator or a noise that holds the model, and reads its parameter."""

    def __init__(self, model, finish):
        super().__init__()
        self.model, self.finish = model, finish

    def forward(self, x):
        return self.finish(self.model.scale * x)


def test_an_estimate_reaches_every_part_that_holds_its_module():
    model = Noisy(torch.ones_like)
    system = da.AugmentedSystem(da.System(model, Reading(model, torch.neg), B), std={"scale": 1.0}, size=1)
    z = tensor([[2.0, 3.0], [1.0, 5.0]])
    close(system.step(z), [[4.8, 3], [5.9, 5]])
    close(system.observe(z), [[-6.0], [-5.0]])
    both = {"dynamics.scale": 1.0, "observe.model.scale": 1.0}
    apart = da.AugmentedSystem(da.System(model, Reading(model, torch.neg), B), std=both, size=1)
    z = tensor([2.0, 3.0, 5.0])
    close(torch.cat([apart.step(z)[:1], apart.observe(z)]), [4.8, -10])
    noise = Reading(model, lambda std: da.Diagonal(std=std))
    with pytest.raises(da.InputError, match="would not see its estimates"):
        da.AugmentedSystem(system_of(model, noise), std={"scale": 1.0}, size=1)


@pytest.mark.filterwarnings("error::torchda.SetupWarning")
def test_a_lazy_layer_is_not_random():
    assert not da.EKF(system_of(nn.LazyLinear(1, dtype=torch.float64)))(PRIOR, observations(2)).diverged
