"""Approximate inverses of `I + K`, from blocks of a positive semi-definite K."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchda.numerics.autodiff.linearize import Function
from torchda.numerics.linalg import eye

# From groups of rows `(g, r)` and of columns `(g, c)` to their blocks `(..., g, r, c)`.
Blocks = Callable[[Tensor, Tensor], Tensor]

GROUP, SPAN = 64, 320  # The rows of a group, without and with those that it is conditioned on.
_ROUNDING = 0.01  # The most of the identity that the rounding of K may hide.


def invert_whole(blocks: Blocks, rows: Tensor, entries: int) -> Function | None:
    """`(I + K)⁻¹` on `rows` by a Cholesky factor, or None if the dtype cannot resolve that sum.

    The matrix is formed about `entries` values at a time.
    """
    parts = rows.split(max(1, entries // len(rows)))
    factor, resolved = _factor_plus_identity(
        torch.cat([blocks(rows[None], part[None])[..., 0, :, :].mT for part in parts], -2)
    )

    def solve(b: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(factor, b.unsqueeze(-1), upper=False)
        return torch.linalg.solve_triangular(factor.mT, half, upper=True).squeeze(-1)

    return solve if resolved else None


def invert_locally(blocks: Blocks, groups: Tensor, rows: Tensor, entries: int) -> Function | None:
    """Roughly `(I + K)⁻¹` by a sparse inverse factor, in time and memory linear in the rows (Vecchia 1988).

    Each of the `groups` `(g, SPAN)` lists earlier ones of the `rows`, then `GROUP` of its own, and -1 for none.
    """
    parts, verdicts = [], []
    for part in groups.split(max(1, entries // SPAN**2)):
        real = part >= 0
        factor, resolved = _factor_plus_identity(
            blocks(rows[part], rows[part]) * (real[:, None] & real[..., None])
        )
        last = eye(SPAN, factor)[:, -GROUP:] * real[:, None, -GROUP:]
        parts.append(torch.linalg.solve_triangular(factor.mT, last, upper=True))
        verdicts.append(resolved)
    root, index = torch.cat(parts, dim=-3), groups.clamp(min=0)

    def solve(b: Tensor) -> Tensor:
        contributions = b[..., index].unsqueeze(-2) @ root @ root.mT
        return torch.zeros_like(b).index_add_(-1, index.flatten(), contributions.flatten(-3))

    return solve if torch.stack(verdicts).all() else None


def _factor_plus_identity(K: Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factor of `I + K`, and whether the dtype resolves that sum.

    K is overwritten. Experiments that blew up get the identity.
    """
    diagonal = K.nan_to_num_(0, 0, 0).diagonal(dim1=-2, dim2=-1)
    rounding = torch.finfo(K.dtype).eps * diagonal
    diagonal += 1 + 10 * rounding
    factor, failed = torch.linalg.cholesky_ex(K)
    return factor, ~failed.any() & (rounding.max() < _ROUNDING)
