"""Time and memory beside TensorLy, pyttb and pyTensorlab, all in one run.

python benchmarks/speed.py [PART ...] [--data FOLDER]
"""

from __future__ import annotations

import contextlib
import importlib.util
import io
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import tensorly as tl
from _common import (
    best_time,
    correlated_cp,
    error,
    heading,
    public_data,
    quietly,
    row,
    run_parts,
    timed,
)
from tensorly.decomposition import non_negative_parafac_hals, parafac, tucker

from tensorly_pbtd import pbtd, pcp, ptucker, random_btd

REPEATS = 3
LARGE = [(28, 64, 4392), (200, 200, 200)]
#: The rank and the number of blocks of the data, and the call that fits them.
MODELS: dict[str, tuple[int, int, Callable[..., Any]]] = {
    "pcp": (1, 12, partial(pcp, rank=12, random_state=0)),
    "ptucker": (12, 1, partial(ptucker, rank=12, random_state=0)),
    "BTD(4,3)": (3, 4, partial(pbtd, rank=3, n_blocks=4, random_state=0)),
}


def make(shape: tuple[int, ...], model: str, seed: int = 0) -> tuple[Any, Any]:
    rank, blocks, _ = MODELS[model]
    return random_btd(shape, rank, n_blocks=blocks, snr_db=10, random_state=seed)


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
    with quietly():
        fit(tensor, n_iter_max=count, tol=0, callback=lambda *_: stamps.append(time.perf_counter()))
    return float(np.median(np.diff(stamps)))


def peer_sweep_time(fit: Callable[[int], Any], count: int = 10) -> float:
    """What a further sweep adds. Each run is repeated, since a first one pays for fresh memory."""
    return (best_time(2, fit, 2 + count)[1] - best_time(2, fit, 2)[1]) / count


def pyttb_fit(tensor: np.ndarray) -> Callable[[int], Any]:
    import pyttb

    data = pyttb.tensor(np.asfortranarray(tensor))
    return lambda count: pyttb.cp_als(data, 12, maxiters=count, stoptol=0, printitn=0)


def tensorlab_cpd(tensor: np.ndarray, rank: int = 12) -> Any:
    import pytensorlab

    with quietly(), contextlib.redirect_stdout(io.StringIO()):
        factors = pytensorlab.cpd(tensor, rank)[0].factors
    return tl.cp_tensor.CPTensor((None, list(factors)))


def sweeps(_: str | None) -> None:
    heading(
        "One sweep, as a multiple of the floor",
        ["shape", "order", "floor, ms", *MODELS, "parafac", "pyttb"],
    )
    for shape in [*LARGE, (4392, 64, 28), (64, 4392, 28)]:
        for order in "CF":
            tensors = {model: np.asarray(make(shape, model)[0], order=order) for model in MODELS}
            tensor = tensors["pcp"]
            # In turns, because a shared machine's speed drifts.
            times = [
                [floor(tensor), *(sweep_time(MODELS[m][2], tensors[m]) for m in MODELS)]
                for _ in range(3)
            ]
            base, *ours = np.median(times, axis=0).tolist()
            ours = [seconds / base for seconds in ours]
            als = partial(parafac, tensor, 12, init="random", tol=1e-300, random_state=0)
            peers = [peer_sweep_time(fit) / base for fit in (als, pyttb_fit(tensor))]
            row("x".join(map(str, shape)), order, base * 1e3, *ours, *peers)


