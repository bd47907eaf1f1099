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
