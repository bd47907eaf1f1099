"""The GETKF against the dense update with the localized covariance."""

import pytest
import torch

import torchda as da
from tests.support import NAN, close, exact_members, eye, normal, spd, tensor

CIRCLE = torch.arange(8, dtype=torch.float64) * torch.pi / 4
GEOMETRIES = {
    "ring": da.Ring(12, variables=2),
    "torus": da.Grid((6, 7), periodic=True),
    "box": da.Grid((4, 5)),
    "channel": da.Grid((33, 32), periodic=(False, True)),  # Too large for a dense decomposition.
    "circle": da.Points(torch.stack([CIRCLE.cos(), CIRCLE.sin()], -1)),  # Its eigenvalues come in pairs.
}


class Biased(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.bias = torch.nn.Parameter(tensor(0.0))

    def forward(self, x):
        return x + self.bias


def analysis(system, X, y, **options):
    return da.GETKF(system, **options).analyse(da.Ensemble(X), y).members


@pytest.mark.parametrize("geometry", GEOMETRIES.values(), ids=GEOMETRIES)
def test_with_all_modes_it_is_the_dense_update(geometry):
    n, seen = geometry.size, [0, 1, 3, 4]
    X, H, R, y = normal(4, n), normal(5, n, seed=1) / n**0.5, spd(5), normal(5, seed=2)
    y[2] = NAN
    system = da.System(lambda x: x, H, da.Dense(R), geometry=geometry)
    found = analysis(system, X, y, radius=1.4, share=1)

    P = da.Localization(geometry, 1.4).between(geometry, geometry) * X.T.cov()
    white = torch.linalg.cholesky(R[seen][:, seen]).inverse()
    H, y, mean = white @ H[seen], white @ y[seen], X.mean(0)
    values, vectors = torch.linalg.eigh(H @ P @ H.T + eye(4))
    close(found.mean(0), mean + P @ H.T @ (vectors / values) @ vectors.T @ (y - H @ mean), 1e-10)
    reduced = P @ H.T @ (vectors / (values + values.sqrt())) @ vectors.T  # Andrews (1968).
    close(found - found.mean(0), (X - mean) @ (eye(n) - reduced @ H).T, 1e-10)


def test_a_mean_over_the_domain_is_localized_too():
    ring, X = da.Ring(10), normal(4, 10)
    system = da.System(lambda x: x, lambda x: x.mean(-1, keepdim=True), da.Diagonal(std=0.1), geometry=ring)
    P = da.Localization(ring, 2.0).between(ring, ring) * X.T.cov()
    expected = X.mean(0) + P.mean(1) / (P.mean() + 0.01) * (1 - X.mean())
    close(analysis(system, X, tensor([1.0]), radius=2.0, share=1).mean(0), expected)


def test_a_parameter_takes_the_global_analysis_and_counts_in_the_state_s():
    ring, std = da.Ring(6), tensor([1.0] * 6 + [0.7])
    system = da.System(lambda x: x, Biased(), da.Diagonal(std=1.0), geometry=ring)
    system = da.AugmentedSystem(system, std={"bias": 0.7})
    X, y = exact_members(0 * std, std.square().diag(), 9), normal(6)
    H, P = torch.cat([eye(6), torch.ones(6, 1)], -1), X.T.cov()
    expected = P @ H.T @ torch.linalg.solve(H @ P @ H.T + eye(6), y)
    close(analysis(system, X, y, radius=1.0, share=1).mean(0), expected)


def test_with_one_mode_it_is_the_etkf_for_a_nonlinear_operator():
    X, y = normal(5, 8), normal(8, seed=1)
    system = da.System(lambda x: x, lambda x: x.exp().cumsum(-1), da.Diagonal(std=1.0), geometry=da.Ring(8))
    expected = da.ETKF(system).analyse(da.Ensemble(X), y).members
    close(analysis(system, X, y, radius=9.0, taper="boxcar"), expected)


@pytest.mark.parametrize("share", [0.9, 1])
@pytest.mark.parametrize("name", ["ring", "box", "circle"])
def test_gradients_and_batches_of_radii(name, share):
    geometry = GEOMETRIES[name]
    X, H, y = normal(4, geometry.size), normal(3, geometry.size, seed=1), normal(3, seed=2)
    system = da.System(lambda x: x, H, da.Diagonal(std=1.0), geometry=geometry)
    radii = tensor([0.7, 1.3])

    def run(radius, scale=1.0):
        return analysis(system, X * scale, y, radius=radius, share=share)

    close(run(radii), torch.stack([run(radius) for radius in radii]))
    assert torch.autograd.gradcheck(
        run, (radii.requires_grad_(), tensor(1.0).requires_grad_()), fast_mode=True
    )


def test_it_serves_the_smoothers_and_hybrids_without_locations():
    ring, X, y = da.Ring(10), normal(5, 10), normal(3, 4, seed=1)
    system = da.System(lambda x: x.roll(1, -1), normal(4, 10, seed=2), da.Diagonal(std=1.0), geometry=ring)
    options, prior = {"radius": 2.0, "inflation": da.AdaptiveInflation()}, da.Ensemble(X)
    alone = da.GETKF(system, share=1, **options)
    expected = alone(prior, y).analysis.mean
    tight = {"radius": 2.0, "minimizer": da.LBFGS(tolerance=1e-10)}
    for method in (
        da.EnKS(system, lag=2, filter=da.GETKF, share=1, **options),
        da.LETKF4D(system, window=1, filter=alone),
        da.HybridVar3D(system, None, filter=alone, **tight),
    ):
        close(method(prior, y).analysis.mean, expected, 1e-7)


def test_a_running_mean_leaves_out_masked_cells_and_edges():
    wet = normal(4, 5) > -0.7
    grid, x = da.Grid((4, 5), periodic=(False, True), mask=wet), normal(4, 5, seed=1)
    found = da.RunningMean(grid, 3)(x.flatten()).reshape(4, 5)
    for i, j in wet.nonzero().tolist():
        box = [(a, b % 5) for a in range(max(i - 1, 0), min(i + 2, 4)) for b in range(j - 1, j + 2)]
        close(found[i, j], torch.stack([x[cell] for cell in box if wet[cell]]).mean())
