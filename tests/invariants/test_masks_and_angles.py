"""Masked cells and wide angles, against the same problem stated without them."""

import pytest
import torch

import torchda as da
from tests.invariants.test_known_answers import ANGLES, still
from tests.support import NAN, close, normal, seeded, spd, tensor

COAST = da.Grid((4,), mask=torch.tensor([False, True, True, True]))
KALMAN = [da.KalmanFilter, da.SquareRootKalmanFilter, da.UKF, da.SEEK, da.RTSSmoother, da.TwoFilterSmoother]


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("kind", KALMAN)
def test_a_masked_cell_is_a_constant_of_the_kalman_family(kind, noisy):
    M, H, P, Q = normal(4, 4) / 2, normal(2, 4, seed=1), spd(4, seed=2), spd(4, seed=3) / 4
    x0, y, R = tensor([2.0, 1, 1, 1]), normal(4, 2, seed=4), da.Diagonal(std=0.3)
    whole = da.System(M, H, R, da.Dense(Q) if noisy else None, COAST)
    sea = da.System(
        lambda x: x @ M[1:, 1:].T + 2 * M[1:, 0],
        lambda x: x @ H[:, 1:].T + 2 * H[:, 0],
        R,
        da.Dense(Q[1:, 1:]) if noisy else None,
    )
    found = kind(whole)(da.Gaussian(x0, da.Dense(P)), y)
    expected = kind(sea)(da.Gaussian(x0[1:], da.Dense(P[1:, 1:])), y)
    close(found.log_likelihood, expected.log_likelihood)
    for stage in ("analysis", "smoothed") if found.smoothed else ("analysis",):
        close(getattr(found, stage).mean[:, 1:], getattr(expected, stage).mean)
        close(getattr(found, stage).std[:, 1:], getattr(expected, stage).std)


@pytest.mark.parametrize("kind", KALMAN[1:])
def test_a_slope_that_is_infinite_on_land_does_not_reach_the_sea(kind):
    def run(x0, geometry):
        observe = lambda h: h.sqrt()[..., -2:]  # noqa: E731
        system = da.System(
            lambda h: h + 0.1 * h.sqrt(), observe, da.Diagonal(std=0.3), da.Diagonal(std=0.01), geometry
        )
        method = (
            kind(system, alpha=(3 / len(x0)) ** 0.5, beta=1 + 3 / len(x0)) if kind is da.UKF else kind(system)
        )
        return method(da.Gaussian(x0, da.Diagonal(std=0.1)), 1 + 0.1 * normal(3, 2)).final.mean

    close(run(tensor([0.0, 1, 1, 1]), COAST)[1:], run(tensor([1.0, 1, 1]), None))


WIDE = {
    "ETKF": da.ETKF,
    "EAKF": da.EAKF,
    "LETKF4D": lambda system, **options: da.LETKF4D(system, window=1, **options),
    "IEnKS": lambda system, **options: da.IEnKS(system, lag=0, **options),
    "ESMDA": lambda system, **options: da.ESMDA(system, filter=da.ETKF, **options),
}


@pytest.mark.parametrize(("observe", "inflation"), [(None, 1.0), (None, 1.2), (torch.clone, 1.0)])
@pytest.mark.parametrize("name", WIDE)
def test_an_angle_of_which_nothing_is_known(name, observe, inflation):
    members = 360 * torch.rand(30, 40, 1, generator=seeded(), dtype=torch.float64)
    y = members[:, :1] + 5 * normal(30, 1, 1)
    after = WIDE[name](still(5.0, observe, **ANGLES), inflation=inflation)(
        da.Ensemble(members), y % 360
    ).analysis
    # The prior's std is about 100, so it draws the mean at most 180 * (5 / 100)² away.
    close((after.mean - y + 180) % 360, 180, 1)
    close(after.std, 5, 0.02)


@pytest.mark.parametrize("wraps", [False, True])
def test_sigma_points_that_a_model_turns_far(wraps):
    def rotate(x):
        phase, speed = x.chunk(2, -1)
        return torch.cat([(phase + speed) % 360 if wraps else phase + speed, speed], -1)

    system = still(dynamics=rotate, bounds=da.Bounds(period=[360.0] * 20 + [None] * 20))
    prior = da.Gaussian(tensor([100.0] * 20 + [0.0] * 20), da.Diagonal(std=[5.0] * 20 + [35.0] * 20))
    covariance = da.UKF(system).forecast(prior).covariance.dense()
    close(covariance[0, [0, 20]], [5**2 + 35**2, 35**2])


def test_the_kalman_filter_interpolates_angles_wherever_their_zero_is():
    def analyse(zero):
        system = still(observe=da.Interpolate(da.Ring(4), [0.5, 1.5]), geometry=da.Ring(4), **ANGLES)
        prior = da.Gaussian(zero + tensor([0.0, 10, 5, 0]), da.Diagonal(std=5.0))
        return da.KalmanFilter(system).analyse(prior, zero + tensor([4.0, 6.0])).mean - zero

    close(analyse(200), analyse(20))


def test_a_missing_angle_moves_no_sigma_point():
    def observe(wind):
        return torch.stack([torch.atan2(*wind.unbind(-1)).rad2deg(), wind.norm(dim=-1)], -1)

    prior = da.Gaussian(tensor([0.3, 0.2]), da.Diagonal(std=2.0))
    both = da.UKF(still(0.5, observe, likelihood=da.Likelihood(period=[360.0, NAN])))
    speed = da.UKF(still(0.5, lambda wind: observe(wind)[..., 1:]))
    close(both.analyse(prior, tensor([NAN, 3.0])).mean, speed.analyse(prior, tensor([3.0])).mean)
