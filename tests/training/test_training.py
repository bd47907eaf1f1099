from types import SimpleNamespace

import pytest
import torch
from lightning.pytorch import Trainer

import torchda as da
from tests.support import lorenz96, normal, seeded, twin
from torchda.training import AlternatingTraining, FilterTraining, Trajectories, TrajectoryData

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec).*")
TRUTH, Y, MEMBERS = twin(lorenz96(8), 60, 2, batch=(6,))
DATA = Trajectories(MEMBERS.mean(-2), Y, TRUTH)


def prior(guess, generator):
    return da.Ensemble(
        guess.unsqueeze(-2) + torch.randn(len(guess), 12, 8, generator=generator, dtype=guess.dtype)
    )


def fit(module, data, steps):
    off = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    trainer = Trainer(max_steps=steps, accelerator="cpu", **off)
    trainer.fit(module, data)
    return trainer


@pytest.mark.wide
@pytest.mark.parametrize(
    ("kind", "options", "steps"),
    [
        (FilterTraining, {"loss": "energy"}, 50),
        (FilterTraining, {"loss": "likelihood"}, 50),
        (AlternatingTraining, {"regressions": 10}, 500),
    ],
)
def test_the_forcing_is_learned(kind, options, steps):
    forcing = torch.nn.Parameter(torch.tensor(6.0, dtype=torch.float64))
    module = kind(
        da.ETKF(lorenz96(8, forcing), inflation=1.1),
        prior=prior,
        learning_rate=0.2 if steps < 100 else 0.05,
        **options,
    )
    trainer = fit(module, TrajectoryData(DATA, DATA, chunk=10), steps)
    assert forcing.item() == pytest.approx(8, abs=0.3)
    assert trainer.callback_metrics["val/rmse"] < 0.5


@pytest.mark.parametrize(
    "train", [DATA, lambda seed: Trajectories(normal(3, 8, seed=seed), normal(3, 60, 8, seed=seed))]
)
def test_ranks_see_different_data_in_consecutive_chunks(train):
    seen = []
    for rank in (0, 1):
        data = TrajectoryData(train, batch_size=3, chunk=25)
        data.trainer = SimpleNamespace(current_epoch=0, global_rank=rank, world_size=2)
        chunks = list(data.train_dataloader())
        assert [(chunk["first"], chunk["y"].shape[1]) for chunk in chunks] == [(0, 25), (25, 25), (50, 10)]
        seen.append(set(chunks[0]["y"][:, 0, 0].tolist()))
    assert len(seen[0] | seen[1]) == 6


def test_a_blow_up_does_not_reach_the_parameters():
    y = Y.clone()
    y[0, 15] = 1e30 * normal(8)
    inflation = da.Bounded(1.5, 1.0)
    module = FilterTraining(da.ETKF(lorenz96(8), inflation=inflation), prior=prior, learning_rate=0.1)
    fit(module, TrajectoryData(Trajectories(DATA.first_guess, y, TRUTH), chunk=10), 12)
    assert 1 < inflation() < 1.5


def test_implicit_gradients_do_not_depend_on_the_minimiser():
    def gradient(minimizer):
        std = da.Positive(0.4)
        method = da.Var4D(lorenz96(8), da.Diagonal(std=std), window=3, minimizer=minimizer)
        (
            method(DATA.first_guess[0], Y[0, :9], generator=seeded()).analysis.mean - TRUTH[0, :9]
        ).square().sum().backward()
        return float(std.log_value.grad)

    assert gradient(da.GaussNewton()) == pytest.approx(gradient(da.LBFGS()), rel=1e-5)
