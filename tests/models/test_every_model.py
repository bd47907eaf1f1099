from functools import partial

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchda as da
from tests.support import close, normal, seeded, tensor
from torchda.diagnostics import adjoint_test, tangent_test
from torchda.models.burgers import Burgers
from torchda.models.kuramoto_sivashinsky import KuramotoSivashinsky
from torchda.models.shallow_water import ShallowWater
from torchda.models.two_scale import TwoScaleLorenz96
from torchda.settings import copy_with

# How to build each model, and its time step; None for a map.
MODELS = {
    "lorenz63": (da.Lorenz63, 0.01),
    "lorenz96": (da.Lorenz96, 0.05),
    "burgers": (Burgers, 0.002),
    "periodic_burgers": (partial(Burgers, periodic=True), 0.002),
    "kuramoto_sivashinsky": (KuramotoSivashinsky, None),
    "two_scale": (partial(TwoScaleLorenz96, 6, 4), 0.005),
    "tracer": (partial(da.TracerLorenz96, 8), None),
    "shallow_water": (partial(ShallowWater, (6, 8)), 0.04),
    "sqg": (partial(da.SQG, 8, dt=7200, steps=2), None),
    "qg": (partial(da.QG, 9, steps=2, rossby=0.01, friction=1e-6), None),
}
# Their settings are far from 1, so a change must be in proportion.
DIMENSIONAL = ("sqg", "qg")
every_model = pytest.mark.parametrize("name", MODELS)


def started(name, dtype=torch.float64):
    model = MODELS[name][0]()
    return model, model.initial_state((3,), generator=seeded(), dtype=dtype)


@every_model
def test_tangent_and_adjoint(name):
    (model, x), dt = started(name), MODELS[name][1]
    dynamics = da.Repeat(model, 2) if dt is None else da.RK4(model, dt, 2)
    assert tangent_test(dynamics, x).order == pytest.approx(2, abs=0.1)
    adjoint = adjoint_test(dynamics, x)
    assert adjoint.tangent == "forward" and adjoint.error < 1e-12


def test_tangent_and_adjoint_of_a_linear_map():
    model = da.Linear(normal(3, 5), control=normal(3))
    assert tangent_test(model, normal(5)).passed and adjoint_test(model, normal(5)).passed


@every_model
def test_each_setting_broadcasts_and_can_be_trained(name):
    model, x = started(name)
    x = x + normal(*x.shape) / 10
    for key, value in model.named_buffers():

        def run(setting, key=key):
            return copy_with(model, {key: setting})(x)

        values = value + tensor([[0.1], [0.2]]) * (value if name in DIMENSIONAL else 1)
        close(run(values), torch.stack([run(one[0]) for one in values]))
        assert adjoint_test(run, values).passed, key
        trained = MODELS[name][0](**{key: torch.nn.Parameter(value.clone())})
        for _ in range(2):
            trained(x).square().sum().backward()
        assert getattr(trained, key).grad != 0


@every_model
def test_dtype_and_device_follow_the_input(name):
    model, x = started(name, torch.float32)
    with torch.device("meta"):
        result = model(x)
        assert model.initial_state(generator=seeded()).device.type == "cpu"
    assert result.dtype == torch.float32
    expected = model(x.double())
    assert (result - expected).norm() < 1e-4 * expected.norm()
    with pytest.raises(da.InputError, match="make them agree"):
        model(x[..., 1:])


class HostTraffic(TorchDispatchMode):
    """Fails on an operation that mixes the host's tensors with the device's. Reading a meta tensor fails anyway."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        tensors = [part for part in tree_leaves((args, kwargs, result)) if isinstance(part, torch.Tensor)]
        assert len({part.device for part in tensors}) <= 1, function
        return result


@every_model
@pytest.mark.parametrize("trained", [False, True])
def test_a_step_on_a_device_neither_waits_for_it_nor_copies_from_the_host(name, trained):
    model, x = started(name, torch.float32)
    model, x = model.to("meta"), x.to("meta")
    for setting in model.buffers():
        setting.requires_grad_(trained)
    model(x)
    with HostTraffic():
        assert model(x).is_meta
