"""From what the user gives ``pparafac2`` to matrices with the same columns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..runtime.backends import Context, to_host
from ..runtime.memory import require_memory
from ..runtime.notices import warn
from .groups import get_own_labels
from .labels import Labels, as_coordinates, difference, is_in_order, positions_in
from .reading import Input, read
from .stacking import is_list, label_first_mode


class GivenRuns(NamedTuple):
    """These are the runs for PARAFAC2: matrices with the same columns, and rows of their own.

    Attributes
    ----------
    matrices : each run as floats on the host, with NaN where it is missing
    labels : of the three modes, which are the runs, their rows and their columns; or None
    coordinates : for each run, the labels of its rows or None. It is empty if no run has any.
    context : the kind of array to hand results back in
    """

    matrices: list[np.ndarray]
    labels: Labels | None
    coordinates: tuple[np.ndarray | None, ...]
    context: Context

    def with_columns(self, wanted: Labels | None) -> GivenRuns:
        """Return the runs with their columns in the order of these labels, if both have any."""
        own = get_own_labels(self.labels, 2)
        known = get_own_labels(wanted, 2)
        order = _match_columns(own, known, "slices", "the fit")
        return self._replace(matrices=[matrix[:, order] for matrix in self.matrices])


def _match_columns(own: np.ndarray | None, wanted: np.ndarray | None, name: str, other: str) -> Any:
    """Return the index that puts columns labelled ``own`` in the order of ``wanted``.

    It is a whole slice if nothing has to move. ``name`` and ``other`` are what an error calls the
    owners of the two sets of labels.
    """
    if own is None or wanted is None:
        return slice(None)
    if (order := positions_in(own, wanted)) is None:
        raise ValueError(
            f"The columns of {name} differ from those of {other}: {difference(own, wanted)}."
        )
    if is_in_order(order):
        return slice(None)
    return order


def _read_values(given: Input) -> np.ndarray:
    """Return the input's values as floats on the host, with NaN where they are masked out."""
    values = to_host(given.require_full("pparafac2").array)
    if values.dtype.kind != "f":
        values = values.astype(float)
    if given.mask is None:
        return values
    return np.where(to_host(given.mask), values, np.nan)


def _trim_padding(matrix: np.ndarray) -> np.ndarray:
    """Return the matrix without the rows of NaN at its end, unless it has no other rows."""
    has_values = ~np.isnan(matrix).all(1)
    n_padding = np.argmax(has_values[::-1])
    return matrix[: len(matrix) - n_padding]


def _drop_row_labels(labels: Labels) -> Labels:
    """Return a three-way array's labels without those of the rows, which each run has apart."""
    without_rows = Labels(labels.names, (labels.coordinates[0], None, labels.coordinates[2]))
    for mode in (0, 2):
        without_rows = without_rows.annotate(mode, labels.annotations_of(mode))
    return without_rows


def _read_array(tensor: Any, mask: Any) -> GivenRuns:
    """Return an array's slices, less the rows of NaN that pad each at its end."""
    given = read(tensor, mask)
    if len(given.shape) != 3:
        raise ValueError(
            f"slices must be a list of matrices or a three-way array, but has shape {given.shape}."
        )
    matrices = [_trim_padding(matrix) for matrix in _read_values(given)]

    labels = None
    if given.labels is not None:
        labels = _drop_row_labels(given.labels)
    rows = get_own_labels(given.labels, 1)
    coordinates = () if rows is None else tuple(rows[: len(matrix)] for matrix in matrices)
    return GivenRuns(matrices, labels, coordinates, given.context)


def _require_same_columns(given: Input, first: Input, key: Any) -> None:
    """Refuse the run ``slices[key]`` unless it is a matrix with as many columns as the first."""
    if len(given.shape) == 2 and given.shape[1] == first.shape[-1]:
        return
    hint = ""
    if given.shape[0] == first.shape[0]:
        hint = " If it is their rows that agree, transpose them."
    raise ValueError(
        f"slices must be matrices with the same columns, but slices[{key!r}] has shape "
        f"{given.shape}, and the first {first.shape}.{hint}"
    )


def _label_listed_runs(items: Any, keys: list[Any], first: Labels | None) -> Labels | None:
    """Return the labels of a list or dict of runs, from the first run's and any dict's keys."""
    is_named = isinstance(items, Mapping)
    if first is None and not is_named:
        return None
    first = first or Labels.blank(2)
    without_rows = Labels(first.names, (None, first.coordinates[1]))
    without_rows = without_rows.annotate(1, first.annotations_of(1))
    labels = label_first_mode(without_rows, [items[key] for key in keys])
    if is_named:
        labels = replace(labels, coordinates=(as_coordinates(keys), *labels.coordinates[1:]))
    return labels


def _read_list(items: Any, masks: Any) -> GivenRuns:
    """Return the matrices of a list or a dict, with their columns in the first one's order."""
    keys = list(items) if isinstance(items, Mapping) else list(range(len(items)))
    if not keys or (masks is not None and len(masks) != len(keys)):
        raise ValueError(
            f"slices has {len(keys)} matrices. It needs some, and any mask one for each."
        )
    inputs = []
    for key in keys:
        mask = None if masks is None else masks[key]
        inputs.append(read(items[key], mask))

    first = inputs[0]
    matrices = []
    for key, given in zip(keys, inputs, strict=True):
        _require_same_columns(given, first, key)
        values = _read_values(given)
        own = get_own_labels(given.labels, 1)
        wanted = get_own_labels(first.labels, 1)
        order = _match_columns(own, wanted, f"slices[{key!r}]", "the first")
        matrices.append(values[:, order])

    coordinates = tuple(get_own_labels(given.labels, 0) for given in inputs)
    if all(rows is None for rows in coordinates):
        coordinates = ()
    labels = _label_listed_runs(items, keys, first.labels)
    return GivenRuns(matrices, labels, coordinates, first.context)


def _check_values(matrices: list[np.ndarray]) -> None:
    """Refuse a run that is empty or not finite, and warn of empty rows between observed ones."""
    with_gaps = []
    for number, matrix in enumerate(matrices):
        observed_rows = np.flatnonzero(~np.isnan(matrix).all(1))
        if np.isinf(matrix).any() or not len(observed_rows):
            raise ValueError(
                f"Slice {number} has infinite values, or none that is observed. Leave it out."
            )
        if np.ptp(observed_rows) >= len(observed_rows):
            with_gaps.append(number)
    if with_gaps:
        warn(f"Slice {with_gaps[0]} has rows with nothing observed. Its profiles are zero there.")


def read_runs(slices: Any, mask: Any = None) -> GivenRuns:
    """Return the checked runs, from a list or dict of matrices or from a three-way array."""
    if is_list(slices) or isinstance(slices, Mapping):
        runs = _read_list(slices, mask)
    else:
        runs = _read_array(slices, mask)

    longest = max(map(len, runs.matrices))
    shape = (len(runs.matrices), longest, runs.matrices[0].shape[1])
    require_memory(
        8.0 * np.prod(shape, dtype=float), f"A stack of shape {shape}", "Split the longest runs."
    )
    _check_values(runs.matrices)
    return runs
