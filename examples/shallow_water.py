"""Two ways to keep an analysis of rotating shallow water in balance.

With `da.Balanced` as B, one observation of the height also corrects the wind, geostrophically. With a B that
knows no balance, 4D-Var excites fast gravity waves, which the term `da.DigitalFilter` damps.
Run with `python examples/shallow_water.py`.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import torchda as da


def rms(x: Tensor) -> float:
    return x.square().mean().sqrt().item()


def one_observation(output: Path) -> dict[str, float]:
    model = da.ShallowWater((24, 24))
    grid, sites = model.geometry, 24 * 24
    unbalanced = da.Spectral(grid, std=[1.0, 0.1, 0.1], length=2.5)
    B = da.Balanced(grid, unbalanced, balance=model.geostrophic_wind, homogeneous=True)
    system = da.System(da.RK4(model, dt=0.04), da.Interpolate(grid, [[12.0, 12.0]]), da.Diagonal(std=0.5))
    rest = torch.zeros(model.size, dtype=torch.float64)
    increment = da.Var3D(system, background=B).analyse(rest, rest.new_ones(1)).mean
    height, wind = increment[:sites], increment[sites:]

    h, u, v = increment.reshape(3, 24, 24)
    figure, axes = plt.subplots(figsize=(6, 5.2), layout="constrained")
    image = axes.imshow(h, origin="lower", cmap="RdBu_r", vmin=-1, vmax=1)
    arrows = axes.quiver(u, v, angles="xy", scale_units="xy", scale=0.35, pivot="middle", minlength=0)
    axes.quiverkey(arrows, 0.76, 0.05, 0.4, "wind of 0.4", labelpos="E")
    axes.plot(12, 12, "*", color="gold", markeredgecolor="black", markersize=13, label="height observed: +1")
    axes.set(xlabel="x (grid points)", ylabel="y (grid points)", title="The increment from one observation")
    axes.legend(loc="upper left")
    figure.colorbar(image, label="height increment", shrink=0.85)
    figure.savefig(output / "balanced_increment.png")
    plt.close(figure)

    # In balance the Coriolis force cancels the pressure gradient, so the model hardly accelerates the wind.
    def acceleration(x: Tensor) -> float:
        return rms((model(x) - model(rest))[sites:])

    return {
        "height_increment": height.max().item(),
        "wind_increment": torch.hypot(u, v).max().item(),
        "ageostrophic_share": rms(wind - model.geostrophic_wind(height)) / rms(wind),
        "acceleration_share": acceleration(increment) / acceleration(torch.cat([height, 0 * wind])),
    }


def digital_filter(output: Path, tolerance: float, seed: int) -> dict[str, float]:
    generator = torch.Generator().manual_seed(seed)
    model = da.ShallowWater((16, 16))
    grid = model.geometry
    heights = da.Subsample(range(0, 16 * 16, 3))
    system = da.System(da.RK4(model, dt=0.04, steps=2), heights, da.Diagonal(std=0.1))
    x0 = da.RK4(model, dt=0.04, steps=300)(model.initial_state(generator=generator))
    truth, y = system.simulate(x0, 40, generator=generator)

    # The first guess has a balanced error, but B treats the three fields as independent.
    error = da.Spectral(grid, std=0.3, length=2.0).sample(generator=generator)[: 16 * 16]
    guess = x0 + torch.cat([error, model.geostrophic_wind(error)])
    B = da.Spectral(grid, std=0.3, length=2.0)

    window, runs = 2, {"truth": truth, "background": system.simulate(guess, 40)[0]}
    for name, terms in {"without_jc": [], "with_jc": [da.DigitalFilter(steps=16, std=0.05)]}.items():
        method = da.Var4D(system, B, window=window, terms=terms, minimizer=da.LBFGS(tolerance=tolerance))
        start = method(guess, y[:window]).smoothed.mean[0]
        runs[name] = system.simulate(start, 40)[0]

    figures = {}
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    for (name, run), colour in zip(runs.items(), ("black", "grey", "C1", "C0"), strict=True):
        noise = model.divergence(run[window:]).square().mean(-1).sqrt()
        figures[f"noise_{name}"] = noise.mean().item()
        left.plot(range(window, 40), noise, color=colour, label=name)
        if name != "truth":
            rmse = da.diagnostics.rmse(run, truth)[window:]
            figures[f"rmse_{name}"] = rmse.mean().item()
            right.plot(range(window, 40), rmse, color=colour)
    left.set(xlabel="cycle", ylabel="root mean square divergence", ylim=(0, None), title="Fast-wave noise")
    right.set(xlabel="cycle", ylabel="RMSE", ylim=(0, None), title="Forecast error")
    figure.legend(loc="outside lower center", ncols=4)
    figure.savefig(output / "digital_filter.png")
    plt.close(figure)
    return figures


def main(
    output: str | Path = "outputs/shallow_water", tolerance: float = 1e-3, seed: int = 0
) -> dict[str, float]:
    Path(output).mkdir(parents=True, exist_ok=True)
    figures = one_observation(Path(output)) | digital_filter(Path(output), tolerance, seed)
    for name, value in figures.items():
        print(f"{name}: {value:.4g}")
    return figures


if __name__ == "__main__":
    main()
