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


@pytest.mark.wide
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


@pytest.mark.wide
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


@pytest.mark.wide
@pytest.mark.parametrize("standard_errors", [False, True])
def test_a_start_that_is_far_too_small_is_left(standard_errors):
    y = 0.3 * normal(25, 1).cumsum(0) + 0.2 * normal(25, 1, seed=1)

    def fit(start):
        noise = da.Diagonal(std=da.Positive(start))
        method = da.KalmanFilter(da.System(da.Identity(), da.Identity(), da.Diagonal(std=0.2), noise))
        return da.fit_parameters(
            method, da.Gaussian(y[0], da.Diagonal(std=1.0)), y, standard_errors=standard_errors
        )

    assert fit(1e-6).log_likelihood == pytest.approx(fit(0.3).log_likelihood, abs=1e-3)


def test_a_list_of_parameters_for_the_cycles_is_fitted():
    stds = [torch.nn.Parameter(tensor([1.0])) for _ in range(2)]
    system = da.System(tensor([[0.0]]), da.Identity(), da.Diagonal(std=da.PerCycle(stds)))
    prior = da.Gaussian(tensor([0.0]), da.Diagonal(std=0.0))
    da.fit_parameters(da.KalmanFilter(system), prior, tensor([[2.0], [0.5]]))
    close(torch.cat(stds).detach(), tensor([2.0, 0.5]), 1e-2)


@pytest.mark.wide
def test_a_gradient_that_is_cut_is_reported():
    system = da.System(
        lambda x: x.detach(), da.Identity(), da.Diagonal(std=1.0), da.Diagonal(std=da.Positive(0.3))
    )
    y = 0.5 * normal(15, 1).cumsum(0) + normal(15, 1, seed=1)
    with pytest.warns(da.ConvergenceWarning) as caught:
        da.fit_parameters(da.ETKF(system), da.Ensemble(normal(30, 1)), y)
    assert any("does not curve as its gradient says" in str(warning.message) for warning in caught)
