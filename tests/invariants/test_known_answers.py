"""Small problems with known answers, on which methods have disagreed about bounds, angles, masks and likelihoods."""

import math
import warnings

import numpy as np
import pytest
import torch
from scipy import stats

import torchda as da
from tests.support import NAN, close, exact_members, eye, lorenz96, normal, seeded, tensor, twin
from torchda.runtime import devices

pytestmark = pytest.mark.filterwarnings("ignore::torchda.ConvergenceWarning")


def still(std=1.0, observe=None, dynamics=None, **parts):
    return da.System(dynamics or da.Identity(), observe or da.Identity(), da.Diagonal(std=std), **parts)


def start(method, members):
    """The prior that a method takes, with the moments of these members."""
    if issubclass(method.belief_type, da.Ensemble):
        return da.Ensemble(members)
    if issubclass(method.belief_type, da.Gaussian):
        return da.Gaussian(members.mean(0), da.Dense(torch.atleast_2d(members.T.cov())))
    return members.mean(0)


def posterior_moments(log_likelihood, mean=0.0, std=1.0, lowest=-np.inf):
    """The mean, the std and the log evidence of a scalar with a normal prior, on a fine grid."""
    x = np.linspace(max(lowest, mean - 12 * std), mean + 12 * std, 48001)[1:]
    logs = stats.norm.logpdf(x, mean, std) + log_likelihood(x)
    weights = np.exp(logs - logs.max())
    centre = np.average(x, weights=weights)
    evidence = logs.max() + np.log(weights.sum() * (x[1] - x[0]))
    return centre, np.average((x - centre) ** 2, weights=weights) ** 0.5, evidence


# Bounds

RERUNNING = {
    "Var4D": lambda system, B: da.Var4D(system, B, window=6),
    "IncrementalVar4D": lambda system, B: da.IncrementalVar4D(system, B, window=6),
    "IEnKS": lambda system, B: da.IEnKS(system, lag=5, shift=6),
    "ESMDA": lambda system, B: da.ESMDA(system),
    "HybridVar4D": lambda system, B: da.HybridVar4D(system, B, window=6),
    "EnVar4D": lambda system, B: da.EnVar4D(system, B, window=6),
    "EDA": lambda system, B: da.EDA(system, B, window=6),
    "HybridGain": lambda system, B: da.HybridGain(system, B, window=6),
    "LETKF4D": lambda system, B: da.LETKF4D(system, window=6),
    "RTSSmoother": lambda system, B: da.RTSSmoother(system),
    "UKF": lambda system, B: da.UKF(system),
    "MLEF": lambda system, B: da.MLEF(system),
}


@pytest.mark.parametrize("name", RERUNNING)
def test_a_rerun_keeps_the_bounds(name):
    def drain(x):
        return torch.stack([x[..., 0] - 1, x[..., 0] + x[..., 1]], -1)

    system = still(0.01, da.Subsample([1]), drain, bounds=da.Bounds([0.0, None]))
    method, y = RERUNNING[name](system, da.Diagonal(std=0.1)), tensor([[0.0]] + [[0.5]] * 5)
    result = method(start(method, exact_members(tensor([0.5, 0]), 0.01 * eye(2), 20)), y, generator=seeded())
    close(result.analysis.mean[-1], [0, 0.5], 2e-3)


@pytest.mark.parametrize("kind", [da.Var4D, da.IncrementalVar4D])
def test_4dvar_adds_no_mass_on_a_bound_or_near_it(kind):
    # The third variable is held on its bound, so that the cost's corners come into play.
    def rain(x):
        return torch.stack([0 * x[..., 0], x[..., 1] + 100 * x[..., 0], x[..., 2] - 1, x[..., 3]], -1)

    system = still([0.01, 0.001], da.Subsample([1, 3]), rain, bounds=da.Bounds([0.0, None, 0.0, 0.0]))
    result = kind(system, da.Diagonal(std=1.0), window=6)(tensor([0, 5, 0.5, 1]), tensor([[5, 0.004]] * 6))
    close(result.analysis.mean[-1], [0, 5, 0, 0.004], 1e-6)


@pytest.mark.parametrize(
    "kind",
    [
        da.EKF,
        da.UKF,
        da.RTSSmoother,
        da.SquareRootKalmanFilter,
        da.SEEK,
        da.Var4D,
        da.IncrementalVar4D,
        da.WeakVar4D,
    ],
)
def test_observations_draw_a_forecast_off_its_bound(kind):
    system = still(0.1, dynamics=lambda x: x - 0.1, model_noise=da.Diagonal(std=0.01), bounds=da.Bounds(0.0))
    B, y = da.Diagonal(std=1.0), tensor([[NAN], [2], [1.9], [1.8]])
    if issubclass(kind, da.Var4D):
        result = kind(system, B, window=4)(tensor([0.05]), y)
    else:
        result = kind(system)(da.Gaussian(tensor([0.05]), B), y)
    close(result.analysis.mean[-1], [1.8], 0.05)


