"""Scores, spectra, datasets and pictures of fields on a grid."""

import dataclasses

import numpy as np
import pytest
import torch
from PIL import Image

import torchda as da
from tests.support import close, normal
from torchda import diagnostics, plots
from torchda.diagnostics.frames import collect_frames
from torchda.diagnostics.losses import LOSSES, loss
from torchda.diagnostics.spectra import spectrum, sum_spectra, wavenumbers

SEA = torch.ones(4, 6, dtype=torch.bool)
SEA[1, 2:4] = False
GRID = da.Grid((4, 6), variables=["h", "u"], units=["m", "m/s"], mask=SEA, spacing=(1, 2))


@pytest.fixture(scope="module")
def run():
    system = da.System(lambda x: 0.9 * x, da.RandomSites(GRID, 9), da.Diagonal(std=0.5), geometry=GRID)
    y = normal(2, 3, 9, seed=1)
    result = da.ETKF(system)(da.Ensemble(normal(2, 5, 48)), y, keep_members=True)
    return result, normal(2, 3, 48, seed=2), y, system


@pytest.mark.parametrize("variable", [None, "u"])
def test_scores_leave_out_the_mask(variable):
    members, truth = normal(3, 5, 48), normal(3, 48, seed=1)
    kept = GRID.wet & (torch.arange(48) >= (24 if variable else 0))
    scores = [diagnostics.ensemble_crps, diagnostics.energy_score, diagnostics.rank_histogram]
    scores += [
        lambda x, t, **on: diagnostics.rmse(x.mean(-2), t, **on),
        lambda x, t, **on: diagnostics.spread(x.std(-2), **on),
        lambda x, t, **on: diagnostics.crps(da.Estimates(x.mean(-2), x.std(-2)), t, **on),
        lambda x, t, **on: diagnostics.crps(da.Estimates(x.mean(-2)), t, **on),
    ]
    for score in scores:
        found = score(members, truth.where(kept, torch.nan), geometry=GRID, variable=variable)
        close(found, score(members[..., kept], truth[..., kept]))


@pytest.mark.parametrize("name", [name for name in LOSSES if name != "likelihood"])
def test_losses_leave_out_the_mask(run, name):
    result, truth, *_ = run
    sea = da.Estimates(*(x[..., GRID.wet] for x in dataclasses.astuple(result.analysis)[:3]))
    expected = loss(name, dataclasses.replace(result, analysis=sea, geometry=None), truth[..., GRID.wet])
    close(loss(name, result, truth.where(GRID.wet, torch.nan)), expected)


def test_a_wave_falls_in_its_band():
    grid = da.Grid((16, 32), periodic=True, spacing=(2, 1))
    y, x = grid.sites.T
    found = spectrum(grid, 7 + 2 * torch.cos(2 * torch.pi * (3 * y + 4 * x) / 32))[0]
    close(found, 2.0 * (torch.from_numpy(wavenumbers(grid)) == 5 / 32).double())
    line = spectrum(da.Ring(20), torch.sin(2 * torch.pi * 3 * torch.arange(20).double() / 20))[0]
    close(line, 0.5 * (torch.arange(1, 11) == 3).double())


@pytest.mark.parametrize("island", [False, True])
def test_walls_and_coasts_add_no_small_scales(island):
    y, x = da.Grid((48, 48)).sites.T
    sea, field = ((y - 20) ** 2 + (x - 30) ** 2 > 60 * island - 1), y + 2 * x
    found = spectrum(da.Grid((48, 48), mask=sea.reshape(48, 48)), field.where(sea, torch.nan))[0]
    assert float(found.sum()) == pytest.approx(float(field[sea].var()), rel=0.2)
    assert found[12:].sum() < 1e-3 * found.sum()


def test_the_spreads_spectrum_sums_to_the_variance():
    members = normal(1, 6, 12)
    members = members - members.mean(-1, keepdim=True)
    found = sum_spectra(da.Ring(12), da.Estimates(members.mean(-2), members=members), None)
    close(found["spread"].sum(), members.var(-2).mean())


