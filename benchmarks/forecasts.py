"""The forecasts of the fluid models and their gradients, with and without the kernels, and SQG's beside its FFTs.

Times are processor time on one thread, and the least of several rounds in which the compared jobs take turns.
"""

import argparse
import collections
import time
from functools import partial

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchda as da

PATHS = ("torch", "numba")
FFT = torch.ops.aten._fft_c2c.default  # noqa: SLF001 (what torch's complex transforms call)


class Transforms(TorchDispatchMode):
    """Counts the FFTs that are made, by their input's shape and their arguments."""

    def __init__(self):
        super().__init__()
        self.counts = collections.Counter()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function is FFT:
            self.counts[args[0].shape, tuple(args[1]), *args[2:]] += 1
        return function(*args, **(kwargs or {}))


def transforms(counts, dtype):
    """A job that makes these FFTs and nothing else."""
    inputs = {key: torch.randn(key[0], dtype=dtype.to_complex()) for key in counts}

    def job():
        for key, count in counts.items():
            for _ in range(count):
                FFT(inputs[key], *key[1:])

    return job


def least(jobs, rounds):
    seconds = collections.defaultdict(list)
    for _ in range(rounds):
        for name, job in jobs.items():
            began = time.process_time()
            job()
            seconds[name].append(time.process_time() - began)
    return {name: min(times) for name, times in seconds.items()}


def forecast(path, model, x):
    with da.kernels(path):
        return model(x)


def gradient(path, model, x):
    x = x.clone().requires_grad_()
    return torch.autograd.grad(forecast(path, model, x).square().sum(), x)[0]


def beside_transforms(model, x, rounds):
    finer = 3 * model.points // 2
    # Each of a step's four stages takes four slopes to the grid and one product back, both levels at once.
    plain = {((len(x), finer, finer), (1, 2), 0, True): 20 * model.steps}
    for path in PATHS:
        with Transforms() as made:
            forecast(path, model, x)
        jobs = {"own": transforms(made.counts, x.dtype), "plain": transforms(plain, x.dtype)}
        found = least(jobs | {"all": partial(forecast, path, model, x)}, rounds)
        print(
            f"  {path}: {found['all'] / found['own']:.2f} times its own FFTs, "
            f"{found['all'] / found['plain']:.2f} times the plain count on the finer grid"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--points", type=int, default=64, help="along SQG's side; the others keep in proportion"
    )
    parser.add_argument("--members", type=int, default=20)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    torch.set_num_threads(1)
    points, generator = options.points, torch.Generator().manual_seed(0)
    sqg, qg = da.SQG(points), da.QG(2 * points + 1, dt=1.0, steps=5)
    water = da.ShallowWater((max(4, points // 4),) * 2)
    cases = {"SQG": (sqg, sqg), "QG": (qg, qg), "shallow water": (water, da.RK4(water, 0.04, 5))}
    for dtype in (torch.float32, torch.float64):
        for name, (model, dynamics) in cases.items():
            x = model.initial_state((options.members,), generator=generator, dtype=dtype)
            print(f"{name}, {len(x)} states of {model.size} variables in {dtype}")
            # A gradient keeps every stage of every step, so it is taken of fewer states.
            for job, states in ((forecast, x), (gradient, x[: 4 if model is sqg else None])):
                plain, fused = (job(path, dynamics, states) for path in PATHS)
                found = least({path: partial(job, path, dynamics, states) for path in PATHS}, options.rounds)
                print(
                    f"  {job.__name__} of {len(states)}: torch {1e3 * found['torch']:.1f} ms, "
                    f"numba {1e3 * found['numba']:.1f} ms, {found['torch'] / found['numba']:.1f} times as fast, "
                    f"relative difference {(fused - plain).norm() / plain.norm():.0e}"
                )
            if model is sqg:
                beside_transforms(model, x, options.rounds)


if __name__ == "__main__":
    main()
