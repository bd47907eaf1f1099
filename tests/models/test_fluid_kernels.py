"""The kernels against the torch path, which the models' own tests compare with other codes."""

from functools import partial

import pytest
import torch

import torchda as da
from tests.support import normal
from torchda.runtime.kernel_loader import round_exactly

pytest.importorskip("numba")

# An odd or even finer grid, a basin with and without a middle point, and a plane that is not square.
MODELS = {
    "sqg6": partial(da.SQG, 6, dt=7200, steps=2),
    "sqg12": partial(da.SQG, 12, dt=7200, steps=2),
    "qg4": partial(da.QG, 4, steps=2, rossby=0.01, friction=1e-6),
    "qg9": partial(da.QG, 9, steps=2, rossby=0.001, friction=1e-6),
    "qg12": partial(da.QG, 12, steps=2, rossby=0.001, friction=1e-7),
    "water": partial(da.ShallowWater, (5, 8)),
}
every_model = pytest.mark.parametrize("name", MODELS)


def on(path, function, *arguments):
    with da.kernels(path):
        return function(*arguments)


def derivatives(model, x, v):
    """The result without and with a graph, the gradient, several at once, and a second derivative."""
    plain, x = model(x), x.clone().requires_grad_()
    y = model(x)
    gradient = partial(torch.autograd.grad, y, x, retain_graph=True)
    (several,) = gradient(torch.stack([v, v.square()]), is_grads_batched=True)
    (second,) = torch.autograd.grad(gradient(v, create_graph=True), x, v, retain_graph=True)
    return plain, y, *gradient(v), several, second


@every_model
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_values_and_derivatives_are_the_torch_path_s(name, dtype):
    model = MODELS[name]()
    x, v = normal(2, model.size, 3, 2).to(dtype).transpose(1, 3)
    plain, fused = (on(path, derivatives, model, x, v) for path in ("torch", "numba"))
    for ours, theirs in zip(fused, plain, strict=True):
        assert ours.dtype == dtype and (ours - theirs).norm() < 50 * torch.finfo(dtype).eps * theirs.norm()


@every_model
def test_a_state_that_blew_up_does_not_spoil_the_next(name):
    model = MODELS[name]()
    x = normal(2, model.size)
    x[0] = torch.nan
    torch.testing.assert_close(on("numba", model, x)[1], on("torch", model, x[1]))


@pytest.mark.parametrize("name", ["sqg12", "qg12", "water"])
def test_the_kernels_are_used_unless_the_rounding_matters(name):
    model = MODELS[name]()
    x = normal(model.size)
    plain = on("torch", model, x)
    assert not torch.equal(on("numba", model, x), plain)
    with round_exactly():
        assert torch.equal(on("numba", model, x), plain)


@pytest.mark.parametrize("name", ["sqg12", "qg12", "water"])
def test_a_changed_setting_reaches_the_kernels(name):
    model = MODELS[name]()
    x = normal(model.size)
    on("numba", model, x)
    for setting in model.buffers():
        setting.mul_(1.1)
    torch.testing.assert_close(on("numba", model, x), on("torch", model, x))
