"""Maps of fields, still and moving."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.animation import FFMpegWriter
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray
from PIL import Image
from torch import Tensor

from torchda.errors import InputError
from torchda.localization.grid import Grid
from torchda.settings import check_choice, check_constant

_TITLES = {"truth": "Truth", "analysis": "Analysis", "error": "Analysis − truth", "spread": "Spread"}
_PANEL = 2.4  # Its width in inches.
_LAND = ListedColormap(["0.62"])


def shown(grid: Grid, variables: str | Sequence[str] | None) -> list[int]:
    """The numbers of the variables with these names; by default of all."""
    names = [variables] if isinstance(variables, str) else variables or grid.names
    return [grid.names.index(check_choice("variables", name, grid.names)) for name in names]


class Maps:
    """A figure that shows one of the frames from `collect_frames`, at first the last. All share their colour scales."""

    def __init__(
        self,
        grid: Grid,
        frames: Mapping[str, Tensor],
        variables: str | Sequence[str] | None = None,
        title: str = "",
    ) -> None:
        if len(grid.shape) < 2:
            raise InputError(f"maps need a grid with two axes or more, and got {grid!r}: use spectra")
        self._grid, self._cycles = grid, frames["cycle"].tolist()
        self._middle = tuple(length // 2 for length in grid.shape[:-2])
        self._y, self._x = (values.numpy() for values in list(grid.coordinates.values())[-2:])
        self._meshes: list[tuple[Any, NDArray[Any]]] = []
        self._marks: list[tuple[Any, NDArray[Any]]] = []
        rows, columns = shown(grid, variables), 1 + 2 * ("truth" in frames) + ("spread" in frames)
        height, width = np.multiply(grid.shape, grid.spacing)[-2:]
        aspect = float(np.clip(height / width, 0.3, 2))
        size = (max(5, 0.5 + (_PANEL + 0.75) * columns), 1.3 + (_PANEL * aspect + 0.35) * len(rows))
        self.figure = Figure(figsize=size, dpi=100, layout="constrained")
        axes = self.figure.subplots(len(rows), columns, sharex=True, sharey=True, squeeze=False)
        for row, variable in zip(axes, rows, strict=True):
            self._row(row, variable, frames)
        up, across = list(grid.coordinates)[-2:]
        for ax in axes.flat:
            ax.set(xlabel=across, ylabel=up, box_aspect=aspect)
            ax.xaxis.set_major_locator(MaxNLocator(4))
            ax.yaxis.set_major_locator(MaxNLocator(4))
            ax.label_outer()
        if title:
            self.figure.suptitle(title, wrap=True)
        self._caption = self.figure.supxlabel("", fontsize="medium")
        self._show(-1)

    def _plane(self, values: Tensor, variable: int) -> NDArray[Any]:
        plane = self._grid.unflatten(values).movedim(0, -3)[variable][self._middle]
        return (plane.double() if plane.is_floating_point() else plane).numpy()

    def _row(self, axes: Any, variable: int, frames: Mapping[str, Tensor]) -> None:
        grid = self._grid
        land = (
            np.zeros(grid.shape[-2:], bool)
            if grid.mask is None
            else ~grid.mask[variable][self._middle].numpy()
        )
        fields = {name: self._plane(frames[name], variable) for name in _TITLES if name in frames}
        if "truth" in fields:
            fields["error"] = fields["analysis"] - fields["truth"]
        fields = {name: np.where(land | ~np.isfinite(v), np.nan, v) for name, v in fields.items()}
        units = f" ({grid.units[variable]})" if grid.units[variable] else ""
        for ax, name in zip(axes, [name for name in _TITLES if name in fields], strict=True):
            scale = _scale(name, fields.get("truth", fields[name]) if name == "analysis" else fields[name])
            extend = scale.pop("extend")
            mesh = ax.pcolormesh(
                self._x, self._y, fields[name][-1], shading="nearest", rasterized=True, **scale
            )
            self._meshes.append((mesh, fields[name]))
            if land.any():
                ax.pcolormesh(self._x, self._y, np.where(land, 1, np.nan), shading="nearest", cmap=_LAND)
            ax.set_title(f"{_TITLES[name]}: {grid.names[variable]}{units}", fontsize="medium")
            bar = self.figure.colorbar(mesh, cax=ax.inset_axes((1.03, 0, 0.05, 1)), extend=extend)
            bar.ax.tick_params(labelsize="small")
        if "observed" in frames:
            observed = self._plane(frames["observed"], variable)
            # Dots that stay visible where they are few, and leave the map visible where they are many.
            points = 72 * _PANEL * 0.22 / np.sqrt(max(1, observed.sum((1, 2)).max()) * 1.5)
            dots = ax.plot(
                [], [], "o", color="black", markersize=np.clip(points, 0.4, 2.5), markeredgewidth=0
            )
            self._marks.append((dots[0], observed))

    def _show(self, frame: int) -> None:
        for mesh, values in self._meshes:
            mesh.set_array(np.ma.masked_invalid(values[frame]))
        for dots, observed in self._marks:
            rows, columns = observed[frame].nonzero()
            dots.set_data(self._x[columns], self._y[rows])
        levels = zip(self._grid.coordinates.items(), self._middle, strict=False)
        notes = [f"Cycle {self._cycles[frame]}", *(f"{name} = {values[k]:g}" for (name, values), k in levels)]
        notes += ["dots mark the observations"] if self._marks else []
        self._caption.set_text(", ".join(notes))

    def film(self, path: Path, fps: float = 8.0) -> Path:
        rate: Any = check_constant("fps", fps, "positive")
        if path.suffix.lower() not in (".gif", ".mp4"):
            raise InputError(f"path={path} is not a film's: end it in .gif or .mp4")
        if path.suffix.lower() == ".mp4" and not FFMpegWriter.isAvailable():
            raise InputError("an mp4 needs ffmpeg, which was not found: install it, or end the path in .gif")
        # Laying it out once is quicker, and keeps the panels still.
        self.figure.set_dpi(80)
        canvas = FigureCanvasAgg(self.figure)
        canvas.draw()
        self.figure.set_layout_engine(None)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            if path.suffix.lower() == ".gif":
                images = (self._image(canvas, frame) for frame in range(len(self._cycles)))
                next(images).save(path, save_all=True, append_images=images, duration=1000 / rate, loop=0)
            else:
                with FFMpegWriter(rate).saving(self.figure, path, dpi=80) as writer:
                    for frame in range(len(self._cycles)):
                        self._show(frame)
                        writer.grab_frame()
        except OSError as error:
            raise InputError(f"cannot write {path} ({error.strerror}): choose another path") from error
        return path

    def _image(self, canvas: FigureCanvasAgg, frame: int) -> Image.Image:
        self._show(frame)
        canvas.draw()
        # The default palette favours common colours, and would turn the rare extremes grey like land.
        image = Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3])
        return image.quantize(method=Image.Quantize.MAXCOVERAGE)


def _scale(name: str, values: NDArray[Any]) -> dict[str, Any]:
    """Colours for fields `(T, H, W)`. Neither a few extreme cells nor the first frames' errors set their range."""
    frames = [frame[np.isfinite(frame)] for frame in values if np.isfinite(frame).any()] or [np.zeros(1)]
    if name in ("error", "spread"):
        top = float(np.quantile([np.quantile(abs(frame), 0.995) for frame in frames], 0.75)) or 1.0
        if name == "spread":
            return {"cmap": "YlOrBr", "vmin": 0, "vmax": top, "extend": "max"}
        return {"cmap": "PuOr_r", "vmin": -top, "vmax": top, "extend": "both"}
    low, high = np.quantile(np.concatenate(frames), [0.002, 0.998])
    if min(-low, high) > 0.25 * (top := max(-low, high)):
        return {"cmap": "RdBu_r", "vmin": -top, "vmax": top, "extend": "both"}
    margin = 0 if high > low else 0.5
    return {"cmap": "viridis", "vmin": low - margin, "vmax": high + margin, "extend": "both"}
