"""From the ``smooth`` argument and the tensor's labels to the positions of a mode's slices."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..data.notices import warn
from ..data.reading import Input
from ..data.times import time_positions
from ..distributions.autoregression import Axis
from ..structure.checks import as_modes


def is_auto(smooth: Any, given: Input) -> bool:
    return isinstance(smooth, str) and smooth == "auto" and smooth not in given.names


def _coordinates(given: Input, mode: int) -> np.ndarray | None:
    """As numbers, if they are numbers, dates or rising times."""
    values = given.labels.coordinates[mode] if given.labels else None
    if values is not None and values.dtype.kind == "U":
        times = time_positions(values)  # clocks that pass midnight are in no such order
        return times if times is not None and (np.diff(times) > 0).all() else None
    if values is None or values.dtype.kind not in "iufM":
        return None
    if values.dtype.kind == "M":
        return np.full(len(values), np.nan) if np.isnat(values).any() else values.astype(np.int64)
    return values


def _are_positions(values: np.ndarray) -> bool:
    return bool(np.isfinite(values).all()) and len(np.unique(values)) == len(values)


def axis_of(given: Input, mode: int) -> Axis:
    """Along the mode's coordinates if they place its slices; otherwise evenly, in their order."""
    values = _coordinates(given, mode)
    usable = values is not None and _are_positions(values)
    return Axis.at(np.asarray(values) if usable else np.arange(given.shape[mode]))


def read_axes(smooth: Any, given: Input) -> dict[int, Axis]:
    """For the modes that ``smooth`` names."""
    if smooth is None or is_auto(smooth, given):
        return {}
    modes = as_modes(smooth, len(given.shape), "smooth, unless it is 'auto',", given.names)
    for mode in modes:
        if given.shape[mode] == 1:
            raise ValueError(f"smooth names mode {mode}, which has only one slice. Leave it out.")
        if (values := _coordinates(given, mode)) is not None and not _are_positions(values):
            warn(
                f"The coordinates of mode {mode} repeat or are missing, so smooth takes its "
                "slices as evenly spaced, in the order given."
            )
    return {mode: axis_of(given, mode) for mode in modes}
