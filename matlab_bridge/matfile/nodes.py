"""A value in a file, known by its header and read on demand, whatever the file's version."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

from tensorly_pbtd.runtime.memory import require_memory

from .errors import MAX_AXES, Refusal, check_depth, check_items, damaged
from .values import DTYPES, MatObject, Opaque, StructArray, cell, matlab_shape, size_text

Kind = Literal["numeric", "sparse", "char", "cell", "struct", "object", "opaque"]


class Listed(NamedTuple):
    """The entries of a sparse array, with a vector of indices for each axis."""

    indices: tuple[np.ndarray, ...]
    values: np.ndarray


class Node:
    """One MATLAB array. Each file version supplies the ``_read`` methods and `child`.

    ``shape`` is as MATLAB shows it, and ``()`` for an opaque value. ``dtype`` is that of the
    array that `read` returns, for numeric and sparse values.
    """

    kind: Kind = "opaque"
    matlab_class: str = "unknown"
    shape: tuple[int, ...] = ()
    dtype: np.dtype = np.dtype(object)
    fields: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_array(self) -> bool:
        return self.kind in ("numeric", "sparse")

    @property
    def has_fields(self) -> bool:
        return self.kind in ("struct", "object")

    def describe(self) -> str:
        return f"{size_text(self.shape)} {self.matlab_class}".strip()

    def child(self, index: int, field: str | None = None) -> Node:
        """A cell's content, or a struct's field, at a column-major index from zero."""
        raise NotImplementedError

    def field(self, name: str) -> Node:
        """A field of a 1x1 struct or object."""
        if self.size != 1 or name not in self.fields:
            raise Refusal(
                f"a {self.describe()} is not a single value with the field {name!r}. "
                "Name the array itself with `variable`."
            )
        return self.child(0, name)

    def children(self) -> Iterator[tuple[str, Node]]:
        """What a container holds, each with the text that extends the container's path."""
        if self.kind == "cell":
            check_items(self.size)
            for index in range(self.size):
                yield f"{{{self._subscript(index)}}}", self.child(index)
        elif self.fields:
            check_items(self.size * len(self.fields))
            for index in range(self.size):
                element = "" if self.size == 1 else f"({self._subscript(index)})"
                for name in self.fields:
                    yield f"{element}.{name}", self.child(index, name)

    def read(self, verify: bool = True) -> Any:
        """The whole value, as the tree that `values` describes.

        Verifying reads on to the end of the variable, so do it once for many parts of one.
        """
        n_bytes = n_items = 0
        for _, node in walk([("", self)]):
            if node.is_array:
                n_bytes += node.size * node.dtype.itemsize
            elif node.kind == "char":
                n_bytes += node.size * 12  # the bytes, the text and the array of letters
            elif node.has_fields:
                n_items += node.size
        check_items(n_items)
        remedy = "Read a smaller part, or save it with -v7.3 and pass lazy=True."
        if self.kind == "sparse":
            remedy = "Pass sparse=True to read only its entries."
        require_memory(n_bytes, f"the {self.describe()} array", remedy)
        value = self._build()
        if verify:
            self.verify()
        return value

    def listed(self) -> Listed:
        """The entries of a sparse matrix."""
        entries = self._read_sparse()
        self.verify()
        return entries

    def verify(self) -> None:
        """Check the checksum of the variable around this value, where reading has not."""

    def unwritten(self) -> str | None:
        """If the file holds next to none of a vast array, the end of a sentence that says so."""
        return None

    def lazy(self) -> Any:
        """A numeric value as a Dask array."""
        raise Refusal(
            f"this {self.describe()} array is {self.kind}, and cannot be read lazily. "
            "Leave lazy out."
        )

    def _build(self) -> Any:
        if self.is_array:
            if self.size == 0:
                return np.zeros(self.shape, self.dtype)
            if self.kind == "numeric":
                return self._read_numeric()
            return self._full()
        if self.kind == "char":
            return self._build_text()
        if self.kind == "cell":
            return cell((self.child(index)._build() for index in range(self.size)), self.shape)
        if self.kind == "opaque":
            return Opaque(self.matlab_class)
        records = [
            {name: self.child(index, name)._build() for name in self.fields}
            for index in range(self.size)
        ]
        if self.size != 1:
            return StructArray(cell(records, self.shape), self.matlab_class)
        if self.kind == "struct":
            return records[0]
        return MatObject(self.matlab_class, records[0])

    def _build_text(self) -> Any:
        text = self._read_text() if self.size else ""
        if self.size == 0 or self.shape == (1, self.size):
            return text
        if len(text) != self.size:  # writers disagree on how wide a non-ASCII letter is
            return Opaque("char")
        letters = np.frombuffer(text.encode("utf-32-le", "surrogatepass"), "<U1")
        return letters.reshape(self.shape, order="F").copy()

    def _read_numeric(self) -> np.ndarray:
        raise NotImplementedError

    def _read_sparse(self) -> Listed:
        raise NotImplementedError

    def _full(self) -> np.ndarray:
        indices, values = self._read_sparse()
        full = np.zeros(self.shape, self.dtype, order="F")
        full[indices] = values
        return full

    def _read_text(self) -> str:
        """The letters in column-major order."""
        raise NotImplementedError

    def _set_numeric(self, kind: Kind, matlab_class: str, is_complex: bool) -> None:
        self.kind = kind
        self.matlab_class = matlab_class
        self.dtype = DTYPES[matlab_class]
        if is_complex:  # NumPy has no complex integers
            self.dtype = np.dtype("complex64" if matlab_class == "single" else "complex128")

    def _subscript(self, index: int) -> str:
        if self.size == max(self.shape):
            return str(index + 1)
        return ",".join(str(i + 1) for i in np.unravel_index(index, self.shape, order="F"))

    def _from_columns(self, starts: np.ndarray, rows: np.ndarray, values: np.ndarray) -> Listed:
        """The entries of a compressed-column matrix. SciPy would trust the indices."""
        if len(self.shape) != 2 or starts.dtype.kind not in "iu" or rows.dtype.kind not in "iu":
            raise damaged("a sparse matrix has an impossible layout")
        starts = starts.astype(np.int64)
        rows = rows.astype(np.int64)
        if (
            len(starts) != self.shape[1] + 1
            or starts[0] != 0
            or np.any(starts[1:] < starts[:-1])
            or (count := starts[-1]) > min(len(rows), len(values))
            or np.any((rows[:count] < 0) | (rows[:count] >= self.shape[0]))
        ):
            raise damaged("a sparse matrix has indices outside its size")
        columns = np.repeat(np.arange(self.shape[1]), np.diff(starts))
        return Listed((rows[:count], columns), values[:count].astype(self.dtype, copy=False))


def checked_shape(sizes: Iterable[int]) -> tuple[int, ...]:
    """Declared sizes as MATLAB shows them, if an array could have them."""
    shape = matlab_shape(sizes)
    if len(shape) > MAX_AXES:
        raise Refusal(f"an array has {len(shape)} axes. Reshape it to at most {MAX_AXES}.")
    # NumPy refuses even an empty array whose other sizes overflow.
    if min(shape) < 0 or (0 in shape and math.prod(size or 1 for size in shape) > 2**58):
        raise damaged(f"an array has the impossible size {size_text(shape)}")
    return shape


def walk(
    roots: Iterable[tuple[str, Node]], enter: Callable[[Node], bool] = lambda node: True
) -> Iterator[tuple[str, Node]]:
    """The roots and all that they hold, depth first, with their paths. It reads only headers."""
    stack = [("", iter(roots))]
    count = 0
    while stack:
        prefix, siblings = stack[-1]
        if (found := next(siblings, None)) is None:
            stack.pop()
            continue
        count += 1
        check_items(count)
        check_depth(len(stack) - 1)
        path = prefix + found[0]
        node = found[1]
        yield path, node
        if enter(node):
            stack.append((path, node.children()))
