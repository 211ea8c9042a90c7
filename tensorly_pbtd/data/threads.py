"""One BLAS thread during a fit, and as many threads of our own for passes over the data.

BLAS's threads slow small products down, by orders of magnitude on a busy machine, and they compete
with the pools of PyTorch, JAX and Dask. Thin products are also quicker in independent shares.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import lru_cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_fits: list[tuple[int, ThreadPoolExecutor]] = []  # each fit's own thread, and its helpers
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
        pool = ThreadPoolExecutor(max([2, *_original]) - 1)
        _fits.append(fit := (threading.get_ident(), pool))
    try:
        with pool:
            yield
    finally:
        with _lock:
            _fits.remove(fit)
            if not _fits:
                _set(wide=True)


def thread_count() -> int:
    """What BLAS had, if this thread is the only one fitting, and so not a Dask worker either."""
    with _lock:
        alone = {thread for thread, _ in _fits} == {threading.get_ident()}
        return max(_original, default=1) if alone else 1


def in_parallel(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """``function`` of each item. The caller works too, so a late helper delays nothing."""
    results, waiting = [None] * len(items), iter(list(enumerate(items)))

    def work() -> None:
        for number, item in waiting:
            results[number] = function(item)

    count = min(thread_count(), len(items))
    # The context carries NumPy's error state.
    helpers = [_fits[0][1].submit(copy_context().run, work) for _ in range(count - 1)]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return results
