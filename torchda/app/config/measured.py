"""The data of a run on a file of observations."""

import copy
import hashlib
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig
from torch import Tensor

import torchda as da
import torchda.io
from torchda.app.config.images import cells_of, reading
from torchda.app.config.loading import build
from torchda.app.config.spin_up import spun_up
from torchda.app.config.systems import normal, system_of
from torchda.settings import check_values


class Measured:
    """A file's observations on the model's cycles. All repeats share them.

    Args:
        times: Those of a true series, to put the observations on.

    Attributes:
        observe: The operator from the state to the file's sites.
        times: Of the cycles, in the file's terms.
        rejected: Counts by reason.
    """

    def __init__(self, config: DictConfig, model: Any, repeats: int | None = None, times: Any = None) -> None:
        self.config, self.model, self.repeats, self.cycle = config, model, repeats or config.repeats, 0
        obs, like = config.obs, torch.empty(0, dtype=getattr(torch, config.dtype), device=config.device)
        table = build("obs.read", {"_target_": "torchda.io.read_observations", **obs.read}, obs.file)
        self._summary = table.describe()
        if obs.qc:
            table = build("obs.qc", {"_target_": "torchda.io.quality_control", **obs.qc}, table)
        try:
            own = {"start": obs.start, "step": self._step(table), "cycles": config.cycles}
            cycled = table.to_cycles(**(own if times is None else _cycles_at(times, table)))
        except da.InputError as error:
            raise da.InputError(re.sub(r"\b(step|start)=", r"obs.\1=", str(error))) from error
        self.times, self.rejected, self.network = cycled.times, dict(cycled.rejected), cycled.network
        self.observe, self._placement = _operator(cycled.network, table, model, obs)

        y, withheld = cycled.y.to(like), cycled.withheld.to(like.device)
        self._y, self._std = y.masked_fill(withheld, torch.nan), cycled.std.to(like)
        if self._y.isnan().all():
            raise da.InputError(
                f"no observation of {obs.file} is left to assimilate: check obs.qc, obs.start and cycles"
            )
        self._checks = {"withheld": y.masked_fill(~withheld, torch.nan)} if withheld.any() else {}
        self._truth = None if cycled.truth is None else self._state(cycled.truth.to(like))
        if cycled.truth is not None and self._truth is None:
            self._checks["truth"] = cycled.truth.to(like)

    def _step(self, table: Any) -> Any:
        """Times with a fraction are the model's own. Whole numbers and dates count cycles by their spacing."""
        config, times = self.config, table.frame["time"].to_numpy()
        if (
            config.obs.step is None
            and config.dt is not None
            and times.dtype.kind == "f"
            and (times % 1).any()
        ):
            return config.dt * config.obs.interval
        return config.obs.step

    def _state(self, values: Tensor) -> Tensor | None:
        """The states behind `values` `(T, p)`, if those are the variables themselves, all of them at all times."""
        size = self.model.size
        if values.shape[-1] != size or values.isnan().any() or self.config.obs.function is not None:
            return None
        order = self.observe(torch.arange(size).to(values))
        return (
            values[:, order.argsort()]
            if torch.allclose(order.sort()[0], torch.arange(size).to(values), atol=1e-4)
            else None
        )

    def obs_noise(
        self, fallback: Any, assumed: Any, row: Callable[[int], int] | None = None
    ) -> da.Covariance | None:
        """The file's errors, with `fallback` where it has none; None if it has none at all or they are overridden.

        `row` gives the file's cycle for each of the run's, if they differ.
        """
        if assumed is not None or self._std.isnan().all():
            return None
        std = self._std.where(self._y.isnan() | ~self._std.isnan(), fallback)
        largest = std.nan_to_num(0).amax(0)
        std = std.where(~std.isnan(), largest.where(largest > 0, fallback))
        if (std == std[0]).all():
            return da.Diagonal(std=std[0])
        return da.Diagonal(std=da.PerCycle(std if row is None else lambda cycle: std[row(cycle)]))

    def describe(self) -> str:
        config, count = self.config, len(self.times)
        spacing = f"{self.times[1] - self.times[0]}" if self.times.dtype.kind != "M" and count > 1 else None
        if count > 1 and spacing is None:
            spacing = str((self.times[1] - self.times[0]).astype("timedelta64[us]").item())
        length = f"{config.obs.interval} model step{'s' * (config.obs.interval > 1)}" + (
            f" of {config.dt}" if config.dt else ""
        )
        stated = (
            "from the file"
            if config.obs.assumed_std is None and not self._std.isnan().all()
            else config.obs.assumed_std or config.obs.std
        )
        return "\n".join(
            [
                self._summary,
                f"{count} cycles from {self.times[0]}"
                + (f", each {spacing} in the file and {length}" if spacing else ""),
                f"{self._y.shape[-1]} sites, placed by {self._placement}; error std {stated}",
            ]
        )

    @property
    def fingerprint(self) -> str:
        """Of what has been taken in so far: a file may grow between a run and its continuation."""
        parts = (part[: self.cycle].nan_to_num(0).cpu().numpy().tobytes() for part in (self._y, self._std))
        return hashlib.sha256(b"".join(parts)).hexdigest()

    def restarted(self) -> "Measured":
        return self.another(self.repeats)

    def another(self, repeats: int, *branch: int) -> "Measured":
        """There is only the one series."""
        source = copy.copy(self)
        source.repeats, source.cycle = repeats, 0
        return source

    def first_guess(self, generator: torch.Generator) -> Tensor:
        config = self.config
        if config.initial.mean is not None:
            mean = check_values("initial.mean", config.initial.mean).to(self._y)
            if mean.shape not in ((), (self.model.size,)):
                raise da.InputError(f"initial.mean has {mean.numel()} values: give one, or {self.model.size}")
            return mean.expand(self.repeats, self.model.size).clone()
        if config.initial.source != "truth":
            return spun_up(
                config, self.model, system_of(config, self.model, self.model.size), self.repeats, generator
            )
        if self._truth is None:
            raise da.InputError(
                f"{config.obs.file} holds no true state: give initial.source=model or initial.mean=[...]"
            )
        return self._truth[0] + config.initial.std * normal(
            (self.repeats, self.model.size), self._y, generator
        )

    def take(self, count: int) -> tuple[Tensor | None, Tensor]:
        span, self.cycle = slice(self.cycle, self.cycle + count), self.cycle + count
        truth = None if self._truth is None else self._truth[span].expand(self.repeats, -1, -1)
        return truth, self._y[span].expand(self.repeats, -1, -1)

    def checks(self, cycles: range) -> dict[str, Tensor]:
        return {
            name: values[cycles.start : cycles.stop].expand(self.repeats, -1, -1)
            for name, values in self._checks.items()
        }

    def state_dict(self) -> dict[str, Any]:
        return {"cycle": self.cycle, "fingerprint": self.fingerprint}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.cycle = saved["cycle"]
        if self.fingerprint != saved["fingerprint"]:
            raise da.InputError(
                f"{self.config.obs.file} has changed since the checkpoint: restore it, or start a new run"
            )


