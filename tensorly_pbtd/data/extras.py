"""The optional libraries for labelled data."""

from __future__ import annotations

from importlib.util import find_spec


def require_tables(what: str, libraries: tuple[str, ...] = ("pandas", "xarray")) -> None:
    if absent := [name for name in libraries if find_spec(name) is None]:
        raise ImportError(
            f"{what} needs {' and '.join(absent)}. Run: pip install {' '.join(absent)}"
        )
