"""The background check under distributions that are not normal."""

import pytest
import torch
from torch import distributions as D

import torchda as da
from tests.support import normal, tensor

DISTRIBUTIONS = {
    "counts": (lambda h: D.Poisson(h.exp()), [0, 1, 2, 5, 30, 200, 900, 4000, 1e6]),
    "successes": (lambda h: D.Binomial(40, logits=h), [0, 1, 5, 20, 35, 39, 40]),
    "volatility": (lambda h: D.Normal(0, (h / 2).exp()), [1e-4, 0.1, -1, 5, -20, 100, 1e4]),
    "outliers": (lambda h: D.StudentT(4.0, h, 0.5), [-30, -5, -1, 2, 3, 6, 9, 30]),
}


def find_rejected(system, y, std, threshold=3.0):
    prior = da.Gaussian(torch.full_like(y, 2), da.Diagonal(std=std))
    return da.BackgroundCheck(da.EKF(system), threshold)(prior, y[None]).rejected[..., 0, :]


def observed_as(distribution):
    return da.System(da.Identity(), da.Identity(), likelihood=da.TorchLikelihood(distribution))


@pytest.mark.parametrize("std", [0.1, 2.0])
@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_the_rule_is_that_of_a_dense_grid(name, std):
    distribution, values = DISTRIBUTIONS[name]
    y, thresholds = tensor([*values, torch.nan]), tensor([1.5, 3.0])
    h = torch.linspace(-40, 40, 40001, dtype=torch.float64)[:, None]
    logs = distribution(h).log_prob(y[:-1])
    least = (2 * (logs.amax(0) - logs) + ((h - 2) / std).square()).amin(0)
    rejected = find_rejected(observed_as(distribution), y, std, thresholds)
    assert torch.equal(rejected[:, :-1], least > thresholds[:, None] ** 2) and not rejected[:, -1].any()


def test_normal_errors_give_the_usual_rule():
    y = 2 + 5 * normal(60)
    assert torch.equal(find_rejected(observed_as(lambda h: D.Normal(h, 0.6)), y, 0.8), (y - 2).abs() > 3)
