"""The `boundary` command: WRF's lateral and lower boundaries for the next forecast."""

from collections.abc import Sequence
from pathlib import Path

from omegaconf import DictConfig

from torchda import InputError
from torchda.app.config.files import plain_settings
from torchda.offline.paths import find_files
from torchda.offline.wrf.boundary import update_boundaries


def boundary(
    config: DictConfig, folder: Path, *, overrides: Sequence[str] = (), logdir: Path | None = None
) -> float:
    """Write the updated copies. The arguments are those of `run`.

    Returns:
        The number of variables that were set.
    """
    settings = plain_settings(config)
    if settings.analysis is None:
        raise InputError("the boundaries need an analysis or a first guess: give analysis=...")
    if not isinstance(settings.update_lsm, bool):
        raise InputError(f"update_lsm={settings.update_lsm} is not valid: give true or false")
    analysis = _one_file("analysis", settings.analysis)
    wrfbdy, wrfinput = (
        None if (name := getattr(settings, key)) is None else _one_file(key, name)
        for key in ("wrfbdy", "wrfinput")
    )
    update = update_boundaries(
        analysis,
        folder / (wrfbdy or analysis).name if settings.output is None else str(settings.output),
        wrfbdy=wrfbdy,
        wrfinput=wrfinput,
        analysis_output=None if settings.analysis_output is None else str(settings.analysis_output),
        **{key: getattr(settings, key) for key in ("time", "record", "update_lsm", "iswater", "overwrite")},
    )
    for path, names in update.written.items():
        fields = ", ".join(dict.fromkeys(name.partition("_B")[0] for name in names)) or "nothing"
        print(f"wrote {path}, with {fields} updated at {update.time.isoformat()}")
    if update.snow_on_water and wrfbdy is not None and settings.analysis_output is None:
        print(
            f"{analysis} has snow on {update.snow_on_water} water cell(s): "
            "analysis_output=... writes a copy without it"
        )
    elif update.snow_on_water:
        print(f"removed the snow from {update.snow_on_water} water cell(s)")
    return float(sum(map(len, update.written.values())))


def _one_file(key: str, name: str) -> Path:
    first, *others = find_files(name)
    if others:
        raise InputError(f"{key} names {len(others) + 1} files: give one, and run the command for each")
    return first