def test_a_wide_positive_ensemble_keeps_its_logarithms():
    logs, y = 4 * normal(40, 1), tensor([-2.0])
    method = da.ETKF(still(0.5, torch.log, bounds=da.Bounds(0.0, transform="log")))
    by_hand = da.ETKF(still(0.5)).analyse(da.Ensemble(logs), y)
    close(method.analyse(da.Ensemble(logs.exp()), y).members.log(), by_hand.members)


def test_inflation_does_not_take_a_square_root_below_zero():
    prior, y = da.Ensemble(tensor([[0.01], [0.5], [1], [2]])), tensor([1.0])
    bounded, mirrored = (
        still(0.1, torch.sqrt, bounds=da.Bounds(0.0)),
        still(0.1, lambda x: x.sign() * x.abs().sqrt()),
    )
    close(*(da.ETKF(system, inflation=2.0).analyse(prior, y).members for system in (bounded, mirrored)))


@pytest.mark.parametrize("minimizer", [da.LBFGS, da.GaussNewton])
@pytest.mark.parametrize("other", [-0.1, 0.0, 0.02])
def test_a_square_root_at_its_bound_spoils_no_other_variable(minimizer, other):
    system, y = still(0.1, torch.sqrt, bounds=da.Bounds(0.0)), tensor([[1.2, other]]).requires_grad_()
    x = da.Var3D(system, da.Diagonal(std=1.0), minimizer=minimizer())(tensor([1.0, 1.0]), y).analysis.mean[0]
    root = np.roots([1, 0, 49, -60]).real.max()  # The cost is least where r = √x has r³ + 49 r = 50 y.
    close(x[0], root**2, 1e-5)
    close(torch.autograd.grad(x[0], y)[0], [[100 * root / (3 * root**2 + 49), 0]], 1e-4)


@pytest.mark.parametrize("kind", [da.EKF, da.SquareRootKalmanFilter])
def test_a_kalman_filter_follows_a_tank_that_runs_dry(kind):
    def drain(x):
        return x + x[..., :1].sqrt() * tensor([-0.5, 0.5])

    system = still(0.01, da.Subsample([1]), drain, bounds=da.Bounds([0.0, None]))
    truth = system.simulate(tensor([1.0, 0]), 6, generator=seeded())[0]
    result = kind(system)(da.Gaussian(tensor([0.9, 0]), da.Diagonal(std=0.1)), truth[:, 1:])
    close(result.analysis.mean[2:], truth[2:], 0.01)


def test_a_derivative_on_a_bound_leaves_the_value_as_it_is():
    system = still(observe=lambda x: 3 * x + (x > 0), bounds=da.Bounds(0.0, 2.0))
    x = tensor([0.0, 2.0]).requires_grad_()
    predicted = system.observation(tensor([0.0, 0.0])).predict(x)
    assert predicted.tolist() == [0, 7] and torch.autograd.grad(predicted.sum(), x)[0].tolist() == [3, 3]


def test_a_linear_operator_is_continued_exactly_beyond_the_bounds():
    system = still(observe=lambda x: 2 * x[..., :1] - x[..., 1:], bounds=da.Bounds(0.0, [1.0, None]))
    x = 30 * normal(50, 2)
    close(system.observation(tensor([0.0])).predict(x), 2 * x[:, :1] - x[:, 1:])


def test_close_sigma_points_do_not_magnify_a_bound():
    method = da.UKF(still(bounds=da.Bounds(0.0)), alpha=1e-3)
    after = method.forecast(da.Gaussian(tensor([0.0]), da.Diagonal(std=1.0)))
    close(torch.cat([after.mean, after.std]), [0, 1], 1e-8)


@pytest.mark.parametrize("kind", [da.EKF, da.UKF])
@pytest.mark.parametrize("lowest", [0.0, 0.1, 1.8, 271.35])
def test_a_mean_that_stays_on_its_bound_keeps_its_spread(kind, lowest):
    step = 0.7 * eye(8) + 0.3 * eye(8).roll(1, 0)
    method = kind(still(dynamics=lambda x: 0.7 * x + 0.3 * x.roll(1, -1), bounds=da.Bounds(lowest)))
    result = method(da.Gaussian(tensor([lowest] * 8), da.Diagonal(std=0.7)), tensor([[NAN] * 8] * 11))
    close(result.analysis.std[-1], 0.7 * step.matrix_power(10).norm(dim=-1), 1e-8)


def test_far_sigma_points_lose_nothing_at_a_bound():
    method = da.UKF(still(bounds=da.Bounds(0.0)))
    after = method.forecast(da.Gaussian(tensor([1.0] * 50), da.Diagonal(std=0.25)))
    close(after.mean, [1.0] * 50)
    close(after.std, [0.25] * 50)


