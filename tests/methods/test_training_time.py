"""What training asks of every method: checkpoints, autocast, train mode, and gradients for all that has them."""

import pytest
import torch
from torch import nn

import torchda as da
from tests.methods.cases import CASES
from tests.support import NAN, close, eye, normal, seeded, spd, tensor


class Net(nn.Module):
    """A linear model that tells in which dtype it last multiplied."""

    def __init__(self, dtype=torch.float64):
        super().__init__()
        self.weight = nn.Parameter((0.05 * normal(6, 6)).to(dtype))

    def forward(self, x):
        change = x @ self.weight
        self.dtype = change.dtype
        return x + change


def problem(case, dynamics, dtype=torch.float64, offset=0.0):
    noise = da.Diagonal(std=0.1) if case.model_noise else None
    method = case.build(da.System(dynamics, eye(6), da.Diagonal(std=1.0), noise, da.Ring(6)), 1.05)
    members, y = (offset + normal(2, 8, 6)).to(dtype), (offset + normal(2, 5, 6, seed=1)).to(dtype)
    y[0, 1, :2] = NAN
    gaussian = method.belief_type is da.Gaussian
    return method, da.Gaussian(members.mean(-2), da.Dense(eye(6))) if gaussian else da.Ensemble(members), y


@pytest.mark.wide
@pytest.mark.parametrize("name", [name for name in CASES if name != "climatology"])
def test_checkpoints_leave_the_gradient_as_it_is(name):
    def gradient(checkpoint):
        net, generator = Net(), seeded()
        method, prior, y = problem(CASES[name], net)
        result = method(prior, y, generator=generator, checkpoint=checkpoint)
        loss = (result.smoothed or result.analysis).mean.sin().sum() + result.forecast.mean.cos().sum()
        loss = loss + (0 if result.log_likelihood is None else result.log_likelihood.sum())
        return torch.autograd.grad(loss, net.weight)[0], torch.rand(1, generator=generator)

    for ours, plain in zip(gradient(True), gradient(False), strict=True):
        close(ours, plain)


def test_checkpoints_keep_next_to_nothing_of_a_cycle():
    def saved(cycles, checkpoint):
        method, prior, _ = problem(CASES["letkf"], Net())
        count = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: count.append(t.numel()) or t, lambda t: t):
            method(prior, normal(cycles, 6), checkpoint=checkpoint)
        return sum(count)

    assert saved(32, True) < saved(2, False)


def test_checkpoints_replay_dropout():
    def gradient(checkpoint):
        torch.manual_seed(0)
        net = nn.Sequential(Net(), nn.Dropout(0.2))
        method, prior, y = problem(CASES["enkf"], net)
        return torch.autograd.grad(
            method(prior, y, checkpoint=checkpoint).analysis.mean.sum(), net[0].weight
        )[0]

    close(gradient(True), gradient(False))


@pytest.mark.filterwarnings("ignore::torchda.ConvergenceWarning")
@pytest.mark.parametrize("name", CASES)
@torch.no_grad()
def test_autocast_does_not_reach_an_analysis(name):
    method, prior, y = problem(CASES[name], eye(6), torch.float32, 290.0)
    plain = method(prior, y[:, :2], generator=seeded())
    with torch.autocast("cpu", torch.bfloat16):
        cast = method(prior, y[:, :2], generator=seeded())
    assert torch.equal(cast.analysis.mean, plain.analysis.mean)


def test_autocast_reaches_a_users_network():
    method, prior, y = problem(CASES["letkf"], net := Net(torch.float32), torch.float32)
    with torch.autocast("cpu", torch.bfloat16):
        assert method(prior, y).analysis.mean.dtype == torch.float32
    assert net.dtype == torch.bfloat16
    method(prior, y)
    assert net.dtype == torch.float32


@pytest.mark.parametrize("name", ["4dvar", "4dvar_incremental", "en4dvar"])
def test_a_cost_that_is_not_repeatable_is_reported(name):
    method, prior, y = problem(CASES[name], nn.Sequential(Net(), nn.Dropout(0.3)))
    with pytest.raises(da.InputError, match=r"eval\(\).*Stochastic"):
        method(prior, y[:, :3])
    method.eval().minimizer.iterations = 5
    method.system.observe.register_forward_hook(lambda module, x, values: nn.functional.dropout(values, 0.3))
    with torch.no_grad(), pytest.warns(da.ConvergenceWarning) as caught:
        result = method(prior, y[:, :3])
    assert any("eval()" in str(warning.message) for warning in caught)
    assert not result.diagnostics["converged"][..., result.analysed].any()


@pytest.mark.parametrize(
    "build",
    [
        da.ETKF,
        *(lambda system, kind=kind: kind(system, radius=1.5) for kind in (da.LETKF, da.DEnKF, da.EnSRF)),
    ],
)
@pytest.mark.parametrize("geometry", [da.Ring(6), da.Points(torch.arange(6.0))])
def test_the_places_of_observations_have_a_gradient(build, geometry):
    def analysis(where):
        system = da.System(
            da.Identity(), da.Interpolate(geometry, where), da.Diagonal(std=1.0), None, geometry
        )
        return build(system)(da.Ensemble(normal(5, 6)), normal(2, 2, seed=1)).analysis.mean

    where = nn.Parameter(tensor([0.3, 3.8]))
    assert torch.autograd.gradcheck(analysis, where)
    operator = da.Interpolate(geometry, where)
    where.data += 1
    assert list(operator.parameters()) == [where]
    close(operator(normal(6)), da.Interpolate(geometry, [1.3, 4.8])(normal(6)))


@pytest.mark.parametrize(
    "build",
    [
        lambda p: da.RK4(torch.sin, p),
        lambda p: da.Ring(4, spacing=p),
        lambda p: da.Points(p * tensor([1.0, 2.0])),
        da.FiniteSize,
    ],
)
def test_what_cannot_be_trained_says_so(build):
    with pytest.raises(da.InputError, match="cannot be trained"):
        build(nn.Parameter(tensor(0.5)))


@pytest.mark.parametrize(
    "B", [da.Dense(spd(6)), 2 * da.Spectral(da.Ring(6), std=1.0, length=1.0), da.Diagonal(std=[1.0] * 6)]
)
def test_a_covariance_answers_in_its_own_dtype(B):
    for dtype in (torch.float32, torch.float64):
        assert {B.to(dtype).sample().dtype, B.dense().dtype, B.diagonal().dtype} == {dtype}
