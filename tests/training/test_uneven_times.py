import pytest
import torch
from lightning.pytorch import Trainer
from torch import nn

import torchda as da
from tests.support import tensor
from torchda.training import FilterTraining, Trajectories, TrajectoryData

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|val_dataloader)")
LENGTHS = tensor([[0.05], [0.1], [0.4], [0.8]]) * tensor([1, 2, 0.5, 1])
TIMES = LENGTHS.cumsum(-1) - LENGTHS


class Decay(nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = nn.Parameter(tensor(0.7))

    def forward(self, x, length):
        return -length * self.rate * x


def training(dynamics):
    noise = da.Diagonal(std=0.01)
    method = da.EKF(da.System(dynamics, da.Identity(), noise))
    return FilterTraining(
        method, loss="likelihood", prior=lambda x, _: da.Gaussian(x, noise), learning_rate=0.03
    )


def test_times_for_each_series_are_refused():
    class Timed(Decay):
        def forward(self, t, x):
            return -self.rate * x

    training(da.RK4(Timed(), 0.4, times=TIMES[0]))
    with pytest.raises(da.InputError, match="times has a row for each series"):
        training(da.RK4(Timed(), 0.4, times=TIMES))


def test_intervals_as_inputs_follow_their_series_through_shuffled_chunks():
    decay, y = Decay(), (-TIMES).exp().unsqueeze(-1)
    data = TrajectoryData(Trajectories(y[:, 0], y, inputs=LENGTHS.unsqueeze(-1)), batch_size=4, chunk=2)
    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    module = training(da.RK4(da.Forced(decay, torch.ones(1)), 0.5, 2))
    Trainer(max_steps=100, accelerator="cpu", **quiet).fit(module, data)
    assert decay.rate.item() == pytest.approx(1, abs=0.03)
