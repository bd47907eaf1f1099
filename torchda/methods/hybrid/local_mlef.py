"""The MLEF's Gauss–Newton steps as local analyses."""

import torch
from torch import Tensor

from torchda.localization.letkf import local_transform
from torchda.localization.weights import Localization, Weights
from torchda.methods.shared.taper_weights import compute_local_weights
from torchda.numerics import linalg
from torchda.numerics.autodiff.linearize import apply_tangent
from torchda.observations.observation import Observation


class LocalSteps:
    """The iterate `x` of a localized MLEF.

    Each variable has ensemble weights w of its own, which are never formed. What a step needs of them is Zᵀw at
    the observations, and that also gives their norm: at the minimum of a linear cost, w = Z R⁻¹ (d − Zᵀw). With a
    taper of one everywhere, these are the steps and the line search of the MLEF without one.
    """

    def __init__(
        self,
        localization: Localization,
        obs: Observation,
        background: Tensor,
        columns: Tensor,
        differences: bool,
    ) -> None:
        self.obs, self.background, self.x, self.columns = obs, background, background, columns
        where = obs.locations
        self._to_state = compute_local_weights(localization, where, obs.mask, columns)
        self._among = localization.sparse(where, where, like=columns) if differences else None
        self._norm = torch.zeros_like(background[..., :1])  # |w|²
        # w is a mix of the earlier steps' goals. For each: its fraction in the mix, its Z and its innovation.
        self._taken: list[tuple[Tensor, Tensor, Tensor]] = []

    def misfit(self, x: Tensor) -> Tensor:
        """The standardised departure `(..., p)` of the observations from a state `x`."""
        return self.obs.standardise(self.obs.y - self.obs.predict(x))

    def linearise(self, d: Tensor, Z: Tensor) -> tuple[Tensor, Tensor]:
        """Aim from the misfit and sensitivities at `x`. Gives the new columns, and the step in their spreads."""
        self._d, self._Z = d, Z
        self._reached = self._compute_image(self.x - self.background, self._taken)
        self._innovation = d + self._reached
        columns, self._goal = self._analyse_locally(self.columns, Z, self._innovation, self._to_state)
        step = (self.background + self._goal - self.x).abs()
        rounding = 16 * torch.finfo(d.dtype).eps * (self.background.abs() + self._goal.abs())
        length = (step - rounding).clamp(min=0) / linalg.replace_zeros(
            torch.linalg.vector_norm(columns, dim=-2)
        )
        length = length.amax(-1, keepdim=True)
        if self._taken:  # A whole step that left the sensitivities as they were has solved a linear problem.
            fraction, before, _ = self._taken[-1]
            change, size = (torch.linalg.matrix_norm(z).unsqueeze(-1) for z in (Z - before, Z))
            length = length.masked_fill(
                (fraction == 1) & (change <= torch.finfo(d.dtype).eps ** 0.4 * size), 0
            )
        return columns, length

    def advance(self, active: Tensor, halvings: int) -> Tensor:
        """Move the `active` experiments as far towards the goal as lowers their cost. Gives those that moved."""
        aim = (torch.ones_like(self._norm), self._Z, self._innovation)
        image, step = self._compute_image(self._goal, [aim]), self.background + self._goal - self.x
        with torch.no_grad():
            residual = self._innovation - image
            cross_term, goal_norm = self._inner(residual, self._reached), self._inner(residual, image)
            cost, start = self._norm + self._inner(self._d, self._d), self._norm
            fraction, searching, middle = torch.zeros_like(cost), active, self.misfit(self.x + step)
            for t in (0.5**halving for halving in range(halvings)):
                norm = (1 - t) ** 2 * start + 2 * t * (1 - t) * cross_term + t**2 * goal_norm
                trial_misfit, curvature = middle, self._d + middle
                middle = self.misfit(self.x + t / 2 * step)
                curvature, change = curvature - 2 * middle, self._d - trial_misfit
                # Local analyses minimise no one cost, so a step is also good if the operator was linear along it.
                linear = self._inner(curvature, curvature) <= 1e-6 * self._inner(change, change)
                better = searching & ((norm + self._inner(trial_misfit, trial_misfit) < cost) | linear)
                fraction, self._norm = fraction.masked_fill(better, t), norm.where(better, self._norm)
                searching = searching & ~better
                if not searching.any():
                    break
        self.x = self.x + (fraction * step).where(fraction > 0, 0)
        self._taken = [(earlier * (1 - fraction), *rest) for earlier, *rest in self._taken]  # type: ignore[misc]
        self._taken.append((fraction, *aim[1:]))
        return active & ~searching

    def _compute_image(self, increment: Tensor, mix: list[tuple[Tensor, Tensor, Tensor]]) -> Tensor:
        """Zᵀw for the weights that make this `increment`, which are a `mix` of goals."""
        if not mix:
            return torch.zeros_like(self._d)
        if self._among is None:
            return -apply_tangent(self.misfit, self.x, increment.unsqueeze(-2))[1][..., 0, :]
        parts = [fraction * self._analyse_locally(self._Z, Z, d, self._among)[1] for fraction, Z, d in mix]
        return sum(parts[1:], parts[0])

    def _analyse_locally(self, rows: Tensor, Z: Tensor, d: Tensor, weights: Weights) -> tuple[Tensor, Tensor]:
        """The `rows` `(..., N, m)` transformed, and their sum under the weights."""
        correlation = self.obs.errors.correlation
        kept, moved = (
            local_transform(rows, Z, innovation, weights, correlation) for innovation in (0 * d, d)
        )
        return kept, (rows.shape[-2] - 1) ** 0.5 * (moved - kept)[..., 0, :]

    def _inner(self, a: Tensor, b: Tensor) -> Tensor:
        """The inner product `(..., 1)` of standardised departures, under the inverse of the errors' correlation."""
        if self.obs.errors.correlation is None:
            return linalg.dot(a, b)
        return linalg.dot(*(self.obs.whiten(v * self.obs.errors.std) for v in (a, b)))