def settings_of(model: str, rank: int = 12) -> dict[str, dict[str, Callable[..., Any]]]:
    """For each peer, its default call first, then the settings that can be quicker."""
    quicker = {
        "randomised SVD": {"svd": "randomized_svd", "random_state": 0},
        "random start": {"init": "random", "random_state": 0},
    }
    if model != "pcp":
        call = partial(tucker, rank=[rank] * 3)
        quicker["random start, randomised SVD"] = {
            **quicker["random start"],
            "svd": "randomized_svd",
        }
        return {"tucker": {"default": call, **{k: partial(call, **v) for k, v in quicker.items()}}}
    quicker["randomised SVD, tol=1e-6"] = {**quicker["randomised SVD"], "tol": 1e-6}
    quicker["randomised SVD, line search"] = {**quicker["randomised SVD"], "linesearch": True}
    call = partial(parafac, rank=rank)
    return {
        "parafac": {"default": call, **{k: partial(call, **v) for k, v in quicker.items()}},
        "pyTensorlab": {"default": partial(tensorlab_cpd, rank=rank)},
    }


CALLS = [
    "data",
    "call",
    "s",
    "error",
    "peer",
    "default: s (error)",
    "best: s (error)",
    "setting",
    "speed-up: default",
    "best",
]


def compare_calls(
    name: str, model: str, fit: Callable[..., Any], tensor: np.ndarray, truth: Any, rank: int = 12
) -> None:
    """A peer's best setting is the quickest of those within 3% of its least error."""
    ours, seconds = best_time(REPEATS, fit, tensor)
    for peer, settings in settings_of(model, rank).items():
        runs = {}
        for setting, call in settings.items():
            with quietly():
                theirs, their_seconds = best_time(REPEATS, call, tensor)
            runs[setting] = (their_seconds, error(theirs, truth))
        least = min(miss for _, miss in runs.values())
        best = min((s for s in runs if runs[s][1] <= 1.03 * least), key=lambda s: runs[s][0])
        shown = [runs["default"], runs[best]]
        cells = [f"{their_seconds:.3g} ({miss:.3g})" for their_seconds, miss in shown]
        ratios = [their_seconds / seconds for their_seconds, _ in shown]
        row(name, model, seconds, error(ours, truth), peer, *cells, best, *ratios)


def calls(_: str | None) -> None:
    heading(f"A whole call, the quickest of {REPEATS} for everyone", CALLS)
    for shape in LARGE:
        for model, (_, _, fit) in MODELS.items():
            compare_calls("x".join(map(str, shape)), model, fit, *make(shape, model))


def collinear(_: str | None) -> None:
    heading(f"Correlated CP components at 30 dB, the quickest of {REPEATS} for everyone", CALLS)
    for shape, rank, cosine in [((200,) * 3, 12, 0.9), ((40,) * 3, 5, 0.9), ((40,) * 3, 5, 0.95)]:
        name = f"{'x'.join(map(str, shape))}, rank {rank}, cosine {cosine}"
        fit = partial(pcp, rank=rank, random_state=0)
        compare_calls(name, "pcp", fit, *correlated_cp(shape, rank, cosine, 30, 0), rank)


def small(_: str | None) -> None:
    heading(f"At 40x40x40, the quickest of {REPEATS} for everyone", CALLS)
    for model, (_, _, fit) in MODELS.items():
        compare_calls("40x40x40", model, fit, *make((40, 40, 40), model))


def backends(_: str | None) -> None:
    names = [
        n
        for n, module in (("pytorch", "torch"), ("jax", "jax"))
        if importlib.util.find_spec(module)
    ]
    heading(
        "Time relative to NumPy in float64: a sweep / a whole call",
        ["shape", "model", "NumPy float32", *names],
    )
    for shape in LARGE:
        for model, (_, _, fit) in MODELS.items():
            tensor, turns = make(shape, model)[0], []
            kinds = [("numpy", "float64"), ("numpy", "float32"), *((n, "float64") for n in names)]
            for name, dtype in 5 * kinds:
                with tl.backend_context(name):
                    data = tl.tensor(tensor.astype(dtype))
                    tl.to_numpy(data)  # waits for JAX, which copies in the background
                    turns.append((timed(fit, data)[1], sweep_time(fit, data)))
            times = np.median(np.reshape(turns, (5, -1, 2)), axis=0)
            cells = (
                f"{sweep / times[0][1]:.2f} / {call / times[0][0]:.2f}" for call, sweep in times[1:]
            )
            row("x".join(map(str, shape)), model, *cells)


