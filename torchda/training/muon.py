"""An optimiser that trains small networks in fewer steps than Adam."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

# A quintic whose iteration takes every singular value to about one (Jordan et al. 2024).
_QUINTIC, _ITERATIONS = (3.4445, -4.7750, 2.0315), 5
_SMALLEST = 8


class Muon(torch.optim.Adam):
    """Steps along the orthogonalised momentum of each layer's weights, and as Adam for the other parameters.

    `torch.optim.Muon` takes no convolutions, and is missing from older versions of torch.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float, betas: tuple[float, float]) -> None:
        parameters = list(parameters)
        layers = [p for p in parameters if p.ndim > 1 and min(len(p), p[0].numel()) >= _SMALLEST]
        rest = [p for p in parameters if not any(p is layer for layer in layers)]
        super().__init__([{"params": rest}, {"params": layers}], lr, betas)

    def step(self, closure: Any = None) -> Any:
        value = None if closure is None else closure()
        layers = self.param_groups.pop()
        try:
            super().step()
        finally:
            self.param_groups.append(layers)
        with torch.no_grad():
            for weight in (weight for weight in layers["params"] if weight.grad is not None):
                momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight))
                self.state[weight].setdefault(
                    "step", torch.zeros(())
                )  # Adam expects one when it loads a state.
                ahead = weight.grad.lerp(momentum.lerp_(weight.grad, 0.05), 0.95).flatten(1)
                # Scaled to the size of Adam's steps, so that one learning rate serves both.
                weight.sub_(
                    _orthogonal(ahead).view_as(weight), alpha=layers["lr"] * 0.2 * max(ahead.shape) ** 0.5
                )
        return value


def _orthogonal(matrix: Tensor) -> Tensor:
    if len(matrix) > matrix.shape[1]:
        return _orthogonal(matrix.mT).mT.contiguous()
    x, (a, b, c) = matrix / matrix.norm().clamp(min=torch.finfo(matrix.dtype).tiny), _QUINTIC
    for _ in range(_ITERATIONS):
        gram = x @ x.mT
        x = a * x + (b * gram + c * gram @ gram) @ x
    return x
