"""Incremental analysis update and digital-filter initialization."""

import itertools

import numpy as np
import pytest
import torch
from scipy.signal import firwin, windows

import torchda as da
from tests.support import NAN, close, exact_members, eye, lorenz96, normal, on_attractor, seeded, spd

SIZE, STEPS = 3, 4
A, P, MEAN = torch.linalg.qr(normal(SIZE, SIZE))[0] * 0.9, spd(SIZE), normal(SIZE, seed=1)
SYSTEM = da.System(
    da.Repeat(da.Linear(A), STEPS), da.Identity(), da.Diagonal(std=0.5), geometry=da.Ring(SIZE)
)
ENSEMBLE = da.Ensemble(exact_members(MEAN, P, 6))
METHODS = {
    "etkf": (da.ETKF(SYSTEM), ENSEMBLE),
    "mlef": (da.MLEF(SYSTEM), ENSEMBLE),
    "enks": (da.EnKS(SYSTEM, lag=2), ENSEMBLE),
    "hybrid": (da.HybridVar3D(SYSTEM, da.Dense(P)), ENSEMBLE),
    "ekf": (da.EKF(SYSTEM), da.Gaussian(MEAN, da.Dense(P))),
    "ukf": (da.UKF(SYSTEM), da.Gaussian(MEAN, da.Dense(P))),
    "4dvar": (da.Var4D(SYSTEM, da.Dense(P), window=2), MEAN),
}


def power(k):
    return torch.linalg.matrix_power(A, k)


