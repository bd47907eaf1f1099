"""The figures of a run. They are drawn without pyplot, which needs a display and holds global state."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from numpy.typing import NDArray
from torch import Tensor

from torchda.app._record import Record

if TYPE_CHECKING:
    from torchda.app._search import Scores

_CURVE_POINTS = 500


def save_figures(record: Record, title: str, folder: Path) -> dict[str, NDArray[Any]]:
    """Write each figure as a PNG, and return their pixels by name."""
    return {name: save(figure, title, folder / f"{name}.png") for name, figure in _figures(record)}


def save(figure: Figure, title: str, path: Path) -> NDArray[Any]:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.suptitle(title, wrap=True)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[..., :3].copy()
    imsave(path, pixels)
    return pixels


def tuning_map(grid: dict[str, list[Any]], scores: "Scores", objective: str) -> Figure:
    """The objective over the first two settings, at the best values of any others."""
    shape = [len(values) for values in grid.values()]
    best = np.unravel_index(scores.best, shape)
    values, failed = (
        table.numpy().reshape(shape)[(slice(None),) * min(2, len(shape)) + best[2:]].reshape(shape[0], -1).T
        for table in (scores.objective.mean(-1), scores.diverged.any(-1))
    )
    label = {"rmse": "Analysis RMSE", "crps": "Analysis CRPS"}.get(
        objective, "Negative log-likelihood per variable"
    )
    figure = Figure(figsize=(8, 5.5), dpi=110, layout="constrained")
    ax, (across, *others) = figure.subplots(), grid
    ax.set_xticks(range(shape[0]), [str(value) for value in grid[across]], rotation=45)
    ax.set_xlabel(across)
    if others:
        sound = values[~failed] if not failed.all() else np.nan_to_num(values)
        image = ax.imshow(
            values, origin="lower", aspect="auto", cmap="viridis_r", vmin=sound.min(), vmax=sound.max()
        )
        figure.colorbar(image, label=label, extend="max")
        ax.set_yticks(range(shape[1]), [str(value) for value in grid[others[0]]])
        ax.set_ylabel(others[0])
        marks, winner = np.nonzero(failed)[::-1], best[:2]
    else:
        ax.plot(values[0], marker="o")
        ax.set_ylabel(label)
        marks, winner = (np.nonzero(failed[0])[0], values[failed]), (best[0], values[0, best[0]])
    ax.plot(*marks, "x", color="red", label="A repeat diverged")
    ax.plot(*winner, "*", color="white", markeredgecolor="black", markersize=16, label="Best")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def _figures(record: Record) -> Iterator[tuple[str, Figure]]:
    yield "hovmoller", _hovmoller(record)
    yield "rmse_spread", _rmse_spread(record)
    if record.ranks is not None and record.ranks.any():
        yield "rank_histogram", _rank_histogram(record.ranks)


def _hovmoller(record: Record) -> Figure:
    cycles, truth, analysis = (record.excerpt[name].numpy() for name in ("cycle", "truth", "analysis"))
    error = np.ma.masked_invalid(analysis - truth)
    limit = float(np.quantile(abs(error.compressed()), 0.995)) if error.count() else 1.0
    states = {"cmap": "viridis", "vmin": truth.min(), "vmax": truth.max()}
    panels = {
        "Truth": (truth, states),
        "Analysis": (analysis, states),
        "Analysis − truth": (error, {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}),
    }
    figure = Figure(figsize=(11, 5), dpi=110, layout="constrained")
    axes = figure.subplots(1, 3, sharey=True)
    extent = (-0.5, truth.shape[-1] - 0.5, cycles[0] - 0.5, cycles[-1] + 0.5)
    images = []
    for ax, (name, (values, colours)) in zip(axes, panels.items(), strict=True):
        images.append(
            ax.imshow(
                values, origin="lower", aspect="auto", interpolation="nearest", extent=extent, **colours
            )
        )
        ax.set(title=name, xlabel="Variable")
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes[0].set_ylabel("Cycle (first repeat)")
    axes[0].yaxis.set_major_locator(MaxNLocator(integer=True))
    figure.colorbar(images[0], ax=axes[1], label="State")
    figure.colorbar(images[2], ax=axes[2], label="Error", extend="both")
    return figure


def _rmse_spread(record: Record) -> Figure:
    cycles = record.analysed.nonzero()[:, 0]
    width = -(-len(cycles) // _CURVE_POINTS)

    def binned(values: Tensor) -> NDArray[Any]:
        edges = np.arange(0, len(cycles), width)
        return np.add.reduceat(values.double().numpy(), edges, axis=-1) / np.diff(edges, append=len(cycles))

    figure = Figure(figsize=(9, 4.5), dpi=110, layout="constrained")
    ax = figure.subplots()
    if record.burn_in:
        ax.axvspan(0, record.burn_in, color="0.93", label="Burn-in")
    repeats = ax.plot(binned(cycles), binned(record.curves["rmse/analysis"][:, cycles]).T, color="C0")
    for line in repeats:
        line.set(alpha=0.25, linewidth=0.6)
    repeats[0].set_label("Analysis RMSE, each repeat")
    for name, label, colour in (
        ("rmse/forecast", "Forecast RMSE", "C2"),
        ("rmse/analysis", "Analysis RMSE", "C0"),
        ("rmse/smoothed", "Smoothed RMSE", "C4"),
        ("spread/analysis", "Analysis spread", "C1"),
    ):
        if name in record.curves:
            ax.plot(binned(cycles), binned(record.curves[name][:, cycles].mean(0)), color=colour, label=label)
    ax.set(xlabel="Cycle", ylabel="Root mean square over the state", xlim=(0, record.cycles))
    if (record.curves["rmse/analysis"] > 0).any():
        ax.set_yscale("log")
        low, high = ax.get_ylim()
        # A repeat on its way to overflow would flatten all the others.
        ceiling = 100 * record.climatology
        if low < ceiling < high:
            ax.set_ylim(float(record.curves["rmse/analysis"].nan_to_num(ceiling).min()) / 2, ceiling)
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter(NullFormatter())
    figure.legend(loc="outside lower center", ncols=5, frameon=False, fontsize="small")
    return figure


def _rank_histogram(ranks: Tensor) -> Figure:
    figure = Figure(figsize=(7, 4), dpi=110, layout="constrained")
    ax = figure.subplots()
    ax.bar(range(len(ranks)), (ranks / ranks.sum()).numpy(), width=0.9, label="After burn-in, all repeats")
    ax.axhline(1 / len(ranks), color="black", linestyle="--", label="A reliable ensemble")
    ax.set(xlabel="Rank of the truth among the analysis members", ylabel="Frequency")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure
