"""An array of the tensor's shape, handed back as the kind of object that the user gave."""

from __future__ import annotations

import importlib.util
import sys
from dataclasses import replace
from typing import Any

import numpy as np

from ..runtime.libraries import is_instance
from .reading import Input


def like(original: Any, given: Input, values: np.ndarray) -> Any:
    """Return the values with the tensor's labels if it had any, and else in its backend.

    ``original`` is the user's object, and ``given`` what was read from it. A DataFrame gives a
    DataFrame. Other labelled inputs give a DataArray, if xarray is installed and the modes' names
    are distinct.
    """
    if given.labels is None:
        return given.context.array(values)
    on_host = replace(given.context, backend="numpy", device=None).array(values)
    if is_instance(original, "xarray", "DataArray"):
        copy = original.copy(data=on_host)
        copy.encoding = {}  # a file's packing into integers would round the predictions
        return copy
    if is_instance(original, "pandas", "DataFrame"):
        return sys.modules["pandas"].DataFrame(on_host, original.index, original.columns)
    names = given.labels.names
    if importlib.util.find_spec("xarray") is None or len(set(names)) < len(names):
        return given.context.array(values)
    import xarray

    return xarray.DataArray(on_host, given.labels.for_xarray(), names)
