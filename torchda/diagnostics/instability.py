"""The directions in which a model's errors grow."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchda.beliefs import Ensemble
from torchda.errors import InputError
from torchda.forecast import WITHOUT_NOISE, linearize_forecast, require_deterministic, run_forecast
from torchda.numerics import linalg
from torchda.numerics.random import Generators, draw
from torchda.settings import check_integer, check_values
from torchda.state_space import get_space
from torchda.system import System, resolve_dynamics


@dataclass(frozen=True)
class Instabilities:
    """Growing perturbations of a model run.

    Attributes:
        exponents: Mean growth rates `(..., k)`, per unit of time.
        vectors: Of unit length, `(..., k, n)`.
        state: The state that they belong to, `(..., n)`.
        cycle: Its time.
    """

    exponents: Tensor
    vectors: Tensor
    state: Tensor
    cycle: int

    def ensemble(self, *, std: float, mean: Tensor | None = None) -> Ensemble:
        """`k + 1` members about `mean` (the `state` by default) that span the vectors, with this spread."""
        count, size = self.vectors.shape[-2:]
        basis = torch.linalg.qr((linalg.eye(count + 1, self.vectors) - 1 / (count + 1))[:, :count])[0]
        anomalies = basis @ self.vectors * (check_values("std", std, "positive").item() * size**0.5)
        return Ensemble((self.state if mean is None else mean).unsqueeze(-2) + anomalies, cycle=self.cycle)


@torch.no_grad()
def lyapunov(
    system: System,
    x0: Tensor,
    cycles: int,
    *,
    count: int | None = None,
    spin_up: int = 0,
    dt: float = 1.0,
    covariant: int = 0,
    generator: Generators = None,
) -> Instabilities:
    """Lyapunov exponents and vectors, by the tangent model and a QR factorisation each cycle (Benettin et al. 1980).

    Args:
        system: Only its dynamics are used.
        x0: `(..., n)`.
        cycles: To average over.
        count: How many of the leading ones; all by default.
        spin_up: Cycles before those, in which the vectors settle.
        dt: The length of a cycle.
        covariant: Give the covariant vectors (Ginelli et al. 2007), found by running this many cycles further and
            back. By default the vectors are the orthonormal backward ones.
        generator: For the first vectors.
    """
    x = check_values("x0", x0)
    count = x.shape[-1] if count is None else check_integer("count", count)
    if count > x.shape[-1]:
        raise InputError(f"count={count} exceeds the {x.shape[-1]} variables: lower it")
    basis = torch.linalg.qr(draw(generator, x, x.shape[:-1], x.shape[-1], count))[0]
    end = check_integer("spin_up", spin_up, 0) + check_integer("cycles", cycles)
    growth, triangles = x.new_zeros(()), []
    require_deterministic(resolve_dynamics(system, 0), x, "lyapunov", WITHOUT_NOISE)
    for cycle in range(end + check_integer("covariant", covariant, 0)):
        x, images = linearize_forecast(resolve_dynamics(system, cycle), x, basis.mT)
        basis, triangle = torch.linalg.qr(images.mT)
        if cycle >= end:
            triangles.append(triangle)
        elif cycle >= spin_up:
            growth, state, vectors = growth + triangle.diagonal(dim1=-2, dim2=-1).abs().log(), x, basis
    mixing = linalg.eye(count, x)
    for triangle in reversed(triangles):
        mixing = _normalise(torch.linalg.solve_triangular(triangle, mixing, upper=True).mT).mT
    return _build_instabilities(growth / (cycles * dt), (vectors @ mixing).mT, state, end)


@torch.no_grad()
def bred_vectors(
    system: System,
    x0: Tensor,
    cycles: int,
    *,
    count: int,
    std: float,
    spin_up: int = 0,
    dt: float = 1.0,
    generator: Generators = None,
) -> Instabilities:
    """Differences between perturbed runs and a control run, scaled back each cycle (Toth and Kalnay 1997).

    It needs no gradient. `std` is the root mean square that they are scaled to; the rest is as for `lyapunov`.
    """
    x = check_values("x0", x0)
    length = check_values("std", std, "positive").item() * x.shape[-1] ** 0.5
    vectors = _normalise(draw(generator, x, x.shape[:-1], check_integer("count", count), x.shape[-1]))
    growth = x.new_zeros(())
    require_deterministic(resolve_dynamics(system, 0), x, "bred_vectors", WITHOUT_NOISE)
    end = check_integer("spin_up", spin_up, 0) + check_integer("cycles", cycles)
    for cycle in range(end):
        now = resolve_dynamics(system, cycle)
        perturbed = run_forecast(now, x.unsqueeze(-2) + length * vectors, members=True)
        x = run_forecast(now, x)
        differences = get_space(system).subtract(perturbed, x.unsqueeze(-2))
        vectors = _normalise(differences)
        if cycle >= spin_up:
            growth = growth + (torch.linalg.vector_norm(differences, dim=-1) / length).log()
    return _build_instabilities(growth / (cycles * dt), vectors, x, end)


def _normalise(rows: Tensor) -> Tensor:
    return rows / torch.linalg.vector_norm(rows, dim=-1, keepdim=True)


def _build_instabilities(exponents: Tensor, vectors: Tensor, state: Tensor, cycle: int) -> Instabilities:
    if not vectors.isfinite().all():
        raise InputError("the run blew up, or its perturbations vanished: check the time step and x0")
    return Instabilities(exponents, vectors, state, cycle)
