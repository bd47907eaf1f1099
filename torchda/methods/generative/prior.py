"""A diffusion prior of trajectories, made from a denoiser of short segments."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchda.errors import InputError
from torchda.localization.geometry import Geometry
from torchda.localization.grid import Grid
from torchda.state_space import StateSpace

_QUIETEST, _TYPICAL, _LOUDEST = 0.003, 0.15, 50.0  # Noise levels, in standard deviations of the data.
_LEAST_VARIANCE = 1e-6


def _make_statistic(value: Tensor) -> nn.Parameter:
    """A value that is fitted and never trained. As a parameter it is stored with the weights."""
    return nn.Parameter(value, requires_grad=False)


class Denoised(NamedTuple):
    mean: Tensor


class SegmentDenoiser(nn.Module):
    """The best linear denoiser of segments `(B, L, n)` plus a network's correction. It is called as azula's are.

    The network works on the principal components of its `channels`, each scaled as in Karras et al. (2022). The
    states of a segment are nearly alike, and it would otherwise spend its training on finding their differences.
    """

    def __init__(self, network: nn.Module, channels: int, shape: Sequence[int]) -> None:
        super().__init__()
        self.network, self.shape = network, tuple(shape)
        self.basis = _make_statistic(torch.eye(channels))
        self.variances = _make_statistic(torch.ones(channels))

    def schedule(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The noise's logarithm has a logistic distribution, so that most effort goes where the dynamics show."""
        low, high = (level / (level + _TYPICAL) for level in (_QUIETEST, _LOUDEST))
        fraction = low + (high - low) * t
        return torch.ones_like(t), _TYPICAL * fraction / (1 - fraction)

    def forward(self, x: Tensor, t: Tensor) -> Denoised:
        sigma, parts = self.schedule(t)[1], self._project(x)
        spread, error = self._compute_spreads(sigma)
        inputs = (parts / spread).mT.reshape(len(x), -1, *self.shape).to(next(self.network.parameters(), x))
        outputs = self.network(inputs, sigma.log().to(inputs).expand(len(x)))
        if outputs.shape != inputs.shape:
            raise InputError(
                f"network turns shape {tuple(inputs.shape)} into {tuple(outputs.shape)}: keep the shape"
            )
        correction = outputs.to(x).reshape(len(x), len(self.basis), -1).mT
        parts = parts * (self.variances.to(x) / spread**2) + error * correction
        return Denoised((parts @ self.basis.to(x).mT).mT.reshape(x.shape))

    def relative(self, errors: Tensor, sigma: Tensor) -> Tensor:
        """Errors of segments over those of the linear denoiser."""
        return self._project(errors) / self._compute_spreads(sigma)[1]

    def fit(self, segments: Tensor, fraction: float) -> None:
        """Find the components of centred `segments`, of whose values a `fraction` is not masked."""
        rows = segments.reshape(len(segments), len(self.basis), -1).mT.flatten(0, 1).double()
        variances, basis = torch.linalg.eigh(rows.mT @ rows / (fraction * len(rows)))
        self.basis.copy_(basis)
        self.variances.copy_(variances.clamp(min=_LEAST_VARIANCE))

    def _project(self, x: Tensor) -> Tensor:
        """The principal components `(B, sites, channels)` of segments `(B, L, n)`."""
        return x.reshape(len(x), len(self.basis), -1).mT @ self.basis.to(x)

    def _compute_spreads(self, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """The std of each noisy component, and of its error after the linear denoiser."""
        variances, sigma = self.variances.to(sigma), sigma.reshape(-1, 1, 1)
        spread = (variances + sigma**2).sqrt()
        return spread, sigma * variances.sqrt() / spread


class TrajectoryPrior(nn.Module):
    """Standardises states, and denoises a trajectory of any length by its segments (Rozet and Louppe 2023).

    Args:
        denoiser: Of standardised segments.
        segment: Their length.
        stride: The times between the segments of a trajectory.
        variables: How many means and standard deviations there are. Each serves an equal part of the state.
        geometry: Its masked cells are zero to the denoiser, and have no part in the statistics or the loss.
    """

    def __init__(
        self, denoiser: nn.Module, segment: int, stride: int, variables: int, geometry: Geometry | None
    ) -> None:
        super().__init__()
        self.denoiser: Any = denoiser
        self.segment, self.stride, self.geometry = segment, stride, geometry
        self.mean, self.std = _make_statistic(torch.zeros(variables)), _make_statistic(torch.ones(variables))
        self.fitted = _make_statistic(torch.zeros(()))

    def standardised(self, x: Tensor) -> Tensor:
        mean, std = self._expand_moments(x)
        return (self._zero_masked(x) - self._zero_masked(mean)) / std

    def states(self, z: Tensor) -> Tensor:
        mean, std = self._expand_moments(z)
        return mean + std * z

    def noise_level(self, t: Tensor) -> Tensor:
        """The std of the noise over the scale of the signal, at the diffusion's time `t` from 0 to 1."""
        alpha, sigma = self.denoiser.schedule(t)
        return sigma / alpha

    def forward(self, z: Tensor, t: Tensor) -> Tensor:
        """The mean of trajectories `(..., T, n)`, given `z`: they plus noise of `noise_level(t)`."""
        last = z.shape[-2] - self.segment
        starts = torch.tensor([*range(0, last, self.stride), last], device=z.device)
        times, offsets = (torch.arange(count, device=z.device) for count in (z.shape[-2], self.segment))
        segments = z.index_select(-2, (starts[:, None] + offsets).flatten())
        clean = self._denoise(segments.reshape(-1, self.segment, z.shape[-1]), t).reshape(segments.shape)
        # Each time takes the segment whose centre is nearest.
        nearest = (2 * (times[:, None] - starts) - (self.segment - 1)).abs().argmin(-1)
        return clean.index_select(-2, nearest * self.segment + times - starts[nearest])

    def loss(self, segments: Tensor, t: Tensor, noise: Tensor) -> Tensor:
        """The squared error of denoising `segments` `(B, L, n)` at times `(B,)`. It is about 1 without skill."""
        clean, sigma = self.standardised(segments), self.noise_level(t)[:, None, None]
        errors = self._denoise(clean + sigma * noise, t) - clean
        if isinstance(self.denoiser, SegmentDenoiser):
            errors = self.denoiser.relative(errors, sigma)
        else:
            errors = errors * (1 + sigma**-2).sqrt()
        return errors.square().mean() / self._zero_masked(torch.ones_like(clean[0, 0])).mean()

    @torch.no_grad()
    def fit(self, segments: Tensor) -> None:
        """Take the statistics from `segments` `(B, L, n)`."""
        self._expand_moments(segments)
        wet = self._zero_masked(torch.ones_like(segments[0, 0]))

        def average(x: Tensor) -> Tensor:
            sums = self._zero_masked(x).mean((0, 1), dtype=torch.float64).reshape(len(self.mean), -1).sum(-1)
            return sums / wet.reshape(len(self.mean), -1).sum(-1).clamp(min=1)

        self.mean.copy_(average(segments))
        std = average((segments - self._expand_moments(segments)[0]).square()).sqrt()
        self.std.copy_(std.where(std > 0, 1))
        if isinstance(self.denoiser, SegmentDenoiser):
            self.denoiser.fit(self.standardised(segments), float(wet.mean()))
        self.fitted.fill_(1)

    def _denoise(self, z: Tensor, t: Tensor) -> Tensor:
        """The denoiser's mean for segments `z` `(B, L, n)`, which hold noise of `noise_level(t)`."""
        alpha = self.denoiser.schedule(t)[0].reshape(-1, 1, 1)
        return self._zero_masked(self.denoiser(alpha * self._zero_masked(z), t).mean.to(z))

    def _zero_masked(self, x: Tensor) -> Tensor:
        return StateSpace(None, self.geometry).keep_masked(x, 0)

    def _expand_moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and std `(n,)` for each entry of states like `x`, whose size it checks."""
        size, count = x.shape[-1], len(self.mean)
        known = self.geometry.size if isinstance(self.geometry, Grid) else count
        if size != known and (count > 1 or isinstance(self.denoiser, SegmentDenoiser)):
            raise InputError(f"the states have {size} variables and the prior {known}: make them agree")
        mean, std = (moment.to(x).repeat_interleave(size // count) for moment in (self.mean, self.std))
        return mean, std
