"""Convolutional networks on grids of any size, which wrap around the periodic axes.

Their `dims` is a number of periodic axes, or a flag for each axis that tells whether it is periodic. With no flags the
input is `(batch, channels)`, and the layers are dense.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

Dims = int | Sequence[bool]


@contextlib.contextmanager
def seed_locally(seed: int) -> Iterator[None]:
    """Initialise layers from a seed, leaving torch's own generator as it was."""
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        torch.default_generator.manual_seed(seed)
        yield


class PeriodicConv(nn.Module):
    """A convolution of `(batch, channels, *grid)` that wraps around, also past a grid shorter than it is.

    Beyond the ends of a bounded axis it sees zeros.
    """

    def __init__(
        self,
        dims: Dims,
        inputs: int,
        outputs: int,
        width: int,
        *,
        bias: bool = True,
        gain: float = 1.0,
        dilation: int = 1,
    ) -> None:
        super().__init__()
        periodic = (True,) * dims if isinstance(dims, int) else tuple(dims)
        self.reach = dilation * (width // 2)
        self.wrapped = [axis for axis, wraps in enumerate(periodic, 2) if wraps and self.reach]
        padding: Any = tuple(0 if wraps else self.reach for wraps in periodic)
        self.conv: nn.Module
        if periodic:
            convolution = (nn.Conv1d, nn.Conv2d, nn.Conv3d)[len(periodic) - 1]
            self.conv = convolution(inputs, outputs, width, padding=padding, dilation=dilation, bias=bias)
        else:
            self.conv = nn.Linear(inputs, outputs, bias=bias)
        with torch.no_grad():
            for parameter in self.conv.parameters():
                parameter.mul_(gain)

    def forward(self, x: Tensor) -> Tensor:
        for axis in self.wrapped:
            size = x.shape[axis]
            if self.reach <= size:
                x = torch.cat(
                    [x.narrow(axis, size - self.reach, self.reach), x, x.narrow(axis, 0, self.reach)], axis
                )
            else:
                x = x.index_select(axis, torch.arange(-self.reach, size + self.reach, device=x.device) % size)
        return self.conv(x)


class Block(nn.Module):
    """A residual block with a gate, whose products suit the quadratic terms of fluid models."""

    def __init__(self, dims: Dims, channels: int, width: int, dilation: int = 1) -> None:
        super().__init__()
        self.mix = PeriodicConv(dims, channels, 2 * channels, width, dilation=dilation)
        self.out = PeriodicConv(dims, channels, channels, 1)

    def forward(self, x: Tensor) -> Tensor:
        value, gate = self.mix(x).chunk(2, dim=1)
        return x + self.out(nn.functional.silu(value) * gate.tanh())


def build_residual_network(
    dims: Dims, inputs: int, channels: int, blocks: int, width: int = 5, dilation: int = 1
) -> nn.Sequential:
    """A convolution and then residual blocks, each with taps `dilation` times as far apart as the one before."""
    return nn.Sequential(
        PeriodicConv(dims, inputs, channels, width),
        *(Block(dims, channels, width, dilation**k) for k in range(blocks)),
    )


def as_fields(states: Sequence[Tensor], shape: Sequence[int], like: nn.Module) -> Tensor:
    """Flattened states `(..., n)` as the channels `(batch, channels, *shape)` of a network, in its dtype."""
    joined = torch.stack(torch.broadcast_tensors(*states), dim=-2).to(next(like.parameters()))
    return joined.reshape(joined.shape[:-2].numel(), -1, *shape)
