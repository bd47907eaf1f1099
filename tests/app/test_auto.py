import pytest
import torch

import torchda as da
from tests.app.support import QUIET, command, experiment, read_metrics, refusal, scores
from torchda.app.config.auto import as_begun, choice_of
from torchda.app.config.loading import load_config
from torchda.app.config.twin import Twin
from torchda.app.config.validation import validated

SMALL = "model.size=12 ensemble=6 initial.spin_up=40 background.cycles=30 cycles=10 repeats=2"


def settings(text, name="run"):
    return validated(load_config(text.split(), name))


def test_the_fit_finds_the_kalman_filters_own_noise():
    def system(noise):
        return da.System(lambda x: 0.9 * x, da.Identity(), obs_noise=da.Diagonal(std=1.0), model_noise=noise)

    generator, x0 = torch.Generator().manual_seed(0), torch.zeros(60, 4, dtype=torch.float64)
    _, y = system(da.Diagonal(std=0.7)).simulate(x0, 60, generator=generator)
    found = da.diagnostics.fit_settings(
        lambda std: da.KalmanFilter(system(da.Diagonal(std=std.unsqueeze(-1)))),
        da.Gaussian(x0, da.Diagonal(std=1.0)),
        y,
        {"std": (0.01, 10)},
        together=3,
    )
    assert found["std"] == pytest.approx(0.7, rel=0.2)


def test_the_fit_refuses_what_it_cannot_search():
    with pytest.raises(da.InputError, match="positive ends"):
        da.diagnostics.fit_settings(None, None, torch.zeros(5, 1), {"radius": (0, 1)})
    with pytest.raises(da.InputError, match="no observations"):
        da.diagnostics.fit_settings(None, None, torch.full((5, 1), torch.nan), {"radius": (1, 2)})


def test_the_mlef_estimates_the_inflation_that_the_etkf_does():
    system = da.System(lambda x: 0.9 * x, da.Identity(), obs_noise=da.Diagonal(std=1.0))
    generator = torch.Generator().manual_seed(0)
    members, y = (torch.randn(size, 5, generator=generator, dtype=torch.float64) for size in (8, 6))
    ours, theirs = (
        kind(system, inflation=[1.02, da.AdaptiveInflation(std=0.5)], **options)(da.Ensemble(members), 3 * y)
        for kind, options in ((da.MLEF, {"derivative_free": True}), (da.ETKF, {}))
    )
    assert ours.diagnostics["inflation"][-1] > 1.2
    torch.testing.assert_close(ours.diagnostics["inflation"], theirs.diagnostics["inflation"])
    torch.testing.assert_close(ours.analysis.mean, theirs.analysis.mean)
    with pytest.raises(da.InputError, match="only scales"):
        da.MLEF(system, inflation=da.RTPS(0.5))


def test_the_defaults_adapt_unless_numbers_are_needed():
    changed = "method=en4dvar obs.std=3"
    assert (settings(changed).inflation, settings(changed).background.scale) == ("adaptive", 0.09)
    fixed = [settings(f"{changed} {more}") for more in ("adapt=false", "weights=some.pt")]
    for config in (*fixed, settings(changed, "tune"), settings(changed, "train")):
        assert (config.inflation, config.background.scale) == (1.06, 0.01)
    assert settings("method=mlef").method.inflation == [1.04, "adaptive"]
    assert settings("method=mlef radius=auto").inflation == "adaptive"
    assert settings("obs.outliers=0.02").inflation == settings("obs.assumed_std=0.5").inflation == 1.01


@pytest.mark.wide
@pytest.mark.parametrize(
    ("change", "limit"),
    [("truth.forcing=9", 0.6), ("method=4dvar obs.std=3", 1.2), ("method=mlef ensemble=8", 0.5)],
)
def test_the_defaults_hold_the_truth_where_fixed_ones_do_not(change, limit):
    adapting, fixed = (scores(f"cycles=300 repeats=2 {change} adapt={on}") for on in ("true", "false"))
    assert adapting["rmse_analysis"] < limit
    assert fixed["blown_up"] or fixed["rmse_analysis"] > limit


def test_auto_keeps_what_was_given_and_never_reads_a_truth(monkeypatch):
    take, given = Twin.take, f"{SMALL} radius=auto inflation=1.05"
    seeing = experiment(given).config
    monkeypatch.setattr(Twin, "take", lambda self, count: (None, take(self, count)[1]))
    assert experiment(given).config == seeing
    assert (seeing.chosen, seeing.inflation, seeing.method.radius) == (["radius"], 1.05, seeing.radius)
    assert validated(as_begun(load_config(given.split()), seeing)).method == seeing.method


def test_auto_is_printed_and_recorded_and_a_resumed_run_keeps_it(capsys):
    given = f"{SMALL} {QUIET} radius=auto"
    command(f"{given} hydra.run.dir=run")
    chosen = read_metrics("run")["chosen"]
    assert f"pilot run: radius={chosen['radius']} inflation=[{chosen['inflation']},adaptive]" in (
        capsys.readouterr().out
    )
    command(f"{given} resume=run cycles=20")
    assert "pilot run" not in capsys.readouterr().out
    assert read_metrics("run")["chosen"] == chosen


def test_auto_chooses_a_fixed_factor_where_the_errors_are_misstated():
    config = experiment(f"{SMALL} radius=auto obs.assumed_std=0.7").config
    assert choice_of(config) == {"radius": config.radius, "inflation": config.method.inflation}


def test_auto_says_when_it_has_nothing_to_choose():
    assert "nothing to choose" in refusal(f"{QUIET} method=ekf radius=auto")
