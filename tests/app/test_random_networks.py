"""The commands with a float32 network that draws its own noise."""

import numpy as np
import pytest
import torch
from torch import nn

import torchda as da
from tests.app.support import QUIET, experiment
from torchda.app.scoring.block_loop import ScoredRun, assimilate
from torchda.app.scoring.final_scores import summarize

RUN = f"{QUIET} integrator=none burn_in=0 initial.spin_up=5 radius=null ~model.size ~model.forcing"


class Network(nn.Module):
    """It forgets the state, so that a forecast is a draw with a std of 2."""

    size = 4

    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(4, 4, bias=False).float().requires_grad_(False)
        self.layer.weight.zero_()

    def forward(self, x, scale=2):
        return self.layer(x) + scale * torch.randn_like(x)


def declared():
    return da.Stochastic(Network())


def forced():
    return da.Stochastic(da.Forced(Network(), torch.full((500,), 2.0)))


def on_zeros(model, settings):
    rows = np.column_stack([np.arange(60), np.zeros((60, 4))])
    np.savetxt("obs.csv", rows, delimiter=",", header="time,x0,x1,x2,x3", comments="")
    return experiment(f"{RUN} model._target_={__name__}.{model} obs.file=obs.csv {settings}")


@pytest.mark.parametrize("model", ["Network", "declared", "forced"])
def test_forecasts_are_scored_by_draws_that_resume_and_leave_the_filter_alone(model):
    run = on_zeros(model, "method=etkf repeats=4")
    whole = assimilate(run, block=30)
    assert summarize(whole)["observations"]["rms_by_lead"][1:] == pytest.approx([2] * 5, rel=0.1)
    first, second = ScoredRun(run, 30), ScoredRun(run, 30)
    first.advance()
    second.load_state_dict(first.state_dict())
    second.advance()
    assert torch.equal(second.record.skill, whole.skill)
    unscored = assimilate(on_zeros(model, "method=etkf repeats=4 leads=0"), block=30)
    assert torch.equal(unscored.excerpt["analysis"], whole.excerpt["analysis"])


def test_the_seed_governs_the_fit_of_b():
    def record_draws():
        run, states = on_zeros("declared", "method=3dvar background.scale=auto background.cycles=8"), []
        run.model.register_forward_hook(lambda module, inputs, x: states.append(x.flatten()))
        run.background.scaled("auto")
        return torch.cat(states)

    assert torch.equal(record_draws(), record_draws())


def bounded():
    network = Network()
    network.bounds = da.Bounds(lower=-1.0)
    return da.Stochastic(network)


def test_a_declared_model_keeps_its_own_bounds():
    assert on_zeros("bounded", "method=etkf").system.step(torch.zeros(100, 4).double()).min() == -1
