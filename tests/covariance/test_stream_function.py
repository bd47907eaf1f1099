import numpy as np
import pytest
import torch

from tests.covariance.cases import staggered
from tests.support import close, normal, seeded, tensor
from torchda import InputError
from torchda.covariance.stream_function import StreamFunctionCovariance
from torchda.covariance.stream_function_estimation import estimate_stream_function


def known(levels=14, shape=(48, 48), cells=1.0, count=5):
    """A B of tropospheric sizes on a 10 km grid, with lengths of 2 to 6 times `cells`."""
    z, order = (torch.arange(levels).double() + 0.5) / levels, torch.arange(count).double()
    waves = (torch.pi * z[:, None] * order).cos()
    shapes, lengths = waves * 0.6**order, 1e4 * cells * 0.87**order
    modes = [1.2e5 * cells * shapes, 3e4 * cells * shapes, 0.6 * shapes, 0.08 * shapes, [[50.0]]]
    on_t = 8e-6 / cells * waves.roll(1, 1) @ waves.T / levels
    on_ps = -7e-4 / cells * (waves[:, 0] + waves[:, 1]) / levels
    maps = [1.1 + 0.1 * torch.linspace(-1, 1, shape[0] + j).double()[:, None] for j in (0, 1)]
    maps = maps[0].expand(-1, shape[1] + 1), maps[1].expand(-1, shape[1])
    lengths = [6 * lengths, 5 * lengths, 4 * lengths, 3.5 * lengths, 5 * lengths[:1]]
    return StreamFunctionCovariance(modes, lengths, 0.3 - 0.4 * z, on_t, on_ps, shape, 1e4, *maps)


def split(B, x):
    k, (j, i) = B.levels, B.shape
    shapes = (k, j, i + 1), (k, j + 1, i), (k, j, i), (k, j, i), (j, i)
    parts = x.split([int(np.prod(shape)) for shape in shapes], -1)
    return [part.unflatten(-1, shape) for part, shape in zip(parts, shapes, strict=True)]


def estimated(B, fields):
    return estimate_stream_function(*fields, spacing=B.spacing, map_u=B.map_u, map_v=B.map_v)


def errors(B, found):
    """Relative errors: of each regression on the stream function's modes, and the worst of the rest."""

    def relative(a, b):
        return float((a - b).norm() / b.norm())

    psi, winds = B.modes[0], [sum(C.profiles()[0]) for C in (found, B)]
    return {
        "potential": relative(found.potential, B.potential),
        "temperature": relative(found.temperature @ psi, B.temperature @ psi),
        "pressure": relative(found.pressure @ psi, B.pressure @ psi),
        "lengths": max(
            float((a[: len(b)] / b - 1).abs().max()) for a, b in zip(found.lengths, B.lengths, strict=True)
        ),
        "wind": float((winds[0] / winds[1] - 1).abs().max()),
    }


def test_the_adjoint_is_that_of_autograd():
    B = known(6, (7, 9))
    v, x = normal(2, 3, B.control_size(B.size)).requires_grad_(), normal(2, 3, B.size)
    close(B.sqrt_adjoint(x), torch.autograd.grad(B.sqrt(v), v, x)[0])


def test_the_matrix_is_that_of_the_definition():
    B = staggered()
    (ny, nx), h, rows = B.shape, B.spacing, []

    # An entry is a list of (control variable, weights on its levels, y, x), in cells from the first centre.
    def at(control, weights, y, x):
        return [(control, np.asarray(weights), y, x)]

    def centred(weights, y, x):
        return [(0, np.asarray(weights) / 4, y + a, x + b) for a in (-0.5, 0.5) for b in (-0.5, 0.5)]

    def chi(weights, y, x):
        return at(1, weights, y, x) + centred(weights * B.potential.numpy(), y, x)

    for k, j, i in np.ndindex(2, ny, nx + 1):
        w = np.eye(2)[k] * float(B.map_u[j, i]) / h
        rows.append(
            chi(w, j, i) + chi(-w, j, i - 1) + at(0, -w, j + 0.5, i - 0.5) + at(0, w, j - 0.5, i - 0.5)
        )
    for k, j, i in np.ndindex(2, ny + 1, nx):
        w = np.eye(2)[k] * float(B.map_v[j, i]) / h
        rows.append(
            chi(w, j, i) + chi(-w, j - 1, i) + at(0, w, j - 0.5, i + 0.5) + at(0, -w, j - 0.5, i - 0.5)
        )
    rows += [at(2, np.eye(2)[k], j, i) + centred(B.temperature[k], j, i) for k, j, i in np.ndindex(2, ny, nx)]
    rows += [at(3, np.eye(2)[k], j, i) for k, j, i in np.ndindex(2, ny, nx)]
    rows += [at(4, [1.0], j, i) + centred(B.pressure, j, i) for j, i in np.ndindex(ny, nx)]
    modes, lengths = [m.numpy() for m in B.modes], [length.numpy() / h for length in B.lengths]

    def covariance(first, second):
        return sum(
            (a @ modes[c]) * (b @ modes[c]) @ np.exp(-((y - j) ** 2 + (x - i) ** 2) / 2 / lengths[c] ** 2)
            for c, a, y, x in first
            for d, b, j, i in second
            if c == d
        )

    close(B.dense(), tensor([[float(covariance(a, b)) for b in rows] for a in rows]), 1e-5)


