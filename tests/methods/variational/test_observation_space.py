"""Precise observations of a large state: the preconditioned steps against dense formulas."""

import math

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchda as da
from torchda.covariance.convolution import Taper
from torchda.covariance.entries import access_entries
from torchda.methods.hybrid.alpha import Alpha
from torchda.methods.variational import observation_space
from torchda.numerics.autodiff.linearize import Linearization
from torchda.numerics.optimization import minimizers
from torchda.numerics.optimization.krylov import conjugate_gradient
from torchda.numerics.optimization.sparse_jacobian import recover_sparse_jacobian

pytestmark = pytest.mark.filterwarnings("error::torchda.ConvergenceWarning")
F64 = torch.float64


def normal(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=F64)


class Case:
    def __init__(self, std=0.01, count=200, periodic=True, between=False, **options):
        generator = torch.Generator().manual_seed(0)
        self.grid = grid = da.Grid((16, 18), periodic=periodic, variables=2)
        self.B = (da.Spectral if periodic else da.Convolution)(grid, std=1.0, length=2.0)
        draws = self.B.sample((9,), generator=generator, like=normal(grid.size))
        self.truth, self.members, self.mean, self.std = draws[0], draws[1:], draws[1:].mean(0), std
        self.observe = (
            da.Interpolate(grid, 15 * torch.rand(count, 2, generator=generator, dtype=F64))
            if between
            else da.Subsample(torch.randperm(grid.size, generator=generator)[:count])
        )
        self.system = da.System(da.Identity(), self.observe, da.Diagonal(std=std), geometry=grid, **options)
        self.y = self.observe(self.truth) + std * normal(count)

    def exact(self, weight=0.0, y=None, std=None):
        y, B = self.y if y is None else y, self.B.dense(like=self.mean)
        if weight:
            taper = Taper(self.grid, 3.0).dense(like=self.mean).tile(2, 2)
            B = (1 - weight) * B + weight * taper * self.members.mT.cov()
        H, y = self.observe(torch.eye(len(B), dtype=F64)).mT[~y.isnan()], y[~y.isnan()]
        S = H @ B @ H.mT + (self.std if std is None else std) ** 2 * torch.eye(len(y), dtype=F64)
        return self.mean + B @ H.mT @ torch.linalg.solve(S, y - H @ self.mean)


@pytest.mark.parametrize("std", [0.1, 0.01, 1e-4])
@pytest.mark.parametrize("options", [{}, {"periodic": False}, {"between": True}], ids=str)
def test_precise_analyses_are_exact_in_few_iterations(std, options):
    case = Case(std, **options)
    static = da.Var3D(case.system, case.B).analyse(case.mean, case.y)
    hybrid = da.HybridVar3D(case.system, case.B, radius=3.0).analyse(da.Ensemble(case.members), case.y)
    for found, weight in ((static, 0.0), (hybrid, 0.5)):
        torch.testing.assert_close(found.mean, case.exact(weight), atol=1e-6, rtol=0)
        assert found.diagnostics["converged"] and found.diagnostics["iterations"] < 30


@pytest.mark.parametrize("periodic", [True, False])
def test_the_sparse_factor_gives_the_same_analysis(monkeypatch, periodic):
    monkeypatch.setattr(observation_space, "_MAX_WHOLE_OBSERVATIONS", 0)
    case = Case(count=500, periodic=periodic)
    y = torch.stack([case.y, case.y.where(normal(500, seed=1) < 1, math.nan)])
    found = da.Var3D(case.system, case.B).analyse(case.mean.expand(2, -1), y)
    torch.testing.assert_close(found.mean, torch.stack([case.exact(y=row) for row in y]), atol=1e-6, rtol=0)
    assert found.diagnostics["iterations"].max() < 60


def test_a_batch_of_weights_and_errors():
    case, stds, weights = Case(), [3.0, 0.01], [0.2, 0.9]
    noise = da.Diagonal(std=torch.tensor(stds, dtype=F64)[:, None, None])
    system = da.System(da.Identity(), case.observe, noise, geometry=case.grid)
    method = da.HybridVar3D(system, case.B, radius=3.0, weight=torch.tensor(weights, dtype=F64))
    found = method.analyse(da.Ensemble(case.members), case.y)
    exact = torch.stack([torch.stack([case.exact(w, std=std) for w in weights]) for std in stds])
    torch.testing.assert_close(found.mean, exact, atol=1e-6, rtol=0)
    assert found.diagnostics["iterations"].max() < 30


def test_float32():
    case = Case()
    found = da.HybridVar3D(case.system, case.B, radius=3.0).analyse(
        da.Ensemble(case.members.float()), case.y.float()
    )
    torch.testing.assert_close(found.mean, case.exact(0.5).float(), atol=1e-3, rtol=0)
    assert found.diagnostics["converged"] and found.diagnostics["iterations"] < 30


def test_a_nonlinear_operator_ends_where_the_gradient_vanishes():
    case = Case()
    observe = da.Pointwise(lambda x: x + 0.1 * x**3, case.observe)
    y = observe(case.truth) + 0.01 * normal(200)
    system = da.System(da.Identity(), observe, da.Diagonal(std=0.01), geometry=case.grid)
    found = da.Var3D(system, case.B).analyse(case.mean, y)
    pull = torch.func.grad(lambda x: -((y - observe(x)) / 0.01).square().sum() / 2)(found.mean)
    torch.testing.assert_close(found.mean - case.mean, case.B(pull), atol=1e-5, rtol=0)
    assert found.diagnostics["iterations"] < 100


