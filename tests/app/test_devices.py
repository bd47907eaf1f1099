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


class Metal(torch.Tensor):
    """Says that it is on MPS, and has no `eigh` until it is brought to the CPU."""

    is_mps = True

    @classmethod
    def __torch_function__(cls, function, types, args=(), kwargs=None):
        assert function is not torch.linalg.eigh
        result = super().__torch_function__(function, types, args, kwargs)
        return result.as_subclass(torch.Tensor) if function is torch.Tensor.cpu else result


def test_what_mps_lacks_is_worked_around():
    from torchda.numerics.linalg import eigh

    def to_mps(tensor):
        if tensor.dtype == torch.float64:
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
        return tensor.to("meta")

    for name in ("letkf", "3denvar background.form=identity background.scale=1"):
        method = experiment(f"method={name} dtype=float32").method._apply(to_mps)
        assert {buffer.device.type for buffer in method.buffers()} == {"meta"}
    assert eigh(torch.tensor([[2.0, 1], [1, 2]]).as_subclass(Metal))[0].tolist() == pytest.approx([1, 3])
    assert "set dtype=float32" in refusal("device=mps")