def test_far_sigma_points_do_not_go_round_an_angle():
    angles = {"bounds": da.Bounds(period=360), "likelihood": da.Likelihood(period=360)}
    method = da.UKF(still(10.0, dynamics=lambda x: (x + 1) % 360, **angles))
    prior = da.Gaussian(tensor([100.0] * 100), da.Diagonal(std=20.0))
    close(method(prior, tensor([[NAN] * 100, [121.0] * 100])).analysis.mean[-1], [117.0] * 100)


@pytest.mark.parametrize("size", [3, 5, 20, 100])
def test_log_normal_ensembles_keep_their_logarithms(size):
    logs = normal(size, 5000) * torch.linspace(0.1, 2, 5000, dtype=torch.float64)
    method = da.ETKF(still(bounds=da.Bounds(0.0, transform="log")))
    close(method.transformed(logs.exp()).members, logs)


@pytest.mark.parametrize("lowest", [0.0, 1e-6, 1e-3, 1e-2])
def test_a_member_on_or_near_the_bound_does_not_explode_the_logarithm(lowest):
    members = exact_members(tensor([1.0]), 0.09 * eye(1), 20)
    members[0] = lowest
    method = da.ETKF(still(0.1, bounds=da.Bounds(0.0, transform="log")))
    assert abs(method.analyse(da.Ensemble(members), tensor([1.5])).mean - 1.5) < 0.1
    vague = da.ETKF(still(1e9, bounds=da.Bounds(0.0, transform="log")))
    close(vague.analyse(da.Ensemble(members), tensor([1.5])).members, members, 1e-8)


@pytest.mark.parametrize("side", [1, -1])
def test_two_members_near_the_bound_do_not_hide_each_other(side):
    gaps, y = exact_members(tensor([1.0]), 0.09 * eye(1), 20), tensor([1.5])
    gaps[:2, 0] = tensor([1e-5, 1e-3])
    bounds, c = da.Bounds(**{"lower" if side > 0 else "upper": 0.0}, transform="log"), gaps.mean()
    after = da.ETKF(still(0.1, bounds=bounds)).analyse(da.Ensemble(side * gaps), side * y)
    by_hand = da.ETKF(still(0.1, lambda z: z.exp() - c)).analyse(da.Ensemble((gaps + c).log()), y)
    close(side * after.members, by_hand.members.exp() - c)


# Angles

WRAPPED = {
    "UKF": da.UKF,
    "IEnKS": lambda system: da.IEnKS(system, lag=3),
    "ESMDA": lambda system: da.ESMDA(system, window=4),
    "HybridVar3D": lambda system: da.HybridVar3D(system, da.Diagonal(std=4.0)),
    "EDA": lambda system: da.EDA(system, da.Diagonal(std=4.0), window=4),
    "EnVar4D": lambda system: da.EnVar4D(system, da.Diagonal(std=4.0), window=4),
    "DigitalFilter": lambda system: da.Var3D(system, da.Diagonal(std=4.0), terms=[da.DigitalFilter(4)]),
    "DigitalFilterInitialization": lambda system: da.DigitalFilterInitialization(da.ETKF(system)),
    "IncrementalUpdate": lambda system: da.IncrementalUpdate(da.ETKF(system)),
}
ANGLES = {"bounds": da.Bounds(period=360.0), "likelihood": da.Likelihood(period=360.0)}


@pytest.mark.parametrize("name", WRAPPED)
def test_a_model_that_wraps_its_angle_changes_nothing(name):
    members, y = exact_members(tensor([-3.0]), 16 * eye(1), 10), tensor([[358.0], [357], [1], [0], [2], [3]])
    methods = [
        WRAPPED[name](still(2.0, dynamics=f, **ANGLES)) for f in (lambda x: (x + 1) % 360, lambda x: x + 1)
    ]
    wrapped, plain = (method(start(method, members), y, generator=seeded()).analysis for method in methods)
    close((wrapped.mean - plain.mean + 180) % 360, 180, 1e-7)
    if plain.std is not None:
        close(wrapped.std, plain.std, 1e-6)


@pytest.mark.parametrize("kind", [da.ParticleFilter, da.LocalParticleFilter])
@pytest.mark.parametrize("y", [232.0, 0.0, 120.0, 180.0])
def test_particles_that_are_uniform_on_the_circle(kind, y):
    members = 360 * torch.rand(4000, 1, generator=seeded(), dtype=torch.float64)
    method = kind(still(10.0, **ANGLES), **({} if kind is da.ParticleFilter else {"likelihood": False}))
    result = method(da.Ensemble(members), tensor([[y]]))
    assert abs(math.remainder(result.analysis.mean.item() - y, 360)) < 1.5
    assert result.analysis.std.item() == pytest.approx(10, abs=1)
    if kind is da.ParticleFilter:
        assert result.log_likelihood.item() == pytest.approx(-math.log(360), abs=0.15)


