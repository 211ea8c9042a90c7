"""Time and memory on large dense tensors, beside TensorLy, pyttb and pyTensorlab."""

from __future__ import annotations

import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import tensorly as tl
from _common import (
    FIRST_SEED,
    Rows,
    best_time,
    error,
    format_rough,
    format_shape,
    hide_entries,
    list_cases,
    pick,
    timed,
)
from _peers import fit_tensorlab, silence
from tensorly.decomposition import parafac, parafac2, tucker

from tensorly_pbtd import pbtd, pcp, pparafac2, ptucker, random_btd

#: The rank and the number of blocks of the data, and the call that fits them.
MODELS: dict[str, tuple[int, int, Callable[..., Any]]] = {
    "pcp": (1, 12, partial(pcp, rank=12, random_state=0)),
    "ptucker": (12, 1, partial(ptucker, rank=12, random_state=0)),
    "BTD(4,3)": (3, 4, partial(pbtd, rank=3, n_blocks=4, random_state=0)),
}


def list_shapes() -> list[tuple[int, ...]]:
    return pick([(28, 64, 4392), (200, 200, 200)], [(30, 30, 30)])


def draw_data(shape: tuple[int, ...], model: str) -> tuple[Any, Any]:
    rank, blocks, _ = MODELS[model]
    return random_btd(shape, rank, n_blocks=blocks, snr_db=10, random_state=FIRST_SEED)


def floor(tensor: np.ndarray) -> float:
    """Two bare products with 12 columns: along the first axis in memory, and along the last."""
    stored = tensor.T if tensor.flags.f_contiguous else tensor
    first, last = (np.ones((12, stored.shape[axis]), stored.dtype) for axis in (0, -1))

    def products() -> None:
        first @ stored.reshape(len(stored), -1)
        stored.reshape(-1, stored.shape[-1]) @ last.T

    return float(np.median([timed(products)[1] for _ in range(15)]))


def sweep_time(fit: Callable[..., Any], tensor: Any, count: int = 20) -> float:
    """The median time between two calls of the callback."""
    stamps: list[float] = []
    fit(tensor, n_iter_max=count, tol=0, callback=lambda *_: stamps.append(time.perf_counter()))
    return float(np.median(np.diff(stamps)))


def peer_sweep_time(fit: Callable[[int], Any], count: int = 4) -> float:
    """What a further sweep adds. Each run is repeated, since a first one pays for fresh memory."""
    return (best_time(fit, 2 + count)[1] - best_time(fit, 2)[1]) / count


def sweeps() -> Rows:
    import pyttb

    yield "Shape", *MODELS, "`parafac`", "pyttb's `cp_als`"
    for shape in list_shapes():
        ours = [sweep_time(MODELS[model][2], draw_data(shape, model)[0]) for model in MODELS]
        tensor = draw_data(shape, "pcp")[0]
        data = pyttb.tensor(np.asfortranarray(tensor))  # the order that suits it
        peers = [
            partial(parafac, tensor, 12, init="random", tol=1e-300, random_state=0),
            lambda n, data=data: pyttb.cp_als(data, 12, maxiters=n, stoptol=0, printitn=0),
        ]
        with silence():
            ratios = np.array([*ours, *map(peer_sweep_time, peers)]) / floor(tensor)
        yield format_shape(shape), *(f"{ratio:.1f}" for ratio in ratios)


def list_settings(model: str) -> list[Callable[..., Any]]:
    """Return TensorLy's default call, and then the settings that can be quicker."""
    call = partial(parafac, rank=12) if model == "pcp" else partial(tucker, rank=[12] * 3)
    sketched = {"svd": "randomized_svd"}
    others = [sketched | {"tol": 1e-6}] if model == "pcp" else [sketched | {"init": "random"}]
    return [partial(call, random_state=0, **o) for o in [{}, sketched, {"init": "random"}, *others]]


