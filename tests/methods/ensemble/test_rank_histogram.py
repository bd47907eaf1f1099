import math

import numpy as np
import pytest
import torch
from scipy import optimize, stats

import torchda as da
from tests.support import NAN, close, normal, tensor
from torchda.app.config.experiment import Experiment
from torchda.app.config.loading import load_config
from torchda.numerics.ensemble.rank_histogram import RankHistogram

INF = math.inf


def cdf(members, x, lower=-INF, upper=INF):
    """The distribution by its definition, one value at a time."""
    members, size = np.sort(members), len(members)
    if ties := (members == x).sum():
        if x in (lower, upper):
            return ties / (2 * size + 2) if x == lower else 1 - ties / (2 * size + 2)
        return ((members < x).sum() + (ties + 1) / 2) / (size + 1)
    if x > members[-1]:
        return 1 - cdf(-members, -x, -upper, -lower)
    if x > members[0]:
        k = (members < x).sum()
        return (k + (x - members[k - 1]) / (members[k] - members[k - 1])) / (size + 1)
    std = members.std(ddof=1)
    tail = stats.norm(members[0] - std * stats.norm.ppf(1 / (size + 1)), std).cdf
    kept = 1 / (size + 1) - tail(lower)
    share = (tail(x) - tail(lower)) / kept if kept > 0.01 / (size + 1) else (x - lower) / (members[0] - lower)
    return share / (size + 1)


def awkward(dtype=torch.float64):
    """Open, on a bound, tied, nearly on a bound, in a cut tail, beyond both bounds, and twice without spread."""
    x = normal(9, 8)
    x[:, 1], x[:, 2], x[:, 6], x[:, 7] = x[:, 1].clamp(min=0), x[:, 2].round(), 0, 3
    x[:, 3:5] += tensor([1e-4, 0.3]) - x[:, 3:5].amin(0)
    lower, upper = tensor([-INF, 0, -INF, 0, 0, -0.5, 0, 0]), tensor([INF, INF, 4, INF, INF, 0.5, 1, INF])
    return x.to(dtype), lower.to(dtype), upper.to(dtype)


def test_the_distribution_against_its_definition():
    x, lower, upper = awkward()
    ranks, z = RankHistogram(x, lower, upper), torch.linspace(-3, 3, 14).double()
    values = ranks.values(z[:, None].expand(-1, 8))
    for i in range(8):
        own, ends = x[:, i].clamp(lower[i], upper[i]).numpy(), (float(lower[i]), float(upper[i]))
        close(ranks.scores[:, i], tensor([stats.norm.ppf(cdf(own, v, *ends)) for v in own]))
        for score, value in zip(z.tolist(), values[:, i].tolist(), strict=True):
            assert value in own or stats.norm.ppf(cdf(own, value, *ends)) == pytest.approx(score, abs=1e-8)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_members_come_back_and_gradients_are_finite(dtype):
    x, lower, upper = awkward(dtype)
    ranks = RankHistogram(x.requires_grad_(), lower, upper)
    close(ranks.values(ranks.scores), x.clamp(lower, upper), 100 * torch.finfo(dtype).eps)
    z = torch.linspace(-40, 40, 801, dtype=dtype)[:, None].repeat(1, 8).requires_grad_()
    values = ranks.values(z)
    assert (values.diff(dim=0) >= 0).all() and (values >= lower).all() and (values <= upper).all()
    assert all(grad.isfinite().all() for grad in torch.autograd.grad(values.sum(), (x, z)))


def system_of(observe=None, size=8, **parts):
    return da.System(
        lambda x: x, observe or da.Identity(), da.Diagonal(std=0.7), geometry=da.Ring(size), **parts
    )


@pytest.mark.parametrize(
    ("likelihood", "density"),
    [
        (None, lambda y, x: stats.norm.pdf(y, x, 0.7)),
        (da.TruncatedNormal(0.0), lambda y, x: stats.truncnorm.pdf(y, -x / 0.7, INF, x, 0.7)),
        (da.StudentT(3.0), lambda y, x: stats.t.pdf(y, 3, x, 0.7)),
    ],
)
@pytest.mark.parametrize("y", [0.1, 2.5])
def test_an_observed_variable_keeps_its_quantiles(likelihood, density, y):
    x = np.sort((normal(12, seed=3) + 0.5).clamp(min=0).numpy())
    assert (x == 0).sum() > 1
    L = density(y, x)
    total = np.cumsum([0, L[0], *(L[1:] + L[:-1]) / 2, L[-1]])

    def moved(member):
        wanted = np.interp(cdf(x, member, 0), total / total[-1], np.linspace(0, 1, 14))
        if wanted <= (x == 0).sum() / 13:
            return 0.0
        return optimize.brentq(lambda v: cdf(x, v, 0) - wanted, 1e-300, 20, xtol=1e-13)

    system = system_of(da.Subsample([0]), bounds=da.Bounds(0.0), likelihood=likelihood)
    found = da.BNRHF(system).analyse(da.Ensemble(tensor(x)[:, None].repeat(1, 8)), tensor([y]))
    expected = tensor([moved(member) for member in x])
    # The other variables have the same ranks, so the regression moves them alike.
    close(found.members, expected[:, None].expand(-1, 8))
    assert found.diagnostics["projected"] == 0


