"""The words for batches that no observed entry links."""

from __future__ import annotations

import numpy as np

from ..data.batches import Batch
from ..io.labels import Labels, unnamed

_MOST_NAMED = 6


def _describe_slices(mode: int, slices: np.ndarray, labels: Labels | None) -> str:
    values = None if labels is None else labels.coordinates[mode]
    names = [
        str(name) for name in (slices if values is None else values[slices])[: _MOST_NAMED + 1]
    ]
    if len(names) > _MOST_NAMED:
        names[-1] = f"... ({len(slices)} in all)"
    return f"{labels.names[mode] if labels else unnamed(mode)}: {', '.join(names)}"


def describe_separate_batches(batches: list[Batch], labels: Labels | None) -> str:
    """Return a warning's text, which names the first few batches."""
    groups = [
        " with ".join(_describe_slices(*part, labels) for part in zip(*batch, strict=True))
        for batch in batches[:_MOST_NAMED]
    ]
    listed = "; ".join(f"[{group}]" for group in groups) + "; ..." * (len(batches) > _MOST_NAMED)
    return (
        f"The observed entries fall into {len(batches)} groups that share no slices: {listed}. The "
        "data cannot identify how these two modes' loadings compare between groups, nor the "
        "entries between them, whatever the error bars say. Measure some slices in more than one "
        "group, or merge the two modes into one."
    )
