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
    """``matrices`` are on the host, with NaN missing. ``coordinates`` label each one's rows."""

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
    values = to_host(given.require_full("pparafac2").array)
    values = values if values.dtype.kind == "f" else values.astype(float)
    if given.mask is None:
        return values
    return np.where(to_host(given.mask), values, np.nan)


def _read_array(tensor: Any, mask: Any) -> GivenRuns:
    """Return an array's slices, less the rows of NaN that pad each at its end."""
    if len((given := read(tensor, mask)).shape) != 3:
        raise ValueError(
            f"slices must be a list of matrices or a three-way array, but has shape {given.shape}."
        )
    matrices = []
    rows = get_own_labels(given.labels, 1)
    for matrix in _read_values(given):
        matrices.append(matrix[: len(matrix) - np.argmax(~np.isnan(matrix[::-1]).all(1))])
    labels = given.labels and Labels(
        given.labels.names, (given.labels.coordinates[0], None, given.labels.coordinates[2])
    )
    labels = (
        labels
        and given.labels
        and labels.annotate(0, given.labels.annotations_of(0)).annotate(
            2, given.labels.annotations_of(2)
        )
    )
    coordinates = () if rows is None else tuple(rows[: len(matrix)] for matrix in matrices)
    return GivenRuns(matrices, labels, coordinates, given.context)


def _read_list(items: Any, masks: Any) -> GivenRuns:
    keys = list(items) if isinstance(items, Mapping) else list(range(len(items)))
    if not keys or (masks is not None and len(masks) != len(keys)):
        raise ValueError(
            f"slices has {len(keys)} matrices. It needs some, and any mask one for each."
        )
    inputs = [read(items[key], None if masks is None else masks[key]) for key in keys]
    first = inputs[0]
    matrices = []
    for key, given in zip(keys, inputs, strict=True):
        if len(given.shape) != 2 or given.shape[1] != first.shape[-1]:
            hint = " If it is their rows that agree, transpose them." * (
                given.shape[0] == first.shape[0]
            )
            raise ValueError(
                f"slices must be matrices with the same columns, but slices[{key!r}] has shape "
                f"{given.shape}, and the first {first.shape}.{hint}"
            )
        own, wanted = (get_own_labels(part.labels, 1) for part in (given, first))
        matrices.append(
            _read_values(given)[:, _match_columns(own, wanted, f"slices[{key!r}]", "the first")]
        )
    coordinates = tuple(get_own_labels(given.labels, 0) for given in inputs)
    labels = None
    if first.labels or isinstance(items, Mapping):
        inner = first.labels or Labels.blank(2)
        inner = Labels(inner.names, (None, inner.coordinates[1])).annotate(
            1, inner.annotations_of(1)
        )
        labels = label_first_mode(inner, [items[key] for key in keys])
        if isinstance(items, Mapping):
            labels = replace(labels, coordinates=(as_coordinates(keys), *labels.coordinates[1:]))
    return GivenRuns(
        matrices, labels, coordinates * any(own is not None for own in coordinates), first.context
    )


def read_runs(slices: Any, mask: Any = None) -> GivenRuns:
    is_listed = is_list(slices) or isinstance(slices, Mapping)
    runs = _read_list(slices, mask) if is_listed else _read_array(slices, mask)
    shape = len(runs.matrices), max(map(len, runs.matrices)), runs.matrices[0].shape[1]
    require_memory(
        8.0 * np.prod(shape, dtype=float), f"A stack of shape {shape}", "Split the longest runs."
    )
    gapped = []
    for k, matrix in enumerate(runs.matrices):
        if np.isinf(matrix).any() or not len(seen := np.flatnonzero(~np.isnan(matrix).all(1))):
            raise ValueError(
                f"Slice {k} has infinite values, or none that is observed. Leave it out."
            )
        gapped += [k] * bool(np.ptp(seen) >= len(seen))
    if gapped:
        warn(f"Slice {gapped[0]} has rows with nothing observed. Its profiles are zero there.")
    return runs
