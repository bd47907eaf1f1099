"""One large LETKF over several processes."""

import itertools
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchda.covariance.base import Covariance, draw_like
from torchda.errors import InputError
from torchda.forecast import get_model_noise, run_forecast
from torchda.localization.geometry import get_coordinates
from torchda.localization.letkf import local_transform
from torchda.localization.tapering import Tapers, check_taper
from torchda.localization.weights import Localization, Weights
from torchda.methods.base import Method
from torchda.methods.ensemble.inflation import (
    RTPP,
    RTPS,
    AdaptiveInflation,
    Additive,
    Inflation,
    Inflations,
    Multiplicative,
    as_inflations,
)
from torchda.methods.ensemble.letkf import LETKF
from torchda.methods.ensemble.observed import ObservedEnsemble
from torchda.methods.shared.non_local import find_non_local
from torchda.numerics.ensemble.transform import compute_log_density, rotate
from torchda.numerics.linalg import map_rows
from torchda.numerics.random import draw, draw_quick_normal, spawn_generators
from torchda.observations.observation import (
    Observation,
    compute_log_constant,
    is_empty,
    mark_present,
    where_observed,
)
from torchda.runtime.cache import compute_cached
from torchda.runtime.stochastic import is_stochastic
from torchda.runtime.user_code import is_builtin
from torchda.settings import Setting, check_choice, read_like
from torchda.shards import EnsembleShard, find_own_rows, sum_over_ranks
from torchda.system import System
from torchda.torch_internals import is_tracked


