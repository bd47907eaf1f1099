"""Maximum likelihood in one call."""

import pytest
import torch
from torch import nn

import torchda as da
from tests.support import close, eye, normal, seeded, tensor

pytestmark = pytest.mark.filterwarnings("error::torchda.ConvergenceWarning")
KNOWN = da.Gaussian(tensor([0.0]), da.Diagonal(std=1e-9))


def noise_only(std, observe=None):
    return da.System(da.Identity(), observe or da.Identity(), da.Diagonal(std=std))


def test_the_nile_has_the_errors_of_the_observed_information():
    data = pytest.importorskip("statsmodels.datasets.nile").load_pandas().data
    y, times = tensor(data["volume"].to_numpy()), torch.arange(100)

    def dense_likelihood(variances):
        covariance = 1e7 + variances[0] * eye(100) + variances[1] * torch.minimum(times, times[:, None])
        return torch.distributions.MultivariateNormal(0 * y, covariance).log_prob(y)

    R, Q = (da.Diagonal(variance=da.Positive(10_000.0)) for _ in range(2))
    method = da.KalmanFilter(da.System(da.Identity(), da.Identity(), R, Q))
    fit = da.fit_parameters(method, da.Gaussian(tensor([0.0]), da.Diagonal(variance=1e7)), y[:, None])
    found = torch.stack(list(fit.values.values())).double()
    assert fit.converged and found.tolist() == pytest.approx([15099, 1469.1], rel=2e-3)
    covariance = -torch.autograd.functional.hessian(dense_likelihood, found).inverse()
    close(torch.stack(list(fit.standard_errors.values())) / covariance.diagonal().sqrt(), 1, 5e-3)
    close(fit.covariance / covariance, 1, 1e-2)
    assert fit.log_likelihood == pytest.approx(dense_likelihood(found).item())
    assert "system.obs_noise.variance" in repr(fit)


class Offset(nn.Module):
    def __init__(self, value):
        super().__init__()
        self.value = nn.Parameter(tensor(value))

    def forward(self, x):
        return x + self.value


@pytest.mark.parametrize("unit", [1e-5, 1.0, 1e5])
def test_a_normal_sample_has_its_closed_form_in_any_unit(unit):
    y = unit * (3 + 2 * normal(4, 10, 1))
    std = da.Positive(unit).double()
    prior = da.Gaussian(tensor([0.0]), da.Diagonal(std=1e-9 * unit))
    fit = da.fit_parameters(da.EKF(noise_only(std, Offset(0.0))), prior, y)
    spread = y.std(correction=0)
    close(torch.stack(list(fit.values.values())) / spread, [y.mean() / spread, 1], 2e-3)
    close(torch.stack(list(fit.standard_errors.values())) / spread, [40**-0.5, 80**-0.5], 2e-3)
    close(std().detach() / spread, 1, 2e-3)


def test_an_ensemble_filter_fits_a_random_model():
    class Walk(nn.Module):
        def __init__(self):
            super().__init__()
            self.step = da.Positive(0.5).double()

        def forward(self, x):
            return x + self.step() * torch.randn_like(x)

    def build(dynamics, noise=None):
        return da.System(dynamics, da.Identity(), da.Diagonal(std=1.0), noise)

    y = build(da.Identity(), da.Diagonal(std=1.0)).simulate(
        torch.zeros(4, 1).double(), 15, generator=seeded()
    )[1]
    exact = da.fit_parameters(da.EKF(build(da.Identity(), da.Diagonal(std=da.Positive(0.5)))), KNOWN, y)
    sampled = da.fit_parameters(da.EnSRF(build(da.Stochastic(Walk()))), da.Ensemble(0 * normal(300, 1)), y)
    (value,), (error,) = exact.values.values(), exact.standard_errors.values()
    assert abs(sampled.values["system.dynamics.model.step"] - value) < error / 3


def test_parameters_that_do_the_same_job_are_named():
    method = da.EKF(noise_only(1.0, nn.Sequential(Offset(0.0), Offset(1.0))))
    with pytest.warns(
        da.ConvergenceWarning, match="do not determine system.observe.0.value, system.observe.1"
    ):
        fit = da.fit_parameters(method, KNOWN, normal(5, 1))
    assert all(error.isinf() for error in fit.standard_errors.values())


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda: da.EKF(noise_only(1.0)), "nothing to fit"),
        (lambda: da.ParticleFilter(noise_only(da.Positive(1.0))), "jumps"),
        (lambda: da.Var3D(noise_only(da.Positive(1.0)), da.Diagonal(std=1.0)), "no log-likelihood"),
        (lambda: noise_only(1.0), "give a method"),
        (lambda: da.ETKF(da.System(Offset(1.0), da.Identity(), da.Diagonal(std=1.0))), "no gradient in"),
    ],
)
def test_what_cannot_be_fitted_is_refused(method, message):
    with pytest.raises(da.InputError, match=message):
        da.fit_parameters(method(), da.Ensemble(normal(4, 1)), normal(1, 1))
