"""The experiments that a user's own module holds."""

import pytest
import torch
from torch import nn

import torchda as da
from tests.support import assimilate, close, normal
from tests.systems.test_random_models import B, observations, system_of


class Damped(nn.Module):
    def __init__(self, factor):
        super().__init__()
        self.register_buffer("factor", factor)

    def forward(self, x):
        return self.factor * x


@pytest.mark.parametrize("part", ["dynamics", "observe"])
@pytest.mark.parametrize("count", [20, 50])
@pytest.mark.parametrize("kind", [da.ETKF, da.EKF, da.UKF])
def test_a_batched_tensor_in_a_users_module_makes_experiments(kind, count, part):
    def run(factor):
        parts = {"dynamics": da.Identity(), "observe": da.Identity(), part: Damped(factor)}
        return assimilate(
            kind(da.System(obs_noise=B, **parts)), normal(count, 1), observations(3)
        ).analysis.mean

    factors = torch.linspace(0.5, 1.5, 20, dtype=torch.float64)[:, None]
    together = run(factors)
    assert together.shape == (20, 3, 1)
    for index in (0, 13):
        close(together[index], run(factors[index]))


def test_a_users_tensor_for_each_variable_is_no_batch():
    system = system_of(Damped(normal(20)))
    assert da.ETKF(system)(da.Ensemble(normal(20, 20)), normal(2, 20)).analysis.mean.shape == (2, 20)


@pytest.mark.parametrize("tracked", [False, True])
def test_a_plain_attribute_with_a_gradient_makes_experiments_too(tracked):
    model = Damped(None)
    del model.factor
    model.factor = normal(10, 1).requires_grad_(tracked).exp()
    assert da.ETKF(system_of(model))(da.Ensemble(normal(10, 3)), normal(4, 3)).analysis.mean.shape == (
        10,
        4,
        3,
    )


class RedNoise(nn.Module):
    def __init__(self, in_place):
        super().__init__()
        self.noise, self.in_place = torch.zeros(10, 3, dtype=torch.float64), in_place

    def forward(self, x):
        self.noise = self.noise.mul_(0.8) if self.in_place else 0.8 * self.noise
        return 0.9 * x + self.noise.add_(torch.randn_like(x))


@pytest.mark.parametrize("in_place", [False, True])
def test_a_memory_for_each_member_is_no_batch(in_place):
    method, belief = da.ETKF(system_of(RedNoise(in_place))), da.Ensemble(normal(10, 3))
    for y in normal(3, 3):
        belief = method.forecast(method.analyse(belief, y))
    assert belief.members.shape == (10, 3)


class Contained(nn.Module):
    """It holds its factor in a container, and keeps its last result."""

    def __init__(self, container, key):
        super().__init__()
        self.container, self.key = container, key

    def forward(self, x):
        self.last = self.container[self.key] * x
        return self.last


@pytest.mark.parametrize(
    ("wrap", "key"),
    [
        (lambda value: {"a": value}, "a"),
        (lambda value: [value], 0),
        (lambda value: nn.ParameterDict({"a": nn.Parameter(value, requires_grad=False)}), "a"),
        (lambda value: nn.ParameterList([nn.Parameter(value, requires_grad=False)]), 0),
    ],
)
def test_a_batched_tensor_in_a_container_makes_experiments_in_every_call(wrap, key):
    factors, prior, y = normal(20, 1, seed=3), da.Ensemble(normal(20, 1)), observations(3)
    method, alone = da.ETKF(system_of(Contained(wrap(factors), key))), da.ETKF(system_of(Damped(factors[7])))
    for _ in range(2):
        close(method(prior, y).analysis.mean[7], alone(prior, y).analysis.mean)


class AdamsBashforth(nn.Module):
    """It records its tendencies, and has a matrix with as many rows as there are members."""

    def __init__(self, keep):
        super().__init__()
        self.weight, self.past, self.keep = 0.1 * normal(6, 6), [], keep

    def forward(self, x):
        self.past = [*self.past, x @ self.weight][-self.keep :]
        return x + 1.5 * self.past[-1] - 0.5 * self.past[-2:][0]


@pytest.mark.parametrize("keep", [2, 1000])
def test_a_record_of_earlier_steps_is_no_batch(keep):
    method, belief = da.ETKF(system_of(AdamsBashforth(keep))), da.Ensemble(normal(6, 6))
    for y in normal(4, 6):
        belief = method.forecast(method.analyse(belief, y))
    assert belief.members.shape == (6, 6)


def test_a_tensor_that_becomes_a_batch_is_noticed():
    model = Damped(normal(3))
    model.vector, model.matrix = normal(3), normal(3, 3)
    method, prior, y = da.ETKF(system_of(model)), da.Ensemble(normal(3, 3)), normal(2, 3)
    assert method(prior, y).analysis.mean.shape == (2, 3)
    model.factor = normal(3, 3)
    assert method(prior, y).analysis.mean.shape == (3, 2, 3)
