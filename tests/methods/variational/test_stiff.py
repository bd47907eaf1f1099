"""Precisions that differ by orders of magnitude, against dense solutions in 60 digits."""

import warnings

import mpmath
import numpy as np
import pytest
import torch

import torchda as da
from tests.support import lorenz96, seeded, twin

pytestmark = pytest.mark.filterwarnings("error::torchda.ConvergenceWarning")

F32, F64 = torch.float32, torch.float64
MINIMIZERS = {
    "lbfgs": da.LBFGS(),
    "gauss_newton": da.GaussNewton(),
    "psas": da.GaussNewton(observation_space=True),
}
each_minimizer = pytest.mark.parametrize("minimizer", MINIMIZERS.values(), ids=MINIMIZERS)
each_precision = pytest.mark.parametrize(
    ("dtype", "least"), [(F32, 1e-3), pytest.param(F32, 1e-4, marks=pytest.mark.wide), (F64, 1e-8)]
)


def near(actual, expected, dtype, scale=1.0):
    tolerance = 10 * torch.finfo(dtype).eps ** 0.5 * scale
    np.testing.assert_allclose(actual.detach().double(), expected, rtol=0, atol=tolerance)


class Problem:
    """A rotation for a model, with dense H and B. The first time has precise observations, later ones do not."""

    def __init__(self, dtype, least, *, times=1, n=12, p=8, offset=0.0, spread=1.0, seed=0):
        rng, self.times = np.random.default_rng(seed), times
        root = rng.normal(size=(n, 2 * n)) / (2 * n) ** 0.5
        M, H = np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(p, n)) / n**0.5
        std, x0 = rng.permutation(np.geomspace(least, 1, p)), offset + rng.normal(size=n)
        truth = x0 + root @ rng.normal(size=2 * n)
        y = np.stack(
            [H @ np.linalg.matrix_power(M, t) @ truth + std * rng.normal(size=p) for t in range(times)]
        )
        y[1:, std < 0.01] = np.nan
        self.M, self.H, self.B, self.std, self.x0, self.y = (
            torch.tensor(part, dtype=dtype) for part in (M, H, spread**2 * root @ root.T, std, x0, y)
        )

    def method(self, **options):
        system = da.System(self.M, self.H, da.Diagonal(std=self.std))
        return da.Var4D(system, da.Dense(self.B), window=self.times, **options)

    def start(self, **options):
        result = self.method(**options)(self.x0, self.y, generator=seeded())
        return result.analysis if self.times == 1 else result.smoothed

    def exact(self):
        """The mean and std at the first time, the gain, and the innovations over their covariance."""
        with mpmath.workdps(60):
            M, H, B, x0 = (mpmath.matrix(part.tolist()) for part in (self.M, self.H, self.B, self.x0))
            seen = self.y.isfinite().nonzero().tolist()
            operators = [(H * M**t).tolist() for t in range(self.times)]
            G = mpmath.matrix([operators[t][i] for t, i in seen])
            inverse = (
                G * B * G.T + mpmath.diag([mpmath.mpf(self.std[i].item()) ** 2 for _, i in seen])
            ) ** -1
            gain, d = B * G.T * inverse, mpmath.matrix([self.y[t, i].item() for t, i in seen]) - G * x0
            parts = x0 + gain * d, B - gain * G * B, gain, inverse * d
            mean, P, gain, weights = (np.array(part.tolist(), dtype=float) for part in parts)
        return mean[:, 0], np.diag(P) ** 0.5, gain, weights[:, 0]


def pair(dtype, least, **options):
    return da.System(
        lambda x: x, da.Identity(), da.Diagonal(std=torch.tensor([least, 1], dtype=dtype)), **options
    )


@each_precision
@each_minimizer
@pytest.mark.parametrize(
    "kind", [da.Var3D, da.Var4D, da.WeakVar4D, da.HybridVar3D, da.HybridVar4D, da.EnVar4D, da.EDA]
)
def test_a_precise_observation_does_not_hide_the_other(kind, minimizer, dtype, least):
    system = pair(dtype, least, model_noise=da.Diagonal(std=1.0) if kind is da.WeakVar4D else None)
    prior = torch.zeros(2, dtype=dtype)
    if kind not in (da.Var3D, da.Var4D, da.WeakVar4D):
        prior = da.Ensemble(1.5**0.5 * torch.tensor([[1, 0], [-1, 0], [0, 1], [0, -1]], dtype=dtype))
    method = kind(system, da.Diagonal(std=1.0), minimizer=minimizer)
    result = method(prior, torch.full((1, 2), 2, dtype=dtype), generator=seeded())
    near(result.analysis.mean[0], [2, 1], dtype)


@pytest.mark.wide
@each_precision
@each_minimizer
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"times": 3},
        {"offset": 290.0},
        {"spread": 100.0, "p": 16},
        pytest.param({"n": 60, "p": 40}, marks=pytest.mark.wide),
    ],
    ids=str,
)
def test_stiff_directions_off_the_axes(options, minimizer, dtype, least):
    problem = Problem(dtype, least, **options)
    near(problem.start(minimizer=minimizer).mean[0], problem.exact()[0], dtype)


