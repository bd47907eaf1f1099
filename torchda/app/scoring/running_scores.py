"""What is kept of a run. Its size does not grow with the run's length, and all of it goes in a checkpoint."""

import math
from typing import Any

import torch
from torch import Tensor

from torchda.app.scoring.block import Block
from torchda.app.scoring.pictures import Pictures
from torchda.diagnostics import forecast_departures, rank_histogram, rmse
from torchda.diagnostics.scores import select_scored as unmasked
from torchda.numerics.random import seed_default_generators

_EXCERPT_CYCLES, _EXCERPT_VARIABLES = 200, 400
_EXCERPT_MEMBERS = 50
_BINS = 512
SMOOTHED = "rmse/smoothed"

# A repeat has lost the truth if, over some stretch of analyses, its error is both a large share of the
# climatological one and far above its own spread. Without a spread, only the share can tell.
_STRETCH = 50
_LOST_SHARE, _LOST_SHARE_WITHOUT_SPREAD, _LOST_SPREADS = 0.25, 0.75, 3.0


def worst_stretch(error: Tensor, spread: Tensor | None) -> Tensor:
    """The climatological error below which curves `(..., T)` count as having lost the truth."""
    length = min(_STRETCH, error.shape[-1])
    error = error.unfold(-1, length, 1).mean(-1).nan_to_num(0)
    if spread is None:
        return error.amax(-1) / _LOST_SHARE_WITHOUT_SPREAD
    return (error * (error > _LOST_SPREADS * spread.unfold(-1, length, 1).mean(-1))).amax(-1) / _LOST_SHARE