@pytest.mark.parametrize("kind", [da.ETKF, da.EKF, lambda system: da.Var3D(system, da.Diagonal(std=1.0))])
@pytest.mark.parametrize("nested", [False, True])
def test_angles_are_interpolated_the_short_way_round(kind, nested):
    grid = da.Grid((2,))
    observe = da.Interpolate(grid, [0.5])
    observe = da.Located(observe, [0.5]) if nested else observe
    method = kind(still(1.0, observe, geometry=grid, **ANGLES))
    after = method.analyse(start(method, exact_members(tensor([-2.0, 2.0]), eye(2), 8)), tensor([0.0]))
    close(after.mean, [358, 2], 1e-7)


def test_a_wrapped_angle_is_continued_past_two_bounds():
    def turn(x):
        return torch.stack([(x[..., 0] + 10 * x[..., 1]) % 360, x[..., 1]], -1)

    period = [360.0, NAN]
    bounds, likelihood = da.Bounds([None, 0.0], [None, 1.0], period=period), da.Likelihood(period=period)
    system = still(1.0, turn, turn, bounds=bounds, likelihood=likelihood)
    close(system.observation(tensor([10.0, 0])).predict(tensor([355.0, 2.5])), [20, 2.5])
    after = da.UKF(system).forecast(da.Gaussian(tensor([355.0, 0.5]), da.Diagonal(std=1.5)))
    close(torch.stack([(after.mean[0] + 180) % 360, after.std[0]]), [180, 1.5 * 101**0.5])


def test_a_running_mean_of_angles_takes_the_short_way_round():
    grid, x = da.Ring(12), 20 * normal(5, 12) + tensor([0, 90, 180, 270, 45])[:, None]
    system = still(observe=da.RunningMean(grid, 3), geometry=grid, bounds=da.Bounds(period=360.0))
    means = system.observation(torch.zeros(12).double()).predict(x % 360)
    close((means - da.RunningMean(grid, 3)(x) + 180) % 360, 180)


# Caches and choices


@pytest.mark.parametrize("update", ["fused", "vector"])
def test_a_radius_is_followed_however_it_is_moved(update):
    system, radius = lorenz96(80), da.Positive(2.0)
    _, y, members = twin(system, 1, 10)
    method = da.LETKF(system, radius=radius)
    method(da.Ensemble(members), y)
    if update == "fused":
        radius.log_value.grad = -torch.ones_like(radius.log_value)
        torch.optim.Adam(method.parameters(), lr=math.log(10), fused=True).step()
    else:
        torch.nn.utils.vector_to_parameters(tensor([math.log(20)]), method.parameters())
    fresh = da.LETKF(system, radius=radius().item())
    assert radius().item() == pytest.approx(20)
    close(*(own(da.Ensemble(members), y).analysis.mean for own in (method, fresh)))


@pytest.mark.parametrize("stds", [[1.0, 1e-6], [1e-6, 1.0]])
@pytest.mark.parametrize("rotate", [False, True])
def test_an_accelerator_takes_errors_that_change_by_orders_of_magnitude(stds, rotate, monkeypatch):
    _, y, members = twin(lorenz96(12), 2, 8)

    def run():
        system = lorenz96(12, obs_noise=da.Diagonal(std=da.PerCycle(stds)))
        with da.kernels("torch"):
            return da.LETKF(system, radius=2.0, rotate=rotate)(da.Ensemble(members), y, generator=seeded())

    expected = run()
    monkeypatch.setattr(devices, "HOSTS", ())
    close(run().analysis.mean, expected.analysis.mean, 1e-7)


@pytest.mark.parametrize(
    "observe",
    [
        lambda x: (x - 2.5).relu(),
        lambda x: (x[..., :3] - 1e9).relu(),
        lambda x: x.mean(-1, keepdim=True) + (x[..., :1] - 500).relu(),
        lambda x: x.mean(-1, keepdim=True) + 1e-3 * x[..., :1],
        lambda x: x.mean(-1, keepdim=True) + x[..., :1] * ((x[..., :1] - 3333).abs() < 5),
        lambda x: torch.cat([x.mean(-1, keepdim=True), x[..., :1] * ((x[..., :1] - 3333).abs() < 5)], -1),
    ],
)
@pytest.mark.filterwarnings("ignore::torchda.SetupWarning")
def test_a_local_operator_without_locations_is_refused(observe):
    members = 3333 + normal(8, 10)
    with pytest.raises(da.InputError, match="Located"):
        da.LETKF(still(observe=observe, geometry=da.Ring(10)), radius=2.0).analyse(
            da.Ensemble(members), observe(members[0])
        )


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    "reduce", [torch.mean, torch.amax, torch.std, lambda x, *axis, **keep: x.abs().sqrt().mean(*axis, **keep)]
)
def test_a_domain_mean_without_locations_runs_with_a_warning(reduce, dtype):
    system = still(observe=lambda x: reduce(x, -1, keepdim=True), geometry=da.Ring(1000))
    members = normal(8, 1000).to(dtype)
    prior, y = da.Ensemble(members - members.mean(-1, keepdim=True)), torch.ones(1, dtype=dtype)
    with pytest.warns(da.SetupWarning, match="Located"):
        after = da.LETKF(system, radius=2.0).analyse(prior, y)
    close(after.members, da.ETKF(system).analyse(prior, y).members, 1e-5)


