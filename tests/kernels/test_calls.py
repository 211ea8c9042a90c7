"""Public calls that run on the kernel: threads, Ctrl-C, and agreement with the engine."""

import _thread
import copy
import gc
import pickle
import signal
import threading
import weakref
from functools import partial

import numpy as np
import pytest
import tensorly as tl
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_limits

from tensorly_pbtd import extension, pcp, select_rank
from tensorly_pbtd.io.reading import read
from tensorly_pbtd.kernels import cp
from tensorly_pbtd.kernels.fit import CPFit
from tensorly_pbtd.models.blocks import kernel_problem
from tensorly_pbtd.results.deferred import DeferredWidening
from tensorly_pbtd.search import rounds
from tensorly_pbtd.search.cp import coverage
from tests.support import uniform_cp


def draw(shape, rng, missing=0.0, rank=2):
    factors = [rng.random((n, rank)) ** 2 for n in shape]
    tensor = np.einsum("ir,jr,kr->ijk", *factors) + 0.02 * rng.normal(size=shape)
    return np.where(rng.random(shape) < missing, np.nan, 3e-7 * tensor)


def watch_sweeps(monkeypatch, on_sweeps):
    """Call a function whenever a fit of the kernel is about to go on."""
    ask = cp.raise_if_stopped
    monkeypatch.setattr(cp, "raise_if_stopped", lambda: (ask(), on_sweeps()))


@pytest.mark.parametrize("options", [{}, {"constraints": "nonneg", "scale": 0}, {"center": 0}])
def test_threads_keep_to_the_limit_and_change_nothing(options, rng, monkeypatch):
    X, fits = draw((16, 12, 9), rng, 0.1), []
    for limit in (1, 3):
        threads = set()
        with monkeypatch.context() as patch, threadpool_limits(limit):
            watch_sweeps(patch, lambda threads=threads: threads.add(threading.get_ident()))
            fits.append(select_rank(X, range(1, 4), random_state=0, **options))
        assert (len(threads) == 1) == (limit == 1)
    one, three = fits
    assert [row.elbo for row in one.rows] == [row.elbo for row in three.rows]
    for ours, theirs in zip(*(fit.best.posterior.factor_stds for fit in fits), strict=True):
        assert_array_equal(tl.to_numpy(ours), tl.to_numpy(theirs))


@pytest.mark.parametrize("limit", [1, 3])
def test_ctrl_c_stops_every_thread(limit, rng, monkeypatch, request):
    # A shell starts a background job with the signal ignored.
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(partial(signal.signal, signal.SIGINT, usual))
    monkeypatch.setattr(cp, "_WORK_AT_ONCE", 0)  # so that sweeps can be counted
    X, sweeps, lock = draw((16, 12, 9), rng, 0.1), [], threading.Lock()

    def count():
        with lock:
            sweeps.append(1)
            if len(sweeps) == 20:
                _thread.interrupt_main()

    watch_sweeps(monkeypatch, count)
    with threadpool_limits(limit), pytest.raises(KeyboardInterrupt):
        select_rank(X, range(2, 6), random_state=0)
    n_before_the_stop = len(sweeps)
    with threadpool_limits(limit):
        select_rank(X, range(2, 6), random_state=0)
    assert n_before_the_stop < len(sweeps) / 10


@pytest.mark.parametrize("options", [{}, {"constraints": "nonneg"}])
@pytest.mark.parametrize("missing", [0, 0.2])
def test_the_bootstrap_gives_the_engines_bars(missing, options, rng, monkeypatch):
    X = draw((20, 12, 9), rng, missing)
    start = pcp(X, 2, random_state=0, **options)
    call = partial(pcp, X, 2, init=start, inference="bootstrap", random_state=0, **options)
    ours = call()
    monkeypatch.setenv(extension.SWITCH, "0")
    for own, other in zip(ours.posterior.factor_stds, call().posterior.factor_stds, strict=True):
        assert_allclose(tl.to_numpy(own), tl.to_numpy(other), rtol=0.1)


