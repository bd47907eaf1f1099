import numpy as np
import pytest
import torch

import torchda as da
from tests.covariance.cases import CHANNEL, TORUS, distances
from tests.support import close, exact_members, normal, seeded, spd, tensor
from torchda.covariance.balanced import Balanced
from torchda.covariance.convolution import Convolution
from torchda.covariance.diffusion import Diffusion
from torchda.covariance.estimation import estimate_covariance
from torchda.covariance.spectral import Spectral
from torchda.localization.tapers import gaspari_cohn
from torchda.methods.estimation.background_samples import climatology, forecast_differences


def test_sample_forms():
    x, ring = normal(30, 16), da.Ring(8, variables=2)
    matrix = np.cov(x.T)
    values, vectors = np.linalg.eigh(matrix)
    close(estimate_covariance(x).dense(), matrix)
    close(estimate_covariance(x, center=False).dense(), x.T @ x / 30)
    close(estimate_covariance(x, "diagonal").diagonal(), matrix.diagonal().copy())
    close(estimate_covariance(x, "low_rank").dense(), matrix)
    close(
        estimate_covariance(x, "low_rank", rank=3).dense(), vectors[:, -3:] * values[-3:] @ vectors[:, -3:].T
    )
    tapered = estimate_covariance(x, geometry=ring, radius=1.5)
    close(tapered.dense(), matrix * gaspari_cohn(distances(ring) / 1.5).tile(2, 2).numpy())


def test_spectral():
    B = Spectral(TORUS, spectrum=normal(2, 4, 5).exp()).dense()
    close(estimate_covariance(exact_members(normal(40), B, 50), "spectral", geometry=TORUS).dense(), B)


@pytest.mark.parametrize(
    "kind, geometry",
    [(Diffusion, da.Grid((300,), variables=2)), (Convolution, da.Points(np.arange(300), variables=2))],
)
def test_lengths(kind, geometry):
    samples = kind(geometry, std=[1.0, 50.0], length=[4.0, 8.0]).sample((400,), generator=seeded())
    B = estimate_covariance(samples, kind.__name__.lower(), geometry=geometry)
    close(B.length / tensor([4, 8]), 1.0, 0.04)
    close(B.std / tensor([1, 50]), 1.0, 0.02)


def test_geostrophic_balance():
    grid = da.Grid((6, 5), periodic=True, variables=3)

    def wind(h):
        h = h.unflatten(-1, grid.shape)
        u, v = h.roll(1, -2) - h.roll(-1, -2), h.roll(-1, -1) - h.roll(1, -1)
        return torch.cat([u.flatten(-2), v.flatten(-2)], dim=-1) / 20

    B = Balanced(grid, Spectral(grid, std=[10, 0.1, 0.2], length=0.6), balance=wind, homogeneous=True)
    close(B.diagonal(), B.dense().diagonal())
    close(
        estimate_covariance(exact_members(normal(90), B.dense(), 100), "balanced", geometry=grid).dense(),
        B.dense(),
    )
    B = Balanced(grid, Spectral(grid, std=[10, 0, 0], length=0.6), balance=wind)
    x = estimate_covariance(B.sample((5,), generator=seeded()), "balanced", geometry=grid).sample(
        generator=seeded()
    )
    close(x[30:], wind(x[:30]))


def test_levels_and_regression_on_a_bounded_grid():
    grid = da.Grid((8,), variables=4)
    B = torch.kron(spd(4), Diffusion(da.Grid((8,)), std=1.0, length=1.0).dense())
    found = estimate_covariance(exact_members(normal(32), B, 40), "balanced", geometry=grid, levels=2)
    close(found.dense()[::8, ::8], spd(4))


@pytest.mark.parametrize(
    "form, geometry",
    [(form, TORUS) for form in ("diagonal", "dense", "low_rank", "spectral", "balanced")]
    + [(form, CHANNEL) for form in ("diffusion", "convolution", "balanced")],
)
def test_batches_units_and_dtype(form, geometry):
    x = normal(2, 12, geometry.size).cumsum(-1)
    x[0, :, geometry.size // 2 :] = 1
    units, single = tensor([1e-6, 1e5]).repeat_interleave(geometry.size // 2), x.float()
    with torch.device("meta"):
        scaled = estimate_covariance(x * units, form, geometry=geometry).dense()
        assert estimate_covariance(single, form, geometry=geometry).dense().isfinite().all()
    for matrix, samples in zip(scaled, x, strict=True):
        close(matrix / units / units[:, None], estimate_covariance(samples, form, geometry=geometry).dense())


@pytest.mark.parametrize(
    "options, message",
    [
        ({"form": "full"}, "choose from"),
        ({"form": "spectral"}, "geometry"),
        ({"rank": 2}, "no meaning"),
        ({"form": "low_rank", "rank": 9}, "at most 5"),
        ({"geometry": TORUS}, "match"),
        ({"form": "balanced", "geometry": CHANNEL, "levels": 3}, "divide"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(da.InputError, match=message):
        estimate_covariance(normal(5, 24), **options)


@pytest.mark.parametrize("varying", [False, True])
def test_samples_from_a_system(varying):
    M = normal(8, 3, 3) if varying else normal(3, 3).expand(8, 3, 3)
    system = da.System(da.PerCycle(M) if varying else M[0], da.Identity(), da.Diagonal(std=1.0))
    x = normal(2, 7, 3)
    close(
        climatology(system, x[:, 0], 4, spin_up=2), system.simulate(x[:, 0], 6, generator=seeded())[0][:, 2:]
    )
    expected = [(x[:, k] @ M[k].T @ M[k + 1].T - x[:, k + 2]) @ M[k + 2].T for k in range(4)]
    close(forecast_differences(system, x, long=3), torch.stack(expected, dim=1))
