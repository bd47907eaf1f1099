"""The `torchda` command: experiments built from Hydra configs."""

from torchda.app._cli import main

__all__ = ["main"]
