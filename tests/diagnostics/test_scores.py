import math

import pytest
import torch
from scipy import integrate, stats

import torchda as da
from torchda.diagnostics import ensemble_crps, gaussian_crps, rank_histogram, rmse, spread


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def test_rmse_and_spread_are_root_mean_squares():
    values = torch.tensor([[3.0, -4.0], [0.0, 0.0]])
    expected = torch.tensor([math.sqrt(12.5), 0.0])
    torch.testing.assert_close(rmse(values + 1, torch.ones(2)), expected)
    torch.testing.assert_close(spread(values.abs()), expected)


def test_rmse_has_a_finite_gradient_at_zero_error():
    mean = torch.ones(3, requires_grad=True)
    rmse(mean, torch.ones(3)).backward()
    assert mean.grad.tolist() == [0, 0, 0]


@pytest.mark.parametrize("size", [1, 2, 9])
@pytest.mark.parametrize("weighted", [False, True])
def test_ensemble_crps_equals_the_double_sum(size, weighted):
    members, truth = normal(2, 3, size, 4), normal(3, 4, seed=1)
    w = (normal(2, 3, size, seed=2) * weighted).softmax(-1)
    distances = (members[..., :, None, :] - members[..., None, :, :]).abs().mean(-1)
    expected = (w * (members - truth[:, None]).abs().mean(-1)).sum(-1)
    expected -= torch.einsum("...i,...ij,...j", w, distances, w) / 2
    torch.testing.assert_close(ensemble_crps(members, truth, weights=w if weighted else None), expected)


def test_gaussian_crps_equals_its_defining_integral():
    cdf = stats.norm(0.3, 1.7).cdf
    expected = integrate.quad(lambda x: cdf(x) ** 2, -30, 1)[0]
    expected += integrate.quad(lambda x: (1 - cdf(x)) ** 2, 1, 30)[0]
    mean, truth, std = torch.tensor([[0.3], [1.0], [1.7]], dtype=torch.float64)
    assert gaussian_crps(mean, truth, std=std).item() == pytest.approx(expected, rel=1e-9)


def test_gaussian_crps_without_spread_is_the_absolute_error():
    assert gaussian_crps(torch.tensor([1.0, 0.0]), torch.tensor([4.0, 0.0]), std=torch.zeros(2)) == 1.5


def test_scores_have_the_right_gradients():
    members, truth = normal(2, 5, 3).requires_grad_(), normal(2, 3, seed=1)
    logits = normal(2, 5, seed=2).requires_grad_()

    def scores(members, logits):
        mean, std = members.mean(-2), members.std(-2)
        return (
            rmse(mean, truth),
            spread(std),
            ensemble_crps(members, truth),
            ensemble_crps(members, truth, weights=logits.softmax(-1)),
            gaussian_crps(mean, truth, std=std),
        )

    assert torch.autograd.gradcheck(scores, (members, logits))


def test_rank_histogram_counts_members_below_the_truth():
    members = torch.tensor([0.0, 1.0, 2.0])[:, None].expand(2, 3, 4)
    truth = torch.tensor([[-1.0, 0.5, 0.7, 9.0], [1.5, math.nan, 1.5, 1.5]])
    assert rank_histogram(members, truth).tolist() == [[1, 2, 0, 1], [0, 0, 3, 0]]


def test_mismatched_shapes_are_refused():
    with pytest.raises(da.InputError, match="truth has shape"):
        rmse(torch.zeros(5, 3), torch.zeros(5, 1))
    with pytest.raises(da.InputError, match="truth has shape"):
        ensemble_crps(torch.zeros(5, 4, 3), torch.zeros(4, 3))
    with pytest.raises(da.InputError, match="one weight per member"):
        ensemble_crps(torch.zeros(4, 3), torch.zeros(3), weights=torch.ones(3))
