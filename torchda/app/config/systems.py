"""The models and systems of a config, and its streams of random numbers."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig, OmegaConf
from torch import Tensor, nn

import torchda as da
from torchda.app.config.archive import Archive
from torchda.app.config.loading import build
from torchda.app.config.network import network_of
from torchda.bounds import resolve_names
from torchda.runtime.user_code import unwrap_model
from torchda.settings import Part, check_choice, copy_with
from torchda.system import predict, resolve_observing

_FROM_FILE = {"series": "training", "geometry": "file", "grid": "file"}
# A stream's position is part of its seed: add new ones at the end.
_STREAMS = (
    "start",
    "truth",
    "observations",
    "prior",
    "method",
    "background",
    "outliers",
    "withheld",
    "climate",
    "leads",
)


def stream(config: DictConfig, name: str, *more: int) -> torch.Generator:
    """A fresh generator at the beginning of one of the seed's independent streams."""
    seed = np.random.SeedSequence(config.seed, spawn_key=(_STREAMS.index(name), *more)).generate_state(1)[0]
    return torch.Generator(config.device).manual_seed(int(seed))


def normal(shape: tuple[int, ...], like: Tensor, generator: torch.Generator) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=like.dtype, device=like.device)


def forecast_model(config: DictConfig, archive: Archive | None = None) -> Any:
    """With an archive, `series: training` is its training part, and a `geometry` or `grid` of `file` is its grid."""
    wanted = [key for key, value in _FROM_FILE.items() if config.model.get(key) == value]
    if archive is None:
        if wanted:
            raise da.InputError("this model is made from your data: give truth.file=, or another model")
        return _model(config, "model", config.model)
    grid = archive.grid
    parts: dict[str, Any] = dict.fromkeys(wanted, grid)
    if "series" in wanted:
        if config.obs.interval != 1 or config.integrator:
            raise da.InputError("a fitted model takes one step a cycle: set obs.interval=1 integrator=none")
        parts |= {"series": archive.sample, "period": archive.period, "start": archive.start}
    model = _model(config, "model", config.model, **parts)
    if model.size != grid.size:
        raise da.InputError(
            f"truth.file has {grid.size} variables and model has {model.size}: "
            "give a model of that size, or model=damped_persistence"
        )
    own = getattr(model, "geometry", None)
    if own is None and (len(grid.shape) > 1 or grid.wet is not None or any(grid.periodic)):
        model.geometry = grid
    elif grid.wet is not None and own is not None and (own.wet is None or (own.wet & ~grid.wet).any()):
        raise da.InputError(
            "truth.file has gaps where the model has a state: give the model's grid that mask"
        )
    elif isinstance(own, da.Grid) and len(grid.shape) > 1 and own.shape != grid.shape:
        if own.shape != grid.shape[1:]:
            raise da.InputError(
                f"truth.file has the shape {grid.shape} and model {own.shape}: make them agree"
            )
    return model


def truth_model(config: DictConfig) -> Any:
    changes = {k: value for k, value in config.truth.items() if value is not None and k != "substeps"}
    return _model(config, "truth", changes if "_target_" in changes else {**config.model, **changes})


def _model(config: DictConfig, key: str, settings: Mapping[Any, Any], **parts: Any) -> Any:
    model = build(key, settings, **parts)
    if not callable(model) or not isinstance(getattr(model, "size", None), int):
        raise da.InputError(f"{key} cannot be run: make it a callable with an integer attribute `size`")
    if not isinstance(model, nn.Module):
        return model
    model.eval()  # Dropout and batch statistics would make every run of the model another.
    # A built-in model casts its own settings. A user's module, wrapped or not, is converted to the run's dtype.
    inner = unwrap_model(model)[0]
    if isinstance(inner, nn.Module) and not isinstance(inner, Part):
        inner.to(config.device, getattr(torch, config.dtype))
    return model.to(config.device)