def _cycles_at(times: Any, table: Any) -> dict[str, Any]:
    dated = times.dtype.kind == "M"
    if dated != (table.frame["time"].dtype.kind == "M"):
        raise da.InputError("only one of obs.file and truth.file has dates: give both the same kind of time")
    steps = np.diff(times)
    # Uneven dates are months, which `to_cycles` finds by itself.
    step = None if dated and np.ptp(steps) else steps[0] if dated else float(steps.mean())
    return {"start": times[0], "step": step, "cycles": len(times)}


def _operator(network: Any, table: Any, model: Any, obs: DictConfig) -> tuple[Any, str]:
    """Where each site is in the state, and how that was decided."""
    coordinates = table.coordinates
    names = [
        " ".join(filter(None, pair)) for pair in zip(network["station"], network["variable"], strict=True)
    ]
    if obs.sites is not None:
        sites = (
            {str(name).lower(): index for name, index in obs.sites.items()}
            if isinstance(obs.sites, Mapping)
            else None
        )
        indices: list[Any] = list(obs.sites) if sites is None else [sites.get(name.lower()) for name in names]
        if len(indices) != len(names) or None in indices:
            raise da.InputError(
                f"obs.sites does not place all of {_some(names)}: give each a variable's number"
            )
        return da.Subsample(indices), "obs.sites"
    if (network["index"] >= 0).all():
        return da.Subsample(network["index"].tolist()), "their state index"
    if coordinates:
        if {"level", "level_kind"} <= set(network) and network["level_kind"][
            network["level"].notna()
        ].nunique() > 1:
            raise da.InputError(
                f"{obs.file} has levels of several kinds: choose one with +obs.read.vertical="
            )
        geometry = getattr(model, "geometry", None) or da.Ring(model.size)
        locations = network[list(coordinates)].to_numpy(float) * obs.location_scale
        if np.isnan(locations).any():
            raise da.InputError(
                f"some of {_some(names)} have no location: add it, or place all with obs.sites"
            )
        if (cells := cells_of(network, table, geometry, obs.location_scale)) is not None:
            operator = reading(geometry, cells, _variables(network, geometry, obs))
            return (
                operator,
                f"{', '.join(coordinates)} along the axes {', '.join(geometry.coordinates)} of {geometry}",
            )
        operator = da.Interpolate(
            geometry,
            locations.squeeze(-1) if len(coordinates) == 1 else locations,
            variable=_variables(network, geometry, obs),
        )
        return operator, f"{', '.join(coordinates)} on {geometry}"
    numbers = [int(match[1]) if (match := re.fullmatch(r"[A-Za-z_ ]*(\d+)", name)) else -1 for name in names]
    if min(numbers) == 0 and len(set(numbers)) == len(numbers):
        return da.Subsample(numbers), "the numbers in their names, from 0"
    if min(numbers) > 0 and max(numbers) == model.size and len(set(numbers)) == len(numbers):
        return da.Subsample([number - 1 for number in numbers]), "the numbers in their names, from 1"
    if max(numbers) < 0 and len(names) == len(range(0, model.size, obs.stride)):
        return da.Subsample(range(0, model.size, obs.stride)), f"their order ({_some(names)})"
    raise da.InputError(
        f"{obs.file} does not say which of the {model.size} variables {_some(names)} observe: "
        "give their numbers from 0, as obs.sites=[0,4,8] or +obs.sites.name=4"
    )


def _variables(network: Any, geometry: da.Geometry, obs: DictConfig) -> list[int] | int:
    kinds = list(dict.fromkeys(network["variable"]))
    if obs.variables is None and geometry.variables == 1 and len(kinds) == 1:
        return 0
    known = [str(name).lower() for name in obs.variables or getattr(geometry, "names", ())]
    if any(kind.lower() not in known for kind in kinds):
        raise da.InputError(
            f"{obs.file} observes {_some(kinds)}: name the model's fields in order, as obs.variables=[h,u,v]"
        )
    return [known.index(kind.lower()) for kind in network["variable"]]


def _some(names: list[str]) -> str:
    return ", ".join(names[:5]) + (", ..." if names[5:] else "")
