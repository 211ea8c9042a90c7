"""One BLAS thread during a fit, and as many threads of our own for passes over the data.

BLAS's threads slow small products down, by orders of magnitude on a busy machine, and they compete
with the pools of PyTorch, JAX and Dask. Thin products are also quicker in independent shares.

A library's limit holds either for the process, and the last fit to end restores it, or for one
thread (MKL, and OpenBLAS on OpenMP), and each thread restores its own.
"""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from threadpoolctl import ThreadpoolController

#: Libraries that we have limited, each with the number of threads that it had.
Limited = list[tuple[Any, int]]


@dataclass(frozen=True, eq=False)
class _Fit:
    """A running fit. ``width`` is what BLAS had, and ``own`` was limited for ``thread`` alone."""

    thread: int
    width: int
    own: Limited
    helpers: ThreadPoolExecutor


_lock = threading.RLock()
_fits: list[_Fit] = []
#: One for each ``side_by_side`` that the present thread is running a task of.
_stop_signals: ContextVar[tuple[threading.Event, ...]] = ContextVar("stop_signals", default=())
_process_wide: Limited = []
_is_per_thread: dict[str, bool] = {}  # by the library's path


@lru_cache(maxsize=1)
def _libraries(n_modules: int) -> list[Any]:
    """Return the BLAS libraries. They are sought again only after an import."""
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set(library: Any, count: int) -> None:
    # threadpoolctl 3.8 obeys only the first thread that set OpenBLAS's limit. A fit may start and
    # end in any thread, and must not stay in control afterwards.
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(count)
    release(force=False)


def _restore(limited: Limited) -> None:
    while limited:
        library, count = limited.pop()
        if library.num_threads == 1:  # otherwise the user has chosen anew in the meantime
            _set(library, count)


def _seen_by_another_thread(library: Any) -> list[int]:
    seen: list[int] = []
    thread = threading.Thread(target=lambda: seen.append(library.num_threads))
    thread.start()
    thread.join()
    return seen


def _limit(library: Any, own: Limited) -> None:
    count = library.num_threads or 1  # None if the library does not say
    if count == 1:
        return
    if library.filepath in _is_per_thread:
        _set(library, 1)
    else:
        # The scope depends on the library's build and on threadpoolctl's version, so observe it.
        before = _seen_by_another_thread(library)
        _set(library, 1)
        _is_per_thread[library.filepath] = _seen_by_another_thread(library) == before
    (own if _is_per_thread[library.filepath] else _process_wide).append((library, count))


def _begin() -> _Fit:
    own: Limited = []
    for library in _libraries(len(sys.modules)):
        _limit(library, own)
    width = max((count for _, count in (*own, *_process_wide)), default=1)
    return _Fit(threading.get_ident(), width, own, ThreadPoolExecutor(max(width - 1, 1)))


def _end(fit: _Fit) -> None:
    with _lock:
        if fit not in _fits:  # it began before a fork, and its helpers stayed with the parent
            return
        _fits.remove(fit)
        _restore(fit.own)
        if not _fits:
            _restore(_process_wide)
    fit.helpers.shutdown()


@contextmanager
def single_thread() -> Iterator[None]:
    """Hold BLAS to one thread for the length of a fit, and then restore the user's setting."""
    with _lock:
        _fits.append(fit := _begin())
    try:
        yield
    finally:
        _end(fit)


@contextmanager
def helping() -> Iterator[None]:
    """Hold BLAS to one thread in a helper, which a limit for one thread does not reach."""
    own: Limited = []
    with _lock:
        for library, _ in (entry for fit in _fits for entry in fit.own):
            _limit(library, own)
    try:
        yield
    finally:
        with _lock:
            _restore(own)


def _forget_dask_pools() -> None:
    """Drop the pools that Dask keeps, for whose threads a child would wait for ever."""
    scheduler: Any = sys.modules.get("dask.threaded")
    if hasattr(scheduler, "pools"):
        scheduler.default_pool = None
        scheduler.pools.clear()
        scheduler.pools_lock = threading.Lock()


def _reset_in_child() -> None:
    """End all fits in a forked child, which has none of their threads."""
    try:
        for fit in _fits:
            if fit.thread == threading.get_ident():
                _restore(fit.own)
        _fits.clear()
        _restore(_process_wide)
        _forget_dask_pools()
    finally:
        _lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_reset_in_child
    )


def thread_count() -> int:
    """Return the threads that BLAS had, if this thread is the only one fitting, or one."""
    if _stop_signals.get():  # a task has a thread of its own, and no more
        return 1
    with _lock:
        alone = {fit.thread for fit in _fits} == {threading.get_ident()}
        if alone:
            return _fits[0].width
        return 1


def in_parallel(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """Return ``function`` of each item. The caller works too, so no late helper delays it."""
    results = [None] * len(items)
    waiting = iter(list(enumerate(items)))

    def work() -> None:
        for number, item in waiting:
            results[number] = function(item)

    def assist() -> None:
        with helping():
            work()

    count = min(thread_count(), len(items))
    # The context carries NumPy's error state.
    helpers = [_fits[0].helpers.submit(copy_context().run, assist) for _ in range(count - 1)]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return results


class _Stopped(BaseException):
    """A task has ended early, because another one failed or the user interrupted the call."""


def raise_if_stopped() -> None:
    """End the present task if the call that it belongs to has ended. Long tasks ask often.

    Ctrl-C reaches only the main thread, so this is how it reaches the others.
    """
    if any(stopped.is_set() for stopped in _stop_signals.get()):
        raise _Stopped


def side_by_side(tasks: Sequence[Callable[[], Any]]) -> list[Any]:
    """Return the results of independent tasks, each on one thread, so that where does not matter.

    If one fails, the others stop at their next ``raise_if_stopped``, and its error is raised.
    """
    stopped = threading.Event()
    errors: list[BaseException] = []

    def run(task: Callable[[], Any]) -> Any:
        token = _stop_signals.set((*_stop_signals.get(), stopped))
        try:
            raise_if_stopped()
            return task()
        except BaseException as error:
            errors.append(error)
            stopped.set()
            return None
        finally:
            _stop_signals.reset(token)

    try:
        results = in_parallel(run, tasks)
    finally:
        stopped.set()  # Ctrl-C may also come while this thread waits for the others
    if errors:
        raise errors[0]
    return results
