"""The subtraction of a blank sample from all the others."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..runtime.notices import warn
from .clocks import read_at
from .labels import as_coordinates, list_some
from .matching import find_rows


def find_blank(blank: Any, samples: np.ndarray) -> int:
    """Return the number of the sample with this name."""
    if np.ndim(blank):
        raise TypeError(f"blank must be the name of one sample, but is {blank!r}.")
    (matches,) = np.nonzero(find_rows(as_coordinates([blank]), samples, "blank") >= 0)
    if len(matches) != 1:
        raise ValueError(
            f"blank is {blank!r}, which must name one of the samples {list_some(samples)}."
        )
    if len(samples) == 1:
        raise ValueError(f"blank is {blank!r}, which is the only sample.")
    return int(matches[0])


def subtract_blank(values: Any, index: int, clocks: np.ndarray | None) -> Any:
    """Return every sample less the one at ``index``.

    With ``clocks``, the blank is read at each run's own times.
    """
    if values.dtype.kind != "f":  # unsigned counts would wrap around
        values = values.astype(float)
    if clocks is None:
        return values - values[index]
    rows = ~np.isnan(clocks[index])
    if rows.sum() < 2:
        raise ValueError("blank is a run of a single scan, which cannot be read at other times.")
    blank = values[index, rows], clocks[index, rows]
    return values - np.array([read_at(*blank, np.nan_to_num(own)) for own in clocks])


def warn_of_losses(before: Any, after: Any) -> None:
    """Warn if the subtraction of a blank has left holes in the part of the data that is kept."""
    is_lost = np.isnan(after) & ~np.isnan(before)
    if n_lost := int(is_lost.sum()):
        warn(f"The blank lacks {n_lost:,} of the values that other samples have. Those are NaN.")
