import pytest
import torch

import torchda as da
from tests.support import NAN, close, exact_members, lorenz96, normal, seeded, spd, tensor, twin

M, H, R, P = normal(4, 4) / 2, normal(3, 4, seed=1), da.Dense(spd(3, 3)), spd(4, 4)
MEAN, Y = normal(4, seed=5), normal(6, 3, seed=7)
Y[2, 1] = Y[4] = NAN


@pytest.mark.parametrize(
    "make",
    [
        lambda system: da.EnKS(system, lag=5, rotate=True),
        lambda system: da.EnKS(system, lag=5, filter=da.EAKF),
        lambda system: da.LETKF4D(system, window=6),
        lambda system: da.IEnKS(system, lag=5, rotate=True),
        lambda system: da.IEnKS(system, lag=5, shift=3),
        lambda system: da.ESMDA(system, filter=da.ETKF),
    ],
)
def test_a_full_rank_ensemble_gives_the_rts_smoother(make):
    system = da.System(da.Linear(M, control=da.PerCycle(normal(5, 4))), H, R)
    result = make(system)(da.Ensemble(exact_members(MEAN, P, 7)), Y, generator=seeded())
    exact = da.RTSSmoother(system)(da.Gaussian(MEAN, da.Dense(P)), Y)
    close(result.smoothed.mean, exact.smoothed.mean, 1e-6)
    close(result.smoothed.std, exact.smoothed.std, 1e-6)


def test_a_fixed_lag_stops_looking_back():
    system, prior = da.System(M, H, R), da.Ensemble(exact_members(MEAN, P, 7))
    result = da.EnKS(system, lag=2)(prior, Y)
    close(result.analysis.mean, da.ETKF(system)(prior, Y).analysis.mean)
    close(
        result.smoothed.mean[1],
        da.RTSSmoother(system)(da.Gaussian(MEAN, da.Dense(P)), Y[:4]).smoothed.mean[1],
    )


def test_the_ienks_keeps_the_model_noise_that_it_drew():
    system, prior = da.System(M, H, R, da.Diagonal(std=0.5)), da.Ensemble(normal(8, 4))
    one, other = (kind(system, lag=2)(prior, Y, generator=seeded()) for kind in (da.IEnKS, da.EnKS))
    close(one.smoothed.mean, other.smoothed.mean)


def test_the_ienks_with_little_spread_finds_4dvars_minimum():
    system = lorenz96(6, steps=4, obs_noise=da.Diagonal(std=1e-3))
    _, y, members = twin(system, 2, 9, spread=0.2)
    iterated = da.IEnKS(system, lag=1, shift=2, iterations=30, tolerance=1e-8)(da.Ensemble(members), y)
    exact = da.Var4D(system, da.Dense(members.T.cov()), window=2, minimizer=da.GaussNewton())(
        members.mean(0), y
    )
    close(iterated.smoothed.mean, exact.smoothed.mean, 1e-6)


def test_es_mda_estimates_parameters():
    def oscillator(rate):
        return da.System(da.RK4(da.Lorenz63(rho=rate), 0.02, 2), da.Identity(), da.Diagonal(std=0.2))

    x0 = tensor([3, 4, 8])
    y = oscillator(12.0).simulate(x0, 25, generator=seeded())[1]
    system = da.AugmentedSystem(oscillator(9.0), std={"rho": 0.3}, positive=["rho"], size=3)
    prior = system.ensemble(x0 + 0.3 * normal(60, 3), generator=seeded(1))
    found = system.split(da.ESMDA(system, iterations=8)(prior, y, generator=seeded(2)).final.members)[1][
        "rho"
    ]
    assert torch.abs(found.mean() - 12) < 3 * found.std() < 0.3
