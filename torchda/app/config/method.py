"""The method of a config."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf
from torch import Tensor

import torchda as da
from torchda.app.config.background import Background
from torchda.app.config.loading import build, target
from torchda.app.config.systems import diagonal
from torchda.app.config.validation import unused


def method_of(config: DictConfig, system: da.System, background: Background) -> Any:
    if config.radius is not None and system.geometry is None:
        raise da.InputError(f"radius={config.radius} needs a model with a geometry: set radius=null")
    kind = target("method", config.method)
    if config.max_size is not None and background.model.size > config.max_size:
        raise da.InputError(
            f"{kind.__name__} does not suit {background.model.size} variables, as its cost grows too fast with them: "
            "use a localized method such as letkf or lpf, or insist with max_size=null"
        )
    takes_members = issubclass(getattr(kind, "belief_type", da.Ensemble), da.Ensemble)
    if takes_members and config.ensemble is None:
        raise da.InputError(f"ensemble=null is not valid for {kind.__name__}: give at least 2 members")
    if not takes_members and config.ensemble is not None:
        raise unused(config, "ensemble")

    parts: dict[str, Any] = {}
    if "inflation" in config.method:
        parts["inflation"] = _inflation(config, takes_members, issubclass(kind, da.MLEF))
    if isinstance(node := config.method.get("taper"), Mapping):
        parts["taper"] = build("taper", {"_target_": "torchda.Tapering", **node})
    if OmegaConf.select(config.method, "minimizer.grid") == "model":
        node, grid = config.method.minimizer, system.geometry or background.model.size
        fitted = _estimated(node, config, system, background)
        parts["minimizer"] = build("method.minimizer", node, grid=grid, **fitted)
    if (node := config.method.get("first_guess")) is not None:
        fitted = _estimated(node, config, system, background)
        parts["first_guess"] = build("method.first_guess", node, system, **fitted)
    if config.weights is not None and config.method.get("weights") == "shipped":
        parts["weights"] = None  # The file takes their place.
    parts |= _estimated(config.method, config, system, background)
    method = build("method", config.method, system, **parts)
    for part in method.modules() if config.likelihood is not None else ():
        if isinstance(part, da.EnsembleFilter):
            part.likelihood = config.likelihood
    return _wrapped(config, method).to(config.device)


def _wrapped(config: DictConfig, method: Any) -> Any:
    start = config.initialization
    if config.replace_failed is not None:
        method = da.ReplaceFailed(method, config.replace_failed, limit=config.failed_limit)
    if start.iau is not False:
        method = da.IncrementalUpdate(method, None if start.iau is True else start.iau)
    if start.dfi is not False:
        steps = None if start.dfi is True else start.dfi
        method = da.DigitalFilterInitialization(
            method, steps, cutoff=start.cutoff, incremental=start.incremental
        )
    return method if config.obs.check is None else da.BackgroundCheck(method, config.obs.check)


def _estimated(
    node: DictConfig, config: DictConfig, system: da.System, background: Background
) -> dict[str, Any]:
    """The arguments that `node` sets to `estimated`, from the model's climate or the training part of a file."""
    augmented = system if isinstance(system, da.AugmentedSystem) else None
    parts: dict[str, Any] = {}
    if node.get("background") == "estimated":
        B = background.scaled(config.background.scale)
        parts["background"] = augmented.covariance(B) if augmented else B
    if node.get("mean") == "estimated":
        mean = background.samples.mean(0)
        parts["mean"] = augmented.join(mean) if augmented else mean
    if node.get("climate") == "estimated" and ("center" in node or "scale" in node):
        parts["climate"] = None  # Numbers that were given count for more.
    elif node.get("climate") == "estimated":
        if augmented:
            raise da.InputError("a learned method cannot estimate parameters: use an ensemble filter")
        parts["climate"] = background.samples
    if node.get("static") == "estimated":
        if not isinstance(system.geometry, da.Grid):
            raise da.InputError("static=estimated needs a model on a grid: set it to null")
        fields = system.geometry.unflatten(background.samples)
        parts["static"] = torch.cat([fields.mean(0), fields.std(0)])
    return parts


def _inflation(config: DictConfig, composes: bool, bare_factor: bool) -> Any:
    """With `bare_factor`, a method that composes parts still gets a lone factor as a number."""
    setting = config.method.inflation
    entries = setting if isinstance(setting, Sequence) and not isinstance(setting, str) else [setting]
    std = OmegaConf.select(config, "adaptive.std")
    if std is not None and not any(entry in ("adaptive", "spatial") for entry in entries):
        raise da.InputError("adaptive.std is for inflation=adaptive or spatial: leave it out")
    parts = [_inflation_part(entry, std) for entry in entries if entry is not None]
    if config.additive.std is not None:
        parts.append(da.Additive(diagonal(config.additive.std)))
    for key, kind in (("rtpp", "torchda.RTPP"), ("rtps", "torchda.RTPS")):
        if config[key] is not None:
            parts.append(build(key, {"_target_": kind}, config[key]))
    if len(parts) == 1 and isinstance(parts[0], da.Multiplicative) and (bare_factor or not composes):
        return parts[0].factor
    if parts and not composes:
        raise da.InputError(
            "this method inflates by a factor only: give inflation=1.05, without rtps, rtpp or additive"
        )
    return parts or None


def _inflation_part(entry: Any, std: Any) -> Any:
    if isinstance(entry, Mapping):
        return build("inflation", entry)
    if isinstance(entry, Tensor | da.Positive) or (type(entry) in (int, float) and 0 < entry < math.inf):
        return da.Multiplicative(entry)
    kinds = {"adaptive": da.AdaptiveInflation, "spatial": da.SpatialInflation, "finite_size": da.FiniteSize}
    if isinstance(entry, str) and entry in kinds:
        return kinds[entry]() if std is None or entry == "finite_size" else kinds[entry](std=std)
    raise da.InputError(
        f"inflation={entry} is not valid: give a positive factor such as 1.02, {', '.join(kinds)} or null"
    )
