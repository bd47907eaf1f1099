"""The hybrid covariance as a control-variable transform (Lorenc 2003)."""

import torch
from torch import Tensor

from torchda.covariance.base import Covariance, form_root_rows
from torchda.covariance.convolution import truncate_to_long_waves
from torchda.covariance.entries import Entries, access_entries
from torchda.localization.geometry import Geometry, get_coordinates
from torchda.methods.variational.cost import StaticTransform
from torchda.numerics.linalg import map_rows, safe_sqrt
from torchda.runtime import dispatch


class Alpha:
    """δx = √(1 − w) U v + √w Σₖ (C^½ vₖ) ∘ xₖ, which has the covariance (1 − w) B + w C ∘ X Xᵀ.

    Args:
        static: U, if there is a static part.
        anomalies: `(T, ..., N, n)`, at each time or at one. The same α serves all times.
        weight: w, `(...)`.
        taper: C over the sites of `geometry`; None for no localization.
    """

    def __init__(
        self,
        static: StaticTransform | None,
        anomalies: Tensor,
        weight: Tensor,
        taper: Covariance | None,
        geometry: Geometry | None,
    ) -> None:
        taper = None if taper is None else truncate_to_long_waves(taper, anomalies)
        self.static, self.taper, self.members = static, taper, anomalies.shape[-2]
        self.static_scale = safe_sqrt(1 - weight)[..., None, None]
        self.X = (anomalies * safe_sqrt(weight / (self.members - 1))[..., None, None]).movedim(0, -3)
        self.anomalies = self.X
        self.root: Tensor | None = None
        self.sizes = [0 if static is None else static.size, self.members]
        if taper is not None:
            assert geometry is not None
            located, sites = len(get_coordinates(geometry)), len(geometry.sites)
            self.fields, self.X = self.X[..., :located].unflatten(-1, (-1, sites)), self.X[..., located:]
            self.sizes[1] *= taper.control_size(sites)
            if dispatch.choose_taper_product(sites) == "matrix":
                self.root = form_root_rows(taper, anomalies.new_empty(sites))
            if geometry.unlocated:
                # A global parameter's α is the field's mean at unit variance: a covariance still, and P at wide radii.
                total = taper.sqrt_adjoint(anomalies.new_ones(sites))
                self.pool = (total / torch.linalg.vector_norm(total, dim=-1, keepdim=True)).unsqueeze(-2)
        self.size = sum(self.sizes)

    def __call__(self, v: Tensor) -> Tensor:
        static_control, ensemble_control = v.split(self.sizes, dim=-1)
        parts = []
        if self.taper is not None:
            local = ensemble_control.unflatten(-1, (self.members, -1))
            alpha = map_rows(self.taper.sqrt, local) if self.root is None else local @ self.root
            parts.append((alpha[..., None, :, None, :] * self.fields).sum(-3).flatten(-2))
        if self.X.shape[-1]:
            ensemble_control = ensemble_control if self.taper is None else (local * self.pool).sum(-1)
            parts.append((ensemble_control[..., None, None, :] @ self.X).squeeze(-2))
        increments = torch.cat(parts, dim=-1) if parts[1:] else parts[0]
        if self.static is None:
            return increments
        return increments.addcmul(self.static_scale, self.static(static_control))

    def entries(self, like: Tensor) -> Entries:
        """The hybrid covariance's entries, for a preconditioner. Global parameters count as lying at some site."""
        X, size = self.anomalies.mT.flatten(-3, -2).contiguous(), self.anomalies.shape[-1]
        static = None if self.static is None else self.static.entries(like)
        sites = 1 if self.taper is None else self.fields.shape[-1]
        taper = None if self.taper is None else access_entries(self.taper, like.new_empty(sites))

        def blocks(a: Tensor, b: Tensor) -> Tensor:
            total, a, b = X[..., a, :] @ X[..., b, :].mT, a % size, b % size
            if taper is not None:
                total = total * taper.blocks(a % sites, b % sites)
            if static is not None:
                total = total.addcmul(self.static_scale.square().unsqueeze(-1), static.blocks(a, b))
            return total

        return Entries(blocks, all(part.tabulated for part in (static, taper) if part is not None))