def peak(fit: Callable[..., Any], tensor: np.ndarray) -> float:
    tracemalloc.start()
    fit(tensor)
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most / tensor.nbytes


def memory(_: str | None) -> None:
    heading(
        "Peak memory beyond the input, as a multiple of it",
        ["shape", "model", "complete", "float32", "30% missing"],
    )
    for shape in LARGE:
        for model, (_, _, fit) in MODELS.items():
            tensor = make(shape, model)[0]
            holed = np.where(np.random.default_rng(0).random(shape) < 0.3, np.nan, tensor)
            row(
                "x".join(map(str, shape)),
                model,
                *(peak(fit, x) for x in (tensor, tensor.astype("float32"), holed)),
            )


def scaling(_: str | None) -> None:
    heading(
        "Larger problems, at 10 dB", ["shape", "structure", "s", "peak memory / input", "error"]
    )
    for shape, rank, blocks in [
        ((28, 64, 4392), 3, 4),
        ((28, 64, 43920), 3, 4),
        ((200, 200, 200), 1, 12),
        ((431, 431, 431), 1, 12),
        ((200, 200, 200), 1, 100),
        ((200, 200, 200), 40, 1),
        ((24,) * 5, 1, 12),
        ((24,) * 5, 2, 3),
        ((24,) * 5, 4, 1),
    ]:
        tensor, truth = random_btd(shape, rank, n_blocks=blocks, snr_db=10, random_state=0)
        fit = partial(pbtd, rank=rank, n_blocks=blocks, random_state=0)
        result, seconds = timed(fit, tensor)
        row(
            "x".join(map(str, shape)),
            f"BTD({blocks},{rank})",
            seconds,
            peak(fit, tensor),
            error(result, truth),
        )


def nonneg(_: str | None) -> None:
    heading("One non-negative CP sweep, rank 12", ["shape", "ms", "TensorLy's HALS, ms", "ratio"])
    for shape in [(40, 40, 40), *LARGE]:
        rng = np.random.default_rng(0)
        tensor = tl.cp_to_tensor((None, [rng.random((n, 12)) ** 3 for n in shape]))
        tensor += 0.3 * tensor.std() * rng.standard_normal(shape)
        ours = sweep_time(partial(pcp, rank=12, constraints="nonneg", random_state=0), tensor)
        hals = partial(
            non_negative_parafac_hals, tensor, 12, init="random", tol=1e-300, random_state=0
        )
        theirs = peer_sweep_time(hals)
        row("x".join(map(str, shape)), ours * 1e3, theirs * 1e3, ours / theirs)


def real(folder: str | None) -> None:
    heading(
        "Real data, total rank 12, one run each",
        ["data", "call", "s", "relative residual", "converged"],
    )
    pines = tl.datasets.load_indian_pines().tensor.astype(float)
    for name, tensor in (
        ("Indian Pines", pines),
        ("Flow Injection", public_data(folder, "fia.mat")),
    ):
        if tensor is None:
            continue
        fits = {model: fit for model, (_, _, fit) in MODELS.items()}
        fits["parafac"] = partial(parafac, rank=12)
        fits["parafac, randomised SVD"] = partial(parafac, rank=12, svd="randomized_svd")
        fits["parafac, 1000 sweeps allowed"] = partial(
            parafac, rank=12, n_iter_max=1000, svd="randomized_svd"
        )
        fits["pyTensorlab cpd"], fits["tucker"] = tensorlab_cpd, partial(tucker, rank=[12] * 3)
        fits["tucker, random start"] = partial(tucker, rank=[12] * 3, init="random")
        for call, fit in fits.items():
            with quietly():
                result, seconds = timed(fit, tensor)
            row(name, call, seconds, error(result, tensor), getattr(result, "converged", ""))


if __name__ == "__main__":
    run_parts(__doc__, sweeps, calls, collinear, small, backends, memory, scaling, nonneg, real)
