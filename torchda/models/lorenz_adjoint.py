"""RK4 steps of Lorenz-96 in torch, with their adjoint written out. They round as `RK4.step` does."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchda.numerics.autodiff.custom_backward import (
    backward_by_autograd,
    is_ordinary_backward,
    wants_gradient,
)
from torchda.runtime import dispatch


def run_with_adjoint(
    x: Tensor,
    forcing: Tensor,
    dt: float,
    steps: int,
    cycles: int,
    reference: Callable[[Tensor, Tensor], Tensor],
) -> Tensor | None:
    """The states after each cycle, `(cycles, ..., n)`, or None if no gradient is wanted.

    `reference(x, forcing)` computes them in plain torch, for second derivatives.
    """
    if not dispatch.takes_fast_path("model", wants_gradient(x, forcing)):
        return None
    x = torch.broadcast_tensors(x, forcing.detach().unsqueeze(-1))[0] if forcing.ndim else x
    return _Path.apply(x, forcing, (dt, steps, cycles, reference))


def _list_shifts(ring: Tensor) -> tuple[Tensor, ...]:
    """Five views of a state padded by `_pad_ring`: its values at `i - 2` to `i + 2`."""
    return ring.as_strided((5, len(ring) - 4, *ring.shape[1:]), (ring.stride(0), *ring.stride())).unbind()


def _pad_ring(x: Tensor) -> Tensor:
    """A state `(n, ...)` with two wrapped values at each end, `(n + 4, ...)`."""
    return torch.cat([x[-2:], x, x[:2]])


class _Path(torch.autograd.Function):
    """RK4 steps with a custom backward. The variables come first, so that a shifted state is one block of memory."""

    @staticmethod
    def forward(ctx: Any, start: Tensor, forcing: Tensor, options: tuple[Any, ...]) -> Tensor:
        (dt, steps, cycles, _), ctx.options, rings = options, options, []

        def rate(x: Tensor) -> Tensor:
            rings.append(_pad_ring(x))
            far, left, _, right, _ = _list_shifts(rings[-1])
            return (right - far).mul_(left).sub_(x).add_(forcing)

        x, path = start.movedim(-1, 0).contiguous(), []
        for _ in range(cycles):
            for _ in range(steps):
                k1 = rate(x)
                k2 = rate((k1 * (dt / 2)).add_(x))
                k3 = rate((k2 * (dt / 2)).add_(x))
                k4 = rate((k3 * dt).add_(x))
                x = k1.add_(k4).add_(k2.add_(k3), alpha=2).mul_(dt / 6).add_(x)
            path.append(x.movedim(0, -1))
        ctx.save_for_backward(start, forcing, *rings)
        return torch.stack(path)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (start, forcing, *rings), (dt, steps, _, reference) = ctx.saved_tensors, ctx.options
        if not is_ordinary_backward(grad):
            return backward_by_autograd(reference, (start, forcing), ctx.needs_input_grad, grad)
        grad_forcing = start.new_zeros(start.shape[:-1]) if ctx.needs_input_grad[1] else None

        def rate_adjoint(g: Tensor) -> Tensor:
            x, near = _list_shifts(rings.pop()), _list_shifts(_pad_ring(g))
            if grad_forcing is not None:
                grad_forcing.add_(g.sum(0))
            return (
                (x[4] - x[1]).mul_(near[3]).addcmul_(near[1], x[0]).addcmul_(near[4], x[3], value=-1).sub_(g)
            )

        total = None
        for given in reversed(grad.movedim(-1, 1).contiguous().unbind()):
            total = given if total is None else total + given
            for _ in range(steps):
                ends, middle = total * (dt / 6), total * (dt / 3)
                g4 = rate_adjoint(ends)
                g3 = rate_adjoint(middle.add(g4, alpha=dt))
                g2 = rate_adjoint(middle.add_(g3, alpha=dt / 2))
                total = rate_adjoint(ends.add_(g2, alpha=dt / 2)).add_(g2).add_(g3).add_(g4).add_(total)
        assert total is not None
        return total.movedim(0, -1).contiguous(), grad_forcing, None
