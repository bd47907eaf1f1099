import math

import pytest
import scipy.integrate
import torch

import torchda as da
from tests.support import close, normal, on_attractor, tensor


def test_tendencies():
    x = normal(7)
    close(
        da.Lorenz96(7, 8.1)(x),
        torch.stack([(x[(i + 1) % 7] - x[i - 2]) * x[i - 1] - x[i] + 8.1 for i in range(7)]),
        1e-14,
    )
    close(da.Lorenz63()(tensor([1, 2, 3])), [10.0, 23, -6], 1e-14)


@pytest.mark.parametrize(("kind", "order"), [(da.Euler, 1), (da.Heun, 2), (da.RK4, 4)])
def test_order_of_convergence(kind, order):
    model, x = da.Lorenz96(8), on_attractor(8)
    solution = scipy.integrate.solve_ivp(
        lambda _, v: model(tensor(v)), (0, 0.2), x, "DOP853", rtol=1e-13, atol=1e-13
    )
    coarse, fine = (
        (kind(model, 0.2 / steps, steps)(x) - tensor(solution.y[:, -1])).norm() for steps in (40, 80)
    )
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("forcing", [8.0, [7.0, 9.0]])
def test_the_written_adjoint_is_that_of_finite_differences(forcing):
    def cycle(x, forcing):
        return da.RK4(da.Lorenz96(5, forcing), 0.05, steps=2)(x)

    x = torch.randn(3, 2, 5, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    inputs = x.clone().requires_grad_(), torch.tensor(forcing, dtype=torch.float64, requires_grad=True)
    with da.kernels("torch"):
        assert torch.equal(
            cycle(*inputs), cycle(x, forcing if isinstance(forcing, float) else inputs[1].detach())
        )
        assert torch.autograd.gradcheck(cycle, inputs) and torch.autograd.gradgradcheck(cycle, inputs)