@pytest.mark.parametrize("options", [{}, {"radius": 1.5, "inflation": 1.1}])
def test_with_normal_distributions_it_is_the_eakf(options):
    system, y = system_of(da.Pointwise(torch.sinh)), normal(2, 3, 8, seed=1)
    y[0, 1, 2], prior = NAN, da.Ensemble(normal(2, 10, 8))
    ours, eakf = da.BNRHF(system, distribution="normal", **options), da.EAKF(system, **options)
    close(*(method(prior, y, keep_members=True).analysis.members for method in (ours, eakf)), 1e-12)


def test_a_skewed_posterior_beats_the_eakf():
    """A log-normal pair, of which one is observed. Importance sampling gives their posterior mean."""
    sample = (normal(200_000, 2) @ tensor([[1.0, 0.8], [0.0, 0.6]])).exp()
    exact = (-(((sample[:, 0] - 0.3) / 0.7) ** 2) / 2).softmax(0) @ sample
    system = system_of(da.Subsample([0]), 2, bounds=da.Bounds(0.0))
    prior = da.Ensemble(sample[:4000])
    ours, eakf = (
        (kind(system).analyse(prior, tensor([0.3])).mean - exact).abs() for kind in (da.BNRHF, da.EAKF)
    )
    assert (ours < 0.04).all() and ours.norm() < eakf.norm()


def test_observed_bounds_come_from_the_state_or_the_argument():
    prior, y, bounds = da.Ensemble(normal(12, 8).clamp(min=0)), normal(8, seed=1), da.Bounds(0.0)
    picked = da.BNRHF(system_of(bounds=bounds)).analyse(prior, y).members
    opaque = system_of(lambda x: x, bounds=bounds)
    close(da.BNRHF(opaque, obs_bounds=bounds).analyse(prior, y).members, picked)
    assert not torch.allclose(da.BNRHF(opaque).analyse(prior, y).members, picked)


@pytest.mark.parametrize("radius", [None, 1.5])
def test_the_kernel_agrees_with_torch_and_gradients_are_finite(radius):
    pytest.importorskip("numba")
    x, lower, upper = awkward()
    system = system_of(bounds=da.Bounds(lower, upper), likelihood=da.TruncatedNormal(lower, upper))
    method, y = da.BNRHF(system, radius=radius, inflation=1.1), normal(3, 8, seed=1).clamp(lower, upper)
    y[1, 2] = NAN
    with da.kernels("numba"):
        fused = method.analyse(da.Ensemble(x), y).members
    members = method.analyse(da.Ensemble(x.requires_grad_()), y).members
    close(fused, members)
    assert torch.autograd.grad(members.sum(), x)[0].isfinite().all()


def test_refusals():
    system = system_of()
    with pytest.raises(da.InputError, match="BNRHF does not work in EnKS"):
        da.EnKS(system, lag=1, filter=da.BNRHF)
    with pytest.raises(da.InputError, match="BNRHF does not work in HybridGain"):
        da.HybridGain(system, da.Diagonal(std=1.0), filter=da.BNRHF(system))
    with pytest.raises(da.InputError, match="Additive is in the state's units"):
        da.BNRHF(system, inflation=da.Additive(da.Diagonal(std=0.1)))
    with pytest.raises(da.InputError, match="obs_bounds"):
        da.BNRHF(system, obs_bounds=(0, 1))


def tracer_run(*settings):
    experiment = Experiment(load_config(["experiment=tracer_bnrhf", *settings]))
    truth, y = experiment.source.take(experiment.config.cycles)
    result = experiment.method(experiment.prior(), y, keep_members=True)
    assert y.shape[-1] == 80 and not result.diagnostics["projected"].any()
    assert result.analysis.members[..., 40:].min() == 0
    return (result.analysis.mean - truth).unflatten(-1, (3, 40)).square().mean(-1).sqrt()


def test_the_tracer_experiment_runs_within_its_bounds():
    assert tracer_run("cycles=3", "burn_in=0", "repeats=1", "initial.spin_up=20").max() < 0.1


@pytest.mark.slow
def test_the_tracer_experiment_is_as_good_as_darts():
    wind, tracer, _ = tracer_run()[:, 100:].mean((0, 1))
    assert wind <= 1.85 and tracer <= 0.20
