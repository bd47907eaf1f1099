import pytest
import torch

import torchda as da
from tests.support import ROOT, close, eye, tensor
from torchda import storage
from torchda.covariance.spectral import Spectral
from torchda.io import load_covariance, save_covariance
from torchda.settings import resolve_cycle


def test_a_file_of_version_1_opens():
    B = load_covariance(ROOT / "tests" / "fixtures" / "covariance-v1.pt")
    wave = torch.stack([tensor([2.25, 0.75, 0.25, 0.75]).roll(k) for k in range(4)])
    close(B.dense(), 0.5 * torch.kron(tensor([[2, 1], [1, 2]]), wave) + 9 * eye(8))


def test_settings_keep_their_kind(tmp_path):
    std = torch.nn.Parameter(torch.tensor(2.0))
    B = Spectral(da.Ring(6), std=std, length=da.Positive(0.7)) + da.Diagonal(std=da.PerCycle([1.0, 2.0]))
    save_covariance(B, tmp_path / "B.pt")
    loaded = load_covariance(tmp_path / "B.pt")
    torch.testing.assert_close(dict(loaded.named_parameters()), dict(B.named_parameters()), rtol=0, atol=0)
    close(resolve_cycle(loaded, 1).dense(), resolve_cycle(B, 1).dense())


def test_a_subclass_is_refused(tmp_path):
    class Mine(da.Diagonal):
        pass

    with pytest.raises(da.InputError, match="is a Mine"):
        save_covariance(Mine(std=1.0), tmp_path / "B.pt")


@pytest.mark.parametrize(
    "payload", [{"type": "wavelet"}, {"type": "dense"}, {"type": "diagonal", "std": -1}, 3]
)
def test_invalid_content(tmp_path, payload):
    storage.write(tmp_path / "B.pt", "covariance", 1, payload)
    with pytest.raises(da.InputError, match="no valid covariance"):
        load_covariance(tmp_path / "B.pt")
