"""Derivatives through the kinds of network that emulators are made of."""

import pytest
import torch
from torch import nn

import torchda as da
from tests.support import assimilate, close, normal, seeded

pytestmark = pytest.mark.filterwarnings("error::torchda.ConvergenceWarning")
B = da.Diagonal(std=1.0)


class Attention(nn.Module):
    def __init__(self, fused):
        super().__init__()
        self.fused, self.gain = fused, nn.Parameter(torch.tensor(0.3, dtype=torch.float64))

    def forward(self, x):
        tokens = x.reshape(-1, 1, 3, 2)
        if self.fused:
            mixed = nn.functional.scaled_dot_product_attention(tokens, tokens, tokens)
        else:
            mixed = (tokens @ tokens.mT / 2**0.5).softmax(-1) @ tokens
        return 0.7 * x + self.gain * mixed.reshape(x.shape)


@pytest.mark.parametrize("part", ["dynamics", "observe"])
@pytest.mark.parametrize(
    "build",
    [
        lambda system: da.IncrementalVar4D(system, B, window=2),
        lambda system: da.IncrementalVar4D(system, B, window=2, checkpoint=True),
        lambda system: da.Var4D(system, B, window=2, samples=4),
        lambda system: da.OptimalInterpolation(system, B),
        lambda system: da.SEEK(system, rank=3),
        da.EKF,
        da.MLEF,
    ],
)
def test_fused_attention_equals_its_formula(build, part):
    def run(fused):
        network = Attention(fused)
        parts = {"dynamics": da.Identity(), "observe": da.Identity(), part: network}
        method = build(da.System(obs_noise=B, **parts))
        mean = assimilate(method, normal(8, 6), normal(2, 6, seed=1), generator=seeded()).final.mean
        return torch.cat([mean.detach(), torch.autograd.grad(mean.sum(), network.gain)[0][None]])

    close(run(True), run(False), 1e-6)
    assert torch.backends.cuda.flash_sdp_enabled()


class Physical(nn.Module):
    """A float32 network on pressures in Pa and humidities in kg/kg, which it normalises within."""

    def __init__(self, seed, cut=None):
        super().__init__()
        self.mean, self.std = torch.tensor([1e5] * 8 + [5e-3] * 8), torch.tensor([1e3] * 8 + [2e-3] * 8)
        self.weights, self.cut = normal(2, 16, 16, seed=seed).float() / 4, cut

    def forward(self, x):
        z = (x - self.mean) / self.std
        if self.cut == "input":
            z = torch.cat([z[..., :8], z[..., 8:].detach()], -1)
        z = z + (z @ self.weights[0]).tanh() @ self.weights[1]
        if self.cut == "output":
            z = torch.cat([z[..., :8], z[..., 8:].detach()], -1)
        return self.mean + self.std * z


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("cut", [None, "input", "output"])
def test_the_derivative_tests_do_not_depend_on_units(seed, cut):
    model = Physical(seed, cut)
    x = model.mean + model.std * normal(16, seed=seed + 10).float()
    assert bool(da.diagnostics.tangent_test(model, x)) == (cut is None)
    assert bool(da.diagnostics.adjoint_test(model, x)) == (cut is None)


class Convolution(nn.Module):
    """It rounds its input to TF32's 10 bits whenever cuDNN would."""

    def __init__(self, rounds):
        super().__init__()
        self.rounds = rounds

    def forward(self, x):
        if self.rounds and torch.backends.cudnn.allow_tf32:
            x = x + (x.half().float() - x).detach()
        return 0.6 * x + 0.3 * x.roll(1, -1).tanh()


@pytest.mark.parametrize("kind", [da.Var4D, da.IncrementalVar4D])
def test_4dvar_switches_tf32_off_and_on_again(kind):
    def run(rounds):
        method = kind(da.System(Convolution(rounds), da.Identity(), B), B, window=4)
        return method(normal(40).float(), normal(4, 40, seed=1).float())

    assert torch.backends.cudnn.allow_tf32
    found, wanted = run(True), run(False)
    assert found.diagnostics["iterations"][-1] == wanted.diagnostics["iterations"][-1]
    assert torch.equal(found.final.mean, wanted.final.mean) and torch.backends.cudnn.allow_tf32