def test_the_gradient_is_that_of_the_dense_formula():
    case = Case(0.03)
    y, members = case.y.requires_grad_(), case.members.requires_grad_()
    case.mean = members.mean(0)
    found = da.HybridVar3D(case.system, case.B, radius=3.0).analyse(da.Ensemble(members), y).mean
    ours, exact = (torch.autograd.grad(x @ normal(len(x)), (y, members)) for x in (found, case.exact(0.5)))
    torch.testing.assert_close(ours, exact, atol=1e-5, rtol=1e-5)


def test_sparse_rows_recovers_a_matrix_or_says_that_it_is_dense():
    matrix = normal(2, 50, 700) * (normal(50, 700, seed=1) > 2.8)
    x = normal(2, 700)
    found = recover_sparse_jacobian(Linearization(lambda x: (matrix @ x[..., None])[..., 0], x), x)
    rebuilt = torch.zeros_like(matrix).scatter_add(-1, found.columns.expand(2, -1, -1), found.values)
    torch.testing.assert_close(rebuilt, matrix)
    assert recover_sparse_jacobian(Linearization(lambda x: x @ normal(700, 5), x), x) is None


def test_entries_are_those_of_the_matrix():
    grid, bounded = da.Grid((6, 5), periodic=True, variables=2), da.Grid((10, 6), periodic=(False, True))
    lengths = torch.tensor([[1.0, 0.6], [0.8, 1.5]], dtype=F64)
    spectral = da.Spectral(grid, std=normal(60).exp(), length=lengths)
    a, b = (normal(3, k, seed=k).mul(100).long() % 60 for k in (7, 4))
    for B in (
        0.5 * spectral + da.Diagonal(std=0.3),
        Taper(bounded, 2.0),
        da.Convolution(grid, std=1.0, length=lengths),
    ):
        exact = B.dense(like=normal(60))[..., a[..., None], b[:, None]]
        torch.testing.assert_close(access_entries(B, normal(60)).blocks(a, b), exact)


@pytest.mark.parametrize("periodic", [True, False])
def test_a_wide_taper_on_a_large_grid_has_few_control_variables(periodic):
    grid = da.Grid((72, 65), periodic=periodic)
    members = torch.ones(1, 2, grid.size, dtype=F64) * torch.tensor([[1.0], [0.0]], dtype=F64)
    alpha = Alpha(None, members, members.new_ones(()), Taper(grid, 14.0), grid)
    assert alpha.size < grid.size
    linear, site = Linearization(alpha, normal(alpha.size)), 70
    column = alpha(linear.adjoint(torch.eye(1, grid.size, dtype=F64).roll(site, -1)))[0]
    apart = (grid.sites - grid.sites[site]).abs()
    apart = apart.minimum(torch.tensor(grid.shape) - apart) if periodic else apart
    torch.testing.assert_close(column, da.gaspari_cohn(apart.norm(dim=-1) / 14), atol=2e-3, rtol=0)
    assert column[site] == pytest.approx(1)
    blocks = alpha.entries(column).blocks(torch.arange(grid.size)[None], torch.tensor([[site]]))
    torch.testing.assert_close(blocks.flatten(), column)


class Synchronisations(TorchDispatchMode):
    WAITS = frozenset(
        [
            "_local_scalar_dense",
            "equal",
            "is_nonzero",
            "nonzero",
            "masked_select",
            "_unique2",
            "_linalg_check_errors",
        ]
    )
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += function.overloadpacket.__name__ in self.WAITS
        return function(*args, **(kwargs or {}))


def waits(method, case):
    with Synchronisations() as counter, torch.no_grad(), pytest.warns(da.ConvergenceWarning):
        found = method(case.mean, case.y[None])
    return counter.count, int(found.diagnostics["iterations"])


@pytest.mark.parametrize(
    "minimizer",
    [
        lambda most: da.LBFGS(iterations=most),
        lambda most: da.GaussNewton(iterations=1, inner_iterations=most),
        lambda most: da.GaussNewton(iterations=1, inner_iterations=most, observation_space=True),
        lambda most: da.TorchOptimizer(lambda v: torch.optim.SGD(v, lr=1e-3), iterations=most),
    ],
    ids=["LBFGS", "GaussNewton", "PSAS", "SGD"],
)
def test_an_iteration_waits_for_the_device_at_most_once(monkeypatch, minimizer):
    monkeypatch.setattr(observation_space, "_MAX_FACTOR_ENTRIES", 0)
    case = Case(0.3)
    (few, first), (many, last) = (
        waits(da.Var3D(case.system, case.B, minimizer=minimizer(k)), case) for k in (8, 20)
    )
    assert 0 < many - few <= last - first == 12


def test_a_preconditioned_iteration_waits_for_the_device_once():
    root, counts = normal(60, 60), []
    for most in (8, 20):
        with Synchronisations() as counter:
            conjugate_gradient(lambda z: z + root @ (z @ root), normal(60), 0.0, most, lambda b: b / 2)
        counts.append(counter.count)
    assert counts == [8, 20]


def test_the_descent_takes_over_again_where_gauss_newton_has_not_arrived(monkeypatch):
    monkeypatch.setattr(minimizers, "_ATTEMPTS", 1)
    monkeypatch.setattr(observation_space, "_NONLINEAR_LOOPS", 1)
    case = Case(0.3)
    y = case.y + 5 * (normal(200, seed=2) > 1.5)
    found = da.Var3D(case.system, case.B, observation_term=da.HuberTerm(1.5)).analyse(case.mean, y)
    huber = torch.nn.HuberLoss(reduction="sum", delta=1.5)
    pull = torch.func.grad(lambda x: -huber(case.observe(x) / 0.3, y / 0.3))(found.mean)
    torch.testing.assert_close(found.mean - case.mean, case.B(pull), atol=1e-6, rtol=0)
    assert found.diagnostics["converged"]
