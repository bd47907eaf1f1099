import errno
import os
from fractions import Fraction

import pytest
import torch

from tests.support import normal
from torchda import InputError, storage


@pytest.fixture
def path(tmp_path):
    storage.write(tmp_path / "a.pt", "weights", 2, {"x": normal(500), "name": ["a", 1]})
    return tmp_path / "a.pt"


def test_round_trip(path):
    payload = storage.read(path, "weights", 3)
    assert torch.equal(payload["x"], normal(500)) and payload["name"] == ["a", 1]


def test_the_wrong_file(path):
    for arguments, message in [
        ((path.with_name("b.pt"), "weights", 2), "does not exist"),
        ((path.parent, "weights", 2), "cannot read"),
        ((path, "checkpoint", 2), "is a weights file"),
        ((path, "weights", 1), "newer format 2"),
    ]:
        with pytest.raises(InputError, match=message):
            storage.read(*arguments)


def test_damage(path):
    content = path.read_bytes()
    middle = len(content) // 2
    for damaged in (b"", b"text", content[:middle], content[:middle] + b"12345678" + content[middle + 8 :]):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="damaged"):
            storage.read(path, "weights", 2)


def test_objects_are_neither_written_nor_read(path):
    with pytest.raises(InputError, match="only tensors"):
        storage.write(path, "weights", 2, Fraction(1, 2))
    torch.save(Fraction(1, 2), path)
    with pytest.raises(InputError, match="not a torchda file"):
        storage.read(path, "weights", 2)


def test_a_full_disk_leaves_the_earlier_file(path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space"):
        storage.write(path, "weights", 2, {})
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]
