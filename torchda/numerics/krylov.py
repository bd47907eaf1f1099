"""Conjugate gradients for a batch of systems, each with its own stopping test."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchda.numerics.linalg import dot


def conjugate_gradient(
    product: Callable[[Tensor], Tensor], b: Tensor, tolerance: float | Tensor, iterations: int
) -> tuple[Tensor, Tensor]:
    """Solve `product(x) = b` `(..., k)` until the residual has fallen by `tolerance`, or curvature is lost.

    Returns the solution and the iterations taken, `(..., 1)`.
    """
    x, residual, direction, norm = torch.zeros_like(b), b, b, dot(b, b)
    goal, count = norm * tolerance**2, torch.zeros_like(norm)
    active = norm > goal
    for _ in range(iterations):
        if not active.any():
            break
        image = product(direction)
        curvature = dot(direction, image)
        active = active & (curvature > 0)
        step = (norm / curvature).where(active, 0)
        x, residual = x.addcmul(step, direction), residual.addcmul(step, image.where(active, 0), value=-1)
        norm, before = dot(residual, residual), norm
        direction = residual.addcmul((norm / before).where(active, 0), direction)
        count, active = count + active, active & (norm > goal)
    return x, count
