"""Cells that hold a number but are no part of the state, as land in an ocean model."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchda.errors import InputError, SetupWarning
from torchda.offline.files import Variable
from torchda.offline.layout import Field
from torchda.offline.meshes import Array
from torchda.offline.packing import opened, values_of


def unmasked(variable: Variable, mask: Any, path: Path) -> Array:
    """`(levels or 1, cells)`. The `mask` is a number that marks the other cells, a `NAME` or `FILE:NAME`."""
    if isinstance(mask, int | float) and not isinstance(mask, bool):
        return ~(variable.values.astype(np.float32) == np.float32(mask)).all(0)
    if not isinstance(mask, str):
        raise InputError(f"mask={mask} is not valid: give the value that marks land, NAME or FILE:NAME")
    file, _, name = mask.rpartition(":")
    with opened(Path(os.path.expanduser(file)) if file else path) as dataset:
        if name not in dataset.variables:
            raise InputError(
                f"{file or path} has no {name!r} for the mask: it has {', '.join(dataset.variables)}"
            )
        return _fitted(
            np.nan_to_num(values_of(dataset[name])) != 0, dataset[name].dimensions, variable.field, mask
        )


def _fitted(kept: Array, dims: tuple[str, ...], field: Field, mask: str) -> Array:
    if set(field.mesh.dims) <= set(dims):
        order = [dims.index(dim) for dim in field.mesh.dims]
        kept = np.moveaxis(kept, order, range(-len(order), 0))
    if kept.shape[-len(field.mesh.shape) :] == field.mesh.shape:
        kept = kept.reshape(-1, field.valid.shape[1])
        if len(kept) == len(field.valid) or (kept == kept[0]).all() or not field.vertical:
            return kept if len(kept) == len(field.valid) else np.any(kept, axis=0)[None]
    raise InputError(
        f"the mask {mask} does not fit the grid of {field.name}: give mask={{name:mask,...}} for each variable"
    )


def warn_of_land(variables: Sequence[Variable], bounded: Sequence[bool]) -> None:
    """Warn where zeros look like land: in the same cells of every member, and no value that the field takes."""
    zeros = [(values == 0).all(0) & field.valid for field, values in variables]
    suspects = []
    for (field, values), zero, floor in zip(variables, zeros, bounded, strict=True):
        others = np.abs(values[0][field.valid & ~zero])
        if (
            zero.mean() < 0.01
            or not len(others)
            or (field.vertical and zero.all(1).sum() == zero.any(1).sum())
        ):
            continue
        apart = others.min() > 0.1 * np.median(others)
        shared = sum(np.array_equal(zero, other) for other in zeros) > 1
        if apart or (not floor and (shared or field.standard_name.startswith("sea_"))):
            suspects.append(f"{field.name} in {int(zero.sum()):,} cells")
    if suspects:
        warnings.warn(
            f"a mask seems to be missing, as every member is exactly 0 for {', '.join(suspects)}: if that is "
            "land, give mask=0 or mask=FILE:NAME; if not, mask=false",
            SetupWarning,
            stacklevel=3,
        )
