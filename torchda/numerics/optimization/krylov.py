"""Krylov solvers for a batch of systems, each with its own stopping test."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchda.numerics.autodiff.linearize import Linearization
from torchda.numerics.linalg import dot, replace_zeros

# The curvature, in units of the prior's, above which the normal equations lose too much.
ILL_CONDITIONED = 1e3
# The most values that the bases of `LeastSquares` hold, unless that is fewer than `_MIN_VECTORS` each.
_MAX_BASIS_VALUES = 2**27
_MIN_VECTORS = 30


def norm(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x, dim=-1, keepdim=True)


def make_test_vector(like: Tensor) -> Tensor:
    """A fixed vector without a pattern, which draws on nobody's generator."""
    generator = torch.Generator().manual_seed(0)
    return torch.randn(like.shape[-1], generator=generator, device="cpu").to(like).expand_as(like)


def estimate_curvature(product: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """Roughly the largest eigenvalue `(..., 1)` of a symmetric operator, by two steps of the power method."""
    image = product(make_test_vector(like))
    return norm(product(image / replace_zeros(norm(image))))


def conjugate_gradient(
    product: Callable[[Tensor], Tensor],
    b: Tensor,
    tolerance: float | Tensor,
    iterations: int,
    inverse: Callable[[Tensor], Tensor] | None = None,
) -> tuple[Tensor, Tensor]:
    """Solve `product(x) = b` `(..., k)` until the residual has fallen by `tolerance`, or curvature is lost.

    `inverse` is a preconditioner. Returns the solution and the iterations taken, `(..., 1)`.
    """
    x, residual, direction, squares = torch.zeros_like(b), b, torch.zeros_like(b), dot(b, b)
    threshold, count, weighted = squares * tolerance**2, torch.zeros_like(squares), squares
    active = squares > threshold
    for _ in range(iterations):
        if not active.any():
            break
        preconditioned, before = residual if inverse is None else inverse(residual), weighted
        weighted = squares if inverse is None else dot(residual, preconditioned)
        direction = preconditioned.addcmul((weighted / before).where(active, 0), direction)
        image = product(direction)
        curvature = dot(direction, image)
        active = active & (curvature > 0)
        step = (weighted / curvature).where(active, 0)
        x, residual = x.addcmul(step, direction), residual.addcmul(step, image.where(active, 0), value=-1)
        squares = dot(residual, residual)
        count, active = count + active, active & (squares > threshold)
    return x, count


class LeastSquares:
    """The `step` s that minimises `|v + s|² + |r + J s|²`, for a J whose rows differ by orders of magnitude.

    It spans the Krylov space of Golub and Kahan's bidiagonalisation, and keeps orthonormal bases of that space
    and of its image under `[I; J]`, so it never multiplies by JᵀJ. The gradient's rounding lies along the
    directions of high curvature, which enter the space first; only what lies outside the space counts.

    Attributes:
        step: s, `(..., k)`.
        residual: `r + J s`, `(..., m)`, far more accurate in the large rows than that sum would be.
        error: A bound on the distance from the exact step, `(..., 1)`.
        solved: Whether that is within `tolerance` plus a small fraction of the step.
        count: The iterations taken.
    """

    def __init__(
        self, linear: Linearization, v: Tensor, r: Tensor, tolerance: float | Tensor, iterations: int | Tensor
    ) -> None:
        size, rest = v.shape[-1], torch.cat([v, r], dim=-1)
        max_vectors = min(size, max(_MIN_VECTORS, _MAX_BASIS_VALUES // (v.numel() + rest.numel())))
        space, self._images = v.unsqueeze(-2)[..., :0, :], rest.unsqueeze(-2)[..., :0, :]
        self.step, self.count = torch.zeros_like(v), torch.zeros_like(v[..., :1])
        for iteration in range(max_vectors + 1):
            outside = _project_out(space, rest[..., :size] + linear.adjoint(rest[..., size:]))
            self.error = norm(outside).masked_fill(self.count == size, 0)
            threshold = tolerance + torch.finfo(v.dtype).eps ** 0.5 * norm(self.step) / 10
            active = (self.error > threshold) & (self.count < iterations)
            if iteration == max_vectors or not active.any():
                break
            direction = _normalise(_project_out(space, _normalise(outside))).where(active, 0)
            image = _normalise(
                _project_out(self._images, torch.cat([direction, linear.tangent(direction)], dim=-1))
            )
            space = torch.cat([space, direction.unsqueeze(-2)], dim=-2)
            self._images = torch.cat([self._images, image.unsqueeze(-2)], dim=-2)
            rest = _project_out(self._images, rest).where(active, rest)
            self.step, self.count = rest[..., :size] - v, self.count + active
        self.residual, self.solved = rest[..., size:], self.error <= threshold

    def again(self, v: Tensor, r: Tensor) -> Tensor:
        """The step for another `v` and `r`, within the same space."""
        return _project_out(self._images, torch.cat([v, r], dim=-1))[..., : v.shape[-1]] - v


class DualLeastSquares:
    """The step of `LeastSquares` as `Jᵀz - v`, where `(I + J Jᵀ) z = J v - r`, with `inverse` as the preconditioner.

    The step's error is at most half the residual of those equations, however poor the preconditioner.
    """

    def __init__(
        self,
        linear: Linearization,
        v: Tensor,
        r: Tensor,
        tolerance: Tensor,
        iterations: Tensor,
        inverse: Callable[[Tensor], Tensor],
        guess: Tensor,
    ) -> None:
        self._linear, self._inverse, self._tolerance = linear, inverse, tolerance
        self._max_iterations, self._warm_start = int(iterations.max()), (guess, self._multiply(guess))
        b = linear.tangent(v) - r
        z, self.count = self._solve(b, tolerance.where(iterations > 0, torch.inf))
        self._warm_start, self.step, self.residual = (z, self._multiply(z)), linear.adjoint(z) - v, -z
        self.solved = self.count < self._max_iterations
        # Once the recurrence has met the threshold, what is left is rounding, and the next step shows its effect.
        error = norm(b - self._warm_start[1]) / 2
        self.error = error.minimum(tolerance).where(self.solved, error)

    def again(self, v: Tensor, r: Tensor) -> Tensor:
        """Roughly the step for another `v` and `r`."""
        z = self._solve(self._linear.tangent(v) - r, self._tolerance + norm(self.step) / 10)[0]
        return self._linear.adjoint(z) - v

    def _multiply(self, z: Tensor) -> Tensor:
        return z + self._linear.tangent(self._linear.adjoint(z))

    def _solve(self, b: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor]:
        """Solve `(I + J Jᵀ) z = b` from the best multiple of the last solution. Gives z and the iterations taken."""
        z, image = self._warm_start
        weight = dot(z, b) / replace_zeros(dot(z, image))
        rest = b - weight * image
        tolerance = 2 * threshold / replace_zeros(norm(rest))
        change, count = conjugate_gradient(
            self._multiply, rest, tolerance, self._max_iterations, self._inverse
        )
        return weight * z + change, count


def _normalise(x: Tensor) -> Tensor:
    x = x / replace_zeros(x.abs().amax(-1, keepdim=True))
    return x / replace_zeros(norm(x))


def _project_out(basis: Tensor, x: Tensor) -> Tensor:
    """`x` less its part in the span of orthonormal rows. Each pass removes the rounding of the one before."""
    row = x.unsqueeze(-2)
    for _ in range(3):
        row = row - (row @ basis.mT) @ basis
    return row.squeeze(-2)
