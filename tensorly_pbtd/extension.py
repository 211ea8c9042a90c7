"""The import of the compiled extension, which an installation without a C compiler lacks."""

from __future__ import annotations

import os
from functools import cache
from importlib import import_module
from types import ModuleType

#: Set this environment variable to 0 to do without the kernel although it is installed.
SWITCH = "PBTD_KERNEL"
_NAME = f"{__package__}.kernels._compiled"
_REMEDY = "Install a C compiler, and then install tensorly-pbtd again."


@cache
def _import_extension() -> ModuleType | str:
    """Return the extension, or a sentence on why there is none."""
    try:
        return import_module(_NAME)
    except (ImportError, TypeError, ValueError) as error:  # the last two: built for another SciPy
        if isinstance(error, ModuleNotFoundError) and error.name == _NAME:
            return f"The compiled kernel is not installed. {_REMEDY}"
        return f"The compiled kernel could not be loaded ({error}). {_REMEDY}"


def is_switched_off() -> bool:
    """Return whether the user has asked to do without the kernel."""
    return os.environ.get(SWITCH) == "0"


def explain_absence() -> str | None:
    """Return why the kernel cannot be used and what to do about it, or None if it can."""
    if is_switched_off():
        return f"The compiled kernel is switched off by {SWITCH}=0."
    extension = _import_extension()
    if isinstance(extension, str):
        return extension
    return None


def is_available() -> bool:
    """Return whether the kernel can be used."""
    return explain_absence() is None


def get_extension() -> ModuleType:
    """Return the compiled extension, or raise ``ImportError``."""
    extension = _import_extension()
    if isinstance(extension, str):
        raise ImportError(extension)
    return extension
