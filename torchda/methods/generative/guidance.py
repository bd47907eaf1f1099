"""Pull an estimate towards the observations, without forming a matrix."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchda.numerics.autodiff.derivatives import make_differentiable
from torchda.numerics.autodiff.linearize import call_with_gradient
from torchda.numerics.linalg import dot
from torchda.runtime.backends import use_plain_attention
from torchda.torch_internals import is_tracked, is_transform_active

Function = Callable[[Tensor], Tensor]


def needs_graph(*inputs: Tensor) -> bool:
    """Whether a gradient may be asked for. The graph of a whole diffusion is too large to keep otherwise."""
    return torch.is_grad_enabled() and (is_transform_active() or any(map(is_tracked, inputs)))


def apply_guidance(
    denoise: Function, departure: Function, x: Tensor, variance: Tensor | float, iterations: int
) -> Tensor:
    r"""The estimate `denoise(x)` given the observations, by moment matching (Rozet et al. 2024).

    .. math:: \hat x + V H^T (R + H V H^T)^{-1} (y - H(\hat x)), \quad V = \sigma^2 \partial \hat x / \partial x

    It is differentiable where gradients are enabled.

    Args:
        denoise: :math:`\hat x`, `(..., k) -> (..., k)`.
        departure: Whitened, `(..., k) -> (..., p)`.
        x: `(..., k)`.
        variance: :math:`\sigma^2`.
        iterations: Of the minimal residual method, which a network's lack of symmetry does not upset.
    """
    graph = torch.is_grad_enabled()

    def apply_adjoint(output: Tensor, source: Tensor, cotangent: Tensor) -> Tensor:
        return torch.autograd.grad(output, source, cotangent, retain_graph=True, create_graph=graph)[0]

    with torch.enable_grad():
        x = make_differentiable(x, history=graph)
        with use_plain_attention(graph):
            estimate = denoise(x)
        with use_plain_attention():
            misfit = call_with_gradient(departure, estimate)
        # The adjoint is linear in its argument, so its own adjoint is the tangent.
        dummy = make_differentiable(torch.zeros_like(misfit))
        (adjoint,) = torch.autograd.grad(misfit, estimate, dummy, create_graph=True)

    residual, precision = misfit, torch.finfo(x.dtype)
    negligible = precision.eps * dot(misfit, misfit).detach() + precision.tiny**0.5
    earlier: list[tuple[Tensor, Tensor]] = []
    for _ in range(iterations):
        move = variance * apply_adjoint(misfit, x, residual)
        image = residual + apply_adjoint(adjoint, dummy, move)
        for known_move, known_image in earlier:
            overlap = dot(image, known_image)
            move, image = move - overlap * known_move, image - overlap * known_image
        squares = dot(image, image)
        solved = squares <= negligible
        factor = squares.masked_fill(solved, 1).rsqrt().masked_fill(solved, 0)
        move, image = move * factor, image * factor
        earlier.append((move, image))
        step = dot(residual, image)
        estimate, residual = estimate - step * move, residual - step * image
    return estimate
