"""Each kernel against the torch path."""

import os
import subprocess
import sys
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchda as da
from tests.support import NAN, ROOT, close, lorenz96, normal, on_attractor, seeded, tensor, twin
from torchda.numerics.autodiff.linearize import Linearization, apply_tangent
from torchda.numerics.ensemble.tile_solvers import solve_by_decomposition
from torchda.numerics.ensemble.tridiagonal import solve_by_reduction
from torchda.numerics.integrators import bind_path_kernel
from torchda.numerics.kernels import calls

pytest.importorskip("numba")
seeds = st.integers(0, 999)


def on_both_paths(function, tolerance=1e-9):
    with da.kernels("numba"):
        fused = function()
    with da.kernels("torch"):
        torch.testing.assert_close(fused, function(), rtol=tolerance, atol=tolerance, equal_nan=True)


@given(st.integers(4, 70), st.integers(1, 4), st.sampled_from([torch.float64, torch.float32]), seeds)
def test_lorenz96_is_the_same_to_the_last_bit(size, steps, dtype, seed):
    x = normal(3, 1, size, seed=seed).to(dtype) * tensor([1, 3, 1e12]).to(dtype)[:, None, None]
    on_both_paths(lambda: da.RK4(da.Lorenz96(size, tensor([8.1, 6])), 0.03, steps)(x), 0)


@given(st.integers(4, 30), st.integers(1, 3), st.integers(1, 3), seeds)
def test_lorenz96_derivatives(size, steps, cycles, seed):
    def derivatives():
        x, forcing = (3 * normal(2, size, seed=seed)).requires_grad_(), tensor([8, 6]).requires_grad_()

        plain, forced = (da.RK4(da.Lorenz96(size, value), 0.05, steps) for value in (8.0, forcing))

        def path(x, model=plain):
            fused = bind_path_kernel(model, cycles)(x)
            return torch.stack([x := model(x) for _ in range(cycles)]) if fused is None else fused

        weights, v = normal(cycles, 2, size, seed=1), normal(2, size, seed=2)
        first = torch.autograd.grad((path(x, forced).sin() * weights).sum(), (x, forcing))
        graph = torch.autograd.grad((path(x, forced).sin() * weights).sum(), x, create_graph=True)[0]
        images = apply_tangent(plain, x.detach(), normal(3, size, seed=3), plain)[1]
        others = Linearization(path, x).tangent(v), torch.func.jvp(path, (x.detach(),), (v,))[1]
        return first, torch.autograd.grad(graph, (x, forcing), v), images, others

    on_both_paths(derivatives)


@pytest.mark.filterwarnings("ignore::torchda.DivergenceWarning")
@pytest.mark.parametrize(
    ("kind", "local"),
    [(da.LETKF, True), (da.ETKF, False), (da.EnSRF, True), (da.EnSRF, False), (da.DEnKF, False)],
)
@given(
    st.integers(4, 90),
    st.integers(2, 19),
    st.floats(0.4, 9),
    st.sampled_from([1e-4, 0.05, 0.3, 1, 30]),
    seeds,
)
def test_analyses(kind, local, size, count, radius, std, seed):
    members, y = normal(3, count, size, seed=seed), normal(3, len(range(0, size, 2)), seed=seed + 1)
    y[torch.rand(y.shape, generator=seeded(seed)) < 0.3], members[2, 0, 0] = NAN, NAN
    system = lorenz96(
        size, observe=da.Subsample(range(0, size, 2)), obs_noise=da.Diagonal(std=tensor([[std], [1], [1]]))
    )
    method = kind(system, **({"radius": tensor([radius, 2, 2])} if local else {}))

    def analysis():
        after = method.analyse(da.Ensemble(members), y).members
        return after[:2], after[2].isfinite().all()

    on_both_paths(analysis)


def test_the_kernels_are_used_and_threads_change_nothing(monkeypatch):
    _, y, members = twin(lorenz96(), 3, 10, batch=(5,))
    launched, launch = set(), calls.launch
    monkeypatch.setattr(
        calls, "launch", lambda kernel, *rest: launched.add(kernel.__name__) or launch(kernel, *rest)
    )

    def run():
        methods = da.LETKF(lorenz96(), radius=3), da.EAKF(lorenz96(), radius=3), da.ETKF(lorenz96())
        with da.kernels("numba"):
            return torch.stack([method(da.Ensemble(members), y).analysis.mean for method in methods])

    alone = run()
    monkeypatch.setattr(calls, "_THREAD_WORK", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert torch.equal(run(), alone)
    assert launched == {"lorenz96", "local_transform", "global_transform", "serial", "log_density"}


def test_a_subclass_of_the_model_is_not_bypassed():
    class Damped(da.Lorenz96):
        def forward(self, x):
            return super().forward(x) - x

    on_both_paths(lambda: da.RK4(Damped(), 0.05)(normal(40)), 0)


@pytest.mark.wide
def test_without_numba_torch_does_the_work():
    code = (
        "import sys, importlib.util as u; find = u.find_spec\n"
        "u.find_spec = lambda n, *a: None if n == 'numba' else find(n, *a)\n"
        "import torchda as da\n"
        "with da.kernels() as path: print(path)\n"
        "with da.kernels('numba'): pass"
    )
    environment = os.environ | {"TORCHDA_KERNELS": "auto"}
    process = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, env=environment, capture_output=True, text=True
    )
    assert process.stdout == "torch\n"
    assert "torchda[fast]" in process.stderr


