import pytest
import torch

import torchda as da
from tests.methods.cases import awake
from tests.support import NAN, close, error, lorenz96, normal, seeded, twin
from torchda.methods.learned.weights import SHIPPED, read_weights

SPARSE = da.System(
    da.RK4(da.Lorenz96(), 0.03, 5), da.Subsample(range(0, 40, 4)), da.Diagonal(std=1.0), geometry=da.Ring(40)
)


@pytest.mark.wide
@pytest.mark.parametrize("size", [40, 80])
def test_the_shipped_analysis_on_any_ring(size):
    truth, y, members = twin(lorenz96(size), 400, 2, batch=(4,))
    assert error(da.LearnedAnalysis(lorenz96(size))(members.mean(-2), y).analysis, truth, 100) <= 0.22


def test_the_shipped_analysis_takes_gaps():
    truth, y, members = twin(lorenz96(), 300, 2, batch=(4,))
    y[torch.rand(y.shape, generator=seeded()) < 0.25] = y[:, 50] = NAN
    result = da.LearnedAnalysis(lorenz96())(members.mean(-2), y)
    assert torch.equal(result.analysis.mean[:, 50], result.forecast.mean[:, 50])
    assert error(result.analysis, truth, 100) < 0.3


@pytest.mark.wide
def test_the_shipped_ensemble_filter_beats_the_letkf():
    truth, y, members = twin(SPARSE, 400, 10, batch=(8,))
    learned, letkf = (
        m(da.Ensemble(members), y)
        for m in (da.LearnedEnsembleFilter(SPARSE), da.LETKF(SPARSE, radius=3, inflation=1.05))
    )
    assert error(learned.analysis, truth, 100) < 0.9 * error(letkf.analysis, truth, 100)


def test_the_ensemble_filter_starts_as_the_denkf_and_ignores_the_members_order():
    _, y, members = twin(SPARSE, 1, 7)
    method, order = da.LearnedEnsembleFilter(SPARSE, weights=None), torch.randperm(7, generator=seeded())
    close(
        method.analyse(da.Ensemble(members), y[0]).members,
        da.DEnKF(SPARSE, radius=3).analyse(da.Ensemble(members), y[0]).members,
    )
    method = awake(method)
    close(
        method.analyse(da.Ensemble(members[order]), y[0]).members,
        method.analyse(da.Ensemble(members), y[0]).members[order],
    )


def test_the_analysis_commutes_with_a_shift_of_a_grid_with_two_fields():
    system = da.System(
        torch.sin, da.Identity(), da.Diagonal(std=1.0), geometry=da.Grid((5, 6), periodic=True, variables=2)
    )
    method, x, y = (
        da.LearnedAnalysis(system, weights=None, channels=4).double(),
        normal(60),
        normal(60, seed=1),
    )

    def shifted(x):
        return x.reshape(2, 5, 6).roll((1, 2), (1, 2)).flatten()

    close(method.analyse(shifted(x), shifted(y)).mean, shifted(method.analyse(x, y).mean))


def test_weights_warn_far_from_their_set_up_and_refuse_another_network():
    with pytest.warns(da.SetupWarning, match="observation std 1, here 3"):
        da.LearnedAnalysis(lorenz96(obs_noise=da.Diagonal(std=3.0)))
    with pytest.raises(da.InputError, match="settings that it was trained with"):
        da.LearnedAnalysis(lorenz96(), channels=8)


@pytest.mark.parametrize("name", ["analysis", "ensemble"])
def test_shipped_weights_are_small_and_say_how_they_were_made(name):
    notes = read_weights(SHIPPED / f"{name}.pt")["notes"]
    assert (SHIPPED / f"{name}.pt").stat().st_size < 1e6
    assert notes["command"].startswith(f"torchda train experiment=learn_{name}")
    assert notes["seed"] >= 1000