def mean_of_positive_values(x):
    assert (x > 0).all()
    return x.mean(-1, True)


@pytest.mark.parametrize(
    "observe",
    [
        lambda x: x.float().tanh().mean(-1, True).double(),
        lambda x: x.float().tanh().mean(-1, True).double() / 3 - 0.3,
        lambda x: torch.cat([x.mean(-1, True), 0 * x[..., :1]], -1),
        mean_of_positive_values,
    ],
)
def test_a_domain_mean_may_round_coarsely_be_padded_or_check_its_input(observe):
    system, prior = still(observe=observe, geometry=da.Ring(40)), da.Ensemble(1.5 + 0.1 * normal(8, 40))
    y = observe(prior.members[0])
    with pytest.warns(da.SetupWarning, match="Located"):
        after = da.LETKF(system, radius=2.0).analyse(prior, y)
    close(after.members, da.ETKF(system).analyse(prior, y).members)


@pytest.mark.parametrize("size", [512, 513, 2000])
@pytest.mark.parametrize("count", [200, 400])
def test_the_background_check_has_the_variance_of_differences_at_any_size(size, count):
    system = still(0.1, lambda x: x[..., 1 : count + 1] - x[..., :count])
    y = system.simulate(normal(size), 1, generator=seeded(1))[1]
    y[0, :40] = 4 * 2.01**0.5 * torch.linspace(0.9, 1.1, 40)
    result = da.BackgroundCheck(da.Var3D(system, da.Diagonal(std=1.0)))(torch.zeros(size).double(), y)
    assert result.rejected[0].nonzero()[:, 0].tolist() == list(range(20, 40))


# Initialization


@pytest.mark.parametrize("wrapper", [da.IncrementalUpdate, da.DigitalFilterInitialization])
@pytest.mark.parametrize(
    "kind",
    [
        da.ETKF,
        da.IEnKS,
        lambda system, **options: da.EnKS(system, lag=1, **options),
        lambda system, **options: da.ESMDA(system, window=2, **options),
        lambda system, **options: da.HybridVar3D(system, da.Diagonal(std=1.0), **options),
    ],
)
def test_a_rotation_is_no_increment(wrapper, kind):
    turn = tensor([[math.cos(0.8), -math.sin(0.8)], [math.sin(0.8), math.cos(0.8)]])
    system = still(1e6, dynamics=da.Repeat(da.Linear(turn), 4))
    inner = da.IEnKS(system, shift=2, rotate=True) if kind is da.IEnKS else kind(system, rotate=True)
    y = torch.zeros(2, 30, 2).double()
    y[1, ::2] = NAN
    result = wrapper(inner)(da.Ensemble(exact_members(tensor([0.0, 0]), eye(2), 6)), y, generator=seeded())
    close(result.analysis.std[:, -1], 1, 1e-4)
    assert "rotation" not in result.final.memory


# Likelihoods

GAUSSIAN = {
    "ETKF": da.ETKF,
    "EAKF": da.EAKF,
    "EKF": da.EKF,
    "UKF": da.UKF,
    "OI": lambda system: da.OptimalInterpolation(system, da.Diagonal(std=1.0)),
    "LETKF": lambda system: da.LETKF(system, radius=1.0),
    "GETKF": lambda system: da.GETKF(system, radius=1.0),
}


@pytest.mark.parametrize("count", [20, 100])
@pytest.mark.parametrize("name", GAUSSIAN)
def test_many_heavy_tailed_observations_of_one_variable(name, count):
    system = still(observe=da.Subsample([0] * count), geometry=da.Ring(1), likelihood=da.StudentT(4))
    method = GAUSSIAN[name](system)
    result = method(
        start(method, exact_members(tensor([0.0]), eye(1), 9)), torch.full((1, count), 4.0).double()
    )
    mean, std, evidence = posterior_moments(lambda x: count * stats.t.logpdf(4 - x, 4))
    close(torch.cat([result.analysis.mean[0], result.analysis.std[0]]), [mean, std], 3e-3)
    assert result.log_likelihood.item() == pytest.approx(evidence, abs=0.05)


