"""The optional libraries for labelled data, and for kinds of file."""

from __future__ import annotations

from importlib import import_module
from importlib.util import find_spec
from typing import Any


def require_tables(what: str, libraries: tuple[str, ...] = ("pandas", "xarray")) -> None:
    if absent := [name for name in libraries if find_spec(name) is None]:
        raise ImportError(
            f"{what} needs {' and '.join(absent)}. Run: pip install {' '.join(absent)}"
        )


def import_reader(module: str, path: str, kind: str) -> Any:
    """Return the optional library that reads this ``kind`` of file, or say how to get it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"{path} is {kind}. Install its reader: pip install {package}") from error
