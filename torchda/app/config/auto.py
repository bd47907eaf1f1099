"""`radius=auto`: the settings of a config that a pilot run chooses. It never sees a truth."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf
from torch import Tensor

import torchda as da
from torchda.app.config.adapting import errors_misstated
from torchda.app.config.progress import progress
from torchda.localization.geometry import measure_distance

_EXCESS = (0.004, 0.4)  # Of the fixed factor under the adaptive one, over 1.
_STDS = (0.03, 0.2)
_SCALES = (3e-4, 2.0)
_BATCH_VALUES = 2**26


def unchosen(config: DictConfig) -> DictConfig:
    """A config that can be built, with stand-ins for what the pilot run will choose."""
    return _with(config, {"radius": None} | ({"background.scale": 1.0} if _fits_scale(config) else {}))


def piloted(
    config: DictConfig,
    geometry: da.Geometry | None,
    build: Callable[[Mapping[str, Any]], Any],
    data: Callable[[], tuple[Any, Tensor]],
) -> DictConfig:
    """The config with numbers in the place of `auto`, and their keys under `chosen`.

    Args:
        build: Makes the method with some settings replaced.
        data: Gives a prior and observations.
    """
    ranges = {}
    if "radius" in config.method and geometry is not None and (radii := _radii(geometry, config.ensemble)):
        ranges["radius"] = radii
    if config.inflation == "adaptive":
        ranges["inflation"] = _EXCESS
    if _fits_scale(config):
        ranges["background.scale"] = _SCALES
    if not ranges:
        raise da.InputError(
            "radius=auto has nothing to choose, as this run has no radius, adaptive inflation or "
            "background.scale=auto: leave it out, or use torchda tune"
        )

    prior, y = data()
    sparsity = max(1, prior.mean.shape[-1] / y.shape[-1])

    def settings(values: Mapping[str, Any], final: Callable[[Tensor], Any] = lambda x: x) -> dict[str, Any]:
        found = {key: final(value) for key, value in values.items()}
        if "inflation" in values and errors_misstated(config.obs):
            found["inflation"] = final(1 + values["inflation"])
        elif "inflation" in values:
            found["inflation"] = [final(1 + values["inflation"]), "adaptive"]
            # A filter that needs little inflation needs it to vary little, unless few observations steer it.
            if config.adaptive.std is None:
                found["adaptive.std"] = final((3 * sparsity * values["inflation"]).clamp(*_STDS))
        return found

    size = prior.mean.numel() * max(y.shape[-2], (config.ensemble or 1) ** 2)
    with (
        da.kernels(config.kernels),
        progress(config, brief=True, desc="choosing", bar_format="{desc}: {elapsed}"),
    ):
        found = da.diagnostics.fit_settings(
            lambda **values: build(settings(values)),
            prior,
            y,
            ranges,
            rounds=3 if len(ranges) < 3 else 2,
            together=max(1, _BATCH_VALUES // size),
        )
    choice = settings({key: torch.tensor(value) for key, value in found.items()}, lambda x: float(f"{x:.4g}"))
    spelled = (f"{key}={value}".replace(" ", "").replace("'", "") for key, value in choice.items())
    print("Chosen from the observations of a pilot run:", *spelled, flush=True)
    return _with(config, {"radius": None} | choice | {"chosen": list(choice)})


def choice_of(config: DictConfig) -> dict[str, float]:
    """The numbers that a pilot run chose. That of `inflation` is the fixed factor."""
    values = {key: OmegaConf.select(config, key) for key in config.get("chosen") or ()}
    return {key: value[0] if OmegaConf.is_list(value) else value for key, value in values.items()}


def as_begun(config: DictConfig, saved: DictConfig) -> DictConfig:
    """A command's config with the defaults and the choices of the run that it is to continue."""
    config = _with(config, {"adapt": saved.adapt})
    if not saved.chosen or config.radius != "auto":
        return config
    return _with(config, {key: OmegaConf.select(saved, key) for key in ("radius", "chosen", *saved.chosen)})


def _fits_scale(config: DictConfig) -> bool:
    return bool(config.background.scale == "auto")


def _radii(geometry: da.Geometry, members: int | None) -> tuple[float, float] | None:
    """From the sites' spacing to the domain's size, or to as far as the members can be of use."""
    sites = geometry.sites
    apart = measure_distance(geometry, sites[len(sites) // 2].unsqueeze(0), sites)
    apart = apart[apart.isfinite() & (apart > 0)]
    if not len(apart):
        return None
    spacing = float(apart.min())
    return spacing, min(2 * float(apart.max()), 1.5 * spacing * (members or 40))


def _with(config: DictConfig, values: Mapping[str, Any]) -> DictConfig:
    config = copy.deepcopy(config)
    for key, value in values.items():
        OmegaConf.update(config, key, value, merge=False)
    return config
