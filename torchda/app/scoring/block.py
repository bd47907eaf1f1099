"""The scores of one block of cycles."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

import torchda as da
from torchda.diagnostics import crps, departures, innovations, rmse, spread
from torchda.result import get_geometry


@dataclass
class Block:
    """Some consecutive cycles of a run.

    Attributes:
        result: As the method gave it.
        reduced: About the model's own variables.
        truth: `(repeats, T, n)`, if known.
        y: What the method was given, `(repeats, T, p)`.
        checks: Values to verify against that it was not given, by name, like `y`.
    """

    cycles: range
    system: da.System
    result: da.Result
    reduced: da.Result
    truth: Tensor | None
    y: Tensor
    checks: dict[str, Tensor]

    def __post_init__(self) -> None:
        self.truth = None if self.truth is None else self._truth_near(self.reduced.analysis.mean)

    def _truth_near(self, mean: Tensor) -> Tensor:
        """With its angles within half a period of an estimate's."""
        assert self.truth is not None
        bounds, size = self.system.bounds, mean.shape[-1]
        if bounds is None or not bounds.periodic:
            return self.truth
        period = torch.atleast_1d(bounds.period)[:size].to(mean)
        return self.truth - (period * ((self.truth - mean) / period).round()).nan_to_num()

    @property
    def geometry(self) -> da.Geometry | None:
        return get_geometry(self.reduced)

    def parts(self, by_variable: bool) -> dict[str, dict[str, Any]]:
        """The scores' arguments for the whole state and for each of several variables, by their names' suffix."""
        grid, names = self.geometry, list[str]()
        if by_variable and isinstance(grid, da.Grid) and grid.variables > 1:
            names = [name for k, name in enumerate(grid.names) if grid.mask is None or grid.mask[k].any()]
        return {"": {"geometry": grid}} | {f"/{name}": {"geometry": grid, "variable": name} for name in names}

    def curves(self, by_variable: bool = True) -> dict[str, Tensor]:
        """`(repeats, T)` by name, in float64 on the CPU. NaN where there is no value."""
        result, curves = self.reduced, {}
        for suffix, part in self.parts(by_variable).items():
            for stage, estimates in (("analysis", result.analysis), ("forecast", result.forecast)):
                if self.truth is not None:
                    curves[f"rmse/{stage}{suffix}"] = rmse(
                        estimates.mean, self._truth_near(estimates.mean), **part
                    )
                if estimates.std is not None:
                    curves[f"spread/{stage}{suffix}"] = spread(estimates.std, **part)
            if self.truth is not None:
                curves[f"crps/analysis{suffix}"] = crps(result.analysis, self.truth, **part)
        curves |= result.diagnostics
        curves = {
            name: curve if name in ("rejected", "failed") else curve.where(result.analysed, math.nan)
            for name, curve in curves.items()
        }
        return {name: curve.cpu().double() for name, curve in (curves | self._observed()).items()}

    def _observed(self) -> dict[str, Tensor]:
        found = innovations(self.system, self.result, self.y)
        before, after = found.o_minus_b, found.o_minus_a
        curves = {
            "observations/count": (~before.isnan()).sum(-1),
            "observations/o_minus_b_mean": before.nanmean(-1),
            "observations/o_minus_a_mean": after.nanmean(-1),
            "observations/o_minus_b_square": before.square().nanmean(-1),
            "observations/o_minus_a_square": after.square().nanmean(-1),
            "observations/chi2": found.chi2,
            "observations/desroziers_r": (after * before).nanmean(-1),
            "observations/desroziers_hbh": ((before - after) * before).nanmean(-1),
            "signal/dfs": found.dfs,
        }
        for name, values in self.checks.items():
            values = values.where(self.result.analysed[:, None], torch.nan)
            squares = departures(
                self.system, self.result.analysis.mean, values, start=self.cycles.start
            ).square()
            curves |= {f"{name}/count": (~squares.isnan()).sum(-1), f"{name}/square": squares.nanmean(-1)}
        return curves
