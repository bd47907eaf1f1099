"""Between the numbers that a netCDF variable stores and the values that they mean."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchda.errors import InputError
from torchda.io.netcdf import is_cut_short
from torchda.io.optional import require
from torchda.offline.meshes import Array


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Any]:
    """A netCDF file to read, whose variables give the stored numbers."""
    try:
        with require("netCDF4").Dataset(os.path.abspath(path)) as dataset:
            dataset.set_auto_maskandscale(False)
            if dataset.data_model.startswith("NETCDF3"):
                if is_cut_short(path, sum(v.size * v.dtype.itemsize for v in dataset.variables.values())):
                    raise InputError(f"{path} is cut short: let the model finish writing it")
            yield dataset
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {path} ({cause}): give a whole netCDF file") from error


class Packing:
    """A variable's scale, offset, valid range and marks of missing values, by the CF conventions."""

    def __init__(self, variable: Any) -> None:
        attributes = {name: variable.getncattr(name) for name in variable.ncattrs()}
        self.stored = self.dtype = np.dtype(variable.dtype).newbyteorder("=")
        if self.stored.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true":
            self.dtype = np.dtype(f"u{self.stored.itemsize}")
        self.scale = float(attributes.get("scale_factor", 1))
        self.offset = float(attributes.get("add_offset", 0))
        if "_FillValue" not in attributes and self.stored.itemsize > 1:
            attributes["_FillValue"] = require("netCDF4").default_fillvals[self.stored.str[1:]]

        def numbers(name: str) -> list[Any]:
            values = np.atleast_1d(attributes.get(name, []))
            if values.dtype.kind not in "iuf":
                return []
            with np.errstate(all="ignore"):
                return values.astype(self.stored).view(self.dtype).tolist()

        limits: Any = np.finfo(self.dtype) if self.dtype.kind == "f" else np.iinfo(self.dtype)
        self.marks = numbers("_FillValue") + numbers("missing_value")
        self.low = max([float(limits.min), *numbers("valid_min"), *numbers("valid_range")[:1]])
        self.high = min([float(limits.max), *numbers("valid_max"), *numbers("valid_range")[1:]])

    def unpack(self, stored: Any) -> Array:
        """The values in float64, NaN where missing."""
        raw = np.asarray(stored, self.stored).view(self.dtype).astype(np.float64)
        valid = (raw >= self.low) & (raw <= self.high) & ~np.isin(raw, self.marks)
        return np.where(valid, raw, np.nan) * self.scale + self.offset

    def pack(self, values: Array) -> tuple[Array, Array]:
        """The nearest numbers that read back as valid, and where a value was beyond their range."""
        exact = (values - self.offset) / self.scale
        raw = exact if self.dtype.kind == "f" else np.rint(exact)
        beyond = (raw < self.low) | (raw > self.high)
        raw = raw.clip(self.low, self.high).astype(self.dtype)
        up = ((exact > raw) | (raw == self.low)) & (raw != self.high)
        for _ in self.marks:
            hit = np.isin(raw, self.marks)
            if self.dtype.kind == "f":
                raw[hit] = np.nextafter(raw[hit], np.where(up[hit], np.inf, -np.inf).astype(self.dtype))
            else:
                up = (up | (raw == self.low)) & (raw != self.high)
                raw[hit] = raw[hit] + np.where(up[hit], 1, -1)
        return raw.view(self.stored), beyond

    def describe(self) -> str:
        low, high = sorted(limit * self.scale + self.offset for limit in (self.low, self.high))
        return f"{low:g} to {high:g}"


def values_of(variable: Any) -> Array:
    return Packing(variable).unpack(variable[...])


def text_of(variable: Any, attribute: str) -> str:
    """An attribute of a variable or a file, or "" if there is no such attribute or variable."""
    known = variable is not None and attribute in variable.ncattrs()
    return str(variable.getncattr(attribute)).strip() if known else ""


def store(variable: Any, stored: Array, cells: Any, values: Array, overflow: str, path: Path) -> int:
    """Pack `values` into `stored[cells]`, and count those that had to be clipped."""
    packing = Packing(variable)
    stored[cells], beyond = packing.pack(values)
    if beyond.any() and overflow == "error":
        raise InputError(
            f"{variable.name} reaches {values[beyond][0]:g}, and {path} can hold {packing.describe()}: "
            "widen its packing or valid range, or give overflow=clip"
        )
    return int(beyond.sum())