def calls() -> Rows:
    """A peer's best setting is the quickest of those within 3% of its least error."""
    yield (
        "Shape",
        "Call",
        "Seconds",
        "Times faster than TensorLy's best",
        "Than its default",
        "Than pyTensorlab",
        "Error over TensorLy's",
    )
    for shape in list_shapes():
        for model, (_, _, fit) in MODELS.items():
            tensor, truth = draw_data(shape, model)
            ours, seconds = best_time(fit, tensor)
            runs = [best_time(call, tensor) for call in list_settings(model)]
            times, errors = np.transpose([(s, error(peer, truth)) for peer, s in runs])
            peers = [times[errors <= 1.03 * errors.min()].min(), times[0]]
            cells = [format_rough(theirs / seconds) for theirs in peers]
            is_cp = model == "pcp"
            cells += [format_rough(best_time(fit_tensorlab, tensor)[1] / seconds) if is_cp else ""]
            yield (
                format_shape(shape),
                model,
                format_rough(seconds),
                *cells,
                f"{error(ours, truth) / errors.min():.2f}",
            )


def measure_peak(fit: Callable[..., Any], tensor: np.ndarray) -> float:
    tracemalloc.start()
    fit(tensor)
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most / tensor.nbytes


def variants() -> Rows:
    yield "Call", "float32", "PyTorch", "JAX", "90% missing", "Memory", "With 30% missing"
    for model, (_, _, fit) in list_cases(MODELS.items()):
        tensor = draw_data(list_shapes()[-1], model)[0]
        times = [best_time(fit, data)[1] for data in (tensor, tensor.astype("float32"))]
        for backend in ("pytorch", "jax"):
            with tl.backend_context(backend):
                data = tl.tensor(tensor)
                tl.to_numpy(data)  # waits for JAX, which copies in the background
                times.append(best_time(fit, data)[1])
        times.append(best_time(fit, hide_entries(tensor, 0.9, FIRST_SEED)[0])[1])
        peaks = [measure_peak(fit, x) for x in (tensor, hide_entries(tensor, 0.3, FIRST_SEED)[0])]
        yield model, *(format_rough(value) for value in (*np.divide(times[1:], times[0]), *peaks))


def long_mode() -> Rows:
    """The peer starts from a randomized SVD, or at random if that is quicker and as good."""
    yield "Shape", "Seconds", "Times faster than `parafac`", "Error over its"
    for length in list_cases((10_000, 50_000)):
        shape = (length, 20, 10)
        tensor, truth = random_btd(shape, 1, n_blocks=5, snr_db=10, random_state=FIRST_SEED)
        ours, seconds = best_time(pcp, tensor, 5, random_state=0)
        settings = ({"svd": "randomized_svd"}, {"init": "random"})
        runs = [best_time(parafac, tensor, 5, random_state=0, **options) for options in settings]
        times, errors = np.transpose([(s, error(peer, truth)) for peer, s in runs])
        speed_up = times[errors <= 1.03 * errors.min()].min() / seconds
        cells = map(format_rough, (seconds, speed_up))
        yield format_shape(shape), *cells, f"{error(ours, truth) / errors.min():.2f}"


def slices() -> Rows:
    yield "Slices", "Seconds", "Times faster than 100 sweeps of TensorLy's `parafac2`"
    rng, rank, count = np.random.default_rng(FIRST_SEED), 10, pick(300, 10)
    mixing, spectra = np.linalg.cholesky(0.3 + 0.7 * np.eye(rank)).T, rng.random((100, rank))
    runs = [
        np.linalg.qr(rng.normal(size=(n, rank)))[0]
        @ mixing
        * rng.uniform(0.5, 1.5, rank)
        @ spectra.T
        + 0.02 * rng.normal(size=(n, 100))
        for n in rng.integers(180, 221, count)
    ]
    ours, theirs = (
        timed(fit, runs, rank, random_state=0)[1]
        for fit in (pparafac2, partial(parafac2, n_iter_max=100))
    )
    yield count, format_rough(ours), format_rough(theirs / ours)


TABLES = (calls, sweeps, variants, long_mode, slices)