@each_precision
@each_minimizer
def test_easy_stiff_and_broken_experiments_share_a_batch(minimizer, dtype, least):
    problems = [Problem(dtype, smallest) for smallest in (1, least**0.5, least, least)]
    std, x0, y = (torch.stack([getattr(each, name) for each in problems]) for name in ("std", "x0", "y"))
    x0[3] = torch.finfo(dtype).max
    system = da.System(problems[0].M, problems[0].H, da.Diagonal(std=std))
    with pytest.warns(da.DivergenceWarning):
        result = da.Var3D(system, da.Dense(problems[0].B), minimizer=minimizer)(x0, y)
    near(result.analysis.mean[:3, 0], np.stack([each.exact()[0] for each in problems[:3]]), dtype)


@each_precision
@pytest.mark.parametrize(
    "options",
    [
        {"minimizer": da.TorchOptimizer(torch.optim.LBFGS, iterations=10)},
        {"minimizer": da.TorchOptimizer(torch.optim.Adam, iterations=20)},
        {"minimizer": da.LBFGS(iterations=5)},
        {"minimizer": da.GaussNewton(iterations=3, inner_iterations=2)},
        {"terms": [lambda path: 0 * path.states.sum((-2, -1))]},
    ],
)
def test_what_has_not_arrived_says_so(options, dtype, least):
    problem = Problem(dtype, least, p=3)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = problem.method(**options)(problem.x0, problem.y)
    if result.diagnostics["converged"].all():
        near(result.analysis.mean[0], problem.exact()[0], dtype)
    else:
        assert [warning.category for warning in caught] == [da.ConvergenceWarning]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"minimizer": da.GaussNewton()},
        {"minimizer": torch.optim.LBFGS},
        {"terms": [lambda path: 0 * path.states.sum((-2, -1))]},
    ],
)
def test_ordinary_float32_converges(options):
    system = lorenz96()
    _, y, members = twin(system, 8, 2, spread=0.3)
    single, double = (
        da.Var4D(system, da.Diagonal(std=0.5), window=4, **options)(members[0].to(dtype), y.to(dtype))
        for dtype in (F32, F64)
    )
    near(single.smoothed.mean, double.smoothed.mean, F32)


@each_precision
@pytest.mark.parametrize("options", [{}, {"times": 3}, {"offset": 290.0}], ids=str)
def test_gradients(options, dtype, least):
    problem = Problem(dtype, least, **options)
    _, _, gain, weights = problem.exact()
    inputs = [part.requires_grad_() for part in (problem.y, problem.std, problem.B)]
    by_y, by_std, by_B = torch.autograd.grad(problem.start().mean[0, 0], inputs)
    near(by_y[problem.y.isfinite()], gain[0], dtype)
    if problem.times == 1:
        H, std = problem.H.double().numpy(), problem.std.detach().double().numpy()
        near(by_std, -2 * std * gain[0] * weights, dtype, 10)
        outer = np.outer(np.eye(len(gain))[0] - gain[0] @ H, H.T @ weights)
        near(by_B + by_B.T, outer + outer.T, dtype, 10)


@each_minimizer
def test_a_precise_nonlinear_observation_and_its_gradient(minimizer):
    """The analysis is the point of the circle of radius² y that is nearest to the background."""
    system = da.System(lambda x: x, lambda x: x.square().sum(-1, keepdim=True), da.Diagonal(std=1e-8))
    x0, y = (torch.tensor(part, dtype=F64, requires_grad=True) for part in ([1.0, 2.0, 0.5], [4.0]))
    method = da.Var3D(system, da.Diagonal(std=1.0), minimizer=minimizer)
    found, exact = method.analyse(x0, y).mean, x0 / x0.norm() * y.sqrt()
    near(found, exact.detach(), F64)
    for actual, expected in zip(*(torch.autograd.grad(x[0], [x0, y]) for x in (found, exact)), strict=True):
        near(actual, expected, F64)


@each_precision
@each_minimizer
def test_a_precise_observation_under_the_huber_norm(minimizer, dtype, least):
    method = da.Var3D(
        pair(dtype, least), da.Diagonal(std=1.0), observation_term=da.HuberTerm(), minimizer=minimizer
    )
    near(
        method(torch.zeros(2, dtype=dtype), torch.full((1, 2), 2, dtype=dtype)).analysis.mean, [[2, 1]], dtype
    )


def test_a_gradient_that_cannot_be_had_is_reported():
    problem = Problem(F64, 1e-8)
    problem.y.requires_grad_()
    with pytest.warns(da.ConvergenceWarning, match="stopped short"):
        mean = problem.start(terms=[lambda path: 0 * path.states.sum((-2, -1))]).mean
    with pytest.warns(da.ConvergenceWarning, match="gradients"):
        mean.sum().backward()


@each_precision
def test_the_posterior_std(dtype, least):
    problem = Problem(dtype, least)
    problem.H[problem.std.argmin()] = torch.eye(12)[5]
    exact = problem.exact()[1]
    near(problem.start(samples=12).std[0] / torch.tensor(exact), 1, dtype)
    problem.x0 = problem.x0.expand(300, -1)
    sampled = problem.start(samples=4).std[:, 0].square().mean(0).sqrt()
    np.testing.assert_allclose(sampled, exact, rtol=4 / 2400**0.5)
