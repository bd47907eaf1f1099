"""Time a training step through the localized EnKF, beside a checkout of the release.

A step is the forward pass, the loss and the backward pass: Lorenz-96 with 40 variables, a batch of 4 ensembles
of 50 members, 20 cycles, float32. The two sides take turns, each in a process of its own with one thread.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import torch
from torch import nn

import torchda as da

SIZE, BATCH, MEMBERS, CYCLES = 40, 4, 50, 20
TRAINED = ("forcing", "network", "radius and inflation")


class Corrected(nn.Module):
    """A step of Lorenz-96, plus a network's correction."""

    def __init__(self, step):
        super().__init__()
        self.step, self.network = step, nn.Sequential(nn.Linear(SIZE, 32), nn.Tanh(), nn.Linear(32, SIZE))

    def forward(self, x):
        return self.step(x) + 0.05 * self.network(x)


def system(dynamics):
    return da.System(dynamics, da.Identity(), da.Diagonal(std=1.0), geometry=da.Ring(SIZE))


def training_step(trained, method="EnKF"):
    """A function that takes one step, and returns the loss and the gradient."""
    torch.manual_seed(0)
    generator, model = torch.Generator().manual_seed(0), da.Lorenz96(SIZE)
    x0 = da.RK4(model, 0.05, steps=200)(model.initial_state((BATCH,), generator=generator))
    truth, y = (x.float() for x in system(da.RK4(model, 0.05)).simulate(x0, CYCLES, generator=generator))
    prior = da.Ensemble(truth[:, :1] + torch.randn(BATCH, MEMBERS, SIZE, generator=generator))

    def setting(value, name):
        return nn.Parameter(torch.tensor(value)) if name in trained else value

    step = da.RK4(da.Lorenz96(SIZE, forcing=setting(7.5, "forcing")), 0.05)
    run = getattr(da, method)(
        system(Corrected(step) if trained == "network" else step),
        radius=setting(7.3, "radius"),
        inflation=setting(1.05, "inflation"),
        likelihood=False,
    ).float()

    def take():
        result = run(prior, y, generator=torch.Generator().manual_seed(1))
        loss = (result.analysis.mean - truth).square().mean()
        gradients = torch.autograd.grad(loss, [p for p in run.parameters() if p.requires_grad])
        return loss.item(), torch.cat([gradient.flatten() for gradient in gradients]).tolist()

    return take


def serve():
    """One side: for each request on its input, warm up and then time a step."""
    torch.set_num_threads(1)
    if hasattr(os, "sched_setaffinity"):  # Both sides on one core, as virtual cores differ in speed.
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    steps = {}
    for line in sys.stdin:
        trained, kernels, method = json.loads(line)
        with da.kernels(kernels):
            if line not in steps:
                steps[line] = training_step(trained, method)
                steps[line]()
            began, (loss, gradient) = time.process_time(), steps[line]()
            print(json.dumps([1e3 * (time.process_time() - began), loss, gradient]), flush=True)


def ask(side, *request):
    print(json.dumps(request), file=side.stdin, flush=True)
    return json.loads(side.stdout.readline() or sys.exit("A side ended with the error above."))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--release", type=Path, help="a checkout to compare with; without it, today's code alone"
    )
    parser.add_argument("--kernels", nargs="+", default=["numba", "torch"], choices=["numba", "torch"])
    parser.add_argument("--method", default="EnKF", choices=["EnKF", "DEnKF", "EnSRF"])
    parser.add_argument("--repeats", type=int, default=25)
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        return serve()
    if options.release and not (options.release / "torchda").is_dir():
        parser.error(f"{options.release} is no checkout of torchda")
    header = ["Trained", "Kernels", "ms", "Loss"]
    if options.release:
        header += ["Release, ms", "Loss", "Gradients differ by", "Ratio"]
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    with ExitStack() as stack:
        sides = [
            stack.enter_context(
                subprocess.Popen(
                    [sys.executable, __file__, "--serve"],
                    env=os.environ | {"PYTHONPATH": str(checkout.resolve())},
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    text=True,
                )
            )
            for checkout in (Path(da.__file__).parents[1], options.release)
            if checkout
        ]
        for kernels in options.kernels:
            for trained in TRAINED:
                turns = [
                    [ask(side, trained, kernels, options.method) for side in sides]
                    for _ in range(options.repeats)
                ]
                cells, times, gradients = [trained, kernels], [], []
                for answers in zip(*turns, strict=True):
                    milliseconds, losses, found = zip(*answers, strict=True)
                    times.append(statistics.median(milliseconds))
                    gradients.append(torch.tensor(found[0]))
                    cells += [f"{times[-1]:.1f}", f"{losses[0]:.6f}"]
                if options.release:
                    difference = (gradients[0] - gradients[1]).norm() / gradients[1].norm()
                    cells += [f"{difference:.0e}", f"{times[1] / times[0]:.2f}"]
                print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
