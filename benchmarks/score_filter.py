"""The ensemble score filter beside the LETKF, on Lorenz-96 observed through an arctangent (Bao et al. 2024).

The members start from N(0, I), far from the truth. The last third of the cycles is scored.
"""

import argparse
import time

import torch

import torchda as da
from torchda.app.output.terminal import markdown_table
from torchda.errors import suppress_run_warnings


@torch.no_grad()
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cycles", type=int, default=150)
    parser.add_argument("--repeats", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    generator, model = torch.Generator().manual_seed(options.seed), da.Lorenz96(100)
    system = da.System(
        da.RK4(model, 0.01, 10), da.Pointwise(torch.atan), da.Diagonal(std=0.05), geometry=model.geometry
    )
    start = da.RK4(model, 0.01, 1000)(3 * torch.randn(options.repeats, 100, generator=generator))
    truth, y = system.simulate(start, options.cycles, generator=generator)
    prior = da.Ensemble(torch.randn(options.repeats, 20, 100, generator=generator))
    methods = {"Score filter": da.EnsembleScoreFilter(system)}
    for radius, inflation in ((3.65, 1.1), (3.65, 1.05), (7.3, 1.1)):
        name = f"LETKF, radius {radius}, inflation {inflation}"
        methods[name] = da.LETKF(system, radius=radius, inflation=inflation, likelihood=False)

    rows, scored = [], slice(2 * options.cycles // 3, None)
    for name, method in methods.items():
        began = time.process_time()
        with suppress_run_warnings():
            analysis = method(prior, y, generator=generator).analysis
        errors = da.diagnostics.rmse(analysis.mean, truth)[:, scored].mean(-1)
        spread = analysis.std[:, scored].square().mean(-1).sqrt().mean()
        rows.append(
            {
                "Method": name,
                "RMSE": f"{errors.mean():.3f}",
                "Spread": f"{spread:.3f}",
                "Lost": f"{int((~(errors < 1)).sum())} of {len(errors)}",
                "CPU seconds": f"{time.process_time() - began:.1f}",
            }
        )
    print(markdown_table(rows))


if __name__ == "__main__":
    main()