@pytest.mark.parametrize(
    "kind", [lambda system: da.LETKF4D(system, window=20), lambda system: da.IEnKS(system, lag=19, shift=20)]
)
def test_the_same_at_the_times_of_one_window(kind):
    prior = da.Ensemble(exact_members(tensor([0.0]), eye(1), 9))
    result = kind(still(likelihood=da.StudentT(4)))(prior, torch.full((20, 1), 4.0).double())
    close(result.analysis.mean[-1], posterior_moments(lambda x: 20 * stats.t.logpdf(4 - x, 4))[0], 3e-3)


def analyse_robustly(kind, grid, picked, members, y, radius=2.0, **options):
    system = still(0.5, da.Subsample(picked), geometry=grid, likelihood=da.StudentT(3))
    method = kind(system, radius=radius, taper=da.Tapering(**options))
    return method.analyse(da.Ensemble(members), tensor(y)).members


@pytest.mark.parametrize("kind", [da.LETKF, da.EAKF])
@pytest.mark.parametrize("off", [[("b", "a")], [("b", "a"), ("a", "b")], [("b", "a"), ("c", "b")]])
def test_observations_that_are_switched_off_do_not_act_through_the_likelihood(kind, off):
    grid, members = da.Ring(1, variables=["a", "b", "c"]), normal(10, 1) + 0.2 * normal(10, 3, seed=3)
    picked = [0, 2] + [1] * 10
    # A serial filter also passes b's increments on to the observation of c, which it then regresses on a.
    y = [2.0, 1.0 if kind is da.LETKF else NAN]
    without, *others = (
        analyse_robustly(kind, grid, picked, members, y + [value] * 10, off=off)[:, 0]
        for value in (NAN, 2, -2)
    )
    for other in others:  # They differ by the tolerance at which expectation propagation stops.
        close(other, without, 1e-2)


@pytest.mark.parametrize("option", ["by_variable", "by_kind"])
@pytest.mark.parametrize("factor", [0.2, 3.0])
def test_a_factor_on_the_radius_reaches_the_likelihood(option, factor):
    problem = da.LETKF, da.Ring(8, variables=["a"]), range(8), normal(10, 1) + 0.2 * normal(10, 8), [3.0] * 8
    close(analyse_robustly(*problem, **{option: {"a": factor}}), analyse_robustly(*problem, 2 * factor))


def test_observations_beyond_the_nearest_do_not_act_through_the_likelihood():
    problem = da.LETKF, da.Ring(1), [0] * 6, normal(10, 1)
    alone = analyse_robustly(*problem, [NAN, 2.0] + [NAN] * 4)
    close(analyse_robustly(*problem, [NAN, 2.0] + [-2.0] * 4, nearest=1), alone)


def test_an_adaptive_taper_reaches_the_likelihood():
    def same_quantity(x, y):
        return (torch.cdist(x, y) < 1).to(x)

    grid, members = (
        da.Ring(1, variables=["a", "b"]),
        normal(10, 1) + tensor([0, 5]) + 0.2 * normal(10, 2, seed=3),
    )
    problem = da.LETKF, grid, [0] + [1] * 10, members
    alone = analyse_robustly(*problem, [2.0] + [NAN] * 10)
    close(analyse_robustly(*problem, [2.0] + [3.0] * 10, adaptive=same_quantity)[:, 0], alone[:, 0])


class Poisson(da.Likelihood):
    def log_density(self, y, predicted, std):
        return y * predicted.log() - predicted - (y + 1).lgamma()


class ValidatedPoisson(da.Likelihood):
    def log_density(self, y, predicted, std):
        return torch.distributions.Poisson(predicted).log_prob(y)


@pytest.mark.parametrize(
    ("likelihood", "observe"), [(Poisson(), None), (Poisson(), torch.clone), (ValidatedPoisson(), None)]
)
@pytest.mark.parametrize(
    "kind", [da.ETKF, da.EKF, lambda system: da.HybridVar3D(system, da.Diagonal(std=1.5))]
)
def test_a_likelihood_that_is_undefined_below_zero(kind, likelihood, observe):
    method = kind(still(observe=observe, bounds=da.Bounds(0.0), likelihood=likelihood))
    members = exact_members(tensor([10.0, 10.0]), 2.25 * eye(2), 9).requires_grad_()
    after = method.analyse(start(method, members), tensor([14.0, NAN]))
    mean, std, _ = posterior_moments(lambda x: stats.poisson.logpmf(14, x), 10, 1.5, 0)
    mode = (7.75 + (7.75**2 + 4 * 31.5) ** 0.5) / 2  # A variational analysis finds this, and not the mean.
    close(after.mean, [mode if isinstance(method, da.Hybrid) else mean, 10], 1e-4)
    close(after.std, [std, 1.5], 1e-3)
    assert torch.autograd.grad(after.mean.sum() + after.std.sum(), members)[0].isfinite().all()


