"""Filter an epidemic of influenza with a random model and counts, and estimate its rates.

The data are the boys in bed at an English boarding school of 763, on each of 14 days in 1978 (British Medical
Journal 1978, 1:578). The model and the parameters are those of King and Ionides's short course on pomp, whose
particle filter gives a log-likelihood of -74.53. Run with `python examples/influenza.py`.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch.distributions import Binomial, Poisson

import torchda as da

IN_BED = [1, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4]


class Epidemic(torch.nn.Module):
    """A twelfth of a day for the numbers of boys who are susceptible, infectious and in bed."""

    def __init__(self, beta: float, mu: float) -> None:
        super().__init__()
        self.register_buffer("beta", torch.tensor(beta, dtype=torch.float64))
        self.register_buffer("mu", torch.tensor(mu, dtype=torch.float64))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        rates = torch.broadcast_tensors(self.beta * x[..., 1] / 763, self.mu, x.new_tensor(0.33247))
        leaving = Binomial(x, -torch.expm1(-torch.stack(rates, -1) / 12), validate_args=False).sample()
        return x - leaving + torch.nn.functional.pad(leaving[..., :2], (1, 0))


def build_system(beta: float = 3.5655, mu: float = 1.8497, rho: float = 0.9009) -> da.System:
    day = da.Stochastic(da.Repeat(Epidemic(beta, mu), 12))
    return da.System(day, lambda x: rho * x[..., 2:] + 1e-6, likelihood=da.TorchLikelihood(Poisson))


def main(output: str | Path = "outputs/influenza.png", particles: int = 20_000) -> dict[str, float]:
    y = torch.tensor([torch.nan, *IN_BED], dtype=torch.float64)[:, None]  # Nobody counted on day 0.
    start = torch.tensor([762.0, 1.0, 0.0], dtype=torch.float64).expand(particles, 3)
    generator = torch.Generator().manual_seed(0)
    result = da.ParticleFilter(build_system())(da.Ensemble(start), y, generator=generator)
    figures = {"log_likelihood": result.log_likelihood.item()}

    guessed = da.AugmentedSystem(
        build_system(beta=3.0, mu=1.5), std={"beta": 0.3, "mu": 0.3}, positive=["beta", "mu"], size=3
    )
    prior = guessed.ensemble(start, generator=generator)
    estimated = da.ParticleFilter(guessed)(prior, y, generator=generator)
    figures |= {name: value.item() for name, value in guessed.split(estimated.final.mean)[1].items()}

    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    for index, label in enumerate(("susceptible", "infectious", "in bed")):
        mean, std = result.analysis.mean[:, index], result.analysis.std[:, index]
        axes.plot(mean, label=label)
        axes.fill_between(range(len(y)), mean - 2 * std, mean + 2 * std, alpha=0.2)
    axes.plot(y, ".", color="black", label="counted in bed")
    axes.set(xlabel="day", ylabel="boys", title="Influenza at a boarding school: the analysis ± 2 std")
    axes.legend()
    Path(output).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output)
    plt.close(figure)

    for name, value in figures.items():
        print(f"{name}: {value:.4g}")
    return figures


if __name__ == "__main__":
    main()
