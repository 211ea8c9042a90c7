"""A tensor in a file, described before it is read: an array as it is, reshaped or stacked."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tensorly_pbtd.io.labels import Labels
from tensorly_pbtd.runtime.libraries import dask_array_module
from tensorly_pbtd.runtime.memory import require_memory

from ..matfile.errors import MAX_AXES, MAX_ITEMS, Refusal
from ..matfile.nodes import Listed, Node
from ..matfile.values import matlab_shape

_IMAGE_SIZES = (("nRow", "nCol"), ("lines", "cols"))


@dataclass(frozen=True)
class Source:
    """A tensor that has not been read. ``load(lazy)`` gives a NumPy or a Dask array.

    Attributes
    ----------
    stored : the array in the file that holds its values
    labels : reads what its own layout says about its modes
    listed : reads the entries of a sparse tensor
    refusal : why it cannot be read, which matters only if it is chosen
    """

    variable: str
    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[bool], Any]
    can_be_lazy: bool
    stored: Node
    warning: str | None = None
    labels: Callable[[], Labels | None] | None = None
    listed: Callable[[], Listed] | None = None
    refusal: str | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def require_written(self) -> None:
        """For reads in chunks, which no limit on memory stops."""
        if cause := self.stored.unwritten():
            raise Refusal(f"the {self.stored.describe()} array {self.variable} {cause}")


def plain(path: str, node: Node, warning: str | None = None) -> Source:
    def load(lazy: bool) -> Any:
        if lazy:
            return node.lazy()
        return node.read()

    source = Source(path, node.shape, node.dtype, load, node.kind == "numeric", node, warning)
    if node.kind == "sparse":
        return replace(source, listed=node.listed)
    return source


def unfolded(path: str, node: Node, dim_x: Node) -> Source:
    """The N-way Toolbox's convention: ``reshape(X, DimX)`` is the tensor."""
    if len(node.shape) > 2:
        return plain(path, node)
    sizes = read_sizes(dim_x)
    if sizes is None or math.prod(sizes) != node.size:
        warning = f"DimX does not match the {node.describe()} {path}, which is returned as stored."
        return plain(path, node, warning)
    return reshaped(plain(path, node), matlab_shape(sizes))


def column_major(array: Any, shape: tuple[int, ...]) -> Any:
    """MATLAB's ``reshape``, spelled with transposes because Dask has no order="F"."""
    return array.T.reshape(shape[::-1]).T


def reshaped(source: Source, shape: tuple[int, ...]) -> Source:
    if shape == source.shape:
        return source

    def load(lazy: bool) -> Any:
        return column_major(source.load(lazy), shape)

    def listed() -> Listed:
        assert source.listed is not None
        indices, values = source.listed()
        flat = np.ravel_multi_index(indices, source.shape, order="F")
        return Listed(np.unravel_index(flat, shape, order="F"), values)

    return replace(source, shape=shape, load=load, labels=None, listed=source.listed and listed)


def read_shape(shape: Any, size: int | None = None) -> tuple[int, ...] | None:
    """The sizes, of which one may be -1; with ``size``, None unless they hold so many entries."""
    sizes = np.ravel(shape).tolist()
    is_whole = all(isinstance(n, int | float) and n % 1 == 0 for n in sizes)
    if not (is_whole and 2 <= len(sizes) <= MAX_AXES) or sum(n < 1 for n in sizes) > (-1 in sizes):
        raise ValueError(
            f"shape must be two or more positive whole numbers, of which one may be -1, but is "
            f"{shape!r}."
        )
    whole = tuple(map(int, sizes))
    if size is None:
        return whole
    whole = tuple(size // -math.prod(whole) if n < 0 else n for n in whole)
    if math.prod(whole) == size:
        return whole
    return None


def folded(source: Source, beside: Mapping[str, Node]) -> Source | None:
    """Rows x columns x bands, from a matrix of pixels that lies beside its image's size."""
    for names in _IMAGE_SIZES:
        sizes = [read_sizes(beside[name]) if name in beside else None for name in names]
        if len(source.shape) == 2 and all(size is not None and len(size) == 1 for size in sizes):
            rows, columns = (size[0] for size in sizes if size)
            break
    else:
        return None
    if rows * columns not in source.shape or min(source.shape) < 2:
        return None
    if source.shape[1] == rows * columns:
        matrix = source
        source = replace(source, shape=source.shape[::-1], load=lambda lazy: matrix.load(lazy).T)
    cube = reshaped(replace(source, listed=None), (rows, columns, source.shape[1]))
    return replace(cube, labels=lambda: Labels(("row", "column", "band"), (None,) * 3))


def stacked(path: str, node: Node, least_axes: int = 2) -> Source | None:
    """A cell of arrays of one size, as ``cat`` joins them along further modes.

    Each needs ``least_axes`` that are longer than one.
    """
    if node.kind != "cell" or not 1 < node.size <= MAX_ITEMS:
        return None
    inner = node.child(0).shape
    if sum(size > 1 for size in inner) < least_axes or 0 in inner:
        return None
    items = [item for _, item in node.children()]
    if not all(item.is_array and item.shape == inner for item in items):
        return None
    dtype = np.result_type(*{item.dtype for item in items})
    shape = (*inner, *(size for size in node.shape if size > 1))

    def load(lazy: bool) -> Any:
        if lazy:
            parts = [item.lazy().astype(dtype) for item in items]
            return column_major(dask_array_module().stack(parts, -1), shape)
        require_memory(
            math.prod(shape) * dtype.itemsize,
            f"the cell {path}",
            "Save it with -v7.3 and pass lazy=True.",
        )
        whole = np.empty((*inner, len(items)), dtype, order="F")
        for number, item in enumerate(items):
            whole[..., number] = item.read(verify=False)
        node.verify()
        return whole.reshape(shape, order="F")

    can_be_lazy = all(item.kind == "numeric" for item in items)
    return Source(path, shape, dtype, load, can_be_lazy, items[0])


def read_sizes(node: Node) -> tuple[int, ...] | None:
    if not node.is_array or not 0 < node.size <= MAX_AXES or node.dtype.kind == "c":
        return None
    sizes = node.read().ravel().tolist()
    if not all(0 <= size < 2**63 and size == int(size) for size in sizes):
        return None
    return tuple(int(size) for size in sizes)
