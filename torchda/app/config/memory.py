"""The memory that a run needs, estimated from its settings, against what it may use."""

import contextlib
import math
import os
import sys
from pathlib import Path

import torch
from omegaconf import DictConfig, OmegaConf

import torchda as da
from torchda.app.config.experiment import Experiment
from torchda.app.config.loading import target
from torchda.app.config.validation import validated
from torchda.methods.kalman.base import GaussianFilter

# How many arrays of each size are alive at once. They err low, so that a run that fits is not refused.
_STATES, _MEMBERS, _TAPED, _MATRICES = 12, 6, 12, 3
_TRANSFORMS = (da.ETKF, da.IEnKS, da.MLEF, da.GETKF)  # They hold matrices of members by members.
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def affordable(config: DictConfig, *, trains: bool = False) -> Experiment:
    """The experiment of a config, unless it cannot fit."""
    require_memory(validated(config), trains=trains)
    experiment = Experiment(config)
    require_memory(experiment.config, experiment.model.size, trains=trains)
    return experiment


def require_memory(
    config: DictConfig, size: int | None = None, copies: int = 1, *, trains: bool = False
) -> None:
    """Refuse a checked config that cannot fit.

    Args:
        size: Of the state. By default it is what the model's settings say, as building a model takes memory too.
        copies: Settings that run as one batch.
    """
    limit = config.get("max_memory")
    if limit is not None and (type(limit) not in (int, float) or not limit > 0):
        raise da.InputError(f"max_memory={limit} is not valid: give a positive number of GB, or null")
    allowed = available(config.device) if limit is None else limit * 1e9
    parts = _values(config, size or _declared_size(config), copies, trains)
    needed = sum(parts.values()) * getattr(torch, config.dtype).itemsize
    if needed > allowed:
        cure = max(parts, key=lambda name: parts[name])
        raise da.InputError(
            f"this needs at least {needed / 1e9:,.3g} GB of memory, and may use {allowed / 1e9:.3g}: {cure}"
            f"{', or tune fewer points' * (copies > 1)}; max_memory=<GB> sets another limit"
        )


def _declared_size(config: DictConfig) -> int:
    size, shape = config.model.get("size"), config.model.get("shape")
    sides = list(shape) if OmegaConf.is_list(shape) else [size]
    return math.prod(sides) if all(type(side) is int and side > 0 for side in sides) else 1


def _values(config: DictConfig, size: int, copies: int, trains: bool) -> dict[str, float]:
    """How many numbers each part of a run holds, by the advice that makes it smaller."""
    kind, method = target("method", config.method), config.method
    kind = kind if isinstance(kind, type) else object
    batch, members = (config.repeats or 1) * copies, config.ensemble or 0
    model = next((f"model.{key}" for key in ("size", "shape") if key in config.model), "the model's size")
    whole = issubclass(kind, da.RTSSmoother) or any(method.get(key, 0) is None for key in ("window", "lag"))
    span = (config.cycles or 1) if whole else max(_count(method.get(key)) for key in ("window", "lag"))
    larger = "ensemble" if members > size else model
    parts: dict[str, float] = {
        f"lower {model} or repeats": _STATES * batch * size,
        f"lower {larger}, repeats or both": _MEMBERS * batch * members * size,
        f"lower {'cycles' if whole else 'method.window or method.lag'}": (
            2 * batch * (span - 1) * (members + 2) * size
        ),
    }
    if issubclass(kind, _TRANSFORMS) or config.rotate:
        cure = "lower ensemble" + ", or set rotate=false" * (not issubclass(kind, _TRANSFORMS))
        parts[cure] = _MATRICES * batch * members**2
    if issubclass(kind, GaussianFilter) and not issubclass(kind, da.SEEK):
        # Experiments may share the covariance of a linear model.
        own = 1 if issubclass(kind, da.KalmanFilter) else batch
        cure = (
            f"lower {'cycles' if span > size else model}, or use method=letkf or 3dvar, which hold no matrix"
        )
        parts[cure] = (_MATRICES * own + span - 1) * size**2
    if trains and not issubclass(kind, da.ScoreSmoother):
        options = config.train
        taped = 1 if options.checkpoint or options.regressions else _count(options.chunk)
        rows = min(_count(options.batch_size), _count(options.trajectories))
        parts["lower train.chunk or train.batch_size, or set train.checkpoint=true"] = (
            _TAPED * rows * taped * max(1, members) * size
        )
        if config.obs.file is None and config.truth.get("file") is None:
            simulated = _count(options.trajectories) * _count(options.cycles) + batch * config.cycles
            parts["lower train.trajectories, train.cycles or cycles"] = 2 * simulated * size
    return parts


def _count(value: object) -> int:
    """A value that is no count is refused where it is used."""
    return value if type(value) is int and value > 0 else 1


def available(device: str) -> float:
    """Bytes: the device's memory, within the limits of a container, a scheduler or `ulimit`."""
    if torch.device(device).type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limits = [math.inf, *_cgroup_limits()]
    if sys.platform != "win32":
        import resource

        limits += [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
        limits += [resource.getrlimit(resource.RLIMIT_AS)[0]]
    return min(limit for limit in limits if limit > 0)


def _cgroup_limits() -> list[int]:
    """Those of this process's groups and of all above them, in either version of the interface."""
    limits = []
    with contextlib.suppress(OSError):
        for line in _OWN_CGROUPS.read_text(encoding="utf-8").splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            group, file = Path(name.lstrip("/")), "memory.limit_in_bytes" if controllers else "memory.max"
            for level in (group, *group.parents):
                with contextlib.suppress(OSError, ValueError):  # No limit is written as "max".
                    limits.append(int((_CGROUPS / controllers / level / file).read_bytes()))
    return limits
