"""Write a tree of values, as `values` describes it, to a MAT-file."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import scipy.io
from scipy.io.matlab import MatlabObject

from .arrays import to_numpy
from .atomic import replacing
from .errors import MAX_AXES, MAX_DEPTH, FilePath, Refusal, naming
from .values import MatObject, StructArray, cell, matlab_shape
from .write_v73 import write_v73

VERSIONS = ("auto", "7", "7.3")
V7_LIMIT = 2**31
_HEADER_ALLOWANCE = 256
# Measured data hardly compress, and SciPy holds two more copies while it tries.
_COMPRESS_BELOW = 2**26
_KEYWORDS = re.compile(
    "break|case|catch|classdef|continue|else|elseif|end|for|function|global|if|otherwise|parfor"
    "|persistent|return|spmd|switch|try|while"
)


def write(path: FilePath, variables: Mapping[str, Any], version: str = "auto") -> str:
    """Replace ``path`` atomically with a file of ``variables``, and return "7" or "7.3".

    Beside the types of `values`, it takes arrays of any backend, Python numbers (as doubles),
    None (as ``[]``), and lists and tuples (always as 1xN cells). A vector becomes a row.
    """
    if version not in VERSIONS:
        raise ValueError(f"version must be 'auto', '7' or '7.3', got {version!r}")
    with naming(path):
        tree = _fields(variables, 0)
        for name in filter(_KEYWORDS.fullmatch, tree):
            raise ValueError(f"{name!r} is a MATLAB keyword. Choose another variable name.")
        sizes = {name: sum(_sizes(value)) for name, value in tree.items()}
        large = [name for name, size in sizes.items() if size >= V7_LIMIT]
        if large and version == "7":
            raise Refusal(f"{large[0]} is beyond the 2 GB that v7 holds. Pass version='7.3'.")
    with replacing(path) as file:
        if large or version == "7.3":
            write_v73(file, tree)
            return "7.3"
        scipy.io.savemat(
            file,
            {name: _for_scipy(value) for name, value in tree.items()},
            long_field_names=True,
            do_compression=max(sizes.values(), default=0) < _COMPRESS_BELOW,
        )
    return "7"


def _checked_name(name: object) -> str:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,62}", name):
        raise ValueError(
            f"{name!r} is not a valid MATLAB variable or field name. Use a letter followed by up "
            "to 62 letters, digits or underscores."
        )
    return name


def _fields(fields: Mapping[str, Any], depth: int) -> dict[str, Any]:
    return {_checked_name(name): _normalize(value, depth) for name, value in fields.items()}


def _normalize(value: Any, depth: int) -> Any:
    """Reduce a value to a str, an ndarray of MATLAB's shape, or a `StructArray`."""
    if depth > MAX_DEPTH:
        raise Refusal(f"the values are nested more than {MAX_DEPTH} deep. Flatten them.")
    if isinstance(value, str):
        return value
    if value is None:
        return np.zeros((0, 0))
    if isinstance(value, dict):
        value = StructArray(cell([value]))
    elif isinstance(value, MatObject):
        value = StructArray(cell([value.fields]), value.class_name)
    elif isinstance(value, list | tuple):
        value = cell(value)
    if isinstance(value, StructArray):
        records = [_fields(record, depth + 1) for record in value.elements.ravel("F")]
        if any(record.keys() != records[0].keys() for record in records):
            raise ValueError("the elements of a struct array must have the same fields")
        if not any(records) and (len(records) != 1 or value.class_name != "struct"):
            raise ValueError("an object or a struct array needs an element and a field")
        shape = matlab_shape(value.elements.shape)
        return StructArray(cell(records, shape), _checked_name(value.class_name))
    if isinstance(value, np.ndarray) and value.dtype == object:
        items = [_normalize(item, depth + 1) for item in value.ravel("F")]
        return cell(items, matlab_shape(value.shape))
    array = value if isinstance(value, np.ndarray) and value.dtype == "U1" else to_numpy(value)
    if len(shape := matlab_shape(array.shape)) > MAX_AXES:
        raise Refusal(f"an array has {len(shape)} axes. Reshape it to at most {MAX_AXES}.")
    return array.reshape(shape)


def _sizes(value: Any) -> Iterator[int]:
    """Upper bounds on the bytes that the parts of a value take in a v7 file."""
    yield _HEADER_ALLOWANCE
    if isinstance(value, str):
        yield 4 * len(value)
    elif isinstance(value, StructArray):
        for record in value.elements.flat:
            for item in record.values():
                yield from _sizes(item)
    elif value.dtype == object:
        for item in value.flat:
            yield from _sizes(item)
    else:
        yield value.nbytes if value.size else max(value.shape)


def _for_scipy(value: Any) -> Any:
    if isinstance(value, StructArray):
        if not (names := list(value.elements.flat[0])):
            return {}
        records = np.empty(value.elements.shape, [(name, object) for name in names])
        for index, record in np.ndenumerate(value.elements):
            for name in names:
                records[name][index] = _for_scipy(record[name])
        if value.class_name == "struct":
            return records
        return MatlabObject(records, value.class_name)
    if isinstance(value, np.ndarray) and value.dtype == object:
        return cell(map(_for_scipy, value.ravel("F")), value.shape)
    return value
