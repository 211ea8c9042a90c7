"""Labelled arrays that remember where each label stood, and their stacking as samples."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray

from ...runtime.memory import require_memory
from ..clocks import name_clocks
from ..labels import unnamed
from ..matching import absent_from, find_order, is_in_order
from ..spelling import warn_of_look_alikes

SAMPLE = "sample"


@dataclass(frozen=True, eq=False)
class GridAxis:
    """An axis is what a file says of one mode.

    Attributes
    ----------
    word : what its slices are called in the file, such as "row"
    places : the number of each label's row or column
    annotations : further coordinates by name, such as a column of each sample's group
    omits_zeros : whether a label is left out where all its values are zero
    clock : the times of a run's rows, where runs share no labels. In a stack, a row for each run.
    """

    name: str | None = None
    labels: np.ndarray | None = None
    word: str = "position"
    places: np.ndarray | None = None
    annotations: Mapping[str, np.ndarray] = field(default_factory=dict)
    omits_zeros: bool = False
    clock: np.ndarray | None = None

    def place(self, label: Any) -> str:
        assert self.labels is not None
        at = np.flatnonzero(self.labels == label)[:2]
        numbers = at if self.places is None else self.places[at]
        return f"{self.word}{'s' * (len(at) > 1)} {' and '.join(map(str, numbers))}"


def shown(label: Any) -> str:
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, "auto"))
    if isinstance(label, str):
        return repr(str(label))
    return str(label)


@dataclass(frozen=True, eq=False)
class Grid:
    """A grid is an array with its axes. An image's ``affine`` takes its indices to space."""

    source: str
    values: Any
    axes: tuple[GridAxis, ...]
    affine: np.ndarray | None = None

    def with_axis(self, mode: int, axis: GridAxis) -> Grid:
        """Return the grid with another axis for one mode."""
        return replace(self, axes=(*self.axes[:mode], axis, *self.axes[mode + 1 :]))

    def _taken(self, mode: int, order: np.ndarray) -> Grid:
        if is_in_order(order):
            return self
        axis = self.axes[mode]
        assert axis.labels is not None
        places = order if axis.places is None else axis.places[order]
        annotations = {name: values[order] for name, values in axis.annotations.items()}
        axis = replace(axis, labels=axis.labels[order], places=places, annotations=annotations)
        return replace(self.with_axis(mode, axis), values=np.take(self.values, order, mode))

    def tidied(self) -> Grid:
        """Return the grid with numbers and dates rising. No label may stand twice."""
        grid = self
        for mode, axis in enumerate(self.axes):
            if axis.labels is None:
                continue
            distinct, counts = np.unique(axis.labels, return_counts=True)
            if counts.max(initial=0) > 1:
                label = distinct[counts > 1][0]
                raise ValueError(
                    f"{self.source}, {axis.place(label)} have the same label, {shown(label)}. "
                    "Remove one, or average them."
                )
            if axis.labels.dtype.kind != "U":
                grid = grid._taken(mode, np.argsort(axis.labels, kind="stable"))
        return grid

    def aligned_with(self, other: Grid) -> Grid:
        if len(self.axes) != len(other.axes):
            raise self._other_shape(other)
        grid = self
        for mode, (own, wanted) in enumerate(zip(self.axes, other.axes, strict=True)):
            if (own.labels is None) != (wanted.labels is None):
                has, lacks = (other, self) if own.labels is None else (self, other)
                raise ValueError(
                    f"{lacks.source} has no labels for its {own.word}s, but {has.source} has. "
                    "Save every sample in the same way."
                )
            if own.labels is None or wanted.labels is None:
                continue
            order = find_order(own.labels, wanted.labels, self.source, other.source)
            if order is None:
                raise self._other_labels(other, own, wanted)
            grid = grid._taken(mode, order)
        if grid.values.shape != other.values.shape:
            raise self._other_shape(other)
        return grid

    def _other_shape(self, other: Grid) -> ValueError:
        own, wanted = (" x ".join(map(str, grid.values.shape)) for grid in (self, other))
        return ValueError(
            f"{self.source} has {own} values, but {other.source} has {wanted}. Every sample needs "
            "the same rows and columns. For runs of unequal length, pass ragged=True."
        )

    def _other_labels(self, other: Grid, own: GridAxis, wanted: GridAxis) -> ValueError:
        assert own.labels is not None and wanted.labels is not None
        labels = wanted.labels
        if own.labels.dtype.kind == "U":  # one label that is no number makes text of them all
            wanted = replace(wanted, labels=(labels := labels.astype(str)))
        if len(extra := absent_from(own.labels, labels)):
            cause = f", {own.place(extra[0])} has the label {shown(extra[0])}, which "
            cause += f"{other.source} lacks"
        else:
            label = absent_from(labels, own.labels)[0]
            cause = f" lacks the label {shown(label)}, which {other.source} has in "
            cause += wanted.place(label)
        return ValueError(
            f"{self.source}{cause}. The grids do not match. Leave that sample out, or bring them "
            "to one grid, with NA where nothing was measured. For runs of unequal length, pass "
            "ragged=True."
        )

    def named(self, modes: Sequence[str] | None) -> xarray.DataArray:
        names = [axis.name or unnamed(mode) for mode, axis in enumerate(self.axes)]
        if len(set(names)) < len(names):
            names = [unnamed(m) if name in names[:m] else name for m, name in enumerate(names)]
        if modes is not None and len(modes) != len(names):
            raise ValueError(
                f"modes has {len(modes)} names, {list(modes)}, but {self.source} gives a tensor of "
                f"shape {self.values.shape}. Give a name for each of its {len(names)} modes."
            )
        for name, axis in zip(
            modes if modes and not set(modes) & set(names) else names, self.axes, strict=True
        ):
            warn_of_look_alikes(self.source, axis.labels, along=name)
        labelled = xarray.DataArray(self.values, dims=names)
        pairs = zip(names, self.axes, strict=True)
        labelled = labelled.assign_coords({n: a.labels for n, a in pairs if a.labels is not None})
        labelled = with_modes(labelled, modes)
        # A mode keeps its name if ``modes`` only reorders them, and else takes the new one.
        dims = names if set(names) == set(labelled.dims) else labelled.dims
        for dim, axis in zip(dims, self.axes, strict=True):
            for name, values in axis.annotations.items():
                if name not in labelled.dims:
                    labelled = labelled.assign_coords({name: (dim, values)})
            if axis.clock is not None and axis.clock.ndim == 2:
                labelled = labelled.assign_coords({name_clocks(dim): ((dims[0], dim), axis.clock)})
        return labelled


