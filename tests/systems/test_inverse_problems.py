"""ES-MDA on static problems, and members that fail when a window is run again."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Normal

import torchda as da
from tests.support import NAN, close, exact_members, eye, kalman_update, normal, seeded, spd, tensor

G, Y, R = normal(4, 3), normal(4, seed=1), 0.1 * spd(4, seed=2)
MEMBERS = exact_members(torch.zeros(3, dtype=torch.float64), eye(3), 8)


@given(st.lists(st.floats(0.05, 1), min_size=1, max_size=4), st.booleans())
def test_any_factors_give_the_posterior_and_each_pass_its_misfit(weights, gap):
    y, seen = (Y.index_fill(0, torch.tensor(0), NAN), slice(1, None)) if gap else (Y, slice(None))
    factors = [sum(weights) / weight for weight in weights]
    method = da.ESMDA(da.System(da.Identity(), G, da.Dense(R)), factors=factors, filter=da.ETKF)
    result = method(da.Ensemble(MEMBERS), y[None])
    mean, P = MEMBERS.mean(0), eye(3)
    for passes in range(len(factors) + 1):
        if passes:
            mean, P, _ = kalman_update(mean, P, G, factors[passes - 1] * R, y)
        d = (y - G @ mean)[seen]
        squares = d[:, None] * d + 7 / 8 * G[seen] @ P @ G[seen].T
        close(
            result.diagnostics[f"misfit_{passes}"],
            torch.linalg.solve(R[seen, seen], squares).trace() / len(d),
        )
    wanted, covariance, _ = kalman_update(MEMBERS.mean(0), eye(3), G, R, y)
    close(result.final.mean, wanted)
    close(result.final.members.T.cov(), covariance)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"factors": [2, 4]}, "sum to 0.75"),
        ({"factors": [2, -2, 1]}, "factors"),
        ({"factors": [2, 2], "iterations": 3}, "leave iterations out"),
    ],
)
def test_wrong_factors_are_refused(options, message):
    with pytest.raises(da.InputError, match=message):
        da.ESMDA(da.System(da.Identity(), G, da.Dense(R)), **options)


def fail_beyond(x):
    return x.where(x < 3.3, NAN)


SMOOTHERS = [lambda system: da.ESMDA(system, filter=da.ETKF), da.ESMDA, da.IEnKS]


def run_failing(build, part, y=3.0, share=0.5):
    """No member of the prior fails, and some do once the observation has drawn them near."""
    parts = {"dynamics": da.Identity(), "observe": da.Identity(), part: fail_beyond}
    method = da.ReplaceFailed(build(da.System(obs_noise=da.Diagonal(std=0.4), **parts)), share)
    prior = da.Ensemble(exact_members(tensor([0.0]), eye(1), 100))
    assert prior.members.max() < 3.3
    return method(prior, tensor([[NAN], [y]]) if part == "dynamics" else tensor([[y]]), generator=seeded())


@pytest.mark.parametrize("part", ["dynamics", "observe"])
@pytest.mark.parametrize("build", SMOOTHERS)
def test_members_that_fail_in_a_later_pass_are_replaced_and_counted(build, part):
    result = run_failing(build, part)
    assert result.diagnostics["failed"].sum() > 0
    # Without failures the posterior is 2.59 ± 0.37.
    assert [result.final.mean.item(), result.final.members.std().item()] == pytest.approx(
        [2.59, 0.37], abs=0.12
    )


@pytest.mark.parametrize("build", SMOOTHERS)
def test_too_many_failures_in_a_pass_are_a_divergence(build):
    with pytest.warns(da.DivergenceWarning):
        assert run_failing(build, "observe", y=4.0, share=0.1).diverged


@pytest.mark.parametrize("build", [SMOOTHERS[0], lambda system: da.IEnKS(system, lag=0, iterations=3)])
def test_failures_by_chance_do_not_change_the_posterior(build):
    chance, calls = seeded(), []

    def simulator(x):
        calls.append(x.shape)
        return (x @ G.T).where(torch.rand(*x.shape[:-1], 1, generator=chance) > 0.06, NAN)

    method = da.ReplaceFailed(build(da.System(da.Identity(), simulator, da.Dense(R))), 0.5)
    result = method(da.Ensemble(exact_members(MEMBERS.mean(0), eye(3), 400)), Y[None])
    mean, covariance, _ = kalman_update(MEMBERS.mean(0), eye(3), G, R, Y)
    std = covariance.diagonal().sqrt()
    # Dropping 6% of 400 members five times leaves a sampling error of about 3% of the std.
    close((result.final.mean - mean) / std, 0, 0.12)
    close(result.final.members.std(0) / std, 1, 0.08)
    assert result.diagnostics["failed"] > 24 and (isinstance(method.method, da.IEnKS) or len(calls) == 5)


@pytest.mark.parametrize("likelihood", [da.StudentT(1e6), da.TorchLikelihood(Normal, scale=0.5)])
def test_failures_by_chance_are_survived_with_any_likelihood(likelihood):
    chance, calls = seeded(), []

    def simulator(x):
        calls.append(x.shape)
        return (x @ G.T).where(torch.rand(*x.shape[:-1], 1, generator=chance) > 0.04, NAN)

    system = da.System(da.Identity(), simulator, da.Diagonal(std=0.5), likelihood=likelihood)
    prior = da.Ensemble(exact_members(MEMBERS.mean(0), eye(3), 400))
    result = da.ReplaceFailed(da.ESMDA(system, filter=da.ETKF))(prior, Y[None])
    mean, covariance, _ = kalman_update(MEMBERS.mean(0), eye(3), G, 0.25 * eye(4), Y)
    std = covariance.diagonal().sqrt()
    close((result.final.mean - mean) / std, 0, 0.12)
    close(result.final.members.std(0) / std, 1, 0.08)
    assert len(calls) == 5 + 2


ITERATIVE = [
    lambda system: da.ESMDA(system, filter=da.ETKF),
    lambda system: da.ESMDA(system, filter=da.ETKF, inflation=1.05),
    lambda system: da.IEnKS(system, lag=0, iterations=3, tolerance=0),
]


@pytest.mark.parametrize("build", ITERATIVE)
def test_a_far_member_on_which_the_operator_fails_leaves_no_trace(build):
    members, y = 4 + 0.5 * normal(20, 2), tensor([[4.3]])
    members[0] = -1000
    system = da.System(da.Identity(), lambda x: x[..., :1].where(x[..., :1] > 0, NAN), da.Diagonal(std=0.5))
    found = da.ReplaceFailed(build(system))(da.Ensemble(members), y).final
    survivors = build(system)(da.Ensemble(members[1:]), y).final
    close(found.mean, survivors.mean)
    close(found.members.T.cov(), survivors.members.T.cov())


@pytest.mark.parametrize("centre", [2.0, 0.0])
@pytest.mark.parametrize("build", ITERATIVE)
def test_a_member_on_which_the_operator_fails_spoils_no_gradient(build, centre):
    # About 2 some members of the prior fail, and about 0 they fail in a later pass.
    def analyse(slope):
        system = da.System(
            da.Identity(), lambda x: slope * x + 0 * (slope * (3.3 - x)).sqrt(), da.Diagonal(std=0.4)
        )
        prior = da.Ensemble(exact_members(tensor([centre]), eye(1), 100))
        result = da.ReplaceFailed(build(system), 0.5)(prior, tensor([[3.0]]))
        assert result.diagnostics["failed"] > 0
        return result.final.mean

    assert torch.autograd.gradcheck(analyse, tensor(1.0).requires_grad_())