@pytest.mark.parametrize("kind", [da.BNRHF, da.LocalParticleFilter, da.ETKF])
@pytest.mark.parametrize("form", [True, "marginal"])
def test_the_log_likelihood_is_that_of_the_systems_errors(kind, form):
    method = kind(still(0.5, likelihood=da.StudentT(3)), likelihood=form)
    result = method(da.Ensemble(exact_members(tensor([0.0]), eye(1), 40)), tensor([[8.0]]))
    close(result.log_likelihood, posterior_moments(lambda x: stats.t.logpdf(8, 3, x, 0.5))[2], 1e-4)


# Added variables, masks and gaps


@pytest.mark.parametrize("kind", [da.LETKF, da.EAKF])
def test_a_bias_inherits_the_tapers_options(kind):
    grid = da.Ring(4, variables=["wind", "tracer"])
    plain = still(observe=da.Subsample([4]), geometry=grid)
    system = da.AugmentedSystem(plain, forecast_bias=da.Diagonal(std=1.0))
    prior = system.ensemble(normal(6, 8), generator=seeded(1))
    method = kind(
        system, radius=1.0, taper=da.Tapering(off=[("tracer", "wind")], by_variable={"tracer": 0.4})
    )
    change = (
        method.forecast(method.analyse(prior, tensor([3.0]))).members - method.forecast(prior).members
    ).abs()
    assert change.amax(0).gt(1e-12).nonzero()[:, 0].tolist() == [4, 12]


def test_an_earlier_time_inherits_bounds_periods_and_the_tapers_options():
    model = da.OnGrid(lambda fields: fields[:, 2:], da.Ring(4, variables=["phase", "rain"]), history=2)
    bounds = da.Bounds({"rain": 0.0}, period={"phase": 360.0})
    system = still(observe=da.Subsample([4]), dynamics=model, geometry=model.geometry, bounds=bounds)
    members = 5 + normal(6, 16)
    method = da.LETKF(system, radius=9.0, taper=da.Tapering(off=[("rain", "phase")]))
    _, _, phase, rain = method.analyse(
        da.Ensemble(members + tensor([0] * 8 + [360] * 4 + [0] * 4)), tensor([-900.0])
    ).members.chunk(4, -1)
    close(phase, members[:, 8:12])
    assert rain.min() == 0


SEA = torch.tensor([True, True, False, True])


@pytest.mark.parametrize("transform", [None, "log", "quantiles"])
@pytest.mark.parametrize(
    "kind", [da.ETKF, da.BNRHF, da.EKF, lambda system: da.Var3D(system, da.Diagonal(std=1.0))]
)
def test_land_has_no_bounds(kind, transform):
    system = still(geometry=da.Grid((4,), mask=SEA), bounds=da.Bounds(271.0, transform=transform))
    method, members = kind(system), (290 + normal(8, 4)) * SEA
    result = method(start(method, members), torch.full((2, 4), 290.0).double())
    assert result.diagnostics["projected"].sum() == 0 and result.analysis.mean[:, 2].abs().max() == 0


def test_land_is_no_failure():
    method = da.ReplaceFailed(da.ETKF(still(geometry=da.Grid((4,), mask=SEA))), limit=500)
    result = method(da.Ensemble(normal(8, 4).where(SEA, -999)), torch.zeros(3, 4).double())
    assert not result.diverged and result.diagnostics["failed"].sum() == 0


@pytest.mark.parametrize("likelihood", [None, da.StudentT()])
@pytest.mark.parametrize("name", ["Var3D", "Var4D", "EKF", "ETKF", "MLEF", "adaptive taper"])
def test_a_predictor_may_be_nan_where_nothing_is_observed(name, likelihood):
    y, members = normal(3, 3), normal(8, 3, seed=1)
    y[0, 1] = y[1, 2] = NAN

    def run(filler):
        predictors = da.PerCycle(normal(3, 3, 1, seed=2).where(~y.isnan()[..., None], filler))
        plain = still(geometry=da.Ring(3), likelihood=likelihood)
        system = da.AugmentedSystem(plain, std={"bias": 1.0}, bias=predictors)
        if name.startswith("Var"):
            method = getattr(da, name)(system, system.covariance(da.Diagonal(std=1.0)), window=2)
        elif name == "adaptive taper":
            method = da.LETKF(system, radius=1.0, taper=da.Tapering(adaptive="correlation"))
        else:
            method = getattr(da, name)(system)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            return method(
                start(method, system.ensemble(members, generator=seeded()).members), y
            ).analysis.mean

    close(run(NAN), run(7.0), 1e-7)


# A user's code


def ring_of_twelve(dynamics=None, kind=da.System):
    dynamics = dynamics or da.RK4(da.Lorenz96(12), 0.025, 4)
    return kind(dynamics, da.Identity(), da.Diagonal(std=1.0), None, da.Ring(12))


