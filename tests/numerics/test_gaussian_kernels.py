"""The kernels of the EKF and the IEnKS, against the torch path."""

import pytest
import torch

import torchda as da
from tests.support import NAN, close, lorenz96, normal, spd, tensor, twin

pytest.importorskip("numba")

NETWORKS = {
    "all": {},
    "some": {"observe": da.Subsample([0, 3, 3, 6]), "obs_noise": da.Diagonal(std=tensor([0.1, 1, 2, 0.5]))},
    "correlated": {"obs_noise": da.Dense(spd(8))},
    "mixed": {"observe": da.Linear(normal(3, 8)), "model_noise": da.Diagonal(std=0.05)},
}


def on_both_paths(run):
    for path in ("numba", "torch"):
        with da.kernels(path):
            yield run()


@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.parametrize("name", ["EKF", "IEnKS"])
def test_the_paths_agree(name, network, batch):
    system = lorenz96(8, forcing=8 + normal(*batch), **NETWORKS[network])
    _, y, members = twin(system, 6, 7, batch)
    y[..., 2, 1] = y[..., 4, :] = NAN
    options = {"lag": 2, "iterations": 3} if name == "IEnKS" else {}
    method = getattr(da, name)(system, inflation=1.05 + 0.01 * normal(*batch), **options)
    prior = da.Ensemble(members) if name == "IEnKS" else da.Gaussian(members.mean(-2), da.Dense(spd(8, 1)))
    ours, plain = on_both_paths(lambda: method(prior, y, generator=torch.Generator().manual_seed(0)))
    close(ours.analysis.mean, plain.analysis.mean)
    close(ours.analysis.std, plain.analysis.std)
    assert ours.diagnostics.keys() == plain.diagnostics.keys()
    for key, values in plain.diagnostics.items():
        close(ours.diagnostics[key], values)


def test_a_gradient_by_the_prior_s_covariance_alone_passes_through_the_model():
    system, std = lorenz96(8), tensor(0.8).requires_grad_()
    _, y, members = twin(system, 4, 2)

    def gradient():
        result = da.EKF(system)(da.Gaussian(members[0], da.Diagonal(std=std)), y)
        return torch.autograd.grad(result.analysis.mean[-1].square().sum(), std)[0]

    close(*on_both_paths(gradient))
