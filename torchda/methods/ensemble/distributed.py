"""One large LETKF over several processes."""

import itertools
from collections.abc import Sequence

import torch
import torch.distributed as dist
from torch import Tensor

from torchda.errors import InputError
from torchda.localization.geometry import coordinates_of
from torchda.localization.tapering import Tapers, checked_taper
from torchda.localization.transform import local_transform
from torchda.localization.weights import Localization, Tiles, Weights
from torchda.methods.base import Method
from torchda.methods.places import placeless
from torchda.observations.observation import Observation, on_rows, where_observed
from torchda.settings import Setting, cache_of, like, tracked
from torchda.shards import EnsembleShard, summed
from torchda.system import System


def _edges(count: int) -> list[int]:
    return [count * rank // dist.get_world_size() for rank in range(dist.get_world_size() + 1)]


class DistributedLETKF(Method[EnsembleShard]):
    """The `LETKF` over `torch.distributed`'s default process group, for an ensemble that no process can hold.

    Each rank forecasts and observes its own members. An all-to-all then gives it all members of its own part of
    the state, and of the observations within reach of that; a second brings the analysis back. Every rank is given
    the same `y`, and gets the same mean and std. It has no gradient. Give each rank its own generator if the system
    has model noise.

    Args:
        system: With a geometry, and independent observation errors.
        radius: As for `EnsembleFilter`, like `taper`.
        inflation: A factor on the forecast anomalies.
    """

    belief_type = EnsembleShard
    inflation: Tensor | None

    def __init__(
        self,
        system: System,
        *,
        radius: Setting,
        taper: Tapers = "gaspari_cohn",
        inflation: Setting | None = None,
    ) -> None:
        super().__init__(system)
        self.localization = Localization(system.geometry, radius, checked_taper(taper, type(self).__name__))
        self.register_setting("inflation", inflation, "positive")
        if self.localization.geometry.unlocated:
            raise InputError("DistributedLETKF cannot split parameters that lie nowhere: use LETKF")

    def analysis_step(self, belief: EnsembleShard, obs: Observation) -> EnsembleShard:
        if obs.errors.correlation is not None:
            raise InputError("DistributedLETKF needs independent observation errors: use LETKF")
        if placeless(obs) is not None:
            raise InputError("DistributedLETKF cannot split observations that lie nowhere: use LETKF")
        if torch.is_grad_enabled() and (tracked(belief.members) or any(map(tracked, self.parameters()))):
            raise InputError(
                "DistributedLETKF has no gradient: run it under torch.no_grad(), or train with LETKF"
            )
        members, counts = belief.members, belief.counts
        factor = where_observed(
            obs,
            members.new_ones(()) if self.inflation is None else self.read_setting("inflation", members),
            1.0,
            0,
        )
        if self.inflation is not None:
            members = belief.mean.unsqueeze(-2).lerp(members, like(factor, members, 2))
        parts, wanted, weights = self._plan(obs, members)

        predicted = on_rows(obs.predict, members)
        centre = summed(predicted.sum(-2)) / sum(counts)
        S = on_rows(obs.standardise, (predicted - centre.unsqueeze(-2)).mul_((sum(counts) - 1) ** -0.5))
        S, d = _to_owners(S, wanted, counts), obs.standardise(obs.y - centre)[..., wanted[dist.get_rank()]]
        X = _to_owners(members, parts, counts)
        del predicted, members
        mean = X.mean(-2, keepdim=True)
        X = local_transform(X.sub_(mean), S, d, weights, None).add_(mean)
        members = _to_members(X, parts, counts)
        return belief.replace(
            members=where_observed(obs, members, belief.members, 2), diagnostics={"inflation": factor}
        )

    def _plan(self, obs: Observation, x: Tensor) -> tuple[list[Tensor], list[Tensor], Weights]:
        """Each rank's variables, each rank's observations, and this rank's weights."""
        geometry, where, known = self.localization.geometry, obs.locations, cache_of(self).get("plan")
        if known is None:
            sites = len(geometry.sites)
            if sites < dist.get_world_size():
                raise InputError(
                    f"{sites} sites cannot be split among {dist.get_world_size()} ranks: use fewer"
                )
            fields = torch.arange(geometry.variables, device="cpu")[:, None] * sites
            parts = [
                (fields + torch.arange(*span, device="cpu")).flatten()
                for span in itertools.pairwise(_edges(sites))
            ]
            known = cache_of(self)["plan"] = {
                "parts": [p.to(x.device) for p in parts],
                "own": coordinates_of(geometry)[parts[dist.get_rank()]],
            }
        weights = self.localization.sparse(known["own"], where, like=x)
        # Ranks must agree on when to plan again, so this is not left to their caches.
        stale = summed(torch.tensor(int(known.get("for") is not weights), device=x.device))
        if stale:
            near = torch.cat([tiles.sources.flatten() for tiles in weights.groups]).unique()
            groups = [
                Tiles(targets, torch.searchsorted(near, sources), taper)
                for targets, sources, taper in weights.groups
            ]
            lengths = torch.zeros(dist.get_world_size(), dtype=torch.long, device=x.device)
            lengths[dist.get_rank()] = len(near)
            wanted = _exchange([near] * len(lengths), [(length,) for length in summed(lengths).tolist()])
            known |= {"for": weights, "wanted": wanted, "weights": Weights(groups, weights.slots)}
        return known["parts"], known["wanted"], known["weights"]


def _exchange(pieces: Sequence[Tensor], shapes: Sequence[Sequence[int]]) -> list[Tensor]:
    """Send piece `k` to rank `k`, and receive one of `shapes[k]` from it."""
    sizes = [torch.Size(shape).numel() for shape in shapes]
    received = pieces[0].new_empty(sum(sizes))
    dist.all_to_all_single(
        received, torch.cat([piece.flatten() for piece in pieces]), sizes, [piece.numel() for piece in pieces]
    )
    return [part.view(*shape) for part, shape in zip(received.split(sizes), shapes, strict=True)]


def _to_owners(rows: Tensor, columns: Sequence[Tensor], counts: Sequence[int]) -> Tensor:
    """From this rank's members of all columns to all members of its own columns."""
    shapes = [(*rows.shape[:-2], count, len(columns[dist.get_rank()])) for count in counts]
    return torch.cat(_exchange([rows.index_select(-1, part) for part in columns], shapes), dim=-2)


def _to_members(rows: Tensor, columns: Sequence[Tensor], counts: Sequence[int]) -> Tensor:
    own = (*rows.shape[:-2], counts[dist.get_rank()])
    members = rows.new_empty(*own, sum(map(len, columns)))
    received = _exchange(rows.split(list(counts), dim=-2), [(*own, len(part)) for part in columns])
    for part, values in zip(columns, received, strict=True):
        members.index_copy_(-1, part, values)
    return members
