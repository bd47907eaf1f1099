import math

import pytest
import torch

import torchda as da
from tests.support import NAN, close, lorenz96, normal, on_attractor, seeded, spd, tensor
from torchda.diagnostics import adjoint_impact, bred_vectors, ensemble_impact, ensemble_sensitivity, lyapunov


def test_the_lyapunov_spectrum_of_lorenz96():
    found = lyapunov(
        lorenz96(), on_attractor(8, 40), 3000, count=16, spin_up=200, dt=0.05, generator=seeded()
    )
    exponents = found.exponents.mean(0)
    # The fourteenth belongs to the direction of the flow, and is zero.
    assert exponents.abs().argmin() == 13
    assert exponents[12] > 0 > exponents[14]
    assert 5 * math.log(2) / exponents[0] == pytest.approx(2.1, abs=0.1)


def test_a_linear_map_has_its_eigenvectors():
    vectors, values = normal(3, 3), tensor([1.5, 0.9, 0.4])
    system = da.System(vectors @ values.diag() @ vectors.inverse(), da.Identity(), da.Diagonal(std=1.0))
    unit = (vectors / vectors.norm(dim=0)).T
    found = lyapunov(system, 0 * values, 10, spin_up=60, covariant=60, generator=seeded())
    close(found.exponents, values.log())
    close((found.vectors * unit).sum(-1).abs(), 1.0)
    bred = bred_vectors(system, 0 * values, 10, count=2, std=0.1, spin_up=60, generator=seeded())
    close(bred.exponents, values[0].log())
    close((bred.vectors @ unit[0]).abs(), 1.0)

    ensemble = found.ensemble(std=0.5)
    close(ensemble.mean, found.state)
    close(ensemble.members.T.cov(), 0.25 * unit.T @ unit)


def test_ensemble_sensitivity_is_a_regression():
    members, metric = normal(9, 3), normal(9, seed=1)
    joint = torch.cat([members, metric[:, None]], dim=1).T.cov()
    close(ensemble_sensitivity(members, metric), joint[-1, :3] / joint.diag()[:3])


def test_the_impacts_agree_and_sum_to_the_change_in_error():
    M, y, truth, before = (
        normal(5, 5) / 2,
        tensor([0.5, NAN, 1, -1]),
        normal(5, seed=2),
        da.Ensemble(normal(7, 5, seed=3)),
    )
    system = da.System(M, da.Subsample([0, 1, 2, 4]), da.Dense(spd(4)), geometry=da.Ring(5))
    after = da.ETKF(system).analyse(before, y)
    impact = ensemble_impact(system, before, after, y, truth, lead=2)
    close(
        impact.sum(),
        (M @ M @ after.mean - truth).square().sum() - (M @ M @ before.mean - truth).square().sum(),
    )
    close(ensemble_impact(system, before, after, y, truth, lead=2, radius=1e7), impact)
    close(adjoint_impact(da.ETKF(system), before, y, truth, lead=2), impact)
    close(
        adjoint_impact(da.Var3D(system, da.Dense(before.members.T.cov())), before.mean, y, truth, lead=2),
        impact,
        1e-6,
    )
    assert impact[1] == 0
