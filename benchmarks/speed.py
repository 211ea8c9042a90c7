"""Time and memory beside TensorLy, pyttb and pyTensorlab, all in one run.

python benchmarks/speed.py [sweeps calls small backends memory scaling nonneg real] [--data FOLDER]
"""

from __future__ import annotations

import argparse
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
from _common import best_time, describe_machine, error, heading, public_data, quietly, row, timed
from tensorly.decomposition import non_negative_parafac_hals, parafac, tucker

from tensorly_pbtd import pbtd, pcp, ptucker, random_btd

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


def peer_sweep_time(fit: Callable[[int], Any]) -> float:
    return (best_time(2, fit, 12)[1] - best_time(2, fit, 2)[1]) / 10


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


def calls(_: str | None) -> None:
    heading(
        "A whole default call",
        ["shape", "model", "s", "error", "peer", "its s", "its error", "speed-up"],
    )
    tensorlab_cpd(make((20, 20, 20), "pcp")[0])  # compiles on first use
    peers = {
        "pcp": {"parafac": partial(parafac, rank=12), "pyTensorlab": tensorlab_cpd},
        "ptucker": {"tucker": partial(tucker, rank=[12] * 3)},
        "BTD(4,3)": {"tucker": partial(tucker, rank=[12] * 3)},
    }
    for shape in LARGE:
        for model, (_, _, fit) in MODELS.items():
            tensor, truth = make(shape, model)
            ours, seconds = best_time(3, fit, tensor)
            for name, peer in peers[model].items():
                theirs, their_seconds = best_time(3 if name == "pyTensorlab" else 1, peer, tensor)
                cells = (error(ours, truth), name, their_seconds, error(theirs, truth))
                row("x".join(map(str, shape)), model, seconds, *cells, their_seconds / seconds)


def small(_: str | None) -> None:
    heading("BTD(4,3) at 40x40x40, median of ten seeds", ["call", "s", "against", "its s", "ratio"])
    fit, times = MODELS["BTD(4,3)"][2], []
    for seed in range(10):
        tensor = make((40, 40, 40), "BTD(4,3)", seed)[0]
        holed = np.where(np.random.default_rng(seed).random(tensor.shape) < 0.5, np.nan, tensor)
        runs = [timed(parafac, tensor, 12), timed(fit, tensor), timed(fit, holed)]
        times.append([seconds for _, seconds in runs])
    peer, whole, holed = np.median(times, axis=0).tolist()
    row("complete", whole, "parafac, rank 12", peer, whole / peer)
    row("half missing", holed, "the complete fit", whole, holed / whole)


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
        "Real data, total rank 12, default calls",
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
        fits["parafac, 1000 sweeps allowed"] = partial(parafac, rank=12, n_iter_max=1000)
        fits["pyTensorlab cpd"], fits["tucker"] = tensorlab_cpd, partial(tucker, rank=[12] * 3)
        for call, fit in fits.items():
            with quietly():
                result, seconds = timed(fit, tensor)
            row(name, call, seconds, error(result, tensor), getattr(result, "converged", ""))


if __name__ == "__main__":
    parts = {f.__name__: f for f in (sweeps, calls, small, backends, memory, scaling, nonneg, real)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--data", help="a folder that holds fia.mat")
    arguments = parser.parse_args()
    describe_machine()
    for part in arguments.parts or parts:
        parts[part](arguments.data)
