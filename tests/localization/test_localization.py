import math

import pytest
import scipy.interpolate
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchda as da
from tests.support import close, normal, seeded, tensor
from torchda.localization.geometry import get_coordinates, measure_distance
from torchda.localization.tapers import TAPERS, gaspari_cohn
from torchda.localization.weights import Localization


def test_distances():
    assert da.Ring(40).distance(0, 39) == 1
    close(
        da.Grid((10, 10), periodic=(True, False), spacing=(2, 1)).distance([0, 0], [18, 9]), math.hypot(2, 9)
    )
    close(
        da.Sphere([0], [0]).distance([[0, 359], [90, 7]], [0, 1]), [6371 * math.pi / 90, 6371 * math.pi / 2]
    )


def test_gaspari_cohn_is_the_published_polynomial():
    z = torch.linspace(0.01, 2.5, 200, dtype=torch.float64)
    near = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
    far = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z)
    close(gaspari_cohn(z), torch.where(z < 1, near, far * (z < 2)), 1e-13)


@given(
    st.integers(0, 3),
    st.integers(1, 200),
    st.floats(0.1, 8),
    st.sampled_from(list(TAPERS)),
    st.integers(0, 99),
)
def test_the_search_finds_what_a_full_table_would(kind, count, radius, taper, seed):
    geometry = [
        da.Ring(131),
        da.Grid((5, 6, 7), periodic=(True, False, True), variables=2),
        da.Points(5 * normal(100, 2, seed=seed)),
        da.Sphere(normal(150).tanh() * 90, normal(150, seed=1) * 200, radius=5),
    ][kind]
    sites = get_coordinates(geometry)
    where = sites[torch.randint(len(sites), (count,), generator=seeded(seed))]
    where = where + normal(*where.shape, seed=seed) * (tensor([0, 5]) if kind == 3 else 2)
    expected = TAPERS[taper][0](measure_distance(geometry, sites[:, None], where) / radius)
    close(Localization(geometry, radius, taper).sparse(geometry, where, like=sites).dense(count), expected)


def test_a_large_search_holds_no_full_table():
    ring = da.Ring(20_000)
    weights = Localization(ring, 7.3, "gaspari_cohn").sparse(ring, ring.locations, like=ring.locations)
    assert sum(tiles.weights.numel() for tiles in weights.groups) < 60 * ring.size


def test_interpolation_is_multilinear():
    field, where = (
        normal(2, 5, 6),
        torch.rand(30, 2, generator=seeded(), dtype=torch.float64) * tensor([8, 5]),
    )
    grid = da.Grid((5, 6), spacing=(2, 1), variables=2)
    reference = scipy.interpolate.RegularGridInterpolator((range(0, 10, 2), range(6)), field[1].numpy())
    close(da.Interpolate(grid, where, variable=1)(field.flatten()), reference(where.numpy()))
    close(da.Interpolate(da.Ring(4), [3.25, -1.0])(tensor([4, 0, 0, 8])), [7.0, 8])
    close(da.Interpolate(da.Points([0, 1, 5]), [1, 0.5])(tensor([2, 4, 9])), [4.0, 3])
    with pytest.raises(da.InputError, match="outside the grid"):
        da.Interpolate(grid, [[9, 0]])
