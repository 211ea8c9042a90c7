"""Large sparse tensors beside pyttb, and the reading of a MAT-file beside SciPy.

python benchmarks/sparse_data.py [PART ...]

The part "growth" needs 10 GB of memory.
"""

from __future__ import annotations

import contextlib
import io
import multiprocessing
import resource
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import scipy.io
from _common import best_time, heading, quietly, row, run_parts, timed
from scipy.optimize import linear_sum_assignment
from scipy.sparse import coo_array
from speed import peer_sweep_time, sweep_time

import matlab_bridge as mb
from tensorly_pbtd import pcp

SHAPE, RANK, SEED = (100_000, 100_000, 1000), 10, 1000
MODELS: dict[str, dict[str, Any]] = {
    "Gaussian": {},
    "Poisson": {"likelihood": "poisson", "constraints": "nonneg"},
}


def events(count: int) -> tuple[coo_array, list[np.ndarray]]:
    """Each component touches a tenth of the slices of each mode."""
    rng = np.random.default_rng(SEED)
    factors = [rng.random((n, RANK)) * (rng.random((n, RANK)) < 0.1) for n in SHAPE]
    sizes = rng.multinomial(count, rng.dirichlet(np.full(RANK, 10)))
    indices = [
        np.concatenate(
            [
                rng.choice(len(u), n, p=u / u.sum()).astype("i4")
                for u, n in zip(f.T, sizes, strict=True)
            ]
        )
        for f in factors
    ]
    return coo_array((np.ones(count), indices), SHAPE), factors


def found(truth: list[np.ndarray], factors: list[np.ndarray]) -> int:
    """The components that are matched at a congruence of 0.9."""
    units = ([u / (np.linalg.norm(u, axis=0) + 1e-300) for u in side] for side in (truth, factors))
    cosines = np.prod([np.abs(a.T @ b) for a, b in zip(*units, strict=True)], axis=0)
    return int(np.sum(cosines[linear_sum_assignment(-cosines)] > 0.9))


def whole_call(model: str) -> tuple[float, int, float, int]:
    tensor, truth = events(5_000_000)
    with quietly():
        fit, seconds = timed(pcp, tensor, RANK, random_state=SEED, **MODELS[model])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # kilobytes on Linux
    return seconds, fit.n_iter, peak, found(truth, fit.factors)


def calls(_: str | None) -> None:
    heading(
        "A default call on 5 million entries, in a process of its own",
        ["model", "s", "sweeps", "peak resident, GB", "components found"],
    )
    for model in MODELS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            row(model, *pool.submit(whole_call, model).result())


def our_sweep(model: str, tensor: coo_array, truth: list[np.ndarray]) -> float:
    start = (np.ones(RANK), [factor + 0.01 for factor in truth])
    return sweep_time(partial(pcp, rank=RANK, init=start, **MODELS[model]), tensor, 4)


def sweeps(_: str | None) -> None:
    import pyttb

    heading("One sweep over 5 million entries", ["model", "s", "peer", "its s", "times faster"])
    tensor, truth = events(5_000_000)
    tensor.sum_duplicates()
    data = pyttb.sptensor(np.transpose(tensor.coords).astype(int), tensor.data[:, None], SHAPE)
    peers = {
        "Gaussian": partial(pyttb.cp_als, data, RANK),
        "Poisson": partial(pyttb.cp_apr, data, RANK, maxinneriters=1),  # its quickest sweep
    }
    for model, peer in peers.items():
        with quietly(), contextlib.redirect_stdout(io.StringIO()):
            theirs = peer_sweep_time(lambda n, fit=peer: fit(maxiters=n, stoptol=0, printitn=0), 4)
        ours = our_sweep(model, tensor, truth)
        row(model, ours, peer.func.__name__, theirs, theirs / ours)


def growth(_: str | None) -> None:
    heading("One sweep, s", ["entries", *MODELS])
    for count in (500_000, 5_000_000, 50_000_000):
        tensor, truth = events(count)
        row(f"{count:,}", *(our_sweep(model, tensor, truth) for model in MODELS))


def reading(_: str | None) -> None:
    heading("An uncompressed MAT-file, the quickest of 9", ["MB", "ms", "over SciPy's"])
    with tempfile.TemporaryDirectory() as folder:
        for side in (30, 100, 300):
            tensor, path = np.random.default_rng(SEED).random((side,) * 3), f"{folder}/data.mat"
            scipy.io.savemat(path, {"X": tensor})
            ours, theirs = (best_time(9, f, path)[1] for f in (mb.load_tensor, scipy.io.loadmat))
            row(tensor.nbytes / 1e6, 1e3 * ours, ours / theirs)


if __name__ == "__main__":
    run_parts(__doc__, calls, sweeps, growth, reading)