def with_modes(array: xarray.DataArray, modes: Sequence[str] | None) -> xarray.DataArray:
    """Return the array in the order of ``modes`` if it has those, and otherwise renamed."""
    if modes is None:
        return array
    if set(modes) == set(array.dims):
        return array.transpose(*modes)
    moved = [n for n, old in zip(modes, array.dims, strict=False) if n in array.dims and n != old]
    if len(modes) != array.ndim or moved:
        raise ValueError(
            f"modes is {list(modes)}, but the data have the modes {list(array.dims)}. Give those "
            "in any order, or a new name for each."
        )
    return array.rename(dict(zip(array.dims, modes, strict=True))).rename(array.name)


def _keep_common_annotations(axes: Sequence[GridAxis], standard: GridAxis) -> GridAxis:
    """Return the standard axis with only the further coordinates on which all samples agree."""
    common = {
        name: values
        for name, values in standard.annotations.items()
        if all(np.array_equal(axis.annotations.get(name, ()), values) for axis in axes)
    }
    return replace(standard, annotations=common)


def stacked(source: str, samples: Mapping[Any, Grid], labels: np.ndarray | None) -> Grid:
    """Return the samples along a new first mode. One that differs from most is blamed."""

    def signature(grid: Grid) -> tuple[Any, ...]:
        sets = (None if a.labels is None else frozenset(a.labels.tolist()) for a in grid.axes)
        return (grid.values.shape, *sets)

    grids = list(samples.values())
    signatures = list(map(signature, grids))
    standard = grids[signatures.index(Counter(signatures).most_common(1)[0][0])]
    require_memory(8 * len(grids) * standard.values.size, source, "Read fewer samples.")
    aligned = [grid.aligned_with(standard) for grid in grids]
    axes = [
        _keep_common_annotations([grid.axes[mode] for grid in aligned], axis)
        for mode, axis in enumerate(standard.axes)
    ]
    if standard.axes and standard.axes[0].clock is not None:
        axes[0] = replace(axes[0], clock=np.array([grid.axes[0].clock for grid in aligned]))
    values = np.stack([grid.values for grid in aligned])
    return Grid(source, values, (GridAxis(SAMPLE, labels), *axes))
