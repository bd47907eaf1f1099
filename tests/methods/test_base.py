import pytest
import torch
from torch import nn

import torchda as da
from tests.support import close, eye, lorenz96, normal, seeded, tensor, twin

SYSTEM, PRIOR, Y = lorenz96(6), da.Ensemble(normal(4, 6)), normal(3, 6)


def test_a_new_filter_is_one_analyse():
    class Nudging(da.Method):
        def analyse(self, belief, y):
            return da.Ensemble((belief.members + y.unsqueeze(-2)) / 2)

    pushed = da.Linear(eye(6), control=da.PerCycle([1.0, 10.0]))
    result = Nudging(da.System(pushed, da.Identity(), da.Diagonal(std=1.0)))(PRIOR, Y)
    close(result.analysis.mean[2], (((PRIOR.mean + Y[0]) / 2 + 1 + Y[1]) / 2 + 10 + Y[2]) / 2)
    assert result.analysed.all()
    assert result.log_likelihood is None


def test_results_do_not_depend_on_the_blocks_they_are_summarised_in(monkeypatch):
    _, y, members = twin(SYSTEM, 9, 5, batch=(2,))
    y[:, 3] = y[0, 5, 1] = torch.nan
    whole = da.ETKF(SYSTEM)(da.Ensemble(members), y, keep_members=True)
    monkeypatch.setattr("torchda.methods.shared.recorder._BLOCK_VALUES", 130)
    blocks = da.ETKF(SYSTEM)(da.Ensemble(members), y, keep_members=True)
    close(blocks.analysis.std, whole.analysis.members.std(-2))
    close(blocks.diagnostics["log_likelihood"], whole.diagnostics["log_likelihood"])


def test_a_float32_network_in_a_float64_filter_is_named():
    system = da.System(nn.Linear(6, 6), da.Identity(), da.Diagonal(std=1.0))
    with pytest.raises(da.InputError, match=r"Linear in torch.float32.*system.dynamics.to"):
        da.ETKF(system)(PRIOR, Y)
    system.dynamics.to(PRIOR.members)
    da.ETKF(system)(PRIOR, Y).log_likelihood.backward()
    assert system.dynamics.weight.grad.abs().sum() > 0


def test_positive_settings_are_trained_in_place():
    letkf = da.LETKF(lorenz96(6, obs_noise=da.Diagonal(std=da.Positive(3.0))), radius=da.Positive(1.0))
    _, y, members = twin(SYSTEM, 10, 5)
    optimizer, losses = torch.optim.SGD(letkf.parameters(), lr=0.005), []
    for _ in range(4):
        optimizer.zero_grad()
        losses.append(-letkf(da.Ensemble(members), y).log_likelihood)
        losses[-1].backward()
        optimizer.step()
    assert losses == sorted(losses, reverse=True)
    assert all(parameter.grad != 0 for parameter in letkf.parameters())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: da.Ensemble(normal(1, 6)), "at least 2 members"),
        (lambda: da.Ensemble(normal(6)), r"\(..., N, n\)"),
        (lambda: da.ETKF(SYSTEM)(normal(4, 6), Y), r"give Ensemble\(members\)"),
        (lambda: da.ETKF(SYSTEM)(PRIOR, normal(3, 5)), "y has 5 values per time and observe gives 6"),
        (lambda: da.ETKF(SYSTEM)(PRIOR, normal(6)), r"\(..., T, p\)"),
        (lambda: da.ETKF(SYSTEM)(PRIOR, Y / 0), r"infinite at index \(0, 0\)"),
        (lambda: da.ETKF(SYSTEM)(da.Ensemble(normal(4, 7)), Y), "7 variables and the geometry 6"),
        (lambda: da.ETKF(SYSTEM, inflation=tensor([1, 1.1]))(PRIOR, normal(3, 3, 6)), "do not broadcast"),
        (lambda: da.ETKF(SYSTEM, inflation=-1), "inflation=-1"),
        (lambda: da.ETKF(SYSTEM, inflation=[1.0, 1.1]), "ambiguous"),
        (lambda: da.ETKF(SYSTEM, inflation=da.SpatialInflation())(PRIOR, Y), "needs a filter with a radius"),
        (lambda: da.ETKF(SYSTEM, rotate=True)(PRIOR, Y, generator=[seeded(), seeded()]), "2 generators"),
        (lambda: da.ETKF(SYSTEM, rotate=True)(PRIOR, Y, generator=3), "manual_seed"),
        (lambda: da.LETKF(SYSTEM, radius=0), "radius=0"),
        (lambda: da.LETKF(lorenz96(6, geometry=None), radius=1), "geometry"),
        (lambda: da.LETKF(lorenz96(6, observe=torch.sin), radius=1)(PRIOR, Y), "Located"),
        (lambda: da.LETKF(lorenz96(6, observe=normal(6, 6)), radius=1)(PRIOR, Y), "Located"),
        (lambda: da.ETKF(lorenz96(6, obs_noise=da.Diagonal(std=0.0)))(PRIOR, Y), "singular"),
        (lambda: da.ETKF(lorenz96(6, obs_noise=da.Dense(eye(5))))(PRIOR, Y), "obs_noise has size 5"),
        (lambda: da.ETKF(lorenz96(6, model_noise=da.Dense(eye(5))))(PRIOR, Y), "model_noise has size 5"),
        (lambda: da.ETKF(lorenz96(6, observe=lambda x: x[:2]))(PRIOR, Y), "last axis"),
        (lambda: da.ETKF(lorenz96(6, forcing=da.PerCycle([8.0])))(PRIOR, Y), "cycle 1 needs one"),
        (lambda: lorenz96(6, obs_noise=eye(6)), r"Dense\(matrix\)"),
        (lambda: da.Diagonal(std=-1), "std=-1"),
        (lambda: da.Diagonal(), "exactly one"),
        (lambda: da.Dense([[1.0, 2.0], [2.0, 1.0]]), "indefinite"),
        (lambda: da.Dense([[1e12, 0.0], [0.0, -1e-12]]), "indefinite"),
        (lambda: da.Dense([[1.0, 0.5], [0.0, 1.0]]), "not symmetric"),
        (lambda: da.Subsample([9])(Y), "indices holds 9"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(da.InputError, match=message) as caught:
        call()
    assert "\n" not in str(caught.value)
