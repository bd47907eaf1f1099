"""What has been released keeps working. After adding to it, record it with `python -m tests.test_surface`."""

import importlib
import inspect
import json
from pathlib import Path

from omegaconf import OmegaConf

from torchda.app.cli import _COMMANDS
from torchda.app.config.loading import CONFIG_DIR, flatten
from torchda.settings import Part

RECORD = Path(__file__).parent / "fixtures" / "surface.json"
PACKAGES = (
    "torchda",
    "torchda.diagnostics",
    "torchda.io",
    "torchda.offline",
    "torchda.plots",
    "torchda.training",
)


def arguments(function):
    """Positional ones in order, then `*` and the rest; with `=` and the default where there is one."""
    found = []
    for name, parameter in inspect.signature(function).parameters.items():
        if (
            parameter.kind in (parameter.KEYWORD_ONLY, parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
            and "*" not in found
        ):
            found.append("*")
        plain = isinstance(parameter.default, int | float | str | tuple | None)
        found.append(
            name
            + ("" if parameter.default is parameter.empty else f"={parameter.default!r}" if plain else "=...")
        )
    return " ".join(name for name in found if name != "self")


def described(attribute):
    return arguments(attribute) if inspect.isfunction(attribute) else ""


def surface():
    found, recorded = {}, json.loads(RECORD.read_text())
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            value, path = getattr(package, name), f"{package.__name__}.{name}"
            is_error = isinstance(value, type) and issubclass(value, Exception)
            found[path] = arguments(value) if callable(value) and not is_error else ""
            if isinstance(value, type):
                exported = {
                    getattr(importlib.import_module(p), n, None)
                    for p in PACKAGES
                    for n in [b.__name__ for b in value.__mro__]
                }
                own = [
                    base
                    for base in value.__mro__
                    if base.__module__.startswith("torchda") and (base is value or base not in exported)
                ]
                for member in {member for base in own for member in vars(base) if not member.startswith("_")}:
                    if member not in vars(Part) or name == "Method":  # Recorded once.
                        found[f"{path}.{member}"] = described(getattr(value, member))
                # What a class now inherits from another public one stays on record as its own.
                for entry in recorded:
                    if entry.rpartition(".")[0] == path and hasattr(
                        value, member := entry.rpartition(".")[2]
                    ):
                        found[entry] = described(getattr(value, member))
    for file in CONFIG_DIR.rglob("*.yaml"):
        keys = [
            key
            for key in flatten(OmegaConf.to_container(OmegaConf.load(file)))
            if not key.startswith(("hydra.", "defaults"))
        ]
        found[file.relative_to(CONFIG_DIR.parent).as_posix()] = (
            "" if file.parent.name == "experiment" else " ".join(["*", *keys])
        )
    return dict(sorted(found.items())) | {"commands": " ".join(["*", *_COMMANDS])}


def broken(old, new):
    (old_positional, _, old_rest), (new_positional, _, new_rest) = (
        entry.partition("*") for entry in (old, new)
    )
    before, now = old_positional.split(), new_positional.split()
    # An argument that was required may gain a default.
    moved = len(now) < len(before) or any(
        a not in (b, b.partition("=")[0]) for a, b in zip(before, now, strict=False)
    )
    return moved or not set(old_rest.split()) <= set(f"{new_positional} {new_rest}".split())


def test_nothing_released_has_gone_or_moved():
    now = surface()
    recorded = json.loads(RECORD.read_text())
    assert [name for name, entry in recorded.items() if name not in now or broken(entry, now[name])] == []
    assert now == recorded, "record the additions with `python -m tests.test_surface`"


def test_a_break_is_seen():
    assert broken("system * radius=None", "system * size=None")
    assert broken("a b", "b a")
    assert broken("a=1", "a") and broken("a=1", "a=2") and broken("a b", "a") and not broken("a", "a=None")
    assert not broken("a * c=1", "a b=2 * c=1 d=3")


def test_every_public_name_is_documented():
    packages = map(importlib.import_module, PACKAGES)
    assert [
        name for package in packages for name in package.__all__ if not getattr(package, name).__doc__
    ] == []


if __name__ == "__main__":
    RECORD.write_text(json.dumps(surface(), indent=0) + "\n")
