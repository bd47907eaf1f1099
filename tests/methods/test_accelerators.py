"""A cycle never waits for an accelerator, and the algorithms that achieve that give the host's results."""

from collections import Counter

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchda as da
from tests.support import NAN, close, lorenz96, normal, seeded, twin
from torchda.runtime import devices

# They read a value, or give a shape that depends on one; or they make a tensor from the host's memory.
WAITING = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "_unique2", "_linalg_check_errors"}
COPYING = {"lift_fresh", "lift_fresh_copy"}
SOLVERS = {"_linalg_eigh", "_linalg_svd"}  # On a GPU they wait for their status.
FILTERS = {
    "etkf": lambda system: da.ETKF(system, inflation=1.02, rotate=True),
    "letkf": lambda system: da.LETKF(system, radius=2.0, inflation=[da.AdaptiveInflation(), da.RTPS(0.2)]),
    "letkf-spatial": lambda system: da.LETKF(
        system, radius=2.0, inflation=da.SpatialInflation(), rotate=True
    ),
    "enkf": lambda system: da.EnKF(system, inflation=da.Additive(da.Diagonal(std=0.1))),
    "enkf-local": lambda system: da.EnKF(system, radius=2.0),
    "denkf": lambda system: da.DEnKF(system, radius=2.0, inflation=da.RTPP(0.2)),
    "ensrf": lambda system: da.EnSRF(system),
    "eakf": lambda system: da.EAKF(system, radius=2.0),
    "getkf": lambda system: da.GETKF(system, radius=2.0),
    "bnrhf": lambda system: da.BNRHF(system, radius=2.0),
    "lpf": lambda system: da.LocalParticleFilter(system, radius=2.0),
    "pf": lambda system: da.ParticleFilter(system, bandwidth=None),
    "4dletkf": lambda system: da.LETKF4D(system, window=2, radius=2.0),
    "enks": lambda system: da.EnKS(system, lag=1, radius=2.0),
    "wrapped": lambda system: da.BackgroundCheck(da.ETKF(system)),
}


class Counting(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        masks = (
            name.startswith("index")
            and name[5:] in ("", "_put", "_put_")
            and any(i is not None and i.dtype == torch.bool for i in args[1])
        )
        self.counts["nonzero" if masks else name] += 1
        return function(*args, **kwargs or {})


@pytest.fixture
def accelerator(monkeypatch):
    """The CPU takes the paths of a GPU."""
    monkeypatch.setattr(devices, "HOSTS", ())
    with da.kernels("torch"):
        yield


def per_cycle(method, names):
    """What four more cycles add, in a second call."""
    _, y, members = twin(method.system, 8, 6, (2,))
    y[0, 2::4, 1] = y[:, 3::4] = NAN
    counts = []
    for cycles in (4, 4, 8):
        with Counting() as mode:
            method(da.Ensemble(members), y[:, :cycles], generator=seeded())
        counts.append(mode.counts)
    return {name: count for name, count in (counts[2] - counts[1]).items() if name in names}


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("name", FILTERS)
def test_a_cycle_neither_waits_nor_copies(name, masked, accelerator):
    grid = da.Grid((12,), periodic=True, mask=torch.arange(12) != 4 if masked else None)
    method = FILTERS[name](lorenz96(12, observe=da.Subsample(range(0, 12, 2)), geometry=grid))
    assert per_cycle(method, WAITING | COPYING | SOLVERS) == {}


@pytest.mark.parametrize("name", ["etkf", "letkf", "enkf", "enkf-local", "denkf", "eakf"])
def test_nor_does_it_on_the_host_without_the_kernels(name):
    with da.kernels("torch"):
        assert per_cycle(FILTERS[name](lorenz96(12)), WAITING | COPYING) == {}


@pytest.mark.parametrize("std", [1.0, 1e-3, 1e-8])
@pytest.mark.parametrize("kind", [da.ETKF, da.EnKFN, da.DEnKF, lambda system: da.LETKF(system, radius=2.0)])
def test_its_algorithms_give_the_hosts_results_and_gradients(kind, std, monkeypatch):
    def outputs():
        members = normal(2, 7, 12).requires_grad_()
        method = kind(lorenz96(12, observe=da.Subsample([0, 1, 5, 9]), obs_noise=da.Diagonal(std=std)))
        after = method.analyse(da.Ensemble(members), normal(2, 4, seed=1))
        return after.members, torch.autograd.grad(after.members.sin().sum(), members)[0]

    expected = outputs()
    monkeypatch.setattr(devices, "HOSTS", ())
    found = outputs()
    close(found[0], expected[0], 1e-7)
    if std > 1e-8:
        close(found[1], expected[1], 1e-6)
