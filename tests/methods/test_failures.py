"""Members and particles that fail."""

import pytest
import torch

import torchda as da
from tests.methods.cases import CASES, SIZE
from tests.support import NAN, close, eye, kalman_update, lorenz96, normal, on_attractor, seeded, tensor

pytestmark = pytest.mark.filterwarnings("ignore::torchda.ConvergenceWarning")
M, MEMBERS, Y = normal(3, 3) / 2, normal(12, 3, seed=1), normal(3, 3, seed=2)


def system(dynamics=M, observe=None):
    return da.System(dynamics, observe or da.Identity(), da.Diagonal(std=1.0))


def fragile(x):
    """The identity, but for a first variable above 50. Its gradient is NaN there too."""
    return x + 0 * (50 - x[..., :1]).sqrt()


def with_outliers(*rows):
    return MEMBERS.index_fill(0, torch.tensor(rows), 99.0)


def without(*rows):
    return MEMBERS[[k for k in range(len(MEMBERS)) if k not in rows]]


@pytest.mark.parametrize("rows", [(0,), (11,), (1, 2, 7), (0, 2, 3, 5, 6, 8, 9)])
@pytest.mark.parametrize("where", ["prior", "model", "operator", "checked operator"])
def test_the_etkf_gives_the_survivors_kalman_analysis(where, rows):
    members, y = with_outliers(*rows), Y[:1]
    if where == "prior":
        members = members.where(members < 50, torch.inf)
    elif where == "model":
        y = torch.cat([y * NAN, y])
    method = da.ReplaceFailed(da.ETKF(system(fragile, fragile if "operator" in where else None)), 0.6)
    if where == "checked operator":
        method, y = da.BackgroundCheck(method), y + tensor([0, 0, 30])
    result = method(da.Ensemble(members), y)
    kept = without(*rows)
    mean, P, _ = kalman_update(kept.mean(0), kept.T.cov(), eye(3), eye(3), y[-1].where(y[-1] < 20, NAN))
    close(result.final.mean, mean)
    close(result.final.members.T.cov(), P)
    assert result.diagnostics["failed"].tolist() == [0] * (len(y) - 1) + [len(rows)]
    assert len(rows) > 4 or torch.pdist(result.final.members).min() > 1e-3


@pytest.mark.parametrize(
    "make",
    [
        lambda own: da.EnKS(own, lag=2),
        lambda own: da.LETKF4D(own, window=3),
        lambda own: da.IEnKS(own, lag=2),
    ],
)
def test_a_window_loses_the_member_at_all_its_times(make):
    own, y = system(lambda x: fragile(x) @ M), torch.cat([Y[:1] * NAN, Y[1:]])
    result, wanted = (
        da.ReplaceFailed(make(own))(da.Ensemble(with_outliers(4)), y),
        make(own)(da.Ensemble(without(4)), y),
    )
    close(result.smoothed.mean, wanted.smoothed.mean)
    close(result.smoothed.std, wanted.smoothed.std)


def test_each_experiment_has_its_own_count_and_limit():
    members = torch.stack([MEMBERS, with_outliers(1), with_outliers(1, 2)])
    plain, y = da.ETKF(system(fragile)), torch.cat([Y[:1] * NAN, Y])
    with pytest.warns(da.DivergenceWarning, match="1 of 3"):
        result = da.ReplaceFailed(plain, 1 / 12)(da.Ensemble(members), y)
    assert result.diverged.tolist() == [False, False, True]
    assert result.diagnostics["failed"].sum(-1).tolist() == [0, 1, 2]
    close(result.analysis.mean[0], plain(da.Ensemble(MEMBERS), y).analysis.mean, 1e-14)


