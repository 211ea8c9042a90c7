"""The tensors in Tensor Toolbox's and PLS_Toolbox's objects."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tensorly_pbtd.runtime.memory import require_memory

from ..matfile.errors import Refusal
from ..matfile.nodes import Listed, Node
from ..matfile.values import size_text
from .labels import dataset_labels
from .sources import Source, plain, read_sizes, reshaped


def _tensor(path: str, node: Node) -> Source:
    data = _array_field(path, node, "data")
    sizes = read_sizes(node.field("size"))
    if data.size == 0:
        return plain(path, data)
    if sizes is None or math.prod(sizes) != data.size:
        raise _inconsistent(path, node, "its size does not match its data")
    return reshaped(plain(path, data), sizes)


def _sptensor(path: str, node: Node) -> Source:
    subs = _array_field(path, node, "subs")
    vals = _array_field(path, node, "vals")
    shape = (0, 0) if node.field("size").size == 0 else read_sizes(node.field("size"))
    if shape is None:
        raise _inconsistent(path, node, "its size is not a list of whole numbers")

    def listed() -> Listed:
        if not (subs.size or vals.size):
            return Listed((np.zeros(0, int),) * len(shape), np.zeros(0, vals.dtype))
        if subs.shape != (vals.size, len(shape)):
            raise _inconsistent(path, node, "it does not have one subscript for each value")
        if (indices := _indices(subs.read(), np.array(shape, float))) is None:
            raise _inconsistent(path, node, "its subscripts are outside its size")
        return Listed(tuple(indices.T), vals.read().ravel())

    def load(lazy: bool) -> np.ndarray:
        if lazy:
            raise Refusal(f"{path} is an sptensor, which cannot be read lazily. Leave lazy out.")
        require_memory(
            math.prod(float(size or 1) for size in shape) * vals.dtype.itemsize,
            f"the {size_text(shape)} sptensor {path}",
            "Pass sparse=True to read only its entries.",
        )
        full = np.zeros(shape, vals.dtype)
        with np.errstate(all="ignore"):  # repeats add up, as in the class's constructor
            np.add.at(full, *listed())
        return full

    return Source(path, shape, vals.dtype, load, False, vals, listed=listed)


def _dataset(path: str, node: Node) -> Source:
    data = _array_field(path, node, "data")
    whole = replace(plain(path, data), labels=partial(dataset_labels, node, data.shape, {}))
    name = next((name for name in ("include", "includ") if name in node.fields), None)
    if name is None or data.size == 0 or (include := node.field(name)).size == 0:
        return whole
    if include.kind != "cell":
        raise _inconsistent(path, node, f"its {name} is not a cell")
    # A row for each mode; a row vector of cells is taken likewise.
    n_modes = include.shape[0] if include.shape[0] > 1 else include.size
    kept = {}
    for axis, size in enumerate(data.shape[:n_modes]):
        entry = include.child(axis)
        if not entry.is_array or (indices := _indices(entry.read().ravel(), size)) is None:
            raise _inconsistent(path, node, f"its {name} is outside its data")
        if len(indices) != size or np.any(indices != np.arange(size)):
            kept[axis] = indices
    if not kept:
        return whole
    shape = tuple(len(kept[axis]) if axis in kept else n for axis, n in enumerate(data.shape))

    def load(lazy: bool) -> Any:
        if not lazy:
            n_bytes = 2 * math.prod(map(max, shape, data.shape)) * data.dtype.itemsize
            require_memory(n_bytes, f"the dataset {path}", "Save it with -v7.3 and pass lazy=True.")
        array = whole.load(lazy)
        for axis, indices in kept.items():
            array = array[(slice(None),) * axis + (indices,)]
        return array

    left_out = ", ".join(
        f"{data.shape[axis] - len(np.unique(indices))} of {data.shape[axis]} in mode {axis + 1}"
        for axis, indices in kept.items()
    )
    warning = (
        f"the dataset {path} includes {size_text(shape)} of its {size_text(data.shape)} data; "
        f"left out: {left_out}. Pass variable='{path}.data' for all of it."
    )
    labels = partial(dataset_labels, node, data.shape, kept)
    return Source(path, shape, data.dtype, load, whole.can_be_lazy, data, warning, labels)


CLASSES: dict[str, Callable[[str, Node], Source]] = {
    "tensor": _tensor,
    "sptensor": _sptensor,
    "dataset": _dataset,
}


def _inconsistent(path: str, node: Node, detail: str) -> Refusal:
    return Refusal(
        f"{path} is not a valid {node.matlab_class}: {detail}. "
        "Save it again, or name one of its fields with `variable`."
    )


def _array_field(path: str, node: Node, name: str) -> Node:
    if not (field := node.field(name)).is_array:
        raise _inconsistent(path, node, f"its {name} is a {field.describe()}, not numbers")
    return field


def _indices(values: np.ndarray, sizes: Any) -> np.ndarray | None:
    """MATLAB's indices counted from zero, or None unless all are whole and in range."""
    with np.errstate(invalid="ignore"):
        if values.dtype.kind not in "iuf" or not np.all(
            (values >= 1) & (values <= sizes) & (values % 1 == 0)
        ):
            return None
    return values.astype(np.int64) - 1
