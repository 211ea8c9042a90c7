"""Module paths of earlier releases, which pickles and installed console scripts still name.

``tensorly_pbtd`` has a table of its own: it never imports this package, and ``pbtd --help`` must
not wait for it.
"""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

# The old path: the present one, and the names that may be asked of it.
ALIASES = {
    "matlab_bridge._command": ("matlab_bridge.cli.command", ["main"]),
    "matlab_bridge._contents": ("tensorly_pbtd.interchange", ["LoadedBlockTerms", "LoadedCP"]),
    "matlab_bridge._decompositions": (
        "matlab_bridge.decompositions.load_save",
        ["load_decomposition", "save_decomposition"],
    ),
    "matlab_bridge._tensors": (
        "matlab_bridge.tensors.load_save",
        ["Variable", "list_variables", "load_tensor", "save_tensor"],
    ),
}


def _look_up(old_path: str, name: str) -> Any:
    path, names = ALIASES[old_path]
    # Tools that probe every loaded module for a name must not set off an import.
    if name not in names:
        raise AttributeError(f"module {old_path!r} has no attribute {name!r}")
    return getattr(import_module(path), name)


def register_aliases() -> None:
    """Make each old path importable. The present module is imported when a name is asked for."""
    for old_path in ALIASES:
        stand_in = ModuleType(old_path)
        vars(stand_in)["__getattr__"] = partial(_look_up, old_path)
        sys.modules[old_path] = stand_in
