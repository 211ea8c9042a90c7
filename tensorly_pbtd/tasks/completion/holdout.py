"""Observed entries to hide for validation, in the pattern of the tensor's own holes.

A model that fills scattered holes well may fill a missing day badly, so the test must be alike.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

_SHARE = 0.1
_MOST_ENTRIES = 50_000
# The correlation between neighbouring holes above which they come in runs, and in whole slabs.
_RUNS = 0.1
_SLABS = 0.9
_THIN = 0.2  # of the typical count: errors in such a slice are not like those that are held out
_MOST_OF_A_SLICE = 0.5  # of its observed entries, so that its loadings can still be fitted


class Holdout(NamedTuple):
    """Flat indices; and for each, a number that it shares with the entries hidden with it."""

    indices: np.ndarray
    runs: np.ndarray


def slice_counts(marked: np.ndarray, mode: int) -> np.ndarray:
    """Return the marked entries of each slice, broadcastable against the tensor."""
    return marked.sum(tuple(n for n in range(marked.ndim) if n != mode), keepdims=True)


def find_thin_slices(observed: np.ndarray, mode: int) -> np.ndarray:
    """Return which slices have far fewer values than that of a typical value, broadcastable."""
    counts = slice_counts(observed, mode)
    return counts < _THIN * np.sum(counts**2.0) / counts.sum()


def _persistence(missing: np.ndarray, mode: int) -> float:
    """Return the correlation between the holes of one slice and those of the next."""
    along = np.moveaxis(missing, mode, 0)
    share = missing.mean()
    if len(along) < 2 or not along[:-1].any() or share == 1:
        return 0.0
    return float(((along[1:] & along[:-1]).sum() / along[:-1].sum() - share) / (1 - share))


def _run_modes(missing: np.ndarray) -> list[int]:
    """Return the modes along which holes continue, the most persistent last."""
    persistence = [_persistence(missing, mode) for mode in range(missing.ndim)]
    *others, last = np.argsort(persistence, kind="stable")[1:].tolist()
    if persistence[last] < _RUNS:
        return []
    return [*(mode for mode in others if persistence[mode] > _SLABS), last]


def _run_lengths(missing: np.ndarray) -> np.ndarray:
    edges = np.flatnonzero(np.diff(np.pad(missing, ((0, 0), (1, 1))).ravel()))
    return edges[1::2] - edges[::2]


def _runs_like(missing: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    """Return, for each entry, the number of the run that hides it, or zero."""
    modes = _run_modes(missing)
    if not modes:
        hidden = rng.random(missing.shape, np.float32) < share
        return np.where(hidden, np.cumsum(hidden).reshape(missing.shape), 0)
    last = list(range(missing.ndim - len(modes), missing.ndim))
    moved = np.moveaxis(missing, modes, last)
    fibres = moved.reshape(-1, math.prod(missing.shape[mode] for mode in modes))
    lengths = _run_lengths(fibres)
    runs = np.zeros(fibres.shape, dtype=int)
    chosen = rng.choice(lengths, math.ceil(share * missing.size / lengths.mean()))
    rows = rng.integers(len(fibres), size=len(chosen))
    starts = rng.integers(fibres.shape[1] - chosen + 1)
    numbers = np.repeat(np.arange(len(chosen)), chosen)
    offsets = np.arange(len(numbers)) - (np.cumsum(chosen) - chosen)[numbers]
    runs[rows[numbers], starts[numbers] + offsets] = numbers + 1
    return np.moveaxis(runs.reshape(moved.shape), last, modes)


def held_out(observed: np.ndarray, rng: np.random.Generator) -> Holdout:
    counts = [slice_counts(observed, mode) for mode in range(observed.ndim)]
    # Wholly empty slices are left out of the pattern, since only a smooth mode could fill them.
    inner = np.ix_(*(count.ravel() > 0 for count in counts))
    runs = np.zeros(observed.shape, dtype=int)
    runs[inner] = _runs_like(~observed[inner], min(_SHARE, _MOST_ENTRIES / observed.sum()), rng)
    hidden = (runs > 0) & observed
    for mode, count in enumerate(counts):
        if count.size > 1:
            hidden &= slice_counts(hidden, mode) <= _MOST_OF_A_SLICE * count
            hidden &= ~find_thin_slices(observed, mode)
    return Holdout(np.flatnonzero(hidden), runs[hidden])
