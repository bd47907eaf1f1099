import pytest
import torch

import torchda as da
from tests.support import close, normal, seeded


@pytest.mark.parametrize("generators", [seeded, lambda: [seeded(1), seeded(2)]])
@pytest.mark.parametrize("declare", [da.Stochastic, lambda model: model])
def test_the_impact_under_a_random_model_is_that_of_its_draws_held_fixed(declare, generators):
    draws, generator = [], generators()

    def noisy(x):
        draws.append(torch.randn_like(x))
        return 0.9 * x + draws[-1]

    system = da.System(declare(noisy), da.Identity(), da.Diagonal(std=1.0))
    forecast, y = da.Ensemble(normal(2, 10, 3), generator=generator), normal(2, 3, seed=1)
    analysis = da.ETKF(system).analyse(forecast, y)

    def find_impact(system):
        return da.diagnostics.ensemble_impact(system, forecast, analysis, y, normal(3, seed=2), lead=1)

    impact = find_impact(system)
    noise = torch.cat(draws[: len(draws) // 2], 1)
    close(impact, find_impact(da.System(lambda x: 0.9 * x + noise, da.Identity(), system.obs_noise)), 1e-12)
    assert torch.equal(impact, find_impact(system))