@pytest.mark.parametrize("wrapper", [da.IncrementalUpdate, da.DigitalFilterInitialization])
def test_an_initialization_keeps_an_integrators_own_forward_or_says_that_it_cannot(wrapper):
    class Shifted(da.RK4):
        def forward(self, x):
            return super().forward(x) + 0.3

    class Twice(da.System):
        def advance(self, x):
            return self.dynamics(self.dynamics(x))

    def forecast(system):
        return wrapper(da.ETKF(system), 4)(da.Ensemble(3 + normal(8, 12)), normal(2, 12)).forecast.mean[1]

    close(forecast(ring_of_twelve(Shifted(da.Lorenz96(12), 0.025, 4))), forecast(ring_of_twelve()) + 0.3)
    with pytest.raises(da.InputError, match="steps 2 times"):
        forecast(ring_of_twelve(kind=Twice))


def test_an_augmented_subclass_keeps_its_own_parts():
    class Forced(da.System):
        def __init__(self, *parts):
            super().__init__(*parts)
            self.damping, self.push = torch.nn.Parameter(tensor(0.9)), da.PerCycle(tensor([1.0, 2.0]))

        def advance(self, x):
            return self.damping * super().advance(x) + self.push

    plain, x = ring_of_twelve(kind=Forced), normal(12)
    augmented = da.AugmentedSystem(plain, std={"forcing": 1.0})
    assert any(parameter is plain.damping for parameter in augmented.parameters())
    close(augmented.step(augmented.join(x), 1)[:12], 0.9 * ring_of_twelve().step(x) + 2)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "observe",
    [
        lambda x: (x / x.shape[-1]).sum(-1, True),
        lambda x: x.tanh().mean(-1, True),
        lambda x: x.mean(-1, True) - 288,
        lambda x: x.square().mean(-1, True) - x.mean(-1, True).square(),
    ],
)
def test_rounding_does_not_hide_that_an_operator_treats_all_sites_alike(observe, dtype):
    for size in (17, 33, 63, 100):
        members, system = (288 + normal(8, size)).to(dtype), still(observe=observe, geometry=da.Ring(size))
        with pytest.warns(da.SetupWarning, match="treats all sites alike"):
            da.LETKF(system, radius=2.0).analyse(da.Ensemble(members), observe(members[0]))


@pytest.mark.parametrize("std", [0.1, 1.0, 10.0])
@pytest.mark.parametrize("kind", [da.Var4D, da.IncrementalVar4D])
def test_4dvar_loses_no_mass_from_a_store_that_drains_slowly(kind, std):
    def drain(x):
        return torch.stack([x[..., 0] - 0.01, x[..., 0] + x[..., 1]], -1)

    system = still(0.01, da.Subsample([1]), drain, bounds=da.Bounds([0.0, None]))
    truth, _ = system.simulate(tensor([0.015, 5.0]), 10)
    result = kind(system, da.Diagonal(std=std), window=10)(truth[0], truth[:, 1:])
    close((result.smoothed.mean - truth) / 0.01, 0, 0.1)
    assert result.diagnostics["converged"][-1] == 1


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("minimizer", [da.LBFGS, da.GaussNewton])
@pytest.mark.parametrize("upper", [None, 1.0])
def test_a_background_that_has_decayed_almost_to_its_bound_is_analysed_as_on_it(upper, minimizer, dtype):
    system = still(0.05, bounds=da.Bounds(0.0, upper, transform="log"))
    background = torch.tensor([0, 1e-5, 1e-9, 1e-14, 1e-20, 1e-30], dtype=dtype)
    method = da.Var3D(system, da.Diagonal(std=0.2), minimizer=minimizer())
    close(method.analyse(background, torch.full_like(background, 0.5)).mean, 0.5 * 16 / 17, 1e-4)


def test_logits_that_are_normal_have_no_outliers():
    logits, y = 2 * normal(200, 40, 1) - 3, tensor([1.0])
    method = da.ETKF(still(observe=torch.logit, bounds=da.Bounds(0.0, 1.0, transform="logit")))
    by_hand = da.ETKF(still()).analyse(da.Ensemble(logits), y)
    close(method.analyse(da.Ensemble(logits.sigmoid()), y).members.logit(), by_hand.members, 1e-8)


def test_a_slope_on_a_bound_does_not_depend_on_the_units():
    def analyse(unit):
        system = still(0.1, lambda x: x / (unit + x), bounds=da.Bounds(0.0))
        prior = da.Gaussian(torch.zeros(1), da.Diagonal(std=unit))
        return da.EKF(system).analyse(prior, torch.tensor([0.3])).mean / unit

    close(analyse(2.0**-45), analyse(1.0), 1e-4)
