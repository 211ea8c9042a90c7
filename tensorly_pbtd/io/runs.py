"""From what the user gives ``pparafac2`` to matrices with the same columns."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..runtime.backends import Context, to_host
from ..runtime.libraries import is_instance
from ..runtime.memory import require_memory
from ..runtime.notices import warn
from .axes import read_positions
from .clocks import bring_to_step, find_common_step, get_clocks
from .labels import Labels, as_coordinates, get_own_labels
from .matching import difference, find_order, is_in_order
from .modes import go_by_position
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
        order = _match_columns(self.labels, wanted, "slices", "the fit")
        return self._replace(matrices=[matrix[:, order] for matrix in self.matrices])

    def with_rows(self, orders: Sequence[np.ndarray]) -> GivenRuns:
        """Return the runs, each with its rows in its own one of these orders."""
        if all(map(is_in_order, orders)):
            return self
        matrices = [matrix[order] for matrix, order in zip(self.matrices, orders, strict=True)]
        pairs = zip(self.coordinates, orders, strict=False)
        coordinates = tuple(None if own is None else own[order] for own, order in pairs)
        return self._replace(matrices=matrices, coordinates=coordinates)

    @property
    def names(self) -> np.ndarray:
        """The runs' labels, or their numbers."""
        own = get_own_labels(self.labels, 0)
        if own is None:
            return np.arange(len(self.matrices))
        return own

    def at_step(self, step: float | None) -> GivenRuns:
        """Return the runs with this time between two scans, as far as their clocks are known."""
        matrices, clocks = bring_to_step(self.matrices, self.coordinates, self.names, step)
        return self._replace(matrices=matrices, coordinates=tuple(clocks))

    def padded_to(self, least_rows: int) -> GivenRuns:
        """Return the runs with rows of NaN after any that is too short to have a frame."""
        matrices = list(self.matrices)
        coordinates = list(self.coordinates)
        for k, matrix in enumerate(self.matrices):
            n_added = least_rows - len(matrix)
            if n_added <= 0:
                continue
            matrices[k] = np.pad(matrix, ((0, n_added), (0, 0)), constant_values=np.nan)
            if coordinates:
                coordinates[k] = _extend_clock(coordinates[k], n_added, self.coordinates)
        return self._replace(matrices=matrices, coordinates=tuple(coordinates))

    def as_fitted(self, labels: Labels | None, rows: Sequence[np.ndarray | None]) -> GivenRuns:
        """Return the runs and their rows in a fit's order, wherever they have that fit's labels."""
        runs = self
        if labels and self.labels and not go_by_position(self.labels, 0, labels, 0):
            order = _find_any_order(self.labels.coordinates[0], labels.coordinates[0])
            if order is not None:
                matrices = [self.matrices[k] for k in order]
                coordinates = tuple(self.coordinates[k] for k in order if self.coordinates)
                runs = GivenRuns(matrices, self.labels.take(order, 0), coordinates, self.context)

        orders = [np.arange(len(matrix)) for matrix in runs.matrices]
        for k, (own, wanted) in enumerate(zip(runs.coordinates, rows, strict=False)):
            order = _find_any_order(own, wanted)
            if order is not None:
                orders[k] = order
        return runs.with_rows(orders)


def _extend_clock(clock: Any, n_added: int, clocks: Sequence[np.ndarray | None]) -> Any:
    """Return a clock that goes on at the rate of all ``clocks``, or None if it cannot."""
    step = find_common_step(clocks)
    if step is None or clock is None or clock.dtype.kind not in "iuf":
        return None
    return np.append(clock, clock.max() + step * np.arange(1, n_added + 1))


def _find_any_order(own: np.ndarray | None, wanted: np.ndarray | None) -> np.ndarray | None:
    """Return the index that gives a fit's order, or None unless both have the same labels."""
    if own is None or wanted is None:
        return None
    return find_order(own, wanted, "slices", "the fit")


def sort_rows(coordinates: Sequence[np.ndarray | None], lengths: Iterable[int]) -> list[np.ndarray]:
    """Return the order of each run's rows along its coordinate, or as stored if it has none."""
    orders = [np.arange(length) for length in lengths]
    for k, own in enumerate(coordinates):
        positions = read_positions(own)
        if positions is not None:
            orders[k] = np.argsort(positions, kind="stable")
    return orders


def _match_columns(labels: Labels | None, others: Labels | None, name: str, other: str) -> Any:
    """Return the index that puts the last mode of ``labels`` in the order of that of ``others``.

    It is a whole slice if nothing has to move. ``name`` and ``other`` are what messages call the
    owners of the two sets of labels.
    """
    if labels is None or others is None or go_by_position(labels, -1, others, -1):
        return slice(None)
    own = labels.coordinates[-1]
    wanted = others.coordinates[-1]
    assert own is not None and wanted is not None
    if (order := find_order(own, wanted, name, other)) is None:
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
    clocks = get_clocks(tensor) if rows is None else [rows] * len(matrices)
    coordinates: tuple[np.ndarray, ...] = ()
    if clocks is not None:
        pairs = zip(clocks, matrices, strict=True)
        coordinates = tuple(clock[: len(matrix)] for clock, matrix in pairs)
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


def _align_columns(inputs: list[Input], keys: list[Any]) -> tuple[list[np.ndarray], Labels | None]:
    """Return the runs' values with their columns in one order, and the labels of that order.

    It is the first run's, unless that has no labels that count.
    """
    leading = inputs[0].labels
    labelled = [given.labels for given in inputs if get_own_labels(given.labels, 1) is not None]
    if labelled and go_by_position(leading, 1, labelled[0], 1):
        leading = labelled[0]

    matrices = []
    has_moved = False
    unlabelled = []
    for key, given in zip(keys, inputs, strict=True):
        order = _match_columns(given.labels, leading, f"slices[{key!r}]", "the first")
        matrices.append(_read_values(given)[:, order])
        has_moved |= not isinstance(order, slice)
        if go_by_position(given.labels, 1, leading, 1):
            unlabelled.append(key)
    if has_moved and unlabelled:
        raise ValueError(
            f"slices[{unlabelled[0]!r}] cannot be aligned: the other runs have their columns in "
            "different orders, and it has no labels. Label every run, or put them all in one order."
        )
    return matrices, leading


def _turn_like(item: Any, first: Any) -> Any:
    """Return a ``DataArray`` with the first run's order of dimensions, if it has the same ones."""
    are_named = all(is_instance(own, "xarray", "DataArray") for own in (item, first))
    if are_named and set(item.dims) == set(first.dims):
        return item.transpose(*first.dims)
    return item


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
        is_by_position = mask is not None and not is_instance(mask, "xarray", "DataArray")
        item = items[key] if is_by_position else _turn_like(items[key], items[keys[0]])
        inputs.append(read(item, mask))

    first = inputs[0]
    for key, given in zip(keys, inputs, strict=True):
        _require_same_columns(given, first, key)
    matrices, leading = _align_columns(inputs, keys)

    coordinates = tuple(get_own_labels(given.labels, 0) for given in inputs)
    if all(rows is None for rows in coordinates):
        coordinates = ()
    labels = _label_listed_runs(items, keys, leading)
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
