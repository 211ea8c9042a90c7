"""Chosen entries of a decomposition, without forming the tensor."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from numbers import Integral
from types import EllipsisType
from typing import Any, TypeAlias

import numpy as np

from ..runtime.backends import backend_of, to_host
from ..runtime.types import TensorLike
from ..structure.algebra import batch_mode_dot
from ..structure.terms import Terms

Indices: TypeAlias = TensorLike | slice | EllipsisType | tuple[Any, ...] | None

#: How many numbers to hold at once while working through entries, so that memory stays bounded.
WORKSPACE = 2**19


def read_indices(indices: Any, shape: tuple[int, ...]) -> list[np.ndarray]:
    """Return the positions that the user's ``indices`` choose in a tensor of this shape.

    There is one integer array for each mode, and all have the shape of the answer. A tuple or a
    boolean array indexes as in NumPy. Any other array has a row of positions for each entry.
    """
    if isinstance(indices, slice | Integral) or indices is Ellipsis:
        indices = (indices,)
    if isinstance(indices, tuple):
        key = tuple(part if backend_of(part) == "numpy" else to_host(part) for part in indices)
    else:
        array = to_host(indices)
        if array.dtype == bool:
            if array.shape != shape:
                raise IndexError(f"Boolean indices must have shape {shape}, not {array.shape}.")
            return list(np.nonzero(array))
        if array.size == 0:
            array = np.empty((0, len(shape)), dtype=int)
        if array.dtype.kind not in "iu" or array.shape[-1:] != (len(shape),):
            raise IndexError(
                f"indices must be integers with one row of {len(shape)} for each entry, or a "
                f"tuple as in NumPy's indexing, but are {array.dtype} of shape {array.shape}."
            )
        key = tuple(np.moveaxis(array, -1, 0))
    # Broadcast views of each axis's numbers give NumPy's own indexing rules, with no full tensor.
    return [
        np.asarray(np.broadcast_to(axis, shape)[key]) for axis in np.indices(shape, sparse=True)
    ]


def chunks(count: int, cost: int) -> Iterator[slice]:
    """Return slices that cut ``count`` items into chunks that fit the workspace.

    Each item needs ``cost`` numbers. A chunk has at least one item, whatever that costs.
    """
    step = max(1, WORKSPACE // cost)
    return (slice(start, start + step) for start in range(0, count, step))


def values_at(terms: Terms, positions: Sequence[np.ndarray]) -> np.ndarray:
    """Return the decomposition's entries at ``positions``, one flat index array for each mode."""
    values = np.zeros(len(positions[0]))
    for chunk in chunks(len(values), terms.structure.size):
        rows = [u[index[chunk]] for u, index in zip(terms.factors, positions, strict=True)]
        for group in terms.structure.groups:
            unfolded = group.cores(terms.core).reshape(group.count, group.shape[0], -1)
            batch = group.factors(rows[0], 0) @ unfolded
            # The batch has what is left of a core for each block and entry.
            batch = batch.reshape(-1, *group.shape[1:])
            for mode in range(1, len(rows)):
                vectors = group.factors(rows[mode], mode).reshape(len(batch), 1, -1)
                batch = batch_mode_dot(batch, vectors, mode - 1)
            values[chunk] += batch.reshape(group.count, -1).sum(0)
    return values
