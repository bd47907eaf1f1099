"""The figures of a run. They are drawn without pyplot, which needs a display and holds global state."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from numpy.typing import NDArray
from torch import Tensor

from torchda.app._record import Record

_CURVE_POINTS = 500


def save_figures(record: Record, title: str, folder: Path) -> dict[str, NDArray[Any]]:
    """Write each figure as a PNG, and return their pixels by name."""
    folder.mkdir(exist_ok=True)
    images = {}
    for name, figure in _figures(record):
        figure.suptitle(title)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        images[name] = np.asarray(canvas.buffer_rgba())[..., :3].copy()
        imsave(folder / f"{name}.png", images[name])
    return images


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
