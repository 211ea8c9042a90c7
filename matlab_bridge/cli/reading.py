"""The command's input: a .mat or .npy file, in memory or left on disk."""

from __future__ import annotations

import importlib.util
import math
import os
from argparse import Namespace
from typing import Any

import numpy as np
import psutil

from tensorly_pbtd.interchange import memory_limit

from ..matfile.errors import about
from ..tensors.load_save import load_tensor, tensor_info

_ALWAYS_LAZY_BYTES = 2 * 10**9


def _has_dask() -> bool:
    return importlib.util.find_spec("dask") is not None


def _available_memory() -> int:
    return min(int(psutil.virtual_memory().available), 2 * memory_limit())


def should_be_lazy(shape: tuple[int, ...], dtype: np.dtype) -> bool:
    # Integers are fitted as doubles.
    n_bytes = math.prod(shape) * (max(dtype.itemsize, 4) if dtype.kind == "f" else 8)
    if not _has_dask():  # then only what cannot be read at all, to say that Dask is needed
        return n_bytes > memory_limit()
    return n_bytes > min(_available_memory() / 4, _ALWAYS_LAZY_BYTES)


def open_npy(path: str, variable: str | None) -> np.ndarray | None:
    """The array of a .npy file, mapped and unread, or None for another kind of file."""
    if not os.path.isfile(path):
        return None
    with open(path, "rb") as file:
        head = file.read(6)
    if head != b"\x93NUMPY":
        if path.lower().endswith(".npy") and head != b"MATLAB":
            raise ValueError(about(path, "it is not a .npy file. Save it again with numpy.save."))
        return None
    if variable is not None:
        raise ValueError(about(path, "a .npy file holds one array. Leave --variable out."))
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # the header's parser raises many types
        if isinstance(error, OSError):
            raise
        cause = f"the file is truncated or damaged ({error}). Copy or save it again."
        if "Python objects" in str(error):
            cause = "it holds pickled Python objects, which are never read. Save plain numbers."
        raise ValueError(about(path, cause)) from error


def read_input(path: str, variable: str | None) -> tuple[Any, str, bool]:
    """The tensor, its name for messages, and whether it stays on disk."""
    if (mapped := open_npy(path, variable)) is not None:
        if should_be_lazy(mapped.shape, mapped.dtype):
            return mapped, path, True
        return np.array(mapped, dtype=mapped.dtype.newbyteorder("=")), path, False
    info = tensor_info(path, variable)
    lazy = info.can_be_lazy and should_be_lazy(info.shape, info.dtype)
    return load_tensor(path, variable, lazy), f"{info.variable} in {path}", lazy


def read_sigma(source: str, path: str, order: int) -> Any:
    """From the file ``source``, or from the variable of that name in ``path``."""
    is_file = os.path.isfile(source) or any(
        name.lower().endswith(".npy") for name in (source, path)
    )
    path, variable = (source, None) if is_file else (path, source)
    sigma = read_input(path, variable)[0]
    if open_npy(path, None) is not None:
        return sigma
    # MATLAB drops trailing axes of length one, where NumPy would add leading ones.
    return sigma.reshape(*sigma.shape, *(1,) * (order - sigma.ndim))


def model_options(arguments: Namespace, order: int) -> dict[str, Any]:
    """The keywords for the flags that ``fit`` and ``complete`` share, where they were given."""
    given = {
        "max_rank": arguments.max_rank,
        "constraints": arguments.constraints,
        "noise": arguments.noise,
        "likelihood": arguments.likelihood,
        "sigma": arguments.sigma and read_sigma(arguments.sigma, arguments.file, order),
        "smooth": arguments.smooth,
        "random_state": arguments.seed,
        "verbose": not arguments.quiet,
    }
    return {name: value for name, value in given.items() if value is not None}