@pytest.mark.parametrize("name", CASES)
def test_every_ensemble_method_outlives_a_model_that_drops_a_member(name):
    own = lorenz96(SIZE, observe=da.Subsample([0, 1, 3, 4]), model_noise=da.Diagonal(std=0.01))
    truth, y = own.simulate(on_attractor(SIZE), 4, generator=seeded())
    method = CASES[name].build(own, 1.05)
    if not issubclass(method.belief_type, da.Ensemble):
        with pytest.raises(da.InputError, match="needs members"):
            da.ReplaceFailed(method)
        return
    members = truth[0] + 0.5 * normal(10, SIZE)
    members[2] = NAN
    method = da.ReplaceFailed(method)
    belief = method.analyse(da.Ensemble(members, generator=seeded()), y[0])
    assert belief.diagnostics["failed"] == 1
    hook = own.dynamics.tendency.register_forward_hook(
        lambda _, x, rate: rate.index_fill(0, torch.tensor([5]), NAN) if rate.shape == members.shape else rate
    )
    belief = method.forecast(belief)
    hook.remove()
    result = method(belief, y[1:])
    assert not result.diverged and result.diagnostics["failed"].tolist() == [1, 0, 0]


@pytest.mark.parametrize("make", [da.ETKF, da.ParticleFilter, lambda own: da.IncrementalUpdate(da.ETKF(own))])
@pytest.mark.parametrize("where", ["model", "operator"])
def test_the_gradient_is_that_of_the_survivors(make, where):
    def gradients(wrap, members):
        members, gain = members.clone().requires_grad_(), tensor(0.9).requires_grad_()
        own = system(
            da.Repeat(lambda x: fragile(gain * x), 2),
            (lambda x: fragile(gain * x)) if where == "operator" else None,
        )
        method = make(own, threshold=0.0) if make is da.ParticleFilter else make(own)
        result = wrap(method)(
            da.Ensemble(members), torch.cat([Y[:1] * NAN, Y]) if where == "model" else Y[:1]
        )
        return torch.autograd.grad(result.final.mean.square().sum(), (members, gain))

    found, wanted = (
        gradients(da.ReplaceFailed, with_outliers(11)),
        gradients(lambda method: method, without(11)),
    )
    close(found[0], torch.cat([wanted[0], torch.zeros(1, 3)]))
    close(found[1], wanted[1])


@pytest.mark.parametrize("where", ["prior", "model", "operator"])
def test_a_particle_that_fails_gets_weight_zero(where):
    members = with_outliers(0, 11) if where != "prior" else fragile(with_outliers(0, 11))
    own, y = system(fragile, fragile if where == "operator" else None), Y[:1]
    y = torch.cat([y * NAN, y]) if where == "model" else y
    method = da.ParticleFilter(own, threshold=0.0)
    result, kept = method(da.Ensemble(members), y), without(0, 11)
    weights = (-(kept - y[-1]).square().sum(-1) / 2).softmax(0)
    close(result.final.log_weights.exp(), torch.nn.functional.pad(weights, (1, 1)))
    close(result.analysis.mean[-1], weights @ kept)
    close(result.analysis.std[-1].square(), weights @ (kept - weights @ kept).square())
    assert result.diagnostics["failed"].sum() == 2
    jittered = da.ParticleFilter(own, threshold=1.0, bandwidth=1.0).resample(
        result.final.replace(generator=seeded())
    )
    assert jittered.members.abs().max() < 10
    with pytest.warns(da.DivergenceWarning):
        da.ReplaceFailed(method, 0.1)(da.Ensemble(members), y)


def test_a_member_beyond_the_limit_has_failed():
    method = da.ReplaceFailed(da.FreeRun(system(eye(3))), limit=50)
    close(method.forecast(da.Ensemble(with_outliers(3))).mean, without(3).mean(0))


def test_angles_are_replaced_on_the_circle():
    own = da.System(lambda x: x % 360, da.Identity(), da.Diagonal(std=1.0), bounds=da.Bounds(period=360.0))
    members = tensor([[359.0], [3.0], [358.0], [4.0], [NAN]])
    result = da.ReplaceFailed(da.FreeRun(own), 0.2)(da.Ensemble(members), tensor([[NAN]]))
    close(result.analysis.mean, 1.0)
