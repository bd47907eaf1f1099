"""Make a case's data, and time torchda on it."""

import statistics
import time

import torch
from cases import INITIAL_VARIANCE, Case

import torchda as da
from torchda.diagnostics import ensemble_crps, rank_histogram, rmse, spread


def system(size):
    return da.System(
        da.RK4(da.Lorenz96(size), 0.05), da.Identity(), da.Diagonal(std=1.0), geometry=da.Ring(size)
    )


def simulate(case):
    """The truth `(experiments, cycles + 1, n)`, which starts one step before the observations."""
    generator, model = torch.Generator().manual_seed(0), da.Lorenz96(case.size)
    x0 = da.RK4(model, 0.05, steps=200)(model.initial_state((case.experiments,), generator=generator))
    truth, y = system(case.size).simulate(x0, case.cycles + 1, generator=generator)
    return truth, y[:, 1:]


def method(case):
    lorenz, options = system(case.size), {"inflation": case.inflation, "likelihood": False}
    return {
        "letkf": lambda: da.LETKF(lorenz, radius=case.radius, **options),
        "etkf": lambda: da.ETKF(lorenz, **options),
        "enkf": lambda: da.EnKF(lorenz, **options),
        "ensrf": lambda: da.EnSRF(lorenz, **options),
        "ekf": lambda: da.EKF(lorenz, inflation=case.inflation),
        "ienks": lambda: da.IEnKS(lorenz, lag=4, iterations=3, tolerance=0, inflation=case.inflation),
    }[case.method]()


def assimilate(case, truth, y):
    """Seconds and RMSE. Building the method and its neighbour search are part of the time."""
    generator = torch.Generator().manual_seed(1)
    truth, y = truth.squeeze(0), y.squeeze(0)
    start, truth = truth[..., :1, :], truth[..., 1:, :]
    began = time.perf_counter()
    if case.members:
        noise = torch.randn(
            *start.shape[:-2], case.members, case.size, generator=generator, dtype=start.dtype
        )
        prior = da.Ensemble(start + INITIAL_VARIANCE**0.5 * noise)
    else:
        prior = da.Gaussian(start.squeeze(-2), da.Diagonal(variance=INITIAL_VARIANCE))
    run = method(case)
    result = run(run.forecast(prior), y, generator=generator, keep_members=case.diagnostics)
    if case.diagnostics:
        for stage in (result.forecast, result.analysis):
            rmse(stage.mean, truth), spread(stage.std)
        ensemble_crps(result.analysis.members, truth), rank_histogram(result.analysis.members, truth)
    seconds = time.perf_counter() - began
    return seconds, float(rmse(result.analysis.mean, truth)[..., case.cycles // 5 :].mean())


def cost_and_gradient(repeats=1000):
    """Median milliseconds of the 4D-Var cost and its gradient over 12 steps, and the gradient's norm."""
    truth, y = simulate(Case("4dvar", 0, 1.0, cycles=13))
    found = []

    class Timer(da.LBFGS):
        def forward(self, cost, start):
            times = []
            for _ in range(repeats):
                began, v = time.perf_counter(), start.clone().requires_grad_()
                (gradient,) = torch.autograd.grad(cost(v), v)
                times.append(time.perf_counter() - began)
            found.extend([1e3 * statistics.median(times), float(gradient.norm())])
            return super().forward(cost, start)

    da.Var4D(system(40), da.Diagonal(std=0.5), window=13, minimizer=Timer())(truth[0, 1] + 0.1, y[0])
    return found
