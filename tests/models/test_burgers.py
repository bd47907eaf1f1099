import math

import pytest
import torch

import torchda as da
from tests.support import close, normal, seeded, tensor
from torchda.models.burgers import Burgers


def test_the_front_converges_to_the_exact_solution_at_second_order():
    errors = []
    for size in (101, 201):
        model, x = Burgers(size), torch.linspace(0, 1, size, dtype=torch.float64)
        end = da.RK4(model, 0.001, 400)(model.front(tensor(0.4)))
        errors.append((end - (1 - torch.tanh((x - 0.6) / 0.04)) / 2).abs().max())
    assert errors[0] < 0.01
    assert math.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


def test_a_periodic_wave_follows_the_cole_hopf_solution():
    x = torch.arange(128, dtype=torch.float64) * 2 * math.pi / 128

    def exact(t):
        return x.sin() / (1.5 * math.exp(t / 2) + x.cos())

    model = Burgers(128, 0.5, length=2 * math.pi, periodic=True)
    close(da.RK4(model, 0.002, 250)(exact(0)), exact(0.5), 1e-3)


def test_advection_conserves_momentum_and_energy():
    u = normal(3, 32)
    rate = Burgers(32, 1e-30, periodic=True)(u)
    close(rate.sum(-1), 0)
    close((u * rate).sum(-1), 0)


def test_noisy_increments_die_away():
    model = Burgers()
    u, step = model.initial_state((8,), generator=seeded()), da.RK4(model, 0.002, 10)
    for seed in range(20):
        u = step(u + normal(8, 101, seed=seed))
    u = da.RK4(model, 0.005, 600)(u)
    assert u.min() > -0.05 and u.max() < 1.05


def test_initial_states_are_distinct_fronts_or_smooth_waves():
    fronts = Burgers().initial_state((50,), generator=seeded())
    crossing = (fronts > 0.5).sum(-1)
    assert (fronts.diff() <= 0).all() and 15 <= crossing.min() < 20 and 30 < crossing.max() <= 36
    waves = Burgers(periodic=True).initial_state((50,), generator=seeded())
    assert (waves - waves.roll(1, -1)).abs().max() < 0.4 < waves.std()
    with pytest.raises(da.InputError, match="periodic=False"):
        Burgers(periodic=True).front(tensor(0.5))
