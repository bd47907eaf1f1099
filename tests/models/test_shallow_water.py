import math

import pytest
import torch

import torchda as da
from tests.support import close, normal, seeded
from torchda.models.shallow_water import ShallowWater

FREE = {"forcing": 0.0, "drag": 0.0, "hyperviscosity": 0.0}


def test_mass_is_conserved_and_so_is_energy_without_sources():
    x = normal(3 * 48)
    close(ShallowWater((6, 8))(x)[:48].sum(), 0)
    (h, u, v), (dh, du, dv) = x.view(3, -1), ShallowWater((6, 8), **FREE)(x).view(3, -1)
    close(((10 * h + (u * u + v * v) / 2) * dh + (20 + h) * (u * du + v * dv)).sum(), 0)


def test_gravity_waves_have_the_exact_frequencies():
    model = ShallowWater((5, 7), **FREE)
    rates = torch.linalg.eigvals(torch.func.jacrev(model)(torch.zeros(105, dtype=torch.float64)))
    ky, kx = (2 * math.pi * torch.fft.fftfreq(n, dtype=torch.float64) for n in (5, 7))
    omega = (25 + 200 * (ky[:, None] ** 2 + kx**2)).sqrt().flatten()
    close(rates.real, 0)
    close(rates.imag.sort().values, torch.cat([-omega, 0 * omega, omega]).sort().values)


def test_a_geostrophic_jet_is_steady():
    model = ShallowWater((6, 8), **FREE)
    phase = (torch.arange(8, dtype=torch.float64) * math.pi / 4).repeat(6)
    wind = model.geostrophic_wind(phase.sin())
    close(wind, torch.cat([0 * phase, math.pi / 2 * phase.cos()]))
    close(model(torch.cat([phase.sin(), wind])), 0)
    close(model.divergence(torch.cat([0 * phase, phase.sin(), phase.cos()])), math.pi / 4 * phase.cos())


def test_initial_states_are_balanced_and_nearly_steady():
    model = ShallowWater()
    x = model.initial_state((4,), generator=seeded())
    close(x[:, 256:], model.geostrophic_wind(x[:, :256]))
    close(model.divergence(x), 0)
    assert model(x).norm() < 0.15 * model(x * (torch.arange(768) < 256)).norm()


def test_a_long_run_keeps_a_slow_flow_of_order_one():
    model = ShallowWater()
    x = da.RK4(model, 0.04, 2000)(model.initial_state(generator=seeded()))
    spread = x.view(3, -1).std(-1)
    assert spread.min() > 0.4 and spread.max() < 2.5
    assert model.divergence(x).std() < 0.1


def test_bad_input_is_named():
    with pytest.raises(da.InputError, match="shape=16"):
        ShallowWater(16)
    with pytest.raises(da.InputError, match="height alone"):
        ShallowWater().geostrophic_wind(normal(768))
    with pytest.raises(da.InputError, match="coriolis=0"):
        ShallowWater(coriolis=0).geostrophic_wind(normal(256))
