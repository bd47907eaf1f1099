import math
from types import SimpleNamespace

import pytest
import torch

import torchda as da
from torchda.app._config import CONFIG_DIR, load_config
from torchda.app._experiment import Experiment
from torchda.app._metrics import compare, summarize
from torchda.app._record import Record
from torchda.app._runner import assimilate

SHORT = "cycles=60 repeats=2 initial.spin_up=100"


def options(group):
    return sorted(path.stem for path in (CONFIG_DIR / group).glob("*.yaml"))


def experiment(settings):
    return Experiment.from_config(load_config(settings.split()))


def scores(settings):
    return summarize(assimilate(experiment(settings)))


@pytest.mark.parametrize("model", options("model"))
@pytest.mark.parametrize("method", options("method"))
def test_every_method_runs_well_with_its_defaults(method, model):
    metrics = scores(f"{SHORT} burn_in=40 method={method} model={model}")
    assert metrics["diverged"] == 0
    assert metrics["rmse_analysis"] > 1 if method == "free" else metrics["rmse_analysis"] < 0.6


@pytest.mark.parametrize(
    "settings",
    [
        "inflation=adaptive",
        "inflation=spatial",
        "inflation=null rtps=0.3",
        "inflation=null rtpp=0.3",
        "additive.std=0.05",
        "inflation=[1.01,{_target_:torchda.RTPS,weight:0.2}]",
        "taper=gaussian",
        "integrator=heun",
        "integrator=euler dt=0.005 obs.interval=10",
        "truth.forcing=8.1",
        "model_noise.std=0.05",
        "obs.stride=2",
        "dtype=float32",
    ],
)
def test_a_setting_changes_the_run_and_it_holds_the_truth(settings):
    base = "cycles=25 repeats=1 initial.spin_up=60 ensemble=12"
    changed = scores(f"{base} {settings}")["rmse_analysis"]
    assert changed != scores(base)["rmse_analysis"]
    assert changed < 1


def test_blocks_do_not_change_the_scores():
    run = experiment(f"{SHORT} method=enkf ensemble=10 inflation=adaptive rotate=true model_noise.std=0.05")
    whole, pieces = assimilate(run, block=60), assimilate(run, block=7)
    torch.testing.assert_close(pieces.curves, whole.curves, rtol=1e-9, atol=0)
    torch.testing.assert_close(pieces.excerpt, whole.excerpt)
    assert torch.equal(pieces.ranks, whole.ranks)
    assert whole.ranks.sum() == 2 * 48 * 40


def test_the_data_follow_the_seed_and_not_the_method():
    def data(settings):
        run = experiment(f"{SHORT} model_noise.std=0.1 {settings}")
        return next(run.blocks(60))

    truth, y = data("method=letkf")
    torch.testing.assert_close(data("method=enkf ensemble=5"), (truth, y), rtol=0, atol=0)
    assert not torch.allclose(data("seed=1")[0], truth)
    assert not torch.allclose(truth[0], truth[1])


def test_the_prior_is_as_wrong_as_it_says():
    run = experiment("repeats=50 initial.spin_up=0 initial.std=2")
    members = run.prior().members
    assert (members.mean(-2) - run.start).std().item() == pytest.approx(2, rel=0.06)
    assert members.std(-2).mean().item() == pytest.approx(2, rel=0.02)


def test_the_truth_keeps_its_own_forcing():
    plain, wrong = experiment(SHORT), experiment(f"{SHORT} model.forcing=7 truth.forcing=8")
    assert torch.equal(wrong.start, plain.start)
    assert not torch.allclose(wrong.system.step(wrong.start), wrong.truth_system.step(wrong.start))


def test_a_filter_that_loses_the_truth_is_counted_and_stays_in_the_mean():
    metrics = scores("method=etkf ensemble=4 cycles=150 repeats=2 initial.spin_up=100")
    assert (metrics["diverged"], metrics["lost"], metrics["blown_up"]) == (2, 2, 0)
    assert metrics["rmse_analysis"] > 2


def constant(value, cycles):
    return SimpleNamespace(mean=torch.full((1, cycles, 2), value), std=None, members=None, log_weights=None)


def test_window_ends_and_revised_smoothing_are_scored_apart():
    record = Record(repeats=1, cycles=6, burn_in=0)
    truth = torch.arange(6.0)[None, :, None].expand(1, 6, 2)
    for first in (0, 2, 4):
        result = SimpleNamespace(
            forecast=constant(0.0, 2),
            analysis=constant(0.0, 2),
            smoothed=constant(0.0, 2),
            revised=constant(10.0, min(first, 3)) if first else None,
            analysed=torch.tensor([False, True]),
            diverged=torch.tensor([False]),
            diagnostics={"cost": torch.tensor([[100.0, 2.0]])},
        )
        record.add(result, truth[:, first : first + 2], range(first, first + 2))
    metrics = summarize(record)
    assert record.curves["rmse/smoothed"][0].tolist() == pytest.approx([10, 9, 8, 7, 4, 5])
    assert metrics["rmse_analysis"] == pytest.approx(3)
    assert metrics["crps_analysis"] == pytest.approx(3)
    assert metrics["spread_analysis"] is None
    assert metrics["diagnostics"] == {"cost": 2}


@pytest.mark.parametrize(
    ("score", "verdict"), [(0.209, "match"), (0.211, "miss"), (None, "miss"), (0.15, "suspiciously low")]
)
def test_comparison_with_a_published_score(score, verdict):
    assert compare({"rmse_analysis": score}, 0.18, 0.2)["verdict"] == verdict


@pytest.mark.parametrize("name", options("experiment"))
def test_every_named_experiment_starts_close_to_the_truth(name):
    run = experiment(f"experiment={name} cycles=10 burn_in=0 repeats=1 initial.spin_up=60")
    assert run.config.expected.listed > 0
    assert run.config.initial.std == pytest.approx(math.sqrt(0.001))
    assert summarize(assimilate(run))["rmse_analysis"] < 0.2


def test_an_ensemble_of_one_is_refused_before_the_defaults_are_looked_up():
    with pytest.raises(da.InputError, match="ensemble=1 "):
        experiment("ensemble=1")


def test_the_headline_run():
    metrics = scores("method=letkf ensemble=40")
    assert metrics["diverged"] == 0
    assert metrics["rmse_analysis"] <= 0.19
    assert metrics["spread_analysis"] == pytest.approx(metrics["rmse_analysis"], rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("ensemble", [10, 20])
def test_defaults_for_small_ensembles(ensemble):
    metrics = scores(f"method=letkf ensemble={ensemble}")
    assert metrics["diverged"] == 0
    assert metrics["rmse_analysis"] <= 0.22


@pytest.mark.slow
@pytest.mark.parametrize("name", options("experiment"))
def test_every_named_experiment_matches_its_published_score(name):
    run = experiment(f"experiment={name}")
    assert compare(summarize(assimilate(run)), **run.config.expected)["verdict"] == "match"
