"""Large sparse tensors beside pyttb, and large MAT-files."""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import psutil
import scipy.io
from _common import (
    FIRST_SEED,
    Rows,
    best_time,
    format_count,
    format_rough,
    match_components,
    pick,
    timed,
)
from _peers import silence
from scipy.sparse import coo_array
from speed import sweep_time

import matlab_bridge as mb
from tensorly_pbtd import pcp

RANK = 10
MODELS: dict[str, dict[str, Any]] = {
    "Gaussian": {},
    "Poisson": {"likelihood": "poisson", "constraints": "nonneg"},
}


def draw_events(shape: tuple[int, ...], count: int) -> tuple[coo_array, list[np.ndarray]]:
    """Each component touches a tenth of the slices of each mode."""
    rng = np.random.default_rng(FIRST_SEED)
    factors = [rng.random((n, RANK)) * (rng.random((n, RANK)) < 0.1) for n in shape]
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
    return coo_array((np.ones(count), indices), shape), factors


def sparse() -> Rows:
    import pyttb

    yield "Likelihood", "Seconds", "Components found", "A sweep, times faster than pyttb's"
    shape, count = pick(((20_000, 20_000, 1000), 1_000_000), ((200, 200, 100), 5000))
    tensor, truth = draw_events(shape, count)
    tensor.sum_duplicates()
    data = pyttb.sptensor(np.transpose(tensor.coords).astype(int), tensor.data[:, None], shape)
    peers = {
        "Gaussian": partial(pyttb.cp_als, data, RANK, stoptol=0, printitn=0),
        "Poisson": partial(pyttb.cp_apr, data, RANK, stoptol=0, printitn=0, maxinneriters=1),
    }
    for name, options in MODELS.items():
        fit, seconds = timed(pcp, tensor, RANK, random_state=FIRST_SEED, **options)
        found = format_count(match_components(truth, fit.factors)[0] > 0.9)
        with silence():
            short, long = (timed(peers[name], maxiters=n)[1] for n in (2, 6))
        start = (np.ones(RANK), [factor + 0.01 for factor in truth])
        ours = sweep_time(partial(pcp, rank=RANK, init=start, **options), tensor, 5)
        yield name, format_rough(seconds), found, format_rough((long - short) / 4 / ours)


def write_file(path: Path, side: int) -> None:
    """Write a rank-12 CP tensor at 10 dB, slab by slab."""
    rng = np.random.default_rng(0)
    a, b, c = rng.standard_normal((3, side, 12))
    std = np.sqrt(12 / 10)
    mb.save_tensor(path, np.zeros((2, 2, 2)), version="7.3")
    with h5py.File(path, "r+") as file:
        attributes = dict(file["X"].attrs)
        del file["X"]
        data = file.create_dataset("X", (side,) * 3, "f8", chunks=(10, min(side, 100), side))
        data.attrs.update(attributes)
        for start in range(0, side, 10):
            slab = (c[start : start + 10, None] * b) @ a.T
            data[start : start + 10] = slab + std * rng.standard_normal(slab.shape)


def read_file(path: Path) -> None:
    with path.open("rb") as file:
        while file.read(2**26):
            pass


def watch_memory(command: list[str]) -> float:
    """Run the command, and return its peak resident bytes."""
    process, peak = psutil.Popen(command), 0
    while process.poll() is None:
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.02)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return peak


def file() -> Rows:
    yield "File, GB", "Seconds", "In plain reads of it", "Peak memory, GB"
    with tempfile.TemporaryDirectory() as folder:
        data, result = Path(folder) / "data.mat", Path(folder) / "fit.mat"
        write_file(data, pick(800, 40))
        command = [sys.executable, "-m", "matlab_bridge", "fit", str(data), "-o", str(result)]
        peak, seconds = timed(
            watch_memory, [*command, "--model", "cp", "--rank", "12", "--seed", "0", "--quiet"]
        )
        values = data.stat().st_size / 1e9, seconds, seconds / timed(read_file, data)[1], peak / 1e9
        yield [format_rough(value) for value in values]


def reading() -> Rows:
    yield "MB", "Time of `load_tensor` over SciPy's `loadmat`"
    with tempfile.TemporaryDirectory() as folder:
        for side in pick((30, 300), (30,)):
            tensor, path = np.random.default_rng(0).random((side,) * 3), f"{folder}/data.mat"
            scipy.io.savemat(path, {"X": tensor})
            ours, theirs = (best_time(f, path)[1] for f in (mb.load_tensor, scipy.io.loadmat))
            yield tensor.nbytes / 1e6, format_rough(ours / theirs)


TABLES = (sparse, file, reading)
