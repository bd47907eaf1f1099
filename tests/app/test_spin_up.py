import pytest
import torch

import torchda as da
from tests.app.support import experiment
from torchda.app.config import spin_up

NOISY = "repeats=2 initial.spin_up=5 model_noise.std=0.1 initial.source=model ensemble=3 progress=false"
SAMPLED = (
    "repeats=3 ensemble=5 initial.source=model initial.spin_up=20 initial.sample=12 initial.sample_every=2"
)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHDA_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(spin_up, "_MOMENT", 0)
    return tmp_path / "cache"


def drawn(settings=""):
    """The spun-up states, and the next draw of their generator."""
    run = experiment(f"{NOISY} {settings}")
    generator = run.generator("prior")
    states = spin_up.spun_up(run.config, run.model, run.system, 2, generator)
    return torch.cat([states.flatten(), torch.rand(3, generator=generator)])


def test_a_kept_spin_up_gives_the_same_states_and_later_draws_without_a_step(cache, monkeypatch):
    first = drawn()
    monkeypatch.setattr(da.System, "step", lambda *_: pytest.fail("it ran again"))
    assert torch.equal(drawn("method=enkf obs.std=2"), first)


def test_whatever_decides_the_states_names_the_file(cache):
    changes = "seed=1 model.forcing=8.0000001 dt=0.04 obs.interval=2 integrator=heun model_noise.std=0.2"
    changes = ["", *changes.split(), "dtype=float32", "initial.spin_up=6"]
    for change in changes:
        drawn(change)
    assert len(list(cache.iterdir())) == len(changes)


def test_a_damaged_file_is_made_again(cache):
    first = drawn()
    (path,) = cache.iterdir()
    whole = path.read_bytes()
    path.write_bytes(whole[: len(whole) // 2])
    assert torch.equal(drawn(), first)
    assert len(path.read_bytes()) == len(whole)


def test_a_folder_that_cannot_be_written_stops_nothing(cache):
    cache.write_text("a file is in the way")
    assert torch.equal(drawn(), drawn())


class Own(da.Lorenz96):
    pass


def test_a_user_s_model_is_never_kept(cache):
    drawn(f"model._target_={__name__}.Own")
    assert not cache.exists()


@pytest.mark.parametrize("progress", [True, False])
def test_progress_is_shown_if_asked_for(cache, capsys, monkeypatch, progress):
    monkeypatch.setattr("torchda.app.config.progress._DELAY", 0)
    drawn(f"progress={progress}")
    assert ("spin-up" in capsys.readouterr().err) == progress


def test_two_runs_serve_all_seeds_and_no_member_is_a_truth(cache):
    runs = [experiment(f"{SAMPLED} seed={seed}") for seed in (0, 1)]
    truths = [run.source.start for run in runs]
    members = [run.prior().members for run in runs]
    assert len(list(cache.iterdir())) == 2
    assert not torch.equal(*truths) and not torch.equal(*members)
    for states in (*truths, *members[0]):
        assert len(states.unique(dim=0)) == len(states)
    others = torch.cat([*members[0], *members[1], runs[0].source.another(12, 1).start])
    assert torch.cdist(torch.cat(truths), others).min() > 1


def test_the_sample_is_a_run_of_the_model():
    run = experiment(SAMPLED)
    states = spin_up.climate(run.config, run.model, run.system)
    torch.testing.assert_close(da.RK4(da.Lorenz96(), 0.05, 2)(states[:-1]), states[1:])


def test_a_sample_that_is_too_small_is_refused():
    with pytest.raises(da.InputError, match=r"initial\.sample=12 holds too few"):
        experiment(f"{SAMPLED} ensemble=13").prior()
