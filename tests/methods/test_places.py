"""Global parameters and non-local observations, in every localized method."""

import pytest
import torch
from torch import nn

import torchda as da
from tests.support import NAN, close, exact_members, eye, kalman_update, normal, seeded, spd, tensor

SIZE = 20
TIGHT = da.LBFGS(tolerance=1e-9)
# Each builds a method from the system and a radius. The stochastic ones come with their sampling error.
METHODS = {
    "letkf": (lambda s, r: da.LETKF(s, radius=r), 0),
    "denkf": (lambda s, r: da.DEnKF(s, radius=r), 0),
    "ensrf": (lambda s, r: da.EnSRF(s, radius=r), 0),
    "eakf": (lambda s, r: da.EAKF(s, radius=r), 0),
    "enkf": (lambda s, r: da.EnKF(s, radius=r), 0.1),
    "enks": (lambda s, r: da.EnKS(s, lag=1, radius=r, filter=da.EnSRF), 0),
    "4dletkf": (lambda s, r: da.LETKF4D(s, window=2, radius=r), 0),
    "esmda": (lambda s, r: da.ESMDA(s, radius=r), 0.1),
    "esmda-letkf": (lambda s, r: da.ESMDA(s, radius=r, filter=da.LETKF), 0),
    "mlef": (lambda s, r: da.MLEF(s, radius=r, minimizer=TIGHT), 0),
    "mlef-differences": (lambda s, r: da.MLEF(s, radius=r, derivative_free=True), 0),
    "3denvar": (lambda s, r: da.HybridVar3D(s, None, radius=r, minimizer=TIGHT), 0),
    "en4dvar": (lambda s, r: da.HybridVar4D(s, None, radius=r, window=2, minimizer=TIGHT), 0),
    "4denvar": (lambda s, r: da.EnVar4D(s, None, radius=r, window=2, minimizer=TIGHT), 0),
    "hybrid_gain": (lambda s, r: da.HybridGain(s, da.Diagonal(std=1.0), weight=1.0, radius=r), 0),
    "eda": (lambda s, r: da.EDA(s, None, radius=r, minimizer=da.LBFGS(tolerance=1e-3)), 0.1),
}


class Drift(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("b", tensor(1.0))

    def forward(self, x):
        return x + self.b


def ring(observe, noise, size=SIZE):
    return da.System(da.Identity(), observe, noise, geometry=da.Ring(size))


@pytest.mark.parametrize("name", METHODS)
def test_a_parameter_takes_the_analysis_without_localization(name):
    build, sampling = METHODS[name]
    plain = da.System(Drift(), da.Identity(), da.Diagonal(std=1.0), geometry=da.Ring(SIZE))
    system = da.AugmentedSystem(plain, std={"b": 1.0})
    members = exact_members(tensor([0.0] * SIZE + [1.0]), eye(SIZE + 1), 60 if name == "eda" else 200)
    y = tensor([[NAN] * SIZE, [3.0] * SIZE])
    found = build(system, 2.0)(da.Ensemble(members), y, generator=seeded()).analysis
    close(found.mean[-1, -1], 1 + 20 / 11, sampling or 1e-6)
    if name != "denkf":  # Whose variance is too large by design.
        close(found.std[-1, -1], 11**-0.5, sampling or 1e-6)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("spelling", ["function", "matrix", "located"])
def test_a_mean_over_the_ring_reaches_every_site(name, spelling):
    def mean(x):
        return x.mean(-1, keepdim=True)

    observe = {
        "function": mean,
        "matrix": torch.ones(1, SIZE).double() / SIZE,
        "located": da.Located(mean, [NAN]),
    }
    build, sampling = METHODS[name]
    prior = da.Ensemble(exact_members(torch.zeros(SIZE).double(), eye(SIZE), 100))
    result = build(ring(observe[spelling], da.Diagonal(variance=0.05)), 2.0)(
        prior, tensor([[2.0]]), generator=seeded()
    )
    close(result.analysis.mean.mean() if sampling else result.analysis.mean, 1.0, sampling or 1e-6)


@pytest.mark.parametrize("name", ["letkf", "4dletkf", "mlef", "mlef-differences", "3denvar"])
@pytest.mark.parametrize("gap", [None, 0, 3])
def test_observations_with_and_without_a_place_together(name, gap):
    """On independent sites, with errors that tie the non-local ones to the others."""
    H, R = torch.cat([eye(6)[:3], normal(2, 6)])[[0, 3, 1, 4, 2]], eye(5)
    R[1::2] += 0.3 * spd(5)[1::2]
    R[:, 1::2] = R[1::2].T.clone()
    y = normal(5, seed=1)
    if gap is not None:
        y[gap] = NAN
    system = ring(da.Located(da.Linear(H), [0, NAN, 1, NAN, 2]), da.Dense(R), 6)
    prior = da.Ensemble(exact_members(torch.zeros(6).double(), eye(6), 12))
    found = METHODS[name][0](system, 0.4)(prior, y[None]).analysis
    mean, P, _ = kalman_update(prior.mean, eye(6), H, R, y)
    close(found.mean[0], mean, 1e-6)
    close(found.std[0], P.diagonal().sqrt(), 1e-6)


@pytest.mark.parametrize("inflation", [da.AdaptiveInflation, da.SpatialInflation])
def test_adaptive_inflation_takes_an_observation_without_a_place_as_everywhere(inflation):
    system = ring(lambda x: x.mean(-1, keepdim=True), da.Diagonal(std=0.1))
    prior, y = da.Ensemble(normal(10, SIZE)), tensor([[2.0], [-1.0]])
    local = da.LETKF(system, radius=2.0, inflation=inflation(std=1.0))(prior, y)
    assert local.diagnostics["inflation"][0] > 1.1
    close(local.analysis.std, da.ETKF(system, inflation=da.AdaptiveInflation(std=1.0))(prior, y).analysis.std)


def test_a_mean_over_part_of_the_ring_must_be_located():
    system = ring(lambda x: x[..., :5].mean(-1, keepdim=True), da.Diagonal(std=1.0))
    with pytest.raises(da.InputError, match="Located"):
        da.LETKF(system, radius=2.0)(da.Ensemble(normal(10, SIZE)), tensor([[2.0]]))
