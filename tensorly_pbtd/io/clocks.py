"""Runs that each have their own clock: one rate of scanning, a window of time, and a blank.

A run is a matrix with a row for each scan, and its clock has the time of each row. In a stack of
runs, both are padded with NaN.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..runtime.libraries import is_instance
from ..runtime.notices import warn
from .labels import list_some

#: A clock is regular if no scan is further than this many steps from an even grid. Times that
#: were rounded for printing stay within it.
_JITTER = 0.3
#: Steps that differ by a smaller share than this are one rate, since areas then differ as little.
_SAME_RATE = 0.005
#: The common step is this quantile of the runs' steps. A slow rate keeps the noise of the rows
#: independent, which a quick one would not. But a single slow run must not blur all the others.
_COMMON_QUANTILE = 0.75


def name_clocks(dimension: Any) -> str:
    """Return the name of the coordinate that holds each run's own times along this dimension."""
    return f"{dimension}_of_run"


def get_clocks(tensor: Any) -> np.ndarray | None:
    """Return the times, (n_runs, n_rows), if this is a ``DataArray`` of runs that has them."""
    if not is_instance(tensor, "xarray", "DataArray") or tensor.ndim != 3:
        return None
    clocks = tensor.coords.get(name_clocks(tensor.dims[1]))
    if clocks is None or set(clocks.dims) != set(tensor.dims[:2]):
        return None
    return np.asarray(clocks.transpose(*tensor.dims[:2]).values)


def measure_step(clock: np.ndarray | None) -> float | None:
    """Return the time between two scans, or None unless the clock has evenly spaced numbers."""
    if clock is None or clock.dtype.kind not in "iuf" or len(clock) < 2:
        return None
    times = np.sort(clock.astype(float))
    even, step = np.linspace(times[0], times[-1], len(times), retstep=True)
    if not np.abs(times - even).max() < _JITTER * step:
        return None
    return float(step)


def find_common_step(clocks: Sequence[np.ndarray | None]) -> float | None:
    """Return the step to which these runs are brought, or None if no clock is regular."""
    steps = [step for step in map(measure_step, clocks) if step is not None]
    if not steps:
        return None
    return float(np.quantile(steps, _COMMON_QUANTILE, method="nearest"))


def read_at(run: np.ndarray, clock: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the run at other times, by a cubic spline.

    A value is NaN beside a hole, and more than one step beyond the run's ends.
    """
    from scipy.interpolate import CubicSpline  # slow to import

    order = np.argsort(clock, kind="stable")
    clock = clock[order].astype(float)
    filled = run[order].astype(float)
    is_missing = np.isnan(filled)
    is_lost = np.zeros((len(times), run.shape[1]), bool)
    for column in np.flatnonzero(is_missing.any(0)):
        holes = is_missing[:, column]
        is_lost[:, column] = np.interp(times, clock, holes) > 0
        known = (clock[~holes], filled[~holes, column]) if not holes.all() else ([0], [0])
        filled[holes, column] = np.interp(clock[holes], *known)

    within = np.clip(times, clock[0], clock[-1])
    is_lost[np.abs(times - within) > np.ptp(clock) / (len(clock) - 1)] = True
    return np.where(is_lost, np.nan, CubicSpline(clock, filled)(within))


def _has_other_rate(clock: np.ndarray | None, step: float) -> bool:
    """Return whether a regular clock drifts from this step by more than rounding could."""
    own = measure_step(clock)
    if clock is None or own is None:
        return False
    drift = abs(own - step) * (len(clock) - 1)
    return drift > step / 2 and abs(own / step - 1) > _SAME_RATE


def bring_to_step(
    runs: Sequence[np.ndarray], clocks: Sequence[Any], names: np.ndarray, step: float | None
) -> tuple[list[np.ndarray], list[Any]]:
    """Return the runs and their clocks at this step, and warn of those that had another.

    An area is a sum over the scans, so areas compare only at one rate. Without a step, and for a
    clock that is not regular, nothing changes.
    """
    new_runs = list(runs)
    new_clocks = list(clocks)
    if step is None:
        return new_runs, new_clocks
    changed = [k for k, clock in enumerate(clocks) if _has_other_rate(clock, step)]
    for k in changed:
        n_scans = 1 + int(np.ptp(clocks[k]) / step + 1e-6)
        new_clocks[k] = clocks[k].min() + step * np.arange(n_scans)
        new_runs[k] = read_at(runs[k], clocks[k], new_clocks[k])
    if changed:
        warn(
            f"The runs were scanned at different rates. Some, {list_some(names[changed])}, are "
            f"interpolated to steps of {step:.4g}, so that all areas compare."
        )
    return new_runs, new_clocks


def stack_padded(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Return arrays of unequal lengths along a new first axis, with NaN after each one's end."""
    stack = np.full((len(arrays), max(map(len, arrays)), *arrays[0].shape[1:]), np.nan)
    for padded, own in zip(stack, arrays, strict=True):
        padded[: len(own)] = own
    return stack


def find_inside(places: np.ndarray, low: float, high: float, name: Any) -> np.ndarray:
    """Return a mask of the places in a range along the mode ``name``. There must be some."""
    is_inside = (places >= low) & (places <= high)
    if not is_inside.any():
        raise ValueError(
            f"keep leaves no slice along {name}: it asks for {low:g} to {high:g}, but the data go "
            f"from {np.nanmin(places):g} to {np.nanmax(places):g}."
        )
    return is_inside


def cut_runs(
    runs: np.ndarray, clocks: np.ndarray, is_inside: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a stack of runs and their clocks, each cut to the rows that the mask has for it."""
    return (
        stack_padded([run[rows] for run, rows in zip(runs, is_inside, strict=True)]),
        stack_padded([clock[rows] for clock, rows in zip(clocks, is_inside, strict=True)]),
    )
