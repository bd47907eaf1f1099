"""Packages of the extra `io`, imported only when a file needs them."""

import importlib
from typing import Any

from torchda.errors import InputError


def require(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f"this needs {name}, which is not installed: pip install 'torchda[io]'") from None
