"""Runs of unequal length, padded with NaN so that they stack."""

from __future__ import annotations

import os
from collections.abc import Sequence

import numpy as np

from ...runtime.notices import warn
from ..clocks import bring_to_step, find_common_step
from ..matching import match_labels
from .grids import Grid, GridAxis

_LEAST_LENGTHS = 3  # with fewer, one file may just have been cut off
_MOST_STRETCH = 2  # times the longest run; a longer common grid means that each has its own clock


def _differ(one: GridAxis, other: GridAxis) -> bool:
    return (
        one.labels is not None
        and other.labels is not None
        and not match_labels(one.labels, other.labels).pairs_off
    )


def _find_varying_axis(grids: Sequence[Grid]) -> int | None:
    """Return the one axis along which these matrices differ, if that holds numbers or nothing."""
    if any(grid.values.ndim != 2 for grid in grids):
        return None
    first = grids[0]
    axes = [
        n
        for n in range(2)
        if any(
            g.values.shape[n] != first.values.shape[n] or _differ(g.axes[n], first.axes[n])
            for g in grids
        )
    ]
    kinds = {
        "f" if (own := g.axes[n].labels) is None else own.dtype.kind for g in grids for n in axes
    }
    if len(axes) == 1 and (kinds <= set("iuf") or kinds == {"M"}):
        return axes[0]
    return None


def _has_numbers(run: Grid) -> bool:
    labels = run.axes[0].labels
    return labels is not None and labels.dtype.kind in "iuf"


def _bring_to_one_rate(runs: Sequence[Grid]) -> list[Grid]:
    """Return the runs with one time between their scans, as far as their clocks are known."""
    clocks = [run.axes[0].labels for run in runs]
    names = np.array([os.path.basename(run.source) for run in runs])
    parts = bring_to_step([run.values for run in runs], clocks, names, find_common_step(clocks))
    return [
        Grid(run.source, values, (GridAxis(run.axes[0].name, clock, run.axes[0].word), run.axes[1]))
        for run, values, clock in zip(runs, *parts, strict=True)
    ]


def _place_rows(runs: Sequence[Grid]) -> tuple[np.ndarray | None, list[np.ndarray]]:
    """Return a common grid if each run is an unbroken stretch of one, and each run's rows."""
    labels = [own for run in runs if (own := run.axes[0].labels) is not None]
    if len(labels) == len(runs):
        union = np.unique(np.concatenate(labels))
        rows = [np.searchsorted(union, own) for own in labels]
        if all(np.ptp(own) < len(own) for own in rows) and len(union) <= _MOST_STRETCH * max(
            map(len, rows)
        ):
            return union, rows
    return None, [np.arange(len(run.values)) for run in runs]


def pad_runs(source: str, grids: Sequence[Grid], is_asked: bool) -> list[Grid]:
    """Return the runs on one grid, with the varying axis first.

    Unless that ``is_asked`` for, most of their lengths must differ, or they are left as they are.
    """
    if (axis := _find_varying_axis(grids)) is None:
        return list(grids)
    counts = np.unique([grid.values.shape[axis] for grid in grids], return_counts=True)[1]
    if not is_asked and (len(counts) < _LEAST_LENGTHS or 2 * counts.max() > len(grids)):
        return list(grids)
    runs = [Grid(g.source, g.values.T, g.axes[::-1]) if axis else g for g in grids]
    runs = _bring_to_one_rate(runs)
    labels, rows = _place_rows(runs)
    length = 1 + max(int(own.max()) for own in rows)
    has_own_clocks = labels is None and all(map(_has_numbers, runs))
    padded = []
    for run, own in zip(runs, rows, strict=True):
        values = np.full((length, run.values.shape[1]), np.nan)
        values[own] = run.values
        clock = None
        if has_own_clocks:
            clock = np.full(length, np.nan)
            clock[own] = run.axes[0].labels
        along = GridAxis(run.axes[0].name, labels, run.axes[0].word, clock=clock)
        padded.append(Grid(run.source, values, (along, run.axes[1])))
    if not is_asked:
        warn(f"{source} has runs of unequal length, which are padded with NaN for pparafac2.")
    return padded
