import pytest
import torch

import torchda as da
from tests.support import NAN, close, error, lorenz96, normal, seeded, tensor, twin

SYSTEM = da.System(lambda x: x, da.Identity(), da.Diagonal(std=1.0), geometry=da.Ring(4))
PRIOR, Y = da.Ensemble(normal(6, 4)), normal(4, seed=1)


def anomalies(belief):
    return belief.members - belief.mean


@pytest.mark.parametrize("kind", [da.RTPS, da.RTPP])
def test_relaxation_by_zero_is_the_plain_filter(kind):
    plain = da.ETKF(SYSTEM).analyse(PRIOR, Y)
    assert torch.equal(da.ETKF(SYSTEM, inflation=kind(0.0)).analyse(PRIOR, Y).members, plain.members)


def test_relaxation_mixes_forecast_and_analysis():
    plain = da.ETKF(SYSTEM).analyse(PRIOR, Y)
    spread, perturbations = (
        da.ETKF(SYSTEM, inflation=kind(0.3)).analyse(PRIOR, Y) for kind in (da.RTPS, da.RTPP)
    )
    close(spread.std, 0.7 * plain.std + 0.3 * PRIOR.std)
    close(anomalies(perturbations), 0.7 * anomalies(plain) + 0.3 * anomalies(PRIOR))
    close(spread.mean, plain.mean)


def test_additive_and_multiplicative_compose_in_order():
    blind = da.System(lambda x: x, da.Identity(), da.Diagonal(std=1e9))
    prior = da.Ensemble(PRIOR.members.expand(4000, -1, -1), generator=seeded())
    after = da.ETKF(blind, inflation=[da.Additive(da.Diagonal(variance=0.5)), 2.0]).analyse(prior, Y)
    close(after.std.square().mean(0), 4 * (PRIOR.std.square() + 0.5), 0.03)
    close(after.mean, PRIOR.mean)


@pytest.mark.parametrize(
    "inflation", [1.1, da.AdaptiveInflation(initial=1.1), da.Additive(da.Diagonal(std=1.0))]
)
def test_an_experiment_without_observations_is_left_as_it_was(inflation):
    y = torch.stack([normal(30, 4), torch.full((30, 4), NAN)])
    result = da.LETKF(SYSTEM, radius=1, inflation=inflation, rotate=True)(PRIOR, y, generator=seeded())
    assert torch.equal(result.final.members[1], PRIOR.members)
    assert (result.diagnostics["inflation"][1] == 1).all()
    assert result.log_likelihood[1] == 0


def test_adaptive_inflation_follows_miyoshis_equations():
    y, spread = PRIOR.mean + tensor([3.0, -2.0, 1.0, 2.0]), PRIOR.std.square().sum()
    observed, variance = (18 - 4) / spread, 2 / 4 * ((1.21 * spread + 4) / spread) ** 2
    expected = 1.21 + 0.09 / (0.09 + variance) * (observed - 1.21)
    after = da.ETKF(SYSTEM, inflation=da.AdaptiveInflation(std=0.3, initial=1.1)).analyse(PRIOR, y)
    close(after.diagnostics["inflation"], expected.sqrt())


@pytest.mark.parametrize("kind", [da.AdaptiveInflation, da.SpatialInflation])
def test_adaptive_inflation_makes_up_for_a_wrong_model(kind):
    truth, y, members = twin(lorenz96(), 400, 10, batch=(2,))
    wrong = lorenz96(forcing=7.0)
    plain = da.LETKF(wrong, radius=5)(da.Ensemble(members), y)
    adaptive = da.LETKF(wrong, radius=5, inflation=kind())(da.Ensemble(members), y)
    assert error(adaptive.analysis, truth, 200) < 0.5 < error(plain.analysis, truth, 200)


@pytest.mark.parametrize("kind", [da.AdaptiveInflation, da.SpatialInflation])
def test_the_unobserved_half_stays_near_climatology(kind):
    system = lorenz96(observe=da.Subsample(range(20)))
    truth, y, members = twin(system, 500, 10)
    result = da.LETKF(system, radius=3, inflation=kind())(da.Ensemble(members), y)
    assert 0.75 < result.analysis.std[250:, 27:35].mean() / truth.std() < 1.25
