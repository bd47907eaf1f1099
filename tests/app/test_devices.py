"""Accelerators, as far as they can be tried without one."""

import pytest
import torch

import torchda as da
from tests.app.support import QUIET, experiment, refusal
from tests.support import close, lorenz96, twin
from torchda import storage
from torchda.io import load_belief, save_belief


def test_a_belief_from_cuda_goes_on_on_the_cpu():
    _, y, members = twin(lorenz96(6), 4, 5)
    save_belief(da.Ensemble(members).replace(generator=torch.Generator()), "belief.pt")
    stored = storage.read("belief.pt", "belief", 1)
    stored["generator"] |= {"device": "cuda:0", "state": torch.arange(16, dtype=torch.uint8)}
    storage.write("belief.pt", "belief", 1, stored)
    close(load_belief("belief.pt").members, members, 0)
    close(*(da.EnKF(lorenz96(6))(load_belief("belief.pt"), y).analysis.mean for _ in range(2)), 0)
    assert load_belief("belief.pt", "meta").members.is_meta


def test_a_training_takes_the_gpu_that_is_named(monkeypatch, tmp_path):
    from lightning import pytorch

    from torchda.app.commands.train import fit
    from torchda.app.output.claim import Claim

    def trainer(**arguments):
        raise LookupError(arguments["devices"])

    small = experiment(f"{QUIET} model.size=8 cycles=5 initial.spin_up=5")
    method = small.method_with({"inflation": da.Positive(1.1)})
    monkeypatch.setattr("torchda.app.commands.train._data", lambda *_: None)
    monkeypatch.setattr(pytorch, "Trainer", trainer)
    small.config.device = "cuda:1"
    with pytest.raises(LookupError, match=r"\[1\]"):
        fit(small, method, tmp_path, small.config.train, Claim(small.config, b""), "")
    assert "is not available" in refusal("device=cuda:99")
