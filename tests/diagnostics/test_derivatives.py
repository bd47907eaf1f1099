import math

import pytest
import torch

import torchda as da
from tests.support import close, normal, on_attractor, tensor
from torchda.diagnostics import adjoint_test, tangent_test


def sine(backward, forward=None):
    """A sine whose derivatives are off by these factors, with no forward mode unless one is given."""

    class Sine(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.slope = x.detach().cos()
            return x.sin()

        @staticmethod
        def backward(ctx, w):
            return backward * ctx.slope * w

    if forward is not None:
        Sine.jvp = staticmethod(lambda ctx, v: forward * ctx.slope * v)
    return Sine.apply


RIGHT = [torch.sin, torch.sum, torch.relu_, torch.ones_like, sine(1), sine(1, 1), lambda x: 3 * x + 1]
WRONG = [
    sine(1.05),
    sine(1.05, 1.05),
    sine(math.nan),
    torch.Tensor.detach,
    lambda x: x * x.detach(),
    lambda x: torch.from_numpy(x.detach().numpy() ** 2),
]


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("model", RIGHT + WRONG)
def test_right_derivatives_pass_and_wrong_ones_fail(model, dtype):
    for seed in range(5):
        x = normal(2, 6, seed=seed + 1).to(dtype)
        assert tangent_test(model, x).passed == adjoint_test(model, x).passed == (model in RIGHT)


def test_the_errors_are_the_taylor_remainders():
    result = tangent_test(torch.square, tensor([1.0]), direction=tensor([2.0]))
    close(result.errors, 4 * result.steps**2, 1e-14)
    assert result.order == pytest.approx(2)
    assert tangent_test(sine(1.001), normal(6)).order == pytest.approx(1, abs=0.05)


def test_each_test_blames_its_own_mode():
    x = normal(6)
    assert tangent_test(sine(1.000001, 1), x).passed and not adjoint_test(sine(1.000001, 1), x).passed
    assert not tangent_test(sine(1, 1.001), x).passed and adjoint_test(sine(1, 1.001), x).passed


@pytest.mark.parametrize("unit", [1e-12, 1e12])
@pytest.mark.parametrize("factor", [1, 1.001])
def test_units_do_not_matter(unit, factor):
    for test in (tangent_test, adjoint_test):
        assert test(lambda x: unit * sine(factor)(x / unit), unit * normal(6)).passed == (factor == 1)


def test_a_long_chaotic_run_passes():
    dynamics, x = da.RK4(da.Lorenz96(), 0.05, 60), on_attractor(40)
    with torch.no_grad():
        assert tangent_test(dynamics, x).passed and adjoint_test(dynamics, x).passed


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (lambda x: x / 0, {}, "not finite"),
        (lambda x: (x, x), {}, "floating-point tensor"),
        (torch.rand_like, {}, "two outputs"),
        (torch.sin, {"direction": normal(3)}, "direction"),
    ],
)
def test_bad_input_is_named(model, options, message):
    with pytest.raises(da.InputError, match=message):
        tangent_test(model, normal(6), **options)


def difference(x):
    return x.roll(-1, -1) - x.roll(1, -1)


def wave(cut):
    """A sine, whose ends are zero and what rounding leaves of zero."""

    def model(x):
        x = torch.cat([cut(x[:1]), x[1:-1], cut(x[-1:])])
        return x + 0.1 * x * difference(x) + 0.1 * difference(difference(x))

    return model, torch.linspace(0, 2 * math.pi, 17, dtype=torch.float64).sin()


def tracer(cut):
    """A wind that carries a tracer, of which there is next to none, and that feels it."""

    def model(x):
        wind, q = x.chunk(2)
        return torch.cat([wind + 0.05 * wind * difference(wind) + cut(q), q + 0.01 * wind * difference(q)])

    return model, torch.cat([8 + 3 * normal(8), tensor([0, 0, 1e-20, 0, 0, 0, 0, 0])])


def spectral(cut):
    """A bump on many points, whose tails the transforms fill with their rounding errors."""

    def model(x):
        x = torch.cat([cut(x[:1000]), x[1000:]])
        return torch.fft.irfft(0.9 * torch.fft.rfft(x + x * x))

    return model, (-torch.linspace(-10, 10, 8192, dtype=torch.float64).square()).exp()


def layer(cut):
    def model(x):
        return (torch.cat([cut(x[:1]), x[1:]]) @ normal(8, 8, seed=1).to(x)).tanh()

    return model, torch.cat([tensor([1e-17]), normal(7)])


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("cut", [torch.clone, torch.detach])
@pytest.mark.parametrize("build", [wave, tracer, spectral, layer])
def test_a_value_near_zero_hides_no_wrong_derivative(build, cut, dtype):
    model, x = build(cut)
    for test in (tangent_test, adjoint_test):
        assert test(model, x.to(dtype)).passed == (cut is torch.clone)


@pytest.mark.parametrize("seed", range(4))
def test_a_model_may_refuse_inputs_beyond_their_range(seed):
    def model(x):
        if x[1] < -0.01:
            raise ValueError("negative humidity")
        return x * x.flip(0)

    x = torch.tensor([300, 1e-3], dtype=torch.float64)
    assert tangent_test(model, x, generator=torch.Generator().manual_seed(seed)).passed
