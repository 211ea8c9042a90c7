"""What lets the package be imported lazily, and be found under its earlier paths.

``pbtd --help`` imports the package, and must not wait for NumPy and TensorLy.
"""

import sys
from collections.abc import Callable, Mapping
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any


def _look_up(old_path: str, homes: Mapping[str, str], name: str) -> Any:
    # Tools that probe every loaded module for a name must not set off an import.
    for path, names in homes.items():
        for entry in names.split():
            old_name, _, new_name = entry.partition("=")
            if old_name == name:
                return getattr(import_module(path), new_name or name)
    raise AttributeError(f"module {old_path!r} has no attribute {name!r}")


def offer_names(module: ModuleType, homes: Mapping[str, str]) -> None:
    """Let the module give each name that it lacks from its home, which is imported only then."""
    vars(module)["__getattr__"] = partial(_look_up, module.__name__, homes)
    vars(module)["__dir__"] = lambda: sorted({*vars(module), *" ".join(homes.values()).split()})


def register_aliases(aliases: Mapping[str, Mapping[str, str]]) -> None:
    """Make each old path importable, with the names that pickles and scripts may ask of it."""
    for old_path, homes in aliases.items():
        stand_in = sys.modules.setdefault(old_path, ModuleType(old_path))
        vars(stand_in)["__getattr__"] = partial(_look_up, old_path, homes)


class AfterImport:
    """A finder that calls a function with one module, once something else has imported it."""

    def __init__(self, name: str, function: Callable[[ModuleType], None]) -> None:
        self._name = name
        self._function = function

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        spec: Any = PathFinder.find_spec(name, path) if name == self._name else None
        if spec is not None:
            execute = spec.loader.exec_module

            def execute_and_call(module: ModuleType) -> None:
                execute(module)
                self._function(module)

            spec.loader.exec_module = execute_and_call
        return spec
