"""Runs on grids of two axes: their networks, scores, files and pictures."""

import numpy as np
import pytest
import torch
import xarray as xr
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.app.basin import LATITUDE, LONGITUDE, SEA, SETTINGS
from tests.app.support import QUIET, command, experiment, read_metrics, refusal, scores
from torchda.app.scoring import pictures
from torchda.app.scoring.block_loop import assimilate
from torchda.app.scoring.search import score

WATER = "model=shallow_water model.shape=[12,16] ensemble=4 repeats=1 initial.spin_up=1 kernels=torch"
WET = SEA.flatten().repeat(2).numpy()


@pytest.mark.wide
@pytest.mark.parametrize(
    ("network", "count", "moves"),
    [
        ("stride obs.stride=4", 24, False),
        ("random obs.count=20", 20, True),
        ("tracks obs.count=20", 20, True),
        ("swaths obs.count=2 obs.width=2", 2 * 2 * 2 * 6, True),
        ("gappy obs.cover=0.25", 72, True),
    ],
)
def test_each_network(network, count, moves):
    settings = f"{SETTINGS} cycles=12 obs.network={network}"
    assert int((~experiment(settings).source.take(1)[1][0, 0].isnan()).sum()) <= count
    record = assimilate(experiment(f"{settings} animation=true"))
    frames = record.pictures.frames
    seen = frames["observed"]
    assert count / 2 <= seen.sum(-1).min() <= seen.sum(-1).max() <= count
    assert not seen[:, ~WET].any()
    assert (seen[0] != seen[1]).any() == moves
    # The marks are where the observations were: only there is the spread below their error.
    assert frames["spread"][seen].max() < 0.2
    error = (frames["analysis"] - frames["truth"]).abs()
    assert error[seen].mean() < error[~seen & torch.from_numpy(WET)].mean()


def test_a_model_with_dropout_runs_in_eval_mode():
    plain, dropping = (scores(f"{SETTINGS} cycles=4 {more}") for more in ("", "+model.dropout=0.5"))
    assert plain["rmse_analysis"] == dropping["rmse_analysis"]


def test_land_is_never_scored():
    settings = f"{SETTINGS} cycles=6 method=enks radius=null method.lag=2"
    low, high = (assimilate(experiment(f"{settings} +model.land={land}")) for land in (1, 1000))
    assert low.climatology == high.climatology
    assert low.ranks.sum() == 2 * 5 * WET.sum()
    assert {"rmse/smoothed/ssh", "crps/analysis/sst"} <= low.totals.keys()
    torch.testing.assert_close(low.totals, high.totals, equal_nan=True)
    tuned = score(experiment(settings), [{"inflation": experiment(settings).config.inflation}], "rmse")
    torch.testing.assert_close(tuned.rmse[0], low.means("rmse/analysis"))
    torch.testing.assert_close(tuned.objective, tuned.rmse)


def test_the_folder_gives_each_variable(tmp_path, capsys):
    command(f"{SETTINGS} {QUIET} cycles=6 burn_in=2 +estimate.std.decay=0.01 hydra.run.dir=run")
    stored, metrics = xr.load_dataset(tmp_path / "run" / "results.nc"), read_metrics("run")
    ssh = stored.analysis_mean_ssh
    assert (ssh.dims, ssh.units) == (("time", "repeat", "lat", "lon"), "m")
    np.testing.assert_array_equal(ssh.lat, LATITUDE)
    np.testing.assert_array_equal(stored.mask_ssh, SEA)
    np.testing.assert_array_equal(
        ssh, np.where(SEA, stored.analysis_mean.values[..., 48:].reshape(6, 2, 6, 8), np.nan)
    )
    assert float(stored.parameter_decay[-1].mean()) == pytest.approx(0.9, abs=0.05)
    error = np.sqrt(((ssh - stored.truth_ssh) ** 2).mean(["lat", "lon"]))
    np.testing.assert_allclose(stored.rmse_analysis_ssh, error)
    assert metrics["variables"]["ssh"]["rmse_analysis"] == pytest.approx(float(error[2:].mean()))
    whole = np.sqrt(((stored.analysis_mean - stored.truth).values[2:, :, WET] ** 2).mean(-1)).mean()
    assert metrics["rmse_analysis"] == pytest.approx(whole)
    assert not any("ssh" in name for name in metrics["diagnostics"])
    assert f"RMSE {error[2:].mean():#.4g}" in capsys.readouterr().out