def filtered(steps, cutoff):
    """SciPy's low-pass filter with a Lanczos window, applied to a run and carried to the cycle's end."""
    weights = firwin(steps + 1, 2 / cutoff, window="boxcar", scale=False) * windows.lanczos(steps + 3)[1:-1]
    return power(STEPS - steps // 2) @ sum(f * power(k) for k, f in enumerate(weights / np.sum(weights)))


# What each makes of an increment.
STARTS = {
    "iau": (da.IncrementalUpdate, (power(2) / 2 + power(3) + power(4) + power(5) + power(6) / 2) / 4),
    "short iau": (lambda method: da.IncrementalUpdate(method, 3), (power(3) + power(4) + power(5)) / 3),
    "dfi": (da.DigitalFilterInitialization, filtered(8, 8)),
    "short dfi": (lambda method: da.DigitalFilterInitialization(method, 6, cutoff=5), filtered(6, 5)),
}


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("start", STARTS)
def test_a_linear_model_follows_the_dense_formula(name, start):
    (method, prior), (wrap, response) = METHODS[name], STARTS[start]
    result = wrap(method)(prior, normal(5, SIZE, seed=2), keep_members=True)
    for part in ("mean", "members") if prior is ENSEMBLE else ("mean",):
        before, after = getattr(result.forecast, part), getattr(result.analysis, part)
        assert (after - before).abs().max() > 0.1
        close(before[1:], (before @ power(STEPS).T + (after - before) @ response.T)[:-1])


def test_a_covariance_is_forecast_as_usual_unless_the_whole_state_is_filtered():
    method, prior = METHODS["ekf"]
    whole = da.DigitalFilterInitialization(method, incremental=False)
    for wrapped, M in ((da.IncrementalUpdate(method), power(STEPS)), (whole, filtered(8, 8))):
        after = wrapped.analyse(prior, normal(SIZE))
        close(wrapped.forecast(after).covariance.dense(), M @ after.covariance.dense() @ M.T)
    close(whole.forecast(after).mean, M @ after.mean)


def test_a_window_that_is_closed_early_starts_gently_too():
    method = da.IncrementalUpdate(METHODS["4dvar"][0])
    result = method(MEAN, normal(1, SIZE))
    close(
        method.forecast(result.final).mean,
        power(STEPS) @ MEAN + STARTS["iau"][1] @ (result.final.mean - MEAN),
    )


def test_both_lower_the_noise_of_shallow_water():
    model = da.ShallowWater((8, 8))
    system = da.System(da.RK4(model, 0.04, steps=8), da.Subsample(range(0, 192, 5)), da.Diagonal(std=0.3))
    truth, y = system.simulate(
        da.RK4(model, 0.04, 300)(model.initial_state(generator=seeded())), 8, generator=seeded()
    )
    method = da.OptimalInterpolation(system, da.Diagonal(std=0.3))

    def noise(method):
        return model.divergence(method(truth[0], y).forecast.mean - truth).square().mean().sqrt()

    assert (
        max(noise(da.IncrementalUpdate(method)), noise(da.DigitalFilterInitialization(method)))
        < noise(method) / 2
    )


def test_wrappers_stack_in_any_order_with_bounds_a_likelihood_and_a_file(tmp_path):
    system = lorenz96(6, steps=2, bounds=da.Bounds(lower=-2.0), likelihood=da.StudentT())
    truth, y = system.simulate(on_attractor(6).clamp(min=-2), 4, generator=seeded())
    members = (truth[0] + 0.5 * normal(10, 6)).clamp(min=-2)
    members[3], y[2, 1] = NAN, 50
    wrappers = da.IncrementalUpdate, da.DigitalFilterInitialization, da.ReplaceFailed, da.BackgroundCheck
    results = []
    for order in itertools.permutations(wrappers):
        method = da.ETKF(system)
        for wrap in order:
            method = wrap(method)
        results.append(result := method(da.Ensemble(members), y, keep_members=True))
        close(result.analysis.members, results[0].analysis.members)
        assert result.diagnostics["failed"].tolist() == [1, 0, 0, 0] and result.rejected[2, 1]
    assert result.forecast.members.min() >= -2
    da.io.save_belief(method(da.Ensemble(members), y[:2]).final, tmp_path / "belief.pt")
    rest = method(method.forecast(da.io.load_belief(tmp_path / "belief.pt")), y[2:])
    close(rest.analysis.mean, result.analysis.mean[2:], 0)
    gradients = [
        torch.autograd.grad(
            method(da.Ensemble(members), y.requires_grad_(), checkpoint=on).analysis.mean.sum(), y
        )[0]
        for on in (False, True)
    ]
    close(*gradients)


def test_an_augmented_system_is_stepped_within_its_cycle():
    system = da.AugmentedSystem(SYSTEM, forecast_bias=da.Diagonal(std=0.2))
    method = da.IncrementalUpdate(da.Var3D(system, system.covariance(da.Dense(P))))
    after = method.analyse(system.join(MEAN), normal(SIZE))
    x, b = after.mean.chunk(2)
    # The bias is subtracted at the end of a cycle, which the 3/8 of its increment that came earlier have met.
    wanted = power(STEPS) @ (MEAN - 3 / 8 * b) + STARTS["iau"][1] @ (x - MEAN) - b
    close(method.forecast(after).mean, torch.cat([wanted, b]))


@pytest.mark.parametrize("wrap", [da.IncrementalUpdate, da.DigitalFilterInitialization])
def test_what_cannot_work_is_refused_by_name(wrap):
    B = da.Dense(eye(SIZE))
    for method in (
        da.ParticleFilter(SYSTEM),
        da.RTSSmoother(SYSTEM),
        da.IEnKS(SYSTEM),
        da.Var4D(SYSTEM, B, window=3, shift=1),
        da.Climatology(SYSTEM, B, mean=0.0),
    ):
        with pytest.raises(da.InputError, match=f"cannot start {type(method).__name__}"):
            wrap(da.BackgroundCheck(method))
    with pytest.raises(da.InputError, match="model steps per cycle"):
        wrap(da.ETKF(SYSTEM), 10)
    with pytest.raises(da.InputError, match="twice"):
        wrap(wrap(da.ETKF(SYSTEM)))
