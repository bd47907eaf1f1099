"""Where a twin experiment observes."""

from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig
from torch import Tensor

import torchda as da
from torchda.settings import check_choice, check_integer, check_values

_OPTIONS = {
    "stride": (),
    "stations": ("count",),
    "random": ("count",),
    "tracks": ("count",),
    "swaths": ("count", "width"),
    "gappy": ("cover",),
}
_CLOUD = 0.06  # The length of a cloud, as a share of the grid's.


def network_of(config: DictConfig, model: Any, size: int) -> Any:
    """The operator on the first `size` variables of a model."""
    obs = config.obs
    used = _OPTIONS[check_choice("obs.network", obs.network, _OPTIONS)]
    given = [key for key in ("count", "width", "cover") if obs[key] is not None and key not in used]
    if given or (obs.stride != 1 and obs.network != "stride"):
        raise da.InputError(
            f"obs.{(given or ['stride'])[0]} has no use with obs.network={obs.network}: leave it out"
        )
    if obs.network in ("stride", "gappy"):
        return (
            da.Identity()
            if obs.stride == 1 and size == model.size
            else da.Subsample(range(0, size, obs.stride))
        )
    geometry = _geometry(model, size)
    if obs.network == "stations":
        return _stations(config, model, geometry)
    if obs.network == "swaths":
        width = max(1, getattr(geometry, "shape", (1,))[-1] // 16) if obs.width is None else obs.width
        return da.Swaths(geometry, width, count=2 if obs.count is None else obs.count, seed=config.seed)
    count = max(1, size // 8) if obs.count is None else obs.count
    return da.RandomSites(geometry, count, evenly=obs.network == "tracks", seed=config.seed)


def _stations(config: DictConfig, model: Any, geometry: Any) -> da.Interpolate:
    """Fixed random places between the sites, `obs.count` for each variable that the model lists as `observed`."""
    if not isinstance(geometry, da.Grid) or geometry.wet is not None:
        raise da.InputError("obs.network=stations needs a grid without a mask: use obs.network=random")
    names = [name for name in geometry.names if name in getattr(model, "observed", geometry.names)]
    count = (
        max(1, len(geometry.sites) // 8)
        if config.obs.count is None
        else check_integer("obs.count", config.obs.count)
    )
    random = np.random.default_rng(config.seed)
    variables = random.permutation(np.repeat([geometry.names.index(name) for name in names], count))
    first, last = geometry.sites.amin(0), geometry.sites.amax(0)
    extent = last - first + torch.tensor(np.multiply(geometry.spacing, geometry.periodic))
    places = first + extent * torch.from_numpy(random.random((len(variables), len(extent))))
    return da.Interpolate(geometry, places.squeeze(-1), variable=variables.tolist())


def clouded(config: DictConfig, model: Any, y: Tensor, first: int, branch: tuple[int, ...]) -> Tensor:
    """Images `(repeats, T, n)` from cycle `first` on, with NaN under smooth clouds that differ in each."""
    cover = float(
        check_values("obs.cover", 0.5 if config.obs.cover is None else config.obs.cover, "fraction")
    )
    grid = _geometry(model, y.shape[-1])
    shape = grid.shape if isinstance(grid, da.Grid) else (y.shape[-1],)
    waves = np.meshgrid(*(np.fft.fftfreq(length, 1 / length) for length in shape), indexing="ij")
    gain, axes = (
        np.exp(-((np.pi * _CLOUD) ** 2) * 2 * sum(k**2 for k in waves)),
        tuple(range(1, 1 + len(shape))),
    )
    hidden = []
    for cycle in range(first, first + y.shape[1]):
        noise = np.random.default_rng([config.seed, *branch, cycle]).standard_normal((len(y), *shape))
        sky = np.fft.ifftn(np.fft.fftn(noise, axes=axes) * gain, axes=axes).real.reshape(len(y), -1)
        hidden.append(sky.argsort().argsort() < cover * sky.shape[-1])
    clouds = torch.from_numpy(np.stack(hidden, axis=1)).to(y.device)
    return y.masked_fill(clouds.tile(y.shape[-1] // clouds.shape[-1]), torch.nan)


def _geometry(model: Any, size: int) -> Any:
    geometry = getattr(model, "geometry", None)
    return geometry if geometry is not None and geometry.size == size else da.Ring(size)
