"""A learned stochastic closure of two-scale Lorenz-96 in the LETKF, beside a deterministic one.

Both are trained on true slow states of seed 2000, on forecasts of up to four cycles: the deterministic one by their
squared error, and the stochastic one by the CRPS of four members. The inflation and the additive noise are chosen on
seed 1000, and the scores are those of the analyses on seed 0.
"""

import argparse
import itertools

import torch

import torchda as da
from torchda.app.output.terminal import markdown_table

SLOW, DT, OBS_STD, MEMBERS, RADIUS, LEADS = 36, 0.05, 0.3, 20, 5.0, 4
INFLATIONS, NOISES = [1.0, 1.02, 1.05, 1.1, 1.15, 1.2, 1.3, 1.45], [0.02, 0.03, 0.045, 0.06, 0.08, 0.11]


class StochasticClosure(torch.nn.Module):
    """One cycle of a corrected model, with a random forcing whose std a network takes from the nearest points."""

    def __init__(self):
        super().__init__()
        self.tendency = da.Corrected(da.Lorenz96(SLOW, 10.0))
        self.log_std = torch.nn.Sequential(torch.nn.Linear(3, 16), torch.nn.SiLU(), torch.nn.Linear(16, 1))

    def forward(self, x):
        nearest = torch.stack([x.roll(shift, -1) for shift in (-1, 0, 1)], -1)
        forcing = self.log_std(nearest / 4).squeeze(-1).exp() * torch.randn_like(x)
        return da.RK4(lambda x: self.tendency(x) + forcing, DT)(x)


def seeded(seed):
    return torch.Generator().manual_seed(seed)


@torch.no_grad()
def simulate(seed, repeats, cycles):
    """The true slow states and their observations, each `(repeats, cycles, 36)`."""
    model = da.TwoScaleLorenz96(SLOW)
    system = da.System(da.RK4(model, DT / 10, 10), da.Subsample(range(SLOW)), da.Diagonal(std=OBS_STD))
    start = 0.1 * torch.randn(repeats, model.size, generator=seeded(seed))
    truth, y = system.simulate(start, 100 + cycles, generator=seeded(seed + 1))
    return truth[:, 100:, :SLOW], y[:, 100:]


def train(step, truth, members, iterations):
    """Fit a model of one cycle to stretches of the `truth`."""
    stretches = truth.unfold(1, LEADS + 1, 1).flatten(0, 1)
    optimizer = torch.optim.Adam(step.parameters(), lr=1e-2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, iterations)
    for _ in range(iterations):
        first, *later = stretches[torch.randint(len(stretches), (32,))].unbind(-1)
        x, loss = first.expand(members, -1, -1), 0
        for wanted in later:
            x = step(x)
            if members == 1:
                loss = loss + (x - wanted).square().mean()
            else:  # The fair CRPS, which so few members do not bias towards a small spread.
                apart = (x - x.unsqueeze(1)).abs().sum((0, 1)) / (members * (members - 1))
                loss = loss + (x - wanted).abs().mean() - apart.mean() / 2
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    return step.requires_grad_(False)


def score(step, twin, inflation, noise):
    """Each repeat's mean scores, after a fifth of the cycles."""
    truth, y = twin
    errors = da.Diagonal(std=OBS_STD), None if noise is None else da.Diagonal(std=noise)
    method = da.LETKF(
        da.System(step, da.Identity(), *errors, da.Ring(SLOW)), radius=RADIUS, inflation=inflation
    )
    guess = truth[:, :1] + OBS_STD * torch.randn(len(y), 1, SLOW, generator=seeded(3))
    prior = da.Ensemble(guess + OBS_STD * torch.randn(len(y), MEMBERS, SLOW, generator=seeded(4)))
    analysis = method(prior, y, generator=seeded(5), keep_members=True).analysis
    scores = {
        "RMSE": da.diagnostics.rmse(analysis.mean, truth),
        "CRPS": da.diagnostics.crps(analysis, truth),
        "Spread": da.diagnostics.spread(analysis.std),
    }
    return {name: values[:, y.shape[1] // 5 :].mean(-1) for name, values in scores.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cycles", type=int, default=600)
    parser.add_argument("--iterations", type=int, default=1500)
    options = parser.parse_args()
    torch.manual_seed(2000)
    truth = simulate(2000, 16, options.cycles)[0]
    deterministic = train(da.RK4(da.Corrected(da.Lorenz96(SLOW, 10.0)), DT), truth, 1, options.iterations)
    stochastic = da.Stochastic(train(StochasticClosure(), truth, 4, options.iterations))
    tuning, test = simulate(1000, 4, options.cycles // 2), simulate(0, 8, options.cycles)

    rows = []
    for name, step, inflations, noises in (
        ("deterministic", deterministic, [1.0], [None]),
        ("deterministic", deterministic, INFLATIONS, [None]),
        ("deterministic", deterministic, INFLATIONS[:3], NOISES),
        ("stochastic", stochastic, [1.0], [None]),
        ("stochastic", stochastic, INFLATIONS[:4], [None]),
    ):
        choices = list(itertools.product(inflations, noises))
        errors = torch.stack([score(step, tuning, *choice)["CRPS"].mean() for choice in choices])
        inflation, noise = choices[errors.nan_to_num(torch.inf).argmin()]
        scores = {
            key: f"{values.mean():.4f} +/- {values.std() / len(values) ** 0.5:.4f}"
            for key, values in score(step, test, inflation, noise).items()
        }
        rows.append({"Closure": name, "Inflation": f"{inflation}", "Additive std": f"{noise or 0}", **scores})
    print(markdown_table(rows))


if __name__ == "__main__":
    main()