def test_a_dataset_names_the_variables(run):
    result = run[0]
    data = result.to_xarray()
    assert (data.analysis_members_u.dims, data.forecast_std_u.units) == (
        ("experiment", "time", "member", "y", "x"),
        "m/s",
    )
    np.testing.assert_array_equal(data.x, 2 * np.arange(6))
    np.testing.assert_array_equal(data.analysis_mean, result.analysis.mean)
    np.testing.assert_array_equal(
        data.analysis_mean_u, result.analysis.mean[..., 24:].reshape(2, 3, 4, 6).where(SEA, torch.nan)
    )


def test_a_dataset_sets_the_parameters_apart():
    model = da.Lorenz96(6)
    plain = da.System(
        da.RK4(model, 0.05), da.Identity(), da.Diagonal(std=1.0), geometry=da.Ring(3, variables=["a", "b"])
    )
    system = da.AugmentedSystem(plain, std={"forcing": 1.0})
    result = da.ETKF(system)(system.ensemble(normal(4, 6), generator=torch.Generator()), normal(2, 6))
    data = result.to_xarray()
    np.testing.assert_array_equal(
        data.parameter_analysis_mean[:, 0], system.split(result.analysis.mean)[1]["forcing"]
    )
    np.testing.assert_array_equal(data.analysis_mean_b, result.analysis.mean[:, 3:6])


def test_maps_show_the_chosen_fields_and_sites(run):
    result, truth, y, system = run
    axes = plots.maps(result, truth, y=y, system=system, time=1, experiment=1, variables="u").axes
    state, mean, std = (
        x[1, 1, 24:].reshape(4, 6) for x in (truth, result.analysis.mean, result.analysis.std)
    )
    for ax, field in zip(axes, (state, mean, mean - state, std), strict=True):
        np.testing.assert_array_equal(
            ax.collections[0].get_array().filled(np.nan), field.where(SEA, torch.nan)
        )
    sites = system.at(1).observe.indices
    close(torch.from_numpy(axes[-1].lines[0].get_xydata()), GRID.locations[sites[sites >= 24]].flip(-1))


def test_any_located_operator_is_marked():
    places, estimates, y = (
        [[0.1, 3.9], [2.9, 9.8]],
        da.Estimates(normal(1, 48)),
        torch.tensor([[0.0, torch.nan]]),
    )
    for operator, marked in (
        (da.Pointwise(torch.square, da.Interpolate(GRID, places, variable=1)), [26]),
        (da.Located(lambda x: x[..., :2], places), [2, 26]),
    ):
        system = da.System(lambda x: x, operator, da.Diagonal(std=1.0), geometry=GRID)
        assert (
            collect_frames(GRID, estimates, [0], None, y, system)["observed"][0].nonzero()[:, 0].tolist()
            == marked
        )


def test_three_axes_show_their_middle(run):
    result = dataclasses.replace(run[0], geometry=da.Grid((3, 4, 4)))
    shown = plots.maps(result).axes[0].collections[0].get_array()
    np.testing.assert_array_equal(shown, result.analysis.mean[0, -1, 16:32].reshape(4, 4))
    assert [line.get_label() for line in plots.spectra(result).axes[0].lines] == ["Analysis", "Spread"]


def test_a_film_has_a_frame_for_each_time(run, tmp_path):
    assert Image.open(plots.animate(run[0], path=tmp_path / "a.gif", every=2, variables="h")).n_frames == 2


def test_bad_input_is_named(run, tmp_path):
    result, truth, y, _ = run
    for message, call in {
        "give the system": lambda: plots.maps(result, y=y),
        "a row for each": lambda: plots.maps(result, truth[:, :2]),
        "grid.flatten": lambda: plots.maps(result, GRID.unflatten(truth)),
        "time=3": lambda: plots.maps(result, time=3),
        "experiment=2": lambda: plots.spectra(result, experiment=2),
        "variables": lambda: plots.spectra(result, variables="v"),
        "a Grid": lambda: plots.maps(dataclasses.replace(result, geometry=None)),
        "two axes": lambda: plots.maps(dataclasses.replace(result, geometry=da.Ring(48))),
        ".gif or .mp4": lambda: plots.animate(result, path=tmp_path / "a.png"),
        "geometry=": lambda: diagnostics.rmse(truth, truth, variable="h"),
    }.items():
        with pytest.raises(da.InputError, match=message):
            call()
