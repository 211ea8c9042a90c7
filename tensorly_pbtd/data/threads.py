"""One BLAS thread for the posterior's small algebra, and all of them for passes over the data.

Threads slow small products down, by orders of magnitude on a busy machine, and they compete
with the pools of PyTorch, JAX and Dask.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_fits: list[int] = []  # the threads that are in a fit
_original: list[int] = []


@lru_cache(maxsize=1)
def _libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set(wide: bool) -> None:
    for library, count in zip(_libraries(), _original, strict=True):
        library.set_num_threads(count if wide else 1)


@contextmanager
def single_thread() -> Iterator[None]:
    """For the length of a fit. The last fit to end restores the user's setting."""
    with _lock:
        if not _fits:
            _original[:] = [library.num_threads for library in _libraries()]
            _set(wide=False)
        _fits.append(threading.get_ident())
    try:
        yield
    finally:
        with _lock:
            _fits.remove(threading.get_ident())
            if not _fits:
                _set(wide=True)


def _is_alone() -> bool:
    """Whether this thread is the only one fitting, and so not a Dask worker either."""
    return set(_fits) == {threading.get_ident()}


@contextmanager
def all_threads() -> Iterator[None]:
    """For one large product."""
    with _lock:
        if alone := _is_alone():
            _set(wide=True)
    try:
        yield
    finally:
        if alone:
            with _lock:
                _set(wide=False)


def in_parallel(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """``function`` of each item, on as many threads as BLAS would have used."""
    count = min(max(_original, default=1), len(items)) if _is_alone() else 1
    if count == 1:
        return list(map(function, items))
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(function, items))
