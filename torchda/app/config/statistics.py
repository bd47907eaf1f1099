"""Covariances of samples, in the form that a config's `background` gives."""

from typing import Any

import torch
from omegaconf import DictConfig
from torch import Tensor

import torchda as da
from torchda.covariance.convolution import Taper
from torchda.covariance.explicit import build_unchecked
from torchda.localization.tapers import gaspari_cohn
from torchda.models.empirical import EmpiricalModel

_DENSE_SIZE = 1000


def fitted_noise(config: DictConfig, model: Any) -> da.Covariance | None:
    """Q from the residuals of a fitted model, unless `model_noise` gives one."""
    if not isinstance(model, EmpiricalModel) or any(std is not None for std in config.model_noise.values()):
        return None
    return estimated(config, model.residuals, model.geometry)


def estimated(config: DictConfig, samples: Tensor, geometry: da.Geometry | None) -> da.Covariance:
    """Of samples `(..., S, n)`."""
    settings, form = config.background, config.background.form
    if form in (None, "identity", "learned"):
        form = default_form(config, geometry, samples.shape[-1])
    if form != "dense" or settings.radius is None or geometry is None:
        return da.estimate_covariance(samples, form, geometry=geometry, radius=settings.radius)
    taper = _taper(geometry, settings.radius, samples)
    if settings.fine_radius is not None:
        taper = taper.lerp(_taper(geometry, settings.fine_radius, samples), settings.fine_weight)
    return build_unchecked(
        da.Dense, da.estimate_covariance(samples).dense() * taper.tile(2 * [geometry.variables])
    )


def _taper(geometry: da.Geometry, radius: float, like: Tensor) -> Tensor:
    if isinstance(geometry, da.Grid) and not any(geometry.periodic) and len(geometry.shape) <= 3:
        # Here it is a covariance as it stands, and its square root would take most of the time.
        return gaspari_cohn(torch.cdist(geometry.sites, geometry.sites) / radius).to(like)
    return Taper(geometry, radius).dense(like=like)


def default_form(config: DictConfig, geometry: da.Geometry | None, size: int) -> str:
    periodic = isinstance(geometry, da.Grid) and all(geometry.periodic)
    if config.background.radius is not None:
        return "dense"
    if geometry is not None and geometry.variables > 1 and periodic:
        return "balanced"
    if size <= _DENSE_SIZE:
        return "dense"
    return "spectral" if periodic else "diagonal" if geometry is None else "convolution"
