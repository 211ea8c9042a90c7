"""Observed entries to hide for validation, in the pattern of the tensor's own holes.

A model that fills scattered holes well may fill a missing day badly, so the test must be alike.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

#: The share of the observed entries that is hidden.
_SHARE = 0.1
#: In a large tensor the share is lowered, so that about this many entries are hidden.
_MOST_ENTRIES = 50_000
#: Holes come in runs along a mode if neighbouring ones have at least this correlation.
_RUNS = 0.1
#: Above this correlation along a further mode, the holes are whole slabs.
_SLABS = 0.9
#: A slice is thin below this share of the typical count of values. Its errors are then not like
#: those that are held out.
_THIN = 0.2
#: At most this share of a slice's values is hidden, so that its loadings can still be fitted.
_MOST_OF_A_SLICE = 0.5


class Holdout(NamedTuple):
    """A holdout is a set of observed entries that are hidden from the fits.

    Attributes
    ----------
    indices : (n_hidden,), their positions in the flattened tensor
    runs : (n_hidden,), a number that each shares with the entries that were hidden with it
    """

    indices: np.ndarray
    runs: np.ndarray


def slice_counts(marked: np.ndarray, mode: int) -> np.ndarray:
    """Return how many entries are marked in each slice, in a shape that broadcasts."""
    return marked.sum(tuple(n for n in range(marked.ndim) if n != mode), keepdims=True)


def find_thin_slices(observed: np.ndarray, mode: int) -> np.ndarray:
    """Return which slices have far fewer values than is typical, in a shape that broadcasts.

    The typical count is the mean over the values, of the count in each one's slice. So many nearly
    empty slices hardly lower it.
    """
    counts = slice_counts(observed, mode)
    return counts < _THIN * np.sum(counts**2.0) / counts.sum()


def _measure_persistence(missing: np.ndarray, mode: int) -> float:
    """Return the correlation between the holes of one slice and those of the next."""
    along = np.moveaxis(missing, mode, 0)
    share = missing.mean()
    if len(along) < 2 or not along[:-1].any() or share == 1:
        return 0.0
    share_after_hole = (along[1:] & along[:-1]).sum() / along[:-1].sum()
    return float((share_after_hole - share) / (1 - share))


def _find_run_modes(missing: np.ndarray) -> list[int]:
    """Return the modes along which holes continue, the most persistent last.

    The least persistent mode is never among them.
    """
    persistence = [_measure_persistence(missing, mode) for mode in range(missing.ndim)]
    *others, strongest = np.argsort(persistence, kind="stable")[1:].tolist()
    if persistence[strongest] < _RUNS:
        return []
    slab_modes = [mode for mode in others if persistence[mode] > _SLABS]
    return [*slab_modes, strongest]


def _measure_run_lengths(missing: np.ndarray) -> np.ndarray:
    """Return the length of each run of holes along the rows of a matrix."""
    padded = np.pad(missing, ((0, 0), (1, 1)))  # so that no run goes on into the next row
    edges = np.flatnonzero(np.diff(padded.ravel()))
    return edges[1::2] - edges[::2]


def _draw_runs(missing: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    """Return, for each entry, the number of the run that hides it, or zero.

    The runs lie at random places, have the lengths of real runs of holes, and cover about
    ``share`` of the entries. If the holes are scattered, each run is a single entry.
    """
    modes = _find_run_modes(missing)
    if not modes:
        hidden = rng.random(missing.shape, np.float32) < share
        return np.where(hidden, np.cumsum(hidden).reshape(missing.shape), 0)

    # The modes of the runs are joined into one last axis.
    last_axes = list(range(missing.ndim - len(modes), missing.ndim))
    moved = np.moveaxis(missing, modes, last_axes)
    fibres = moved.reshape(-1, math.prod(missing.shape[mode] for mode in modes))

    real_lengths = _measure_run_lengths(fibres)
    n_runs = math.ceil(share * missing.size / real_lengths.mean())
    lengths = rng.choice(real_lengths, n_runs)
    rows = rng.integers(len(fibres), size=n_runs)
    starts = rng.integers(fibres.shape[1] - lengths + 1)

    # For each hidden entry: its run, and its place within that run.
    numbers = np.repeat(np.arange(n_runs), lengths)
    offsets = np.arange(len(numbers)) - (np.cumsum(lengths) - lengths)[numbers]
    runs = np.zeros(fibres.shape, dtype=int)
    runs[rows[numbers], starts[numbers] + offsets] = numbers + 1
    return np.moveaxis(runs.reshape(moved.shape), last_axes, modes)


def held_out(observed: np.ndarray, rng: np.random.Generator) -> Holdout:
    """Return observed entries to hide, drawn at random in the pattern of the tensor's holes.

    Nothing is hidden in a thin slice, nor in one that would lose too many of its values.
    """
    counts = [slice_counts(observed, mode) for mode in range(observed.ndim)]
    # Wholly empty slices are left out of the pattern, since only a smooth mode could fill them.
    inner = np.ix_(*(count.ravel() > 0 for count in counts))
    runs = np.zeros(observed.shape, dtype=int)
    share = min(_SHARE, _MOST_ENTRIES / observed.sum())
    runs[inner] = _draw_runs(~observed[inner], share, rng)

    hidden = (runs > 0) & observed
    for mode, count in enumerate(counts):
        if count.size > 1:
            hidden &= slice_counts(hidden, mode) <= _MOST_OF_A_SLICE * count
            hidden &= ~find_thin_slices(observed, mode)
    return Holdout(np.flatnonzero(hidden), runs[hidden])
