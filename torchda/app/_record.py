"""What is kept of a run: scores per cycle, and a bounded excerpt of the states."""

import math

import torch
from torch import Tensor

import torchda as da
from torchda.diagnostics import crps, rank_histogram, rmse, spread

_EXCERPT_CYCLES = 200
_EXCERPT_VARIABLES = 400


class Record:
    """Scores of a run, filled block by block and held on the CPU.

    Attributes:
        curves: `(repeats, cycles)` by name, such as `rmse/analysis`. NaN where there is no value.
        analysed: Which cycles have an analysis, `(cycles,)`.
        blown_up: Which repeats became non-finite, `(repeats,)`.
        ranks: The analysis rank histogram after burn-in, for an ensemble of equal weights.
        excerpt: The last analyses of the first repeat: `cycle`, `truth` and `analysis`.
        seconds: Time spent assimilating and scoring.
    """

    def __init__(self, repeats: int, cycles: int, burn_in: int, lag: int | None = 0) -> None:
        self.repeats, self.cycles, self.burn_in = repeats, cycles, burn_in
        self.curves: dict[str, Tensor] = {}
        self.analysed = torch.zeros(cycles, dtype=torch.bool)
        self.blown_up = torch.zeros(repeats, dtype=torch.bool)
        self.ranks: Tensor | None = None
        self.excerpt: dict[str, Tensor] = {}
        self.seconds = 0.0
        self._lag = lag
        self._recent_truth: Tensor | None = None
        self._truth_moments: list[Tensor] = []
        self._truth_origin: Tensor | None = None

    @property
    def scored(self) -> Tensor:
        """The cycles that count in the final scores, `(cycles,)`."""
        return self.analysed & (torch.arange(self.cycles) >= self.burn_in)

    @property
    def climatology(self) -> float:
        """Standard deviation of the truth over time and repeats: the error of knowing nothing."""
        first, second = (moment / (self.repeats * self.cycles) for moment in self._truth_moments)
        return math.sqrt((second - first.square()).mean().clamp(min=0))

    def add(self, result: da.Result, truth: Tensor, cycles: range) -> None:
        """Score one block against its truth, `(repeats, T, n)`."""
        analysed = result.analysed.cpu()
        self.analysed[cycles.start : cycles.stop] = analysed
        self.blown_up |= result.diverged.cpu()
        scores = {"crps/analysis": crps(result.analysis, truth)}
        for stage, estimates in (("analysis", result.analysis), ("forecast", result.forecast)):
            scores[f"rmse/{stage}"] = rmse(estimates.mean, truth)
            if estimates.std is not None:
                scores[f"spread/{stage}"] = spread(estimates.std)
        for name, values in (scores | result.diagnostics).items():
            self._store(name, cycles.start, values.cpu().double().where(analysed, math.nan))
        self._add_smoothed(result, truth, cycles)
        self._add_ranks(result.analysis, truth, cycles)
        self._add_excerpt(result.analysis, truth, cycles)
        self._add_climatology(truth)

    def _store(self, name: str, first: int, values: Tensor) -> None:
        if name not in self.curves:
            self.curves[name] = torch.full((self.repeats, self.cycles), math.nan, dtype=torch.float64)
        self.curves[name][:, first : first + values.shape[-1]] = values

    def _add_smoothed(self, result: da.Result, truth: Tensor, cycles: range) -> None:
        if result.smoothed is None:
            return
        self._store("rmse/smoothed", cycles.start, rmse(result.smoothed.mean, truth))
        if self._recent_truth is not None:
            if result.revised is not None:
                count = result.revised.mean.shape[-2]
                earlier = rmse(result.revised.mean, self._recent_truth[:, -count:])
                self._store("rmse/smoothed", cycles.start - count, earlier)
            truth = torch.cat([self._recent_truth, truth], dim=-2)
        self._recent_truth = truth[:, -self._lag :] if self._lag else None

    def _add_ranks(self, analysis: da.Estimates, truth: Tensor, cycles: range) -> None:
        if analysis.members is None or analysis.log_weights is not None or cycles.stop <= self.burn_in:
            return
        counts = rank_histogram(analysis.members, truth).sum(0).cpu()
        counts = counts[self.scored[cycles.start : cycles.stop]].sum(0)
        self.ranks = counts if self.ranks is None else self.ranks + counts

    def _add_excerpt(self, analysis: da.Estimates, truth: Tensor, cycles: range) -> None:
        keep = self.analysed[cycles.start : cycles.stop]
        block = {
            "cycle": torch.arange(cycles.start, cycles.stop),
            "truth": truth[0, :, :_EXCERPT_VARIABLES].cpu(),
            "analysis": analysis.mean[0, :, :_EXCERPT_VARIABLES].cpu(),
        }
        for name, values in block.items():
            earlier = self.excerpt.get(name, values[:0])
            self.excerpt[name] = torch.cat([earlier, values[keep]])[-_EXCERPT_CYCLES:]

    def _add_climatology(self, truth: Tensor) -> None:
        states = truth.cpu().double().flatten(0, -2)
        if self._truth_origin is None:
            self._truth_origin = states[0].clone()
            self._truth_moments = [torch.zeros_like(states[0]) for _ in range(2)]
        departures = states - self._truth_origin
        self._truth_moments[0] += departures.sum(0)
        self._truth_moments[1] += departures.square().sum(0)
