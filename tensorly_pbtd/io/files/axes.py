"""Which of the vectors that lie beside an array label its modes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ..labels import Labels, unnamed


def _can_label(values: np.ndarray) -> bool:
    """Return whether it can be labels. Classes and concentrations repeat or have no order."""
    if values.dtype.kind == "U":
        return True
    if values.dtype.kind not in "iufM" or not np.isfinite(values).all():
        return False
    if np.all(values[1:] > values[:-1]) or np.all(values[1:] < values[:-1]):
        return True
    is_whole = values.dtype.kind == "M" or not np.any(values % 1)
    return is_whole and len(np.unique(values)) == len(values)


def matching_axes(shape: Sequence[int], vectors: Mapping[str, np.ndarray]) -> Labels | None:
    """Return the labels of each mode that just one vector matches, distinct ones first."""
    names = []
    coordinates = []
    for mode, length in enumerate(shape):
        is_alone = length > 1 and list(shape).count(length) == 1
        found = [n for n, v in vectors.items() if is_alone and len(v) == length and _can_label(v)]
        found = [name for name in found if len(np.unique(vectors[name])) == length] or found
        names.append(found[0] if len(found) == 1 else unnamed(mode))
        coordinates.append(vectors[found[0]] if len(found) == 1 else None)
    if all(values is None for values in coordinates):
        return None
    return Labels(tuple(names), tuple(coordinates))
