"""The localized gain's own backward pass, against the textbook's formula under autograd."""

import pytest
import torch

import torchda as da
from tests.support import NAN, close, eye, normal, seeded, tensor

SIZE, MEMBERS = 7, 5
OPERATORS = {"all": (da.Identity(), list(range(SIZE))), "some": (da.Subsample([5, 0, -2, 3]), [5, 0, 5, 3])}


def analysed(method, observe, std, y, members, radius):
    system = da.System(lambda x: x, observe, da.Diagonal(std=std), geometry=da.Ring(SIZE))
    prior = da.Ensemble(members, generator=seeded())
    return method(system, radius=radius, inflation=1.1, likelihood=False).analyse(prior, y).members


def textbook(indices, std, y, members, radius):
    """The DEnKF of one experiment."""
    seen, places = ~y.isnan(), torch.arange(SIZE)
    apart = (places[:, None] - places).abs()
    taper = da.localization.tapers.gaspari_cohn(torch.minimum(apart, SIZE - apart) / radius)
    H, mean = eye(SIZE)[indices][seen], members.mean(0)
    X = 1.1 * (members - mean)
    P = taper * (X.T @ X) / (MEMBERS - 1)
    K = P @ H.T @ (H @ P @ H.T + std[seen].square().diag()).inverse()
    return mean + K @ (y[seen] - H @ mean) + X - X @ (K @ H).T / 2


@pytest.mark.parametrize("batch", [(), (2,), (2, 1)])
@pytest.mark.parametrize("name", OPERATORS)
def test_values_and_gradients_are_the_textbook_s_with_gaps_and_an_indefinite_taper(name, batch):
    observe, indices = OPERATORS[name]
    std, y = 0.3 + normal(len(indices)).abs(), normal(*batch, len(indices), seed=1)
    y.view(-1)[1] = NAN
    members = normal(*batch, MEMBERS, SIZE, seed=2).requires_grad_()
    radius = (1.2 + 2.5 * torch.arange(members[..., 0, 0].numel()).double()).reshape(batch).requires_grad_()
    found = analysed(da.DEnKF, observe, std, y, members, radius)
    cases = zip(
        y.reshape(-1, len(indices)), members.reshape(-1, MEMBERS, SIZE), radius.flatten(), strict=True
    )
    expected = torch.stack([textbook(indices, std, *case) for case in cases]).reshape(found.shape)
    close(found, expected)
    pull = normal(*found.shape, seed=3)
    for ours, theirs in zip(
        *(torch.autograd.grad(x, (members, radius), pull) for x in (found, expected)), strict=True
    ):
        close(ours, theirs)


@pytest.mark.parametrize("name", OPERATORS)
def test_the_perturbed_filter_has_first_and_second_derivatives_and_the_same_members_without(name):
    observe, indices = OPERATORS[name]
    y, inputs = (
        normal(len(indices), seed=1),
        (normal(MEMBERS, SIZE).requires_grad_(), tensor(2.2).requires_grad_()),
    )

    def members(*inputs):
        return analysed(da.EnKF, observe, 0.7, y, *inputs)

    close(members(*inputs), members(*(x.detach() for x in inputs)))
    assert torch.autograd.gradcheck(members, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(members, inputs, fast_mode=True)
    jacobians = torch.autograd.functional.jacobian(members, inputs, vectorize=True)
    close(jacobians[0], torch.func.jacrev(lambda x: members(x, 2.2))(inputs[0].detach()))
