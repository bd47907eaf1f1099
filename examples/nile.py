"""Fit a Kalman filter's R and Q to the Nile's annual flow by maximum likelihood, then smooth across a gap.

The level is a random walk, observed with noise. The data are the flows at Aswan, 1871-1970 (Cobb 1978, public
domain), which ship with statsmodels. Run with `pip install statsmodels; python examples/nile.py`.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
from statsmodels.datasets import nile

import torchda as da


def main(output: str | Path = "outputs/nile.png") -> dict[str, float]:
    data = nile.load_pandas().data
    years, y = (
        torch.tensor(data["year"].to_numpy()),
        torch.tensor(data[["volume"]].to_numpy()),
    )  # y is (T, 1).

    R, Q = da.Positive(10_000.0), da.Positive(10_000.0)
    system = da.System(da.Identity(), da.Identity(), da.Diagonal(variance=R), da.Diagonal(variance=Q))
    prior = da.Gaussian(y.new_zeros(1), da.Diagonal(variance=1e7))
    kalman = da.KalmanFilter(system)
    fit = da.fit_parameters(kalman, prior, y)
    print(fit)
    system.requires_grad_(False)
    figures = {"R": R().item(), "Q": Q().item(), "log_likelihood": fit.log_likelihood}

    gap = (years >= 1921) & (years <= 1940)
    result = da.RTSSmoother(system)(prior, y.masked_fill(gap[:, None], torch.nan))
    level, std = result.smoothed.mean[:, 0], result.smoothed.std[:, 0]
    figures["gap_std_filter"] = result.analysis.std[gap].max().item()
    figures["gap_std_smoother"] = std[gap].max().item()

    figure, axes = plt.subplots(figsize=(8, 4), layout="constrained")
    axes.plot(years[~gap], y[~gap], ".", color="black", label="observed")
    axes.plot(years[gap], y[gap], "x", color="grey", label="withheld")
    axes.plot(years, result.analysis.mean, color="C1", linewidth=1, label="filter")
    axes.plot(years, level, color="C0", label="smoother")
    axes.fill_between(
        years, level - 2 * std, level + 2 * std, color="C0", alpha=0.2, label="smoother ± 2 std"
    )
    axes.set(xlabel="year", ylabel="annual flow (10⁸ m³)", title="The Nile at Aswan")
    axes.legend(ncols=2)
    Path(output).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output)
    plt.close(figure)

    for name, value in figures.items():
        print(f"{name}: {value:.7g}")
    return figures


if __name__ == "__main__":
    main()
