"""Vague priors, precise and exact observations, and singular covariances, in the whole Kalman family."""

import numpy as np
import pytest
import torch
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import torchda as da
from tests.methods.kalman.exact import solve
from tests.support import NAN, close, eye, normal, seeded, spd, tensor
from torchda.io import load_belief, save_belief

SMOOTHERS = [da.RTSSmoother, da.TwoFilterSmoother]
FAMILY = [da.KalmanFilter, da.EKF, da.SquareRootKalmanFilter, da.SEEK, da.UKF, *SMOOTHERS]
TREND = tensor([[1.0, 1.0], [0.0, 1.0]])


def trend():
    system = da.System(TREND, eye(2)[:1], da.Diagonal(std=0.1), da.Diagonal(std=[0.03, 0.01]))
    return system, system.simulate(tensor([1.0, 0.2]), 30, generator=seeded())[1]


@pytest.mark.parametrize("kind", FAMILY)
@pytest.mark.parametrize(
    ("dtype", "variance", "tolerance"),
    [(torch.float64, 1e6, 1e-6), (torch.float64, 1e14, 1e-6), (torch.float32, 1e6, 1e-3)],
)
def test_a_vague_prior_is_the_exact_diffuse_start(kind, dtype, variance, tolerance):
    system, y = trend()
    model = KalmanSmoother(1, 2)
    model.bind(np.ascontiguousarray(y.numpy()))
    model["design"], model["obs_cov"], model["transition"] = np.eye(2)[:1], [[0.01]], TREND.numpy()
    model["selection"], model["state_cov"] = np.eye(2), np.diag([0.03, 0.01]) ** 2
    model.initialize("diffuse")
    model.tolerance = 0
    reference = model.smooth()
    prior = da.Gaussian(torch.zeros(2, dtype=dtype), da.Diagonal(variance=variance))
    result = kind(system)(prior, y.to(dtype))
    close(result.analysis.mean[1:], reference.filtered_state.T[1:], tolerance)
    close(result.analysis.std[1:] / tensor(reference.filtered_state_cov.diagonal()[1:] ** 0.5), 1, tolerance)
    if kind in SMOOTHERS:
        close(result.smoothed.mean, reference.smoothed_state.T, tolerance)
        close(result.smoothed.std / tensor(reference.smoothed_state_cov.diagonal() ** 0.5), 1, tolerance)
        assert float(result.smoothed.std[0, 1]) == pytest.approx(0.0211, abs=5e-5)


def problem(name, span, seed):
    """M, H, and the factors of P, Q and R."""
    M, H = eye(3) * 0.6 + normal(3, 3, seed=seed) / 3, normal(3, 3, seed=seed + 1)
    P, Q, R = (torch.linalg.cholesky(spd(3, seed + k)).T for k in (2, 3, 4))
    twice = H[[0, 0, 1]]
    return {
        "vague": (M, H[:1], P * span, Q, R[:1, :1]),
        "one vague variable": (M, H[:1] * tensor([1, 1, 0]), tensor([1, 1, span]).diag(), Q, R[:1, :1]),
        "vague noise": (M, H[:2], P, tensor([1, span, 1]).diag(), R[:2, :2]),
        "precise": (M, H, P, Q, tensor([1, 1 / span, span**-0.5]).diag()),
        "precise and correlated": (M, H, P, Q, R * tensor([1, 1 / span, 1])),
        "precise twice": (M, twice, P, Q, tensor([1 / span, 2 / span, 1]).diag()),
        "precise without noise": (M, H[:2], P, Q * 0, tensor([span**-0.5, 1]).diag()),
        "singular P and Q": (M, H, P[:1], Q[:1], R),
        "singular P without noise": (M, H, P[:2], Q * 0, R),
        "singular model": (M * tensor([[1], [0], [1]]), H, P, Q * tensor([1, 0, 1]), R),
        "fading without noise": (M * tensor([[1], [1e-2], [1e-3]]), H, P, Q * 0, R),
        "exact": (M, H[:2], P, Q, R[:2, :2] * 0),
        "all exact": (M, H, P, Q[:1], R * 0),
        "one exact": (M, H, P, Q, tensor([1, 0, 2]).diag()),
        "exact twice": (M, twice, P, Q, tensor([0, 0, 1]).diag()),
        "exact again": (eye(3), H[:2], P, Q * 0, tensor([0, 1]).diag()),
        "exact without noise": (M, H[:2], P, Q * 0, tensor([0, 1]).diag()),
        "exact and vague": (M, H[:2], P * span**0.5, Q, tensor([0, 1]).diag()),
        "singular R": (M, H, P, Q, R[:2]),
        "all singular": (M, H, P[:2], Q[:1], R[:2]),
    }[name]