def system_of(
    config: DictConfig,
    model: Any,
    size: int,
    *,
    truth: bool = False,
    observe: Any = None,
    obs_noise: da.Covariance | None = None,
    model_noise: da.Covariance | None = None,
) -> da.System:
    """A model with its errors, observed in its first `size` variables."""
    steps = config.obs.interval * (config.truth.substeps if truth else 1)
    if config.integrator:
        if config.dt is None:
            raise da.InputError("dt is not set: give the time step, or integrator=none if the model is a map")
        dt = config.dt / config.truth.substeps if truth else config.dt
        dynamics = build("integrator", config.integrator, model, dt=dt, steps=steps)
    else:
        dynamics = model if steps == 1 else da.Repeat(model, steps)
    observe = network_of(config, model, size) if observe is None else observe
    if config.obs.mean_over is not None:
        observe = da.RunningMean(getattr(model, "geometry", None), config.obs.mean_over, observe)  # type: ignore[arg-type]
    if config.obs.function is not None:
        observe = da.Pointwise(build("obs.function", config.obs.function), observe)
    std, noise = config.obs.std, config.model_noise.std
    if not truth:
        std, noise = _either(config.obs.assumed_std, std), _either(config.model_noise.assumed_std, noise)
    if noise is not None and not (isinstance(noise, int | float) and noise == 0):
        model_noise = diagonal(noise)
    geometry = getattr(model, "geometry", None)
    bounds = _bounds(config, model)
    system = da.System(dynamics, observe, obs_noise or diagonal(std), model_noise, geometry, bounds=bounds)
    system.likelihood = _likelihood(config, system.to(config.device), model.size)
    return system.to(config.device).eval()


def _bounds(config: DictConfig, model: Any) -> da.Bounds | None:
    given: Any = (
        OmegaConf.to_container(config.bounds, resolve=True) if isinstance(config.bounds, DictConfig) else None
    )
    if given is None:
        raise da.InputError("bounds is a group of settings: set bounds.lower=... or bounds.upper=...")
    own = getattr(model, "bounds", None)
    if isinstance(own, da.Bounds):
        own = resolve_names(own, getattr(model, "geometry", None))
        known = {"lower": own.lower, "upper": own.upper, "period": own.period if own.periodic else None}
        given = {
            key: _either(value, (known | {"transform": own.transform})[key]) for key, value in given.items()
        }
    if all(given[key] is None for key in ("lower", "upper", "period")):
        if given["transform"] is not None:
            raise da.InputError("bounds.transform needs bounds: give bounds.lower or bounds.upper")
        return None
    return da.Bounds(**given)


def _likelihood(config: DictConfig, system: da.System, size: int) -> da.Likelihood | None:
    setting, options = (
        config.obs.likelihood,
        {} if config.obs.period is None else {"period": config.obs.period},
    )
    if isinstance(setting, Mapping):
        return build("obs.likelihood", setting, **options)
    kinds = {None: da.Likelihood, "laplace": da.Laplace, "student_t": da.StudentT}
    if check_choice("obs.likelihood", setting, [*kinds, "truncated_normal"]) in kinds:
        return kinds[setting](**options) if setting or options else None
    if system.bounds is None or config.obs.function is not None:
        raise da.InputError(
            "obs.likelihood=truncated_normal takes the bounds of the observed variables: give bounds.lower, "
            "or obs.likelihood={_target_:torchda.TruncatedNormal,lower:0}"
        )

    plain = copy_with(system, {"bounds": None})  # It stays without the likelihood that is made here.

    def observed(end: Tensor) -> Any:
        """A value is bounded if all that it is made of is."""

        def at(cycle: int) -> Tensor:
            now = resolve_observing(plain, cycle)
            return predict(now, end.nan_to_num(0, 0, 0)).where(
                predict(now, end.isinf().to(end)) == 0, math.nan
            )

        return at(0) if resolve_observing(plain, 0) is plain else da.PerCycle(at)

    like = torch.empty(size, dtype=getattr(torch, config.dtype), device=config.device)
    return da.TruncatedNormal(*map(observed, system.bounds.ends(like)), **options)


def _either(value: Any, fallback: Any) -> Any:
    return fallback if value is None else value


def diagonal(std: Any) -> da.Diagonal:
    """One std for all variables. While it is tuned, it is a tensor with a value per experiment."""
    return da.Diagonal(std=std[..., None] if isinstance(std, Tensor) else std)


def checked_run(config: DictConfig, states: Tensor) -> Tensor:
    if not states.isfinite().all():
        cure = f"lower dt={config.dt}, or check" if config.integrator else "check"
        raise da.InputError(f"the model blew up: {cure} the settings under model and truth")
    return states