class Record:
    """Running scores, held on the CPU.

    Attributes:
        cycles: How many are done.
        totals: For each curve, its sum and its weight after burn-in, `(2, repeats)`.
        bins: The same within bins of `width` cycles from the start, `(2, repeats, bins)`, for figures.
        blown_up: Which repeats became non-finite.
        ranks: The analysis rank histogram after burn-in, for an ensemble of equal weights.
        skill: Sums and counts of squared departures from forecasts, `(2, leads + 1)`.
        excerpt: The last analyses of the first repeat: `cycle`, `analysis`, and `truth` if known.
        by_variable: Whether each variable is scored too. A run that began without that goes on without it.
        pictures: For the maps and spectra of a grid, if they are wanted.
        seconds: Time spent assimilating and scoring.
    """

    def __init__(
        self, repeats: int, burn_in: int, lag: int | None = 0, leads: int = 0, members: int = 0
    ) -> None:
        self.repeats, self.burn_in, self.lag, self.leads = repeats, burn_in, lag, leads
        self.members = members  # Of how many variables the excerpt keeps the members.
        self.cycles, self.scored, self.width, self.seconds = 0, 0, 1, 0.0
        self.by_variable = True
        self.pictures: Pictures | None = None
        self.totals: dict[str, Tensor] = {}
        self.bins: dict[str, Tensor] = {}
        self.blown_up = torch.zeros(repeats, dtype=torch.bool)
        self.ranks: Tensor | None = None
        self.skill = torch.zeros(2, leads + 1, dtype=torch.float64)
        self.excerpt: dict[str, Tensor] = {}
        self.worst = torch.zeros(repeats, dtype=torch.float64)
        self.tails: dict[str, Tensor] = {}  # The end of what came before, where the next block needs it.
        self.moments: list[Tensor] = []  # Of the truth: an origin, and two sums about it.

    def state_dict(self) -> dict[str, Any]:
        return vars(self) | {"pictures": {} if self.pictures is None else self.pictures.state_dict()}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        vars(self).update({"by_variable": False} | saved | {"pictures": self.pictures})
        if self.pictures is not None:
            self.pictures.load_state_dict(saved.get("pictures", {}))

    def means(self, name: str) -> Tensor:
        """A curve's mean after burn-in for each repeat; NaN if there is none."""
        return torch.div(*self.totals[name]) if name in self.totals else torch.full((self.repeats,), math.nan)

    @property
    def climatology(self) -> float:
        """Standard deviation of the truth over time and repeats: the error of knowing nothing."""
        if not self.moments:
            return math.nan
        first, second = (moment / (self.repeats * self.cycles) for moment in self.moments[1:])
        return math.sqrt((second - first.square()).mean().clamp(min=0))

    @property
    def lost(self) -> Tensor:
        worst = self.worst
        if 0 < self.scored < _STRETCH and "rmse/analysis" in self.tails:
            worst = worst_stretch(self.tails["rmse/analysis"], self.tails.get("spread/analysis"))
        climate = self.climatology
        if self.moments and (states := self.repeats * self.cycles) < 2 * _STRETCH:
            # So few states show little of a slow model's climate, so their variation in space counts too.
            mean = self.moments[0] + self.moments[1] / states
            climate = math.hypot(climate, mean.std(correction=0))
        return (worst > climate) & ~self.blown_up

    def add(self, block: Block, last: bool, generator: torch.Generator) -> dict[str, tuple[int, Tensor]]:
        """Take in a block, and return the curves that it settles, each with its first cycle.

        The `generator` governs what a random model draws in the forecasts that are scored by lead.
        """
        first, curves = block.cycles.start, block.curves(self.by_variable)
        self.cycles = block.cycles.stop
        self.blown_up |= block.result.diverged.cpu()
        analysed = block.result.analysed.cpu()
        scored = analysed & (torch.arange(first, self.cycles) >= self.burn_in)
        self.scored += int(scored.sum())
        settled = {name: (first, curve) for name, curve in curves.items()}
        if block.truth is not None:
            self._add_truth(block, block.truth, curves, scored)
            settled |= self._smoothed(block, block.truth, last)
        for name, (start, curve) in settled.items():
            # Means over observations are weighted by their count, so that the total is their pooled mean.
            count = None if name.endswith("/count") else curves.get(f"{name.partition('/')[0]}/count")
            self._accumulate(name, start, curve, ~curve.isnan() if count is None else count)
        if block.truth is not None:
            self._accumulate(
                "square/analysis", first, curves["rmse/analysis"].square(), analysed.expand(self.repeats, -1)
            )
        self._add_excerpt(block, analysed)
        if self.leads:
            with seed_default_generators(generator, block.y.device):
                self._add_skill(block)
        return settled

    def _accumulate(self, name: str, first: int, curve: Tensor, weights: Tensor, sign: int = 1) -> None:
        while self.cycles > _BINS * self.width:
            self.width *= 2
            merged = {key: bins.unflatten(-1, (-1, 2)).sum(-1) for key, bins in self.bins.items()}
            self.bins = {key: torch.nn.functional.pad(bins, (0, _BINS // 2)) for key, bins in merged.items()}
        pairs = sign * torch.stack([(curve * weights).where(weights > 0, 0), weights.double()])
        self.totals[name] = self.totals.get(name, 0) + pairs[..., max(0, self.burn_in - first) :].sum(-1)
        if name not in self.bins:
            self.bins[name] = pairs.new_zeros(2, self.repeats, _BINS)
        self.bins[name].index_add_(-1, torch.arange(first, first + curve.shape[-1]) // self.width, pairs)

    def _after(self, name: str, values: Tensor, keep: int) -> Tensor:
        """`values` `(repeats, T, ...)` behind the last block's tail, of which `keep` times are kept in turn."""
        if name in self.tails:
            values = torch.cat([self.tails[name].to(values), values], dim=1)
        self.tails[name] = values[:, max(0, values.shape[1] - keep) :].cpu().clone()
        return values

    def _add_truth(self, block: Block, truth: Tensor, curves: dict[str, Tensor], scored: Tensor) -> None:
        names = [name for name in ("rmse/analysis", "spread/analysis") if name in curves]
        error, *width = (self._after(name, curves[name][:, scored], _STRETCH) for name in names)
        if error.shape[-1] >= _STRETCH:
            self.worst = torch.maximum(self.worst, worst_stretch(error, width[0] if width else None))
        analysis = block.reduced.analysis
        if analysis.members is not None and analysis.log_weights is None and scored.any():
            counts = (
                rank_histogram(analysis.members, truth, geometry=block.geometry).sum(0).cpu()[scored].sum(0)
            )
            self.ranks = counts if self.ranks is None else self.ranks + counts
        states = unmasked(truth, block.geometry).cpu().double().flatten(0, -2)
        origin, first, second = self.moments or (states[0].clone(), 0, 0)
        self.moments = [origin, first + (states - origin).sum(0), second + (states - origin).square().sum(0)]

    def _smoothed(self, block: Block, truth: Tensor, last: bool) -> dict[str, tuple[int, Tensor]]:
        result, lag = block.reduced, self.lag or 0
        if result.smoothed is None:
            return {}
        truths, settled = self._after("truth", truth, lag), {}
        earlier = truths.shape[1] - truth.shape[1]
        for suffix, part in block.parts(self.by_variable).items():
            name, first = SMOOTHED + suffix, block.cycles.start - earlier
            if name in self.bins and self.bins[name][1].sum(-1).max() > first:
                # A finished run is going on: its last errors were counted, and are about to be revised.
                self._accumulate(name, first, self.tails[name], ~self.tails[name].isnan(), sign=-1)
            error = self._after(name, rmse(result.smoothed.mean, truth, **part).cpu().double(), lag)
            if result.revised is not None:
                span = slice(earlier - result.revised.mean.shape[-2], earlier)
                error[:, span] = rmse(result.revised.mean, truths[:, span], **part).cpu()
            unsettled = max(0, error.shape[1] - lag)
            self.tails[name] = error[:, unsettled:].clone()
            settled[name] = (first, error if last else error[:, :unsettled])
        return settled

    def _add_excerpt(self, block: Block, analysed: Tensor) -> None:
        fields = {"analysis": block.reduced.analysis.mean, "truth": block.truth}
        rows = {
            name: unmasked(field[0], block.geometry)[:, :_EXCERPT_VARIABLES].cpu()
            for name, field in fields.items()
            if field is not None
        }
        if self.members and (members := block.reduced.analysis.members) is not None:
            rows["members"] = unmasked(members[0, :, :_EXCERPT_MEMBERS], block.geometry)[
                ..., : self.members
            ].cpu()
        for name, values in (rows | {"cycle": torch.tensor(block.cycles)}).items():
            self.excerpt[name] = torch.cat([self.excerpt.get(name, values[:0]), values[analysed]])[
                -_EXCERPT_CYCLES:
            ]

    def _add_skill(self, block: Block) -> None:
        result = block.result
        analyses = self._after(
            "analyses", result.analysis.mean.where(result.analysed[:, None], torch.nan), self.leads
        )
        earlier = analyses.shape[1] - len(block.cycles)
        y = block.y if result.rejected is None else block.y.where(~result.rejected, torch.nan)
        y = torch.nn.functional.pad(y, (0, 0, earlier, 0), value=torch.nan)
        found = forecast_departures(block.system, analyses, y, self.leads, start=block.cycles.start - earlier)
        found = found[..., earlier + max(0, self.burn_in - block.cycles.start) :, :].flatten(1).cpu().double()
        self.skill += torch.stack([found.square().nansum(-1), (~found.isnan()).sum(-1)])
