"""Helpers that the benchmarks share. A table is a function that yields its header and its rows."""

from __future__ import annotations

import os
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import tensorly as tl
from scipy.optimize import linear_sum_assignment

import matlab_bridge as mb

Rows = Iterator[Sequence[Any]]
Case = TypeVar("Case")
#: The settings reach each table's process through its environment.
DATA_VARIABLE, QUICK_VARIABLE = "PBTD_BENCHMARK_DATA", "PBTD_BENCHMARK_QUICK"
FIRST_SEED = 1000


class MissingDataError(Exception):
    """A table needs a data set that has not been downloaded."""


def pick(full: Case, quick: Case) -> Case:
    return quick if os.environ.get(QUICK_VARIABLE) else full


def list_seeds(count: int) -> range:
    return range(FIRST_SEED, FIRST_SEED + pick(count, 1))


def list_cases(cases: Iterable[Case]) -> list[Case]:
    """Return the cases. A quick run has only the first, which should be the cheapest."""
    return list(cases)[: pick(None, 1)]


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return result, time.perf_counter() - start


def best_time(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    """Return the quickest of three runs."""
    runs = (timed(function, *args, **kwargs) for _ in range(pick(3, 1)))
    return min(runs, key=lambda run: run[1])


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


def measure_cosines(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    first, second = (x / (np.linalg.norm(x, axis=0) + 1e-300) for x in (one, other))
    return np.abs(first.T @ second)


def match_components(one: Sequence[Any], other: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """Return the congruence of each matched pair, and the other's columns in that order."""
    table = np.prod([measure_cosines(a, b) for a, b in zip(one, other, strict=True)], axis=0)
    pairs = linear_sum_assignment(table, maximize=True)
    return table[pairs], pairs[1]


def correlate_worst(scores: np.ndarray, known: np.ndarray) -> float:
    """Return the least correlation of a known column with the component matched to it."""
    return float(match_components([known - known.mean(0)], [scores - scores.mean(0)])[0].min())


def hide_entries(tensor: np.ndarray, share: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the tensor with holes, and where the new ones are."""
    hidden = (np.random.default_rng([seed, 1]).random(tensor.shape) < share) & ~np.isnan(tensor)
    return np.where(hidden, np.nan, tensor), hidden


def measure_coverage(bounds: Sequence[np.ndarray], values: np.ndarray) -> float:
    return float(np.mean((bounds[0] <= values) & (values <= bounds[1])))


def find_file(name: str) -> Path:
    folder = os.environ.get(DATA_VARIABLE)
    if not folder or (path := next(Path(folder).rglob(name), None)) is None:
        raise MissingDataError(f"it needs {name}, in the folder that --data names")
    return path


def load_mat(name: str, variable: str | None = None) -> np.ndarray:
    return mb.load_tensor(find_file(f"{name}.mat"), variable)


def load_archive(name: str) -> Any:
    return np.load(find_file(f"{name}.npz"))


def format_span(values: Any, form: str = ".3g") -> str:
    low, high = f"{np.min(values):{form}}", f"{np.max(values):{form}}"
    return low if low == high else f"{low}\N{EN DASH}{high}"


def format_rough(value: float) -> str:
    """Return two significant digits, with no exponent."""
    return np.format_float_positional(value, 2, fractional=False, trim="-")


def format_count(flags: Any) -> str:
    return f"{int(np.sum(flags))}/{len(flags)}"


def format_shape(shape: Sequence[int]) -> str:
    return "x".join(map(str, shape))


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
