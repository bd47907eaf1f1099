"""Recover the daily wind at three Irish stations from nine others.

A linear model of the anomalies is fitted on 1961-70. On 1971-78, Birr, Dublin and Valentia are withheld and
estimated by climatology, optimal interpolation and the Kalman filter.

The data are the daily mean speeds, in knots, of Haslett and Raftery (1989), in the copy at
github.com/guipsamora/pandas_exercises. The optional table of stations has the columns code, lat and lon; the
coordinates are in github.com/r-spatial/gstat. Run with `python examples/irish_wind.py PATH [--stations PATH]`.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch

import torchda as da
from torchda.io import read_observations

WITHHELD = ["BIR", "DUB", "VAL"]


def main(
    path: str | Path, stations: str | Path | None = None, output: str | Path = "outputs/irish_wind"
) -> dict[str, float]:
    data = read_observations(path, century=1900, stations=stations).to_cycles()
    codes, split = list(data.network["station"]), int((data.times < np.datetime64("1971-01-01")).sum())
    hidden = [codes.index(code) for code in WITHHELD]
    mean = data.y[:split].nanmean(0)
    past, truth = data.y[:split] - mean, data.y[split:] - mean

    # Regress each day on the day before, where neither has a gap.
    pairs = torch.cat([past[:-1], past[1:]], dim=-1)
    today, tomorrow = pairs[~pairs.isnan().any(-1)].chunk(2, dim=-1)
    M = torch.linalg.lstsq(today, tomorrow).solution.T
    B, Q = da.estimate_covariance(today, "dense"), da.estimate_covariance(tomorrow - today @ M.T, "dense")
    system = da.System(M, da.Identity(), obs_noise=da.Diagonal(std=0.5), model_noise=Q)

    y, zero = truth.clone(), torch.zeros_like(mean)
    y[:, hidden] = torch.nan
    analyses = {
        "climatology": da.Climatology(system, B, mean=zero)(zero, y).analysis,
        "oi": da.OptimalInterpolation(system, B, mean=zero)(zero, y).analysis,
        "kalman": da.KalmanFilter(system)(da.Gaussian(zero, B), y).analysis,
    }
    # Pooled over the days and the withheld stations.
    squares = {name: (analysis.mean - truth)[:, hidden].square() for name, analysis in analyses.items()}
    figures = {f"rmse_{name}": value.nanmean().sqrt().item() for name, value in squares.items()}

    Path(output).mkdir(parents=True, exist_ok=True)
    days, speed, std = data.times[split:][:90], analyses["kalman"].mean + mean, analyses["kalman"].std
    figure, panels = plt.subplots(3, sharex=True, figsize=(9, 6.5), layout="constrained")
    for axes, code, i in zip(panels, WITHHELD, hidden, strict=True):
        centre, width = speed[:90, i], 2 * std[:90, i]
        axes.plot(days, data.y[split:][:90, i], ".", color="black", label="withheld")
        axes.plot(days, centre, label="Kalman filter")
        axes.fill_between(days, centre - width, centre + width, alpha=0.2, label="± 2 std")
        axes.axhline(mean[i], color="grey", linestyle="--", label="climatology")
        axes.set(ylabel=f"wind at {code} (knots)", ylim=(0, None))
    axes.set(xlabel="date")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(Path(output) / "series.png")
    plt.close(figure)

    if stations is not None:
        positions = data.network[["longitude", "latitude"]].to_numpy()
        day = int(analyses["kalman"].mean[:90].std(-1).argmax())  # The day of greatest contrast.
        anomaly, kept = analyses["kalman"].mean[day], ~np.isin(codes, WITHHELD)
        limit = anomaly.abs().max().item()
        style = {"s": 250, "cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "edgecolors": "black"}
        figure, axes = plt.subplots(figsize=(6, 6), layout="constrained")
        for rows, marker, label in ((kept, "o", "assimilated"), (~kept, "s", "withheld")):
            dots = axes.scatter(
                positions[rows, 0], positions[rows, 1], c=anomaly[rows], marker=marker, **style
            )
            axes.plot([], [], marker, color="black", fillstyle="none", label=label)
        for code, position in zip(codes, positions, strict=True):
            axes.annotate(code, position, (0, 11), textcoords="offset points", ha="center")
        axes.set(xlabel="longitude (°E)", ylabel="latitude (°N)", aspect=1 / np.cos(np.radians(53.5)))
        axes.set_title(f"The Kalman analysis of {np.datetime_as_string(days[day], 'D')}")
        axes.margins(0.1)
        axes.legend(loc="upper left")
        figure.colorbar(dots, label="wind anomaly (knots)", shrink=0.8)
        figure.savefig(Path(output) / "map.png")
        plt.close(figure)

    for name, value in figures.items():
        print(f"{name}: {value:.4g}")
    return figures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="the table of Yr, Mo, Dy and one column per station")
    parser.add_argument("--stations", help="a CSV file of code, lat and lon, for the map")
    parser.add_argument("--output", default="outputs/irish_wind")
    main(**vars(parser.parse_args()))
