"""Exchange tensors and decompositions with MATLAB, through MAT-files."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._aliases import register_aliases as _register_aliases

if TYPE_CHECKING:
    from .decompositions.load_save import load_decomposition, save_decomposition
    from .matfile.errors import MatFileError
    from .tensors.load_save import Variable, list_variables, load_tensor, save_tensor

__all__ = [
    "MatFileError",
    "Variable",
    "list_variables",
    "load_decomposition",
    "load_tensor",
    "save_decomposition",
    "save_tensor",
]

_register_aliases()


# Imported on first use, so that the command can answer --help, and catch Ctrl-C, at once.
def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    homes = (".matfile.errors", ".tensors.load_save", ".decompositions.load_save")
    modules = (import_module(home, __name__) for home in homes)
    globals()[name] = next(getattr(module, name) for module in modules if hasattr(module, name))
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
