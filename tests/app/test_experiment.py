import pytest
import torch

import torchda as da
from tests.app.support import experiment, options, scores
from torchda.app.scoring.block_loop import assimilate
from torchda.app.scoring.final_scores import compare

SHORT = "cycles=60 repeats=2 initial.spin_up=100"
# The RMSE that each must be under by cycle 60; the rest must beat 3D-Var.
LOOSER = {
    "free": 5,
    "climatology": 4,
    "oi": 1.05,
    "3dvar": 0.48,
    "psas": 0.48,
    "lpf": 0.48,
    "learned_ensemble": 1,
    "4dvarnet": 1,
}
# The costly models, on coarse grids and with short climate runs.
SHRUNK = {
    "sqg": "model.points=8 model.steps=2 initial.sample=40 initial.sample_every=1",
    "qg": "model.points=19 model.steps=1 obs.count=30 initial.sample=40 initial.sample_every=1",
}
UNSUITED = {
    "kf": "model=advection",
    "pf": "model=lorenz63",
    "ensf": "obs.std=0.5 method.steps=8",
    "sda": "experiment=lorenz63_sda obs.stride=1 obs.every=1 ensemble=4 method.steps=16",
}


@pytest.mark.filterwarnings("ignore::torchda.SetupWarning")
@pytest.mark.parametrize("method", options("method"))
@pytest.mark.wide
def test_every_method_runs_well_with_its_defaults(method):
    metrics = scores(
        f"cycles=90 burn_in=60 repeats=2 initial.spin_up=100 method={method} {UNSUITED.get(method, '')}"
    )
    assert metrics["blown_up"] == 0
    assert metrics["rmse_analysis"] < (0.48 if method in UNSUITED else LOOSER.get(method, 0.41))


@pytest.mark.filterwarnings("ignore::torchda.SetupWarning")
@pytest.mark.parametrize("model", options("model"))
@pytest.mark.parametrize(
    "method",
    [m if m in ("letkf", "kf") else pytest.param(m, marks=pytest.mark.slow) for m in options("method")],
)
@pytest.mark.wide
def test_every_pair_runs_or_says_why_not(method, model):
    try:
        metrics = scores(
            f"cycles=5 repeats=1 initial.spin_up=20 background.cycles=6 method={method} model={model} "
            + SHRUNK.get(model, "")
        )
    except da.InputError as error:
        assert any(
            reason in str(error)
            for reason in (
                "is not linear",
                "does not suit",
                "periodic Grid",
                "trained with",
                "from your data",
            )
        )
    else:
        assert metrics["blown_up"] == 0


@pytest.mark.parametrize(
    "settings",
    [
        "inflation=1.03",
        "adaptive.std=0.2",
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
@pytest.mark.wide
def test_a_setting_changes_the_run_and_it_holds_the_truth(settings):
    base = "cycles=25 repeats=1 initial.spin_up=60 ensemble=12"
    changed = scores(f"{base} {settings}")["rmse_analysis"]
    assert changed != scores(base)["rmse_analysis"]
    assert changed < 1


@pytest.mark.parametrize(
    "method", ["enkf inflation=adaptive rotate=true", "4dletkf method.window=9 method.shift=4"]
)
def test_blocks_do_not_change_the_scores(method):
    run = experiment(f"{SHORT} method={method} ensemble=10 model_noise.std=0.05 leads=3")
    whole, pieces = assimilate(run, block=60), assimilate(run, block=3)
    for name in ("totals", "bins", "excerpt", "skill", "ranks", "lost"):
        torch.testing.assert_close(getattr(pieces, name), getattr(whole, name), rtol=1e-9, atol=1e-9)
    assert whole.ranks.sum() == 2 * whole.scored * 40


@pytest.mark.wide
def test_what_is_kept_does_not_grow_with_the_run():
    def size(cycles):
        state = assimilate(
            experiment(f"{SHORT} method=climatology model.size=4 cycles={cycles}")
        ).state_dict()
        return sum(v.numel() for part in state.values() if isinstance(part, dict) for v in part.values())

    assert size(3000) == size(300)


def test_the_data_follow_the_seed_and_not_the_method():
    def data(settings):
        run = experiment(f"{SHORT} model_noise.std=0.1 {settings}")
        return run.source.take(60)

    truth, y = data("method=letkf")
    torch.testing.assert_close(data("method=enkf ensemble=5"), (truth, y), rtol=0, atol=0)
    assert not torch.allclose(data("seed=1")[0], truth)
    assert not torch.allclose(truth[0], truth[1])


def test_the_prior_is_as_wrong_as_it_says():
    run = experiment("repeats=50 initial.spin_up=0 initial.std=2")
    members = run.prior().members
    assert (members.mean(-2) - run.source.start).std().item() == pytest.approx(2, rel=0.06)
    assert members.std(-2).mean().item() == pytest.approx(2, rel=0.02)


def test_the_truth_keeps_its_own_forcing():
    plain, wrong = experiment(SHORT), experiment(f"{SHORT} model.forcing=7 truth.forcing=8")
    assert torch.equal(wrong.source.start, plain.source.start)
    assert not torch.allclose(
        wrong.system.step(wrong.source.start), wrong.source.system.step(wrong.source.start)
    )


def test_a_filter_that_loses_the_truth_is_counted_and_stays_in_the_mean():
    metrics = scores("method=etkf ensemble=4 cycles=150 repeats=2 initial.spin_up=100")
    assert (metrics["diverged"], metrics["lost"], metrics["blown_up"]) == (2, 2, 0)
    assert metrics["rmse_analysis"] > 2


@pytest.mark.parametrize(
    ("score", "verdict"), [(0.209, "match"), (0.211, "miss"), (None, "miss"), (0.15, "suspiciously low")]
)
def test_comparison_with_a_published_score(score, verdict):
    assert compare({"rmse_analysis": score}, 0.18, 0.2)["verdict"] == verdict


@pytest.mark.parametrize(
    "name", [name for name in options("experiment") if not name.startswith(("dart", "learn_"))]
)
@pytest.mark.wide
def test_every_named_experiment_runs(name):
    fixed = "background.nmc=0 background.scale=0.01" if "thesis_3dvar" in name else ""
    fixed += SHRUNK.get(name.partition("_")[0], "")
    assert (
        scores(f"experiment={name} cycles=3 burn_in=0 repeats=1 initial.spin_up=10 {fixed}")["blown_up"] == 0
    )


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
