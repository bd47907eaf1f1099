"""Networks that are told the level of the noise in their input."""

import torch
from torch import Tensor, nn

from torchda.networks.periodic import PeriodicConv, build_residual_network

_FREQUENCIES = 4


class _DenseBlock(nn.Module):
    def __init__(self, channels: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(channels, elementwise_affine=False)
        self.mix, self.out = nn.Linear(channels, 2 * channels), nn.Linear(channels, channels)

    def forward(self, x: Tensor) -> Tensor:
        value, gate = self.mix(self.norm(x)).chunk(2, dim=-1)
        return x + self.out(nn.functional.silu(value) * gate)


class _WithLevel(nn.Module):
    """Appends sines and cosines of the log noise level `(batch,)` to the input of `body`, as more channels."""

    def __init__(self, body: nn.Module) -> None:
        super().__init__()
        self.body = body

    def forward(self, x: Tensor, level: Tensor) -> Tensor:
        angles = level[:, None] * 2.0 ** torch.arange(-2, _FREQUENCIES - 2, dtype=x.dtype, device=x.device)
        waves = torch.cat([angles.sin(), angles.cos()], dim=1)[(..., *(None,) * (x.ndim - 2))]
        return self.body(torch.cat([x, waves.expand(-1, -1, *x.shape[2:])], dim=1))


def build_denoising_network(periodic: tuple[bool, ...], inputs: int, channels: int, blocks: int) -> nn.Module:
    """A network of an input `(batch, inputs, *grid)` and its log noise level, which starts by returning zero.

    `periodic` has a flag for each axis of the grid. With no axes the layers are dense.
    """
    first = inputs + 2 * _FREQUENCIES
    if periodic:
        out = PeriodicConv(periodic, channels, inputs, 1, gain=0.0)
        return _WithLevel(nn.Sequential(*build_residual_network(periodic, first, channels, blocks), out))
    last = nn.Linear(channels, inputs)
    for parameter in last.parameters():
        nn.init.zeros_(parameter)
    hidden = (_DenseBlock(channels) for _ in range(blocks))
    return _WithLevel(nn.Sequential(nn.Linear(first, channels), *hidden, last))
