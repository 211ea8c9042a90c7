"""The warning about batches of slices that no observed entry links to each other."""

from __future__ import annotations

import numpy as np

from ..data.batches import Batch
from ..io.labels import Labels, unnamed

#: The warning names at most this many batches, and this many slices in each mode of a batch.
_MOST_NAMED = 6


def _describe_slices(mode: int, slices: np.ndarray, labels: Labels | None) -> str:
    """Return the mode's name, and the labels or else the numbers of the first few slices."""
    coordinates = None if labels is None else labels.coordinates[mode]
    slice_labels = slices if coordinates is None else coordinates[slices]
    names = [str(label) for label in slice_labels[:_MOST_NAMED]]
    if len(slices) > _MOST_NAMED:
        names.append(f"... ({len(slices)} in all)")
    mode_name = labels.names[mode] if labels else unnamed(mode)
    return f"{mode_name}: {', '.join(names)}"


def _describe_batch(batch: Batch, labels: Labels | None) -> str:
    """Return the batch's slices in each of its two modes, in brackets."""
    sides = [
        _describe_slices(mode, slices, labels)
        for mode, slices in zip(batch.modes, batch.slices, strict=True)
    ]
    return f"[{' with '.join(sides)}]"


def describe_separate_batches(batches: list[Batch], labels: Labels | None) -> str:
    """Return a warning's text, which names the first few batches."""
    listed = "; ".join(_describe_batch(batch, labels) for batch in batches[:_MOST_NAMED])
    if len(batches) > _MOST_NAMED:
        listed += "; ..."
    return (
        f"The observed entries fall into {len(batches)} groups that share no slices: {listed}. The "
        "data cannot identify how these two modes' loadings compare between groups, nor the "
        "entries between them, whatever the error bars say. Measure some slices in more than one "
        "group, or merge the two modes into one."
    )
