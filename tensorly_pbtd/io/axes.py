"""From the tensor's labels to the positions of a mode's slices, and the ``smooth`` argument."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from ..distributions.autoregression import Axis
from ..runtime.notices import warn
from ..structure.checks import as_modes
from .reading import Input
from .times import time_positions


def _read_coordinates(values: np.ndarray | None) -> np.ndarray | None:
    """Return coordinates as numbers, or None unless they are numbers, dates or times.

    Times that are written as text count only if they rise. If a date is missing, all are NaN.
    """
    if values is None:
        return None
    if values.dtype.kind in "iuf":
        return values
    if values.dtype.kind == "M":
        if np.isnat(values).any():
            return np.full(len(values), np.nan)
        return values.astype(np.int64)
    if values.dtype.kind == "U":
        times = time_positions(values)
        # Clocks that pass midnight do not rise, and their positions would be in the wrong order.
        if times is not None and (np.diff(times) > 0).all():
            return times
    return None


def _are_positions(values: np.ndarray) -> bool:
    """Return whether the values are finite and distinct, so that each places one slice."""
    return bool(np.isfinite(values).all()) and len(np.unique(values)) == len(values)


def read_positions(coordinates: np.ndarray | None) -> np.ndarray | None:
    """Return where the slices lie along a line, or None if their coordinates do not say.

    Unlike those of a smooth mode, they may repeat. Numbers that are written as text count too.
    """
    values = _read_coordinates(coordinates)
    if values is None and coordinates is not None and coordinates.dtype.kind == "U":
        with suppress(ValueError):
            values = coordinates.astype(float)
    if values is None or not np.isfinite(values).all():
        return None
    return values


def axis_of(given: Input, mode: int) -> Axis:
    """Return the axis along the mode's coordinates if they place its slices, or an even one."""
    values = _read_coordinates(given.get_coordinates(mode))
    if values is not None and _are_positions(values):
        return Axis.at(np.asarray(values))
    return Axis.at(np.arange(given.shape[mode]))


def read_smooth(smooth: Any, given: Input) -> tuple[int, ...] | None:
    """Return the modes that ``smooth`` names, or None if they are to be found."""
    if smooth is None:
        return ()
    if isinstance(smooth, str) and smooth == "auto" and smooth not in given.names:
        return None
    modes = as_modes(smooth, len(given.shape), "smooth, unless it is 'auto',", given.names)
    for mode in modes:
        if given.shape[mode] == 1:
            raise ValueError(f"smooth names mode {mode}, which has only one slice. Leave it out.")
        values = _read_coordinates(given.get_coordinates(mode))
        if values is not None and not _are_positions(values):
            warn(
                f"The coordinates of mode {mode} repeat or are missing, so smooth takes its "
                "slices as evenly spaced, in the order given."
            )
    return modes
