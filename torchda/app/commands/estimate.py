"""The `estimate` command: a model's forecast files in, a background covariance out."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from torchda import InputError, offline
from torchda.app.config.files import plain_settings, read_states
from torchda.covariance.fields import FieldCovariance
from torchda.io.covariances import save_covariance
from torchda.offline.paths import find_files, require_free


def estimate(
    config: DictConfig, folder: Path, *, overrides: Sequence[str] = (), logdir: Path | None = None
) -> float:
    """Estimate B and save it. The arguments are those of `run`.

    Returns:
        The root of B's mean variance.
    """
    settings = plain_settings(config)
    target = folder / "B.pt" if settings.output is None else Path(str(settings.output)).expanduser()
    fields, pairs = _forecasts(settings), settings.members is None
    require_free([target], fields.paths, settings.overwrite)
    print(fields.describe(), flush=True)
    options = {
        key: getattr(settings, key) for key in ("length", "local_std", "rank", "radius", "vertical_radius")
    }
    B: Any = offline.estimate(fields, settings.form, pairs=pairs, **options)
    save_covariance(B, target)

    general, count = isinstance(B, FieldCovariance), len(fields.members)
    form = settings.form or ("separable" if general else "balanced")
    print(f"B, {form}, from {f'{count // 2} differences' if pairs else f'{count} members'}")
    print(_described(B, fields) if general else B.describe())
    print(f"wrote {target}", flush=True)
    return float(B.diagonal().mean().sqrt())


def _described(B: Any, fields: offline.Fields) -> str:
    lines, parts = [], getattr(B.covariance, "blocks", None)
    for i, (field, variance) in enumerate(zip(fields.fields, B.diagonal().split(fields.sizes), strict=True)):
        unit = " km" if field.mesh.spherical else ""
        length = f", length {float(parts[i].covariance.B.length):.4g}{unit}" if parts else ""
        lines.append(f"  {field.name}: std {variance.mean().sqrt():.4g}{length}")
    return "\n".join(lines)


def _forecasts(settings: Any) -> offline.Fields:
    given = [key for key in ("members", "long", "short") if getattr(settings, key) is not None]
    if given == ["members"]:
        return read_states(settings, settings.members)
    if given != ["long", "short"]:
        raise InputError("B needs forecasts of one kind: give members=..., or long=... and short=...")
    long, short = find_files(settings.long), find_files(settings.short)
    fields = read_states(settings, long + short)
    counts = fields.model.files.counts
    first, second = sum(counts[: len(long)]), sum(counts[len(long) :])
    if first != second:
        raise InputError(f"long has {first} forecasts and short has {second}: give them in pairs")
    return fields
