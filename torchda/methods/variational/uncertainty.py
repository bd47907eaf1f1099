"""Analysis error variance from the Gauss–Newton Hessian, without forming it."""

import torch
from torch import Tensor

from torchda.methods.variational.cost import Cost
from torchda.numerics.krylov import conjugate_gradient
from torchda.numerics.linalg import eye
from torchda.numerics.linearize import Linearization
from torchda.numerics.random import Generators, draw

_ITERATIONS = 500


@torch.no_grad()
def posterior_std(cost: Cost, v: Tensor, samples: int, generator: Generators) -> Tensor:
    """The standard deviation `(..., T, n)` of the window's states at the minimum `v`.

    With the Hessian A = I + JᵀJ, each A⁻¹(ξ + Jᵀη) of normal ξ and η is a draw from the posterior. With as
    many `samples` as control variables, the axes take the place of draws and the result is exact.
    """
    batch, size = v.shape[:-1], v.shape[-1]
    copies = v.expand(min(samples, size), *v.shape)
    linear = Linearization(lambda v: cost.residuals(v, inner=False), copies)
    states = Linearization(cost.states, copies)
    if samples >= size:
        b = eye(size, v).reshape(size, *(1,) * len(batch), size).expand_as(copies)
    else:
        xi, eta = (
            draw(generator, v, batch, samples, k).movedim(-2, 0) for k in (size, linear.value.shape[-1])
        )
        b = xi + linear.adjoint(eta)
    tolerance = torch.finfo(v.dtype).eps ** 0.5
    solved = conjugate_gradient(lambda u: u + linear.adjoint(linear.tangent(u)), b, tolerance, _ITERATIONS)[0]
    images = states.tangent(solved)
    variance = (images * states.tangent(b)).sum(0) if samples >= size else images.square().mean(0)
    return variance.clamp(min=0).sqrt()
