"""Assimilate in an autoencoder's latent space.

A pulse of changing height circles a ring of 64 sites, and 8 of them are observed. The filter's state is the
code z, its model is `encode(step(decode(z)))` and its observation operator is `observe(decode(z))`. Every
member then decodes to about a pulse, whereas a filter on the 64 values can only mix its 6 members. The gain
comes from what the autoencoder learned from many more pulses.
Run with `python examples/latent_space.py`.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn

import torchda as da

SIZE, CODE = 64, 4


def pulses(count: int) -> Tensor:
    """Pulses `(count, SIZE)` at random places and of random heights."""
    angle = 2 * torch.pi * (torch.arange(SIZE) / SIZE - torch.rand(count, 1))
    return (0.5 + torch.rand(count, 1)) * torch.exp(8 * (angle.cos() - 1))


def step(x: Tensor) -> Tensor:
    return x.roll(1, -1)


def network(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, 64), nn.SiLU(), nn.Linear(64, outputs))


def main(
    output: str | Path = "outputs/latent_space.png", steps: int = 1500, seed: int = 0
) -> dict[str, float]:
    torch.manual_seed(seed)
    encode, decode = network(SIZE, CODE), network(CODE, SIZE)
    optimizer = torch.optim.Adam([*encode.parameters(), *decode.parameters()], fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.02, total_steps=steps)
    for _ in range(steps):
        x = pulses(64)
        loss = (decode(encode(x)) - x).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    encode.requires_grad_(False)
    decode.requires_grad_(False)

    observe, errors = da.Subsample(range(0, SIZE, 8)), da.Diagonal(std=0.1)
    physical = da.System(step, observe, errors)
    truth, y = physical.simulate(pulses(32), 30)  # 32 experiments at once.
    members = pulses(32 * 6).unflatten(0, (32, 6))

    # The model noise stands for what each pass through the autoencoder loses.
    noise = da.Diagonal(std=0.03 * encode(pulses(1000)).std(0))
    latent = da.System(lambda z: encode(step(decode(z))), lambda z: observe(decode(z)), errors, noise)
    codes = da.ETKF(latent, inflation=1.1)(da.Ensemble(encode(members)), y).analysis.mean
    estimates = {
        "latent": decode(codes),
        "physical": da.ETKF(physical, inflation=1.1)(da.Ensemble(members), y).analysis.mean,
        "free_run": da.FreeRun(physical)(da.Ensemble(members), y).analysis.mean,
    }
    figures = {"rmse_reconstruction": da.diagnostics.rmse(decode(encode(truth)), truth).mean().item()}
    for name, mean in estimates.items():
        figures[f"rmse_{name}"] = da.diagnostics.rmse(mean, truth)[:, 10:].mean().item()

    figure, axes = plt.subplots(figsize=(7, 3.5), layout="constrained")
    axes.plot(truth[0, -1], color="black", label="truth")
    axes.plot(range(0, SIZE, 8), y[0, -1], "o", color="black", label="observations")
    for name in ("latent", "physical"):
        axes.plot(estimates[name][0, -1], label=f"ETKF in {name} space")
    axes.set(xlabel="site", ylabel="height", title="The first experiment's last analysis, with 6 members")
    axes.legend()
    Path(output).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output)
    plt.close(figure)

    for name, value in figures.items():
        print(f"{name}: {value:.4g}")
    return figures


if __name__ == "__main__":
    main()
