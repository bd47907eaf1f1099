"""The netCDF files of an ensemble at one time: reading a variable of all members, and writing copies."""

import os
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchda.errors import InputError
from torchda.io.optional import require
from torchda.offline.layout import Field, Layout
from torchda.offline.meshes import Array
from torchda.offline.packing import Packing, opened, store
from torchda.offline.times import Time


class Variable(NamedTuple):
    field: Field
    values: Array  # (N, levels or 1, cells), NaN where missing.


class Files:
    """The members in some files.

    Attributes:
        paths: The files.
        counts: The number of members in each.
        records: The position of the chosen time in each.
        times: The time of each member, where the files say it.
        variables: The names of those in the first file.
        attributes: The first file's own.
    """

    def __init__(
        self, paths: Sequence[Path], names: Mapping[str, str], periodic: Mapping[str, float | None], time: Any
    ) -> None:
        self.paths, self.names, self.periodic, self.time = tuple(paths), names, periodic, time
        self.counts: list[int] = []
        self.records: list[int] = []
        self.times: list[Time] = []
        for path in reversed(paths):
            with opened(path) as dataset:
                layout = Layout(dataset, path, names, periodic)
                times = layout.select(time)
                self.variables, self.attributes = list(dataset.variables), dict(dataset.__dict__)
            self.counts.insert(0, len(times))
            self.records.insert(0, layout.record)
            self.times[:0] = times

    def layout(self, dataset: Any, path: Path) -> Layout:
        layout = Layout(dataset, path, self.names, self.periodic)
        layout.select(self.time)
        return layout

    def read(self, names: Sequence[str], describe: Any) -> dict[str, Variable]:
        """Variables of all members. `describe(layout, name)` gives the `Field` of one."""
        fields: dict[str, Field] = {}
        arrays: dict[str, list[Array]] = {name: [] for name in names}
        for path, count in zip(self.paths, self.counts, strict=True):
            with opened(path) as dataset:
                layout = self.layout(dataset, path)
                for name in names:
                    field = describe(layout, name)
                    first = fields.setdefault(name, field)
                    if field.dims != first.dims or not first.matches(field):
                        raise InputError(
                            f"{name} has another grid in {path} than in {self.paths[0]}: use one grid"
                        )
                    values = Packing(dataset[name]).unpack(dataset[name][field.at(layout.record)])
                    values = field.arranged(values).reshape(-1, *field.valid.shape)
                    arrays[name].append(np.broadcast_to(values, (count, *field.valid.shape)))
        return {name: Variable(fields[name], np.concatenate(arrays.pop(name))) for name in names}

    def plain(self, name: str) -> Array:
        """A variable without a horizontal grid, such as a coefficient of the levels, from the first member."""
        with opened(self.paths[0]) as dataset:
            layout, variable = self.layout(dataset, self.paths[0]), dataset[name]
            chosen = {layout.time: layout.record, layout.member: 0}
            part = tuple(chosen.get(dim, slice(None)) for dim in variable.dimensions)
            return Packing(variable).unpack(variable[part or ...])

    def targets(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Where each copy goes: under its own name, and its own folder if names repeat."""
        if len({path.name for path in self.paths}) == len(self.paths):
            return [Path(folder, path.name) for path in self.paths]
        paths = [Path(os.path.abspath(path)) for path in self.paths]
        common = os.path.commonpath(paths)
        return [Path(folder, path.relative_to(common)) for path in paths]

    def copy(self, number: int, target: Path, changes: Sequence[Variable], overflow: str) -> dict[str, int]:
        """Copy one file, with the `changes` of its members. Counts the values clipped to fit their packing."""
        path, first, clipped = self.paths[number], sum(self.counts[:number]), {}
        shutil.copyfile(path, target)
        with require("netCDF4").Dataset(os.path.abspath(target), "r+") as dataset:
            dataset.set_auto_maskandscale(False)
            for field, values in changes:
                variable, part = dataset[field.name], field.at(self.records[number])
                stored = variable[part]
                view = field.arranged(stored)
                cells = slice(None), field.valid.reshape(view.shape[1:])
                own = values[first : first + self.counts[number]][:, field.valid]
                clipped[field.name] = store(variable, view, cells, own, overflow, path)
                variable[part] = stored
        return clipped
