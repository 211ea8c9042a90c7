"""Which of a file's arrays is the tensor."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_MOST_LISTED = 12


def choose_array(path: str, arrays: Mapping[str, Any], values: Any) -> str:
    """Return the name given, or that of the only array with the most long axes, up to three."""

    def listing(names: Sequence[str]) -> str:
        parts = [f"{name!r} {tuple(arrays[name].shape)}" for name in names]
        return ", ".join(parts[:_MOST_LISTED]) + ", ..." * (len(parts) > _MOST_LISTED) or "nothing"

    if values is not None:
        if (name := str(values).strip("/")) not in arrays:
            raise ValueError(f"values is {values!r}, but {path} holds {listing(list(arrays))}.")
        return name
    ranks = {
        name: min(sum(length > 1 for length in array.shape), 3)
        for name, array in arrays.items()
        if np.dtype(array.dtype).kind in "biufc" and len(array.shape) > 1
    }
    if not ranks:
        raise ValueError(f"{path} holds no array with two or more modes: {listing(list(arrays))}.")
    best = [name for name, rank in ranks.items() if rank == max(ranks.values())]
    best = [name for name in best if arrays[name].dtype != bool] or best  # not its mask
    if len(best) > 1:
        raise ValueError(f"{path} holds several arrays: {listing(best)}. Name one with values=.")
    return best[0]
