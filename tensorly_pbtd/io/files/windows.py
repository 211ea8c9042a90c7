"""``to_tensor``'s ``blank`` and ``keep``, on the labelled array that was read."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray

from ...structure.checks import as_mode
from ..blanks import find_blank, subtract_blank, warn_of_losses
from ..clocks import cut_runs, find_inside, get_clocks, name_clocks
from ..labels import as_coordinates, list_some

#: The coordinate that marks the blank while samples may be cut away around it.
_IS_BLANK = "is the blank"


def _read_range(ends: Any, name: Any) -> tuple[float, float]:
    """Return the two ends of a range, of which None is open."""
    try:
        low, high = [ends] if isinstance(ends, str) else ends
        return float(-np.inf if low is None else low), float(np.inf if high is None else high)
    except (TypeError, ValueError):
        raise ValueError(
            f"keep[{name!r}] must be two numbers, such as (2.6, 2.8), but is {ends!r}."
        ) from None


def _keep_range(array: xarray.DataArray, dim: Any, low: float, high: float) -> xarray.DataArray:
    """Return the slices along a dimension whose coordinate lies in a range."""
    clocks = get_clocks(array)
    if clocks is not None and dim == array.dims[1]:
        values, clocks = cut_runs(array.values, clocks, find_inside(clocks, low, high, dim))
        cut = array.isel({dim: slice(values.shape[1])}).copy(data=values)
        return cut.assign_coords({name_clocks(dim): (array.dims[:2], clocks)})

    if dim not in array.coords or array[dim].dtype.kind not in "iuf":
        has = list_some(as_coordinates(array[dim].values)) if dim in array.coords else "no labels"
        raise ValueError(f"keep needs a numeric axis, but {dim} has {has}.")
    return array.isel({dim: np.flatnonzero(find_inside(array[dim].values, low, high, dim))})


def _keep_ranges(array: xarray.DataArray, keep: Any) -> xarray.DataArray:
    """Return the array within the range that ``keep`` gives for each of some modes."""
    if not isinstance(keep, Mapping):
        raise TypeError(f"keep must be a dict such as {{'time': (2.6, 2.8)}}, but is {keep!r}.")
    for name, ends in keep.items():
        mode = as_mode(name, array.ndim, "keep", list(map(str, array.dims)))
        array = _keep_range(array, array.dims[mode], *_read_range(ends, name))
    return array


def cut_and_subtract(array: xarray.DataArray, keep: Any, blank: Any) -> xarray.DataArray:
    """Return the array as ``to_tensor``'s two arguments leave it. Either may be None."""
    keep = {} if keep is None else keep
    kept = _keep_ranges(array, keep)
    if blank is None:
        return kept
    # The blank comes first, since reading it at a window's ends needs the scans beyond them.
    dim = array.dims[0]
    index = find_blank(blank, as_coordinates(array[dim].values))
    subtracted = array.copy(data=subtract_blank(array.data, index, get_clocks(array)))
    is_blank = array[dim].copy(data=np.arange(len(array)) == index)
    subtracted = _keep_ranges(subtracted.assign_coords({_IS_BLANK: is_blank}), keep)
    warn_of_losses(kept.data, subtracted.data)
    others = np.flatnonzero(~subtracted[_IS_BLANK].values)
    return subtracted.isel({dim: others}).drop_vars(_IS_BLANK)
