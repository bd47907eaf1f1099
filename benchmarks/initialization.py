"""Fast-wave noise and error of forecasts on shallow water, with and without initialization.

The noise is the root mean square divergence of the forecast, of each member for an ensemble. The settings of both
kinds of initialization are their defaults.
"""

import argparse

import torch

import torchda as da

STARTS = {
    "none": lambda method: method,
    "incremental update": da.IncrementalUpdate,
    "digital filter": da.DigitalFilterInitialization,
    "digital filter of the whole state": lambda method: da.DigitalFilterInitialization(
        method, incremental=False
    ),
}


@torch.no_grad()
def main(cycles: int, members: int) -> None:
    generator, model = torch.Generator().manual_seed(0), da.ShallowWater((16, 16))
    grid, scored = model.geometry, slice(cycles // 4, None)
    dynamics = da.RK4(model, dt=0.04, steps=10)
    system = da.System(dynamics, da.Subsample(range(0, model.size, 5)), da.Diagonal(std=0.3), geometry=grid)
    x0 = da.RK4(model, dt=0.04, steps=1000)(model.initial_state(generator=generator))
    truth, y = system.simulate(x0, cycles, generator=generator)
    heights = da.Spectral(da.Grid(grid.shape, periodic=True), std=0.3, length=2.0)
    h = heights.sample((members + 1,), generator=generator)
    errors = torch.cat([h, model.geostrophic_wind(h)], dim=-1)
    runs = {
        "3dvar": (da.Var3D(system, da.Spectral(grid, std=0.1, length=1.0)), x0 + errors[0]),
        "letkf": (da.LETKF(system, radius=2.0, inflation=1.05), da.Ensemble(x0 + errors[0] + errors[1:])),
    }

    def noise(states: torch.Tensor) -> float:
        return float(model.divergence(states[scored]).square().mean().sqrt())

    print(
        f"The truth's noise is {noise(truth):.4f}.\n\n| Method | Start | Noise | Forecast RMSE |\n|---|---|---|---|"
    )
    for name, (method, prior) in runs.items():
        for start, wrap in STARTS.items():
            forecast = wrap(method)(prior, y, keep_members=True).forecast
            states = forecast.mean if forecast.members is None else forecast.members
            error = da.diagnostics.rmse(forecast.mean, truth)[scored].mean()
            print(f"| `{name}` | {start} | {noise(states):.4f} | {error:.4f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cycles", type=int, default=100)
    parser.add_argument("--members", type=int, default=20)
    main(**vars(parser.parse_args()))