@pytest.mark.filterwarnings("ignore::UserWarning")  # the spoilt data have no stable rank
def test_hidden_entries_are_a_tenth_of_each_slice_and_never_reach_their_fit(rng, monkeypatch):
    X, fits = draw((20, 30, 10), rng), []
    hidden = kernel_problem.mark_hidden(read(X, None).measure(), np.random.default_rng(0))
    for mode in range(3):
        assert_allclose(hidden.mean(mode), 0.1)

    fit_held_out = kernel_problem.KernelProblem.fit_held_out
    monkeypatch.setattr(kernel_problem, "mark_hidden", lambda *_: hidden)
    monkeypatch.setattr(
        kernel_problem.RankFits,
        "pose",
        lambda request, n, pose=kernel_problem.RankFits.pose: pose(
            request.changed(rng=np.random.default_rng(0)), n
        ),
    )
    monkeypatch.setattr(
        kernel_problem.KernelProblem,
        "fit_held_out",
        lambda *arguments: fits.append(fit_held_out(*arguments)) or fits[-1],
    )
    select = partial(select_rank, ranks=[2], scale=0, center=1, random_state=0)
    errors = [select(tensor).rows[0].held_out_error for tensor in (X, np.where(hidden, -5 * X, X))]
    assert_allclose(fits[0].terms.to_tensor(), fits[-1].terms.to_tensor(), atol=1e-9)
    assert errors[1] > 1
    monkeypatch.setenv(extension.SWITCH, "0")
    assert errors[0] == pytest.approx(select(X).rows[0].held_out_error, rel=0.2)


def test_starts_that_agree_on_a_poor_optimum_are_overruled(rng, monkeypatch):
    """Every start of rank 2 keeps the strongest and the weakest of three components."""
    factors = [np.linalg.qr(rng.normal(size=(n, 3)))[0] for n in (26, 12, 10)]
    X = np.einsum("r,ir,jr,kr->ijk", [20, 10, 1], *factors) + 0.01 * rng.normal(size=(26, 12, 10))
    fit, poor_elbos = kernel_problem.RankFits.fit, []

    def fit_poorly(fits, rank):
        if rank != 2:
            return fit(fits, rank)
        problem = fits.held.problem
        columns = problem.lower([factor[:, ::2] for factor in factors])
        start = CPFit(columns, np.array([20, 1]) / fits.held.data.scale, 1e3)
        poor = cp.fit_cp(problem, start, is_variational=True, max_sweeps=5, tolerance=0)
        bare = fits._keep_better(rank, poor)
        poor_elbos.append(bare.elbo)
        return bare

    monkeypatch.setattr(kernel_problem.RankFits, "fit", fit_poorly)
    row = select_rank(X, [2], inference="variational", random_state=0).rows[0]
    assert row.explained_variance == pytest.approx(500 / 501, abs=2e-3)
    assert row.elbo > max(poor_elbos) + 1000


@pytest.mark.parametrize("seed", [2, 4, 5, 9])
def test_a_poor_fits_offsets_do_not_lead_later_starts_back_to_it(seed):
    """Offsets across two modes can cancel a huge component, which is a common poor optimum."""
    X, signal, _ = uniform_cp(seed, rank=3)
    for random_state in range(3):
        fit = pcp(X, 3, center=(0, 2), random_state=random_state)
        assert np.sqrt(np.mean((tl.to_numpy(fit.predict()) - signal) ** 2)) < 0.008


def test_a_large_tensor_is_searched_on_its_core_and_ends_as_the_engine_does(rng, monkeypatch):
    factors = [rng.normal(size=(n, 2)) for n in (90, 80, 70)]
    X = 1e9 * (np.einsum("ir,jr,kr->ijk", *factors) + rng.normal(size=(90, 80, 70)))
    sketches, compress = [], rounds.compress_clear_signal
    monkeypatch.setattr(coverage, "_MOST_SEARCHED", 1000)
    monkeypatch.setattr(
        rounds, "compress_clear_signal", lambda *a: sketches.append(compress(*a)) or sketches[-1]
    )
    ours = pcp(X, 2, random_state=0)
    assert len(sketches) == 1 and sketches[0] is not None
    monkeypatch.setenv(extension.SWITCH, "0")
    theirs = pcp(X, 2, random_state=0)
    assert ours.elbo == pytest.approx(theirs.elbo, abs=0.1)
    assert_allclose(*(tl.to_numpy(fit.to_tensor()) / 1e9 for fit in (ours, theirs)), atol=5e-3)


def test_error_bars_that_wait_need_no_data_and_are_saved_whole(rng):
    X = draw((16, 12, 9), rng)
    watched = weakref.ref(X)
    fit = pcp(X, 2, random_state=0)
    del X
    gc.collect()
    assert watched() is None

    saved = pickle.dumps(fit)
    assert DeferredWidening.__name__.encode() not in saved
    for other in (pickle.loads(saved), copy.deepcopy(fit)):
        for own, kept in zip(fit.posterior.factor_stds, other.posterior.factor_stds, strict=True):
            assert_array_equal(tl.to_numpy(own), tl.to_numpy(kept))
