"""Several data sets on the same samples: their names, and the alignment of their samples."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..runtime.libraries import is_instance
from ..structure.checks import as_mode, is_whole
from .groups import find_rows, get_own_labels
from .labels import list_some
from .reading import Input

Name = int | str


def read_data_sets(tensors: Any) -> dict[Name, Any]:
    """Return the data sets by name. Those of a list are numbered."""
    if is_instance(tensors, "xarray", "Dataset"):
        tensors = tensors.data_vars
    if isinstance(tensors, Mapping):
        return {int(name) if is_whole(name) else str(name): own for name, own in tensors.items()}
    if isinstance(tensors, list | tuple):
        return dict(enumerate(tensors))
    raise TypeError(
        f"tensors must be a list, a dict or an xarray Dataset, but is a {type(tensors).__name__}."
    )


def split_by_name(value: Any, names: Sequence[Name], argument: str) -> dict[Name, Any]:
    """Return a dict's values by the data sets' names. Its keys may also be their positions."""
    known: dict[Name, Name] = dict(enumerate(names))
    known |= {name: name for name in names}
    if strangers := [key for key in value if key not in known]:
        raise ValueError(f"{argument} names {strangers[0]!r}, but the data sets are {list(names)}.")
    return {known[key]: own for key, own in value.items()}


def find_shared_modes(shared: Any, inputs: Mapping[Name, Input]) -> list[int]:
    """Return each data set's mode of the samples. The default follows a name that all have."""
    common = set.intersection(*(set(given.names) for given in inputs.values()))
    common = {name for name in common if not name.startswith(("mode ", "dim_"))}
    if is_whole(shared) and shared == 0 and len(common) == 1:
        is_first = any(given.names[0] in common for given in inputs.values())
        shared = common.pop() if is_first else shared
    by_name = (
        split_by_name(shared, list(inputs), "shared")
        if isinstance(shared, Mapping)
        else dict.fromkeys(inputs, shared)
    )
    return [
        as_mode(by_name.get(name, 0), len(given.shape), f"shared, for {name!r},", given.names)
        for name, given in inputs.items()
    ]


def align_samples(inputs: Mapping[Name, Input], modes: Sequence[int]) -> list[np.ndarray]:
    """Return, for each data set, its samples' places among all, in their order of appearance."""
    pairs = list(zip(inputs.values(), modes, strict=True))
    labels = [get_own_labels(given.labels, mode) for given, mode in pairs]
    lengths = {name: given.shape[mode] for name, (given, mode) in zip(inputs, pairs, strict=True)}
    known = [own for own in labels if own is not None]
    if all(np.array_equal(own, known[0]) for own in known) and len(set(lengths.values())) == 1:
        return [np.arange(length) for length in lengths.values()]
    if len(known) < len(labels):
        raise ValueError(
            f"The data sets' samples cannot be aligned, since not all have labels, and their order "
            f"or their numbers differ: {lengths}. Label each one's samples, or give all the same "
            "samples with NaN for those that are absent."
        )
    count = 0
    places = list[np.ndarray]()
    for name, own in zip(inputs, known, strict=True):
        find_rows(own, own[:0], f"Data set {name!r}")  # refuses a label that repeats
        rows = np.full(len(own), -1)
        for earlier, at in zip(known, places, strict=False):
            found = find_rows(earlier, own, "")
            rows[found >= 0] = at[found[found >= 0]]
        rows[rows < 0] = count + np.arange(np.sum(rows < 0))
        count = max(count, rows.max() + 1)
        places.append(rows)
    return places


def require_overlap(
    inputs: Mapping[Name, Input], modes: Sequence[int], rows: Sequence[np.ndarray]
) -> None:
    counts = np.bincount(np.concatenate(rows))
    for (name, given), mode, own in zip(inputs.items(), modes, rows, strict=True):
        if counts[own].max() == 1:
            labels = np.asarray(get_own_labels(given.labels, mode))
            raise ValueError(
                f"Data set {name!r} has no sample in common with the others. Its own are "
                f"{list_some(labels)}. Check their labels, and the mode that shared names."
            )
