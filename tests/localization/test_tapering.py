"""The options of a `Tapering`, against weights and analyses that are written out entry by entry."""

from functools import partial

import pytest
import torch

import torchda as da
from tests.support import NAN, close, eye, normal, spd, tensor

SITES, MEMBERS, RADIUS = 9, 6, 2.1
GRID = da.Ring(SITES, variables=["u", "h"])
SEEN = [0, 2, 3, 7, 9, 10, 13, 14, 17]
X, Y = normal(MEMBERS, 2 * SITES), normal(len(SEEN), seed=1)
GAPS = torch.stack([Y, Y.index_fill(0, torch.tensor([1, 4, 5]), NAN)])


def bell(z):
    return 3 * torch.exp(-z.square())


def by_spread(x, y):
    return torch.sigmoid(x.std(-1).unsqueeze(-1) - 2 * y.mean(-1).unsqueeze(-2))


OPTIONS = {
    "by_variable": {"h": 0.6},
    "by_kind": {"u": 1.7},
    "off": [("h", "u")],
    "nearest": 2,
    "adaptive": by_spread,
}


def system(observe=None, noise=None):
    return da.System(lambda x: x, observe or da.Subsample(SEEN), noise or da.Diagonal(std=1.0), geometry=GRID)


def tapering(*names):
    return da.Tapering(bell, reach=1.8, **{name: OPTIONS[name] for name in names})


def weights(names, y):
    rho = torch.zeros(2 * SITES, len(SEEN), dtype=torch.float64)
    for i in range(2 * SITES):
        apart = [min((i - j) % SITES, (j - i) % SITES) for j in SEEN]
        for k in sorted(range(len(SEEN)), key=apart.__getitem__):
            is_h, sees_h = i >= SITES, SEEN[k] >= SITES
            z = apart[k] / RADIUS / (0.6 if is_h and "by_variable" in names else 1)
            z /= 1.7 if not sees_h and "by_kind" in names else 1
            full = "nearest" in names and rho[i].count_nonzero() == 2
            if not (z > 1.8 or y[k].isnan() or full or ("off" in names and sees_h and not is_h)):
                rho[i, k] = bell(tensor(z)) / 3
    return rho * by_spread(X.T, X.T[SEEN]) if "adaptive" in names else rho


def local_means(rho, y, R):
    P, mean, result = X.T.cov(), X.mean(0), []
    for i, row in enumerate(rho):
        near = row.nonzero()[:, 0]
        seen, root = torch.tensor(SEEN)[near], row[near].sqrt()
        total = P[seen][:, seen] + R[near][:, near] / root.outer(root)
        result.append(mean[i] + P[i, seen] @ torch.linalg.solve(total, y[near] - mean[seen]))
    return torch.stack(result)


def analysed(method, y=GAPS):
    return method(da.Ensemble(X), y.unsqueeze(-2)).analysis.mean[..., 0, :]


EACH = [(), *((name,) for name in OPTIONS), tuple(OPTIONS)]
each = pytest.mark.parametrize("names", EACH, ids="+".join)


@each
@pytest.mark.parametrize("R", [eye(len(SEEN)), spd(len(SEEN))], ids=["independent", "correlated"])
def test_the_letkf_weighs_each_observation_as_asked(names, R):
    noise = da.Dense(R) if R[0, 1] else None
    found = analysed(da.LETKF(system(noise=noise), radius=RADIUS, taper=tapering(*names)))
    close(found, torch.stack([local_means(weights(names, y), y, R) for y in GAPS]))


@each
def test_the_particle_filter_does_too(names):
    found = analysed(da.LocalParticleFilter(system(), radius=RADIUS, taper=tapering(*names)))
    for mean, y in zip(found, GAPS, strict=True):
        logs = -weights(names, y) @ (y - X[:, SEEN]).nan_to_num().square().T / 2
        close(mean, (logs.softmax(-1) * X.T).sum(-1))


def test_the_mlef_does_too():
    names = ("by_variable", "by_kind", "off", "nearest")
    found = analysed(da.MLEF(system(), radius=RADIUS, taper=tapering(*names)))
    close(found, torch.stack([local_means(weights(names, y), y, eye(len(y))) for y in GAPS]), 1e-7)


def test_the_serial_filter_treats_an_observation_as_the_variable_that_it_observes():
    names = ("by_variable", "by_kind", "off", "adaptive")
    found = analysed(da.EAKF(system(), radius=RADIUS, taper=tapering(*names)))
    for ours, y in zip(found, GAPS, strict=True):
        rho, mean, A = weights(names, y), X.mean(0), X - X.mean(0)
        for k in (~y.isnan()).nonzero()[:, 0]:
            own = A[:, SEEN[k]]
            total = own.var() + 1
            gain = rho[:, k] * (own @ A) / (MEMBERS - 1) / total
            mean, A = mean + gain * (y[k] - mean[SEEN[k]]), A - own.outer(gain) / (1 + total.rsqrt())
        close(ours, mean)


