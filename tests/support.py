"""Small problems and dense reference formulas shared by the tests."""

from pathlib import Path

import numpy as np
import pytest
import torch

import torchda as da

ROOT = Path(__file__).resolve().parents[1]
NAN = float("nan")


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def normal(*shape, seed=0):
    return torch.randn(shape, generator=seeded(seed), dtype=torch.float64)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def eye(size):
    return torch.eye(size, dtype=torch.float64)


def spd(size, seed=0):
    factor = normal(size, 2 * size, seed=seed)
    return factor @ factor.T / (2 * size)


def close(actual, expected, tolerance=1e-9):
    expected = torch.as_tensor(
        np.array(expected) if isinstance(expected, list) else expected, dtype=actual.dtype
    )
    torch.testing.assert_close(actual, expected.expand_as(actual), rtol=tolerance, atol=tolerance)


def exact_members(mean, covariance, size, seed=0):
    """Members whose sample mean and covariance are exactly these."""
    noise = normal(size, len(mean), seed=seed)
    basis = torch.linalg.qr(noise - noise.mean(0))[0]
    return mean + (size - 1) ** 0.5 * basis @ torch.linalg.cholesky(covariance).T


def assimilate(method, members, y, **options):
    """Run any method from these members, or from their mean and covariance."""
    prior = da.Ensemble(members)
    if issubclass(method.belief_type, da.Gaussian):
        prior = da.Gaussian(prior.mean, da.Dense(torch.atleast_2d(members.T.cov())))
    return method(prior, y, **options)


def kalman_update(mean, P, H, R, y):
    """The textbook analysis and log-likelihood, with the rows of the gaps left out."""
    seen = ~y.isnan()
    H, R, y = H[seen], R[seen][:, seen], y[seen]
    total = H @ P @ H.T + R
    gain = P @ H.T @ total.inverse()
    likelihood = torch.distributions.MultivariateNormal(H @ mean, (total + total.T) / 2).log_prob(y)
    return mean + gain @ (y - H @ mean), P - gain @ H @ P, likelihood


def lorenz96(size=40, forcing=8.0, steps=1, **parts):
    parts = {"observe": da.Identity(), "obs_noise": da.Diagonal(std=1.0), "geometry": da.Ring(size)} | parts
    return da.System(da.RK4(da.Lorenz96(size, forcing), 0.05, steps), **parts)


def on_attractor(*shape, seed=0):
    return da.RK4(da.Lorenz96(shape[-1]), 0.05, 200)(2 + normal(*shape, seed=seed))


def twin(system, cycles, members, batch=(), seed=0, spread=1.0):
    """A truth, its observations, and members around a wrong first guess."""
    x0 = on_attractor(*batch, system.geometry.size, seed=seed)
    truth, y = system.simulate(x0, cycles, generator=seeded(seed + 1))
    guess = x0 + spread * normal(*x0.shape, seed=seed + 2)
    return truth, y, guess.unsqueeze(-2) + spread * normal(*batch, members, x0.shape[-1], seed=seed + 3)


def error(estimates, truth, burn_in=0):
    return float(da.diagnostics.rmse(estimates.mean, truth)[..., burn_in:].mean())


def outside_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the outside data set {name} is not beside the checkout")
    return path
