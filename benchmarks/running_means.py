"""The GETKF beside the LETKF, on Lorenz-96 with 80 variables and 8 members, observed by running means.

Each filter's radius and inflation are tuned in one batched call on three runs of seed 1000, and scored on seed 0.
"""

import argparse
import time

import torch

import torchda as da
from torchda.app.output.terminal import markdown_table
from torchda.errors import suppress_run_warnings

RADII = torch.tensor([6.0, 9.0, 13.0], dtype=torch.float64)
INFLATIONS = torch.tensor([1.03, 1.05, 1.08, 1.12], dtype=torch.float64)
MODEL = da.Lorenz96(80)


def errors(method, seed, repeats, cycles):
    """The time-mean RMSE of each experiment, `(..., repeats)`, without the first fifth of the cycles."""
    generator, step = torch.Generator().manual_seed(seed), method.system.dynamics
    start = 3 * torch.randn(repeats, MODEL.size, generator=generator, dtype=torch.float64)
    truth, y = method.system.simulate(da.Repeat(step, 300)(start), cycles, generator=generator)
    noise = torch.randn(repeats, 8, MODEL.size, generator=generator, dtype=torch.float64)
    with suppress_run_warnings():
        mean = method(da.Ensemble(truth[:, :1] + 0.1 * noise), y).analysis.mean
    return (mean - truth).square().mean(-1).sqrt()[..., cycles // 5 :].mean(-1).nan_to_num(torch.inf)


@torch.no_grad()
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--widths", type=int, nargs="+", default=[7])
    parser.add_argument("--tuning-cycles", type=int, default=1000)
    parser.add_argument("--cycles", type=int, default=1000)
    parser.add_argument("--repeats", type=int, default=4)
    options, rows = parser.parse_args(), []
    grid = torch.cartesian_prod(RADII, INFLATIONS)
    for width in options.widths:
        observe = da.RunningMean(MODEL.geometry, width)
        system = da.System(da.RK4(MODEL, 0.05), observe, da.Diagonal(std=0.1), geometry=MODEL.geometry)
        for kind in (da.LETKF, da.GETKF):
            trial = kind(system, radius=grid[:, :1], inflation=grid[:, 1:], likelihood=False)
            radius, inflation = grid[errors(trial, 1000, 3, options.tuning_cycles).mean(-1).argmin()].tolist()
            began = time.process_time()
            best = kind(system, radius=radius, inflation=inflation, likelihood=False)
            found = errors(best, 0, options.repeats, options.cycles)
            rows.append(
                {
                    "Cells in a mean": str(width),
                    "Method": kind.__name__,
                    "Radius": f"{radius:g}",
                    "Inflation": f"{inflation:g}",
                    "RMSE": f"{found.mean():.4f} ± {found.std() / len(found) ** 0.5:.4f}",
                    "Lost": f"{int((found > 1).sum())} of {len(found)}",
                    "CPU seconds": f"{time.process_time() - began:.1f}",
                }
            )
    print(markdown_table(rows))


if __name__ == "__main__":
    main()