def test_a_function_of_ones_own_serves_the_gain_and_the_hybrids():
    own = da.Tapering(lambda z: (1 - z / 2).clamp(min=0), reach=2)
    lag = (torch.arange(2 * SITES)[:, None] - torch.arange(2 * SITES)) % SITES
    P = X.T.cov() * (1 - torch.minimum(lag, SITES - lag).double() / 3).clamp(min=0)
    mean = X.mean(0) + P[:, SEEN] @ torch.linalg.solve(P[SEEN][:, SEEN] + eye(len(Y)), Y - X.mean(0)[SEEN])
    hybrid = partial(da.HybridVar3D, background=None, minimizer=da.LBFGS(tolerance=1e-10))
    for kind in (da.DEnKF, da.EnKF, partial(da.GETKF, share=1), hybrid):
        close(analysed(kind(system(), radius=1.5, taper=own), Y), mean, 1e-8)


@pytest.mark.parametrize("filter", [da.LETKF, da.EnSRF])
def test_a_smoother_agrees_with_its_filter(filter):
    names = [name for name in OPTIONS if filter is da.LETKF or name != "nearest"]
    options = {"radius": RADIUS, "taper": tapering(*names), "inflation": da.SpatialInflation()}
    ours, alone = da.EnKS(system(), lag=1, filter=filter, **options), filter(system(), **options)
    close(*(method(da.Ensemble(X), GAPS).analysis.mean for method in (ours, alone)))


def test_kinds_are_kept_through_a_window_and_beside_an_observation_without_a_place():
    def observe(x):
        return torch.cat([x[..., :SITES].mean(-1, keepdim=True), x[..., SEEN]], -1)

    located = da.Located(observe, [NAN, *(j % SITES for j in SEEN)])
    kinds = ["mean", *("buoy" if j >= SITES else "drifter" for j in SEEN)]
    taper = da.Tapering(bell, reach=1.8, kinds=kinds, by_kind={"drifter": 1.7}, off=[("buoy", "u")])
    y = torch.cat([tensor([NAN]), Y]).expand(2, -1)
    found = da.LETKF4D(system(located), window=2, radius=RADIUS, taper=taper)(da.Ensemble(X), y)
    close(found.analysis.mean[-1], local_means(weights(("by_kind", "off"), Y), Y, eye(len(Y)) / 2))


def test_spatial_inflation_leaves_a_variable_that_is_switched_off():
    taper = da.Tapering(off=[("u", "h"), ("h", "h")])
    method = da.LETKF(system(), radius=RADIUS, taper=taper, inflation=da.SpatialInflation(initial=1.5))
    close(method(da.Ensemble(X), Y[None]).analysis.std[0, SITES:], X.std(0)[SITES:])


class Stretched(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = torch.nn.Parameter(tensor(1.0))

    def forward(self, z):
        return torch.exp(-self.rate * z.square())


@pytest.mark.parametrize("kind", [da.LETKF, da.EAKF, da.DEnKF, da.GETKF, "hybrid"])
def test_a_module_is_trained(kind):
    if kind == "hybrid":
        kind = partial(da.HybridVar3D, background=None, minimizer=da.LBFGS(tolerance=1e-11))
    shape, values = Stretched(), []
    method = kind(system(), radius=1.2, taper=da.Tapering(shape, reach=4))
    assert shape.rate in set(method.parameters())
    analysed(method).square().sum().backward()
    with torch.no_grad():
        for step in (1e-4, -2e-4):
            shape.rate += step
            values.append(analysed(method).square().sum())
    close(shape.rate.grad, (values[0] - values[1]) / 2e-4, 1e-5)


@pytest.mark.parametrize("name", OPTIONS)
def test_what_a_method_cannot_honour_is_refused_by_name(name):
    kinds = [da.EnKF, da.DEnKF, da.GETKF, da.ESMDA, partial(da.MLEF, derivative_free=True)]
    kinds += [
        partial(hybrid, background=da.Diagonal(std=1.0)) for hybrid in (da.HybridVar3D, da.EnVar4D, da.EDA)
    ]
    for kind in kinds + {"nearest": [da.EAKF], "adaptive": [da.MLEF]}.get(name, []):
        with pytest.raises(da.InputError, match=name):
            kind(system(), radius=RADIUS, taper=tapering(name))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"function": bell}, "reach"),
        ({"function": torch.log, "reach": 1}, "finite"),
        ({"by_variable": {"v": 2}}, "choose from u, h"),
        ({"by_kind": {"u": 0}}, "positive"),
        ({"off": ("u", "h")}, "kind, variable"),
        ({"kinds": ["a"], "by_kind": {"a": 2}}, "1 kinds for 9"),
        ({"nearest": 0}, "whole number"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(da.InputError, match=message):
        da.LETKF(system(), radius=RADIUS, taper=da.Tapering(**options))
