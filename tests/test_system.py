import torch

import torchda as da
from tests.support import close, eye, lorenz96, normal, seeded, spd, tensor


def test_the_errors_have_their_covariances():
    Q, R = spd(3), spd(2, seed=1)
    system = da.System(lambda x: 0 * x, da.Subsample([0, 2]), da.Dense(R), da.Dense(Q))
    truth, y = system.simulate(torch.ones(40_000, 3, dtype=torch.float64), 2, generator=seeded())
    assert (truth[:, 0] == 1).all()
    close(truth[:, 1].T.cov(), Q, 0.03)
    close((y - truth[..., [0, 2]])[:, 1].T.cov(), R, 0.03)


def test_the_truth_does_not_depend_on_what_is_observed():
    systems = [lorenz96(6, observe=da.Subsample(range(k)), model_noise=da.Diagonal(std=0.1)) for k in (2, 5)]
    one, other = (s.simulate(normal(6), 5, generator=seeded(), obs_generator=seeded(1))[0] for s in systems)
    assert torch.equal(one, other)


def test_what_changes_per_cycle_is_taken_at_its_own_cycle():
    control = da.PerCycle(tensor([[1.0], [2.0]]))
    dynamics = da.Linear(
        da.PerCycle([2 * eye(2), 3 * eye(2)]), control=control, control_matrix=[[1.0], [-1.0]]
    )
    truth, _ = da.System(dynamics, da.Identity(), da.Diagonal(std=1.0)).simulate(tensor([1, 1]), 3)
    close(truth, [[1.0, 1], [3, 1], [11, 1]])


def test_a_python_number_keeps_its_precision():
    assert da.Lorenz96(4, 8.1)(torch.zeros(4, dtype=torch.float64))[0].item() == 8.1