def _list_edges(count: int) -> list[int]:
    """The boundaries that split `count` items evenly among the ranks, from 0 to `count`."""
    return [count * rank // dist.get_world_size() for rank in range(dist.get_world_size() + 1)]


class DistributedLETKF(Method[EnsembleShard]):
    """The `LETKF` over `torch.distributed`'s default process group, for an ensemble that no process can hold.

    Each rank forecasts and observes its own members. An all-to-all then gives it all members of its own part of
    the state, and of the observations near that part; a second brings the analysis back. Every rank is given
    the same `y`, and gets the same mean and std. It has no gradient.

    Args:
        system: With a geometry, and independent observation errors.
        radius: As for `EnsembleFilter`, like `taper`, `rotate` and `likelihood`.
        inflation: A factor on the forecast anomalies, or a list of factors, `AdaptiveInflation`, `Additive`, `RTPP`
            and `RTPS`.
        shared_generator: Whether all ranks have the same generator. Each then draws all members' noise and keeps its
            own, which gives the result of one process. Otherwise give each rank a generator of its own.
    """

    belief_type = EnsembleShard
    inflation: Tensor | None

    def __init__(
        self,
        system: System,
        *,
        radius: Setting,
        taper: Tapers = "gaspari_cohn",
        inflation: Inflations = None,
        rotate: bool = False,
        likelihood: bool = False,
        shared_generator: bool = False,
    ) -> None:
        super().__init__(system)
        self.localization = Localization(system.geometry, radius, check_taper(taper, type(self).__name__))
        entries = inflation if isinstance(inflation, list | tuple) else [inflation]
        composed = any(isinstance(entry, Inflation) for entry in entries)
        self.register_setting("inflation", None if composed else inflation, "positive")  # type: ignore[arg-type]
        self.parts = as_inflations(inflation if composed else None)
        self.rotate, self.shared_generator = bool(rotate), bool(shared_generator)
        self.likelihood = check_choice("likelihood", likelihood, (True, False))
        for part in self.parts:
            if not is_builtin(part, Multiplicative, AdaptiveInflation, Additive, RTPP, RTPS):
                raise InputError(
                    f"DistributedLETKF cannot split {type(part).__name__}: use a factor, or LETKF"
                )
        if self.localization.geometry.unlocated:
            raise InputError("DistributedLETKF cannot split global parameters: use LETKF")
        if system.bounds is not None and (system.bounds.transform or system.bounds.periodic):
            raise InputError("DistributedLETKF takes bounds without a transform or a period only: use LETKF")

    def forecast_step(self, belief: EnsembleShard, system: System) -> EnsembleShard:
        def add_noise(members: Tensor) -> Tensor:
            return members + self._draw_noise(get_model_noise(system, belief.members, members=True), belief)

        add_error = None if system.model_noise is None else add_noise
        # The ranks may share a generator, and a random model must still draw other numbers on each.
        generator = (
            spawn_generators(belief.generator, dist.get_rank()) if is_stochastic(system.dynamics) else None
        )
        return belief.replace(
            members=run_forecast(system, belief.members, add_error, members=True, generator=generator)
        )

    def analysis_step(self, belief: EnsembleShard, obs: Observation) -> EnsembleShard:
        if obs.errors.correlation is not None:
            raise InputError("DistributedLETKF needs independent observation errors: use LETKF")
        if find_non_local(obs) is not None:
            raise InputError("DistributedLETKF cannot split non-local observations: use LETKF")
        if torch.is_grad_enabled() and (
            is_tracked(belief.members) or any(map(is_tracked, self.parameters()))
        ):
            raise InputError(
                "DistributedLETKF has no gradient: run it under torch.no_grad(), or train with LETKF"
            )
        counts, rank, zero = belief.counts, dist.get_rank(), obs.y.new_zeros(())
        diagnostics = {"inflation": zero + 1} | ({"log_likelihood": zero} if self.likelihood else {})
        if is_empty(obs) and not isinstance(belief.generator, Sequence):
            return belief.replace(diagnostics=diagnostics)
        parts, wanted, weights = self._plan(obs, belief.members)
        memory = dict(belief.memory)
        members, diagnostics["inflation"] = self._inflate(
            belief, obs, memory, parts[rank], wanted[rank], weights
        )
        S, d = _standardise(obs, members, counts)
        if self.likelihood:
            diagnostics["log_likelihood"] = _compute_log_density(S, d, counts) + compute_log_constant(obs)
        S, d = _scatter_by_columns(S, wanted, counts), d[..., wanted[rank]]
        X = _scatter_by_columns(members, parts, counts)
        del members
        prior = ObservedEnsemble(X, obs, None, {}, None)
        X = local_transform(prior.anomalies, S, d, weights, None).add_(prior.mean)
        for part in self.parts:
            X = part.after(X, prior)
            if "inflation" in prior.diagnostics:  # Its mean over this rank's variables.
                fraction = len(parts[rank]) / belief.members.shape[-1]
                relaxation = sum_over_ranks(prior.diagnostics.pop("inflation") * fraction)
                diagnostics["inflation"] = diagnostics["inflation"] * relaxation
        del prior
        if self.rotate:
            size, mean = sum(counts) - 1, X.mean(-2, keepdim=True)
            noise = draw(belief.generator, X, X.shape[:-2], size, size, sampler=draw_quick_normal)
            X = mean + rotate(X - mean, sum_over_ranks(noise * (rank == 0)))
        diagnostics["inflation"] = where_observed(obs, diagnostics["inflation"], 1.0, 0)
        members = where_observed(obs, _scatter_by_members(X, parts, counts), belief.members, 2)
        return belief.replace(members=members, memory=memory, diagnostics=diagnostics)

    def _draw_noise(self, covariance: Covariance, belief: EnsembleShard) -> Tensor:
        """A draw for each of this rank's members."""
        if not self.shared_generator:
            return draw_like(covariance, belief.members, belief.generator, members=True)
        size = covariance.control_size(belief.members.shape[-1])
        white = draw(belief.generator, belief.members, belief.batch_shape, sum(belief.counts), size)
        return map_rows(covariance.sqrt, white[..., find_own_rows(belief.counts), :])

    def _inflate(
        self,
        belief: EnsembleShard,
        obs: Observation,
        memory: dict[str, Any],
        own: Tensor,
        near: Tensor,
        weights: Weights,
    ) -> tuple[Tensor, Tensor]:
        """This rank's inflated members, and the mean factor.

        `own` indexes the variables that this rank analyses, and `near` the observations that they need.
        """
        members, counts = belief.members, belief.counts
        total, mean = members.new_ones(()), belief.mean.unsqueeze(-2)
        if self.inflation is not None:
            total = self.read_setting("inflation", members)
            members = mean.lerp(members, read_like(total, members, 2))
        for part in self.parts:
            if isinstance(part, Additive):
                noise = self._draw_noise(part.covariance, belief)
                members = members + noise - sum_over_ranks(noise.sum(-2, keepdim=True)) / sum(counts)
            elif part.only_scales:
                # One variable with an anomaly of one, and one member with all the spread, show the part's factor.
                probe = ObservedEnsemble(torch.ones_like(mean[..., :1]), obs, None, memory, None)
                probe.anomalies = probe.mean
                if adaptive := isinstance(part, AdaptiveInflation):
                    S, d = _standardise(obs, members, counts)
                    vars(probe)["standardised"] = sum_over_ranks(S.square().sum(-2, keepdim=True)).sqrt(), d
                factor = part.before(probe).anomalies
                if adaptive:
                    coverage = weights.max(mark_present(obs)[..., near])
                    coverage = sum_over_ranks(
                        coverage.new_zeros(*coverage.shape[:-1], mean.shape[-1]).index_copy(-1, own, coverage)
                    )
                    factor = 1 + (factor - 1) * coverage.unsqueeze(-2)
                members, total = mean.lerp(members, factor), total * factor.mean((-2, -1))
        return members, total

    def _plan(self, obs: Observation, x: Tensor) -> tuple[list[Tensor], list[Tensor], Weights]:
        """Each rank's variables, each rank's observations, and this rank's weights."""
        geometry, rank, ranks = self.localization.geometry, dist.get_rank(), dist.get_world_size()

        def split_state() -> tuple[list[Tensor], Tensor]:
            sites = len(geometry.sites)
            if sites < ranks:
                raise InputError(f"{sites} sites cannot be split among {ranks} ranks: use fewer")
            fields = torch.arange(geometry.variables, device="cpu")[:, None] * sites
            parts = [
                (fields + torch.arange(*span, device="cpu")).flatten()
                for span in itertools.pairwise(_list_edges(sites))
            ]
            return [part.to(x.device) for part in parts], get_coordinates(geometry)[parts[rank]]

        def select_observations() -> tuple[Tensor, Weights]:
            near = torch.cat([tiles.sources.flatten() for tiles in weights.groups]).unique()
            groups = [
                tiles._replace(sources=torch.searchsorted(near, tiles.sources)) for tiles in weights.groups
            ]
            return near, Weights(groups, weights.slots)

        parts, points = compute_cached(
            self, ("parts", x.device), split_state, depends_on=[geometry, rank, ranks]
        )
        weights = self.localization.sparse(points, obs.locations, like=x)
        near, own_weights = compute_cached(self, "observations", select_observations, depends_on=[weights])
        # Every rank must take part in an exchange, so this is not left to their caches.
        lengths = torch.zeros(ranks, dtype=torch.long, device=x.device)
        lengths[rank] = len(near)
        wanted = _exchange([near] * ranks, [(length,) for length in sum_over_ranks(lengths).tolist()])
        return parts, wanted, own_weights


def distribute(filter: Any) -> DistributedLETKF:
    """The form of an LETKF that gives its results, if all ranks have the same generator."""
    if type(filter) is not LETKF or filter.localization is None:
        raise InputError(
            f"{type(filter).__name__}{' without a radius' * (type(filter) is LETKF)} cannot be split among processes: "
            "use method=letkf with a radius, or one process"
        )
    options: dict[str, Any] = {
        "rotate": filter.rotate,
        "likelihood": filter.likelihood,
        "shared_generator": True,
    }
    localization = {"radius": filter.localization.radius, "taper": filter.localization.taper}
    return DistributedLETKF(
        filter.system, inflation=list(filter.inflation) or None, **localization, **options
    )


def _standardise(obs: Observation, members: Tensor, counts: Sequence[int]) -> tuple[Tensor, Tensor]:
    """`S` and `d` as in `ObservedEnsemble.standardised`, with only this rank's rows of `S`."""
    predicted = map_rows(obs.predict, members)
    centre = sum_over_ranks(predicted.sum(-2)) / sum(counts)
    S = map_rows(obs.standardise, (predicted - centre.unsqueeze(-2)).mul_((sum(counts) - 1) ** -0.5))
    return S, obs.standardise(obs.y - centre)


def _compute_log_density(S: Tensor, d: Tensor, counts: Sequence[int]) -> Tensor:
    """The log density of `d`. Each rank compresses its part of the observations to N + 1 with the same products."""
    parts = torch.arange(S.shape[-1], device=S.device).tensor_split(len(counts))
    own, size = _scatter_by_columns(S, parts, counts), sum(counts) + 1
    both = torch.cat([own, d[..., None, parts[dist.get_rank()]].expand_as(own[..., :1, :])], -2)
    factors = both.new_zeros(*both.shape[:-2], len(counts), size, size)
    factor = torch.linalg.qr(both.mT, mode="r")[1]
    factors[..., dist.get_rank(), : factor.shape[-2], :] = factor
    rows = sum_over_ranks(factors).flatten(-3, -2).mT
    return compute_log_density(rows[..., :-1, :], rows[..., -1, :])


def _exchange(pieces: Sequence[Tensor], shapes: Sequence[Sequence[int]]) -> list[Tensor]:
    """Send piece `k` to rank `k`, and receive one of `shapes[k]` from it."""
    sizes = [torch.Size(shape).numel() for shape in shapes]
    received = pieces[0].new_empty(sum(sizes))
    dist.all_to_all_single(
        received, torch.cat([piece.flatten() for piece in pieces]), sizes, [piece.numel() for piece in pieces]
    )
    return [part.view(*shape) for part, shape in zip(received.split(sizes), shapes, strict=True)]


def _scatter_by_columns(rows: Tensor, columns: Sequence[Tensor], counts: Sequence[int]) -> Tensor:
    """Exchange this rank's members of all columns for all members of its own `columns`."""
    shapes = [(*rows.shape[:-2], count, len(columns[dist.get_rank()])) for count in counts]
    return torch.cat(_exchange([rows.index_select(-1, part) for part in columns], shapes), dim=-2)


def _scatter_by_members(rows: Tensor, columns: Sequence[Tensor], counts: Sequence[int]) -> Tensor:
    """Exchange all members of this rank's `columns` for its own members of all columns."""
    own = (*rows.shape[:-2], counts[dist.get_rank()])
    members = rows.new_empty(*own, sum(map(len, columns)))
    received = _exchange(rows.split(list(counts), dim=-2), [(*own, len(part)) for part in columns])
    for part, values in zip(columns, received, strict=True):
        members.index_copy_(-1, part, values)
    return members
