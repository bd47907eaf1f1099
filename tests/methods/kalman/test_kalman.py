import numpy as np
import pytest
import torch
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import torchda as da
from tests.support import NAN, close, eye, lorenz96, normal, seeded, spd, tensor

M, H, Q, R, P0, PUSH = (
    normal(4, 4) / 2.5,
    normal(3, 4, seed=1),
    spd(4, 2) / 4,
    spd(3, 3),
    spd(4, 4),
    normal(4, seed=5),
)
LINEAR = da.System(da.Linear(M, control=PUSH), H, da.Dense(R), da.Dense(Q))
PRIOR = da.Gaussian(normal(4, seed=6), da.Dense(P0))
Y = LINEAR.simulate(PRIOR.mean, 20, generator=seeded())[1]
Y[3] = Y[7, 1] = Y[0, 2] = NAN


def by_statsmodels():
    model = KalmanSmoother(3, 4)
    model.bind(np.ascontiguousarray(Y.numpy()))
    parts = {
        "design": H,
        "obs_cov": R,
        "transition": M,
        "state_intercept": PUSH,
        "selection": eye(4),
        "state_cov": Q,
    }
    for name, value in parts.items():
        model[name] = value.numpy()
    model.initialize_known(PRIOR.mean.numpy(), P0.numpy())
    model.tolerance = 0  # Or it would freeze the covariance once that has nearly converged.
    return model.smooth()


@pytest.mark.parametrize("plain_functions", [False, True])
@pytest.mark.parametrize(
    "kind",
    [
        da.KalmanFilter,
        da.SquareRootKalmanFilter,
        da.EKF,
        da.UKF,
        da.SEEK,
        da.RTSSmoother,
        da.TwoFilterSmoother,
    ],
)
def test_the_family_agrees_with_statsmodels(kind, plain_functions):
    system = (
        da.System(lambda x: x @ M.T + PUSH, lambda x: x @ H.T, da.Dense(R), da.Dense(Q))
        if plain_functions
        else LINEAR
    )
    result, reference = kind(system)(PRIOR, Y), by_statsmodels()
    close(result.analysis.mean, reference.filtered_state.T)
    close(result.analysis.std.square(), reference.filtered_state_cov.diagonal().copy())
    close(result.forecast.mean, reference.predicted_state.T[:-1])
    close(result.log_likelihood, reference.llf)
    if issubclass(kind, da.RTSSmoother):
        close(result.smoothed.mean, reference.smoothed_state.T)
        close(result.smoothed.std.square(), reference.smoothed_state_cov.diagonal().copy())


def test_the_smoothers_agree_where_the_covariance_is_singular():
    system, prior = da.System(M, H, da.Dense(R)), da.Gaussian(PRIOR.mean, da.LowRank(normal(2, 4)))
    rts, two = (kind(system)(prior, Y[:5]).smoothed for kind in (da.RTSSmoother, da.TwoFilterSmoother))
    close(rts.mean, two.mean, 1e-7)


def test_the_ekf_uses_the_jacobian():
    system, x = lorenz96(6, steps=2), normal(6)
    jacobian = torch.func.jacrev(system.dynamics)(x)
    for kind in (da.EKF, da.SquareRootKalmanFilter):
        close(
            kind(system).forecast(da.Gaussian(x, da.Dense(spd(6)))).covariance.dense(),
            jacobian @ spd(6) @ jacobian.T,
        )


@pytest.mark.parametrize("alpha", [1.0, 1e-2])
def test_the_ukf_has_the_exact_moments_of_a_square(alpha):
    ukf = da.UKF(da.System(torch.square, da.Identity(), da.Diagonal(std=1.0)), alpha=alpha)
    moved = ukf.forecast(da.Gaussian(tensor([3.0]), da.Diagonal(variance=2.0)))
    close(moved.mean, 9 + 2.0)
    close(moved.std.square(), 4 * 9 * 2 + 2 * 2.0**2)


def test_seek_is_exact_within_an_invariant_subspace():
    F = torch.nn.functional.pad(normal(2, 2), (0, 2))
    system = da.System(M.triu(), H, da.Dense(R), da.LowRank(F / 3))
    prior = da.Gaussian(PRIOR.mean, da.LowRank(F))
    close(da.SEEK(system, rank=2)(prior, Y).analysis.mean, da.KalmanFilter(system)(prior, Y).analysis.mean)


def test_the_kalman_filter_refuses_a_nonlinear_model():
    with pytest.raises(da.InputError, match="dynamics is not linear.*EKF"):
        da.KalmanFilter(lorenz96(6))(da.Gaussian(normal(6), da.Diagonal(std=1.0)), normal(3, 6))


def test_a_model_without_a_gradient_is_named():
    system = da.System(lambda x: np.sin(x.numpy()), da.Identity(), da.Diagonal(std=1.0))
    with pytest.raises(da.InputError, match="leaves torch for NumPy"):
        da.EKF(system)(da.Gaussian(normal(6), da.Diagonal(std=1.0)), normal(3, 6))


def test_the_nile():
    from statsmodels.datasets import nile

    y, prior = (
        tensor(nile.load().data["volume"].to_numpy())[:, None],
        da.Gaussian(tensor([0]), da.Diagonal(variance=1e7)),
    )

    def local_level(R, Q):
        return da.KalmanFilter(da.System(eye(1), eye(1), da.Diagonal(variance=R), da.Diagonal(variance=Q)))

    assert float(local_level(15099.0, 1469.1)(prior, y).log_likelihood) == pytest.approx(-641.5856, abs=5e-5)
    R, Q = da.Positive(5000.0), da.Positive(5000.0)
    method = local_level(R, Q)
    optimizer = torch.optim.LBFGS(method.parameters(), line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        loss = -method(prior, y).log_likelihood
        loss.backward()
        return loss

    optimizer.step(closure)
    assert (R().item(), Q().item()) == pytest.approx((15099, 1469.1), rel=0.01)