@pytest.mark.wide
def test_maps_take_the_place_of_the_stripes(tmp_path):
    command(f"{WATER} cycles=3 progress=false animation=true obs.network=swaths hydra.run.dir=run")
    figures, events = tmp_path / "run" / "figures", EventAccumulator(str(tmp_path / "run")).Reload()
    assert {"figures/maps", "figures/spectra"} <= set(events.Tags()["images"])
    assert len(events.Scalars("rmse/analysis/h")) == 3
    assert not (figures / "hovmoller.png").exists()
    assert Image.open(figures / "animation.gif").n_frames == 3
    stored = xr.load_dataset(tmp_path / "run" / "results.nc")
    assert stored.truth_u.dims[2:] == ("y_axis", "x_axis") and stored.y.dims[2:] == ("observation",)


@pytest.mark.wide
def test_pictures_stay_small_and_survive_a_resume(tmp_path, monkeypatch):
    monkeypatch.setattr(pictures, "_FRAMES", 4)
    monkeypatch.setattr(
        "torchda.app.output.figures.save_animation", lambda kept, *_: drawn.append(kept) or tmp_path
    )
    drawn, settings = [], f"{SETTINGS} {QUIET} burn_in=1 animation=true obs.network=random"
    command(f"{settings} cycles=7 hydra.run.dir=whole")
    command(f"{settings} cycles=5 hydra.run.dir=parts")
    command("resume=parts cycles=7")
    assert drawn[2].frames["cycle"].tolist() == [3, 4, 5, 6]
    torch.testing.assert_close(drawn[2].state_dict(), drawn[0].state_dict(), rtol=0, atol=0)


def test_an_animation_needs_two_axes():
    assert "two axes" in refusal(f"{QUIET} animation=true cycles=2 initial.spin_up=1")


def cloudy(shape):
    random = np.random.default_rng(0)
    return np.where(random.random(shape) < 0.4, np.nan, random.standard_normal(shape))


def read_back(settings):
    """What the file says of each entry of the state at each cycle."""
    source = experiment(settings).source
    y = source.take(3)[1][0]
    entries = source.observe(torch.arange(source.model.size).double()).round().long()
    return y.new_full((3, source.model.size), torch.nan).index_copy(1, entries, y).numpy()


@pytest.mark.parametrize("coordinates", [{}, {"y": np.arange(12.0), "x": np.arange(16.0)}])
@pytest.mark.parametrize("order", [("time", "y", "x"), ("x", "y", "time")])
def test_an_image_lands_the_right_way_round(coordinates, order):
    image = cloudy((3, 12, 16))
    xr.Dataset({"u": (("time", "y", "x"), image)}, coordinates | {"time": range(3)}).transpose(
        *order
    ).to_netcdf("u.nc")
    found = read_back(f"{WATER} obs.file=u.nc").reshape(3, 3, 12, 16)
    np.testing.assert_array_equal(found[:, 1], image)
    assert np.isnan(found[:, ::2]).all()


def test_images_follow_the_grids_coordinates(tmp_path):
    """The file runs from south to north and counts longitudes from 0 to 360, and has values on land."""
    images, dims = cloudy((3, 2, 6, 8)), ("time", "lat", "lon")
    coordinates = {"time": range(3), "lat": LATITUDE.numpy(), "lon": LONGITUDE.numpy() % 360}
    data = xr.Dataset({"ssh": (dims, images[:, 1]), "sst": (dims, images[:, 0])}, coordinates).sortby("lat")
    data.to_netcdf("sea.nc")
    np.testing.assert_array_equal(read_back(f"{SETTINGS} obs.file=sea.nc"), images.reshape(3, -1))
    command(f"{SETTINGS} {QUIET} obs.file=sea.nc hydra.run.dir=run")
    stored = xr.load_dataset(tmp_path / "run" / "results.nc")
    counts = np.isfinite(images.reshape(3, -1)[:, WET]).sum(-1)
    np.testing.assert_array_equal(stored.observations_count[:, 0], counts)
    data.assign_coords(lat=data.lat + 5).to_netcdf("north.nc")
    assert "outside the grid's 40 to 50" in refusal(f"{SETTINGS} obs.file=north.nc")
