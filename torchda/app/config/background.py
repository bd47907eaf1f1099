"""The static covariance of a config. It never sees the truth of the run."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from omegaconf import DictConfig
from torch import Tensor

import torchda as da
from torchda.app.config.archive import Archive
from torchda.app.config.progress import counted_forecasts
from torchda.app.config.spin_up import climate, spun_up
from torchda.app.config.statistics import default_form, estimated
from torchda.app.config.systems import stream
from torchda.io import load_covariance
from torchda.numerics.random import seed_default_generators
from torchda.runtime.kernel_loader import round_exactly

_RUNS, _VALUES = 32, 2**23
# Where the scale is fitted, the search starts from this share of the climatological covariance.
_FIRST_SCALE = 0.05


class Background:
    """Estimated when first needed. `pilot` gives a first guess and observations to fit it to."""

    def __init__(
        self,
        config: DictConfig,
        model: Any,
        system: da.System,
        pilot: Callable[[], tuple[Tensor, Tensor]],
        archive: Archive | None = None,
    ) -> None:
        self.archive = archive
        self.config, self.model, self.system, self.pilot = config, model, system, pilot

    @cached_property
    @torch.no_grad()
    def samples(self) -> Tensor:
        """States of free runs of the forecast model, or of the training part of a file, `(S, n)`."""
        if self.archive is not None:
            return self.archive.sample.flatten(0, 1)
        if self.config.initial.sample is not None:
            return climate(self.config, self.model, self.system)
        generator, rows = stream(self.config, "background"), max(64, _VALUES // self.model.size)
        runs = max(1, min(_RUNS, rows // 200))
        start = spun_up(self.config, self.model, self.system, runs, generator)
        cycles = min(self.config.background.cycles, rows // runs)
        with (
            counted_forecasts(self.config, self.system.dynamics, desc="free run", total=cycles - 1),
            round_exactly(),
        ):
            return da.climatology(self.system, start, cycles, generator=generator).flatten(0, 1)

    @property
    def anomalies(self) -> Tensor:
        """The samples, without the periodic mean of a file."""
        return self.samples if self.archive is None else self.archive.climate.anomalies.flatten(0, 1)

    @cached_property
    def climatological(self) -> da.Covariance:
        return estimated(self.config, self.anomalies, self.system.geometry)

    def without(self, times: range) -> da.Covariance:
        """The climatological covariance of a file's training part, but for these times."""
        assert self.archive is not None
        windows, length = self.archive.windows
        held = torch.tensor([first for _, first in windows])[:, None] + torch.arange(length)
        others = ((held < times.start) | (held >= times.stop)).flatten().to(self.config.device)
        return estimated(self.config, self.anomalies[others], self.system.geometry)

    def scaled(self, scale: Any) -> da.Covariance:
        return self._covariance if isinstance(scale, str) else self._covariance * scale

    @cached_property
    def _covariance(self) -> da.Covariance:
        settings, geometry = self.config.background, self.system.geometry
        form = settings.form or default_form(self.config, geometry, self.model.size)
        options = {} if settings.radius is None else {"radius": settings.radius}
        if settings.file is not None:
            B = load_covariance(settings.file).to(self.config.device)
        elif form == "learned":
            if not isinstance(geometry, da.Grid):
                raise da.InputError(
                    "background.form=learned needs a model on a periodic grid: choose another form"
                )
            white = torch.ones(geometry.variables, *geometry.shape, dtype=torch.float64)
            B = da.Spectral(geometry, spectrum=da.Positive(white)).to(self.config.device)
        elif form == "identity":
            B = da.Diagonal(std=1.0)
        else:
            B = self.climatological
        if settings.scale != "auto" and not settings.nmc:
            return B
        if self.config.progress:
            print("Fitting B to a pilot run; give background.scale a number to skip this.", flush=True)
        lead = self.config.obs.every
        options |= {"rounds": settings.nmc, "long": settings.long * lead, "short": settings.short * lead}
        pilot = self.pilot()
        with (
            counted_forecasts(self.config, self.system.dynamics, desc="fitting B"),
            seed_default_generators(stream(self.config, "background", 3), pilot[0].device),
        ):
            return da.fit_background(self.system, *pilot, _FIRST_SCALE * B, form=form, **options)
