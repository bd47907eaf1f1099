"""Uneven times, and known inputs for each cycle."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from lightning.pytorch import Trainer
from torch import nn

import torchda as da
from tests.support import NAN, assimilate, close, exact_members, eye, kalman_update, normal, seeded, tensor
from torchda.models.forced import replace_inputs
from torchda.training import FilterTraining, Trajectories, TrajectoryData

TIMES, RATE = tensor([0.3, 0.45, 1.4, 1.4, 1.57, 3.0]), 0.7
R = da.Diagonal(std=0.5)


def forced(t, x):
    return -RATE * x + torch.sin(t)


def solve_exactly(x, start, end):
    def periodic(t):
        return (RATE * t.sin() - t.cos()) / (1 + RATE**2)

    return periodic(end) + (x - periodic(start)) * torch.exp(-RATE * (end - start))


@pytest.mark.parametrize(
    "build",
    [
        da.EKF,
        da.ETKF,
        lambda system: da.Var4D(
            system, da.Diagonal(std=1.0), window=None, minimizer=da.LBFGS(tolerance=1e-10)
        ),
    ],
)
def test_a_forced_equation_at_uneven_times_has_its_closed_form(build):
    y = normal(len(TIMES), 1)
    decay, response = torch.exp(-RATE * (TIMES - TIMES[0]))[:, None], solve_exactly(0, TIMES[0], TIMES)
    start, P, _ = kalman_update(tensor([0.0]), eye(1), decay, 0.25 * eye(len(y)), y[:, 0] - response)

    method = build(da.System(da.RK4(forced, dt=0.02, times=TIMES), da.Identity(), R))
    result = assimilate(method, exact_members(tensor([0.0]), eye(1), 4), y)
    close(result.analysis.mean[-1], solve_exactly(start, TIMES[0], TIMES[-1]), 1e-8)
    if result.smoothed is None:
        close(result.analysis.std[-1], decay[-1] * P[0].sqrt(), 1e-8)
    else:
        close(result.smoothed.mean[:, 0], solve_exactly(start, TIMES[0], TIMES), 1e-8)


@pytest.mark.parametrize(("scheme", "order"), [(da.Euler, 1), (da.Heun, 2), (da.RK4, 4)])
def test_each_scheme_keeps_its_order(scheme, order):
    def error(dt):
        system = da.System(scheme(forced, dt, times=[1.0, 2.0]), da.Identity(), R)
        return (system.step(tensor([1.0])) - solve_exactly(1.0, tensor(1.0), tensor(2.0))).abs()

    assert (error(0.02) / error(0.01)).log2().item() == pytest.approx(order, abs=0.05)


@given(st.floats(0, 3), st.floats(0.1, 1))
def test_steps_are_the_fewest_that_are_short_enough(length, dt):
    seen = []
    scheme = da.Euler(lambda t, x: seen.append(float(t)) or torch.ones_like(x), dt, times=[5, 5 + length])
    close(da.System(scheme, da.Identity(), R).step(tensor([0.0])), length, 1e-12)
    assert (len(seen) - 1) * dt < length + 1e-12 and length <= len(seen) * dt * (1 + 1e-8) + 1e-12


def test_even_times_equal_steps_for_a_built_in_model():
    model, x = da.Lorenz96(6), normal(6)
    timed = da.System(
        da.RK4(model, 0.05, times=0.15 * torch.arange(4, dtype=torch.float64)), da.Identity(), R
    )
    close(timed.simulate(x, 4)[0][-1], da.RK4(model, 0.05, 9)(x))


def test_times_in_float32_take_no_extra_step():
    calls = []
    scheme = da.Euler(lambda t, x: calls.append(t) or x, 0.1, times=0.1 * torch.arange(50))
    da.System(scheme, da.Identity(), R).simulate(torch.zeros(1), 50)
    assert len(calls) == 49


@pytest.mark.parametrize("kind", [da.EKF, da.ETKF])
def test_each_experiment_has_its_own_times_and_inputs(kind):
    def run(times, inputs):
        tendency = da.Forced(lambda t, x, u: forced(t, x) + u[..., :1] * u[..., 1:], inputs)
        system = da.System(da.RK4(tendency, 0.2, times=times), da.Identity(), R)
        return assimilate(kind(system), normal(3, 1), normal(6, 1)).analysis.mean

    times, inputs = torch.stack([TIMES, 2 * TIMES, 9 + TIMES / 3]), normal(3, 5, 2)
    close(run(times, inputs), torch.stack(list(map(run, times, inputs))))


def test_inputs_equal_a_control_for_each_cycle():
    inputs, y, prior = normal(4, 2), normal(5, 2, seed=1), da.Gaussian(tensor([0.0, 0.0]), R)
    given = da.System(da.Forced(lambda x, u: 0.5 * x + u, inputs), da.Identity(), R)
    control = da.System(da.Linear(0.5 * eye(2), control=da.PerCycle(inputs)), da.Identity(), R)
    close(da.EKF(given)(prior, y).analysis.mean, da.EKF(control)(prior, y).analysis.mean)


def test_a_sequence_of_models_keeps_its_order():
    steps = nn.Sequential(da.Forced(torch.add, tensor([1.0])), da.Linear(tensor([[3.0]])))
    close(da.System(steps, da.Identity(), R).step(tensor([1.0])), 6)


def test_an_operator_and_the_noise_take_inputs_too():
    hour, y, prior = normal(5).abs(), normal(5, 1, seed=1), da.Gaussian(tensor([0.0]), R)
    observe, noise = da.Forced(lambda x, u: x + u, hour), da.Forced(lambda x, u: da.Diagonal(std=u), hour)
    given = da.System(da.Identity(), observe, R, noise)
    plain = da.System(da.Identity(), da.Identity(), R, da.Diagonal(std=da.PerCycle(hour[:, None])))
    close(da.EKF(given)(prior, y).analysis.mean, da.EKF(plain)(prior, y - hour[:, None]).analysis.mean)


class Decay(nn.Module):
    def __init__(self, rate):
        super().__init__()
        self.rate = nn.Parameter(tensor(rate))

    def forward(self, *arguments):
        return -self.rate * arguments[-1]


@pytest.mark.parametrize("kind", [da.EKF, da.ETKF])
def test_a_parameter_is_estimated_at_uneven_times(kind):
    def estimate(dynamics):
        plain = da.System(dynamics, da.Identity(), da.Diagonal(std=0.01))
        system = da.AugmentedSystem(plain, std={"rate": 0.2}, size=1)
        members = exact_members(tensor([1.0, 0.5]), tensor([1e-4, 0.04]).diag(), 20)
        return assimilate(kind(system), members, torch.exp(-RATE * (times - times[0]))[:, None]).final.mean[1]

    times, model = TIMES.unique(), Decay(0.5)
    listed = estimate(da.PerCycle([da.RK4(model, float(gap)) for gap in times.diff()]))
    close(listed, estimate(da.RK4(model, 9.0, times=times)))
    assert listed.item() == pytest.approx(RATE, abs=0.02)


class Bucket(nn.Module):
    def __init__(self, gain):
        super().__init__()
        self.gain = nn.Parameter(tensor([gain, 0.0]))

    def forward(self, x, rain):
        return 0.5 * x + self.gain[0] * rain


@pytest.mark.wide
@pytest.mark.parametrize("chunk", [4, 12])
def test_training_takes_the_inputs_of_each_trajectory(chunk):
    def build(gain, rain):
        return da.System(da.Forced(Bucket(gain), rain), da.Identity(), da.Diagonal(std=0.1), 0.01 * R)

    rain, start = normal(8, 12, 1).exp(), torch.zeros(8, 1, dtype=torch.float64)
    with torch.no_grad():
        y = build(2.0, rain).simulate(start, 12, generator=seeded())[1]
    method = da.EKF(build(1.5, torch.zeros(1, 1)))
    module = FilterTraining(
        method, loss="likelihood", prior=lambda guess, _: da.Gaussian(guess, R), learning_rate=0.02
    )
    data = TrajectoryData(Trajectories(start, y, inputs=rain), chunk=chunk, batch_size=5)
    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    Trainer(max_steps=100, accelerator="cpu", **quiet).fit(module, data)
    assert method.system.dynamics.model.gain[0].item() == pytest.approx(2, abs=0.06)
    assert method(da.Gaussian(start[0], R), y[0, :2]).analysis.mean.shape == (2, 1)


def test_training_refuses_to_replace_two_sets_of_inputs():
    system = da.System(da.Forced(torch.add, normal(3)), da.Forced(torch.add, normal(3, seed=1)), R)
    with pytest.raises(da.InputError, match="give each part all the inputs"):
        replace_inputs(system, normal(2, 3, 1), 0)


@pytest.mark.parametrize(
    ("dynamics", "message"),
    [
        (lambda: da.RK4(forced, 0.1, times=[0, 2, 1]), "falls after index 1"),
        (lambda: da.RK4(forced, 0.1, times=[0, float("nan"), 1]), "times"),
        (lambda: da.RK4(forced, 0.1, times=[0, 1]), "times has 2 entries"),
        (lambda: da.RK4(forced, 0.1, 2, times=TIMES), "steps=2"),
        (lambda: da.RK4(lambda x: x, 0.1, times=TIMES), r"f\(t, x\)"),
        (lambda: da.RK4(lambda x, rate=0.5: x, 0.1, times=TIMES), r"f\(t, x\)"),
        (lambda: da.RK4(da.Forced(lambda x, u: x, TIMES), 0.1, times=TIMES), r"f\(t, x, u\)"),
        (lambda: da.Forced(torch.add, normal(1, 1)), "cycle 1 needs a row"),
        (lambda: da.Forced(torch.add, tensor([0.0, float("nan")])), "inputs"),
    ],
)
def test_bad_times_and_inputs_are_named(dynamics, message):
    with pytest.raises(da.InputError, match=message):
        da.ETKF(da.System(dynamics(), da.Identity(), R))(da.Ensemble(normal(3, 1)), normal(3, 1))


def test_a_model_in_the_wrong_place_is_named():
    with pytest.raises(da.InputError, match="give times="):
        da.RK4(forced, 0.1)
    with pytest.raises(da.InputError, match="put Forced inside"):
        da.Forced(da.RK4(torch.sin, 0.1), TIMES)
    with pytest.raises(da.InputError, match="turn dates"):
        da.RK4(forced, 0.1, times=["2020-01-01", "2020-01-02"])
    with pytest.warns(da.SetupWarning, match="draws anew at each stage"):
        da.Heun(da.Stochastic(torch.randn_like), 0.1)


def test_augmentation_takes_each_experiments_times_in_one_call():
    def forecast(times):
        model = Decay(0.5)
        model.register_forward_hook(lambda *_: calls.append(1))
        system = da.AugmentedSystem(
            da.System(da.Euler(model, 0.1, times=times), da.Identity(), R), std={"rate": 0.1}, size=1
        )
        return da.FreeRun(system).forecast(da.Ensemble(normal(20, 2))).members

    calls, times = [], tensor([[0, 0.1], [0, 0.3]])
    together = forecast(times)
    assert len(calls) == 2 * 3  # Three steps, and once more to look for draws.
    close(together, torch.stack([forecast(row) for row in times]))


def test_noise_that_grows_with_the_interval_leaves_a_padded_series_as_it_was():
    def run(times, y):
        noise = da.Forced(lambda x, dt: da.Diagonal(variance=0.25 * dt), times.diff()[..., None])
        system = da.System(
            da.RK4(lambda t, x: -x, 0.05, times=times), da.Identity(), da.Diagonal(std=0.1), noise
        )
        return da.EKF(system)(da.Gaussian(tensor([1.0]), da.Diagonal(std=1.0)), y[..., None])

    alone = run(tensor([1, 2, 2.2]), tensor([1, 0.4, 0.3]))
    padded = run(tensor([[0, 1, 2, 3], [1, 2, 2.2, 2.2]]), tensor([[1, 1, 1, 1], [1, 0.4, 0.3, NAN]]))
    close(padded.final.std[1], alone.final.std)
    close(padded.log_likelihood[1], alone.log_likelihood)
