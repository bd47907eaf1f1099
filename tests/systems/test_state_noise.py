"""Model noise whose covariance depends on the state."""

import pytest
import torch
from torch import nn

import torchda as da
from tests.support import (
    NAN,
    assimilate,
    close,
    exact_members,
    eye,
    kalman_update,
    normal,
    seeded,
    spd,
    tensor,
)

M, H, MEAN, P = 0.8 * eye(3) + 0.1 * normal(3, 3), normal(2, 3, seed=1), tensor([2.0, -1.0, 3.0]), spd(3)
Y = normal(5, 2, seed=2) + H @ MEAN


def dense_noise(x):
    return 0.05 * (x[..., :, None] * x[..., None, :] + eye(3))


FORMS = {
    "dense": (lambda x: da.Dense(dense_noise(x)), dense_noise),
    "diagonal": (lambda x: da.Diagonal(std=0.3 * x.abs()), lambda x: (0.09 * x.square()).diag()),
}


def build(noise, **parts):
    return da.System(M, H, da.Diagonal(std=0.5), noise, **parts)


def filter_densely(forecast_noise):
    """`forecast_noise(mean, P)` is Q for the forecast from that analysis."""
    mean, covariance, total, steps = MEAN, P, 0, []
    for y in Y:
        mean, covariance, likelihood = kalman_update(mean, covariance, H, 0.25 * eye(2), y)
        steps.append((mean, covariance, forecast_noise(mean, covariance)))
        mean, covariance, total = M @ mean, M @ covariance @ M.T + steps[-1][2], total + likelihood
    return *(torch.stack(part) for part in zip(*steps, strict=True)), total


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "kind",
    [
        da.KalmanFilter,
        da.EKF,
        da.UKF,
        da.SquareRootKalmanFilter,
        da.SEEK,
        da.RTSSmoother,
        da.TwoFilterSmoother,
    ],
)
def test_the_kalman_family_takes_it_at_the_analysis(kind, form):
    noise, matrix = FORMS[form]
    means, covariances, noises, likelihood = filter_densely(lambda mean, _: matrix(mean))
    prior = da.Gaussian(MEAN, da.Dense(P))
    result = kind(build(noise))(prior, Y)
    close(result.analysis.mean, means)
    close(result.analysis.std, covariances.diagonal(0, 1, 2).sqrt())
    close(result.log_likelihood, likelihood)
    if result.smoothed is not None:
        fixed = da.RTSSmoother(build(da.PerCycle([da.Dense(Q) for Q in noises])))(prior, Y)
        close(result.smoothed.mean, fixed.smoothed.mean)
        close(result.smoothed.std, fixed.smoothed.std)


@pytest.mark.wide
@pytest.mark.parametrize("kind", [da.EnKF, da.EnSRF])
def test_each_member_has_its_own(kind):
    """The members' Q averages to the expectation of Q(x), which is more than Q at their mean."""
    means, covariances, _, _ = filter_densely(lambda mean, P: dense_noise(mean) + 0.05 * P)
    prior = da.Ensemble(exact_members(MEAN, P, 2000).expand(20, -1, -1))
    result = kind(build(FORMS["dense"][0]))(prior, Y, generator=seeded())
    close(result.analysis.mean.mean(0), means, 0.02)
    close(result.analysis.std.mean(0), covariances.diagonal(0, 1, 2).sqrt(), 0.01)


@pytest.mark.parametrize("kind", [da.ParticleFilter, da.ETKF, da.FreeRun])
def test_a_member_at_zero_stays_there(kind):
    system = da.System(da.Identity(), da.Identity(), da.Diagonal(std=1.0), FORMS["diagonal"][0])
    start = torch.cat([torch.zeros(2000, 1), torch.full((2000, 1), 10.0)])
    moved = kind(system).forecast(da.Ensemble(start).replace(generator=seeded())).members
    assert not moved[:2000].any() and moved[2000:].std() == pytest.approx(3, rel=0.1)


class Scaled(nn.Module):
    def __init__(self, scale):
        super().__init__()
        self.scale = scale

    def forward(self, x):
        return da.Diagonal(std=self.scale * (1 + x.square()).sqrt())


@pytest.mark.parametrize("kind", [da.EKF, da.UKF, da.EnKF, da.ParticleFilter])
def test_gradients_reach_its_parameters_and_the_state(kind):
    def score(scale, shift):
        members = exact_members(MEAN, P, 8) + shift
        return assimilate(kind(build(Scaled(scale))), members, Y[:3], generator=seeded()).log_likelihood

    assert torch.autograd.gradcheck(score, [tensor(value).requires_grad_() for value in (0.3, 0.0)])


@pytest.mark.parametrize("varying", [Scaled(0.3), da.PerCycle(lambda cycle: da.Diagonal(std=0.1 + cycle))])
def test_an_augmented_system_keeps_it(varying):
    plain = da.System(da.Linear(M, control=tensor([0.1, 0.2, 0.3])), H, da.Diagonal(std=0.5), varying)
    system = da.AugmentedSystem(plain, std={"control": 1e-9}, size=3)
    result = da.EKF(system)(da.Gaussian(system.join(MEAN), system.covariance(da.Dense(P))), Y)
    close(result.analysis.mean[:, :3], da.EKF(plain)(da.Gaussian(MEAN, da.Dense(P)), Y).analysis.mean)


def test_it_never_sees_a_failed_member_or_a_state_beyond_the_bounds():
    def noise(x):
        return da.Diagonal(variance=x)

    system = da.System(da.Identity(), da.Identity(), da.Diagonal(std=1.0), noise, bounds=da.Bounds(0.0))
    members = 0.5 + normal(2, 10, 1)
    members[0] = NAN
    with pytest.warns(da.DivergenceWarning):
        result = da.ETKF(system, inflation=2.0)(da.Ensemble(members), torch.ones(4, 1), generator=seeded())
    assert result.diverged.tolist() == [True, False]


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (lambda x: x.abs(), "model_noise"),
        (lambda x: da.Diagonal(std=-x.abs()), "in the function model_noise"),
        (lambda x: da.Diagonal(std=x[..., :2].abs()), "model_noise"),
    ],
)
def test_a_wrong_function_is_named(noise, message):
    with pytest.raises(da.InputError, match=message):
        da.ETKF(build(noise))(da.Ensemble(normal(5, 3)), Y)