SCALES = ["vague", "one vague variable", "vague noise", "precise", "precise and correlated", "precise twice"]
SCALES += ["precise without noise"]
SINGULAR = ["singular P and Q", "singular P without noise", "singular model", "fading without noise"]
EXACT = ["exact", "all exact", "one exact", "exact twice", "exact again", "exact without noise"]
EXACT += ["exact and vague", "singular R", "all singular"]


def observations(M, H, P, Q, R, seed):
    """Of a truth that the covariances allow, and that is of order one however vague they are."""

    def draw(F, k):
        return normal(len(F), seed=100 * seed + k) @ (F / F.norm(dim=-1, keepdim=True).clamp(min=1))

    x, y = draw(P, 0), []
    for time in range(6):
        y.append(H @ x + draw(R, 10 + time))
        x = M @ x + draw(Q, 20 + time)
    y = torch.stack(y)
    y[2] = y[4, 0] = NAN
    return y


def covariance(F):
    matrix = F.T @ F
    return (
        da.Diagonal(std=F.diagonal().abs())
        if F.shape == (3, 3) and F.equal(F.diagonal().diag())
        else da.Dense(matrix)
    )


@pytest.mark.wide
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.wide) for seed in range(1, 6))])
@pytest.mark.parametrize(
    ("dtype", "span", "tolerance"), [(torch.float64, 1e8, 1e-5), (torch.float32, 1e3, 1e-2)]
)
@pytest.mark.parametrize("name", SCALES + SINGULAR + EXACT)
def test_extreme_problems_match_precise_arithmetic(name, dtype, span, tolerance, seed):
    M, H, P, Q, R = parts = problem(name, span, 10 * seed)
    y, mean = observations(*parts, seed), torch.zeros(3, dtype=dtype)
    filtered, smoothed, likelihood = solve(*parts, mean, y)
    system, prior = da.System(M, H, covariance(R), covariance(Q)), da.Gaussian(mean, covariance(P))

    def check(kind, mean, std, expected):
        # In units of the true uncertainty, down to the resolution of the values.
        unit = expected[1] + (1 / span if name in SCALES else 0.1)
        errors = torch.stack([mean - expected[0], std - expected[1]]).abs()
        floor = 50 * torch.finfo(dtype).eps * (1 + expected[0].abs())
        assert ((errors - floor) / unit).max() < tolerance, kind.__name__

    for kind in FAMILY:
        result = kind(system)(prior, y.to(dtype))
        check(kind, result.analysis.mean, result.analysis.std, filtered)
        assert float(result.log_likelihood) == pytest.approx(likelihood, abs=tolerance), kind.__name__
        if kind in SMOOTHERS:
            check(kind, result.smoothed.mean, result.smoothed.std, smoothed)
    first = da.OptimalInterpolation(system, prior.covariance).analyse(mean, y[0].to(dtype))
    check(da.OptimalInterpolation, first.mean, first.std, [value[0] for value in filtered])


@pytest.mark.parametrize("checked", [False, True])
@pytest.mark.parametrize("kind", [*FAMILY, da.OptimalInterpolation])
def test_an_exact_observation(kind, checked):
    P, system = da.Dense([[1, 0.5], [0.5, 1]]), da.System(eye(2), eye(2)[:1], da.Diagonal(std=0.0))
    method = kind(system, P) if kind is da.OptimalInterpolation else kind(system)
    method = da.BackgroundCheck(method) if checked else method
    y = tensor([[2, NAN, 2], [NAN, 2, 2]]).unsqueeze(-1)
    result = method(da.Gaussian(tensor([0, 0]), P), y)
    close(result.analysis.mean[:, -1], [2, 1])
    close(result.analysis.std[:, -1], [0, 0.75**0.5])
    close(result.analysis.mean[1, 0], 0)
    if checked:
        assert not result.rejected.any()


@pytest.mark.parametrize("kind", FAMILY)
def test_exact_observations_that_contradict_are_named(kind):
    system, prior = (
        da.System(eye(2), eye(2)[:1], da.Diagonal(std=0.0)),
        da.Gaussian(tensor([0, 0]), da.Dense(spd(2))),
    )
    with pytest.raises(da.InputError, match="contradicts"):
        kind(system)(prior, tensor([[1], [1.1]]))
    assert da.BackgroundCheck(kind(system))(prior, tensor([[1], [1.1]])).rejected.tolist() == [
        [False],
        [True],
    ]


def score(result):
    found = [result.log_likelihood, result.analysis.mean, result.analysis.std.square()]
    found += [] if result.smoothed is None else [result.smoothed.mean, result.smoothed.std.square()]
    return sum((value * normal(1, *value.shape, seed=k)).sum() for k, value in enumerate(found))


QUICK = ["singular P and Q", "singular R"]


