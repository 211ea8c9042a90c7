"""The optional libraries, which are imported only when they are used."""

from __future__ import annotations

import sys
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


def dask_array_module() -> Any:
    """Return ``dask.array``, or an error that says how to get it."""
    try:
        import dask.array
    except ImportError as error:
        raise ImportError(
            "Data that stay on disk need Dask. Install it with: "
            'pip install "dask[array,distributed]"'
        ) from error
    return dask.array


def is_instance(value: Any, module: str, name: str) -> bool:
    """Return ``isinstance`` for an optional library, without importing it."""
    kind = getattr(sys.modules.get(module), name, None)
    return kind is not None and isinstance(value, kind)
