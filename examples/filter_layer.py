"""A filter is an `nn.Module`: train what it holds in a plain PyTorch loop.

The forcing of a Lorenz-96 model and the size of the observation errors both start wrong. The loss is the
filter's negative log-likelihood, so training needs the observations alone.
Run with `python examples/filter_layer.py`.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import nn

import torchda as da


def main(output: str | Path = "outputs/filter_layer.png", steps: int = 80, seed: int = 0) -> dict[str, float]:
    generator = torch.Generator().manual_seed(seed)
    model = da.Lorenz96(10, forcing=8.0)
    nature = da.System(da.RK4(model, dt=0.05), da.Identity(), da.Diagonal(std=0.5))

    # A batch of 16 short series: the first 8 to train on, the others to score.
    x0 = da.RK4(model, dt=0.05, steps=200)(model.initial_state((16,), generator=generator))
    truth, y = nature.simulate(x0, 12, generator=generator)
    noise = torch.randn(16, 13, 10, generator=generator, dtype=x0.dtype)
    members = (x0 + noise[:, 0]).unsqueeze(-2) + noise[:, 1:]

    forcing, obs_std = nn.Parameter(torch.tensor(6.0, dtype=x0.dtype)), da.Positive(1.5)
    system = da.System(da.RK4(da.Lorenz96(10, forcing), dt=0.05), da.Identity(), da.Diagonal(std=obs_std))
    layer = da.ETKF(system, inflation=1.05)

    @torch.no_grad()
    def score() -> float:
        return (
            da.diagnostics.rmse(layer(da.Ensemble(members[8:]), y[8:]).analysis.mean, truth[8:]).mean().item()
        )

    before, history = score(), []
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.2, betas=(0.7, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        history.append((forcing.item(), obs_std().item()))
        loss = -layer(da.Ensemble(members[:8]), y[:8]).log_likelihood.mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    figures = {"forcing": forcing.item(), "obs_std": obs_std().item()}
    figures |= {"rmse_before": before, "rmse_after": score()}

    figure, panels = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
    for column, (name, true) in enumerate({"forcing": 8.0, "observation error std": 0.5}.items()):
        panels[column].plot([row[column] for row in history], label="learned")
        panels[column].axhline(true, color="black", linestyle="--", label="true")
        panels[column].set(xlabel="training step", ylabel=name)
        panels[column].legend()
    Path(output).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output)
    plt.close(figure)

    for name, value in figures.items():
        print(f"{name}: {value:.4g}")
    return figures


if __name__ == "__main__":
    main()
