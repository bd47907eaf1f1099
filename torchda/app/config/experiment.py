"""An experiment built from a config: its systems, method, prior and data."""

import copy
import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf
from torch import Tensor

import torchda as da
from torchda.app.config.archive import Archive, has_archive
from torchda.app.config.auto import piloted, unchosen
from torchda.app.config.background import Background
from torchda.app.config.bias import estimated_bias, require_twin
from torchda.app.config.loading import target
from torchda.app.config.measured import Measured
from torchda.app.config.method import method_of
from torchda.app.config.progress import progress
from torchda.app.config.replay import Replay
from torchda.app.config.spin_up import spun_up_members
from torchda.app.config.statistics import fitted_noise
from torchda.app.config.systems import forecast_model, normal, stream, system_of
from torchda.app.config.trainable import trainable
from torchda.app.config.twin import Twin
from torchda.app.config.validation import settle_burn_in, validated
from torchda.diagnostics.scores import select_scored
from torchda.estimates import select_variables
from torchda.methods.learned.weights import read_weights
from torchda.runtime.kernel_loader import round_exactly
from torchda.settings import copy_with
from torchda.state_space import get_space

_PILOT_CYCLES, _AUTO_CYCLES = 300, 150
_MOST_SCORED_VALUES = 2**22


class Experiment:
    """Everything that a run needs. Its data depend on the seed, and never on the method.

    Attributes:
        raw: The config as it was given, with the choices of `radius=auto`.
        config: Checked, with every value resolved.
        archive: The states of `truth.file`, if there is one.
        source: Gives the observations, and the truth if there is one.
        system: The system that the method assumes.
    """

    def __init__(self, config: DictConfig) -> None:
        self.raw, self.config = config, validated(config)
        if self.config.radius == "auto":
            self.raw = Experiment(unchosen(config)).with_choices(config)
            self.config = validated(self.raw)
        self.archive = Archive(self.config) if has_archive(self.config) else None
        self.model = forecast_model(self.config, self.archive)
        self.source: Any
        if self.archive is not None or self.config.obs.file is not None:
            require_twin(self.config)
        if self.archive is not None:
            self.source = Replay(self.config, self.model, self.archive)
        elif self.config.obs.file is None:
            self.source = Twin(self.config, self.model.size)
        else:
            self.source = Measured(self.config, self.model)
            self.config.cycles = len(self.source.times)
        settle_burn_in(self.config)
        plain = self._plain_system(self.config, self.model)
        pilot = plain
        if self.archive is not None and self.config.obs.file is not None:
            pilot = self._plain_system(self.config, self.model, self.source.another(1))
        self.background = Background(self.config, self.model, pilot, self._pilot, self.archive)
        self.system, self.space = self._augmented(plain), get_space(plain)

    @cached_property
    def method(self) -> Any:
        if self.config.weights is None:
            return self._method(copy.deepcopy(self.config), self.system)
        method = self.method_with(
            trainable(self.config, read_weights(self.config.weights)["notes"].get("settings", ()))
        )
        da.load_weights(method, self.config.weights)
        return method

    def method_with(self, values: Mapping[str, Any]) -> Any:
        """The method with these settings replaced, by tensors over a new batch axis or by trainable values."""
        return self._method_with(values)

    def with_choices(self, config: DictConfig) -> DictConfig:
        """A config with `radius=auto`, settled by a pilot run of this experiment."""
        if config.weights is not None:
            raise da.InputError("radius=auto would change what the weights were trained with: leave it out")
        # The pilot's observations of a stored truth are those of its training part, with their own errors.
        source = self.source.another(1) if self.archive is not None and config.obs.file is not None else None
        return piloted(
            config,
            self.system.geometry,
            lambda values: self._method_with(values, source).eval(),
            self._pilot_run,
        )

    def _method_with(self, values: Mapping[str, Any], source: Any = None) -> Any:
        config = copy.deepcopy(self.raw)
        config._set_flag("allow_objects", True)  # noqa: SLF001 (OmegaConf has no public way)
        for key, value in values.items():
            OmegaConf.update(config, key, value, merge=False)
        model = forecast_model(config, self.archive)
        return self._method(config, self._augmented(self._plain_system(config, model, source)))

    def _method(self, config: DictConfig, system: da.System) -> Any:
        """It may change the config."""
        if (archive := self.archive) is not None:
            if config.method.get("period") and "phase" in config.method:
                config.method.phase += archive.scored.start  # As given, it is that of the file's first time.
            if config.method.get("mean") == "estimated" and archive.period > 1:
                # A mean that changes with the cycle is a model without a memory.
                config.method.mean = None
                mean = da.Persistence(archive.sample, damping=0.0, period=archive.period, start=archive.start)
                system = copy_with(system, {"dynamics": mean.to(config.device)})
        return method_of(config, system, self.background)

    def _plain_system(self, config: DictConfig, model: Any, source: Any = None) -> da.System:
        parts: dict[str, Any] = {"model_noise": fitted_noise(config, model)}
        if config.obs.file is not None:
            noise = (source or self.source).obs_noise(config.obs.std, config.obs.assumed_std)
            parts |= {"observe": self.source.observe, "obs_noise": noise}
        return system_of(config, model, model.size, **parts)

    def _augmented(self, system: da.System) -> da.System:
        settings, biases = self.config.estimate, estimated_bias(self.config, system)
        if not settings.std and not biases:
            return system
        options = {"positive": list(settings.positive), "drift": settings.drift, "size": self.model.size}
        bounds = {name: list(pair) for name, pair in settings.bounds.items()}
        std = dict(settings.std) | biases.pop("std", {})
        return da.AugmentedSystem(system, std=std, bounds=bounds, **options, **biases)

    @property
    def values_per_cycle(self) -> int:
        """How many numbers the beliefs of all repeats hold."""
        return self.config.repeats * self.model.size * (self.config.ensemble or 1)

    @property
    def keeps_members(self) -> bool:
        """For the ensemble's own CRPS and ranks. Where they are too many to sort, the CRPS is the Gaussian's."""
        return self.values_per_cycle <= _MOST_SCORED_VALUES

    def generator(self, name: str) -> torch.Generator:
        return stream(self.config, name)

    def prior(self) -> Any:
        """A belief whose centre is off the truth by `initial.std` and whose spread says so, or the model's climate."""
        generator = self.generator("prior")
        config = self.config
        if not self._starts_from_climate:
            return self.prior_about(self.source.first_guess(generator), generator)
        states = spun_up_members(config, self.model, self.background.system, config.ensemble or 1, generator)
        if config.ensemble is None:
            return self.prior_about(states[:, 0], generator)
        return (
            self.system.ensemble(states, generator=generator)
            if isinstance(self.system, da.AugmentedSystem)
            else da.Ensemble(states)
        )

    @property
    def _starts_from_climate(self) -> bool:
        initial = self.config.initial
        return initial.source != "truth" and initial.mean is None and self.archive is None

    def prior_about(self, mean: Tensor, generator: torch.Generator, ensemble: int | None = None) -> Any:
        config, system = self.config, self.system
        std, kind = config.initial.std, getattr(target("method", config.method), "belief_type", da.Ensemble)
        augmented = system if isinstance(system, da.AugmentedSystem) else None
        climatological = self.archive is not None and config.initial.source == "model"
        if issubclass(kind, da.Ensemble):
            shape = len(mean), ensemble or config.ensemble, mean.shape[-1]
            errors = (
                self._anomalies(shape, generator) if climatological else std * normal(shape, mean, generator)
            )
            members = self.space.project(mean.unsqueeze(-2) + errors)
            return augmented.ensemble(members, generator=generator) if augmented else da.Ensemble(members)
        mean = self.space.project(mean)
        covariance: da.Covariance = da.Diagonal(std=std)
        if climatological and issubclass(kind, da.Gaussian):
            covariance = self.background.climatological
        if augmented:
            mean, covariance = augmented.join(mean), augmented.covariance(covariance)
        return da.Gaussian(mean, covariance) if issubclass(kind, da.Gaussian) else da.State(mean)

    def _anomalies(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        """Those of the training part, `(repeats, members, n)`, within a repeat all different if they can be."""
        anomalies = self.background.anomalies
        chances = anomalies.new_ones(shape[0], len(anomalies))
        return anomalies[chances.multinomial(shape[1], shape[1] > len(anomalies), generator=generator)]

    def reduced(self, result: da.Result) -> da.Result:
        """A result about the model's variables alone. Estimated parameters become diagnostics."""
        if not isinstance(self.system, da.AugmentedSystem):
            return result
        size, diagnostics = self.model.size, dict(result.diagnostics)
        values, geometry = self.system.split(result.analysis.mean)[1], result.geometry
        if (field := values.pop("forecast_bias", None)) is not None:
            geometry = getattr(self.model, "geometry", None)
            field = select_scored(field, geometry)
            values |= {
                "forecast_bias_mean": field.mean(-1),
                "forecast_bias_rms": field.square().mean(-1).sqrt(),
            }
        for name, value in values.items():
            columns = value.reshape(*result.analysis.mean.shape[:-1], -1).unbind(-1)
            diagnostics |= {
                f"parameter/{name}{f'_{k}' if columns[1:] else ''}": v for k, v in enumerate(columns)
            }
        found = {stage: getattr(result, stage) for stage in ("forecast", "analysis", "smoothed", "revised")}
        stages: dict[str, Any] = {
            stage: select_variables(estimates, size)
            for stage, estimates in found.items()
            if estimates is not None
        }
        return dataclasses.replace(result, diagnostics=diagnostics, geometry=geometry, **stages)

    def _pilot_run(self) -> tuple[Any, Tensor]:
        """A prior like the run's, and the observations of a pilot."""
        generator = stream(self.config, "background", 2)
        if self._starts_from_climate:
            prior, y = self.prior(), self._pilot(self.config.repeats, _AUTO_CYCLES)[1]
        else:
            guess, y = self._pilot(2, _AUTO_CYCLES)
            prior = self.prior_about(guess, generator)
        return prior.replace(generator=generator), y

    def _pilot(self, repeats: int = 2, length: int = _PILOT_CYCLES) -> tuple[Tensor, Tensor]:
        """A first guess and observations for fitting: those of another truth than the run's, or the file's."""
        source = self.source.another(repeats, 1)
        obs = self.config.obs
        cycles = obs.first + min(length * min(obs.every, 3), self.config.background.cycles)
        guess = source.first_guess(stream(self.config, "background", 1))
        with (
            progress(self.config, brief=True, desc="pilot run", bar_format="{desc}: {elapsed}"),
            round_exactly(),
        ):
            return guess, source.take(cycles)[1]
