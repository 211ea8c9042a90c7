"""R's saved arrays and data frames, through rdata. None of the file's code is run."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ...runtime.libraries import import_reader
from ..identifiers import is_one_of_a_series
from .cells import as_labels
from .choice import choose_array
from .grids import Grid, GridAxis

Convert = Callable[[Any], Any]


def _items(pairs: Any, convert: Convert) -> dict[str, Any]:
    """Return the unconverted members of one of R's lists of pairs, by their tags."""
    items = {}
    while pairs is not None and pairs.info.type.name == "LIST":
        items[str(convert(pairs.tag.referenced_object or pairs.tag))], pairs = pairs.value
    return items


def _read_array(node: Any, attributes: dict[str, Any], convert: Convert, path: str) -> Grid:
    """Return the array with its dimnames. rdata's own form fails where only some have names."""
    shape = np.asarray(convert(attributes["dim"]))
    values: Any = np.ma.asarray(node.value).reshape(shape, order="F")
    values = values.astype(float).filled(np.nan) if np.ma.is_masked(values) else np.array(values)
    with np.errstate(invalid="ignore"):  # R's NA is a NaN that signals
        values = values + 0 if values.dtype.kind == "f" else values
    if (dimnames := attributes.get("dimnames")) is None:
        return Grid(path, values, (GridAxis(),) * values.ndim)
    named = _items(dimnames.attributes, convert).get("names")
    names = [""] * values.ndim if named is None else convert(named).tolist()
    axes = (
        GridAxis(name or None, None if own is None else as_labels(own.tolist(), path))
        for name, own in zip(names, map(convert, dimnames.value), strict=True)
    )
    return Grid(path, values, tuple(axes))


def _walk(name: str, node: Any, convert: Convert, path: str) -> Iterator[tuple[str, Any]]:
    """Yield each array and data frame with its name, after those of the lists that hold it."""
    kind = node.info.type.name
    attributes = _items(node.attributes, convert)
    members = _items(node, convert)
    if kind in ("REAL", "INT", "LGL", "CPLX") and "dim" in attributes:
        yield name or "data", _read_array(node, attributes, convert, path)
    elif kind == "VEC" and "row.names" in attributes:
        yield name or "data", convert(node)
    elif kind == "VEC":
        keys = convert(attributes["names"]) if "names" in attributes else [""] * len(node.value)
        pairs = enumerate(zip(keys, node.value, strict=True), 1)
        members = {str(key or number): item for number, (key, item) in pairs}
    for key, item in members.items():
        yield from _walk(f"{name}/{key}".lstrip("/"), item, convert, path)


class _Constructors(dict[str, Any]):
    """The functions that rdata makes R's classes with, and a quiet one for any other class.

    rdata warns of each class that it does not know, such as a tibble's, and arrays need none.
    """

    def get(self, name: str, default: Any = None) -> Any:
        return super().get(name, self._construct_inherited)

    def _construct_inherited(self, value: Any, attributes: dict[str, Any]) -> Any:
        """Return the value as the first of its classes that is known, or as it is."""
        for name in attributes["class"]:
            if name in self:
                return self[name](value, attributes)
        return value


def _list_members(found: dict[str, Any], name: str) -> dict[str, Any]:
    """Return the arrays and data frames that the list of this name holds itself, by their names."""
    parts = {key: key.rpartition("/") for key in found}
    return {parts[key][2]: own for key, own in found.items() if parts[key][0] == name}


def _find_runs(found: dict[str, Any]) -> dict[str, Any] | None:
    """Return the members of the file's one list of like tables, or None if it has no such list.

    Their names differ only in a number, or else there are several with the same columns. A pair
    such as ``X`` and ``Y`` is no list of runs.
    """
    lists = []
    for name in dict.fromkeys(key.rpartition("/")[0] for key in found):
        members = _list_members(found, name)
        widths = {np.shape(own.values)[1:] for own in members.values()}
        if is_one_of_a_series(list(members)) or (len(members) > 2 and len(widths) == 1):
            lists.append(members)
    if len(lists) == 1:
        return lists[0]
    return None


def read_r_object(path: str, values: Any) -> tuple[Any, Any]:
    """Return the file's array or data frame, and ``values`` unless that named it.

    A list of runs is returned as a dict.
    """
    rdata = import_reader("rdata", path, "a file of R's")
    try:
        parsed = rdata.parser.parse_file(path)
        encoding = parsed.extra.encoding or "utf-8"
        constructors = _Constructors(rdata.conversion.DEFAULT_CLASS_MAP)

        def convert(node: Any) -> Any:
            return rdata.conversion.convert(
                node, constructor_dict=constructors, default_encoding=encoding
            )

        found = dict(_walk("", parsed.object, convert, path))
    except MemoryError:
        raise
    except Exception as error:  # its parser and each compression have their own
        raise ValueError(
            f"{path} is damaged, or holds what cannot be read ({error}). In R, save the array "
            "alone with saveRDS."
        ) from error
    arrays = {name: own.values for name, own in found.items() if isinstance(own, Grid)}
    if isinstance(values, str) and values.replace("$", "/") in found:
        return found[values.replace("$", "/")], None
    if isinstance(values, str) and (runs := _list_members(found, values.replace("$", "/"))):
        return runs, None
    # The variables of a workspace are no list, whereas a file from saveRDS may itself be one.
    is_list = parsed.object.info.type.name == "VEC"
    in_lists = {key: own for key, own in found.items() if is_list or "/" in key}
    has_tensor = len(arrays) == 1 or any(array.ndim > 2 for array in arrays.values())
    if values is None and not has_tensor and (listed := _find_runs(in_lists)):
        return listed, None
    if arrays or not found:
        return found[choose_array(path, arrays, values)], None
    if len(found) > 1:
        raise ValueError(f"{path} holds several data frames: {list(found)}. Name one with values=.")
    return found.popitem()[1], values
