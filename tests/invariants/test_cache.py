"""A part that has been used gives what a new one gives, however its settings were changed in between."""

import gc
import weakref

import numpy as np
import pytest
import torch

import torchda as da
from tests.support import close, normal, spd
from torchda.runtime.cache import compute_cached, mark_public_call

GRID, POINTS = da.Grid((4, 4), periodic=True), da.Points(3 * normal(16, 2))


def tapered(localization):
    return lambda x: localization.sparse(GRID, GRID.locations[:5], like=x).sum(x[:5, None])


# Each makes a part, and says how to use it on a state of 16 values, if not by calling it.
PARTS = {
    "dense": (lambda: da.Dense(spd(16)), lambda part: part.sqrt),
    "spectral": (lambda: da.Spectral(GRID, std=1.0, length=1.5), lambda part: part.sqrt),
    "diffusion": (lambda: da.Diffusion(GRID, std=1.0, length=1.5), lambda part: part.sqrt),
    "convolution": (lambda: da.Convolution(POINTS, std=1.0, length=2.0), lambda part: part.sqrt),
    "localization": (lambda: da.Localization(GRID, da.Positive(2.0)), tapered),
    "interpolate": (lambda: da.Interpolate(GRID, [[1.5, 2.25]]), None),
    "bounds": (lambda: da.Bounds(-1.0, 2.0), lambda part: lambda x: x.clamp(*part.ends(x))),
    "kuramoto-sivashinsky": (lambda: da.KuramotoSivashinsky(16), None),
}


def through_data(x):
    x.data.mul_(0.7)


def through_numpy(x):
    x.detach().numpy()[...] *= 0.7


def by_assignment(x):
    x.data = 0.7 * x.data


@pytest.mark.parametrize("change", [through_data, through_numpy, by_assignment])
@pytest.mark.parametrize("name", PARTS)
def test_tensors_that_change_unseen(name, change):
    (make, use), x = PARTS[name], 3 * normal(16)
    used, new = make(), make()
    first, second = (part if use is None else use(part) for part in (used, new))
    with torch.no_grad():
        before = first(x)
        for part in (used, new):
            for key, value in (*part.named_parameters(), *part.named_buffers()):
                if value.is_floating_point() and key != "weights":
                    change(value)
        close(first(x), second(x), 0)
        assert not torch.equal(first(x), before)


def test_a_plain_attribute_and_a_functions_own_state():
    x, state = normal(16), {"width": 1.0}
    used = da.Localization(GRID, 1.0)
    tapered(used)(x)
    used.taper = "boxcar"
    close(tapered(used)(x), tapered(da.Localization(GRID, 1.0, "boxcar"))(x), 0)
    used.taper = da.Tapering(lambda z: torch.exp(-z / state["width"]), reach=3)
    tapered(used)(x)
    state["width"] = 2.0
    new = da.Localization(GRID, 1.0, da.Tapering(lambda z: torch.exp(-z / 2), reach=3))
    close(tapered(used)(x), tapered(new)(x), 0)


def test_an_entry_is_computed_once_and_sees_a_write_within_a_call():
    part, calls = da.Diagonal(std=[1.0, float("nan")]), []

    def read():
        return compute_cached(part, "key", lambda: calls.append(1) or part.std[0].item())

    assert read() == read() == 1 and len(calls) == 1

    @mark_public_call
    def write_between_reads():
        read()
        part.std.mul_(2)
        return read(), read()

    assert write_between_reads() == (2, 2) and len(calls) == 2


def test_an_entry_keeps_no_part_alive():
    part = da.Dense(spd(4))
    part.sqrt(normal(4))
    reference = weakref.ref(part)
    gc.disable()
    try:
        del part
        assert reference() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("std", [torch.ones(3, dtype=torch.float64), np.ones(3)])
def test_a_users_covariance_may_hold_anything(std):
    class Scaled(da.Covariance):
        size = 3

        def __init__(self):
            super().__init__()
            self.register_buffer("unused", torch.eye(3).to_sparse())

        def sqrt(self, v):
            return v * torch.as_tensor(std)

        sqrt_adjoint = sqrt

    def build(errors):
        return da.ETKF(da.System(da.Identity(), da.Identity(), errors))

    reused, prior, y = build(Scaled()), da.Ensemble(normal(8, 3)), normal(3)
    reused.analyse(prior, y)
    std *= 5
    close(reused.analyse(prior, y).members, build(da.Diagonal(std=std)).analyse(prior, y).members)
