"""The particle filter's log-likelihoods of the influenza example beside pomp's, and the cost of estimating two rates.

pomp's figures are from King and Ionides's short course. Each of ours is the log of the mean likelihood of independent
filters, with its jackknife standard error.
"""

import argparse
import math
import runpy
import time
from pathlib import Path

import torch

import torchda as da
from torchda.app.output.terminal import markdown_table

EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "influenza.py"))
POMP = {
    (3.5655, 1.8497, 0.9009): "-74.53 +/- 0.10",
    (3.4045, 2.0021, 0.9666): "-73.78 +/- 0.12",
    (3.5714, 1.4339, 0.7934): "-76.06 +/- 0.10",
}
Y = torch.tensor([torch.nan, *EXAMPLE["IN_BED"]], dtype=torch.float64)[:, None]


def average_likelihoods(logs):
    """The log of the mean likelihood, and its standard error."""
    count = len(logs)
    without_one = logs.expand(count, -1).clone().fill_diagonal_(-math.inf).logsumexp(-1)
    return logs.logsumexp(0) - math.log(count), without_one.std(correction=0) * (count - 1) ** 0.5


def measure_seconds(system, prior):
    before = time.process_time()
    da.ParticleFilter(system)(prior, Y, generator=torch.Generator().manual_seed(1))
    return time.process_time() - before


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, default=20_000)
    parser.add_argument("--repeats", type=int, default=40)
    options = parser.parse_args()
    torch.set_num_threads(1)
    generator = torch.Generator().manual_seed(0)
    start = torch.tensor([762.0, 1.0, 0.0], dtype=torch.float64).expand(options.particles, 3)

    rows = []
    for parameters, published in POMP.items():
        method = da.ParticleFilter(EXAMPLE["build_system"](*parameters))
        logs = method(
            da.Ensemble(start.expand(options.repeats, -1, -1)), Y, generator=generator
        ).log_likelihood
        found, error = average_likelihoods(logs)
        rows.append(
            {"beta, mu, rho": str(parameters), "pomp": published, "torchda": f"{found:.2f} +/- {error:.2f}"}
        )
    print(markdown_table(rows))

    plain = EXAMPLE["build_system"]()
    augmented = da.AugmentedSystem(plain, std={"beta": 0.3, "mu": 0.3}, positive=["beta", "mu"], size=3)
    runs = (plain, da.Ensemble(start)), (augmented, augmented.ensemble(start, generator=generator))
    seconds = torch.tensor([[measure_seconds(*run) for run in runs] for _ in range(5)]).median(0).values
    print(
        f"Estimating beta and mu takes {seconds[1] / seconds[0]:.2f} times the plain filter's {seconds[0]:.2f} s."
    )


if __name__ == "__main__":
    main()
