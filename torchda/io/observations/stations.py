"""Coordinates from a separate table of stations."""

import dataclasses

import numpy as np
import pandas as pd

from torchda.io.observations import details, headers
from torchda.io.observations.cells import Numbers, first_row, labels
from torchda.io.observations.source import Source, some
from torchda.io.observations.table import NAMES, ObservationTable
from torchda.io.observations.tabular import coordinate


def locate(table: ObservationTable, stations: pd.DataFrame, source: Source) -> ObservationTable:
    """Adds the coordinates in `stations`, whose key is the column that holds most of the table's names."""
    stations = stations.set_axis(headers.distinct([str(name) for name in stations.columns]), axis=1)
    found = {headers.role(name): name for name in reversed(stations.columns)}
    sphere = {"latitude", "longitude"} <= set(found)
    axes = [axis for axis in (headers.SPHERICAL if sphere else headers.CARTESIAN) if axis in found]
    if not axes and "index" not in found:
        source.fail(
            f"found no coordinates among {some(stations.columns)}: name them latitude and longitude, or x, y, z"
        )
    used = [*axes, *(["index"] if "index" in found else [])]
    names = pd.unique((table.frame if table.sites is None else table.sites)["station"])
    if not any(names):
        source.fail(
            "the observations name no stations: pass station= with their column, or leave out stations="
        )
    wanted = pd.Index([headers.folded(name) for name in names])
    keys = [
        pd.Index([headers.folded(cell) for cell in labels(stations[name])])
        for name in stations
        if name not in map(found.get, used)
    ]
    key = max(keys, key=lambda cells: wanted.isin(cells).sum(), default=pd.Index([]))
    if not (known := wanted.isin(key)).all():
        source.fail(
            f"there is no row for {some(names[~known])}: add one, or leave the station out with ignore="
        )

    stations, key = stations[key.isin(wanted)], key[key.isin(wanted)]
    numbers = Numbers([stations[found[axis]] for axis in used], source)
    places = pd.DataFrame({axis: coordinate(axis, stations[found[axis]], numbers, source) for axis in used})
    repeats = places.assign(key=key).duplicated().to_numpy()
    problems = {
        "this station has no position: give it one": places.isna().any(axis=1).to_numpy(),
        "this station has another position above: keep one": key.duplicated() & ~repeats,
    }
    if "index" in places:
        problems["this is not a state index: count from 0"] = (
            (places["index"] % 1 != 0) | (places["index"] < 0)
        ).to_numpy()
    for problem, rows in problems.items():
        if rows.any():
            source.fail(problem, first_row(stations.iloc[:, 0], rows))
    places = places.set_axis(key)[~repeats].loc[wanted].set_axis(names)
    if "index" in places:
        places = places.astype({"index": np.int64})

    coordinates = tuple(
        axis for axis in (*headers.CARTESIAN, *headers.SPHERICAL) if axis in (*axes, *table.coordinates)
    )
    if set(coordinates) & set(headers.CARTESIAN) and set(coordinates) & set(headers.SPHERICAL):
        source.fail(
            f"with the observations' own, the coordinates are {some(coordinates)}: use one system in both"
        )

    def placed(rows: pd.DataFrame) -> pd.DataFrame:
        rows = rows.assign(**{axis: rows["station"].map(places[axis]) for axis in used})
        return rows[[*(name for name in rows if name not in coordinates), *coordinates]]

    sites = None if table.sites is None else placed(table.sites)[[*NAMES, *coordinates]]
    frame = placed(table.frame)
    # What the file of stations says about their heights goes with them.
    own = stations[~repeats].set_axis(key[~repeats]).loc[wanted]
    heights = [name for name in own if headers.DETAILS.get(headers.bare(name)) == "elevation"]
    elevation = {"elevation": heights[0]} if heights and "elevation" not in frame else {}
    said = details.of_rows(own, elevation, numbers, source)
    if "level" in axes:
        said |= dict.fromkeys({"level_kind", "level_units"} & set(frame), np.full(len(own), ""))
        said |= details.levels(own, [found["level"]], {}, numbers, source)
    frame = frame.assign(**{n: frame["station"].map(pd.Series(cells, names)) for n, cells in said.items()})
    notes = table.notes | {"positions": source.name}
    return dataclasses.replace(table, frame=frame, coordinates=coordinates, sites=sites, notes=notes)