@pytest.mark.wide
@pytest.mark.parametrize("kind", FAMILY[1:])
@pytest.mark.parametrize(
    "name",
    [
        name if name in QUICK else pytest.param(name, marks=pytest.mark.wide)
        for name in [*SINGULAR, "precise", "precise twice", "exact", "one exact", "singular R"]
    ],
)
def test_gradients_at_singular_covariances(kind, name):
    parts = problem(name, 1e4, 0)
    y = observations(*parts, 0)

    def total(theta):
        M, H, P, Q, R = (
            part * (1 + theta[k] * normal(*part.shape, seed=k + 50)) for k, part in enumerate(parts)
        )
        system = da.System(M, H, da.Dense(R.T @ R), da.Dense(Q.T @ Q))
        method = kind(system, inflation=1.1 + theta[5])
        return score(method(da.Gaussian(theta[6] * normal(3), da.Dense(P.T @ P)), y))

    theta = torch.zeros(7, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(total, theta, eps=1e-6, atol=1e-4, rtol=1e-4)


@pytest.mark.wide
@pytest.mark.parametrize("kind", FAMILY[1:])
@pytest.mark.parametrize("exact", [False, True])
def test_gradients_where_a_variance_leaves_zero(kind, exact):
    M, H, P, Q, R = parts = problem("one exact" if exact else "singular P and Q", 1, 0)
    y = observations(*parts, 0)

    def total(theta):
        P0, Q0, R0 = (da.Dense(F.T @ F + theta[k] * eye(3)) for k, F in enumerate((P[:2], Q, R)))
        noise = Q0 + da.Diagonal(variance=theta[3]) + da.Scaled(da.Dense(spd(3)), theta[4])
        method = kind(da.System(M, H, R0, noise), inflation=1 + theta[5])
        return score(method(da.Gaussian(normal(3), P0), y))

    theta, step = torch.zeros(6, dtype=torch.float64, requires_grad=True), 1e-6
    differences = [(4 * total(h) - total(2 * h) - 3 * total(0 * h)) / (2 * step) for h in step * eye(6)]
    close(torch.autograd.grad(total(theta), theta)[0], torch.stack(differences), 1e-4)


@pytest.mark.parametrize("kind", SMOOTHERS)
def test_times_without_an_analysis_equal_gaps(kind):
    system, y = trend()
    method, belief = kind(system), da.Gaussian(tensor([0, 0]), da.Diagonal(variance=1e14))
    y = y[:6].index_fill(0, torch.tensor([1, 2]), NAN)
    whole = method(belief, y).smoothed
    for time, values in enumerate(y):
        belief = method.forecast(belief) if time else belief
        belief = belief if values.isnan().all() else method.analyse(belief, values)
    close(torch.stack([each.std for each in method.finish(belief).smoothed]), whole.std[[0, 3, 4, 5]])


def test_a_stored_belief_keeps_what_its_matrix_cannot(tmp_path):
    system, y = trend()
    method, prior = da.RTSSmoother(system), da.Gaussian(tensor([0, 0]), da.Diagonal(variance=1e16))
    save_belief(method.forecast(method.analyse(prior, y[0])), tmp_path / "belief.pt")
    resumed, whole = method(load_belief(tmp_path / "belief.pt"), y[1:]), method(prior, y)
    close(resumed.analysis.std, whole.analysis.std[1:], 0)
    close(resumed.revised.std, whole.smoothed.std[:1], 0)


@pytest.mark.parametrize("kind", FAMILY[1:])
def test_extreme_experiments_and_a_blow_up_leave_their_batch_alone(kind):
    names = ["precise", "singular R", "one exact", "singular P and Q"]
    problems = [problem(name, 1e6, 0) for name in names]
    M, H = problems[0][:2]
    P, Q, R = (torch.stack([parts[k].T @ parts[k] for parts in problems]) for k in (2, 3, 4))
    y = torch.stack([observations(*parts, 0).roll(k, 0) for k, parts in enumerate(problems)])
    means = tensor([[0, 0, 0], [NAN, 0, 0]]).unsqueeze(1)

    def run(mean, k):
        system = da.System(lambda x: x @ M.T + x.sin() * 0, H, da.Dense(R[k]), da.Dense(Q[k]))
        return kind(system, inflation=1.1)(da.Gaussian(mean, da.Dense(P[k])), y[k])

    for batch in ([0, 1, 2, 3], [0, 3]):
        with pytest.warns(da.DivergenceWarning, match=f"{len(batch)} of {2 * len(batch)}"):
            together = run(means, batch)
        for place, k in enumerate(batch):
            alone = run(means[0, 0], k)
            found, expected = (result.smoothed or result.analysis for result in (together, alone))
            close(found.mean[0, place], expected.mean, 1e-7)
            close(found.std[0, place], expected.std, 1e-7)
            close(together.log_likelihood[0, place], alone.log_likelihood, 1e-7)
