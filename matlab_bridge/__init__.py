"""Exchange tensors and decompositions with MATLAB, through MAT-files."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._decompositions import load_decomposition, save_decomposition
    from ._errors import MatFileError
    from ._tensors import Variable, list_variables, load_tensor, save_tensor

__all__ = [
    "MatFileError",
    "Variable",
    "list_variables",
    "load_decomposition",
    "load_tensor",
    "save_decomposition",
    "save_tensor",
]


# Imported on first use, so that the command can answer --help, and catch Ctrl-C, at once.
def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    modules = (import_module(m, __name__) for m in ("._errors", "._tensors", "._decompositions"))
    globals()[name] = next(getattr(module, name) for module in modules if hasattr(module, name))
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
