"""Pictures of one analysis of a model's files: its increments, and its departures by level."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchda.io.units import conversion
from torchda.offline.analysis import Analysis
from torchda.offline.layout import Field
from torchda.offline.levels import UNITS, kind_of
from torchda.offline.meshes import Array

_MOST_PANELS = 24
_MARKS = 300  # More observations than this would hide the increments.
_BINS = 10


def _panels(count: int, width: float, height: float) -> tuple[Figure, list[Any]]:
    columns = min(4 if count > 6 else 3, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(max(5, width * columns), 0.6 + height * rows), dpi=100, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, panel + 1) for panel in range(count)]


def increments_figure(analysis: Analysis) -> Figure:
    """The change of the mean, for each variable at the level where it is largest, with that of the wind as arrows."""
    fields = analysis.fields
    increments = fields.unflatten(analysis.members.mean(0) - fields.members.mean(0))
    changes = {field: increments[field.name].numpy() for field in fields.fields}
    moved = [field for field in changes if np.nanmax(np.abs(changes[field])) > 0] or list(changes)
    shown = sorted(moved, key=lambda field: (field.name in fields.model.derived, not field.vertical))[
        :_MOST_PANELS
    ]
    figure, axes = _panels(len(shown), 4.0, 3.2)
    used = analysis.observations[analysis.observations["used"]]
    for ax, field in zip(axes, shown, strict=True):
        level = int(np.nansum(np.square(changes[field]).reshape(len(field.valid), -1), -1).argmax())
        values, mesh = changes[field][level], field.mesh
        title = field.name + (f", {field.vertical} {field.levels[level]:g}" if field.vertical else "")
        *y, x = _places(field)
        if not y:
            ax.plot(x, values)
            ax.set(title=title, xlabel=mesh.names[0], ylabel=field.units)
            continue
        limit = np.nanmax(np.abs(values)) or 1
        image = ax.pcolormesh(x, y[0], values, cmap="RdBu_r", vmin=-limit, vmax=limit, shading="gouraud")
        figure.colorbar(image, ax=ax, label=field.units)
        _arrows(ax, analysis, changes, field, level)
        columns = ["longitude", "latitude"] if mesh.spherical else ["x", "y"]
        if len(sites := used[columns].drop_duplicates().to_numpy()) <= _MARKS:
            across = x.min() + (sites[:, 0] - x.min()) % 360 if mesh.spherical else sites[:, 0]
            ax.scatter(across, sites[:, 1], s=30 if len(sites) == 1 else 3, color="black", linewidths=0)
        ax.set(title=title, xlabel=columns[0], ylabel=columns[1], facecolor="0.62")
    figure.suptitle(f"Analysis − background ({analysis.summary['method']})")
    return figure


def _places(field: Field) -> list[Array]:
    """The coordinates over the grid, with longitudes that do not jump."""
    *y, x = np.moveaxis(np.nan_to_num(field.mesh.sites).reshape(*field.mesh.shape, -1), -1, 0)
    if field.mesh.spherical:
        x = np.unwrap(np.unwrap(x, period=360, axis=0), period=360, axis=1)
    return [*y, x]


def _arrows(ax: Any, analysis: Analysis, changes: dict[Field, Array], field: Field, level: int) -> None:
    parts = [
        next(
            (
                x
                for own, x in changes.items()
                if own.standard_name in names and own.vertical == field.vertical
            ),
            None,
        )
        for names in (("x_wind", "eastward_wind"), ("y_wind", "northward_wind"))
    ]
    if parts[0] is None or parts[1] is None or "wind" in field.standard_name:
        return
    rows, columns = field.mesh.shape
    u, v = (_centred(part[level], (rows, columns)) for part in parts)  # type: ignore[index]
    if u.shape != v.shape or u.shape != (rows, columns) or not (longest := np.nanmax(np.hypot(u, v))) > 0:
        return
    turned = any(own.standard_name == "x_wind" for own in changes)
    wind = (u + 1j * v) * np.exp(1j * turned * analysis.fields.model.turn(field).reshape(u.shape))
    every = (slice(None, None, -(-max(u.shape) // 20)),) * 2
    y, x = _places(field)
    ax.quiver(x[every], y[every], wind.real[every], wind.imag[every], scale=15 * longest, width=0.004)
    ax.text(0.02, 0.02, f"arrows up to {longest:.2g} m/s", transform=ax.transAxes, size="small")


def _centred(values: Array, shape: Sequence[int]) -> Array:
    values = (values[1:] + values[:-1]) / 2 if len(values) == shape[0] + 1 else values
    return (values[:, 1:] + values[:, :-1]) / 2 if values.shape[1] == shape[1] + 1 else values


def profiles_figure(analysis: Analysis) -> Figure:
    """The mean and RMS of O−B and O−A by level, for each observed quantity and each kind of level."""
    frame = analysis.observations[analysis.observations["used"]]
    absent = {"level": frame.get("z", np.nan), "level_kind": "", "level_units": ""}
    frame = frame.assign(**{name: value for name, value in absent.items() if name not in frame})
    frame["level_kind"] = frame["level_kind"].where(
        frame["level_kind"] != "", frame["level_units"].map(kind_of)
    )
    frame.loc[frame["level"].isna(), "level_kind"] = "surface"
    groups = sorted(frame.groupby(["variable", "level_kind"]), key=lambda group: group[0][1] == "surface")
    figure, axes = _panels(len(groups[:_MOST_PANELS]), 3.4, 3.2)
    for ax, ((name, kind), rows) in zip(axes, groups, strict=False):
        unit = {"pressure": "hPa"}.get(kind) or UNITS.get(kind, "")
        levels = rows["level"].fillna(0) * [
            (conversion(own, unit) or (1.0,))[0] for own in rows["level_units"]
        ]
        edges = np.histogram_bin_edges(levels, _BINS)
        bins = levels if levels.nunique() <= 2 * _BINS else np.digitize(levels, edges[1:-1])
        where = levels.groupby(bins).mean() * (kind != "surface")
        for column, label, colour in (("o_minus_b", "O−B", "C0"), ("o_minus_a", "O−A", "C1")):
            rms = np.sqrt(np.square(rows[column]).groupby(bins).mean())
            ax.plot(rms, where, "o-", color=colour, markersize=4, label=f"{label} RMS")
            ax.plot(
                rows[column].groupby(bins).mean(),
                where,
                "x--",
                color=colour,
                markersize=4,
                label=f"{label} mean",
            )
        ax.axvline(0, color="0.6", linewidth=0.8)
        ax.set(title=f"{name} ({len(rows)})", xlabel=rows["units"].iloc[0])
        ax.set_ylabel(f"{kind or 'level'} ({unit})" if unit else kind or "level")
        if kind == "surface":
            ax.set_yticks([])
        elif kind in ("pressure", "depth"):
            ax.invert_yaxis()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure
