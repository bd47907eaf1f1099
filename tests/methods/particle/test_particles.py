import pytest
import torch

import torchda as da
from tests.support import close, error, lorenz96, normal, seeded, spd, tensor, twin

STILL = da.System(lambda x: x, da.Identity(), da.Diagonal(variance=0.01))


def test_weights_do_not_underflow():
    after = da.ParticleFilter(STILL).analyse(da.Ensemble(tensor([[0], [1]])), tensor([100]))
    assert after.log_weights.exp().tolist() == [0, 1]


@pytest.mark.parametrize("scheme", ["systematic", "residual", "multinomial"])
def test_resampling_is_unbiased(scheme):
    weights = tensor([0.5, 0.3, 0.15, 0.05])
    belief = da.Particles(
        tensor([[0], [1], [2], [3]]).expand(20_000, -1, -1), weights.log(), generator=seeded()
    )
    after = da.ParticleFilter(STILL, resampling=scheme, threshold=1.0).resample(belief)
    copies = (after.members == torch.arange(4)).sum(-2).double()
    close(copies.mean(0), 4 * weights, 0.02)
    close(after.log_weights.exp(), 0.25)
    if scheme != "multinomial":
        assert copies.amin(0).tolist() == [2, 1, 0, 0]
        assert copies.amax(0).tolist() == [2, 2, 1, 1]


def test_many_particles_give_the_kalman_filter():
    system = da.System(normal(2, 2) / 2, normal(2, 2, seed=1), da.Dense(spd(2)), da.Diagonal(std=0.5))
    y = system.simulate(normal(2), 8, generator=seeded())[1]
    result = da.ParticleFilter(system)(da.Ensemble(normal(100_000, 2, seed=3)), y, generator=seeded(4))
    exact = da.KalmanFilter(system)(da.Gaussian(tensor([0, 0]), da.Diagonal(std=1.0)), y)
    close(result.analysis.mean, exact.analysis.mean, 0.02)
    close(result.analysis.std, exact.analysis.std, 0.02)
    close(result.log_likelihood, exact.log_likelihood, 0.005)


def test_transport_keeps_a_posterior_with_two_modes():
    system, prior = da.System(lambda x: x, torch.abs, da.Diagonal(std=0.2)), da.Ensemble(normal(2000, 1))
    weighted, moved = (
        kind(system).analyse(prior, tensor([1])) for kind in (da.ParticleFilter, da.LocalParticleFilter)
    )
    close(moved.mean, weighted.mean)
    close(moved.members.std(0, correction=0), weighted.std)
    assert (moved.members.abs() < 0.3).double().mean() < 0.01


def test_the_local_filter_holds_forty_variables():
    system = lorenz96()
    truth, y, members = twin(system, 300, 40)
    method = da.LocalParticleFilter(system, radius=3, inflation=da.Additive(da.Diagonal(std=0.15)))
    assert error(method(da.Ensemble(members), y, generator=seeded(9)).analysis, truth, 100) < 0.5
