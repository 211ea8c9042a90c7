"""Exchange tensors and decompositions with MATLAB, through MAT-files."""

import sys as _sys
from typing import TYPE_CHECKING

from tensorly_pbtd import _imports

from . import _aliases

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

_HOMES = {
    "matlab_bridge.decompositions.load_save": "load_decomposition save_decomposition",
    "matlab_bridge.matfile.errors": "MatFileError",
    "matlab_bridge.tensors.load_save": "Variable list_variables load_tensor save_tensor",
}
_imports.offer_names(_sys.modules[__name__], _HOMES)
_imports.register_aliases(_aliases.ALIASES)