def test_variances_reach_the_edges_of_any_grid():
    B = known().on_grid((30, 41), 7e3)
    assert B.control_size(B.size) < B.size / 4
    wind, *others = (sum(pair) for pair in B.profiles())
    for field, profile in zip(split(B, B.diagonal()), (wind, wind, *others), strict=True):
        assert (field / profile[:, None, None] - 1).abs().max() < 1e-3


@pytest.mark.parametrize("sign", [1, -1])
def test_a_warm_observation_turns_the_wind_as_the_regression_says(sign):
    modes, lengths = [[[1e5]], [[3e4]], [[0.5]], [[0.1]], [[50.0]]], [[4e4]] * 5
    B = StreamFunctionCovariance(modes, lengths, [0.0], [[sign * 1e-5]], [0.0], (21, 21), 1e4)
    x = torch.zeros(B.size, dtype=torch.float64)
    split(B, x)[2][0, 10, 10] = 1
    u, v = (sign * field[0] for field in split(B, B(x))[:2])
    # Around a maximum of the stream function the flow is clockwise.
    assert u[14, 10] > 0.1 and v[10, 14] < -0.1 and u[6, 10] < -0.1 and v[10, 6] > 0.1
    assert (u.diff(dim=1) + v.diff(dim=0)).abs().max() < 1e-12


def test_the_estimate_recovers_a_known_covariance():
    B = known()
    found = errors(B, estimated(B, split(B, 3 + B.sample((100,), generator=seeded()))))
    assert max(found.values()) < 0.1, found


@pytest.mark.parametrize("kind", ["smooth", "white", "long", "uniform", "two", "no wind", "only wind"])
def test_awkward_samples_keep_their_variances(kind):
    B = known(27, (8, 10), cells=30 if kind == "long" else 0.5).on_grid((8, 10), 1e4)
    draws = (
        normal(4, B.size) if kind == "white" else B.sample((2 if kind == "two" else 4,), generator=seeded())
    )
    fields = split(B, draws)
    if kind == "uniform":
        fields = [field[..., :1, :1].expand_as(field) for field in fields]
    for i in {"no wind": (0, 1), "only wind": (2, 3, 4)}.get(kind, ()):
        fields[i] = torch.full_like(fields[i], 0.1)
    found = estimated(B, fields)
    u, v, *others = (field.var(0).mean((-1, -2)) for field in fields)
    for pair, variance in zip(found.profiles(), ((u + v) / 2, *others), strict=True):
        assert (sum(pair) - variance).abs().max() <= 0.01 * variance.max() + 1e-20
    assert found(normal(B.size)).isfinite().all() and "nan" not in found.describe()
    if kind == "white":
        assert found.lengths[3].max() < 0.7 * B.spacing
    if kind in ("long", "uniform"):
        assert found.lengths[3][0] > 5 * B.spacing


@pytest.mark.parametrize(
    "change, cause",
    [
        (lambda fields: [field[:1] for field in fields], "at least 2"),
        (lambda fields: [0 * field for field in fields], "all equal"),
        (lambda fields: [field[..., 3:] for field in fields], "at least 4 x 4"),
        (lambda fields: [fields[2], *fields[1:]], "u has shape"),
        (lambda fields: [*fields[:4], fields[4] * torch.nan], "pressure=nan"),
    ],
)
def test_bad_samples_are_refused(change, cause):
    B = known(5, (6, 6))
    with pytest.raises(InputError, match=cause):
        estimated(B, change(split(B, normal(3, B.size))))
