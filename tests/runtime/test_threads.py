"""BLAS has one thread during a fit, and the user's number afterwards."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from tensorly_pbtd import pcp, random_btd
from tensorly_pbtd.data.sources import DaskSource
from tensorly_pbtd.runtime import threads
from tensorly_pbtd.runtime.threads import in_parallel, single_thread, thread_count

USERS = 3  # a number of threads that is hardly any machine's default


def blas():
    return {entry["num_threads"] for entry in threadpool_info() if entry["user_api"] == "blas"}


def fit(callback):
    tensor = random_btd((6, 5, 4), 1, n_blocks=2, snr_db=20, random_state=0)[0]
    return pcp(tensor, 2, random_state=0, callback=callback)


@pytest.fixture
def users_setting():
    with threadpool_limits(USERS, user_api="blas"):
        if blas() != {USERS}:
            pytest.skip("this BLAS has no adjustable threads")
        yield


@pytest.fixture
def elsewhere():
    """Call a function in a second thread, which stays alive."""
    with ThreadPoolExecutor(1) as pool:
        yield lambda function, *arguments: pool.submit(function, *arguments).result(timeout=60)


class Library:
    """A BLAS as threadpoolctl shows it, with a limit for the process or for each thread."""

    def __init__(self, per_thread):
        self.filepath = f"mock-{per_thread}"
        self.state = threading.local() if per_thread else SimpleNamespace()

    @property
    def num_threads(self):
        return getattr(self.state, "count", USERS)

    def set_num_threads(self, count):
        self.state.count = count


@pytest.fixture
def loaded(monkeypatch):
    """The list of libraries that threadpoolctl finds."""
    libraries = []
    controller = SimpleNamespace(select=lambda **_: SimpleNamespace(lib_controllers=[*libraries]))
    monkeypatch.setattr(threads, "ThreadpoolController", lambda: controller)
    threads._libraries.cache_clear()
    yield libraries
    threads._libraries.cache_clear()


def test_restored_after_an_error(users_setting):
    def fail(*_):
        raise KeyError(blas())

    with pytest.raises(KeyError, match=r"\{1\}"):
        fit(fail)
    assert blas() == {USERS}


def test_a_fit_in_a_second_thread_is_limited(users_setting, elsewhere):
    seen = set()
    elsewhere(fit, lambda *_: seen.update(blas()))
    assert seen == {1}
    assert blas() == elsewhere(blas) == {USERS}


def test_the_first_of_two_fits_ends_first(users_setting, elsewhere):
    with ExitStack() as first, ExitStack() as second:
        first.enter_context(single_thread())
        elsewhere(second.enter_context, single_thread())
        first.close()
        during = elsewhere(blas)
        elsewhere(second.close)
    assert during == {1}
    assert blas() == elsewhere(blas) == {USERS}


def test_a_fit_within_a_fit(users_setting):
    with single_thread():
        fit(None)
        assert blas() == {1} and thread_count() == USERS
    assert blas() == {USERS}


def test_other_threads_can_set_limits_after_a_fit(users_setting, elsewhere):
    elsewhere(fit, None)
    with threadpool_limits(2, user_api="blas"):
        assert blas() == {2}


def test_a_setting_made_during_a_fit_stays(users_setting):
    with single_thread():
        threadpool_limits(2, user_api="blas")
    assert blas() == {2}


def test_a_library_that_is_loaded_later(loaded, monkeypatch):
    with single_thread():
        pass
    loaded.append(library := Library(per_thread=False))
    monkeypatch.setitem(sys.modules, "a_module_with_its_own_blas", SimpleNamespace())
    with single_thread():
        assert library.num_threads == 1
    assert library.num_threads == USERS


def test_a_library_that_does_not_tell_its_threads(loaded):
    loaded.append(library := Library(per_thread=False))
    library.set_num_threads(None)
    with single_thread():
        assert thread_count() == 1


def test_limits_for_each_thread_in_overlapping_fits(loaded, elsewhere):
    loaded.append(library := Library(per_thread=True))
    elsewhere(library.set_num_threads, 5)

    def both():
        return library.num_threads, elsewhere(lambda: library.num_threads)

    with ExitStack() as first, ExitStack() as second:
        first.enter_context(single_thread())
        elsewhere(second.enter_context, single_thread())
        seen = [both()]
        first.close()
        seen.append(both())
        elsewhere(second.close)
    assert [*seen, both()] == [(1, 1), (USERS, 1), (USERS, 5)]


def test_limits_for_each_thread_reach_helpers_and_dask(loaded):
    loaded.append(library := Library(per_thread=True))
    barrier = threading.Barrier(USERS, timeout=60)

    def share(_):
        barrier.wait()
        return library.num_threads

    source = DaskSource(da.ones((2, 2)), "float64", None)
    with single_thread():
        assert in_parallel(share, range(USERS)) == [1] * USERS
        assert source.fold(lambda tile: [np.array(library.num_threads)], (), False) == {(): [1]}


FORKS = """
import os, signal, threading, time
import dask.array as da
from threadpoolctl import threadpool_info, threadpool_limits
from tensorly_pbtd.runtime import threads
from tensorly_pbtd.io.reading import read

def blas():
    return {entry["num_threads"] for entry in threadpool_info() if entry["user_api"] == "blas"}

def work():
    assert threads.in_parallel(abs, [-1, -2, -3]) == [1, 2, 3]
    assert read(da.ones((4, 4), chunks=2)).measure().n_observed == 16

def fork():
    pid = os.fork()
    if pid == 0:
        signal.alarm(10)  # ends a child that hangs
    return pid

def finish(pid):
    if pid == 0:
        assert blas() == users
        with threads.single_thread():
            assert blas() <= {1}
            work()
        assert blas() == users
        os._exit(0)
    assert os.waitpid(pid, 0)[1] == 0

threadpool_limits(3, user_api="blas")
users = blas()

# By the fit's own thread, as in a callback. The child finishes that fit too.
with threads.single_thread():
    work()
    pid = fork()
    assert pid or blas() == users
    work()
finish(pid)

# By another thread, while the fit holds the lock.
locked, forked = threading.Event(), threading.Event()

def fit():
    with threads.single_thread():
        work()
        with threads._lock:
            locked.set()
            time.sleep(0.2)
        forked.wait()

thread = threading.Thread(target=fit, daemon=True)
thread.start()
locked.wait()
finish(fork())
forked.set()
thread.join()
assert blas() == users
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
@pytest.mark.slow
def test_a_fork_during_a_fit():
    # In a process of its own, because the threads of JAX do not survive a fork.
    done = subprocess.run(
        [sys.executable, "-c", FORKS],
        cwd=Path(threads.__file__).parents[2],
        env={**os.environ, "TENSORLY_BACKEND": "numpy"},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr
