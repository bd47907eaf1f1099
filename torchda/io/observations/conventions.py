"""What the CF conventions, and Argo's on top of them, say about the variables of a dataset."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchda.io import units
from torchda.io.observations import headers
from torchda.io.observations.cells import labels
from torchda.io.optional import require

_RANGE = ("valid_range", "valid_min", "valid_max")
_LEVELS = {
    "air_pressure": "pressure",
    "sea_water_pressure": "pressure",
    "altitude": "height",
    "height_above_mean_sea_level": "height",
    "geopotential_height": "height",
    "height": "height above ground",
    "depth": "depth",
    "model_level_number": "model level",
}
_BAD = re.compile(r"(?<!not_)(?<![a-z])(bad|fail|reject|erroneous|invalid)")
_ARGO_FLAGS = {"flag_values": [3, 4], "flag_meanings": "probably_bad bad"}


def mark_gaps(raw: Any, path: Path) -> None:
    """Gives all that netCDF4 masks in a file one fill value in its undecoded dataset, since xarray knows no other."""
    netcdf = require("netCDF4")
    with netcdf.Dataset(path) as file:
        for name, variable in list(raw.variables.items()):
            if variable.dtype.kind not in "fiu" or not variable.size:
                continue
            gaps = np.ma.getmaskarray(file[name][...])
            attributes = {key: value for key, value in variable.attrs.items() if key not in _RANGE}
            if gaps.any():
                attributes.pop("missing_value", None)
                default = variable.dtype.type(netcdf.default_fillvals[variable.dtype.str[1:]])
                fill = attributes.setdefault("_FillValue", default)
                raw[name] = (variable.dims, np.where(gaps, fill, variable.values).astype(variable.dtype))
            raw.variables[name].attrs = attributes


def with_gaps(data: Any) -> Any:
    """A dataset that xarray decoded, with NaN outside the valid ranges and where nothing was written."""
    data = data.copy()
    for name, variable in list(data.variables.items()):
        if variable.dtype.kind not in "fiu":
            continue
        attributes, encoding = variable.attrs, variable.encoding
        stored = np.dtype(encoding.get("dtype", variable.dtype))
        packed = (variable.values - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1)
        packed = packed if stored.kind == "f" else np.round(packed)
        low, high = attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf)
        if np.size(attributes.get("valid_range")) == 2:
            low, high = attributes["valid_range"]
        gaps = np.zeros(variable.shape, bool)
        if not isinstance(low, str) and not isinstance(high, str):
            gaps = (packed < low) | (packed > high)
        if "source" in encoding and "_FillValue" not in encoding and stored.itemsize > 1:
            gaps |= packed == require("netCDF4").default_fillvals.get(stored.str[1:])
        if gaps.any():
            data[name] = (variable.dims, np.where(gaps, np.nan, variable.values), attributes)
    return data


def level_kind(name: str, attributes: Any) -> str:
    """The kind of a vertical coordinate, or "" if its attributes and its name leave that open."""
    unit, positive = str(attributes.get("units", "")), str(attributes.get("positive", "")).lower()
    kind = _LEVELS.get(str(attributes.get("standard_name", "")), "")
    if not kind and units.conversion(unit, "Pa"):
        return "pressure"
    if not kind and units.conversion(unit, "m"):
        kind = "depth" if positive == "down" else headers.LEVELS.get(headers.bare(name), "")
        # CF's height is above the ground, and many a file's is above the sea.
        kind = "" if headers.bare(name) == "height" and kind == "height" else kind
    return {("depth", "up"): "height", ("height", "down"): "depth"}.get((kind, positive), kind)


def ancillaries(data: Any, name: str) -> list[str]:
    """The variables that describe the variable `name`."""
    own = data.variables[name]
    named = str(own.attrs.get("ancillary_variables", "")).split()
    standard = str(own.attrs.get("standard_name", "")).split()
    peers = [
        n for n, v in data.variables.items() if str(v.attrs.get("standard_name", "")).split() == standard
    ]
    return [
        other
        for other, variable in data.variables.items()
        if other != name and set(variable.dims) <= set(own.dims)
        if other in named
        or (
            len(peers) == 1
            and _modifier(variable)
            and variable.attrs["standard_name"].split()[:1] == standard
        )
        or re.fullmatch(rf"{re.escape(name)}_(std|standard_error)", other)
    ]


def _modifier(variable: Any) -> str:
    return "".join(str(variable.attrs.get("standard_name", "")).split()[1:2])


def standard_error(data: Any, name: str) -> str | None:
    """The variable that holds the standard error of `name`."""
    found = (
        other
        for other in ancillaries(data, name)
        if _modifier(data.variables[other]) == "standard_error" or other.endswith(("_std", "_standard_error"))
    )
    return next(found, None)


def flagged(data: Any, name: str) -> list[Any]:
    """For each quality flag of the variable `name`, where its meaning is that the value is bad."""
    found = []
    for flags in (data.variables[other].to_base_variable() for other in ancillaries(data, name)):
        meanings = str(flags.attrs.get("flag_meanings", "")).lower().split()
        masks, codes = flags.attrs.get("flag_masks"), flags.attrs.get("flag_values")
        if flags.dtype.kind not in "fiu" or (masks is None and codes is None):
            continue
        numbers = np.nan_to_num(flags.values).astype(np.int64)
        masks = [-1] * len(meanings) if masks is None else _numbers(masks)
        for meaning, mask, code in zip(
            meanings, masks, masks if codes is None else _numbers(codes), strict=False
        ):
            if _BAD.search(meaning):
                found.append(flags.copy(data=((numbers & mask) == code) & flags.notnull().values))
    return found


def _numbers(attribute: Any) -> list[int]:
    listed = re.findall(r"-?\d+", attribute) if isinstance(attribute, str) else np.ravel(attribute)
    return [int(number) for number in listed]


def is_argo(data: Any) -> bool:
    return "argo" in str(data.attrs.get("Conventions", "")).lower() and {"JULD", "PRES"} <= set(
        data.variables
    )


def argo_as_cf(data: Any, stated: Collection[str], chosen: bool) -> Any:
    """Argo's profiles with their flags and errors as CF's ancillary variables, and without the rest.

    Unless the values are `chosen`, a profile in adjusted or delayed mode gives its adjusted ones. The variables
    that options have `stated` stay.
    """
    data = data.copy()
    parameters = [n for n in data.data_vars if f"{n}_QC" in data and data[n].dims == data["PRES"].dims]
    raw = [name for name in parameters if not name.endswith("_ADJUSTED")]
    for name in (name for name in data.data_vars if name.endswith("_QC")):
        codes = [int(cell) if cell.isdigit() else 0 for cell in _text(data[name]).flat]
        data[name] = (data[name].dims, np.reshape(codes, data[name].shape), _ARGO_FLAGS)
    for name in raw:
        if "DATA_MODE" not in data or f"{name}_ADJUSTED" not in parameters:
            continue
        if name not in stated and (not chosen or name == "PRES"):
            adjusted = data["DATA_MODE"].copy(data=np.isin(_text(data["DATA_MODE"]), ["A", "D"]))
            for part in ("", "_QC"):
                new = data[f"{name}_ADJUSTED{part}"].where(adjusted, data[name + part])
                data[name + part] = new.assign_attrs(data[name + part].attrs)
            if (error := f"{name}_ADJUSTED_ERROR") in data:
                data[f"{name}_ERROR"] = data[error].where(adjusted).assign_attrs(data[error].attrs)

    kept = {"JULD", "LATITUDE", "LONGITUDE", "PLATFORM_NUMBER", *raw, *stated} & set(data.variables)
    if any(name.startswith("PRES") and name != "PRES" for name in stated):
        kept.discard("PRES")
    for name in list(kept):
        flags = "POSITION_QC" if name in ("LATITUDE", "LONGITUDE") else f"{name}_QC"
        own = [other for other in (flags, f"{name}_ERROR") if other in data]
        data[name] = data[name].assign_attrs(ancillary_variables=" ".join(own))
        if (error := f"{name}_ERROR") in own:
            data[error] = data[error].assign_attrs(standard_name=f"{name} standard_error")
        kept |= set(own)
    if "PLATFORM_NUMBER" in kept:
        data["PLATFORM_NUMBER"] = data["PLATFORM_NUMBER"].assign_attrs(cf_role="trajectory_id")
    return data[[name for name in data.variables if name in kept]]


def _text(variable: Any) -> Any:
    return labels(pd.Series(variable.values.ravel())).reshape(variable.shape)
