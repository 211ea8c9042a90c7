"""From the ``smooth`` argument and the tensor's labels to the positions of a mode's slices."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..distributions.autoregression import Axis
from ..runtime.notices import warn
from ..structure.checks import as_modes
from .reading import Input
from .times import time_positions


def _read_coordinates(given: Input, mode: int) -> np.ndarray | None:
    """Return a mode's coordinates as numbers, or None unless they are numbers, dates or times.

    Times that are written as text count only if they rise. If a date is missing, all are NaN.
    """
    values = given.labels.coordinates[mode] if given.labels else None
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


def axis_of(given: Input, mode: int) -> Axis:
    """Return the axis along the mode's coordinates if they place its slices, or an even one."""
    values = _read_coordinates(given, mode)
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
        values = _read_coordinates(given, mode)
        if values is not None and not _are_positions(values):
            warn(
                f"The coordinates of mode {mode} repeat or are missing, so smooth takes its "
                "slices as evenly spaced, in the order given."
            )
    return modes
