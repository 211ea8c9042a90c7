"""Exchange tensors and decompositions with MATLAB, through MAT-files."""

from ._errors import MatFileError
from ._tensors import Variable, list_variables, load_tensor, save_tensor

__all__ = ["MatFileError", "Variable", "list_variables", "load_tensor", "save_tensor"]
