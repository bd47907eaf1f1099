"""Each example runs, draws its pictures, and returns the figures that its docstring promises."""

import runpy

import matplotlib
import pytest
import torch

from tests.support import ROOT, outside_data

matplotlib.use("Agg")
pytestmark = [
    pytest.mark.filterwarnings(f"error::torchda.{name}Warning") for name in ("Convergence", "Divergence")
]


@pytest.fixture
def run(tmp_path, capsys):
    def run(name, *args, pictures=None, **options):
        output = tmp_path / "new" / (name if pictures else f"{name}.png")
        with torch.random.fork_rng(devices=[]):
            figures = runpy.run_path(ROOT / "examples" / f"{name}.py")["main"](
                *args, output=output, **options
            )
        for picture in [output / picture for picture in pictures] if pictures else [output]:
            assert picture.read_bytes().startswith(b"\x89PNG")
        printed = capsys.readouterr().out
        assert all(f"{key}: " in printed for key in figures)
        return figures

    return run


def test_own_model(run):
    figures = run("own_model", cycles=50)
    for name in ("model", "sensors"):
        assert figures[f"{name}_tangent_order"] == pytest.approx(2, abs=0.1)
        assert figures[f"{name}_adjoint_error"] < 1e-12
    assert figures["rmse_letkf"] < 0.05 and figures["rmse_free_run"] > 1


def test_filter_layer(run):
    figures = run("filter_layer", steps=30)
    assert figures["forcing"] == pytest.approx(8, abs=0.5)
    assert figures["obs_std"] == pytest.approx(0.5, abs=0.06)
    assert figures["rmse_after"] < 0.6 * figures["rmse_before"]


def test_latent_space(run):
    figures = run("latent_space")
    assert figures["rmse_reconstruction"] < 0.02
    assert figures["rmse_latent"] < 0.5 * figures["rmse_physical"] < 0.5 * figures["rmse_free_run"]


def test_new_filter(run):
    figures = run("new_filter", cycles=150)
    assert figures["largest_difference"] < 1e-9
    assert figures["rmse_half_gain"] < 0.25


@pytest.mark.wide
def test_shallow_water(run):
    figures = run("shallow_water", tolerance=3e-2, pictures=["balanced_increment.png", "digital_filter.png"])
    assert figures["height_increment"] == pytest.approx(1 / (1 + 0.5**2))
    assert figures["wind_increment"] == pytest.approx(10 / 5 * 0.8 / 2.5 * 0.6065, rel=0.02)  # g/f max|∇h|
    assert figures["ageostrophic_share"] < 1e-9 and figures["acceleration_share"] < 0.05
    assert figures["noise_with_jc"] < 0.6 * figures["noise_without_jc"]
    assert figures["rmse_with_jc"] < figures["rmse_without_jc"] < figures["rmse_background"]


@pytest.mark.wide
def test_nile(run):
    pytest.importorskip("statsmodels")
    figures = run("nile")
    # The maximum-likelihood values of Durbin and Koopman.
    assert [figures["R"], figures["Q"]] == pytest.approx([15099, 1469.1], rel=2e-3)
    assert figures["log_likelihood"] == pytest.approx(-641.5856, abs=1e-4)
    assert figures["gap_std_smoother"] < 0.6 * figures["gap_std_filter"]


@pytest.mark.wide
def test_influenza(run):
    figures = run("influenza")
    assert figures["log_likelihood"] == pytest.approx(-74.53, abs=4)  # One filter has a std of about 1.
    assert figures["beta"] == pytest.approx(3.5, abs=0.8) and figures["mu"] == pytest.approx(1.8, abs=0.5)


@pytest.mark.wide
def test_irish_wind(run):
    pytest.importorskip("pandas")
    files = outside_data("irish-wind.data"), outside_data("irish-wind-stations.csv")
    figures = run("irish_wind", *files, pictures=["series.png", "map.png"])
    assert figures["rmse_kalman"] <= 2.05
    assert figures["rmse_kalman"] < figures["rmse_oi"]
    assert [figures["rmse_climatology"], figures["rmse_oi"]] == pytest.approx([4.748, 2.063], abs=0.01)


@pytest.mark.wide
def test_lynx_hare(run):
    pytest.importorskip("pandas")
    figures = run("lynx_hare", outside_data("hudson-bay-lynx-hare.csv"), lengthen=7, steps=1)
    # The mean and standard deviation of the reference posterior in posteriordb.
    reference = {
        "alpha": (0.547, 0.063),
        "beta": (0.0277, 0.0042),
        "gamma": (0.800, 0.089),
        "delta": (0.0241, 0.0035),
    }
    for name, (mean, std) in reference.items():
        assert figures[name] == pytest.approx(mean, abs=std)


@pytest.mark.wide
def test_emulator(run):
    figures = run("emulator", pictures=["letkf.png", "4dvar.png"])
    assert figures["rmse_emulator_one_cycle"] < figures["rmse_persistence_one_cycle"]
    assert max(figures["rmse_letkf"], figures["rmse_4dvar"]) < figures["rmse_climate"] / 3
