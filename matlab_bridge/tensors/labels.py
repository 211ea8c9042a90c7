"""The names and coordinates that a MAT-file gives a tensor's modes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from tensorly_pbtd.io.files.axes import matching_axes
from tensorly_pbtd.io.labels import Labels, unnamed

from ..matfile.errors import MAX_ITEMS, Refusal
from ..matfile.nodes import Node

#: Vectors that describe the array, and that may have a mode's length by chance.
_SIZES = ("dimx", "size", "dims", "dim", "sz", "shape")


def text_of(node: Node) -> str | None:
    """Of a row of letters, or of a number."""
    if node.kind == "numeric" and node.size == 1 and node.dtype.kind != "c":
        return f"{node.read(verify=False).item():g}"
    text = node.read(verify=False) if node.kind == "char" else None
    if isinstance(text, str):
        return text.strip(" \0")
    return None


def length_of(node: Node) -> int | None:
    """The labels that it would hold, from its header alone."""
    if node.kind == "char":
        if len(node.shape) == 2:
            return node.shape[0]
        return None
    is_vector = node.kind in ("numeric", "cell") and node.size == max(node.shape)
    if is_vector:
        return node.size
    return None


def vector_of(node: Node | None, length: int) -> np.ndarray | None:
    """So many numbers or texts, from a vector, a cell of text or the rows of a char matrix."""
    if node is None or length_of(node) != length:
        return None
    if node.kind == "numeric":
        if node.dtype.kind in "iuf":
            return node.read().ravel()
        return None
    if node.kind == "char":
        letters = node.read(verify=False)
        rows = [letters] if isinstance(letters, str) else letters
        is_read = isinstance(rows, list | np.ndarray)
        if is_read:
            return np.array(["".join(row).strip(" \0") for row in rows])
        return None
    if length > MAX_ITEMS or node.child(0).kind != "char":
        return None
    texts = [text_of(item) for _, item in node.children()]
    if None in texts:
        return None
    return np.array(texts)


def named(
    names: Sequence[str | None],
    coordinates: Sequence[np.ndarray | None],
    numbers: Sequence[np.ndarray | None] = (),
) -> Labels:
    """No name may stand twice, so a repeated one gets its mode's number."""
    distinct = [
        f"{name} ({mode})" if name and names.count(name) > 1 else name or unnamed(mode)
        for mode, name in enumerate(names)
    ]
    return Labels(tuple(distinct), tuple(coordinates), tuple(numbers))


def with_neighbours(
    own: Labels | None, shape: tuple[int, ...], beside: Mapping[str, Node]
) -> Labels | None:
    """``own``, with the vectors beside the array for the modes that it leaves unlabelled."""
    vectors = {}
    for name in (name for name in beside if name.lower() not in _SIZES):
        with suppress(Refusal):  # a neighbour that cannot be read does not harm the array
            length = length_of(beside[name]) or 0
            if (
                length > 1
                and length in shape
                and (found := vector_of(beside[name], length)) is not None
            ):
                vectors[name] = found
    matched = matching_axes(shape, vectors)
    if own is None or matched is None:
        return own or matched
    names = list(own.names)
    coordinates = list(own.coordinates)
    for mode, values in enumerate(matched.coordinates):
        if values is not None and coordinates[mode] is None:
            names[mode] = matched.names[mode]
            coordinates[mode] = values
    return named(names, coordinates, own.numbers)


def _entry(dataset: Node, field: str, mode: int, column: int) -> Node | None:
    """These fields have a row for each mode: its values, and then their name."""
    if field not in dataset.fields or (table := dataset.field(field)).kind != "cell":
        return None
    inside = mode < table.shape[0] and column < table.shape[1]
    if inside and table.size:
        return table.child(mode + column * table.shape[0])
    return None


def _dataset_mode(dataset: Node, mode: int, length: int) -> tuple[str | None, np.ndarray | None]:
    """An axis that rises or falls comes before labels, and those before any other axis."""
    scale, texts = (vector_of(_entry(dataset, f, mode, 0), length) for f in ("axisscale", "label"))
    is_numeric = scale is not None and scale.dtype.kind != "U"
    steps = np.diff(scale.astype(float)) if scale is not None and is_numeric else np.zeros(1)
    use_scale = texts is None or np.all(steps > 0) or np.all(steps < 0)
    places = [("title", 0), ("axisscale" if use_scale else "label", 1)]
    entries = (_entry(dataset, field, mode, column) for field, column in places)
    names = (text_of(entry) for entry in entries if entry is not None)
    return next(filter(None, names), None), scale if use_scale else texts


def dataset_labels(
    dataset: Node, shape: tuple[int, ...], kept: Mapping[int, np.ndarray]
) -> Labels | None:
    """Of a PLS_Toolbox dataset with data of this shape, of which some modes keep only a part."""
    names = []
    coordinates = []
    numbers = []
    for mode, length in enumerate(shape):
        name, values = _dataset_mode(dataset, mode, length)
        if mode in kept:
            values = kept[mode] + 1 if values is None else values[kept[mode]]
        names.append(name)
        coordinates.append(values)
        numbers.append(kept[mode] + 1 if mode in kept else None)
    if not any(names) and all(values is None for values in coordinates):
        return None
    return named(names, coordinates, numbers)
