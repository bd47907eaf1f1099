"""Levels whose pressure or height follows from a formula, and so varies by column."""

import re
from typing import Any

import numpy as np

from torchda.errors import InputError
from torchda.io.optional import require
from torchda.io.units import conversion
from torchda.offline.files import Files
from torchda.offline.layout import Field
from torchda.offline.levels import UNITS
from torchda.offline.meshes import Array

_CCM_REFERENCE = 1e5  # Pa


def parametric_levels(files: Files, field: Field, kind: str) -> Array | None:
    """The members' mean `(levels, cells)` of the pressure in Pa or the height in m, if the files give a formula."""
    total: Any = 0.0
    for path, record, count in zip(files.paths, files.records, files.counts, strict=True):
        with require("xarray").open_dataset(path, engine="netcdf4", decode_times=False) as data:
            if field.vertical not in data.variables:
                return None
            found = _decoded(data.isel({field.time: record} if field.time else {}), field, kind, path)
            if found is None:
                return None
            for dim in set(found.dims) - {field.vertical, *field.mesh.dims}:
                found = found.mean(dim)
            found = found.expand_dims(
                {dim: data.sizes[dim] for dim in field.mesh.dims if dim not in found.dims}
            )
            total = total + count * found.transpose(field.vertical, *field.mesh.dims).to_numpy().astype(float)
    return np.nan_to_num(total / sum(files.counts)).reshape(field.valid.shape)


def _decoded(data: Any, field: Field, kind: str, path: Any) -> Any:
    level = data[field.vertical]
    if "A_var" in level.attrs and "formula_terms" not in level.attrs:
        data = _from_ccm(data, level)
        level = data[field.vertical]
    terms = dict(re.findall(r"(\w+):\s*(\S+)", level.attrs.get("formula_terms", "")))
    if not terms or ("pressure" if {"ps", "p0"} & set(terms) else "height") != kind:
        return None
    if missing := [name for name in terms.values() if name not in data.variables]:
        raise InputError(
            f"the levels of {path} need {', '.join(missing)}, which it lacks: add them to the file"
        )
    for name in terms.values():
        if (change := conversion(str(data[name].attrs.get("units", "")), UNITS[kind])) and change[0] != 1:
            data = data.assign({name: (data[name] * change[0]).assign_attrs(data[name].attrs)})
    require("cf_xarray")
    try:
        data.cf.decode_vertical_coords(outnames={field.vertical: "decoded"})
    except (KeyError, NotImplementedError, ValueError) as error:
        raise InputError(
            f"cannot compute the levels of {path} ({error}): add a variable of their {kind}, and give names.level"
        ) from None
    return data["decoded"]


def _from_ccm(data: Any, level: Any) -> Any:
    """The convention of CAM's older files in CF's terms."""
    a, b, p0, ps = (level.attrs.get(f"{term}_var") for term in ("A", "B", "P0", "PS"))
    # Extracts often leave the reference pressure out. The levels' labels, in hPa, show whether it is the usual one.
    if p0 not in data and {a, b} <= set(data) and np.allclose(level, 1000 * (data[a] + data[b]), rtol=1e-4):
        data = data.assign({p0: _CCM_REFERENCE})
    formula = f"a: {a} b: {b} p0: {p0} ps: {ps}"
    standard = "atmosphere_hybrid_sigma_pressure_coordinate"
    return data.assign_coords({level.name: level.assign_attrs(formula_terms=formula, standard_name=standard)})
