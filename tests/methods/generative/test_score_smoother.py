import pytest
import torch

import torchda as da
from tests.methods.generative.gaussian import ExactDenoiser
from tests.support import NAN, close, eye, kalman_update, lorenz96, normal, seeded, spd, tensor
from torchda.methods.generative.guidance import apply_guidance

# Twenty times of one variable, with the correlation exp(-d / 4). Every fourth is observed.
TIMES = torch.arange(20.0).double()
PRIOR, ZERO = (-(TIMES - TIMES[:, None]).abs() / 4).exp(), 0 * TIMES
Y = (torch.linalg.cholesky(PRIOR) @ normal(20) + 0.3 * normal(20, seed=1)).where(TIMES % 4 == 0, NAN)
SYSTEM = da.System(da.Identity(), da.Identity(), da.Diagonal(std=0.3))


def exact(segment):
    return {"denoiser": ExactDenoiser(ZERO[:segment], PRIOR[:segment, :segment]), "segment": segment}


def sample(method, y=Y, count=2000):
    return method(da.Ensemble(normal(count, 1)), y[:, None], generator=seeded(), keep_members=True)


def check_posterior(members, y=Y):
    size = len(y)
    mean, P, _ = kalman_update(ZERO[:size], PRIOR[:size, :size], eye(size), 0.09 * eye(size), y)
    std, x = P.diagonal().sqrt()[-len(members) :], members[..., 0]
    assert ((x.mean(1) - mean[-len(members) :]).abs() / std).max() < 0.1
    assert (x.std(1) / std - 1).abs().max() < 0.15


@pytest.mark.parametrize(
    ("segment", "stride"),
    [(20, 1), pytest.param(9, 1, marks=pytest.mark.wide), pytest.param(13, 4, marks=pytest.mark.wide)],
)
def test_the_gaussian_posterior(segment, stride):
    check_posterior(sample(da.ScoreSmoother(SYSTEM, stride=stride, **exact(segment))).smoothed.members)


@pytest.mark.wide
def test_a_window_uses_the_observations_that_it_shares_with_the_last():
    result = sample(da.ScoreSmoother(SYSTEM, window=6, shift=4, **exact(8)), Y[:8])
    check_posterior(result.smoothed.members[2:], Y[2:8])
    check_posterior(result.analysis.members[3:4], Y[:4])  # Shorter than a segment.


@pytest.mark.wide
def test_a_denoiser_from_azula_is_the_prior():
    pytest.importorskip("azula")
    from azula.denoise import GaussianDenoiser
    from azula.linalg.covariance import FullCovariance
    from azula.noise import VPSchedule

    variances, basis = torch.linalg.eigh(PRIOR)
    denoiser = GaussianDenoiser(ZERO[:, None], FullCovariance(basis[:, None], variances), VPSchedule())
    check_posterior(sample(da.ScoreSmoother(SYSTEM, denoiser=denoiser, segment=20)).smoothed.members)


@pytest.mark.parametrize("iterations", [1, 3])
def test_the_guidance_is_azulas(iterations):
    pytest.importorskip("azula")
    from azula.guidance.mmps import MMPSDenoiser
    from azula.linalg.covariance import IsotropicCovariance

    prior, x, y, t = ExactDenoiser(ZERO, PRIOR), normal(3, 20), normal(5, seed=1), tensor(0.5)

    def observe(x):
        return x[..., ::4].tanh()

    theirs = MMPSDenoiser(prior, y, observe, IsotropicCovariance(tensor(0.09)), iterations=iterations)
    variance = prior.schedule(t)[1] ** 2
    ours = apply_guidance(
        lambda x: prior(x, t).mean, lambda x: (y - observe(x)) / 0.3, x, variance, iterations
    )
    close(ours, theirs(x, t).mean)


def test_enough_iterations_give_the_kalman_update_and_more_do_no_harm():
    x, H, y, P = normal(4), normal(3, 4, seed=1), normal(3, seed=2), spd(4)
    for iterations in (3, 8):
        found = apply_guidance(lambda x: x @ P, lambda x: y - x @ H.T, x, 1.0, iterations)
        close(found, kalman_update(x @ P, P, H, eye(3), y)[0])


def test_sampling_keeps_no_graph_unless_the_observations_need_one():
    method = da.ScoreSmoother(SYSTEM, size=1, segment=3, channels=4, steps=2)
    method.prior.fit(normal(20, 3, 1))
    assert not sample(method, count=2).smoothed.mean.requires_grad
    assert sample(method, Y.clone().requires_grad_(), 2).smoothed.mean.requires_grad


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give size"),
        ({"size": 1000}, "does not suit"),
        ({"size": 1, "stride": 14}, "stride=14"),
        ({"denoiser": torch.nn.Identity()}, "no schedule"),
        ({"network": torch.nn.Identity(), **exact(3)}, "one of the two"),
        ({"size": 1}, "no prior yet"),
        ({"size": 2, **exact(3)}, "1 variables and the prior 2"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(da.InputError, match=message):
        sample(da.ScoreSmoother(SYSTEM, **options), count=2)


def test_parameters_are_refused():
    with pytest.raises(da.InputError, match="cannot estimate parameters"):
        da.ScoreSmoother(da.AugmentedSystem(lorenz96(6), std={"forcing": 1.0}))
