"""Helpers that the benchmarks share."""

from __future__ import annotations

import argparse
import os
import platform
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tensorly as tl

import matlab_bridge as mb


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return result, time.perf_counter() - start


def best_time(
    repeats: int, function: Callable[..., Any], *args: Any, **kwargs: Any
) -> tuple[Any, float]:
    return min((timed(function, *args, **kwargs) for _ in range(repeats)), key=lambda run: run[1])


@contextmanager
def quietly() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def error(estimate: Any, signal: Any) -> float:
    """Either may be a decomposition."""
    estimate, signal = (
        tl.to_numpy(x.to_tensor()) if hasattr(x, "to_tensor") else x for x in (estimate, signal)
    )
    return float(np.linalg.norm(estimate - signal) / np.linalg.norm(signal))


def best_correlations(loadings: np.ndarray, known: np.ndarray) -> np.ndarray:
    """For each known column, its largest absolute correlation with a component."""
    loadings, count = loadings[:, loadings.std(0) > 0], known.shape[1]
    return np.abs(np.corrcoef(known.T, loadings.T)[:count, count:]).max(1)


def data_file(folder: str | None, name: str) -> Path | None:
    """A file that the user has downloaded to the folder or below it, or None."""
    return None if folder is None else next(Path(folder).rglob(name), None)


def public_data(folder: str | None, name: str, variable: str | None = None) -> np.ndarray | None:
    if (path := data_file(folder, name)) is None:
        return None
    with quietly():
        return mb.load_tensor(path, variable)


def heading(title: str, columns: Sequence[str]) -> None:
    """Start a Markdown table."""
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: Any) -> None:
    text = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(text) + " |", flush=True)


def describe_machine() -> None:
    versions = f"NumPy {np.__version__}, TensorLy {tl.__version__}"
    machine = f"{os.cpu_count()} cores, {platform.machine()}"
    print(f"{machine}, Python {platform.python_version()}, {versions}")


def run_parts(description: str | None, *functions: Callable[[str | None], None]) -> None:
    """Run the parts that the command line names. Each is given the folder of data sets."""
    parts = {function.__name__: function for function in functions}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--data", help="the folder of downloaded data sets")
    arguments = parser.parse_args()
    describe_machine()
    for part in arguments.parts or parts:
        parts[part](arguments.data)


def correlated_cp(
    shape: Sequence[int], rank: int, cosine: float, snr_db: float, seed: int
) -> tuple[np.ndarray, Any]:
    """Noisy data and their CP model, whose components have this cosine in every mode."""
    rng = np.random.default_rng(seed)
    mixing = np.linalg.cholesky((1 - cosine) * np.eye(rank) + cosine).T
    factors = [np.linalg.qr(rng.standard_normal((n, rank)))[0] @ mixing for n in shape]
    truth = tl.cp_tensor.CPTensor((np.ones(rank), factors))
    signal = truth.to_tensor()
    return signal + 10 ** (-snr_db / 20) * signal.std() * rng.standard_normal(shape), truth
