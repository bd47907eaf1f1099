"""Bring your own model and observation operator: check their derivatives, then assimilate.

Any module `(..., n) -> (..., n)` is a model, and any module `(..., n) -> (..., p)` an observation operator.
Run with `python examples/own_model.py`.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn

import torchda as da


class Lattice(nn.Module):
    """Chaotic sine maps on a ring, each mixed with its two neighbours. One call is one cycle."""

    def forward(self, x: Tensor) -> Tensor:
        x = 3.6 * x.sin()
        return 0.6 * x + 0.2 * (x.roll(1, -1) + x.roll(-1, -1))


class Sensors(nn.Module):
    """Each sensor sees the mean of two neighbouring sites, and saturates."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.locations = torch.arange(size) + 0.5  # Localization reads this; or use da.Located.

    def forward(self, x: Tensor) -> Tensor:
        return torch.asinh((x + x.roll(-1, -1)) / 2)


def main(output: str | Path = "outputs/own_model.png", cycles: int = 200, seed: int = 0) -> dict[str, float]:
    generator, size = torch.Generator().manual_seed(seed), 32
    model, sensors = Lattice(), Sensors(size)
    x0 = torch.randn(size, generator=generator, dtype=torch.float64)

    # Variational methods and training rely on these derivatives. A right tangent has order 2.
    figures = {}
    for name, module in {"model": model, "sensors": sensors}.items():
        figures[f"{name}_tangent_order"] = da.diagnostics.tangent_test(module, x0).order
        figures[f"{name}_adjoint_error"] = da.diagnostics.adjoint_test(module, x0).error

    system = da.System(model, sensors, da.Diagonal(std=0.03), da.Diagonal(std=0.02), geometry=da.Ring(size))
    truth, y = system.simulate(x0, cycles, generator=generator)
    prior = da.Ensemble(x0 + 0.1 * torch.randn(20, size, generator=generator, dtype=x0.dtype))
    methods = {"free_run": da.FreeRun(system), "letkf": da.LETKF(system, radius=4.0, inflation=1.1)}

    figure, axes = plt.subplots(figsize=(7, 3.5), layout="constrained")
    for name, method in methods.items():
        error = da.diagnostics.rmse(method(prior, y, generator=generator).analysis.mean, truth)
        figures[f"rmse_{name}"] = error.mean().item()
        axes.semilogy(error, label=name)
    axes.set(xlabel="cycle", ylabel="analysis RMSE", title="A lattice of sine maps")
    axes.legend()
    Path(output).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output)
    plt.close(figure)

    for name, value in figures.items():
        print(f"{name}: {value:.4g}")
    return figures


if __name__ == "__main__":
    main()
