"""The minimisers on bare costs, whose minima are known in closed form."""

import pytest
import torch
from torch.autograd.function import once_differentiable

import torchda as da
from tests.support import close, normal
from torchda.numerics.autodiff.linearize import Linearization
from torchda.numerics.optimization.krylov import LeastSquares

each_minimizer = pytest.mark.parametrize(
    "minimizer", [da.LBFGS(), da.GaussNewton(), da.GaussNewton(observation_space=True)]
)


class Squares:
    def __init__(self, residuals):
        self.residuals = residuals

    def __call__(self, v):
        return (v.square().sum(-1) + self.residuals(v).square().sum(-1)) / 2


def rotated(size, orders):
    """Residuals whose rows are orthogonal and spread over `orders` of magnitude, and their minimum."""
    rows, y = torch.linalg.qr(normal(size, size))[0], normal(size, seed=1)
    weights = torch.logspace(0, orders, size, dtype=torch.float64)
    return lambda v: (v @ rows.mT - y) * weights, (y / (1 + weights**-2)) @ rows


@pytest.mark.parametrize("iterations", [5, 25, 30])
def test_least_squares_bounds_its_own_error(iterations):
    (residuals, exact), v = rotated(30, 6), normal(30, seed=2)
    linear = Linearization(residuals, v)
    solved = LeastSquares(linear, v, linear.value, 1e-9, iterations)
    assert (v + solved.step - exact).norm() <= solved.error + 1e-9
    assert solved.solved == (iterations == 30)


@each_minimizer
@pytest.mark.parametrize("orders", [0, 2, 3, 5, 8])
def test_the_minimum_is_within_the_tolerance(minimizer, orders):
    residuals, exact = rotated(30, orders)
    found = minimizer(Squares(residuals), torch.zeros_like(exact))
    assert found.converged == 1
    assert (found.control - exact).norm() <= 2 * torch.finfo(exact.dtype).eps ** 0.5


def test_one_solve_may_use_the_inner_iterations_of_several_loops():
    residuals, exact = rotated(30, 8)
    found = da.GaussNewton(iterations=20, inner_iterations=10)(Squares(residuals), torch.zeros_like(exact))
    close(found.control, exact, 1e-7)
    assert found.converged == 1
    assert found.iterations <= 200


@each_minimizer
def test_a_state_coarser_than_the_tolerance_converges(minimizer):
    """float32 resolves 290 to 3e-5, which is 3e-3 of this background's error."""
    y = (290 + 0.01 * normal(50)).float()
    found = minimizer(Squares(lambda v: (290 + 0.01 * v - y) / 0.005), torch.zeros(50))
    assert found.converged == 1
    close(found.control.double(), 80 * (y.double() - 290), 3e-3)


class AdjointOnly(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx, grad):
        return grad.clone()


@pytest.mark.parametrize("kind", ["no residuals", "no tangent"])
def test_a_stiff_cost_that_least_squares_cannot_take_is_not_called_solved(kind):
    residuals, exact = rotated(30, 8)
    cost = (
        Squares(residuals).__call__
        if kind == "no residuals"
        else Squares(lambda v: residuals(AdjointOnly.apply(v)))
    )
    found = da.LBFGS()(cost, torch.zeros_like(exact))
    assert found.converged == 0
    assert found.cost < found.initial_cost
