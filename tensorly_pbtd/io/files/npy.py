"""NumPy's own files. Nothing is unpickled."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

NPY_MARK = b"\x93NUMPY"


@contextmanager
def numpy_errors(path: str) -> Iterator[None]:
    try:
        yield
    except (OSError, MemoryError):
        raise
    except Exception as error:  # the header's parser raises many types
        cause = f"the file is truncated or damaged ({error}). Copy or save it again."
        if "Python objects" in str(error) or "Object arrays" in str(error):
            cause = "it holds pickled Python objects, which are never read. Save plain numbers."
        raise ValueError(f"{path}: {cause}") from error


def map_npy(path: str) -> np.ndarray:
    """Return the array, mapped and unread."""
    with numpy_errors(path):
        return np.load(path, mmap_mode="r", allow_pickle=False)
