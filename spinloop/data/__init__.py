"""The records that all other packages pass around. They neither open files nor draw."""

import os
from importlib import import_module
from typing import Any

PathLike = str | os.PathLike[str]


def above(module: str) -> Any:
    """A module of a higher layer, loaded when a record's `plot` or `save` hands its work to it."""
    return import_module(f"spinloop.{module}")
