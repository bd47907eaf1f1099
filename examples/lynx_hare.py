"""Estimate the four rates of a predator-prey model from fur records, by lognormal 4D-Var.

From a poor first guess, one 21-year window ends in a wrong minimum. Lengthening the window by stages finds the
right one. The data are the Hudson's Bay Company's lynx and hare pelts of 1900-1920, in thousands (Hewitt 1921),
as `hudson-bay-lynx-hare.csv` in github.com/stan-dev/example-models (BSD licence).
Run with `python examples/lynx_hare.py PATH`.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn

import torchda as da
from torchda.io import read_observations

SPECIES, RATES = ["Hare", "Lynx"], ["alpha", "beta", "gamma", "delta"]


class LotkaVolterra(nn.Module):
    """The tendency of the populations' logarithms, which keeps the populations positive."""

    rates: Tensor

    def __init__(self, rates: list[float]) -> None:
        super().__init__()
        self.register_buffer("rates", torch.tensor(rates, dtype=torch.float64))

    def forward(self, x: Tensor) -> Tensor:
        hare, lynx = x.exp().unbind(-1)
        alpha, beta, gamma, delta = self.rates.unbind(-1)
        return torch.stack([alpha - beta * lynx, delta * hare - gamma], dim=-1)


def main(
    path: str | Path, output: str | Path = "outputs/lynx_hare.png", lengthen: int | None = 5, steps: int = 4
) -> dict[str, float]:
    data = read_observations(path).to_cycles()
    y = data.y[:, [list(data.network["station"]).index(name) for name in SPECIES]]

    dynamics = da.RK4(LotkaVolterra([1.0, 0.05, 1.0, 0.05]), dt=1 / steps, steps=steps)
    plain = da.System(dynamics, torch.exp, da.Diagonal(std=0.25))  # R is that of log y.
    system = da.AugmentedSystem(plain, std={"rates": 1.0}, positive=["rates"], size=2)
    guess = system.join(y.new_full((2,), 10.0).log())
    B = system.covariance(da.Diagonal(std=1.0))
    method = da.Var4D(system, B, window=None, observation_term=da.LognormalTerm(), lengthen=lengthen)
    result = method(guess, y)

    states, parameters = system.split(result.smoothed.mean)
    figures = dict(zip(RATES, parameters["rates"][0].tolist(), strict=True))
    figures["cost"] = result.diagnostics["cost"][-1].item()

    figure, axes = plt.subplots(figsize=(8, 4), layout="constrained")
    for column, name in enumerate(SPECIES):
        axes.plot(data.times, y[:, column], "o", color=f"C{column}", label=f"{name}, recorded")
        axes.plot(data.times, states[:, column].exp(), color=f"C{column}", label=f"{name}, 4D-Var")
    axes.set(xlabel="year", ylabel="pelts (thousands)", xticks=data.times[::5], ylim=(0, None))
    figure.legend(loc="outside upper center", ncols=4)
    Path(output).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output)
    plt.close(figure)

    for name, value in figures.items():
        print(f"{name}: {value:.4g}")
    return figures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="the table of Year, Lynx and Hare")
    parser.add_argument("--output", default="outputs/lynx_hare.png")
    main(**vars(parser.parse_args()))
