"""How time and memory grow with the state, the run's length and a tuning grid. Each run has its own process."""

import argparse
import multiprocessing
import resource
import tempfile
import time

import torch
from torchda_side import system

import torchda as da
from torchda.app import main as torchda
from torchda.app.config.experiment import Experiment
from torchda.app.config.loading import load_config
from torchda.app.scoring.search import grid_points, score
from torchda.localization.geometry import get_coordinates
from torchda.numerics.approximation import chebyshev
from torchda.numerics.ensemble import tile_solvers as series


def twin(size, cycles):
    generator, model = torch.Generator().manual_seed(0), da.Lorenz96(size)
    x0 = da.RK4(model, 0.05, steps=100)(model.initial_state(generator=generator))
    guess = x0 + 0.3 * torch.randn(size, generator=generator, dtype=x0.dtype)
    return x0, guess, generator, system(size)


def letkf(size, cycles, members=20):
    """Microseconds per variable and cycle, the last RMSE, and the arithmetic of the series per second."""
    truth, guess, generator, lorenz = twin(size, cycles)
    method = da.LETKF(lorenz, radius=7.3, inflation=1.02, likelihood=False)
    belief = da.Ensemble(guess + 0.3 * torch.randn(members, size, generator=generator, dtype=guess.dtype))
    seconds = []
    for _ in range(cycles):
        y = truth + torch.randn(size, generator=generator, dtype=truth.dtype)
        began = time.perf_counter()
        belief = method.forecast(method.analyse(belief, y))
        seconds.append(time.perf_counter() - began)
        truth = lorenz.step(truth)
    steady = sorted(seconds[cycles // 2 :])[cycles // 4]
    error = float(da.diagnostics.rmse(belief.mean, truth))
    return {
        "microseconds per variable": 1e6 * steady / size,
        "forecast RMSE": error,
        "GFLOPS": size * operations(method, belief) / steady / 1e9,
    }


def operations(method, belief):
    """In the matrix products of one variable's analysis, from the series that some tiles need now."""
    geometry = method.system.geometry
    taper = method.localization.sparse(geometry, get_coordinates(geometry), like=belief.members)
    _, sources, weights = next(taper.chunks(2**17))
    members = len(belief.members)
    Y = ((belief.members - belief.mean) / (members - 1) ** 0.5).T[sources]
    terms = chebyshev.tabulate_coefficients(torch.float64)[1][series.bound_eigenvalues(Y, weights)].mean()
    return (4 * terms - 2) * members * sources.shape[-1]


def matrix_product(size=2000):
    a = torch.ones(size, size, dtype=torch.float64)
    times = []
    for _ in range(4):
        began = time.perf_counter()
        a @ a
        times.append(time.perf_counter() - began)
    return {"GFLOPS": 2 * size**3 / min(times) / 1e9}


def variational(size, window):
    x0, guess, generator, lorenz = twin(size, 8)
    truth, y = lorenz.simulate(x0, 8, generator=generator)
    B = da.Spectral(lorenz.geometry, std=0.4, length=0.5)
    began = time.perf_counter()
    result = (da.Var3D if window == 1 else da.Var4D)(
        lorenz, B, window=window, minimizer=da.LBFGS(tolerance=0.1)
    )(guess, y)
    return {
        "seconds": time.perf_counter() - began,
        "last RMSE": float(da.diagnostics.rmse(result.final.mean, truth[-1])),
    }


def command(cycles):
    with tempfile.TemporaryDirectory() as folder:
        settings = "run ensemble=20 repeats=2 logger=none figures=false progress=false"
        torchda([*settings.split(), "cycles=10", f"hydra.run.dir={folder}/warm"])
        began = time.perf_counter()
        torchda([*settings.split(), f"cycles={cycles}", f"hydra.run.dir={folder}/run"])
        return {"seconds": time.perf_counter() - began}


def tuning(points, cycles):
    """One batch against its runs one by one, in one process and on data that is already there."""
    experiment = Experiment(
        load_config(f"ensemble=10 repeats=4 cycles={cycles} seed=1000 likelihood=false adapt=false".split())
    )
    grid = grid_points(
        {
            "inflation": torch.linspace(1.01, 1.1, points).tolist(),
            "radius": torch.linspace(3, 15, points).tolist(),
        }
    )
    began = time.perf_counter()
    score(experiment, grid, "rmse")
    together = time.perf_counter() - began
    members, y = experiment.prior().members, experiment.source.take(cycles)[1]
    torch.set_num_threads(1)
    began = time.perf_counter()
    for point in grid:
        for repeat in range(4):
            da.LETKF(experiment.system, **point, rotate=True, likelihood=False)(
                da.Ensemble(members[repeat]), y[repeat]
            )
    alone = time.perf_counter() - began
    return {"seconds as a batch": together, "seconds one by one": alone, "ratio": alone / together}


def measured(function, *arguments):
    with da.kernels("numba"):
        return function(*arguments) | {"peak MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["size", "variational", "length", "tuning"])
    parser.add_argument("--shrink", type=int, default=1, help="divide sizes and lengths by this")
    options = parser.parse_args()
    k = options.shrink
    parts = {
        "size": [(matrix_product,), *((letkf, 10**power // k, 30) for power in (4, 5, 6))],
        "variational": [(variational, 10**5 // k, 1), (variational, 10**5 // k, 4)],
        "length": [(command, 2000 // k), (command, 20000 // k)],
        "tuning": [(tuning, 10, 500 // k)],
    }
    for function, *arguments in (job for part in options.parts for job in parts[part]):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            found = pool.apply(measured, (function, *arguments))
        print(
            f"{function.__name__}{tuple(arguments)}:",
            ", ".join(f"{name} {value:.4g}" for name, value in found.items()),
            flush=True,
        )


if __name__ == "__main__":
    main()