@pytest.mark.parametrize("backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
@pytest.mark.wide
def test_a_step_works_under_torch_compile(backend):
    letkf, belief = (
        da.LETKF(lorenz96(8), radius=2, inflation=1.02),
        da.Ensemble(on_attractor(8) + normal(5, 8) / 4),
    )

    def step(belief, y):
        return letkf.forecast(letkf.analyse(belief, y))

    compiled, expected = torch.compile(step, backend=backend), belief
    for y in belief.mean + normal(2, 8):
        belief, expected = compiled(belief, y), step(expected, y)
    torch.testing.assert_close(belief.members, expected.members, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("path", ["torch", "numba"])
@pytest.mark.parametrize(("std", "count"), [(1.0, 40), (1e-2, 40), (1e-3, 3), (1e-6, 40)])
def test_variables_that_share_a_site_get_its_dense_transform_at_any_precision(path, std, count):
    grid, generator = da.Grid((5, 7), periodic=True, variables=3), torch.Generator().manual_seed(0)
    members = torch.randn(9, grid.size, generator=generator, dtype=torch.float64)
    seen = torch.randperm(grid.size, generator=generator)[:count]
    y = members[0, seen] + 0.3
    system = da.System(da.Identity(), da.Subsample(seen), da.Diagonal(std=std), geometry=grid)
    method = da.LETKF(system, radius=1.5)
    with da.kernels(path):
        found = method.analyse(da.Ensemble(members), y).members
    X, taper = members - members.mean(0), method.localization.between(grid, grid.locations[seen]).sqrt()
    left, values, right = torch.linalg.svd(X[:, seen] * taper[:, None] / (std * 8**0.5), full_matrices=False)
    along, pulls = (
        (X.T[:, None] @ left)[:, 0],
        (right @ (taper * (y - members.mean(0)[seen]) / std)[..., None])[..., 0],
    )
    shrunk = (left @ (along * ((1 + values**2) ** -0.5 - 1))[..., None])[..., 0]
    shift = (along * pulls * values / (1 + values**2)).sum(-1) / 8**0.5
    torch.testing.assert_close(found, members + shrunk.T + shift, rtol=0, atol=1e-8)


@pytest.mark.parametrize("count", [2, 9])
def test_the_reduction_has_first_and_second_derivatives(count):
    generator = torch.Generator().manual_seed(0)
    X, Y, d, w = (
        torch.randn(shape, generator=generator).double()
        for shape in ((1, 2, 2, 4), (1, count, 4), (1, count), (1, 2, count))
    )
    parts = [part.requires_grad_() for part in (X, 3 * Y, d, w.sigmoid())]
    assert torch.autograd.gradcheck(partial(solve_by_reduction, solve_by_decomposition), parts)
    assert torch.autograd.gradgradcheck(
        partial(solve_by_reduction, solve_by_decomposition), parts, fast_mode=True
    )


@pytest.mark.parametrize("inflation", [None, torch.tensor([1.0, 1.1]), [1.02, da.AdaptiveInflation(std=0.3)]])
@pytest.mark.parametrize(
    "kind",
    [
        da.ETKF,
        da.EnKF,
        da.EnSRF,
        *(partial(own, radius=torch.tensor([2.0, 3.0])) for own in (da.LETKF, da.EAKF)),
    ],
)
def test_the_fused_cycle_gives_the_plain_ones_results(kind, inflation):
    noise = da.Diagonal(std=torch.linspace(0.5, 1, 4).double())
    system = lorenz96(
        12, forcing=torch.tensor([8.0, 7.0]), observe=da.Subsample([0, 1, 2, 3]), obs_noise=noise
    )
    _, y, members = twin(system, 6, 5, (2,))
    y[0, 2, 1] = y[:, 4] = torch.nan
    method, results = kind(system, inflation=inflation, rotate=True), []
    for path in ("torch", "numba"):
        with da.kernels(path):
            result = method(da.Ensemble(members), y, generator=[seeded(1), seeded(2)], keep_members=True)
        results.append(
            (result.forecast.members, result.analysis.members, result.diagnostics, result.final.memory)
        )
    torch.testing.assert_close(*results, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("path", ["torch", "numba"])
@pytest.mark.parametrize("kind", [da.LETKF, da.EAKF, da.DEnKF])
def test_gaps_in_an_image_equal_a_network_of_what_is_present(kind, path):
    grid = da.Grid((24, 22), periodic=[True, False], spacing=[1.0, 0.5], variables=2)
    members, values, seen = (
        normal(2, 6, grid.size),
        normal(2, grid.size, seed=1),
        normal(2, grid.size, seed=2) > 0.6,
    )
    noise, seen[1] = da.Diagonal(std=0.5), seen[1] & (~seen[0] if kind is da.LETKF else seen[0])
    seen[:, ::9] |= kind is da.LETKF and torch.tensor([[True], [False]])
    with da.kernels(path):
        method = kind(da.System(da.Identity(), da.Identity(), noise, geometry=grid), radius=2.0)
        found = method.analyse(da.Ensemble(members), values.where(seen, torch.nan)).members
        for own, start, y, kept in zip(found, members, values, seen, strict=True):
            # Scattered sites a hair off the nodes, whose weights are computed and not looked up.
            operator = da.Located(da.Subsample(kept.nonzero()[:, 0]), grid.locations[kept] + 1e-12)
            alone = kind(da.System(da.Identity(), operator, noise, geometry=grid), radius=2.0)
            close(own, alone.analyse(da.Ensemble(start), y[kept]).members)
