"""Score the defaults and `radius=auto` against the best of a grid that sees the truth, one change at a time.

    python benchmarks/defaults.py [--methods letkf mlef] [--changes obs.std=3] [--cycles 150] [key=value ...]

The grid's best is picked on the very truths that it is scored on, which favours it.
"""

import argparse
import contextlib
import io

from torchda.app.config.auto import choice_of
from torchda.app.config.experiment import Experiment
from torchda.app.config.loading import load_config
from torchda.app.scoring.search import grid_points, score

CHANGES = (
    "obs.std=1",  # The standard set-up.
    "obs.std=3",
    "obs.std=0.3",
    "obs.stride=2",
    "obs.stride=4",
    "truth.forcing=9",
    "model_noise.std=0.3",
    "obs.assumed_std=0.7",
    "initial.std=3",
    "ensemble=8",
    "model=lorenz63",
    "model=advection",
    "obs.interval=3",
)
GRIDS = {
    "letkf": {"inflation": [1.01, 1.025, 1.06, 1.12, 1.25], "radius": [3.0, 7.0, 13.0, 24.0]},
    "mlef": {"inflation": [1.025, 1.08, 1.2], "radius": [6.0, 18.0]},
    "4dvar": {"background.scale": [0.001, 0.003, 0.01, 0.03, 0.1, 0.3]},
    "en4dvar": {"inflation": [1.06, 1.3], "radius": [5.0, 12.0], "background.scale": [0.01, 0.3]},
}


def cell(scores):
    """The best setting's RMSE, with the repeats that lost the truth."""
    lost = int(scores.diverged[scores.best].sum())
    return f"{scores.rmse[scores.best].mean():.3f}" + (f" ({lost} lost)" if lost else "")


def row(method, change, settings):
    def experiment(*own):
        with contextlib.redirect_stdout(io.StringIO()):
            return Experiment(load_config([f"method={method}", change, *settings, *own]))

    default, auto = experiment(), experiment("radius=auto")
    grid = {key: values for key, values in GRIDS[method].items() if key != "radius" or auto.config.radius}
    points = grid_points(grid)
    plain, chosen = score(default, [{}], "rmse"), score(auto, [{}], "rmse")
    # A number in the place of `auto` leaves the scale one of the climate's covariance.
    best = score(experiment(*(f"{key}={values[0]}" for key, values in grid.items())), points, "rmse")
    ratio = chosen.rmse.mean() / best.rmse[best.best].mean()
    spelled = (
        ", ".join(f"{own[key]:g}" for key in grid) for own in (choice_of(auto.config), points[best.best])
    )
    return [method, f"`{change}`", cell(plain), cell(chosen), cell(best), f"{ratio:.2f}", *spelled]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=list(GRIDS), choices=list(GRIDS))
    parser.add_argument("--changes", nargs="+", default=CHANGES)
    parser.add_argument("--cycles", type=int, default=150, help="of which two fifths are not scored")
    parser.add_argument("settings", nargs="*", help="for every run, such as seed=1000")
    options = parser.parse_args()
    settings = [
        f"cycles={options.cycles}",
        f"burn_in={2 * options.cycles // 5}",
        "repeats=8",
        "progress=false",
    ]
    settings += ["likelihood=false", *options.settings]
    print("| Method | Change | Default | `auto` | Grid | `auto` / grid | `auto` chose | The grid chose |")
    print("|---" * 8 + "|")
    for method in options.methods:
        for change in options.changes:
            if method != "4dvar" or not change.startswith("ensemble="):
                print("|", " | ".join(row(method, change, settings)), "|", flush=True)


if __name__ == "__main__":
    main()
